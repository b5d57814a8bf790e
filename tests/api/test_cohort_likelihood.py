"""Rates and terms by subject, traced intervals, minibatches, and rows with their own rates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import KEY, assert_mean
from reference import generator, indicator
from scipy.linalg import expm

import mjp_jax as mjp

RATES = np.array([[0, 1.0, 0.1], [0.8, 0, 0.3], [0, 0, 0]])
OWN = np.array([RATES, 3 * RATES, RATES.T])
VISITS = mjp.Exact([1, 2, 1, 3, 0.5], [1, 2, 0, 1, 1], subjects=list("ccaab"))
ENDS = np.array([3.0, 1.0, 2.5])


def by_reference(rates, factor=lambda t: 1):
    rows = [[(1, 0), (3, 1)], [(0.5, 1)], [(1, 1), (2, 2)]]
    seen = ([(t, indicator([s], 3)) for t, s in own] + [(0.7, np.ones(3))] for own in rows)
    return [
        reference.solve([1, 0, 0], lambda t, own=own: generator(own) * factor(t), factors, end)
        for own, factors, end in zip(rates, seen, ENDS, strict=True)
    ]


def test_rates_and_terms_by_subject():
    cohort, rates = mjp.Cohort(list("abc"), VISITS, weights=[1, 2, 0.5]), OWN + np.triu(np.ones((3, 3)), 1) / 10
    model = mjp.MJP(mjp.BySubject(rates), 0, modulation=mjp.Piecewise([0.7], [2.0]))
    right = np.array([each.log_likelihood for each in by_reference(rates, lambda t: 1 + (t > 0.7))]) * [1, 2, 0.5]
    np.testing.assert_allclose(mjp.marginal_log_likelihood(model, cohort, ENDS, by_subject=True), right, rtol=1e-5)
    with pytest.raises(ValueError, match=r"BySubject\(rates\)"):
        mjp.marginal_log_likelihood(mjp.MJP(rates, 0), cohort, ENDS)
    with pytest.raises(ValueError, match="rates for 2 subjects, but the Cohort has 3"):
        mjp.marginal_log_likelihood(mjp.MJP(mjp.BySubject(rates[:2]), 0), cohort, ENDS)


@pytest.mark.ci
@pytest.mark.parametrize("method", [mjp.Direct(), mjp.FFBS()], ids=["Direct", "FFBS"])
def test_paths_at_each_subject_s_rates(method):
    rates = OWN + np.triu(np.ones((3, 3)), 1) / 10
    post = mjp.sample(
        KEY, mjp.MJP(mjp.BySubject(rates), 0), mjp.Cohort(list("abc"), VISITS), ENDS, method=method, draws=200
    )
    assert_mean(post.dwell, [each.dwell for each in by_reference(rates)], 0.01)


def test_traced_ends_with_their_derivatives():
    intensity, events = np.array([0.5, 2.0, 1.0]), [1.2, 2.0]
    leaking = generator(RATES) - np.diag(intensity)

    def right(t_min, t_max):
        first, second, third = (expm(leaking * gap) for gap in np.diff([t_min, *events, t_max]))
        return np.log(((first[0] * intensity) @ second * intensity) @ third.sum(1))

    def ours(ends):
        return mjp.marginal_log_likelihood(mjp.MJP(RATES, 0), mjp.Events(events, intensity), ends[1], t_min=ends[0])

    ends = np.array([[0.5, 3.0], [-40.0, 2.5], [1.5, 3.0], [3.0, 1.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(ends)
    np.testing.assert_allclose(values[:2], [right(*own) for own in ends[:2]], rtol=1e-5)
    np.testing.assert_allclose(
        slopes[0], [(right(*ends[0] + h) - right(*ends[0] - h)) / 2e-5 for h in 1e-5 * np.eye(2)], rtol=1e-4
    )
    assert np.isnan(values[2:]).all()  # an event before the start, and an end before it
    with pytest.raises(ValueError, match="only marginal_log_likelihood"):
        jax.jit(lambda end: mjp.simulate(KEY, mjp.MJP(RATES, 0), end))(1.0)


def test_minibatches_of_a_ragged_cohort():
    names, ends = np.array(list("abcde")), np.array([3.0, 1.0, 2.5, 2.0, 4.0])
    evidence = [
        VISITS,
        mjp.Noisy([0.2, 0.4, 0.9], [1.0, 0.3, 2.0], lambda y, state: -((y - state) ** 2), subjects=list("ddb")),
        mjp.Entered([1.5], [2], subjects=["d"]),
        mjp.ObservedPath([0, 1, 2.5], [1, 0, 1], subjects=list("eee")),
    ]
    cohort = mjp.Cohort(names, evidence, initial=[0, 1, 0, 0, 1], weights=[1, 2, 1, 1, 3])
    model = mjp.MJP(RATES, 0, modulation=mjp.Piecewise([0, 0.5, 1], [2, 0.5, 3], subjects=list("aad")))
    whole, index = mjp.marginal_log_likelihood(model, cohort, ends, by_subject=True), np.array([[4, 0], [3, 3], [2, 1]])

    def terms(index):
        return mjp.marginal_log_likelihood(model, cohort.minibatch(index), jnp.asarray(ends)[index], by_subject=True)

    found = jax.jit(jax.vmap(terms))(np.vstack([index, [0, 5]]))
    np.testing.assert_allclose(found[:3], whole[index], rtol=1e-5)
    assert np.isnan(found[3]).all()
    np.testing.assert_allclose(terms(index[0]), whole[index[0]], rtol=1e-5)
    assert whole[4] == pytest.approx(3 * (np.log(0.8) - 1.1 * 4), rel=1e-5)


@pytest.mark.parametrize(
    "kind", ["usual", *(pytest.param(kind, marks=pytest.mark.ci) for kind in ("stiff", "underflowing"))]
)
def test_rows_with_their_own_gaps_and_rates(kind, float64):
    """A visit with a noisy state, then a death or a second visit."""
    random, count = np.random.default_rng(0), 400
    age, gaps, values = random.normal(size=count), random.uniform(0.1, 2, (count, 2)), random.normal(0.5, 1, count)
    age[0], dies, who = (
        {"usual": 0, "stiff": 8, "underflowing": -900}[kind],
        np.arange(count) % 3 == 0,
        np.arange(count),
    )
    evidence = [
        mjp.Noisy(gaps[:, 0], values, lambda y, state: -((y - state) ** 2), subjects=who),
        mjp.Entered(gaps.sum(1)[dies], np.full(dies.sum(), 2), subjects=who[dies]),
        mjp.Exact(gaps.sum(1)[~dies], np.ones((~dies).sum()), subjects=who[~dies]),
    ]

    def ours(effect):
        model = mjp.MJP(mjp.BySubject(jnp.exp(effect * age)[:, None, None] * RATES), 0)
        return mjp.marginal_log_likelihood(model, mjp.Cohort(who, evidence), gaps.sum(1))

    def right(effect):
        rates = np.exp(effect * age)[:, None, None] * generator(RATES)
        first, second = (expm(rates * own[:, None, None]) for own in gaps.T)
        law = np.einsum("si,sij->sj", first[:, 0] * np.exp(-((values[:, None] - range(3)) ** 2)), second)
        return np.log(np.where(dies, (law * rates[:, :, 2]).sum(1), law[:, 1])).sum()

    value, slope = jax.jit(jax.value_and_grad(ours))(0.5)
    assert value == pytest.approx(right(0.5), rel=1e-11)
    assert slope == pytest.approx((right(0.5 + 1e-5) - right(0.5 - 1e-5)) / 2e-5, rel=1e-6)
    if kind == "stiff":
        curvature = (right(0.5 + 1e-4) - 2 * right(0.5) + right(0.5 - 1e-4)) / 1e-8
        assert jax.jit(jax.hessian(ours))(0.5) == pytest.approx(curvature, rel=1e-4)
