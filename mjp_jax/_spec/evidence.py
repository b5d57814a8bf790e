"""The kinds of evidence.

Each kind describes itself as `Marks`: moments with a log likelihood, which may force a jump, or start or end a
stretch without jumps. The samplers know nothing else of it, so a new kind of evidence is one class.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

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
from .._numerics.distinct import distinct
from .._numerics.weights import safe_log
from .cohort import Cohort, Labels, SubjectLabels, subject_labels
from .models.process import Names, Space, check_counts, check_states

Sets = Numbers | Sequence[Collection]  # a mask [row, state], or the states of each row


class Setting(NamedTuple):
    """What an item needs to know of its node and subjects."""

    space: Space
    subject: np.ndarray  # of each row
    t_max: np.ndarray  # by subject
    place: int  # for evidence about jumps: the bit of its watch, or the column of its tally
    names: Names = None  # of the states


@dataclasses.dataclass(frozen=True)
class Marks:
    source: np.ndarray  # the item's row that each mark comes from
    times: HostOrTraced
    log_likelihood: Callable | None = None  # (value, state); at a forced jump, of the state before it
    values: HostOrTraced = None
    known: HostOrTraced = None  # [mark, width]: the state, where the mark gives it exactly; else -1
    forced: HostOrTraced = False  # a jump happens exactly here; a mark with the new state must follow
    hold: HostOrTraced = 0  # +1 starts a stretch in which only forced jumps happen, -1 ends it
    intensity: Callable | None = None  # of the state, if the marks are the events of a Poisson process
    open_ended: bool = False  # the forced jump's target is not known; its likelihood counts only if it is ruled out
    subject: np.ndarray | None = None  # of each mark, if they come from no row
    invalid: HostOrTraced = False  # what would have raised an error, had it not been traced
    reports: int = 0  # the bit of the watch that sees the forced jump; -1 if any may
    ends_watch: int = 0  # the bit of a watch that lasts until here: from the start, or from a mark with minus that bit
    tally: int = 0  # the column of a tally, which the likelihood is given in place of the state, and is then cleared
    real: HostOrTraced = True  # False for a minibatch's padding, which says nothing

    @functools.cached_property
    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """One mark for each distinct value, and the kind of each mark."""
        return distinct(np.zeros(len(self.source), int), self.values)


class Evidence(eqx.Module):
    times: Float[ArrayLike, " rows"]
    subjects: Labels | None = eqx.field(static=True)

    def _set_times(self, times: Times, subjects: SubjectLabels | None) -> int:
        name = type(self).__name__
        array = as_floats(times, f"{name} times")
        if array.ndim > 1:
            raise ValueError(f"{name} times must be one-dimensional, not of shape {array.shape}")
        self.times = array.reshape(-1)
        if not is_traced(array) and not np.isfinite(array).all():
            raise ValueError(
                f"{name} times must be finite, but {describe_first(array, ~np.isfinite(array))}; drop that row"
            )
        self.subjects = subject_labels(subjects, array.size, name)
        return array.size

    def _by_row(self, array: HostOrTraced, what: str) -> HostOrTraced:
        rows = np.size(self.times)
        if rows == 1 and array.shape[:1] != (1,):
            return array[None]
        if array.shape[:1] != (rows,):
            raise ValueError(
                f"{type(self).__name__} has {rows} times, but {what} of shape {array.shape}; give one for each time"
            )
        return array

    @property
    def _marks(self) -> Callable[..., Marks]:
        """Makes `Marks` with one mark for each row."""
        return functools.partial(Marks, np.arange(np.size(self.times)), self.times)

    @abc.abstractmethod
    def marks(self, setting: Setting) -> list[Marks]: ...

    def hazard(self, space: Space) -> Callable | None:
        """A function of the state whose integral over the whole interval is taken off the log likelihood."""
        return None


def _matches(known: Int[Array, " width"], state: Int[Array, "..."]) -> Float[Array, ""]:
    return jnp.where(jnp.all((known < 0) | (known == state)), 0.0, -jnp.inf)


def _differs(known: Int[Array, " width"], state: Int[Array, "..."]) -> Float[Array, ""]:
    return jnp.where(jnp.all(known == state), -jnp.inf, 0.0)


def never(value: Array, state: Int[Array, ""]) -> Float[Array, ""]:
    return jnp.array(-jnp.inf)


def _is_allowed(allowed: Bool[Array, " states"], state: Int[Array, ""]) -> Float[Array, ""]:
    return jnp.where(jnp.take(allowed, state, mode="clip"), 0.0, -jnp.inf)


# For these likelihoods, a finite node's table [value, state] needs no compiling.
ALLOWED_STATES: dict[Callable, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    _matches: lambda known, states: (known < 0) | (known == states),
    _differs: lambda known, states: known != states,
    never: lambda values, states: np.zeros((len(values), len(states)), bool),
    _is_allowed: lambda allowed, _: allowed,
}


def _is_listed(options: Int[Array, "options species"], state: Int[Array, " species"]) -> Float[Array, ""]:
    return jnp.where(jnp.any(jnp.all(options == state, axis=1)), 0.0, -jnp.inf)


def _known_states(states: HostOrTraced, space: Space, species: tuple[int, ...] | None = None) -> HostOrTraced:
    """States as rows [mark, width], with -1 for species that were not counted."""
    if space.states:
        if states.ndim != 1 or species is not None:
            raise ValueError(f"the states of a finite node must have shape [time], and no species, not {states.shape}")
        check_states(states, space.states, "the observed states")
        return states[:, None]
    counted = tuple(range(space.species)) if species is None else species
    if len(set(counted)) < len(counted) or not set(counted) <= set(range(space.species)):
        raise ValueError(f"species must be distinct and in the range 0 to {space.species - 1}, not {list(counted)}")
    if states.ndim == 1 and (len(counted) == 1 or len(states) == 0):
        states = states.reshape(len(states), len(counted))
    if states.shape[1:] != (len(counted),):
        raise ValueError(
            f"counts must have shape [time, {len(counted)} species], not {states.shape}; pass species= if only some "
            "were counted"
        )
    check_counts(states, "the observed counts")
    xp = namespace(states)
    unknown = xp.full(len(states), -1, np.int32)
    return xp.stack([states[:, counted.index(i)] if i in counted else unknown for i in range(space.species)], 1)


def _out_of_range(states: HostOrTraced, space: Space) -> HostOrTraced:
    """By row. No row of a mask is."""
    if states.dtype == bool:
        return False
    return any_by_row((states < 0) | (states >= space.states) if space.states else states < 0)


class Exact(Evidence):
    """The state at `times[k]` is `states[k]`.

    Args:
        times: in any order.
        states: a state for each time or, for counts, a row.
        species: the ones that were counted, if not all.
        subjects: in a `Cohort`, the subject of each row.

    Examples:
        >>> visits = mjp.Exact([1.0, 2.5], [0, 1])
    """

    states: Int[ArrayLike, "rows ..."]
    species: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self, times: Times, states: Numbers, *, species: Numbers | None = None, subjects: SubjectLabels | None = None
    ) -> None:
        self._set_times(times, subjects)
        self.states = self._by_row(as_integers(states, "Exact states"), "states")
        self.species = None if species is None else tuple(as_integers(species, "species").reshape(-1).tolist())

    def marks(self, setting: Setting) -> list[Marks]:
        known = _known_states(self.states, setting.space, self.species)
        return [self._marks(_matches, known, known, invalid=_out_of_range(self.states, setting.space))]


def _as_sets(sets: Sets, name: str) -> HostOrTraced:
    """A boolean mask, or each row's states, of which the first is repeated to fill the row."""
    if isinstance(sets, list | tuple) and not is_traced(sets):
        if not all(hasattr(each, "__len__") and len(each) for each in sets):
            raise ValueError(f"{name} needs a collection with at least one state for each time")
        longest = max(map(len, sets), default=1)
        sets = [list(each) + [next(iter(each))] * (longest - len(each)) for each in sets]
    options = as_array(sets, f"{name} sets")
    return options if options.dtype == bool else as_integers(options, f"{name} sets")


def _as_mask(options: HostOrTraced, space: Space) -> HostOrTraced:
    if options.dtype != bool:
        flat = _known_states(options.reshape(-1, *options.shape[2:]), space)
        return (flat.reshape(len(options), -1, 1) == np.arange(space.states)).any(1)
    if options.shape[1:] != (space.states,):
        raise ValueError(f"a mask must have shape [time, state] on a finite node, not {options.shape}")
    return options


class InSet(Evidence):
    """The state at `times[k]` is one of `sets[k]`.

    Args:
        times: in any order.
        sets: for each time, a collection of states, or a boolean mask over them.
        subjects: in a `Cohort`, the subject of each row.

    Examples:
        >>> alive = mjp.InSet([5.0], [{0, 1}])
    """

    options: Int[ArrayLike, "rows options ..."] | Bool[ArrayLike, "rows states"]

    def __init__(self, times: Times, sets: Sets, *, subjects: SubjectLabels | None = None) -> None:
        self._set_times(times, subjects)
        self.options = self._by_row(_as_sets(sets, "InSet"), "sets")

    def marks(self, setting: Setting) -> list[Marks]:
        options: HostOrTraced = self.options
        if len(options) == 0:
            return []
        invalid = _out_of_range(options, setting.space)
        if setting.space.states or options.dtype == bool:
            return [self._marks(_is_allowed, _as_mask(options, setting.space), invalid=invalid)]
        flat = _known_states(options.reshape(-1, *options.shape[2:]), setting.space)
        return [self._marks(_is_listed, flat.reshape(len(options), -1, setting.space.species), invalid=invalid)]


class _SeenTerms(eqx.Module):
    log_likelihood: Callable

    def __call__(self, value: Float[Array, "2 ..."], state: Int[Array, "..."]) -> Float[Array, ""]:
        filled, seen = value
        terms = jnp.asarray(self.log_likelihood(filled, state), float)
        if terms.size != seen.size:
            raise ValueError(
                f"with skip_missing, log_likelihood must return one term for each element of a value, of shape "
                f"{seen.shape}, not {terms.shape}; leave out the sum"
            )
        return jnp.where(seen > 0, terms.reshape(seen.shape), 0).sum()


class Noisy(Evidence):
    """`values[k]` was measured at `times[k]`, with a likelihood that depends on the state.

    Args:
        times: in any order.
        values: a number or an array for each time.
        log_likelihood: `log_likelihood(value, state)`, a scalar function in JAX, which may be -inf.
        subjects: in a `Cohort`, the subject of each row.
        skip_missing: takes a NaN as a measurement that was not made. The function then returns one term for each
            element of `value`, and the terms of the elements that were seen are added up.

    Examples:
        >>> current = mjp.Noisy([1, 2, 3], [0.1, 0.9, 1.2], lambda y, state: jax.scipy.stats.norm.logpdf(y, state, 0.3))
    """

    values: HostOrTraced
    log_likelihood: Callable
    skip_missing: bool = eqx.field(static=True)

    def __init__(
        self,
        times: Times,
        values: Numbers,
        log_likelihood: Callable,
        *,
        subjects: SubjectLabels | None = None,
        skip_missing: bool = False,
    ) -> None:
        self._set_times(times, subjects)
        if not callable(log_likelihood):
            raise ValueError("Noisy needs a function log_likelihood(value, state)")
        self.values, self.log_likelihood = self._by_row(as_array(values, "Noisy values"), "values"), log_likelihood
        self.skip_missing = bool(skip_missing)

    def marks(self, setting: Setting) -> list[Marks]:
        if not self.skip_missing or len(self.values) == 0:
            return [self._marks(self.log_likelihood, self.values)]
        xp = namespace(self.values)
        seen = ~xp.isnan(self.values)
        # A masked NaN still has a NaN gradient, so a gap borrows the first value that was seen in its stream.
        borrowed = xp.nan_to_num(xp.take_along_axis(self.values, xp.argmax(seen, 0, keepdims=True), 0), nan=1)
        return [
            self._marks(_SeenTerms(self.log_likelihood), xp.stack([xp.where(seen, self.values, borrowed), seen], 1))
        ]


class _Intensity(eqx.Module):
    intensity: HostOrTraced | Callable

    def __call__(self, state: Int[Array, "..."]) -> Float[Array, ""]:
        return self.intensity(state) if callable(self.intensity) else jnp.take(self.intensity, state, mode="clip")


class _LogIntensity(eqx.Module):
    intensity: _Intensity

    def __call__(self, value: Array, state: Int[Array, "..."]) -> Float[Array, ""]:
        return safe_log(jnp.asarray(self.intensity(state), float))


class Events(Evidence):
    """All events, over the whole interval, of a Poisson process whose rate depends on the state.

    Args:
        times: of the events.
        intensity: the rate, as a table `intensity[state]` or a function `intensity(state)`.
        subjects: in a `Cohort`, the subject of each row.

    Examples:
        >>> photons = mjp.Events([0.3, 0.4, 2.1], intensity=[0.5, 8.0])
    """

    intensity: Float[ArrayLike, " states"] | Callable

    def __init__(self, times: Times, intensity: Numbers | Callable, *, subjects: SubjectLabels | None = None) -> None:
        self._set_times(times, subjects)
        if not callable(intensity):
            intensity = as_floats(intensity, "Events intensity")
            if not is_traced(intensity) and (bad := ~np.isfinite(intensity) | (intensity < 0)).any():
                raise ValueError(
                    f"Events intensity must be finite and not negative, but {describe_first(intensity, bad)}"
                )
        self.intensity = intensity

    def hazard(self, space: Space) -> _Intensity:
        if not callable(self.intensity) and np.shape(self.intensity) != (space.states,):
            wanted = f"one value for each of {space.states} states" if space.states else "a function of the counts"
            raise ValueError(f"the intensity has shape {np.shape(self.intensity)}; give {wanted}")
        return _Intensity(self.intensity)

    def marks(self, setting: Setting) -> list[Marks]:
        intensity = self.hazard(setting.space)
        return [self._marks(_LogIntensity(intensity), np.zeros(np.size(self.times), np.int32), intensity=intensity)]


class Entered(Evidence):
    """The process jumped into `states[k]` at exactly `times[k]`, from an unknown state: a death, say.

    Args:
        times: of the jumps.
        states: the state that each led to. On a finite node it may be a set, as for `InSet`.
        subjects: in a `Cohort`, the subject of each row.

    Examples:
        >>> death = mjp.Entered([3.5], [2])
    """

    states: Int[ArrayLike, "rows ..."] | Bool[ArrayLike, "rows states"]

    def __init__(self, times: Times, states: Sets, *, subjects: SubjectLabels | None = None) -> None:
        self._set_times(times, subjects)
        if isinstance(states, list | tuple) and any(isinstance(each, set | list | tuple) for each in states):
            states = _as_sets([each if hasattr(each, "__len__") else [each] for each in states], "Entered")
        states = as_array(states, "Entered states")
        is_mask = states.dtype == bool and states.ndim > 1
        self.states = self._by_row(states if is_mask else as_integers(states, "Entered states"), "states")

    def marks(self, setting: Setting) -> list[Marks]:
        states: HostOrTraced = self.states
        invalid = _out_of_range(states, setting.space)
        if len(states) and (states.dtype == bool or (setting.space.states and states.ndim == 2)):
            mask = _as_mask(states, setting.space)
            return [
                self._marks(never, mask, forced=True, open_ended=True),
                self._marks(_is_allowed, mask, invalid=invalid),
            ]
        known = _known_states(states, setting.space)
        return [self._marks(_differs, known, forced=True), self._marks(_matches, known, known, invalid=invalid)]


class ObservedPath(Evidence):
    """The path itself, over one stretch of time. A node that is seen over several gets one item for each.

    Args:
        times: rising; `states[k]` holds from `times[k]` until the next time.
        states: one for each time.
        end: until when the last holds; by default `t_max`. In a cohort it may have one value for each row, of which a
            subject's last counts.
        subjects: in a `Cohort`, the subject of each row. A subject's rows stand together.

    Examples:
        >>> watched = mjp.ObservedPath([0.0, 0.7, 1.9], [0, 1, 0], end=3.0)
    """

    states: Int[ArrayLike, "rows ..."]
    end: Float[ArrayLike, " #rows"] | None

    def __init__(
        self, times: Times, states: Numbers, *, end: Times | None = None, subjects: SubjectLabels | None = None
    ) -> None:
        rows = self._set_times(times, subjects)
        self.states = self._by_row(as_integers(states, "ObservedPath states"), "states")
        self.end = None if end is None else as_floats(end, "ObservedPath end")
        if rows == 0:
            raise ValueError("ObservedPath needs at least the time and state at which it starts")
        if self.end is not None and np.shape(self.end) not in ((), (rows,)):
            raise ValueError(
                f"ObservedPath end must be one time, or one for each row, not of shape {np.shape(self.end)}"
            )

    def marks(self, setting: Setting) -> list[Marks]:
        known, subject = _known_states(self.states, setting.space), setting.subject
        times: HostOrTraced = self.times
        starts = np.concatenate([[True], subject[1:] != subject[:-1]])
        finals = np.flatnonzero(np.roll(starts, -1))
        if starts.sum() != len(np.unique(subject)):
            raise ValueError("each subject's rows must stand together; sort them by subject and time")
        xp = namespace(times, known, self.end)
        ends = setting.t_max[subject[finals]] if self.end is None else xp.broadcast_to(self.end, times.shape)[finals]
        jumps = ~starts & (known != xp.roll(known, 1, 0)).any(1)
        steps = times - namespace(times).roll(times, 1)
        unsorted = ~starts & ((steps < 0) | (jumps & (steps == 0)))
        if not is_traced(unsorted) and unsorted.any():
            raise ValueError(
                f"times must increase, but {describe_first(times, unsorted)}; sort the rows, with one state at a time"
            )
        early = False if self.end is None else ~(ends >= times[finals])
        if not is_traced(early) and np.any(early):
            raise ValueError("end comes before the last time; move it, or drop the later rows")
        invalid = _out_of_range(self.states, setting.space)
        return [
            self._marks(forced=jumps, invalid=unsorted),
            self._marks(_matches, known, known, hold=starts.astype(np.int32), invalid=invalid),
            Marks(finals, ends, hold=-1, invalid=early),
        ]


NodeEvidence = Evidence | Sequence[Evidence] | None
AnyEvidence = NodeEvidence | Mapping[str, NodeEvidence] | Cohort
