"""Tables of weights that are read and sampled at a cost independent of their width (Walker's alias method)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from .lanes import SELECT_LIMIT, safe_log, select, take, take_by_lane


class Window(NamedTuple):
    """The part of a flat table that belongs to one node. A small part is copied out, to be read by selects."""

    offset: Int[Array, ""]
    copy: Shaped[Array, " span"] | None

    @staticmethod
    def open(table: Shaped[Array, " cells"], offset: Int[Array, ""], span: int) -> "Window":
        if span > SELECT_LIMIT:
            return Window(offset, None)
        return Window(offset, take(table, jnp.minimum(offset + jnp.arange(span, dtype=jnp.int32), table.size - 1)))

    def read(self, table: Shaped[Array, " cells"], index: Int[Array, "*shape"]) -> Shaped[Array, "*shape"]:
        return take(table, self.offset + index) if self.copy is None else select(self.copy, index)


class Windows(NamedTuple):
    totals: Window
    log_weights: Window
    aliases: Window


class Categorical(eqx.Module):
    """Rows of non-negative weights. `span` is the most rows that one node owns."""

    totals: Float[Array, " rows"]
    log_weights: Float[Array, " cells"]
    aliases: Int[Array, " cells"]  # the alias in the high bits, the chance of keeping the column in the low bits
    width: int = eqx.field(static=True)
    span: int = eqx.field(static=True)

    @staticmethod
    def build(weights: Float[Array, "rows width"], span: int) -> "Categorical":
        aliases = _alias_table(lax.stop_gradient(weights).T).T
        return Categorical(weights.sum(1), safe_log(weights).reshape(-1), aliases.reshape(-1), weights.shape[1], span)

    def open(self, first_row: Int[Array, ""]) -> Windows:
        first, cells = first_row * self.width, self.span * self.width
        return Windows(
            Window.open(self.totals, first_row, self.span),
            Window.open(self.log_weights, first, cells),
            Window.open(self.aliases, first, cells),
        )

    def total(self, windows: Windows, row: Int[Array, "..."]) -> Float[Array, "..."]:
        return windows.totals.read(self.totals, row)

    def log_weight(self, windows: Windows, row: Int[Array, "..."], column: Int[Array, "..."]) -> Float[Array, "..."]:
        return windows.log_weights.read(self.log_weights, row * self.width + column)

    def draw(self, windows: Windows, row: Int[Array, "..."], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
        scaled = (1 - uniform) * self.width
        column = jnp.minimum(scaled.astype(jnp.int32), self.width - 1)
        packed = windows.aliases.read(self.aliases, row * self.width + column)
        bits = _chance_bits(self.width)
        keep = (scaled - column) * 2.0**bits < (packed & ((1 << bits) - 1))
        return jnp.where(keep, column, packed >> bits)


def _chance_bits(width: int) -> int:
    return min(30, 31 - (width - 1).bit_length())


def _alias_table(weights: Float[Array, "width rows"]) -> Int[Array, "width rows"]:
    """Pairs each light column with a heavy one, sweeping through both kinds in order, for all rows at once.

    A column of zero weight is never kept and is never an alias, whatever the rounding.
    """
    width, rows = weights.shape
    lanes = jnp.arange(rows, dtype=jnp.int32)
    sums = weights.sum(0)
    mass = weights * (width / jnp.where(sums > 0, sums, 1))
    heavy = (mass >= 1) | (mass == mass.max(0))
    columns = jnp.arange(width, dtype=jnp.int32)[:, None]

    def following(kind: Array) -> Array:
        """At position j, the first column from j on that is of the kind, or `width`."""
        own = jnp.concatenate([jnp.where(kind, columns, width), jnp.full((2, rows), width, jnp.int32)])
        return lax.scan(lambda later, here: (jnp.minimum(later, here),) * 2, own[-1], own, reverse=True)[1]

    next_light, next_heavy = following(~heavy), following(heavy)
    bits = _chance_bits(width)

    def mass_of(column: Array) -> Array:
        return take_by_lane(mass, jnp.minimum(column, width - 1))

    def settle_one(carry: tuple, _: None) -> tuple[tuple, tuple]:
        light, donor, left = carry
        successor = take_by_lane(next_heavy, donor + 1)
        spent = (successor < width) & ((left < 1) | (light == width))
        finished = ~spent & (light == width)
        chance = jnp.where(spent, left, mass_of(light))
        column = jnp.where(spent | finished, donor, light)
        donor = jnp.where(spent, successor, donor)
        left = jnp.where(spent, mass_of(successor), left) - (1 - chance)
        light = jnp.where(spent, light, take_by_lane(next_light, light + 1))
        threshold = jnp.minimum(jnp.round(jnp.clip(chance, 0, 1) * 2.0**bits).astype(jnp.int32), (1 << bits) - 1)
        return (light, donor, left), (column, (donor << bits) | threshold)

    start = (next_light[0], next_heavy[0], mass_of(next_heavy[0]))
    _, (settled, packed) = lax.scan(settle_one, start, length=width)
    return jnp.zeros((width, rows), jnp.int32).at[settled, lanes].set(packed)
