"""Turns nodes' rates into the core's tables and functions."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import HostOrTraced, namespace
from ..._engines.problem.rates import FunctionRates, TableRates
from ..._spec.models.counts import fixed_changes
from ..._spec.models.process import Process, Space
from ..._spec.modulation import Smooth
from ..exits import ExitScale, distinct_tables, factors_by_epoch, table_key
from ..graph import padded
from ..programs.tracing import check_tables, example_state, example_time, listed_states, trace, trace_formula
from .alias import build_categorical


def strides(shape: Sequence[int], unit: int) -> list[int]:
    return [unit * int(np.prod(shape[position + 1 :])) for position in range(len(shape))]


def table_rates(
    nodes: Sequence[Process], calendars: Sequence[int], scales: Sequence[ExitScale], lenient: bool, is_drawn: bool
) -> TableRates:
    """Nodes that were given the same rates share one table."""
    tables = distinct_tables(nodes)
    xp, states = namespace(tables), nodes[0]._rates.shape[-1]
    rows = {key: table.size // states for key, table in tables.items()}
    first_row = dict(zip(rows, np.cumsum([0, *rows.values()]), strict=False))
    weights = xp.concatenate([table.reshape(-1, states) for table in tables.values()], dtype=jnp.result_type(float))
    excused = None
    if lenient:
        possible = [xp.broadcast_to((table > 0).any(1, keepdims=True), table.shape) for table in tables.values()]
        excused = xp.concatenate([table.reshape(-1, states) for table in possible])
    columns: tuple[HostOrTraced, ...] = (
        np.array([first_row[table_key(node)] for node in nodes], np.int32),
        padded([strides(node._rates.shape[:-2], states) for node in nodes]),
        np.array([node._rates.size // states for node in nodes], np.int32),
        np.array(calendars, np.int32),
        namespace(scales).stack([scale.typical for scale in scales]),
        namespace(scales).stack([scale.largest for scale in scales]),
    )
    return TableRates(
        build_categorical(weights, max(rows.values()), excused, is_drawn=is_drawn), *columns, modulated=any(calendars)
    )  # type: ignore[misc]


class _TableAsFunction(eqx.Module):
    rates: Float[Array, "*parents states states"]

    def __call__(self, *parents: Int[Array, ""]) -> Float[Array, "states states"]:
        return jnp.asarray(self.rates)[parents]


def function_rates(
    node: Process,
    calendars: Sequence[int],
    parents: Sequence[Space],
    space: Space,
    tallies: Sequence[np.ndarray],
    lenient: bool,
) -> FunctionRates:
    factor, bound = None, None
    if isinstance(node.modulation, Smooth):
        factor, bound = trace(node.modulation.factor, example_time()), jnp.asarray(node.modulation.bound)
    parent_species = tuple(parent.species for parent in parents)
    arguments = parents if space.states else [space, *parents]
    given = node._rates
    function = trace_formula(
        given if callable(given) else _TableAsFunction(given), *(example_state(each.species) for each in arguments)
    )
    if callable(given) and any(each.states for each in arguments):
        check_tables(function, "the function that gives its rates", *map(listed_states, arguments))
    changes: HostOrTraced = node._changes
    if changes is not None and tallies:
        changes = namespace(changes).column_stack([changes, *tallies])
    fixed = None if changes is None else fixed_changes(changes)
    return FunctionRates(
        function,
        factors_by_epoch(node),
        factor,
        bound,
        jnp.asarray(np.array(calendars, np.int32)),
        traced_changes=None if fixed else changes,
        fixed_changes=fixed,
        parent_species=parent_species,
        channels=space.states or len(changes),
        species=space.species,
        lenient=lenient and bool(parent_species),
    )
