"""Simulation-based calibration (Talts et al. 2018) of every method that can be a default.

Truths come from the prior, by NumPy. If a sampler is right, each truth's rank among independent draws is uniform.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import FALSE_ALARM, KEY
from scipy import stats
from test_fit import TIMES, cycle, fit_noisy

import mjp_jax as mjp

pytestmark = [pytest.mark.ci, pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")]
REPLICATES = [80, pytest.param(500, marks=pytest.mark.slow)]


def is_calibrated(draws, truths):
    """Draws are [replicate, draw, quantity]. A bias shows in the mean of the ranks' scores, a wrong spread in their
    size."""
    below, ties = ((compare(draws, truths[:, None])).sum(1) for compare in (np.less, np.equal))
    scores = stats.norm.ppf((below + (ties + 1) * np.random.default_rng(1).random(ties.shape)) / (draws.shape[1] + 1))
    tails = [stats.norm.cdf(scores.sum(0) / len(scores) ** 0.5), stats.chi2.cdf((scores**2).sum(0), len(scores))]
    return np.min([tails, 1 - np.array(tails)]) > FALSE_ALARM / 2


def assert_calibrated(draws, truths):
    draws, truths = np.array(draws, float), np.array(truths, float)
    assert is_calibrated(draws, truths)
    assert not is_calibrated(draws + draws.std(1, keepdims=True), truths)  # so a bias of one sd would show


def simulate(random, rates_from, state):
    """The states at TIMES and at 1.6, and the number of jumps."""
    times, states = [0.0], [state]
    while (time := times[-1] + random.exponential(1 / (rates := rates_from(states[-1])).sum())) < TIMES[-1]:
        times.append(time)
        states.append(random.choice(len(rates), p=rates / rates.sum()))
    *seen, hidden = np.array(states)[np.searchsorted(times, [*TIMES, 1.6]) - 1]
    return np.array(seen), [hidden, len(times) - 1]


def arrivals_and_deaths(count):
    return 4.0 * (np.arange(count + 2) == count + 1) + count * (np.arange(count + 2) == count - 1)


@pytest.mark.parametrize(
    ("method", "counts"),
    [(mjp.Direct(), False), (mjp.FFBS(), False), (mjp.PGAS(16), True), (mjp.ConditionalSMC(16), True)],
    ids=["Direct", "FFBS", "PGAS", "ConditionalSMC"],
)
def test_paths(method, counts):
    random, subjects, rates = np.random.default_rng(0), np.arange(400), cycle(1.0, np)
    seen, truths = zip(
        *(simulate(random, arrivals_and_deaths if counts else rates.__getitem__, 2) for _ in subjects), strict=True
    )
    model = mjp.ReactionNetwork([[1], [-1]], lambda n: jnp.array([4.0, n[0]]), [2]) if counts else mjp.MJP(rates, 2)
    values, whose = np.ravel(seen + random.normal(size=np.shape(seen))), subjects.repeat(len(TIMES))
    noisy = mjp.Noisy(np.tile(TIMES, len(subjects)), values, lambda y, x: -jnp.sum((y - x) ** 2) / 2, subjects=whose)
    post = mjp.sample(
        KEY, model, mjp.Cohort(subjects, noisy), TIMES[-1], method=method, chains=8, draws=1, warmup=60, at=[1.6]
    )
    assert_calibrated(np.stack([post.states.reshape(8, -1).T, post.jumps[:, 0].T], -1), truths)


@pytest.mark.parametrize("replicates", REPLICATES)
@pytest.mark.parametrize(
    "method",
    [None, mjp.MarginalNUTS(), mjp.ZhangRao(), mjp.FFBS(), mjp.PMMH(64)],
    ids=["chosen", "MarginalNUTS", "ZhangRao", "NUTS given the path", "PMMH"],
)
def test_parameters(method, replicates):
    random, draws, truths = np.random.default_rng(0), [], []
    for replicate in range(replicates):
        rate, sd = random.normal(size=2)
        first = random.choice(3, p=np.exp([rate, 0, 0]) / (np.exp(rate) + 2))
        seen, hidden = simulate(random, cycle(rate, np).__getitem__, first)
        values = seen + np.exp(sd - 0.5) * random.normal(size=len(TIMES))
        post = fit_noisy(jax.random.key(replicate), values, method, chains=8, draws=20, warmup=150, capacity=128)
        draws.append(np.transpose([post.params["rate"][:, -1], post.params["sd"][:, -1], post.states[:, -1, 0]]))
        truths.append([rate, sd, hidden[0]])
    assert_calibrated(draws, truths)


@pytest.mark.filterwarnings("ignore")
def test_a_study():
    """Subjects who start in separate pairs of states tell of separate rates, so one fit holds many replicates."""
    random, draws, truths = np.random.default_rng(0), [], []
    for seed in range(10):
        logs, rows = random.normal(-1, 1, (4, 2)), []
        for subject in range(16):
            seen, _ = simulate(random, (np.exp(logs[subject % 4]) * (1 - np.eye(2))).T.__getitem__, 0)
            rows += [
                (subject, time, 2 * (subject % 4) + state) for time, state in zip([0, *TIMES], [0, *seen], strict=True)
            ]
        pairs = [(state, state ^ 1) for state in range(8)]
        options = {"transitions": pairs, "prior": "rate=lognormal(-1,1)", "seed": seed, "chains": 8, "draws": 10}
        study = mjp.fit_study(pd.DataFrame(rows, columns=list("its")), subject="i", time="t", state="s", **options)
        draws += list(np.log(study.to_arviz(log_likelihood=False).posterior["rate"].values[:, -1].T[..., None]))
        truths += list(logs.reshape(-1, 1))
    assert_calibrated(draws, truths)
