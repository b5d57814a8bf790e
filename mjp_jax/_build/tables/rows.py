"""Cuts the tables around a family of many states into the rows that FFBS reads."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import HostOrTraced, is_traced, namespace
from ..._backend.compiling import jit_arrays
from ..._engines.problem.observations import Observations, TableObservations
from ..._engines.problem.rows import ChildRows, Pattern, RowTables
from ..._spec.models.process import Process
from ..exits import distinct_tables, table_key
from ..graph import Graph
from .pattern import Parts, find_pattern
from .rates import strides

LEAST_STATES = 4  # with fewer, most of a row would be padding
_LEAST_STATES_FOR_OUTER_PRODUCT = 33
_MOST_CELLS = 2**24  # beyond it, the copies would cost more memory than the draws
_VECTOR, _LEAST_WIDTH = 8, 16


def row_width(states: int) -> int:
    return max(_LEAST_WIDTH, states + -states % _VECTOR)


def _rows(values: HostOrTraced) -> HostOrTraced:
    states = values.shape[-1]
    rows = values.reshape(-1, states).astype(jnp.result_type(float))
    return namespace(rows).pad(rows, [(0, 0), (0, row_width(states) - states)])


def _scale(values: HostOrTraced) -> HostOrTraced:
    largest = values.max()
    return namespace(values).where(largest > 0, largest, 1)


def _tables(nodes: Sequence[Process]) -> dict:
    return {key: jax.lax.stop_gradient(t) if is_traced(t) else t for key, t in distinct_tables(nodes).items()}


def pattern_of(nodes: Sequence[Process], forced: bool) -> Parts | None:
    """Of a family's scaled rates. At a `forced` jump, taking off an outer product's diagonal would cost digits."""
    tables = list(_tables(nodes).values())
    if is_traced(tables) or not all(np.isfinite(table).all() and table.min() >= 0 for table in tables):
        return None
    states = tables[0].shape[-1]
    scaled = np.concatenate(
        [(table / _scale(table.sum(-1))).reshape(-1, states, states) for table in tables], dtype=float
    )
    parts = find_pattern(scaled, float(jnp.finfo(jnp.result_type(float)).eps))
    return None if parts and parts.outer and (forced or states < _LEAST_STATES_FOR_OUTER_PRODUCT) else parts


def _child_rows(graph: Graph, nodes: Sequence[Process], children: Sequence[int], members: Sequence[int]) -> ChildRows:
    states, own_states = graph.spaces[members[0]].states, graph.spaces[children[0]].states
    arity = max(len(graph.parents[child]) for child in children)
    tables = _tables([nodes[child] for child in children])
    first, steps = np.zeros((len(children), arity), np.int32), np.zeros((len(children), arity, arity + 1), np.int32)
    exits, jumps, placed = [np.zeros((1, states))], [np.ones((own_states, states))], {}
    for member, child in enumerate(children):
        key, shape = table_key(nodes[child]), nodes[child]._rates.shape
        for place in (place for place, parent in enumerate(graph.parents[child]) if parent in members):
            if (key, place) not in placed:
                table = tables[key].reshape(-1, *shape)
                table = namespace(table).moveaxis(table, 1 + place, -1)
                placed[key, place] = sum(map(len, exits))
                exits.append(table.sum(-2).reshape(-1, states))
                jumps.append((table / _scale(table)).reshape(-1, states))
            others = [0, *(1 if axis == place else size for axis, size in enumerate(shape[:-2]))]
            first[member, place], steps[member, place, : len(others)] = placed[key, place], strides(others, own_states)
            steps[member, place, 1 + place] = 0
    exits, jumps = (_rows(namespace(parts).concatenate(parts)) for parts in (exits, jumps))
    return ChildRows._make([exits, jumps, first, steps[..., 1:], steps[..., 0]])


@jit_arrays
def _evidence_rows(log_likelihoods: jax.Array, hazards: jax.Array | None) -> tuple:
    log_likelihoods, hazards = jax.lax.stop_gradient((log_likelihoods, hazards))
    peaks = jnp.maximum(log_likelihoods.max(1, keepdims=True), jnp.finfo(log_likelihoods.dtype).min)
    return _rows(jnp.exp(log_likelihoods - peaks)), None if hazards is None else _rows(hazards)


def make_rows(
    graph: Graph, nodes: Sequence[Process], members: Sequence[int], observations: Observations, forced: bool
) -> RowTables | None:
    own = [nodes[node] for node in members]
    if not own[0]._is_tabulated or graph.spaces[members[0]].states < LEAST_STATES:
        return None
    assert isinstance(observations, TableObservations)
    families = {
        index: family
        for index, family in enumerate(graph.families)
        if nodes[family[0]]._is_tabulated
        and any(parent in members for child in family for parent in graph.parents[child])
    }
    tables = _tables(own)
    around = [nodes[child] for family in families.values() for child in family]
    if sum(table.size for table in distinct_tables(own + around).values()) > _MOST_CELLS:
        return None
    xp = namespace(tables)
    scales = {key: _scale(table.sum(-1)) for key, table in tables.items()}

    def joined(part: HostOrTraced) -> HostOrTraced:
        return xp.concatenate([_rows(part(table, scales[key])) for key, table in tables.items()])

    if parts := pattern_of(own, forced):
        outer = parts.outer and (*map(_rows, parts.outer), _rows(np.multiply(*parts.outer)))
        leaving = Pattern(outer, tuple(map(_rows, parts.diagonals.values())), tuple(parts.diagonals))
    else:
        leaving = joined(lambda table, scale: table / scale)
    likelihoods, hazards = _evidence_rows(observations.log_likelihoods, observations.hazards)
    return RowTables(
        joined(lambda table, _: table.sum(-1)),
        leaving,
        joined(lambda table, scale: xp.swapaxes(table, -1, -2) / scale),
        likelihoods,
        hazards,
        {index: _child_rows(graph, nodes, family, members) for index, family in families.items()},
    )
