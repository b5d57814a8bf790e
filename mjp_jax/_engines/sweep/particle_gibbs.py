"""Sequential Monte Carlo on the skeleton: plain, conditional (particle Gibbs), and with ancestor sampling.

Particles move by P = B / R, so each move puts the factor R into the weights by which its ancestors are drawn.
Particle 0 is the reference. A step costs the same whatever the number of states.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._backend.elementary import decay
from ..._backend.fusion import once
from ..._backend.lanes import largest, positions, select, take, total, with_row
from ..._backend.platform import repeat
from ..._backend.rng import Stream
from ..._numerics.resampling import draw_particle, resample_by_weight
from ..._numerics.weights import log_total, peak, safe_log
from ..problem.rates import State, where
from ..status import Fault, flag
from .state_space import Skeleton, StateSpace, state_type


class Particles(NamedTuple):
    history: Int[Array, "rows width particles lanes"]
    ancestors: Int[Array, "rows particles lanes"]
    states: State
    log_weights: Float[Array, "particles lanes"]
    log_evidence: Float[Array, " lanes"]  # up to a factor that depends on the grid alone
    fault: Int[Array, " lanes"]


def run_particles(
    model: StateSpace, stream: Stream, particles: int, *, conditional: bool, ancestor_sampling: bool = False
) -> Particles:
    particle = positions(particles)
    start_stream, move_stream, resample_stream = (stream.branch(purpose) for purpose in range(3))

    def pin(states: State, index: Array | int) -> State:
        return where(particle == 0, model.reference(index), states) if conditional else states

    def advance(index: Array, system: Particles) -> Particles:
        step = model.step(index)
        log_weights = once(system.log_weights + step.log_potential(system.states))
        sums = step.row_sum(system.states)
        log_movers = jnp.where(sums > 0, log_weights, -jnp.inf)
        shift = peak(log_movers)
        fitness = once(decay(log_movers - shift) * sums)
        uniforms = move_stream.uniforms(index, particle)
        pick, turn = (each[0] for each in uniforms) if conditional else resample_stream.uniforms(index)
        first = jnp.zeros_like(system.fault) if conditional else None
        if ancestor_sampling:
            # Weights and particles are both those from before resampling.
            log_chances = once(log_weights + step.log_kernel(system.states, model.reference(index + 1)))
            first = draw_particle(log_chances, pick)
        ancestors = jnp.where(step.moves, resample_by_weight(fitness, turn, first), particle)
        parents = once(tuple(select(part, ancestors) for part in system.states))
        states = once(pin(where(step.moves, step.propose(parents, uniforms), parents), index + 1))
        invalid = largest(jnp.broadcast_to(step.fault(system.states), log_weights.shape))
        return Particles(
            with_row(system.history, index + 1, jnp.stack(states)),
            with_row(system.ancestors, index, ancestors),
            states,
            jnp.where(step.moves, 0, log_weights),
            system.log_evidence + jnp.where(step.moves, shift + safe_log(total(fitness)), 0),
            jnp.maximum(system.fault, invalid),
        )

    states = pin(model.draw_initial(start_stream.branch(particle)), 0)
    shape = states[0].shape
    compact = jnp.int8 if particles < 128 else jnp.int32
    log_weights = model.log_initial_weight(states)
    start = Particles(
        with_row(
            jnp.zeros((model.capacity + 1, len(states), *shape), state_type([model.states])), 0, jnp.stack(states)
        ),
        jnp.zeros((model.capacity, *shape), compact),
        states,
        log_weights,
        jnp.zeros(shape[1:]),
        flag(~(largest(log_weights) < jnp.inf), Fault.NAN_INITIAL),
    )
    system = repeat(model.length, advance, start)
    return system._replace(log_evidence=system.log_evidence + log_total(system.log_weights))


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
    system = run_particles(model, stream.branch(0), particles, conditional=True, ancestor_sampling=ancestor_sampling)
    return trace_back(model, system, stream.uniforms(1)[0]), system.fault


def independent_smc(model: StateSpace, stream: Stream, particles: int) -> tuple[Skeleton, Int[Array, " lanes"]]:
    """Proposes a skeleton by plain SMC, and accepts on the ratio of two estimates of the evidence.

    The grid is new at every sweep, so the current skeleton's estimate is drawn afresh, by conditional SMC.
    """
    current = run_particles(model, stream.branch(0), particles, conditional=True)
    proposed = run_particles(model, stream.branch(1), particles, conditional=False)
    pick, accept = stream.uniforms(2)
    accepted = jnp.log(accept) <= proposed.log_evidence - current.log_evidence
    skeleton = jnp.where(accepted, trace_back(model, proposed, pick), trace_back(model, current, pick))
    return skeleton, jnp.maximum(current.fault, proposed.fault)
