"""The two kinds of number of the forward pass. Laws and matrices are both arrays [row, state, lane].

`Plain` floats are fast, and underflow. With a `doubt`, every step adds a floor that dwarfs whatever was lost, and
follows the share of the result that stems from floors. If that is negligible, so was the loss. Without one they can be
NumPy's, with more axes in front.

`Guarded` numbers have a scale each, so they lose no state however unlikely, and keep their derivatives at zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import HostOrTraced, namespace
from .._backend.lanes import largest, total
from . import propagation
from .exponential import Matrices, exponential, multiply, reachable
from .propagation import Rows
from .scaled import Scaled
from .weights import peak, safe_log

Laws = Float[HostOrTraced, "... state lane"]
ByLane = Float[HostOrTraced, "... lane"]


def _fixed(values: HostOrTraced) -> HostOrTraced:
    return values if isinstance(values, np.ndarray) else lax.stop_gradient(values)


def _sum_of_all(values: Float[HostOrTraced, "... row state lane"]) -> ByLane:
    return values.sum((-3, -2)) if isinstance(values, np.ndarray) else total(values.reshape(-1, values.shape[-1]))


class Exponents(NamedTuple):
    """Generators, which may have a sink after the states, in place of their exponentials."""

    values: Matrices
    is_jump: Bool[Array, " lane"]  # then the values are the matrix itself

    def _widened(self, rows: Rows) -> Rows:
        return jnp.pad(rows, [(0, 0), (0, len(self.values) - rows.shape[1]), (0, 0)])

    @property
    def generators(self) -> Matrices:
        return jnp.where(self.is_jump, 0, self.values)

    def applied_to(self, rows: Rows) -> Rows:
        wide = self._widened(rows)
        flowed = propagation.propagated(wide, self.generators)
        return jnp.where(self.is_jump, multiply(wide, self.values, kept=False), flowed)[:, : rows.shape[1]]

    def adjoint(self, before: Rows, weights: Rows) -> tuple[Rows, Rows, Matrices]:
        """The row after it; and the gradients of that row's weighted sum, by the row before and by the values."""
        states, (before, weights) = before.shape[1], map(self._widened, (before, weights))
        jumped = *Plain(self.values).adjoint(before, weights)[:2], before[0, :, None] * weights
        pairs = zip(jumped, propagation.adjoint(before, self.generators, weights), strict=True)
        after, by_row, by_values = (jnp.where(self.is_jump, *pair) for pair in pairs)
        return after[:, :states], by_row[:, :states], by_values


class Plain(NamedTuple):
    """Matrices have rows that sum to at most 1, and likelihoods are at most 1."""

    values: Float[HostOrTraced, "... row state lane"]
    doubt: Float[Array, "row state lane"] | None = None

    def times(self, matrix: "Plain | Exponents") -> "Plain":
        if isinstance(matrix, Exponents):
            rows = matrix.applied_to(jnp.concatenate(jax.tree.leaves(self)))
            return Plain(rows[:1], None if self.doubt is None else _fixed(rows[1:]))
        values = multiply(self.values, matrix.values)
        if self.doubt is None:
            return Plain(values)
        doubt = multiply(self.doubt, _fixed(matrix.values))
        return Plain(values, doubt if matrix.doubt is None else doubt + multiply(_fixed(self.values), matrix.doubt))

    def adjoint(self, before: Rows, weights: Rows) -> tuple[Rows, Rows, Rows]:
        """As for `Exponents`, but the gradient by the values is left as the right factor of an outer product."""
        transposed = jnp.swapaxes(self.values, 0, 1)
        return multiply(before, self.values, kept=False), multiply(weights, transposed, kept=False), weights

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

    @property
    def logs(self) -> Matrices:
        return jnp.log(self.values)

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

    @staticmethod
    def of_gaps(exponents: Matrices, chances: Matrices, reach: Bool[Array, "..."]) -> "Guarded":
        """A chance that is too small to compute is replaced by an upper bound, and is in doubt."""
        states, least = len(chances), 1e8 * jnp.finfo(chances.dtype).tiny
        reach = reach[:states, :states]
        doubtful = reach & (chances < least)
        gaps = Scaled.of(jnp.where(doubtful, least, chances))
        # A long stay can underflow, but where there is no way back its logarithm is known.
        stayed = (chances < least) & ~reach & np.eye(states, dtype=bool)[..., None]
        return Guarded.of(
            Scaled.from_log(jnp.where(stayed, exponents[:states, :states], 0)).where(stayed, gaps), doubtful
        )

    def _times(self, other: "Guarded") -> "Guarded":
        flat = self.flat | other.flat | self.numbers.both_zero(other.numbers)
        return Guarded(self.numbers.times(other.numbers), flat, jnp.maximum(self.doubt, other.doubt))

    def _summed(self) -> "Guarded":
        """Over the leading axis."""
        terms = lax.stop_gradient(self.numbers.terms(self.flat)[0])
        return Guarded.of(self.numbers.sum(self.flat), total(terms * self.doubt) / jnp.maximum(total(terms), 1))

    def times(self, matrix: "Guarded | Exponents") -> "Guarded":
        if isinstance(matrix, Exponents):
            states, exponents = self.flat.shape[1], matrix.generators
            chances = jnp.where(matrix.is_jump, matrix.values, exponential(exponents))[:states, :states]
            gaps = Guarded.of_gaps(exponents, chances, reachable(exponents))
            matrix = jax.tree.map(functools.partial(jnp.where, matrix.is_jump), Guarded.of(Scaled.of(chances)), gaps)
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

    @property
    def logs(self) -> Matrices:
        return self.numbers.log

    def smoothed(self, matrix: "Guarded", later: Laws) -> Laws:
        earlier = (_shares(self.numbers.log[0][:, None] + matrix.numbers.log) * later).sum(1)
        return earlier / total(earlier)


def _shares(logs: Float[Array, "state ..."]) -> Float[Array, "state ..."]:
    weights = jnp.exp(logs - peak(logs))
    return weights / jnp.maximum(total(weights), 1)
