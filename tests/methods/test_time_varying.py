"""Rates that change with time, against the forward and backward equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import KEY, assert_matches, assert_mean, one_hot
from reference import Joint, generator, indicator

import mjp_jax as mjp

RATES = np.array([[0, 2.0, 0.5], [0.3, 0, 0.4], [3.0, 0, 0]])
SEASONAL = np.array([[0, 1, 0], [1, 0, 0], [1, 0, 0]])
BREAKS, FACTORS = [0.6, 1.5], np.array([np.full((3, 3), 3.0), 0.2 + 2 * SEASONAL])
AT = [0.3, 1.0, 1.9]


def season(t, xp=jnp):
    return 1 + 0.9 * xp.sin(5 * t)


def step_factor(t):
    return 1 if t < BREAKS[0] else FACTORS[int(t >= BREAKS[1])]


MODULATIONS = {
    "steps": (mjp.Piecewise(BREAKS[::-1], FACTORS[::-1]), step_factor),
    "smooth": (mjp.Smooth(lambda t: season(t) ** SEASONAL, 1.9**SEASONAL), lambda t: season(t, np) ** SEASONAL),
}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("steps", mjp.FFBS()),
        ("smooth", mjp.PGAS(4)),
        pytest.param("steps", mjp.PGAS(4), marks=SLOW),
        pytest.param("steps", mjp.ConditionalSMC(4), marks=SLOW),
        pytest.param("smooth", mjp.FFBS(), marks=SLOW),
        pytest.param("smooth", mjp.ConditionalSMC(4), marks=SLOW),
    ],
)
def test_one_finite_process(kind, method):
    modulation, factor = MODULATIONS[kind]
    model, evidence = mjp.MJP(RATES, 0, modulation=modulation), [mjp.Entered([0.8], [2]), mjp.Exact([1.2], [1])]
    draws = 3000 if isinstance(method, mjp.ConditionalSMC) else 300
    post = mjp.sample(KEY, model, evidence, 2.0, at=AT, method=method, draws=draws, warmup=draws // 3)
    factors = [(0.8, RATES * factor(0.8) * indicator([2], 3)), (1.2, indicator([1], 3))]
    answer = reference.solve(
        [1, 0, 0], lambda t: generator(RATES * factor(t)), factors, 2, AT, BREAKS, smooth=kind == "smooth"
    )
    assert_matches(post, answer._replace(jumps=np.append(answer.jumps, 1)))
    if kind == "steps":
        assert mjp.marginal_log_likelihood(model, evidence, 2.0) == pytest.approx(answer.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("method", [mjp.FFBS(), pytest.param(mjp.PGAS(4), marks=SLOW)], ids=["FFBS", "PGAS"])
@pytest.mark.ci
def test_a_parent_with_steps_and_a_smooth_child_seen_over_a_stretch(method):
    flip = np.array([[0, 1.0], [1.5, 0]])
    child = np.array([0.5 * flip, 3 * flip.T])
    nodes = {
        "X": mjp.MJP(flip, 0, modulation=mjp.Piecewise([0.7], [2.5])),
        "Y": mjp.MJP(child, 0, modulation=mjp.Smooth(season, 2.0)),
    }
    evidence = {"Y": [mjp.ObservedPath([0.4, 0.9], [1, 0], end=1.3), mjp.Exact([2.0], [1])]}
    post = mjp.sample(KEY, mjp.CTBN(nodes, {"Y": ["X"]}), evidence, 2.0, at=AT, method=method, draws=400)

    joint = Joint(X=2, Y=2)
    x, y = joint.moves("X", lambda s, to: flip[s["X"], to]), joint.moves("Y", lambda s, to: child[s["X"], s["Y"], to])
    up = joint.values(lambda s: s["Y"])

    def matrix(t):
        return generator(x * (2.5 if t > 0.7 else 1) + y * season(t, np)) - y * season(t, np) * (0.4 < t < 1.3)

    answer = reference.solve([1, 0, 0, 0], matrix, [(0.4, up), (0.9, y), (2.0, up)], 2, AT, [0.7, 1.3], smooth=True)
    for node, moves, observed in (("X", x, 0), ("Y", y, 1)):
        assert_mean(one_hot(post.states[node], 2), answer.probabilities @ joint.marginal(node), 0.01)
        assert_mean(post.jumps[node], answer.jumps[moves > 0].sum() + observed, 0.03)


def immigration(counts):
    return [4.0 + 0 * counts[0], 1.0 * counts[0]]


COUNT_MODULATIONS = {
    "steps": (mjp.Piecewise([0.6], [[0.1, 2.0]]), lambda t: np.array([0.1, 2.0] if t > 0.6 else [1, 1])),
    "smooth": (mjp.Smooth(lambda t: jnp.array([season(t), 1.0]), [1.9, 1.0]), lambda t: np.array([season(t, np), 1])),
}


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("smooth", mjp.ConditionalSMC(8)),
        pytest.param("smooth", mjp.PGAS(6), marks=SLOW),
        pytest.param("steps", mjp.PGAS(6), marks=SLOW),
        pytest.param("steps", mjp.ConditionalSMC(8), marks=SLOW),
    ],
)
@pytest.mark.ci
def test_a_reaction_network(kind, method):
    modulation, factor = COUNT_MODULATIONS[kind]
    model = mjp.ReactionNetwork([[1], [-1]], immigration, [2], modulation=modulation)
    post = mjp.sample(KEY, model, mjp.Exact([1.2], [3]), 2.0, at=AT, method=method, draws=300)
    counts = np.arange(25)
    up, down = np.diag(np.full(24, 4.0), 1), np.diag(counts[1:], -1)
    matrix = lambda t: generator(factor(t)[0] * up + factor(t)[1] * down)  # noqa: E731
    answer = reference.solve(
        indicator([2], 25), matrix, [(1.2, indicator([3], 25))], 2, AT, [0.6], smooth=kind == "smooth"
    )
    assert_mean(post.states[..., 0], answer.probabilities @ counts, 0.02)
    assert_mean(post.jumps, answer.jumps.sum(), 0.05)


@pytest.mark.parametrize("kind", ["steps", "smooth"])
def test_simulation(kind):
    modulation, factor = MODULATIONS[kind]
    model = mjp.MJP(RATES, 0, modulation=modulation)
    paths = jax.vmap(lambda key: mjp.simulate(key, model, 2.0, capacity=64))(jax.random.split(KEY, 20_000))
    answer = reference.solve(
        [1, 0, 0], lambda t: generator(RATES * factor(t)), [], 2, AT, BREAKS, smooth=kind == "smooth"
    )
    assert_mean(paths.transition_counts()[:, None], answer.jumps, 0.01)


def test_the_density_under_a_smooth_rate():
    path = mjp.Path.from_jumps([0, 0.4], [0, 1], 2.0)
    model = mjp.MJP([[0, 2.0], [3.0, 0]], 0, modulation=mjp.Smooth(season, 2.0))
    integral = lambda t: t - 0.18 * np.cos(5 * t)  # noqa: E731
    expected = np.log(2 * season(0.4, np)) - 2 * (integral(0.4) - integral(0)) - 3 * (integral(2) - integral(0.4))
    assert mjp.log_density(model, path) == pytest.approx(expected, abs=1e-4)


def test_a_violated_bound_is_an_error():
    model = mjp.MJP(RATES, 0, modulation=mjp.Smooth(season, 1.5))
    with pytest.raises(ValueError, match=r"above its bound.*raise the bound"):
        mjp.simulate(KEY, model, 20.0)
    with pytest.raises(ValueError, match="above its bound"):
        mjp.sample(KEY, model, mjp.Exact([2.0], [1]), 2.0)
