"""A study's parameters as the tables of the forward pass: in JAX, or in NumPy with leading axes of draws."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import HostOrTraced, namespace
from ..._numerics import forward
from ..._numerics.exponential import exponential, with_sink
from ..._numerics.forward import Lookup, Plain, Tables
from .multistate import MultiState, Params
from .steps import Arrays

_MOST_JUMPS = 1e35  # expected in one gap; more are beyond the range of the matrix exponential


def _matrices(model: MultiState, by_pattern: Float[HostOrTraced, "... pattern phase phase"], arrays: Arrays) -> Lookup:
    """A move that is not allowed loses its share of the probability."""
    xp, size = namespace(by_pattern), by_pattern.shape[-1]
    rates = xp.moveaxis(by_pattern, -3, -1)
    moved = (rates[..., arrays.pattern] if rates.shape[-1] > 1 else rates) * arrays.gap
    kept = moved if arrays.unseen is None else moved * arrays.unseen
    kept, moved = (xp.moveaxis(each, (-3, -2), (0, 1)).reshape(size, size, -1) for each in (kept, moved))
    flows = exponential(with_sink(kept, None if arrays.unseen is None else (moved - kept).sum(1)))[:size, :size]
    flows = xp.moveaxis(flows.reshape(size, size, *rates.shape[:-3], -1), (0, 1), (-3, -2))
    matrices = xp.concatenate([flows, (rates * model.scheme.changes_state[..., None])[..., arrays.jump_pattern]], -1)
    return Lookup(Plain(matrices), xp.zeros(matrices.shape[-1]))


def _likelihoods(model: MultiState, params: Params, arrays: Arrays) -> Lookup:
    xp, state_of = namespace(params), model.scheme.state_of
    weights, log_factors = xp.asarray(arrays.possible, float), xp.zeros(arrays.possible.shape[-1])
    if arrays.seen is not None:
        readings = xp.asarray(model.label_probabilities(params))[..., state_of, :]
        weights = weights * xp.where(arrays.seen >= 0, readings[..., arrays.seen], 1)
    if arrays.marker is not None:
        (means, sds), measured = (each[..., state_of, None] for each in model.marker(params)), ~xp.isnan(arrays.marker)
        logs = -(((xp.where(measured, arrays.marker, 0) - means) / sds) ** 2) / 2 - xp.log(sds * np.sqrt(2 * np.pi))
        logs = xp.where(arrays.possible, xp.where(measured, logs, 0), -np.inf)
        log_factors = logs.max(-2) if xp is np else lax.stop_gradient(logs.max(-2))
        weights = weights * xp.exp(logs - log_factors[..., None, :])
    return Lookup(Plain(weights[..., None, :, :]), log_factors)


def make_tables(model: MultiState, params: Params, arrays: Arrays) -> Tables:
    """The laws are each phase for certain, each label, and the one that is estimated."""
    scheme, xp = model.scheme, namespace(params)
    labels = scheme.stated[:-1] / scheme.stated[:-1].sum(1, keepdims=True)
    laws = np.vstack([np.eye(len(scheme.state_of)), labels @ scheme.entrance]).T
    if model.estimates_start:
        initial = (model.initial(params)[..., scheme.state_of] * scheme.entrance.any(0))[..., None]
        laws = xp.concatenate([xp.broadcast_to(laws, (*initial.shape[:-2], *laws.shape)), initial], -1)
    matrices = _matrices(model, model.rate_matrices(params, arrays.design), arrays)
    return Tables(Plain(laws[..., None, :, :]), matrices, _likelihoods(model, params, arrays))


def log_terms(model: MultiState, params: Params, arrays: Arrays) -> tuple[Float[Array, ""], Float[Array, " term"]]:
    """The log likelihood; and its terms, which are those of the slots and then minus each exit rate."""
    terms, _ = forward.log_terms(make_tables(model, params, arrays), arrays.segments)
    total, terms = forward.weighted_sum(terms, arrays.segments.weights), terms.ravel()
    exits = model.rate_matrices(params, arrays.design).sum(-1)
    if arrays.time_held is not None:
        total, terms = total - (arrays.time_held * exits).sum(), jnp.concatenate([terms, -exits.ravel()])
    return jnp.where(exits.max() * jnp.maximum(arrays.gap.max(), 1e-30) < _MOST_JUMPS, total, -jnp.inf), terms
