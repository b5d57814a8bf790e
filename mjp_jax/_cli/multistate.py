"""The multi-state model of `mjp-jax fit`: proportional hazards, misclassification, and weak priors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.lanes import add_up, safe_log
from .._files.visits import covariate_columns
from .._spec.cohort import Cohort
from .._spec.evidence import Entered, Evidence, Exact, InSet, Noisy, ObservedPath
from .._spec.models import MJP
from .._spec.modulation import Piecewise
from .scheme import Scheme

_RATE_SD, _EFFECT_SD = 2.0, 2.5
_MISTAKE_MEAN, _MISTAKE_SD = -2.5, 1.5


class MultiState:
    def __init__(self, scheme: Scheme, visits: Any) -> None:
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
        self._crude = self._crude_rates()

        self.covariates = covariate_columns(visits)
        values = visits[self.covariates].to_numpy(float)
        used = values[~self._last]
        if constant := [name for name, column in zip(self.covariates, used.T, strict=True) if np.ptp(column) == 0]:
            raise ValueError(f"the covariate {constant[0]!r} never varies, so it has no effect to learn; leave it out")
        self.centres = used.mean(0)
        self._scales = np.array(
            [np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std() for column in used.T]
        )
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
        }
        return {name: value for name, value in params.items() if value.size}

    def log_prior(self, params: dict[str, Array]) -> Float[Array, ""]:
        priors = {"rate": (0, _RATE_SD), "effect": (0, _EFFECT_SD), "mistake": (_MISTAKE_MEAN, _MISTAKE_SD)}
        return add_up(jax.scipy.stats.norm.logpdf(value, *priors[name]).sum() for name, value in params.items())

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
        return lines

    def _matrix(self, values: Any, pairs: np.ndarray, xp: Any = jnp) -> Any:
        """Values [..., pair] spread over [..., state, state]."""
        size = len(self.scheme.states)
        return (values @ xp.eye(size * size)[pairs[0] * size + pairs[1]]).reshape(*values.shape[:-1], size, size)

    def _confusion(self, log_odds: Any, xp: Any = jnp) -> Any:
        odds = self._matrix(xp.exp(log_odds), self.scheme.mistakes, xp) + np.eye(len(self.scheme.states))
        return odds / odds.sum(-1, keepdims=True)

    def _evidence(self, params: dict[str, Array]) -> list[Evidence]:
        scheme, codes = self.scheme, self._codes
        if scheme.exact_times:
            return [ObservedPath(self.time, codes, subjects=self.subject)]
        is_set = ~self._first & (codes >= len(scheme.states))
        entered = ~self._first & np.isin(codes, scheme.entries) & (codes != np.roll(codes, 1))
        seen = ~self._first & ~is_set & ~entered

        def item(kind: Any, rows: np.ndarray, values: np.ndarray, *more: Any) -> list[Evidence]:
            return [kind(self.time[rows], values, *more, subjects=self.subject[rows])] if rows.any() else []

        evidence = item(InSet, is_set, scheme.stated()[codes[is_set]]) + item(Entered, entered, codes[entered])
        if "mistake" not in params:
            return evidence + item(Exact, seen, codes[seen])
        log_confusion = safe_log(self._confusion(params["mistake"]))
        return evidence + item(Noisy, seen, codes[seen], lambda value, state: log_confusion[state, value])

    def build(self, params: dict[str, Array]) -> tuple[MJP, Cohort]:
        modulation = None
        if self.covariates:
            factors = self._matrix(jnp.exp(self._design @ params["effect"]), self.scheme.transitions)
            modulation = Piecewise(self.time[self._steps], factors, subjects=self.subject[self._steps])
        model = MJP(
            self._matrix(self._crude * jnp.exp(params["rate"]), self.scheme.transitions), 0, modulation=modulation
        )
        first = self.scheme.stated()[self._codes[self._first]]
        return model, Cohort(
            self.subject[self._first], self._evidence(params), initial=first / first.sum(1, keepdims=True)
        )

    def quantities(self, params: dict[str, np.ndarray]) -> dict[str, tuple[dict[str, list[str]], np.ndarray]]:
        """What users read, by name: the labels of its axes, and its draws."""
        scheme, rates = self.scheme, self._crude * np.exp(np.asarray(params["rate"], float))
        transitions, origins = [scheme.name(pair) for pair in scheme.transitions.T], np.unique(scheme.transitions[0])
        found = {"rate": ({"transition": transitions}, rates)}
        if self.covariates:
            ratios = np.exp(np.swapaxes(params["effect"], -1, -2) / self._scales)
            found["hazard_ratio"] = ({"transition": transitions, "covariate": self.covariates}, ratios)
        if "mistake" in params:
            chances = self._confusion(np.asarray(params["mistake"], float), np)[..., *scheme.mistakes]
            found["misclassification"] = ({"mistake": [scheme.name(pair) for pair in scheme.mistakes.T]}, chances)
        exits = self._matrix(rates, scheme.transitions, np).sum(-1)[..., origins]
        return found | {"mean_sojourn": ({"state": [scheme.states[state] for state in origins]}, 1 / exits)}
