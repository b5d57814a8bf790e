"""Direct's draws from dense matrices: for stiff or traced rates, and few joint states.

The states at the timeline's rows are drawn backward from the filter, and a bridge joins each to the next.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.fusion import Tree
from ..._backend.lanes import positions, row, select, shared_any, take, take_by_lane
from ..._backend.rng import Stream
from ..._numerics import forward
from ..._numerics.bridge import Leg, Powers
from ..._numerics.laws import Guarded, Plain
from ..._numerics.weights import choose
from ..problem.arrays import Problem
from ..problem.paths import Paths, record_change, while_appending
from ..status import Fault, Status, flag
from .marginal import DOUBT, HiddenMarkov
from .process import Plan, SubjectRows, after_clearing, digits, seen_at

_PLAIN_DOUBT = 1e-12  # the chance that a draw from plain numbers goes through one of their floors


class Bridges(NamedTuple):
    """What all draws at the same rates share."""

    plan: Plan
    powers: Powers
    log_matrices: Float[Array, "matrices states states"]
    log_laws: tuple[Float[Array, "rows states subjects"], ...]  # by batch: the filter at the start and after each row
    fault: Int[Array, ""]


def filter_fault(problem: Problem, rows: SubjectRows, laws: Plain | Guarded) -> Int[Array, ""]:
    assert problem.joint_timeline is not None
    last = jax.tree.map(lambda part: row(part, rows.depth - 1), laws)
    if isinstance(last, Plain):
        return flag(~(last.closed()[1] <= _PLAIN_DOUBT), Fault.UNDERFLOW).max()
    first_dead = jnp.argmax((laws.logs == -jnp.inf).all((1, 2)), 0)
    entry = take(problem.joint_timeline.entry, take_by_lane(jnp.asarray(rows.row), first_dead))
    is_dead = (last.logs == -jnp.inf).all((0, 1))
    return jnp.maximum(flag(last.closed()[1] > DOUBT, Fault.UNDERFLOW), flag(is_dead, Fault.IMPOSSIBLE, entry)).max()


def make_bridges(problem: Problem, plan: Plan, guarded: bool = True) -> Bridges:
    """Plain numbers take far less time, and give a fault if they underflow."""
    timeline, model = problem.joint_timeline, HiddenMarkov.of(problem, plan)
    assert timeline is not None
    by_tick = model.dynamics.generators * timeline.tick_length_at(plan.regime_row)
    tables = (model.guarded if guarded else model.plain)(plan, model.chances(plan, is_final=True))
    log_laws, fault = [], jnp.zeros((), jnp.int32)
    for rows in plan.batches:
        laws, _ = forward.filtered(tables, rows.steps, rows.depth)
        log_laws.append(jnp.concatenate([model.laws.log[None, :, rows.steps.start[0]], laws.logs[:, 0]]))
        fault = jnp.maximum(fault, filter_fault(problem, rows, laws))
    powers = Powers.of(by_tick, model.states)
    return Bridges(plan, powers, jnp.moveaxis(tables.matrices.entries.logs, -1, 0), tuple(log_laws), fault)


def _states_at_rows(
    log_laws: Array, log_matrices: Array, matrices: Int[Array, "steps lanes"], depth: Array, stream: Stream
) -> tuple[Int[Array, "rows lanes"], Float[Array, "steps lanes"]]:
    """The states at the start and after each row, and the log chance of each step given where it starts."""
    (count, lanes), size = matrices.shape, log_matrices.shape[1]

    def by_lane(log_law: Array) -> Array:
        return jnp.repeat(log_law, lanes // log_law.shape[-1], -1)

    def retreat(later: Array, step: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        matrix, index, log_law = step
        column = take(log_matrices, (matrix * size + positions(size)) * size + later)
        state = choose(by_lane(log_law) + column, stream.uniforms(index)[0])
        return state, (state, select(column, state))

    # Padding leaves the filter as it is, so the draw does not depend on how much there is.
    last, steps = choose(by_lane(row(log_laws, depth)), stream.uniforms(0, 1)[0]), jnp.arange(count)
    states, log_chances = forward.scan_steps(retreat, last, (matrices, steps, log_laws[:-1]), [], depth, reverse=True)
    return jnp.where(positions(count + 1) < depth, jnp.pad(states, [(0, 1), (0, 0)]), last), log_chances


class _Gaps(NamedTuple):
    """[step, lane]"""

    legs: Leg
    row: Int[Array, "steps lanes"]
    stop: Int[Array, "steps lanes"]
    forced: Bool[Array, "steps lanes"]


def _draw_gaps(problem: Problem, bridges: Bridges, batch: int, stream: Stream) -> tuple[_Gaps, Int[Array, " lanes"]]:
    """And the first states."""
    timeline, plan, rows = problem.joint_timeline, bridges.plan, bridges.plan.batches[batch]
    assert timeline is not None
    row_of, matrix = (
        jnp.repeat(each, len(stream.low) // len(rows.subject), -1) for each in (rows.row, rows.steps.matrix)
    )
    visited, log_chances = _states_at_rows(bridges.log_laws[batch], bridges.log_matrices, matrix, rows.depth, stream)
    stops, forced, sources = take(timeline.tick, row_of), matrix >= len(plan.gap_regime), visited[:-1]
    gap = jnp.where(forced, 0, matrix)
    if plan.tallies:
        cleared = take(after_clearing(problem, plan), gap * bridges.log_matrices.shape[1] + sources)
        sources = jnp.where(forced, sources, cleared)
    ticks = jnp.diff(stops, axis=0, prepend=jnp.zeros_like(stops[:1]))
    legs = Leg(sources, visited[1:], ticks, take(plan.gap_regime, gap), jnp.exp(log_chances))
    return _Gaps(legs, row_of, stops, forced), visited[0]


def draw_paths(
    problem: Problem, bridges: Bridges, batch: int, stream: Stream, capacity: int, jump_limit: Array
) -> tuple[Paths, Status]:
    """Paths up to the last observation, in lanes [subject, chain]."""
    plan, powers, by_node = bridges.plan, bridges.powers, jnp.asarray(digits(problem, bridges.plan))
    at_rows, busy, timing, detail = (Stream(*own) for own in zip(*stream.branch(positions(4)), strict=True))
    gaps, first = _draw_gaps(problem, bridges, batch, at_rows)
    count, lanes = gaps.row.shape

    def at(step: Array, columns: Tree) -> Tree:
        return jax.tree.map(lambda column: take_by_lane(column, jnp.minimum(step, count - 1)), columns)

    def network_state(state: Array, step: Array) -> Int[Array, "nodes width lanes"]:
        states = (by_node[:, state] + seen_at(plan, at(step, gaps.row)))[:, None]
        # The tallies stay blank, since nothing reads those of an independent draw.
        return jnp.pad(states, [(0, 0), (0, problem.width - 1), (0, 0)]) if plan.tallies else states

    def look_back(later: Array, given: tuple[Array, Leg, Array]) -> tuple[Array, Array]:
        is_forced, leg, step = given
        return (jnp.where(is_forced | powers.has_jump(leg, busy.uniforms(step)[0]), step, later),) * 2

    # Most gaps have no jump; each lane goes straight to its next one that has.
    given, depth = (gaps.forced, gaps.legs, positions(count, 0)), plan.batches[batch].depth
    next_busy = forward.scan_steps(look_back, jnp.full(lanes, count, jnp.int32), given, [], depth, reverse=True)
    next_busy = jnp.where(positions(count + 2) < depth, jnp.pad(next_busy, [(0, 2), (0, 0)]), count)

    def jump(carry: tuple[Paths, Array, Array, Leg]) -> tuple[Paths, Array, Array, Leg]:
        paths, turn, step, leg = carry
        (stop, is_forced), is_live = at(step, (gaps.stop, gaps.forced)), step < count
        after = powers.after_jump(leg._replace(ticks=leg.ticks * is_live), timing.uniforms(turn))
        target = jnp.where(is_live, jnp.where(is_forced, leg.goal, after.state), leg.state)
        before = network_state(leg.state, step - (is_forced & is_live))
        paths = record_change(paths, stop - after.ticks * ~is_forced, before, network_state(target, step))
        again = is_live & ~is_forced & (target != leg.state) & powers.has_jump(after, detail.uniforms(turn)[0])
        step = jnp.where(again, step, take_by_lane(next_busy, step + 1))
        return paths, turn + 1, step, jax.tree.map(functools.partial(jnp.where, again), after, at(step, gaps.legs))

    paths = Paths.constant(network_state(first, jnp.zeros(lanes, jnp.int32)), capacity)
    paths, _, step, _ = while_appending(
        lambda carry: shared_any((carry[2] < count) & (carry[1] < jump_limit)),
        jump,
        (paths, jnp.int32(0), next_busy[0], at(next_busy[0], gaps.legs)),
    )
    return paths, Status.by_lane(jnp.maximum(bridges.fault, flag(step < count, Fault.EXPLOSION)), paths.jumps)
