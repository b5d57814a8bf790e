"""Turns a family's evidence into the core's tables or functions. Marks that share a function are merged."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._arrays import HostOrTraced, is_traced, namespace
from ..._backend.compiling import jit
from ..._backend.lanes import largest
from ..._backend.sizes import padded_to
from ..._engines.problem.kinds import Kinds
from ..._engines.problem.observations import (
    FunctionObservations,
    Hazard,
    Likelihood,
    Observations,
    TableObservations,
    flag_intensity,
)
from ..._engines.status import Fault, flag
from ..._spec.evidence import ALLOWED_STATES, Marks
from ..._spec.models.process import Space
from ..layout import Layout
from ..programs.tracing import check_tables, example_row, example_state, listed_states, trace_formula
from ..subjects import PlacedMarks

# In the search for a first path, no likelihood may outweigh the penalty for a forbidden jump.
_LENIENT_RANGE = 1e3
_MANY_MARKS = 1024


def _tabulate(function: Callable, values: Array, states: int) -> Float[Array, "rows states"]:
    arrays, static = eqx.partition(function, eqx.is_array)
    every = jnp.broadcast_to(jnp.arange(states, dtype=jnp.int32), (len(values), states))

    def table(at: Array, arrays: PyTree, values: Array) -> Array:
        def one(value: Array, state: Array) -> Array:
            return jnp.asarray(eqx.combine(arrays, static)(value, state), float).reshape(())

        return jax.vmap(jax.vmap(one, (None, 0)))(values, at)

    # A masked -inf still has a NaN gradient, so impossible states are evaluated as a possible one.
    plain = table(every, *jax.lax.stop_gradient((arrays, values)))
    possible = plain != -jnp.inf
    stand_in = largest(jnp.where(possible, every, 0).T)[:, None]
    return _with_slope_of(plain, jnp.where(possible, table(jnp.where(possible, every, stand_in), arrays, values), 0))


@jax.custom_jvp
def _with_slope_of(value: Array, other: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[1]))


@jit
def _tabulate_all(
    parts: list[tuple[Callable | None, Array]], entries: Int[Array, " rows"], states: int, lenient: bool
) -> tuple[Array, Array]:
    tables = (values if function is None else _tabulate(function, values, states) for function, values in parts)
    table = jnp.concatenate([jnp.zeros((1, states)), *tables])
    fault = flag(~(table < jnp.inf).all(1), Fault.NAN_LIKELIHOOD, entries).max()
    if lenient:
        table = jnp.where(table > -jnp.inf, jnp.maximum(table - table.max(1, keepdims=True), -_LENIENT_RANGE), table)
    return table, fault


@jit
def _tabulate_hazard(hazard: Callable, states: int) -> Float[Array, " states"]:
    return jax.vmap(hazard)(jnp.arange(states, dtype=jnp.int32)).reshape(states).astype(float)


class _Merged(NamedTuple):
    """The marks that share a function."""

    first: PlacedMarks
    program: Callable | None  # None if the values are the table
    values: HostOrTraced
    examples: np.ndarray  # an entry for each of the values
    entries: np.ndarray
    rows: np.ndarray  # among the values, by entry


def _rows_needed(marks: Marks) -> tuple[np.ndarray, np.ndarray]:
    """Where values recur a lot, each is evaluated once."""
    everyone = np.arange(len(marks.source))
    if len(everyone) < _MANY_MARKS or 4 * len(marks.kinds[0]) > len(everyone):
        return everyone, everyone
    return marks.kinds


def _merge(layout: Layout, members: tuple[int, ...], space: Space, *, of_tallies: bool) -> list[_Merged]:
    by_function: dict[tuple | None, list[PlacedMarks]] = {}
    for placed in layout.evidence.groups:
        marks, is_own = placed.marks, members[0] <= placed.node <= members[-1]
        if marks.log_likelihood is not None and is_own and bool(marks.tally) == of_tallies:
            is_plain = any(marks.log_likelihood is each for each in ALLOWED_STATES) and not is_traced(marks.values)
            key = id(marks.log_likelihood), marks.values.shape[1:], marks.values.dtype
            by_function.setdefault(None if is_plain and space.states else key, []).append(placed)
    return [_merged(layout, groups, space, on_host=key is None) for key, groups in by_function.items()]


def _log_table(marks: Marks, rows: np.ndarray, states: int) -> Float[np.ndarray, "rows states"]:
    assert marks.log_likelihood is not None
    allowed = ALLOWED_STATES[marks.log_likelihood](np.asarray(marks.values)[rows], np.arange(states))
    return np.where(allowed, 0, -np.inf).astype(jnp.result_type(float))


def _merged(layout: Layout, groups: list[PlacedMarks], space: Space, *, on_host: bool) -> _Merged:
    function, needed = groups[0].marks.log_likelihood, [_rows_needed(placed.marks) for placed in groups]
    values = [
        _log_table(placed.marks, own, space.states) if on_host else placed.marks.values[own]
        for placed, (own, _) in zip(groups, needed, strict=True)
    ]
    assert function is not None
    joined = namespace(values).concatenate(values)
    program = None if on_host else trace_formula(function, example_row(joined), example_state(space.species))
    if program is not None and space.states:
        check_tables(program, f"{groups[0].label}: the likelihood or intensity", joined, listed_states(space))
    entries = np.concatenate([placed.first_entry + np.arange(len(placed.subject)) for placed in groups])
    examples = np.concatenate([placed.first_entry + own for placed, (own, _) in zip(groups, needed, strict=True)])
    rows = np.concatenate([first + own for first, (_, own) in zip(_firsts(values), needed, strict=True)])
    joined = padded_to(joined, layout.table_size(len(joined)))
    return _Merged(groups[0], program, joined, padded_to(examples, len(joined)), entries, rows)


def _firsts(parts: list[HostOrTraced]) -> np.ndarray:
    return np.cumsum([0, *map(len, parts)])[:-1]


def _rows_of(layout: Layout, merged: list[_Merged], absent: int) -> HostOrTraced:
    """By entry, in a table whose row `absent` is followed by all these values."""
    rows = np.full(layout.table_size(layout.evidence.entries - 1) + 1, absent, np.int32)
    for first, own in zip(_firsts([own.values for own in merged]), merged, strict=True):
        rows[own.entries] = absent + 1 + first + own.rows
    return rows


def _likelihoods(layout: Layout, merged: list[_Merged], species: int) -> tuple[Likelihood, ...]:
    return tuple(
        Likelihood(own.program, own.values, _rows_of(layout, [own], -1), species) for own in merged if own.program
    )


def make_kinds(layout: Layout, node: int) -> Kinds | None:
    if not (kinds := layout.kinds[node]).watches and not kinds.tallies:
        return None
    likelihoods = _likelihoods(layout, _merge(layout, (node,), Space(0, 0), of_tallies=True), 0)
    tables: HostOrTraced = kinds.watch_bits, tuple(mask.astype(np.int32) for mask in kinds.tallies)
    return Kinds(tables[0], tables[1], FunctionObservations(likelihoods, None))


def make_observations(layout: Layout, members: tuple[int, ...], lenient: bool) -> tuple[Observations, Array | int]:
    """The observations, and a fault word for what can be checked at once."""
    collected, space = layout.evidence, layout.graph.spaces[members[0]]
    states, state = space.states, example_state(space.species)
    merged = _merge(layout, members, space, of_tallies=False)
    hazards = [
        (node, trace_formula(hazard, state)) for node, hazard in collected.hazards if members[0] <= node <= members[-1]
    ]
    for _, hazard in hazards if states else ():
        check_tables(hazard, "the Events intensity", listed_states(space))

    if not states:
        applied = tuple(Hazard(hazard, np.array(members) == node, space.species) for node, hazard in hazards)
        return FunctionObservations(_likelihoods(layout, merged, space.species), applied or None), 0

    table: HostOrTraced
    fault: HostOrTraced
    if any(own.program is not None for own in merged):
        everything: HostOrTraced = np.concatenate([[0], *(own.examples for own in merged)]).astype(np.int32)
        table, fault = _tabulate_all([(own.program, own.values) for own in merged], everything, states, lenient)
    else:
        table, fault = (
            np.concatenate([np.zeros((1, states), jnp.result_type(float)), *(own.values for own in merged)]),
            0,
        )
    totals: HostOrTraced = np.zeros((len(members), states))
    for node, hazard in hazards:
        intensity = _tabulate_hazard(hazard, states)
        fault = jnp.maximum(fault, flag_intensity(intensity, node).max())
        totals = jnp.asarray(totals).at[node - members[0]].add(intensity)
    rows = _rows_of(layout, merged, 0)
    rows = (
        None if len(merged) == 1 and np.array_equal(rows[: collected.entries], np.arange(collected.entries)) else rows
    )
    if lenient or not hazards:
        return TableObservations(table, rows, None, None), fault
    intensities = [jnp.ones((1, states))]
    for own in merged:
        given = own.first.marks.intensity
        by_state = 1.0 if given is None else _tabulate_hazard(trace_formula(given, state), states)
        intensities.append(jnp.broadcast_to(by_state, (len(own.values), states)))
    return TableObservations(table, rows, totals, jnp.concatenate(intensities)), fault
