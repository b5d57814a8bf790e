"""Hamiltonian Monte Carlo (Neal 2011), in the coordinates in which an approximation is a standard normal.

Blackjax's kernels would compile the gradient twice, once for the start, and importing them takes another second.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .approximation import SkewedNormal

_DIVERGENCE = 1000.0  # in energy


class Trajectory(NamedTuple):
    start: Float[Array, " size"]  # in standard coordinates
    momentum: Float[Array, " size"]
    step_size: Float[Array, ""]
    steps: Int[Array, ""]
    log_uniform: Float[Array, ""]


class Transition(NamedTuple):
    position: Float[Array, " size"]
    log_density: Float[Array, ""]
    accepted: Bool[Array, ""]
    acceptance: Float[Array, ""]
    divergent: Bool[Array, ""]
    gradient: Float[Array, " size"]  # at the trajectory's end, in standard coordinates


def transition(log_density: Callable[[Array], Array], frame: SkewedNormal, trajectory: Trajectory) -> Transition:
    """The position and density are those of the trajectory's end, whether it is accepted or not."""

    def in_standard(standard: Array) -> tuple[Array, tuple[Array, Array]]:
        position = frame.position(standard)
        value = log_density(position)
        return value + frame.log_jacobian(position), (position, value)

    def leapfrog(state: tuple) -> tuple:
        """The first turn does not move. It gives the start's gradient, so that the density is compiled once."""
        done, standard, momentum, gradient, _, first_energy = state
        length = jnp.where(done == 0, 0, trajectory.step_size)
        momentum += length / 2 * gradient
        standard += length * momentum
        (value, point), gradient = jax.value_and_grad(in_standard, has_aux=True)(standard)
        momentum += length / 2 * gradient
        energy = (momentum**2).sum() / 2 - value
        return done + 1, standard, momentum, gradient, (energy, *point), jnp.where(done == 0, energy, first_energy)

    # Only what would also end the reverse trajectory may end this one.
    start, zero = trajectory.start, jnp.zeros(())
    state = (0, start, trajectory.momentum, jnp.zeros_like(start), (zero, start, zero), zero)
    *_, gradient, (energy, position, value), first_energy = lax.while_loop(
        lambda state: (state[0] <= trajectory.steps) & jnp.isfinite(state[4][0]), leapfrog, state
    )
    gain = jnp.where(jnp.isfinite(energy), first_energy - energy, -jnp.inf)
    accepted, acceptance = trajectory.log_uniform < gain, jnp.exp(jnp.minimum(gain, 0))
    return Transition(position, value, accepted, acceptance, gain < -_DIVERGENCE, gradient)
