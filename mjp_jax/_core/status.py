"""What a kernel reports in place of raising: faults, and the capacity that it needed."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

_DETAIL_BITS = 27
CHANNELS_PER_NODE = 1024


class Fault(enum.IntEnum):
    """Ordered so that a cause outranks its consequences."""

    NONE = 0
    NO_SUPPORT = 1  # detail: node and channel
    IMPOSSIBLE = 2  # detail: entry
    EXPLOSION = 3  # detail: none
    NAN_LIKELIHOOD = 4  # detail: entry
    BAD_INTENSITY = 5  # the rest, like the first: node and channel
    LOW_UNIFORMIZATION = 6
    BOUND_VIOLATED = 7
    NEGATIVE_COUNT = 8
    BAD_INITIAL = 9
    BAD_RATE = 10
    BAD_EVIDENCE = 11
    BAD_DENSITY = 12  # the parameters have no finite density or gradient

    @property
    def word(self) -> int:
        """The least fault word of this kind."""
        return self << _DETAIL_BITS


def flag(condition: Bool[Array, "..."], fault: Fault, detail: ArrayLike = 0) -> Int[Array, "..."]:
    """A fault word where the condition holds, else 0. Words combine by taking the maximum."""
    return jnp.where(condition, fault.word + jnp.asarray(detail, jnp.int32), 0).astype(jnp.int32)


def flag_node(
    condition: Bool[Array, "..."], fault: Fault, node: ArrayLike, channel: ArrayLike = 0
) -> Int[Array, "..."]:
    return flag(condition, fault, node * CHANNELS_PER_NODE + jnp.minimum(channel, CHANNELS_PER_NODE - 1))


def decode(word: int) -> tuple[Fault, int]:
    return Fault(word >> _DETAIL_BITS), word & ((1 << _DETAIL_BITS) - 1)


class Capacity(NamedTuple):
    """Buffer sizes: true jumps of one node's path, and pieces of one node's grid."""

    jumps: int
    pieces: int


class Status(NamedTuple):
    fault: Int[Array, ""]
    jumps: Int[Array, ""]
    pieces: Int[Array, ""]

    @staticmethod
    def of(fault: ArrayLike = 0, jumps: ArrayLike = 0, pieces: ArrayLike = 0) -> "Status":
        return Status(*(jnp.max(jnp.asarray(value)).astype(jnp.int32) for value in (fault, jumps, pieces)))

    def merge(self, other: "Status") -> "Status":
        return jax.tree.map(lambda mine, theirs: jnp.maximum(mine, jnp.max(theirs)), self, other)

    def overflows(self, capacity: Capacity) -> Bool[Array, ""]:
        return (self.jumps > capacity.jumps) | (self.pieces > capacity.pieces)
