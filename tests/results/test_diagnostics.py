"""R-hat and ESS equal ArviZ's, and the warning sees trouble without crying wolf."""

import dataclasses

import arviz
import jax
import numpy as np
import pytest
from helpers import KEY
from scipy.signal import lfilter

import mjp_jax as mjp
from mjp_jax._results import diagnostics
from mjp_jax._results.verdict import find_trouble


def autoregressive(random, memory, *shape):
    noise = random.normal(size=(shape[0], shape[1] + 500, *shape[2:]))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 500:]


def spoiled(kind, chains):
    random, quarter = np.random.default_rng(chains), chains // 4
    draws = random.normal(size=(chains, 1000))
    if kind == "narrow":
        draws[:quarter] *= 0.1
    elif kind == "frozen at the centre":
        draws[: max(chains // 8, 1)] = 0
    elif kind == "heavy tails, shifted":
        draws[:quarter] -= 2
        draws = np.exp(2 * draws)
    elif kind == "slightly shifted":
        draws[:quarter] += 0.5
    elif kind == "drifting":
        draws += np.linspace(0, 1, 1000)
    elif kind in ("nan", "inf"):
        draws[:quarter] += 10
        draws[0, 0] = float(kind)
    elif kind == "slow":
        draws = autoregressive(random, 0.997, chains, 1000)
    elif kind == "all frozen":
        draws[:] = 0.3
    return draws


KINDS = ["narrow", "frozen at the centre", "heavy tails, shifted", "slightly shifted", "drifting", "slow", "inf"]


@pytest.mark.parametrize("kind", [*KINDS, "ties", "antithetic", "odd", "short"])
def test_the_diagnostics_equal_arviz_s(kind):
    random = np.random.default_rng(0)
    draws = {
        "ties": np.round(autoregressive(random, 0.8, 4, 300)),
        "antithetic": autoregressive(random, -0.6, 4, 300),
        "odd": autoregressive(random, 0.5, 3, 101),
        "short": autoregressive(random, 0.9, 5, 13),
    }.get(kind, spoiled(kind, 8))
    assert diagnostics.rhat(draws) == pytest.approx(arviz.rhat(draws))
    assert diagnostics.ess(draws) == pytest.approx(arviz.ess(draws))
    assert diagnostics.ess_tail(draws) == pytest.approx(arviz.ess(draws, method="tail", prob=(0.05, 0.95)))
    assert kind == "inf" or diagnostics.mcse(draws) == pytest.approx(arviz.mcse(draws))


@pytest.mark.parametrize("chains", [4, 8, 256])
@pytest.mark.parametrize("kind", [*KINDS, "nan", "all frozen"])
def test_trouble_is_found_among_many_healthy_quantities(kind, chains):
    healthy = np.random.default_rng(0).normal(size=(chains, 1000, 12))
    labelled = [("dwell", healthy), ("params", np.stack([healthy[..., 0], spoiled(kind, chains)], -1))]
    assert "params(1,)" in find_trouble(labelled, lambda name, index: f"{name}{index}")
    if kind not in ("nan", "all frozen"):
        assert "jumps" in find_trouble([("dwell", healthy), ("jumps", spoiled(kind, chains))])


@pytest.mark.parametrize(
    ("chains", "length", "memory"), [(4, 500, 0.4), (8, 1000, 0.85), (256, 1000, 0.95), (256, 40, 0.3)]
)
def test_healthy_runs_seldom_warn(chains, length, memory):
    random, warnings = np.random.default_rng(0), 0
    for _ in range(20):
        draws = autoregressive(random, memory, min(chains, 64), length, 12)
        labelled = [("dwell", np.exp(draws[..., :4])), ("states", draws[..., 4:8] > 2.5), ("params", draws[..., 8:])]
        warnings += find_trouble(labelled) is not None
    assert warnings <= 1


def test_a_posterior_reports_nan_and_frozen_parameters_as_unknown():
    post = mjp.sample(KEY, mjp.MJP([[0, 1.0], [2.0, 0]], 0), None, 1.0, method=mjp.FFBS(), chains=8, draws=100)
    post = dataclasses.replace(post, params={"stuck": np.ones((8, 100))}, statistic=spoiled("nan", 8))
    assert np.isnan([post.rhat().params["stuck"], post.rhat().statistic, post.ess().statistic]).all()
    assert post.summary().rhat.isna().all()
    assert post.rhat().states[0] == 1  # the first state is known
    assert post.ess_tail().dwell[0] == pytest.approx(arviz.ess(post.dwell[..., 0], method="tail", prob=(0.05, 0.95)))
    series = post.dwell[..., 0].astype(float)
    for name in ("ess", "rhat", "mcse"):
        assert getattr(post, name)().dwell[0] == pytest.approx(getattr(arviz, name)(series))
    assert post.summary("dwell").loc["dwell[0]", "mean"] == pytest.approx(series.mean())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mjp_jax.ConvergenceWarning")
def test_slow_but_sound_runs_do_not_warn():
    for seed in range(3):
        post = mjp.sample(jax.random.key(seed), *mjp.examples.chain(3, 50, 5)[:3], method=mjp.PGAS(5))
        assert 1.01 < post.rhat().jumps["X1"] < 1.1
    random, times = np.random.default_rng(0), np.arange(1, 10_001) / 100
    values = np.cumsum(random.random(len(times)) < 0.002) % 2 + 0.3 * random.normal(size=len(times))
    evidence = mjp.Noisy(times, values, lambda value, state: -((value - state) ** 2) / 0.18)
    post = mjp.sample(KEY, mjp.MJP([[0, 0.2], [0.2, 0]], 0), evidence, 100.0, method=mjp.FFBS(), chains=32)
    assert post.rhat().dwell.max() < 1.01


@pytest.mark.parametrize("at_zero", [4, 6, 8, 12])
def test_chains_stuck_on_either_of_two_values_are_noticed(at_zero):
    draws = np.broadcast_to((np.arange(16) >= at_zero)[:, None], (16, 200)).astype(np.int32)
    assert "states" in find_trouble([("states", draws)])
