"""Covariates and periods: the columns of the design, and which transitions each column acts on."""

import contextlib
import datetime
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._arguments import find_name, number
from ..._files.tables.dates import DAYS_IN
from ..._files.tables.labels import find_label
from ..._files.visits import indicator_names
from .definition import PERIOD
from .points import Points
from .scheme import Scheme

_READABLE_SPREADS = (0.1, 100.0)  # of a covariate, for a hazard ratio by the unit


def shared_numbers(count: int, groups: Sequence[Sequence[int]], left_out: Sequence[int] = ()) -> Int[np.ndarray, " n"]:
    """Numbers from 0, one for each group and for each other place, and -1 where a member of the group is left out."""
    owner = np.arange(count)
    for group in groups:
        owner[np.isin(owner, owner[list(group)])] = owner[list(group)].min()
    free = ~np.isin(owner, owner[list(left_out)])
    return np.where(free, np.searchsorted(np.unique(owner[free]), owner), -1)


def read_time(text: object, option: str, unit: str | None) -> float:
    """A value of the time column, which holds dates if they have a unit."""
    if unit is None:
        return number(text, option)
    with contextlib.suppress(ValueError):
        moment = datetime.datetime.fromisoformat(str(text))
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / 86400 / DAYS_IN[unit]
    raise ValueError(f"{option} has {text!r}, but the time column holds dates; give a date such as 2020-04-03")


class Covariates:
    """The design has a column for each number, each level but the reference, and each period but the first."""

    def __init__(
        self, scheme: Scheme, points: Points, weights: np.ndarray, levels: dict[str, list[str]], date_unit: str | None
    ) -> None:
        self.levels, self.date_unit = levels, date_unit
        self._columns = {name: indicator_names(name, own) for name, own in levels.items()}
        self.measured = [column for own in self._columns.values() for column in own]
        self._read_scales(points, weights, scheme.options.references())
        self._read_periods(scheme.options.periods, points)
        later = [f"{PERIOD}={name}" for name in self.periods[1:]]
        self.names = [*self.measured, *later]
        self.scales = np.append(self._scales, np.ones(len(later)))
        readable = (self.scales >= _READABLE_SPREADS[0]) & (self.scales < _READABLE_SPREADS[1])
        self.readable_units = np.where(readable, 1.0, 10 ** np.floor(np.log10(self.scales)))
        self.effects = self._number_effects(scheme, self._columns | ({PERIOD: later} if later else {}))

    def _read_scales(self, points: Points, weights: np.ndarray, references: dict[str, str]) -> None:
        in_force = ~points.last & (weights[points.subject] > 0)
        used, weights = points.values[in_force], weights[points.subject[in_force]]
        if constant := [name for name, column in zip(self.measured, used.T, strict=True) if np.ptp(column) == 0]:
            raise ValueError(f"the covariate {constant[0]!r} never varies, so it has no effect to learn; leave it out")
        self.centres = weights @ used / weights.sum()
        spreads = 2 * np.sqrt(weights @ (used - self.centres) ** 2 / weights.sum())
        self._scales = np.where([len(np.unique(column)) == 2 for column in used.T], np.ptp(used, 0), spreads)
        self.centres = self.values(references, "--reference")

    def _read_periods(self, given: Sequence[str], points: Points) -> None:
        cuts = {read_time(each, "--periods", self.date_unit): each for each in given}
        self.cuts, names = np.array(sorted(cuts)), [cuts[cut] for cut in sorted(cuts)]
        between = [f"{start} to {end}" for start, end in itertools.pairwise(names)]
        self.periods = [f"before {names[0]}", *between, f"from {names[-1]}"] if names else []
        start, end, edges = points.time[points.first], points.time[points.last], [-np.inf, *self.cuts, np.inf]
        for name, (low, high) in zip(self.periods, itertools.pairwise(edges), strict=False):
            if not (np.minimum(end, high) > np.maximum(start, low)).any():
                raise ValueError(
                    f"nobody is followed in the period {name!r}; give --periods values of the time column that lie "
                    "within the follow-up"
                )

    def _number_effects(self, scheme: Scheme, columns: dict[str, list[str]]) -> Int[np.ndarray, "column transition"]:
        """Which parameter each effect is, or -1 where there is none."""
        options, count = scheme.options, scheme.transitions.shape[1]
        groups, left_out = [], []
        for name, own in columns.items():
            given: dict[str, list[list[int]]] = {"--effect": [], "--equal-effects": []}
            for option, target, pairs in options.effects():
                if find_name(target, columns) == name:
                    given[option].append(scheme.find_transitions(pairs, option))
            chosen, shared = given.values()
            if any(len(group) < 2 for group in shared):
                raise ValueError(f"--equal-effects needs two or more transitions, as in {name}=1:2,2:3")
            everywhere = not chosen and (name in options.covariates or name not in self.levels)
            acting = set(range(count) if everywhere else itertools.chain(*chosen, *shared))
            for start in (self.names.index(column) * count for column in own):
                groups += [[start + each for each in group] for group in shared]
                left_out += [start + each for each in range(count) if each not in acting]
        return shared_numbers(len(self.names) * count, groups, left_out).reshape(len(self.names), count)

    def values(self, given: Mapping[str, object], option: str) -> Float[np.ndarray, " covariate"]:
        """The measured columns at these values of the user's covariates, and otherwise at their centres."""
        values = self.centres.copy()
        for name, value in given.items():
            if (own := find_name(name, self.levels)) is None:
                raise ValueError(f"{option} names {name!r}, which is not among the covariates {list(self.levels)}")
            found = find_label(value, self.levels[own])
            matches = [place == found for place in range(len(self.levels[own]))]
            if matches and not any(matches):
                raise ValueError(f"{option} gives {name!r} the level {value!r}; give one of {self.levels[own]}")
            places = [self.measured.index(column) for column in self._columns[own]]
            values[places] = matches[1:] or number(value, f"{option} for {name!r}")
        return values

    def period_at(self, time: np.ndarray | float) -> Int[np.ndarray, "..."]:
        return np.asarray(np.searchsorted(self.cuts, time, "right"))

    def design(
        self, values: Float[np.ndarray, "pattern covariate"], period: Int[np.ndarray, " pattern"]
    ) -> Float[np.ndarray, "pattern column"]:
        return np.hstack([(values - self.centres) / self._scales, period[:, None] == 1 + np.arange(len(self.cuts))])

    def with_cuts(self, points: Points) -> tuple[Points, Int[np.ndarray, " point"]]:
        """With a point wherever a period ends between two others; and where the old points now stand."""
        if not len(self.cuts):
            return points, np.arange(len(points.time))
        inside = (points.time[:, None] < self.cuts) & (self.cuts < np.roll(points.time, -1)[:, None])
        before, cut = np.nonzero(inside & ~points.last[:, None])
        extended, places = points.inserted(points.subject[before], self.cuts[cut])
        return extended, places[: len(points.time)]

    def describe(self, values: Float[np.ndarray, " covariate"]) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.measured, values, strict=True))
