"""An SBML model with a table of measurements: its priors, its evidence and its fit."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._api.fit import fit
from .._arrays import HostOrTraced
from .._numerics import poisson
from .._priors import Parameter, Prior, Priors
from .._results.posterior import Posterior
from .._sbml.network import SBML, choices
from .._spec.clock import longest_interval
from .._spec.cohort import Cohort
from .._spec.evidence import AnyEvidence, Evidence, Exact, Noisy
from .._spec.models.counts import ReactionNetwork
from .measurements import Measurements

NOISES = ("normal", "poisson", "exact")
_LOG_SD, _NOISE_LOG_SD, _NOISE_SHARE = 2.0, 1.0, 0.25
_FAR_OFF = 1e3  # times the usual time
_MOST_SPREAD = 1.0  # further from a plausible point, a network often explodes or dies out


class Noise(NamedTuple):
    kind: str
    sd: float | None = None  # of normal noise, if it is known


def _sd_name(measured: str) -> str:
    return f"noise_sd[{measured}]"


class KineticStudy:
    def __init__(
        self,
        sbml: SBML,
        values: Mapping[str, float],
        data: Measurements,
        estimated: Sequence[str],
        priors: Sequence[Prior],
        noises: Mapping[str, Noise],
    ) -> None:
        """`values` replace the file's. `noises` is by measured id, with "" for all others."""
        self.sbml, self.data = sbml, data
        self._values = {sbml._own_name(name): value for name, value in values.items()}
        self.estimated = list(dict.fromkeys(map(sbml._own_name, estimated)))
        if not self.estimated:
            raise ValueError(f"--estimate names no parameter; {choices('', sbml.parameters)}")
        if unknown := [name for name in noises if name and name not in data.values]:
            raise ValueError(f"--noise names {unknown[0]!r}, which is not measured; {choices(unknown[0], data.values)}")
        self._noises = {name: noises.get(name, noises.get("", Noise("normal"))) for name in data.values}
        for name, noise in self._noises.items():
            self._check_measured(name, noise)
        self._read_priors([own._replace(name=sbml._system.aliases.get(own.name, own.name)) for own in priors])
        self._check_estimated()

    def _check_measured(self, name: str, noise: Noise) -> None:
        if self.sbml._changes_with_time(name):
            raise ValueError(f"{name!r} depends on the time itself, so it cannot be in --measured; fit it from Python")
        if noise.kind == "exact" and name not in self.sbml.species:
            raise ValueError(f"{name!r} is not a count, so it cannot be exact; give it --noise {name}=normal")
        seen = self.data.values[name].dropna()
        if noise.kind != "normal" and (bad := (seen < 0) | (seen % 1 != 0) | (seen >= 2**31)).any():
            raise self.data.table.error(
                bad.idxmax(),
                f"{seen[bad.idxmax()]:.12g} is not a count of {name!r}, as {noise.kind} noise needs; correct it, or "
                f"give --noise {name}=normal",
            )
        if noise.kind == "exact":
            first = np.asarray(self.sbml.model(self._values).initial)[self.sbml.species.index(name)]
            if (bad := (self.data.time[seen.index] == 0) & (seen != first)).any():
                raise self.data.table.error(
                    bad.idxmax(),
                    f"{name!r} is {seen[bad.idxmax()]:.0f} at time 0, but the model starts from {first}; correct it, "
                    f"or give --set {name}={seen[bad.idxmax()]:.0f}",
                )

    def _read_priors(self, given: Sequence[Prior]) -> None:
        in_model = self.sbml._system.first_amounts | self.sbml.parameters | self._values
        medians = {name: (in_model[name], _LOG_SD) for name in self.estimated}
        for name, noise in self._noises.items():
            if noise == Noise("normal"):
                spread = float(self.data.values[name].std(ddof=0))
                medians[_sd_name(name)] = _NOISE_SHARE * spread or 1.0, _NOISE_LOG_SD
        parameters = [
            Parameter([name], "log", 0, 1, np.log(median) if median > 0 else np.nan, sd)
            for name, (median, sd) in medians.items()
        ]
        self.names, self._priors = list(medians), Priors(parameters, (), given)
        for name, mean in self._init().items():
            if not np.isfinite(mean):
                raise ValueError(
                    f"{name!r} is {medians[name][0]:g} in the model, but it is estimated as a positive number; give a "
                    f"guess in --prior {name}=MEDIAN,SD"
                )

    def _check_estimated(self) -> None:
        jax.eval_shape(lambda params: self.build(params)[0].initial, self._init())
        used = self.sbml._parameters_in_use(self.data.values)
        if idle := [name for name in self.estimated if name not in used]:
            raise ValueError(
                f"no rate or measurement depends on {idle[0]!r}, so it cannot be estimated; {choices(idle[0], used)}"
            )

    def describe(self) -> list[str]:
        def law(name: str, noise: Noise) -> str:
            sd = _sd_name(name) if noise.sd is None else f"{noise.sd:g}"
            return {"normal": f"~ Normal({name}, sd {sd})", "poisson": f"~ Poisson({name})"}.get(noise.kind, "is exact")

        return [
            *(f"noise: measured {name} {law(name, noise)}" for name, noise in self._noises.items()),
            *(f"prior: {self._priors.describe(place)}" for place in range(len(self.names))),
        ]

    def times(self, until: float | None, steps: int) -> Float[np.ndarray, " time"]:
        """Where states are recorded: at even steps."""
        last = self.data.time.max()
        if until is not None and until < last:
            raise self.data.table.error(self.data.time.idxmax(), f"the time {last:g} is after --until; raise that")
        if last > longest_interval():
            raise self.data.table.error(
                self.data.time.idxmax(), f"the time {last:g} is too large to compute with; correct it"
            )
        if last == 0:
            raise ValueError(f"{self.data.table.name}: all times are 0, so no rate can be learned; check --time")
        return np.linspace(0, until or last, steps + 1)

    def values(self, natural: Mapping[str, HostOrTraced]) -> dict[str, HostOrTraced]:
        """What replaces the file's values."""
        return self._values | {name: natural[name] for name in self.estimated}

    def _init(self) -> dict[str, float]:
        return dict(zip(self.names, self._priors.moments()[0].tolist(), strict=True))

    def log_prior(self, logs: dict[str, Array]) -> Float[Array, ""]:
        return self._priors.log_density(jnp.stack([logs[name] for name in self.names]))

    def _log_likelihoods(
        self, names: list[str], natural: dict[str, Array], seen: Float[Array, " names"], counts: Int[Array, " species"]
    ) -> Float[Array, " names"]:
        terms = []
        for name, value in zip(names, seen, strict=True):
            mean, noise = self.sbml.evaluate(name, counts, self.values(natural)), self._noises[name]
            if noise.kind == "poisson":
                terms.append(poisson.log_pmf(value, jnp.asarray(mean)))
            else:
                terms.append(stats.norm.logpdf(value, mean, noise.sd or natural[_sd_name(name)]))
        return jnp.stack(terms)

    def _when(self, chosen: Bool[np.ndarray, " rows"]) -> dict[str, Any]:
        data = self.data
        subjects = None if data.subject is None else data.subject.to_numpy(str)[chosen]
        return {"times": data.time.to_numpy()[chosen], "subjects": subjects}

    def build(self, logs: dict[str, Array]) -> tuple[ReactionNetwork, AnyEvidence]:
        natural, table = {name: jnp.exp(value) for name, value in logs.items()}, self.data.values
        exact = [name for name, noise in self._noises.items() if noise.kind == "exact"]
        evidence: list[Evidence] = []
        # Species that were counted together stay in one item, so that particles are steered toward all of them.
        seen = table[exact].notna().to_numpy()
        for pattern in np.unique(seen[seen.any(1)], axis=0) if exact else ():
            rows, names = (seen == pattern).all(1), np.array(exact)[pattern].tolist()
            species = list(map(self.sbml.species.index, names))
            evidence.append(Exact(states=table[names].to_numpy()[rows], species=species, **self._when(rows)))
        if noisy := [name for name in table if name not in exact]:
            rows = table[noisy].notna().any(axis=1).to_numpy()
            terms, values = functools.partial(self._log_likelihoods, noisy, natural), table[noisy].to_numpy()[rows]
            evidence.append(Noisy(values=values, log_likelihood=terms, skip_missing=True, **self._when(rows)))
        subjects = self.data.subjects
        return self.sbml.model(self.values(natural)), evidence if subjects is None else Cohort(subjects, evidence)

    def fit(self, key: PRNGKeyArray, at: Float[np.ndarray, " time"], **settings: Any) -> Posterior:
        """Its `params` are logarithms."""
        spread = dict(zip(self.names, np.minimum(self._priors.sds, _MOST_SPREAD).tolist(), strict=True))
        try:
            return fit(
                key, self.build, at[-1], init=self._init(), log_prior=self.log_prior, spread=spread, at=at, **settings
            )
        except ValueError as error:
            times = self.data.time
            if times.max() > _FAR_OFF * times[times > 0].median() or times.min() > _FAR_OFF * np.ptp(times) > 0:
                raise self.data.table.error(
                    times.idxmax(),
                    f"the time {times.max():.15g} is far from the others or from 0, where the model starts; check it "
                    f"first, since the fit failed: {error}",
                ) from error
            raise
