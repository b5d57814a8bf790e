"""The modes of a posterior, and the normal that its curvature gives at each."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .approximation import SkewedNormal
from .density import Density

# Up to this size, differences of the density cost less than compiling its gradient.
_MOST_DIFFERENCED = 16
_GRADIENT_STEP, _CURVATURE_STEP = 1e-5, 1e-3
_MOST_ITERATIONS, _LONGEST_STEP, _LEAST_GAIN = 400, 1.5, 1e-5
_LEAST_SHARE = 1e-3

Vector = Float[np.ndarray, " size"]


class Mode(NamedTuple):
    shape: SkewedNormal
    height: float

    @property
    def log_mass(self) -> float:
        return self.height + float(self.shape.log_volume(np.zeros_like(self.shape.mean)))


def _differences(function: Callable[[np.ndarray], np.ndarray], at: Vector, step: float) -> np.ndarray:
    shifts = step * np.eye(len(at))
    above, below = np.split(function(np.concatenate([at + shifts, at - shifts])), 2)
    return (above - below) / (2 * step)


def _gradient(density: Density, at: Vector) -> Vector:
    return (
        density.gradient(at) if density.size > _MOST_DIFFERENCED else _differences(density.values, at, _GRADIENT_STEP)
    )


def _climb(density: Density, position: Vector) -> tuple[Vector, float]:
    """By BFGS, with short steps, since far from the data the density is flat or beyond range."""
    height, identity = density.values(position[None])[0], np.eye(len(position))
    if height == -np.inf:
        return position, height
    gradient, inverse = _gradient(density, position), identity
    for _ in range(_MOST_ITERATIONS):
        step = inverse @ gradient
        if not step @ gradient > _LEAST_GAIN:
            break
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        while not (reached := density.values((position + step)[None])[0]) >= height + 1e-4 * step @ gradient:
            step /= 3
            if np.abs(step).max() < 1e-10:
                return position, height
        position, height, earlier = position + step, reached, gradient
        gradient = _gradient(density, position)
        if (bending := step @ (change := earlier - gradient)) > 0:
            turn = identity - np.outer(step, change) / bending
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bending
    return position, height


def _laplace(density: Density, mode: Vector, prior_sds: Vector) -> SkewedNormal:
    hessian = _differences(lambda at: np.array([_gradient(density, each) for each in at]), mode, _CURVATURE_STEP)
    scales = np.outer(prior_sds, prior_sds)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(-(hessian + hessian.T) / 2 * scales, posinf=0, neginf=0))
    # However flat the top is, the posterior is little wider than the prior.
    return SkewedNormal.normal(mode, scales * ((axes / np.clip(curvatures, 0.5, 1e12)) @ axes.T))


def find_modes(density: Density, starts: Iterable[Vector], prior_sds: Vector, *, skip_twins: bool) -> list[Mode]:
    """Those of any weight, heaviest first. With `skip_twins`, of modes of one height only the first found counts."""
    modes: list[Mode] = []
    for start in starts:
        position, height = _climb(density, start)
        is_known = any(
            np.linalg.norm(mode.shape.standard(position[None])) < 1 or (skip_twins and abs(mode.height - height) < 0.01)
            for mode in modes
        )
        if height > max((mode.height - 30 for mode in modes), default=-np.inf) and not is_known:
            modes.append(Mode(_laplace(density, position, prior_sds), height))
    if not modes:
        raise ValueError(
            "the table's likelihood is too small to compute at any starting point; check the unit of time against "
            "--fixed-rate and --prior, and look for extreme times and covariates"
        )
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_LEAST_SHARE)]
