"""The folder of results of a study."""

from __future__ import annotations

import pathlib
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from .._files.cells import by_value
from .._files.saving import as_text, check_folder, save
from . import figures, saving
from .outputs import save_figure, save_summary
from .quantities import scalars

if TYPE_CHECKING:
    from .fitted import FittedStudy

_NOTES = "fit_notes.txt"
_PLOTS = ("estimates.png", "traces.png", "subjects.png", "prevalence.png")
FILES = ("summary.csv", "state_probabilities.csv", "draws.nc", *_PLOTS, _NOTES, saving.FILE)
PREDICTION_FILES = ("predictions.csv", "predictions.png")
_MOST_LOG_LIKELIHOODS = 2**24  # in draws.nc: 128 MiB


def check_destination(folder: pathlib.Path, source: pathlib.Path, overwrite: bool, predicts: bool) -> None:
    everything = (*FILES, *PREDICTION_FILES)
    if source.exists() and any((folder / name).exists() and (folder / name).samefile(source) for name in everything):
        raise ValueError(f"the results would overwrite {source} itself; give another --out")
    check_folder(folder, everything if predicts else FILES, overwrite)


def _keeps_log_likelihood(fitted: FittedStudy) -> bool:
    return fitted._positions[..., 0].size * len(fitted.subjects) <= _MOST_LOG_LIKELIHOODS


def findings(fitted: FittedStudy) -> list[str]:
    """What a reader of the estimates needs to know."""
    covariates, lines = fitted._model.covariates, []
    if covariates.measured:
        where = "means or references" if fitted._model.scheme.options.reference else "means"
        lines.append(
            f"Rates and sojourn times are at the covariates' {where} ({covariates.describe(covariates.centres)}); "
            "hazard ratios are for one unit."
        )
    if covariates.periods:
        lines.append(f"Rates and sojourn times are for the period {covariates.periods[0]}, unless they name another.")
    lines += [f"note: {name} is not identified by the data: {reason}" for name, reason in fitted.unidentified.items()]
    if not _keeps_log_likelihood(fitted):
        lines.append(
            "note: the subjects' log likelihoods are too many for draws.nc; for arviz.loo, take them from "
            "mjp_jax.load_study(folder).to_arviz()"
        )
    return lines


def _write_probabilities(path: pathlib.Path, table: pd.DataFrame) -> None:
    texts = {name: by_value(table[name], as_text) for name in ("subject", "observed")}
    # Most of a long table's numbers recur, and each takes long to format.
    texts |= {name: by_value(table[name], "{:.15g}".format) for name in table if table[name].dtype == float}
    table.assign(**texts).to_csv(path, index=False)


def write_results(folder: pathlib.Path, fitted: FittedStudy, overwrite: bool) -> None:
    """The draws come first and the summary last, so that a failure loses no draw and looks like no finished run."""
    check_folder(folder, FILES, overwrite)
    model, (summary, readable), replaces = fitted._model, fitted._summaries, (folder / saving.FILE).exists()
    folder.mkdir(parents=True, exist_ok=True)
    save(folder / saving.FILE, lambda target: saving.write(target, fitted._study, fitted._draws, fitted.unidentified))
    if replaces:  # an earlier fit's predictions would pass for this one's
        for name in PREDICTION_FILES:
            (folder / name).unlink(missing_ok=True)
    tree = xr.DataTree.from_dict(fitted._groups(_keeps_log_likelihood(fitted)))
    save(folder / "draws.nc", lambda target: tree.to_netcdf(target, engine="h5netcdf"))
    save(folder / "state_probabilities.csv", lambda target: _write_probabilities(target, fitted.state_probabilities()))
    notes = "\n".join([*fitted._study.describe(), repr(fitted), *findings(fitted), ""])
    save(folder / _NOTES, lambda target: target.write_text(notes, "utf-8", "backslashreplace"))
    plotted = fitted._estimates(readable=True)
    covariates = plotted["hazard_ratio"].axes["covariate"] if "hazard_ratio" in plotted else []
    save_figure(folder / "estimates.png", figures.estimates(readable, covariates))
    save_figure(folder / "traces.png", figures.traces(scalars(plotted)))
    save_figure(folder / "subjects.png", figures.subjects(model, fitted._positions))
    save_figure(folder / "prevalence.png", figures.prevalence(fitted.prevalence()))
    save_summary(folder / "summary.csv", summary)


def write_predictions(folder: pathlib.Path, table: pd.DataFrame, figure: Figure, scenario: str) -> None:
    notes = (folder / _NOTES).read_bytes() + f"{scenario}\n".encode(errors="backslashreplace")
    save(folder / _NOTES, lambda target: target.write_bytes(notes))
    save_figure(folder / "predictions.png", figure)
    save_summary(folder / "predictions.csv", table)
