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
@pytest.mark.parametrize("method", [mjp.MarginalNUTS(), mjp.ZhangRao(1), mjp.FFBS()], ids=lambda m: type(m).__name__)
def test_fit_gives_each_subject_its_paths(method):
    model, cohort, starts, ends, answers = mixed_cohort()
    options = {"at": starts[:, None] + 0.5, "chains": 32, "draws": 200, "warmup": 100, "method": method}
    post = mjp.fit(
        KEY, lambda p: (model, cohort), ends, t_min=starts, init=0.0, log_prior=lambda p: -(p**2) / 2, **options
    )
    assert_each_subject_matches(post, answers)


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
