"""A model as a numbered graph. Nodes that can share compiled code form a family, and are numbered together."""

import contextlib
import dataclasses
import graphlib
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from .._spec.models.network import Model, as_network
from .._spec.models.process import Process, Space
from .._spec.modulation import Smooth, SubjectsRates
from .programs.tracing import example_state, example_time, result_shape


@dataclasses.dataclass(frozen=True)
class Graph:
    names: tuple[Hashable, ...]  # by number; the one node of a plain model is named None
    listed: tuple[int, ...]  # the numbers in the user's order
    parents: tuple[tuple[int, ...], ...]
    initial_parents: tuple[tuple[int, ...], ...]
    spaces: tuple[Space, ...]
    families: tuple[tuple[int, ...], ...]
    initial_depth: int

    @property
    def is_network(self) -> bool:
        return self.names != (None,)

    @property
    def finite(self) -> bool:
        return all(space.states for space in self.spaces)

    @property
    def width(self) -> int:
        return max(space.width for space in self.spaces)

    def places(self) -> dict[int, tuple[int, int]]:
        """Each node's family, and its position in it."""
        return {
            node: (family, member) for family, nodes in enumerate(self.families) for member, node in enumerate(nodes)
        }

    def models(self, model: Model) -> list[Process]:
        nodes = as_network(model).nodes
        return [nodes[name] for name in self.names]

    def describe(self, node: int) -> str:
        return f"node {self.names[node]!r}" if self.is_network else "the model"

    def by_name(self, value_of: Callable[[int], PyTree]) -> PyTree:
        """A dict by node for a network, and the value itself for a plain model."""
        return {self.names[node]: value_of(node) for node in self.listed} if self.is_network else value_of(0)

    def of_node(self, by_name: PyTree, node: int) -> PyTree:
        return by_name[self.names[node]] if self.is_network else by_name

    def by_number(self, values: PyTree, what: str) -> list[PyTree]:
        """The inverse of `by_name`, with None for the nodes that are left out."""
        if not self.is_network:
            if isinstance(values, dict):
                raise ValueError(f"{what} is a dict by node, but the model is not a CTBN; pass it without the dict")
            return [values]
        if values is None or (isinstance(values, list | tuple) and not values):
            values = {}
        if not isinstance(values, dict):
            raise ValueError(f"for a CTBN, {what} must be a dict by node, such as {{{self.names[0]!r}: ...}}")
        if unknown := [name for name in values if name not in self.names]:
            raise ValueError(
                f"{what} names the unknown node {unknown[0]!r}; the nodes are {[self.names[n] for n in self.listed]}"
            )
        return [values.get(name) for name in self.names]


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Puts the culprit in front of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise type(error)(f"{culprit}: {error}") from error.__cause__


def _space(node: Process, parent_species: tuple[int, ...]) -> Space:
    states = map(example_state, [node._species] * bool(node._species) + list(parent_species))
    if callable(rates := node._rates):
        shape = result_shape(rates, "propensities" if node._species else "rates", *states)
    else:
        shape = np.shape(rates)[len(parent_species) :]
    space, channels = node._space(shape, len(parent_species))
    if not isinstance(node.modulation, SubjectsRates):
        _check_modulation(node, channels)
    return space


def _check_modulation(node: Process, full: tuple[int, ...]) -> None:
    if isinstance(node.modulation, Smooth):
        shapes = [
            np.shape(node.modulation.bound),
            result_shape(node.modulation.factor, "the Smooth factor", example_time()),
        ]
    else:
        shapes = [] if node.modulation is None else [np.shape(node.modulation.factors)[1:]]
    for shape in shapes:
        if len(shape) > len(full) or any(a not in (1, b) for a, b in zip(shape[::-1], full[::-1], strict=False)):
            raise ValueError(f"the modulation has shape {shape}; give one that broadcasts to the rates' shape {full}")


def _depth(initial_parents: Mapping[Hashable, tuple]) -> int:
    depth: dict[Hashable, int] = {}
    try:
        for name in graphlib.TopologicalSorter(initial_parents).static_order():
            depth[name] = 1 + max((depth[parent] for parent in initial_parents[name]), default=0)
    except graphlib.CycleError as error:
        raise ValueError(
            f"the initial laws of nodes {error.args[1]} depend on each other in a cycle; break it with initial_parents"
        ) from None
    return max(depth.values())


def read_graph(model: Model, apart: Collection[Hashable] = ()) -> Graph:
    """The nodes named in `apart` get a family each."""
    nodes, parents, initial = as_network(model)
    spaces, families = {}, {}  # type: dict[Hashable, Space], dict[Hashable, list]
    for name, node in nodes.items():
        around = [tuple(nodes[other]._species for other in edges[name]) for edges in (parents, initial)]
        with blaming("the model" if name is None else f"node {name!r}"):
            spaces[name] = _space(node, around[0])
        key = spaces[name] if node._is_tabulated else (node._code_key(), *around)
        families.setdefault((name,) if name in apart else key, []).append(name)
    names = tuple(name for family in families.values() for name in family)
    number = {name: index for index, name in enumerate(names)}

    def numbered(groups: Iterable[Iterable[Hashable]]) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(number[name] for name in group) for group in groups)

    return Graph(
        names,
        tuple(number[name] for name in nodes),
        numbered(parents[name] for name in names),
        numbered(initial[name] for name in names),
        tuple(spaces[name] for name in names),
        numbered(families.values()),
        _depth(initial),
    )


def padded(rows: Sequence[Sequence[int]], fill: int = 0) -> np.ndarray:
    """Ragged rows of integers as a rectangle."""
    table = np.full((len(rows), max(map(len, rows), default=0)), fill, np.int32)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table
