"""`mjp-jax benchmark`: speed against the number of chains, with every answer checked."""

import argparse

from .._benchmark import report
from .._benchmark.sweep import ChainSweep
from .._benchmark.workloads import WORKLOADS
from .._files.results import BENCHMARK, Destination
from .._interrupts import raise_if_interrupted, take_up


def run(options: argparse.Namespace) -> None:
    names = list(WORKLOADS) if options.workloads is None else [name.strip() for name in options.workloads.split(",")]
    if unknown := [name for name in names if name not in WORKLOADS]:
        raise ValueError(f"there is no workload {unknown[0]!r}; give some of {','.join(WORKLOADS)}")
    destination = Destination(options.out, options.overwrite)
    destination.check(BENCHMARK.files)
    print(f"{report.machine()}\n\n{report.HEADER}", flush=True)
    sweep = ChainSweep(names, options.seconds, options.memory_limit, options.max_chains, options.seed)
    ending = []
    try:
        for point in sweep:
            print(report.row(point), flush=True)
            raise_if_interrupted()
    except KeyboardInterrupt:
        take_up()
        ending = ["", "The sweep was interrupted."]
        raise
    finally:
        if sweep.points:  # also after Ctrl-C or an error
            destination.write(files := report.files(sweep, ending))
            print("", *report.notes(sweep), "", f"Wrote {', '.join(files)} to {options.out}", sep="\n")
    if wrong := [point for point in sweep.points if point.check.verdict == "DISAGREES"]:
        runs = ", ".join(f"{point.workload} (chains: {point.chains})" for point in wrong)
        raise ValueError(
            f"the draws disagree with the exact answer for {runs}; do not trust results from this back end, try "
            f"JAX_ENABLE_X64=1 or JAX_PLATFORMS=cpu, and report it with benchmark.json"
        )
    if missing := [name for name in names if all(point.workload != name for point in sweep.points)]:
        raise ValueError(f"not even one chain of {missing[0]} fits in the memory; raise --memory-limit")
