"""Finds the distinct matrices, likelihoods and laws that a joint timeline needs, so that each is computed once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._arrays import HostOrTraced, is_traced, namespace
from ..._backend.sizes import LEAST_ROOM, padded_to
from ..._engines.joint.process import Plan, SubjectRows
from ..._numerics.distinct import distinct, without_rounding
from ..._numerics.segments import CONTINUES, Steps, arrange
from ..layout import Layout
from .space import JointSpace, gap_lengths, joint_space


class _Matrices(NamedTuple):
    fields: dict[str, HostOrTraced]  # of the plan
    total: int
    of_row: Int[HostOrTraced, " rows+1"]  # the last is for padding: a gap of no length


def _room(layout: Layout, count: int) -> int:
    """All short timelines get the same shapes."""
    return layout.table_size(count) if len(layout.joint_timeline.tick) < LEAST_ROOM else layout.work_size(count)


def _matrices(layout: Layout, space: JointSpace) -> _Matrices:
    timeline = layout.joint_timeline
    xp, count = namespace(timeline), len(timeline.tick)
    lengths, tick_length = xp.append(gap_lengths(layout), 0), timeline.tick_length
    regime_row, regime = distinct(
        tick_length if len(tick_length) > 1 else np.zeros(count, int),
        timeline.epoch,
        timeline.held,
        timeline.watched,
        space.seen,
    )
    padded_regime = np.append(regime, 0).astype(np.int32)
    # A tally is cleared by the matrix of the gap that follows its row. No subject's last row has a tally.
    cleared = None
    if space.tallies:
        numbered = (
            (timeline.node == own.node) * (timeline.tally == own.column) * k for k, own in enumerate(space.tallies, 1)
        )
        cleared = xp.append(0, sum(numbered)).astype(np.int32)
    gap_row, matrix = distinct(without_rounding(lengths), padded_regime * (lengths > 0), cleared)
    gaps, gap_row = np.array(len(gap_row), np.int32), padded_to(gap_row, _room(layout, len(gap_row)))

    jump_row = np.zeros(0, np.int32)
    if timeline.forced is not None:
        # The row after a forced one is on the same tick, so the jump takes the place of its gap.
        forced = np.arange(count) if is_traced(timeline.forced) else np.flatnonzero(timeline.forced)
        targets = None if space.seen is None else space.seen[forced + 1]
        reported = None if timeline.reported is None else timeline.reported[forced]
        kinds, kind = distinct(regime[forced], timeline.node[forced], targets, reported)
        jump_row, jump = padded_to(forced[kinds], layout.work_size(len(kinds))), np.zeros(count + 1, np.int32)
        jump[forced + 1] = len(gap_row) + kind
        matrix = xp.where(xp.concatenate([np.array([False]), timeline.forced]), jump, matrix)
    fields = {
        "regime_row": padded_to(regime_row, layout.work_size(len(regime_row))),
        "gap_regime": padded_regime[gap_row],
        "gap_length": lengths[gap_row],
    }
    fields |= {"gap_clears": None if cleared is None else cleared[gap_row]}
    fields |= {"jump_regime": regime[jump_row], "jump_row": jump_row, "gaps": gaps}
    return _Matrices(fields, len(gap_row) + len(jump_row), matrix)


def _by_row(layout: Layout, space: JointSpace) -> tuple[HostOrTraced, Int[np.ndarray, " rows"]]:
    """A number for what each row's entry says, and the joint state that it gives for certain, or -1."""
    entry, kinds, certain = layout.joint_timeline.entry, [np.zeros(1, int)], [np.full(1, -1)]
    if is_traced(entry):
        return entry, np.full(len(entry), -1)
    for placed in layout.evidence.groups:
        known, count = placed.marks.known, len(placed.subject)
        kinds.append(placed.first_entry + placed.marks.kinds[1])
        is_whole = space.hidden == (placed.node,) and not space.tallies and known is not None and not is_traced(known)
        certain.append(np.where(known[:, 0] < space.states, known[:, 0], -1) if is_whole else np.full(count, -1))
    return np.concatenate(kinds)[entry], np.concatenate(certain)[entry] * (space.states > 1)


def make_plan(layout: Layout, batches: tuple[np.ndarray, ...] = (), *, by_subject: bool = False) -> Plan:
    """Evidence that depends on parameters must be traced, or values that now agree would be taken as one."""
    timeline, space = layout.joint_timeline, joint_space(layout)
    first, last, count = np.asarray(timeline.first[0]), np.asarray(timeline.last[0]), len(timeline.tick)
    matrices, (said, certain) = _matrices(layout, space), _by_row(layout, space)
    likelihood_row, likelihood = distinct(said, timeline.node, timeline.tally, space.seen)
    seen_first = None if space.seen is None else space.seen[first]
    law_subject, law = distinct(np.zeros(len(first), int), seen_first, *layout.evidence.initial)
    law_subject, lengths = padded_to(law_subject, layout.work_size(len(law_subject))), gap_lengths(layout)
    rows_used = np.maximum(last - first + 1 - (0 if is_traced(lengths) else lengths[last] == 0), 1)

    def in_lanes(batch: np.ndarray) -> SubjectRows:
        depth = np.array(rows_used[batch].max(), np.int32)
        level = np.arange(_room(layout, int(depth)), dtype=np.int32)[:, None]
        row, start = np.minimum(first[batch] + level, last[batch]), np.where(level == 0, law[batch], CONTINUES)
        matrix = matrices.of_row[np.where(first[batch] + level <= last[batch], row, count)]
        return SubjectRows._make([batch, row, Steps(start, matrix, likelihood[row]), depth])

    subject = np.repeat(np.arange(len(first)), last - first + 1)
    within, before = np.arange(count) - first[subject], np.roll(certain, 1)
    start = np.where(within == 0, law[subject], np.where(before >= 0, len(law_subject) + before, CONTINUES))
    used = np.flatnonzero(within < rows_used[subject])
    steps = Steps(start.astype(np.int32), matrices.of_row, likelihood).take(used)
    blocking = space.dense_states, matrices.total, int(likelihood[last[0]])
    weights = layout.subjects.weights[subject[used]]
    segments, places = arrange(steps, steps.start != CONTINUES, weights, blocking=blocking, padded=layout.is_padded)
    rest: dict = {"likelihood_row": padded_to(likelihood_row, _room(layout, len(likelihood_row)))}
    rest |= {"law_subject": law_subject, "segments": segments, "batches": tuple(map(in_lanes, batches))}
    rest |= {"owners": (places.slot, subject[used][places.step]) if by_subject else None}
    rest["seen"] = padded_to(space.seen, layout.table_size(count))
    return Plan(space.hidden, space.tallies, **matrices.fields, **rest)
