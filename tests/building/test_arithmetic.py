"""Numbers at the edge of what integers and float32 hold give the right value, or an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import FALSE_ALARM, KEY, assert_full_precision, assert_matches
from reference import generator, indicator
from scipy import stats

import mjp_jax as mjp
from mjp_jax._build.programs.tracing import example_state, trace_formula

TABLE = np.arange(10.0) + 1
FORMULAS = {
    "cube": (lambda x: x[0] ** 3 / (1000.0**3 + x[0] ** 3), lambda a, b: a**3 / (1000**3 + a**3)),
    "product first": (lambda x: x[0] * x[1] * 1e-3, lambda a, b: a * b / 1000),
    "integer result": (lambda x: jnp.array([x[0] * x[1], 1])[0], lambda a, b: a * b),
    "pairs": (lambda x: 0.5 * (x[0] * (x[0] - 1) // 2), lambda a, b: a * (a - 1) / 4),
    "orders": (lambda x: jnp.prod(x ** jnp.array([2, 1])), lambda a, b: a * a * b),
    "dot": (lambda x: x @ x, lambda a, b: a * a + b * b),
    "sum": (lambda x: x.sum(), lambda a, b: a + b),
    "cancelling": (lambda x: x[0] * x[1] - x[1] * x[0] + 1, lambda a, b: 1),
    "threshold": (lambda x: jnp.where(x[0] * x[1] > 10**9, 2.0, 1.0), lambda a, b: 1 + (a * b > 10**9)),
    "capped": (lambda x: jnp.minimum(x[0] * x[1], 10**9), lambda a, b: min(a * b, 10**9)),
    "index": (lambda x: jnp.asarray(TABLE)[jnp.minimum(x[0] * x[1], 9)], lambda a, b: TABLE[min(a * b, 9)]),
    "power of two": (lambda x: 2 ** (x[1] % 100), lambda a, b: 2.0 ** (b % 100)),
    "loop": (
        lambda x: jax.lax.fori_loop(0, 3, lambda i, p: p * (x[0] - i), jnp.int32(1)),
        lambda a, b: a * (a - 1) * (a - 2),
    ),
    "while": (
        lambda x: jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x[c[0]]), (0, jnp.int32(1)))[1],
        lambda a, b: a * b,
    ),
    "branch": (lambda x: jax.lax.cond(x[0] > 2, lambda: x[0] * x[1], lambda: x[0]), lambda a, b: a * b if a > 2 else a),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_integer_formulas_have_their_textbook_value(name):
    formula, textbook = FORMULAS[name]
    counts = [(2, 3), (1700, 3), (46_341, 46_341), (70_000, 90_070), (2 * 10**9, 10**9)]
    values = jax.jit(jax.vmap(trace_formula(formula, example_state(2))))(np.array(counts, np.int32))
    np.testing.assert_allclose(values, [float(textbook(*pair)) for pair in counts], rtol=1e-5)


def test_large_counts_reach_rates_likelihoods_and_intensities():
    model = mjp.ReactionNetwork([[1]], lambda x: x**3 * 1e-14, [100_000])
    evidence = [
        mjp.Noisy([1.0], [200_000], lambda y, x: -(y * x[0]) * 1e-10),
        mjp.Events([], lambda x: x[0] * x[0] * 1e-10),
    ]
    path = mjp.Path.from_jumps([0.0], [[100_000]], 1.0)
    assert mjp.log_density(model, path, evidence) == pytest.approx(-10 - 2 - 1)
    with pytest.raises(ValueError, match="overflow"):
        mjp.log_density(mjp.ReactionNetwork([[1]], lambda x: 1.0 * ((x * x) | 1), [100_000]), path)


@pytest.mark.parametrize("mean", [0.01, 3.0, 10.0, 130.0, 1e4, 6e7, 2.0**30])
def test_poisson_counts(mean):
    law, exact = mjp.PoissonCounts([mean]), stats.poisson(mean)
    draws = np.asarray(jax.jit(lambda law, keys: jax.vmap(law.sample)(keys))(law, jax.random.split(KEY, 400_000)))[:, 0]
    edges = np.unique(exact.ppf([1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999]))
    expected = np.diff(exact.cdf(edges), prepend=0, append=1) * len(draws)
    assert (
        stats.chisquare(np.bincount(np.searchsorted(edges, draws), minlength=len(expected)), expected).pvalue
        > FALSE_ALARM
    )
    assert mean < 100 or stats.chisquare(np.bincount(draws % 4)).pvalue > FALSE_ALARM
    counts = np.append(edges, [0, 127, 129]).astype(np.int32)
    np.testing.assert_allclose(jax.vmap(law.log_prob)(counts[:, None]), exact.logpmf(counts), rtol=1e-5, atol=2e-4)
    slope = jax.grad(lambda mean: mjp.PoissonCounts(mean).log_prob(counts[:1]))(mean)
    assert slope == pytest.approx(counts[0] / mean - 1, rel=1e-3)


def test_gradients_at_zeros():
    """Of a rate, a first probability, the intensity of events, and the rate of an observed jump."""

    def parts(p, xp):
        rates = xp.array([[0, 0.5, p[0], 0.1], [0, 0, 0.4, p[3]], [0.2, 0, 0, 0.3], [0, 0, 0, 0]])
        return rates, xp.array([1 - p[1], p[1], 0, 0]), xp.array([1.0, p[2], 2.0, 0.5])

    def ours(p):
        rates, first, intensity = parts(p, jnp)
        evidence = [mjp.InSet([1.0, 2.0], [[0, 1], [2]]), mjp.Events([0.5, 2.5], intensity), mjp.Entered([4.0], [3])]
        return mjp.marginal_log_likelihood(mjp.MJP(rates, first), evidence, 4.0)

    def exact(p):
        rates, first, intensity = parts(p, np)
        factors = [(0.5, intensity), (1, indicator([0, 1], 4)), (2, indicator([2], 4)), (2.5, intensity)]
        matrix = generator(rates) - np.diag(intensity)
        return reference.solve(first, matrix, [*factors, (4, rates * indicator([3], 4))], 4).log_likelihood

    expected = [(exact(1e-7 * step) - exact(np.zeros(4))) / 1e-7 for step in np.eye(4)]
    assert np.abs(expected).min() > 0.1
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(np.zeros(4)), expected, rtol=1e-3)


def test_a_chance_that_underflows_is_not_taken_for_impossible():
    def log_likelihood(rate, last):
        return mjp.marginal_log_likelihood(mjp.MJP(rate * np.eye(5, k=1), 1), mjp.Exact([1.0], [last]), 1.0)

    traced = jax.jit(log_likelihood)
    assert traced(1e-6, 4) == pytest.approx(np.log(1e-18 / 6))
    assert traced(1e-6, 0) == -np.inf
    assert traced(500.0, 1) == pytest.approx(-500)
    assert np.isnan(traced(1e-14, 4))
    assert log_likelihood(1e-14, 4) == pytest.approx(np.log(1e-42 / 6))


def test_one_of_two_streams_may_be_missing():
    values = np.array([[0.1, np.nan], [np.nan, 2.2], [np.nan, np.nan], [0.8, 1.9]])
    times, rates = [0.5, 1.0, 1.5, 2.0], [[0, 1.0], [2.0, 0]]

    def ours(sd):
        terms = lambda value, state: jax.scipy.stats.norm.logpdf(value, state * jnp.array([1, 2]), sd)  # noqa: E731
        return mjp.marginal_log_likelihood(mjp.MJP(rates, 0), mjp.Noisy(times, values, terms, skip_missing=True), 2.0)

    def exact(sd):
        factors = np.nanprod(stats.norm.pdf(values[:, None], [[0, 0], [1, 2]], sd), -1)
        return reference.solve([1, 0], generator(rates), list(zip(times, factors, strict=True)), 2).log_likelihood

    value, slope = jax.jit(jax.value_and_grad(ours))(0.7)
    assert (value, slope) == pytest.approx((exact(0.7), (exact(0.7001) - exact(0.6999)) / 2e-4), rel=1e-4)


def test_a_short_table_is_refused_unless_the_read_is_unused():
    model, short = mjp.MJP(np.ones((3, 3)) - np.eye(3), 0), jnp.array([0.0, 1.0])

    def log_likelihood(function):
        return mjp.marginal_log_likelihood(model, mjp.Noisy([1.0], [1], function), 1.0)

    for function in (
        lambda value, state: -short[state],
        lambda value, state: -short[value + 1] * state,
        lambda value, state: jnp.where(jnp.array([True, False])[state], 0, -1.0),
        lambda value, state: -short[jnp.array([state, value])].sum(),
    ):
        with pytest.raises(ValueError, match="past the end"):
            log_likelihood(function)
    with pytest.raises(ValueError, match="past the end"):
        jax.grad(lambda scale: log_likelihood(lambda value, state: (scale * short)[state]))(1.0)
    with pytest.raises(ValueError, match=r"intensity reads past the end.*\(2\)"):
        mjp.marginal_log_likelihood(model, mjp.Events([], lambda state: short[state]), 1.0)
    child = mjp.ReactionNetwork([[1]], lambda counts, parent: short[parent][None], [0])
    with pytest.raises(ValueError, match=r"node 'Y'.*past the end"):
        mjp.simulate(KEY, mjp.CTBN({"X": model, "Y": child}, {"Y": ["X"]}), 1.0)
    masked = log_likelihood(lambda value, state: jnp.where(state < 2, -short[state], -1))
    assert masked == log_likelihood(lambda value, state: -jnp.minimum(state, 1.0))


CAUSES = np.array([[0, 1.0, 0.3, 0.1], [0.5, 0, 0.2, 0.9], [0.4, 0, 0, 0.6], [0, 0, 0, 0]])


@pytest.mark.parametrize(
    ("method", "smooth"),
    [
        (mjp.FFBS(), False),
        *(pytest.param(*case, marks=pytest.mark.ci) for case in [(mjp.PGAS(8), True), (mjp.ConditionalSMC(8), False)]),
        *(pytest.param(method, True, marks=pytest.mark.slow) for method in (mjp.FFBS(), mjp.ConditionalSMC(8))),
    ],
)
def test_entry_into_a_set(method, smooth):
    factor = lambda t, xp=np: 1 + smooth * xp.sin(3 * t) * np.array([0, 0.5, 0.9, 0.2])  # noqa: E731
    model = mjp.MJP(CAUSES, 0, modulation=mjp.Smooth(lambda t: factor(t, jnp), 2.0) if smooth else None)
    evidence, at = mjp.Entered([0.7, 2.0], [{1, 2}, {2, 3}]), [0.69, 0.7, 1.99, 2.0]
    factors = [(t, CAUSES * factor(t) * indicator(states, 4)) for t, states in [(0.7, [1, 2]), (2, [2, 3])]]
    answer = reference.solve([1, 0, 0, 0], lambda t: generator(CAUSES * factor(t)), factors, 2.5, at, smooth=smooth)
    post = mjp.sample(KEY, model, evidence, 2.5, at=at, method=method, draws=400)
    assert_matches(post, answer._replace(jumps=answer.jumps.sum() + 2))
    if not smooth:
        assert mjp.marginal_log_likelihood(model, evidence, 2.5) == pytest.approx(answer.log_likelihood, abs=1e-5)
        assert mjp.marginal_log_likelihood(model, [evidence, mjp.ObservedPath([0.5], [1], end=1.0)], 2.5) == -np.inf


def test_every_matrix_product_has_full_precision():
    path, seen = mjp.Path.from_jumps([0, 0.5], [0, 1], 1.0), mjp.Exact([1.0], [1])

    def everything(rate):
        rates = rate * (np.ones((20, 20)) - np.eye(20))
        model, smooth = (
            mjp.MJP(rates, 0),
            mjp.MJP(rates, 0, modulation=mjp.Smooth(lambda t: jnp.ones(2) @ jnp.array([t, 1]), 2)),
        )
        return mjp.marginal_log_likelihood(model, seen, 1.0) + mjp.log_density(smooth, path)

    def step(rate):
        sampler = mjp.path_sampler(mjp.MJP(rate * (np.ones((20, 20)) - np.eye(20)), 0), seen, 1.0, method=mjp.FFBS())
        return sampler.step(KEY, sampler.init(None, KEY))[0].position.transition_counts()

    assert_full_precision(jax.grad(everything), 1.0)
    assert_full_precision(step, 1.0)
