"""Points arranged for the forward algorithm, so that nothing is computed twice.

A *step* leads up to a point. A *segment* is a run of steps from one point whose phase is certain to the next, and is
independent of all others. Distinct segments are laid end to end in the *lanes* of an array of *slots*, each with its
total weight, and steps of the same gap, pattern and way share one matrix.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .feasibility import possible_phases
from .multistate import MultiState
from .points import HELD, OPEN, Points, unseen_moves

_GAP_BITS = 36  # gaps that agree this far differ only by the rounding of their ends
CONTINUES = -1


class Slots(NamedTuple):
    """A field is None if no step needs it."""

    start: Int[np.ndarray, "*slot"]  # CONTINUES, or a row of `start_laws`
    matrix: Int[np.ndarray, "*slot"]
    possible: Bool[np.ndarray, "*slot_and_phase"]  # [depth, phase, lane]
    jump_pattern: Int[np.ndarray, "*slot"] | None  # -1 without a jump
    seen: Int[np.ndarray, "*slot"] | None  # the label that was written down, if it can be a mistake; else -1
    marker: Float[np.ndarray, "*slot"] | None


class Arrays(NamedTuple):
    design: Float[np.ndarray, "pattern column"]
    gap: Float[np.ndarray, " matrix"]
    pattern: Int[np.ndarray, " matrix"]
    unseen: Bool[np.ndarray, "matrix phase phase"] | None  # the moves that are allowed, unless all are
    slots: Slots  # [depth, lane]
    weights: Float[np.ndarray, " term"]  # of the slots, and then of the time held in each [pattern, phase]


def distinct(*columns: np.ndarray) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " kind"]]:
    """A number for each distinct row of these columns, and one row of each kind."""
    import pandas as pd

    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(values) + codes)[0] if len(values) > 1 else numbers
    examples = np.empty(numbers.max() + 1, np.int64)
    examples[numbers] = np.arange(len(numbers))
    return numbers, examples


def _pack(steps: Int[np.ndarray, " point"], begins: Bool[np.ndarray, " point"]) -> tuple[np.ndarray, tuple[int, int]]:
    """Each step's slot, which it shares with its like in equal segments; and the shape of the slots."""
    starts = np.flatnonzero(begins)
    lengths = np.diff(starts, append=len(steps))
    depth, lanes = int(lengths.max()), 0
    level, lane = np.empty_like(steps), np.empty_like(steps)
    for length in np.unique(lengths):
        members = starts[lengths == length, None] + np.arange(length)
        kinds, examples = distinct(*steps[members].T)
        in_a_lane = depth // length
        level[members] = (kinds % in_a_lane * length)[:, None] + np.arange(length)
        lane[members] = lanes + (kinds // in_a_lane)[:, None]
        lanes += -(-len(examples) // in_a_lane)
    return level * lanes + lane, (depth, int(lanes))


class StudySteps:
    def __init__(self, model: MultiState, given: Points, weights: Float[np.ndarray, " subject"]) -> None:
        scheme, phases = model.scheme, len(model.scheme.state_of)
        points, places = model.covariates.with_cuts(given)
        first, possible = points.first, possible_phases(model, points)
        period = model.covariates.period_at(points.time)
        onward, examples = distinct(period, *points.values.T)
        design, pattern = model.covariates.design(points.values[examples], period[examples]), np.roll(onward, 1)

        phase_before, certain_before = np.roll(possible.argmax(1), 1), np.roll(possible.sum(1) == 1, 1) & ~first
        fraction, exponent = np.frexp(np.where(first, 0, np.diff(points.time, prepend=0)))
        gap = np.ldexp(np.round(fraction * 2.0**_GAP_BITS), exponent - _GAP_BITS)
        # The chance of staying in a known phase needs no matrix: its logarithm is the time held times the exit rate.
        held = (points.way == HELD) & certain_before & ~scheme.is_phased[scheme.state_of[phase_before]]
        time_held, gap = gap[held], np.where(held, 0, gap)
        way, gap_pattern = np.where(gap > 0, points.way, OPEN), np.where(gap > 0, pattern, 0)
        matrix, examples = distinct(gap, gap_pattern, way)
        unseen = unseen_moves(scheme)[way[examples]]

        law = phases + np.where(model.estimates_start, len(scheme.labels), points.code)
        fields: dict[str, Any] = {
            "start": np.where(first, law, np.where(certain_before, phase_before, CONTINUES)),
            "matrix": matrix,
            "jump_pattern": np.where(points.jumps, pattern, -1) if points.jumps.any() else None,
            "seen": np.where(points.mistakable, points.code, -1) if points.mistakable.any() else None,
            "marker": None if np.isnan(points.marker).all() else points.marker,
        }
        steps, _ = distinct(*(field for field in fields.values() if field is not None), *np.packbits(possible, 1).T)
        slot, shape = _pack(steps, first | certain_before)
        source = np.zeros(shape, np.int64)  # a spare slot repeats the very first step, with no weight
        source.flat[slot] = np.arange(len(slot))
        fields = {name: field if field is None else _compact(field[source]) for name, field in fields.items()}
        slots = Slots(possible=np.moveaxis(possible[source], -1, 1).copy(), **fields)

        self.slot, self.subjects = slot[places], len(weights)  # of each given point
        self._subject = np.append(points.subject, points.subject[held])
        self._term = np.append(slot, source.size + pattern[held] * phases + phase_before[held])
        self._amount = np.append(np.ones(len(slot)), time_held) * weights[self._subject]
        terms = source.size + len(design) * phases * bool(held.any())
        self.arrays = Arrays(
            design,
            gap[examples],
            _compact(gap_pattern[examples]),
            None if (unseen == scheme.links).all() else unseen,
            slots,
            np.bincount(self._term, self._amount, terms),
        )

    @functools.cached_property
    def _shares(self) -> Any:
        from scipy.sparse import csr_array

        shares = csr_array((self._amount, (self._subject, self._term)), (self.subjects, len(self.arrays.weights)))
        shares.eliminate_zeros()
        return shares

    def by_subject(self, terms: Float[np.ndarray, "draw term"]) -> Float[np.ndarray, "draw subject"]:
        """Each subject's share of the weighted sum."""
        return (self._shares @ terms.T).T


def _compact(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int32) if values.dtype.kind == "i" else values
