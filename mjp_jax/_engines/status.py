"""What a kernel reports in place of raising: faults, and the capacity that it needed."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

_DETAIL_BITS = 26
CHANNELS_PER_NODE = 1024


class Fault(enum.IntEnum):
    """Ordered so that a cause outranks its consequences."""

    NONE = 0
    NO_SUPPORT = 1  # detail: node and channel
    IMPOSSIBLE = 2  # detail: entry
    EXPLOSION = 3
    UNDERFLOW = 4
    NAN_DENSITY = 5  # of no known cause
    NAN_LIKELIHOOD = 6  # detail: entry
    NAN_INITIAL = 7
    LOW_UNIFORMIZATION = 8  # from here to BAD_INITIAL, as for the first: node and channel
    BOUND_VIOLATED = 9
    NEGATIVE_COUNT = 10
    NAN_INTENSITY = 11
    NAN_RATE = 12
    NEGATIVE_INTENSITY = 13
    BAD_RATE = 14
    BAD_INITIAL = 15
    BAD_EVIDENCE = 16  # detail: entry
    NOT_WHOLE = 17  # detail: node
    NAN_PRIOR = 18
    BAD_DENSITY = 19  # the chain stands where there is no finite density or gradient

    @property
    def word(self) -> int:
        """The least fault word of this kind."""
        return self << _DETAIL_BITS


def flag(condition: Bool[Array, "..."], fault: Fault, detail: ArrayLike = 0) -> Int[Array, "..."]:
    """A fault word where the condition holds, else 0. Words combine by taking the maximum."""
    return jnp.where(condition, fault.word + jnp.asarray(detail, jnp.int32), 0).astype(jnp.int32)


def at_node(kind: Int[Array, "..."], node: ArrayLike, channel: ArrayLike = 0) -> Int[Array, "..."]:
    """A fault word with its detail, from one without; 0 stays 0."""
    detail = node * CHANNELS_PER_NODE + jnp.minimum(channel, CHANNELS_PER_NODE - 1)
    return jnp.where(kind > 0, kind + detail, 0).astype(jnp.int32)


def flag_node(condition: Bool[Array, "..."], fault: Fault, node: ArrayLike) -> Int[Array, "..."]:
    return at_node(flag(condition, fault), node)


def makes_no_model(word: Int[Array, "..."]) -> Bool[Array, "..."]:
    """Whether finite numbers were out of range, as a negative rate is. Such parameters have no density at all."""
    return (word >= Fault.NEGATIVE_INTENSITY.word) & (word < Fault.BAD_EVIDENCE.word)


def decode(word: int) -> tuple[Fault, int]:
    return Fault(word >> _DETAIL_BITS), word & ((1 << _DETAIL_BITS) - 1)


class Capacity(NamedTuple):
    """Buffer sizes: true jumps of one node's path, and pieces of one node's grid."""

    jumps: int
    pieces: int


class Status(NamedTuple):
    fault: Int[Array, "*lanes"]
    jumps: Int[Array, ""]
    pieces: Int[Array, ""]

    @staticmethod
    def of(fault: ArrayLike = 0, jumps: ArrayLike = 0, pieces: ArrayLike = 0) -> "Status":
        return Status(*(jnp.max(jnp.asarray(value)).astype(jnp.int32) for value in (fault, jumps, pieces)))

    @staticmethod
    def by_lane(fault: Int[Array, " lanes"], jumps: ArrayLike = 0, pieces: ArrayLike = 0) -> "Status":
        """So that one lane's fault need not stop the others. `Status.of(*status)` gives the worst."""
        return Status.of(0, jumps, pieces)._replace(fault=fault.astype(jnp.int32))

    def merge(self, other: "Status") -> "Status":
        return jax.tree.map(jnp.maximum, self, other)

    def overflows(self, capacity: Capacity) -> Bool[Array, ""]:
        return (self.jumps > capacity.jumps) | (self.pieces > capacity.pieces)
