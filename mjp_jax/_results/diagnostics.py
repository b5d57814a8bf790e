"""R-hat, effective sample sizes and Monte Carlo errors of draws [chain, draw, ...], as in Vehtari et al. (2021).

They equal ArviZ's. blackjax has them too, but these run in NumPy and float64, a slice at a time, so that they need no
compilation and work on draws that live on disk. A quantity that never varies, as an exactly observed state, is known
exactly: its R-hat is 1, its error 0. One with a NaN among its draws gets NaN.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Shaped

_ELEMENTS_AT_ONCE = 2**21
_LEAST_DRAWS = 4

Draws = Shaped[np.ndarray, "chain draw *shape"]
Series = Float[np.ndarray, "quantity chain draw"]
Numbers = Float[np.ndarray, " quantity"]


def split(series: Series) -> Series:
    half = series.shape[2] // 2
    return np.concatenate([series[..., :half], series[..., -half:]], 1)


def _variances(halves: Series) -> tuple[Numbers, Numbers]:
    """Within chains, and pooled."""
    within = halves.var(2, ddof=1).mean(1)
    return within, within * (1 - 1 / halves.shape[2]) + halves.mean(2).var(1, ddof=1)


def plain_rhat(halves: Series) -> Numbers:
    """Of the values as they are; NaN for a constant."""
    within, pooled = _variances(halves)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(pooled / within)


def _normal_scores(halves: Series) -> Series:
    """Ties share their mean rank."""
    from scipy.special import ndtri

    scores = np.empty(halves.shape)
    for own, values in zip(scores, halves, strict=True):
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        own[:] = ndtri((np.cumsum(counts) - (counts - 1) / 2 - 3 / 8) / (values.size + 1 / 4))[which]
    return scores


def correlation_time(halves: Series, *, within_chains: bool = False) -> Numbers:
    """Draws for each effective one, by Geyer's initial monotone sequence. Chains that disagree make it longer."""
    from scipy import fft

    quantities, chains, length = halves.shape
    within, pooled = _variances(halves)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - halves.mean(2, keepdims=True), padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, :length] / length
    scale = within if within_chains else pooled
    correlation = 1 - (within[:, None] - covariance) / np.where(scale > 0, scale, 1)[:, None]
    correlation[:, 0] = 1
    by_pair = correlation[:, : 2 * (max(length - 3, 0) // 2 + 1)].reshape(quantities, -1, 2)
    pairs, position = by_pair.sum(2), np.arange(by_pair.shape[1])
    last = np.where(pairs <= 0, position, position[-1]).min(1)
    even, odd = by_pair[np.arange(quantities), last].T
    time = 2 * np.minimum.accumulate(pairs, 1).sum(1, where=position < last[:, None]) - 1
    time += np.where((even > 0) | (even + odd >= 0), even, 0)
    return np.where(scale > 0, np.maximum(time, 1 / np.log10(chains * length)), 1)


class Diagnosis:
    """The diagnostics of some quantities, which share their ranks."""

    def __init__(self, series: Series) -> None:
        self._series, self._halves = series, split(series)
        self._size = self._halves[0].size

    @functools.cached_property
    def varies(self) -> Bool[np.ndarray, " quantity"]:
        """By more than float32's rounding."""
        low, high = self._series.min((1, 2)), self._series.max((1, 2))
        with np.errstate(invalid="ignore"):
            return (low != high) & ~(high - low < 2e-7 * np.abs(low))

    def _unless_settled(self, values: Numbers, constant: float) -> Numbers:
        return np.where(np.isnan(self._series).any((1, 2)), np.nan, np.where(self.varies, values, constant))

    @functools.cached_property
    def bulk(self) -> Series:
        return _normal_scores(self._halves)

    @functools.cached_property
    def folded(self) -> Series:
        with np.errstate(invalid="ignore"):
            return _normal_scores(np.abs(self._halves - np.median(self._halves, (1, 2), keepdims=True)))

    def rhat(self) -> Numbers:
        return self._unless_settled(np.fmax(plain_rhat(self.bulk), plain_rhat(self.folded)), 1)

    def ess(self) -> Numbers:
        return self._unless_settled(self._size / correlation_time(self.bulk), self._size)

    def ess_tail(self) -> Numbers:
        with np.errstate(invalid="ignore"):
            edges = np.quantile(self._series, (0.05, 0.95), (1, 2), keepdims=True)
        times = [correlation_time((self._halves <= edge).astype(float)) for edge in edges]
        return self._unless_settled(self._size / np.maximum(*times), self._size)

    def mcse(self) -> Numbers:
        with np.errstate(invalid="ignore"):
            return self._unless_settled(
                np.sqrt(self._series.var((1, 2), ddof=1) * correlation_time(self._halves) / self._size), 0
            )


def measure(draws: Draws, *measures: Callable[[Diagnosis], Numbers]) -> Float[np.ndarray, "measure *shape"]:
    chains, length, *shape = draws.shape
    if length < _LEAST_DRAWS:
        raise ValueError(f"diagnostics need at least {_LEAST_DRAWS} draws a chain, not {length}")
    count, step = int(np.prod(shape)), max(1, _ELEMENTS_AT_ONCE // (chains * length))
    result = np.empty((len(measures), count))
    for first in range(0, count, step):
        index = np.unravel_index(np.arange(first, min(first + step, count)), shape) if shape else (None,)
        part = np.moveaxis(draws[(slice(None), slice(None), *index)], -1, 0)
        diagnosis = Diagnosis(np.ascontiguousarray(part, float))
        result[:, first : first + step] = [each(diagnosis) for each in measures]
    return result.reshape(len(measures), *shape)


def rhat(draws: Draws) -> Float[np.ndarray, "*shape"]:
    return measure(draws, Diagnosis.rhat)[0, ...]


def ess(draws: Draws) -> Float[np.ndarray, "*shape"]:
    return measure(draws, Diagnosis.ess)[0, ...]


def ess_tail(draws: Draws) -> Float[np.ndarray, "*shape"]:
    return measure(draws, Diagnosis.ess_tail)[0, ...]


def mcse(draws: Draws) -> Float[np.ndarray, "*shape"]:
    return measure(draws, Diagnosis.mcse)[0, ...]
