"""A stretch of the whole network's timeline, and the particles that cross it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import positions, take
from ..._backend.rng import Stream
from ..problem.arrays import Timeline
from ..problem.network import Member, NetworkState
from ..problem.paths import Paths
from .guide import Aim


class Gap(NamedTuple):
    """The stretch of a timeline that leads up to `row`, or a part of it that ends in a pin."""

    timeline: Timeline
    row: Int[Array, " lanes"]
    start: Int[Array, " lanes"]
    stop: Int[Array, " lanes"]
    subject: Int[Array, " lanes"]
    stream: Stream
    particle: Int[Array, "particles #lanes"]
    jump_limit: Int[Array, "#lanes"]
    reaches_row: Bool[Array, ""] | bool = True
    pin: Int[Array, "nodes width lanes"] | None = None  # the state that must be met at the stop; -1 where any will do

    @property
    def entry(self) -> Int[Array, " lanes"]:
        return take(self.timeline.entry, self.row) * self.reaches_row

    @property
    def forced(self) -> Bool[Array, " lanes"]:
        if self.timeline.forced is None:
            return jnp.zeros_like(self.row, bool)
        return take(self.timeline.forced, self.row) & self.reaches_row

    @property
    def tally(self) -> Int[Array, " lanes"]:
        assert self.timeline.tally is not None
        return take(self.timeline.tally, self.row) * self.reaches_row

    def cleared(self, paths: Paths | None) -> Int[Array, "nodes width 1 lanes"] | int:
        """By how much a path's tallies exceed those of a particle on it, which has cleared its own."""
        if self.timeline.since is None or paths is None:
            return 0
        since = jnp.moveaxis(self.timeline.since[self.row], 0, -1)
        node, column = positions(len(since), 2), np.arange(since.shape[1])
        counted = paths.state_at(node, paths.slot_at(node, since))[:, column, column]
        return jnp.where(since > 0, counted, 0)[:, :, None]

    def aim(self, member: Member, tick: Int[Array, "..."]) -> Aim:
        time_left = jnp.maximum(self.stop - tick, 1) * self.timeline.tick_length_at(self.row)
        if self.timeline.aim is None or self.timeline.aim_delay is None:
            return Aim((jnp.array(-1),) * member.family.width, time_left)
        _, nodes, width = self.timeline.aim.shape
        place = self.row * nodes + member.node
        state = tuple(take(self.timeline.aim, place * width + part) for part in range(member.family.width))
        if self.pin is not None:
            state = tuple(jnp.where(pin < 0, own, pin) for own, pin in zip(state, self.pin[member.node], strict=False))
        return Aim(state, time_left + take(self.timeline.aim_delay, place) * self.reaches_row)

    def held(self, member: Member) -> Bool[Array, " lanes"]:
        """Whether the node is seen not to jump."""
        if self.timeline.held is None:
            return jnp.zeros_like(self.row, bool)
        return take(self.timeline.held, self.row * self.timeline.held.shape[1] + member.node)

    def unwatched(self, member: Member, channels: int) -> Bool[Array, "channels #particles #lanes"]:
        """The channels that may fire within the gap."""
        kinds, channel = member.family.kinds, positions(channels, 2)
        if kinds is None:
            return jnp.ones_like(channel, bool)
        return kinds.allowed(self.timeline.watching(self.row, member.node), member.state, channel)


class Reference(NamedTuple):
    """A path that particle 0 follows in place of its own random numbers; or, in a replay, the only particle may."""

    paths: Paths
    follows: Bool[Array, "particles #lanes"]


class Walkers(NamedTuple):
    states: NetworkState
    log_weights: Float[Array, "particles lanes"]
    fault: Int[Array, "particles lanes"]
    cursors: Int[Array, "nodes lanes"] | None  # into the reference
    record: Paths | None  # of the only particle

    @staticmethod
    def at(states: NetworkState, cursors: Array | None = None, record: Paths | None = None) -> "Walkers":
        """Of equal weight, and without faults."""
        return Walkers(states, jnp.zeros(states.shape[2:]), jnp.zeros(states.shape[2:], jnp.int32), cursors, record)
