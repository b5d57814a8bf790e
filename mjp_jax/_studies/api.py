"""One call from a table of visits to a fitted study, and one to reopen it."""

from __future__ import annotations

import os
import pathlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._errors import warn_caller
from .._files.tables.missing import Missing
from .._interrupts import interruption
from .._results.verdict import find_trouble
from .._tasks.capacity import DEFAULT_MEMORY_LIMIT
from .._tasks.convergence import warn
from . import run, saving
from .fitted import FittedStudy
from .model.definition import Listed, Options, Repeated
from .reports.identification import unidentified
from .study import Study

if TYPE_CHECKING:
    import pandas as pd

_DIVERGENT_SHARE = 0.01


def read_study(
    source: str | os.PathLike | pd.DataFrame, options: Options, settings: run.Settings, **reading: Any
) -> Study:
    # A run that drew paths goes on with the table as it was read then.
    return Study.read(source, options, between_visits=not settings.is_of_paths(), **reading)


def fit_read_study(study: Study, settings: run.Settings) -> FittedStudy:
    draws, names = run.draw(study, settings), study.model.names
    if (kept := draws.positions.shape[1]) < settings.draws:
        study.notes.append(interruption(kept, settings.draws))
    if trouble := find_trouble([("params", draws.positions)], lambda _, index: names[index[0]][0]):
        warn(f"{trouble}; run more warm-up and draws, or give firmer priors or a simpler model")
    if (share := draws.stats["diverging"].mean()) > _DIVERGENT_SHARE:
        warn(f"{share:.1%} of transitions diverged, so tails may be missed; give firmer priors or more warm-up")
    return FittedStudy(study, draws, unidentified(study.model, draws.positions))


def fit_study(
    source: str | os.PathLike | pd.DataFrame,
    *,
    subject: str,
    time: str,
    state: str | None = None,
    transitions: Listed,
    covariates: str | Sequence[str] = (),
    effect: Repeated = None,
    equal_effects: Repeated = None,
    equal_rates: Repeated = None,
    fixed_rate: Repeated = None,
    reference: Repeated = None,
    factors: Listed = None,
    periods: Listed = None,
    phases: Repeated = None,
    prior: Repeated = None,
    weights: str | None = None,
    exact_entry: Listed = None,
    all_entries: Listed = None,
    exact_times: bool = False,
    kind: str | None = None,
    misclassify: Listed = None,
    misclassify_first: bool = False,
    verified: str | None = None,
    state_set: Repeated = None,
    seen_set: Repeated = None,
    marker: str | None = None,
    time_unit: str = "years",
    sheet: str | int | None = None,
    missing: Missing = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 200,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> FittedStudy:
    """Fits a multi-state model to a file or a data frame with one row for each visit, as `mjp-jax fit` does.

    Each argument is the command's option of that name, and takes its text or the same in Python's terms:

        transitions="1:2,2:3"       or  [(1, 2), (2, 3)]
        effect="sex=1:2"            or  {"sex": [(1, 2)], "age": "1:2,2:3"}
        equal_rates="2:3,3:4"       or  ["2:3,3:4", "2:1,3:2"], for two groups

    `missing` is as for `read_visits`, and `memory_limit` is in bytes. What was assumed or left out is reported in a
    warning, and so are parameters that the data do not identify.
    """
    options = Options.of(locals())
    settings = run.Settings(seed, chains, draws, warmup, memory_limit, checkpoint, progress)
    study = read_study(
        source,
        options,
        settings,
        sheet=sheet,
        missing=missing,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    if study.notes:
        warn_caller("; ".join(study.notes))
    fitted = fit_read_study(study, settings)
    if fitted.unidentified:
        warn_caller(f"not identified by the data, so that the prior decides: {', '.join(fitted.unidentified)}")
    return fitted


def load_study(folder: str | os.PathLike) -> FittedStudy:
    """Reopens what a study's `save`, or `mjp-jax fit`, wrote."""
    return FittedStudy(*saving.read(pathlib.Path(folder)))
