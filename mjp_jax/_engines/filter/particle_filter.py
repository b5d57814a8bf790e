"""A particle filter (Gordon, Salmond and Smith 1993) whose particles are simulated between observations.

It gives an unbiased estimate of the likelihood and, with particle 0 pinned to the current path, an exact path
update. No particle's jumps are stored: the one line of ancestors that is chosen is replayed from its counters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import largest, positions, row, shared_max, take, take_by_lane, take_particles, total, with_row
from ..._numerics.resampling import draw_particle, resample
from ..._numerics.weights import log_total
from ..problem.arrays import Lanes, Problem
from ..problem.network import NetworkState, draw_first_states
from ..problem.paths import Paths, repeat_appending
from ..status import Fault, flag
from .gap import Gap, Reference, Walkers
from .gillespie import cross_gap
from .observe import observe
from .proposal import Proposal

_BELITTLED = 30.0


class Filter(NamedTuple):
    """What fixes a run: the same filter gives the same particles."""

    problem: Problem
    lanes: Lanes
    particles: int
    proposal: Proposal
    jump_limit: Int[Array, "#lanes"]  # on a particle's jumps in one gap; one that passes it is lost
    reference: Paths | None = None
    parts: Int[Array, ""] | None = None  # into how many blocks the reference pins each gap that has an aim
    fresh: Bool[Array, ""] | bool = False  # the reference is only a last resort, which makes a start and no update

    def gap(self, index: Int[Array, ""], particle: Array) -> Gap:
        timeline = self.problem.joint_timeline
        assert timeline is not None
        # With one subject, all lanes are on the same row, which is then read once.
        subject = self.lanes.subject[:1] if timeline.first.size == 1 else self.lanes.subject
        first, last = timeline.span(0, subject)
        step = index if self.parts is None else index // self.parts
        row = jnp.minimum(first + step, last)
        start = jnp.where(step > 0, take(timeline.tick, jnp.clip(first + step - 1, 0, last)), 0)
        stop = take(timeline.tick, row)
        stream = self.lanes.stream.branch(0, index)
        gap = Gap(timeline, row, start, stop, subject, stream, particle, self.jump_limit)
        if self.parts is None:
            return gap

        assert self.reference is not None and timeline.aim is not None
        part, counted = index % self.parts, np.zeros((self.problem.nodes, 1, 1), bool)
        for family in self.problem.families:
            counted[list(family.nodes)] = not family.states
        pinned = counted & (jnp.moveaxis(timeline.aim[row], 0, -1) >= 0) & (stop - start > 1)
        cuts = jnp.maximum(self.parts - 1, 1)
        offset, _ = self.lanes.stream.branch(4).uniforms(step)

        def cut(number: Array) -> Array:
            length = (stop - start) * ((number - offset) / cuts)
            inside = jnp.where(pinned.any((0, 1)), jnp.clip(length.astype(int), 0, stop - start - 1), 0)
            return jnp.where(number == self.parts, stop, start + inside * (number > 0))

        node, reaches_row = positions(self.problem.nodes), part + 1 == self.parts
        there = self.reference.state_at(node, self.reference.slot_at(node, cut(part + 1)))
        there = (there[:, :, None] - gap.cleared(self.reference))[:, :, 0]
        return gap._replace(
            start=cut(part),
            stop=cut(part + 1),
            reaches_row=reaches_row,
            pin=jnp.where(pinned & ~reaches_row, there, -1),
        )

    @property
    def horizon(self) -> Int[Array, " lanes"]:
        assert self.problem.joint_timeline is not None
        return take(self.problem.joint_timeline.tick, self.problem.joint_timeline.span(0, self.lanes.subject)[1])

    @property
    def gaps(self) -> Int[Array, ""]:
        assert self.problem.joint_timeline is not None
        first, last = self.problem.joint_timeline.span(0, self.lanes.subject)
        return (shared_max(last - first) + 1) * (1 if self.parts is None else shared_max(self.parts))


class FilterRun(NamedTuple):
    walkers: Walkers
    log_evidence: Float[Array, " lanes"]
    fault: Int[Array, " lanes"]
    death: Int[Array, " lanes"]  # the fault word for the observation that no particle survived
    work: Int[Array, "2 lanes"]  # in the busiest gap: the mean jumps of the particles that crossed it, and the most
    imbalance: Float[Array, "2 lanes"]  # the weights' squared coefficient of variation: sum and maximum over gaps
    first_states: NetworkState
    ancestors: Int[Array, "gaps particles lanes"] | None
    cursors: Int[Array, "gaps nodes lanes"] | None


def _agree(states: NetworkState, other: NetworkState) -> Bool[Array, "particles lanes"]:
    differences = states != other
    return ~largest(differences.reshape(-1, *differences.shape[2:]))


def _belittled(log_weights: Float[Array, "particles lanes"], where: Bool[Array, ""] | bool) -> Array:
    """With next to no weight for particle 0, unless it is the only one alive."""
    rest = largest(log_weights[1:])
    ceiling = jnp.where(where & (rest > -jnp.inf), rest - _BELITTLED, jnp.inf)
    return jnp.where(positions(len(log_weights)) == 0, jnp.minimum(log_weights, ceiling), log_weights)


def _settle(run: FilterRun, where: Bool[Array, " lanes"] | bool) -> FilterRun:
    """Moves the weights into the estimate of the evidence."""
    log_weights = run.walkers.log_weights
    count, log_sum = len(log_weights), log_total(log_weights)
    spread = jnp.where(
        where, jnp.nan_to_num(count * jnp.exp(log_total(2 * log_weights) - 2 * log_sum), nan=count) - 1, 0
    )
    return run._replace(
        log_evidence=run.log_evidence + jnp.where(where, log_sum - jnp.log(count), 0),
        imbalance=jnp.stack([run.imbalance[0] + spread, jnp.maximum(run.imbalance[1], spread)]),
    )


def run_filter(filter_: Filter, history: int = 0) -> FilterRun:
    """`history` is the room for ancestors, in gaps; 0 if no path will be drawn."""
    problem, lanes, count, proposal, _, paths, *_ = filter_
    particle = positions(count)
    reference = None if paths is None else Reference(paths, particle == 0)

    def promise(gap: Gap, states: NetworkState) -> Float[Array, "particles lanes"] | float:
        """A weight that is lent for the resampling, and taken back from the offspring."""
        return 0.0 if proposal.ahead is None else proposal.ahead.log_promise(gap.row, states)

    def advance(index: Array, run: FilterRun) -> FilterRun:
        gap = filter_.gap(index, particle)
        states, log_weights, _, cursors, _ = run.walkers
        moves = (gap.stop > gap.start) & (largest(log_weights) > -jnp.inf)
        log_weights += jnp.where(moves, promise(gap, states), 0)
        run = _settle(run._replace(walkers=run.walkers._replace(log_weights=log_weights)), moves)
        pick, turn = lanes.stream.branch(1).uniforms(index)
        first = None
        if paths is not None:
            # Ancestor sampling: the reference can continue any particle that is in exactly its state.
            first = draw_particle(jnp.where(_agree(states, states[:, :, :1]), log_weights, -jnp.inf), pick)
        ancestors = jnp.where(moves, resample(log_weights, turn, first), particle)
        clean = jnp.zeros(log_weights.shape, jnp.int32)
        states = take_particles(states, ancestors)
        walkers = Walkers(states, jnp.where(moves, -promise(gap, states), log_weights), clean, cursors, None)
        walkers, made = cross_gap(problem, gap, walkers, proposal, reference)
        walkers = observe(problem, gap, walkers, reference)
        words = jnp.maximum(walkers.fault, flag(~(walkers.log_weights < jnp.inf), Fault.NAN_DENSITY))
        # The fault is reported; the zero weight only keeps the other particles going.
        walkers = walkers._replace(log_weights=jnp.where(words > 0, -jnp.inf, walkers.log_weights))
        if filter_.fresh is not False:
            walkers = walkers._replace(log_weights=_belittled(walkers.log_weights, filter_.fresh))
        typical = total(jnp.where(words > 0, 0.0, made)) / jnp.maximum(total((words == 0).astype(float)), 1)
        most = largest(jnp.where(words == Fault.EXPLOSION.word, gap.jump_limit, made))
        died = (run.death == 0) & (largest(walkers.log_weights) == -jnp.inf)
        return run._replace(
            walkers=walkers,
            fault=jnp.maximum(run.fault, largest(words)),
            death=jnp.maximum(
                run.death, flag(died, Fault.IMPOSSIBLE, gap.timeline.entry_to_blame(gap.row) * gap.reaches_row)
            ),
            work=jnp.maximum(run.work, jnp.stack([typical.astype(jnp.int32), most])),
            ancestors=None if run.ancestors is None else with_row(run.ancestors, index, ancestors),
            cursors=None if run.cursors is None or cursors is None else with_row(run.cursors, index, cursors),
        )

    states = draw_first_states(problem, lanes.subject, lanes.stream.branch(2, particle))
    shape, cursors = states.shape[2:], None
    if paths is not None:
        states, cursors = jnp.where(particle == 0, paths.states[:, 0, :, None], states), jnp.zeros_like(paths.jumps)
    none = jnp.zeros(shape[1], jnp.int32)
    start = FilterRun(
        Walkers.at(states, cursors),
        jnp.zeros(shape[1]),
        flag((states < 0).any((0, 1, 2)), Fault.NAN_INITIAL),
        none,
        jnp.stack([none] * 2),
        jnp.zeros((2, shape[1])),
        states,
        jnp.zeros((history, *shape), jnp.int16 if count < 2**15 else jnp.int32) if history else None,
        None if cursors is None else jnp.zeros((history, *cursors.shape), jnp.int32),
    )
    return _settle(lax.fori_loop(0, filter_.gaps, advance, start), True)


class PathDraw(NamedTuple):
    paths: Paths
    faithful: Bool[Array, " lanes"]
    lineage: Int[Array, "gaps lanes"]


def draw_path(filter_: Filter, run: FilterRun, capacity: int) -> PathDraw:
    """The path of one particle, drawn by its weight, and whether the replay arrived where the particle did.

    The replay is compiled apart from the filter, so a rounding could in principle send it elsewhere.
    """
    problem, gaps, ancestors = filter_.problem, filter_.gaps, run.ancestors
    assert ancestors is not None

    def retreat(back: Array, carry: tuple) -> tuple:
        lineage, chosen = carry
        index = gaps - 1 - back
        return with_row(lineage, index, chosen), take_by_lane(row(ancestors, index), chosen).astype(jnp.int32)

    last = draw_particle(run.walkers.log_weights, filter_.lanes.stream.uniforms(3)[0])
    lineage, first = lax.fori_loop(0, gaps, retreat, (jnp.zeros((len(ancestors), len(last)), jnp.int32), last))

    def replay(index: Array, carry: tuple) -> tuple:
        walkers, faithful = carry
        particle, reference = row(lineage, index)[None], None
        gap = filter_.gap(index, particle)
        if filter_.reference is not None and run.cursors is not None:
            reference = Reference(filter_.reference, particle == 0)
            walkers = walkers._replace(cursors=row(run.cursors, index))
            expected = filter_.reference.state_at(positions(problem.nodes), walkers.cursors)[:, :, None]
            faithful &= ~reference.follows[0] | _agree(walkers.states + gap.cleared(filter_.reference), expected)[0]
        walkers, _ = cross_gap(problem, gap, walkers, filter_.proposal, reference)
        return observe(problem, gap, walkers, reference), faithful

    states = take_particles(run.first_states, first[None])
    start = Walkers.at(states, run.walkers.cursors, Paths.constant(states[:, :, 0], capacity))
    walkers, faithful = repeat_appending(gaps, replay, (start, jnp.ones(len(last), bool)))
    arrived = _agree(walkers.states, take_particles(run.walkers.states, last[None]))[0]
    assert walkers.record is not None
    possible = (walkers.log_weights[0] > -jnp.inf) & (run.log_evidence > -jnp.inf)
    return PathDraw(walkers.record, faithful & arrived & possible, lineage)
