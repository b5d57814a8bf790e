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
from ..._backend.lanes import largest, positions, row, select, shared_any, shared_max, smallest, take, with_row
from ..._backend.platform import for_cpu, repeat, repeat_while, whole_blocks
from ..._numerics.weights import pick
from ..problem.arrays import Lanes
from ..problem.paths import Paths, never, wait_in_ticks
from ..problem.rates import Exits, When
from .blanket import Blanket, Child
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
    extras_left: Int[Array, " lanes"] | None
    extra_rate: Float[Array, " lanes"] | None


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

    `extras` puts that many more points between any two outside events; it serves only the search for a first path.
    `thin=False` leaves out the rejected candidates of smooth rates.
    """
    problem, view, timeline = blanket.problem, blanket.view, blanket.problem.timeline
    first, last = timeline.span(view.node, lanes.subject)
    horizon = take(timeline.tick, last)
    nodes, present = view.blanket[:, None], view.present[:, None]
    thin, capacity = thin and blanket.thins, whole_blocks(capacity)

    sizes = [family.states for family in problem.families]
    binary = all(0 < size <= 2 for size in sizes)

    def step(walk: _Merge) -> _Merge:
        grid, now, timeline_row, cursors, states, extras_left, extra_rate = walk
        index = grid.needed
        upcoming = jnp.where(present, paths.tick_at(nodes, cursors + 1), horizon + 1)
        row_tick, tick_length = take(timeline.tick, timeline_row), timeline.tick_length_at(timeline_row)
        fixed = jnp.minimum(smallest(upcoming), row_tick)

        when = problem.when(timeline, timeline_row, now, lanes.subject)
        exits = blanket.exits(when, states, blanket.own_state(states))
        boost = None if timeline.boost is None else take(timeline.boost, timeline_row)
        free = jnp.ones_like(now, bool) if timeline.held is None else ~take(timeline.held, timeline_row)
        spare = jnp.where(free, blanket.spare_rate(when, states, exits.bound) + (0 if boost is None else boost), 0)
        candidates = spare + _thinning_rates(blanket, when, states, live=False)[0].sum(0) if thin else spare
        gap, uniform = lanes.stream.uniforms(index)
        wait = wait_in_ticks(gap, candidates * tick_length)

        if extras is not None:
            assert extras_left is not None and extra_rate is not None
            room = jnp.minimum(smallest(upcoming[1:]), row_tick) - now if len(upcoming) > 1 else row_tick - now
            extra_rate = jnp.where(extras_left == extras, extras / (jnp.maximum(room, 1) * tick_length), extra_rate)
            extra_wait = jnp.maximum(((0.1 + 1.8 * uniform) * (room // (extras_left + 1))).astype(int), 1)
            wait = jnp.where(free & (extras_left > 0), jnp.minimum(wait, extra_wait), wait)
            extras_left -= (wait == extra_wait) & (wait < fixed - now) & (extras_left > 0)
            boost = extra_rate

        stop = once(now + jnp.minimum(wait, fixed - now))
        virtual = stop < fixed
        jumped = upcoming == stop
        at_row = (stop == row_tick) & (timeline_row < last)
        forced = jnp.zeros_like(at_row) if timeline.forced is None else at_row & take(timeline.forced, timeline_row)
        # A jump that was not forced onto a row's tick (a user's path may have one) precedes the observation.
        at_row &= forced | ~jumped[0]

        thinned, fault = None, grid.fault
        if thin:
            rates, slots, word = _thinning_rates(
                blanket, problem.when(timeline, timeline_row, stop, lanes.subject), states, live=True
            )
            chosen = pick(
                jnp.concatenate([spare[None], rates, jnp.maximum(candidates - spare - rates.sum(0), 0)[None]]), uniform
            )
            slot = select(jnp.concatenate([jnp.array([0]), slots, jnp.array([-1])]).astype(jnp.int32), chosen)
            thinned = jnp.where(virtual & ((slot > 0) | ~free), slot, -1)
            virtual &= (slot == 0) & free
            fault = jnp.maximum(fault, word)

        if extras is not None and extras_left is not None:
            outside = at_row | (largest(jumped[1:]) if len(jumped) > 1 else False)
            extras_left = jnp.where(outside, extras, extras_left)

        code = (timeline_row << ROW_SHIFT) + MOVES * (virtual | jumped[0] | forced) + AT_ROW * at_row + FORCED * forced
        cursors = cursors + jumped
        states = states ^ jumped[:, None] if binary else paths.state_at(nodes, cursors)
        written = (
            None if buffer is None or value is None else with_row(buffer, index + 1, value)
            for buffer, value in zip(grid[:5], (stop, code, states, boost, thinned), strict=True)
        )
        fault = jnp.maximum(fault, exits.fault(view.node))
        return _Merge(
            Grid._make([*written, index + 1, fault]),
            stop,
            timeline_row + at_row,
            cursors,
            states,
            extras_left,
            extra_rate,
        )

    def unfinished(walk: _Merge) -> Bool[Array, ""]:
        return shared_any((walk.tick < horizon) | (walk.row < last)) & (
            walk.grid.needed < _COUNT_PAST_CAPACITY * capacity
        )

    cursors = jnp.zeros((len(nodes), len(first)), jnp.int32)
    states = paths.state_at(nodes, cursors)
    shape = (capacity + 1, len(first))
    empty = Grid(
        jnp.zeros(shape, int),
        jnp.zeros(shape, jnp.int32),
        jnp.broadcast_to(states.astype(state_type(sizes)), (capacity + 1, *states.shape)),
        None if timeline.boost is None and extras is None else jnp.zeros(shape),
        jnp.full(shape, -1, jnp.int32) if thin else None,
        jnp.zeros((), jnp.int32),
        jnp.zeros_like(first),
    )
    search = (None, None) if extras is None else (jnp.full_like(first, extras), jnp.zeros(first.shape))
    return repeat_while(unfinished, step, _Merge(empty, jnp.zeros_like(horizon), first, cursors, states, *search)).grid


def _thinning_rates(
    blanket: Blanket, when: When, states: Int[Array, "slots width lanes"], *, live: bool
) -> tuple[Float[Array, "sources lanes"], Int[Array, " sources"], Int[Array, " lanes"]]:
    """For the node and its smooth children: the bound on the exit rate, less the true rate if `live`.

    Drawing these rejected candidates turns each survival term, an integral, into a product that is known exactly.
    """

    def slack(exits: Exits) -> Float[Array, " lanes"]:
        return jnp.maximum(exits.bound - exits.live, 0) if live else exits.bound

    def of_child(child: Child, exits: Exits) -> tuple:
        word = exits.fault(blanket.view.blanket[child.place])
        return jnp.where(child.present, slack(exits), 0), child.place, jnp.where(child.present, word, 0)

    own = blanket.own_state(states)
    sources = list(blanket.map_children(of_child, when, states, own, lambda family: family.rates.smooth))
    if blanket.family.rates.smooth:
        exits = blanket.exits(when, states, own)
        sources.append((slack(exits)[None], jnp.zeros(1, jnp.int32), exits.fault(blanket.view.node)[None]))
    rates, slots, words = (jnp.concatenate(parts) for parts in zip(*sources, strict=True))
    return rates, slots, words.max(0)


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
