"""A study's points as the steps of the forward pass. Steps of the same gap, pattern and way share one matrix."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._numerics.distinct import distinct, without_rounding
from ..._numerics.segments import CONTINUES, Segments, Steps, arrange
from .feasibility import possible_phases
from .multistate import MultiState
from .points import HELD, OPEN, Points, unseen_moves


class Arrays(NamedTuple):
    """A field is None if no step needs it. After the gaps' matrices come the jumps'."""

    design: Float[np.ndarray, "pattern column"]
    gap: Float[np.ndarray, " matrix"]
    regime: Int[np.ndarray, " matrix"]
    pattern: Int[np.ndarray, " regime"]
    unseen: Bool[np.ndarray, "phase phase regime"] | None  # the moves that are allowed, unless all are
    jump_pattern: Int[np.ndarray, " jump"]
    possible: Bool[np.ndarray, "phase likelihood"]
    seen: Int[np.ndarray, " likelihood"] | None  # the label that was written down, if it can be a mistake; else -1
    marker: Float[np.ndarray, " likelihood"] | None
    segments: Segments
    time_held: Float[np.ndarray, "pattern phase"] | None  # weighted


class StudySteps:
    """A point has a step for its gap, and then one for any jump. `by_point` keeps a `slot` for each, for smoothing."""

    def __init__(
        self, model: MultiState, given: Points, weights: Float[np.ndarray, " subject"], *, by_point: bool = False
    ) -> None:
        scheme, phases = model.scheme, len(model.scheme.state_of)
        points, places = model.covariates.with_cuts(given)
        first, possible, period = points.first, possible_phases(model, points), model.covariates.period_at(points.time)
        examples, onward = distinct(period, points.values)
        design, pattern = model.covariates.design(points.values[examples], period[examples]), np.roll(onward, 1)

        phase_before, certain_before = np.roll(possible.argmax(1), 1), np.roll(possible.sum(1) == 1, 1) & ~first
        gap = without_rounding(np.where(first, 0, np.diff(points.time, prepend=0)))
        # The chance of staying in a known phase needs no matrix: its logarithm is the time held times the exit rate.
        held = (points.way == HELD) & certain_before & ~scheme.is_phased[scheme.state_of[phase_before]]
        time_held, gap = gap[held], np.where(held, 0, gap)
        way, gap_pattern = np.where(gap > 0, points.way, OPEN), np.where(gap > 0, pattern, 0)
        gaps, matrix = distinct(gap, gap_pattern, way)
        regimes, regime = distinct(gap_pattern[gaps], way[gaps])
        unseen, jump_pattern = unseen_moves(scheme)[way[gaps][regimes]], np.unique(pattern[points.jumps])

        # A last likelihood says nothing, and serves the gap before a jump.
        said = [
            np.vstack([possible, np.ones(phases, bool)]),
            np.append(np.where(points.mistakable, points.code, -1), -1),
        ]
        said.append(np.append(points.marker, np.nan))
        kinds, likelihood = distinct(*said)
        law = phases + np.where(model.estimates_start, len(scheme.labels), points.code)
        start = np.where(first, law, np.where(certain_before, phase_before, CONTINUES))
        point = np.repeat(np.arange(len(first)), 1 + points.jumps)
        is_jump, is_last = np.diff(point, prepend=-1) == 0, np.diff(point, append=-1) != 0
        matrix = np.where(is_jump, len(gaps) + np.searchsorted(jump_pattern, pattern[point]), matrix[point])
        columns = np.where(is_jump, CONTINUES, start[point]), matrix, likelihood[np.where(is_last, point, -1)]
        steps = Steps._make(column.astype(np.int32) for column in columns)
        blocking = None if by_point else (phases, len(gaps) + len(jump_pattern), int(likelihood[-1]))
        segments, kept = arrange(steps, steps.start != CONTINUES, weights[points.subject[point]], blocking=blocking)

        self.slot, self.subjects = kept.slot[is_last][places] if by_point else kept.slot, len(weights)
        self._subject = np.append(points.subject[point[kept.step]], points.subject[held])
        self._term = np.append(kept.slot, segments.weights.size + pattern[held] * phases + phase_before[held])
        self._amount = np.append(np.ones(len(kept.slot)), time_held) * weights[self._subject]
        self.terms = segments.weights.size + len(design) * phases * bool(held.any())
        self.arrays = Arrays(
            design,
            gap[gaps],
            regime,
            gap_pattern[gaps][regimes].astype(np.int32),
            None if (unseen == scheme.links).all() else np.moveaxis(unseen, 0, -1),
            jump_pattern,
            said[0][kinds].T,
            said[1][kinds] if points.mistakable.any() else None,
            None if np.isnan(points.marker).all() else said[2][kinds],
            segments,
            np.bincount(self._term, self._amount, self.terms)[segments.weights.size :].reshape(-1, phases)
            if held.any()
            else None,
        )

    @property
    def work(self) -> int:
        return self.arrays.segments.work

    @functools.cached_property
    def _shares(self) -> Any:
        from scipy.sparse import csr_array

        shares = csr_array((self._amount, (self._subject, self._term)), (self.subjects, self.terms))
        shares.eliminate_zeros()
        return shares

    def by_subject(self, terms: Float[np.ndarray, "draw term"]) -> Float[np.ndarray, "draw subject"]:
        """Each subject's share of the weighted sum."""
        return (self._shares @ terms.T).T
