"""The kinds of jump that evidence singles out on a node.

A *watch* sees every jump of some kinds. While it lasts they happen only where it reports them, and their rate is a
hazard. A *tally* counts the jumps of some kinds, in a column of the node's state after those that users see. In a path
it counts from the start; a filter's particles clear theirs at the end of each interval.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import select, take
from ..status import Fault, flag
from .observations import FunctionObservations
from .rates import State


class Watching(NamedTuple):
    """A bit for each of a node's watches."""

    active: Int[Array, "..."]
    reporting: Int[Array, "..."] | int = 0

    def allows(self, watches: Int[Array, "..."]) -> Bool[Array, "..."]:
        """Whether a jump may be made that these watches would see."""
        return (watches & self.active == self.reporting) | (self.reporting < 0)


class Kinds(eqx.Module):
    """Tables are by channel: [reaction] for counts, and [from, to] for a finite node."""

    watches: Int[Array, "*channels"] | None  # a bit for each that sees the channel
    gains: tuple[Int[Array, "*channels"], ...]  # by tally: 1 if it counts the channel
    likelihoods: FunctionObservations  # of a tally alone

    @staticmethod
    def read(table: Int[Array, "*channels"], state: State, channel: Int[Array, "..."]) -> Int[Array, "..."]:
        return take(table, channel if table.ndim == 1 else state[0] * len(table) + channel)

    def allowed(self, watching: Watching | None, state: State, channel: Int[Array, "..."]) -> Bool[Array, "..."]:
        if self.watches is None or watching is None:
            return jnp.ones_like(channel, bool)
        return watching.allows(self.read(self.watches, state, channel))

    def after_jump(self, state: State, target: State) -> State:
        """The target with its tallies. Those of a count node are columns of its changes, and so are there already."""
        if len(target) == len(state):
            return target
        pairs = zip(state[1:], self.gains, strict=True)
        return *target, *(tally + self.read(gains, state, target[0]) for tally, gains in pairs)

    def weigh(
        self, entry: Int[Array, "..."], column: Int[Array, "..."], state: State, *, differentiable: bool = False
    ) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
        """The log likelihood of the tally in a column of the state, and a fault word."""
        count = select(jnp.stack(jnp.broadcast_arrays(*state)), column)
        value = self.likelihoods.log_likelihood(entry, (count,), differentiable=differentiable)
        return value, flag(~(value < jnp.inf), Fault.NAN_LIKELIHOOD, entry)
