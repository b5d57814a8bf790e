"""What is needed, beside the columns of draws, to make a Posterior. It is plain data, so that it can be stored."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import HostOrTraced
from .._build.graph import Graph
from .._spec.clock import Clock
from .._spec.models.process import Names, Space
from .._spec.path import AnyPath, Path

# A column's name is its key path in a draw's record: ("params", "rate", 0), say.
Name = tuple[str | int, ...]
Columns = dict[Name, np.ndarray]  # [draw, chain, ...]
Structures = dict[str, jax.tree_util.PyTreeDef]  # of each field of a record


class Quantities(NamedTuple):
    """One number for each recorded quantity, in the shapes of a single draw."""

    states: Any
    jumps: Any
    dwell: Any
    statistic: Any
    params: Any


def is_path_column(name: Name) -> bool:
    return str(name[0]).startswith(("ticks", "visits"))


def to_columns(record: PyTree) -> Columns:
    def part(key: Hashable) -> str | int:
        value = next(getattr(key, field) for field in ("key", "name", "idx") if hasattr(key, field))
        return value if isinstance(value, int) else str(value)

    return {tuple(map(part, path)): leaf for path, leaf in jax.tree.leaves_with_path(record)}


def nested(columns: Columns) -> PyTree:
    """The inverse of `to_columns`, with a dict in the place of every container."""
    if () in columns:
        return columns[()]
    heads = dict.fromkeys(name[0] for name in columns)
    return {head: nested({name[1:]: leaf for name, leaf in columns.items() if name[0] == head}) for head in heads}


def as_path(
    graph: Graph,
    clock: Clock,
    interval: tuple[float, float],
    ticks: HostOrTraced,
    states: HostOrTraced,
    jumps: HostOrTraced,
    end: HostOrTraced,
    species: tuple[Names, ...] = (),
) -> AnyPath:
    """From ticks [..., node, slot], states [..., node, slot, width] and jumps [..., node]; `species` is by node."""

    def of(node: int) -> Path:
        own = ticks[..., node, :], states[..., node, :, :], jumps[..., node]
        return node_path(graph.spaces[node], clock, interval, *own, end, species=species[node] if species else None)

    return graph.by_name(of)


def node_path(space: Space, clock: Clock, interval: tuple[float, float], *arrays: HostOrTraced, species: Names) -> Path:
    """From one node's ticks, states [..., slot, width], jumps and end."""
    ticks, states, jumps, end = arrays
    own = states[..., 0] if space.states else states[..., : space.species]
    return Path(ticks, own, jumps, end, clock, *interval, space.states, species)


def _frozen(value: PyTree) -> PyTree:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


@dataclasses.dataclass(frozen=True)
class Description:
    graph: Graph
    clock: Clock
    subjects: list | None
    t_min: list[float]
    t_max: list[float]
    end: list[int]
    batches: list[list[int]]
    at: list
    at_subjects: list
    paths_every: int | None
    method: str
    names: tuple[Names, ...] = ()  # by node: of its states or species

    @staticmethod
    def without_paths(method: str) -> "Description":
        """Of a run that records parameters alone."""
        graph = Graph((None,), (0,), ((),), ((),), (Space(1, 0),), ((0,),), 1)
        return Description(graph, Clock.spanning(1.0), [], [], [], [], [], [], [], None, method)

    def names_of(self, node: int) -> Names:
        return self.names[node] if self.names else None

    def species_of(self, node: int) -> Names:
        return self.names_of(node) if self.graph.spaces[node].species else None

    def to_json(self) -> dict[str, Any]:
        """A run without names is stored as it was before there were any."""
        return {name: value for name, value in dataclasses.asdict(self).items() if name != "names" or any(value)}

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Description":
        graph = {name: _frozen(value) for name, value in data["graph"].items()}
        graph["spaces"] = tuple(Space(*space) for space in graph["spaces"])
        clock = Clock(**{name: tuple(value) for name, value in data["clock"].items()})
        names = _frozen(data.get("names", []))
        return dataclasses.replace(Description(**data), graph=Graph(**graph), clock=clock, names=names)
