"""Runs that a released version left unfinished keep their draws and their method, and go on as valid chains."""

import shutil

import jax
import numpy as np
import pytest
import reference
import stored_runs
from helpers import ROOT, assert_mean
from reference import Joint, generator, indicator
from scipy import stats
from stored_runs import FLIP, STATES, TIMES

import mjp_jax as mjp

LOG_RATES = np.linspace(-6, 5, 111)


def resume(name, call, tmp_path, stored_draws, draws):
    folder = shutil.copytree(ROOT / "tests" / "data" / f"format-1-unfinished-{name}", tmp_path / "run")
    stored = mjp.load(folder)
    post = call(folder)
    for result in (post, mjp.load(folder)):
        assert result.method == stored.method
        for field in ("states", "jumps", "dwell", "params", "sampler_stats"):
            old, new = getattr(stored, field), getattr(result, field)
            for before, after in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True):
                assert (before.shape[:2], after.shape[:2]) == ((16, stored_draws), (16, draws))
                np.testing.assert_array_equal(after[:, :stored_draws], before)
    return post, np.s_[:, stored_draws:]


def test_an_unfinished_sample(tmp_path):
    post, new = resume("sample", stored_runs.sample, tmp_path, 20, 600)
    assert post.method == "FFBS()"
    joint = Joint(X=2, Y=2)
    moves = {
        "X": joint.moves("X", lambda s, to: FLIP[s["X"], to]),
        "Y": joint.moves("Y", lambda s, to: (1 + 2 * s["X"]) * FLIP[s["Y"], to]),
    }
    factors = [(t, joint.marginal("Y")[:, state]) for t, state in zip(TIMES, STATES, strict=True)]
    answer = reference.solve([1, 0, 0, 0], generator(sum(moves.values())), factors, 2.5, [1.5])
    for node, matrix in moves.items():
        assert_mean(post.states[node][new], answer.probabilities @ joint.marginal(node)[:, 1], 0.02)
        assert_mean(post.jumps[node][new], answer.jumps[matrix > 0].sum(), 0.1)


@pytest.mark.ci
def test_an_unfinished_fit(tmp_path):
    post, new = resume("fit", stored_runs.fit, tmp_path, 21, 500)
    assert post.method == "MarginalNUTS()"
    factors = [(t, indicator([state], 2)) for t, state in zip(TIMES, STATES, strict=True)]
    answers = [reference.solve([1, 0], generator(np.exp(rate) * FLIP), factors, 2.5, [1.5]) for rate in LOG_RATES]
    weights = np.exp([answer.log_likelihood for answer in answers] - LOG_RATES**2 / 2)
    weights /= weights.sum()
    assert_mean(post.params["rate"][new], weights @ LOG_RATES, 0.05)
    assert_mean(post.params["rate"][new] ** 2, weights @ LOG_RATES**2, 0.07)
    assert_mean(post.states[new], weights @ [answer.probabilities[0, 1] for answer in answers], 0.02)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")  # the stored step size is far too long
def test_an_unfinished_fit_of_counts(tmp_path):
    post, new = resume("fit-counts", stored_runs.fit_counts, tmp_path, 20, 500)
    assert post.method == "PMMH(guided=True, particles=32)"
    # The count at time t is Poisson with mean 1 + rate * t, and given a later count it is binomial.
    rates, counts = np.exp(LOG_RATES)[:, None], np.arange(30)
    weights = stats.poisson.pmf(counts, 1 + 2 * rates) * np.exp(-((4 - counts) ** 2 + LOG_RATES[:, None] ** 2) / 2)
    weights /= weights.sum()
    assert_mean(post.params["rate"][new], weights.sum(1) @ LOG_RATES, 0.05)
    assert_mean(post.params["rate"][new] ** 2, weights.sum(1) @ LOG_RATES**2, 0.07)
    assert_mean(post.states[new], (weights * counts * (1 + 1.5 * rates) / (1 + 2 * rates)).sum(), 0.07)
