"""Time to an answer on public data, on all cores.

    python benchmarks/real_data.py DATA_FOLDER [eyam] [lv-paths] [lv-rates]

DATA_FOLDER holds lv_noise10.csv (LVnoise10 of the R package smfsb, with the columns time, prey and predator).
`lv-rates` also runs the particle MCMC of jsmfsb, if that is installed.
"""

import importlib.util
import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
from workloads import backend, timed

import mjp_jax as mjp
from mjp_jax._cli.main import use_all_cores
from mjp_jax._results.diagnostics import ess

LV_RATES = np.array([1, 0.005, 0.6])


def report_rates(name, post, seconds):
    rates = np.exp(post.params)
    print(
        f"{name}: {seconds:.0f} s with compilation, {post}; ESS {ess(rates).round()}, largest R-hat "
        f"{post.rhat().params.max():.3f}"
    )
    print(
        f"  means {rates.mean((0, 1), dtype=float)}, sds {rates.std((0, 1), dtype=float)}; "
        f"{ess(rates).min() / seconds:.2f} ESS/s"
    )


def eyam(folder):
    build = lambda log_rates: mjp.examples.eyam(*jnp.exp(log_rates))[:2]  # noqa: E731
    log_prior = lambda log_rates: -(log_rates**2).sum() / 2e4  # noqa: E731
    report_rates(
        "eyam", *timed(lambda: mjp.fit(jax.random.key(0), build, 4.0, init=np.log([0.01, 2.0]), log_prior=log_prior))
    )


def noise(seen, counts):
    return -((seen - counts) ** 2).sum() / 200


def lotka_volterra(rates, table):
    def propensities(counts):
        prey, predators = counts
        return jnp.array([rates[0] * prey, rates[1] * prey * predators, rates[2] * predators])

    model = mjp.ReactionNetwork([[1, 0], [-1, 1], [0, -1]], propensities, mjp.PoissonCounts([50, 100]))
    return model, mjp.Noisy(table[:, 0], table[:, 1:], noise)


def read_counts(folder):
    return np.loadtxt(folder / "lv_noise10.csv", delimiter=",", skiprows=1)


def lv_paths(folder):
    problem = lotka_volterra(LV_RATES, read_counts(folder))
    post, seconds = timed(
        lambda: mjp.sample(jax.random.key(0), *problem, 30.0, at=np.arange(1, 30, 2), chains=16, draws=200, warmup=20)
    )
    least = post.ess().states.min()
    print(f"lv_noise10 paths: {seconds:.0f} s with compilation, {post}; {post.jumps.mean():,.0f} jumps a path")
    print(f"  least ESS {least:.0f}, {least / seconds:.1f} ESS/s, largest R-hat {post.rhat().states.max():.3f}")


def jsmfsb_rates(table, iterations=400):
    """As in that package's own example: 100 particles, and a random walk of sd 0.01 on the log rates."""
    import jsmfsb

    def first_state(key, time, rates):
        return jax.random.poisson(key, jnp.array([50, 100])).astype(float)

    def step(key, state, time, length, rates):
        return jsmfsb.models.lv(rates).step_gillespie()(key, state, time, length)

    estimate = jsmfsb.pf_marginal_ll(
        100, first_state, 0, step, lambda state, time, seen, rates: noise(seen, state), jnp.asarray(table)
    )
    propose = lambda key, rates: rates * jnp.exp(0.01 * jax.random.normal(key, (3,)))  # noqa: E731

    def chain(key):
        return jsmfsb.metropolis_hastings(
            key, jnp.asarray(LV_RATES), estimate, propose, iters=iterations, thin=1, verb=False
        )

    keys = jax.random.split(jax.random.key(0), jax.device_count())
    draws, seconds = timed(lambda: np.asarray(jax.pmap(chain)(keys)))
    least = ess(draws[:, iterations // 10 :]).min()
    print(
        f"  jsmfsb, one chain of {iterations} on each core: {seconds:.0f} s, least ESS {least:.1f}, "
        f"{least / seconds:.3f} ESS/s"
    )


def lv_rates(folder):
    table = read_counts(folder)
    build = lambda log_rates: lotka_volterra(jnp.exp(log_rates), table)  # noqa: E731
    options = {"init": np.log(LV_RATES), "log_prior": lambda log_rates: 0.0, "chains": 4, "draws": 2000, "warmup": 300}
    report_rates("lv_noise10 rates", *timed(lambda: mjp.fit(jax.random.key(0), build, 30.0, **options)))
    if importlib.util.find_spec("jsmfsb"):
        jsmfsb_rates(table)


if __name__ == "__main__":
    parts = {"eyam": eyam, "lv-paths": lv_paths, "lv-rates": lv_rates}
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    use_all_cores()
    print(backend())
    for name in sys.argv[2:] or parts:
        parts[name](pathlib.Path(sys.argv[1]))
