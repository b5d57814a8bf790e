"""Systematic resampling around a circle, plain or conditional on the ancestor of particle 0.

The weights are laid around a circle, and the offspring sit at equal steps from one uniform point. Each offspring
alone then picks its ancestor in proportion to the weights, and turning the labels changes nothing, which is all
that conditional SMC and ancestor sampling require. Given the ancestor of particle 0, the point is uniform on
that ancestor's arc.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backend.fusion import once
from .._backend.lanes import positions, take_by_lane
from .weights import locate, relative_weights, running_total


def resample(
    log_weights: Float[Array, "particles lanes"],
    uniform: Float[Array, " lanes"],
    first: Int[Array, " lanes"] | None = None,
) -> Int[Array, "particles lanes"]:
    return resample_by_weight(relative_weights(log_weights), uniform, first)


def resample_by_weight(
    weights: Float[Array, "particles lanes"], uniform: Float[Array, " lanes"], first: Int[Array, " lanes"] | None
) -> Int[Array, "particles lanes"]:
    count, sums = len(weights), running_total(weights)
    point = uniform
    if first is not None:
        below = jnp.where(first > 0, take_by_lane(sums, jnp.maximum(first - 1, 0)), 0)
        point = (below + uniform * (take_by_lane(sums, first) - below)) / sums[-1]
    points = once(point) + positions(count) / count
    ancestors = locate(sums, jnp.where(points > 1, points - 1, points))
    return ancestors if first is None else jnp.where(positions(count) == 0, first, ancestors)


def draw_particle(
    log_weights: Float[Array, "particles lanes"], uniform: Float[Array, " lanes"]
) -> Int[Array, " lanes"]:
    return locate(running_total(relative_weights(log_weights)), uniform)
