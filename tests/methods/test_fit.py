"""The joint posterior of parameters and paths, against quadrature of the exact likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import KEY, assert_full_precision, assert_mean, one_hot
from reference import Joint, generator, indicator

import mjp_jax as mjp
from mjp_jax._backend import devices
from mjp_jax._mcmc.surrogate import Surrogate, fit_surrogate
from mjp_jax._run import compiled as runner

TIMES = np.array([0.4, 1.0, 1.3, 2.1, 2.6, 3.0])
VALUES = np.array([0.1, 1.2, 2.2, 0.3, 1.9, 1.1])
SLOW = pytest.mark.slow
METHODS = [mjp.MarginalNUTS(), mjp.ZhangRao(), mjp.FFBS(), mjp.PMMH(64)]
NAMES = ["chosen", "MarginalNUTS", "ZhangRao", "NUTS given the path", "PMMH"]


def normal_prior(params):
    return -sum((leaf**2).sum() for leaf in jax.tree.leaves(params)) / 2


def cycle(log_rate, xp):
    return xp.array([[0, 1, 0.2], [0, 0, 1.0], [0.5, 0, 0]]) * xp.exp(log_rate / 2)


def log_noise(value, state, log_sd, xp):
    return -(((value - state) / xp.exp(log_sd - 0.5)) ** 2) / 2 - log_sd


def build_noisy(values, params):
    noise = lambda value, state: log_noise(value, state, params["sd"], jnp)  # noqa: E731
    first = jax.nn.softmax(jnp.array([params["rate"], 0, 0]))
    return mjp.MJP(cycle(params["rate"], jnp), first), mjp.Noisy(TIMES, values, noise)


def fit_noisy(key, values, method, **options):
    build = jax.tree_util.Partial(build_noisy, jnp.asarray(values))
    return mjp.fit(
        key, build, 3.5, init={"rate": 0.0, "sd": 0.0}, log_prior=normal_prior, method=method, at=[1.6, 3.4], **options
    )


def quadrature(grid, answer_at):
    """Posterior weights on the grid, and the answers averaged under them."""
    answers = [answer_at(*point) for point in grid]
    weights = np.exp([answer.log_likelihood for answer in answers] - (grid**2).sum(1) / 2)
    weights /= weights.sum()
    return weights, reference.Answer(
        *(np.tensordot(weights, np.array(field), 1) for field in zip(*answers, strict=True))
    )


@pytest.fixture(scope="module")
def noisy_posterior():
    def answer_at(rate, sd):
        factors = [
            (t, np.exp(log_noise(value, np.arange(3), sd, np)) + 1e-40) for t, value in zip(TIMES, VALUES, strict=True)
        ]
        return reference.solve(
            np.exp([rate, 0, 0]) / (np.exp(rate) + 2), generator(cycle(rate, np)), factors, 3.5, [1.6, 3.4]
        )

    grid = np.stack(np.meshgrid(np.linspace(-4.5, 4.5, 31), np.linspace(-3.5, 3.5, 36)), -1).reshape(-1, 2)
    return grid, *quadrature(grid, answer_at)


@pytest.mark.parametrize("method", [None, *(pytest.param(each, marks=pytest.mark.ci) for each in METHODS)], ids=NAMES)
@pytest.mark.filterwarnings("error:the chains disagree")
def test_parameters_in_rates_initial_law_and_noise(method, noisy_posterior, monkeypatch):
    calls, advance, in_threads = [], runner.advance, devices.in_threads
    monkeypatch.setattr(
        devices, "in_threads", lambda run, jobs, most: calls.extend(jobs) or in_threads(run, jobs, most)
    )
    chains, length = {mjp.FFBS: (32, 800), mjp.PMMH: (24, 1400)}.get(type(method), (32, 400))  # by how fast each mixes
    post = fit_noisy(KEY, VALUES, method, chains=chains, draws=length, warmup=150, capacity=64, cores=1)
    grid, weights, answer = noisy_posterior
    draws = np.stack([post.params["rate"], post.params["sd"]], -1)
    assert_mean(draws, weights @ grid, 0.04)
    assert_mean(draws**2, weights @ grid**2, 0.07)
    assert_mean(one_hot(post.states, 3), answer.probabilities, 0.02)
    assert_mean(post.dwell, answer.dwell, 0.04)
    assert_mean(post.jumps, answer.jumps.sum(), 0.5)

    kernel, carry, *rest = calls[-1]
    assert not isinstance(method, mjp.PMMH) or carry.extra.own.surrogate.share.min() > 0  # both proposals were tested
    exported = jax.export.export(jax.jit(lambda: jax.tree.leaves(advance(kernel, carry, *rest))), platforms=["cuda"])()
    assert exported.platforms == ("cuda",)
    if method is not None:  # the paths of so small a model take no matrix product
        assert_full_precision(lambda: jax.tree.leaves(advance(kernel, carry, *rest)))


def test_pmmh_s_surrogate_finds_a_noisy_peak_and_declines_a_slope():
    random, centre, root = np.random.default_rng(0), np.array([5.0, -3]), np.array([[0.01, 0], [20, 10]])
    white = 1.7 * random.normal(size=(16, 128, 2))
    blank = jax.tree.map(lambda leaf: np.repeat(leaf[None], 16, 0), Surrogate.blank(2))
    tried, noise = blank._replace(trials=centre + white @ root.T), random.normal(size=(16, 128))
    found = fit_surrogate(tried._replace(log_densities=noise - (white**2).sum(-1) / 2))
    assert np.abs(found.inverse_root @ (found.centre - centre)).max() < 0.15
    assert np.linalg.svd(found.inverse_root @ root)[1] == pytest.approx(1, abs=0.15)
    assert fit_surrogate(tried._replace(log_densities=noise + white[..., 0])).share == 0
    assert fit_surrogate(blank).share == 0


@SLOW
def test_pmmh_in_float64(noisy_posterior, float64):
    post = fit_noisy(KEY, VALUES, mjp.PMMH(16), chains=96, draws=500, warmup=200, capacity=64)
    grid, weights, _ = noisy_posterior
    assert_mean(np.stack([post.params["rate"], post.params["sd"]], -1), weights @ grid, 0.04)


@pytest.mark.parametrize(
    "method",
    [None, pytest.param(mjp.FFBS(), marks=SLOW), pytest.param(mjp.ZhangRao(), marks=SLOW)],
    ids=["chosen", "Gibbs", "ZhangRao"],
)
@pytest.mark.ci
def test_a_rate_started_at_1e_12_beside_rates_that_the_data_do_not_identify(method):
    # Nothing leads to state 2, so the rate out of it keeps its prior, which reaches e^20 and more.
    times, states = np.arange(1.0, 13), np.array([0, 0, 1, 1, 0, 1, 0, 0, 0, 1, 1, 1])
    wide = 1.0 if isinstance(method, mjp.ZhangRao) else 8.0  # uniformization pays for the fastest state

    def build(params):
        return mjp.MJP(
            jnp.zeros((3, 3)).at[[0, 1, 2], [1, 0, 0]].set(jnp.exp(jnp.array([params[0], 0, params[1]]))), 0
        ), mjp.Exact(times, states)

    log_prior = lambda p: -(p[0] ** 2) / 2 - (p[1] / wide) ** 2 / 2  # noqa: E731
    post = mjp.fit(
        KEY, build, 12.0, init=[np.log(1e-12), 0.0], log_prior=log_prior, method=method, chains=16, draws=400
    )

    def answer_at(rate):
        return reference.solve(
            [1, 0],
            generator([[0, np.exp(rate)], [1, 0]]),
            [(t, indicator([s], 2)) for t, s in zip(times, states, strict=True)],
            12,
        )

    grid = np.linspace(-4, 3, 50)[:, None]
    weights, answer = quadrature(grid, answer_at)
    assert_mean(post.params[0], (weights @ grid)[0], 0.03)
    assert_mean(post.params[1] ** 2, wide**2, 0.08 * wide**2)
    assert_mean(post.jumps, answer.jumps.sum(), 0.2)


@SLOW
@pytest.mark.parametrize("method", [None, mjp.FFBS()], ids=["chosen", "Gibbs"])
def test_a_network_s_rates_from_partly_hidden_paths(method):
    flip, jumps = np.array([[0, 1.0], [1.0, 0]]), [0, 0.2, 0.3, 0.45, 0.5, 2.0, 3.1, 3.2, 3.4]

    def build(params):
        nodes = {
            "X": mjp.MJP(jnp.exp(params[0] / 2) * flip, 0),
            "Y": mjp.MJP(jnp.stack([flip, 3 * jnp.exp(params[1]) * flip]), 0),
        }
        return mjp.CTBN(nodes, {"Y": ["X"]}), {
            "Y": mjp.ObservedPath(jumps, np.arange(9) % 2),
            "X": mjp.Exact([1.0], [0]),
        }

    joint = Joint(X=2, Y=2)

    def answer_at(first, second):
        x, y = (
            joint.moves("X", lambda s, to: np.exp(first / 2)),
            joint.moves("Y", lambda s, to: 3 * np.exp(second) if s["X"] else 1),
        )
        return reference.solve(
            [1, 0, 0, 0],
            generator(x + y) - y,
            [(1.0, joint.values(lambda s: s["X"] == 0))] + [(t, y) for t in jumps[1:]],
            4,
            [2.5],
        )

    grid = np.stack(np.meshgrid(*[np.linspace(-4.5, 4, 30)] * 2), -1).reshape(-1, 2)
    weights, answer = quadrature(grid, answer_at)
    post = mjp.fit(KEY, build, 4.0, init=np.zeros(2), log_prior=normal_prior, method=method, chains=32, at=[2.5])
    assert_mean(post.params, weights @ grid, 0.03)
    assert_mean(post.dwell["X"], answer.dwell @ joint.marginal("X"), 0.03)
    assert_mean(post.jumps["X"], answer.jumps[joint.moves("X", lambda s, to: 1) > 0].sum(), 0.2)
    assert (post.jumps["Y"] == 8).all()


@SLOW
@pytest.mark.parametrize("method", [mjp.PGAS(8), mjp.PMMH(32)], ids=["Gibbs", "PMMH"])
def test_the_strength_of_a_season(method):
    times, seen, counts = [0.6, 1.2, 1.8], [5, 2, 6], np.arange(30)

    def season(t, strength, xp):
        return 1 + xp.tanh(strength) * xp.sin(5 * t)

    def build(strength):
        modulation = mjp.Smooth(lambda t: jnp.array([season(t, strength, jnp), 1]), [2, 1])
        return mjp.ReactionNetwork(
            [[1], [-1]], lambda c: jnp.array([6.0, 2.0 * c[0]]), [2], modulation=modulation
        ), mjp.Exact(times, seen)

    def answer_at(strength):
        def matrix(t):
            return generator(np.diag(np.full(29, 6 * season(t, strength, np)), 1) + np.diag(2.0 * counts[1:], -1))

        return reference.solve(
            indicator([2], 30),
            matrix,
            [(t, indicator([n], 30)) for t, n in zip(times, seen, strict=True)],
            1.8,
            smooth=True,
        )

    grid = np.linspace(-4, 4.5, 26)[:, None]
    weights, answer = quadrature(grid, answer_at)
    post = mjp.fit(KEY, build, 1.8, init=0.0, log_prior=normal_prior, method=method, chains=128)
    assert_mean(post.params, (weights @ grid)[0], 0.03)
    assert_mean(post.jumps, answer.jumps.sum(), 0.1)


@SLOW
@pytest.mark.parametrize("method", [None, mjp.PMMH()], ids=["chosen", "PMMH"])
def test_eyam(method):
    build = lambda params: mjp.examples.eyam(*jnp.exp(params))[:2]  # noqa: E731
    options = {"method": method, "chains": 16, "draws": 5000 if method else 1000}
    post = mjp.fit(KEY, build, 4.0, init=np.log([0.01, 2.0]), log_prior=lambda p: normal_prior(p / 100), **options)
    rates, means, sds = np.exp(post.params), np.array([0.01969, 3.218]), np.array([0.00180, 0.292])
    assert_mean((rates - means) / sds, 0.0, 0.05)
    assert_mean(((rates - means) / sds) ** 2, 1.0, 0.08)
