"""A model and its evidence, read once: graph, subjects, clock and timelines, which no parameter can change."""

import copy
import dataclasses
import functools
import graphlib
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._arrays import HostOrTraced, Times, float_bits, is_traced, namespace
from .._backend import sizes
from .._engines.problem.arrays import Schedule, Timeline
from .._spec.clock import Clock
from .._spec.evidence import AnyEvidence
from .._spec.models.network import Model
from .._spec.models.process import Process
from .._spec.modulation import Piecewise, Smooth
from .cohorts import for_subjects
from .exits import exit_scales
from .graph import Graph, blaming, read_graph
from .intervals import Subjects
from .kinds import NodeKinds
from .schedule import make_schedule
from .subjects import Collected, PlacedMarks, collect, nodes_with_jump_evidence, read_kinds
from .timeline import BREAK, CLOSING, FORCED, KNOWN, MARK, OPENING, Rows, make_timeline

# Simulating a network as one process costs its nodes squared, so a larger one is left to the Gibbs sampler.
_MOST_NODES_FORECAST = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    graph: Graph
    subjects: Subjects
    clock: Clock
    models: list[Process]
    evidence: Collected
    kinds: tuple[NodeKinds, ...]
    tabulated: tuple[bool, ...]
    calendar: tuple[int, ...]  # by node; 0 if its rates have no steps
    typical_rates: np.ndarray  # by node, at least one jump in the longest interval
    marks: Rows
    breaks: Rows
    horizon: HostOrTraced  # by subject, in ticks: where the evidence ends
    end: HostOrTraced
    is_padded: bool  # whether shapes are rounded up, which gains nothing inside a user's trace

    @property
    def nodes(self) -> int:
        return len(self.graph.names)

    @property
    def width(self) -> int:
        """Integers in a node's state, with the tallies that users never see."""
        return self.marks.known.shape[1]

    @property
    def has_tallies(self) -> bool:
        return any(kinds.tallies for kinds in self.kinds)

    @property
    def bounded(self) -> bool:
        """Whether the states, with their tallies, are finitely many."""
        return self.graph.finite and not self.has_tallies

    @property
    def smooth(self) -> bool:
        return any(isinstance(node.modulation, Smooth) for node in self.models)

    def with_values(self, model: Model, evidence: AnyEvidence) -> "Layout":
        """For other rates and likelihoods at the same times. The timelines that are already made are kept."""
        other = copy.copy(self)
        models = self.graph.models(for_subjects(model, self.subjects))
        vars(other).update(models=models, evidence=collect(self.graph, models, self.subjects, evidence, self.kinds))
        return other

    @property
    def duration(self) -> float:
        return float(self.subjects.durations.max())

    @property
    def interval(self) -> tuple[float, float]:
        """Of the one subject; for a cohort, the longest, counted from its start."""
        subjects = self.subjects
        return (float(subjects.t_min[0]), float(subjects.t_max[0])) if subjects.labels is None else (0.0, self.duration)

    def _bracket(self, start: HostOrTraced, stop: HostOrTraced) -> list[Rows]:
        """The breaks between two ticks, and the closing rows."""
        xp, subject = namespace(self.breaks, start, stop), self.breaks.subject
        breaks = self.breaks._replace(tick=xp.clip(self.breaks.tick, start[subject], stop[subject]))
        closing = Rows.of(np.arange(len(self.subjects)), stop, CLOSING, self.width)
        return [breaks, closing.following(self.subjects.durations)]

    def _timeline(
        self, parts: list[Rows], owners: int, joint_nodes: int = 0, typical_rates: np.ndarray | None = None
    ) -> Timeline:
        shape = (owners, len(self.subjects))
        return make_timeline(Rows.join(parts), self.clock, shape, max(self.calendar), joint_nodes, typical_rates)

    def unpadded(self) -> "Layout":
        other = copy.copy(self)
        vars(other).update(is_padded=False)
        return other

    def table_size(self, count: int) -> int:
        return sizes.table_size(count) if self.is_padded else count

    def work_size(self, count: int) -> int:
        return sizes.work_size(count) if self.is_padded else count

    @functools.cached_property
    def timeline(self) -> Timeline:
        shared = [rows.for_owners(self.nodes) for rows in self._bracket(np.zeros_like(self.end), self.horizon)]
        signs = np.array([1 if space.states else -1 for space in self.graph.spaces])
        return self._timeline([self.marks, *shared], self.nodes, typical_rates=signs * self.typical_rates)

    @functools.cached_property
    def joint_timeline(self) -> Timeline:
        # Where nodes are seen to jump on one tick, children go first, and so see their parents' earlier states.
        try:
            order = list(graphlib.TopologicalSorter(dict(enumerate(self.graph.parents))).static_order())[::-1]
        except graphlib.CycleError:
            order = list(self.graph.listed)
        marks = self.marks.pick(np.argsort(np.argsort(order)[self.marks.owner], kind="stable"))
        marks = marks._replace(owner=np.zeros_like(self.marks.owner))
        return self._timeline(
            [marks, *self._bracket(np.zeros(len(self.end), int), self.horizon)], 1, joint_nodes=self.nodes
        )

    @functools.cached_property
    def forecast_timeline(self) -> Timeline | None:
        if self.horizon is self.end or (self.horizon == self.end).all():
            return None
        opening = Rows.of(np.arange(len(self.subjects)), self.horizon, OPENING, self.width)
        return self._timeline([opening, *self._bracket(self.horizon, self.end)], 1)._replace(forced=None, held=None)

    @functools.cached_property
    def is_hidden(self) -> HostOrTraced:
        """For each node, whether some part of its path is not observed."""
        timeline = self.timeline
        if timeline.held is None or self.forecast_timeline is not None or not self.end.all():
            return np.ones(self.nodes, bool)
        xp, opens = namespace(timeline), np.isin(np.arange(len(timeline.tick)), timeline.first)
        free = (timeline.tick > xp.where(opens, 0, xp.roll(timeline.tick, 1))) & ~timeline.held[:, 0]
        return xp.diff(xp.cumsum(free)[timeline.last[:, -1]], prepend=0) > 0

    @property
    def hidden_nodes(self) -> list[int]:
        return [node for node in self.graph.listed if is_traced(self.is_hidden) or self.is_hidden[node]]

    def schedule(self, nodes: Sequence[int], together: int) -> Schedule:
        return make_schedule(self.graph, nodes, self.tabulated, together)

    def rows_by_subject(self, *, joint: bool = False) -> np.ndarray:
        """The length of each subject's longest timeline."""
        timeline = self.joint_timeline if joint else self.timeline
        return np.asarray(timeline.last - timeline.first + 1).max(0)


def _short_gaps(owners: list[np.ndarray], elapsed: list[HostOrTraced]) -> np.ndarray:
    """Successive times of each node and subject."""
    owner, time = np.concatenate(owners), np.concatenate(elapsed)
    order = np.lexsort((time, owner))
    owner, time = owner[order], time[order]
    return np.stack([time[:-1], time[1:]], 1)[owner[:-1] == owner[1:]]


class _Timed(NamedTuple):
    rows: Rows
    times: HostOrTraced


def _aligned(parts: list[_Timed]) -> list[Rows]:
    """A traced time is rounded to float32, and so could fall on either side of the same time in an item that is not
    traced. It gets that one's tick."""
    given = [part for part in parts if not is_traced(part) and len(part.times)]
    if not given or float_bits() > 32 or not is_traced([part.times for part in parts]):
        return [part.rows for part in parts]
    # Complex numbers sort by subject and then by time.
    keys = np.concatenate([rows.subject + 1j * np.asarray(times) for rows, times in given]).astype(np.complex64)
    keys, first = np.unique(keys, return_index=True)
    ticks = np.concatenate([rows.tick for rows, _ in given])[first]

    def align(rows: Rows, times: HostOrTraced) -> Rows:
        own = rows.subject + 1j * times
        place = jnp.minimum(jnp.searchsorted(keys, own), len(keys) - 1)
        return rows._replace(tick=jnp.where(jnp.asarray(keys)[place] == own, jnp.asarray(ticks)[place], rows.tick))

    return [align(*part) if is_traced(part.times) else part.rows for part in parts]


def _calendars(
    graph: Graph, nodes: list[Process], subjects: Subjects, clock: Clock, width: int
) -> tuple[tuple[int, ...], list[_Timed]]:
    numbers: dict[Hashable, int] = {}
    calendar, parts = [], []
    for number, node in enumerate(nodes):
        if not isinstance(steps := node.modulation, Piecewise):
            calendar.append(0)
            continue
        times: HostOrTraced = steps.times
        key = id(times) if is_traced(times) else (np.asarray(times).tobytes(), steps.subjects)
        if key not in numbers:
            numbers[key] = len(numbers) + 1
            xp, rows = namespace(times), len(times)
            if steps.subjects is None:
                subject = np.repeat(np.arange(len(subjects)), rows)
                row = xp.tile(xp.argsort(times, stable=True), len(subjects))
            else:
                with blaming(graph.describe(number)):
                    subject = subjects.of_rows(steps.subjects, rows, "Piecewise")
                row = xp.lexsort((times, subject))
                subject = np.sort(subject)
            times = times if xp is not np else np.asarray(times, float)
            clip = namespace(times, subjects.durations).clip
            elapsed = clip(times[row] - subjects.t_min[subject], 0, subjects.durations[subject])
            breaks = Rows.of(subject, clock.to_ticks(elapsed), BREAK, width, calendar=numbers[key], epoch=row + 1)
            parts.append(_Timed(breaks.following(elapsed), times[row]))
        calendar.append(numbers[key])
    return tuple(calendar), parts


def _check_ties(collected: Collected, kinds: tuple[NodeKinds, ...], subjects: Subjects, marks: list[Rows]) -> None:
    """Two items may report one jump, if it can be of both their kinds."""
    seen: dict[tuple, int] = {}
    for placed, rows in zip(collected.groups, marks, strict=True):
        if placed.marks.reports <= 0 or is_traced(rows.tick):
            continue
        bit, bits = placed.marks.reports, kinds[placed.node].watch_bits
        assert bits is not None
        for subject, tick, time in zip(placed.subject, rows.tick, placed.marks.times, strict=True):
            earlier = seen.get(key := (placed.node, subject, tick), 0)
            seen[key] = earlier | bit
            if earlier and (earlier & bit or not np.any(bits & seen[key] == seen[key])):
                raise ValueError(
                    f"{placed.label}: two jumps{subjects.describe(subject)} are tied at time {time:.15g}, but a node "
                    "makes one at a time; give times that were rounded as JumpCounts, or move them apart"
                )


def _elapsed(collected: Collected, subjects: Subjects) -> list[HostOrTraced]:
    elapsed = []
    for placed in collected.groups:
        with blaming(placed.label):
            times = placed.marks.times if is_traced(placed.marks.times) else np.asarray(placed.marks.times, float)
            elapsed.append(subjects.elapsed(times, placed.subject, "the observation times"))
    return elapsed


def _clock(collected: Collected, subjects: Subjects, elapsed: list[HostOrTraced]) -> Clock:
    gaps = None
    if elapsed and not is_traced(elapsed, subjects.durations):
        owners = [placed.node * len(subjects) + placed.subject for placed in collected.groups]
        present = np.unique(np.concatenate(owners))
        gaps = _short_gaps([*owners, present], [*elapsed, np.zeros(len(present))])
    return Clock.spanning(subjects.durations.max(), gaps)


def _rows_of(placed: PlacedMarks, ticks: HostOrTraced, subjects: Subjects, width: int) -> Rows:
    marks, xp = placed.marks, namespace(placed.marks.forced, placed.marks.known)
    entry = placed.first_entry + np.arange(len(placed.subject)) if marks.log_likelihood is not None else 0
    is_known = False if marks.known is None else (marks.known >= 0).all(1)
    order = xp.where(marks.forced, FORCED, xp.where(is_known, KNOWN, MARK))
    if not is_traced(at_start := (ticks == 0) & marks.forced) and at_start.any():
        first = placed.subject[np.argmax(at_start)]
        remedy = "start earlier, or drop that time" if marks.reports else "use Exact for the first state"
        raise ValueError(f"{placed.label}: a jump{subjects.describe(first)} cannot happen at t_min; {remedy}")
    columns = {name: own * marks.real for name in ("reports", "ends_watch", "tally") if (own := getattr(marks, name))}
    columns |= {"entry": (-entry if marks.open_ended else entry) * marks.real, "hold": marks.hold}
    rows = Rows.of(placed.subject, ticks, order, width, marks.known, node=placed.node, **columns)
    return rows._replace(owner=rows.owner + placed.node)


def make_layout(
    model: Model,
    evidence: AnyEvidence,
    t_min: Times,
    t_max: Times,
    *,
    forecast: bool = True,
    cuts: int = 1,
    may_trace_ends: bool = False,
) -> Layout:
    """With `forecast`, the timelines stop at the last observation. `cuts` splits the interval, for quadrature."""
    if is_traced(t_min, t_max) and not may_trace_ends:
        raise ValueError(
            "only marginal_log_likelihood takes a traced t_min or t_max; here, pass numbers or NumPy arrays"
        )
    subjects = Subjects.of(evidence, t_min, t_max)
    model = for_subjects(model, subjects)
    graph = read_graph(model, nodes_with_jump_evidence(evidence))
    nodes = graph.models(model)
    kinds = read_kinds(graph, nodes, evidence)
    collected = collect(graph, nodes, subjects, evidence, kinds)
    width = max(space.width + len(own.tallies) for space, own in zip(graph.spaces, kinds, strict=True))
    duration = np.inf if is_traced(subjects.durations) else float(subjects.durations.max())
    smooth = any(isinstance(node.modulation, Smooth) for node in nodes)
    if smooth and float_bits() == 32 and duration < np.inf and np.abs(subjects.t_max).max() > 2**12 * duration:
        raise ValueError(
            "times this far from 0 are too coarse in float32 for a Smooth factor; subtract the start from them, "
            "or use float64"
        )

    clock = _clock(collected, subjects, elapsed := _elapsed(collected, subjects))
    end, ticks, parts = clock.to_ticks(subjects.durations), list(map(clock.to_ticks, elapsed)), []
    for placed, since_start, own in zip(collected.groups, elapsed, ticks, strict=True):
        # Traced times cannot raise; a time out of range is reported as a fault when the problem is bound.
        rows = _rows_of(placed, namespace(own, end).clip(own, 0, end[placed.subject]), subjects, width)
        parts.append(_Timed(rows.following(since_start), placed.marks.times))
    calendar, steps = _calendars(graph, nodes, subjects, clock, width)
    aligned = _aligned(parts + steps)
    by_group, breaks = aligned[: len(parts)], aligned[len(parts) :]
    nothing = Rows.of(np.zeros(0, int), np.zeros(0, int), MARK, width)
    marks = Rows.join([nothing, *by_group])
    _check_ties(collected, kinds, subjects, by_group)
    if cuts > 1 or len(clock.ticks) > 1:
        fixed = np.concatenate([clock.ticks[1:], clock.to_ticks(np.linspace(0, duration, cuts + 1)[1:-1])]).astype(int)
        subject, which = np.nonzero(fixed < end[:, None])
        breaks.append(Rows.of(subject, fixed[which], BREAK, width))

    horizon = end
    if (
        forecast
        and not is_traced(elapsed, subjects.durations)
        and not collected.hazards
        and len(nodes) <= _MOST_NODES_FORECAST
    ):
        np.maximum.at(horizon := np.zeros_like(end), marks.subject, np.concatenate([nothing.tick, *ticks]))
        horizon = np.minimum(horizon, end)
    typical = [0.0 if is_traced(scale.typical) else float(scale.typical) for scale in exit_scales(nodes)]
    by_node = tuple(node._is_tabulated for node in nodes), calendar, np.maximum(typical, 1 / duration)
    times = marks, Rows.join([nothing, *breaks]), horizon, end
    return Layout(
        graph, subjects, clock, nodes, collected, kinds, *by_node, *times, not is_traced(model, evidence, times)
    )
