"""Rates by subject and minibatches, in the terms that the rest knows: steps in the rates, and marks."""

import copy
import dataclasses

import numpy as np
from jaxtyping import Int

from .._arrays import HostOrTraced, is_traced, namespace
from .._backend.fusion import Tree
from .._spec.cohort import Labels
from .._spec.evidence import Marks
from .._spec.models.network import CTBN, Model
from .._spec.models.process import SUM_TOLERANCE, Process
from .._spec.modulation import Piecewise, Smooth, SubjectsRates
from .intervals import Subjects

_FAR = 1e30  # a step's time is clipped to its subject's interval


def _rows_of_chosen(
    subject: Int[np.ndarray, " rows"], subjects: Subjects
) -> tuple[HostOrTraced, np.ndarray, HostOrTraced]:
    """The rows of a minibatch's subjects, whose each is, and which are not padding."""
    assert subjects.everyone is not None
    order, counts = np.argsort(subject, kind="stable"), np.bincount(subject, minlength=len(subjects.everyone))
    place, turn = np.divmod(np.arange(len(subjects) * counts.max()), counts.max())
    xp = namespace(subjects.chosen)
    first, count = (xp.asarray(each)[subjects.chosen][place] for each in (np.cumsum(counts) - counts, counts))
    real = turn < count
    rows = xp.asarray(order)[xp.where(real, first + turn, 0)]
    return (rows, place, real) if is_traced(real) else (rows[real], place[real], True)


def _picked(column: HostOrTraced, rows: HostOrTraced) -> HostOrTraced:
    return column if column is None or np.ndim(column) == 0 else namespace(column, rows).asarray(column)[rows]


def marks_of_minibatch(marks: Marks, subject: Int[np.ndarray, " marks"], subjects: Subjects) -> Marks:
    """From the whole cohort's, in which an infinite time stands for the end of the subject's interval."""
    rows, place, real = _rows_of_chosen(subject, subjects)
    own = {
        name: _picked(getattr(marks, name), rows) for name in ("times", "values", "known", "forced", "hold", "invalid")
    }
    xp = namespace(own, subjects.t_min, subjects.t_max)
    own["times"] = xp.where(
        real, xp.where(own["times"] == np.inf, subjects.t_max[place], own["times"]), subjects.t_min[place]
    )
    if is_traced(real):
        own |= {name: own[name] * real for name in ("forced", "hold", "invalid") if np.ndim(own[name]) or own[name]}
        own["known"] = None if marks.known is None else xp.where(real[:, None], own["known"], -1)
    source = np.arange(len(place)) if is_traced(rows) else marks.source[rows]
    return dataclasses.replace(marks, source=source, subject=place.astype(np.int32), real=real, **own)


def _steps_of_minibatch(steps: Piecewise, subjects: Subjects) -> Piecewise:
    assert subjects.everyone is not None and steps.subjects is not None
    rows, place, real = _rows_of_chosen(subjects.everyone.find(steps.subjects, "Piecewise"), subjects)
    times = namespace(steps.times, rows).where(real, _picked(steps.times, rows), _FAR)
    return Piecewise(times, _picked(steps.factors, rows), subjects=place)


def _with_own_rates(node: Process, subjects: Subjects) -> dict[str, object]:
    """A table of ones, and steps whose factors are the subjects' tables."""
    rates, steps = node._by_subject, node.modulation
    assert rates is not None
    if subjects.labels is None or len(rates) != len(subjects):
        cohort = "the evidence is no Cohort" if subjects.labels is None else f"the Cohort has {len(subjects)}"
        raise ValueError(f"BySubject has rates for {len(rates)} subjects, but {cohort}; give each subject one table")
    if isinstance(steps, Smooth):
        raise ValueError("BySubject cannot take a Smooth modulation; approximate it by a Piecewise one")
    xp, states, everyone = namespace(rates, steps), rates.shape[-1], np.arange(len(subjects))
    diagonal, same = rates.diagonal(axis1=-2, axis2=-1), np.eye(states, dtype=bool)
    is_valid = ((diagonal == 0) | (abs(rates.sum(-1)) <= 2 * SUM_TOLERANCE * abs(diagonal))).all()
    tables = xp.where(same, 0, rates).reshape(len(rates), -1, states, states)
    subject, times, factors = everyone, np.full(len(subjects), -_FAR), tables
    if steps is not None:
        count = np.size(steps.times)
        if steps.subjects is None:
            whose, rows = np.divmod(np.arange(len(subjects) * count), count)
        else:
            whose, rows = subjects.of_rows(steps.subjects, count, "Piecewise"), np.arange(count)
        given = _picked(steps.factors, rows)
        given = given.reshape(len(rows), *[1] * (4 - given.ndim), *given.shape[1:])
        subject, factors = np.append(everyone, whose), xp.concatenate([tables, tables[whose] * given])
        times = namespace(steps.times).append(times, _picked(steps.times, rows))
    ones = np.broadcast_to(~same, rates.shape[1:]) + (same & ~is_valid) * 1.0  # so a traced bad diagonal is a fault
    return {"rates": ones, "modulation": SubjectsRates(times, factors, subjects.labels.values[subject])}


def _changed(module: Tree, **fields: object) -> Tree:
    other = copy.copy(module)
    vars(other).update(fields)
    return other


def for_subjects(model: Model, subjects: Subjects) -> Model:
    """The same model, with all that differs between these subjects in a `Piecewise` that has their labels."""

    def of(node: Process) -> Process:
        steps = node.modulation
        if subjects.everyone is not None and isinstance(steps, Piecewise) and isinstance(steps.subjects, Labels):
            node = _changed(node, modulation=_steps_of_minibatch(steps, subjects))
        return node if node._by_subject is None else _changed(node, **_with_own_rates(node, subjects))

    if not isinstance(model, CTBN):
        return of(model) if isinstance(model, Process) else model
    by_identity = {key: of(node) for key, node in {id(node): node for node in model.nodes.values()}.items()}
    return _changed(model, nodes={name: by_identity[id(node)] for name, node in model.nodes.items()})
