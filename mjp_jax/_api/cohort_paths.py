"""A user's paths of a cohort: the position of a `path_sampler`, with a subject axis, or a dict by subject."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._build.layout import Layout
from .._spec.cohort import Cohort, Labels
from .._spec.path import AnyPath, Path


def _any_node(path: PyTree) -> PyTree:
    return next(iter(path.values()), None) if isinstance(path, dict) else path


def _by_subject(labels: Labels, path: PyTree) -> list[AnyPath] | None:
    if isinstance(own := _any_node(path), Path) and own._intervals is not None and np.ndim(own.jumps):
        return None
    given = {str(label): own for label, own in path.items()} if isinstance(path, dict) else {}
    paths: list = [given.get(label) for label in labels.values.astype(str)]
    if len(given) != len(paths) or not all(
        isinstance(own := _any_node(each), Path) and not np.ndim(own.jumps) for each in paths
    ):
        raise ValueError(
            "for a Cohort, give a dict with one path for each subject's label, or the position of its path_sampler"
        )
    return paths


def cohort_intervals(cohort: Cohort, path: PyTree) -> tuple[np.ndarray, np.ndarray]:
    if (paths := _by_subject(cohort.subjects, path)) is None:
        return tuple(each.values for each in _any_node(path)._intervals)
    return np.array([_any_node(own).t_min for own in paths]), np.array([_any_node(own).t_max for own in paths])


def with_subject_axis(layout: Layout, path: PyTree) -> AnyPath:
    assert layout.subjects.labels is not None
    if (paths := _by_subject(layout.subjects.labels, path)) is None:
        return path

    def of(node: int) -> Path:
        own = [layout.graph.by_number(each, "the path")[node] for each in paths]
        capacity = max(each.capacity for each in own)
        parts = [(*each._on_clock(layout.clock, capacity), each.jumps) for each in own]
        ticks, states, jumps = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
        size = max(each._size for each in own)
        return Path(ticks, states[..., 0] if size else states, jumps, layout.end, layout.clock, *layout.interval, size)

    return layout.graph.by_name(of)
