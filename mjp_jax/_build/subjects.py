"""What is known of the subjects: their evidence, as marks with numbered entries."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .._arrays import HostOrTraced
from .._spec.cohort import Cohort
from .._spec.evidence import AnyEvidence, Evidence, Marks, NodeEvidence, Setting
from .._spec.jumps import JumpEvidence, JumpTimes
from .._spec.models.process import Process
from .cohorts import marks_of_minibatch
from .graph import Graph, blaming
from .intervals import Subjects
from .kinds import NodeKinds, add_item
from .programs.tracing import example_row, example_state, result_shape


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
    groups, hazards, entry, checked, whole = [], [], 1, set(), subjects.whole()
    for node, (space, items) in enumerate(zip(graph.spaces, _labelled(graph, evidence), strict=True)):
        names = getattr(nodes[node], "state_names", None)
        for (label, item), place in zip(items.items(), kinds[node].places, strict=True):
            with blaming(label):
                subject = whole.of_rows(item.subjects, np.size(item.times), "the item")
                if (hazard := item.hazard(space)) is not None:
                    hazards.append((node, hazard))
                if isinstance(item, JumpTimes) and whole.labels is not None:
                    whole.labels.check_index(item.end_index, "end")
                for marks in item.marks(Setting(space, subject, whole.t_max, place, names)):
                    whose = subject[marks.source] if marks.subject is None else marks.subject
                    if whole is not subjects and len(whose):
                        whose = (marks := marks_of_minibatch(marks, whose, subjects)).subject
                    if len(marks.source) == 0:
                        continue
                    function, species = marks.log_likelihood, 0 if marks.tally else space.species
                    if function is not None and (key := (id(function), marks.values.shape[1:], species)) not in checked:
                        checked.add(key)
                        _check_scalar(function, marks.values, species)
                    groups.append(PlacedMarks(node, label, whose, marks, entry))
                    entry += len(marks.source)
    initial = graph.by_number(evidence.initial if isinstance(evidence, Cohort) else None, "the Cohort's initial")
    return Collected(groups, hazards, initial)


def _check_scalar(function: Callable, values: HostOrTraced, species: int) -> None:
    shape = result_shape(function, "the likelihood or intensity", example_row(values), example_state(species))
    if np.prod(shape) != 1:
        raise ValueError(f"the likelihood or intensity returns shape {shape}; return a scalar, by summing if need be")
