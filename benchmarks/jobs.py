"""Users' whole jobs, each in a fresh process with no cache, beside a rival written by hand.

Usage: jobs.py [JOB ...] [--older CHECKOUT] [--data FOLDER]. With a checkout, the jobs also run on that, for ratios.
"""

import argparse
import os
import pathlib
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm
from jax.scipy.stats import norm

import mjp_jax as mjp

KEY = jax.random.key(0)
PAIRS = np.array([(0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 1), (2, 3)]).T
CAV = {
    "subject": "PTNUM",
    "time": "years",
    "state": "state",
    "transitions": "1:2,1:4,2:1,2:3,2:4,3:2,3:4",
    "exact_entry": 4,
}


def timed(job):
    start, result = time.process_time(), job()
    return time.process_time() - start, result


def least_ess(post):
    return f"least ESS {min(np.min(each) for each in jax.tree.leaves(post.ess().params)):,.0f}"


def illness(logs):
    a, b, c, d = jnp.exp(logs)
    return jnp.array([[-a - b, a, b], [c, -c - d, d], [0, 0, 0]])


def small_fit(times=(1, 2), states=(0, 1), sd=1.0):
    evidence = [mjp.Exact(times, states), mjp.Entered([times[-1] + 1.5], [2])]
    options = {"init": np.zeros(4), "log_prior": lambda logs: norm.logpdf(logs, -1, sd).sum()}
    return mjp.fit(KEY, lambda logs: (mjp.MJP(illness(logs), 0), evidence), times[-1] + 2, **options)


def small():
    post = small_fit()
    return f"{time.process_time():.1f} s in all, {least_ess(post)}"


def small_by_hand():
    from numpyro.infer import MCMC, NUTS

    def potential(logs):
        one, longer = jax.vmap(expm)(illness(logs) * jnp.array([1, 1.5])[:, None, None])
        return -norm.logpdf(logs, -1).sum() - jnp.log(one[0, 0] * one[0, 1] * (longer[1, :2] @ illness(logs)[:2, 2]))

    sizes = {"num_warmup": 500, "num_samples": 1000, "num_chains": 8, "chain_method": "vectorized"}
    run = MCMC(NUTS(potential_fn=potential), **sizes, progress_bar=False)
    run.run(KEY, init_params=jnp.zeros((8, 4)))
    jax.block_until_ready(run.get_samples())
    return f"{time.process_time():.1f} s in all, by NumPyro and without paths"


def small_cached():
    mjp.keep_compiled_code("compiled")
    return small()


def edits():
    small_fit()
    prior, more = timed(lambda: small_fit(sd=2.0))[0], timed(lambda: small_fit((1, 2, 2.7), (0, 1, 1)))[0]
    return f"another sd {prior:.2f} s, another observation {more:.2f} s"


def data_sets():
    compiled, random = [], np.random.default_rng(0)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: "backend_compile" in event and seconds > 0.3 and compiled.append(seconds)
    )
    for length in 2 + np.arange(100) % 25:
        small_fit(random.uniform(0.5, 1.5, length).cumsum(), (random.random(length) < 0.3).cumsum() % 2)
    return f"100 of 3 to 27 observations in {time.process_time():.0f} s, with {len(compiled)} compilations"


def channel():
    random, times = np.random.default_rng(0), np.arange(100_000) * 0.1
    stays = random.exponential(1 / np.array([0.15, 0.15, 0.3, 1.5]), (4000, 4)).cumsum()
    values = (np.searchsorted(stays, times) % 4 == np.c_[[0, 2]]).any(0) + 0.35 * random.normal(size=len(times))

    def rates(logs):
        return jnp.zeros((4, 4)).at[[0, 1, 1, 2, 2, 3], [1, 0, 2, 1, 3, 2]].set(jnp.exp(logs[:6]))

    def noise(logs):
        return lambda value, state: norm.logpdf(value, state >= 2, jnp.exp(logs[6]))

    def build(logs):
        return mjp.MJP(rates(logs), np.full(4, 0.25)), mjp.Noisy(times, values, noise(logs))

    def by_hand(logs):
        matrix = expm(0.1 * (rates(logs) - jnp.diag(rates(logs).sum(1))))

        def step(law, weights):
            law *= weights
            return (law[:, None] / law.sum() * matrix).sum(0), law.sum()

        weights = jnp.exp(noise(logs)(values[:, None], jnp.arange(4)))
        return jnp.log(lax.scan(step, jnp.full(4, 0.25), weights)[1]).sum()

    return build, by_hand, np.log([0.1, 0.3, 1, 0.8, 0.2, 0.15, 0.35]), times[-1]


def gradients(functions, at, unit):
    lines = []
    for name, function in functions.items():
        slope = jax.jit(jax.value_and_grad(function))
        first, *later = (timed(lambda slope=slope: jax.block_until_ready(slope(at)))[0] for _ in range(12))
        lines.append(f"{name} {unit(min(later))} (first call {first:.1f} s, value {slope(at)[0]:.2f})")
    return "; ".join(lines)


def series_gradient():
    build, by_hand, start, t_max = channel()
    functions = {"ours": lambda logs: mjp.marginal_log_likelihood(*build(logs), t_max), "a plain scan": by_hand}
    return gradients(functions, start, lambda seconds: f"{1e3 * seconds:.1f} ms")


def series_fit():
    build, _, start, t_max = channel()
    post = mjp.fit(KEY, build, t_max, init=start, log_prior=lambda logs: norm.logpdf(logs, -1).sum())
    return f"{time.process_time():.0f} s in all, {least_ess(post)}, {post}"


def series_paths():
    build, _, start, t_max = channel()
    exact, _ = timed(lambda: mjp.state_probabilities(*build(start), t_max))
    drawn, _ = timed(lambda: mjp.sample(KEY, *build(start), t_max, chains=8, draws=4))
    return f"state_probabilities {exact:.1f} s, 32 paths {drawn:.1f} s"


def events_fit():
    random = np.random.default_rng(0)
    edges = np.append(0, random.exponential(1 / np.array([0.1, 0.2]), (500, 2)).cumsum())
    counts = random.poisson(np.diff(edges) * np.resize([1, 6], 1000))
    events = np.sort(random.uniform(edges[:-1].repeat(counts), edges[1:].repeat(counts)))

    def build(logs):
        up, down, *intensity = jnp.exp(logs)
        return mjp.MJP([[0, up], [down, 0]], 0), mjp.Events(events, jnp.array(intensity))

    post = mjp.fit(
        KEY, build, edges[-1], init=np.log([0.3, 0.3, 0.5, 4]), log_prior=lambda logs: norm.logpdf(logs, 0, 2).sum()
    )
    return f"{len(events):,} events, {time.process_time():.0f} s in all, {least_ess(post)}"


def row_gradient():
    jax.config.update("jax_enable_x64", True)
    random, subjects, start = np.random.default_rng(0), 5120, np.log([0.13, 0.04, 0.22, 0.34, 0.04, 0.13, 0.3, 1.35])
    age, gaps, states = (
        random.normal(size=subjects),
        random.uniform(0.3, 1.5, (subjects, 4)),
        random.integers(0, 3, (subjects, 4)),
    )
    cohort = mjp.Cohort(
        np.arange(subjects), mjp.Exact(gaps.cumsum(1).ravel(), states.ravel(), subjects=np.arange(subjects).repeat(4))
    )
    rows = [each.reshape(-1, 512) for each in (age.repeat(4), gaps, np.pad(states, [(0, 0), (1, 0)])[:, :-1], states)]

    def ours(logs):
        steps = mjp.Piecewise(np.zeros(subjects), jnp.exp(logs[7] * age), subjects=np.arange(subjects))
        model = mjp.MJP(jnp.zeros((4, 4)).at[*PAIRS].set(jnp.exp(logs[:7])), 0, modulation=steps)
        return mjp.marginal_log_likelihood(model, cohort, gaps.sum(1))

    def by_hand(logs):
        """Twenty terms, unchecked, over just the allowed jumps."""

        @jax.checkpoint
        def block(row):
            age, gap, source, target = row
            rates = jnp.exp(logs[:7, None] + logs[7] * age) * gap
            exits = jnp.stack([sum(rates[np.flatnonzero(PAIRS[0] == state)], 0 * gap) for state in range(4)])
            bound, first = lax.stop_gradient(exits.max(0)), (source == np.c_[:4]) * 1.0

            def term(vector, order):
                gains = [sum(rates[k] * vector[PAIRS[0, k]] for k in np.flatnonzero(PAIRS[1] == to)) for to in range(4)]
                return first + ((bound - exits) * vector + jnp.stack(gains)) * (1 / order), None

            vector = lax.scan(term, first, jnp.arange(20, 0, -1.0))[0]
            return (jnp.log(sum(jnp.where(target == to, vector[to], 0) for to in range(4))) - bound).sum()

        return lax.map(block, rows).sum()

    return gradients({"ours": ours, "by hand": by_hand}, start, lambda seconds: f"{1e9 * seconds / gaps.size:.0f} ns")


def cav(copies=1):
    import pandas as pd

    table, random, options = pd.read_csv(pathlib.Path(os.environ["DATA"], "cav.csv")), np.random.default_rng(0), {}
    if copies > 1:
        table = pd.concat([table.assign(PTNUM=table.PTNUM * copies + copy) for copy in range(copies)])
        table["years"] += 1e-3 * random.random(len(table))
        table["score"], options = random.normal(size=10**6)[pd.factorize(table.PTNUM)[0]], {"covariates": "score"}
    ess = mjp.fit_study(table, **CAV, **options).summary().ess.min()
    return f"{time.process_time():.1f} s in all, least ESS {ess:,.0f}"


def cav_cached():
    mjp.keep_compiled_code("compiled")
    return cav()


def cav_ten_times():
    return cav(10)


JOBS = [small, small_by_hand, small_cached, edits, data_sets, series_gradient, series_fit, series_paths, events_fit]
JOBS = {job.__name__: job for job in [*JOBS, row_gradient, cav, cav_cached, cav_ten_times]}
EXAMPLES = ["lotka-volterra", "eyam"]
TOO_NEW_OR_SLOW = {
    "small_by_hand",
    "small_cached",
    "data_sets",
    "series_fit",
    "events_fit",
    "cav_cached",
    "cav_ten_times",
}


def in_a_process(name, source, data):
    environment = {key: value for key, value in os.environ.items() if "COMPILATION_CACHE" not in key}
    environment |= {"PYTHONPATH": str(source.resolve()), "DATA": str(data.resolve())}
    command = ["-m", "mjp_jax", "example", name] if name in EXAMPLES else [os.path.abspath(__file__), "--inside", name]
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(1 + name.endswith("cached")):
            start, own = resource.getrusage(resource.RUSAGE_CHILDREN), environment | {"XDG_CACHE_HOME": folder}
            done = subprocess.run(
                [sys.executable, *command], cwd=folder, env=own, stdout=subprocess.PIPE, text=True, check=True
            )
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(start[:2])
    return f"{seconds:.1f} s in all" if name in EXAMPLES else done.stdout.strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[*JOBS, *EXAMPLES])
    parser.add_argument("--older", type=pathlib.Path)
    parser.add_argument("--data", type=pathlib.Path, default=pathlib.Path("../shared/data"))
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for name in options.jobs:
        if options.inside:
            warnings.simplefilter("always", mjp.ConvergenceWarning)
            return print(JOBS[name]())
        print(f"{name}: {in_a_process(name, pathlib.Path(__file__).parent.parent, options.data)}", flush=True)
        if options.older and name not in TOO_NEW_OR_SLOW:
            print(f"  the older checkout: {in_a_process(name, options.older, options.data)}", flush=True)


if __name__ == "__main__":
    main()
