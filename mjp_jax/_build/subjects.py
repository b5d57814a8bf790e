"""Whose paths are wanted, over which intervals, and what is known of them. A plain problem has one subject."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .._arrays import HostOrTraced, Times, as_floats, describe_first, float_bits, is_traced
from .._spec.clock import longest_interval
from .._spec.cohort import Cohort, Labels
from .._spec.evidence import AnyEvidence, Evidence, Marks, NodeEvidence, Setting
from .._spec.jumps import JumpEvidence, JumpTimes
from .._spec.models.process import Process
from .graph import Graph, blaming
from .kinds import NodeKinds, add_item
from .tracing import example_row, example_state, result_shape


@dataclasses.dataclass(frozen=True)
class Subjects:
    labels: Labels | None
    t_min: np.ndarray
    t_max: np.ndarray
    given_weights: HostOrTraced | None = None

    @staticmethod
    def of(evidence: AnyEvidence, t_min: Times, t_max: Times) -> "Subjects":
        if is_traced(t_min, t_max):
            raise ValueError("t_min and t_max cannot be traced; pass Python numbers, or a Cohort for many intervals")
        labels = evidence.subjects if isinstance(evidence, Cohort) else None
        shape = () if labels is None else (len(labels),)
        if labels is not None:
            labels.check_order(t_min, "t_min")
            labels.check_order(t_max, "t_max")
        ends = [as_floats(t_min, "t_min"), as_floats(t_max, "t_max")]
        if any(end.shape not in ((), shape) for end in ends):
            raise ValueError(
                f"t_min and t_max have shapes {[end.shape for end in ends]}; give one number, or one for each "
                "subject of a Cohort"
            )
        t_min, t_max = (np.broadcast_to(end, shape).reshape(-1) for end in ends)
        subjects = Subjects(labels, t_min, t_max, evidence.weights if isinstance(evidence, Cohort) else None)
        durations = subjects.durations
        # A subject may have been seen just once, but someone must have an interval.
        if (bad := ~np.isfinite(durations) | (durations < 0) | (durations.max() == 0)).any():
            first = int(np.argmax(bad))
            raise ValueError(
                f"t_max must be finite and after t_min, not {subjects.interval(first)}{subjects.describe(first)}"
            )
        if durations[longest := int(durations.argmax())] > longest_interval():
            raise ValueError(
                f"the interval {subjects.interval(longest)}{subjects.describe(longest)} is over the limit of "
                f"{longest_interval():.0e} in float{float_bits()}; correct the time, or count in a larger unit"
            )
        return subjects

    def __len__(self) -> int:
        return len(self.t_min)

    @property
    def weights(self) -> HostOrTraced:
        return np.ones(len(self)) if self.given_weights is None else self.given_weights

    @property
    def is_weighted(self) -> bool:
        return is_traced(self.weights) or bool((self.weights != 1).any())

    @property
    def durations(self) -> np.ndarray:
        return self.t_max - self.t_min

    def describe(self, subject: int) -> str:
        return "" if self.labels is None else f" of subject {self.labels.values[subject]}"

    def interval(self, subject: int) -> str:
        return f"[{self.t_min[subject]}, {self.t_max[subject]}]"

    def of_rows(self, labels: Labels | None, rows: int, name: str) -> np.ndarray:
        if labels is None and (self.labels is None or rows == 0):
            return np.zeros(rows, np.int32)
        if labels is None:
            raise ValueError(f"in a Cohort, {name} must say whose each row is; pass subjects=")
        if self.labels is None:
            raise ValueError(f"{name} has subjects; wrap the evidence in a Cohort")
        return self.labels.find(labels, name).astype(np.int32)

    def elapsed(self, times: HostOrTraced, subject: np.ndarray, name: str) -> HostOrTraced:
        """Times since the subjects' starts, checked against their intervals."""
        elapsed, durations = times - self.t_min[subject], self.durations[subject]
        if is_traced(times):
            return elapsed
        # A time that went through float32 may be one rounding beyond an end that did not.
        slack = np.minimum(2.0**-23 * np.abs(times), 1e-5 * durations)
        if (bad := ~(elapsed >= -slack) | (elapsed > durations + slack)).any():
            first = subject.flat[np.argmax(bad)]
            raise ValueError(
                f"{name} must lie in the range [t_min, t_max] = {self.interval(first)}{self.describe(first)}, "
                f"but {describe_first(times, bad)}; widen the interval, or drop that time"
            )
        return np.clip(elapsed, 0, durations)


class PlacedMarks(NamedTuple):
    """Marks with their place in the problem. Their entries are numbered from `first_entry`."""

    node: int
    label: str
    subject: np.ndarray
    marks: Marks
    first_entry: int


class Collected(NamedTuple):
    groups: list[PlacedMarks]
    hazards: list[tuple[int, Callable]]
    initial: list[HostOrTraced]  # by node: a cohort's own first states, or None

    @property
    def entries(self) -> int:
        return 1 + sum(len(placed.subject) for placed in self.groups)


def _items(evidence: NodeEvidence) -> list[Evidence]:
    items: list = [] if evidence is None else list(evidence) if isinstance(evidence, list | tuple) else [evidence]
    for item in items:
        if not isinstance(item, Evidence):
            raise ValueError(
                f"evidence must be an item such as Exact or Noisy, or a list of them, not {type(item).__name__}"
            )
    return items


def _without_cohort(evidence: AnyEvidence) -> AnyEvidence:
    return evidence.evidence if isinstance(evidence, Cohort) else evidence


def _labelled(graph: Graph, evidence: AnyEvidence) -> list[dict[str, Evidence]]:
    """Each node's items, by the words in which errors name them."""
    by_node = []
    for node, given in enumerate(graph.by_number(_without_cohort(evidence), "evidence")):
        whose = f" of {graph.describe(node)}" if graph.is_network else ""
        by_node.append(
            {f"{type(item).__name__} (evidence item {k}{whose})": item for k, item in enumerate(_items(given))}
        )
    return by_node


def nodes_with_jump_evidence(evidence: AnyEvidence) -> list[Hashable]:
    given = _without_cohort(evidence)
    by_name = given if isinstance(given, dict) else {}
    return [name for name, own in by_name.items() if any(isinstance(item, JumpEvidence) for item in _items(own))]


def read_kinds(graph: Graph, nodes: list[Process], evidence: AnyEvidence) -> tuple[NodeKinds, ...]:
    by_node = []
    for node, space, items in zip(nodes, graph.spaces, _labelled(graph, evidence), strict=True):
        kinds = NodeKinds()
        for label, item in items.items():
            with blaming(label):
                kinds = add_item(kinds, items.values(), item, node, space)
        by_node.append(kinds)
    return tuple(by_node)


def collect(
    graph: Graph, nodes: list[Process], subjects: Subjects, evidence: AnyEvidence, kinds: tuple[NodeKinds, ...]
) -> Collected:
    groups, hazards, entry, checked = [], [], 1, set()
    for node, (space, items) in enumerate(zip(graph.spaces, _labelled(graph, evidence), strict=True)):
        names = getattr(nodes[node], "state_names", None)
        for (label, item), place in zip(items.items(), kinds[node].places, strict=True):
            with blaming(label):
                subject = subjects.of_rows(item.subjects, np.size(item.times), "the item")
                if (hazard := item.hazard(space)) is not None:
                    hazards.append((node, hazard))
                if isinstance(item, JumpTimes) and subjects.labels is not None:
                    subjects.labels.check_index(item.end_index, "end")
                for marks in item.marks(Setting(space, subject, subjects.t_max, place, names)):
                    if len(marks.source) == 0:
                        continue
                    function, species = marks.log_likelihood, 0 if marks.tally else space.species
                    if function is not None and (key := (id(function), marks.values.shape[1:], species)) not in checked:
                        checked.add(key)
                        _check_scalar(function, marks.values, species)
                    whose = subject[marks.source] if marks.subject is None else marks.subject
                    groups.append(PlacedMarks(node, label, whose, marks, entry))
                    entry += len(marks.source)
    initial = graph.by_number(evidence.initial if isinstance(evidence, Cohort) else None, "the Cohort's initial")
    return Collected(groups, hazards, initial)


def _check_scalar(function: Callable, values: HostOrTraced, species: int) -> None:
    shape = result_shape(function, "the likelihood or intensity", example_row(values), example_state(species))
    if np.prod(shape) != 1:
        raise ValueError(f"the likelihood or intensity returns shape {shape}; return a scalar, by summing if need be")
