"""An independent proposal for PMMH, from a quadratic fitted to the log posteriors that warm-up estimated.

Rejected proposals were paid for too, and they outline the posterior far better than the few accepted ones do. Before
that fit, it may stand at the peak of the linear noise approximation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._backend.rng import Stream

_KEPT_TRIALS, _TRIALS_PER_COEFFICIENT = 128, 8
_DEGREES_OF_FREEDOM = 6
# The other moves stay a random walk, which is safe where the posterior is far from normal.
_FIRST_SHARE, _SHARE = 0.5, 0.75
# A walk's proposals are a few times as wide as the posterior; a fit far outside this range is an extrapolation.
_LEAST_VARIANCE, _MOST_VARIANCE = 0.02, 2.0


class Surrogate(NamedTuple):
    trials: Float[Array, "kept size"]
    log_densities: Float[Array, " kept"]  # estimated
    centre: Float[Array, " size"]
    root: Float[Array, "size size"]  # of the covariance
    inverse_root: Float[Array, "size size"]
    share: Float[Array, ""]  # of the proposals

    @staticmethod
    def blank(size: int) -> "Surrogate":
        trials = (np.zeros((_KEPT_TRIALS, size)), np.full(_KEPT_TRIALS, -np.inf))
        return Surrogate._make([*trials, np.zeros(size), np.eye(size), np.eye(size), np.zeros(())])

    def about(self, centre: np.ndarray, root: np.ndarray, share: float = _FIRST_SHARE) -> "Surrogate":
        return Surrogate._make([*self[:2], centre, root, np.linalg.inv(root), np.array(share)])

    def noting(
        self, iteration: Int[Array, ""], position: Float[Array, " size"], log_density: Array, wanted: Bool[Array, ""]
    ) -> "Surrogate":
        here = wanted & (jnp.arange(_KEPT_TRIALS) == iteration % _KEPT_TRIALS)
        return self._replace(
            trials=jnp.where(here[:, None], position, self.trials),
            log_densities=jnp.where(here, log_density, self.log_densities),
        )

    def draw(self, stream: Stream) -> Float[Array, " size"]:
        """From a Student t."""
        size = len(self.centre)
        normals = jax.random.normal(stream.key(), (size + _DEGREES_OF_FREEDOM,))
        return self.centre + self.root @ normals[:size] / jnp.sqrt(jnp.mean(normals[size:] ** 2))

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        distance = jnp.sum((self.inverse_root @ (position - self.centre)) ** 2)
        return -(_DEGREES_OF_FREEDOM + len(position)) / 2 * jnp.log1p(distance / _DEGREES_OF_FREEDOM)


def fit_surrogate(by_chain: Surrogate) -> Surrogate:
    """One for all chains, from theirs stacked in NumPy. It stays as it was if the trials show no clear peak."""
    size = by_chain.centre.shape[-1]
    fallback, upper = jax.tree.map(lambda leaf: leaf[0], by_chain), np.triu_indices(size)
    trials, log_densities = (
        np.asarray(by_chain.trials, float).reshape(-1, size),
        np.asarray(by_chain.log_densities, float).ravel(),
    )
    # The lowest quarter is the noisiest, and the furthest from any quadratic.
    kept = np.argsort(-log_densities)[: np.isfinite(log_densities).sum() * 3 // 4]
    if len(kept) < _TRIALS_PER_COEFFICIENT * (1 + size + len(upper[0])):
        return fallback
    trials, log_densities = trials[kept], log_densities[kept]
    try:
        mean, scale = trials.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(trials.T)))
    except np.linalg.LinAlgError:
        return fallback
    white = np.linalg.solve(scale, (trials - mean).T).T
    terms = np.column_stack([np.ones(len(white)), white, white[:, upper[0]] * white[:, upper[1]]])
    coefficients, quadratic = np.linalg.lstsq(terms, log_densities - log_densities.max())[0], np.zeros((size, size))
    quadratic[upper] = coefficients[1 + size :]
    curvatures, axes = np.linalg.eigh(-quadratic - quadratic.T)
    if curvatures.min() < 1 / _MOST_VARIANCE or curvatures.max() > 1 / _LEAST_VARIANCE:
        return fallback
    peak = axes @ (axes.T @ coefficients[1 : 1 + size] / curvatures)
    if peak @ peak > 4 * size:
        return fallback
    return fallback.about(mean + scale @ peak, scale @ axes / np.sqrt(curvatures), _SHARE)
