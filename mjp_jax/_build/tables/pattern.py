"""Finds in rate matrices a pattern by which a vector is multiplied in a time linear in the states.

Births and deaths or stages give a few diagonals. Jumps whose target is drawn whatever the source give an outer product.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_STATES_PER_DIAGONAL = 4  # with fewer, the plain product is as fast
_MOST_DIAGONALS = 12
_ROUNDING = 4  # rates that agree to this many units in the last place count as equal

Matrices = Float[np.ndarray, "contexts states states"]
Vectors = Float[np.ndarray, "contexts states"]


class Parts(NamedTuple):
    outer: tuple[Vectors, Vectors] | None
    diagonals: dict[int, Vectors]  # by target less source, and then by target


def find_pattern(rates: Matrices, resolution: float) -> Parts | None:
    """`rates` have a zero diagonal, and `resolution` is the relative spacing of the numbers that the sampler uses."""
    if (diagonals := _diagonals(rates)) is not None:
        return Parts(None, diagonals)
    # One matrix shows most tables to have no pattern.
    return _with_outer_product(rates[:1], resolution) and _with_outer_product(rates, resolution)


def _diagonals(rates: Matrices) -> dict[int, Vectors] | None:
    states = rates.shape[-1]
    source, target = np.nonzero(rates.any(0))
    offsets = np.unique(target - source).tolist()
    if len(offsets) > min(states // _STATES_PER_DIAGONAL, _MOST_DIAGONALS):
        return None
    return {
        offset: np.pad(np.diagonal(rates, offset, 1, 2), [(0, 0), (max(offset, 0), max(-offset, 0))])
        for offset in offsets
    }


def _with_outer_product(rates: Matrices, resolution: float) -> Parts | None:
    """Medians of ratios see past the few elements that depart from the product."""
    states = rates.shape[-1]
    if 2 * np.count_nonzero(rates[0]) < states * states:
        return None
    off_diagonal, middle = ~np.eye(states, dtype=bool), states // 2

    def median_ratio(numerators: np.ndarray, denominators: np.ndarray, axis: int) -> Vectors:
        ratios = numerators / np.where(denominators > 0, denominators, np.inf)
        return np.partition(ratios, middle, axis).take(middle, axis)

    fastest = np.take_along_axis(rates, rates.sum(2).argmax(1)[:, None, None], 1)
    sources = median_ratio(rates, fastest, 2)
    targets = median_ratio(rates, sources[:, :, None], 1)
    rest = (rates - sources[:, :, None] * targets[:, None]) * off_diagonal
    rest[np.abs(rest) <= _ROUNDING * resolution * rates] = 0
    diagonals = None if (rest < 0).any() else _diagonals(rest)
    if diagonals is None:
        return None
    largest = np.maximum(sources.max(1, keepdims=True), np.finfo(float).tiny)
    return Parts((sources / largest, targets * largest), diagonals)
