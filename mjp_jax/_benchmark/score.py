"""How many effective samples a run has, and whether they agree with exact probabilities."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from .._results.diagnostics import correlation_time, split
from .._results.posterior import Posterior

SCORED_CHAINS = 256  # enough to tell a correlation time
_FALSE_ALARM, _LEAST_VISITS = 1e-6, 10

Statistics = Float[np.ndarray, "chain draw node statistic"]


def statistics(posterior: Posterior, nodes: Iterable[str], chains: int | None = None) -> Statistics:
    """The jumps, and then the run's own statistic, or else the time in each state, or else the recorded counts."""
    rest = posterior.statistic or posterior.dwell or posterior.states

    def of(node: str) -> np.ndarray:
        jumps = posterior.jumps[node][:chains, :, None]
        return np.concatenate([jumps, rest[node][:chains].reshape(*jumps.shape[:2], -1)], -1, dtype=np.float32)

    return np.stack(list(map(of, nodes)), 2)


def efficiency(statistics: Statistics) -> float:
    """Effective samples for each draw: the lower of the median over jump counts and the median over the rest.

    Each series gets Geyer's initial positive sequence, about the mean of all chains, so that disagreement counts.
    """
    length = statistics.shape[1]
    by_statistic = np.full(statistics.shape[2:], np.nan)
    for index in np.ndindex(by_statistic.shape):
        series = statistics[:, :, *index].astype(float)
        spectrum = (np.abs(np.fft.rfft(series - series.mean(), 2 * length)) ** 2).mean(0)
        covariance = np.fft.irfft(spectrum)[: length // 2 * 2]
        if covariance[0] > 0:
            pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
            by_statistic[index] = 1 / (2 * pairs[: np.argmax(np.append(pairs, 0) <= 0)].sum() - 1)
    return float(min(np.nanmedian(by_statistic[:, 0]), np.nanmedian(by_statistic[:, 1:])))


class Check(NamedTuple):
    """The verdict, and the probability that comes nearest to its margin, or goes furthest past it."""

    verdict: Literal["agrees", "DISAGREES", "too few draws"]
    estimate: float
    exact: float
    margin: float


def check(events: Bool[np.ndarray, "chain draw events"], exact: Float[np.ndarray, " events"]) -> Check:
    """The margin comes from the exact variance, so that a chain that never moves cannot look precise or pass."""
    times = correlation_time(split(np.moveaxis(events[:SCORED_CHAINS], -1, 0).astype(float)))
    effective, estimate = events.shape[0] * events.shape[1] / np.maximum(times, 1), events.mean((0, 1))
    # A correlation time takes many more draws to estimate than a mean does.
    margin = stats.t.isf(_FALSE_ALARM / 2, np.maximum(effective / 4, 1)) * np.sqrt(exact * (1 - exact) / effective)
    excess = np.abs(estimate - exact) / margin
    # With fewer visits to an event, or to its opposite, the error is far from normal.
    testable = effective * np.minimum(exact, 1 - exact) >= _LEAST_VISITS
    worst = int(np.argmax(np.where(testable, excess, -1)))
    numbers = float(estimate[worst]), float(exact[worst]), float(margin[worst])
    if not testable.any():
        return Check("too few draws", *numbers)
    return Check("agrees" if excess[worst] <= 1 else "DISAGREES", *numbers)
