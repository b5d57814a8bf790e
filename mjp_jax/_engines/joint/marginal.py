"""The likelihood of the evidence with the paths summed out.

Between rows of the joint timeline the process has a constant generator, so the rows form a hidden Markov model.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend.fusion import Tree
from ..._backend.lanes import add_up, shared_any
from ..._numerics import forward
from ..._numerics.exponential import Matrices, exponential, in_chunks, reachable
from ..._numerics.forward import Generators, Lookup, Tables
from ..._numerics.laws import Guarded, Plain
from ..._numerics.scaled import Scaled
from ..._numerics.weights import peak
from ..problem.arrays import Problem
from ..status import Fault, flag
from .process import Dynamics, Plan, after_clearing, digits, dynamics, initial_law, likelihoods, own_table

DOUBT = 1e-5  # the share of the likelihood that may rest on upper bounds
_GAPS_AT_ONCE = 8
_WORK_FOR_PLAIN = 2**12  # below this, compiling a second pass takes longer than it could ever save


class HiddenMarkov(NamedTuple):
    dynamics: Dynamics
    laws: Scaled  # [state, law]
    problem: Problem
    sources: Int[Array, "states 1 gaps"] | None  # the state in which a gap starts, once its tally is cleared

    @staticmethod
    def of(problem: Problem, plan: Plan) -> "HiddenMarkov":
        laws = initial_law(problem, plan, plan.law_subject)
        certain = Scaled.from_log(jnp.where(np.eye(len(laws.unit), dtype=bool), 0.0, -jnp.inf))
        laws = jax.tree.map(lambda *parts: jnp.concatenate(parts, 1), laws, certain)
        sources = after_clearing(problem, plan).T[:, None] if plan.tallies else None
        return HiddenMarkov(dynamics(problem, plan), laws, problem, sources)

    @property
    def states(self) -> int:
        return len(self.laws.unit)

    def chances(self, plan: Plan, *, is_final: bool = False) -> Matrices:
        """Where no derivative can follow, the padding of a short timeline is left out."""

        def of(pick: Callable[[Array], Array]) -> Matrices:
            exponents = _by_gap(self.dynamics.generators, pick(plan.gap_regime)) * pick(plan.gap_length)
            return exponential(exponents)[: self.states, : self.states]

        if not is_final or plan.segments.depth is None:
            return of(lambda whole: whole)
        like = jax.ShapeDtypeStruct((self.states, self.states, len(plan.gap_length)), self.laws.unit.dtype)
        return in_chunks(of, like, _GAPS_AT_ONCE, plan.gaps)

    def _matrices(self, plan: Plan, gaps: Plain | Guarded, jumps: Plain | Guarded, log_jumps: Array) -> Lookup:
        if (sources := self.sources) is not None:
            gaps = jax.tree.map(lambda part: jnp.take_along_axis(part, sources, 0), gaps)
        log_gaps = -self.dynamics.common_hazard[plan.gap_regime] * plan.gap_length
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), Lookup(gaps, log_gaps), Lookup(jumps, log_jumps))

    def _generators(self, plan: Plan, jumps: Matrices, log_jumps: Array) -> Lookup:
        rates, common, _ = self.dynamics
        jumps, count = jnp.pad(jumps, [(0, len(rates) - len(jumps))] * 2 + [(0, 0)]), len(log_jumps)
        regime, length = (
            jnp.append(plan.gap_regime, len(common) + np.arange(count)),
            jnp.append(plan.gap_length, -np.ones(count)),
        )
        factors = jnp.append(-common[plan.gap_regime] * plan.gap_length, log_jumps)
        return Lookup(Generators(jnp.concatenate([rates, jumps], -1), regime, length), factors)

    def _plain_likelihoods(self, plan: Plan) -> Lookup:
        if (own := own_table(self.problem, plan)) is None:
            found = likelihoods(self.problem, plan)
            weights, scale = found.terms(jnp.zeros(found.unit.shape, bool))
            return Lookup(Plain(weights[None]), scale)
        scale = peak(own[0].T)
        return Lookup(Plain(jnp.exp(own[0] - scale[:, None]).T[None]), scale, own[1])

    def plain(self, plan: Plan, chances: Matrices | None) -> Tables:
        """Without `chances`, each step takes its own vector through the series."""
        fastest = lax.stop_gradient(self.dynamics.jumps.sum(1).max(0))
        fastest = jnp.where(fastest > 0, fastest, 1)
        jumps, log_jumps = self.dynamics.jumps / fastest, jnp.log(fastest)
        return Tables(
            Plain((self.laws.unit * jnp.exp(self.laws.scale))[None]).with_doubt(),
            self._generators(plan, jumps, log_jumps)
            if chances is None
            else self._matrices(plan, Plain(chances), Plain(jumps), log_jumps),
            self._plain_likelihoods(plan),
        )

    def guarded(self, plan: Plan, chances: Matrices | None) -> Tables:
        generators, _, jumps = self.dynamics
        if chances is None:
            matrices = self._generators(plan, jumps, jnp.zeros(len(plan.jump_row)))
        else:
            reach = _by_gap(reachable(generators), plan.gap_regime) & (plan.gap_length > 0)
            gaps = Guarded.of_gaps(_by_gap(generators, plan.gap_regime) * plan.gap_length, chances, reach)
            matrices = self._matrices(plan, gaps, Guarded.of(Scaled.of(jumps)), jnp.zeros(len(plan.jump_row)))
        logs, places = own_table(self.problem, plan) or (None, None)
        given = self.laws, likelihoods(self.problem, plan) if logs is None else Scaled.from_log(logs.T)
        laws, weights = (Guarded.of(jax.tree.map(lambda part: part[None], each)) for each in given)
        return Tables(laws, matrices, Lookup(weights, jnp.zeros(weights.flat.shape[-1]), places))


def _by_gap(matrices: Matrices, regime: Int[Array, " gaps"]) -> Matrices:
    if matrices.shape[-1] == 1:
        return jnp.broadcast_to(matrices, (*matrices.shape[:2], len(regime)))
    return jnp.moveaxis(jnp.moveaxis(matrices, -1, 0)[regime], 0, -1)


def _log_likelihood(
    problem: Problem, plan: Plan, guarded: bool, is_final: bool = False
) -> tuple[Float[Array, "*subjects"], Int[Array, ""]]:
    model, segments = HiddenMarkov.of(problem, plan), plan.segments
    by_vectors = model.sources is None and segments.suit_vectors(len(plan.gap_length))
    chances = None if by_vectors else model.chances(plan, is_final=is_final)
    tables = (model.guarded if guarded else model.plain)(plan, chances)
    terms, doubt = forward.log_terms(tables, segments)
    fault = flag(doubt > DOUBT if guarded else ~(doubt <= 64 * jnp.finfo(doubt.dtype).eps), Fault.UNDERFLOW)
    if plan.owners is None:
        return forward.weighted(terms, segments.weights).sum(), fault
    slot, subject = plan.owners
    return jax.ops.segment_sum(terms.ravel()[slot], subject, len(problem.end), indices_are_sorted=True), fault


def _plain_or_guarded(function: Callable[[bool], tuple[Tree, Array]]) -> tuple[Tree, Array]:
    found = function(False)
    return lax.cond(shared_any(found[1]), jax.checkpoint(functools.partial(function, True)), lambda: found)


@eqx.filter_custom_jvp
def _total(given: tuple[Problem, Plan]) -> tuple[Float[Array, ""], Int[Array, ""]]:
    return _plain_or_guarded(functools.partial(_log_likelihood, *given))


@_total.def_jvp
def _total_by_gradient(primals: tuple, tangents: tuple) -> tuple:
    """With the whole gradient inside the branch, the one that is not taken costs nothing."""
    (change,), is_none = tangents, lambda leaf: leaf is None
    moving, fixed = eqx.partition(
        primals[0], jax.tree.map(lambda leaf: leaf is not None, change, is_leaf=is_none), is_leaf=is_none
    )

    def with_gradient(guarded: bool) -> tuple[tuple, Array]:
        def at(moving: tuple) -> tuple[Array, Array]:
            problem, plan = eqx.combine(moving, fixed)
            return _log_likelihood(problem, plan, guarded)

        (value, fault), gradient = jax.value_and_grad(at, has_aux=True)(moving)
        return (value, gradient), fault

    (value, gradient), fault = _plain_or_guarded(with_gradient)
    slope = add_up(jnp.sum(own * step) for own, step in zip(*map(jax.tree.leaves, (gradient, change)), strict=True))
    return (value, fault), (slope, None)


def log_likelihood(
    problem: Problem, plan: Plan, guarded: bool | None = None
) -> tuple[Float[Array, "*subjects"], Int[Array, ""]]:
    """And a fault word; after an underflow the value is only an upper bound. With `owners`, by subject and unweighted.

    Unless `guarded` says which numbers to use, plain ones are tried first, and it can be differentiated.
    """
    is_small = (
        plan.segments.weights.size * digits(problem, plan).shape[1] ** 2 < _WORK_FOR_PLAIN and not plan.segments.blocks
    )
    if guarded is not None or is_small:
        return _log_likelihood(problem, plan, guarded is not False, guarded is not None)
    if plan.owners is None:
        return _total((problem, plan))
    return _plain_or_guarded(functools.partial(_log_likelihood, problem, plan))
