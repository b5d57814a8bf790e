"""The folder of results of a study."""

from typing import IO, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from .._files.results import NOTES
from .._files.saving import as_text, netcdf, png
from .._files.tables.cells import by_value
from .._reports.figures import estimates, traces
from .._reports.tables import summary_csv
from .._writing import Content
from . import saving
from .estimates import Estimates
from .reports import figures
from .reports.quantities import scalars

_MOST_LOG_LIKELIHOODS = 2**24  # in draws.nc: 128 MiB


def _keeps_log_likelihood(fitted: Estimates) -> bool:
    return fitted._positions[..., 0].size * fitted._model.copies.sum() <= _MOST_LOG_LIKELIHOODS


def findings(fitted: Estimates) -> list[str]:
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


def _write_probabilities(file: IO[bytes], table: pd.DataFrame) -> None:
    texts = {name: by_value(table[name], as_text) for name in ("subject", "observed")}
    # Most of a long table's numbers recur, and each takes long to format.
    texts |= {name: by_value(table[name], "{:.15g}".format) for name in table if table[name].dtype == float}
    table.assign(**texts).to_csv(file, index=False)


class Predictions(NamedTuple):
    table: pd.DataFrame
    figure: Figure
    scenario: str


def study_files(fitted: Estimates, predictions: Predictions | None = None) -> dict[str, Content]:
    (summary, readable), plotted = fitted._summaries, fitted._estimates(readable=True)
    covariates = plotted["hazard_ratio"].axes["covariate"] if "hazard_ratio" in plotted else []
    notes = [*fitted._study.describe(), repr(fitted), *findings(fitted)]
    files: dict[str, Content] = {
        "summary.csv": summary_csv(summary),
        "state_probabilities.csv": lambda file: _write_probabilities(file, fitted.state_probabilities()),
        "draws.nc": netcdf(fitted._groups(_keeps_log_likelihood(fitted))),
        "estimates.png": png(lambda: estimates(readable, covariates)),
        "traces.png": png(lambda: traces(scalars(plotted))),
        "subjects.png": png(lambda: figures.subjects(fitted._model, fitted._positions)),
        "prevalence.png": png(lambda: figures.prevalence(fitted.prevalence())),
        NOTES: "\n".join([*notes, *([predictions.scenario] if predictions else []), ""]),
        saving.FILE: lambda file: saving.write(file, fitted._study, fitted._draws, fitted.unidentified),
    }
    if predictions is not None:
        files |= {"predictions.csv": summary_csv(predictions.table), "predictions.png": png(lambda: predictions.figure)}
    return files
