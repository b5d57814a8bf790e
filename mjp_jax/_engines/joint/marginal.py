"""The likelihood of the evidence with the paths summed out.

Between rows of the joint timeline the process has a constant generator, so the rows form a hidden Markov model.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend.lanes import shared_any
from ..._numerics import forward
from ..._numerics.exponential import Matrices, exponential, reachable
from ..._numerics.forward import Guarded, Lookup, Plain, Tables
from ..._numerics.scaled import Scaled
from ..problem.arrays import Problem
from ..status import Fault, flag
from .process import Dynamics, Plan, after_clearing, dynamics, initial_law, likelihoods

DOUBT = 1e-5  # the share of the likelihood that may rest on upper bounds
_WORK_FOR_PLAIN = 2**12  # below this, compiling a second pass takes longer than it could ever save


class HiddenMarkov(NamedTuple):
    dynamics: Dynamics
    laws: Scaled  # [state, law]
    likelihoods: Scaled  # [state, likelihood]
    sources: Int[Array, "states 1 gaps"] | None  # the state in which a gap starts, once its tally is cleared

    @staticmethod
    def of(problem: Problem, plan: Plan) -> "HiddenMarkov":
        laws = initial_law(problem, plan, plan.law_subject)
        certain = Scaled.from_log(jnp.where(np.eye(len(laws.unit), dtype=bool), 0.0, -jnp.inf))
        laws = jax.tree.map(lambda *parts: jnp.concatenate(parts, 1), laws, certain)
        sources = after_clearing(problem, plan).T[:, None] if plan.tallies else None
        return HiddenMarkov(dynamics(problem, plan), laws, likelihoods(problem, plan), sources)

    @property
    def states(self) -> int:
        return len(self.laws.unit)

    def exponents(self, plan: Plan) -> Matrices:
        return _by_gap(self.dynamics.generators, plan) * plan.gap_length

    def chances(self, plan: Plan) -> Matrices:
        return exponential(self.exponents(plan))[: self.states, : self.states]

    def _matrices(self, plan: Plan, gaps: Plain | Guarded, jumps: Plain | Guarded, log_jumps: Array) -> Lookup:
        if (sources := self.sources) is not None:
            gaps = jax.tree.map(lambda part: jnp.take_along_axis(part, sources, 0), gaps)
        log_gaps = -self.dynamics.common_hazard[plan.gap_regime] * lax.stop_gradient(plan.gap_length)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), Lookup(gaps, log_gaps), Lookup(jumps, log_jumps))

    def plain(self, plan: Plan, chances: Matrices) -> Tables:
        fastest = lax.stop_gradient(self.dynamics.jumps.sum(1).max(0))
        fastest = jnp.where(fastest > 0, fastest, 1)
        weights, scale = self.likelihoods.terms(jnp.zeros(self.likelihoods.unit.shape, bool))
        return Tables(
            Plain((self.laws.unit * jnp.exp(self.laws.scale))[None]).with_doubt(),
            self._matrices(plan, Plain(chances), Plain(self.dynamics.jumps / fastest), jnp.log(fastest)),
            Lookup(Plain(weights[None]), scale),
        )

    def guarded(self, plan: Plan, chances: Matrices) -> Tables:
        """A chance that is too small to compute is replaced by an upper bound, and is in doubt."""
        states, least = self.states, 1e8 * jnp.finfo(chances.dtype).tiny
        reach = _by_gap(reachable(self.dynamics.generators), plan)[:states, :states]
        doubtful = reach & (chances < least) & (plan.gap_length > 0)
        gaps = Scaled.of(jnp.where(doubtful, least, chances))
        # A long stay can underflow, but where there is no way back its logarithm is known.
        stayed = (chances < least) & ~reach & np.eye(states, dtype=bool)[..., None]
        gaps = Scaled.from_log(jnp.where(stayed, self.exponents(plan)[:states, :states], 0)).where(stayed, gaps)
        jumps = Guarded.of(Scaled.of(self.dynamics.jumps))
        laws, weights = (Guarded.of(jax.tree.map(lambda part: part[None], each)) for each in self[1:3])
        matrices = self._matrices(plan, Guarded.of(gaps, doubtful), jumps, jnp.zeros(len(plan.jump_row)))
        return Tables(laws, matrices, Lookup(weights, jnp.zeros(len(plan.likelihood_row))))


def _by_gap(matrices: Matrices, plan: Plan) -> Matrices:
    return jnp.moveaxis(jnp.moveaxis(matrices, -1, 0)[plan.gap_regime], 0, -1)


def log_terms(problem: Problem, plan: Plan) -> tuple[Float[Array, "depth lane"], Int[Array, ""]]:
    """By slot of the plan's segments, and a fault word. After an underflow they give only an upper bound."""
    model, segments = HiddenMarkov.of(problem, plan), plan.segments
    chances = model.chances(plan)

    def guarded(model: HiddenMarkov, chances: Matrices) -> tuple[Array, Array]:
        terms, doubt = forward.log_terms(model.guarded(plan, chances), segments)
        return terms, flag(doubt > DOUBT, Fault.UNDERFLOW)

    if sum(each.matrix.size for each in (*segments.blocks, segments.slots)) * model.states**2 < _WORK_FOR_PLAIN:
        return guarded(model, chances)
    terms, doubt = forward.log_terms(model.plain(plan, chances), segments)
    is_lost = shared_any(~(doubt <= jnp.finfo(doubt.dtype).eps))
    return lax.cond(is_lost, functools.partial(jax.checkpoint(guarded), model, chances), lambda: (terms, jnp.int32(0)))


def log_likelihood(problem: Problem, plan: Plan) -> tuple[Float[Array, ""], Int[Array, ""]]:
    terms, fault = log_terms(problem, plan)
    return forward.weighted_sum(terms, plan.segments.weights), fault
