"""Turns a layout into the core's problem. Its rates and likelihoods may be traced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import NOT_WHOLE, HostOrTraced, as_integers, is_traced, namespace
from .._backend.sizes import padded_to, round_up
from .._engines.problem.arrays import Family, Problem, Timeline, Virtual
from .._engines.problem.rates import Rates
from .._engines.status import CHANNELS_PER_NODE, Fault, flag, flag_node
from .._spec.clock import longest_interval
from .._spec.virtual import VirtualJumps
from .exits import ExitScale, exit_scales
from .graph import blaming, padded
from .layout import Layout
from .tables.evidence import make_kinds, make_observations
from .tables.initial import make_initial
from .tables.rates import function_rates, table_rates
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
    scales, coefficients = exit_scales(layout.models), [(0.0,) * 4] * layout.nodes
    families, words = _families(layout, scales, with_rows=virtual is not None, joint=joint, lenient=lenient)
    if virtual is not None:
        coefficients = [
            choice._coefficients(layout.duration, scale.typical) for choice, scale in zip(virtual, scales, strict=True)
        ]
    settings = Virtual(*(_stack(column, float) for column in zip(*coefficients, strict=True)))
    too_low = settings.too_low(_stack([scale.largest for scale in scales], float) * layout.is_hidden)
    return _problem(
        layout,
        families,
        [*words, _by_node(too_low * Fault.LOW_UNIFORMIZATION.word)],
        hidden=layout.schedule(layout.hidden_nodes, together) if layout.hidden_nodes else None,
        everyone=layout.schedule(layout.graph.listed, together),
        virtual=settings,
        timeline=_padded(layout, layout.timeline, layout.table_size),
        joint_timeline=_padded(layout, layout.joint_timeline, functools.partial(joint_rows, layout)) if joint else None,
        forecast_timeline=layout.forecast_timeline and _padded(layout, layout.forecast_timeline, layout.table_size),
    )


def joint_rows(layout: Layout, rows: int) -> int:
    """Counts get little padding, since the linear noise approximation works on all rows."""
    return round_up(rows) if layout.is_padded and not layout.graph.finite else layout.table_size(rows)


def bind_for_sums(layout: Layout) -> Problem:
    """Only what dense matrices need, so that less is traced, and more problems have the same shapes."""
    timeline = layout.joint_timeline._replace(aim=None, aim_delay=None, open_ended=None, since=None, drift=None)
    unused = dict.fromkeys(["hidden", "everyone", "virtual", "timeline", "forecast_timeline"])
    families, words = _families(layout, exit_scales(layout.models), is_drawn=False)
    return _problem(layout, families, words, joint_timeline=_padded(layout, timeline, layout.table_size), **unused)


def _problem(layout: Layout, families: tuple[Family, ...], words: list[HostOrTraced], **rest: Any) -> Problem:
    subjects, xp = layout.work_size(len(layout.subjects)), namespace(words)
    origin, end = (padded_to(each, subjects) for each in (layout.subjects.t_min, layout.end))
    fault = xp.asarray(functools.reduce(xp.maximum, map(xp.max, words)), np.int32)
    rest |= {"ruler": layout.clock.ruler(), "origin": origin, "end": end, "fault": fault}
    problem = Problem(families, initial_depth=layout.graph.initial_depth, **rest)
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, problem
    )


def _padded(layout: Layout, timeline: Timeline, size: Callable[[int], int]) -> Timeline:
    """The last subject is repeated, and so is the last row, which does nothing."""
    if is_traced(timeline):
        return timeline
    rows, subjects = size(len(timeline.tick)), layout.work_size(len(layout.subjects))
    first, last = (padded_to(each, subjects, 1) for each in timeline[:2])
    columns = Timeline(first, last, *(padded_to(column, rows) for column in timeline[2:]))
    return columns._replace(tick_length=timeline.tick_length) if len(layout.clock.ticks) == 1 else columns


def _rates(layout: Layout, members: tuple[int, ...], scales: list[ExitScale], lenient: bool, is_drawn: bool) -> Rates:
    graph, nodes, first = layout.graph, layout.models, members[0]
    calendars = [layout.calendar[node] for node in members]
    if layout.tabulated[first]:
        own = [nodes[node] for node in members], calendars, [scales[node] for node in members]
        return table_rates(*own, lenient, is_drawn)
    # The members share a function, which must take the largest of their parents.
    by_place = zip(*(graph.parents[node] for node in members), strict=True)
    around = [max(graph.spaces[parent] for parent in own) for own in by_place]
    with blaming(graph.describe(first)):
        return function_rates(
            nodes[first], calendars, around, graph.spaces[first], layout.kinds[first].tallies, lenient
        )


def _families(
    layout: Layout,
    scales: list[ExitScale],
    *,
    with_rows: bool = False,
    joint: bool = False,
    lenient: bool = False,
    is_drawn: bool = True,
) -> tuple[tuple[Family, ...], list[HostOrTraced]]:
    """And the fault words of all that can be checked at once."""
    graph, families, initial_faults = layout.graph, [], []
    words = [*_check_traced_evidence(layout), *_check_traced_integers(layout)]
    for members in graph.families:
        first, rates = members[0], _rates(layout, members, scales, lenient, is_drawn)
        if (changes := getattr(rates, "traced_changes", None)) is not None:  # a reaction that changes nothing
            words.append(flag_node(~changes.any(1), Fault.BAD_RATE, first))
        initial, faults = make_initial(layout, members, lenient, is_drawn)
        observations, word = make_observations(layout, members, lenient)
        initial_faults += faults
        words.append(word)
        edges = (
            tuple(map(tuple, padded([own[node] for node in members]).tolist()))
            for own in (graph.parents, graph.initial_parents)
        )
        kinds, width = make_kinds(layout, first), graph.spaces[first].width + len(layout.kinds[first].tallies)
        rows = None
        if with_rows and kinds is None:
            rows = make_rows(graph, layout.models, members, observations, layout.timeline.forced is not None)
        sizes = (graph.spaces[first].states, width, kinds, _ever_known(layout, members, width) if joint else ())
        families.append(Family(rates, initial, observations, rows, members, next(edges), next(edges), *sizes))
    words += [_by_node(_stack(own, np.int32)) for own in ([scale.fault for scale in scales], initial_faults)]
    return tuple(families), words


def _by_node(kinds: HostOrTraced) -> HostOrTraced:
    return kinds + (kinds > 0) * CHANNELS_PER_NODE * np.arange(len(kinds), dtype=np.int32)


def _ever_known(layout: Layout, members: tuple[int, ...], width: int) -> tuple[int, ...]:
    if (aim := layout.joint_timeline.aim) is None:
        return ()
    known = np.ones(width) if is_traced(aim) else (np.asarray(aim)[:, members, :width] >= 0).any((0, 1))
    return tuple(np.flatnonzero(known).tolist())


def _stack(values: Sequence[HostOrTraced], dtype: type) -> HostOrTraced:
    return namespace(values).array(values, dtype)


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
    if is_traced(durations := layout.subjects.durations):
        words.append(flag(~((durations >= 0) & (durations <= longest_interval())), Fault.NAN_DENSITY))
    for placed in layout.evidence.groups:
        # What was made under a trace may have left it since, as when `build` is jitted.
        if is_traced(invalid := placed.marks.invalid) or np.any(invalid):
            words.append(flag(invalid, Fault.BAD_EVIDENCE, placed.first_entry + np.arange(len(invalid))))
        if is_traced(times := placed.marks.times, layout.subjects.durations):
            elapsed = times - layout.subjects.t_min[placed.subject]
            durations = layout.subjects.durations[placed.subject]
            inside = (elapsed >= -1e-6 * durations) & (elapsed <= (1 + 1e-6) * durations)
            inside &= ~((layout.clock.to_ticks(elapsed) <= 0) & placed.marks.forced)
            words.append(flag(~inside, Fault.BAD_EVIDENCE, placed.first_entry + np.arange(len(times))))
            if placed.marks.reports:
                ticks = layout.clock.to_ticks(elapsed)
                order = jnp.lexsort((ticks, placed.subject))
                tied = (jnp.diff(ticks[order]) == 0) & (jnp.diff(jnp.asarray(placed.subject)[order]) == 0)
                tied &= jnp.broadcast_to(placed.marks.real, ticks.shape)[order][1:]
                words.append(flag(jnp.append(False, tied), Fault.BAD_EVIDENCE, placed.first_entry + order))
    return words
