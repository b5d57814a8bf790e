"""An approximation of a posterior: a correlated normal, with each coordinate bent to follow its skew."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._arrays import HostOrTraced, namespace

Vector = Float[HostOrTraced, " size"]
Vectors = Float[HostOrTraced, "... size"]

_MOST_BEND = 0.85
_TWO_SDS = (0.02275, 0.5, 0.97725)


class Shape(NamedTuple):
    """A standard z gives u = mean + root z, and the position centre + scale (u + bend (sqrt(u^2 + 1) - 1))."""

    centre: Vector
    scale: Vector
    bend: Vector
    mean: Vector
    root: Float[HostOrTraced, "size size"]

    @staticmethod
    def normal(mean: np.ndarray, covariance: np.ndarray) -> "Shape":
        scale, zeros = np.sqrt(np.diag(covariance)), np.zeros(len(mean))
        return Shape(mean, scale, zeros, zeros, np.linalg.cholesky(covariance / np.outer(scale, scale)))

    def position(self, standard: Vectors) -> tuple[Vectors, Float[HostOrTraced, "..."]]:
        """And the log of the Jacobian, without the constant of `root`."""
        xp = namespace(self, standard)
        u = self.mean + (self.root * standard[..., None, :]).sum(-1)
        radius = xp.sqrt(u**2 + 1)
        slopes = self.scale * (1 + self.bend * u / radius)
        return self.centre + self.scale * (u + self.bend * (radius - 1)), xp.log(slopes).sum(-1)

    def _straightened(self, positions: Vectors) -> Vectors:
        shifted, flatness = (positions - self.centre) / self.scale + self.bend, 1 - self.bend**2
        return (shifted - self.bend * np.sqrt(shifted**2 + flatness)) / flatness

    def standard(self, positions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "count size"]:
        return np.linalg.solve(self.root, (self._straightened(positions) - self.mean).T).T

    def log_volume(self, standard: Vectors) -> Float[np.ndarray, "..."]:
        return self.position(standard)[1] + np.log(np.diag(self.root)).sum()

    def refitted(self, positions: Float[np.ndarray, "count size"], weights: np.ndarray, worth: float) -> "Shape":
        """To weighted draws that are `worth` so many independent ones. The fewer, the closer it stays to this shape."""
        weights, size = weights / weights.sum(), positions.shape[1]
        low, middle, high = np.quantile(positions, _TWO_SDS, 0, weights=weights, method="inverted_cdf")
        if (high == low).any():
            return self
        trust = worth / (worth + size + 5)
        scale, centre = (high - low) / 4, self.centre + trust * (middle - self.centre)
        skew = (high + low - 2 * middle) / (high - low) * 2 / (math.sqrt(5) - 1)
        bend = np.sign(skew) * np.clip(np.abs(skew) - 2 / math.sqrt(worth), 0, _MOST_BEND)
        earlier = self.root * (self.scale / scale)[:, None]

        def fitted(bend: np.ndarray) -> Shape:
            shape = self._replace(centre=centre, scale=scale, bend=bend)
            u = shape._straightened(positions)
            mean = weights @ u
            covariance = trust * (weights * (u - mean).T) @ (u - mean) + (1 - trust) * earlier @ earlier.T
            return shape._replace(mean=trust * mean, root=np.linalg.cholesky(covariance + 1e-12 * np.eye(size)))

        def misfit(shape: Shape) -> float:
            standard = shape.standard(positions)
            return weights @ ((standard**2).sum(1) / 2 + shape.log_volume(standard))

        # Bending would curve a narrow straight ridge.
        return min(fitted(bend), fitted(0 * bend), key=misfit)


class Proposal(NamedTuple):
    """A mixture of shapes, with the heavy tails of Student's t in place of the normal's."""

    shapes: list[Shape]
    shares: Float[np.ndarray, " shape"]

    @property
    def _freedom(self) -> float:
        return 4 + len(self.shapes[0].centre) / 3

    def draw(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "count size"]:
        radius = np.sqrt(self._freedom / random.chisquare(self._freedom, (count, 1)))
        standard = radius * random.standard_normal((count, len(self.shapes[0].centre)))
        chosen = random.choice(len(self.shapes), count, p=self.shares)
        return np.array([shape.position(standard)[0] for shape in self.shapes])[chosen, np.arange(count)]

    def log_density(self, positions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, " count"]:
        """Up to a constant that depends only on the size."""
        power, logs = (self._freedom + positions.shape[1]) / 2, []
        for shape, share in zip(self.shapes, self.shares, strict=True):
            standard = shape.standard(positions)
            kernel = -power * np.log1p((standard**2).sum(1) / self._freedom)
            logs.append(np.log(share) + kernel - shape.log_volume(standard))
        return np.logaddexp.reduce(logs, 0)
