"""Many subjects: each must get the law that it would get alone."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import KEY, assert_mean, one_hot, shared_file
from reference import generator, indicator

import mjp_jax as mjp

RATES = np.array([[0, 1.0, 0.1], [0.8, 0, 0.3], [0, 0, 0]])


def mixed_cohort():
    """Subjects with 1 to 500 visits, their own intervals and first states, and a covariate that changes at visits."""
    random, visits = np.random.default_rng(0), [3, 500, 1, *[2] * 30]
    rows, answers, starts, ends, firsts = [], [], [], [], []
    for subject, count in enumerate(visits):
        start, length, first = 100.0 * subject, 1.0 + count / 50, subject % 2
        times = np.sort(random.uniform(0, length, count))
        states, factors = (np.arange(count) // 40 + subject) % 2, np.exp(0.3 * random.normal(size=count))
        rows += [(f"s{subject}", start + t, s, f) for t, s, f in zip(times, states, factors, strict=True)]

        def matrix(t, times=times, factors=factors):
            return generator(RATES) * np.append(1, factors)[np.searchsorted(times, t)]

        seen = [(t, indicator([s], 3)) for t, s in zip(times, states, strict=True)]
        answers.append(reference.solve(indicator([first], 3), matrix, seen, length, [0.5]))
        starts.append(start), ends.append(start + length), firsts.append(first)
    table = pd.DataFrame(rows, columns=["who", "time", "state", "factor"]).sample(frac=1, random_state=0)
    model = mjp.MJP(RATES, 0, modulation=mjp.Piecewise(table.time, table.factor, subjects=table.who))
    cohort = mjp.Cohort(
        [f"s{i}" for i in range(len(visits))], mjp.Exact(table.time, table.state, subjects=table.who), initial=firsts
    )
    return model, cohort, np.array(starts), np.array(ends), answers


def assert_each_subject_matches(post, answers):
    assert_mean(one_hot(post.states, 3), np.array([answer.probabilities for answer in answers]), 0.02)
    assert_mean(post.dwell, np.array([answer.dwell for answer in answers]), 0.02)
    assert_mean(post.jumps, np.array([answer.jumps.sum() for answer in answers]), 0.05)


@pytest.mark.ci
def test_a_padded_subject_has_the_law_of_that_subject_alone():
    model, cohort, starts, ends, answers = mixed_cohort()
    options = {"at": starts[:, None] + 0.5, "chains": 64, "draws": 200, "paths_every": 50, "method": mjp.FFBS()}
    post = mjp.sample(KEY, model, cohort, ends, t_min=starts, **options)
    assert_each_subject_matches(post, answers)
    np.testing.assert_array_equal(post.paths["s2"].state_at(200.5), post.states[:, ::50, 2, 0])
    assert post.paths["s2"].capacity < post.paths["s1"].capacity  # the long subject has buffers of its own
    expected = sum(answer.log_likelihood for answer in answers)
    assert mjp.marginal_log_likelihood(model, cohort, ends, t_min=starts) == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [None, mjp.MarginalNUTS(), mjp.ZhangRao(1), mjp.FFBS()], ids=lambda m: type(m).__name__
)
def test_fit_gives_each_subject_its_paths(method):
    model, cohort, starts, ends, answers = mixed_cohort()
    options = {"at": starts[:, None] + 0.5, "chains": 32, "draws": 200, "warmup": 100, "method": method}
    post = mjp.fit(
        KEY, lambda p: (model, cohort), ends, t_min=starts, init=0.0, log_prior=lambda p: -(p**2) / 2, **options
    )
    assert_each_subject_matches(post, answers)


VISITS = mjp.Exact([1, 2, 1, 3], [1, 2, 0, 1], subjects=list("aabb"))


def weighted_log_likelihood(scale, weights):
    seen = [[(1, indicator([1], 3)), (2, indicator([2], 3))], [(1, indicator([0], 3)), (3, indicator([1], 3))]]
    return np.dot(
        weights, [reference.solve([1, 0, 0], scale * generator(RATES), own, 3).log_likelihood for own in seen]
    )


def test_weights_multiply_the_subjects_log_likelihoods():
    model, cohort = mjp.MJP(RATES, 0), mjp.Cohort(["a", "b"], VISITS, weights=[2.5, 0.5])
    assert mjp.marginal_log_likelihood(model, cohort, 3.0) == pytest.approx(
        weighted_log_likelihood(1, [2.5, 0.5]), 1e-5
    )
    with pytest.raises(ValueError, match="PMMH cannot take a Cohort's weights"):
        mjp.fit(KEY, lambda _: (model, cohort), 3.0, init=0.0, log_prior=lambda p: -(p**2), method=mjp.PMMH())
    with pytest.raises(ValueError, match="finite and not negative"):
        mjp.Cohort(["a", "b"], VISITS, weights=[1, -1])


@pytest.mark.ci
def test_fit_with_weights():
    def build(log_scale):
        return mjp.MJP(jnp.exp(log_scale) * RATES, 0), mjp.Cohort(["a", "b"], VISITS, weights=[2.5, 6])

    post, grid = mjp.fit(KEY, build, 3.0, init=0.0, log_prior=lambda p: -(p**2) / 2, chains=32), np.linspace(-4, 3, 60)
    weights = np.exp([weighted_log_likelihood(np.exp(each), [2.5, 6]) - each**2 / 2 for each in grid])
    assert_mean(post.params[..., None] ** [1, 2], np.average(grid[:, None] ** [1, 2], 0, weights), 0.005)


def test_the_density_of_a_cohort_s_paths():
    paths = {"a": mjp.Path.from_jumps([0, 0.5, 1.5], [0, 1, 2], 2), "b": mjp.Path.from_jumps([0, 2], [0, 1], 3)}
    own = np.array([np.log(0.3) - 0.5 * 1.1 - 1.1, -3 * 1.1])
    found = mjp.log_density(mjp.MJP(RATES, 0), paths, mjp.Cohort(["a", "b"], VISITS, weights=[2, 0.5]))
    assert found == pytest.approx(own @ [2, 0.5], 1e-5)


def test_impossible_evidence_names_its_subject():
    cohort = mjp.Cohort([7, 8, 9], mjp.Exact([1, 1, 2, 2], [0, 2, 1, 0], subjects=[7, 8, 8, 9]))
    with pytest.raises(mjp.ImpossibleEvidenceError, match="observation 2 of subject 8 at time 2"):
        mjp.sample(KEY, mjp.MJP(RATES, 0), cohort, 2.0, method=mjp.FFBS())


def cav(kind):
    """Sharples et al.'s heart transplant data, under the models and start values of the R package msm."""
    table = pd.read_csv(shared_file("cav.csv"))
    rows = lambda where: (table.years[where], table.state[where] - 1)  # noqa: E731
    dead, first = table.state == 4, table.firstobs == 1
    exact = {"snapshots": dead | ~dead, "deaths": ~dead, "misclassified": first}[kind]
    evidence = [mjp.Exact(*rows(exact), subjects=table.PTNUM[exact])]
    rates = [[0, 0.25, 0, 0.25], [0.166, 0, 0.166, 0.166], [0, 0.25, 0, 0.25], [0, 0, 0, 0]]
    if kind != "snapshots":
        evidence.append(mjp.Entered(*rows(dead), subjects=table.PTNUM[dead]))
    if kind == "misclassified":
        rates = [[0, 0.148, 0, 0.0171], [0, 0, 0.202, 0.081], [0, 0, 0, 0.126], [0, 0, 0, 0]]
        seen = jnp.array([[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]])
        evidence.append(
            mjp.Noisy(
                *rows(~dead & ~first),
                lambda value, state: jnp.log(seen[state, value]),
                subjects=table.PTNUM[~dead & ~first],
            )
        )
    ends = table.groupby("PTNUM").years.max()
    return mjp.MJP(rates, 0), mjp.Cohort(ends.index, evidence), ends.to_numpy()


@pytest.mark.parametrize(
    ("kind", "deviance"), [("deaths", 4908.816768), ("snapshots", 4833.006406), ("misclassified", 4165.847118)]
)
def test_cav_log_likelihoods(kind, deviance, float64):
    assert -2 * mjp.marginal_log_likelihood(*cav(kind)) == pytest.approx(deviance, abs=1e-4)


@pytest.mark.ci
def test_cav_state_probabilities():
    smoothed = pd.read_csv(shared_file("cav_smoothed.csv"))
    post = mjp.sample(
        KEY,
        *cav("misclassified"),
        at=(smoothed.PTNUM, smoothed.years),
        method=mjp.FFBS(),
        chains=32,
        draws=150,
        warmup=30,
    )
    assert_mean(one_hot(post.states, 4), smoothed.filter(like="exact_p").to_numpy(), 0.02)
