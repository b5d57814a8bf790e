"""A Kalman smoother in information form (Fraser and Potter 1969), for a chain of linear Gaussian moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._backend.fusion import apart
from ..._backend.lanes import add_up, shared_max

_SMALL_STEP, _MOST_DOUBLINGS = 0.25, 24
_RIDGE = 1e-4  # conserved sums make the noise singular


class Move(NamedTuple):
    """x goes to `matrix` x + `shift` + noise."""

    matrix: Float[Array, "*moves size size"]
    shift: Float[Array, "*moves size"]
    covariance: Float[Array, "*moves size size"]


class Quadratic(NamedTuple):
    """The function `slope` x - x `curvature` x / 2."""

    slope: Float[Array, "*moves size"]
    curvature: Float[Array, "*moves size size"]

    def at(self, x: Float[Array, "*moves size"]) -> Float[Array, "*moves"]:
        return (x * (self.slope - (self.curvature * x[..., None, :]).sum(-1) / 2)).sum(-1)


def _product(left: Float[Array, "rows inner moves"], right: Float[Array, "inner columns moves"]) -> Array:
    return apart(add_up(left[:, inner, None] * right[inner] for inner in range(len(right))))


def integrate(
    jacobian: Float[Array, "size size moves"], drift: Float[Array, "size moves"], noise: Float[Array, "size size moves"]
) -> Move:
    """A unit of time of dx = (`jacobian` x + `drift`) dt + noise, by doubling a short step, which suits stiff rates."""
    speed = jnp.abs(jacobian).sum(1).max(0)
    doublings = jnp.clip(jnp.ceil(jnp.log2(speed / _SMALL_STEP)), 0, _MOST_DOUBLINGS)
    step, unit = 2.0**-doublings, jnp.eye(len(drift))[..., None]
    halfway = unit + jacobian * step / 2

    def carried(matrix: Array, move: Move) -> tuple[Array, Array, Array]:
        covariance = _product(_product(matrix, move.covariance), jnp.swapaxes(matrix, 0, 1))
        return _product(matrix, move.matrix), _product(matrix, move.shift[:, None])[:, 0], covariance

    def double(done: Array, move: Move) -> Move:
        matrix, shift, covariance = carried(move.matrix, move)
        twice = Move(matrix, shift + move.shift, covariance + move.covariance)
        return jax.tree.map(lambda new, old: jnp.where(done < doublings, new, old), twice, move)

    change, shift, covariance = carried(halfway, Move(jacobian * step, drift * step, noise * step))
    whole = lax.fori_loop(0, shared_max(jnp.nan_to_num(doublings)), double, Move(unit + change, shift, covariance))
    return Move(*(jnp.moveaxis(part, -1, 0) for part in whole))


class Smoothed(NamedTuple):
    """At the end of each move: the posterior mean, and about it the log likelihood of all seen from there on."""

    mean: Float[Array, "moves size"]
    future: Quadratic
    log_evidence: Float[Array, ""]


@jax.default_matmul_precision("highest")
def smooth(moves: Move, seen: Quadratic) -> Smoothed:
    """`seen` is the log likelihood at the end of each move. The first move must forget where it starts."""
    size = moves.shift.shape[1]
    ridge = _RIDGE * (jnp.diagonal(moves.covariance, axis1=1, axis2=2) + 1)
    roots = jnp.linalg.cholesky(moves.covariance + ridge[:, None] * jnp.eye(size))

    def blur(both: Float[Array, "size+1 size"], root: Float[Array, " size"]) -> tuple[Array, Array]:
        """Noise along one direction at a time needs no solver."""
        along = both @ root
        widening = 1 + jnp.maximum(along[:-1] @ root, 0)
        return both - jnp.outer(along, along[:-1]) / widening, widening

    def retreat(later: Array, step: tuple[Array, Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        matrix, affine, root, own = step
        at_end = later + own
        blurred, widenings = lax.scan(blur, at_end, root.T)
        return affine @ blurred @ matrix, (at_end, blurred, widenings)

    # The curvature with the slope as its last row, so that one product serves both.
    stacked = jnp.concatenate([seen.curvature, seen.slope[:, None]], 1)
    affine = jnp.concatenate([jnp.swapaxes(moves.matrix, 1, 2), -moves.shift[:, None]], 1)
    affine = jnp.pad(affine, [(0, 0), (0, 0), (0, 1)]).at[:, -1, -1].set(1)
    steps = (moves.matrix, affine, roots, stacked)
    at_end, blurred, widenings = lax.scan(retreat, jnp.zeros_like(stacked[0]), steps, reverse=True)[1]

    def advance(mean: Array, step: tuple[Move, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        move, root, blurred = step
        free = move.matrix @ mean + move.shift
        slope = blurred[-1] - blurred[:-1] @ free
        mean = free + root @ (slope @ root)
        return mean, (mean, slope)

    means, slopes = lax.scan(advance, jnp.zeros(size), (moves, roots, blurred))[1]
    surprise = (jnp.einsum("ma,mab->mb", slopes, roots) ** 2).sum() + jnp.log(widenings).sum()
    return Smoothed(means, Quadratic(slopes, at_end[:, :-1]), seen.at(means).sum() - surprise / 2)
