"""What was seen of a network's nodes over time, for many subjects."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._arrays import namespace
from .cohort import Cohort, Labels
from .evidence import Evidence, Exact, Marks, ObservedPath, Setting
from .state_labels import StateLabels

if TYPE_CHECKING:
    import pandas as pd

UNSEEN = -1


def run_starts(*keys: Shaped[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    """Whether each row differs in some key from the one before it."""
    starts = np.ones(len(keys[0]), bool)
    starts[1:] = np.any([key[1:] != key[:-1] for key in keys], 0)
    return starts


class Track(NamedTuple):
    """One node's rows, by subject and time. A row's state, which may be UNSEEN, holds until the subject's next row.

    Every subject has a row at their start, and successive rows differ. A visit is a state and UNSEEN at one time.
    """

    subject: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    state: Int[np.ndarray, " row"]

    @property
    def is_first(self) -> Bool[np.ndarray, " row"]:
        return run_starts(self.subject)

    @property
    def is_jump(self) -> Bool[np.ndarray, " row"]:
        return ~self.is_first & (self.state != UNSEEN) & (np.roll(self.state, 1) != UNSEEN)

    def until(self, t_max: Float[np.ndarray, " subject"]) -> Float[np.ndarray, " row"]:
        return np.where(np.roll(self.is_first, -1), t_max[self.subject], np.roll(self.time, -1))


class Snapshots(NamedTuple):
    """All nodes' states from each time at which one of them changes, by subject and time."""

    subject: Int[np.ndarray, " piece"]
    time: Float[np.ndarray, " piece"]
    duration: Float[np.ndarray, " piece"]
    states: Int[np.ndarray, "node piece"]


def _in_model_numbers(item: Stretches | Visits, setting: Setting) -> Any:
    numbers = item.labels.in_model(setting.space, setting.names)
    return eqx.tree_at(lambda own: own.states, item, namespace(item.states).asarray(numbers)[item.states])


class Stretches(ObservedPath):
    """Any number of observed stretches for each subject, in one item."""

    stretch: Labels = eqx.field(static=True)
    labels: StateLabels = eqx.field(static=True)

    def __init__(
        self, rows: Track, stretch: np.ndarray, end: np.ndarray, subjects: np.ndarray, labels: StateLabels
    ) -> None:
        super().__init__(rows.time, rows.state, end=end, subjects=subjects[rows.subject])
        self.stretch, self.labels = Labels(stretch), labels

    def marks(self, setting: Setting) -> list[Marks]:
        return ObservedPath.marks(_in_model_numbers(self, setting), setting._replace(subject=self.stretch.values))


class Visits(Exact):
    """States that were seen for a moment only."""

    labels: StateLabels = eqx.field(static=True)

    def __init__(self, rows: Track, subjects: np.ndarray, labels: StateLabels) -> None:
        super().__init__(rows.time, rows.state, subjects=subjects[rows.subject])
        self.labels = labels

    def marks(self, setting: Setting) -> list[Marks]:
        return Exact.marks(_in_model_numbers(self, setting), setting)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """The paths of a network's finite nodes, whole or with gaps, as `read_trajectories` gives them.

    `states` has each node's labels, in the order of their numbers. `t_min` and `t_max` are in the order of `subjects`.
    """

    states: dict[str, tuple[str, ...]]
    subjects: Shaped[np.ndarray, " subject"]
    t_min: Float[np.ndarray, " subject"]
    t_max: Float[np.ndarray, " subject"]
    _tracks: tuple[Track, ...]
    _ordered: frozenset[str] = frozenset()  # the nodes whose labels the user or the source put in order

    @property
    def nodes(self) -> tuple[str, ...]:
        return tuple(self.states)

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.states.values()))

    @functools.cached_property
    def _unseen_share(self) -> float:
        unseen = sum((track.until(self.t_max) - track.time)[track.state == UNSEEN].sum() for track in self._tracks)
        return float(unseen / (len(self._tracks) * (self.t_max - self.t_min).sum()))

    @property
    def complete(self) -> bool:
        """Whether every node is seen all the time."""
        return self._unseen_share == 0

    def _items(self, node: str, track: Track, counts_from_zero: bool) -> list[Evidence]:
        seen, own = track.state != UNSEEN, self.states[node]
        occurs = np.bincount(track.state[seen], minlength=len(own)) > 0
        labels = StateLabels(own, tuple(occurs.tolist()), node in self._ordered, counts_from_zero)
        stretch = np.cumsum(run_starts(track.subject, seen)) - 1
        starts = np.flatnonzero(run_starts(stretch))
        end = np.maximum.reduceat(track.until(self.t_max), starts)[stretch]
        is_visit = end == track.time[starts][stretch]
        items: list[Evidence] = []
        if (held := seen & ~is_visit).any():
            rows = Track(*(column[held] for column in track))
            items.append(Stretches(rows, stretch[held], end[held], self.subjects, labels))
        if (visits := seen & is_visit).any():
            items.append(Visits(Track(*(column[visits] for column in track)), self.subjects, labels))
        return items

    @functools.cached_property
    def evidence(self) -> Cohort:
        """For `sample`, `fit` and the likelihoods, together with `t_min` and `t_max`. States are matched by name."""
        from_zero, tracks = any("0" in own for own in self.states.values()), zip(self.nodes, self._tracks, strict=True)
        return Cohort(self.subjects, {node: self._items(node, track, from_zero) for node, track in tracks})

    def _snapshots(self) -> Snapshots:
        subject, time, _ = map(np.concatenate, zip(*self._tracks, strict=True))
        order = np.lexsort((time, subject))
        opens = run_starts(subject[order], time[order])
        piece = np.empty(len(order), np.int64)
        piece[order] = np.cumsum(opens) - 1
        merged = Track(subject[order][opens], time[order][opens], piece[:0])
        states = np.empty((len(self._tracks), len(merged.time)), np.min_scalar_type(-max(self._sizes)))
        by_node = np.split(piece, np.cumsum([len(track.time) for track in self._tracks])[:-1])
        for row, track, own in zip(states, self._tracks, by_node, strict=True):
            row[:] = np.repeat(track.state, np.diff(own, append=len(row)))
        return Snapshots(merged.subject, merged.time, merged.until(self.t_max) - merged.time, states)

    def _closed(self, track: Track) -> Track:
        """With each subject's last row repeated at their end."""
        after_last = np.flatnonzero(np.roll(track.is_first, -1)) + 1
        closing = (np.arange(len(self.subjects)), self.t_max, track.state[after_last - 1])
        return Track(*(np.insert(column, after_last, more) for column, more in zip(track, closing, strict=True)))

    def _table(self, tracks: list[Track]) -> pd.DataFrame:
        import pandas as pd

        node = np.repeat(np.arange(len(tracks)), [len(track.time) for track in tracks])
        subject, time, _ = map(np.concatenate, zip(*tracks, strict=True))
        labels = [np.array([*own, None], object) for own in self.states.values()]
        state = np.concatenate([own[track.state] for own, track in zip(labels, tracks, strict=True)])
        order = np.lexsort((time, subject))
        columns = (self.subjects[subject], time, np.array(self.nodes, object)[node], state)
        names = ("subject", "time", "node", "state")
        return pd.DataFrame({name: column[order] for name, column in zip(names, columns, strict=True)})

    def to_frame(self) -> pd.DataFrame:
        """The long table of subject, time, node and state, which `read_trajectories` reads back."""
        return self._table([self._closed(track) for track in self._tracks])

    def __repr__(self) -> str:
        jumps = sum(int(track.is_jump.sum()) for track in self._tracks)
        seen = "complete" if self.complete else f"{100 * self._unseen_share:.3g}% unseen"
        return f"Trajectories(subjects: {len(self.subjects):,}, nodes: {len(self.nodes)}, jumps: {jumps:,}, {seen})"
