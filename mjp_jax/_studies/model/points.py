"""What each row of a table says about the process, and the silent points that can be put between rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._files.tables.cells import coded
from ..._files.visits import ENTRY, JUMP, KIND, MARKER, UNSTATED, VERIFIED, VISIT, covariate_columns
from .scheme import Scheme

if TYPE_CHECKING:
    import pandas as pd

# The jumps that can happen unseen on the way to a point: all; all but the entries that would have a row; none.
OPEN, WATCHED, HELD = range(3)


class Points(NamedTuple):
    """In order of subject and time."""

    subject: Int[np.ndarray, " point"]  # counted from 0
    time: Float[np.ndarray, " point"]
    values: Float[np.ndarray, "point covariate"]  # from here to the next point
    code: Int[np.ndarray, " point"]  # in the scheme's `stated`; -1 without a state
    mistakable: Bool[np.ndarray, " point"]
    marker: Float[np.ndarray, " point"]  # NaN without one
    jumps: Bool[np.ndarray, " point"]  # whether the state is entered exactly here
    way: Int[np.ndarray, " point"]  # OPEN, WATCHED or HELD
    row: Int[np.ndarray, " point"]  # the place in the table of visits; -1 for an added point

    @property
    def first(self) -> Bool[np.ndarray, " point"]:
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def last(self) -> Bool[np.ndarray, " point"]:
        return np.diff(self.subject, append=-1) != 0

    @property
    def informative(self) -> Bool[np.ndarray, " point"]:
        return (self.code >= 0) | ~np.isnan(self.marker)

    def take(self, chosen: np.ndarray) -> Points:
        """Some points, with their subjects counted anew."""
        points = Points._make(field[chosen] for field in self)
        return points._replace(subject=np.cumsum(points.first) - 1)

    def silenced(self, chosen: Bool[np.ndarray, " point"]) -> Points:
        """The chosen points keep only their times and covariates."""
        silent = {"code": -1, "mistakable": False, "marker": np.nan, "jumps": False, "way": OPEN}
        return self._replace(**{name: np.where(chosen, value, getattr(self, name)) for name, value in silent.items()})

    def observed(self) -> Points:
        """Without the changes of covariates that follow a subject's last observation."""
        return self.take(_next_marked(self, self.informative) >= 0)

    def inserted(
        self, subject: Int[np.ndarray, " new"], time: Float[np.ndarray, " new"]
    ) -> tuple[Points, Int[np.ndarray, " point_and_new"]]:
        """With silent points, none before its subject's first; and where the old points, then the new, now stand."""
        subjects, times, count = np.append(self.subject, subject), np.append(self.time, time), len(self.time)
        order = np.lexsort((times, subjects))
        is_new = order >= count
        before = np.maximum.accumulate(np.where(is_new, 0, order))
        points = self.take(before).silenced(is_new)
        onward = np.where(self.last, OPEN, np.roll(self.way, -1))[before]
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return points._replace(
            time=times[order], way=np.where(is_new, onward, points.way), row=np.where(is_new, -1, points.row)
        ), places


def _next_marked(points: Points, marked: Bool[np.ndarray, " point"]) -> Int[np.ndarray, " point"]:
    """The subject's first marked point from here on, or -1."""
    index = np.arange(len(marked))
    found = np.minimum.accumulate(np.where(marked | points.last, index, len(index))[::-1])[::-1]
    return np.where(marked[found], found, -1)


def _dates_an_entry(scheme: Scheme, codes: np.ndarray, first: np.ndarray) -> Bool[np.ndarray, " row"]:
    """The rows whose states are all exact, and whose row before names none of them."""
    (whole, mixed), apart = scheme.exactness(), ~(scheme.stated @ scheme.stated.T)
    # A mixed set does not tell whether the entry has happened, so the row before it decides.
    telling = np.maximum.accumulate(np.where(first | ~mixed[codes], np.arange(len(codes)), 0))
    before = codes[np.roll(telling, 1)]
    return whole[codes] & (apart[np.roll(codes, 1), codes] | apart[before, codes] | mixed[before])


def read_points(scheme: Scheme, visits: pd.DataFrame) -> Points:
    options, count = scheme.options, len(visits)

    def column(name: str, default: float) -> np.ndarray:
        return visits[name].to_numpy() if name in visits else np.full(count, default)

    labels = visits.subject.to_numpy(object)
    first = np.append(True, labels[1:] != labels[:-1])[:count]
    code, kind = coded(visits.state, ["", *scheme.labels]) - 1, column(KIND, UNSTATED).copy()
    # Rows without a state take no part in what a row means after "the previous row".
    stated, repeats = first | (code >= 0), np.zeros(count, bool)
    repeats[stated] = code[stated] == np.roll(code[stated], 1)
    usual = (
        JUMP if options.exact_times else np.where(_dates_an_entry(scheme, code[stated], first[stated]), ENTRY, VISIT)
    )
    kind[stated] = np.where(kind[stated] == UNSTATED, usual, kind[stated])
    kind[first] = VISIT
    jumps = (kind == ENTRY) | ((kind == JUMP) & ~repeats)
    doubted = (kind == VISIT) & (~first | options.misclassify_first) & (column(VERIFIED, 0) == 0)
    points = Points(
        np.cumsum(first) - 1,
        visits.time.to_numpy(float),
        visits[covariate_columns(visits)].to_numpy(float),
        code,
        doubted & scheme.mistakable[code],
        column(MARKER, np.nan),
        jumps,
        kind,
        np.arange(count),
    )
    ahead = _next_marked(points, stated)
    watched = (_next_marked(points, points.informative) >= 0) & bool(scheme.recorded)
    return points._replace(way=np.where((ahead >= 0) & (kind[ahead] == JUMP), HELD, np.where(watched, WATCHED, OPEN)))


def unseen_moves(scheme: Scheme) -> Bool[np.ndarray, "way phase phase"]:
    """The moves that each way allows."""
    is_recorded = scheme.changes_state & np.isin(scheme.state_of, scheme.recorded)
    return scheme.links & np.array([np.ones_like(is_recorded), ~is_recorded, ~scheme.changes_state])
