"""The filter that looks ahead, on closely observed counts, against master equations."""

import jax
import jax.numpy as jnp
import jump_reference
import numpy as np
import pytest
import reference
from helpers import KEY, assert_full_precision, assert_mean, shared_file
from scipy import stats

import mjp_jax as mjp
from mjp_jax._backend.rng import Stream
from mjp_jax._build.layout import make_layout
from mjp_jax._engines.filter.linear_noise import approximate
from mjp_jax._engines.filter.particle_filter import Filter, run_filter
from mjp_jax._engines.filter.proposal import Proposal
from mjp_jax._methods.method import Request
from mjp_jax._methods.paths.filter_trial import filter_trial
from mjp_jax._run.store import FolderStore
from mjp_jax._tasks.starts import lanes_for
from mjp_jax._tasks.task import Settings, Task

EXPRESSION = [[1, 0], [-1, 0], [0, 1], [0, -1]]
TIMES = np.arange(1.0, 9.0)
VALUES = np.array([[5.2, 8.7], [7.9, 9.4], [3.6, 14.1], [1.2, 7.3], [2.4, 5.8], [6.1, 6.2], [4.3, 11.6], [3.8, 7.9]])
AT = [0.5, 1.0, 2.9, 4.0, 4.5, 7.98]
LIMITS = (22, 38)


def expression(counts, birth=4.0):
    return [birth + 0 * counts[0], 1.0 * counts[0], 1.5 * counts[0], 0.8 * counts[1]]


def closely(value, counts):
    return -((value - counts) ** 2).sum(-1)


def observed(birth=4.0, **options):
    model = mjp.ReactionNetwork(EXPRESSION, lambda counts: expression(counts, birth), [4, 7], **options)
    return model, mjp.Noisy(TIMES, VALUES, closely)


def exact(birth=4.0, at=AT):
    counts, matrix = reference.reaction_generator(EXPRESSION, lambda counts: expression(counts, birth), LIMITS)
    factors = [(time, np.exp(closely(value, counts))) for time, value in zip(TIMES, VALUES, strict=True)]
    return counts, *reference.solve_sparse((counts == [4, 7]).all(1) * 1.0, matrix, factors, at)


def assert_moments(states, probabilities, counts, within=0.02):
    mean = probabilities @ counts
    assert_mean(states, mean, within)
    assert_mean((states - mean) ** 2, probabilities @ counts**2 - mean**2, 4 * within)


def test_the_default_mixes_on_closely_observed_species():
    post = mjp.sample(KEY, *observed(), 8.0, at=AT, chains=64, draws=300, warmup=10)
    counts, _, probabilities = exact()
    assert "looking ahead" in post.method
    assert_moments(post.states, probabilities, counts)
    assert post.ess().states.min() > 0.25 * 64 * 300


@pytest.mark.ci
def test_three_particles_suffice():
    """With many, even a wrong weight or a lost reference gives nearly the right law."""
    post = mjp.sample(KEY, *observed(), 8.0, at=AT, method=mjp.ConditionalSMC(3), chains=128, draws=1500, warmup=200)
    counts, _, probabilities = exact()
    assert "looking ahead" in post.method
    assert_moments(post.states, probabilities, counts)


@pytest.mark.ci
def test_fast_reactions_that_forget_all_but_the_last_moments():
    changes, start, times = [[1, 0], [-1, 0], [-2, 1], [2, -1]], [9, 6], np.arange(1.0, 7.0)
    values = np.array([[12.1, 4.9], [6.8, 8.2], [13.0, 5.1], [9.2, 7.8], [5.9, 7.1], [11.8, 3.9]])

    def rates(counts):
        return [2.0 + 0 * counts[0], 0.2 * counts[0], 0.4 * counts[0] * (counts[0] - 1), 5.0 * counts[1]]

    def noise(value, counts):
        return 2 * closely(value, counts)

    model, evidence = mjp.ReactionNetwork(changes, rates, start), mjp.Noisy(times, values, noise)
    at = [0.5, 1.0, 2.95, 3.0, 5.99]
    post = mjp.sample(KEY, model, evidence, 6.0, at=at, method=mjp.ConditionalSMC(8), chains=64, draws=600, warmup=50)
    counts, matrix = reference.reaction_generator(changes, rates, (34, 24))
    factors = [(time, np.exp(noise(value, counts))) for time, value in zip(times, values, strict=True)]
    _, probabilities = reference.solve_sparse((counts == start).all(1) * 1.0, matrix, factors, at)
    assert_moments(post.states, probabilities, counts, 0.04)
    assert post.ess().states.min() > 0.15 * 64 * 600


@pytest.mark.ci
def test_the_likelihood_is_unbiased_whatever_the_guide():
    task = Task(Stream.fixed(), make_layout(*observed(), 0.0, 8.0), Settings(8, 1, 0))
    trial, problem = filter_trial(Request(task.layout, task=task)), task.search_problem
    lanes = lanes_for(Stream.from_key(KEY), jnp.zeros(1, jnp.int32), jnp.arange(2000))

    @jax.jit
    def estimates(ahead):
        return run_filter(Filter(problem, lanes, 64, Proposal(ahead=ahead), jnp.int32(2**20))).log_evidence

    astray = trial.ahead._replace(tilts=0.6 * trial.ahead.tilts + 0.003, centre=trial.ahead.centre + 1)
    good, poor, none = (
        np.asarray(estimates(each)) for each in (trial.ahead, astray, jax.tree.map(np.zeros_like, astray))
    )
    for each, within in ((good, 0.02), (poor, 0.05)):
        assert_mean(np.exp(each - exact()[1])[:, None], 1, within)
    assert good.std() < 0.25 * none.std()
    assert_full_precision(lambda outline: approximate(problem, outline), trial.outline)


@pytest.mark.ci
def test_the_pure_functions_look_ahead_at_traced_rates():
    def estimate(key, birth, guided):
        return mjp.particle_log_likelihood(key, *observed(birth), 8.0, particles=64, guided=guided)

    keys, (counts, right, probabilities) = jax.random.split(KEY, 1000), exact()
    steered, blind = (
        jax.jit(jax.vmap(estimate, (0, None, None)), static_argnums=2)(keys, 4.0, own) for own in (True, False)
    )
    assert_mean(np.exp(steered - right)[:, None], 1, 0.03)
    assert steered.std() < 0.25 * blind.std()

    sampler = mjp.path_sampler(*observed(), 8.0, method=mjp.ConditionalSMC(8))

    def sweep(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position.state_at(AT)

    first = sampler.init(None, KEY)
    last, states = jax.jit(jax.vmap(lambda key: jax.lax.scan(sweep, first, jax.random.split(key, 200))))(keys[:32])
    assert last.valid.all()
    assert_moments(np.asarray(states[:, 20:]), probabilities, counts, 0.05)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")
def test_a_resumed_run_does_not_repeat_its_trial(tmp_path, monkeypatch):
    def run(**options):
        return mjp.sample(KEY, *observed(), 8.0, at=AT, chains=64, draws=300, warmup=10, **options)

    def commit_and_stop(*arguments, commit=FolderStore.commit):
        commit(*arguments)
        raise KeyboardInterrupt

    unbroken = run()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FolderStore, "commit", commit_and_stop)
        run(checkpoint=tmp_path)
    monkeypatch.delattr(Task, "pilots")
    np.testing.assert_array_equal(run(checkpoint=tmp_path).states, unbroken.states)


@pytest.mark.parametrize(
    "method",
    [pytest.param(None, marks=pytest.mark.ci), pytest.param(mjp.ConditionalSMC(16), marks=pytest.mark.slow)],
    ids=["PMMH", "NUTS"],
)
def test_a_rate_is_fitted_from_a_poor_start(method, tmp_path):
    def run():
        return mjp.fit(
            KEY,
            lambda log_birth: observed(jnp.exp(log_birth)),
            8.0,
            init=0.0,
            log_prior=lambda log_birth: -((log_birth - 1) ** 2) / 2,
            method=method,
            chains=16,
            draws=300,
            warmup=100,
            checkpoint=tmp_path,
        )

    post, grid = run(), np.linspace(0, 2.6, 27)
    weights = np.exp([exact(np.exp(point), [0.0])[1] - (point - 1) ** 2 / 2 for point in grid])
    weights /= weights.sum()
    assert "looking ahead" in post.method and ("PMMH" in post.method) == (method is None)
    assert_mean(post.params, weights @ grid, 0.01)
    assert_mean((post.params - weights @ grid) ** 2, weights @ (grid - weights @ grid) ** 2, 0.004)
    np.testing.assert_array_equal(run().params, post.params)


@pytest.mark.ci
def test_two_nodes_in_a_cohort_with_steps_events_and_exact_counts():
    steps, events = mjp.Piecewise([1.5], [[2.0, 1.0]]), [0.4, 2.2, 2.3]
    rna = mjp.ReactionNetwork([[1], [-1]], lambda x: [4.0, 1.0 * x[0]], [4], modulation=steps)
    protein = mjp.ReactionNetwork([[1], [-1]], lambda y, x: [1.5 * x[0], 0.8 * y[0]], [7])
    model = mjp.CTBN({"rna": rna, "protein": protein}, {"protein": ["rna"]})
    whose, at = ["a"] * 4 + ["b"] * 3, [0.5, 1.9, 2.6]
    times, values = np.array([1.0, 2, 3, 4, 1, 2, 3]), VALUES[:7]
    evidence = {
        "rna": [
            mjp.Noisy(times, values[:, :1], closely, subjects=whose),
            mjp.Events(events, lambda x: 0.1 + 0.2 * x[0], subjects=["a", "a", "b"]),
        ],
        "protein": [mjp.Noisy(times, values[:, 1:], closely, subjects=whose), mjp.Exact([2.5], [12], subjects=["a"])],
    }
    post = mjp.sample(KEY, model, mjp.Cohort(["a", "b"], evidence), [4.0, 3.0], at=at, chains=32, draws=250, warmup=10)
    assert "looking ahead" in post.method

    counts = np.indices((20, 30)).reshape(2, -1).T
    early, late = (
        reference.reaction_generator(EXPRESSION, lambda c, birth=birth: expression(c, birth), (20, 30))[1].toarray()
        - np.diag(0.1 + 0.2 * counts[:, 0])
        for birth in (4.0, 8.0)
    )
    own = [(slice(4), events[:2], [(2.5, (counts[:, 1] == 12) * 1.0)]), (slice(4, 7), events[2:], [])]
    for subject, (rows, seen, factors) in enumerate(own):
        factors += [
            (time, np.exp(closely(value, counts))) for time, value in zip(times[rows], values[rows], strict=True)
        ]
        factors += [(time, 0.1 + 0.2 * counts[:, 0]) for time in seen]
        answer = reference.solve(
            (counts == [4, 7]).all(1), lambda t: early if t < 1.5 else late, factors, times[rows][-1], at, [1.5]
        )
        states = np.concatenate([post.states[name][:, :, subject] for name in ("rna", "protein")], -1)
        assert_moments(states, answer.probabilities, counts, 0.04)


@pytest.mark.parametrize(
    "smooth",
    [pytest.param(False, marks=pytest.mark.ci), pytest.param(True, marks=pytest.mark.slow)],
    ids=["steady", "smooth"],
)
def test_reported_cases_with_a_measured_prevalence(smooth):
    def epidemic(counts):
        return [0.12 * counts[0] * counts[1], 0.6 * counts[1]]

    def season(time, xp=jnp):
        return 1 + 0.4 * xp.sin(2 * time) * smooth

    changes, edges, cases, ill = [[-1, 1], [0, -1]], np.arange(6.0), [1, 7, 1, 4, 0], [2.2, 7.6, 3.9, 6.3, 2.4]
    model = mjp.ReactionNetwork(changes, epidemic, [18, 2], modulation=mjp.Smooth(season, 1.4) if smooth else None)
    evidence = [
        mjp.JumpCounts(edges, cases, [0], lambda seen, made: jax.scipy.stats.binom.logpmf(seen, made, 0.9)),
        mjp.Noisy(edges[1:], ill, lambda value, counts: -((value - counts[1]) ** 2)),
    ]
    at = [0.5, 1.7, 3.0, 4.5]
    post = mjp.sample(KEY, model, evidence, 5.0, at=at, chains=64, draws=200, warmup=10)
    counts = np.array([(s, i) for s in range(19) for i in range(21 - s)])
    _, probabilities = jump_reference.solve(
        (counts == [18, 2]).all(1) * 1.0,
        jump_reference.reaction_channels(changes, epidemic, counts),
        [jump_reference.Counted(edges, cases, [0], lambda seen, made: stats.binom.pmf(seen, made, 0.9), 18)],
        5.0,
        at,
        [(time, np.exp(-((value - counts[:, 1]) ** 2))) for time, value in zip(edges[1:], ill, strict=True)],
        lambda time: season(time, np),
    )
    assert smooth or "looking ahead" in post.method
    assert_moments(post.states, probabilities, counts, 0.03)


@pytest.mark.slow
def test_autoregulation():
    table = np.loadtxt(shared_file("autoregulation.csv"), delimiter=",", skiprows=1)[:12]  # the reference is slow
    expressing = [[-1, 0, 0, -1], [1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0]]
    changes = [*expressing, [0, 0, -2, 1], [0, 0, 2, -1], [0, -1, 0, 0], [0, 0, -1, 0]]

    def rates(counts):
        dna, rna, protein, dimer = counts
        binding = [0.1 * dna * dimer, 0.7 * (10 - dna), 0.35 * dna, 0.2 * rna]
        return [*binding, 0.05 * protein * (protein - 1), 0.9 * dimer, 0.3 * rna, 0.1 * protein]

    def noise(value, counts):
        return -((value - counts[..., 1:]) ** 2).sum(-1) / 2

    times, values = table[:, 0], table[:, 1:]
    model = mjp.ReactionNetwork(changes, rates, [5, 8, 8, 8])
    post = mjp.sample(KEY, model, mjp.Noisy(times, values, noise), 12.0, at=times, chains=16, draws=250, warmup=20)
    counts, matrix = reference.reaction_generator(changes, rates, (11, 20, 30, 26))
    factors = [(time, np.exp(noise(value, counts))) for time, value in zip(times, values, strict=True)]
    _, probabilities = reference.solve_sparse((counts == [5, 8, 8, 8]).all(1) * 1.0, matrix, factors, times)
    assert post.rhat().states.max() < 1.05
    assert_moments(post.states, probabilities, counts, 0.06)
