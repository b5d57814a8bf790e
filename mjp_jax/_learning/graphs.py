"""The graphs that are considered, and their prior. Cycles are allowed, so each node's parents are chosen apart."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import whole_number

Parents = tuple[int, ...]  # in increasing order
ByChild = Mapping[str, Sequence[str]]
Arcs = Iterable[tuple[str, str]]

MOST_SETS, MOST_RATES_IN_SET, MOST_RATES = 1_000_000, 2**24, 2**30


class Choice(NamedTuple):
    """A node has all its `required` parents, and up to `room` of the `optional` ones."""

    required: Parents
    optional: Parents
    room: int

    @property
    def candidates(self) -> Parents:
        return tuple(sorted(self.required + self.optional))

    @property
    def is_bounded(self) -> bool:
        return self.room < len(self.optional)

    def sets(self) -> list[Parents]:
        extras = (extra for count in range(self.room + 1) for extra in itertools.combinations(self.optional, count))
        return [tuple(sorted(self.required + extra)) for extra in extras]


class Graphs(NamedTuple):
    choices: list[Choice]
    arc_log_odds: float

    def log_prior(self, sets: Sequence[Parents]) -> Float[np.ndarray, " set"]:
        """Up to a constant for each node."""
        return self.arc_log_odds * np.array([len(parents) for parents in sets], float)


def _numbered(nodes: Sequence[str], arcs: Arcs, option: str) -> set[tuple[int, int]]:
    found = set()
    for arc in arcs:
        if isinstance(arc, str) or not isinstance(arc, Collection) or len(arc) != 2:
            raise ValueError(f"{option} must list (parent, child) pairs, such as [('A', 'B')], but it has {arc!r}")
        parent, child = (_number(nodes, name, option) for name in arc)
        if parent == child:
            raise ValueError(f"{option} makes {nodes[child]!r} its own parent; leave that out")
        found.add((parent, child))
    return found


def _number(nodes: Sequence[str], name: str, option: str) -> int:
    if str(name) not in nodes:
        raise ValueError(f"{option} names the unknown node {name!r}; the nodes are {list(nodes)}")
    return nodes.index(str(name))


def _by_child(nodes: Sequence[str], parents: ByChild, option: str) -> dict[int, set[int]]:
    if not isinstance(parents, Mapping):
        raise ValueError(f"{option} must be a dict from nodes to lists of nodes, such as {{'B': ['A']}}")
    return {
        _number(nodes, child, option): {
            parent
            for parent, _ in _numbered(
                nodes, [(name, child) for name in ([own] if isinstance(own, str) else own)], option
            )
        }
        for child, own in parents.items()
    }


def _check_size(nodes: Sequence[str], sizes: Sequence[int], choices: list[Choice]) -> None:
    remedy = "lower max_parents, or narrow the choice with candidates or forbid"
    if (sets := sum(math.comb(len(own.optional), k) for own in choices for k in range(own.room + 1))) > MOST_SETS:
        raise ValueError(f"there are {sets:,} sets of parents to weigh, over the limit of {MOST_SETS:,}; {remedy}")
    total = 0
    for node, choice in enumerate(choices):
        rates = [sizes[node] ** 2 * math.prod(sizes[parent] for parent in parents) for parents in choice.sets()]
        total += sum(rates)
        if max(rates) > MOST_RATES_IN_SET or total > MOST_RATES:
            raise ValueError(
                f"at node {nodes[node]!r} the tables of rates pass the limit of {MOST_RATES_IN_SET:,} in one, or "
                f"{MOST_RATES:,} in all; {remedy}"
            )


def make_graphs(
    nodes: Sequence[str],
    sizes: Sequence[int],
    max_parents: int,
    parents: ByChild | None,
    candidates: ByChild | None,
    require: Arcs,
    forbid: Arcs,
    arc_prior: float | None,
) -> Graphs:
    most = whole_number(max_parents, "max_parents", 0)
    if arc_prior is not None and not (isinstance(arc_prior, int | float | np.number) and 0 < arc_prior < 1):
        raise ValueError(f"arc_prior must be a probability between 0 and 1, not {arc_prior!r}")
    required, forbidden = _numbered(nodes, require, "require"), _numbered(nodes, forbid, "forbid")
    allowed = _by_child(nodes, {} if candidates is None else candidates, "candidates")
    if parents is not None:
        if required or forbidden or allowed:
            raise ValueError("a fixed graph leaves nothing to require, forbid or choose among; give one or the other")
        allowed = {child: set() for child in range(len(nodes))} | _by_child(nodes, parents, "parents")
        required, most = {(parent, child) for child, own in allowed.items() for parent in own}, len(nodes)
    if both := sorted(required & forbidden):
        raise ValueError(f"the arc from {nodes[both[0][0]]!r} to {nodes[both[0][1]]!r} is both required and forbidden")

    choices = []
    for child, name in enumerate(nodes):
        own = tuple(sorted(parent for parent, other in required if other == child))
        if len(own) > most:
            raise ValueError(f"node {name!r} has {len(own)} required parents, but max_parents is {most}; raise it")
        # A node with one state can neither show nor have an influence.
        optional = tuple(
            parent
            for parent in sorted(allowed.get(child, range(len(nodes))))
            if parent not in (child, *own) and (parent, child) not in forbidden and min(sizes[parent], sizes[child]) > 1
        )
        choices.append(Choice(own, optional, min(most - len(own), len(optional))))
    _check_size(nodes, sizes, choices)
    return Graphs(choices, math.log(1 / len(nodes) if arc_prior is None else arc_prior / (1 - arc_prior)))
