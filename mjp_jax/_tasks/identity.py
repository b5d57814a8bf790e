"""The fingerprint of a model and its evidence, by which a checkpoint knows its call."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._build.layout import Layout
from .._run.fingerprint import Fingerprint, digest, probe
from .._spec.models.process import Space
from .._spec.modulation import Piecewise, Smooth

_PROBES, _MOST_ROWS_PROBED = 12, 64


def _probe_states(space: Space, salt: int) -> np.ndarray:
    states, species = space
    index = np.arange(max(_PROBES, min(states, 256)))
    if states:
        return ((index + index // states * salt) % states).astype(np.int32)
    return (((index[:, None] + salt * np.arange(1, species + 1)) % _PROBES) ** 2).astype(np.int32)


def _probe_counts(values: np.ndarray) -> np.ndarray:
    """From 0 to well above what was reported, since fewer may be impossible."""
    most = np.clip(4 * np.abs(values).max(), _PROBES**2, 2**30)
    return np.append(0, np.geomspace(1, most, _PROBES).round()).astype(np.int32)


def _at_probes(function: Callable, *arguments: np.ndarray) -> Array:
    if not arguments:
        return function()
    count = min(map(len, arguments))
    return jax.vmap(lambda *each: jnp.asarray(function(*each)))(*(a[:count] for a in arguments))


def describe_problem(layout: Layout) -> Fingerprint:
    """Each part is a digest of what is given exactly, and probes of what is computed."""
    graph = layout.graph
    given: list[PyTree] = []
    computed: list[PyTree] = []

    def states_of(nodes: Sequence[int]) -> list[np.ndarray]:
        return [_probe_states(graph.spaces[node], salt) for salt, node in enumerate(nodes, 1)]

    for number, node in enumerate(layout.models):
        function, arguments = node._rates, states_of([number] * bool(node._species) + list(graph.parents[number]))
        computed.append(_at_probes(function, *arguments) if callable(function) else function)
        if hasattr(node.initial, "log_prob"):
            computed.append(_at_probes(node.initial.log_prob, *states_of((number, *graph.initial_parents[number]))))
        else:
            computed.append(node.initial)
        given.append(node._changes)
        if isinstance(node.modulation, Piecewise):
            computed.append(node.modulation.factors)
        if isinstance(node.modulation, Smooth):
            times = layout.subjects.t_min.min() + layout.duration * np.linspace(0, 1, 61) ** 1.1
            computed += [_at_probes(node.modulation.factor, times), node.modulation.bound]
    breaks = layout.breaks
    given += [str(graph.names), graph.parents, graph.initial_parents, breaks.subject, breaks.tick, breaks.epoch]

    data: list[PyTree] = [layout.subjects.t_min, layout.subjects.t_max]
    likelihoods = [_at_probes(hazard, *states_of([node])) for node, hazard in layout.evidence.hazards]
    for placed in layout.evidence.groups:
        marks = placed.marks
        data += [placed.node, placed.subject, marks.times, marks.values, marks.forced, marks.hold]
        if marks.log_likelihood is not None and marks.known is None:
            rows = np.linspace(0, len(marks.values) - 1, min(len(marks.values), _MOST_ROWS_PROBED)).astype(int)
            (states,) = states_of([placed.node])
            states = _probe_counts(marks.values) if marks.tally else states
            pairs = np.repeat(marks.values[rows], len(states), 0), np.concatenate([states] * len(rows))
            likelihoods.append(_at_probes(marks.log_likelihood, *pairs))
        if marks.tally or marks.reports or marks.ends_watch:
            kinds = layout.kinds[placed.node]
            data += [marks.tally, marks.reports, marks.ends_watch, marks.known, kinds.watches, kinds.tallies]
    if layout.subjects.labels is not None:
        data += [layout.subjects.labels.values, layout.subjects.given_weights]
        computed.append(graph.by_name(layout.evidence.initial.__getitem__))
    return {"model": [digest(given), probe(computed)], "data": [digest(data), probe(likelihoods)]}
