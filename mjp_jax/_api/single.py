"""The user's paths as the core's arrays, and back, for the pure functions. A cohort's have a subject axis in front."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._arrays import is_traced
from .._backend.rng import Stream
from .._build.layout import Layout
from .._engines.problem.arrays import Lanes
from .._engines.problem.paths import Paths, never
from .._results.description import node_path
from .._spec.cohort import Labels
from .._spec.path import AnyPath, Path
from .jump_paths import is_ambiguous, onto_reported_ticks, tallies_to_keep, with_tallies


class NodePaths(NamedTuple):
    """One node's paths in the order of axes that the user has."""

    ticks: Int[Array, "lanes slots"]
    states: Int[Array, "lanes slots width"]
    jumps: Int[Array, " lanes"]

    @property
    def capacity(self) -> int:
        return self.ticks.shape[1] - 2

    def cut(self, capacity: int) -> "NodePaths":
        """Without the jumps that do not fit."""
        ticks = self.ticks[:, : capacity + 2].at[:, -1].set(never())
        return NodePaths(ticks, self.states[:, : capacity + 2], jnp.minimum(self.jumps, capacity))


ByNode = list[NodePaths]


def stack_nodes(paths: ByNode) -> Paths:
    return Paths(*(jnp.moveaxis(jnp.stack(leaves), 1, -1) for leaves in zip(*paths, strict=True)))


def split_nodes(paths: Paths) -> ByNode:
    return [NodePaths(*leaves) for leaves in zip(*(jnp.moveaxis(leaf, -1, 1) for leaf in paths), strict=True)]


def one_lane(stream: Stream) -> Lanes:
    return Lanes(jnp.zeros(1, jnp.int32), Stream(stream.high[None], stream.low[None]))


def to_user(layout: Layout, paths: Paths) -> AnyPath:
    return from_nodes(layout, split_nodes(paths))


def by_subject(layout: Layout, tree: PyTree) -> PyTree:
    """Drops the leading axis, unless there is a cohort."""
    return jax.tree.map(lambda leaf: leaf[0], tree) if layout.subjects.labels is None else tree


def from_nodes(layout: Layout, paths: ByNode) -> AnyPath:
    subjects = layout.subjects
    intervals = None if subjects.labels is None else (Labels(subjects.t_min), Labels(subjects.t_max))

    def of(node: int) -> Path:
        arrays = by_subject(layout, (*paths[node], jnp.asarray(layout.end)))
        names = layout.models[node]._names if layout.graph.spaces[node].species else None
        path = node_path(layout.graph.spaces[node], layout.clock, layout.interval, *arrays, species=names)
        return dataclasses.replace(path, _tallies=tallies_to_keep(layout, node, arrays[1]), _intervals=intervals)

    return layout.graph.by_name(of)


def node_paths(layout: Layout, path: AnyPath) -> list[Path]:
    graph = layout.graph
    paths = graph.by_number(path, "the path")
    for node, (own, (size, species)) in enumerate(zip(paths, graph.spaces, strict=True)):
        name = graph.describe(node)
        if not isinstance(own, Path):
            raise ValueError(f"the path of {name} must be a Path, as simulate returns, not {type(own).__name__}")
        if layout.subjects.labels is not None and np.shape(own.jumps) != (len(layout.subjects),):
            raise ValueError(f"the path of {name} must have one leading axis of subjects; start from init(None, key)")
        if layout.subjects.labels is None and np.ndim(own.jumps):
            raise ValueError(f"the path of {name} has leading axes; index one path, or use jax.vmap")
        if np.shape(own.states)[1 + np.ndim(own.jumps) :] != ((species,) if species else ()) or own._size > size:
            raise ValueError(f"the path of {name} has other states than the model; give a path of this model")
        if (own.t_min, own.t_max) != layout.interval:
            raise ValueError(
                f"the path of {name} is not on the interval {layout.subjects.interval(0)}; give the same t_min and "
                "t_max"
            )
    return paths


def ambiguity(layout: Layout, path: AnyPath, name: str) -> Bool[Array, ""] | bool:
    """Refuses a path that does not say which of its jumps were counted. If that depends on traced values, says so."""
    result: Array | bool = False
    for node, own in enumerate(node_paths(layout, path)):
        if not is_traced(ambiguous := is_ambiguous(layout, node, own)) and ambiguous:
            raise ValueError(
                f"{name} cannot take this path with JumpCounts of only some reactions with the same net change in "
                f"{layout.graph.describe(node)}, which a path cannot tell apart; count them all, or take the path "
                "from path_sampler with this evidence"
            )
        result = ambiguous | result
    return result


def to_nodes(layout: Layout, path: AnyPath, least_capacity: int = 0) -> ByNode:
    paths = node_paths(layout, path)
    capacity = max(least_capacity, *(own.capacity for own in paths))

    def padded(node: int, own: Path) -> NodePaths:
        ticks, states = own._on_clock(layout.clock, capacity)
        states = with_tallies(layout, node, own, states)
        wide = jnp.pad(states, [(0, 0), (0, layout.width - states.shape[1])])
        return NodePaths(ticks, wide, jnp.asarray(own.jumps, jnp.int32))

    if layout.subjects.labels is not None:
        return [jax.vmap(functools.partial(padded, node))(own) for node, own in enumerate(paths)]
    return jax.tree.map(lambda leaf: leaf[None], [padded(node, own) for node, own in enumerate(paths)])


def to_core(layout: Layout, path: AnyPath, least_capacity: int = 0) -> Paths:
    paths = enumerate(to_nodes(layout, path, least_capacity))
    return stack_nodes([own._replace(ticks=onto_reported_ticks(layout, node, own.ticks)) for node, own in paths])
