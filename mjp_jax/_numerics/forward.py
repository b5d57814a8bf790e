"""The forward pass of a hidden Markov model (Rabiner 1989), with its smoother.

One step, `combine`, multiplies by a matrix and a likelihood. From a law it gives the serial pass; from a matrix it
gives the products of a parallel one. It works on two kinds of number, which are arrays [row, state, lane]:

`Plain` floats are fast, and underflow. With a `doubt`, every step adds a floor that dwarfs whatever was lost, and
follows the share of the result that stems from floors. If that is negligible, so was the loss. Without one they can be
NumPy's, with more axes in front.

`Guarded` numbers have a scale each, so they lose no state however unlikely, and keep their derivatives at zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import HostOrTraced, namespace
from .._backend.lanes import largest, total
from .exponential import multiply
from .scaled import Scaled
from .segments import CONTINUES, Segments, Steps
from .weights import peak, safe_log

Laws = Float[HostOrTraced, "... state lane"]
ByLane = Float[HostOrTraced, "... lane"]

_GATHERED_AT_ONCE = 2**24


def _fixed(values: HostOrTraced) -> HostOrTraced:
    return values if isinstance(values, np.ndarray) else lax.stop_gradient(values)


def _sum_of_all(values: Float[HostOrTraced, "... row state lane"]) -> ByLane:
    return values.sum((-3, -2)) if isinstance(values, np.ndarray) else total(values.reshape(-1, values.shape[-1]))


class Plain(NamedTuple):
    """Matrices have rows that sum to at most 1, and likelihoods are at most 1."""

    values: Float[HostOrTraced, "... row state lane"]
    doubt: Float[Array, "row state lane"] | None = None

    def times(self, matrix: "Plain") -> "Plain":
        values = multiply(self.values, matrix.values)
        if self.doubt is None:
            return Plain(values)
        doubt = multiply(self.doubt, _fixed(matrix.values))
        return Plain(values, doubt if matrix.doubt is None else doubt + multiply(_fixed(self.values), matrix.doubt))

    def weighed(self, likelihood: "Plain") -> "Plain":
        if self.doubt is None:
            return Plain(self.values * likelihood.values)
        floor = 1e-20 if self.values.dtype == jnp.float32 else 1e-150
        return Plain(self.values * likelihood.values + floor, self.doubt * _fixed(likelihood.values) + floor)

    def normalised(self) -> tuple["Plain", ByLane]:
        """And the log of the factor taken out, which has no derivative: that stays in the numbers."""
        size = _sum_of_all(_fixed(self.values))
        xp = np if isinstance(size, np.ndarray) else jnp
        unit = (1 / xp.where(size > 0, size, 1))[..., None, None, :]
        with np.errstate(divide="ignore"):
            return jax.tree.map(lambda part: part * unit, self), xp.log(size)

    def closed(self) -> tuple[Float[Array, " lane"], Float[Array, " lane"]]:
        """Of normalised laws: a term of value 0 that has the derivatives, and the share in doubt."""
        size = _sum_of_all(self.values)
        return safe_log(size), jnp.zeros_like(size) if self.doubt is None else _sum_of_all(self.doubt)

    def with_doubt(self) -> "Plain":
        return self if self.doubt is not None else self._replace(doubt=jnp.zeros_like(self.values))

    def shares(self) -> Laws:
        return self.values[..., 0, :, :]

    def smoothed(self, matrix: "Plain", later: Laws) -> Laws:
        predicted = multiply(self.values, matrix.values)[..., 0, :, :]
        ratio = later / namespace(predicted).where(predicted > 0, predicted, 1)
        return self.shares() * multiply(matrix.values, ratio[..., None, :])[..., 0, :]


class Guarded(NamedTuple):
    numbers: Scaled  # [row, state, lane]
    flat: Bool[Array, "row state lane"]  # a product of two zeros
    doubt: Float[Array, "row state lane"]  # the share that rests on upper bounds

    @staticmethod
    def of(numbers: Scaled, doubt: Array | float = 0.0) -> "Guarded":
        return Guarded(numbers, jnp.zeros(numbers.unit.shape, bool), jnp.zeros_like(numbers.unit) + doubt)

    def _times(self, other: "Guarded") -> "Guarded":
        flat = self.flat | other.flat | self.numbers.both_zero(other.numbers)
        return Guarded(self.numbers.times(other.numbers), flat, jnp.maximum(self.doubt, other.doubt))

    def _summed(self) -> "Guarded":
        """Over the leading axis."""
        terms = lax.stop_gradient(self.numbers.terms(self.flat)[0])
        return Guarded.of(self.numbers.sum(self.flat), total(terms * self.doubt) / jnp.maximum(total(terms), 1))

    def times(self, matrix: "Guarded") -> "Guarded":
        sources = jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1)[:, :, None], self)
        return sources._times(jax.tree.map(lambda part: part[:, None], matrix))._summed()

    def weighed(self, likelihood: "Guarded") -> "Guarded":
        return self._times(likelihood)

    def normalised(self) -> tuple["Guarded", ByLane]:
        logs = self.numbers.log
        shift = jnp.nan_to_num(largest(logs.reshape(-1, logs.shape[-1])), neginf=0)
        return self._replace(numbers=self.numbers._replace(scale=self.numbers.scale - shift)), shift

    def closed(self) -> tuple[Float[Array, " lane"], Float[Array, " lane"]]:
        whole, _, doubt = jax.tree.map(lambda part: part[0], self)._summed()
        return jnp.where(whole.unit == 0, -jnp.inf, whole.scale + safe_log(whole.unit)), doubt

    def with_doubt(self) -> "Guarded":
        return self

    def shares(self) -> Laws:
        return _shares(self.numbers.log[0])

    def smoothed(self, matrix: "Guarded", later: Laws) -> Laws:
        earlier = (_shares(self.numbers.log[0][:, None] + matrix.numbers.log) * later).sum(1)
        return earlier / total(earlier)


def _shares(logs: Float[Array, "state ..."]) -> Float[Array, "state ..."]:
    weights = jnp.exp(logs - peak(logs))
    return weights / jnp.maximum(total(weights), 1)


class Lookup(NamedTuple):
    """Its entries lie along the last axis. Each has a factor beside it, which has no derivative."""

    entries: PyTree  # Plain or Guarded
    log_factors: Float[HostOrTraced, "... entry"]


class Tables(NamedTuple):
    """The parameters' part of the model. Laws and likelihoods have one row."""

    laws: PyTree
    matrices: Lookup
    likelihoods: Lookup


def combine(before: PyTree, matrix: Lookup, likelihood: Lookup) -> tuple[PyTree, ByLane]:
    """The product, normalised, and the log of its size."""
    after, log_size = before.times(matrix.entries).weighed(likelihood.entries).normalised()
    return after, log_size + matrix.log_factors + likelihood.log_factors


def _pick(table: PyTree, index: HostOrTraced) -> PyTree:
    return jax.tree.map(lambda part: part[..., index] if isinstance(part, np.ndarray) else _gather(part, index), table)


def _gather(table: Array, index: Array) -> Array:
    rows = jnp.moveaxis(table, -1, 0).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.moveaxis(rows, index.ndim - 1, -1)


def _scan(step: Callable, carry: PyTree, indices: PyTree, tables: tuple, *, reverse: bool = False) -> tuple:
    """`step(carry, indices, *entries)` over the depth, where each table is read at its own of the `indices`."""
    depth, lanes = indices[0].shape
    if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves((carry, tables))):
        results: list = [None] * depth
        for level in reversed(range(depth)) if reverse else range(depth):
            own = [index[level] for index in indices]
            carry, results[level] = step(carry, own, *map(_pick, tables, own))
        return carry, jax.tree.map(lambda *parts: np.array(parts), *results)

    def is_early(table: PyTree) -> bool:
        """Reading within the loop would give a gradient of the whole table's size at every step."""
        leaf = jax.tree.leaves(table)[0]
        return leaf.shape[-1] > lanes or leaf[..., 0].size * depth * lanes <= _GATHERED_AT_ONCE

    tables, indices = jax.tree.map(jnp.asarray, (tables, tuple(indices)))
    early = [_pick(table, index) if is_early(table) else None for table, index in zip(tables, indices, strict=False)]

    def turn(carry: PyTree, given: tuple) -> tuple:
        entries = (
            _pick(*late) if read is None else read for read, *late in zip(given[1], tables, given[0], strict=False)
        )
        return step(carry, given[0], *entries)

    return lax.scan(turn, carry, (indices, early), reverse=reverse)


def filtered(tables: Tables, steps: Steps) -> tuple[PyTree, Float[HostOrTraced, "depth ... lane"]]:
    """The law after each step, and the log of the step's size."""

    def advance(law: PyTree, own: list, first: PyTree, matrix: Lookup, likelihood: Lookup) -> tuple:
        where = (np if isinstance(matrix.log_factors, np.ndarray) else jnp).where
        before = jax.tree.map(lambda old, new: where(own[3] == CONTINUES, old, new), law, first)
        after, log_size = combine(before, matrix, likelihood)
        return after, (after, log_size)

    start = steps.start * (steps.start != CONTINUES)
    return _scan(advance, _pick(tables.laws, start[0]), (start, *steps[1:], steps.start), tuple(tables))[1]


def _ends(steps: Steps) -> Bool[HostOrTraced, "depth lane"]:
    return namespace(steps).concatenate([steps.start[1:] != CONTINUES, np.ones(steps.start[:1].shape, bool)])


def smoothed(tables: Tables, steps: Steps) -> tuple[Float[HostOrTraced, "depth ... state lane"], PyTree]:
    """The law after each step, given its whole segment; and the filter's."""
    laws, _ = filtered(tables, steps)
    xp = np if isinstance(tables.matrices.log_factors, np.ndarray) else jnp

    def retreat(later: Laws, own: list, matrix: Lookup) -> tuple[Laws, Laws]:
        law = jax.tree.map(lambda part: part[own[2][0]], laws)
        return (xp.where(own[1], law.shares(), law.smoothed(matrix.entries, later)),) * 2

    depth, last = len(steps.start), jax.tree.map(lambda part: part[-1], laws).shares()
    indices = (xp.roll(steps.matrix, -1, 0), _ends(steps), np.arange(depth)[:, None])
    return last[None] if depth == 1 else _scan(retreat, last, indices, (tables.matrices,), reverse=True)[1], laws


def at_start(tables: Tables, steps: Steps, after_first: Laws) -> Laws:
    """The smoothed law before the first step."""
    return _pick(tables.laws, steps.start[0]).smoothed(_pick(tables.matrices.entries, steps.matrix[0]), after_first)


def _with_products(tables: Tables, blocks: Steps) -> Tables:
    is_checked, matrices = tables.laws.doubt is not None, tables.matrices
    kept = matrices.entries.with_doubt() if is_checked else matrices.entries

    def advance(before: PyTree, _: list, matrix: Lookup, likelihood: Lookup) -> tuple:
        return combine(before, matrix, likelihood)

    (first, log_first), likelihood = _pick((kept, matrices.log_factors), blocks.matrix[0]), tables.likelihoods
    likelihood = _pick(likelihood, blocks.likelihood[0])
    first, log_size = first.weighed(likelihood.entries).normalised()
    products, logs = _scan(advance, first, (blocks.matrix[1:], blocks.likelihood[1:]), tables[1:])
    added = Lookup(products, log_first + likelihood.log_factors + log_size + logs.sum(0))
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), Lookup(kept, matrices.log_factors), added)
    return tables._replace(matrices=joined)


def log_terms(tables: Tables, segments: Segments) -> tuple[Float[Array, "depth lane"], Float[Array, ""]]:
    """Terms that add up to each segment's log likelihood, and the largest share of one that is in doubt."""
    tables = jax.tree.map(jnp.asarray, tables)
    for blocks in segments.blocks:
        tables = _with_products(tables, blocks)
    laws, log_sizes = filtered(tables, segments.slots)
    (rest, doubt), ends = jax.vmap(lambda law: law.closed())(laws), _ends(segments.slots)
    return log_sizes + jnp.where(ends, rest, 0), jnp.where(ends & (segments.weights > 0), doubt, 0).max()


def weighted_sum(terms: Float[HostOrTraced, "*shape"], weights: Float[HostOrTraced, "*shape"]) -> Float[Array, ""]:
    """A weight of 0 leaves its term out, even an infinite one."""
    xp = namespace(terms, weights) if isinstance(terms, np.ndarray) else jnp
    return jnp.asarray((weights * xp.where((weights > 0) | xp.isfinite(terms), terms, 0)).sum())
