"""The joint states of a finite network. A node that is seen throughout is not part of them, but of the setting."""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import HostOrTraced, is_traced, namespace
from ..._engines.joint.process import Tally
from ..layout import Layout

MOST_DENSE_STATES = 1024


class JointSpace(NamedTuple):
    hidden: tuple[int, ...]
    sizes: tuple[int, ...]
    seen: np.ndarray | None  # [row, node] on the joint timeline: the other nodes' states, and 0 for the hidden
    tallies: tuple[Tally, ...]  # only dense matrices have room for them

    @property
    def states(self) -> int:
        return math.prod(self.sizes)

    @property
    def dense_states(self) -> int:
        return self.states * math.prod(tally.size for tally in self.tallies)

    def along_axes(self, node: int, rows: np.ndarray) -> np.ndarray:
        """A node's state, ready to broadcast to [row, *hidden nodes]."""
        shape = [1] * len(self.hidden)
        if node not in self.hidden:
            assert self.seen is not None
            return self.seen[rows, node].reshape(-1, *shape)
        axis = self.hidden.index(node)
        shape[axis] = self.sizes[axis]
        return np.arange(shape[axis], dtype=np.int32).reshape(1, *shape)


def obstacle_to_joint(layout: Layout, most_states: int) -> str | None:
    """Why the paths cannot be summed out, if so."""
    if not layout.graph.finite:
        return "the model has unbounded counts"
    if layout.smooth:
        return "the model has Smooth rates"
    for placed in layout.evidence.groups:
        if placed.marks.tally and placed.marks.log_likelihood is not None and placed.marks.known is None:
            return f"{placed.label} has a log_likelihood, under which its counts have no bound"
        if placed.marks.tally and is_traced(placed.marks.known):
            return f"the values of {placed.label} are traced"
    sizes, marks = [space.states for space in layout.graph.spaces], layout.marks
    # A large network is told without the cost of its joint timeline.
    held = set() if is_traced(marks.hold) else set(marks.owner[marks.hold > 0].tolist())
    least = math.prod(size for node, size in enumerate(sizes) if node not in held)
    if least > most_states or joint_space(layout).states > most_states:
        return f"the model's hidden nodes have more than {most_states:,} joint states"
    if layout.has_tallies and joint_space(layout).dense_states > MOST_DENSE_STATES:
        return f"the states and the counts of JumpCounts have more than {MOST_DENSE_STATES:,} combinations"
    return None


def _tallies(layout: Layout) -> tuple[Tally, ...]:
    def largest(node: int, column: int) -> int:
        own = (placed.marks for placed in layout.evidence.groups if (placed.node, placed.marks.tally) == (node, column))
        return max((int(marks.known.max()) for marks in own if marks.known is not None), default=0)

    return tuple(
        Tally(node, column, largest(node, column) + 2)
        for node, kinds in enumerate(layout.kinds)
        for column in range(1, 1 + len(kinds.tallies))
    )


def gap_lengths(layout: Layout) -> HostOrTraced:
    """The time that leads up to each row of the joint timeline."""
    timeline = layout.joint_timeline
    xp, opens = namespace(timeline), np.isin(np.arange(len(timeline.tick)), timeline.first)

    def steps(column: HostOrTraced) -> HostOrTraced:
        return column - xp.where(opens, 0, xp.roll(column, 1))

    lengths = steps(timeline.tick) * timeline.tick_length
    return lengths if timeline.drift is None else lengths + steps(timeline.drift)


def joint_space(layout: Layout) -> JointSpace:
    timeline, sizes = layout.joint_timeline, [space.states for space in layout.graph.spaces]
    if timeline.held is None or timeline.aim is None or is_traced(timeline):
        return JointSpace(tuple(range(layout.nodes)), tuple(sizes), None, _tallies(layout))
    row, node = np.arange(len(timeline.tick))[:, None], np.arange(layout.nodes)
    forced = False if timeline.forced is None else timeline.forced[:, None]
    jumped = np.roll(forced & (timeline.node[:, None] == node), 1, 0)
    # Only a granted jump changes the state, so that evidence which contradicts an observed path is still impossible.
    source = np.maximum.accumulate(np.where(np.isin(row, timeline.first), row, np.where(jumped, row - 1, 0)))
    states = np.asarray(timeline.aim)[source, node, 0]
    is_seen = timeline.held[gap_lengths(layout) > 0].all(0) & (states >= 0).all(0)
    is_seen &= [not kinds.tallies for kinds in layout.kinds]
    hidden = tuple(np.flatnonzero(~is_seen).tolist())
    seen = states * is_seen if is_seen.any() else None
    return JointSpace(hidden, tuple(sizes[node] for node in hidden), seen, _tallies(layout))
