"""Split R-hat, effective sample size and Monte Carlo error of draws [chain, draw, ...] (Vehtari et al. 2021).

These run in NumPy and float64, a slice at a time, so that they need no compilation and work on draws that live on
disk. A quantity that never varies, as an exactly observed state, is known exactly: its R-hat is 1, its error 0.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Shaped

_ELEMENTS_AT_ONCE = 2**22
_LEAST_DRAWS = 4

Draws = Shaped[np.ndarray, "chain draw *shape"]
Halves = Float[np.ndarray, "quantity chain draw"]


def _by_quantity(function: Callable[[Halves], np.ndarray], draws: Draws) -> Float[np.ndarray, "*shape"]:
    chains, length, *shape = draws.shape
    if length < _LEAST_DRAWS:
        raise ValueError(f"diagnostics need at least {_LEAST_DRAWS} draws a chain, not {length}")
    half, count = length // 2, int(np.prod(shape))
    step = max(1, _ELEMENTS_AT_ONCE // (chains * length))
    result = np.empty(count)
    for first in range(0, count, step):
        index = np.unravel_index(np.arange(first, min(first + step, count)), shape) if shape else (None,)
        part = np.moveaxis(draws[(slice(None), slice(None), *index)], -1, 0).astype(float)
        result[first : first + step] = function(np.concatenate([part[..., :half], part[..., -half:]], 1))
    return result.reshape(shape)


def _variances(halves: Halves) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Within chains, pooled, and whether the quantity varies by more than float32's rounding."""
    within = halves.var(2, ddof=1).mean(1)
    pooled = within * (1 - 1 / halves.shape[2]) + halves.mean(2).var(1, ddof=1)
    return within, pooled, np.ptp(halves, (1, 2)) > 2e-7 * np.abs(halves[:, 0, 0])


def _rhat(halves: Halves) -> np.ndarray:
    within, pooled, varies = _variances(halves)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(varies, np.sqrt(pooled / within), 1.0)


def _ess(halves: Halves) -> np.ndarray:
    _, chains, length = halves.shape
    within, pooled, varies = _variances(halves)
    power = np.abs(np.fft.rfft(halves - halves.mean(2, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(1))[:, : length - length % 2] / length
    correlation = 1 - (within[:, None] - covariance) / np.where(varies, pooled, 1)[:, None]
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence.
    pairs = np.minimum.accumulate(correlation.reshape(len(halves), -1, 2).sum(2), 1)
    time = np.maximum(2 * np.maximum(pairs, 0).sum(1) - 1, 1 / np.log10(chains * length + 10))
    return chains * length / np.where(varies, time, 1)


def rhat(draws: Draws) -> Float[np.ndarray, "*shape"]:
    return _by_quantity(_rhat, draws)


def ess(draws: Draws) -> Float[np.ndarray, "*shape"]:
    return _by_quantity(_ess, draws)


def mcse(draws: Draws) -> Float[np.ndarray, "*shape"]:
    return _by_quantity(lambda halves: np.sqrt(_variances(halves)[1] / _ess(halves)), draws)
