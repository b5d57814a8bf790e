"""A report whose mean is a parameter times a count has a gradient where that count is 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean
from jax.scipy.stats import nbinom, poisson
from scipy import special, stats

import mjp_jax as mjp
from mjp_jax._build.programs.tracing import example_state, trace_formula

ARRIVALS = mjp.ReactionNetwork([[1]], lambda counts: jnp.ones(1), [0])


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    ("formula", "slopes"),
    [
        (lambda mean: poisson.logpmf(0, mean), [0, -2]),
        (lambda mean: nbinom.logpmf(0, 4, 4 / (4 + mean)), [0, -8 / 5]),
        (lambda mean: jax.scipy.special.xlog1py(mean > 0, mean - 1), [0, 2]),
    ],
)
def test_zero_times_a_logarithm_has_no_slope(formula, slopes, derivative):
    def values(share, count):
        return trace_formula(lambda count: formula(share * count), example_state(0))(count)

    found = jax.jit(jax.vmap(derivative(values), (None, 0)))(0.5, np.array([0, 2], np.int32))
    np.testing.assert_allclose(found, slopes, rtol=1e-5)


def reports(share):
    return lambda value, count: poisson.logpmf(value, share * count.sum())


@pytest.mark.ci
def test_the_gradient_of_a_density_under_poisson_reports():
    path = mjp.Path.from_jumps([0, 1.2, 1.5], [[0], [1], [2]], 2.0)

    def density(share):
        evidence = [mjp.JumpCounts([0, 1, 2], [0, 3], [0], reports(share)), mjp.Noisy([0.5], [0], reports(share))]
        return mjp.log_density(ARRIVALS, path, evidence)

    assert jax.jit(jax.grad(density))(0.5) == pytest.approx(3 / 0.5 - 2, rel=1e-5)


@pytest.mark.ci
def test_a_node_is_not_weighed_by_the_reports_on_its_like():
    """They share code, and the report would be impossible at the count of the node that has none."""
    model = mjp.CTBN({"seen": ARRIVALS, "unseen": ARRIVALS})
    path = {"seen": mjp.Path.from_jumps([0, 0.5], [[0], [1]], 2.0), "unseen": mjp.Path.from_jumps([0], [[0]], 2.0)}

    def density(share):
        return mjp.log_density(model, path, {"seen": mjp.Noisy([1.0], [3], reports(share))})

    assert jax.jit(jax.grad(density))(0.5) == pytest.approx(3 / 0.5 - 1, rel=1e-5)


@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "method",
    [
        pytest.param(mjp.ConditionalSMC(16), marks=pytest.mark.ci, id="NUTS"),
        pytest.param(None, marks=pytest.mark.slow, id="default"),
    ],
)
def test_a_fit_of_the_share_under_poisson_reports(method):
    values, counts, points = np.array([0, 2, 0, 1]), np.arange(30)[:, None, None], np.linspace(-6, 6, 241)

    def build(value):
        return ARRIVALS, mjp.JumpCounts(np.arange(5), values, [0], reports(jnp.exp(value)))

    by_value = (stats.poisson.pmf(counts, 1) * stats.poisson.pmf(values[:, None], np.exp(points) * counts)).sum(0)
    weights = special.softmax(np.log(by_value).sum(0) - points**2 / 2)
    options = {"method": method, "chains": 16, "draws": 400, "warmup": 200}
    post = mjp.fit(KEY, build, 4.0, init=0.0, log_prior=lambda value: -(value**2) / 2, **options)
    assert_mean(post.params, weights @ points, 0.03)
    assert_mean(post.params**2, weights @ points**2, 0.03)
