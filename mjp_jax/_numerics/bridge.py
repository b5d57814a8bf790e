"""A path of a jump process between two known states, drawn exactly, with no rejection (compare Hobolth and Stone 2009).

From state a, with r ticks left until state b, the chance that no jump has yet happened is proportional to
exp(-Q(a) waited) P(r)[a, b]. That rises with r, so r is found bit by bit from the matrices P(2 ** j). The cost follows
the true jumps, however stiff the rates, and however short the time in which a change is forced.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.fusion import once
from .._backend.lanes import positions, row, select, shared_any, shared_max, take
from .._backend.rng import Stream, Uniforms
from .exponential import FUSED_STATES, Matrices, exponential, squared
from .weights import pick


class Leg(NamedTuple):
    """What is left of a bridge, in each lane."""

    state: Int[Array, " lanes"]
    goal: Int[Array, " lanes"]
    ticks: Int[Array, " lanes"]
    regime: Int[Array, " lanes"]
    chance: Float[Array, " lanes"]  # of getting from the state to the goal in so many ticks


class Powers(NamedTuple):
    """Under each regime: the rates for one tick, and the transition matrices over 1, 2, 4, ... ticks."""

    generators: Matrices
    matrices: Float[Array, "levels states states regimes"]

    @staticmethod
    def of(generators: Matrices, states: int) -> "Powers":
        """The generators, for one tick, may have a sink after their `states`."""
        levels = 31 if jnp.result_type(int).itemsize == 4 else 53
        square = lambda matrices, _: (squared(matrices), matrices[:states, :states])  # noqa: E731
        return Powers(generators, lax.scan(square, exponential(generators), length=levels)[1])

    def _rate(self, source: Array, target: Array, regime: Array) -> Array:
        size, _, regimes = self.generators.shape
        return take(self.generators, (source * size + target) * regimes + regime)

    def _stays(self, leg: Leg, ticks: Array) -> Float[Array, " lanes"]:
        return jnp.exp(self._rate(leg.state, leg.state, leg.regime) * ticks)

    def _apply(self, level: Array | int, regime: Array, vector: Array) -> Float[Array, "states lanes"]:
        matrices = row(self.matrices, level)
        if matrices.shape[-1] > 1:
            matrices = jnp.moveaxis(jnp.moveaxis(matrices, -1, 0)[regime], 0, -1)
        elif len(matrices) > FUSED_STATES:
            return jnp.matmul(matrices[..., 0], vector, precision="highest")
        return once((matrices * vector).sum(1))

    def has_jump(self, leg: Leg, uniform: Float[Array, "..."]) -> Bool[Array, "..."]:
        can_leave = (leg.ticks > 1) & (self._rate(leg.state, leg.state, leg.regime) < 0)
        return (leg.state != leg.goal) | (can_leave & (uniform * leg.chance > self._stays(leg, leg.ticks)))

    def after_jump(self, leg: Leg, uniforms: Uniforms) -> Leg:
        """Given that there is one. Rounding can ask for a jump where none is possible; then it leads to the goal."""
        states = positions(self.matrices.shape[1])
        unmoved = jnp.where(leg.state == leg.goal, self._stays(leg, leg.ticks), 0)
        threshold = unmoved + uniforms[0] * (leg.chance - unmoved)
        levels = shared_max(8 * leg.ticks.dtype.itemsize - lax.clz(jnp.maximum(leg.ticks, 0)))

        def descend(back: Array, found: tuple) -> tuple:
            (left, vector), level = found, levels - 1 - back
            further, ahead = left + (jnp.ones_like(left) << level), self._apply(level, leg.regime, vector)
            unjumped = self._stays(leg, leg.ticks - further) * select(ahead, leg.state)
            below = (further < leg.ticks) & (unjumped < threshold)
            return jnp.where(below, further, left), jnp.where(below, ahead, vector)

        left, vector = lax.fori_loop(
            0, levels, descend, (jnp.zeros_like(leg.ticks), (states == leg.goal).astype(float))
        )
        vector = self._apply(0, leg.regime, vector)
        weights = jnp.maximum(self._rate(leg.state, states, leg.regime), 0) * vector
        target = jnp.where(weights.sum(0) == 0, leg.goal, pick(weights, uniforms[1]))
        return leg._replace(state=target, ticks=jnp.minimum(left + 1, leg.ticks - 1), chance=select(vector, target))


class Bridge(NamedTuple):
    """`states[k]` is entered at `times[k]`, for k under `jumps`, which may be more than there was room for."""

    times: Float[Array, "capacity lanes"]
    states: Int[Array, "capacity lanes"]
    jumps: Int[Array, " lanes"]


def bridge(
    stream: Stream,
    generator: Float[Array, "states states"],
    start: Int[Array, " lanes"],
    end: Int[Array, " lanes"],
    time: Float[Array, " lanes"],
    capacity: int,
) -> Bridge:
    """A path in each lane, from `start` at time 0 to `end` at `time`, which must be possible. Each has its own
    stream."""
    whole = 2**30 if jnp.result_type(int).itemsize == 4 else 2**52
    by_tick, lane = generator[..., None] * time / whole, positions(len(time), 0)
    powers = Powers.of(by_tick, len(generator))
    chance = powers.matrices[-1][start, end, lane]
    leg, slot = Leg(start, end, jnp.full(len(time), whole, int), lane, chance), positions(capacity)

    def jump(loop: tuple) -> tuple:
        count, leg, moves, path = loop
        after = powers.after_jump(leg, stream.uniforms(count, 1))
        moves &= after.state != leg.state
        here = moves & (slot == count)
        times, states = time * (1 - after.ticks / whole), after.state
        path = Bridge(jnp.where(here, times, path.times), jnp.where(here, states, path.states), path.jumps + moves)
        return count + 1, after, moves & powers.has_jump(after, stream.uniforms(count + 1)[0]), path

    blank = jnp.zeros((capacity, len(time)))
    first = (0, leg, powers.has_jump(leg, stream.uniforms(0)[0]), Bridge(blank, blank.astype(start.dtype), 0 * lane))
    return lax.while_loop(lambda loop: shared_any(loop[2]), jump, first)[3]
