"""The forward pass and the bridge on their own, against plain loops and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean
from reference import generator, indicator, solve
from scipy.linalg import expm
from scipy.special import logsumexp

import mjp_jax as mjp
from mjp_jax._backend.rng import Stream
from mjp_jax._numerics.bridge import bridge

RATES = np.array([[0, 2.0, 0.5], [0.3, 0, 0.4], [3.0, 0, 0]])


def by_loop(rates, times, log_likelihoods):
    logs, matrices = np.where(np.arange(len(rates)) == 0, 0, -np.inf), {}
    for gap, own in zip(np.diff(times, prepend=0).round(12), log_likelihoods, strict=True):
        if gap not in matrices:
            matrices[gap] = np.log(np.maximum(expm(generator(rates) * gap), 0), where=True)
        logs = logsumexp(logs[:, None] + matrices[gap], 0) + own
    return logsumexp(logs)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("kind", ["ordinary", "underflowing"])
def test_a_long_series(kind):
    """In the second, the early values all but rule out the state that the late ones need, and nothing leads back."""
    random, times = np.random.default_rng(0), np.delete(np.arange(1, 1500) * 0.1, [5, 700, 701])
    rates = RATES if kind == "ordinary" else np.triu(RATES) / 100
    values = random.normal(1, 1, len(times)) if kind == "ordinary" else np.where(times < 30, 2.0, 0)

    def log_likelihood(scale):
        noisy = mjp.Noisy(times, values, lambda value, state: -((value - state) ** 2) / 2)
        return mjp.marginal_log_likelihood(mjp.MJP(scale * rates, 0), noisy, 150.0)

    below, right, above = (
        by_loop(s * rates, times, -((values[:, None] - range(3)) ** 2) / 2) for s in (0.999, 1, 1.001)
    )
    value, slope = jax.jit(jax.value_and_grad(log_likelihood))(1.0)
    assert value == pytest.approx(right, rel=1e-5)
    assert slope == pytest.approx((above - below) / 0.002, rel=1e-3)


@pytest.mark.parametrize(("start", "end", "time"), [(0, 0, 1.5), (2, 1, 1e-9)])
def test_a_bridge(start, end, time):
    ends = (jnp.full(40_000, start), jnp.full(40_000, end), jnp.full(40_000, time))
    times, states, jumps = jax.jit(bridge, static_argnums=5)(
        Stream.from_key(KEY).branch(jnp.arange(40_000)), jnp.asarray(generator(RATES)), *ends, 40
    )
    states = np.vstack([np.full((1, 40_000), start), states])
    passed = ((times <= time / 3) & (np.arange(40)[:, None] < jumps)).sum(0)
    assert (states[jumps, np.arange(40_000)] == end).all()
    scale = max(1e-5 / time, 1)  # so short a time gives the same law as any other that is short
    answer = solve(indicator([start], 3), generator(RATES) * time * scale, [(1, indicator([end], 3))], 1, [1 / 3])
    assert_mean(
        (states[passed, np.arange(40_000), None] == range(3)).reshape(200, 200, 3), answer.probabilities[0], 0.005
    )
    assert_mean(jumps.reshape(200, 200), answer.jumps.sum() if scale == 1 else 2, 0.02)
