"""Fills a layout with a model's and its evidence's values, which may be traced."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced, namespace
from .._core.problem import Family, Problem, Virtual
from .._core.status import Fault, flag, flag_node
from .._spec.cohort import Cohort
from .._spec.models import Model
from .._spec.virtual import VirtualJumps
from .evidence_tables import make_observations
from .graph import padded
from .initial_tables import make_initial
from .layout import Layout
from .rate_tables import exit_scales, function_rates, table_rates
from .subjects import Collected, collect


def bind(
    layout: Layout,
    model: Model,
    evidence: Any,
    virtual: list[VirtualJumps] | None = None,
    *,
    together: int = 1,
    joint: bool = False,
    lenient: bool = False,
) -> Problem:
    """`joint` adds the whole network's tape; `lenient` gives the rates on which a finite first path is sought."""
    graph, subjects = layout.graph, layout.subjects
    nodes, collected = graph.models(model), collect(graph, subjects, evidence)
    by_subject = graph.by_number(evidence.initial if isinstance(evidence, Cohort) else None, "the Cohort's initial")
    scales = exit_scales(nodes)

    families, words, valid_initial = [], _check_traced_evidence(layout, collected), []
    for members in graph.families:
        first, calendars = members[0], [layout.calendar[node] for node in members]
        states, species = graph.spaces[first]
        rates: Any
        if layout.tabulated[first]:
            rates = table_rates([nodes[node] for node in members], calendars, [scales[node].typical for node in members], lenient)
        else:
            around = tuple(graph.spaces[parent].species for parent in graph.parents[first])
            rates = function_rates(nodes[first], calendars, around, graph.spaces[first], lenient)
        initial, valid = make_initial(graph, members, nodes, by_subject, len(subjects), lenient)
        observations, word = make_observations(collected, members, graph.spaces[first], lenient)
        valid_initial += valid
        words.append(word)
        edges = (tuple(map(tuple, padded([own[node] for node in members]).tolist())) for own in (graph.parents, graph.initial_parents))
        families.append(Family(rates, initial, observations, members, next(edges), next(edges), states, max(species, 1)))

    coefficients = [(0.0,) * 4] * layout.nodes
    if virtual is not None:
        coefficients = [choice._coefficients(layout.duration, scale.typical) for choice, scale in zip(virtual, scales, strict=True)]
    settings = Virtual(*(_stack(column, float) for column in zip(*coefficients, strict=True)))
    checks = (_stack([scale.valid for scale in scales], bool), _stack(valid_initial, bool), _stack([scale.largest for scale in scales], float) * layout.is_hidden)
    problem = Problem(
        tuple(families),
        layout.schedule(layout.hidden_nodes, together) if layout.hidden_nodes else None,
        layout.schedule(graph.listed, together),
        settings,
        layout.tape,
        layout.joint_tape if joint else None,
        layout.forecast_tape,
        layout.clock.ruler(),
        subjects.t_min,  # type: ignore[arg-type]
        layout.end,  # type: ignore[arg-type]
        _first_fault(settings, *checks, words),
        graph.initial_depth,
    )
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, problem)


def _stack(values: Any, dtype: type) -> Any:
    return namespace(values).array(values, dtype)


@jax.jit
def _first_fault(virtual: Virtual, valid_rates: Any, valid_initial: Any, largest_exit: Any, words: list) -> jax.Array:
    node = jnp.arange(len(valid_rates))
    by_node = [
        flag_node(~valid_rates, Fault.BAD_RATE, node),
        flag_node(~valid_initial, Fault.BAD_INITIAL, node),
        flag_node(virtual.too_low(largest_exit), Fault.LOW_UNIFORMIZATION, node),
    ]
    return functools.reduce(jnp.maximum, [jnp.max(word) for word in by_node + words]).astype(jnp.int32)


def _check_traced_evidence(layout: Layout, collected: Collected) -> list:
    words = []
    for block in collected.blocks:
        if is_traced(times := block.marks.times):
            elapsed, durations = times - layout.subjects.t_min[block.subject], layout.subjects.durations[block.subject]
            inside = (elapsed >= -1e-6 * durations) & (elapsed <= (1 + 1e-6) * durations)
            words.append(flag(~inside, Fault.BAD_EVIDENCE, block.first_entry + np.arange(len(times))))
    return words
