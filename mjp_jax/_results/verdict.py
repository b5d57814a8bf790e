"""Whether draws can be trusted: Stan's limits on R-hat and ESS, with allowance for many chains and many quantities.

Chains that are each short next to their correlation time have an R-hat above 1.01 even at equilibrium. So a larger
R-hat counts only if the chains' own autocorrelation does not explain it, or if they hold too few effective draws each.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .diagnostics import Diagnosis, Draws, Series, correlation_time, plain_rhat, split

_RHAT_LIMIT, _LEAST_ESS, _FALSE_ALARM = 1.01, 400, 0.005
_LEAST_DRAWS = 20
_LEAST_ESS_IN_HALF_A_CHAIN = 8
_ESS_ERROR = 0.12  # of its logarithm, near the limit
# Every run pays for this. So all quantities are screened on a subset, and only the most suspect are ranked.
_MOST_CHAINS, _MOST_DRAWS, _SCREENED_DRAWS, _MOST_SCREENED = 64, 4096, 128, 256
_RANKED_ELEMENTS, _LEAST_RANKED = 2**17, 3


class _Suspect(NamedTuple):
    score: float
    name: str
    place: tuple[int, ...]
    draws: Draws


def _subset(draws: Draws, length: int) -> Draws:
    return draws[:: -(-len(draws) // _MOST_CHAINS), :: -(-draws.shape[1] // length)]


def _screen(series: Series) -> np.ndarray:
    """R-hat squared, less 1, of being above the median and of being outside the quartiles; -1 for a constant."""
    ordered = np.sort(series.reshape(len(series), -1)[:, :: 1 + series[0].size // 997], 1)
    low, middle, high = (ordered[:, ordered.shape[1] * quarter // 4, None, None] for quarter in (1, 2, 3))
    halves = split(series)
    above = np.where(middle < ordered[:, -1, None, None], halves > middle, halves >= middle)
    shares = np.count_nonzero([above, (halves < low) | (halves > high)], -1) / halves.shape[2]
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = (shares.var(2, ddof=1) / (shares * (1 - shares)).mean(2) * (halves.shape[2] - 1) - 1) / halves.shape[2]
    return np.nan_to_num(np.fmax(*excess), nan=-1, posinf=np.inf)


def _unexplained_rhat(halves: Series, alarm: float) -> float:
    from scipy.special import chdtri

    _, count, length = halves.shape
    rhat = float(plain_rhat(halves)[0])
    if not rhat > _RHAT_LIMIT:
        return 0
    # The spread of a quantity that seldom leaves one value rests on a few visits.
    freedom = 2 if (halves == np.median(halves)).mean() > 0.9 and count > 2 else count - 1
    time = min(2 * correlation_time(halves, within_chains=True)[0], 2 + length / _LEAST_ESS_IN_HALF_A_CHAIN)
    explained = time * chdtri(freedom, alarm) / freedom
    return rhat if length * (rhat**2 - 1) + 1 > explained else 0


def find_trouble(
    labelled: Iterable[tuple[str, Draws]], describe: Callable[[str, tuple[int, ...]], str] = lambda name, _: name
) -> str | None:
    """The worst trouble, in words. Quantities whose name starts with "params" must vary."""
    suspects, screened = [], 0
    for name, draws in labelled:
        chains, length, *shape = draws.shape
        if length < _LEAST_DRAWS or draws.size == 0:
            continue
        is_parameter, count = name.startswith("params"), int(np.prod(shape))
        subset = _subset(draws, _SCREENED_DRAWS)
        chosen = np.arange(0, count, 1 if is_parameter else -(-count // _MOST_SCREENED))
        series = np.ascontiguousarray(np.moveaxis(subset.reshape(*subset.shape[:2], -1)[..., chosen], -1, 0))
        scores, screened = _screen(series), screened + len(chosen)
        places = [tuple(map(int, np.unravel_index(flat, shape))) for flat in chosen]
        if (is_parameter or name.startswith("statistic")) and np.isnan(draws.min()):
            index = tuple(map(int, np.argwhere(np.isnan(draws.min((0, 1))))[0]))
            return f"{describe(name, index)} has NaN among its draws, and cannot be checked"
        if is_parameter and (frozen := np.ptp(series, (1, 2)) == 0).any():
            return f"the chains do not move: {describe(name, places[frozen.argmax()])} has one value in all draws"
        plenty = chains * length > 100 * _LEAST_ESS
        for flat in np.flatnonzero(scores > (_RHAT_LIMIT - 1 if plenty else -1)):
            suspects.append(_Suspect(scores[flat] + is_parameter, name, places[flat], draws))

    room, findings = _RANKED_ELEMENTS, []
    for rank, (_, name, index, draws) in enumerate(sorted(suspects, key=lambda suspect: -suspect.score)):
        if room <= 0 and rank >= _LEAST_RANKED:
            break
        element: tuple = (..., *index)
        series = _subset(draws, _MOST_DRAWS)[element]
        diagnosis, room = Diagnosis(series[None].astype(float)), room - max(series.size, 4096)
        if not diagnosis.varies[0]:
            continue
        if rhat := max(
            _unexplained_rhat(halves, _FALSE_ALARM / screened) for halves in (diagnosis.bulk, diagnosis.folded)
        ):
            findings.append((rhat, f"the chains disagree: R-hat is {rhat:.3f} for {describe(name, index)}"))
        ess = diagnosis.ess()[0] * (share := len(draws) / len(series))
        in_tails = np.inf if ess > 10 * _LEAST_ESS else diagnosis.ess_tail()[0] * share
        ess, where = (in_tails, ", in its tails") if in_tails < ess else (ess, "")
        # The least of many estimates is low by chance.
        if ess < _LEAST_ESS * np.exp(-_ESS_ERROR * np.sqrt(2 * np.log(4 * screened))):
            findings.append((-ess, f"the effective sample size is only {ess:.0f} for {describe(name, index)}{where}"))
    return max(findings)[1] if findings else None
