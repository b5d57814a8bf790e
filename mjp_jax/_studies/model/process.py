"""A study as the library's own model and evidence, for `fit`, `sample` and the likelihoods."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.weights import safe_log
from ..._spec.cohort import Cohort
from ..._spec.evidence import Entered, Evidence, Exact, InSet, Marks, Noisy, ObservedPath, Setting
from ..._spec.jumps import JumpTimes
from ..._spec.models.finite import MJP
from ..._spec.modulation import Piecewise
from .multistate import MultiState, Params
from .points import HELD, WATCHED, unseen_moves


class _Held(Evidence):
    """No jump happens between `since[k]` and `times[k]`, and one happens at `times[k]` if `jumps[k]`."""

    since: Float[np.ndarray, " rows"]
    jumps: Bool[np.ndarray, " rows"]

    def __init__(self, times: np.ndarray, since: np.ndarray, jumps: np.ndarray, *, subjects: np.ndarray) -> None:
        self._set_times(times, subjects)
        self.since, self.jumps = since, jumps

    def marks(self, setting: Setting) -> list[Marks]:
        opening = Marks(np.arange(len(self.since)), self.since, hold=1)
        return [opening, self._marks(forced=self.jumps), self._marks(hold=-1)]


class _Watched(JumpTimes):
    """Between `since[k]` and `times[k]` no jump of these kinds happens, unless an `_EnteredWhileWatched` reports it."""

    since: Float[np.ndarray, " rows"]

    def __init__(self, times: np.ndarray, since: np.ndarray, of: np.ndarray, *, subjects: np.ndarray) -> None:
        super().__init__(times, of, subjects=subjects)
        self.since = since

    def marks(self, setting: Setting) -> list[Marks]:
        opening = Marks(np.arange(len(self.since)), self.since, ends_watch=-setting.place)
        return [opening, self._marks(ends_watch=setting.place)]


class _EnteredWhileWatched(Entered):
    """Whether or not the jump is of a kind that is watched."""

    def marks(self, setting: Setting) -> list[Marks]:
        jump, state = super().marks(setting)
        return [dataclasses.replace(jump, reports=-1), state]


def _needs_watches(model: MultiState) -> bool:
    """Whether some moves go on unseen where others are known not to happen, or a held state is not known."""
    scheme, points = model.scheme, model.points
    is_known = (points.code >= 0) & (points.code < len(scheme.states)) & ~points.mistakable
    is_hidden = (points.way[~points.first] == HELD).all() and (~is_known & (points.first | points.jumps)).any()
    return bool(is_hidden or (points.way == WATCHED).any() or (scheme.is_phased.any() and (points.way == HELD).any()))


def _evidence(model: MultiState, params: Params) -> list[Evidence]:
    scheme, points, subjects = model.scheme, model.points, model.subjects[model.points.subject]
    code, phased, has_state = points.code, scheme.is_phased.any(), points.code >= 0

    def item(kind: type, rows: np.ndarray, values: np.ndarray, *more: object) -> list[Evidence]:
        return [kind(points.time[rows], values[rows], *more, subjects=subjects[rows])] if rows.any() else []

    evidence = []
    if model.measured.any():
        means, sds = (jnp.asarray(each)[scheme.state_of] for each in model.marker(params))
        unmeasured = jnp.where(model.measured[scheme.state_of], 0, -jnp.inf)

        def log_density(value: Array, phase: Array) -> Array:
            return jax.scipy.stats.norm.logpdf(value, means[phase], sds[phase]) + unmeasured[phase]

        evidence += item(Noisy, ~np.isnan(points.marker), points.marker, log_density)
    watches, later, since = _needs_watches(model), np.diff(points.time, prepend=np.inf) > 0, np.roll(points.time, 1)
    if scheme.options.exact_times and has_state.all() and not watches:
        return evidence + item(ObservedPath, has_state, code)

    for way in (WATCHED, HELD) * watches:
        barred = np.argwhere(scheme.links & ~unseen_moves(scheme)[way])
        evidence += item(_Watched, (points.way == way) & later & ~points.first & bool(len(barred)), since, barred)
    held, entry = (points.way == HELD) & later & (not watches), _EnteredWhileWatched if watches else Entered
    entered = points.jumps & ~held
    visited = has_state & (~points.first | model.estimates_start | np.roll(held, -1)) & ~entered
    is_set, stated = (code >= len(scheme.states)) | phased, scheme.stated[code]
    seen = visited & (points.mistakable | (code < len(scheme.states)) & ~scheme.mistakable[code])
    noisy = seen & ("mistake" in params)
    evidence += [
        *item(InSet, visited & is_set & ~noisy, stated[:, scheme.state_of]),
        *item(entry, entered & ~is_set, code),
        *item(entry, entered & is_set, stated @ scheme.entrance),
        *item(Exact, visited & ~is_set & ~noisy, code),
        *item(_Held, held, since, points.jumps[held]),
    ]
    log_confusion = safe_log(jnp.asarray(model.label_probabilities(params))[scheme.state_of])
    return evidence + item(Noisy, noisy, code, lambda value, phase: log_confusion[phase, value])


def build(model: MultiState, params: Params) -> tuple[MJP, Cohort]:
    """The process is on the phases. Checkpoints of the first release are recognised by what this returns."""
    scheme, covariates, modulation = model.scheme, model.covariates, None
    if covariates.names:
        points, _ = covariates.with_cuts(model.points)
        design = covariates.design(points.values, covariates.period_at(points.time))
        steps = ~points.last & (points.first | (design != np.roll(design, 1, 0)).any(1))
        factors = model.between_phases(model.factors(params, design[steps]).T)
        modulation = Piecewise(points.time[steps], factors, subjects=model.subjects[points.subject[steps]])
    rates, evidence = model.between_phases(model.rates(params)), _evidence(model, params)
    weights = model.weights if scheme.options.weights else None
    if model.estimates_start:
        initial = model.initial(params)[scheme.state_of] * scheme.entrance.any(0)
        return MJP(rates, initial, modulation=modulation), Cohort(model.subjects, evidence, weights=weights)
    first = scheme.stated[model.points.code[model.points.first]] @ scheme.entrance
    initial = first / first.sum(1, keepdims=True)
    return MJP(rates, 0, modulation=modulation), Cohort(model.subjects, evidence, initial=initial, weights=weights)
