"""Turns a family's evidence into the core's tables or functions. Marks that share a function are merged."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import HostOrTraced, namespace
from ..._backend.compiling import jit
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
from ..._spec.evidence import Marks
from ..._spec.models.process import Space
from ..kinds import NodeKinds
from ..subjects import Collected, PlacedMarks
from ..tracing import check_tables, example_row, example_state, listed_states, trace_formula

# In the search for a first path, no likelihood may outweigh the penalty for a forbidden jump.
_LENIENT_RANGE = 1e3
_MANY_MARKS = 1024


def _tabulate(function: Callable, values: Array, states: int) -> Float[Array, "rows states"]:
    def one(value: Array, state: Array) -> Array:
        return jnp.asarray(function(value, state), float).reshape(())

    table = jax.vmap(jax.vmap(one, (None, 0)))
    every = jnp.broadcast_to(jnp.arange(states, dtype=jnp.int32), (len(values), states))
    plain = jax.lax.stop_gradient(table(values, every))
    # A masked -inf still has a NaN gradient, so impossible states are evaluated as the best one.
    possible = plain != -jnp.inf
    safe = jnp.where(possible, every, jnp.argmax(plain, 1, keepdims=True).astype(jnp.int32))
    return jnp.where(possible, table(values, safe), -jnp.inf)


@jit
def _tabulate_all(
    parts: list[tuple[Callable, Array]], entries: Int[Array, " rows"], states: int, lenient: bool
) -> tuple[Array, Array]:
    table = jnp.concatenate([jnp.zeros((1, states)), *(_tabulate(*part, states) for part in parts)])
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
    program: Callable
    values: HostOrTraced
    examples: np.ndarray  # an entry for each of the values
    entries: np.ndarray
    rows: np.ndarray  # among the values, by entry


def _rows_needed(marks: Marks) -> tuple[np.ndarray, np.ndarray]:
    """Where values recur a lot, each is evaluated once. Their number is rounded up, so that like data share code."""
    everyone = np.arange(len(marks.source))
    if len(everyone) < _MANY_MARKS or 4 * len(marks.kinds[0]) > len(everyone):
        return everyone, everyone
    return np.resize(marks.kinds[0], max(1 << (len(marks.kinds[0]) - 1).bit_length(), 16)), marks.kinds[1]


def _merge(collected: Collected, members: tuple[int, ...], space: Space, *, of_tallies: bool) -> list[_Merged]:
    by_function: dict[tuple, list[PlacedMarks]] = {}
    for placed in collected.groups:
        marks, is_own = placed.marks, members[0] <= placed.node <= members[-1]
        if marks.log_likelihood is not None and is_own and bool(marks.tally) == of_tallies:
            key = id(marks.log_likelihood), marks.values.shape[1:], marks.values.dtype
            by_function.setdefault(key, []).append(placed)
    merged = []
    for groups in by_function.values():
        function, needed = groups[0].marks.log_likelihood, [_rows_needed(placed.marks) for placed in groups]
        values = [placed.marks.values[own] for placed, (own, _) in zip(groups, needed, strict=True)]
        assert function is not None
        joined = namespace(values).concatenate(values)
        program = trace_formula(function, example_row(joined), example_state(space.species))
        if space.states:
            check_tables(program, f"{groups[0].label}: the likelihood or intensity", joined, listed_states(space))
        entries = np.concatenate([placed.first_entry + np.arange(len(placed.subject)) for placed in groups])
        examples = np.concatenate([placed.first_entry + own for placed, (own, _) in zip(groups, needed, strict=True)])
        rows = np.concatenate([first + own for first, (_, own) in zip(_firsts(values), needed, strict=True)])
        merged.append(_Merged(groups[0], program, joined, examples, entries, rows))
    return merged


def _firsts(parts: list[HostOrTraced]) -> np.ndarray:
    return np.cumsum([0, *map(len, parts)])[:-1]


def _rows_of(collected: Collected, merged: list[_Merged], absent: int) -> HostOrTraced:
    """By entry, in a table whose row `absent` is followed by all these values."""
    rows = np.full(collected.entries, absent, np.int32)
    for first, own in zip(_firsts([own.values for own in merged]), merged, strict=True):
        rows[own.entries] = absent + 1 + first + own.rows
    return rows


def _likelihoods(collected: Collected, merged: list[_Merged], species: int) -> tuple[Likelihood, ...]:
    return tuple(Likelihood(own.program, own.values, _rows_of(collected, [own], -1), species) for own in merged)


def make_kinds(collected: Collected, node: int, kinds: NodeKinds) -> Kinds | None:
    if not kinds.watches and not kinds.tallies:
        return None
    likelihoods = _likelihoods(collected, _merge(collected, (node,), Space(0, 0), of_tallies=True), 0)
    tables: HostOrTraced = kinds.watch_bits, tuple(mask.astype(np.int32) for mask in kinds.tallies)
    return Kinds(tables[0], tables[1], FunctionObservations(likelihoods, None))


def make_observations(
    collected: Collected, members: tuple[int, ...], space: Space, lenient: bool
) -> tuple[Observations, Array | int]:
    """The observations, and a fault word for what can be checked at once."""
    states, state = space.states, example_state(space.species)
    merged = _merge(collected, members, space, of_tallies=False)
    hazards = [
        (node, trace_formula(hazard, state)) for node, hazard in collected.hazards if members[0] <= node <= members[-1]
    ]
    for _, hazard in hazards if states else ():
        check_tables(hazard, "the Events intensity", listed_states(space))

    if not states:
        applied = tuple(Hazard(hazard, np.array(members) == node, space.species) for node, hazard in hazards)
        return FunctionObservations(_likelihoods(collected, merged, space.species), applied or None), 0

    everything: HostOrTraced = np.concatenate([[0], *(own.examples for own in merged)]).astype(np.int32)
    table, fault = _tabulate_all([(own.program, own.values) for own in merged], everything, states, lenient)
    totals = jnp.zeros((len(members), states))
    for node, hazard in hazards:
        intensity = _tabulate_hazard(hazard, states)
        fault = jnp.maximum(fault, flag_intensity(intensity, node).max())
        totals = totals.at[node - members[0]].add(intensity)
    rows = _rows_of(collected, merged, 0)
    rows = None if np.array_equal(rows, np.arange(collected.entries)) else rows
    if lenient or not hazards:
        return TableObservations(table, rows, None, None), fault
    intensities = [jnp.ones((1, states))]
    for own in merged:
        given = own.first.marks.intensity
        by_state = 1.0 if given is None else _tabulate_hazard(trace_formula(given, state), states)
        intensities.append(jnp.broadcast_to(by_state, (len(own.values), states)))
    return TableObservations(table, rows, totals, jnp.concatenate(intensities)), fault
