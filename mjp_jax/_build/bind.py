"""Turns a layout into the core's problem. Its rates and likelihoods may be traced."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import NOT_WHOLE, HostOrTraced, as_integers, is_traced, namespace
from .._backend.compiling import jit_arrays
from .._engines.problem.arrays import Family, Problem, Virtual
from .._engines.problem.rates import Rates
from .._engines.status import Fault, at_node, flag, flag_node
from .._spec.virtual import VirtualJumps
from .graph import blaming, padded
from .layout import Layout
from .tables.evidence import make_kinds, make_observations
from .tables.initial import make_initial
from .tables.rates import exit_scales, function_rates, table_rates
from .tables.rows import make_rows


def bind(
    layout: Layout,
    virtual: list[VirtualJumps] | None = None,
    *,
    together: int = 1,
    joint: bool = False,
    lenient: bool = False,
) -> Problem:
    """`joint` adds the whole network's timeline; `lenient` gives the rates on which a finite first path is sought."""
    graph, subjects = layout.graph, layout.subjects
    nodes, collected = layout.models, layout.evidence
    scales = exit_scales(nodes)

    families, words, initial_faults = [], [*_check_traced_evidence(layout), *_check_traced_integers(layout)], []
    for members in graph.families:
        first, calendars = members[0], [layout.calendar[node] for node in members]
        space, tallies = graph.spaces[first], layout.kinds[first].tallies
        rates: Rates
        if layout.tabulated[first]:
            rates = table_rates(
                [nodes[node] for node in members], calendars, [scales[node] for node in members], lenient
            )
        else:
            # The members share a function, which must take the largest of their parents.
            around = [
                max(graph.spaces[parent] for parent in own)
                for own in zip(*(graph.parents[node] for node in members), strict=True)
            ]
            with blaming(graph.describe(first)):
                rates = function_rates(nodes[first], calendars, around, space, tallies, lenient)
            if rates.traced_changes is not None:  # a reaction that changes nothing
                words.append(flag_node(~rates.traced_changes.any(1), Fault.BAD_RATE, first))
        initial, faults = make_initial(graph, members, nodes, collected.initial, len(subjects), lenient)
        observations, word = make_observations(collected, members, space, lenient)
        initial_faults += faults
        words.append(word)
        edges = (
            tuple(map(tuple, padded([own[node] for node in members]).tolist()))
            for own in (graph.parents, graph.initial_parents)
        )
        forced = layout.timeline.forced is not None
        kinds, width = make_kinds(collected, first, layout.kinds[first]), space.width + len(tallies)
        rows = None if virtual is None or kinds is not None else make_rows(graph, nodes, members, observations, forced)
        sizes = (space.states, width, kinds, _ever_known(layout, members, width) if joint else ())
        families.append(Family(rates, initial, observations, rows, members, next(edges), next(edges), *sizes))

    coefficients = [(0.0,) * 4] * layout.nodes
    if virtual is not None:
        coefficients = [
            choice._coefficients(layout.duration, scale.typical) for choice, scale in zip(virtual, scales, strict=True)
        ]
    settings = Virtual(*(_stack(column, float) for column in zip(*coefficients, strict=True)))
    largest = _stack([scale.largest for scale in scales], float) * layout.is_hidden
    checks = (_stack([scale.fault for scale in scales], np.int32), _stack(initial_faults, np.int32), largest)
    problem = Problem(
        tuple(families),
        layout.schedule(layout.hidden_nodes, together) if layout.hidden_nodes else None,
        layout.schedule(graph.listed, together),
        settings,
        layout.timeline,
        layout.joint_timeline if joint else None,
        layout.forecast_timeline,
        layout.clock.ruler(),
        jax.device_put(subjects.t_min),
        jax.device_put(layout.end),
        _first_fault(settings, *checks, words),
        graph.initial_depth,
    )
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, problem
    )


def _ever_known(layout: Layout, members: tuple[int, ...], width: int) -> tuple[int, ...]:
    if (aim := layout.joint_timeline.aim) is None:
        return ()
    known = np.ones(width) if is_traced(aim) else (np.asarray(aim)[:, members, :width] >= 0).any((0, 1))
    return tuple(np.flatnonzero(known).tolist())


def _stack(values: Sequence[HostOrTraced], dtype: type) -> HostOrTraced:
    return namespace(values).array(values, dtype)


@jit_arrays
def _first_fault(
    virtual: Virtual, rate_faults: Array, initial_faults: Array, largest_exit: Array, words: list
) -> jax.Array:
    node = jnp.arange(len(rate_faults))
    by_node = [
        *(at_node(kind, node) for kind in (rate_faults, initial_faults)),
        flag_node(virtual.too_low(largest_exit), Fault.LOW_UNIFORMIZATION, node),
    ]
    return functools.reduce(jnp.maximum, [jnp.max(word) for word in by_node + words]).astype(jnp.int32)


def _check_traced_integers(layout: Layout) -> list:
    words = []
    for node, (model, own) in enumerate(zip(layout.models, layout.evidence.initial, strict=True)):
        # A cohort's first states are still as they were given; those with two axes on a finite node are probabilities.
        if is_traced(own) and own.ndim == 1 + bool(layout.graph.spaces[node].species):
            own = as_integers(own, "the Cohort's initial")
        for array in (model.initial, model._changes, own):
            if getattr(array, "dtype", None) == np.int32 and (is_traced(bad := array == NOT_WHOLE) or np.any(bad)):
                words.append(flag_node(jnp.asarray(bad), Fault.NOT_WHOLE, node))
    return words


def _check_traced_evidence(layout: Layout) -> list:
    weights = layout.subjects.weights
    words = [flag(~((weights >= 0) & (weights < np.inf)), Fault.NAN_DENSITY)] if is_traced(weights) else []
    for placed in layout.evidence.groups:
        # What was made under a trace may have left it since, as when `build` is jitted.
        if is_traced(invalid := placed.marks.invalid) or np.any(invalid):
            words.append(flag(invalid, Fault.BAD_EVIDENCE, placed.first_entry + np.arange(len(invalid))))
        if is_traced(times := placed.marks.times):
            elapsed = times - layout.subjects.t_min[placed.subject]
            durations = layout.subjects.durations[placed.subject]
            inside = (elapsed >= -1e-6 * durations) & (elapsed <= (1 + 1e-6) * durations)
            inside &= ~((layout.clock.to_ticks(elapsed) <= 0) & placed.marks.forced)
            words.append(flag(~inside, Fault.BAD_EVIDENCE, placed.first_entry + np.arange(len(times))))
            if placed.marks.reports:
                ticks = layout.clock.to_ticks(elapsed)
                order = jnp.lexsort((ticks, placed.subject))
                tied = (jnp.diff(ticks[order]) == 0) & (jnp.diff(jnp.asarray(placed.subject)[order]) == 0)
                words.append(flag(jnp.append(False, tied), Fault.BAD_EVIDENCE, placed.first_entry + order))
    return words
