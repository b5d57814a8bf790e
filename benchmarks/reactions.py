"""The filter against C++, and the default on closely observed reaction networks.

    taskset -c 0 python benchmarks/reactions.py DATA_FOLDER [--cpp PROGRAM] [NAME ...]

DATA_FOLDER holds lv_noise10.csv (see real_data.py) and autoregulation.csv (time, RNA, protein and dimer, seen with a
noise of sd 1). PROGRAM is a compiled bootstrap filter for the first, which takes the file, the particles and the runs,
and prints JSON with the `seconds` of a run.
"""

import argparse
import functools
import json
import pathlib
import subprocess
import time

import jax
import jax.numpy as jnp
import numpy as np
from real_data import LV_RATES, lotka_volterra, read_counts
from workloads import backend, row, timed

import mjp_jax as mjp

KEY = jax.random.key(0)
PARTICLES, BATCH = 256, 8
GENE_RATES = np.array([0.1, 0.7, 0.35, 0.2, 0.1, 0.9, 0.3, 0.1])


def bootstrap_filter(options):
    problem = lotka_volterra(LV_RATES, read_counts(options.folder))
    one = jax.jit(lambda key: mjp.particle_log_likelihood(key, *problem, 30.0, particles=PARTICLES, guided=False))
    batch, seconds = jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, BATCH))), []
    for key in jax.random.split(KEY, 10):
        alone, together = (timed(lambda run=run, key=key: run(key).block_until_ready())[1] for run in (one, batch))
        command = [options.cpp, options.folder / "lv_noise10.csv", str(PARTICLES), str(BATCH)]
        cpp = json.loads(subprocess.check_output(command))["seconds"] if options.cpp else np.nan
        seconds.append([alone, together / BATCH, cpp])
    alone, together, cpp = 1000 * np.median(seconds[1:], 0)
    print(
        f"bootstrap filter, ms a run: {alone:.1f} alone, {together:.1f} in a batch; C++ {cpp:.1f}, {cpp / together:.2f}"
    )


def measured(columns, sd):
    return lambda value, counts: -((value - counts[columns]) ** 2).sum() / (2 * sd**2)


def autoregulation(options, rates=GENE_RATES):
    def propensities(counts):
        dna, bound, rna, protein, dimer = counts
        return rates * jnp.array([dna * dimer, bound, dna, rna, protein * (protein - 1) / 2, dimer, rna, protein])

    expressing = [[-1, 1, 0, 0, -1], [1, -1, 0, 0, 1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]]
    changes = [*expressing, [0, 0, 0, -2, 1], [0, 0, 0, 2, -1], [0, 0, -1, 0, 0], [0, 0, 0, -1, 0]]
    table = np.loadtxt(options.folder / "autoregulation.csv", delimiter=",", skiprows=1)
    evidence = mjp.Noisy(table[:, 0], table[:, 1:], measured(slice(2, None), 1.0))
    return mjp.ReactionNetwork(changes, propensities, [5, 5, 8, 8, 8]), evidence


def simulated(changes, propensities, initial, first_seen, sd):
    model, times = mjp.ReactionNetwork(changes, propensities, initial), np.arange(1.0, 51)
    counts = np.asarray(mjp.simulate(KEY, model, 50.0).state_at(times))[:, first_seen:]
    return model, mjp.Noisy(times, np.random.default_rng(0).normal(counts, sd), measured(slice(first_seen, None), sd))


def enzyme(_):
    changes = [[-1, -1, 1, 0], [1, 1, -1, 0], [1, 0, -1, 1]]
    return simulated(changes, lambda x: [0.00166 * x[0] * x[1], 0.01 * x[2], 0.1 * x[2]], [120, 301, 0, 0], 1, 1.0)


def bursting_gene(_):
    changes = [[-1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 0, -1]]
    rates = np.array([0.3, 0.5, 8, 1, 2, 0.3])
    return simulated(changes, lambda x: rates * jnp.array([x[0], x[1], x[1], x[2], x[2], x[3]]), [1, 0, 2, 10], 2, 0.7)


def seir(_):
    changes = [[-1, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1]]
    return simulated(changes, lambda x: [0.0012 * x[0] * x[2], 0.4 * x[1], 0.25 * x[2]], [490, 5, 5, 0], 1, 1.0)


def report(name, run, field):
    began = time.process_time()
    post = run()
    seconds = time.process_time() - began
    least, worst = np.nanmin(getattr(post.ess(), field)), np.nanmax(getattr(post.rhat(), field))
    row(name, post.method, f"{seconds:.0f}", f"{least:,.0f}", f"{least / seconds:.1f}", f"{worst:.3f}")
    return post


def paths(problem, options):
    sizes = {"at": np.arange(0.5, 50.5, 0.5), "chains": 8, "draws": 300, "warmup": 20}
    report(problem.__name__, functools.partial(mjp.sample, KEY, *problem(options), 50.0, **sizes), "states")


def gene_rates(options):
    """Each log rate has a Normal prior of sd 1 about the truth."""
    truth = np.log(GENE_RATES)
    settings = {"init": truth, "log_prior": lambda logs: -((logs - truth) ** 2).sum() / 2, "chains": 4, "draws": 3000}
    build = lambda logs: autoregulation(options, jnp.exp(logs))  # noqa: E731
    post = report("its 8 rates", functools.partial(mjp.fit, KEY, build, 50.0, **settings), "params")
    print("5%, 50% and 95%:", np.exp(np.quantile(post.params, [0.05, 0.5, 0.95], (0, 1))).round(3), sep="\n")


if __name__ == "__main__":
    networks = {each.__name__: functools.partial(paths, each) for each in (autoregulation, enzyme, bursting_gene, seir)}
    parts = {"filter": bootstrap_filter, **networks, "rates": gene_rates}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=pathlib.Path)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(parts)}")
    parser.add_argument("--cpp", type=pathlib.Path)
    arguments = parser.parse_intermixed_args()
    print(backend())
    for name in arguments.names or parts:
        parts[name](arguments)
