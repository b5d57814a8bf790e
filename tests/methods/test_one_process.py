"""One finite process against matrix exponentials. Tests of like shapes share their compiled code."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import KEY, assert_matches, assert_mean, one_hot, shared_file
from reference import generator, indicator

import mjp_jax as mjp

RATES = np.array([[0, 2.0, 0.5], [0.3, 0, 0.4], [3.0, 0, 0]])
INITIAL = np.array([0.5, 0.2, 0.3])
TIMES, VALUES, AT = np.array([0.0, 0.7, 0.7, 2.0]), np.array([0.2, 1.8, 1.1, 0.4]), np.array([0.0, 0.4, 1.3, 2.0])
SIZES = {"chains": 256, "draws": 400, "warmup": 200, "capacity": 48}
VIRTUAL = [mjp.Uniformization(5.0), mjp.Homogeneous(2.0), mjp.Proportional(2.0)]


def gaussian(value, state):
    return -((value - state) ** 2)


def noisy_answer(rates=RATES, initial=INITIAL, values=VALUES):
    factors = [(t, np.exp(gaussian(value, np.arange(3)))) for t, value in zip(TIMES, values, strict=True)]
    return reference.solve(initial, generator(rates), factors, 2.0, AT)


def sample_noisy(rates=RATES, initial=INITIAL, log_likelihood=gaussian, values=VALUES, unit=1.0, origin=0.0, **options):
    evidence = mjp.Noisy(origin + unit * TIMES, values, log_likelihood)
    model = mjp.MJP(rates / unit, initial)
    return mjp.sample(
        options.pop("key", KEY),
        model,
        evidence,
        origin + 2 * unit,
        t_min=origin,
        at=origin + unit * AT,
        **SIZES | {"method": mjp.FFBS()} | options,
    )


@pytest.mark.parametrize("virtual", VIRTUAL, ids=lambda virtual: type(virtual).__name__)
@pytest.mark.parametrize(
    "method", [mjp.FFBS(), mjp.PGAS(2), mjp.ParticleGibbs(2), mjp.SMC(2)], ids=lambda m: type(m).__name__
)
@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")
def test_each_method_with_each_kind_of_virtual_jump(method, virtual):
    assert_matches(sample_noisy(method=method, virtual=virtual, warmup=600, draws=800), noisy_answer())


def test_float64(float64):
    post = sample_noisy(method=mjp.PGAS(3))
    assert post.dwell.dtype == np.float64
    assert_matches(post, noisy_answer())


@pytest.mark.parametrize(("unit", "origin"), [(1e6, 0.0), (1e-7, 0.0), (1.0, 2020.0), (30.0, 1.7e9)])
def test_the_unit_and_origin_of_time_do_not_matter(unit, origin):
    post, answer = sample_noisy(unit=unit, origin=origin), noisy_answer()
    assert_matches(post, answer._replace(dwell=answer.dwell * unit))


def test_log_likelihoods_near_minus_1000():
    assert_matches(sample_noisy(log_likelihood=lambda value, state: gaussian(value, state) - 1000), noisy_answer())


def test_a_state_far_behind_can_be_the_only_one_left():
    # The first observation is e^1000 in favour of state 1, from which the last cannot be reached.
    def log_likelihood(value, state):
        return jnp.where(value == 0, 1000.0 * (state == 1), jnp.where((value == 1) & (state != 0), -jnp.inf, 0))

    post = sample_noisy(
        np.array([[0, 1.0, 0], [0, 0, 1], [0, 0, 0]]), log_likelihood=log_likelihood, values=np.array([2.0, 0, 2, 1])
    )
    assert (post.states == 0).all()


def test_absorbing_states_and_zero_rates():
    rates = np.array([[0, 1.0, 0], [0, 0, 2.0], [0, 0, 0]])
    for virtual in [None, *VIRTUAL]:
        assert_matches(sample_noisy(rates, np.array([1.0, 0, 0]), virtual=virtual), noisy_answer(rates, [1, 0, 0]))
    assert (sample_noisy(0 * rates).jumps == 0).all()


def test_a_far_too_small_capacity_gives_the_same_draws():
    small, ample = sample_noisy(capacity=1), sample_noisy()
    assert small.jumps.max() > 8
    for field in ("states", "jumps", "dwell"):
        np.testing.assert_array_equal(getattr(small, field), getattr(ample, field))


def test_a_second_call_with_the_same_shapes_compiles_nothing():
    sample_noisy(capacity=None)
    compiled, key = [], jax.random.key(5)

    def listen(event, duration, **details):
        if "backend_compile" in event:
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        again = lambda value, state: -((value - state) ** 2)  # noqa: E731
        sample_noisy(1.1 * RATES, log_likelihood=again, values=VALUES[::-1], unit=3.0, key=key, capacity=None)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []


def test_a_function_that_reads_a_changed_global_is_not_stale():
    def shifted(value, state):
        return gaussian(value + shift, state)

    for shift in (0.0, 1.0):
        assert_matches(sample_noisy(log_likelihood=shifted), noisy_answer(values=VALUES + shift))


def test_chains_start_apart_and_stuck_chains_warn():
    with pytest.warns(mjp.ConvergenceWarning) as caught:
        post = sample_noisy(virtual=mjp.Homogeneous(1e-9), warmup=0, draws=40)
    assert len(np.unique(post.dwell[:, 0, 0])) > 100
    messages = " ".join(str(warning.message) for warning in caught)
    assert "disagree" in messages
    assert "do not move" in messages
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sample_noisy()


def every_kind_of_evidence():
    intensity, events, q = np.array([0.5, 2.0, 0.0]), [0.3, 0.3, 2.6], generator(RATES)
    evidence = [
        mjp.Events(events, intensity),
        mjp.InSet([0.6, 3.0], [{0, 1}, [1, 2]]),
        mjp.Noisy([0.9], [1.5], gaussian),
        mjp.ObservedPath([1.2, 1.3, 1.5], [0, 0, 1], end=1.8),
        mjp.Entered([2.2], [2]),
        mjp.Exact([2.4], [0]),
    ]
    factors = [(t, intensity) for t in events] + [(0.6, indicator([0, 1], 3)), (3.0, indicator([1, 2], 3))]
    factors += [(0.9, np.exp(gaussian(1.5, np.arange(3)))), (1.2, indicator([0], 3)), (1.5, RATES * indicator([1], 3))]
    factors += [(2.2, RATES * indicator([2], 3)), (2.4, indicator([0], 3))]
    at = [0.1, 1.0, 1.5, 2.1, 2.2, 2.9]
    answer = reference.solve(
        INITIAL, lambda t: (np.diag(np.diag(q)) if 1.2 < t < 1.8 else q) - np.diag(intensity), factors, 3, at, [1.8]
    )
    return evidence, at, answer


@pytest.mark.parametrize("method", [mjp.FFBS(), mjp.PGAS(4), mjp.ConditionalSMC(8)], ids=lambda m: type(m).__name__)
def test_every_kind_of_evidence_together(method):
    evidence, at, answer = every_kind_of_evidence()
    post = mjp.sample(KEY, mjp.MJP(RATES, INITIAL), evidence, 3.0, at=at, method=method, **SIZES)
    assert_matches(post, answer._replace(jumps=np.append(answer.jumps, 2)))


def test_marginal_likelihood_of_every_kind_of_evidence():
    evidence, _, answer = every_kind_of_evidence()
    assert mjp.marginal_log_likelihood(mjp.MJP(RATES, INITIAL), evidence, 3.0) == pytest.approx(
        answer.log_likelihood, abs=1e-4
    )


def test_a_forced_jump_in_a_gap_of_1e_9_with_a_forecast_and_kept_paths():
    times, at = [0.5, 0.5 + 1e-9], [0.25, 0.5 + 0.25e-9, 1.5]
    model, evidence = mjp.MJP(RATES, INITIAL), mjp.Exact(times, [2, 1])  # 2 -> 0 -> 1 takes two jumps
    post = mjp.sample(
        KEY,
        model,
        evidence,
        2.0,
        at=at,
        method=mjp.FFBS(),
        paths_every=7,
        statistic=mjp.Path.transition_counts,
        **SIZES,
    )
    answer = reference.solve(
        INITIAL, generator(RATES), [(times[0], indicator([2], 3)), (times[1], indicator([1], 3))], 2, at
    )
    assert_matches(post, answer)
    assert_mean(post.statistic, answer.jumps, 0.01)

    paths = post.paths
    assert paths.jumps.shape == (256, 58)
    np.testing.assert_array_equal(paths.state_at(at), post.states[:, ::7])
    np.testing.assert_array_equal(paths.transition_counts(), post.statistic[:, ::7])
    np.testing.assert_allclose(paths.dwell(), post.dwell[:, ::7], atol=1e-5)
    assert (paths.state_at(times) == [2, 1]).all()
    real = np.arange(paths.capacity + 1) < paths.jumps[..., None]
    assert (np.diff(paths.times)[real] > 0).all()
    assert (RATES[paths.states[..., :-1], paths.states[..., 1:]][real] > 0).all()


def test_no_evidence_gives_the_prior():
    post = mjp.sample(KEY, mjp.MJP(generator(RATES), 1), [], 2.0, at=AT, method=mjp.FFBS(), **SIZES)
    assert_matches(post, reference.solve([0, 1, 0], generator(RATES), [], 2.0, AT))


@pytest.mark.ci
def test_ten_thousand_observations():
    times = np.sort(np.random.default_rng(0).uniform(0, 20, 10_000))
    values = np.random.default_rng(1).normal(1 + np.sin(times), 6)
    weak = lambda value, state: gaussian(value, state) / 72  # noqa: E731
    at = [1.0, 7.0, 13.0, 19.0]
    model, evidence = mjp.MJP(RATES, INITIAL), [mjp.Noisy(times, values, weak)]
    post = mjp.sample(KEY, model, evidence, times[-1], at=at, method=mjp.FFBS(), chains=64, draws=40, warmup=30)
    factors = [(t, np.exp(weak(value, np.arange(3)))) for t, value in zip(times, values, strict=True)]
    assert_matches(post, reference.solve(INITIAL, generator(RATES), factors, times[-1], at), within=0.03)


@pytest.mark.parametrize(
    "method", [mjp.FFBS(), pytest.param(mjp.PGAS(16), marks=pytest.mark.slow)], ids=["FFBS", "PGAS"]
)
@pytest.mark.ci
def test_many_states_with_forbidden_transitions(method):
    size, random = 70, np.random.default_rng(0)
    rates = np.diag(random.uniform(5, 15, size - 1), 1) + np.diag(random.uniform(1, 3, size - 1), -1)
    post = mjp.sample(
        KEY,
        mjp.MJP(rates, 10),
        mjp.Exact([3.0], [60]),
        3.0,
        at=[1.5],
        chains=32,
        draws=4000 if isinstance(method, mjp.PGAS) else 150,
        warmup=600 if isinstance(method, mjp.PGAS) else 50,
        method=method,
    )
    answer = reference.solve(indicator([10], size), generator(rates), [(3.0, indicator([60], size))], 3, [1.5])
    assert_mean(post.states, answer.probabilities @ np.arange(size), 0.2)
    assert_mean(post.jumps, answer.jumps.sum(), 0.2)


@pytest.mark.parametrize(
    "method", [mjp.FFBS(), pytest.param(mjp.PGAS(3), marks=pytest.mark.slow)], ids=["FFBS", "PGAS"]
)
@pytest.mark.ci
def test_a_dense_table_whose_rates_change(method):
    rates, at = np.random.default_rng(0).gamma(0.5, size=(7, 7)) * (1 - np.eye(7)), [0.3, 1.2]
    model = mjp.MJP(rates, 0, modulation=mjp.Piecewise([0.8], [rates.T]))
    post = mjp.sample(KEY, model, mjp.Exact([1.5], [4]), 1.5, at=at, method=method, **SIZES)
    matrix = lambda t: generator(rates * rates.T if t > 0.8 else rates)  # noqa: E731
    assert_matches(post, reference.solve(indicator([0], 7), matrix, [(1.5, indicator([4], 7))], 1.5, at, [0.8]))


def test_coal_log_likelihood(float64):
    dates = np.loadtxt(shared_file("coal.csv"), skiprows=1)
    model = mjp.MJP([[0, 0.05], [0.05, 0]], [0.5, 0.5])
    assert mjp.marginal_log_likelihood(model, mjp.Events(dates, [3, 1]), 1963, t_min=1851) == pytest.approx(
        -60.983752, abs=1e-5
    )


@pytest.mark.parametrize("virtual", [None, mjp.Uniformization(5.0)], ids=["directly", "by thinning"])
def test_simulation(virtual):
    model, answer = mjp.MJP(RATES, INITIAL), reference.solve(INITIAL, generator(RATES), [], 2.0, AT)
    paths = jax.vmap(lambda key: mjp.simulate(key, model, 2.0, virtual=virtual, capacity=40))(
        jax.random.split(KEY, 40_000)
    )
    assert_mean(one_hot(paths.state_at(AT), 3)[:, None], answer.probabilities, 0.01)
    assert_mean(paths.dwell()[:, None], answer.dwell, 0.01)
    assert_mean(paths.transition_counts()[:, None], answer.jumps, 0.01)
