"""Warm-up for the parameters, in Stan's manner: each chain tunes its step size at every sweep, and at the end of each
of a series of growing windows, all chains pool their draws into one covariance. Nothing is tuned afterward."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

_FIRST_WINDOW, _LEAST_WARMUP = 12, 20


class Tuning(NamedTuple):
    averaging: PyTree  # blackjax's dual averaging state
    covariance: Float[Array, "size size"]
    sweeps: Float[Array, ""]
    moves: Float[Array, ""]
    mean: Float[Array, " size"]
    scatter: Float[Array, "size size"]

    @property
    def step_size(self) -> Float[Array, ""]:
        return jnp.exp(self.averaging.log_step_size)


def _dual_averaging(target: float) -> tuple[Callable, ...]:
    from blackjax.adaptation.step_size import dual_averaging_adaptation  # importing blackjax starts the JAX backend

    return dual_averaging_adaptation(target)


def restart(step_size: float, covariance: np.ndarray) -> Tuning:
    averaging = jax.tree.map(np.asarray, _dual_averaging(0.5)[0](step_size))
    zeros = (np.zeros(()), np.zeros(()), np.zeros(len(covariance)), np.zeros_like(covariance))
    return Tuning._make([averaging, covariance, *zeros])


def observe(
    tuning: Tuning,
    position: Float[Array, " size"],
    acceptance: Array,
    moved: Array,
    target: float,
    warming: Bool[Array, ""],
) -> Tuning:
    count, offset = tuning.sweeps + 1, position - tuning.mean
    mean = tuning.mean + offset / count
    averaging = _dual_averaging(target)[1](tuning.averaging, acceptance)
    tuned = Tuning(
        averaging,
        tuning.covariance,
        count,
        tuning.moves + moved,
        mean,
        tuning.scatter + jnp.outer(offset, position - mean),
    )
    return jax.tree.map(lambda new, old: jnp.where(warming, new, old).astype(old.dtype), tuned, tuning)


def window_ends(warmup: int) -> list[int]:
    """The last window tunes the step size alone."""
    if warmup < _LEAST_WARMUP:
        return [warmup] if warmup else []
    ends, last, length = [0], warmup - max(warmup // 8, 5), _FIRST_WINDOW
    while ends[-1] + 2.5 * length <= last:
        ends.append(ends[-1] + length)
        length += length // 2
    return [*ends[1:], last, warmup]


def pool(by_chain: Tuning, *, final: bool, random_walk: bool, least_step: float = 0.0) -> Tuning:
    """One tuning for all chains, from theirs stacked in NumPy."""
    covariance = np.asarray(by_chain.covariance[0], float)
    size, moves = len(covariance), np.asarray(by_chain.moves).sum()
    step_size = max(float(np.exp(min(np.median(by_chain.averaging.log_step_size_avg), 69))), 1e-30)
    if final:
        return restart(max(step_size, least_step), covariance)
    estimate = np.asarray(by_chain.scatter, float).sum(0) / by_chain.sweeps.sum()
    if random_walk:
        # A slow chain has seen little of the posterior by itself, but the chains lie apart in it.
        estimate += np.cov(by_chain.mean.T, bias=True).reshape(size, size)
    estimate = (estimate + estimate.T) / 2
    if moves < 2 or not (np.isfinite(estimate).all() and (np.diag(estimate) > 0).all()):
        return restart(1 / np.sqrt(size), covariance * (min(step_size, 0.3) ** 2))
    # Shrunk toward its own diagonal, so that the units of the parameters do not matter.
    weight = max(size / (size + moves), 1e-4)
    return restart(
        2 / np.sqrt(size) if random_walk else 0.5, (1 - weight) * estimate + weight * np.diag(np.diag(estimate))
    )
