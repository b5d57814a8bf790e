"""Which nodes are updated together.

Nodes of one colour in the moral graph are conditionally independent. Nodes of one group are padded to one shape,
so that a network compiles in the time of its groups, however many nodes it has.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from .._backend.platform import for_cpu
from .._engines.problem.arrays import Dependants, NodeView, Schedule
from .graph import Graph


def _children(parents: Sequence[Sequence[int]]) -> list[list[int]]:
    children: list[list[int]] = [[] for _ in parents]
    for node, own in enumerate(parents):
        for parent in own:
            children[parent].append(node)
    return children


def blankets(parents: Sequence[Sequence[int]]) -> list[list[int]]:
    """Each node, followed by its parents, its children and their other parents."""
    children = _children(parents)
    partners = [[other for child in own for other in parents[child]] for own in children]
    return [list(dict.fromkeys([node, *own, *children[node], *partners[node]])) for node, own in enumerate(parents)]


def colours(graph: Graph, nodes: Sequence[int]) -> dict[int, int]:
    neighbours = list(zip(blankets(graph.parents), blankets(graph.initial_parents), strict=True))
    colour: dict[int, int] = {}
    for node in nodes:
        taken = {colour.get(other) for blanket in neighbours[node] for other in blanket}
        colour[node] = next(free for free in itertools.count() if free not in taken)
    return colour


def _stack_views(graph: Graph, nodes: list[int]) -> NodeView:
    places, blanket = graph.places(), blankets(graph.parents)
    slots = max(len(blanket[node]) for node in nodes)

    def fit(values: Sequence[int], length: int, fill: int = 0) -> np.ndarray:
        return np.array([*values, *[fill] * (length - len(values))], np.int32)

    def most(edges: Sequence[Sequence[int]], family: int) -> int:
        return max(len(edges[node]) for node in graph.families[family])

    def bundles(edges: Sequence[Sequence[int]], by_slot: bool) -> tuple[Dependants, ...]:
        children, result = _children(edges), []
        for family in sorted({places[child][0] for node in nodes for child in children[node]}):
            own = [[child for child in children[node] if places[child][0] == family] for node in nodes]
            count, arity = max(map(len, own)), most(edges, family)
            rows = []
            for node, kin in zip(nodes, own, strict=True):
                place = blanket[node].index if by_slot else int
                parents = [fit([place(parent) for parent in edges[child]], arity) for child in kin]
                parents += [fit([], arity)] * (count - len(kin))
                members, where = [places[child][1] for child in kin], [place(child) for child in kin]
                rows.append((fit(members, count), fit(where, count), np.array(parents), np.arange(count) < len(kin)))
            result.append(Dependants(*(np.stack(column) for column in zip(*rows, strict=True)), family=family))  # type: ignore[arg-type, misc]
        return tuple(result)

    family = places[nodes[0]][0]
    columns = (
        [np.int32(places[node][1]) for node in nodes],
        [fit(blanket[node], slots, node) for node in nodes],
        [np.arange(slots) < len(blanket[node]) for node in nodes],
        [
            fit([blanket[node].index(parent) for parent in graph.parents[node]], most(graph.parents, family))
            for node in nodes
        ],
        [fit(graph.initial_parents[node], most(graph.initial_parents, family)) for node in nodes],
    )
    arrays: list = [np.stack(column) for column in columns]
    return NodeView(*arrays, bundles(graph.parents, True), bundles(graph.initial_parents, False), family)  # type: ignore[call-arg]


def make_schedule(graph: Graph, nodes: Sequence[int], tabulated: Sequence[bool], together: int) -> Schedule:
    """Rounds that update each of `nodes` once, at most `together` at a time."""
    places, blanket, children = graph.places(), blankets(graph.parents), _children(graph.parents)
    groups: dict[tuple, list[int]] = {}
    for node in nodes:
        # Padding a table is harmless; a user's function must only see states that it is meant for.
        functions = sorted(places[child][0] for child in children[node] if not tabulated[child])
        size_class = (max(len(blanket[node]), 8) - 1).bit_length()
        groups.setdefault((places[node][0], size_class, *functions), []).append(node)

    colour = colours(graph, nodes)
    batches: dict[tuple[int, int], list[int]] = {}
    for group, members in enumerate(groups.values()):
        for position, node in enumerate(members):
            batches.setdefault((colour[node], group), []).append(position)
    # The typical batch sets the width, so that few places in a round are filled with repeats.
    together = max(1, min(together, int(np.median([len(batch) for batch in batches.values()]))))
    rounds = [
        (group, np.resize(batch[first : first + together], together))
        for (_, group), batch in sorted(batches.items())
        for first in range(0, len(batch), together)
    ]
    group_of_round, views = (np.array(column, np.int32) for column in zip(*rounds, strict=True))
    return Schedule._make([tuple(_stack_views(graph, members) for members in groups.values()), group_of_round, views])


def nodes_together(lanes: int) -> int:
    """As many nodes as fill the device: a CPU is fastest while a round stays in its cache."""
    return max(1, (256 if for_cpu() else 2**16) // lanes)
