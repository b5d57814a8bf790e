"""Finds the distinct transition matrices that a joint timeline needs, so that each is computed once."""

import collections

import numpy as np

from ..._arrays import is_traced, namespace
from ..._engines.joint.marginal import Plan, Steps
from ..layout import Layout
from .space import distinct, gap_lengths, joint_space

_LANES = 128


def make_plan(layout: Layout, batches: tuple[np.ndarray, ...]) -> Plan:
    timeline, space = layout.joint_timeline, joint_space(layout)
    xp, count = namespace(timeline), len(timeline.tick)
    first, last = np.asarray(timeline.first[0]), np.asarray(timeline.last[0])
    # The last row is for padding: a gap of no length.
    lengths = xp.append(gap_lengths(layout), 0)
    tick_length = xp.broadcast_to(timeline.tick_length, (count,))
    regime_row, regime = distinct(tick_length, timeline.epoch, timeline.held, timeline.watched, space.seen)
    padded_regime = np.append(regime, 0).astype(np.int32)
    # A tally is cleared by the matrix of the gap that follows its row. No subject's last row has a tally.
    cleared = None
    if space.tallies:
        numbered = (
            (timeline.node == own.node) * (timeline.tally == own.column) * k for k, own in enumerate(space.tallies, 1)
        )
        cleared = xp.append(0, sum(numbered)).astype(np.int32)
    gap_row, matrix = distinct(lengths, padded_regime * (lengths > 0), cleared)

    jump_row = np.zeros(0, np.int32)
    if timeline.forced is not None:
        # The row after a forced one is on the same tick, so the jump takes the place of its gap.
        forced = np.arange(count) if is_traced(timeline.forced) else np.flatnonzero(timeline.forced)
        targets = None if space.seen is None else space.seen[forced + 1]
        reported = None if timeline.reported is None else timeline.reported[forced]
        kinds, kind = distinct(regime[forced], timeline.node[forced], targets, reported)
        jump_row, jump = forced[kinds], np.zeros(count + 1, np.int32)
        jump[forced + 1] = len(gap_row) + kind
        matrix = xp.where(xp.concatenate([np.array([False]), timeline.forced]), jump, matrix)

    rows_used = np.maximum(last - first + 1 - (0 if is_traced(lengths) else lengths[last] == 0), 1)

    def steps(batch: np.ndarray) -> Steps:
        row = first[batch] + np.arange(rows_used[batch].max(), dtype=np.int32)[:, None]
        return Steps._make([batch, np.minimum(row, last[batch]), matrix[np.where(row <= last[batch], row, count)]])

    # A restart takes a step of its own only if the subject's first row comes after a gap.
    lead = np.ones(len(first), int) if is_traced(lengths) else (lengths[first] > 0).astype(int)
    subject, offset = _pack(rows_used + lead)
    row = first[subject] + offset - lead[subject]
    real = (subject >= 0) & (row >= first[subject])
    restart = len(gap_row) + len(jump_row) + subject
    packed_matrix = xp.where((subject >= 0) & (offset == 0), restart, matrix[np.where(real, row, count)])
    packed = (
        np.arange(len(first), dtype=np.int32),
        np.where(real, row, last[0]).astype(np.int32),
        packed_matrix.astype(np.int32),
    )
    gaps = padded_regime[gap_row], lengths[gap_row], None if cleared is None else cleared[gap_row]
    jumps = regime[jump_row], jump_row
    return Plan._make(
        [
            space.hidden,
            space.tallies,
            space.seen,
            regime_row,
            *gaps,
            *jumps,
            tuple(map(steps, batches)),
            Steps._make(packed),
        ]
    )


def _pack(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lays runs end to end in lanes. Gives the run [step, lane], or -1, and the position within it."""
    room = max(lengths.max(), min(lengths.sum() // _LANES, 4 * lengths.max()))
    lane, start, used = np.zeros(len(lengths), int), np.zeros(len(lengths), int), [0]
    waiting = collections.deque(np.argsort(-lengths, kind="stable").tolist())
    while waiting:
        # The longest that fits, else the shortest that fits, else a new lane.
        if used[-1] + lengths[waiting[-1]] > room:
            used.append(0)
        run = waiting.popleft() if used[-1] + lengths[waiting[0]] <= room else waiting.pop()
        lane[run], start[run] = len(used) - 1, used[-1]
        used[-1] += lengths[run]
    runs = np.repeat(np.arange(len(lengths)), lengths)
    within = np.arange(len(runs)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    which, offset = np.full((room, len(used)), -1), np.zeros((room, len(used)), int)
    which[start[runs] + within, lane[runs]], offset[start[runs] + within, lane[runs]] = runs, within
    return which, offset
