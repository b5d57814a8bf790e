"""One pure update of the paths. Under `vmap`, the mapped axis joins the lanes, so that it runs as `sample` does."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._backend.compiling import jit
from .._backend.lanes import ByLane, shared_any
from .._backend.rng import Stream
from .._engines.problem.arrays import Lanes, Problem, Schedule
from .._engines.problem.paths import where
from .._engines.status import Capacity, Status
from .._methods.paths.update import Turn, Update
from .single import ByNode, split_nodes, stack_nodes

LEAST_COUNT_CAPACITY = 1024
_JUMP_LIMIT_OVER_CAPACITY = 64
# A pure kernel's room is generous, since it cannot grow. With many lanes, clearing it would cost more than the update.
_MANY_LANES, _GENEROUS_CAPACITY, _FIRST_SHARE = 16, 128, 4


def jump_limit(jumps: int) -> Int[Array, ""]:
    return jnp.int32(min(_JUMP_LIMIT_OVER_CAPACITY * max(jumps, LEAST_COUNT_CAPACITY), 2**26))


def _overwrite(whole: Array, first: Array) -> Array:
    return lax.dynamic_update_slice(whole, first, (0,) * whole.ndim)


class Sizing(NamedTuple):
    """The grid's room follows the path's, so that one number, which the state carries, sets both."""

    pieces_per_jump: int
    fixed_pieces: int

    def capacity(self, jumps: int) -> Capacity:
        return Capacity(jumps, self.pieces_per_jump * jumps + self.fixed_pieces)

    def needed(self, status: Status) -> Int[Array, "..."]:
        return jnp.maximum(status.jumps, -((self.fixed_pieces - status.pieces) // max(self.pieces_per_jump, 1)))


class Stepper(eqx.Module):
    problem: Problem
    update: Update
    one_by_one: Schedule | None  # for lanes enough to fill the device without several nodes at once
    sizes: Sizing = eqx.field(static=True)

    def _update(self, lanes: Lanes, shared: Stream, paths: ByNode, limit: Int[Array, ""]) -> tuple[ByNode, Status]:
        """A lane that fails keeps its path."""
        old = stack_nodes(paths)
        room = self.sizes.capacity(old.capacity)
        new, status = self.update(self.problem, old, Turn(lanes, shared, room, limit))
        fault = jnp.maximum(status.fault, self.problem.fault[...])
        status = Status(*jnp.broadcast_arrays(fault, new.jumps.max(0), status.pieces))
        return split_nodes(where(status.overflows(room) | (status.fault > 0), old, new)), status

    def _step(self, lanes: Lanes, shared: Stream, paths: ByNode) -> tuple[ByNode, Status]:
        many, capacity = len(lanes.subject) >= _MANY_LANES, paths[0].capacity
        if many:
            self = dataclasses.replace(self, problem=dataclasses.replace(self.problem, hidden=self.one_by_one))
        update = functools.partial(self._update, lanes, shared, limit=jump_limit(capacity))
        if not many or capacity < _GENEROUS_CAPACITY:
            return update(paths)
        # Capacity changes no draw, so a step that needs all the room is simply run again.
        room = self.sizes.capacity(capacity // _FIRST_SHARE)
        new, status = update([own.cut(room.jumps) for own in paths])
        cramped = status.overflows(room) | (jnp.stack([own.jumps for own in paths]) > room.jumps)
        return lax.cond(
            shared_any(cramped), lambda: update(paths), lambda: (jax.tree.map(_overwrite, paths, new), status)
        )

    def _merges(self, mapped: "Stepper") -> bool:
        """Whether all that is mapped can be read lane by lane: nothing but the tables of finite nodes."""
        tables = (mapped.problem.families, mapped.problem.virtual, mapped.problem.fault)
        in_tables = sum(jax.tree.leaves(tables))
        readable = not in_tables or all(family.tabulated for family in self.problem.families)
        return self.update.lanes_apart and readable and in_tables == sum(jax.tree.leaves(mapped))

    @jit
    def __call__(self, lanes: Lanes, shared: Stream, paths: ByNode) -> tuple[ByNode, Status]:
        arrays, static = eqx.partition(self, eqx.is_array)

        def plain(arrays: Stepper, lanes: Lanes, shared: Stream, paths: ByNode) -> tuple[ByNode, Status]:
            return eqx.combine(arrays, static)._step(lanes, shared, paths)

        step = jax.custom_batching.custom_vmap(plain)

        @step.def_vmap
        def merged(chains: int, mapped: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
            if not self._merges(mapped[0]):
                axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
                result = jax.vmap(plain, axes)(*arguments)
                return result, jax.tree.map(lambda _: True, result)
            subjects, unmapped = len(lanes.subject), jax.tree.map(lambda _: False, static)

            def table(leaf: Array, is_mapped: bool) -> Array | ByLane:
                return ByLane(leaf, subjects) if is_mapped else leaf

            def into_lanes(leaf: Array, is_mapped: bool) -> Array:
                leaf = leaf if is_mapped else jnp.broadcast_to(leaf, (chains, *leaf.shape))
                return jnp.swapaxes(leaf, 0, 1).reshape(subjects * chains, *leaf.shape[2:])

            whole = jax.tree.map(table, eqx.combine(arguments[0], static), eqx.combine(mapped[0], unmapped))
            all_lanes, all_paths = (jax.tree.map(into_lanes, arguments[index], mapped[index]) for index in (1, 3))
            result = jax.tree.map(
                lambda leaf: jnp.swapaxes(leaf.reshape(subjects, chains, *leaf.shape[1:]), 0, 1),
                whole._step(all_lanes, Stream.fixed(), all_paths),
            )
            return result, jax.tree.map(lambda _: True, result)

        return step(lax.stop_gradient(arrays), lanes, shared, paths)
