"""The forward pass of a hidden Markov model (Rabiner 1989), with its smoother and its derivative.

One step, `combine`, multiplies by a matrix and a likelihood. From a law it gives the serial pass; from a matrix it
gives the products of a parallel one. It works on either kind of number in `laws.py`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import HostOrTraced, namespace
from .._backend.lanes import add_up, fused_total, row, with_row
from .._backend.sizes import LEAST_ROOM
from .exponential import Matrices
from .laws import ByLane, Exponents, Guarded, Laws, Plain
from .segments import CONTINUES, Segments, Steps

_MANY_STEPS = 2**12  # whose gradient stores only the laws, and works each step out again
_FEW_ENTRIES = 8

Depth = Int[Array, ""] | None  # of the steps that are not padding, where that saves time


class Lookup(NamedTuple):
    """Its entries lie along the last axis. Each has a factor beside it."""

    entries: PyTree  # Plain or Guarded; or, of matrices, Generators
    log_factors: Float[HostOrTraced, "... entry"]
    places: Int[Array, " numbers"] | None = None  # of the entries that steps have numbers for, unless those agree

    def at(self, number: HostOrTraced) -> HostOrTraced:
        return number if self.places is None else self.places[number]


class Generators(NamedTuple):
    """In place of matrices that few steps would share: each is the exponential of a generator times a length."""

    rates: Matrices  # by regime; or the matrix itself, of a jump
    regime: Int[HostOrTraced, " entry"]
    length: Float[HostOrTraced, " entry"]  # -1 for a jump

    def scaled(self, rates: Matrices, entry: Int[Array, "... lane"]) -> Exponents:
        length = jnp.asarray(self.length)[entry]
        return Exponents(rates * jnp.abs(length)[..., None, None, :], length < 0)


class Tables(NamedTuple):
    """The parameters' part of the model. Laws and likelihoods have one row."""

    laws: PyTree
    matrices: Lookup
    likelihoods: Lookup


def combine(before: PyTree, matrix: PyTree, likelihood: PyTree) -> tuple[PyTree, ByLane]:
    """The product, normalised, and the log of its size."""
    return before.times(matrix).weighed(likelihood).normalised()


def _pick(table: PyTree, index: HostOrTraced) -> PyTree:
    return jax.tree.map(lambda part: part[..., index] if isinstance(part, np.ndarray) else _gather(part, index), table)


def _gather(table: Array, index: Array) -> Array:
    rows = jnp.moveaxis(table, -1, 0).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.moveaxis(rows, index.ndim - 1, -1)


def scan_steps(
    step: Callable, carry: PyTree, given: PyTree, tables: list[tuple], depth: Depth = None, *, reverse: bool = False
) -> PyTree:
    """The stacked results of `step(carry, given, *entries)`. Each table comes with the index of its entries."""
    count, lanes = jax.tree.leaves((tables and tables[0][1], given))[0].shape[:2]
    if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves((carry, given, tables))):
        results: list = [None] * count
        for level in reversed(range(count)) if reverse else range(count):
            own = jax.tree.map(lambda part, level=level: part[level], given)
            carry, results[level] = step(carry, own, *(_pick(table, index[level]) for table, index in tables))
        return jax.tree.map(lambda *parts: np.array(parts), *results)

    def is_early(table: PyTree) -> bool:
        """Reading within the loop would give a gradient of the whole table's size at every step."""
        is_guarded = Guarded in (type(table), type(carry))  # plain numbers' derivatives never go back through the loop
        return is_guarded and jax.tree.leaves(table)[0].shape[-1] > max(lanes, _FEW_ENTRIES)

    carry, given, tables = jax.tree.map(jnp.asarray, (carry, given, tables))
    inputs = given, [_pick(table, index) if is_early(table) else index for table, index in tables]

    def turn(carry: PyTree, own: tuple) -> tuple:
        pairs = zip(tables, own[1], strict=True)
        return step(carry, own[0], *(read if is_early(table) else _pick(table, read) for (table, _), read in pairs))

    if depth is None or count > LEAST_ROOM:  # under `vmap`, a scan keeps each step's numbers together
        return lax.scan(
            jax.checkpoint(turn, prevent_cse=False) if count * lanes > _MANY_STEPS else turn,
            carry,
            inputs,
            reverse=reverse,
        )[1]

    def fill(done: Array, loop: tuple) -> tuple:
        level = depth - 1 - done if reverse else done
        carry, result = turn(loop[0], jax.tree.map(lambda part: row(part, level), inputs))
        return carry, jax.tree.map(lambda rows, own: with_row(rows, level, own), loop[1], result)

    shapes = jax.eval_shape(turn, carry, jax.tree.map(lambda part: part[0], inputs))[1]
    blank = jax.tree.map(lambda part: jnp.zeros((count, *part.shape), part.dtype), shapes)
    return lax.fori_loop(0, depth, fill, (carry, blank))[1]


def _matrices_of(entries: PyTree, index: HostOrTraced) -> tuple[tuple, Callable]:
    """A table for `scan_steps`, and what makes a step's matrix of its entry and its own index."""
    if isinstance(entries, Generators):
        table = entries.rates, jnp.asarray(entries.regime)[index]
        return table, entries.scaled
    return (entries, index), lambda matrix, _: matrix


def _first_laws(tables: Tables, steps: Steps) -> tuple:
    return tables.laws, steps.start * (steps.start != CONTINUES)


def _likelihoods_of(tables: Tables, steps: Steps) -> tuple:
    return tables.likelihoods.entries, tables.likelihoods.at(steps.likelihood)


def _before(law: PyTree, first: PyTree, start: HostOrTraced) -> PyTree:
    where = (np if isinstance(start, np.ndarray) else jnp).where
    return jax.tree.map(lambda old, new: where(start == CONTINUES, old, new), law, first)


def filtered(tables: Tables, steps: Steps, depth: Depth = None) -> tuple[PyTree, Float[HostOrTraced, "depth ... lane"]]:
    """The law after each step, and the log of the step's size without the tables' factors."""
    matrices, as_matrix = _matrices_of(tables.matrices.entries, steps.matrix)

    def advance(law: PyTree, own: Steps, first: PyTree, matrix: PyTree, likelihood: PyTree) -> tuple:
        after, log_size = combine(_before(law, first, own.start), as_matrix(matrix, own.matrix), likelihood)
        return after, (after, log_size)

    lookups = [laws := _first_laws(tables, steps), matrices, _likelihoods_of(tables, steps)]
    return scan_steps(advance, _pick(tables.laws, laws[1][0]), steps, lookups, depth)


def _ends(steps: Steps) -> Bool[HostOrTraced, "depth lane"]:
    return namespace(steps).concatenate([steps.start[1:] != CONTINUES, np.ones(steps.start[:1].shape, bool)])


def smoothed(tables: Tables, steps: Steps) -> tuple[Float[HostOrTraced, "depth ... state lane"], PyTree]:
    """The law after each step, given its whole segment; and the filter's."""
    laws, _ = filtered(tables, steps)
    xp = np if isinstance(tables.matrices.log_factors, np.ndarray) else jnp

    def retreat(later: Laws, own: tuple, matrix: PyTree) -> tuple[Laws, Laws]:
        return (xp.where(own[0], own[1].shares(), own[1].smoothed(matrix, later)),) * 2

    last, onward = jax.tree.map(lambda part: part[-1], laws).shares(), xp.roll(steps.matrix, -1, 0)
    return scan_steps(retreat, last, (_ends(steps), laws), [(tables.matrices.entries, onward)], reverse=True), laws


def at_start(tables: Tables, steps: Steps, after_first: Laws) -> Laws:
    """The smoothed law before the first step."""
    return _pick(tables.laws, steps.start[0]).smoothed(_pick(tables.matrices.entries, steps.matrix[0]), after_first)


def _log_factors(tables: Tables, steps: Steps) -> Float[Array, "depth lane"]:
    return tables.matrices.log_factors[steps.matrix] + tables.likelihoods.log_factors[_likelihoods_of(tables, steps)[1]]


def _with_products(tables: Tables, blocks: Steps) -> Tables:
    is_checked, (matrices, log_factors, _) = tables.laws.doubt is not None, tables.matrices
    likelihoods, places = _likelihoods_of(tables, blocks)
    kept = matrices.with_doubt() if is_checked else matrices

    def advance(before: PyTree, given: tuple) -> tuple[PyTree, Array]:
        return combine(before, *given)

    first = _pick(kept, blocks.matrix[0]).weighed(_pick(likelihoods, places[0]))
    rest = _pick(matrices, blocks.matrix[1:]), _pick(likelihoods, places[1:])
    first, log_size = first.normalised()
    products, logs = lax.scan(advance, first, rest)
    added = Lookup(products, log_size + logs.sum(0) + _log_factors(tables, blocks).sum(0))
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), Lookup(kept, log_factors), added)
    return tables._replace(matrices=joined)


def _terms(tables: Tables, steps: Steps, depth: Depth) -> tuple[tuple[Array, Array], tuple[PyTree, Array]]:
    laws, log_sizes = filtered(tables, steps, depth)
    rest, doubt = jax.vmap(lambda law: law.closed())(laws)
    return (log_sizes + jnp.where(_ends(steps), rest, 0), doubt), (laws, log_sizes)


@jax.custom_jvp
def _plain_terms(tables: Tables, steps: Steps, depth: Depth) -> tuple[Array, Array]:
    return _terms(tables, steps, depth)[0]


@functools.partial(_plain_terms.defjvp, symbolic_zeros=True)
def _by_backward_pass(primals: tuple, tangents: tuple) -> tuple:
    """Baum and Welch's pass gives each step's derivatives. It stores one vector a step, where JAX would store all."""
    (tables, steps, depth), change = primals, tangents[0]
    (terms, doubt), (laws, log_sizes) = _terms(tables, steps, depth)
    entries, values = tables.matrices.entries, laws.values
    matrices, as_matrix = _matrices_of(entries, steps.matrix)
    sizes = fused_total(jnp.moveaxis(values, 2, 0))[:, None]
    at_ends = jnp.where(_ends(steps)[:, None, None], 1 / jnp.where(sizes > 0, sizes, jnp.inf), -1)
    unit = jnp.where(log_sizes > -jnp.inf, jnp.exp(-lax.stop_gradient(log_sizes)), 0)[:, None, None]
    firsts, starts = _first_laws(tables, steps)
    before = jnp.where(steps.start[:, None, None] == CONTINUES, jnp.roll(values, 1, 0), _pick(firsts.values, starts))

    def retreat(later: Array, own: tuple, matrix: PyTree, likelihood: Plain) -> tuple:
        at_end, unit, before, index = own
        weight = jnp.where(at_end < 0, later, at_end) * unit
        predicted, earlier, by_matrix = as_matrix(matrix, index).adjoint(before, weight * likelihood.values)
        return earlier, (earlier, by_matrix, predicted * weight)

    lookups = [matrices, likelihoods := _likelihoods_of(tables, steps)]
    given = at_ends, unit, before, steps.matrix
    by_law, by_matrix, by_likelihood = scan_steps(retreat, 0 * values[0], given, lookups, depth, reverse=True)
    moved, by_law = change.matrices.entries, jnp.where(steps.start[:, None, None] == CONTINUES, 0, by_law)
    parts = [(by_likelihood, change.likelihoods.entries.values, likelihoods[1]), (by_law, change.laws.values, starts)]
    slope = jnp.zeros_like(terms)
    if isinstance(entries, Generators):
        parts.append((by_matrix * jnp.abs(entries.length[steps.matrix])[:, None, None], moved.rates, matrices[1]))
        if not isinstance(moved.length, SymbolicZero):
            slope = (by_matrix * _pick(entries.rates, matrices[1])).sum((1, 2)) * moved.length[steps.matrix]
    elif not isinstance(moved.values, SymbolicZero):
        slope = _bilinear(before[:, 0], moved.values, steps.matrix, by_matrix[:, 0])
    for local, table, index in parts:
        slope += 0 if isinstance(table, SymbolicZero) else (local * _pick(table, index)).sum((1, 2))
    return (terms, doubt), (slope, jnp.zeros_like(doubt))


def _bilinear(left: Laws, matrices: Matrices, index: Int[Array, "depth lane"], right: Laws) -> Array:
    """Its transpose is a scatter, which for a few matrices is far slower than a product."""
    if (count := matrices.shape[-1]) > _FEW_ENTRIES:
        return (left[:, :, None] * _pick(matrices, index) * right[:, None]).sum((1, 2))
    by_entry = (jnp.where(index[:, None] == entry, left, 0) for entry in range(count))
    products = (
        jnp.einsum("dil,ij->djl", own, matrices[..., entry], precision="highest") for entry, own in enumerate(by_entry)
    )
    return (add_up(products) * right).sum(1)


def log_terms(tables: Tables, segments: Segments) -> tuple[Float[Array, "depth lane"], Float[Array, ""]]:
    """Terms that add up to each segment's log likelihood, and the largest share of one that is in doubt."""
    tables, slots = jax.tree.map(jnp.asarray, (tables, segments.slots))
    for blocks in segments.blocks:
        tables = _with_products(tables, blocks)
    if isinstance(tables.laws, Plain):
        terms, doubt = _plain_terms(tables, slots, segments.depth)
    else:
        (terms, doubt), _ = _terms(tables, slots, None)
    return terms + _log_factors(tables, slots), jnp.where(_ends(slots) & (segments.weights > 0), doubt, 0).max()


def weighted(terms: Float[HostOrTraced, "*shape"], weights: Float[HostOrTraced, "*shape"]) -> Float[Array, "*shape"]:
    """A weight of 0 leaves its term out, even an infinite one."""
    xp = namespace(terms, weights) if isinstance(terms, np.ndarray) else jnp
    return jnp.asarray(weights * xp.where((weights > 0) | xp.isfinite(terms), terms, 0))
