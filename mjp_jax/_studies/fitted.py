"""The result of `fit_study`."""

from __future__ import annotations

import os
import pathlib
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Float

from .. import plot
from .._arguments import Listed, Repeated, number
from .._errors import warn_caller
from .._files.results import STUDY, Destination
from .._fonts import choose_fonts
from .._interrupts import heeding_interrupts
from .._spec.cohort import Cohort
from .._spec.models.finite import MJP
from .estimates import Estimates
from .model.multistate import Params
from .model.notes import held_covariates
from .reports import predictions, quantities
from .reports.smoothing import some_draws

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVE_TIMES = 61
_ROUNDING = 1e-11  # of a prediction
_MOST_LOG_LIKELIHOODS = 2**29  # 4 GiB


class FittedStudy(Estimates):
    """The posterior of a multi-state model, from `fit_study` or `load_study`.

    `states` and `subjects` are the labels, and `notes` says what was assumed or left out. `unidentified` has the
    parameters about which the data leave the prior to speak, each with the reason.

    To go further: `params` holds the unconstrained draws [chain, draw, ...], and `build`, `log_prior`, `init`, `t_min`
    and `t_max` are the arguments that `fit` would take. `log_likelihood` is a JAX function of the same parameters.
    """

    def build(self, params: Params) -> tuple[MJP, Cohort]:
        """The model and its evidence. With phases, the model's states are the phases, in the order of their states."""
        return self._study.build(params)

    def log_prior(self, params: Params) -> Float[Array, ""]:
        return self._study.log_prior(params)

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        return self._study.log_likelihood(params)

    def _answer(self, request: predictions.Prediction | predictions.SubjectPrediction) -> quantities.Quantities:
        if notes := held_covariates(self._model):
            warn_caller("; ".join(notes))
        return request.answer(self._model, self._positions)

    def predict(
        self,
        horizons: Listed,
        *,
        covariates: Repeated = None,
        start: object = None,
        discount: float = 0.0,
        reach: Repeated = None,
    ) -> pd.DataFrame:
        """A table like the summary, with rows such as `probability[from:to][horizon]`.

        The others are `time_in`, `discounted_time_in`, `entries`, `reached` (the chance of having been in a state) and
        `time_until` (the mean time before that, counted up to the horizon).

        Args:
            horizons: one or more lengths of time, which may be infinite.
            covariates: values by name, such as {"sex": 1, "arm": "placebo"}; the others are as in the summary.
            start: the value of the time column at which the horizons begin, which matters only with periods; by
                default 0, or the table's first date.
            discount: a rate r, by which time t after the start counts exp(-r t).
            reach: groups of states, such as ["3,4"], for more rows of `reached` and `time_until`.
        """
        request = predictions.Prediction.read(self._model, horizons, covariates, start, discount, reach)
        return quantities.summary_of(quantities.scalars(self._answer(request)), _ROUNDING)

    def predict_draws(
        self,
        horizons: Listed,
        *,
        covariates: Repeated = None,
        start: object = None,
        discount: float = 0.0,
        reach: Repeated = None,
    ) -> xr.Dataset:
        """The draws behind `predict`, for the interval of a difference or of any other function of predictions."""
        from .reports.groups import as_dataset

        request = predictions.Prediction.read(self._model, horizons, covariates, start, discount, reach)
        draws = as_dataset(self._answer(request))
        return draws.assign_coords(horizon=list(request.horizons.values()))

    def predict_subject(self, subjects: Listed, horizons: Listed) -> pd.DataFrame:
        """Where one or more subjects will be, given all their rows, at horizons after their last visits."""
        request = predictions.SubjectPrediction.read(self._model, subjects, horizons)
        return quantities.summary_of(quantities.scalars(self._answer(request)), _ROUNDING)

    def _curves(
        self, horizon: float | None, state: Hashable, covariates: Repeated, start: object
    ) -> tuple[np.ndarray, Float[np.ndarray, "time draw state"], str]:
        model = self._model
        scenario = predictions.Scenario.read(model, covariates, start)
        chosen = [model.usual_start()] if state is None else model.scheme.find_states(str(state), "state")
        end = (model.t_max - model.t_min).max() if horizon is None else number(horizon, "horizon", least=0)
        if len(chosen) != 1 or end == 0:
            raise ValueError("a curve needs one state to start from, and a horizon above 0")
        times = np.linspace(0, end, _CURVE_TIMES)
        given = [f"{name} = {value}" for name, value in scenario.given.items()]
        title = ", ".join([f"from state {self.states[chosen[0]]}", *given])
        return times, predictions.curves(model, some_draws(self._positions), scenario, chosen[0], times), title

    def plot_survival(
        self,
        horizon: float | None = None,
        *,
        state: Hashable = None,
        covariates: Repeated = None,
        start: object = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The chance of not yet being in a state that is never left, from `state`: by default the commonest first."""
        from .reports import figures

        if not (absorbing := self._model.scheme.is_absorbing).any():
            raise ValueError("every state can be left, so there is no survival curve; use plot_states")
        times, laws, title = self._curves(horizon, state, covariates, start)
        return plot._with_fonts(figures.survival(plot._axes(ax), times, laws @ ~absorbing, title))

    def plot_states(
        self,
        horizon: float | None = None,
        *,
        state: Hashable = None,
        covariates: Repeated = None,
        start: object = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The probabilities of the states over time, stacked. The arguments are those of `plot_survival`."""
        from .reports import figures

        times, laws, title = self._curves(horizon, state, covariates, start)
        return plot._with_fonts(figures.stacked(plot._axes(ax), times, laws.mean(1), self.states, title))

    def plot_subject(self, subject: Hashable, horizon: float = 0.0, *, ax: Axes | None = None) -> Axes:
        """One subject's state probabilities, stacked, from the first visit to `horizon` after the last."""
        from .reports import figures

        own, ahead = predictions.find_subject(self._model, subject), number(horizon, "horizon", least=0)
        return plot._with_fonts(figures.subject(plot._axes(ax), self._model, self._positions, own, ahead))

    def plot_prevalence(self, times: Listed = None) -> Figure:
        """Observed against expected prevalence, with a panel for each state."""
        import matplotlib.pyplot as plt

        from .reports import figures

        choose_fonts(figure := figures.prevalence(self.prevalence(times), plt.figure()))
        return figure

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The summary's draws and each subject's log likelihood given their first state, as `arviz.loo` needs it."""
        from .._results.export import container

        if log_likelihood and (count := self._positions[..., 0].size * len(self.subjects)) > _MOST_LOG_LIKELIHOODS:
            raise ValueError(
                f"the subjects' log likelihoods would take {count / 2**27:.3g} GiB; pass log_likelihood=False, or fit "
                "with fewer draws"
            )
        if log_likelihood and self._positions[..., 0].size * self._model.copies.sum() > _MOST_LOG_LIKELIHOODS:
            warn_caller(
                f"the weights stand for {self._model.copies.sum():,.0f} subjects, whose log likelihoods are too many "
                "to hold, so they are left out; for arviz.loo, fit with fewer draws, or scale down survey weights"
            )
            log_likelihood = False
        return container(self._groups(log_likelihood))

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Writes the files of `mjp-jax fit`, from which `load_study` reopens the study. They include its table."""
        from .results import study_files

        destination = Destination(pathlib.Path(folder), overwrite, of_command=False)
        destination.check(STUDY.files)
        with heeding_interrupts():
            destination.write(study_files(self))
