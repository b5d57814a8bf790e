"""The multi-state model of `mjp-jax fit`: proportional hazards, misclassification, and weak priors."""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._arrays import HostOrTraced
from .._core.lanes import add_up, safe_log
from .._files.visits import covariate_columns
from .._spec.cohort import Cohort
from .._spec.evidence import Entered, Evidence, Exact, InSet, Noisy, ObservedPath
from .._spec.models import MJP
from .._spec.modulation import Piecewise
from .scheme import Scheme

_RATE_SD, _EFFECT_SD = 2.0, 2.5
_MISTAKE_MEAN, _MISTAKE_SD = -2.5, 1.5
_READABLE_SPREADS = (0.1, 100.0)  # of a covariate, for a hazard ratio by the unit

Labelled = dict[str, tuple[dict[str, list[str]], np.ndarray]]  # by name: the labels of its axes, and its draws


class MultiState:
    def __init__(self, scheme: Scheme, visits: pd.DataFrame) -> None:
        self.scheme, self._codes = scheme, scheme.codes(visits)
        self.subject, self.time = visits.subject.to_numpy(str), visits.time.to_numpy(float)
        self._first = np.concatenate([[True], self.subject[1:] != self.subject[:-1]])
        self._last = np.roll(self._first, -1)
        self.t_min, self.t_max = self.time[self._first], self.time[self._last]
        if not (self.t_max > self.t_min).any():
            raise ValueError(
                "no subject has two visits at different times, so the rates cannot be learned; check --subject and "
                "--time"
            )
        self._crude, self._entered = self._crude_rates(), scheme.entered(visits)
        # A state that no first row can stem from gets no share of the initial law.
        self._starts = np.flatnonzero(scheme.compatible()[self._codes[self._first]].any(0))

        self.covariates = covariate_columns(visits)
        values = visits[self.covariates].to_numpy(float)
        used = values[~self._last]
        if constant := [name for name, column in zip(self.covariates, used.T, strict=True) if np.ptp(column) == 0]:
            raise ValueError(f"the covariate {constant[0]!r} never varies, so it has no effect to learn; leave it out")
        self.centres = used.mean(0)
        self._scales = np.array(
            [np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std() for column in used.T]
        )
        readable = (self._scales >= _READABLE_SPREADS[0]) & (self._scales < _READABLE_SPREADS[1])
        self.readable_units = np.where(readable, 1.0, 10 ** np.floor(np.log10(self._scales)))
        self._steps = ~self._last & (self._first | (values != np.roll(values, 1, 0)).any(1))
        self._design = (values[self._steps] - self.centres) / self._scales

    def _crude_rates(self) -> np.ndarray:
        """Changes seen out of a state, over the time after visits in it, shared among its transitions."""
        start, size = np.flatnonzero(~self._last), len(self.scheme.labels)
        gaps, changed = self.time[start + 1] - self.time[start], self._codes[start + 1] != self._codes[start]
        overall = (changed.sum() + 1) / gaps.sum()
        by_state = (np.bincount(self._codes[start], changed, size) + 1) / (
            np.bincount(self._codes[start], gaps, size) + 1 / overall
        )
        origins = self.scheme.transitions[0]
        return by_state[origins] / np.bincount(origins)[origins]

    def init(self) -> dict[str, np.ndarray]:
        """Parameters are in units of the crude rates and of the covariates' spreads, so the unit of time drops out."""
        transitions = len(self._crude)
        params = {
            "rate": np.zeros(transitions),
            "effect": np.zeros((len(self.covariates), transitions)),
            "mistake": np.full(self.scheme.mistakes.shape[1], _MISTAKE_MEAN),
            "initial": np.zeros(len(self._starts) - 1 if self.scheme.misclassify_first else 0),
        }
        return {name: value for name, value in params.items() if value.size}

    def log_prior(self, params: dict[str, Array]) -> Float[Array, ""]:
        priors = {"rate": (0, _RATE_SD), "effect": (0, _EFFECT_SD), "mistake": (_MISTAKE_MEAN, _MISTAKE_SD)}
        terms = [
            jax.scipy.stats.norm.logpdf(value, *priors[name]).sum() for name, value in params.items() if name in priors
        ]
        if "initial" in params:
            # The uniform law on the simplex is, in log odds, the Jacobian alone: the product of the probabilities.
            terms.append(jax.nn.log_softmax(jnp.append(0.0, params["initial"])).sum())
        return add_up(terms)

    def describe_priors(self) -> list[str]:
        lines = [f"log rate ~ Normal(log crude rate out of the state, sd {_RATE_SD:g})"]
        if self.covariates:
            lines.append(
                f"log hazard ratio ~ Normal(0, sd {_EFFECT_SD:g}), between two levels or over two sds of a covariate"
            )
        if self.scheme.mistakes.size:
            lines.append(
                f"log odds of a mistake against the true state ~ Normal({_MISTAKE_MEAN:g}, sd {_MISTAKE_SD:g})"
            )
        if "initial" in self.init():
            states = ", ".join(self.scheme.states[state] for state in self._starts)
            lines.append(f"initial probabilities of the states {states} ~ Dirichlet(1), which is uniform")
        return lines

    def notes(self) -> list[str]:
        scheme, notes = self.scheme, self.scheme.notes()
        if not scheme.misclassify_first:
            return notes
        if others := [repr(name) for state, name in enumerate(scheme.states) if state not in self._starts]:
            notes.append(f"nobody starts in {' or '.join(others)}, since no first row can stem from there")
        if len(seen := np.unique(self._codes[self._first])) == 1:
            notes.append(
                f"every first row says {scheme.labels[seen[0]]!r}; if subjects were chosen for that, "
                "--misclassify-first makes mistakes look rarer than they are"
            )
        return notes

    @staticmethod
    def _spread(values: HostOrTraced, places: np.ndarray, size: int, xp: ModuleType) -> HostOrTraced:
        """Values [..., place] among zeros [..., size]."""
        source = np.full(size, len(places))
        source[places] = np.arange(len(places))
        return xp.concatenate([values, xp.zeros_like(values[..., :1])], -1)[..., source]

    def _matrix(self, values: HostOrTraced, pairs: np.ndarray, xp: ModuleType = jnp) -> HostOrTraced:
        """Values [..., pair] spread over [..., state, state]."""
        size = len(self.scheme.states)
        return self._spread(values, pairs[0] * size + pairs[1], size * size, xp).reshape(*values.shape[:-1], size, size)

    @staticmethod
    def _shares(log_odds: HostOrTraced, xp: ModuleType = jnp) -> HostOrTraced:
        """The probabilities of the starting states, from their log odds against the first."""
        logs = xp.concatenate([xp.zeros((*log_odds.shape[:-1], 1)), log_odds], -1)
        odds = xp.exp(logs - logs.max(-1, keepdims=True))
        return odds / odds.sum(-1, keepdims=True)

    def _confusion(self, log_odds: HostOrTraced, xp: ModuleType = jnp) -> HostOrTraced:
        odds = self._matrix(xp.exp(log_odds), self.scheme.mistakes, xp) + np.eye(len(self.scheme.states))
        return odds / odds.sum(-1, keepdims=True)

    def _evidence(self, params: dict[str, Array]) -> list[Evidence]:
        scheme, codes = self.scheme, self._codes
        if scheme.exact_times:
            return [ObservedPath(self.time, codes, subjects=self.subject)]
        is_code, entered = codes >= len(scheme.states), self._entered
        visited = (~self._first | scheme.misclassify_first) & ~entered
        seen = visited & ~is_code

        def item(
            kind: Callable[..., Evidence], rows: np.ndarray, values: np.ndarray, *more: Callable
        ) -> list[Evidence]:
            return [kind(self.time[rows], values, *more, subjects=self.subject[rows])] if rows.any() else []

        evidence = [
            *item(InSet, visited & is_code, scheme.stated()[codes[visited & is_code]]),
            *item(Entered, entered & ~is_code, codes[entered & ~is_code]),
            *item(Entered, entered & is_code, scheme.stated()[codes[entered & is_code]]),
        ]
        if "mistake" not in params:
            return evidence + item(Exact, seen, codes[seen])
        log_confusion = safe_log(self._confusion(params["mistake"]))
        return evidence + item(Noisy, seen, codes[seen], lambda value, state: log_confusion[state, value])

    def build(self, params: dict[str, Array]) -> tuple[MJP, Cohort]:
        modulation = None
        if self.covariates:
            effects = jnp.matmul(self._design, params["effect"], precision="highest")
            factors = self._matrix(jnp.exp(effects), self.scheme.transitions)
            modulation = Piecewise(self.time[self._steps], factors, subjects=self.subject[self._steps])
        rates = self._matrix(self._crude * jnp.exp(params["rate"]), self.scheme.transitions)
        subjects, evidence = self.subject[self._first], self._evidence(params)
        if self.scheme.misclassify_first:
            shares = self._shares(params.get("initial", np.zeros(0)))
            initial = self._spread(shares, self._starts, len(self.scheme.states), jnp)
            return MJP(rates, initial, modulation=modulation), Cohort(subjects, evidence)
        first = self.scheme.stated()[self._codes[self._first]]
        return MJP(rates, 0, modulation=modulation), Cohort(
            subjects, evidence, initial=first / first.sum(1, keepdims=True)
        )

    def quantities(self, params: dict[str, np.ndarray], readable: bool = False) -> Labelled:
        """What users read.

        Hazard ratios are for one unit or, if `readable`, for the `readable_units`, which their labels then name.
        """
        scheme, rates = self.scheme, self._crude * np.exp(np.asarray(params["rate"], float))
        transitions, origins = [scheme.name(pair) for pair in scheme.transitions.T], np.unique(scheme.transitions[0])
        found = {"rate": ({"transition": transitions}, rates)}
        if self.covariates:
            units = self.readable_units if readable else np.ones(len(self.covariates))
            labels = [
                name if unit == 1 else f"{name}, per {unit:g}"
                for name, unit in zip(self.covariates, units, strict=True)
            ]
            ratios = np.exp(np.swapaxes(np.asarray(params["effect"], float), -1, -2) * units / self._scales)
            found["hazard_ratio"] = ({"transition": transitions, "covariate": labels}, ratios)
        if "mistake" in params:
            chances = self._confusion(np.asarray(params["mistake"], float), np)[..., *scheme.mistakes]
            found["misclassification"] = ({"mistake": [scheme.name(pair) for pair in scheme.mistakes.T]}, chances)
        if "initial" in params:
            shares = self._shares(np.asarray(params["initial"], float), np)
            found["initial_probability"] = ({"initial_state": [scheme.states[state] for state in self._starts]}, shares)
        exits = self._matrix(rates, scheme.transitions, np).sum(-1)[..., origins]
        return found | {"mean_sojourn": ({"state": [scheme.states[state] for state in origins]}, 1 / exits)}
