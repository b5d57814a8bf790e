"""Where each method does well, and where it stalls.

    taskset -c 0 python benchmarks/methods.py [paths] [parameters]

A cell is the least effective sample size over the time of a second call, warm-up included. A star marks an R-hat above
1.1, where the figure only says that the chains are stuck.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from real_data import LV_RATES, lotka_volterra
from workloads import backend, row, timed

import mjp_jax as mjp

KEY, SECONDS, LEAST_DRAWS = jax.random.key(0), 4, 40


def cell(post, seconds, field):
    least = min(leaf.min() for leaf in jax.tree.leaves(getattr(post.ess(), field)))
    stuck = max(leaf.max() for leaf in jax.tree.leaves(getattr(post.rhat(), field))) > 1.1
    rate = float(f"{least / seconds:.2g}")
    return f"{rate:,g}" + "*" * int(stuck)


def noisy_walk(states, observations=100):
    """Up and down a ladder, seen once in each unit of time with noise of sd 1."""

    def ladder(up, down):
        return mjp.MJP(up * np.eye(states, k=1) + down * np.eye(states, k=-1), states // 2)

    times = np.arange(1.0, observations + 1)
    truth = np.asarray(mjp.simulate(KEY, ladder(1.0, 1.0), times[-1]).state_at(times))
    values = truth + np.random.default_rng(0).normal(size=observations)
    return ladder, mjp.Noisy(times, values, lambda value, state: -((value - state) ** 2) / 2), times[-1]


def large_population():
    """About 10,000 jumps, with both counts seen every 2 units of time with noise of sd 10."""
    times = np.arange(0.0, 31, 2)
    model, _ = lotka_volterra(LV_RATES, np.zeros((1, 3)))
    counts = mjp.simulate(KEY, model, 30.0).state_at(times) + 10 * np.random.default_rng(0).normal(size=(16, 2))
    return *lotka_volterra(LV_RATES, np.column_stack([times, counts])), 30.0


def paths():
    ladder, *seen = noisy_walk(30)
    problems = {
        "chain of 3 nodes, 50 states": (mjp.examples.chain(3, 50)[:3], 16),
        "walk on 30 states, 100 noisy values": ((ladder(1.0, 1.0), *seen), 16),
        "Eyam, exact counts": (mjp.examples.eyam()[:3], 16),
        "Lotka-Volterra, 10,000 jumps": (large_population(), 8),
    }
    methods = [mjp.FFBS(), mjp.PGAS(10), mjp.ParticleGibbs(10), mjp.SMC(10), mjp.ConditionalSMC(64)]
    row("problem", "FFBS", "PGAS(10)", "ParticleGibbs(10)", "SMC(10)", "ConditionalSMC(64)")
    for name, (problem, chains) in problems.items():
        cells, at = [], problem[2] * np.array([0.11, 0.29, 0.47])
        for method in methods:

            def run(draws, method=method, problem=problem, chains=chains, at=at):
                return mjp.sample(KEY, *problem, at=at, chains=chains, draws=draws, warmup=draws // 5, method=method)

            try:
                run(5)
            except ValueError:
                cells.append("no")
                continue
            draws = max(LEAST_DRAWS, int(10 * SECONDS / timed(run, 10)[1]))
            cells.append(cell(*timed(run, draws), "states"))
        row(name, *cells)
        jax.clear_caches()


def parameters():
    ladder, evidence, t_max = noisy_walk(10)
    problems = {
        "walk on 10 states": (lambda log_rates: (ladder(*jnp.exp(log_rates)), evidence), t_max, np.zeros(2)),
        "Eyam": (lambda log_rates: mjp.examples.eyam(*jnp.exp(log_rates))[:2], 4.0, np.log([0.02, 3.0])),
    }
    row("problem", "MarginalNUTS", "ZhangRao", "NUTS given the path", "PMMH(64)")
    for name, (build, t_max, init) in problems.items():
        cells, given_path = [], mjp.ConditionalSMC(32) if name == "Eyam" else mjp.FFBS()
        for method in (mjp.MarginalNUTS(), mjp.ZhangRao(), given_path, mjp.PMMH(64)):

            def run(draws, method=method, build=build, t_max=t_max, init=init):
                log_prior = lambda log_rates: -((log_rates - init) ** 2).sum() / 2  # noqa: E731
                sizes = {"chains": 4, "draws": draws, "warmup": draws // 4}
                return mjp.fit(KEY, build, t_max, init=init, log_prior=log_prior, method=method, at=[], **sizes)

            try:
                run(20)
            except ValueError:
                cells.append("no")
                continue
            cells.append(cell(*timed(run, 500), "params"))
        row(name, *cells)
        jax.clear_caches()


if __name__ == "__main__":
    warnings.simplefilter("ignore", mjp.ConvergenceWarning)
    print(backend())
    for part in sys.argv[1:] or ["paths", "parameters"]:
        {"paths": paths, "parameters": parameters}[part]()
        print()
