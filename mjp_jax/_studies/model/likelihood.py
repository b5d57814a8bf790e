"""A study's likelihood, by the forward algorithm over the slots of its timeline.

The parts of a step take NumPy arrays with leading axes of draws too, so that smoothing shares them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import HostOrTraced, namespace
from ..._numerics import exponential
from ..._numerics import generators as matrices
from .multistate import MultiState, Params
from .steps import CONTINUES, Arrays, Slots

_MOST_JUMPS = 1e35  # expected in one gap; more are beyond the range of the matrix exponential

Laws = Float[HostOrTraced, "... phase lane"]


class Tables(NamedTuple):
    """What the parameters give, for all steps."""

    flows: Float[HostOrTraced, "... phase phase matrix"]
    jumps: Float[HostOrTraced, "... phase phase pattern"]
    exits: Float[HostOrTraced, "... pattern phase"]
    start_laws: Float[HostOrTraced, "... phase law"]  # each phase for certain, each label, and the estimated law
    confusion: Float[HostOrTraced, "... phase label"]
    marker: tuple[Float[HostOrTraced, "... phase 1"], ...]  # means and sds


def _flows(rates: HostOrTraced, arrays: Arrays) -> Float[HostOrTraced, "... phase phase matrix"]:
    """From rates [..., phase, phase, pattern]. A move that is not allowed loses its share of the probability."""
    xp, size = namespace(rates), rates.shape[-2]
    moved = (rates[..., arrays.pattern] if rates.shape[-1] > 1 else rates) * arrays.gap
    kept = moved if arrays.unseen is None else moved * xp.moveaxis(arrays.unseen, 0, -1)
    generators = kept - moved.sum(-2, keepdims=True) * np.eye(size)[..., None]
    if xp is np:
        return np.moveaxis(matrices.exponential(np.ascontiguousarray(np.moveaxis(generators, -1, -3))), -3, -1)
    if arrays.unseen is not None:
        lost = (moved - kept).sum(1, keepdims=True)
        generators = jnp.pad(jnp.concatenate([generators, lost], 1), ((0, 1), (0, 0), (0, 0)))
    return exponential.exponential(generators)[:size, :size]


def make_tables(model: MultiState, params: Params, arrays: Arrays) -> Tables:
    scheme, xp = model.scheme, namespace(params)
    by_pattern = model.rate_matrices(params, arrays.design)
    rates = xp.moveaxis(by_pattern, -3, -1)
    labels = scheme.stated[:-1] / scheme.stated[:-1].sum(1, keepdims=True)
    laws = np.vstack([np.eye(len(scheme.state_of)), labels @ scheme.entrance]).T
    if model.estimates_start:
        initial = (model.initial(params)[..., scheme.state_of] * scheme.entrance.any(0))[..., None]
        laws = xp.concatenate([xp.broadcast_to(laws, (*initial.shape[:-2], *laws.shape)), initial], -1)
    marker = model.marker(params) if model.measured.any() else ()
    return Tables(
        _flows(rates, arrays),
        rates * scheme.changes_state[..., None],
        by_pattern.sum(-1),
        xp.asarray(laws),
        xp.asarray(model.label_probabilities(params))[..., scheme.state_of, :],
        tuple(each[..., scheme.state_of, None] for each in marker),
    )


def _times(laws: Laws, matrices: HostOrTraced) -> Laws:
    if namespace(laws, matrices) is np:
        return np.einsum("...in,...ijn->...jn", laws, matrices)
    return (laws[:, None] * matrices).sum(0)


class Step(NamedTuple):
    """One slot of every lane."""

    factors: list[Float[HostOrTraced, "... phase phase lane"]]  # the flow, and then any jump
    likelihood: Laws  # of what the point says, up to a factor
    log_factor: Float[HostOrTraced, "... lane"] | float

    @staticmethod
    def of(tables: Tables, slots: Slots) -> "Step":
        xp, factors = namespace(tables.flows), [tables.flows[..., slots.matrix]]
        if slots.jump_pattern is not None:
            jumps = tables.jumps[..., slots.jump_pattern] if tables.jumps.shape[-1] > 1 else tables.jumps
            factors.append(xp.where(slots.jump_pattern >= 0, jumps, np.eye(jumps.shape[-2])[..., None]))
        likelihood, log_factor = slots.possible, 0.0
        if slots.seen is not None:
            likelihood = likelihood * xp.where(slots.seen >= 0, tables.confusion[..., slots.seen], 1)
        if slots.marker is not None:
            (means, sds), measured = tables.marker, ~xp.isnan(slots.marker)
            logs = -(((xp.where(measured, slots.marker, 0) - means) / sds) ** 2) / 2 - xp.log(sds * np.sqrt(2 * np.pi))
            logs = xp.where(slots.possible, xp.where(measured, logs, 0), -np.inf)
            log_factor = logs.max(-2) if xp is np else lax.stop_gradient(logs.max(-2))
            likelihood = likelihood * xp.exp(logs - log_factor[..., None, :])
        return Step(factors, likelihood, log_factor)

    def forward(self, before: Laws) -> tuple[Laws, Float[HostOrTraced, "... lane"]]:
        """The law after the point, and the probability of the point, up to its factor."""
        for factor in self.factors:
            before = _times(before, factor)
        joint = before * self.likelihood
        total = joint.sum(-2)
        return joint / namespace(total).where(total > 0, total, 1)[..., None, :], total

    def backward(self, after: Laws) -> Laws:
        """The likelihood of the rest of the segment, given the phase before this step, up to a factor."""
        after = after * self.likelihood
        for factor in reversed(self.factors):
            after = _times(after, factor.swapaxes(-2, -3))
        return after / after.max(-2, keepdims=True)


def law_before(tables: Tables, slots: Slots, previous: Laws | float) -> Laws:
    return namespace(tables.flows).where(slots.start == CONTINUES, previous, tables.start_laws[..., slots.start])


def log_terms(model: MultiState, params: Params, arrays: Arrays) -> tuple[Float[Array, ""], Float[Array, " term"]]:
    """The log likelihood, and the terms of which it is the sum with `arrays.weights`."""
    tables = make_tables(model, params, arrays)

    def advance(law: Array, slots: Slots) -> tuple[Array, Array]:
        step = Step.of(tables, slots)
        law, total = step.forward(law_before(tables, slots, law))
        return law, jnp.log(total) + step.log_factor

    terms = lax.scan(advance, jnp.zeros(arrays.slots.possible.shape[1:], tables.flows.dtype), arrays.slots)[1].ravel()
    if len(terms) < len(arrays.weights):
        terms = jnp.concatenate([terms, -tables.exits.ravel()])
    total = jnp.where(arrays.weights > 0, arrays.weights * terms, 0).sum()
    in_range = tables.exits.max() * jnp.maximum(arrays.gap.max(), 1e-30) < _MOST_JUMPS
    return jnp.where(in_range, total, -jnp.inf), terms
