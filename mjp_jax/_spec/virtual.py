"""How virtual jumps are added. Each choice sets R, the rate of true and virtual jumps together, above Q."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import HostOrTraced, as_floats, is_traced

Coefficients = tuple[HostOrTraced, HostOrTraced, HostOrTraced, HostOrTraced]


def _above(value: ArrayLike, least: float, name: str) -> HostOrTraced:
    array = as_floats(value, name)
    if array.ndim or (not is_traced(array) and not (np.isfinite(array) and array > least)):
        raise ValueError(
            f"{name} must be one finite number above {least}, not {value}; for one by node, pass a dict by node"
        )
    return array


class VirtualJumps(eqx.Module):
    @abc.abstractmethod
    def _coefficients(self, duration: float, typical: HostOrTraced) -> Coefficients:
        """The fields of the core's `Virtual`, for a node with this typical exit rate (0 if unknown)."""


class Uniformization(VirtualJumps):
    """True and virtual jumps together come at one rate R, in every state (equations 4 and 5 of the paper).

    Args:
        rate: R, which must exceed every exit rate.

    Examples:
        >>> virtual = mjp.Uniformization(20.0)
    """

    rate: Float[ArrayLike, ""]

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = _above(rate, 0, "the uniformization rate")

    def _coefficients(self, duration: float, typical: HostOrTraced) -> Coefficients:
        return -1.0, self.rate, 0.0, 0.0


class Homogeneous(VirtualJumps):
    """Virtual jumps are a Poisson process, so that R = Q + `theta` (equations 6 and 7 of the paper).

    Args:
        theta: their rate.

    Examples:
        >>> virtual = mjp.Homogeneous(10.0)
    """

    theta: Float[ArrayLike, ""]

    def __init__(self, theta: ArrayLike) -> None:
        self.theta = _above(theta, 0, "theta")

    def _coefficients(self, duration: float, typical: HostOrTraced) -> Coefficients:
        return 0.0, self.theta, 0.0, 0.0


class Proportional(VirtualJumps):
    """R = `factor` times Q.

    Without a floor, the time of an absorption could never move. So an absorbing state gets the virtual jumps of a
    typical state, and every state at least `factor - 1` of them over the interval.

    Args:
        factor: above 1.

    Examples:
        >>> virtual = mjp.Proportional(3.0)
    """

    factor: Float[ArrayLike, ""]

    def __init__(self, factor: ArrayLike = 2.0) -> None:
        self.factor = _above(factor, 1, "the factor of Proportional")

    def _coefficients(self, duration: float, typical: HostOrTraced) -> Coefficients:
        extra: HostOrTraced = self.factor - 1
        return extra, 0.0, extra / duration, extra
