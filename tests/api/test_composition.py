"""The pure pieces: the blackjax kernel, densities, statistics and conjugate updates."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import KEY, assert_mean, one_hot
from reference import generator, indicator

import mjp_jax as mjp
from mjp_jax._api.path_sampler import PathState

RATES = np.array([[0, 2.0, 0.5], [0.3, 0, 0.4], [3.0, 0, 0]])


@pytest.mark.ci
def test_run_inference_algorithm_under_vmap_with_traced_rates_and_times():
    def run(key, rates):
        algorithm = mjp.path_sampler(
            mjp.MJP(rates, 0), mjp.Exact(jnp.linspace(1, 2, 2), jnp.array([2, 1])), 2.0, method=mjp.FFBS(), capacity=32
        )
        assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
        start = algorithm.init(None, key)
        keep = lambda state, _: state.position.state_at(0.6)  # noqa: E731
        final, states = blackjax.util.run_inference_algorithm(key, algorithm, 200, initial_state=start, transform=keep)
        return final.valid, states[20:]

    scales = np.repeat([1.0, 0.3], 128)
    arguments = (jax.random.split(KEY, 256), scales[:, None, None] * RATES)
    traced = jax.jit(jax.vmap(run)).trace(*arguments)
    assert "callback" not in str(traced.jaxpr)
    valid, states = traced.lower().compile()(*arguments)
    assert valid.all()
    for scale in (1.0, 0.3):
        answer = reference.solve(
            [1, 0, 0], generator(scale * RATES), [(1, indicator([2], 3)), (2, indicator([1], 3))], 2, [0.6]
        )
        assert_mean(one_hot(states[scales == scale], 3), answer.probabilities[0], 0.01)


@pytest.mark.ci
def test_geweke_on_a_network_with_conjugate_updates():
    """Redrawing data, paths and rates in turn must keep the prior: Gamma(3, 2) rates, with paths to match."""
    times, shape, rate = np.array([0.5, 1.0, 1.5]), 3.0, 2.0
    off_diagonal = 1 - np.eye(2)

    def network(rates):
        return mjp.CTBN({name: mjp.MJP(rates[name], [0.5, 0.5]) for name in "XY"}, {"X": ["Y"], "Y": ["X"]})

    def prior(key):
        keys = jax.random.split(key, 3)
        rates = {
            name: off_diagonal * jax.random.gamma(k, shape, (2, 2, 2)) / rate
            for name, k in zip("XY", keys, strict=False)
        }
        return rates, mjp.simulate(keys[2], network(rates), 1.5, capacity=40)

    def sweep(carry, key):
        rates, state = carry
        keys = jax.random.split(key, 4)
        values = state.position["Y"].state_at(times) + 0.5 * jax.random.normal(keys[0], (3,))
        evidence = {"Y": mjp.Noisy(times, values, lambda value, state: -2 * (value - state) ** 2)}
        state, _ = mjp.path_sampler(network(rates), evidence, 1.5, method=mjp.PGAS(2)).step(keys[1], state)
        statistics = mjp.sufficient_statistics(network(rates), state.position)
        return (
            {name: mjp.gamma_update(k, statistics[name], shape, rate) for name, k in zip("XY", keys[2:], strict=True)},
            state,
        ), None

    def summaries(rates, path):
        x, y = rates["X"][0, 0, 1], rates["Y"][1, 1, 0]
        return jnp.array(
            [
                x,
                y**2,
                path["X"].jumps,
                path["Y"].jumps * y,
                path["X"].dwell()[0] * x,
                path["X"].state_at(1.0) * path["Y"].jumps,
            ]
        )

    def change(key):
        rates, path = prior(key)
        (new_rates, state), _ = jax.lax.scan(
            sweep, (rates, PathState(path, jnp.array(True))), jax.random.split(jax.random.fold_in(key, 1), 25)
        )
        return summaries(new_rates, state.position) - summaries(rates, path), state.valid

    changes, valid = jax.jit(jax.vmap(change))(jax.random.split(KEY, 4000))
    assert valid.all()
    assert (np.std(changes, 0) > 0.5).all()
    assert_mean(changes[:, None], 0.0, 0.1)


def test_an_overflow_is_reported_and_the_step_can_be_repeated():
    model, evidence, start = (
        mjp.MJP(10 * RATES, 0),
        mjp.Exact([2.0], [1]),
        mjp.Path.from_jumps([0, 1], [0, 1], 2.0, n_states=3),
    )
    small, ample = (
        mjp.path_sampler(model, evidence, 2.0, method=mjp.FFBS(), capacity=capacity) for capacity in (2, 64)
    )
    state = small.init(start, KEY)
    after, info = small.step(KEY, state)
    assert info.overflow
    assert not after.valid
    np.testing.assert_array_equal(after.position.times, [0, 1, 2, 2])
    assert 2 < info.capacity_needed <= 64
    repeated, info = ample.step(KEY, ample.init(state.position, KEY))
    assert repeated.valid
    assert 2 < repeated.position.jumps <= 64

    unfit = mjp.Path.from_jumps([0], [0], 2.0, n_states=3)
    assert ample.init(unfit, KEY).position.state_at(2.0) == 1


def test_the_joint_density_and_its_gradient_by_hand():
    path = mjp.Path.from_jumps([10, 10.5, 11.25], [0, 1, 2], 12.0, capacity=9)

    def density(rates, intensity, error):
        table = jnp.array([[1 - error, error, 0], [error, 1 - error, 0], [0, 0, 1]])
        evidence = [
            mjp.Events([10.7, 10.9], intensity),
            mjp.Noisy([10.2, 11.0], [0, 0], lambda seen, state: jnp.log(table[state, seen])),
        ]
        return mjp.log_density(mjp.MJP(rates, [0.5, 0.5, 0]), path, [*evidence, mjp.Entered([11.25], [2])])

    value, (by_rate, by_intensity, by_error) = jax.jit(jax.value_and_grad(density, (0, 1, 2)))(
        RATES, np.array([1.0, 2.0, 0.0]), 0.1
    )
    dwell = np.array([0.5, 0.75, 0.75])
    assert value == pytest.approx(
        np.log(0.5 * 2 * 0.4 * 2**2 * 0.9 * 0.1) - dwell @ (RATES.sum(1) + [1, 2, 0]), abs=1e-5
    )
    np.testing.assert_allclose(
        by_rate, np.array([[0, 1 / 2, 0], [0, 0, 1 / 0.4], [0, 0, 0]]) - dwell[:, None] * (1 - np.eye(3)), atol=1e-5
    )
    np.testing.assert_allclose(by_intensity, np.array([0, 1, 0]) - dwell, atol=1e-5)
    assert by_error == pytest.approx(1 / 0.1 - 1 / 0.9, abs=1e-4)


def test_observed_stretches_rule_out_other_jumps():
    model, seen = mjp.MJP([[0, 1.0], [0, 0]], 0), mjp.ObservedPath([0], [0])
    assert mjp.log_density(model, mjp.Path.from_jumps([0, 5], [0, 1], 120), seen) == -np.inf
    assert mjp.marginal_log_likelihood(model, seen, 120) == pytest.approx(-120)
    assert mjp.marginal_log_likelihood(model, [seen, mjp.Entered([3], [1])], 120) == -np.inf
    for stretch in (mjp.ObservedPath([0], [0], end=3), mjp.ObservedPath([0, 3], [0, 1])):
        assert mjp.marginal_log_likelihood(model, [mjp.Entered([3], [1]), stretch], 120) == pytest.approx(-3)


def test_mass_action_statistics_and_a_gradient_at_zero_counts():
    path = mjp.Path.from_jumps([0, 1, 1.5, 3], [[3, 1], [2, 2], [2, 1], [2, 0]], 4.0)

    def epidemic(constants):
        return mjp.ReactionNetwork(
            jnp.array([[-1, 1], [0, -1]]), lambda c: constants * jnp.array([c[0] * c[1], c[1]]), [3, 1]
        )

    counts, exposure = mjp.sufficient_statistics(epidemic(np.ones(2)), path)
    np.testing.assert_array_equal(counts, [1, 2])
    np.testing.assert_allclose(exposure, [3 + 2 + 3, 1 + 1 + 1.5])

    def density(theta):
        reports = mjp.Noisy([1.2], [3], lambda seen, c: jax.scipy.stats.poisson.logpmf(seen, theta[2] * c[1]))
        return mjp.log_density(epidemic(theta[:2]), path, reports)

    np.testing.assert_allclose(
        jax.jit(jax.grad(density))(np.array([0.5, 2.0, 1.0])), [1 / 0.5 - 8, 2 / 2 - 3.5, 3 - 2], atol=1e-5
    )


def test_the_marginal_likelihood_and_its_gradient_under_stiff_rates():
    # State 1 is left at once, so this is a two-state process that leaves 0 at rate 0.7, whatever the fast rate.
    def value(log_rates):
        rates = jnp.zeros((3, 3)).at[[0, 1], [1, 2]].set(jnp.exp(log_rates))
        return mjp.marginal_log_likelihood(mjp.MJP(rates, 0), mjp.Exact([1.0, 3.0], [0, 2]), 3.0)

    result, gradient = jax.jit(jax.value_and_grad(value))(np.log([0.7, 1e15]))
    assert result == pytest.approx(-0.7 + np.log1p(-np.exp(-1.4)), abs=1e-4)
    np.testing.assert_allclose(gradient, [-0.7 + 1.4 / np.expm1(1.4), 0], atol=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        mjp.FFBS(),
        mjp.PGAS(4),
        *(pytest.param(kind(4), marks=pytest.mark.ci) for kind in (mjp.ParticleGibbs, mjp.SMC, mjp.ConditionalSMC)),
    ],
    ids=lambda m: type(m).__name__,
)
def test_path_kernels_export_for_cuda(method):
    model, evidence, t_max, _ = mjp.examples.chain() if isinstance(method, mjp.FFBS) else mjp.examples.lotka_volterra()
    algorithm = mjp.path_sampler(model, evidence, t_max, method=method)
    run = jax.jit(jax.vmap(lambda key: algorithm.step(key, algorithm.init(None, key))[0].valid))
    assert jax.export.export(run, platforms=["cuda"])(jax.random.split(KEY, 2)).platforms == ("cuda",)


def network(rates, intensity):
    nodes = {
        "X": mjp.MJP(rates, np.full(len(rates), 1 / len(rates))),
        "Y": mjp.MJP([[[0, 1.0], [2.0, 0]]] * len(rates), 0),
    }
    evidence = {"X": mjp.Events([0.4], intensity * (1.0 + np.arange(len(rates)))), "Y": mjp.Exact([1.0], [1])}
    return mjp.CTBN(nodes, {"Y": ["X"]}), evidence, 1.5


@pytest.mark.parametrize(("method", "states"), [(mjp.PGAS(3), 3), (mjp.FFBS(), 6)], ids=str)
@pytest.mark.ci
def test_a_mapped_step_is_each_chain_s_own_step(method, states):
    """One chain outgrows the room that is tried first, and one has a negative rate."""
    random = np.random.default_rng(0)
    rates = random.gamma(2, 1 / states, (20, states, states)) * (1 - np.eye(states))
    rates[3] *= 45
    rates[5, 0, 1] = -0.01
    intensities, keys = random.uniform(0.1, 1, 20), jax.random.split(KEY, 20)
    start = mjp.path_sampler(*network(rates[0], 1.0), method=method, capacity=128).init(None, KEY)

    def run(key, rates, intensity):
        step = mjp.path_sampler(*network(rates, intensity), method=method).step
        return jax.lax.scan(lambda state, key: (step(key, state)[0], None), start, jax.random.split(key, 12))[0]

    together = jax.jit(jax.vmap(run))(keys, rates, intensities)
    assert together.valid.tolist() == [chain != 5 for chain in range(20)]
    assert together.position["X"].jumps[3] > 32
    for chain in (0, 3, 19):
        alone = jax.jit(run)(keys[chain], rates[chain], intensities[chain])
        for node, path in alone.position.items():
            np.testing.assert_array_equal(together.position[node][chain].states, path.states)
            np.testing.assert_allclose(together.position[node][chain].times, path.times, atol=1e-5)


@pytest.mark.parametrize("method", [mjp.FFBS(), pytest.param(mjp.Direct(), marks=pytest.mark.ci)], ids=str)
def test_a_cohort_under_vmap_with_each_chain_s_own_rates(method):
    labels, t_min, t_max = ["a", "b", "c"], [0.0, 5.0, 1.0], [2.0, 6.0, 4.0]
    visits = mjp.Exact([1.0, 6.0, 2.0, 4.0], [2, 1, 1, 0], subjects=["a", "b", "c", "c"])
    seen = [
        [(1.0, indicator([2], 3))],
        [(1.0, indicator([1], 3))],
        [(1.0, indicator([1], 3)), (3.0, indicator([0], 3))],
    ]

    def kernel(rates):
        return mjp.path_sampler(
            mjp.MJP(rates, 0), mjp.Cohort(labels, visits), t_max, t_min=t_min, method=method, capacity=32
        )

    start = kernel(RATES).init(None, KEY)
    assert start.valid.shape == (3,)

    def run(key, rates):
        def sweep(state, key):
            state, _ = kernel(rates).step(key, state)
            return state, state.position.dwell()

        return jax.lax.scan(sweep, start, jax.random.split(key, 200))

    scales = np.repeat([1.0, 0.3], 64)
    final, dwell = jax.jit(jax.vmap(run))(jax.random.split(KEY, 128), scales[:, None, None] * RATES)
    assert final.valid.all()
    for scale in (1.0, 0.3):
        for subject, length in enumerate([2, 1, 3]):
            answer = reference.solve([1, 0, 0], generator(scale * RATES), seen[subject], length)
            assert_mean(dwell[scales == scale, 20:, subject], answer.dwell, 0.02)
    statistics = jax.vmap(lambda path: mjp.sufficient_statistics(mjp.MJP(RATES, 0), path))(final.position[0])
    np.testing.assert_allclose(statistics.exposure.max(-1), dwell[0, -1], atol=1e-5)
