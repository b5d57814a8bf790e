"""Direct, and the exact probabilities and likelihoods that share its messages, against matrix exponentials."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import KEY, assert_full_precision, assert_matches, assert_mean, one_hot
from reference import Joint, generator, indicator
from scipy import stats

import mjp_jax as mjp
from mjp_jax._build.joint.routes import Routes
from mjp_jax._build.joint.series import ListedSeries, ProductSeries
from mjp_jax._engines.joint.product import cross_stage

ROUTES = {"listed": ListedSeries, "product": ProductSeries, "dense": None}
FLIP = np.array([[0, 1.0], [2.0, 0]])
ILLNESS = np.array([[0, 0.4, 0.1], [0.3, 0, 0.5], [0, 0, 0]])
AT = [0.0, 0.3, 0.8, 1.25, 2.0]


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    """Leaves one way to sum the paths out."""
    ranked = Routes.cheapest_first
    only = lambda self, draws: [each for each in ranked(self, draws) if each.series is ROUTES[request.param]]  # noqa: E731
    monkeypatch.setattr(Routes, "cheapest_first", only)
    return request.param


def direct(*problem, **options):
    return mjp.sample(KEY, *problem, method=mjp.Direct(), **options)


def gaussian(value, state):
    return -((value - state) ** 2) / 2


@functools.cache
def everything(wide=9):
    """A cycle through two hidden nodes and a seen one, with every kind of evidence, and two seen jumps at one time."""
    random, sizes = np.random.default_rng(0), {"A": 2, "B": wide, "S": 2, "T": 2}
    parents = {"A": ["S", "B"], "B": ["A"], "S": ["B"], "T": ["A"]}
    rates = {
        name: random.gamma(1.5, 1 / size, (*(sizes[each] for each in parents[name]), size, size)) * (1 - np.eye(size))
        for name, size in sizes.items()
    }
    first_a, first_b, first_s = (
        np.array([0.3, 0.7]),
        random.dirichlet(np.ones(wide), 2),
        np.array([[0.8, 0.2], [0.4, 0.6]]),
    )
    intensity, factor = random.gamma(2.0, size=wide), random.gamma(3.0, 0.5, (wide, wide))
    nodes = {
        "A": mjp.MJP(lambda s, b: jnp.asarray(rates["A"])[s, b], first_a),
        "B": mjp.MJP(rates["B"], first_b, modulation=mjp.Piecewise([0.9], [factor])),
        "S": mjp.MJP(rates["S"], first_s),
        "T": mjp.MJP(rates["T"], 0),
    }
    model = mjp.CTBN(nodes, parents, initial_parents={"B": ["A"], "S": ["A"]})
    evidence = {
        "A": [mjp.ObservedPath([0.2, 0.4], [1, 0], end=0.6), mjp.Entered([1.5], [1])],
        "B": [mjp.Events([0.1, 1.7], intensity), mjp.Noisy([1.0], [1.4], gaussian), mjp.InSet([2.0], [[0, 2]])],
        "S": mjp.ObservedPath([0, 0.8, 1.3], [1, 0, 1]),
        "T": mjp.ObservedPath([0, 0.8], [0, 1]),
    }

    joint = Joint(**sizes)
    moves = {n: joint.moves(n, lambda s, to, n=n: rates[n][(*(s[p] for p in parents[n]), s[n], to)]) for n in sizes}
    late = moves | {"B": moves["B"] * joint.moves("B", lambda s, to: factor[s["B"], to])}
    hazard = joint.values(lambda s: intensity[s["B"]])

    def matrix(time):
        now = late if time > 0.9 else moves
        return generator(sum(now.values())) - now["S"] - now["T"] - now["A"] * (0.2 < time < 0.6) - np.diag(hazard)

    def is_(node, *states):
        return joint.values(lambda s: s[node] in states)

    initial = joint.values(
        lambda s: first_a[s["A"]] * first_b[s["A"], s["B"]] * first_s[s["A"], s["S"]] * (s["T"] == 0)
    )
    factors = [(0.0, is_("S", 1)), (0.1, hazard), (0.2, is_("A", 1)), (0.4, moves["A"]), (0.8, moves["S"])]
    factors += [(0.8, moves["T"]), (1.0, joint.values(lambda s: np.exp(gaussian(1.4, s["B"])))), (1.3, moves["S"])]
    factors += [(1.5, moves["A"] * is_("A", 1)), (1.7, hazard), (2.0, is_("B", 0, 2))]
    answer = reference.solve(initial, matrix, factors, 2, AT, [0.6, 0.9])
    forced = {"A": 2, "B": 0, "S": 2, "T": 1}
    expected = {
        n: (
            answer.probabilities @ joint.marginal(n),
            answer.dwell @ joint.marginal(n),
            answer.jumps[moves[n] > 0].sum() + forced[n],
        )
        for n in sizes
    }
    return (model, evidence, 2.0), expected, answer.log_likelihood


def assert_network_matches(post, expected, within):
    for node, (probabilities, dwell, jumps) in expected.items():
        assert_mean(one_hot(post.states[node], len(dwell)), probabilities, within)
        assert_mean(post.dwell[node], dwell, 2 * within)
        assert_mean(post.jumps[node], jumps, 4 * within)


def test_every_kind_of_evidence_on_a_network(route):
    problem, expected, _ = everything()
    post = direct(*problem, at=AT, draws=200 if route == "dense" else 2000, paths_every=100)
    assert_network_matches(post, expected, 0.003)
    for node, path in post.paths.items():
        np.testing.assert_array_equal(path.state_at(AT), post.states[node][:, ::100])
        np.testing.assert_array_equal(path.transition_counts().sum((-1, -2)), post.jumps[node][:, ::100])
    np.testing.assert_allclose(post.paths["S"][3, 0].times[:3], [0, 0.8, 1.3], atol=1e-6)


def test_exact_probabilities(route):
    problem, expected, _ = everything()
    for node, probabilities in mjp.state_probabilities(*problem, at=AT).items():
        np.testing.assert_allclose(probabilities, expected[node][0], atol=1e-5)


def test_the_likelihood_leaves_seen_nodes_out_of_the_joint_state():
    problem, _, log_likelihood = everything()
    np.testing.assert_allclose(mjp.marginal_log_likelihood(*problem), log_likelihood, atol=5e-5)


@pytest.mark.ci
def test_the_paper_s_samplers_agree_with_direct_where_nothing_else_can_tell():
    problem = mjp.examples.chain(4, 12, 2.0)[:3]
    exact = direct(*problem, at=[1.0], draws=4000)
    for method in (mjp.FFBS(), mjp.PGAS(5)):
        post = mjp.sample(KEY, *problem, at=[1.0], method=method)
        for node in exact.jumps:
            for field in ("jumps", "dwell"):
                theirs, ours = (getattr(each, field)[node].mean(1, keepdims=True) for each in (post, exact))
                assert_mean(theirs - ours, 0, 0.02)


def test_a_bias_of_a_tenth_of_a_percent_would_show_and_draws_are_uncorrelated():
    rates = np.array([[0, 1.5, 0.5], [1.0, 0, 2.0], [0.7, 0.3, 0]])
    answer = reference.solve([1, 0, 0], generator(rates), [(1.0, indicator([2], 3)), (3.0, indicator([1], 3))], 4, [2])
    post = direct(mjp.MJP(rates, 0), mjp.Exact([1, 3], [2, 1]), 4, at=[2], draws=50_000)
    assert_mean(post.jumps, answer.jumps.sum(), 1e-3 * answer.jumps.sum() / 5)
    assert_mean(post.dwell, answer.dwell, 1e-3 * answer.dwell / 5)
    assert_mean(one_hot(post.states, 3), answer.probabilities, 1e-3 / 5)
    centred = (post.dwell[..., 0] - answer.dwell[0]) / post.dwell[..., 0].std()
    assert_mean(centred[:, 1:] * centred[:, :-1], 0, 1e-3)
    assert_mean(centred[1::2] * centred[::2], 0, 1e-3)


def test_paths_and_summaries_are_the_same_draws_whatever_the_capacity_chains_and_warm_up():
    problem = mjp.examples.chain(3, 3, 2.0)[:3]
    brief = direct(*problem, chains=8, draws=30)
    full = direct(*problem, chains=5, draws=40, warmup=7, capacity=1, statistic=lambda paths: paths["X2"].dwell())
    for node in brief.jumps:
        np.testing.assert_array_equal(brief.jumps[node][:5], full.jumps[node][:, :30])
        np.testing.assert_array_equal(brief.states[node][:5], full.states[node][:, :30])
    np.testing.assert_allclose(brief.dwell["X2"][:5], full.statistic[:, :30], atol=1e-5)


@pytest.mark.parametrize("forced", [40, 400])
def test_evidence_far_in_the_prior_s_tail(forced):
    """Given their number, the jumps of a Poisson process are uniform."""
    problem = (mjp.MJP(np.eye(forced + 5, k=1), 0), mjp.Exact([1.0], [forced]), 1.0)
    post = direct(*problem, at=[0.3], draws=50)
    assert (post.jumps == forced).all()
    assert_mean(post.states, 0.3 * forced, 0.1)
    expected = stats.binom.pmf(np.arange(forced + 5), forced, 0.3)
    np.testing.assert_allclose(mjp.state_probabilities(*problem, at=[0.3])[0], expected, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(mjp.marginal_log_likelihood(*problem), stats.poisson.logpmf(forced, 1), rtol=1e-6)


def test_a_likelihood_that_outweighs_the_tail_is_not_cut_off():
    """A short series finds the evidence possible, but misses where the posterior lies."""
    size, steps = 80, np.arange(80)
    problem = (mjp.MJP(np.eye(size, k=1), 0), mjp.Noisy([1.0], [0.0], lambda _, state: state * np.log(40)), 1.0)
    weights = stats.poisson.pmf(steps, 40)
    assert_mean(direct(*problem, draws=100).jumps, weights @ steps / weights.sum(), 0.1)


def test_a_rare_first_state_and_a_rare_jump_keep_their_chances():
    rates = np.array([[0, 1.0, 1e-12], [1.0, 0, 0], [0, 0, 0]])
    model, weights = mjp.MJP(rates, [1 - 1e-12, 0, 1e-12]), np.array([1.0, 1.0, 1e12])
    answer = reference.solve(model.initial, generator(rates), [(1.0, weights)], 1, [0, 0.5])
    evidence = mjp.Noisy([1.0], [0.0], lambda _, state: jnp.log(weights)[state])
    assert_matches(direct(model, evidence, 1.0, at=[0, 0.5], draws=400), answer, 0.003)


def channel(count):
    random, times = np.random.default_rng(0), 0.1 * np.arange(1, count + 1)
    values = np.cumsum(random.random(count) < 0.1) % 2 + 0.5 * random.standard_normal(count)
    evidence = mjp.Noisy(times, values, lambda value, state: -200 - 2 * (value - state) ** 2)
    return (mjp.MJP(FLIP, 0), evidence, times[-1]), np.exp(-2 * (values[:, None] - np.arange(2)) ** 2)


@pytest.mark.parametrize("count", [2000, pytest.param(100_000, marks=pytest.mark.ci)])
def test_a_long_series_of_observations(count):
    problem, likelihoods = channel(count)
    step, alphas, beta = reference.expm(0.1 * generator(FLIP)), [np.array([1.0, 0])], np.ones(2)
    for likelihood in likelihoods:
        alphas.append((alpha := alphas[-1] @ step * likelihood) / alpha.sum())
    smoothed = np.zeros((count, 2))
    for index in reversed(range(count)):
        smoothed[index] = alphas[index + 1] * beta / (alphas[index + 1] @ beta)
        beta = step @ (likelihoods[index] * beta) / beta.sum()
    chosen = np.arange(0, count, count // 20)
    at = problem[1].times[chosen]
    np.testing.assert_allclose(mjp.state_probabilities(*problem, at=at), smoothed[chosen], atol=1e-4)
    post = mjp.sample(KEY, *problem, at=at, draws=12)
    assert post.method == "Direct()"
    assert_mean(post.states, smoothed[chosen, 1], 0.012)
    np.testing.assert_allclose(post.dwell.sum(-1), problem[2], rtol=1e-6)


def test_a_stiff_model_costs_by_its_true_jumps():
    rates = np.array([[0, 1.0, 0], [3e3, 0, 7e3], [1.0, 0, 0]])
    answer = reference.solve(
        [1, 0, 0], generator(rates), [(4.0, indicator([1], 3)), (10.0, indicator([2], 3))], 10, [3.9999, 7]
    )
    problem = (mjp.MJP(rates, 0), mjp.Exact([4, 10], [1, 2]), 10)
    # The 100,000 terms of its series would not fit.
    post = mjp.sample(KEY, *problem, at=[3.9999, 7], draws=200, memory_limit=6e6)
    assert post.method == "Direct()"
    assert_matches(post, answer, 0.003)
    assert_mean(post.dwell[..., 1], answer.dwell[1], 1e-5)


@pytest.mark.ci
def test_a_cohort_with_covariates_its_own_starts_and_batches_of_unlike_length(route):
    random, count = np.random.default_rng(0), 40
    factors, ends = random.gamma(4, 0.25, count), np.append(random.uniform(1, 3, count - 2), [0, 60])
    first, labels = random.dirichlet(np.ones(2), count), np.arange(count)
    visits = np.append(0.6 * ends[:-1], np.linspace(0.3, 59, 150))
    whose, states = np.append(labels[:-1], [count - 1] * 150), random.integers(0, 2, len(visits))
    model = mjp.MJP(FLIP, 0, modulation=mjp.Piecewise(np.zeros(count), factors, subjects=labels))
    problem = (model, mjp.Cohort(labels, mjp.Exact(visits, states, subjects=whose), initial=first), ends)
    at = ends[:, None] * [0, 0.3, 1]
    post, exact = direct(*problem, at=at, chains=64, draws=100), mjp.state_probabilities(*problem, at=at)
    assert len(post._description.batches) == 2
    for subject in (0, 17, count - 2, count - 1):
        seen = [
            (time, indicator([state], 2))
            for time, state in zip(visits[whose == subject], states[whose == subject], strict=True)
        ]
        answer = reference.solve(first[subject], factors[subject] * generator(FLIP), seen, ends[subject], at[subject])
        np.testing.assert_allclose(exact[subject], answer.probabilities, atol=1e-5)
        assert_mean(post.states[:, :, subject], answer.probabilities[:, 1], 0.01)
        assert_mean(post.jumps[:, :, subject], np.sum(answer.jumps), 0.2)


def test_forty_seen_nodes_leave_two_joint_states():
    children = {f"Y{index}": mjp.MJP([0.1 * FLIP, 0.12 * FLIP], 0) for index in range(40)}
    model = mjp.CTBN({"X": mjp.MJP(FLIP, 0), **children}, {name: ["X"] for name in children})
    times = np.linspace(0.1, 1.9, 40)
    evidence = {name: mjp.ObservedPath([0, time], [0, 1]) for name, time in zip(children, times, strict=True)}
    speeds = np.array([0.1, 0.12])
    matrix = lambda time: generator(FLIP) - np.diag(speeds * (40 + (times < time).sum()))  # noqa: E731
    answer = reference.solve([1, 0], matrix, [(time, speeds) for time in times], 2, [1.0])
    post = mjp.sample(KEY, model, evidence, 2.0, at=[1.0], draws=100)
    assert post.method == "Direct()" and (post.jumps["Y7"] == 1).all()
    assert_mean(post.dwell["X"], answer.dwell, 0.005)


def test_a_model_with_nothing_hidden():
    post = direct(mjp.MJP(FLIP, 0), mjp.ObservedPath([0, 0.5], [0, 1]), 2.0, chains=2, draws=3)
    np.testing.assert_allclose(post.dwell, np.broadcast_to([0.5, 1.5], (2, 3, 2)))


@pytest.mark.parametrize("states", [20, pytest.param(100, marks=pytest.mark.ci)])
def test_many_joint_states_within_the_default_memory(states):
    """With evidence on the head alone, the head is a process of its own, and the rest follow it."""
    model = mjp.examples.chain(3, states).model
    evidence = {"X1": mjp.Exact([2.0], [5]), "X3": mjp.Noisy([3.0], [0.0], lambda value, state: value)}
    answer = reference.solve(
        indicator([0], states), generator(model.nodes["X1"].rates), [(2.0, indicator([5], states))], 4, [1]
    )
    post = direct(model, evidence, 4.0, at=[1.0], draws=100)
    assert_mean(post.jumps["X1"], answer.jumps.sum(), 0.02)
    exact = mjp.state_probabilities(model, evidence, 4.0, at=[1.0])
    np.testing.assert_allclose(exact["X1"], answer.probabilities, atol=1e-5)
    for node in exact:
        assert_mean(post.states[node], exact[node] @ np.arange(states), 0.02 * states)
    np.testing.assert_allclose(mjp.marginal_log_likelihood(model, evidence, 4.0), answer.log_likelihood, atol=1e-4)


def test_impossible_evidence_is_named(route):
    problem = (mjp.MJP(ILLNESS, 0), mjp.Exact([1, 2, 3, 4], [1, 2, 0, 0]), 4)
    with pytest.raises(ValueError, match="impossible" if route == "product" else "observation 2 at time 3 in Exact"):
        direct(*problem)


def test_evidence_that_contradicts_a_seen_path_is_impossible():
    evidence = {"Y": [mjp.ObservedPath([0, 1], [0, 1]), mjp.Exact([0.5], [1])]}
    model = mjp.CTBN({"X": mjp.MJP(FLIP, 0), "Y": mjp.MJP([FLIP, 3 * FLIP], 0)}, {"Y": ["X"]})
    with pytest.raises(mjp.ImpossibleEvidenceError, match=r"at time 0\.5 in Exact"):
        mjp.sample(KEY, model, evidence, 2)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (mjp.examples.eyam()[:3], {}, "unbounded counts; use PGAS or ConditionalSMC"),
        (mjp.examples.chain(40)[:3], {}, "joint states; use FFBS or PGAS"),
        (mjp.examples.chain(3, 50)[:3], {"memory_limit": 3e7, "draws": 1}, "memory limit; use FFBS or PGAS"),
        ((mjp.MJP(FLIP, 0, modulation=mjp.Smooth(jnp.cos, 1)), None, 1), {}, "Smooth rates; use FFBS"),
        ((mjp.MJP(FLIP, 0), None, 1), {"virtual": mjp.Proportional(2)}, "leave virtual out"),
    ],
)
def test_it_says_where_it_cannot_serve(problem, options, message):
    with pytest.raises(ValueError, match=message):
        direct(*problem, **options)


def test_fit_points_to_marginal_nuts():
    with pytest.raises(ValueError, match="use MarginalNUTS"):
        build = lambda rate: (mjp.MJP(jnp.exp(rate) * FLIP, 0), None)  # noqa: E731
        mjp.fit(KEY, build, 1.0, init=0.0, log_prior=lambda rate: -(rate**2), method=mjp.Direct())


@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")
@pytest.mark.ci
def test_the_default_is_the_sweep_for_a_large_network_or_chosen_virtual_jumps():
    options = {"chains": 2, "draws": 2, "warmup": 0}
    assert mjp.sample(KEY, *mjp.examples.chain(22)[:3], **options).method == "FFBS()"
    assert (
        mjp.sample(KEY, mjp.MJP(FLIP, 0), mjp.Exact([1], [1]), 1, virtual=mjp.Proportional(2), **options).method
        == "FFBS()"
    )


@pytest.mark.parametrize("traced", [False, True])
def test_as_a_pure_kernel(traced):
    evidence = [mjp.Exact([1, 2], [0, 1]), mjp.Entered([3.5], [2])]
    factors = [(1.0, indicator([0], 3)), (2.0, indicator([1], 3)), (3.5, ILLNESS * indicator([2], 3))]
    answer = reference.solve([1, 0, 0], generator(ILLNESS), factors, 4)
    kernel = lambda rates: mjp.path_sampler(mjp.MJP(rates, 0), evidence, 4.0, method=mjp.Direct(), capacity=24)  # noqa: E731
    fixed = kernel(ILLNESS)
    start = fixed.init(None)

    def draw(rates, keys):
        step = (kernel(rates) if traced else fixed).step
        state, _ = jax.vmap(step, (0, None))(keys, start)
        return state.valid, state.position.dwell()

    keys = jax.random.split(KEY, 20_000)
    valid, dwell = jax.jit(draw)(ILLNESS, keys)
    assert valid.all()
    assert_mean(dwell.reshape(100, -1, 3), answer.dwell, 0.01)
    assert "cuda" in jax.export.export(jax.jit(draw), platforms=["cuda"])(ILLNESS, keys).platforms


def test_products_are_at_full_precision(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "mjp_jax._build.joint.series.cross_stage", lambda *given: calls.append(given) or cross_stage(*given)
    )
    mjp.marginal_log_likelihood(*mjp.examples.chain(3, 50, 0.1)[:3])
    assert_full_precision(cross_stage, *calls[0])


def test_a_run_resumes_to_the_same_draws(tmp_path, monkeypatch):
    problem, options = (mjp.MJP(FLIP, 0), mjp.Exact([1], [1]), 2), {"chains": 4, "draws": 100, "paths_every": 7}
    whole, commit = mjp.sample(KEY, *problem, **options), mjp._run.store.FolderStore.commit

    def commit_and_stop(store, snapshot):
        commit(store, snapshot)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(mjp._run.store.FolderStore, "commit", commit_and_stop)
        mjp.sample(KEY, *problem, checkpoint=tmp_path, **options)
    assert 0 < mjp.load(tmp_path).jumps.shape[1] < 100
    resumed = mjp.sample(KEY, *problem, checkpoint=tmp_path, **options)
    assert resumed.method == "Direct()"
    np.testing.assert_array_equal(resumed.dwell, whole.dwell)
    np.testing.assert_array_equal(resumed.paths.jumps, whole.paths.jumps)


@pytest.mark.ci
def test_in_float64(float64, route):
    problem, expected, _ = everything(3)
    assert_network_matches(direct(*problem, at=AT, draws=200), expected, 0.003)
    np.testing.assert_allclose(mjp.state_probabilities(*problem, at=AT)["B"], expected["B"][0], atol=1e-12)


def test_slow_rates_survive_very_many_events_on_many_joint_states(monkeypatch):
    ranked = Routes.cheapest_first
    monkeypatch.setattr(
        Routes, "cheapest_first", lambda *given: [r for r in ranked(*given) if r.series is ProductSeries]
    )
    rates = np.array([[0, 1, 3e-4], [1e4, 0, 0], [7e-4, 0, 0]])
    model = mjp.CTBN({"A": mjp.MJP(rates, [0.5, 0, 0.5]), "B": mjp.MJP(FLIP, 0)})
    expected = [0.5, 0, 0.5] @ reference.expm(10 * generator(rates))
    np.testing.assert_allclose(mjp.state_probabilities(model, None, 10.0, at=[10])["A"][0], expected, rtol=1e-6)
    post = direct(model, None, 0.1, at=[0.1], draws=20)
    assert_mean(post.states["B"], reference.expm(0.1 * generator(FLIP))[0, 1], 0.01)


@pytest.mark.ci
def test_an_underflow_of_the_dense_matrices_leaves_the_series(monkeypatch):
    ranked = Routes.cheapest_first
    monkeypatch.setattr(Routes, "cheapest_first", lambda *given: sorted(ranked(*given), key=lambda r: bool(r.series)))
    problem = (mjp.MJP(np.eye(45, k=1), 0), mjp.Exact([1.0], [40]), 1.0)
    assert_mean(direct(*problem, at=[0.3], draws=50).states, 12, 0.1)
    np.testing.assert_allclose(mjp.state_probabilities(*problem, at=[0.3])[0] @ np.arange(45), 12)


@pytest.mark.ci
def test_a_kernel_s_memory_is_linear_in_the_subjects():
    def memory(count):
        visits = mjp.Exact(np.ones(count), np.arange(count) % 2, subjects=np.arange(count))
        kernel = mjp.path_sampler(
            mjp.MJP(FLIP, 0), mjp.Cohort(np.arange(count), visits), 2.0, method=mjp.Direct(), capacity=32
        )
        state = jax.eval_shape(kernel.init, None, KEY)
        return jax.jit(kernel.step).lower(KEY, state).compile().memory_analysis().temp_size_in_bytes

    assert memory(2000) < 12 * memory(200)


@pytest.mark.parametrize("names", ["BC", "ACB"])
def test_a_child_that_jumps_with_its_parent_sees_the_earlier_state(names):
    nodes = {"A": mjp.MJP(FLIP, 0), "B": mjp.MJP(1 - np.eye(3), 0), "C": mjp.MJP([FLIP, 10 * FLIP, 10 * FLIP], 0)}
    model = mjp.CTBN({name: nodes[name] for name in names}, {"C": ["B"]})
    evidence = dict.fromkeys("BC", mjp.ObservedPath([0, 0.5], [0, 1]))
    assert mjp.marginal_log_likelihood(model, evidence, 1.0) == pytest.approx(-2 - 0.5 * 1 - 0.5 * 20, abs=1e-4)
