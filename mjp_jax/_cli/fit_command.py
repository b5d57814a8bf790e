"""`mjp-jax fit`: from a table of visits to a folder of results."""

import argparse
import math

import pandas as pd

from .._files.results import PREDICTED, STUDY, Destination
from .._files.tables.header import folded
from .._reports.figures import panels
from .._reports.tables import format_summary
from .._run.options import RunOptions, check_room
from .._studies.api import fit_read_study, read_study
from .._studies.fitted import FittedStudy
from .._studies.model.definition import Definition
from .._studies.model.multistate import MultiState
from .._studies.reports.predictions import Prediction, SubjectPrediction, read_horizons
from .._studies.results import Predictions, findings, study_files
from .ending import CutShort

_NUMBERS_A_PAIR = 60  # that predictions keep at once for a pair of phases, a horizon and a draw


def _missing_codes(given: list[str], names: list[str]) -> dict[str, list[str]]:
    """By column: its own codes, and those given for all."""
    codes: dict[str, list[str]] = {}
    for item in given:
        column, _, listed = item.rpartition("=")
        for name in [name for name in names if not column or folded(name) == folded(column)] or [column]:
            codes.setdefault(name, []).extend(listed.split(","))
    return codes


def _check_predictions(options: argparse.Namespace, model: MultiState, settings: RunOptions) -> str | None:
    """Refuses a bad request before the fit, and says what a good one is for."""
    if options.predict is None:
        for name in ("predict_at", "predict_from", "discount", "predict_reach", "predict_subject"):
            if getattr(options, name):
                raise ValueError(f"--{name.replace('_', '-')} needs horizons; give --predict too, such as 5,10")
        return None
    request = Prediction.read(
        model, options.predict, options.predict_at, options.predict_from, options.discount or 0, options.predict_reach
    )
    if options.predict_subject:
        SubjectPrediction.read(model, options.predict_subject, options.predict)
    numbers = _NUMBERS_A_PAIR * model.scheme.links.size * len(request.horizons) * settings.chains * settings.draws
    check_room(8 * numbers, settings.memory_limit, "the predictions", "give fewer horizons or draws")
    covariates, scenario = model.covariates, request.scenario
    start = options.predict_from or ("time 0" if covariates.date_unit is None else "the table's first date")
    return f"{PREDICTED} {start}{', at ' * bool(covariates.measured)}{covariates.describe(scenario.values)}."


def _predict(options: argparse.Namespace, fitted: FittedStudy, description: str) -> Predictions:
    has_survival = bool(fitted._model.scheme.is_absorbing.any())
    scenario = {"covariates": options.predict_at, "start": options.predict_from}
    table = fitted.predict(options.predict, discount=options.discount or 0, reach=options.predict_reach, **scenario)
    if options.predict_subject:
        table = pd.concat([table, fitted.predict_subject(options.predict_subject, options.predict)])
    horizon = max((each for each in read_horizons(options.predict).values() if 0 < each < math.inf), default=None)
    figure, axes = panels(1 + has_survival, 2, 3.4)
    fitted.plot_states(horizon, ax=axes[-1], **scenario)
    if has_survival:
        fitted.plot_survival(horizon, ax=axes[0], **scenario)
    return Predictions(table, figure, description)


def run(options: argparse.Namespace) -> None:
    given, predicts = vars(options) | {"covariates": ",".join(options.covariates)}, options.predict is not None
    given["missing"] = _missing_codes(options.missing, Definition.of(given).columns())
    destination = Destination(options.out, options.overwrite, [options.file])
    destination.check(STUDY.files + STUDY.extras * predicts)
    study, settings = read_study(options.file, given)
    scenario = _check_predictions(options, study.model, settings)
    print("\n".join(study.describe()), flush=True)

    fitted = fit_read_study(study, settings, given)
    summary, readable = fitted._summaries
    print(f"\n{fitted}\n\n{format_summary(summary)}\n", *findings(fitted), sep="\n")
    if len(rescaled := readable[readable.index != summary.index]):
        print(f"For steps that suit the covariates' spreads, as in the plots:\n\n{format_summary(rescaled)}\n")
    try:
        predictions = None if scenario is None else _predict(options, fitted, scenario)
    except ValueError as error:
        destination.write(study_files(fitted))
        raise ValueError(f"{error}. The fit itself is in {options.out}") from None
    destination.write(files := study_files(fitted, predictions))
    print(*[scenario] * predicts, f"Wrote {', '.join(files)} to {options.out}", sep="\n")
    if fitted._positions.shape[1] < options.draws:
        raise CutShort
