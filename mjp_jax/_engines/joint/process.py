"""A finite network taken as one process: its generators, forced jumps, likelihoods and initial laws, on joint states.

Evidence that accrues over time (Poisson events, or jumps that are seen not to happen) is a leak into one extra,
absorbing state. Exact counts of jumps make their tallies a part of the joint state.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import take
from ..._numerics.exponential import Matrices, with_sink
from ..._numerics.scaled import Scaled
from ..._numerics.segments import Segments, Steps
from ..problem.arrays import Problem
from ..problem.initial import TableInitial
from ..problem.kinds import Kinds
from ..problem.network import Member, map_nodes
from ..problem.observations import TableObservations
from ..problem.rates import When


class SubjectRows(NamedTuple):
    """A batch of subjects' rows, padded with rows that do nothing."""

    subject: Int[Array, " lanes"]
    row: Int[Array, "steps lanes"]
    steps: Steps  # whose matrix leads to the row: a gap or, numbered after the gaps, a forced jump
    depth: Int[Array, ""]  # of the steps that any of them needs


class Tally(NamedTuple):
    """Its largest value is above every count that was seen, and so can stand for all larger ones."""

    node: int
    column: int
    size: int


class Plan(NamedTuple):
    """The distinct tables that a timeline needs. In a regime, the rates and the observed nodes are the same."""

    hidden: tuple[int, ...]  # the nodes that make up the joint state
    tallies: tuple[Tally, ...]  # and its last axes
    seen: Int[Array, "rows nodes"] | None  # the states of the others
    regime_row: Int[Array, " regimes"]
    gaps: Int[Array, ""]  # that are not padding
    gap_regime: Int[Array, " gaps"]
    gap_length: Float[Array, " gaps"]
    gap_clears: Int[Array, " gaps"] | None  # the tally that is cleared at its start, numbered from 1
    jump_regime: Int[Array, " jumps"]
    jump_row: Int[Array, " jumps"]
    likelihood_row: Int[Array, " likelihoods"]
    law_subject: Int[Array, " laws"]  # after these laws comes one for each state that is certain
    batches: tuple[SubjectRows, ...]  # for draws and smoothing
    segments: Segments  # for the likelihood
    owners: tuple[Int[Array, " steps"], Int[Array, " steps"]] | None  # each step's slot among those, and its subject


def _axes(problem: Problem, plan: Plan) -> np.ndarray:
    sizes = [family.states if node in plan.hidden else 1 for family in problem.families for node in family.nodes]
    sizes += [tally.size for tally in plan.tallies]
    return np.indices(sizes, np.int32).reshape(len(sizes), -1)


def digits(problem: Problem, plan: Plan) -> np.ndarray:
    """Each hidden node's state [node, joint state], and 0 for the others."""
    return _axes(problem, plan)[: problem.nodes]


def _counts(problem: Problem, plan: Plan) -> Iterator[tuple[Tally, Kinds, Int[Array, " states"]]]:
    """Each tally, with its value in every joint state."""
    for tally, counts in zip(plan.tallies, _axes(problem, plan)[problem.nodes :], strict=True):
        (kinds,) = (family.kinds for family in problem.families if tally.node in family.nodes)
        assert kinds is not None
        yield tally, kinds, jnp.asarray(counts)


def after_clearing(problem: Problem, plan: Plan) -> Int[Array, "gaps states"]:
    """The joint state in which a gap starts, given that after the row before it."""
    axes = _axes(problem, plan)
    kept = (np.arange(len(axes))[:, None] != axis for axis in (-1, *range(problem.nodes, len(axes))))
    return jnp.asarray([np.ravel_multi_index(tuple(axes * own), axes.max(1) + 1) for own in kept], jnp.int32)[
        plan.gap_clears
    ]


def _are_neighbours(problem: Problem, plan: Plan) -> Bool[Array, "nodes states states"]:
    """Whether a jump of a node leads from one joint state to another."""
    by_node = digits(problem, plan)
    differ = by_node[:, :, None] != by_node[:, None, :]
    neighbours = differ & (differ.sum(0) == 1)
    for (node, column, size), kinds, counts in _counts(problem, plan):
        own = jnp.asarray(by_node[node])
        gains = kinds.read(kinds.gains[column - 1], (own[:, None],), own)
        neighbours = neighbours & (jnp.minimum(counts[:, None] + gains, size - 1) == counts)
    return neighbours


def _allowed(problem: Problem, member: Member, row: Array, target: Array, *, forced: bool) -> Bool[Array, "..."]:
    timeline, kinds = problem.joint_timeline, member.family.kinds
    assert timeline is not None
    if kinds is None:
        return jnp.array(True)
    return kinds.allowed(timeline.watching(row, member.node, jnp.array(forced)), member.state, target)


def _barred(
    problem: Problem, plan: Plan, row: Int[Array, " rows"], *, forced: bool
) -> Bool[Array, "nodes states states rows"]:
    """The jumps that watches rule out, on the way to some rows or at them."""
    by_node = jnp.asarray(digits(problem, plan))
    shape = (by_node.shape[1], by_node.shape[1], len(row))

    def of_node(member: Member) -> Array:
        return jnp.broadcast_to(
            ~_allowed(problem, member, row, by_node[member.node][None, :, None], forced=forced), shape
        )

    return map_nodes(problem, of_node, _network_states(problem, plan, row[None]).swapaxes(2, 3))


def seen_at(plan: Plan, row: Int[Array, "*shape"]) -> Int[Array, "#nodes *shape"]:
    """What to add to `digits`, for the states of all nodes."""
    if plan.seen is None:
        return jnp.zeros((1,) * (1 + row.ndim), jnp.int32)
    return jnp.moveaxis(jnp.asarray(plan.seen)[row], -1, 0)


def _network_states(problem: Problem, plan: Plan, row: Int[Array, "a b"]) -> Int[Array, "nodes 1 a states b"]:
    return (digits(problem, plan)[:, None, :, None] + seen_at(plan, row)[:, :, None])[:, None]


def _forced_jumps(problem: Problem, plan: Plan, rates: Array) -> Float[Array, "jumps states states"]:
    timeline = problem.joint_timeline
    assert timeline is not None
    node, states = take(timeline.node, plan.jump_row), rates.shape[1]
    jumps = rates[node, :, :, plan.jump_regime]
    if timeline.watched is not None and len(node):
        jumps = jnp.where(
            _barred(problem, plan, plan.jump_row, forced=True)[node, :, :, jnp.arange(len(node))], 0, jumps
        )
    if plan.seen is None or len(node) == 0:
        return jumps
    when, targets = When(timeline.epoch, plan.jump_row, None), seen_at(plan, plan.jump_row + 1)

    def of_node(member: Member) -> Array:
        rate = member.exits(when).rate((targets[member.node],))
        if member.family.is_watched:
            rate *= _allowed(problem, member, plan.jump_row, targets[member.node], forced=True)
        return jnp.broadcast_to(rate, (1, states, len(node)))

    seen = map_nodes(problem, of_node, _network_states(problem, plan, plan.jump_row[None]))
    is_seen = jnp.isin(node, np.array(plan.hidden, int), invert=True)
    return jumps + jnp.where(is_seen[:, None], seen[node, 0, :, jnp.arange(len(node))], 0)[:, None] * jnp.eye(states)


class Dynamics(NamedTuple):
    generators: Matrices  # by regime
    common_hazard: Float[Array, " regimes"]  # left out of the generators, against underflow
    jumps: Float[Array, "states states jumps"]


def dynamics(problem: Problem, plan: Plan) -> Dynamics:
    timeline, by_node = problem.joint_timeline, digits(problem, plan)
    assert timeline is not None
    nodes, states = by_node.shape
    when = When(timeline.epoch, plan.regime_row, None)

    def of_node(member: Member) -> tuple[Array, Array]:
        exits, regimes = member.exits(when), len(plan.regime_row)
        rates = exits.rate((jnp.asarray(by_node)[member.node][None, :, None],))
        hazard = member.family.observations.hazard(member.index, member.state)
        if plan.seen is not None:
            hazard += jnp.where(jnp.isin(member.node, np.array(plan.hidden, int)), 0, exits.live)
        return jnp.broadcast_to(rates, (states, states, regimes)), jnp.broadcast_to(hazard, (states, 1, regimes))

    rates, hazards = map_nodes(problem, of_node, _network_states(problem, plan, plan.regime_row[None]).swapaxes(2, 3))
    rates = jnp.where(_are_neighbours(problem, plan)[..., None], rates, 0)
    held = (
        jnp.zeros((nodes, 1, 1, 1), bool) if timeline.held is None else timeline.held[plan.regime_row].T[:, None, None]
    )
    if timeline.watched is not None:
        held = held | _barred(problem, plan, plan.regime_row, forced=False)
    moves, leak, common = jnp.where(held, 0, rates).sum(0), None, jnp.zeros(len(plan.regime_row))
    if timeline.held is not None or any(
        family.observations.hazards is not None or family.is_watched for family in problem.families
    ):
        leak = jnp.where(held, rates, 0).sum((0, 2)) + hazards.sum(0)[:, 0]
        common = lax.stop_gradient(leak.min(0))
        leak -= common
    return Dynamics(with_sink(moves, leak), common, jnp.moveaxis(_forced_jumps(problem, plan, rates), 0, -1))


def _product_over_nodes(problem: Problem, factor: Callable[[Member], Scaled], states: Array) -> Scaled:
    factors = map_nodes(problem, factor, states)
    return functools.reduce(Scaled.times, (Scaled(*pair) for pair in zip(*factors, strict=True)))


def initial_law(problem: Problem, plan: Plan, subject: Int[Array, " lanes"]) -> Scaled:
    """[state, lane]"""
    assert problem.joint_timeline is not None

    def of_node(member: Member) -> Scaled:
        assert isinstance(member.family.initial, TableInitial)
        return Scaled.of(member.family.initial.prob(member.index, subject, member.initial_parents, member.state))

    first_row = problem.joint_timeline.span(0, subject)[0]
    law = _product_over_nodes(problem, of_node, _network_states(problem, plan, first_row[None])[:, :, 0])
    for _, _, counts in _counts(problem, plan):
        law = law.times(Scaled.from_log(jnp.where(counts[:, None] == 0, 0.0, -jnp.inf)))
    return law


def likelihoods(problem: Problem, plan: Plan) -> Scaled:
    """[state, likelihood]"""
    timeline, row = problem.joint_timeline, plan.likelihood_row
    assert timeline is not None
    entry, observed = take(timeline.entry, row), take(timeline.node, row)

    def of_node(member: Member) -> Scaled:
        assert isinstance(member.family.observations, TableObservations)
        return member.family.observations.likelihood(jnp.where(observed == member.node, entry, 0), member.state)

    found = _product_over_nodes(problem, of_node, _network_states(problem, plan, row[None])[:, :, 0])
    for tally, kinds, counts in _counts(problem, plan):
        assert timeline.tally is not None
        is_own = (observed == tally.node) & (take(timeline.tally, row) == tally.column)
        found = found.times(Scaled.from_log(kinds.likelihoods.log_likelihood(entry * is_own, (counts[:, None],))))
    return found


def own_table(problem: Problem, plan: Plan) -> tuple[Float[Array, "rows states"], Int[Array, " likelihoods"]] | None:
    """Where one node's table has the log likelihoods of the joint states: that table, and each likelihood's row."""
    observations, timeline = problem.families[0].observations, problem.joint_timeline
    assert isinstance(observations, TableObservations) and timeline is not None
    if problem.nodes > 1 or not plan.hidden or plan.tallies or observations.intensities is not None:
        return None
    return observations.log_likelihoods, observations.row_of(take(timeline.entry, plan.likelihood_row))
