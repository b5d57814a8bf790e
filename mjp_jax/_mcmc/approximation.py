"""An approximation of a posterior: a correlated normal, with a skew in each coordinate, and mixtures of those."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import HostOrTraced, namespace

Vector = Float[HostOrTraced, " size"]
Vectors = Float[HostOrTraced, "... size"]

_MOST_SKEW, _ELEMENTS_AT_ONCE = 0.85, 2**20
_TWO_SDS = (0.02275, 0.5, 0.97725)


class SkewedNormal(NamedTuple):
    """A standard z gives u = mean + root z, and the position centre + scale (u + skew (sqrt(u^2 + 1) - 1))."""

    centre: Vector
    scale: Vector
    skew: Vector
    mean: Vector
    root: Float[HostOrTraced, "size size"]

    @staticmethod
    def normal(mean: np.ndarray, root: np.ndarray) -> "SkewedNormal":
        """`root` is any square root of the covariance."""
        scale, zeros = np.linalg.norm(root, axis=1), np.zeros(len(mean))
        lower = np.linalg.qr(root.T / scale).R.T
        return SkewedNormal(mean, scale, zeros, zeros, lower * np.where(np.diag(lower) < 0, -1, 1))

    def position(self, standard: Vectors) -> Vectors:
        is_host = namespace(self, standard) is np
        u = self.mean + ((self.root @ standard[..., None])[..., 0] if is_host else (self.root * standard).sum(-1))
        return self.centre + self.scale * (u + self.skew * ((u**2 + 1) ** 0.5 - 1))

    def log_jacobian(self, positions: Vectors) -> Float[HostOrTraced, "..."]:
        """Of the map from the standard coordinates, at these positions."""
        xp, u = namespace(self, positions), self._unskewed(positions)
        slopes = self.scale * (1 + self.skew * u / (u**2 + 1) ** 0.5) * xp.diagonal(self.root, axis1=-2, axis2=-1)
        return xp.log(slopes).sum(-1)

    def _unskewed(self, positions: Vectors) -> Vectors:
        shifted, flatness = (positions - self.centre) / self.scale + self.skew, 1 - self.skew**2
        return (shifted - self.skew * (shifted**2 + flatness) ** 0.5) / flatness

    def standard(self, positions: Vectors) -> Vectors:
        """Stacked components take positions [count, size] along a second axis, as `Mixture` has them."""
        inverse = np.linalg.inv(self.root[:, 0] if self.root.ndim > 2 else self.root)
        return (self._unskewed(positions) - self.mean) @ inverse.swapaxes(-1, -2)

    def at(self, index: int | np.ndarray | tuple) -> "SkewedNormal":
        """Of components that are stacked along a first axis."""
        return SkewedNormal._make(field[index] for field in self)

    def refitted(self, positions: Float[np.ndarray, "count size"], weights: np.ndarray, ess: float) -> "SkewedNormal":
        """To weighted draws of this effective sample size. The smaller that is, the less it changes."""
        weights, size = weights / weights.sum(), positions.shape[1]
        low, middle, high = np.quantile(positions, _TWO_SDS, 0, weights=weights, method="inverted_cdf")
        if (high == low).any():
            return self
        trust = ess / (ess + size + 5)
        scale, centre = (high - low) / 4, self.centre + trust * (middle - self.centre)
        asymmetry = (high + low - 2 * middle) / (high - low) * 2 / (math.sqrt(5) - 1)
        skew = np.sign(asymmetry) * np.clip(np.abs(asymmetry) - 2 / math.sqrt(ess), 0, _MOST_SKEW)
        earlier = self.root * (self.scale / scale)[:, None]

        def fitted(skew: np.ndarray) -> SkewedNormal:
            other = self._replace(centre=centre, scale=scale, skew=skew)
            u = other._unskewed(positions)
            mean = weights @ u
            covariance = trust * (weights * (u - mean).T) @ (u - mean) + (1 - trust) * earlier @ earlier.T
            return other._replace(mean=trust * mean, root=np.linalg.cholesky(covariance + 1e-12 * np.eye(size)))

        def misfit(other: SkewedNormal) -> float:
            return weights @ ((other.standard(positions) ** 2).sum(1) / 2 + other.log_jacobian(positions))

        # A skew would curve a narrow straight ridge.
        return min(fitted(skew), fitted(0 * skew), key=misfit)


class Mixture(NamedTuple):
    """A mixture of components, with the heavy tails of Student's t in place of the normal's."""

    components: SkewedNormal  # stacked
    shares: Float[np.ndarray, " component"]
    lightness: np.ndarray = np.array(1.0)  # the factor on the first one's degrees of freedom

    @staticmethod
    def of(components: list[SkewedNormal], shares: np.ndarray, lightness: float | np.ndarray = 1.0) -> "Mixture":
        stacked = SkewedNormal._make(map(np.array, zip(*components, strict=True)))
        return Mixture(stacked, shares / shares.sum(), np.array(lightness))

    @property
    def _freedom(self) -> Float[np.ndarray, " component"]:
        return (4 + self.components.centre.shape[1] / 3) * np.where(np.arange(len(self.shares)), 1, self.lightness)

    def draw(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "count size"]:
        chosen = random.choice(len(self.shares), count, p=self.shares)
        radius = np.sqrt(self._freedom[chosen] / random.chisquare(self._freedom[chosen]))[:, None]
        return self.components.at(chosen).position(
            radius * random.standard_normal((count, self.components.centre.shape[1]))
        )

    def distances(self, positions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "component count"]:
        """Squared, in each component's standard coordinates."""
        return (self.components.at(np.s_[:, None]).standard(positions) ** 2).sum(-1)

    def log_terms(self, positions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "component count"]:
        """Of the density, up to a constant that depends only on the size."""
        half, freedom = positions.shape[1] / 2, self._freedom[:, None]
        constants = [
            [math.lgamma(own / 2 + half) - math.lgamma(own / 2) - half * math.log(own)] for own in self._freedom
        ]
        logs = constants - (freedom / 2 + half) * np.log1p(self.distances(positions) / freedom)
        return np.log(self.shares)[:, None] + logs - self.components.at(np.s_[:, None]).log_jacobian(positions)

    def log_density(self, positions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, " count"]:
        parts = np.array_split(positions, 1 + len(self.shares) * positions.size // _ELEMENTS_AT_ONCE)
        return np.concatenate([np.logaddexp.reduce(self.log_terms(part), 0) for part in parts])
