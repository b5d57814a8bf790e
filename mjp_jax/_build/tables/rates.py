"""Turns nodes' rates into the core's tables and functions."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import HostOrTraced, namespace
from ..._engines.problem.rates import FunctionRates, TableRates
from ..._engines.status import Fault
from ..._spec.models.counts import fixed_changes
from ..._spec.models.process import SUM_TOLERANCE, Process, Space
from ..._spec.modulation import Piecewise, Smooth
from ..graph import padded
from ..tracing import check_tables, example_state, example_time, listed_states, trace, trace_formula
from .alias import build_categorical


class ExitScale(NamedTuple):
    """Of a node's exit rates; zeros if they are not in a table."""

    typical: HostOrTraced  # the geometric mean of the positive ones, which one fleeting state does not dominate
    largest: HostOrTraced
    fault: HostOrTraced


def _factors(node: Process) -> HostOrTraced:
    """The factors of all epochs; epoch 0 comes before the first step."""
    if not isinstance(node.modulation, Piecewise):
        return None
    factors: HostOrTraced = node.modulation.factors
    return namespace(factors).concatenate([np.ones((1, *factors.shape[1:])), factors])


def rates_by_epoch(node: Process) -> HostOrTraced:
    """Rates [epoch, parents' configuration, from, to], with a zero diagonal."""
    rates, factors = node._rates, _factors(node)
    xp, states = namespace(rates, factors), rates.shape[-1]
    rates = xp.where(np.eye(states, dtype=bool), 0, rates if xp is jnp else np.asarray(rates))
    rates = rates.reshape(1, -1, states, states)
    if factors is None:
        return rates
    return rates * factors.reshape(len(factors), *[1] * (4 - factors.ndim), *factors.shape[1:])


def table_key(node: Process) -> tuple[int, int]:
    return id(node._rates), id(node.modulation)


def distinct_tables(nodes: Sequence[Process]) -> dict[tuple[int, int], HostOrTraced]:
    return {key: rates_by_epoch(node) for key, node in {table_key(node): node for node in nodes}.items()}


def _exit_scale(node: Process) -> ExitScale:
    rates = rates_by_epoch(node)
    xp = namespace(rates)
    rates = rates if xp is np else jax.lax.stop_gradient(rates)
    exits = rates.sum(-1)
    positive = exits > 0
    typical = xp.exp(xp.log(xp.where(positive, exits, 1)).sum() / xp.maximum(positive.sum(), 1)) * positive.any()
    own = namespace(node._rates).asarray(node._rates)
    diagonal = own.diagonal(axis1=-2, axis2=-1)
    consistent = (diagonal == 0) | (abs(own.sum(-1)) <= 2 * SUM_TOLERANCE * abs(diagonal))
    finite = (abs(exits) < jnp.finfo(jnp.result_type(float)).max).all() & ~xp.isnan(diagonal).any()
    fault = xp.where(
        finite, xp.where((rates.min() >= 0) & consistent.all(), 0, Fault.BAD_RATE.word), Fault.NAN_RATE.word
    )
    return ExitScale(typical, exits.max(), fault)


def exit_scales(nodes: Sequence[Process]) -> list[ExitScale]:
    tables = {table_key(node): node for node in nodes if node._is_tabulated}
    scales = {key: _exit_scale(node) for key, node in tables.items()}
    return [scales[table_key(node)] if node._is_tabulated else ExitScale(0.0, 0.0, 0) for node in nodes]


def strides(shape: Sequence[int], unit: int) -> list[int]:
    return [unit * int(np.prod(shape[position + 1 :])) for position in range(len(shape))]


def table_rates(
    nodes: Sequence[Process], calendars: Sequence[int], scales: Sequence[ExitScale], lenient: bool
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
    return TableRates(build_categorical(weights, max(rows.values()), excused), *columns, modulated=any(calendars))  # type: ignore[misc]


class _Lookup(eqx.Module):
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
        given if callable(given) else _Lookup(given), *(example_state(each.species) for each in arguments)
    )
    if callable(given) and any(each.states for each in arguments):
        check_tables(function, "the function that gives its rates", *map(listed_states, arguments))
    changes: HostOrTraced = node._changes
    if changes is not None and tallies:
        changes = namespace(changes).column_stack([changes, *tallies])
    fixed = None if changes is None else fixed_changes(changes)
    return FunctionRates(
        function,
        _factors(node),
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
