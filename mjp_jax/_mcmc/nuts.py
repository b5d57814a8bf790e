"""One transition of blackjax's No-U-Turn sampler (Hoffman and Gelman 2014), and what its trajectory met."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._backend.compiling import jit_arrays
from .adaptation import Tuning
from .density import OUT_OF_RANGE

_MOST_DOUBLINGS = 8


class NUTSTransition(NamedTuple):
    position: Float[Array, " size"]
    acceptance: Float[Array, ""]
    divergent: Bool[Array, ""]
    start: PyTree  # these two are blackjax's points, with a `position`, a `logdensity` and a `logdensity_grad`
    end: PyTree  # a trajectory ends at the first point that is not sound


def is_sound(point: PyTree) -> Bool[Array, ""]:
    return (point.logdensity > OUT_OF_RANGE) & jnp.isfinite(point.logdensity_grad).all()


def nuts(key: PRNGKeyArray, log_density: Callable, position: Float[Array, " size"], tuning: Tuning) -> NUTSTransition:
    """The start's density and gradient are computed afresh, since the density may have changed."""
    from blackjax.mcmc.nuts import build_kernel, init  # importing blackjax starts the JAX backend

    log_density = jit_arrays(log_density)
    start = init(position, log_density)
    new, info = build_kernel()(key, start, log_density, tuning.step_size, tuning.covariance, _MOST_DOUBLINGS)
    ends = (info.trajectory_leftmost_state, info.trajectory_rightmost_state)
    end = jax.tree.map(lambda left, right: jnp.where(is_sound(ends[0]), right, left), *ends)
    return NUTSTransition(new.position, jnp.nan_to_num(info.acceptance_rate), info.is_divergent, start, end)
