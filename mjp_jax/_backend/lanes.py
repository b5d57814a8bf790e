"""Array helpers for code that runs many independent lanes at once.

A lane is one chain of one subject. The lane axis always comes last, so that every operation vectorises across
lanes, and all lanes share one loop counter: a lane that has finished takes steps that do nothing.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from types import EllipsisType

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from .fusion import once

# Up to these sizes, straight-line code beats XLA's reductions and gathers on a CPU.
UNROLL_LIMIT = 16
SELECT_LIMIT = 16


@jax.custom_batching.custom_vmap
def _share(value: Int[Array, ""]) -> Int[Array, ""]:
    return value


@_share.def_vmap
def _share_across_batch(_size: int, _batched: bool, value: Int[Array, " batch"]) -> tuple[Int[Array, ""], bool]:
    return _share(jnp.max(value)), False


def shared_max(values: Shaped[Array, "..."]) -> Int[Array, ""]:
    """The maximum over lanes and over every enclosing `vmap`.

    A loop bound that differs within a `vmap` makes JAX copy the loop's whole carry at every step.
    """
    values = values.astype(jnp.int32)
    # Row by row, the reduction vectorises.
    return _share(jnp.max(once(jnp.max(values, 0)) if values.ndim > 1 else values))


def shared_any(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    return shared_max(flags) > 0


class ByLane(eqx.Module):
    """A table of which each chain has its own version. It is read as any other, by `take` or one index."""

    versions: Shaped[Array, "chains *shape"]
    subjects: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.versions.shape[1:]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def chain(self) -> Int[Array, " lanes"]:
        return jnp.tile(jnp.arange(len(self.versions), dtype=jnp.int32), self.subjects)

    def __getitem__(self, index: Int[Array, ""] | int | EllipsisType) -> Shaped[Array, " lanes"]:
        return jnp.tile(self.versions[:, index], self.subjects)


def take(table: Shaped[Array, "..."] | ByLane, index: Int[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Elements of the flattened table."""
    if isinstance(table, ByLane):
        return take(table.versions, table.chain * table.size + index)
    dimensions = lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
    return lax.gather(table.reshape(-1), jnp.asarray(index)[..., None], dimensions, (1,), mode="promise_in_bounds")


def take_rows(
    table: Shaped[Array, "..."] | ByLane, width: int, index: Int[Array, "*shape lanes"]
) -> Shaped[Array, "*shape lanes width"]:
    """Rows of the table, flattened and cut to that width. A row is fetched far faster than its elements."""
    if isinstance(table, ByLane):
        return take_rows(table.versions, width, table.chain * (table.size // width) + index)
    return table.reshape(-1, width).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_by_lane(rows: Shaped[Array, "rows lanes"], index: Int[Array, "*shape lanes"]) -> Shaped[Array, "*shape lanes"]:
    """For each lane, its own element `index` of the leading axis."""
    lanes = rows.shape[-1]
    return take(rows, index * lanes + jnp.arange(lanes, dtype=jnp.int32))


def take_particles(
    values: Shaped[Array, "*rest particles lanes"], index: Int[Array, "n lanes"]
) -> Shaped[Array, "*rest n lanes"]:
    *rest, particles, lanes = values.shape
    first = positions(math.prod(rest), 2) * particles
    return take_by_lane(values.reshape(-1, lanes), first + index).reshape(*rest, -1, lanes)


def select(options: Shaped[Array, "options *lanes"], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """`options[index]` for each lane, by a chain of selects when the options are few."""
    if len(options) > SELECT_LIMIT:
        width = options[0].size
        return take(options, index * width + jnp.arange(width, dtype=jnp.int32).reshape(options.shape[1:]))
    chosen = jnp.broadcast_to(options[0], jnp.broadcast_shapes(options.shape[1:], index.shape))
    for position in range(1, len(options)):
        chosen = lax.select(*jnp.broadcast_arrays(index == position, options[position], chosen))
    return chosen


def row(buffer: Shaped[Array, "rows *rest"], index: Int[Array, ""] | int) -> Shaped[Array, "*rest"]:
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def with_row(
    buffer: Shaped[Array, "rows *rest"], index: Int[Array, ""] | int, value: Shaped[Array, "..."]
) -> Shaped[Array, "rows *rest"]:
    value = jnp.broadcast_to(value, buffer.shape[1:]).astype(buffer.dtype)
    return lax.dynamic_update_index_in_dim(buffer, value, index, 0, allow_negative_indices=False)


def _fold(combine: Callable, reduce: Callable, values: Shaped[Array, "n *rest"]) -> Shaped[Array, "*rest"]:
    if len(values) > UNROLL_LIMIT:
        return reduce(values, axis=0)
    folded = functools.reduce(combine, [values[position] for position in range(len(values))])
    return once(folded) if len(values) > 2 else folded


total = functools.partial(_fold, jnp.add, functools.partial(jnp.sum, promote_integers=False))
largest = functools.partial(_fold, jnp.maximum, jnp.max)
smallest = functools.partial(_fold, jnp.minimum, jnp.min)


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def fused_total(values: Shaped[Array, "n *rest"]) -> Shaped[Array, "*rest"]:
    """`total`, left to the kernel that uses it."""
    return add_up(values) if len(values) <= UNROLL_LIMIT else total(values)


def positions(count: int, trailing_axes: int = 1) -> Int[Array, "count ..."]:
    """0, 1, ... along a leading axis, ready to broadcast against lanes."""
    return jnp.arange(count, dtype=jnp.int32).reshape((count,) + (1,) * trailing_axes)


def pointwise(function: Callable, *arguments: PyTree) -> PyTree:
    """Applies a function of scalars, or of tuples of scalars, to every element of the broadcast arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = list(jnp.broadcast_arrays(*leaves))
    mapped = lambda *leaves: function(*jax.tree.unflatten(structure, leaves))  # noqa: E731
    for _ in leaves[0].shape:
        mapped = jax.vmap(mapped)
    return mapped(*leaves)
