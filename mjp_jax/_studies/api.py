"""One call from a table of visits to a fitted study, and one to reopen it."""

from __future__ import annotations

import os
import pathlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._arguments import Listed, Repeated
from .._arrays import whole_number
from .._errors import warn_caller
from .._files.tables.missing import Missing
from .._interrupts import interruption
from .._results.verdict import find_trouble
from .._run.density_chains import warn_of_missed_tails
from .._run.options import DEFAULT_MEMORY_LIMIT, LEAST_SUMMARISED, RunOptions
from .._tasks.convergence import warn
from . import run, saving
from .fitted import FittedStudy
from .model.definition import Definition, identity
from .reports.identification import unidentified
from .study import Study

if TYPE_CHECKING:
    import pandas as pd


def read_study(source: str | os.PathLike | pd.DataFrame, given: Mapping[str, Any]) -> tuple[Study, RunOptions]:
    """`given` has the arguments of `fit_study`."""
    whole_number(given["seed"], "seed", 0)
    options = RunOptions.of(given, least_draws=LEAST_SUMMARISED)
    reading = {name: given[name] for name in ("sheet", "missing", "date_order", "decimal", "encoding")}
    # A run that drew paths goes on with the table as it was read then.
    return Study.read(source, Definition.of(given), between_visits=not run.is_of_paths(options), **reading), options


def fit_read_study(study: Study, options: RunOptions, given: Mapping[str, Any]) -> FittedStudy:
    draws, names = run.draw(study, int(given["seed"]), options, identity(given)), study.model.names
    if (kept := draws.positions.shape[1]) < options.draws:
        study.notes.append(interruption(kept, options.draws))
    if trouble := find_trouble([("params", draws.positions)], lambda _, index: names[index[0]][0]):
        warn(f"{trouble}; run more warm-up and draws, or give firmer priors or a simpler model")
    warn_of_missed_tails(draws.stats["diverging"], draws.tails_end, "give firmer priors or more warm-up")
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

    What was assumed or left out is reported in a warning, and so are parameters that the data do not identify.

    Args:
        source: a path or a data frame.
        subject, time, state: the names of those columns.
        transitions: the jumps that can happen.
        exact_entry, all_entries, exact_times, kind: which rows date a jump.
        state_set, seen_set: codes for several true states, and for several readings.
        misclassify, misclassify_first, verified: the mistakes that can happen, and where.
        marker: a column of values that are normal given the state.
        weights: a column with each subject's weight.
        covariates, factors, effect, equal_effects, reference: what the rates depend on.
        equal_rates, fixed_rate, periods, phases: constraints on the rates, steps in time, and stays that are not
            exponential.
        prior: laws in place of the default priors, such as "rate[1:2]=between(0.05,0.5)".
        time_unit, sheet, missing, date_order, decimal, encoding: as for `read_visits`.
        seed: of the random numbers.
        chains, draws, warmup, memory_limit, checkpoint, progress: as for `sample`.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"id": [1, 1, 2, 2], "year": [0, 2, 0, 3], "status": ["well", "ill", "well", "well"]})
        >>> study = mjp.fit_study(table, subject="id", time="year", state="status", transitions="well:ill")
        >>> list(study.summary().index)
        ['rate[well:ill]', 'mean_sojourn[well]']
    """
    # A generator could be read only once.
    given = {name: list(value) if isinstance(value, Iterator) else value for name, value in locals().items()}
    study, options = read_study(source, given)
    if study.notes:
        warn_caller("; ".join(study.notes))
    fitted = fit_read_study(study, options, given)
    if fitted.unidentified:
        warn_caller(f"not identified by the data, so that the prior decides: {', '.join(fitted.unidentified)}")
    return fitted


def load_study(folder: str | os.PathLike) -> FittedStudy:
    """Reopens what a study's `save`, or `mjp-jax fit`, wrote.

    Args:
        folder: that holds `study.npz`.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"id": [1, 1, 2, 2], "year": [0, 2, 0, 3], "status": ["well", "ill", "well", "well"]})
        >>> mjp.fit_study(table, subject="id", time="year", state="status", transitions="well:ill").save("results")
        >>> mjp.load_study("results").states
        ['well', 'ill']
    """
    return FittedStudy(*saving.read(pathlib.Path(folder)))
