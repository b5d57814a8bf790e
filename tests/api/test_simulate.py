"""The pure way to simulate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean, one_hot
from reference import generator, solve

import mjp_jax as mjp

RATES = np.array([[0, 2.0, 0.5], [0.3, 0, 0.4], [3.0, 0, 0]])
KEYS = jax.random.split(KEY, 8000)


def many(capacity):
    def one(key, scale):
        return mjp.try_simulate(key, mjp.MJP(scale * RATES, 0), 2.0, capacity=capacity)

    return jax.jit(jax.vmap(one))


def test_the_law_overflow_and_faults_under_traced_rates():
    scales, ample = jnp.tile(jnp.array([1.0, 3.0]), len(KEYS) // 2), many(64)
    whole = jax.device_get(ample(KEYS, scales))
    assert whole.valid.all()
    for index, scale in enumerate(scales[:2]):
        answer, path = solve([1, 0, 0], generator(float(scale) * RATES), [], 2, [0.7]), whole.path[index::2]
        assert_mean(one_hot(path.state_at([0.7]), 3)[:, None], answer.probabilities, 0.01)
        assert_mean(path.transition_counts()[:, None], answer.jumps, 0.03)

    tight = jax.device_get(many(3)(KEYS, scales))
    assert 0.2 < tight.valid.mean() < 0.8
    assert not tight.fault.any()
    np.testing.assert_array_equal(tight.overflow, whole.path.jumps > 3)
    np.testing.assert_array_equal(tight.valid, ~tight.overflow)
    np.testing.assert_array_equal(tight.capacity_needed, whole.path.jumps)
    np.testing.assert_array_equal(tight.path.dwell()[tight.valid], whole.path.dwell()[tight.valid])

    broken = ample(KEYS, scales.at[:3].set(jnp.array([-1, np.nan, np.inf])))
    np.testing.assert_array_equal(broken.fault, np.arange(len(KEYS)) < 3)
    np.testing.assert_array_equal(broken.valid, ~broken.fault)


def test_it_exports_for_cuda_with_no_callback():
    def run(key, rates):
        return jax.tree.leaves(mjp.try_simulate(key, mjp.examples.eyam(*rates).model, 4.0))

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(KEY, np.array([0.02, 3.0]))
    assert "custom_call" not in exported.mlir_module()


def test_a_model_that_is_known_to_be_invalid_is_refused():
    with pytest.raises(ValueError, match="negative"):
        mjp.try_simulate(KEY, mjp.MJP(-RATES, 0), 2.0)
    with pytest.raises(ValueError, match="capacity must be"):
        mjp.try_simulate(KEY, mjp.MJP(RATES, 0), 2.0, capacity=0)


@pytest.mark.ci
def test_it_draws_what_simulate_draws_and_reports_an_explosion():
    model = mjp.examples.toy().model
    for name, path in mjp.try_simulate(KEY, model, 1.0, capacity=300).path.items():
        np.testing.assert_array_equal(path.times, mjp.simulate(KEY, model, 1.0, capacity=300)[name].times)
    growth = mjp.ReactionNetwork([[1]], lambda counts: 1.0 * counts**2, [5])
    result = mjp.try_simulate(KEY, growth, 10.0, memory_limit=2**22)
    assert result.fault and not result.valid
