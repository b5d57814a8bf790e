"""Direct's draws from dense matrices: for stiff or traced rates, and few joint states.

The states at the timeline's rows are drawn backward from the filter, and a bridge joins each to the next.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import positions, row, shared_any, take, take_by_lane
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
    log_laws: tuple[Float[Array, "rows states subjects"], ...]  # by batch: the filter after each row
    log_firsts: Float[Array, "states laws"]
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
        log_laws.append(laws.logs[:, 0])
        fault = jnp.maximum(fault, filter_fault(problem, rows, laws))
    powers = Powers.of(by_tick, model.states)
    return Bridges(
        plan, powers, jnp.moveaxis(tables.matrices.entries.logs, -1, 0), tuple(log_laws), model.laws.log, fault
    )


class _Batch:
    """One batch's steps, in lanes [subject, chain]."""

    def __init__(self, problem: Problem, bridges: Bridges, batch: int, lanes: int) -> None:
        assert problem.joint_timeline is not None
        self._bridges, self._log_laws, self._lanes = bridges, bridges.log_laws[batch], lanes
        self.rows, self._ticks = bridges.plan.batches[batch], problem.joint_timeline.tick
        self._cleared = after_clearing(problem, bridges.plan) if bridges.plan.tallies else None
        self.count = len(self.rows.row)

    def _by_lane(self, by_subject: Array) -> Array:
        return jnp.repeat(by_subject, self._lanes // by_subject.shape[-1], -1)

    def at(self, step: Array, column: Int[Array, "steps subjects"]) -> Int[Array, " lanes"]:
        subjects = column.shape[1]
        return take(column, step.clip(0, self.count - 1) * subjects + self._by_lane(positions(subjects, 0)))

    def _log_chance(self, matrix: Array, source: Array, target: Array) -> Array:
        size = self._bridges.log_matrices.shape[1]
        return take(self._bridges.log_matrices, (matrix * size + source) * size + target)

    def gap(self, step: Array, source: Array, goal: Array) -> tuple[Leg, Int[Array, " lanes"], Bool[Array, " lanes"]]:
        """The bridge that leads up to a row, the row's tick, and whether a forced jump takes the bridge's place."""
        plan, matrix = self._bridges.plan, self.at(step, self.rows.steps.matrix)
        start, stop = (take(self._ticks, self.at(each, self.rows.row)) for each in (step - 1, step))
        is_forced, chance = matrix >= len(plan.gap_regime), jnp.exp(self._log_chance(matrix, source, goal))
        gap = jnp.where(is_forced, 0, matrix)
        if self._cleared is not None:
            source = jnp.where(is_forced, source, take(self._cleared, gap * self._cleared.shape[1] + source))
        return Leg(source, goal, stop - start * (step > 0), take(plan.gap_regime, gap), chance), stop, is_forced

    def draw(self, stream: Stream) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """At the start, and after each row: the state, and the next step that has a jump. Most have none."""
        states = positions(self._bridges.log_matrices.shape[1])

        def retreat(later: tuple[Array, Array], given: tuple[Array, Array]) -> tuple:
            (goal, busy), (log_law, step) = later, given
            # Padding leaves the filter as it is, so the draw does not depend on how much there is.
            is_last = step >= self.rows.depth
            onward = jnp.where(is_last, 0, self._log_chance(self.at(step, self.rows.steps.matrix), states, goal))
            uniforms = stream.uniforms(jnp.where(is_last, -1, step))
            state = choose(self._by_lane(log_law) + onward, uniforms[0])
            leg, _, is_forced = self.gap(step, state, goal)
            is_busy = is_forced | self._bridges.powers.has_jump(leg, uniforms[1])
            return ((state, jnp.where(is_last, self.count, jnp.where(is_busy, step, busy))),) * 2

        blank, given = jnp.zeros(self._lanes, jnp.int32), (self._log_laws, positions(self.count, 0) + 1)
        after = forward.scan_steps(retreat, (blank, blank), given, [], self.rows.depth, reverse=True)
        first = self._bridges.log_firsts[:, self.rows.steps.start[0]], jnp.int32(0)
        return retreat((after[0][0], after[1][0]), first)[0], after


def draw_paths(
    problem: Problem, bridges: Bridges, batch: int, stream: Stream, capacity: int, jump_limit: Array
) -> tuple[Paths, Status]:
    """Paths up to the last observation, in lanes [subject, chain]."""
    plan, powers, by_node = bridges.plan, bridges.powers, jnp.asarray(digits(problem, bridges.plan))
    at_rows, timing, detail = (Stream(*own) for own in zip(*stream.branch(positions(3)), strict=True))
    steps = _Batch(problem, bridges, batch, len(stream.low))
    (first, first_busy), (visited, next_busy) = steps.draw(at_rows)

    def gap_at(step: Array) -> tuple[Leg, Array, Array]:
        source, goal = (take_by_lane(visited, each.clip(0, steps.count - 1)) for each in (step - 1, step))
        return steps.gap(step, jnp.where(step == 0, first, source), goal)

    def network_state(state: Array, step: Array) -> Int[Array, "nodes width lanes"]:
        states = (by_node[:, state] + seen_at(plan, steps.at(step, steps.rows.row)))[:, None]
        # The tallies stay blank, since nothing reads those of an independent draw.
        return jnp.pad(states, [(0, 0), (0, problem.width - 1), (0, 0)]) if plan.tallies else states

    def jump(carry: tuple[Paths, Array, Array, tuple]) -> tuple[Paths, Array, Array, tuple]:
        paths, turn, step, (leg, stop, is_forced) = carry
        is_live = step < steps.count
        after = powers.after_jump(leg._replace(ticks=leg.ticks * is_live), timing.uniforms(turn))
        target = jnp.where(is_live, jnp.where(is_forced, leg.goal, after.state), leg.state)
        before = network_state(leg.state, step - (is_forced & is_live))
        paths = record_change(paths, stop - after.ticks * ~is_forced, before, network_state(target, step))
        again = is_live & ~is_forced & (target != leg.state) & powers.has_jump(after, detail.uniforms(turn)[0])
        step = jnp.where(again | ~is_live, step, take_by_lane(next_busy, jnp.minimum(step, steps.count - 1)))
        return (
            paths,
            turn + 1,
            step,
            jax.tree.map(functools.partial(jnp.where, again), (after, stop, is_forced), gap_at(step)),
        )

    paths = Paths.constant(network_state(first, jnp.zeros_like(first)), capacity)
    paths, _, step, _ = while_appending(
        lambda carry: shared_any((carry[2] < steps.count) & (carry[1] < jump_limit)),
        jump,
        (paths, jnp.int32(0), first_busy, gap_at(first_busy)),
    )
    return paths, Status.by_lane(jnp.maximum(bridges.fault, flag(step < steps.count, Fault.EXPLOSION)), paths.jumps)
