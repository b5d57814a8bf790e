"""From complete paths the posterior is exact."""

import json

import networks
import numpy as np
import pandas as pd
import pytest
from helpers import FALSE_ALARM, KEY, shared_file
from scipy import stats

import mjp_jax as mjp
from mjp_jax._learning.crosstab import crosstabs
from mjp_jax._learning.gamma import Gamma, log_evidence

pytestmark = pytest.mark.filterwarnings("error")

SIZES = {"A": 2, "B": 3, "C": 2, "D": 4}
PARENTS = {"A": ("C",), "B": ("A", "D"), "C": ("A",), "D": ()}
RATES = networks.random_rates(np.random.default_rng(1), SIZES, PARENTS)
SHORT = networks.simulate(np.random.default_rng(2), PARENTS, RATES, 3, 8.0)
LONG = networks.simulate(np.random.default_rng(3), PARENTS, RATES, 20, 50.0)
FIVE = {"A": ("C",), "B": ("A",), "C": ("B",), "D": ("B", "E"), "E": ()}


def read(frame, sizes=SIZES):
    return mjp.read_trajectories(frame, states={node: range(size) for node, size in sizes.items()})


def arcs(learned):
    return learned.arcs.set_index(["parent", "child"]).probability


def assert_exact(learned, frame, sets_of, shape, rate, arc_prior):
    for node in SIZES:
        sets = sets_of(node)
        expected = networks.parent_posterior(frame, SIZES, node, sets, shape, rate, arc_prior)
        listed = learned.parent_sets[learned.parent_sets.child == node]
        assert dict(zip(listed.parents, listed.probability, strict=True)) == pytest.approx(
            dict(zip(sets, expected, strict=True)), rel=1e-6
        )
        for parent in set(SIZES) - {node}:
            assert arcs(learned)[parent, node] == pytest.approx(expected @ [parent in own for own in sets], rel=1e-6)
        assert learned.parents[node] == sets[expected.argmax()]


def test_the_posterior_of_graph_and_rates():
    learned = mjp.learn_ctbn(KEY, read(SHORT), prior_shape=0.7, prior_rate=1.3, arc_prior=0.4)
    assert list(learned.arcs) == ["parent", "child", "probability"]
    assert learned.arcs.probability.between(0.05, 0.95).sum() >= 4
    assert_exact(learned, SHORT, lambda node: networks.subsets(SIZES, node, 3), 0.7, 1.3, 0.4)
    for node, parents in learned.parents.items():
        jumps, time = networks.statistics(SHORT, SIZES, node, parents)
        law, off = stats.gamma(0.7 + jumps, scale=1 / (1.3 + time[..., None])), ~np.eye(SIZES[node], dtype=bool)
        np.testing.assert_allclose(learned.model.nodes[node].rates, law.mean() * off)
        expected = [jumps, law.mean(), law.std(), law.ppf(0.025), law.median(), law.ppf(0.975)]
        table = learned.rates[learned.rates.node == node][["jumps", "mean", "sd", "q2.5", "q50", "q97.5"]]
        np.testing.assert_allclose(table.T, [each[..., off].ravel() for each in expected])
        first = np.bincount(SHORT[(SHORT.time == 0) & (SHORT.node == node)].state, minlength=SIZES[node])
        np.testing.assert_allclose(learned.model.nodes[node].initial, (1 + first) / (SIZES[node] + 3))


def test_tied_jumps_follow_the_states_before_them():
    frame = SHORT.assign(time=np.ceil(4 * SHORT.time) / 4).drop_duplicates(networks.COLUMNS[:3], keep="last")
    with pytest.warns(UserWarning, match="share their time"):
        data = read(frame)
    learned = mjp.learn_ctbn(KEY, data, prior_rate=1)
    assert_exact(learned, frame, lambda node: networks.subsets(SIZES, node, 3), 1, 1, 1 / 5)


def test_required_forbidden_and_candidate_parents():
    def allowed(node):
        rules = {"A": lambda own: "D" in own, "B": lambda own: "A" not in own, "C": lambda own: set(own) <= {"B"}}
        return list(filter(rules.get(node, lambda own: True), networks.subsets(SIZES, node, 3)))

    choices = {"require": [("D", "A")], "forbid": [("A", "B")], "candidates": {"C": ["B"]}}
    learned = mjp.learn_ctbn(KEY, read(SHORT), prior_rate=2, **choices)
    assert_exact(learned, SHORT, allowed, 1, 2, 1 / 5)
    assert (arcs(learned)["D", "A"], arcs(learned)["A", "B"]) == (1, 0)
    fixed = mjp.learn_ctbn(KEY, read(SHORT), parents={"D": ["C", "A", "B"]}, max_parents=1)
    assert fixed.parents == {"A": (), "B": (), "C": (), "D": ("A", "B", "C")}


def test_the_default_prior_has_the_crude_rates_in_any_unit():
    learned = mjp.learn_ctbn(KEY, read(SHORT), parents={})
    jumps, time = networks.statistics(SHORT, SIZES, "B", ())
    prior_mean = jumps.sum(1, keepdims=True) / time[:, None] / 2
    expected = (1 + jumps) / (1 / prior_mean + time[:, None]) * (1 - np.eye(3))
    np.testing.assert_allclose(learned.model.nodes["B"].rates, expected)
    first, second = (mjp.learn_ctbn(KEY, read(SHORT.assign(time=unit * (7 + SHORT.time)))) for unit in (1e-6, 1e9))
    pd.testing.assert_frame_equal(first.arcs, second.arcs, rtol=1e-8)
    np.testing.assert_allclose(first.rates["mean"], 1e15 * second.rates["mean"])


def test_it_says_when_the_bound_binds():
    assert mjp.learn_ctbn(KEY, LONG, max_parents=2).parents == PARENTS
    with pytest.warns(UserWarning, match="max_parents = 1 binds.* for 'B'; raise it"):
        mjp.learn_ctbn(KEY, LONG, max_parents=1)
    with pytest.warns(UserWarning, match="max_parents = 0 binds.* for 'A', 'B', 'C';"):
        mjp.learn_ctbn(KEY, LONG, max_parents=0)


def test_independent_nodes_have_no_arcs():
    random, none = np.random.default_rng(4), dict.fromkeys(SIZES, ())
    frame = networks.simulate(random, none, networks.random_rates(random, SIZES, none, 4, 4), 20, 30.0)
    assert mjp.learn_ctbn(KEY, frame).parents == none


def test_arcs_are_true_as_often_as_they_are_said_to_be():
    random, sizes, said, true = np.random.default_rng(5), {"A": 2, "B": 3, "C": 2}, [], []
    for _ in range(150):
        parents = {node: tuple(other for other in sizes if other != node and random.random() < 0.4) for node in sizes}
        frame = networks.simulate(random, parents, networks.random_rates(random, sizes, parents), 2, 15.0)
        table = mjp.learn_ctbn(KEY, read(frame, sizes), prior_rate=1, arc_prior=0.4).arcs
        said += list(table.probability)
        true += [parent in parents[child] for parent, child in zip(table.parent, table.child, strict=True)]
    for _, group in pd.DataFrame({"p": said, "true": true}).groupby(np.digitize(said, [0.1, 0.3, 0.6, 0.9])):
        # Two arcs into one node are dependent, which at most doubles the variance.
        error = np.sqrt(2 * (group.p * (1 - group.p)).sum())
        assert len(group) >= 50
        assert abs((group.true - group.p).sum()) < stats.norm.isf(FALSE_ALARM / 2) * error


def test_tables_from_blocks_of_nodes():
    random, sizes = np.random.default_rng(6), [2, 3, 1, 2, 300, 2, 2, 2, 3]
    states, weights = np.array([random.integers(size, size=30_000) for size in sizes], np.int16), random.random(30_000)
    sets, kind = networks.subsets(range(len(sizes)), None, 3), random.integers(2, size=30_000)
    tables = dict(crosstabs(states, sizes, sets, weights=weights, kinds=(kind, 2)))
    for nodes in sets:
        expected = np.zeros([2, *(sizes[node] for node in nodes)])
        np.add.at(expected, (kind, *states[list(nodes)]), weights)
        np.testing.assert_allclose(tables[nodes], expected.reshape(2, -1))


def test_scores_keep_their_digits_in_float32():
    import jax

    prior, tally = Gamma(1 - np.eye(2), np.ones((2, 2))), np.array([[[5e5, 500_900], [499_000, 5e5]]])
    single = jax.jit(log_evidence)(prior, tally, 1 - np.eye(2))
    np.testing.assert_allclose(single, log_evidence(prior, tally, 1 - np.eye(2)), atol=0.1)


def test_jumps_that_cannot_happen_and_nodes_that_never_change():
    rows = [(0, 0, "A", "well"), (0, 0, "B", "x"), (0, 2, "A", "dead"), (0, 3, "A", "dead")]
    frame = pd.DataFrame(rows, columns=networks.COLUMNS)
    with pytest.warns(UserWarning, match="only one state was seen of 'B'"):
        learned = mjp.learn_ctbn(KEY, frame, prior_shape={"A": [[0, 0], [1, 0]]}, prior_rate=2)
    assert learned.rates[["from", "to", "mean"]].to_numpy().tolist() == [["well", "dead", 0.5]]
    assert not learned.arcs.probability.any()
    with pytest.raises(ValueError, match="from 'well' to 'dead' at 2, which a prior_shape of 0 rules out"):
        mjp.learn_ctbn(KEY, frame, prior_shape={"A": [[0, 1], [0, 0]]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"require": [("A", "Z")]}, "unknown node 'Z'"),
        ({"forbid": ("A", "B")}, "must list .parent, child. pairs"),
        ({"require": [("A", "A")]}, "its own parent"),
        ({"require": [("A", "B")], "forbid": [("A", "B")]}, "both required and forbidden"),
        ({"require": [("A", "B")], "max_parents": 0}, "1 required parents, but max_parents is 0"),
        ({"parents": {}, "forbid": [("A", "B")]}, "a fixed graph"),
        ({"arc_prior": 1}, "between 0 and 1"),
        ({"prior_shape": -1}, "not negative"),
        ({"prior_rate": 0}, "must be positive"),
        ({"prior_rate": {"B": [1, 2]}}, "a number or 3 x 3"),
        ({"chains": 0}, "chains must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        mjp.learn_ctbn(KEY, SHORT, **options)


def test_too_many_sets_are_refused():
    frame = pd.DataFrame([(0, 0, node, 0) for node in range(100)], columns=networks.COLUMNS)
    data = mjp.read_trajectories(frame, states=dict.fromkeys(range(100), "01"), t_max=1)
    with pytest.raises(ValueError, match="over the limit of 1,000,000; lower max_parents"):
        mjp.learn_ctbn(KEY, data)


@pytest.mark.parametrize(
    ("file", "log_likelihood"),
    [
        ("five_long.pyagrum.csv", -10708.133297),
        ("five_short.pyagrum.csv", -10733.767468),
        ("five_short.pyctbn.json", -10733.767468),
    ],
)
def test_the_five_nodes(file, log_likelihood):
    truth = json.loads(shared_file("ctbn/five_truth.json").read_text())
    known = json.loads(shared_file("ctbn/sufficient_statistics.json").read_text())[file.split(".")[0]]
    states = {node: own["states"] for node, own in truth.items()}
    learned = mjp.learn_ctbn(KEY, mjp.read_trajectories(shared_file(f"ctbn/{file}"), states=states))
    assert learned.parents == FIVE
    assert (learned.arcs.probability > 0.5).sum() == 5
    total = 0
    for node, given, left, entered, jumps, time in learned.rates.iloc[:, :6].itertuples(index=False):
        setting = {p: states[p].index(text) for p, text in (term.split("=") for term in given.split(", ") if term)}
        own = known[node][",".join(f"{p}={state}" for p, state in setting.items()) or next(iter(known[node]))]
        left, entered = states[node].index(left), states[node].index(entered)
        assert (jumps, time) == (own["jumps"][left][entered], pytest.approx(own["time"][left], rel=1e-12))
        rate = np.array(truth[node]["rates"])[(*setting.values(), left, entered)]
        total += jumps * np.log(rate) - time * rate
    assert total == pytest.approx(log_likelihood, abs=1e-6)
