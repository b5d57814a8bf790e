"""`mjp-jax fit`: from a table of visits to a folder of results."""

import argparse
import os
import pathlib

import jax

from .._driver.fitting.fit import fit
from .._files.visits import read
from .multistate import MultiState
from .outputs import FILES, format_summary, points_to_record, write_results
from .scheme import Scheme


def _check_destination(folder: pathlib.Path, source: pathlib.Path, overwrite: bool) -> None:
    existing = [folder / name for name in FILES if (folder / name).exists()]
    if any(source.exists() and path.samefile(source) for path in existing):
        raise ValueError(f"the results would overwrite {source} itself; give another --out")
    if existing and not overwrite:
        raise ValueError(f"{existing[0]} exists already; give another --out, or --overwrite")
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{nearest} is not a folder that can be written to; give another --out")


def run(options: argparse.Namespace) -> None:
    scheme = Scheme.parse(
        options.transitions, options.misclassify, options.exact_entry, options.state_set, options.exact_times
    )
    _check_destination(options.out, options.file, options.overwrite)
    covariates = [name.strip() for given in options.covariates for name in given.split(",") if name.strip()]
    reading = {name: getattr(options, name) for name in ("encoding", "decimal", "date_order", "time_unit")}
    visits, table, left_out = read(
        options.file, [options.subject, options.time, options.state, *covariates], scheme.labels, **reading
    )
    if scheme.exact_times and (
        gaps := [row for row in left_out if table.cells.loc[row, 0].strip() in set(visits.subject)]
    ):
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
    for line in [*(f"note: {note}" for note in table.notes), *(f"prior: {prior}" for prior in model.describe_priors())]:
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
    summary = write_results(options.out, model, visits, posterior)
    print(f"\n{posterior}\n\n{format_summary(summary)}\n")
    if model.covariates:
        means = ", ".join(
            f"{name} = {centre:.4g}" for name, centre in zip(model.covariates, model.centres, strict=True)
        )
        print(f"Rates and sojourn times are at the covariates' means ({means}); hazard ratios are for one unit.")
    print(f"Wrote {', '.join(FILES)} to {options.out}")
