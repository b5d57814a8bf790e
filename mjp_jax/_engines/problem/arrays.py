"""A model with its evidence, as arrays. A single process is a network of one node.

Time is an integer count of ticks since a subject's start, so that events keep their order in float32 too.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import take
from ..._backend.rng import Stream
from .initial import Initial
from .kinds import Kinds, Watching
from .observations import Observations
from .rates import Rates, TableRates, When
from .rows import RowTables


class Ruler(NamedTuple):
    """The piecewise linear map from ticks to elapsed time."""

    ticks: Int[Array, " segments"]
    elapsed: Float[Array, " segments"]
    tick_length: Float[Array, " segments"]

    def to_elapsed(self, ticks: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        if len(self.ticks) == 1:
            return ticks * self.tick_length[0]
        segment = jnp.searchsorted(self.ticks, ticks, side="right") - 1
        return self.elapsed[segment] + (ticks - self.ticks[segment]) * self.tick_length[segment]


class Timeline(NamedTuple):
    """Every moment that is fixed in advance, in order, for each owner (a node, or the whole network) and subject.

    `tick`, `entry`, `node` and `forced` say what happens at a row. The other columns describe the stretch that
    leads up to it. An owner's last row does nothing and marks the end. A column that is None is zero throughout.
    """

    first: Int[Array, "owners subjects"]
    last: Int[Array, "owners subjects"]
    tick: Int[Array, " rows"]
    entry: Int[Array, " rows"]
    node: Int[Array, " rows"]
    forced: Bool[Array, " rows"] | None  # the node jumps exactly here
    held: Bool[Array, "rows columns"] | None  # the node is seen not to jump; on a joint timeline, a column a node
    epoch: Int[Array, "rows calendars"] | None
    tick_length: Float[Array, " #rows"]
    boost: Float[Array, " rows"] | None  # extra virtual rate where evidence forces a jump into a short gap
    aim: Int[Array, "rows nodes width"] | None = None  # each node's next exactly known state; -1 where unknown
    aim_delay: Float[Array, "rows nodes"] | None = None  # the time from this row until then
    open_ended: Bool[Array, " rows"] | None = None  # the forced jump's target is not known
    watched: Int[Array, "rows columns"] | None = None  # a bit for each watch that is on; columns as for `held`
    reported: Int[Array, " rows"] | None = None  # the bits of those that see the forced jump
    tally: Int[Array, " rows"] | None = None  # the column of the node's state that is weighed and cleared, or 0
    since: Int[Array, "rows columns width"] | None = None  # the tick at which a tally was last cleared, or 0
    drift: Float[Array, " rows"] | None = None  # zeros, with the derivatives of traced times

    def span(self, owner: Array | int, subject: Int[Array, " lanes"]) -> tuple[Array, Array]:
        index = owner * self.first.shape[1] + subject
        return take(self.first, index), take(self.last, index)

    def entry_to_blame(self, row: Int[Array, "..."]) -> Int[Array, "..."]:
        """A reported jump has no entry of its own, and is named by the next row's."""
        return take(self.entry, row if self.reported is None else row + (take(self.reported, row) > 0))

    def watching(
        self, row: Int[Array, "..."], column: Array | int, forced: Bool[Array, "..."] | None = None
    ) -> Watching | None:
        """On the way to a row or, where `forced`, at its jump."""
        if self.watched is None or self.reported is None:
            return None
        active = take(self.watched, row * self.watched.shape[1] + column)
        return Watching(active, 0 if forced is None else take(self.reported, row) * forced)

    def tick_length_at(self, row: Int[Array, "..."]) -> Float[Array, "..."]:
        return self.tick_length[0] if len(self.tick_length) == 1 else take(self.tick_length, row)


class Family(eqx.Module):
    """Nodes that one piece of compiled code serves."""

    rates: Rates
    initial: Initial
    observations: Observations
    rows: RowTables | None  # for FFBS on many states
    nodes: tuple[int, ...] = eqx.field(static=True)
    parents: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # by member, padded
    initial_parents: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    states: int = eqx.field(static=True)  # 0 for counts
    width: int = eqx.field(static=True)  # integers in one state, with its tallies
    kinds: Kinds | None = None  # such a family has one node
    aimed: tuple[int, ...] = eqx.field(static=True, default=())  # the columns that the joint timeline ever gives

    @property
    def tallies(self) -> int:
        return 0 if self.kinds is None else len(self.kinds.gains)

    @property
    def is_watched(self) -> bool:
        return self.kinds is not None and self.kinds.watches is not None

    @property
    def tabulated(self) -> bool:
        return isinstance(self.rates, TableRates)


class Dependants(eqx.Module):
    """A node's children in one family. They and their parents are blanket slots, or nodes for the initial law."""

    member: Int[Array, " children"]
    place: Int[Array, " children"]
    parents: Int[Array, "children parents"]
    present: Bool[Array, " children"]
    family: int = eqx.field(static=True)


class NodeView(eqx.Module):
    """One node and its Markov blanket, padded to the shape of its group. Slot 0 is the node itself."""

    member: Int[Array, ""]
    blanket: Int[Array, " slots"]
    present: Bool[Array, " slots"]
    parents: Int[Array, " parents"]
    initial_parents: Int[Array, " initial_parents"]
    children: tuple[Dependants, ...]
    initial_children: tuple[Dependants, ...]
    family: int = eqx.field(static=True)

    @property
    def node(self) -> Int[Array, ""]:
        return self.blanket[0]


class Schedule(NamedTuple):
    """Rounds of updates. The nodes of a round have one shape and one colour, and are updated together."""

    groups: tuple[NodeView, ...]  # stacked along a leading axis
    group: Int[Array, " rounds"]
    views: Int[Array, "rounds together"]


class Virtual(NamedTuple):
    """The rate R - Q of virtual jumps, by node: max(slope Q + base, floor), and at least `idle` times a typical
    exit rate in an absorbing state."""

    slope: Float[Array, " nodes"]
    base: Float[Array, " nodes"]
    floor: Float[Array, " nodes"]
    idle: Float[Array, " nodes"]

    def of(self, node: Int[Array, ""]) -> "Virtual":
        return Virtual(*(column[node] for column in self))

    def spare_rate(self, exit_rate: Float[Array, "..."], typical: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.maximum(
            jnp.where(exit_rate > 0, self.slope * exit_rate, self.idle * typical) + self.base, self.floor
        )

    def too_low(self, exit_rate: Float[Array, "..."]) -> Bool[Array, "..."]:
        return (self.slope < 0) & (exit_rate >= self.base)


class Problem(eqx.Module):
    families: tuple[Family, ...]
    hidden: Schedule | None  # nodes that are not observed throughout
    everyone: Schedule
    virtual: Virtual
    timeline: Timeline  # one owner for each node, up to the last observation
    joint_timeline: Timeline | None  # the same for the whole network
    forecast_timeline: Timeline | None  # from the last observation to the end
    ruler: Ruler
    origin: Float[Array, " subjects"]
    end: Int[Array, " subjects"]
    fault: Int[Array, ""]
    initial_depth: int = eqx.field(static=True)  # levels in the initial law's dependencies

    @property
    def nodes(self) -> int:
        return sum(len(family.nodes) for family in self.families)

    @property
    def width(self) -> int:
        return max(family.width for family in self.families)

    @property
    def smooth(self) -> bool:
        return any(family.rates.smooth for family in self.families)

    def when(
        self, timeline: Timeline, row: Int[Array, "..."], tick: Int[Array, "..."], subject: Int[Array, "..."]
    ) -> When:
        time = take(self.origin, subject) + self.ruler.to_elapsed(tick) if self.smooth else None
        return When(timeline.epoch, row, time)


class Lanes(NamedTuple):
    subject: Int[Array, " lanes"]
    stream: Stream

    def branch(self, first: Array | int, second: Array | int = 0) -> "Lanes":
        return Lanes(self.subject, self.stream.branch(first, second))
