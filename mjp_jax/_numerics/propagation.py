"""Vectors times the exponentials of their own generators, by the uniformized series (Jensen 1953), with no matrix.

No term is negative. The series is cut where a bound puts the relative error of every element under rounding (Xue and
Ye 2013). Where that would take too many terms, the lanes go through the dense exponential, as do all derivatives of
what is computed here.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import HostOrTraced
from .._backend.fusion import Tree, stored
from .._backend.lanes import largest, row, shared_max, with_row
from .exponential import Matrices, exponential, multiply

Rows = Float[Array, "rows states lanes"]

_MOST_EVENTS = 12  # expected in one gap, in the fastest state
_TERMS_IN_A_TURN = 4  # of a loop, each of which costs as much as a term
_GRID = 8  # steps to an event, in the table of the terms that are needed


@functools.cache
def _terms_needed(bits: int) -> Int[np.ndarray, " events"]:
    """After which the series of exp(events) has a negligible tail."""
    events, count = np.arange(_MOST_EVENTS * _GRID + 1)[:, None] / _GRID, np.arange(1, 6 * _MOST_EVENTS + 20)
    tails = np.cumprod(events / count, 1)[:, ::-1].cumsum(1)[:, ::-1]
    return (tails > (1e-7 if bits == 32 else 1e-14)).sum(1).astype(np.int32)


def _turns(terms: HostOrTraced, states: int) -> HostOrTraced:
    """A state may be reached by no fewer jumps than there are other states, and needs as many terms more."""
    return -(-(terms + states - 1) // _TERMS_IN_A_TURN)


def _by_series_or_densely(generators: Matrices, by_series: Callable[..., Tree], densely: Callable[[], Tree]) -> Tree:
    """`by_series` is given the generators plus their fastest rates, the factor that undoes that, and its turns."""
    states, needed = len(generators), _terms_needed(8 * generators.dtype.itemsize)
    fastest = largest(-jnp.diagonal(generators).T)
    place = shared_max(jnp.ceil(jnp.where(fastest < _MOST_EVENTS, fastest, _MOST_EVENTS + 1) * _GRID))

    def series() -> Tree:
        shifted = stored(generators + np.eye(states)[..., None] * fastest)
        return by_series(shifted, jnp.exp(-fastest), _turns(jnp.asarray(needed)[place], states))

    return lax.cond(place < len(needed), series, densely)


def _factors(turn: Array) -> Float[Array, " terms"]:
    return 1 / (_TERMS_IN_A_TURN * turn + jnp.arange(1.0, _TERMS_IN_A_TURN + 1))


def _horner(start: Rows, shifted: Matrices, turn: Array, last: Rows) -> list[Rows]:
    """The partial sums of one turn of Horner's scheme. It runs from the end of the list to its beginning."""
    values = [last]
    for factor in _factors(turn)[::-1]:
        values.insert(0, stored(start + multiply(values[0], shifted, kept=False) * factor))
    return values


def _densely(rows: Rows, generators: Matrices) -> Rows:
    return multiply(rows, exponential(generators))


def _adjoint_densely(before: Rows, generators: Matrices, weights: Rows) -> tuple[Rows, Rows, Matrices]:
    after, pull_back = jax.vjp(_densely, before, generators)
    by_row, by_rate = pull_back(weights)
    return after, by_row, by_rate


def _with_derivatives_of(dense: Callable) -> Callable:
    def decorate(function: Callable) -> Callable:
        function = jax.custom_jvp(function)
        function.defjvp(lambda primals, tangents: jax.jvp(dense, primals, tangents))
        return function

    return decorate


@_with_derivatives_of(_densely)
def propagated(rows: Rows, generators: Matrices) -> Rows:
    def by_series(shifted: Matrices, scale: Array, turns: Array) -> Rows:
        return scale * lax.fori_loop(
            0, turns, lambda done, last: _horner(rows, shifted, turns - 1 - done, last)[0], rows
        )

    return _by_series_or_densely(generators, by_series, lambda: _densely(rows, generators))


@_with_derivatives_of(_adjoint_densely)
def adjoint(before: Rows, generators: Matrices, weights: Rows) -> tuple[Rows, Rows, Matrices]:
    """`propagated` of one row, and the gradients of its weighted sum: by the row, and by each rate off the diagonal."""

    def by_series(shifted: Matrices, scale: Array, turns: Array) -> tuple[Rows, Rows, Matrices]:
        def descend(done: Array, kept: Array) -> Array:
            return with_row(
                kept, turns - 1 - done, _horner(before, shifted, turns - 1 - done, row(kept, turns - done))[0]
            )

        def ascend(turn: Array, sums: tuple[Rows, Rows, Matrices]) -> tuple[Rows, Rows, Matrices]:
            weight, by_row, by_rate = sums
            values = _horner(before, shifted, turn, row(kept, turn + 1))[1:]
            for value, factor in zip(values, _factors(turn), strict=True):
                by_row, by_rate = by_row + weight, by_rate + value[0, :, None] * (weight * factor)
                weight = stored(multiply(weight, jnp.swapaxes(shifted, 0, 1), kept=False) * factor)
            return weight, by_row, by_rate

        room = _turns(_terms_needed(8 * generators.dtype.itemsize)[-1], len(generators)) + 1
        kept = lax.fori_loop(0, turns, descend, jnp.broadcast_to(before, (room, *before.shape)))
        last, by_row, by_rate = lax.fori_loop(0, turns, ascend, (weights * scale, 0 * weights, jnp.zeros_like(shifted)))
        return kept[0] * scale, by_row + last, by_rate - jnp.diagonal(by_rate).T[:, None]

    return _by_series_or_densely(generators, by_series, lambda: _adjoint_densely(before, generators, weights))
