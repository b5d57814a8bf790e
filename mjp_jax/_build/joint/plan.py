"""Finds the distinct transition matrices that a joint timeline needs, so that each is computed once."""

import collections
import math
from typing import Any

import numpy as np

from ..._arrays import HostOrTraced, is_traced, namespace
from ..._core.joint.marginal import Plan, Steps
from ..layout import Layout

_MOST_JOINT_STATES = 1024
_LANES = 128


def joint_states(layout: Layout) -> int:
    return math.prod(space.states for space in layout.graph.spaces)


def obstacle_to_marginal(layout: Layout) -> str | None:
    """Why the paths cannot be summed out, if so."""
    if not layout.graph.finite:
        return "the model has unbounded counts"
    if layout.smooth:
        return "the model has Smooth rates"
    return (
        f"the model has more than {_MOST_JOINT_STATES} joint states"
        if joint_states(layout) > _MOST_JOINT_STATES
        else None
    )


def _distinct(*columns: HostOrTraced) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, and the kind of each row. Traced rows are all taken as distinct."""
    if is_traced(columns):
        return (np.arange(len(columns[0]), dtype=np.int32),) * 2
    _, first, kind = np.unique(np.column_stack(columns).astype(float), axis=0, return_index=True, return_inverse=True)
    return first.astype(np.int32), kind.reshape(-1).astype(np.int32)


def make_plan(layout: Layout, batches: tuple[np.ndarray, ...]) -> Plan:
    timeline: Any = layout.joint_timeline
    xp, count = namespace(timeline), len(timeline.tick)
    first, last = timeline.first[0], timeline.last[0]
    opens = np.isin(np.arange(count), first)
    tick_length = xp.broadcast_to(timeline.tick_length, (count,))
    # The last row is for padding: a gap of no length.
    lengths = xp.append((timeline.tick - xp.where(opens, 0, xp.roll(timeline.tick, 1))) * tick_length, 0)
    regime_row, regime = _distinct(
        tick_length, *(column for column in (timeline.epoch, timeline.held) if column is not None)
    )
    padded_regime = np.append(regime, 0).astype(np.int32)
    gap_row, matrix = _distinct(lengths, padded_regime * (lengths > 0))

    jump_row = np.zeros(0, np.int32)
    if timeline.forced is not None:
        # The row after a forced one is on the same tick, so the jump takes the place of its gap.
        forced = np.arange(count) if is_traced(timeline.forced) else np.flatnonzero(timeline.forced)
        kinds, kind = _distinct(regime[forced], timeline.node[forced])
        jump_row, jump = forced[kinds], np.zeros(count + 1, np.int32)
        jump[forced + 1] = len(gap_row) + kind
        matrix = xp.where(xp.concatenate([np.array([False]), timeline.forced]), jump, matrix)

    rows_used = np.maximum(last - first + 1 - (0 if is_traced(lengths) else lengths[last] == 0), 1)

    def steps(batch: np.ndarray) -> Steps:
        row = first[batch] + np.arange(rows_used[batch].max(), dtype=np.int32)[:, None]
        return Steps(batch, np.minimum(row, last[batch]), matrix[np.where(row <= last[batch], row, count)])  # type: ignore[arg-type]

    # A restart takes a step of its own only if the subject's first row comes after a gap.
    lead = np.ones(len(first), int) if is_traced(lengths) else (lengths[first] > 0).astype(int)
    subject, offset = _pack(rows_used + lead)
    row = first[subject] + offset - lead[subject]
    real = (subject >= 0) & (row >= first[subject])
    restart = len(gap_row) + len(jump_row) + subject
    packed_matrix = xp.where((subject >= 0) & (offset == 0), restart, matrix[np.where(real, row, count)])
    packed: Any = (
        np.arange(len(first), dtype=np.int32),
        np.where(real, row, last[0]).astype(np.int32),
        packed_matrix.astype(np.int32),
    )
    arrays: Any = (regime_row, padded_regime[gap_row], lengths[gap_row], regime[jump_row], timeline.node[jump_row])
    return Plan(*arrays, tuple(map(steps, batches)), Steps(*packed))  # type: ignore[call-arg]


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
