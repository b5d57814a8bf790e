"""In a fit, only a true zero of the density rejects a proposal in silence; and chains start apart."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean
from jax.scipy.stats import norm, poisson

import mjp_jax as mjp
from mjp_jax._engines.filter import particle_filter
from mjp_jax._engines.filter.observe import observe
from mjp_jax._tasks.starts import Starter

FLIP = np.array([[0, 1.0], [1.0, 0]])
VISITS = mjp.Exact([1.0, 2.0], [1, 0])
METHODS = [
    pytest.param(mjp.MarginalNUTS(), marks=pytest.mark.ci, id="MarginalNUTS"),
    pytest.param(mjp.ZhangRao(), marks=pytest.mark.slow, id="ZhangRao"),
    pytest.param(mjp.FFBS(), marks=pytest.mark.slow, id="Gibbs"),
    pytest.param(mjp.PMMH(16), marks=pytest.mark.slow, id="PMMH"),
]


def with_switches(switches, p):
    """Past p = 0.5, each switch turns on one kind of trouble. They are arrays, so all kinds share compiled code."""
    rate, first, noise = jnp.where(p > 0.5, switches, 0)
    model = mjp.MJP((jnp.exp(p) + rate) * FLIP, jnp.array([0.5 + first, 0.5]))
    return model, [VISITS, mjp.Noisy([0.5], [0.0], lambda value, state: noise * state)]


def fit_with(method, switches=(0, 0, 0), beyond=0.0):
    def log_prior(beyond, p):
        return -(p**2) / 2 + jnp.where(p > 0.5, beyond, 0)

    build, prior = (
        jax.tree_util.Partial(with_switches, jnp.array(switches, float)),
        jax.tree_util.Partial(log_prior, jnp.array(beyond)),
    )
    return mjp.fit(KEY, build, 2.0, init=0.0, log_prior=prior, method=method, chains=16, draws=400, warmup=100)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")
def test_nan_is_an_error_a_negative_rate_is_told_and_a_zero_prior_rejects(method, recwarn):
    for trouble in ({"switches": row} for row in [(np.nan, 0, 0), (np.inf, 0, 0), (0, np.nan, 0), (0, 0, np.nan)]):
        with pytest.raises(ValueError, match="NaN"):
            fit_with(method, **trouble)
    with pytest.raises(ValueError, match="NaN"):
        fit_with(method, beyond=np.nan)
    with pytest.warns(mjp.ConvergenceWarning, match="made no valid model"):
        fit_with(method, (-1e3, 0, 0))
    recwarn.clear()
    post = fit_with(method, (np.nan, 0, 0), beyond=-np.inf)
    assert not [each for each in recwarn if "valid model" in str(each.message)]
    grid = np.linspace(-6, 0.5, 6500, endpoint=False) + 5e-4
    weights = np.exp(-(grid**2) / 2) * (1 - np.exp(-2 * np.exp(grid)))
    assert_mean(post.params, weights @ grid / weights.sum(), 0.03)


@pytest.mark.ci
def test_a_nan_that_only_some_particles_meet_is_an_error():
    def build(p):
        by_hand = lambda seen, counts: seen * jnp.log(0.1 * counts[0]) - 0.1 * counts[0]  # noqa: E731
        return mjp.ReactionNetwork([[1]], lambda counts: jnp.exp(p)[None], [0]), mjp.Noisy([1.0], [0], by_hand)

    with pytest.raises(ValueError, match=r"observation 0.*NaN"):
        mjp.fit(KEY, build, 1.0, init=2.5, log_prior=lambda p: -((p - 1) ** 2) / 2, method=mjp.PMMH(32), chains=4)
    estimate = jax.jit(lambda p: mjp.particle_log_likelihood(KEY, *build(p), 1.0))
    assert np.isnan(estimate(0.0))
    assert estimate(4.0) == pytest.approx(np.exp(4) * np.expm1(-0.1), abs=0.2)


@pytest.mark.ci
def test_a_weight_that_arrives_as_nan_is_an_error_and_not_a_zero(monkeypatch):
    """Every known cause of a NaN is flagged where it arises, so one is planted."""

    def spoiled(problem, gap, walkers, *rest):
        return observe(problem, gap, walkers._replace(log_weights=walkers.log_weights.at[0].set(jnp.nan)), *rest)

    monkeypatch.setattr(particle_filter, "observe", spoiled)
    # No other test has this many particles, and so none shares the compiled code.
    with pytest.raises(ValueError, match="is NaN or"):
        mjp.particle_log_likelihood(KEY, mjp.MJP(FLIP, 0), VISITS, 2.0, particles=37)


@pytest.mark.slow
def test_particles_that_explode_do_not_cut_the_posterior_off():
    """Any arrival early on explodes, which the count of zero rules out. The count at the end is negative binomial."""

    def build(p):
        model = mjp.ReactionNetwork([[1], [1]], lambda counts: jnp.array([jnp.exp(p), 30.0 * counts[0]]), [0])
        return model, mjp.Noisy([1.0], [0], lambda seen, counts: poisson.logpmf(seen, counts[0] + 0.1))

    with pytest.warns(mjp.ConvergenceWarning, match=r"in [\d,]+ of 8,000 filter runs.*conditional on"):
        post = mjp.fit(
            KEY, build, 1.0, init=-4.0, log_prior=lambda p: norm.logpdf(p, -3, 1.5), chains=16, draws=500, warmup=150
        )
    grid = np.linspace(-12, 4, 4001)
    weights = np.exp(-(((grid + 3) / 1.5) ** 2) / 2 - np.exp(grid) * (1 + np.log(1 - 1 / np.e) / 30))
    assert_mean(np.exp(post.params), weights @ np.exp(grid) / weights.sum(), 0.008)


def test_under_a_trace_only_parameters_out_of_range_have_no_density():
    path = mjp.Path.from_jumps([0, 0.7, 1.5], [0, 1, 0], 2.0)

    @jax.jit
    def both(switches):
        model, evidence = with_switches(switches, 1.0)
        return jnp.stack([mjp.marginal_log_likelihood(model, evidence, 2.0), mjp.log_density(model, path, evidence)])

    assert np.isfinite(both(np.zeros(3))).all()
    assert (both(np.array([-9.0, 0, 0])) == -np.inf).all()
    for switches in [(np.inf, 0, 0), (np.nan, 0, 0), (0, np.nan, 0), (0, 0, np.nan)]:
        assert np.isnan(both(np.array(switches))).all()


@pytest.mark.parametrize("method", METHODS)
def test_chains_that_start_apart_reveal_a_second_mode(method):
    def fit(**options):
        build = lambda p: (mjp.MJP(jnp.exp(p**2 - 0.5) * FLIP, 0), VISITS)  # noqa: E731
        log_prior = lambda p: -8 * jnp.minimum((jnp.abs(p) - 0.8) ** 2 / 0.02, 5 + jnp.abs(jnp.abs(p) - 0.8))  # noqa: E731
        return mjp.fit(KEY, build, 2.0, init=0.8, log_prior=log_prior, method=method, warmup=60, draws=150, **options)

    with pytest.warns(mjp.ConvergenceWarning) as caught:
        apart = fit()
    assert (apart.params < 0).any()
    assert (apart.params > 0).any()
    assert isinstance(method, mjp.PMMH | mjp.ZhangRao) or any("disagree" in str(each.message) for each in caught)
    assert (fit(spread=0).params > 0).all()
    assert (fit(starts=np.full(8, -0.8)).params < 0).all()


@pytest.mark.ci
@pytest.mark.parametrize("example", [mjp.examples.chain(3, 10, 5), mjp.examples.eyam()], ids=["finite", "counts"])
def test_the_search_s_first_paths_differ(example, monkeypatch):
    monkeypatch.setattr("mjp_jax._tasks.task.EasyStarter.of", lambda *_: None)
    found, paths = [], Starter.paths
    monkeypatch.setattr(Starter, "paths", lambda *arguments: found.append(paths(*arguments)) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mjp.sample(KEY, *example[:3], method=mjp.PGAS(), chains=16)
    assert len(np.unique(found[0].ticks[0, 1])) == 16


@pytest.mark.ci
def test_a_scout_tells_growth_without_bound_from_many_jumps():
    def sample(propensities):
        evidence = mjp.Noisy([10.0], [50_000.0], lambda seen, counts: -((seen - counts[0]) ** 2) / 1e7)
        return mjp.sample(
            KEY, mjp.ReactionNetwork([[1]], propensities, [5]), evidence, 10.0, chains=2, draws=2, warmup=0
        )

    with pytest.raises(ValueError, match="explodes"):
        sample(lambda counts: 2.0 * counts + 0.0)
    with warnings.catch_warnings(action="ignore", category=mjp.ConvergenceWarning):
        assert (np.abs(sample(lambda counts: 0.0 * counts + 5000.0).jumps - 50_000) < 1200).all()
