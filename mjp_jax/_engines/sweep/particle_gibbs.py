"""Sequential Monte Carlo on the skeleton: plain, conditional (particle Gibbs), and with ancestor sampling.

Particles move by P = B / R, so each move puts the factor R into the weights by which its ancestors are drawn; the paper
leaves R out, which is right only under uniformization. Resampling is systematic, not multinomial. The reference is
particle 0, not N. A step costs the same whatever the number of states.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._backend.elementary import decay
from ..._backend.fusion import once
from ..._backend.lanes import largest, positions, select, take, total, with_row
from ..._backend.platform import repeat
from ..._backend.rng import Stream, Uniforms
from ..._numerics.resampling import draw_particle, resample_by_weight
from ..._numerics.weights import log_total, peak, safe_log
from ..problem.rates import State, where
from ..status import Fault, flag
from .state_space import Skeleton, StateSpace, Step, state_type


class Particles(NamedTuple):
    history: Int[Array, "rows width particles lanes"]
    ancestors: Int[Array, "rows particles lanes"]
    states: State
    log_weights: Float[Array, "particles lanes"]
    log_evidence: Float[Array, " lanes"]  # up to a factor that depends on the grid alone
    fault: Int[Array, " lanes"]


class _Weights(NamedTuple):
    """Equation 14, at the end of a step."""

    logs: Float[Array, "particles lanes"]  # without R
    relative: Float[Array, "particles lanes"]  # with it, over exp(shift)
    shift: Float[Array, " lanes"]

    @staticmethod
    def of(step: Step, system: Particles) -> "_Weights":
        logs, sums = once(system.log_weights + step.log_potential(system.states)), step.row_sum(system.states)
        shift = peak(log_movers := jnp.where(sums > 0, logs, -jnp.inf))
        return _Weights(logs, once(decay(log_movers - shift) * sums), shift)


def _resample(
    step: Step, weights: _Weights, uniform: Array, first: Array | None = None
) -> Int[Array, "particles lanes"]:
    return jnp.where(step.moves, resample_by_weight(weights.relative, uniform, first), positions(len(weights.logs)))


def _propagate(step: Step, system: Particles, ancestors: Array, uniforms: Uniforms) -> State:
    parents = once(tuple(select(part, ancestors) for part in system.states))
    return where(step.moves, step.propose(parents, uniforms), parents)


def _run(model: StateSpace, first: State, move: Callable[[Array, Step, Particles, _Weights], tuple]) -> Particles:
    """The main loop, and its records. `move` gives a step's ancestors and new states."""

    def advance(index: Array, system: Particles) -> Particles:
        weights = _Weights.of(step := model.step(index), system)
        ancestors, states = move(index, step, system, weights)
        return Particles(
            with_row(system.history, index + 1, jnp.stack(states := once(states))),
            with_row(system.ancestors, index, ancestors),
            states,
            jnp.where(step.moves, 0, weights.logs),
            system.log_evidence + jnp.where(step.moves, weights.shift + safe_log(total(weights.relative)), 0),
            jnp.maximum(system.fault, largest(jnp.broadcast_to(step.fault(system.states), weights.logs.shape))),
        )

    shape, log_weights = first[0].shape, model.log_initial_weight(first)
    history = jnp.zeros((model.capacity + 1, len(first), *shape), state_type([model.states]))
    ancestors = jnp.zeros((model.capacity, *shape), jnp.int8 if shape[0] < 128 else jnp.int32)
    fault = flag(~(largest(log_weights) < jnp.inf), Fault.NAN_INITIAL)
    start = Particles(
        with_row(history, 0, jnp.stack(first)), ancestors, first, log_weights, jnp.zeros(shape[1:]), fault
    )
    system = repeat(model.length, advance, start)
    return system._replace(log_evidence=system.log_evidence + log_total(system.log_weights))


def smc(model: StateSpace, stream: Stream, particles: int) -> Particles:
    """Algorithm 4 of Miasojedow and Niemiro (2015), with the weights of equation 14, proposing from the prior."""
    particle = positions(particles)

    def move(index: Array, step: Step, system: Particles, weights: _Weights) -> tuple[Array, State]:
        ancestors = _resample(step, weights, stream.branch(2).uniforms(index)[1])
        return ancestors, _propagate(step, system, ancestors, stream.branch(1).uniforms(index, particle))

    return _run(model, model.draw_initial(stream.branch(0).branch(particle)), move)


def pgas(model: StateSpace, stream: Stream, particles: int, *, ancestor_sampling: bool) -> Particles:
    """Algorithm 5 of Miasojedow and Niemiro (2015), up to its last draw, which is `trace_back`.

    The reference's ancestor is drawn by equation 15, from the weights and the particles as they were before resampling;
    the box pairs old weights with new particles, which is wrong. Without that draw, this is plain particle Gibbs.
    """
    particle = positions(particles)

    def with_reference(states: State, index: Array | int) -> State:
        return where(particle == 0, model.reference(index), states)

    def move(index: Array, step: Step, system: Particles, weights: _Weights) -> tuple[Array, State]:
        uniforms = stream.branch(1).uniforms(index, particle)  # the reference does not move, so its two are spare
        own = jnp.zeros_like(system.fault)
        if ancestor_sampling:
            log_chances = weights.logs + step.log_kernel(system.states, model.reference(index + 1))
            own = draw_particle(once(log_chances), uniforms[0][0])
        ancestors = _resample(step, weights, uniforms[1][0], own)
        return ancestors, with_reference(_propagate(step, system, ancestors, uniforms), index + 1)

    return _run(model, with_reference(model.draw_initial(stream.branch(0).branch(particle)), 0), move)


def trace_back(model: StateSpace, system: Particles, uniform: Float[Array, " lanes"]) -> Skeleton:
    """The line of ancestors of one particle, drawn by its final weight."""
    _, width, particles, lanes = system.history.shape
    lane = jnp.arange(lanes, dtype=jnp.int32)

    def retreat(back: Array, carry: tuple) -> tuple:
        skeleton, chosen = carry
        index = jnp.maximum(model.length - back, 0)
        state = take(system.history, ((index * width + positions(width)) * particles + chosen) * lanes + lane)
        earlier = take(system.ancestors, (jnp.maximum(index - 1, 0) * particles + chosen) * lanes + lane)
        return with_row(skeleton, index, state), jnp.where(index > 0, earlier.astype(jnp.int32), chosen)

    skeleton = jnp.zeros((model.capacity + 1, width, lanes), system.history.dtype)
    return repeat(model.length + 1, retreat, (skeleton, draw_particle(system.log_weights, uniform)))[0]


def particle_gibbs(
    model: StateSpace, stream: Stream, particles: int, *, ancestor_sampling: bool
) -> tuple[Skeleton, Int[Array, " lanes"]]:
    system = pgas(model, stream.branch(0), particles, ancestor_sampling=ancestor_sampling)
    return trace_back(model, system, stream.uniforms(1)[0]), system.fault


def independent_smc(model: StateSpace, stream: Stream, particles: int) -> tuple[Skeleton, Int[Array, " lanes"]]:
    """Proposes a skeleton by plain SMC, and accepts on the ratio of two estimates of the evidence.

    This is particle independent Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010). The grid is new at every
    sweep, so the current skeleton's estimate is drawn afresh, by conditional SMC.
    """
    current = pgas(model, stream.branch(0), particles, ancestor_sampling=False)
    proposed = smc(model, stream.branch(1), particles)
    pick, accept = stream.uniforms(2)
    accepted = jnp.log(accept) <= proposed.log_evidence - current.log_evidence
    skeleton = jnp.where(accepted, trace_back(model, proposed, pick), trace_back(model, current, pick))
    return skeleton, jnp.maximum(current.fault, proposed.fault)
