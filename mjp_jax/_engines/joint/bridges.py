"""Direct's draws from dense matrices: for stiff or traced rates, and few joint states.

States at the timeline's rows are drawn backward. Between two rows the path is a bridge: from state a, with r ticks left
until state b, the chance that no jump has yet happened is proportional to exp(-Q(a) waited) P(r)[a, b]. That rises
with r, so r is found bit by bit from the matrices P(2 ** j). The cost follows the true jumps, however stiff the rates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend.fusion import once
from ..._backend.lanes import positions, row, select, shared_any, shared_max, take, take_by_lane
from ..._backend.rng import Stream
from ..._numerics.exponential import FUSED_STATES, exponential, squared
from ..._numerics.weights import choose, pick
from ..problem.arrays import Problem
from ..problem.paths import Paths, record_change, while_appending
from ..status import Fault, Status, flag
from .marginal import Dynamics, Plan, Steps, after_clearing, digits, dynamics, forward, initial_law, seen_at


class Bridges(NamedTuple):
    """What all draws at the same rates share."""

    plan: Plan
    model: Dynamics
    powers: Float[Array, "levels states states regimes"]  # the transition matrices over 1, 2, 4, ... ticks
    log_alphas: tuple[Float[Array, "rows states subjects"], ...]  # by batch
    fault: Int[Array, ""]


def make_bridges(problem: Problem, plan: Plan) -> Bridges:
    timeline, model = problem.joint_timeline, dynamics(problem, plan)
    assert timeline is not None
    one_tick = exponential(model.generators * timeline.tick_length_at(plan.regime_row))
    levels = 31 if jnp.result_type(int).itemsize == 4 else 53
    states = model.doubtful.shape[1]
    powers = lax.scan(lambda matrices, _: (squared(matrices), matrices[:states, :states]), one_tick, length=levels)[1]
    log_alphas, fault = [], jnp.zeros((), jnp.int32)
    for steps in plan.batches:
        filtered = forward(problem, plan, model, steps, initial_law(problem, plan, steps.subject))
        dead = (filtered.log_alphas[1:] == -jnp.inf).all(1)
        entry = take(timeline.entry, take_by_lane(jnp.asarray(steps.row), jnp.argmax(dead, 0)))
        fault = jnp.maximum(fault, jnp.maximum(filtered.fault, flag(dead[-1], Fault.IMPOSSIBLE, entry)).max())
        log_alphas.append(filtered.log_alphas)
    return Bridges(plan, model, powers, tuple(log_alphas), fault)


def _states_at_rows(
    log_alphas: Array, log_matrices: Array, steps: Steps, stream: Stream
) -> tuple[Int[Array, "rows lanes"], Float[Array, "steps lanes"]]:
    """The states at the start and after each row, and the log chance of each step given where it starts."""
    count, size = len(steps.row), log_matrices.shape[1]

    def by_lane(log_alpha: Array) -> Array:
        return jnp.repeat(log_alpha, len(steps.subject) // log_alpha.shape[-1], -1)

    def retreat(later: Array, step: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        index, log_alpha, matrix = step
        column = take(log_matrices, (matrix * size + positions(size)) * size + later)
        state = choose(by_lane(log_alpha) + column, stream.uniforms(index)[0])
        return state, (state, select(column, state))

    # Padding leaves the filter as it is, so the draw does not depend on how much there is.
    last = choose(by_lane(log_alphas[-1]), stream.uniforms(0, 1)[0])
    drawn = lax.scan(retreat, last, (jnp.arange(count), log_alphas[:-1], steps.matrix), reverse=True)[1]
    return jnp.concatenate([drawn[0], last[None]]), drawn[1]


def draw_paths(
    problem: Problem, bridges: Bridges, batch: int, stream: Stream, capacity: int, jump_limit: Array
) -> tuple[Paths, Status]:
    """Paths up to the last observation, in lanes [subject, chain]."""
    timeline, (plan, model, powers, log_alphas, fault) = problem.joint_timeline, bridges
    assert timeline is not None
    by_node, size = jnp.asarray(digits(problem, plan)), model.doubtful.shape[1]
    chains = len(stream.low) // len(plan.batches[batch].subject)
    steps = jax.tree.map(lambda column: jnp.repeat(column, chains, -1), plan.batches[batch])
    visited, log_chances = _states_at_rows(log_alphas[batch], model.matrices.log, steps, stream.branch(0))

    def network_state(state: Array, step: Array) -> Int[Array, "nodes width lanes"]:
        states = (by_node[:, state] + seen_at(plan, take_by_lane(steps.row, step)))[:, None]
        # The tallies stay blank, since nothing reads those of an independent draw.
        return jnp.pad(states, [(0, 0), (0, problem.width - 1), (0, 0)]) if plan.tallies else states

    count, lanes = steps.row.shape
    stops = take(timeline.tick, steps.row)
    starts = jnp.concatenate([jnp.zeros_like(stops[:1]), stops[:-1]])
    forced = steps.matrix >= len(plan.gap_regime)
    regimes = take(plan.gap_regime, jnp.where(forced, 0, steps.matrix))
    sources = visited[:-1]
    if plan.tallies:
        sources = jnp.where(
            forced, sources, take(after_clearing(problem, plan), steps.matrix * ~forced * size + sources)
        )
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
    busy = forced | jumps_again(
        sources, visited[1:], stops - starts, regimes, chances, stream.branch(1).uniforms(positions(count))[0]
    )
    next_busy = lax.cummin(
        jnp.concatenate([jnp.where(busy, positions(count), count), jnp.full((2, lanes), count, jnp.int32)]),
        reverse=True,
    )
    timing, detail = stream.branch(2), stream.branch(3)

    def enter(step: Array) -> tuple:
        inside = jnp.minimum(step, count - 1)
        return step, *(take_by_lane(column, inside) for column in (starts, sources, chances))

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
            if regime_count == 1 and size > FUSED_STATES:
                return jnp.matmul(matrices[..., 0], vector, precision="highest")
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
        before = network_state(state, inside - (is_forced & (step < count)))
        paths = record_change(paths, tick, before, network_state(target, inside))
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

    first = network_state(visited[0], jnp.zeros(lanes, jnp.int32))
    start = (Paths.constant(first, capacity), jnp.int32(0), enter(next_busy[0]))
    paths, _, (step, *_) = while_appending(unfinished, jump, start)
    return paths, Status.by_lane(jnp.maximum(fault, flag(step < count, Fault.EXPLOSION)), paths.jumps)
