"""Independent draws of whole paths for a finite network, given its marginal model.

States at the timeline's rows are drawn backward. Between two rows the path is a bridge: from state a, with r ticks left
until state b, the chance that no jump has yet happened is proportional to exp(-Q(a) waited) P(r)[a, b]. That rises
with r, so r is found bit by bit from the matrices P(2 ** j). The cost follows the true jumps, however stiff the rates.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..lanes import (
    choose,
    once,
    pick,
    positions,
    row,
    select,
    shared_any,
    shared_max,
    take,
    take_by_lane,
)
from ..problem.arrays import Problem
from ..problem.paths import Paths, record_change, while_appending
from ..rng import Stream
from ..status import Fault, Status, flag
from .exponential import exponential, squared
from .marginal import Dynamics, Plan, Steps, digits, forward, initial_law, step_matrix


def ladder(problem: Problem, plan: Plan, model: Dynamics) -> Float[Array, "levels states states regimes"]:
    """The transition matrices over 1, 2, 4, ... ticks."""
    assert problem.joint_timeline is not None
    one_tick = exponential(model.generators * problem.joint_timeline.tick_length_at(plan.regime_row))
    levels = 31 if jnp.result_type(int).itemsize == 4 else 53
    states = model.doubtful.shape[1]
    return lax.scan(lambda matrices, _: (squared(matrices), matrices[:states, :states]), one_tick, length=levels)[1]


def _states_at_rows(
    log_alphas: Array, log_matrices: Array, steps: Steps, stream: Stream
) -> tuple[Int[Array, "rows lanes"], Float[Array, "steps lanes"]]:
    """The states at the start and after each row, and the log chance of each step given where it starts."""

    def retreat(later: Array, step: Any) -> tuple[Array, Any]:
        index, log_alpha, matrix = step
        column = once(select(jnp.swapaxes(step_matrix(log_matrices, matrix), 0, 1), later))
        state = choose(log_alpha + column, stream.uniforms(index)[0])
        return state, (state, select(column, state))

    count = len(steps.row)
    # Padding leaves the filter as it is, so the draw does not depend on how much there is.
    last = choose(log_alphas[-1], stream.uniforms(0, 1)[0])
    _, (states, log_chances) = lax.scan(retreat, last, (jnp.arange(count), log_alphas[:-1], steps.matrix), reverse=True)
    return jnp.concatenate([states, last[None]]), log_chances


def draw_paths(
    problem: Problem,
    plan: Plan,
    model: Dynamics,
    powers: Array,
    steps: Steps,
    stream: Stream,
    capacity: int,
    jump_limit: Array,
) -> tuple[Paths, Status]:
    """Paths up to the last observation."""
    timeline = problem.joint_timeline
    assert timeline is not None
    by_node, size = jnp.asarray(digits(problem)), model.doubtful.shape[1]
    _, log_alphas, fault = forward(problem, model, steps, initial_law(problem, steps.subject))
    visited, log_chances = _states_at_rows(log_alphas, model.matrices.log, steps, stream.branch(0))
    count, lanes = steps.row.shape
    stops = take(timeline.tick, steps.row)
    starts = jnp.concatenate([jnp.zeros_like(stops[:1]), stops[:-1]])
    forced = steps.matrix >= len(plan.gap_regime)
    regimes = take(plan.gap_regime, jnp.where(forced, 0, steps.matrix))
    chances = jnp.exp(
        log_chances + take(model.common_hazard, regimes) * (stops - starts) * timeline.tick_length_at(steps.row)
    )
    generators, regime_count = model.generators, model.generators.shape[-1]

    def rate(source: Array, target: Array, regime: Array) -> Array:
        return take(generators, (source * len(generators) + target) * regime_count + regime)

    def log_stay(state: Array, ticks: Array, regime: Array) -> Array:
        return rate(state, state, regime) * timeline.tick_length_at(take(plan.regime_row, regime)) * ticks

    def jumps_again(state: Array, goal: Array, ticks: Array, regime: Array, chance: Array, uniform: Array) -> Array:
        can_leave = (ticks > 1) & (rate(state, state, regime) < 0)
        return (state != goal) | (can_leave & (uniform * chance > jnp.exp(log_stay(state, ticks, regime))))

    # Most gaps have no jump; each lane goes straight to its next one that has.
    busy = jumps_again(
        visited[:-1], visited[1:], stops - starts, regimes, chances, stream.branch(1).uniforms(positions(count))[0]
    )
    next_busy = lax.cummin(
        jnp.concatenate([jnp.where(busy, positions(count), count), jnp.full((2, lanes), count, jnp.int32)]),
        reverse=True,
    )
    timing, detail = stream.branch(2), stream.branch(3)

    def enter(step: Array) -> tuple:
        inside = jnp.minimum(step, count - 1)
        return step, *(take_by_lane(column, inside) for column in (starts, visited, chances))

    def jump(carry: tuple) -> tuple:
        paths, index, (step, now, state, chance) = carry
        inside = jnp.minimum(step, count - 1)
        stop, goal, regime, is_forced = (
            take_by_lane(column, inside) for column in (stops, visited[1:], regimes, forced)
        )
        left = stop - now
        when, which = timing.uniforms(index)
        unmoved = jnp.where(state == goal, jnp.exp(log_stay(state, left, regime)), 0)
        threshold = unmoved + when * (chance - unmoved)

        def apply(level: Array | int, vector: Array) -> Array:
            matrices = row(powers, level)
            matrices = matrices if regime_count == 1 else jnp.moveaxis(jnp.moveaxis(matrices, -1, 0)[regime], 0, -1)
            return once((matrices * vector).sum(1))

        def descend(back: Array, found: tuple) -> tuple:
            remaining, vector = found
            level = levels - 1 - back
            further, ahead = remaining + (jnp.ones_like(remaining) << level), apply(level, vector)
            below = (further < left) & (
                jnp.exp(log_stay(state, left - further, regime)) * select(ahead, state) < threshold
            )
            return jnp.where(below, further, remaining), jnp.where(below, ahead, vector)

        levels = shared_max(8 * left.dtype.itemsize - lax.clz(jnp.where(step < count, jnp.maximum(left, 0), 0)))
        remaining, vector = lax.fori_loop(
            0, levels, descend, (jnp.zeros_like(left), (positions(size) == goal).astype(float))
        )
        vector = apply(0, vector)
        weights = jnp.maximum(rate(state, positions(size), regime), 0) * vector
        # Rounding can ask for a jump where none is possible; then there is none.
        target = jnp.where(is_forced | (weights.sum(0) == 0), goal, pick(weights, which))
        tick = jnp.where(is_forced, stop, jnp.maximum(stop - remaining - 1, now + 1))
        target = jnp.where(step < count, target, state)
        paths = record_change(paths, tick, by_node[:, None, state], by_node[:, None, target])
        chance = select(vector, target)
        again = (
            (step < count)
            & ~is_forced
            & (target != state)
            & jumps_again(target, goal, stop - tick, regime, chance, detail.uniforms(index)[0])
        )
        onward = enter(take_by_lane(next_busy, step + 1))
        return (
            paths,
            index + 1,
            tuple(
                jnp.where(again, same, other) for same, other in zip((step, tick, target, chance), onward, strict=True)
            ),
        )

    def unfinished(carry: tuple) -> Array:
        return shared_any((carry[2][0] < count) & (carry[1] < jump_limit))

    start = (Paths.constant(by_node[:, None, visited[0]], capacity), jnp.int32(0), enter(next_busy[0]))
    paths, _, (step, *_) = while_appending(unfinished, jump, start)
    return paths, Status.of(jnp.maximum(fault, flag(step < count, Fault.EXPLOSION)), paths.jumps)
