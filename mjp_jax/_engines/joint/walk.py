"""Direct's draws from the uniformized joint chain (Hobolth and Stone 2009, over many intervals).

The timeline is cut into stages: gaps and forced jumps. A position is a stage with the number of events that it has had
so far, and a cell is `position * states + joint state`. Given the evidence the cells are a Markov chain, whose steps
either have one more event or end the stage. The events of a gap are uniform in time, and are placed afterwards.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend.fusion import once
from ..._backend.lanes import row, shared_any, take, with_row
from ..._backend.platform import LONG_BLOCK, repeat, repeat_while
from ..._backend.rng import Stream
from ..._numerics.categorical import draw_alias
from ..problem.arrays import Lanes
from ..problem.paths import Paths, never, record_change, repeat_appending
from .product import ProductSteps, split_cell, split_state


class ListedSteps(eqx.Module):
    """An alias table for every cell. Option 0 ends the stage, and choice 0 does nothing."""

    aliases: Int[Array, " cells*options"]
    strides: Int[Array, " entries"]  # what a step adds to the cell: by [state, option], then by position for option 0
    options: int = eqx.field(static=True)
    states: int = eqx.field(static=True)

    def choose(self, cell: Int[Array, " lanes"], stream: Stream, step: Int[Array, ""]) -> Int[Array, " lanes"]:
        option = draw_alias(lambda entry: take(self.aliases, entry), cell, self.options, stream.uniforms(step))
        position, state = split_cell(cell, self.states)
        return jnp.where(option == 0, self.states * self.options + position, state * self.options + option)

    def follow(self, cell: Int[Array, " lanes"], choice: Int[Array, " lanes"]) -> Int[Array, " lanes"]:
        return cell + take(self.strides, choice)


class FirstCells(NamedTuple):
    """A binary tree for each subject, which keeps the relative accuracy of any number of chances."""

    cells: Int[Array, "subjects leaves"]
    chances: Float[Array, "subjects leaves"]  # of each fork's rarer side, negated if that is the left; the root is 1

    def draw(self, lanes: Lanes) -> Int[Array, " lanes"]:
        leaves = self.cells.shape[1]

        def descend(level: Array, fork: Array) -> Array:
            chance = take(self.chances, lanes.subject * leaves + fork)
            return 2 * fork + ((lanes.stream.uniforms(level, 1)[0] <= jnp.abs(chance)) != jnp.signbit(chance))

        leaf = lax.fori_loop(0, leaves.bit_length() - 1, descend, jnp.ones_like(lanes.subject)) - leaves
        return take(self.cells, lanes.subject * leaves + leaf)


class Trail(NamedTuple):
    """Each lane's cells and the ticks from which they hold, for as many steps as the longest took."""

    cells: Int[Array, "slots lanes"]
    ticks: Int[Array, "slots lanes"]
    steps: Int[Array, ""]  # may be more than there was room for

    @property
    def kept(self) -> Int[Array, ""]:
        return jnp.minimum(self.steps, len(self.cells) - 2)


def _one_less_exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Accurate near 0, and faster than `expm1`."""
    return jnp.where(x > -(2**-6), -x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))), 1 - jnp.exp(x))


class Walk(eqx.Module):
    hidden: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    first: FirstCells
    step: ListedSteps | ProductSteps
    events: Int[Array, " positions"]
    start: Int[Array, " positions"]  # the stage's first tick
    seen: Int[Array, "seen positions"]  # the states of the nodes that are not hidden
    finished: Int[Array, ""]  # the cells from here on are the subjects' ends, and lead to themselves

    def draw(self, lanes: Lanes, room: int) -> Trail:
        # Both loops carry values to the next turn so as to part gathers from arithmetic, which then vectorises.
        def advance(loop: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            slot, cell, choice, cells = loop
            cell = once(self.step.follow(cell, choice))
            return slot + 1, cell, self.step.choose(cell, lanes.stream, slot), with_row(cells, slot, cell)

        cell = self.first.draw(lanes)
        start = (jnp.int32(0), cell, jnp.zeros_like(cell), jnp.broadcast_to(cell, (room + 2, len(cell))))
        slots, *_, cells = repeat_while(lambda loop: shared_any(loop[1] < self.finished), advance, start)
        trail = Trail(cells, jnp.full(cells.shape, never(), int), jnp.maximum(slots - 1, 0))

        def stage_at(slot: Array) -> tuple[Array, Array]:
            position = split_cell(row(cells, jnp.maximum(slot, 0)), math.prod(self.sizes))[0]
            return take(self.events, position), take(self.start, position)

        def place(back: Array, loop: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            """The last of k events is the largest of k uniforms."""
            (events, start, later, ticks), slot = loop, jnp.maximum(trail.kept - back, 0)
            share = _one_less_exp(jnp.log(lanes.stream.uniforms(slot, 2)[0]) / jnp.maximum(events, 1))
            tick = later - 1 - (share * (later - start)).astype(int)
            tick = once(jnp.where(events > 0, jnp.minimum(jnp.maximum(tick, start + events), later), start))
            return *stage_at(slot - 1), tick, with_row(ticks, slot, tick)

        last = (*stage_at(trail.kept), trail.ticks[0], trail.ticks)
        return trail._replace(ticks=repeat(trail.kept + 1, place, last)[3])

    def states(self, cells: Int[Array, "*shape"]) -> Int[Array, "nodes *shape"]:
        position, state = split_cell(cells, math.prod(self.sizes))
        hidden, seen = dict(zip(self.hidden, split_state(state, self.sizes), strict=True)), iter(self.seen)
        nodes = range(len(self.hidden) + len(self.seen))
        return jnp.stack([hidden[node] if node in hidden else take(next(seen), position) for node in nodes])

    def paths(self, trail: Trail, capacity: int) -> Paths:
        def append(done: Array, loop: tuple[Paths, Array]) -> tuple[Paths, Array]:
            (paths, before), slot = loop, jnp.minimum(done + 1, trail.kept)
            after = once(self.states(row(trail.cells, slot))[:, None])
            return record_change(paths, row(trail.ticks, slot), before, after), after

        first = self.states(trail.cells[0])[:, None]
        return repeat_appending(trail.kept, append, (Paths.constant(first, capacity), first), LONG_BLOCK)[0]

    def paths_with_repeats(self, trail: Trail) -> Paths:
        """Every step counts as a jump of every node. That spares the scatters, where only summaries are wanted."""
        states = self.states(trail.cells)
        jumps = jnp.broadcast_to(trail.kept, states[:, 0].shape)
        return Paths(jnp.broadcast_to(trail.ticks, states.shape), states[:, :, None], jumps)
