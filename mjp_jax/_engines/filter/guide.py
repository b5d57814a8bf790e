"""Proposals that steer a particle toward the next exactly known state.

A count node uses the conditioned hazard of Golightly and Wilkinson (2015): treat the reactions still to come as
Gaussian, and condition on arriving. The tilt depends on a reaction only through its net change, so reactions that
a path cannot tell apart get the same weight.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._backend.fusion import apart
from ..._backend.lanes import positions
from ..._backend.rng import Stream
from ..problem.rates import Changes, State

_LEAST_TILT = 0.05  # every possible reaction stays possible
_RIDGE = 1e-4  # conserved sums make the covariance singular
_DENSE_SPECIES = 8  # beyond this, the species' covariances are ignored
_NEWTON_STEPS, _NEWTON_SPECIES = 2, 4
_STRONGEST_PULL = 1e15


class Aim(NamedTuple):
    state: State  # -1 where unknown
    time_left: Float[Array, "..."]


class Counts(NamedTuple):
    """Only the species that are ever counted exactly, since the cost grows as their cube."""

    changes: Changes
    now: State
    wanted: State  # -1 where unknown


def conditioned_tilt(
    counts: Counts, rates: Float[Array, "reactions ..."], time_left: Float[Array, "..."]
) -> Float[Array, "reactions ..."]:
    """Factors on the rates under which the expected change is the one needed.

    Far from the mean, opposite reactions should be scaled by k and 1 / k, and not by 1 + z and 1 - z. A few damped
    Newton steps come close to that.
    """
    tilt = jnp.ones_like(rates)
    for _ in range(_NEWTON_STEPS if len(counts.now) <= _NEWTON_SPECIES else 0):
        step = _linear_correction(counts, rates * tilt * time_left)
        tilt = apart(tilt * jnp.where(step > 0, 1 + step, 1 / (1 - step)))
    return tilt * jnp.maximum(1 + _linear_correction(counts, rates * tilt * time_left), _LEAST_TILT)


def _linear_correction(counts: Counts, expected: Float[Array, "reactions ..."]) -> Float[Array, "reactions ..."]:
    changes, now, wanted = counts
    species, known = range(len(now)), [count >= 0 for count in wanted]

    def combine(coefficients: Array | np.ndarray, terms: Array | list[Array]) -> Array:
        used = np.flatnonzero(coefficients) if isinstance(coefficients, np.ndarray) else range(len(coefficients))
        return sum((coefficients[i] * terms[i] for i in used), jnp.zeros(expected.shape[1:]))

    def covariance(a: int, b: int) -> Array:
        dense = a == b or len(species) <= _DENSE_SPECIES
        value = jnp.where(known[a] & known[b] & dense, combine(changes[:, a] * changes[:, b], expected), 0)
        return value if a != b else jnp.where(value > 0, value * (1 + _RIDGE), 1)

    shortfall = [jnp.where(known[a], wanted[a] - now[a] - combine(changes[:, a], expected), 0) for a in species]
    if len(species) <= _DENSE_SPECIES:
        pull = _solve([[covariance(a, b) for b in species] for a in species], shortfall)
    else:
        pull = [shortfall[a] / covariance(a, a) for a in species]
    pull = apart([jnp.where(jnp.abs(part) < _STRONGEST_PULL, part, 0) for part in pull])
    return jnp.stack([combine(reaction, pull) for reaction in changes])


def _solve(matrix: list[list[Array]], right: list[Array]) -> list[Array]:
    """Gaussian elimination written out, so that it fuses across particles; a batched solver would not."""
    if not right:
        return []
    pivot, rest = matrix[0], range(1, len(right))
    ratios = {i: matrix[i][0] / pivot[0] for i in rest}
    reduced = [[matrix[i][j] - ratios[i] * pivot[j] for j in rest] for i in rest]
    tail = _solve(reduced, [right[i] - ratios[i] * right[0] for i in rest])
    return [(right[0] - sum(pivot[j] * tail[j - 1] for j in rest)) / pivot[0], *tail]


class Search(NamedTuple):
    """How boldly particles leave the model's rates behind, to find any feasible path. Effort 0 is the true filter."""

    effort: Int[Array, ""]
    particle: Int[Array, "particles lanes"]
    stream: Stream


def search_rates(
    counts: Counts | None,
    rates: Float[Array, "channels ..."],
    state: State,
    aim: Aim,
    node: Int[Array, ""],
    search: Search,
) -> Float[Array, "channels ..."]:
    """Each particle tries its own mixture: rescaled rates, rare jumps made common, arriving early and waiting."""
    channel = positions(len(rates), rates.ndim - 1)
    style, _ = search.stream.branch(node).uniforms(search.particle)
    scale, _ = search.stream.branch(node).uniforms(search.particle, channel + 1)
    hurry = 2.0 ** jnp.floor((1 - style) * jnp.minimum(3 + search.effort, 10))
    spread = jnp.minimum(search.effort, 4) * (search.particle % 2)
    time_left = aim.time_left / hurry
    known = functools.reduce(jnp.logical_or, [count >= 0 for count in aim.state])
    least = jnp.where(hurry > 1, 1 / jnp.where(known, time_left, aim.time_left), 0)
    wished = jnp.maximum(rates * jnp.exp(spread * (2 * scale - 1)), least)
    if counts is not None:
        # Reactions that cannot fire yet count too, so that those that enable them are pushed.
        wished *= conditioned_tilt(counts, wished, time_left)
    return jnp.where((rates > 0) & ~(_arrived(state, aim) & known & (hurry > 1)), wished, 0)


def _arrived(state: State, aim: Aim) -> Bool[Array, "..."]:
    pairs = zip(state, aim.state, strict=True)
    return functools.reduce(jnp.logical_and, [(wanted < 0) | (count == wanted) for count, wanted in pairs])
