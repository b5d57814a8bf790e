"""One NUTS transition over the parameters, and what its trajectory met."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._engines.problem.arrays import Problem
from ..._engines.status import Fault, flag, makes_no_model
from .kernel import FitKernel, FitTurn, Parameters, Position, fault_of

_MOST_DOUBLINGS = 8
_NO_MODEL = -1e30  # a log density that NUTS never accepts, and that can be told from a true zero afterward


class NUTSKernel(FitKernel):
    acceptance_target: ClassVar[float] = 0.8

    def _nuts(
        self, state: Parameters, log_likelihood: Callable[[Problem], Array], sweep: FitTurn
    ) -> tuple[Parameters, Array]:
        """One transition, and a fault word."""
        from blackjax.mcmc import nuts  # importing blackjax starts the JAX backend

        @jax.jit
        def log_posterior(position: Position) -> Array:
            problem, log_prior = self.common.target(position)
            value = log_prior + log_likelihood(problem)
            fault = fault_of(problem, log_prior, flag(~(value < jnp.inf), Fault.NAN_DENSITY))
            value = jnp.where(fault > 0, jnp.where(makes_no_model(fault), _NO_MODEL, jnp.nan), value)
            return jnp.where(log_prior == -jnp.inf, -jnp.inf, value)

        def is_sound(point: PyTree) -> Array:
            return (point.logdensity > _NO_MODEL) & jnp.isfinite(point.logdensity_grad).all()

        # After a path update, a cached density and gradient would be stale.
        offset, departing, tuning = state.offset, self._departing(state), state.tuning
        start = nuts.init(state.position + offset, log_posterior)
        new, info = nuts.build_kernel()(
            sweep.stream.key(), start, log_posterior, tuning.step_size, tuning.covariance, _MOST_DOUBLINGS
        )
        arrived = is_sound(start) & (jnp.abs(start.logdensity_grad @ offset) < self.common.tolerance)
        position = jnp.where(departing, jnp.where(arrived, start.position, state.position), new.position)
        acceptance = jnp.where(departing, self.acceptance_target, jnp.nan_to_num(info.acceptance_rate))
        state = state._replace(position=position, acceptance=acceptance, divergent=info.is_divergent)

        # A trajectory ends at the first point that is not sound.
        ends = (info.trajectory_leftmost_state, info.trajectory_rightmost_state)
        end = jax.tree.map(lambda left, right: jnp.where(is_sound(ends[0]), right, left), *ends)
        fault = flag(~is_sound(end) & (end.logdensity != -jnp.inf), Fault.NAN_DENSITY)
        fault = jnp.where(end.logdensity == _NO_MODEL, Fault.BAD_RATE.word, fault)
        state, fault = self._judge(self._after_departure(state, arrived), end.position, fault, sweep)
        fault = jnp.maximum(fault, flag(~is_sound(start) & ~departing, Fault.BAD_DENSITY))
        return state, fault
