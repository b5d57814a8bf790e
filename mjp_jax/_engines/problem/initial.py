"""The law of a node's first state, given the first states of the nodes that it depends on."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._backend.lanes import pointwise, take
from ..._backend.rng import Stream
from ..._numerics.categorical import Categorical
from .rates import State, as_argument, same


class TableInitial(eqx.Module):
    """Probabilities for finite nodes, in rows [member, subject, *parent states]."""

    table: Categorical
    first_row: Int[Array, " members"]
    strides: Int[Array, "members parents"]
    subject_stride: Int[Array, " members"]

    def own_row(self, member: Array, subject: Array, parents: Sequence[State]) -> Int[Array, "..."]:
        row = subject * self.subject_stride[member]
        for position, parent in enumerate(parents):
            row = row + parent[0] * self.strides[member, position]
        return row

    def prob(self, member: Array, subject: Array, parents: Sequence[State], state: State) -> Float[Array, "..."]:
        return self.table.weight(
            self.table.open(self.first_row[member]), self.own_row(member, subject, parents), state[0]
        )

    def log_prob(self, member: Array, subject: Array, parents: Sequence[State], state: State) -> Float[Array, "..."]:
        windows = self.table.open(self.first_row[member])
        return self.table.log_weight(windows, self.own_row(member, subject, parents), state[0])

    def draw(self, member: Array, subject: Array, parents: Sequence[State], stream: Stream) -> State:
        windows = self.table.open(self.first_row[member])
        return (self.table.draw(windows, self.own_row(member, subject, parents), stream.uniforms(0)),)


class KnownCounts(eqx.Module):
    counts: Int[Array, "members subjects species"]

    def _state(self, member: Array, subject: Array) -> State:
        _, subjects, species = self.counts.shape
        first = (member * subjects + jnp.minimum(subject, subjects - 1)) * species
        return tuple(take(self.counts, first + index) for index in range(species))

    def log_prob(self, member: Array, subject: Array, parents: Sequence[State], state: State) -> Float[Array, "..."]:
        return jnp.where(same(self._state(member, subject), state), 0.0, -jnp.inf)

    def draw(self, member: Array, subject: Array, parents: Sequence[State], stream: Stream) -> State:
        return tuple(jnp.broadcast_to(count, stream.low.shape) for count in self._state(member, subject))


class RandomCounts(eqx.Module):
    sample: Callable
    log_density: Callable
    species: int = eqx.field(static=True)
    parent_species: tuple[int, ...] = eqx.field(static=True)

    def _arguments(self, parents: Sequence[State]) -> list[Array]:
        return [as_argument(*pair) for pair in zip(parents, self.parent_species, strict=True)]

    def log_prob(self, member: Array, subject: Array, parents: Sequence[State], state: State) -> Float[Array, "..."]:
        def one(state: State, parents: Sequence[State]) -> Float[Array, ""]:
            return jnp.sum(jnp.asarray(self.log_density(jnp.stack(state), *self._arguments(parents)), float))

        return pointwise(one, state[: self.species], list(parents))

    def draw(self, member: Array, subject: Array, parents: Sequence[State], stream: Stream) -> State:
        def one(key: Array, parents: Sequence[State]) -> State:
            return tuple(jnp.atleast_1d(self.sample(key, *self._arguments(parents))).astype(jnp.int32))

        return stream.map_keys(one, list(parents))


Initial = TableInitial | KnownCounts | RandomCounts
