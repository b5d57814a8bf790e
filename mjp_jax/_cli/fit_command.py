"""`mjp-jax fit`: from a table of visits to a folder of results."""

import argparse
import os
import pathlib

import jax

from .._api.fit import fit
from .._files.cells import label
from .._files.table import folded
from .._files.visits import read
from .._studies.multistate import MultiState
from .._studies.outputs import FILES, format_summary, points_to_record, write_results
from .._studies.scheme import Scheme


def _check_destination(folder: pathlib.Path, source: pathlib.Path, overwrite: bool) -> None:
    existing = [folder / name for name in FILES if (folder / name).exists()]
    if any(source.exists() and path.samefile(source) for path in existing):
        raise ValueError(f"the results would overwrite {source} itself; give another --out")
    if existing and not overwrite:
        raise ValueError(f"{existing[0]} exists already; give another --out, or --overwrite")
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{nearest} is not a folder that can be written to; give another --out")


def _missing_codes(given: list[str], names: list[str]) -> dict[str, list[str]]:
    """By column: its own codes, and those given for all."""
    codes: dict[str, list[str]] = {}
    for item in given:
        column, _, listed = item.rpartition("=")
        for name in [name for name in names if not column or folded(name) == folded(column)] or [column]:
            codes.setdefault(name, []).extend(listed.split(","))
    return codes


def run(options: argparse.Namespace) -> None:
    scheme = Scheme.parse(
        options.transitions,
        options.misclassify,
        options.exact_entry,
        options.state_set,
        options.exact_times,
        options.misclassify_first,
    )
    _check_destination(options.out, options.file, options.overwrite)
    covariates = [name.strip() for given in options.covariates for name in given.split(",") if name.strip()]
    reading = {name: getattr(options, name) for name in ("encoding", "decimal", "date_order", "time_unit")}
    names = [options.subject, options.time, options.state, *covariates]
    visits, table, left_out = read(
        options.file, names, scheme.labels, missing=_missing_codes(options.missing, names), **reading
    )
    subjects = set(visits.subject)
    if scheme.exact_times and (gaps := [row for row in left_out if label(table.cells.loc[row, 0]) in subjects]):
        raise table.error(
            gaps[0],
            "a time or a state is missing, so this subject's path is not known; complete or delete the row, or drop "
            "--exact-times",
        )
    scheme.check(visits, table)
    try:
        model = MultiState(scheme, visits)
    except ValueError as error:
        raise ValueError(f"{table.name}: {error}") from None

    print(f"{table.name}: {len(visits):,} visits of {len(model.t_min):,} subjects")
    notes = [*table.notes, *model.notes()]
    for line in [*(f"note: {note}" for note in notes), *(f"prior: {prior}" for prior in model.describe_priors())]:
        print(line, flush=True)
    posterior = fit(
        jax.random.key(options.seed),
        model.build,
        model.t_max,
        t_min=model.t_min,
        init=model.init(),
        log_prior=model.log_prior,
        at=points_to_record(model)[:2],
        chains=options.chains,
        draws=options.draws,
        warmup=options.warmup,
        memory_limit=options.memory_limit * 2**30,
        checkpoint=options.checkpoint,
    )
    _check_destination(options.out, options.file, options.overwrite)  # another run may have finished meanwhile
    summary, rescaled = write_results(options.out, model, visits, posterior)
    print(f"\n{posterior}\n\n{format_summary(summary)}\n")
    if model.covariates:
        means = ", ".join(
            f"{name} = {centre:.4g}" for name, centre in zip(model.covariates, model.centres, strict=True)
        )
        print(f"Rates and sojourn times are at the covariates' means ({means}); hazard ratios are for one unit.")
    if len(rescaled):
        print(f"For steps that suit the covariates' spreads, as in the plots:\n\n{format_summary(rescaled)}\n")
    print(f"Wrote {', '.join(FILES)} to {options.out}")
