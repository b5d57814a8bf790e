"""An approximation of a posterior: a correlated normal, with each coordinate bent to follow its skew."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import HostOrTraced, namespace

Vector = Float[HostOrTraced, " size"]
Vectors = Float[HostOrTraced, "... size"]

_MOST_BEND = 0.85
_TWO_SDS = (0.02275, 0.5, 0.97725)


class SkewedNormal(NamedTuple):
    """A standard z gives u = mean + root z, and the position centre + scale (u + bend (sqrt(u^2 + 1) - 1))."""

    centre: Vector
    scale: Vector
    bend: Vector
    mean: Vector
    root: Float[HostOrTraced, "size size"]

    @staticmethod
    def normal(mean: np.ndarray, covariance: np.ndarray) -> "SkewedNormal":
        scale, zeros = np.sqrt(np.diag(covariance)), np.zeros(len(mean))
        return SkewedNormal(mean, scale, zeros, zeros, np.linalg.cholesky(covariance / np.outer(scale, scale)))

    def position(self, standard: Vectors) -> tuple[Vectors, Float[HostOrTraced, "..."]]:
        """And the log of the Jacobian, without the constant of `root`."""
        xp = namespace(self, standard)
        turned = (self.root @ standard[..., None])[..., 0] if xp is np else (self.root * standard).sum(-1)
        u = self.mean + turned
        radius = xp.sqrt(u**2 + 1)
        slopes = self.scale * (1 + self.bend * u / radius)
        return self.centre + self.scale * (u + self.bend * (radius - 1)), xp.log(slopes).sum(-1)

    def _straightened(self, positions: Vectors) -> Vectors:
        shifted, flatness = (positions - self.centre) / self.scale + self.bend, 1 - self.bend**2
        return (shifted - self.bend * np.sqrt(shifted**2 + flatness)) / flatness

    def standard(self, positions: Vectors) -> Vectors:
        return (np.linalg.inv(self.root) @ (self._straightened(positions) - self.mean)[..., None])[..., 0]

    def log_volume(self, standard: Vectors) -> Float[np.ndarray, "..."]:
        return self.position(standard)[1] + np.log(np.einsum("...ii->...i", self.root)).sum(-1)

    def at(self, index: int | np.ndarray | tuple) -> "SkewedNormal":
        """Of shapes that are stacked along a first axis."""
        return SkewedNormal._make(field[index] for field in self)

    def freed(self, place: int, centre: float, scale: float) -> "SkewedNormal":
        """With one coordinate that is independent of the others, and has this centre and scale."""
        own = np.arange(len(self.centre)) == place
        covariance = np.where(own | own[:, None], np.diag(own), self.root @ self.root.T)
        fields = (np.where(own, new, old) for new, old in zip((centre, scale, 0, 0), self[:4], strict=True))
        return SkewedNormal._make([*fields, np.linalg.cholesky(covariance)])

    def refitted(self, positions: Float[np.ndarray, "count size"], weights: np.ndarray, worth: float) -> "SkewedNormal":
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

        def fitted(bend: np.ndarray) -> SkewedNormal:
            shape = self._replace(centre=centre, scale=scale, bend=bend)
            u = shape._straightened(positions)
            mean = weights @ u
            covariance = trust * (weights * (u - mean).T) @ (u - mean) + (1 - trust) * earlier @ earlier.T
            return shape._replace(mean=trust * mean, root=np.linalg.cholesky(covariance + 1e-12 * np.eye(size)))

        def misfit(shape: SkewedNormal) -> float:
            standard = shape.standard(positions)
            return weights @ ((standard**2).sum(1) / 2 + shape.log_volume(standard))

        # Bending would curve a narrow straight ridge.
        return min(fitted(bend), fitted(0 * bend), key=misfit)


class Mixture(NamedTuple):
    """A mixture of shapes, with the heavy tails of Student's t in place of the normal's."""

    shapes: SkewedNormal  # stacked
    shares: Float[np.ndarray, " shape"]

    @staticmethod
    def of(shapes: list[SkewedNormal], shares: np.ndarray) -> "Mixture":
        return Mixture(SkewedNormal._make(map(np.array, zip(*shapes, strict=True))), shares / shares.sum())

    @property
    def _freedom(self) -> float:
        return 4 + self.shapes.centre.shape[1] / 3

    def draw(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "count size"]:
        radius = np.sqrt(self._freedom / random.chisquare(self._freedom, (count, 1)))
        standard = radius * random.standard_normal((count, self.shapes.centre.shape[1]))
        return self.shapes.at(random.choice(len(self.shares), count, p=self.shares)).position(standard)[0]

    def log_density(self, positions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, " count"]:
        """Up to a constant that depends only on the size."""
        shapes = self.shapes.at(np.s_[:, None])
        standard, power = shapes.standard(positions), (self._freedom + positions.shape[1]) / 2
        logs = -power * np.log1p((standard**2).sum(-1) / self._freedom) - shapes.log_volume(standard)
        return np.logaddexp.reduce(np.log(self.shares)[:, None] + logs, 0)
