"""Checks the rows that any format gives, and makes them into trajectories."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..._spec.trajectories import UNSEEN, Track, Trajectories, run_starts
from ..tables.labels import as_labels

MOST_STATES, MOST_NODES = 1000, 10_000
_MOST_TRACKS = 50_000_000  # subjects times nodes, each of which takes a row

StateLabels = Mapping[str, Sequence[Hashable]]


class StateRows(NamedTuple):
    """From `time` on, the node is in `state`, or UNSEEN. They come in any order."""

    subject: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    node: Int[np.ndarray, " row"]
    state: Int[np.ndarray, " row"]
    origin: Int[np.ndarray, " row"]  # where in the source it stands

    def pick(self, index: Shaped[np.ndarray, "..."]) -> "StateRows":
        return StateRows(*(column[index] for column in self))

    def join(self, other: "StateRows") -> "StateRows":
        return StateRows(*map(np.concatenate, zip(self, other, strict=True)))

    def by_track(self) -> "StateRows":
        """By node, subject and time; rows that tie keep their order."""
        return self.pick(np.lexsort((self.time, self.subject, self.node)))

    def intervals(self) -> Float[np.ndarray, "2 subject"]:
        ends = np.full((2, self.subject.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(ends[0], self.subject, self.time)
        np.maximum.at(ends[1], self.subject, self.time)
        return ends


class Reading(NamedTuple):
    name: str
    rows: StateRows
    states: dict[str, tuple[str, ...]]
    subjects: Sequence[str]
    place: Callable[[int], str]  # of an origin, in words
    notes: list[str]
    sorted_nodes: frozenset[str] = frozenset()  # whose labels are just those that occur, in no order of the user's

    @property
    def doubts(self) -> str:
        """For an error, whose cause may well be a node or a subject with two spellings."""
        return "".join(f". Note that {note}" for note in self.notes if "look alike" in note)

    def error(self, rows: StateRows, index: int | np.integer, problem: str) -> ValueError:
        whose = f"node {list(self.states)[rows.node[index]]!r} of subject {self.subjects[rows.subject[index]]!r}"
        return ValueError(f"{self.name}, {self.place(int(rows.origin[index]))}: {whose} {problem}{self.doubts}")


def given_labels(states: StateLabels | None, nodes: Sequence[str]) -> dict[str, tuple[str, ...]]:
    if states is not None and not isinstance(states, Mapping):
        raise ValueError("states must be a dict from nodes to their labels, such as {'A': ['off', 'on']}")
    labels = {str(node): tuple(as_labels(own)) for node, own in (states or {}).items()}
    for node, own in labels.items():
        if node not in nodes:
            raise ValueError(f"states names the unknown node {node!r}; the nodes are {list(nodes)}")
        if len(set(own)) < len(own) or not own:
            raise ValueError(f"states must list each label of node {node!r} once, not {list(own)}")
    return labels


def relabelled(own: dict[str, tuple[str, ...]], states: StateLabels | None) -> dict[str, tuple[str, ...]]:
    """For a source that numbers its states: the user's labels in the order of those numbers."""
    given = given_labels(states, list(own))
    for node, labels in given.items():
        if len(labels) != len(own[node]):
            raise ValueError(f"node {node!r} has {len(own[node])} states, so give as many labels, not {list(labels)}")
    return own | given


def _as_visits(reading: Reading, visits: bool | str | Sequence[str]) -> StateRows:
    """The rows of those nodes say nothing beyond their own instant."""
    nodes, rows = list(reading.states), reading.rows
    chosen = nodes * visits if isinstance(visits, bool) else [visits] if isinstance(visits, str) else list(visits)
    if unknown := [node for node in chosen if node not in nodes]:
        raise ValueError(f"visits names the unknown node {unknown[0]!r}; the nodes are {nodes}")
    seen = rows.pick(np.isin(rows.node, [nodes.index(node) for node in chosen]))
    return rows.join(seen._replace(state=np.full_like(seen.state, UNSEEN)))


def _closed(rows: StateRows, ends: Float[np.ndarray, " subject"]) -> Bool[np.ndarray, " subject"]:
    """Whose last rows repeat a state, and show no jump."""
    rows = rows.pick(np.argsort(rows.state == UNSEEN, kind="stable")).by_track()
    follows = ~run_starts(rows.node, rows.subject) & run_starts(rows.time) & (np.roll(rows.state, 1) != UNSEEN)
    last, repeats = follows & (rows.state != UNSEEN) & (rows.time == ends[rows.subject]), ~run_starts(rows.state)
    repeating, jumping = (
        np.bincount(rows.subject[last & kind], minlength=len(ends)) > 0 for kind in (repeats, ~repeats)
    )
    return repeating & ~jumping


def _ends(reading: Reading, rows: StateRows, t_max: float | None) -> Float[np.ndarray, "2 subject"]:
    ends = rows.intervals()
    if t_max is not None:
        if not isinstance(t_max, int | float | np.number) or not np.isfinite(t_max):
            raise ValueError(f"t_max must be one finite number, not {t_max!r}; for several, give closing rows")
        if (late := rows.time > t_max).any():
            raise reading.error(rows, late.argmax(), f"has a row after t_max = {t_max}; raise it, or drop the row")
        closed = _closed(rows, ends[1]) & (ends[1] < t_max)
        if closed.any():
            reading.notes.append(
                f"{closed.sum():,} of {len(closed):,} subjects end before t_max, at a last row that repeats a state; "
                "drop those rows if they were watched for longer"
            )
        ends[1] = np.where(closed, ends[1], t_max)
    if not 0 < (ends[1] - ends[0]).sum() < np.inf:
        raise ValueError(f"{reading.name} spans no time that can be counted; a subject needs rows at two times")
    return ends


def _note_doubts(reading: Reading, data: Trajectories, t_max: float | None) -> None:
    subject, time = (np.concatenate([track[column][track.is_jump] for track in data._tracks]) for column in (0, 1))
    order = np.lexsort((time, subject))
    if (tied := ~run_starts(subject[order], time[order])).any():
        first = order[tied.argmax()]
        reading.notes.append(
            f"{tied.sum():,} of {len(tied):,} jumps share their time with another node's (the first at {time[first]:g} "
            f"for subject {reading.subjects[subject[first]]!r}), and each is taken to follow the states before that "
            "time; if the rows are visits and not jumps, say so with visits=True or --visits"
        )
    if t_max is None and (cut := len(set(subject[time == data.t_max[subject]].tolist()))):
        reading.notes.append(
            f"{cut:,} of {len(data.subjects):,} subjects are taken to end at their last jump; if they were watched for "
            "longer, repeat a state in a row at the end, or give t_max or --t-max"
        )


def assemble(reading: Reading, visits: bool | str | Sequence[str], t_max: float | None) -> Trajectories:
    nodes, subjects = len(reading.states), len(reading.subjects)
    if nodes > MOST_NODES or nodes * subjects > _MOST_TRACKS:
        raise ValueError(
            f"{reading.name} has {nodes:,} nodes and {subjects:,} subjects, over the limit of {MOST_NODES:,} nodes or "
            f"{_MOST_TRACKS:,} pairs of both; check that the columns are the right ones"
        )
    rows = _as_visits(reading, visits)
    starts, ends = _ends(reading, rows, t_max)
    is_late = np.ones((nodes, subjects), bool)
    on_time = rows.time == starts[rows.subject]
    is_late[rows.node[on_time], rows.subject[on_time]] = False
    node, subject = np.nonzero(is_late)
    rows = rows.join(StateRows(subject, starts[subject], node, np.full(len(node), UNSEEN), np.zeros_like(node)))
    rows = rows.pick(np.argsort(rows.state == UNSEEN, kind="stable")).by_track()

    same_time = ~run_starts(rows.node, rows.subject, rows.time)
    if (clash := same_time & (rows.state != UNSEEN) & run_starts(rows.state)).any():
        index = clash.argmax()
        other = reading.place(int(rows.origin[index - 1]))
        raise reading.error(
            rows,
            index,
            f"has two states at time {rows.time[index]:.15g}, here and in {other}; keep one, or give the times "
            "with more digits",
        )
    idle = (rows.state == UNSEEN) & (rows.time == ends[rows.subject]) & ~run_starts(rows.node, rows.subject)
    rows = rows.pick(run_starts(rows.node, rows.subject, rows.state) & ~idle)
    edges = np.searchsorted(rows.node, np.arange(1, nodes))
    columns = (np.split(column, edges) for column in (rows.subject, rows.time, rows.state))
    tracks, ordered = tuple(map(Track, *columns)), frozenset(reading.states) - reading.sorted_nodes
    data = Trajectories(reading.states, np.array(reading.subjects), starts, ends, tracks, ordered)
    _note_doubts(reading, data, t_max)
    return data
