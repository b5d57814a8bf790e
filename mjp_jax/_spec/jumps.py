"""Evidence about jumps of given kinds: when all of them were made, or how many fell in each interval."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import (
    HostOrTraced,
    Numbers,
    Times,
    any_by_row,
    as_array,
    as_floats,
    as_integers,
    describe_first,
    is_traced,
    namespace,
)
from .cohort import Labels, SubjectLabels, index_of
from .evidence import Evidence, Marks, Setting, never
from .models.process import Kind, check_counts


def _as_kinds(of: Iterable, name: str) -> tuple[Kind, ...]:
    def label(value: object) -> int | str:
        if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
            raise TypeError
        return str(value) if isinstance(value, str) else int(value)

    def kind(value: object) -> Kind:
        if not isinstance(value, list | tuple):
            return label(value)
        source, target = map(label, value)
        return source, target

    try:
        listed = of.tolist() if hasattr(of, "tolist") else of
        kinds = tuple(map(kind, [listed] if isinstance(listed, str | int) else listed))
    except (TypeError, ValueError):
        kinds = ()
    if not kinds:
        raise ValueError(
            f"{name} needs of= to list reactions by number or name or, for a finite node, (from, to) pairs, not {of!r}"
        )
    return kinds


class JumpEvidence(Evidence):
    of: tuple[Kind, ...] = eqx.field(static=True)


def _anything(value: Array, state: Int[Array, "..."]) -> Float[Array, ""]:
    return jnp.zeros(())


class JumpTimes(JumpEvidence):
    """All the times at which a jump of some kinds was made, from `t_min` until `end`.

    Args:
        times: of the jumps; with none, no such jump was made.
        of: reactions by number or name or, for a finite node, (from, to) pairs.
        end: by default `t_max`. In a cohort it may have one value for each subject, in the Cohort's order.
        subjects: in a `Cohort`, the subject of each time. The item also speaks of the subjects who have no row.

    Examples:
        >>> removals = mjp.JumpTimes([13.0, 20.5, 22.0], of=["removal"], end=30.0)
    """

    end: Float[ArrayLike, " #subjects"] | None
    end_index: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self, times: Times, of: Iterable, *, end: Times | None = None, subjects: SubjectLabels | None = None
    ) -> None:
        self._set_times(times, subjects)
        self.of, self.end = _as_kinds(of, "JumpTimes"), None if end is None else as_floats(end, "JumpTimes end")
        self.end_index = index_of(end)

    def marks(self, setting: Setting) -> list[Marks]:
        times: HostOrTraced = self.times
        everyone, rows = np.arange(len(setting.t_max)), np.zeros(len(times), np.int32)
        if self.end is not None and np.shape(self.end) not in ((), everyone.shape):
            raise ValueError(f"end must be one time, or one for each subject, not of shape {np.shape(self.end)}")
        ends = setting.t_max if self.end is None else namespace(self.end).broadcast_to(self.end, everyone.shape)
        if not is_traced(ends) and (beyond := ~(ends <= setting.t_max + 1e-6 * np.abs(setting.t_max))).any():
            raise ValueError(f"end must lie in the range up to t_max, but {describe_first(ends, beyond)}; move it")
        late: HostOrTraced = False if self.end is None else times > ends[setting.subject]
        if not is_traced(late) and np.any(late):
            raise ValueError(f"times cannot come after end, but {describe_first(times, late)}; move end, or drop it")
        return [
            self._marks(never, rows, forced=True, open_ended=True, reports=setting.place),
            self._marks(_anything, rows, invalid=late),
            Marks(everyone, ends, subject=everyone, ends_watch=setting.place),
        ]


def _equals(value: Int[Array, ""], count: Int[Array, ""]) -> Float[Array, ""]:
    return jnp.where(value == count, 0.0, -jnp.inf)


def _intervals(
    edges: HostOrTraced, rows: int, subjects: SubjectLabels | None
) -> tuple[HostOrTraced, np.ndarray | None]:
    """Rows (start, stop) with their subjects, from edges in which each subject's stand together."""
    labels = None if subjects is None else Labels(subjects).values
    if edges.shape == (rows, 2):
        return edges, labels
    owners = np.zeros(edges.size) if labels is None else labels
    if edges.ndim == 1 and owners.ndim == 1:
        opens = np.flatnonzero(np.append(True, owners[1:] != owners[:-1]))
        if len(opens) > max(len(np.unique(owners)), 1):
            raise ValueError("each subject's rows in JumpCounts must stand together; sort them by subject and time")
        if len(owners) == rows and len(edges) == rows + len(opens) > len(opens):
            owners = np.insert(owners, opens, owners[opens])
        starts = np.flatnonzero(owners[1:] == owners[:-1])
        if len(owners) == len(edges) and len(starts) == rows:
            return edges[starts[:, None] + np.arange(2)], None if labels is None else owners[starts]
    raise ValueError(
        f"JumpCounts has {rows} values, but edges of shape {edges.shape}; give one edge more than values (in a "
        "Cohort, for each subject, with one label in subjects for each edge), or a row (start, stop) for each value"
    )


class JumpCounts(JumpEvidence):
    """`values[k]` counts the jumps of some kinds in (`edges[k]`, `edges[k + 1]`].

    Args:
        edges: rising times; or a row (start, stop) for each value, which lets intervals be left out.
        values: one for each interval.
        of: the kinds of jump, as for `JumpTimes`.
        log_likelihood: `log_likelihood(value, count)`, a scalar function in JAX. Without it the counts are exact.
        subjects: in a `Cohort`, the subject of each edge or of each value. A subject's edges stand together.

    Examples:
        >>> def reported(value, count):
        ...     return jax.scipy.stats.binom.logpmf(value, count, 0.6)
        >>> cases = mjp.JumpCounts([0, 7, 14], [12, 31], of=["infection"], log_likelihood=reported)
    """

    starts: Float[ArrayLike, " rows"]
    values: HostOrTraced
    log_likelihood: Callable | None

    def __init__(
        self,
        edges: Times,
        values: Numbers,
        of: Iterable,
        log_likelihood: Callable | None = None,
        *,
        subjects: SubjectLabels | None = None,
    ) -> None:
        if log_likelihood is not None and not callable(log_likelihood):
            raise ValueError("JumpCounts needs a function log_likelihood(value, count), or None for exact counts")
        values = as_array(values, "JumpCounts values")
        values = values if values.ndim else values[None]
        if not is_traced(values) and (missing := np.isnan(values)).any():
            raise ValueError(
                f"JumpCounts values cannot be missing, but {describe_first(values, missing)}; give edges as rows "
                "(start, stop), and leave that interval out"
            )
        if log_likelihood is None:
            values = as_integers(values, "exact JumpCounts values")
            check_counts(values, "exact JumpCounts values")
            if values.ndim > 1:
                raise ValueError(f"exact JumpCounts values must be one-dimensional, not of shape {values.shape}")
        edges = as_floats(edges, "JumpCounts edges")
        if not is_traced(edges) and (bad := ~np.isfinite(edges)).any():
            raise ValueError(f"JumpCounts edges must be finite, but {describe_first(edges, bad)}; give every edge")
        intervals, labels = _intervals(edges, len(values), subjects)
        self._set_times(intervals[:, 1], labels)
        self.starts, self.values, self.log_likelihood = intervals[:, 0], values, log_likelihood
        self.of = _as_kinds(of, "JumpCounts")
        if not is_traced(intervals) and (bad := self._overlaps()).any():
            raise ValueError(
                f"JumpCounts edges must increase, but the interval {intervals[bad][0].tolist()} is empty or overlaps "
                "another; sort the edges, and give overlapping intervals an item each"
            )

    def _overlaps(self) -> HostOrTraced:
        """Whether each interval is empty, or starts before an earlier one of its subject has ended."""
        xp, labels = namespace(self.starts, self.times), self.subjects
        owner = (
            xp.zeros(len(self.values))
            if labels is None
            else xp.asarray(np.unique(labels.values, return_inverse=True)[1])
        )
        order = xp.lexsort((self.starts, owner))
        starts, stops, owner = (xp.asarray(column)[order] for column in (self.starts, self.times, owner))
        follows = (np.arange(len(owner)) > 0) & (owner == xp.roll(owner, 1))
        return (~(starts < stops) | (follows & (starts < xp.roll(stops, 1))))[xp.argsort(order)]

    def marks(self, setting: Setting) -> list[Marks]:
        tally, xp = setting.place, namespace(self.values)
        known, invalid = None, any_by_row(xp.isnan(self.values))
        if self.log_likelihood is None:
            known, invalid = xp.where(np.arange(tally + 1) == tally, self.values[:, None], -1), self.values < 0
        return [
            self._marks(self.log_likelihood or _equals, self.values, known, invalid=invalid, tally=tally),
            Marks(np.arange(len(self.values)), self.starts, invalid=self._overlaps(), tally=tally),
        ]
