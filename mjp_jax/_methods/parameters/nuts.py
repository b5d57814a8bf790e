"""NUTS as the parameters' step of a sweep."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..._engines.problem.arrays import Problem
from ..._engines.status import Fault, flag
from ..._mcmc.density import OUT_OF_RANGE
from ..._mcmc.nuts import is_sound, nuts
from .kernel import FitKernel, FitTurn, Parameters, Position, log_posterior


class NUTSKernel(FitKernel):
    acceptance_target: ClassVar[float] = 0.8

    def _nuts(
        self, state: Parameters, log_likelihood: Callable[[Problem], Array], sweep: FitTurn
    ) -> tuple[Parameters, Array]:
        """One transition, and a fault word."""

        def log_density(position: Position) -> Array:
            problem, log_prior = self.common.target(position)
            return log_posterior(problem, log_prior, log_likelihood(problem))[0]

        offset, dispersing = state.offset, self._dispersing(state)
        position, acceptance, divergent, start, end = nuts(
            sweep.stream.key(), log_density, state.position + offset, state.tuning
        )
        arrived = is_sound(start) & (jnp.abs(start.logdensity_grad @ offset) < self.common.tolerance)
        position = jnp.where(dispersing, jnp.where(arrived, start.position, state.position), position)
        acceptance = jnp.where(dispersing, self.acceptance_target, acceptance)
        state = state._replace(position=position, acceptance=acceptance, divergent=divergent)

        fault = flag(~is_sound(end) & (end.logdensity != -jnp.inf), Fault.NAN_DENSITY)
        fault = jnp.where(end.logdensity == OUT_OF_RANGE, Fault.BAD_RATE.word, fault)
        state, fault = self._judge(self._after_dispersal(state, arrived), end.position, fault, sweep)
        return state, jnp.maximum(fault, flag(~is_sound(start) & ~dispersing, Fault.BAD_DENSITY))
