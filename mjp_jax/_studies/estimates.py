"""What a study's draws say of its parameters and of its visits: all that its files hold."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._arguments import Listed, items, listed, number
from .._errors import warn_caller
from .reports import quantities
from .reports.prevalence import prevalence
from .reports.smoothing import mean_probabilities
from .run import Draws
from .study import Study

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Estimates:
    def __init__(self, study: Study, draws: Draws, unidentified: dict[str, str]) -> None:
        self._study, self._draws, self._model, self._positions = study, draws, study.model, draws.positions
        self.states, self.subjects = list(self._model.scheme.states), self._model.subjects.copy()
        self.notes, self.unidentified, self.method = list(study.notes), unidentified, draws.method
        self.t_min, self.t_max = self._model.t_min.copy(), self._model.t_max.copy()
        self.init, self.params = study.init, self._model.params(draws.positions.copy())

    def __repr__(self) -> str:
        chains, draws, _ = self._positions.shape
        return f"FittedStudy({chains} chains of {draws} draws, by {self.method})"

    def _estimates(self, readable: bool = False) -> quantities.Quantities:
        # One unit of a covariate with tiny values is so long a step that its ratio may overflow.
        with np.errstate(over="ignore"):
            return quantities.estimates(self._model, self._positions, readable)

    @functools.cached_property
    def _summaries(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """With hazard ratios for one unit, and for steps that suit the covariates' spreads."""
        readable = quantities.summary_of(quantities.scalars(self._estimates(readable=True)))
        if (self._model.covariates.readable_units == 1).all():
            return readable, readable
        with np.errstate(over="ignore", invalid="ignore"):
            summary = quantities.summary_of(quantities.scalars(self._estimates()))
        # The chains mix alike in any unit, but the diagnostics take a ratio very close to 1 for a constant.
        summary[["ess", "rhat"]] = readable[["ess", "rhat"]].to_numpy()
        if len(lost := summary.index[~np.isfinite(summary["sd"] + summary["mean"])]):
            warn_caller(
                f"{lost[0]} overflows, since one unit is far beyond the covariate's range; read it for the smaller "
                "step that is printed, or give the covariate in a smaller unit"
            )
        return summary, readable

    def summary(self) -> pd.DataFrame:
        """The table of summary.csv. Rates are at the covariates' means or references, and in the first period."""
        return self._summaries[0].copy()

    @functools.cached_property
    def _smoothed(self) -> Float[np.ndarray, "visit state"]:
        points = self._model.points
        return mean_probabilities(self._model, points, self._positions)[points.informative]

    def state_probabilities(self) -> pd.DataFrame:
        """The probability of each true state at each visit, given all the subject's rows."""
        visits = self._model.visits[self._model.rows.informative]
        table = visits[[name for name in ("subject", "time", "date", "state") if name in visits]]
        laws = {f"p[{state}]": column for state, column in zip(self.states, self._smoothed.T, strict=True)}
        return table.rename(columns={"state": "observed"}).assign(**laws)

    def prevalence(self, times: Listed = None) -> pd.DataFrame:
        """The numbers followed, observed and expected in each state, at times since each subject's first visit."""
        given = [number(each, "times", least=0) for each in items(listed(times))]
        return prevalence(self._model, self._positions, self._smoothed, np.array(given) if given else None)

    def _groups(self, log_likelihood: bool) -> dict[str, xr.Dataset]:
        from .reports.groups import study_groups

        return study_groups(self._study, self._draws, self._estimates(), self.unidentified, log_likelihood)
