"""Paths that `simulate` or `sample` made, as rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._spec.path import Path
from ..tables.labels import as_labels
from .network import numbered
from .rows import Reading, StateLabels, StateRows, relabelled

Simulated = Mapping[str, Path] | Sequence[Mapping[str, Path]]


def _rows(path: Path, node: int, first_subject: int) -> tuple[np.ndarray, ...]:
    """The slot after the last jump is at the path's end, and serves as its closing row."""
    jumps = np.asarray(path.jumps).reshape(-1)
    times, states = (np.asarray(each).reshape(len(jumps), -1) for each in (path.times, path.states))
    subject, slot = np.nonzero(np.arange(times.shape[1]) <= jumps[:, None] + 1)
    time = np.where(slot > jumps[subject], path.t_max, np.minimum(times[subject, slot], path.t_max))
    state = states[subject, np.minimum(slot, jumps[subject])]
    return first_subject + subject, time, np.full(len(slot), node), state.astype(np.int64), slot


def read_paths(paths: Simulated, given: StateLabels | None) -> Reading:
    networks = [paths] if isinstance(paths, Mapping) else list(paths)
    parts, subjects, sizes = [], 0, {}  # type: list[tuple], int, dict[str, int]
    for network in networks or [{}]:
        if not (isinstance(network, Mapping) and network and all(isinstance(own, Path) for own in network.values())):
            raise ValueError("paths must be a dict of Path by node, as simulate gives for a CTBN, or a list of those")
        if set(network) != set(networks[0]) or len({np.shape(own.jumps) for own in network.values()}) > 1:
            raise ValueError("all paths need the same nodes, and the nodes the same leading axes")
        if len(set(names := as_labels(networks[0]))) < len(names):
            raise ValueError(f"the nodes {list(networks[0])} are not all different as labels; rename one")
        for node, (name, text) in enumerate(zip(networks[0], names, strict=True)):
            if not network[name]._size:
                raise ValueError(f"node {name!r} has unbounded counts, but trajectories are of finite nodes; drop it")
            sizes[text] = max(sizes.get(text, 0), network[name]._size)
            parts.append(_rows(network[name], node, subjects))
        subjects += np.size(network[name].jumps)
    states = relabelled({name: numbered(size) for name, size in sizes.items()}, given)
    rows = StateRows(*map(np.concatenate, zip(*parts, strict=True)))
    return Reading("the paths", rows, states, numbered(subjects), "jump {}".format, [])
