"""`mjp-jax fit`: from a table of visits to a folder of results."""

import argparse

from .._files.table import folded
from .._studies.outputs import FILES, check_destination, format_summary, write_results
from .._studies.scheme import Scheme
from .._studies.study import Study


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
    check_destination(options.out, options.file, options.overwrite)
    covariates = [name.strip() for given in options.covariates for name in given.split(",") if name.strip()]
    reading = {name: getattr(options, name) for name in ("encoding", "decimal", "date_order", "time_unit")}
    names = [options.subject, options.time, options.state, *covariates]
    study = Study(scheme, options.file, names, _missing_codes(options.missing, names), **reading)
    model, visits = study.model, study.visits

    print(f"{study.name}: {len(visits):,} visits of {len(model.t_min):,} subjects")
    for line in [*(f"note: {note}" for note in study.notes), *(f"prior: {prior}" for prior in model.describe_priors())]:
        print(line, flush=True)
    memory_limit = options.memory_limit * 2**30
    posterior = study.fit(options.seed, options.chains, options.draws, options.warmup, memory_limit, options.checkpoint)
    check_destination(options.out, options.file, options.overwrite)  # another run may have finished meanwhile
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
