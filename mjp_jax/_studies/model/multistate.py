"""A study's parameters, and the rates, mistakes, markers and initial law that they give.

Parameters are in units of the crude rates and of the spreads of covariates and marker, so that units drop out. Their
functions here take NumPy or JAX arrays, with any leading axes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from ..._arguments import listed
from ..._arrays import HostOrTraced, namespace
from ..._files.visits import WEIGHT
from ..._mcmc.packing import Packing
from ..._priors import Parameter, Priors
from .covariates import Covariates, shared_numbers
from .definition import Pairs
from .points import Points, read_points
from .scheme import Scheme

if TYPE_CHECKING:
    import pandas as pd

_RATE_SD, _EFFECT_SD = 2.0, 2.5
_MISTAKE_MEAN, _MISTAKE_SD = -2.5, 1.5
_MARKER_MEAN_SD, _MARKER_LOG_SD_MEAN, _MARKER_LOG_SD_SD = 2.5, -0.7, 1.0

Params = dict[str, HostOrTraced]


def _picked(values: HostOrTraced, index: np.ndarray) -> HostOrTraced:
    """`values[..., index]`, with 0 where the index is -1."""
    xp = namespace(values)
    return xp.concatenate([values, xp.zeros((*values.shape[:-1], 1), values.dtype)], -1)[..., index]


def spread(values: HostOrTraced, places: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> HostOrTraced:
    """Values [..., place] among zeros [..., *shape]."""
    source = np.full(shape, -1)
    source[places] = np.arange(len(places[0]))
    return _picked(values, source)


def _subject_weights(visits: pd.DataFrame, points: Points) -> Float[np.ndarray, " subject"]:
    starts = np.flatnonzero(points.first)
    if WEIGHT not in visits:
        return np.ones(len(starts))
    low, high = (extreme.reduceat(visits[WEIGHT].to_numpy(), starts) for extreme in (np.fmin, np.fmax))
    for bad, problem in ((np.isnan(low), "no weight"), (low < 0, "a negative weight"), (low < high, "two weights")):
        if bad.any():
            row = visits.iloc[starts[bad.argmax()]]
            raise ValueError(
                f"subject {row.subject} (from row {row.name}) has {problem}; --weights needs one number of at least 0 "
                "for each subject"
            )
    return low


class MultiState:
    def __init__(self, scheme: Scheme, visits: pd.DataFrame, levels: dict[str, list[str]]) -> None:
        self.scheme, self.visits, options = scheme, visits, scheme.options
        self.rows = read_points(scheme, visits)
        self.points = points = self.rows.observed()
        self.subjects = visits.subject.to_numpy(object)[self.rows.first].astype(str)
        self.t_min, self.t_max = points.time[points.first], points.time[points.last]
        self.weights = _subject_weights(visits, self.rows)
        if not ((self.t_max > self.t_min) & (self.weights > 0)).any():
            raise ValueError(
                "no subject has two visits at different times, so the rates cannot be learned; check --subject and "
                "--time" + " and --weights" * bool(options.weights)
            )
        date_unit = options.time_unit if "date" in visits else None
        self.covariates = Covariates(scheme, points, self.weights, levels, date_unit)
        self.measured = self._measured_states()
        self.estimates_start = options.misclassify_first or bool((points.code[points.first] < 0).any())
        # A state that no first row can stem from gets no share of the initial law.
        self.starts = np.flatnonzero(self.compatible(points.take(points.first)).any(0) & self.estimates_start)
        self._read_rates()
        self._blocks = {name: own for name, own in self._parameters().items() if own}
        self._shapes: dict[str, tuple[int, ...]] = {name: (len(own),) for name, own in self._blocks.items()}
        if (effects := self.covariates.effects).size and effects.max() + 1 == effects.size:
            self._shapes["effect"] = effects.shape
        if len(self.starts) > 1:
            self._shapes["initial"] = (len(self.starts) - 1,)
        if not self._shapes:
            raise ValueError("every rate is fixed, so there is nothing to learn; leave out a --fixed-rate")
        self._packing = Packing.like([np.zeros(shape) for shape in self._shapes.values()])
        parameters = [each for block in self._blocks.values() for each in block]
        starts = [scheme.states[state] for state in self.starts]
        self.priors = Priors(parameters, starts, options.prior)
        self.names = [each.names for each in parameters] + [[f"initial_probability[{name}]"] for name in starts[1:]]

    def _measured_states(self) -> Bool[np.ndarray, " state"]:
        """All have a marker, except a state such as death: one that is named, never left, and never measured."""
        scheme, points, has_marker = self.scheme, self.points, ~np.isnan(self.points.marker)
        if not scheme.options.marker:
            return np.zeros(len(scheme.states), bool)
        if len(np.unique(points.marker[has_marker & (self.weights[points.subject] > 0)])) < 2:
            raise ValueError(f"the marker {scheme.options.marker!r} has fewer than two values; check --marker")
        # Once a row says that one of the final states is reached, all later rows are in it.
        final = ~(scheme.stated & ~scheme.is_absorbing).any(1)[points.code] & ~points.mistakable
        told = np.maximum.accumulate(np.where(final | points.first, np.arange(len(final)), 0))
        named = scheme.stated[np.unique(points.code[final])].any(0) | np.isin(range(len(scheme.states)), scheme.entries)
        seen = scheme.stated[np.unique(points.code[told[final[told] & has_marker]])].any(0)
        return ~(scheme.is_absorbing & named & ~seen)

    def compatible(self, points: Points) -> Bool[np.ndarray, "point state"]:
        """The true states in which each point can have been written down, rightly or by mistake."""
        stems_from = np.eye(len(self.scheme.states), dtype=bool)
        stems_from[self.scheme.mistakes[1], self.scheme.mistakes[0]] = True
        mistaken = self.scheme.stated @ stems_from
        states = np.where(points.mistakable[:, None], mistaken[points.code], self.scheme.stated[points.code])
        return states & (self.measured | np.isnan(points.marker)[:, None])

    def _crude_exits(self) -> Float[np.ndarray, " state"]:
        """Changes seen out of a state, over the time after visits in it. One more, at the overall rate, is added."""
        stated, size = self.points.code >= 0, len(self.scheme.labels)
        subject, time, code = (field[stated] for field in (self.points.subject, self.points.time, self.points.code))
        weights = self.weights[subject[1:]] * (np.diff(subject) == 0)
        gaps, changed = weights * np.diff(time), weights * (np.diff(code) != 0)
        followed = self.weights @ (self.t_max - self.t_min)
        # If the states are seldom named, a subject is taken to change about once.
        overall = (changed.sum() + 1) / gaps.sum() if gaps.sum() > followed / 10 else self.weights.sum() / followed
        return (np.bincount(code[:-1], changed, size) + 1) / (np.bincount(code[:-1], gaps, size) + 1 / overall)

    def _read_rates(self) -> None:
        """Each move's rate is `base_rates * exp(x)`, for the parameter x that `rate_of` gives, if any."""
        scheme, options = self.scheme, self.scheme.options
        origins, transition = scheme.state_of[scheme.moves[0]], scheme.moves[2]

        def find(pairs: Pairs, option: str) -> list[int]:
            chosen = np.flatnonzero(np.isin(transition, scheme.find_transitions(pairs, option)))
            if scheme.is_phased[origins[chosen]].any():
                raise ValueError(
                    f"{option} has {listed(pairs)!r}, but a state with --phases has no single rate; drop one of the "
                    "two options"
                )
            return chosen.tolist()

        groups = [find(pairs, "--equal-rates") for pairs in options.equal_rates]
        if any(len(group) < 2 for group in groups):
            raise ValueError("--equal-rates needs two or more transitions together, such as 2:3,3:4")
        fixed = [(find((pair,), "--fixed-rate")[0], value) for pair, value in options.fixed_rate]
        shares = np.where(transition < 0, 1, np.bincount(scheme.transitions[0])[origins])
        self.base_rates, group = self._crude_exits()[origins] / shares, shared_numbers(len(origins), groups)
        for own in groups:
            members = group == group[own[0]]
            self.base_rates[members] = np.exp(np.log(self.base_rates[members]).mean())
        for move, value in fixed:
            if value == 0:
                raise ValueError("--fixed-rate has a rate of 0; take that transition out of --transitions instead")
            if any(group[other] == group[move] and own != value for other, own in fixed):
                raise ValueError("--fixed-rate gives two values to one rate, or to --equal-rates; keep one")
            self.base_rates[group == group[move]] = value
        self.rate_of = shared_numbers(len(origins), groups, [move for move, _ in fixed])

    def _parameters(self) -> dict[str, list[Parameter]]:
        scheme, covariates = self.scheme, self.covariates
        kinds = np.where(scheme.is_phased[scheme.state_of[scheme.moves[0]]], "phase_rate", "rate")
        rates = [f"{kind}[{name}]" for kind, name in zip(kinds, scheme.move_names, strict=True)]
        blocks: dict[str, list[Parameter]] = {"rate": [], "effect": []}
        for moves in (np.flatnonzero(self.rate_of == own) for own in range(self.rate_of.max() + 1)):
            names = [rates[move] for move in moves]
            blocks["rate"].append(Parameter(names, "log", np.log(self.base_rates[moves[0]]), 1, 0, _RATE_SD))
        for own in range(covariates.effects.max(initial=-1) + 1):
            (column, *_), transitions = np.nonzero(covariates.effects == own)
            pairs = scheme.transitions.T[transitions]
            names = [f"hazard_ratio[{scheme.name(pair)}][{covariates.names[column]}]" for pair in pairs]
            blocks["effect"].append(Parameter(names, "log", 0, 1 / covariates.scales[column], 0, _EFFECT_SD))
        blocks["mistake"] = [
            Parameter([f"misclassification[{scheme.name(pair)}]"], "logit", 0, 1, _MISTAKE_MEAN, _MISTAKE_SD)
            for pair in scheme.mistakes.T
        ]
        if not self.measured.any():
            return blocks
        has_marker, states = ~np.isnan(self.points.marker), [scheme.states[i] for i in np.flatnonzero(self.measured)]
        values, weights = self.points.marker[has_marker], self.weights[self.points.subject[has_marker]]
        centre = np.average(values, weights=weights)
        self._marker_units = centre, sd = centre, np.sqrt(np.average((values - centre) ** 2, weights=weights))
        return blocks | {
            "marker_mean": [
                Parameter([f"marker_mean[{name}]"], "identity", centre, sd, 0, _MARKER_MEAN_SD) for name in states
            ],
            "marker_sd": [
                Parameter([f"marker_sd[{name}]"], "log", np.log(sd), 1, _MARKER_LOG_SD_MEAN, _MARKER_LOG_SD_SD)
                for name in states
            ],
        }

    @property
    def copies(self) -> Float[np.ndarray, " subject"]:
        """How many subjects each stands for, when they are left out one at a time: the weight, rounded up."""
        return np.ceil(self.weights * (1 - 1e-9))

    def usual_start(self) -> int:
        """The state, of those that can be left, that most first rows allow."""
        counts = self.weights @ self.compatible(self.points.take(self.points.first))
        return int(np.where(self.scheme.is_absorbing, -1, counts).argmax())

    def params(self, position: HostOrTraced) -> Params:
        return dict(zip(self._shapes, self._packing.unpack(position), strict=True))

    def position(self, params: Params) -> HostOrTraced:
        return self._packing.pack([params[name] for name in self._shapes])

    def rates(self, params: Params) -> Float[HostOrTraced, "... move"]:
        """At the covariates' centres, in the first period."""
        return self.base_rates * namespace(params).exp(_picked(self.position(params), self.rate_of))

    def effects(self, params: Params) -> Float[HostOrTraced, "... column transition"]:
        first, numbers = len(self._blocks.get("rate", ())), self.covariates.effects
        return _picked(self.position(params), np.where(numbers < 0, -1, first + numbers))

    def factors(self, params: Params, design: Float[HostOrTraced, "pattern column"]) -> HostOrTraced:
        """On the rates [..., move, pattern]."""
        xp = namespace(params, design)
        effects = _picked(self.effects(params), self.scheme.moves[2])
        precision: dict = {} if xp is np else {"precision": "highest"}
        return xp.exp(xp.matmul(xp.swapaxes(effects, -1, -2), design.T, **precision))

    def rate_matrices(self, params: Params, design: Float[HostOrTraced, "pattern column"]) -> HostOrTraced:
        """[..., pattern, phase, phase], with zeros on the diagonal."""
        rates = self.rates(params)[..., None]
        rates = rates * self.factors(params, design) if design.shape[1] else rates
        return self.between_phases(namespace(rates).swapaxes(rates, -1, -2))

    def between_phases(self, values: Float[HostOrTraced, "... move"]) -> Float[HostOrTraced, "... phase phase"]:
        return spread(values, tuple(self.scheme.moves[:2]), self.scheme.links.shape)

    def confusion(self, params: Params) -> Float[HostOrTraced, "... true seen"]:
        same = np.eye(len(self.scheme.states))
        if "mistake" not in params:
            return same
        odds = spread(namespace(params).exp(params["mistake"]), tuple(self.scheme.mistakes), same.shape) + same
        return odds / odds.sum(-1, keepdims=True)

    def label_probabilities(self, params: Params) -> Float[HostOrTraced, "... true label"]:
        """That the reading is a label's state, or one of its set."""
        confusion = self.confusion(params)
        if not self.scheme.seen_sets:
            return confusion
        return (confusion[..., None, :] * self.scheme.stated[:-1]).sum(-1)

    def first_label_log_probabilities(self, params: Params) -> Float[np.ndarray, "... subject"]:
        """Of what each first row says of the state. It is taken as given, unless the initial law is estimated."""
        first, initial = self.points.take(self.points.first), self.initial(params)
        if not self.estimates_start:
            return np.zeros(len(first.code))
        read = np.einsum("...s,...sl->...l", initial, self.label_probabilities(params))
        return np.log(
            np.where(
                first.mistakable,
                read[..., np.where(first.mistakable, first.code, 0)],
                (initial @ self.scheme.stated.T)[..., first.code],
            )
        )

    def initial(self, params: Params) -> Float[HostOrTraced, "... state"]:
        """The law of the first state, if it is estimated."""
        if "initial" not in params:
            return np.isin(np.arange(len(self.scheme.states)), self.starts).astype(float)
        xp, logs = namespace(params), _picked(params["initial"], np.arange(len(self.starts)) - 1)
        odds = xp.exp(logs - logs.max(-1, keepdims=True))
        return spread(odds / odds.sum(-1, keepdims=True), (self.starts,), (len(self.scheme.states),))

    def marker(self, params: Params) -> tuple[Float[HostOrTraced, "... state"], Float[HostOrTraced, "... state"]]:
        """The means and the sds; those of a state without a marker mean nothing."""
        (centre, sd), index = self._marker_units, np.where(self.measured, np.cumsum(self.measured) - 1, -1)
        means, log_sds = (_picked(params[name], index) for name in ("marker_mean", "marker_sd"))
        return centre + sd * means, sd * namespace(params).exp(log_sds)

    def describe_priors(self) -> list[str]:
        defaults = {
            "rate": f"log rate ~ Normal(log crude rate out of the state, sd {_RATE_SD:g})",
            "effect": f"log hazard ratio ~ Normal(0, sd {_EFFECT_SD:g}), between two levels or over two sds of a "
            "covariate",
            "mistake": f"log odds of a mistake against the true state ~ Normal({_MISTAKE_MEAN:g}, sd {_MISTAKE_SD:g})",
            "marker_mean": f"marker mean ~ Normal(mean of all values, sd {_MARKER_MEAN_SD:g} times their sd)",
            "marker_sd": "log of marker sd over the sd of all values ~ "
            f"Normal({_MARKER_LOG_SD_MEAN:g}, sd {_MARKER_LOG_SD_SD:g})",
            "initial": "initial probabilities of the states "
            f"{', '.join(self.scheme.states[state] for state in self.starts)} ~ Dirichlet(1), which is uniform",
        }
        given = [f"{item}, in place of the above" for item in self.priors.given]
        return [defaults[name] for name in self._shapes] + given
