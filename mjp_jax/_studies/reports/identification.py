"""Finds the parameters whose posterior is, in whole or on one side, only their prior."""

import numpy as np
from jaxtyping import Bool, Float

from ..model.multistate import MultiState

_KEPT_VARIANCE = 0.4  # of the prior's, above which a combination of parameters counts as not learned
_EDGES = np.array([0.05, 0.2, 0.4, 0.6, 0.8, 0.95])
_LEVEL = 0.65  # of the likelihood's height at the nearer quartile, above which its tail counts as level
_FAR = 1.5  # prior sds
_LEAST_DRAWS, _LEAST_DRAWS_A_PARAMETER = 400, 10

Sample = Float[np.ndarray, "draw size"]


def _level_tails(scores: Sample) -> Bool[np.ndarray, "2 size"]:
    """As for the rate of a jump that nobody made. In each band of draws, the likelihood is posterior over prior."""
    from scipy.special import ndtr

    by_prior = np.diff(ndtr(np.quantile(scores, _EDGES, 0)), axis=0, prepend=0, append=1)
    heights = np.diff(_EDGES, prepend=0, append=1)[:, None] / np.maximum(by_prior, 1e-300)
    return heights[[0, -1]] > _LEVEL * heights[[2, -3]]


def _vague(draws: Sample, prior_covariance: Float[np.ndarray, "size size"]) -> Bool[np.ndarray, " size"]:
    """As for two rates of which only the sum is seen: their variance is mostly in an unlearned combination."""
    root = np.linalg.cholesky(prior_covariance)
    kept, axes = np.linalg.eigh(np.atleast_2d(np.cov(np.linalg.solve(root, draws.T))))
    variances = (root @ axes) ** 2 * kept
    return variances[:, kept > _KEPT_VARIANCE].sum(1) > variances.sum(1) / 2


def unidentified(model: MultiState, positions: Float[np.ndarray, "chain draw size"]) -> dict[str, str]:
    """By name, what the data leave open. Too few draws tell nothing."""
    draws, (mean, covariance) = positions.reshape(-1, positions.shape[-1]), model.priors.moments()
    if len(draws) < max(_LEAST_DRAWS, _LEAST_DRAWS_A_PARAMETER * len(mean)):
        return {}
    scores = (draws - mean) / np.sqrt(np.diag(covariance))
    below, above = _level_tails(scores)
    # Far out in the prior's tail, as for a state that nobody starts in, a wide posterior has still learned much.
    pushed = (below | above) & (np.abs(scores.mean(0)) > _FAR)
    reasons = np.select(
        [(_vague(draws, covariance) & ~pushed) | (below & above), below, above],
        [
            "they add little to its prior",
            "its lower limit comes from the prior",
            "its upper limit comes from the prior",
        ],
        "",
    )
    return {name: str(reason) for names, reason in zip(model.names, reasons, strict=True) if reason for name in names}
