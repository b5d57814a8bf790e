"""Effective samples a second, and sweeps a second, against C++ on the same core.

    taskset -c 0 python benchmarks/against_cpp.py [--baseline FOLDER] [NAME ...]

FOLDER holds another baseline.cpp with the same command line, and its data. Our time is the whole of a second call
to `sample`: set-up, first paths, warm-up, draws and checks. The C++ time is that of its sweeps alone.
"""

import argparse
import json
import pathlib
import subprocess
import tempfile
import time
import warnings

import jax
import numpy as np
from workloads import backend, efficiency, row, workloads

import mjp_jax as mjp
from mjp_jax._results.diagnostics import mcse

CHAINS, WARMUP, ROUNDS, CPP_SECONDS = 256, 100, 2, 1.5


def compiled(source, folder):
    program = folder / f"baseline-{len(list(folder.glob('baseline-*')))}"
    subprocess.run(["g++", "-O3", "-march=native", "-std=c++17", source, "-o", program], check=True)
    return program


def run_cpp(program, workload, seed):
    """Sweeps a second, and the statistics after warm-up."""
    out, sweeps = program.with_suffix(".f32"), 500
    for _ in range(2):
        command = [program, workload.name.split()[0], workload.particles, sweeps, seed + 1, out, *workload.arguments]
        report = json.loads(subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout)
        rate = report["sweeps"] / report["seconds"]
        sweeps = int(rate * CPP_SECONDS)
    return rate, np.fromfile(out, np.float32).reshape(1, report["sweeps"], len(workload.hidden), -1)[:, WARMUP:]


def run_jax(workload, seed, draws, warmup=WARMUP, **settings):
    began = time.perf_counter()
    post = mjp.sample(
        jax.random.key(seed),
        *workload.problem,
        chains=CHAINS,
        draws=draws,
        warmup=warmup,
        **workload.options,
        **settings,
    )
    return CHAINS * (draws + warmup) / (time.perf_counter() - began), post


def compare(workload, program, own):
    began = time.perf_counter()
    run_jax(workload, 0, 4, 0)
    first_call = time.perf_counter() - began
    run_jax(workload, 0, 4, 30, **workload.paper_settings)
    rounds, cpp_draws = [], []
    for seed in range(ROUNDS):
        cpp, draws = run_cpp(program, workload, seed)
        ours, post = run_jax(workload, seed, workload.draws)
        alike, _ = run_jax(workload, seed, workload.draws // 4, **workload.paper_settings)
        rounds.append(
            (cpp, ours, ours / cpp, alike / cpp, 1 if own == program else run_cpp(own, workload, seed)[0] / cpp)
        )
        cpp_draws.append(draws)
    cpp, ours, ratio, alike, own_ratio = np.median(rounds, 0)
    shortest = min(draws.shape[1] for draws in cpp_draws)
    theirs, mine = np.concatenate([draws[:, :shortest] for draws in cpp_draws]), workload.statistics(post)
    # Both sides must be sampling the same law.
    jumps = mine[..., 0], theirs[..., 0]
    difference = jumps[0].mean((0, 1), dtype=float) - jumps[1].mean((0, 1), dtype=float)
    assert (np.abs(difference) < 5 * np.hypot(*map(mcse, jumps))).all(), difference
    cpp_share, our_share = efficiency(theirs), efficiency(mine)
    score = ratio * our_share / cpp_share
    cells = [
        workload.name,
        post.method,
        f"{ours * our_share:,.0f}",
        f"{cpp * cpp_share:,.0f}",
        f"{score:.2f}",
        f"{alike:.2f}",
        f"{first_call:.0f}",
        f"{own_ratio:.2f}",
    ]
    row(*cells)
    return score


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="only these workloads")
    parser.add_argument("--baseline", type=pathlib.Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mjp.ConvergenceWarning)
    print(backend(), "\n")
    print(
        "| workload | our method | our ESS/s | C++ ESS/s | ratio | sweeps/s ratio, C++ settings | first call, s | own "
        "C++ / yardstick |"
    )
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        own = compiled(pathlib.Path(__file__).with_name("baseline.cpp"), folder)
        program = compiled(options.baseline / "baseline.cpp", folder) if options.baseline else own
        chosen = [
            each for each in workloads(options.baseline or folder) if not options.names or each.name in options.names
        ]
        scores = [compare(workload, program, own) for workload in chosen]
    print(f"\ngeometric mean {np.exp(np.log(scores).mean()):.2f}, lowest {min(scores):.2f}")


if __name__ == "__main__":
    main()
