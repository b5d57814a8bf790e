"""Evidence as the samplers see it: log likelihoods of numbered entries, and hazards that accrue over time.

Entry 0 says nothing. Finite nodes read both from tables; count nodes evaluate functions.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..._backend.lanes import pointwise, take
from ..._numerics.scaled import Scaled
from ..status import Fault, at_node, flag
from .rates import State, as_argument


class TableObservations(eqx.Module):
    log_likelihoods: Float[Array, "rows states"]
    row_of_entry: Int[Array, " entries"] | None  # None if they are the same
    hazards: Float[Array, "members states"] | None
    intensities: Float[Array, "rows states"] | None  # in the rows of Poisson events; elsewhere 1

    def row_of(self, entry: Int[Array, "..."]) -> Int[Array, "..."]:
        return entry if self.row_of_entry is None else take(self.row_of_entry, entry)

    def rows_on_host(self, entries: Int[np.ndarray | Array, "..."]) -> Int[np.ndarray, "..."]:
        return np.asarray(entries if self.row_of_entry is None else np.asarray(self.row_of_entry)[entries])

    def likelihood(self, entry: Int[Array, "..."], state: State) -> Scaled:
        value = Scaled.from_log(self.log_likelihood(entry, state))
        if self.intensities is None:
            return value
        intensity = take(self.intensities, self.row_of(entry) * self.intensities.shape[1] + state[0])
        return Scaled.of(intensity).where(intensity == 0, value)

    def log_likelihood(
        self, entry: Int[Array, "..."], state: State, *, differentiable: bool = False
    ) -> Float[Array, "..."]:
        return take(self.log_likelihoods, self.row_of(entry) * self.log_likelihoods.shape[1] + state[0])

    def hazard(self, member: Int[Array, ""], state: State) -> Float[Array, "..."] | float:
        return 0.0 if self.hazards is None else take(self.hazards, member * self.hazards.shape[1] + state[0])

    def fault(self, node: Array, member: Array, entry: Array, state: State) -> Int[Array, "..."]:
        return jnp.zeros((), jnp.int32)  # tables are checked once, when they are built

    def hazard_fault(self, node: Array, member: Array, state: State) -> Int[Array, "..."]:
        return jnp.zeros((), jnp.int32)


class Likelihood(eqx.Module):
    """All entries that share one function."""

    function: Callable
    values: Shaped[Array, "rows ..."]
    row_of_entry: Int[Array, " entries"]  # -1 for the entries of other functions
    species: int = eqx.field(static=True)  # 0 for a function of one tally

    def __call__(self, entry: Int[Array, "..."], state: State, differentiable: bool) -> Float[Array, "..."]:
        row = take(self.row_of_entry, entry)
        applies, function, values = row >= 0, self.function, self.values
        if differentiable:
            # A masked -inf still has a NaN gradient, so idle points borrow the arguments of a real one.
            real = jnp.argmax(applies)
            row, state = jax.tree.map(lambda part: jnp.where(applies, part, part[real]), (row, state))
            # Where there is none to borrow from, no gradient may pass at all.
            function, values = jax.tree.map(
                lambda leaf: (
                    jnp.where(applies[real], leaf, jax.lax.stop_gradient(leaf)) if eqx.is_inexact_array(leaf) else leaf
                ),
                (function, values),
            )
        values = values.reshape(len(values), -1)
        parts = [take(values, jnp.maximum(row, 0) * values.shape[1] + part) for part in range(values.shape[1])]

        def one(parts: list[Array], state: State) -> Float[Array, ""]:
            value = jnp.stack(parts).reshape(self.values.shape[1:])
            return jnp.asarray(function(value, as_argument(state, self.species)), float).reshape(())

        return jnp.where(applies, pointwise(one, parts, state), 0)


class Hazard(eqx.Module):
    function: Callable
    applies: Bool[Array, " members"]
    species: int = eqx.field(static=True)

    def __call__(self, member: Int[Array, ""], state: State) -> Float[Array, "..."]:
        values = pointwise(
            lambda state: jnp.asarray(self.function(jnp.stack(state)), float).reshape(()), state[: self.species]
        )
        return jnp.where(self.applies[member], values, 0)


class FunctionObservations(eqx.Module):
    likelihoods: tuple[Likelihood, ...]
    hazards: tuple[Hazard, ...] | None

    def log_likelihood(
        self, entry: Int[Array, "..."], state: State, *, differentiable: bool = False
    ) -> Float[Array, "..."]:
        return sum((likelihood(entry, state, differentiable) for likelihood in self.likelihoods), jnp.zeros(()))

    def hazard(self, member: Int[Array, ""], state: State) -> Float[Array, "..."] | float:
        return sum((hazard(member, state) for hazard in self.hazards or ()), 0.0)

    def fault(self, node: Array, member: Array, entry: Array, state: State) -> Int[Array, "..."]:
        word = flag(~(self.log_likelihood(entry, state) < jnp.inf), Fault.NAN_LIKELIHOOD, entry)
        return jnp.maximum(word, self.hazard_fault(node, member, state))

    def hazard_fault(self, node: Array, member: Array, state: State) -> Int[Array, "..."]:
        words = (flag_intensity(hazard(member, state), node) for hazard in self.hazards or ())
        return functools.reduce(jnp.maximum, words, jnp.zeros((), jnp.int32))


def flag_intensity(intensity: Float[Array, "..."], node: Array | int) -> Int[Array, "..."]:
    kind = jnp.maximum(flag(intensity < 0, Fault.NEGATIVE_INTENSITY), flag(~(intensity < jnp.inf), Fault.NAN_INTENSITY))
    return at_node(kind, node)


Observations = TableObservations | FunctionObservations
