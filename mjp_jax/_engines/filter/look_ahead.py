"""Steers particles by h(t, x), a Gaussian stand-in for the likelihood of all evidence after time t given counts x.

A reaction's rate is tilted by about h(t, x + change) / h(t, x), and particles are resampled by their weight times h.
Were h exact, all weights would be equal. Each gap is cut into stages, which are shorter toward its observation, since
h sharpens there.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import add_up, take_rows
from ..problem.arrays import Problem
from ..problem.network import NetworkState
from ..problem.rates import Changes

_MOST_TILT, _TAIL = 10.0, 3.0
# By this factor the last stage is shorter than an even one, nearly. Fast reactions forget all but the last moments.
_SHARPENING = 30.0

Integers = TypeVar("Integers", Array, np.ndarray)


def all_changes(problem: Problem) -> Changes:
    """Of every reaction of the network, on its whole state."""
    parts = []
    for family in problem.families:
        changes = family.rates.changes
        assert changes is not None
        for node in family.nodes:
            parts.append(changes @ np.eye(family.width, problem.nodes * problem.width, node * problem.width, int))
    return (np if all(isinstance(part, np.ndarray) for part in parts) else jnp).concatenate(parts)


def stage_ends(start: Integers, stop: Integers, done: Integers, stages: int) -> Integers:
    """The tick at which so many stages are done."""
    even = np.linspace(1, 0, stages + 1)
    shares = (np if isinstance(done, np.ndarray) else jnp).asarray(even * _SHARPENING ** (even - 1))
    return start + (stop - start - ((stop - start) * shares[done]).astype(int)) * (done > 0)


def _of_row(table: Float[Array, "rows ..."], row: Int[Array, " lanes"]) -> Float[Array, "... lanes"]:
    return take_rows(table, table[0].size, row).T.reshape(*table.shape[1:], -1)


class Tilt(NamedTuple):
    """Within one stage, the log of h's ratio is linear in the counts and in time."""

    terms: Float[Array, "size+2 channels lanes"]  # the factors of each count, of the share of the stage gone, and of 1

    def __call__(
        self, states: NetworkState, share: Float[Array, "particles lanes"], mild: Bool[Array, ""] | bool
    ) -> Array:
        variables = [*states.reshape(-1, *share.shape).astype(float), share, 1]
        z = add_up(term[:, None] * variable for term, variable in zip(self.terms, variables, strict=True))
        # Slower than exp(z), so that a particle far from the outline is not given a wild weight.
        bounded = jnp.where(jnp.abs(z) < _MOST_TILT, jnp.abs(z), _MOST_TILT)
        size = 1 + bounded * (1 + bounded * jnp.where(mild, 0, 0.5))
        return jnp.where(z > 0, size, 1 / size)


class LookAhead(NamedTuple):
    tilts: Float[Array, "rows stages size+2 channels"]
    # The log of h at the start of each gap:
    centre: Float[Array, "rows size"]
    slope: Float[Array, "rows size"]
    curvature: Float[Array, "rows size size"]

    @staticmethod
    def of(
        changes: Changes,
        means: Float[Array, "rows knots size"],
        slopes: Float[Array, "rows knots size"],
        curvatures: Float[Array, "rows knots size size"],
    ) -> "LookAhead":
        """From the log of h about the means, at the ends of the stages."""
        changes = changes.astype(float)
        bend = changes @ (curvatures[:, :-1] + curvatures[:, 1:]) / 2
        at_start = slopes[:, :-1] @ changes.T + (bend * (means[:, :-1, None] - changes / 2)).sum(-1)
        onward = jnp.diff(slopes, axis=1) @ changes.T + (bend * jnp.diff(means, axis=1)[:, :, None]).sum(-1)
        tilts = jnp.concatenate([-jnp.swapaxes(bend, 2, 3), onward[:, :, None], at_start[:, :, None]], 2)
        return LookAhead(tilts, means[:, 0], slopes[:, 0], curvatures[:, 0])

    def without_tilts(self) -> "LookAhead":
        return self._replace(tilts=jnp.zeros_like(self.tilts[:, :1]))

    @property
    def stages(self) -> int:
        return self.tilts.shape[1]

    def tilt(self, row: Int[Array, " lanes"], stage: Int[Array, ""]) -> Tilt:
        return Tilt(_of_row(self.tilts.reshape(-1, *self.tilts.shape[2:]), row * self.stages + stage))

    def log_promise(self, row: Int[Array, " lanes"], states: NetworkState) -> Float[Array, "particles lanes"]:
        """The log of h at the start of the row's gap."""
        centre, slope, curvature = (_of_row(table, row)[..., None, :] for table in self[1:])
        away = states.reshape(-1, *states.shape[2:]) - centre
        value = add_up(away * (slope - add_up(curvature * away[:, None]) / 2))
        # With a Gaussian's tails, a path that the approximation underrates would get a huge weight, and stick.
        return jnp.where(jnp.isfinite(value), jnp.sign(value) * _TAIL * jnp.log1p(jnp.abs(value) / _TAIL), 0)
