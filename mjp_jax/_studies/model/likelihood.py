"""A study's parameters as the tables of the forward pass: in JAX, or in NumPy with leading axes of draws."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import HostOrTraced, is_traced, namespace
from ..._numerics import forward
from ..._numerics.exponential import Matrices, exponential, with_sink
from ..._numerics.forward import Generators, Lookup, Tables
from ..._numerics.laws import Plain
from .multistate import MultiState, Params
from .steps import Arrays

_MOST_JUMPS = 1e35  # expected in one gap; more are beyond the range of the matrix exponential


def _generators(rates: Float[HostOrTraced, "... phase phase count"], unseen: np.ndarray | None) -> Matrices:
    """A move that is not allowed loses its share of the probability. Leading axes join the last."""
    xp, size = namespace(rates), rates.shape[-2]
    kept = rates if unseen is None else rates * unseen
    kept, rates = (xp.moveaxis(each, (-3, -2), (0, 1)).reshape(size, size, -1) for each in (kept, rates))
    return with_sink(kept, None if unseen is None else (rates - kept).sum(1))


def _matrices(model: MultiState, by_pattern: Float[HostOrTraced, "... pattern phase phase"], arrays: Arrays) -> Lookup:
    xp, size, count = namespace(by_pattern), by_pattern.shape[-1], len(arrays.jump_pattern)
    rates, log_factors = xp.moveaxis(by_pattern, -3, -1), xp.zeros(len(arrays.gap) + count)
    jumps = (rates * model.scheme.changes_state[..., None])[..., arrays.jump_pattern]
    by_regime = _generators(rates[..., arrays.pattern], arrays.unseen)
    if is_traced(rates) and arrays.segments.suit_vectors(len(arrays.gap)):
        jumps = jnp.pad(jumps, [(0, len(by_regime) - size)] * 2 + [(0, 0)])
        regime, length = (
            jnp.append(arrays.regime, len(arrays.pattern) + np.arange(count)),
            jnp.append(arrays.gap, -np.ones(count)),
        )
        return Lookup(Generators(jnp.concatenate([by_regime, jumps], -1), regime, length), log_factors)
    by_regime = by_regime.reshape(*by_regime.shape[:2], -1, len(arrays.pattern))
    exponents = (by_regime[..., arrays.regime] if len(arrays.pattern) > 1 else by_regime) * arrays.gap
    flows = exponential(exponents.reshape(*exponents.shape[:2], -1))[:size, :size]
    flows = xp.moveaxis(flows.reshape(size, size, *rates.shape[:-3], -1), (0, 1), (-3, -2))
    return Lookup(Plain(xp.concatenate([flows, jumps], -1)), log_factors)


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
    total, terms = forward.weighted(terms, arrays.segments.weights).sum(), terms.ravel()
    exits = model.rate_matrices(params, arrays.design).sum(-1)
    if arrays.time_held is not None:
        total, terms = total - (arrays.time_held * exits).sum(), jnp.concatenate([terms, -exits.ravel()])
    return jnp.where(exits.max() * jnp.maximum(arrays.gap.max(), 1e-30) < _MOST_JUMPS, total, -jnp.inf), terms
