"""The modes of a log density, and the normal that its curvature gives at each.

All derivatives are taken along the columns of `root`, a square root of the covariance as far as it is known.
Differences then span a fixed share of an sd, whatever the parameters' units, and stay clear of rounding also in
float32.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .approximation import SkewedNormal
from .density import Density

# Up to this size, differences of the density cost less than compiling its gradient.
_MOST_DIFFERENCED = 16
_FIRST_SD, _FIRST_RADIUS, _WIDEST = 0.1, 1.5, 1e12
_MOST_ITERATIONS, _MOST_ROUNDS = 400, 6
_LEAST_SHARE, _DEEPEST_MODE = 1e-3, 30

Vector = Float[np.ndarray, " size"]
Root = Float[np.ndarray, "size directions"]


class Point(NamedTuple):
    position: Vector
    log_density: float
    root: Root

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant."""
        return self.log_density + np.linalg.slogdet(self.root)[1]

    @property
    def normal(self) -> SkewedNormal:
        return SkewedNormal.normal(self.position, self.root)


def _rounding(density: Density, point: Point) -> float:
    return float(np.finfo(density.dtype).eps * abs(point.log_density))


def _differences(values: Callable, point: Point, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first central difference along each step, and minus the second."""
    up, down = np.split(values(point.position + np.concatenate([steps, -steps])), 2)
    with np.errstate(invalid="ignore"):
        return (up - down) / 2, 2 * point.log_density - up - down


def _slopes(density: Density, point: Point, by_differences: bool) -> tuple[np.ndarray, np.ndarray]:
    """Along the root's columns, and the factor by which each should grow to be one sd long. NaN if far too long."""
    if not by_differences:
        return point.root.T @ density.gradient(point.position), np.ones(point.root.shape[1])
    share = np.clip(np.sqrt(100 * _rounding(density, point)), 0.05, 1)
    first, second = _differences(density.values, point, share * point.root.T)
    factors = np.clip(np.abs(second) / share**2, 1 / 16, 1e4) ** -0.5
    return np.where(np.abs(second) < 4, first / share, np.nan), factors


def maximise(density: Density, point: Point, least_gain: float = 1e-4, most: int = _MOST_ITERATIONS) -> Point:
    """By BFGS on the root, as in Powell (1987), within the span of its columns.

    Steps are short at first, since far from the data a density is flat or beyond range.
    """
    radius, last = _FIRST_RADIUS, None
    for iteration in range(most):
        slopes, factors = _slopes(density, point, density.size <= _MOST_DIFFERENCED or iteration.bit_count() <= 1)
        if np.abs(point.root).max() > _WIDEST:
            break
        if not np.isfinite(slopes).all():
            point, last = point._replace(root=point.root * np.where(np.isfinite(slopes), 1, factors / 2)), None
            continue
        change = np.diag(factors)
        if last is not None and (curvature := last[0] @ (fall := last[1] - slopes)) > 0:
            step, fall = last[0] / factors, fall * factors
            change += change @ np.outer(step, step / np.sqrt(curvature * step @ step) - fall / curvature)
        point, slopes = point._replace(root=point.root @ change), slopes @ change
        if slopes @ slopes < max(least_gain, 4 * _rounding(density, point)) and (abs(np.log(factors)) < 1).all():
            break
        length = min(1, radius / max(np.abs(point.root @ slopes).max(), 1e-300))
        for shrink in 3.0 ** -np.arange(12):
            position = point.position + point.root @ (step := length * shrink * slopes)
            if (reached := density.values(position[None])[0]) >= point.log_density + 1e-4 * step @ slopes:
                point, last = Point(position, reached, point.root), (step, slopes)
                radius *= 2 if length < shrink == 1 else 1
                break
        else:
            break
    return point


def curvature(values: Callable, point: Point) -> tuple[Vector, Float[np.ndarray, "size size"]]:
    """The slopes along the root's columns, and minus the Hessian, by differences over half of each."""
    steps, (rows, columns) = point.root.T / 2, np.triu_indices(point.root.shape[1], 1)
    first, second = _differences(values, point, np.concatenate([steps, steps[rows] + steps[columns]]))
    own, matrix = second[: len(steps)], np.diag(second[: len(steps)])
    with np.errstate(invalid="ignore"):
        matrix[rows, columns] = matrix[columns, rows] = (second[len(steps) :] - own[rows] - own[columns]) / 2
    return 2 * first[: len(steps)], 4 * matrix


def standardising(matrix: Float[np.ndarray, "size size"]) -> tuple[Float[np.ndarray, "size size"], bool]:
    """What to multiply the root by, and whether it was about right. Where the density is flat, an sd only doubles."""
    curvatures, axes = np.linalg.eigh(matrix)
    return axes / np.sqrt(np.maximum(np.abs(curvatures), 1 / 4)), bool(
        (abs(np.log(np.maximum(curvatures, 1e-9))) < 1).all()
    )


def _laplace(density: Density, point: Point) -> tuple[Point, bool]:
    """With the root of the curvature over about an sd, and whether that has settled."""
    for _ in range(_MOST_ROUNDS):
        if density.size <= _MOST_DIFFERENCED:
            matrix = curvature(density.values, point)[1]
        else:
            down, up = (
                [density.gradient(point.position + side * step) for step in point.root.T] for side in (-0.5, 0.5)
            )
            matrix = np.subtract(down, up) @ point.root
        change, is_settled = standardising((matrix + matrix.T) / 2) if np.isfinite(matrix).all() else (None, False)
        point = point._replace(root=point.root / 4 if change is None else point.root @ change)
        if is_settled:
            break
    return point, is_settled


def find_modes(density: Density, starts: Iterable[Vector], *, skip_twins: bool = False) -> tuple[list[Point], bool]:
    """Those of any weight, heaviest first, and whether each is a clear peak.

    With `skip_twins`, of modes with the same density only the first found counts.
    """
    found: list[tuple[Point, bool]] = []

    def is_known(point: Point) -> bool:
        return any(
            np.linalg.norm(mode.normal.standard(point.position[None])) < 1
            or (skip_twins and abs(mode.log_density - point.log_density) < 0.01)
            for mode, _ in found
        )

    for start in starts:
        if (value := density.values(start[None])[0]) == -np.inf:
            continue
        point = maximise(density, Point(start, value, _FIRST_SD * np.eye(density.size)))
        if all(point.log_density > mode.log_density - _DEEPEST_MODE for mode, _ in found) and not is_known(point):
            found.append(_laplace(density, point))
    found.sort(key=lambda each: -each[0].log_mass)
    found = [each for each in found if each[0].log_mass > found[0][0].log_mass + np.log(_LEAST_SHARE)]
    return [mode for mode, _ in found], all(is_peak for _, is_peak in found)
