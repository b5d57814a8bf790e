"""Long tails, found by following each parameter's profile outward from a mode, as in Bates and Watts (1988).

A rate that may well be 0 has such a tail, and so have two fast rates of which only the ratio is seen. No curvature at
the mode shows them, a chain would seldom get there, and its diagnostics would look clean.
"""

import itertools

import numpy as np

from .density import Density
from .modes import Point, maximise

_DISTANCES = 3.0 * 1.6 ** np.arange(14)  # in sds at the mode
_DEEPEST = 12.0  # in log density, below the mode
_NORMAL_WITHIN = 0.15  # as a share of a normal's fall
_STEPS_ACROSS, _LEAST_GAIN = 8, 0.2


def _profile(density: Density, mode: Point, along: np.ndarray, across: np.ndarray) -> tuple[list[Point], bool]:
    """Normals that cover the profile where it lies above the mode's own; and whether it ends."""
    found: list[Point] = []
    before, point, direction = 0.0, mode._replace(root=across), along
    for distance in _DISTANCES:
        guesses = point.position + (distance - before) * np.array([direction, along])
        values = density.values(guesses)
        reached = Point(guesses[values.argmax()], values.max(), point.root)
        if values.max() == -np.inf:
            return found, True
        reached = maximise(density, reached, _LEAST_GAIN, _STEPS_ACROSS) if across.size else reached
        stride, fall = reached.position - point.position, mode.log_density - reached.log_density
        if fall < min(distance**2 / 2 - 1.5, _DEEPEST):
            found.append(reached._replace(root=np.column_stack([0.6 * stride, reached.root])))
        if fall > _DEEPEST:
            return found, True
        before, point, direction = distance, reached, stride / (distance - before)
    return found, False


def find_tails(density: Density, mode: Point) -> tuple[list[Point], bool]:
    """And whether they all end, as those of a proper posterior do."""
    found: list[Point] = []
    all_end = True
    for place, side in itertools.product(range(density.size), (-1, 1)):
        # The first axis moves this parameter by one sd, and the others leave it as it is.
        axes = mode.root @ np.linalg.qr(mode.root[place, :, None], "complete")[0]
        along, probes = side * axes[:, 0], _DISTANCES[:2]
        falls = mode.log_density - density.values(mode.position + probes[:, None] * along)
        if (abs(2 * falls / probes**2 - 1) > _NORMAL_WITHIN).any():
            points, ends = _profile(density, mode, along, axes[:, 1:])
            found, all_end = found + points, all_end and ends
    return found, all_end
