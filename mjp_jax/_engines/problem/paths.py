"""The paths of all nodes in all lanes, padded to a fixed capacity, and what is read off them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._backend.elementary import exponential
from ..._backend.fusion import Tree
from ..._backend.lanes import UNROLL_LIMIT, largest, positions, select, shared_max, take
from ..._backend.platform import SHORT_BLOCK, for_cpu, repeat, repeat_while
from ..status import Status
from .arrays import Ruler


def never() -> int:
    """The tick of padding."""
    return int(jnp.iinfo(jnp.result_type(int)).max)


def wait_in_ticks(uniform: Float[Array, "..."], rate_per_tick: Float[Array, "..."]) -> Int[Array, "..."]:
    """An exponential wait, rounded to at least one tick; longer than any interval if the rate is zero."""
    longest = 0.99 * jnp.iinfo(jnp.result_type(int)).max
    wait = exponential(uniform) * (1 / rate_per_tick) + 0.5
    return jnp.maximum(jnp.where((rate_per_tick > 0) & (wait < longest), wait, longest).astype(int), 1)


class Paths(NamedTuple):
    """`states[node, k]` holds from `ticks[node, k]`. Slot 0 is the start, and the last slot is always padding."""

    ticks: Int[Array, "nodes slots lanes"]
    states: Int[Array, "nodes slots width lanes"]
    jumps: Int[Array, "nodes lanes"]

    @staticmethod
    def constant(state: Int[Array, "nodes width lanes"], capacity: int) -> "Paths":
        nodes, width, lanes = state.shape
        ticks = jnp.full((nodes, capacity + 2, lanes), never(), int).at[:, 0].set(0)
        states = jnp.zeros((nodes, capacity + 2, width, lanes), jnp.int32).at[:, 0].set(state)
        return Paths(ticks, states, jnp.zeros((nodes, lanes), jnp.int32))

    @property
    def capacity(self) -> int:
        return self.ticks.shape[-2] - 2

    def grown(self, capacity: int) -> "Paths":
        def pad(array: Array, trailing: int, value: int) -> Array:
            widths = [(0, 0)] * array.ndim
            widths[-1 - trailing] = (0, capacity - self.capacity)
            return jnp.pad(array, widths, constant_values=value)

        return Paths(pad(self.ticks, 1, never()), pad(self.states, 2, 0), self.jumps)

    def _lane(self, lane: Array | None) -> Array:
        return jnp.arange(self.ticks.shape[-1], dtype=jnp.int32) if lane is None else lane

    def tick_at(self, node: Array, slot: Array, lane: Array | None = None) -> Int[Array, "..."]:
        _, slots, lanes = self.ticks.shape
        return take(self.ticks, (node * slots + slot) * lanes + self._lane(lane))

    def state_at(self, node: Array, slot: Array, lane: Array | None = None) -> Int[Array, "*shape width lanes"]:
        _, slots, width, lanes = self.states.shape
        first = (node * slots + slot) * (width * lanes) + self._lane(lane)
        return take(self.states, first[..., None, :] + positions(width) * lanes)

    def slot_at(self, node: Array, tick: Array, lane: Array | None = None) -> Int[Array, "..."]:
        """The slot in force at a tick, by bisection."""
        most = jnp.minimum(shared_max(self.jumps), self.capacity)
        levels = 32 - lax.clz(most) if for_cpu() else self.capacity.bit_length()

        def halve(level: Array, slot: Array) -> Array:
            probe = jnp.minimum(slot + (1 << (levels - 1 - level)), self.capacity + 1).astype(jnp.int32)
            return jnp.where(self.tick_at(node, probe, lane) <= tick, probe, slot)

        shape = jnp.broadcast_shapes(jnp.shape(node), jnp.shape(tick), self._lane(lane).shape)
        return lax.fori_loop(0, levels, halve, jnp.zeros(shape, jnp.int32))

    def appended(
        self, node: Array, tick: Array, state: Int[Array, "width lanes"], real: Bool[Array, " lanes"]
    ) -> "Paths":
        """One more jump where `real`. Jumps past the capacity are counted, so that the overflow is seen."""
        nodes, slots, width, lanes = self.states.shape
        lane = self._lane(None)
        jumps = self.jumps + (real & (positions(nodes) == node))
        slot = take(jumps, node * lanes + lane)
        # An index out of bounds drops the write.
        place = jnp.where(real & (slot <= self.capacity), node * slots + slot, nodes * slots)

        def write(array: Array, index: Array, value: Array) -> Array:
            return array.reshape(-1).at[index].set(value, mode="drop", wrap_negative_indices=False).reshape(array.shape)

        ticks = write(self.ticks, place * lanes + lane, tick)
        return Paths(ticks, write(self.states, (place * width + positions(width)) * lanes + lane, state), jumps)

    def until(self, tick: Int[Array, " lanes"]) -> "Paths":
        kept = self.ticks <= tick
        return Paths(jnp.where(kept, self.ticks, never()), self.states, kept.sum(1, dtype=jnp.int32) - 1)


class Start(NamedTuple):
    """The outcome of a search for first paths."""

    paths: Paths
    found: Bool[Array, " lanes"]
    obstacle: Int[Array, " lanes"]  # a fault word that says what stopped the search, where nothing was found
    status: Status
    imbalance: Float[Array, "2 lanes"]  # of the true filter, if one ran


def where(condition: Bool[Array, "..."], first: Paths, second: Paths) -> Paths:
    return Paths(*(jnp.where(condition, a, b) for a, b in zip(first, second, strict=True)))


def record_change(
    record: Paths, tick: Array, before: Int[Array, "nodes width lanes"], after: Int[Array, "nodes width lanes"]
) -> Paths:
    changed = largest(jnp.swapaxes(before != after, 0, 1))
    node = largest(jnp.where(changed, positions(len(changed)), 0))
    state = jnp.stack([select(after[:, part], node) for part in range(after.shape[1])])
    return record.appended(node, tick, state, largest(changed))


def while_appending(condition: Callable, body: Callable, start: Tree, block: int = SHORT_BLOCK) -> Tree:
    """`repeat_while` for a carry with paths that are appended to.

    They are carried flat. Else, under `vmap`, XLA gives them another layout, and copies them whole at every step.
    """

    def is_paths(part: PyTree) -> bool:
        return isinstance(part, Paths)

    def flat(carry: Tree) -> Tree:
        return jax.tree.map(
            lambda part: jax.tree.map(jnp.ravel, part) if is_paths(part) else part, carry, is_leaf=is_paths
        )

    def shaped(carry: Tree) -> Tree:
        return jax.tree.map(lambda values, like: jnp.reshape(values, jnp.shape(like)), carry, start)

    return shaped(
        repeat_while(
            lambda carry: condition(shaped(carry)), lambda carry: flat(body(shaped(carry))), flat(start), block
        )
    )


def repeat_appending(count: Int[Array, ""], body: Callable, start: Tree, block: int = 1) -> Tree:
    """The same for `repeat`."""
    return while_appending(
        lambda loop: loop[0] < count, lambda loop: (loop[0] + 1, body(*loop)), (jnp.int32(0), start), block
    )[1]


def dwell(
    paths: Paths, nodes: slice, states: int, ruler: Ruler, end: Int[Array, " lanes"]
) -> Float[Array, "lanes nodes states"]:
    """Time in each state, added up jump by jump, so that the rounding does not depend on the capacity."""
    count, _, lanes = paths.ticks[nodes].shape
    few, in_ticks = states <= UNROLL_LIMIT, len(ruler.ticks) == 1

    def at(array: Array, slot: Array) -> Array:
        return lax.dynamic_index_in_dim(array[nodes], slot, 1, keepdims=False, allow_negative_indices=False)

    def add(slot: Array, sums: Array) -> Array:
        start, stop = (jnp.minimum(at(paths.ticks, slot + step), end) for step in (0, 1))
        duration = stop - start if in_ticks else ruler.to_elapsed(stop) - ruler.to_elapsed(start)
        state = at(paths.states, slot)[:, 0]
        if few:
            return sums + jnp.where(positions(states, 2) == state, duration, 0)
        cell = (jnp.arange(lanes) * count + positions(count)) * states + state
        return sums.at[cell].add(duration, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False)

    slots = jnp.minimum(shared_max(paths.jumps[nodes]), paths.capacity) + 1
    zeros = jnp.zeros((states, count, lanes) if few else lanes * count * states, int if in_ticks else float)
    sums = repeat(slots, add, zeros)
    sums = sums.T if few else sums.reshape(lanes, count, states)
    return ruler.to_elapsed(sums) if in_ticks else sums
