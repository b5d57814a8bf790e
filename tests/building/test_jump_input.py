"""How evidence about jumps is read, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY
from jump_cases import CHANGES, LAW, RATES, epidemic, network, reported

import mjp_jax as mjp
from mjp_jax._build.layout import make_layout
from mjp_jax._run.fingerprint import first_difference
from mjp_jax._tasks.identity import describe_problem

FINITE = mjp.MJP(RATES, LAW, state_names="abcde")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mjp.JumpTimes([1], []), "needs of="),
        (lambda: mjp.JumpTimes([1], [0.5]), "needs of="),
        (lambda: mjp.JumpTimes([1], [3]), "numbered from 0 to 2"),
        (lambda: mjp.JumpTimes([1], [-1]), "numbered from 0 to 2"),
        (lambda: mjp.JumpTimes([1], ["death"]), "unknown reaction 'death'; choose among"),
        (lambda: mjp.JumpTimes([1], [(0, 1)]), "not the pair"),
        (lambda: mjp.JumpTimes([1, 2, 1], [1]), "tied at time 1,"),
        (lambda: [mjp.JumpTimes([1], [0]), mjp.JumpTimes([1], [1])], "item 1.*tied at time 1,"),
        (lambda: mjp.JumpTimes([0], [1]), "cannot happen at t_min"),
        (lambda: mjp.JumpTimes([2], [1], end=1), "cannot come after end"),
        (lambda: mjp.JumpTimes([2], [1], end=[2, 3]), "one for each subject"),
        (lambda: mjp.JumpTimes([2], [1], end=4), "end must lie in the range"),
        (lambda: mjp.JumpCounts([0, 1], [1, 2], [0]), "one edge more than values"),
        (lambda: mjp.JumpCounts([0, 2, 1], [1, 2], [0]), "edges must increase"),
        (lambda: mjp.JumpCounts([[0, 2], [1, 3]], [1, 2], [0]), "overlaps another"),
        (lambda: mjp.JumpCounts([-1, 1], [1], [0]), "must lie in the range"),
        (lambda: mjp.JumpCounts([0, 1], [-1], [0]), "cannot be negative"),
        (lambda: mjp.JumpCounts([0, 1], [0.5], [0]), "whole numbers"),
        (lambda: mjp.JumpCounts([0, 1], [np.nan], [0], reported), "cannot be missing"),
        (lambda: mjp.JumpCounts([0, 1, 2], np.ma.array([1, 2], mask=[0, 1]), [0]), r"missing, but element \[1\]"),
        (lambda: mjp.Exact([1], np.ma.array([[1, 2]], mask=[[0, 1]])), "whole numbers"),
        (lambda: mjp.JumpCounts([0, np.nan, 2], [1, 2], [0]), r"edges must be finite, but element \[1\]"),
        (lambda: mjp.JumpCounts([0, 1], [1], [0], 0.5), "needs a function"),
        (lambda: mjp.JumpCounts([0, 1], [1], [0], lambda value, count: jnp.ones(2)), "return a scalar"),
        (lambda: mjp.JumpCounts([0, 0, 1, 1], [1, 1], [0], subjects=list("abab")), "must stand together"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        mjp.sample(KEY, epidemic(), make(), 3.0)


@pytest.mark.parametrize(
    ("of", "message"),
    [([0, 1], "pairs"), ([(1, 1)], "changes the state"), ([(0, 5)], "0 to 4"), ([("a", "z")], "unknown state")],
)
def test_bad_pairs(of, message):
    with pytest.raises(ValueError, match=message):
        mjp.sample(KEY, FINITE, mjp.JumpTimes([1], of), 3.0)


def test_methods_refuse_by_name():
    noisy = mjp.JumpCounts([0, 1], [1], [(0, 1)], reported)
    for method in (
        mjp.FFBS(),
        mjp.PGAS(),
        mjp.ParticleGibbs(),
        mjp.SMC(),
        mjp.Direct(),
        mjp.ZhangRao(),
        mjp.MarginalNUTS(),
    ):
        with pytest.raises(ValueError, match=f"^{type(method).__name__} cannot.*JumpCounts"):
            if isinstance(method, mjp.Direct):
                mjp.sample(KEY, FINITE, noisy, 3.0, method=method)
            else:
                mjp.fit(KEY, lambda _: (FINITE, noisy), 3.0, init=0.0, log_prior=lambda x: -(x**2), method=method)
    with pytest.raises(ValueError, match=r"cannot take JumpCounts.*virtual out"):
        mjp.sample(KEY, FINITE, noisy, 3.0, virtual=mjp.Homogeneous(1.0))
    for function in (mjp.marginal_log_likelihood, mjp.state_probabilities):
        with pytest.raises(ValueError, match=r"JumpCounts .* has a log_likelihood"):
            function(FINITE, noisy, 3.0)
        with pytest.raises(ValueError, match="JumpCounts have more than 1,024"):
            function(FINITE, mjp.JumpCounts([0, 1], [500], [(0, 1)]), 3.0)


def test_reactions_that_a_path_cannot_tell_apart():
    path = mjp.Path.from_jumps([0, 1], [[4, 1], [3, 2]], 3.0)
    with pytest.raises(ValueError, match="log_density cannot take this path with JumpCounts of only some reactions"):
        mjp.log_density(epidemic(), path, mjp.JumpCounts([0, 2], [1], [0]))
    child = mjp.ReactionNetwork([[1], [1]], lambda x, on: jnp.array([1.0, on]), [0])
    model = mjp.CTBN({"on": mjp.MJP([[0, 1], [1, 0]], 0), "x": child}, {"x": ["on"]})
    with pytest.raises(ValueError, match="PGAS cannot take JumpTimes of only some reactions"):
        mjp.sample(KEY, model, {"x": mjp.JumpTimes([1], [0])}, 3.0, method=mjp.PGAS())


def test_a_number_covers_the_copies_of_its_reaction():
    model = mjp.ReactionNetwork([*CHANGES, [-1, 0]], lambda x: jnp.ones(4), [4, 1], reactions=["a", "b", "a", "a"])
    for of, expected in [([0], [1, 0, 1, 0]), (2, [1, 0, 1, 0]), ([3], [0, 0, 0, 1]), ("a", [1, 0, 1, 1])]:
        np.testing.assert_array_equal(make_layout(model, mjp.JumpTimes([], of), 0, 1).kinds[0].watches, [expected])


def test_the_forms_of_a_cohorts_edges_agree():
    def problem(*items):
        return make_layout(epidemic(), mjp.Cohort([1, 2], list(items)), 0, 3).joint_timeline._replace(entry=None)

    by_edge = problem(mjp.JumpCounts([0, 1, 2, 1, 3], [1, 0, 2], [0], subjects=[1, 1, 1, 2, 2]))
    others = [
        problem(mjp.JumpCounts([0, 1, 2, 1, 3], [1, 0, 2], [0], subjects=[1, 1, 2])),
        problem(mjp.JumpCounts([[1, 3], [1, 2], [0, 1]], [2, 0, 1], [0], subjects=[2, 1, 1])),
        problem(
            mjp.JumpCounts([0, 1, 2], [1, 0], [0], subjects=[1] * 3), mjp.JumpCounts([1, 3], [2], [0], subjects=[2] * 2)
        ),
    ]
    for other in others:
        jax.tree.map(np.testing.assert_array_equal, by_edge, other)


def test_fingerprints_tell_evidence_apart():
    items = [
        None,
        *(mjp.JumpTimes(times, of) for times in ([], [1]) for of in ([0], [1])),
        mjp.JumpTimes([1], [1], end=2),
        *(mjp.JumpCounts(edges, [300], of) for edges in ([0, 1], [0.5, 1]) for of in ([0], [1])),
        *(mjp.JumpCounts([0, 1], [300], [0], lambda value, count, p=p: reported(value, count, p)) for p in (0.5, 0.6)),
    ]
    prints = [describe_problem(make_layout(epidemic(), item, 0, 3)) for item in items]
    same = [[first_difference(one, other) is None for one in prints] for other in prints]
    np.testing.assert_array_equal(same, np.eye(len(items)))


@pytest.mark.ci
@pytest.mark.parametrize("method", [mjp.Direct(), mjp.FFBS()], ids=["Direct", "FFBS"])
def test_an_impossible_jump_is_named(method):
    model = mjp.MJP([[0, 1], [0, 0]], 0)
    with pytest.raises(mjp.ImpossibleEvidenceError, match="observation 1 at time 2 in JumpTimes"):
        mjp.sample(KEY, model, mjp.JumpTimes([1, 2], [(0, 1)]), 3.0, method=method)
    unshown = [mjp.ObservedPath([0], [0]), mjp.JumpTimes([1], [(0, 1)]), mjp.JumpTimes([1], [(0, 1)])]
    with pytest.raises(mjp.ImpossibleEvidenceError, match="at time 1 in JumpTimes"):
        mjp.sample(KEY, model, unshown, 3.0, method=method)


@pytest.mark.slow
def test_the_filter_names_an_impossible_count_and_a_likelihood_of_nan():
    with pytest.raises(mjp.ImpossibleEvidenceError, match="observation 1 at time 2 in JumpCounts"):
        mjp.sample(KEY, epidemic(), mjp.JumpCounts([0, 1, 2], [3, 2], [0]), 3.0)
    with pytest.raises(ValueError, match=r"observation 0 at time 1 in JumpCounts.* is NaN"):
        mjp.sample(KEY, epidemic(), mjp.JumpCounts([0, 1], [0], [0], lambda value, count: value * jnp.log(count)), 3.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")
def test_no_tally_is_seen_in_results_or_checkpoints(tmp_path):
    case, options = network(with_counts=True), {"chains": 4, "warmup": 2, "paths_every": 2, "at": [1.0, 2.0]}
    options["statistic"] = lambda path: path["x"].state_at(2.0)
    whole = mjp.sample(KEY, case.model, case.evidence, 3.0, draws=8, checkpoint=tmp_path, **options)
    for post in (whole, mjp.load(tmp_path)):
        assert post.states["x"].shape == (4, 8, 2, 1) and post.paths["x"].states.shape[-1] == 1
        np.testing.assert_array_equal(post.statistic, whole.states["x"][:, :, 1])
    lines = mjp.plot.band(whole, node="x", evidence=case.evidence).lines
    assert {line.get_label(): list(line.get_xdata()) for line in lines} == {
        "posterior mean": [1, 2],
        "events": [0.8, 2.2],
    }


def test_the_plot_of_counts():
    draws, evidence = np.arange(12).reshape(2, 2, 3), [mjp.JumpCounts([0, 1, 2], [4, 7], [0]), mjp.Exact([1], [[3, 2]])]
    mean, dots = mjp.plot.jump_counts([0, 1, 2, 3], draws, evidence=evidence).lines
    np.testing.assert_array_equal(mean.get_xydata(), [[1, 4.5], [2, 5.5], [3, 6.5]])
    np.testing.assert_array_equal(dots.get_xydata(), [[1, 4], [2, 7]])
    with pytest.raises(ValueError, match="one edge more"):
        mjp.plot.jump_counts([1, 2, 3], draws)


@pytest.mark.ci
def test_misplaced_times_give_nan_under_a_trace():
    @jax.jit
    def log_likelihood(times, end, edges):
        evidence = [mjp.JumpTimes(times, [(0, 1)], end=end), mjp.JumpCounts(edges, [1, 1], [(1, 0)], reported)]
        return mjp.log_density(
            FINITE, mjp.Path.from_jumps([0, 1, 1.5, 2, 2.5], [0, 1, 0, 1, 0], 3, n_states=5), evidence
        )

    times, edges = np.array([1.0, 2.0]), np.array([0.0, 2.0, 3.0])
    assert np.isfinite(log_likelihood(times, 2.0, edges))
    for bad in [(np.ones(2), 2.0, edges), (times - 1, 2.0, edges), (times, 1.5, edges), (times, 2.0, edges[[0, 2, 1]])]:
        assert np.isnan(log_likelihood(*bad))


def test_counts_of_no_interval_say_nothing():
    assert not make_layout(FINITE, mjp.JumpCounts([0], [], [(0, 1)]), 0, 3).has_tallies


def test_a_cohort_s_times_are_not_misread():
    def likelihood(*items):
        return mjp.marginal_log_likelihood(FINITE, mjp.Cohort(["x", "y"], list(items)), 3.0)

    with pytest.raises(ValueError, match="end is indexed by the subjects"):
        likelihood(mjp.JumpTimes([1], [(0, 1)], subjects=["x"], end=pd.Series({"y": 3.0, "x": 1.0})))
    with pytest.raises(ValueError, match="speaks of every subject"):
        likelihood(mjp.JumpTimes([1], [(0, 1)], subjects=["x"]), mjp.JumpTimes([2], [(0, 1)], subjects=["y"]))


def test_traced_counts_must_be_whole_too():
    model = mjp.MJP([[0, 1], [1, 0]], 0)

    def estimate(values):
        return mjp.particle_log_likelihood(KEY, model, mjp.JumpCounts([0, 1], values, [(0, 1)]), 1.0, particles=64)

    whole, *others = jax.jit(jax.vmap(estimate))(np.array([[1], [1.9], [np.nan], [-1]]))
    assert np.isfinite(whole) and np.isnan(others).all()


@pytest.mark.ci
def test_a_subject_is_the_same_whether_its_label_is_an_integer_or_a_float():
    """With equal rates both ways, the flips are a Poisson process: one in (0, 1], and none in (1, 3]."""
    flips = [(0, 1), (1, 0)]
    items = [
        mjp.JumpCounts([0, 2], [1], flips, subjects=[7]),
        mjp.JumpCounts([1, 3], [0], flips, subjects=[7.0]),
    ]
    value = mjp.marginal_log_likelihood(mjp.MJP(2 * (1 - np.eye(2)), 0), mjp.Cohort([7], items), 3.0)
    assert value == pytest.approx(np.log(2) - 6, abs=1e-4)
