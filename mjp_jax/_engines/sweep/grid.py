"""Adds virtual jumps to a node's path.

One pass merges the node's jumps, its neighbours' jumps, the timeline and exponential gaps, with a cursor for each.
It cuts time into pieces within which nothing changes. Where a piece ends in a true or virtual jump of the node,
the skeleton may move. Events on one tick end the same piece, and all see the states from just before it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.fusion import once
from ..._backend.lanes import largest, positions, row, shared_any, shared_max, smallest, take, with_row
from ..._backend.platform import for_cpu, repeat, repeat_while, whole_blocks
from ..problem.arrays import Lanes
from ..problem.paths import Paths, never, wait_in_ticks
from .blanket import Blanket
from .extra_points import SearchPoints, thin_out, thinning_rates
from .state_space import state_type

MOVES, AT_ROW, FORCED, ROW_SHIFT = 1, 2, 4, 3
_COUNT_PAST_CAPACITY = 8  # an overflowing pass goes on this far, to tell how much room it needs


class Piece(NamedTuple):
    start: Int[Array, " lanes"]
    stop: Int[Array, " lanes"]
    code: Int[Array, " lanes"]  # the timeline row ahead, and the flags above
    before: Int[Array, "slots width lanes"]
    after: Int[Array, "slots width lanes"]
    boost: Float[Array, " lanes"] | None
    thinned: Int[Array, " lanes"] | None  # the slot whose rejected candidate jump ends the piece, or -1

    @property
    def moves(self) -> Bool[Array, " lanes"]:
        return (self.code & MOVES) > 0


class Grid(NamedTuple):
    """Row k + 1 of each buffer describes the end of piece k."""

    ticks: Int[Array, "rows lanes"]
    codes: Int[Array, "rows lanes"]
    states: Int[Array, "rows slots width lanes"]
    boosts: Float[Array, "rows lanes"] | None
    thinned: Int[Array, "rows lanes"] | None
    needed: Int[Array, ""]
    fault: Int[Array, " lanes"]

    @property
    def capacity(self) -> int:
        return len(self.ticks) - 1

    @property
    def length(self) -> Int[Array, ""]:
        return jnp.minimum(self.needed, self.capacity)

    def _piece(self, early: Callable, late: Callable) -> Piece:
        optional = (None if buffer is None else late(buffer) for buffer in (self.boosts, self.thinned))
        return Piece(
            early(self.ticks),
            late(self.ticks),
            late(self.codes),
            *(side(self.states).astype(jnp.int32) for side in (early, late)),
            *optional,
        )

    def piece(self, index: Int[Array, ""]) -> Piece:
        return self._piece(lambda buffer: row(buffer, index), lambda buffer: row(buffer, index + 1))

    def pieces(self) -> Piece:
        return self._piece(lambda buffer: buffer[:-1], lambda buffer: buffer[1:])


class _Merge(NamedTuple):
    grid: Grid
    tick: Int[Array, " lanes"]
    row: Int[Array, " lanes"]
    cursors: Int[Array, "slots lanes"]
    states: Int[Array, "slots width lanes"]
    search: SearchPoints | None


class _Candidate(NamedTuple):
    """The next point that is drawn, if it comes before the next that is given."""

    stop: Int[Array, " lanes"]
    is_virtual: Bool[Array, " lanes"]
    boost: Float[Array, " lanes"] | None
    thinned: Int[Array, " lanes"] | None
    fault: Int[Array, " lanes"]
    search: SearchPoints | None


def _next_point(
    blanket: Blanket, lanes: Lanes, walk: _Merge, upcoming: Array, row_tick: Array, thin: bool
) -> _Candidate:
    """Virtual jumps are a Poisson process of rate R - Q, by equation 3 of Miasojedow and Niemiro (2015)."""
    problem, timeline, (grid, now, at, _, states, search) = blanket.problem, blanket.problem.timeline, walk
    tick_length, limit = timeline.tick_length_at(at), jnp.minimum(smallest(upcoming), row_tick) - now
    when = problem.when(timeline, at, now, lanes.subject)
    exits = blanket.exits(when, states, blanket.own_state(states))
    boost = None if timeline.boost is None else take(timeline.boost, at)
    free = jnp.ones_like(now, bool) if timeline.held is None else ~take(timeline.held, at)
    spare = jnp.where(free, blanket.spare_rate(when, states, exits.bound) + (0 if boost is None else boost), 0)
    candidates = spare + thinning_rates(blanket, when, states, live=False)[0].sum(0) if thin else spare
    gap, uniform = lanes.stream.uniforms(grid.needed)
    wait = wait_in_ticks(gap, candidates * tick_length)
    if search is not None:
        room = jnp.minimum(smallest(upcoming[1:]), row_tick) - now if len(upcoming) > 1 else row_tick - now
        wait, search = search.sooner(wait, limit, room, tick_length, free, uniform)
        boost = search.rate
    stop, fault = once(now + jnp.minimum(wait, limit)), exits.fault(blanket.view.node)
    is_drawn = stop < now + limit
    if not thin:
        return _Candidate(stop, is_drawn, boost, None, fault, search)
    slot, word = thin_out(blanket, problem.when(timeline, at, stop, lanes.subject), states, spare, candidates, uniform)
    thinned = jnp.where(is_drawn & ((slot > 0) | ~free), slot, -1)
    return _Candidate(stop, is_drawn & (slot == 0) & free, boost, thinned, jnp.maximum(fault, word), search)


def build_grid(
    blanket: Blanket,
    paths: Paths,
    lanes: Lanes,
    capacity: int,
    *,
    extras: Int[Array, ""] | None = None,
    thin: bool = True,
) -> Grid:
    """The grid of one node, up to the end of its timeline.

    `extras` is the count of any `SearchPoints`. `thin=False` leaves out the rejected candidates of smooth rates.
    """
    view, timeline = blanket.view, blanket.problem.timeline
    first, last = timeline.span(view.node, lanes.subject)
    horizon, nodes, present = take(timeline.tick, last), view.blanket[:, None], view.present[:, None]
    thin, capacity = thin and blanket.thins, whole_blocks(capacity)
    sizes = [family.states for family in blanket.problem.families]

    def step(walk: _Merge) -> _Merge:
        grid, _, at, cursors, states, _ = walk
        upcoming, row_tick = jnp.where(present, paths.tick_at(nodes, cursors + 1), horizon + 1), take(timeline.tick, at)
        stop, is_virtual, boost, thinned, fault, search = _next_point(blanket, lanes, walk, upcoming, row_tick, thin)
        jumped, at_row = upcoming == stop, (stop == row_tick) & (at < last)
        forced = jnp.zeros_like(at_row) if timeline.forced is None else at_row & take(timeline.forced, at)
        # A jump that was not forced onto a row's tick (a user's path may have one) precedes the observation.
        at_row &= forced | ~jumped[0]
        if search is not None:
            search = search.renewed(at_row | (largest(jumped[1:]) if len(jumped) > 1 else False))
        code = (at << ROW_SHIFT) + MOVES * (is_virtual | jumped[0] | forced) + AT_ROW * at_row + FORCED * forced
        cursors, is_binary = cursors + jumped, all(0 < size <= 2 for size in sizes)
        states = states ^ jumped[:, None] if is_binary else paths.state_at(nodes, cursors)
        written = (
            None if buffer is None or value is None else with_row(buffer, grid.needed + 1, value)
            for buffer, value in zip(grid[:5], (stop, code, states, boost, thinned), strict=True)
        )
        grid = Grid._make([*written, grid.needed + 1, jnp.maximum(grid.fault, fault)])
        return _Merge(grid, stop, at + at_row, cursors, states, search)

    def unfinished(walk: _Merge) -> Bool[Array, ""]:
        has_room = walk.grid.needed < _COUNT_PAST_CAPACITY * capacity
        return shared_any((walk.tick < horizon) | (walk.row < last)) & has_room

    cursors, shape = jnp.zeros((len(nodes), len(first)), jnp.int32), (capacity + 1, len(first))
    states = paths.state_at(nodes, cursors)
    empty = Grid(
        jnp.zeros(shape, int),
        jnp.zeros(shape, jnp.int32),
        jnp.broadcast_to(states.astype(state_type(sizes)), (capacity + 1, *states.shape)),
        None if timeline.boost is None and extras is None else jnp.zeros(shape),
        jnp.full(shape, -1, jnp.int32) if thin else None,
        jnp.zeros((), jnp.int32),
        jnp.zeros_like(first),
    )
    search = None if extras is None else SearchPoints(extras, jnp.full_like(first, extras), jnp.zeros(first.shape))
    return repeat_while(unfinished, step, _Merge(empty, jnp.zeros_like(horizon), first, cursors, states, search)).grid


def drop_virtual_jumps(
    ticks: Int[Array, "rows lanes"], skeleton: Int[Array, "rows width lanes"], length: Int[Array, ""], capacity: int
) -> tuple[Int[Array, "slots lanes"], Int[Array, "slots width lanes"], Int[Array, " lanes"]]:
    """The ticks, states and number of the true jumps. On a CPU, where scatters are slow, it follows links."""
    _, width, lanes = skeleton.shape
    start, lane = Paths.constant(skeleton[:1].astype(jnp.int32), capacity), jnp.arange(lanes, dtype=jnp.int32)
    if not for_cpu():
        changed = (skeleton[1:] != skeleton[:-1]).any(1) & (positions(len(skeleton) - 1) < length)
        counts = jnp.cumsum(changed, 0, jnp.int32)
        slot = jnp.where(changed & (counts <= capacity), counts, capacity + 2)  # out of bounds, and so dropped
        states = start.states[0].at[slot, :, lane].set(jnp.swapaxes(skeleton[1:], 1, 2).astype(jnp.int32), mode="drop")
        return start.ticks[0].at[slot, lane].set(ticks[1:], mode="drop"), states, counts[-1]

    def link(back: Array, carry: tuple) -> tuple:
        links, following, jumps = carry
        index = length - back
        changed = largest(row(skeleton, index) != row(skeleton, index - 1))
        following = jnp.where(changed, index, following).astype(jnp.int32)
        return with_row(links, index - 1, following), following, jumps + changed

    none = jnp.zeros(lanes, jnp.int32)
    links = jnp.zeros(ticks.shape, jnp.int16 if len(ticks) < 2**15 else jnp.int32)
    links, _, jumps = repeat(length, link, (links, none, none))

    def follow(done: Array, carry: tuple) -> tuple:
        (new_ticks, states, index), slot = carry, done + 1
        index = take(links, index * lanes + lane).astype(jnp.int32)
        real = slot <= jumps
        tick = jnp.where(real, take(ticks, index * lanes + lane), never())
        state = jnp.where(real, take(skeleton, (index * width + positions(width)) * lanes + lane), 0)
        return with_row(new_ticks, slot, tick), with_row(states, slot, state), index

    count = jnp.minimum(shared_max(jumps), capacity)
    return (*repeat(count, follow, (start.ticks[0], start.states[0], none))[:2], jumps)
