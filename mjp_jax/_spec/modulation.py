"""Rates that change with time, as factors on a model's rates."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import HostOrTraced, Numbers, Times, as_floats, describe_first, is_traced
from .cohort import Labels, SubjectLabels, subject_labels


def _check_factors(factors: HostOrTraced, name: str) -> None:
    if not is_traced(factors) and (bad := ~np.isfinite(factors) | (factors < 0)).any():
        raise ValueError(
            f"{name} must be finite and not negative, but {describe_first(factors, bad)}; "
            "in a matrix of factors, set the diagonal to 0"
        )


class Piecewise(eqx.Module):
    """From `times[k]` on, the rates are multiplied by `factors[k]`; before the first time, by 1.

    Args:
        times: at which the factor changes.
        factors: one for each time, which broadcasts against the rates: `[from, to]` or `[reaction]`.
        subjects: in a `Cohort`, whose each row is, which is how covariates enter. Without it the rows hold for
            everyone.

    Examples:
        >>> lockdown = mjp.Piecewise(times=[2.0, 4.0], factors=[0.3, 1.0])
    """

    times: Float[ArrayLike, " rows"]
    factors: Float[ArrayLike, "rows ..."]
    subjects: Labels | None = eqx.field(static=True)

    def __init__(self, times: Times, factors: Numbers, *, subjects: SubjectLabels | None = None) -> None:
        self.times, self.factors = as_floats(times, "Piecewise times"), as_floats(factors, "Piecewise factors")
        if np.ndim(self.times) != 1 or np.shape(self.factors)[:1] != np.shape(self.times):
            raise ValueError(
                f"Piecewise needs one factor for each time, but times have shape {np.shape(self.times)} "
                f"and factors {np.shape(self.factors)}"
            )
        if not is_traced(self.times) and not np.isfinite(self.times).all():
            raise ValueError("Piecewise times must be finite; use t_min for a factor that holds from the start")
        _check_factors(self.factors, "Piecewise factors")
        self.subjects = subject_labels(subjects, np.size(self.times), "Piecewise")


class SubjectsRates(Piecewise):
    """Factors that are whole tables of rates, and that hold from each subject's start."""

    def __init__(self, times: HostOrTraced, factors: HostOrTraced, subjects: np.ndarray) -> None:
        self.times, self.factors, self.subjects = times, factors, Labels(subjects)


class Smooth(eqx.Module):
    """At time t, the rates are multiplied by `factor(t)`.

    Args:
        factor: a JAX function of time, whose value broadcasts against `[from, to]` or `[reaction]`.
        bound: at least the factor at all times. A tight bound is faster, and a violated one is an error.

    Examples:
        >>> season = mjp.Smooth(lambda t: 1 + 0.5 * jnp.sin(2 * jnp.pi * t), bound=1.5)
    """

    factor: Callable
    bound: Float[ArrayLike, "..."]

    def __init__(self, factor: Callable, bound: Numbers) -> None:
        if not callable(factor):
            raise ValueError("Smooth needs a function of time as its factor; for steps, use Piecewise")
        self.factor, self.bound = factor, as_floats(bound, "Smooth bound")
        _check_factors(self.bound, "Smooth bound")


Modulation = Piecewise | Smooth
