"""One path as the core's arrays, and back: for the pure functions that work on one path at a time."""

import jax
import jax.numpy as jnp
import numpy as np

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
        raise ValueError(f"{name} takes one subject; give a Cohort to sample, fit or marginal_log_likelihood")


def to_user(layout: Layout, paths: Paths) -> AnyPath:
    ticks, states, jumps = (leaf[..., 0] for leaf in paths)
    return as_path(layout.graph, layout.clock, layout.interval, ticks, states, jumps, jnp.asarray(layout.end[0]))


def node_paths(layout: Layout, path: AnyPath) -> list[Path]:
    graph = layout.graph
    paths = graph.by_number(path, "the path")
    for node, (own, (size, species)) in enumerate(zip(paths, graph.spaces, strict=True)):
        name = graph.describe(node)
        if not isinstance(own, Path):
            raise ValueError(f"the path of {name} must be a Path, as simulate returns, not {type(own).__name__}")
        if np.ndim(own.jumps):
            raise ValueError(f"the path of {name} has leading axes; index one path, or use jax.vmap")
        if np.shape(own.states)[1:] != ((species,) if species else ()) or own._size > size:
            raise ValueError(f"the path of {name} has other states than the model; give a path of this model")
        if (own.t_min, own.t_max) != layout.interval:
            raise ValueError(
                f"the path of {name} is not on the interval {layout.subjects.interval(0)}; give the same t_min and "
                "t_max"
            )
    return paths


def to_core(layout: Layout, path: AnyPath, least_capacity: int = 0) -> Paths:
    paths = node_paths(layout, path)
    capacity = max(least_capacity, *(own.capacity for own in paths))
    ticks, states = zip(*(own._on_clock(layout.clock, capacity) for own in paths), strict=True)
    wide = [jnp.pad(own, [(0, 0), (0, layout.graph.width - own.shape[1])]) for own in states]
    stacked = Paths(jnp.stack(ticks), jnp.stack(wide), jnp.stack([jnp.asarray(own.jumps, jnp.int32) for own in paths]))
    return jax.tree.map(lambda leaf: leaf[..., None], stacked)
