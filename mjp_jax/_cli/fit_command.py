"""`mjp-jax fit`: from a table of visits to a folder of results."""

import argparse
import math

import pandas as pd
from matplotlib.figure import Figure

from .._files.header import folded
from .._studies import figures
from .._studies.api import fit_read_study, read_study
from .._studies.fitted import FittedStudy
from .._studies.multistate import MultiState
from .._studies.options import Options
from .._studies.outputs import format_summary
from .._studies.predictions import Request, SubjectRequest, read_horizons
from .._studies.results import FILES, PREDICTION_FILES, check_destination, findings, write_predictions
from .._studies.run import Settings

_NUMBERS_A_PAIR = 60  # that predictions keep at once for a pair of phases, a horizon and a draw


def _missing_codes(given: list[str], names: list[str]) -> dict[str, list[str]]:
    """By column: its own codes, and those given for all."""
    codes: dict[str, list[str]] = {}
    for item in given:
        column, _, listed = item.rpartition("=")
        for name in [name for name in names if not column or folded(name) == folded(column)] or [column]:
            codes.setdefault(name, []).extend(listed.split(","))
    return codes


def _check_predictions(options: argparse.Namespace, model: MultiState, settings: Settings) -> str | None:
    """Refuses a bad request before the fit, and says what a good one is for."""
    if options.predict is None:
        for name in ("predict_at", "predict_from", "discount", "predict_reach", "predict_subject"):
            if getattr(options, name):
                raise ValueError(f"--{name.replace('_', '-')} needs horizons; give --predict too, such as 5,10")
        return None
    request = Request.read(
        model, options.predict, options.predict_at, options.predict_from, options.discount or 0, options.predict_reach
    )
    if options.predict_subject:
        SubjectRequest.read(model, options.predict_subject, options.predict)
    numbers = _NUMBERS_A_PAIR * model.scheme.links.size * len(request.horizons) * settings.chains * settings.draws
    settings.check_room(numbers, "the predictions", "give fewer horizons or draws")
    covariates, scenario = model.covariates, request.scenario
    start = options.predict_from or ("time 0" if covariates.date_unit is None else "the table's first date")
    return f"Predictions are from {start}{', at ' * bool(covariates.measured)}{covariates.describe(scenario.values)}."


def _predict(options: argparse.Namespace, fitted: FittedStudy, has_survival: bool) -> tuple[pd.DataFrame, Figure]:
    scenario = {"covariates": options.predict_at, "start": options.predict_from}
    table = fitted.predict(options.predict, discount=options.discount or 0, reach=options.predict_reach, **scenario)
    if options.predict_subject:
        table = pd.concat([table, fitted.predict_subject(options.predict_subject, options.predict)])
    horizon = max((each for each in read_horizons(options.predict).values() if 0 < each < math.inf), default=None)
    figure, axes = figures.panels(1 + has_survival, 2, 3.4)
    fitted.plot_states(horizon, ax=axes[-1], **scenario)
    if has_survival:
        fitted.plot_survival(horizon, ax=axes[0], **scenario)
    return table, figure


def run(options: argparse.Namespace) -> None:
    chosen, predicts = (
        Options.of(vars(options) | {"covariates": ",".join(options.covariates)}),
        options.predict is not None,
    )
    sizes = options.seed, options.chains, options.draws, options.warmup, options.memory_limit * 2**30
    settings = Settings(*sizes, options.checkpoint, None)
    check_destination(options.out, options.file, options.overwrite, predicts)
    reading = {name: getattr(options, name) for name in ("sheet", "encoding", "decimal", "date_order")}
    missing = _missing_codes(options.missing, chosen.columns())
    study = read_study(options.file, chosen, settings, missing=missing, **reading)
    scenario = _check_predictions(options, study.model, settings)
    print("\n".join(study.describe()), flush=True)

    fitted = fit_read_study(study, settings)
    check_destination(options.out, options.file, options.overwrite, predicts)  # another run may have finished meanwhile
    fitted.save(options.out, overwrite=options.overwrite)
    summary, readable = fitted._summaries
    print(f"\n{fitted}\n\n{format_summary(summary)}\n", *findings(fitted), sep="\n")
    if len(rescaled := readable[readable.index != summary.index]):
        print(f"For steps that suit the covariates' spreads, as in the plots:\n\n{format_summary(rescaled)}\n")
    if scenario is not None:
        write_predictions(
            options.out, *_predict(options, fitted, bool(study.model.scheme.is_absorbing.any())), scenario
        )
        print(scenario)
    print(f"Wrote {', '.join(FILES + PREDICTION_FILES * predicts)} to {options.out}")
