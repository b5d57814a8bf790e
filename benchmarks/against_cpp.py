"""Effective samples a second against C++ on the same core.

    taskset -c 0 python benchmarks/against_cpp.py [--large] [--particles N] [--baseline FOLDER] [NAME ...]

FOLDER holds another baseline.cpp with the same command line, and its data; it gets a column of its own. Our time is the
whole of a second call to `sample`: set-up, first paths, warm-up, draws and checks. The C++ time is that of its sweeps.
"""

import argparse
import json
import pathlib
import subprocess
import tempfile
import warnings

import jax
import numpy as np
from workloads import backend, efficiency, large_networks, row, timed, workloads

import mjp_jax as mjp
from mjp_jax._results.diagnostics import mcse

CHAINS, WARMUP, CPP_SECONDS = 256, 100, 1.5


def compiled(source, folder):
    program = folder / f"baseline-{len(list(folder.glob('baseline-*')))}"
    subprocess.run(["g++", "-O3", "-march=native", "-std=c++17", source, "-o", program], check=True)
    return program


def run_cpp(program, workload, particles):
    """Effective samples a second, and the statistics after warm-up."""
    out, sweeps = program.with_suffix(".f32"), 500
    for _ in range(2):
        command = [program, workload.name.split()[0], particles, sweeps, 1, out, *workload.arguments]
        report = json.loads(subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout)
        rate = report["sweeps"] / report["seconds"]
        sweeps = int(rate * CPP_SECONDS)
    draws = np.fromfile(out, np.float32).reshape(1, report["sweeps"], len(workload.hidden), -1)[:, WARMUP:]
    return rate * efficiency(draws), draws


def run_jax(workload, method, draws):
    """The same, with the method's name and the time of a first call."""

    def run(draws, warmup):
        sizes = {"chains": CHAINS, "draws": draws, "warmup": warmup}
        return mjp.sample(jax.random.key(0), *workload.problem, method=method, **sizes, **workload.options)

    first_call = timed(run, 4, 30)[1]
    post, seconds = timed(run, draws, WARMUP)
    statistics, sweeps = workload.statistics(post), draws + WARMUP * (post.method != "Direct()")
    return CHAINS * sweeps / seconds * efficiency(statistics[:64]), statistics, post.method, first_call


def compare(workload, programs, method):
    ours, statistics, name, first_call = run_jax(workload, method, workload.draws)
    cpp = [
        max((run_cpp(program, workload, each) for each in workload.particles), key=lambda run: run[0])
        for program in programs
    ]
    papers = run_jax(workload, workload.sweep, workload.draws // 4)[0] if name.startswith(("Direct", "Cond")) else ours
    # Both sides must be sampling the same law.
    jumps = statistics[..., 0], cpp[0][1][..., 0]
    difference = jumps[0].mean((0, 1), dtype=float) - jumps[1].mean((0, 1), dtype=float)
    assert (np.abs(difference) < 5 * np.hypot(*map(mcse, jumps))).all(), difference
    ratios = [rate / theirs for theirs, _ in cpp for rate in (ours, papers)]
    row(
        workload.name,
        name,
        f"{ours:,.0f}",
        f"{cpp[0][0]:,.0f}",
        *(f"{each:.2f}" for each in ratios),
        f"{first_call:.0f}",
    )
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="only these workloads")
    parser.add_argument("--large", action="store_true", help="networks that no joint method can reach")
    parser.add_argument("--baseline", type=pathlib.Path)
    parser.add_argument("--particles", type=int, help="PGAS with so many particles, in place of our default")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mjp.ConvergenceWarning)
    print(backend(), "\n")
    others = ["ratio to the other C++", "the paper's samplers to it"] if options.baseline else []
    row("workload", "default", "ESS/s", "C++ ESS/s", "ratio", "the paper's samplers", *others, "first call, s")
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        sources = [pathlib.Path(__file__).parent, *filter(None, [options.baseline])]
        programs = [compiled(source / "baseline.cpp", folder) for source in sources]
        listed = large_networks() if options.large else workloads(options.baseline or folder)
        method = mjp.PGAS(options.particles) if options.particles else None
        ratios = [compare(each, programs, method) for each in listed if not options.names or each.name in options.names]
    row("geometric mean", "", "", "", *(f"{each:.2f}" for each in np.exp(np.log(ratios).mean(0))), "")


if __name__ == "__main__":
    main()
