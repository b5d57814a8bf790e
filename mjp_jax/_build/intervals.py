"""Whose paths are wanted, and over which intervals. A plain problem has one subject."""

import dataclasses

import numpy as np

from .._arrays import HostOrTraced, Times, as_floats, describe_first, float_bits, is_traced, namespace
from .._spec.clock import longest_interval
from .._spec.cohort import Cohort, Labels
from .._spec.evidence import AnyEvidence


@dataclasses.dataclass(frozen=True)
class Subjects:
    labels: Labels | None
    t_min: HostOrTraced
    t_max: HostOrTraced
    given_weights: HostOrTraced | None = None
    chosen: HostOrTraced | None = None  # of a minibatch: their places among everyone
    everyone: Labels | None = None

    @staticmethod
    def of(evidence: AnyEvidence, t_min: Times, t_max: Times) -> "Subjects":
        labels = evidence.subjects if isinstance(evidence, Cohort) else None
        shape = () if labels is None else (len(labels),)
        if labels is not None:
            labels.check_order(t_min, "t_min")
            labels.check_order(t_max, "t_max")
        ends = [as_floats(t_min, "t_min"), as_floats(t_max, "t_max")]
        if any(end.shape not in ((), shape) for end in ends):
            raise ValueError(
                f"t_min and t_max have shapes {[end.shape for end in ends]}; give one number, or one for each "
                "subject of a Cohort"
            )
        t_min, t_max = (namespace(end).broadcast_to(end, shape).reshape(-1) for end in ends)
        rest = (evidence.weights, evidence._chosen, evidence._everyone) if isinstance(evidence, Cohort) else ()
        subjects = Subjects(labels, t_min, t_max, *rest)
        if is_traced(durations := subjects.durations):
            return subjects
        # A subject may have been seen just once, but someone must have an interval.
        if (bad := ~np.isfinite(durations) | (durations < 0) | (durations.max() == 0)).any():
            first = int(np.argmax(bad))
            raise ValueError(
                f"t_max must be finite and after t_min, not {subjects.interval(first)}{subjects.describe(first)}"
            )
        if durations[longest := int(durations.argmax())] > longest_interval():
            raise ValueError(
                f"the interval {subjects.interval(longest)}{subjects.describe(longest)} is over the limit of "
                f"{longest_interval():.0e} in float{float_bits()}; correct the time, or count in a larger unit"
            )
        return subjects

    def __len__(self) -> int:
        return len(self.t_min)

    def whole(self) -> "Subjects":
        """Those whom the evidence speaks of. Of a minibatch's whole cohort, the intervals are not known."""
        if self.everyone is None:
            return self
        return Subjects(self.everyone, np.full(len(self.everyone), -np.inf), np.full(len(self.everyone), np.inf))

    @property
    def weights(self) -> HostOrTraced:
        return np.ones(len(self)) if self.given_weights is None else self.given_weights

    @property
    def is_weighted(self) -> bool:
        return is_traced(self.weights) or bool((self.weights != 1).any())

    @property
    def durations(self) -> HostOrTraced:
        return self.t_max - self.t_min

    def describe(self, subject: int) -> str:
        return "" if self.labels is None else f" of subject {self.labels.values[subject]}"

    def interval(self, subject: int) -> str:
        return f"[{self.t_min[subject]}, {self.t_max[subject]}]"

    def of_rows(self, labels: Labels | None, rows: int, name: str) -> np.ndarray:
        if labels is None and (self.labels is None or rows == 0):
            return np.zeros(rows, np.int32)
        if labels is None:
            raise ValueError(f"in a Cohort, {name} must say whose each row is; pass subjects=")
        if self.labels is None:
            raise ValueError(f"{name} has subjects; wrap the evidence in a Cohort")
        return self.labels.find(labels, name).astype(np.int32)

    def elapsed(self, times: HostOrTraced, subject: np.ndarray, name: str) -> HostOrTraced:
        """Times since the subjects' starts, checked against their intervals."""
        elapsed, durations = times - self.t_min[subject], self.durations[subject]
        if is_traced(times, durations):
            return elapsed
        # A time that went through float32 may be one rounding beyond an end that did not.
        slack = np.minimum(2.0**-23 * np.abs(times), 1e-5 * durations)
        if (bad := ~(elapsed >= -slack) | (elapsed > durations + slack)).any():
            first = subject.flat[np.argmax(bad)]
            raise ValueError(
                f"{name} must lie in the range [t_min, t_max] = {self.interval(first)}{self.describe(first)}, "
                f"but {describe_first(times, bad)}; widen the interval, or drop that time"
            )
        return np.clip(elapsed, 0, durations)
