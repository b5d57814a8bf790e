"""Turns nodes' initial laws, or a cohort's own, into the core's."""

import numpy as np

from ..._arrays import HostOrTraced, as_integers, namespace
from ..._backend.rng import Stream
from ..._engines.problem.initial import Initial, KnownCounts, RandomCounts, TableInitial
from ..._engines.status import Fault
from ..._spec.models.process import SUM_TOLERANCE, check_counts, check_probabilities, check_states
from ..graph import blaming, padded
from ..layout import Layout
from ..programs.tracing import check_tables, example_state, listed_states, result_shape, trace, trace_formula
from .alias import build_categorical
from .rates import strides


def _probabilities(initial: HostOrTraced, own: HostOrTraced, states: int, subjects: int) -> HostOrTraced:
    if own is None:
        return initial if np.ndim(initial) else (initial == np.arange(states)).astype(float)
    if own.shape == (subjects,):
        own = as_integers(own, "the Cohort's initial states")
        check_states(own, states, "the Cohort's initial states")
        return (own[:, None] == np.arange(states)).astype(float)
    if own.shape != (subjects, states):
        raise ValueError(
            f"the Cohort's initial has shape {own.shape}; give a state, or {states} probabilities, for each of "
            f"{subjects} subjects"
        )
    check_probabilities(own, "the Cohort's initial probabilities")
    return own


def _counts(initial: HostOrTraced, own: HostOrTraced, species: int, subjects: int) -> HostOrTraced:
    if own is None:
        return initial[None]
    if own.shape != (subjects, species):
        raise ValueError(
            f"the Cohort's initial has shape {own.shape}; give {species} counts for each of {subjects} subjects"
        )
    check_counts(own, "the Cohort's initial counts")
    return as_integers(own, "the Cohort's initial counts")


def _for_all_lanes(table: HostOrTraced, subjects: int) -> HostOrTraced:
    return table if len(table) == subjects else table[np.minimum(np.arange(subjects), len(table) - 1)]


def make_initial(
    layout: Layout, members: tuple[int, ...], lenient: bool, is_drawn: bool
) -> tuple[Initial, list[HostOrTraced]]:
    """The family's initial law, and each member's fault word, for the sake of traced values."""
    graph, nodes, by_subject, subjects = layout.graph, layout.models, layout.evidence.initial, len(layout.subjects)
    states, species = graph.spaces[members[0]]
    law = nodes[members[0]].initial
    if hasattr(law, "sample") and hasattr(law, "log_prob") and all(by_subject[node] is None for node in members):
        parents = [graph.spaces[parent] for parent in graph.initial_parents[members[0]]]
        around = tuple(parent.species for parent in parents)
        with blaming(graph.describe(members[0])):
            shape = result_shape(
                law.sample, "the initial law's sample", Stream.example_key(), *map(example_state, around)
            )
            if np.prod(shape) != species:
                raise ValueError(f"the initial law draws shape {shape}; draw one count for each of {species} species")
            result_shape(law.log_prob, "the initial law's log_prob", *map(example_state, (species, *around)))
        sample = trace(law.sample, Stream.example_key(), *map(example_state, around))
        log_prob = trace_formula(law.log_prob, *map(example_state, (species, *around)))
        if any(parent.states for parent in parents):
            check_tables(
                log_prob,
                f"the initial law of {graph.describe(members[0])}",
                *map(listed_states, [graph.spaces[members[0]], *parents]),
            )
        return RandomCounts(sample, log_prob, species, around), [0] * len(members)

    tables, as_table = [], _probabilities if states else _counts
    for node in members:
        with blaming(graph.describe(node)):
            table = as_table(nodes[node].initial, by_subject[node], states or species, subjects)
        tables.append(table if by_subject[node] is None else _for_all_lanes(table, layout.work_size(subjects)))
    xp = namespace(tables)
    if species:
        rows = max(map(len, tables))
        counts = xp.stack([xp.broadcast_to(table, (rows, species)) for table in tables])
        return KnownCounts(counts), [xp.where((table >= 0).all(), 0, Fault.BAD_INITIAL.word) for table in tables]

    def fault(table: HostOrTraced) -> HostOrTraced:
        valid = (table >= 0).all() & (abs(table.sum(-1) - 1) <= 2 * SUM_TOLERANCE).all()
        return xp.where(valid, 0, xp.where(xp.isfinite(table).all(), Fault.BAD_INITIAL.word, Fault.NAN_INITIAL.word))

    flat = [table.reshape(-1, states) for table in tables]
    own = [by_subject[node] is not None for node in members]
    excused = None
    if lenient:
        pairs = zip(flat, own, strict=True)
        excused = xp.concatenate(
            [xp.broadcast_to((table > 0).any(0) & (not mine), table.shape) for table, mine in pairs]
        )
    steps = [
        [0] * len(graph.initial_parents[node]) if mine else strides(table.shape[:-1], 1)
        for node, table, mine in zip(members, tables, own, strict=True)
    ]
    columns: tuple[HostOrTraced, ...] = (
        np.cumsum([0, *map(len, flat)], dtype=np.int32)[:-1],
        padded(steps),
        np.array(own, np.int32),
    )
    categorical = build_categorical(xp.concatenate(flat, dtype=float), max(map(len, flat)), excused, is_drawn=is_drawn)
    return TableInitial(categorical, *columns), list(map(fault, tables))
