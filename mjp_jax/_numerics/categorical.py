"""Tables of weights that are read and sampled at a cost independent of their width (Walker's alias method)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._backend.fusion import apart
from .._backend.lanes import SELECT_LIMIT, ByLane, positions, select, take
from .._backend.rng import Uniforms

_CELLS_IN_CACHE = 2**14

Wanted = Bool[Array, "..."] | None


class Window(NamedTuple):
    """The part of a flat table that belongs to one node. A small part is copied out, to be read by selects."""

    offset: Int[Array, ""]
    copy: Shaped[Array, " span"] | None

    @staticmethod
    def open(table: Shaped[Array, " cells"], offset: Int[Array, ""], span: int) -> "Window":
        if span > SELECT_LIMIT:
            return Window(offset, None)
        cells = positions(span, int(isinstance(table, ByLane)))
        return Window(offset, take(table, jnp.minimum(offset + cells, table.size - 1)))

    def read(
        self, table: Shaped[Array, " cells"], index: Int[Array, "..."], wanted: Wanted = None
    ) -> Shaped[Array, "..."]:
        """Where it is not `wanted`, the result is arbitrary: in a large table, that spares a cache miss."""
        if self.copy is not None:
            return select(self.copy, index)
        if wanted is not None and (table.versions if isinstance(table, ByLane) else table).size > _CELLS_IN_CACHE:
            index = jnp.where(wanted, index, 0)
        return apart(take(table, apart(self.offset + index)))


class Windows(NamedTuple):
    totals: Window
    weights: Window
    log_weights: Window
    aliases: Window


class Categorical(eqx.Module):
    """Rows of non-negative weights. `span` is the most rows that one node owns."""

    totals: Float[Array, " rows"]
    weights: Float[Array, " cells"]  # unlike its logarithm, a weight of 0 keeps its derivative
    log_weights: Float[Array, " cells"]
    aliases: Int[Array, " cells"]  # the alias in the high bits; below it, the `chance_code` of keeping the column
    moderate: Bool[Array, ""]  # no positive weight is faint or huge
    width: int = eqx.field(static=True)
    span: int = eqx.field(static=True)

    def open(self, first_row: Int[Array, ""]) -> Windows:
        first, cells = first_row * self.width, self.span * self.width
        return Windows(
            Window.open(self.totals, first_row, self.span),
            Window.open(self.weights, first, cells),
            Window.open(self.log_weights, first, cells),
            Window.open(self.aliases, first, cells),
        )

    def total(self, windows: Windows, row: Int[Array, "..."]) -> Float[Array, "..."]:
        return windows.totals.read(self.totals, row)

    def weight(
        self, windows: Windows, row: Int[Array, "..."], column: Int[Array, "..."], wanted: Wanted = None
    ) -> Float[Array, "..."]:
        return windows.weights.read(self.weights, row * self.width + column, wanted)

    def log_weight(
        self, windows: Windows, row: Int[Array, "..."], column: Int[Array, "..."], wanted: Wanted = None
    ) -> Float[Array, "..."]:
        return windows.log_weights.read(self.log_weights, row * self.width + column, wanted)

    def draw(
        self, windows: Windows, row: Int[Array, "..."], uniforms: Uniforms, wanted: Wanted = None
    ) -> Int[Array, "..."]:
        return draw_alias(lambda cell: windows.aliases.read(self.aliases, cell, wanted), row, self.width, uniforms)


def draw_alias(read: Callable[[Array], Array], row: Int[Array, "..."], width: int, uniforms: Uniforms) -> Array:
    column = jnp.minimum((uniforms[0] * width).astype(jnp.int32), width - 1)
    packed, bits = read(row * width + column), chance_bits(width)
    return jnp.where(chance_code(uniforms[1], bits) < (packed & ((1 << bits) - 1)), column, packed >> bits)


def chance_bits(width: int) -> int:
    return min(29, 31 - (width - 1).bit_length())


def chance_code(chance: Float[Array, "*shape"], bits: int) -> Int[Array, "*shape"]:
    """A chance as a float with 6 bits of exponent, so that a tiny one keeps its relative accuracy. Order is kept."""
    pattern = chance.astype("float32").view("int32") - ((127 - 64) << 23)
    return pattern.clip(0, (1 << 29) - 1) >> (29 - bits)
