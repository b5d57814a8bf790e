"""Finds the parameters whose posterior is, in whole or on one side, only their prior."""

import numpy as np
from jaxtyping import Float

from .study import Study

_KEPT_VARIANCE = 0.5  # of the prior's, above which a combination of parameters counts as not learned
_FAR, _LEAST_LOSS = 12.0, 0.5  # a shift of a parameter; and the log likelihood lost by it, if the data object
_LEAST_DRAWS_A_PARAMETER = 10


def unidentified(study: Study, positions: Float[np.ndarray, "chain draw size"]) -> dict[str, str]:
    """By name, what the data leave open."""
    model, size = study.model, positions.shape[-1]
    draws, found = positions.reshape(-1, size), {}

    # Such as the rate of a jump that nobody made: the data bound it from above, and the prior from below.
    sample = draws[:: -(-len(draws) // 200)]
    best = sample[study.density.values(sample).argmax()]
    shifted = best + _FAR * np.concatenate([np.zeros((1, size)), -np.eye(size), np.eye(size)])
    weights = study.timeline.arrays.weights
    heights = study.density.from_terms(shifted, lambda terms: terms[:, weights > 0] @ weights[weights > 0])
    below, above = (heights[1:] > heights[0] - _LEAST_LOSS).reshape(2, size)
    for place in np.flatnonzero(below != above):
        found[place] = f"they give it no {'lower' if below[place] else 'upper'} bound"

    # Such as two rates of which only the sum is seen.
    vague = below & above
    if len(draws) >= _LEAST_DRAWS_A_PARAMETER * size:
        root = np.linalg.cholesky(model.priors.moments()[1])
        kept, axes = np.linalg.eigh(np.atleast_2d(np.cov(np.linalg.solve(root, draws.T))))
        variances = (root @ axes) ** 2 * kept
        vague |= variances[:, kept > _KEPT_VARIANCE].sum(1) > variances.sum(1) / 2
    found |= dict.fromkeys(np.flatnonzero(vague), "they add little to its prior")
    return {name: found[place] for place in sorted(found) for name in model.names[place]}
