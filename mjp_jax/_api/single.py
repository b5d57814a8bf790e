"""The user's paths as the core's arrays, and back, for the pure functions. A cohort's have a subject axis in front."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._build.layout import Layout
from .._core.problem.arrays import Lanes
from .._core.problem.paths import Paths
from .._core.rng import Stream
from .._results.description import as_path
from .._spec.path import AnyPath, Path


def one_lane(stream: Stream) -> Lanes:
    return Lanes(jnp.zeros(1, jnp.int32), Stream(stream.high[None], stream.low[None]))


def refuse_cohort(layout: Layout, name: str) -> None:
    if layout.subjects.labels is not None:
        raise ValueError(
            f"{name} takes one subject; give a Cohort to sample, fit, path_sampler or marginal_log_likelihood"
        )


def to_user(layout: Layout, paths: Paths) -> AnyPath:
    return from_lanes_first(layout, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), paths))


def by_subject(layout: Layout, tree: PyTree) -> PyTree:
    """Drops the leading axis, unless there is a cohort."""
    return jax.tree.map(lambda leaf: leaf[0], tree) if layout.subjects.labels is None else tree


def from_lanes_first(layout: Layout, paths: Paths) -> AnyPath:
    return as_path(layout.graph, layout.clock, layout.interval, *by_subject(layout, (*paths, jnp.asarray(layout.end))))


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


def to_lanes_first(layout: Layout, path: AnyPath, least_capacity: int = 0) -> Paths:
    paths = node_paths(layout, path)
    capacity = max(least_capacity, *(own.capacity for own in paths))

    def stacked(paths: list[Path]) -> Paths:
        ticks, states = zip(*(own._on_clock(layout.clock, capacity) for own in paths), strict=True)
        wide = [jnp.pad(own, [(0, 0), (0, layout.graph.width - own.shape[1])]) for own in states]
        return Paths(jnp.stack(ticks), jnp.stack(wide), jnp.stack([jnp.asarray(own.jumps, jnp.int32) for own in paths]))

    if layout.subjects.labels is not None:
        return jax.vmap(stacked)(paths)
    return jax.tree.map(lambda leaf: leaf[None], stacked(paths))


def to_core(layout: Layout, path: AnyPath, least_capacity: int = 0) -> Paths:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), to_lanes_first(layout, path, least_capacity))
