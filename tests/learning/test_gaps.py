"""With gaps, the chains agree with the exact posterior over all graphs."""

import itertools

import jax
import networks
import numpy as np
import pandas as pd
import pytest
from helpers import FALSE_ALARM, KEY, assert_mean, shared_file
from scipy import stats

import mjp_jax as mjp
from mjp_jax._learning import gaps, learn
from mjp_jax._learning.finding import Finding
from mjp_jax._learning.gamma import crude_exit_rates
from mjp_jax._learning.graphs import Choice
from mjp_jax._learning.path_tallies import by_set, sets_in_order
from mjp_jax._run import runner
from mjp_jax._run.store import FolderStore

SHAPE, RATE, ARC_PRIOR, Z = 2.0, 2.0, 0.5, stats.norm.isf(FALSE_ALARM / 2)
FOLLOWS = np.array([[[0, 0.2], [3.0, 0]], [[0, 3.0], [0.2, 0]]])
FLIPS = np.array([[0, 0.6], [0.6, 0]])


def read(frame, sizes):
    return mjp.read_trajectories(frame, states={node: range(size) for node, size in sizes.items()})


def as_visits(frame, node, times):
    own = frame[frame.node == node]
    seen = pd.concat([own[own.time <= time].groupby("subject").tail(1).assign(time=time) for time in times])
    return pd.concat([frame[frame.node != node], seen, seen.assign(state=np.nan)], ignore_index=True)


def two_nodes():
    """Two subjects: A is seen at visits, though not at the start, and B is unseen for a while."""
    frame = networks.simulate(np.random.default_rng(0), {"A": (), "B": ("A",)}, {"A": FLIPS, "B": FOLLOWS}, 2, 4.0)
    return networks.hide(as_visits(frame, "A", np.arange(0.5, 4, 0.5)), "B", 1.2, 2.2)


def learn_with_draws(monkeypatch, data, **options):
    kept = []
    monkeypatch.setattr(learn, "_trouble", lambda arcs, nodes, draws: kept.append(draws))
    learned = mjp.learn_ctbn(KEY, data, prior_shape=SHAPE, prior_rate=RATE, arc_prior=ARC_PRIOR, **options)
    return learned, kept[0]


def assert_exact(learned, frame, sizes, sets_by_node, reference_draws):
    graphs = [dict(zip(sizes, sets, strict=True)) for sets in itertools.product(*sets_by_node)]
    random = np.random.default_rng(1)
    chances, errors, means = networks.posterior_with_gaps(
        random, frame, sizes, graphs, SHAPE, RATE, ARC_PRIOR, reference_draws
    )
    for arc in learned.arcs.itertuples():
        present = np.array([arc.parent in graph[arc.child] for graph in graphs])
        expected = chances @ present
        error = np.hypot(arc.mcse, np.linalg.norm(chances * (present - expected) * errors))
        assert error < 0.008
        assert abs(arc.probability - expected) <= Z * error + 1e-12, (arc, expected)
        assert arc.rhat < 1.05
    for node, parents in learned.parents.items():
        weights = chances * [graph[node] == parents for graph in graphs]
        given = [(weight / weights.sum(), own[node]) for weight, own in zip(weights, means, strict=True) if weight]
        expected, error = (sum(weight * own[part] for weight, own in given) for part in (0, 1))
        # The rates' sd is under 1, and they have thousands of effective draws.
        assert (np.abs(learned.model.nodes[node].rates - expected) < Z * np.hypot(error, 0.01)).all()


def test_two_nodes_with_one_compilation(monkeypatch):
    sizes, frame, traces, sweep = {"A": 2, "B": 2}, two_nodes(), [], gaps.Gibbs.sweep
    monkeypatch.setattr(gaps.Gibbs, "sweep", lambda *arguments: traces.append(1) or sweep(*arguments))
    learned, draws = learn_with_draws(monkeypatch, read(frame, sizes), chains=64, draws=405, warmup=33)
    assert len(traces) == 1
    assert draws.present.shape == (64, 405, 2, 2)
    assert_exact(learned, frame, sizes, [networks.subsets(sizes, node, 1) for node in sizes], 40_000)
    assert_mean(draws.present[..., 0, 1], learned.arcs.set_index("parent").probability["A"], 0.01)
    assert (learned.rates["q2.5"] < learned.rates["mean"] - learned.rates.sd).all()


@pytest.mark.ci
def test_three_nodes_of_unlike_size(monkeypatch):
    sizes, parents = {"A": 2, "B": 2, "C": 3}, {"A": (), "B": ("A",), "C": ("B",)}
    cycle = np.roll(np.eye(3), 1, 1)
    rates = {"A": FLIPS, "B": FOLLOWS, "C": np.array([0.3 * cycle, 2 * cycle.T])}
    frame = networks.simulate(np.random.default_rng(2), parents, rates, 1, 4.0)
    frame = networks.hide(networks.hide(networks.hide(frame, "A", 0, 1.5), "B", 1, 2.5), "C", 2, 3.5)
    options = {"forbid": [("C", "A")], "require": [("A", "B")], "chains": 64, "draws": 400}
    learned, _ = learn_with_draws(monkeypatch, read(frame, sizes), max_parents=2, **options)
    sets = [[(), ("B",)], [("A",), ("A", "C")], networks.subsets(sizes, "C", 2)]
    assert_exact(learned, frame, sizes, sets, 12_000)


@pytest.mark.ci
def test_neither_capacity_nor_cores_change_a_draw(monkeypatch):
    monkeypatch.setattr(gaps, "_LANES_IN_BLOCK", 8)
    monkeypatch.setattr(gaps, "cores_for_threads", lambda most: most)
    capacities, check = [], gaps._GraphSampler._check_memory
    spy = lambda self, sizes: capacities.append(sizes[0].jumps) or check(self, sizes)  # noqa: E731
    monkeypatch.setattr(gaps._GraphSampler, "_check_memory", spy)
    data, run = read(two_nodes(), {"A": 2, "B": 2}), {"chains": 8, "draws": 30, "warmup": 0}
    _, grown = learn_with_draws(monkeypatch, data, capacity=1, cores=1, **run)
    assert len(set(capacities) - {0, 1}) > 1
    _, roomy = learn_with_draws(monkeypatch, data, capacity=capacities[-1], cores=2, **run)
    jax.tree.map(np.testing.assert_array_equal, grown, roomy)


@pytest.mark.slow
def test_chains_that_are_held_by_their_paths_are_reported():
    random = np.random.default_rng(3)
    frame = networks.simulate(random, {"A": (), "B": ("A",)}, {"A": FLIPS, "B": 3 * FOLLOWS}, 200, 10.0)
    frame = as_visits(as_visits(frame, "A", [0, 5, 10]), "B", [0, 5, 10])
    with pytest.warns(mjp.ConvergenceWarning, match="hold each other in place"):
        learned = mjp.learn_ctbn(KEY, frame, draws=100)
    assert learned.arcs.rhat.max() > 1.1


@pytest.mark.slow
def test_a_progressive_node_in_float64(float64):
    """With a node that never changes, and a subject who is seen once. One rate is then known by quadrature."""
    rows = [(subject, time, "A", time * (subject < 6)) for subject in range(10) for time in (0, 1)]
    rows += [(10, 0, "A", 0), (0, 0, "B", 0)]
    data = mjp.read_trajectories(pd.DataFrame(rows, columns=networks.COLUMNS), visits=True, t_max=2)
    with pytest.warns(UserWarning, match="only one state"):
        learned = mjp.learn_ctbn(KEY, data, prior_shape={"A": [[0, 1], [0, 0]]}, prior_rate=1, chains=32, draws=300)
    grid = np.linspace(0, 8, 8001)
    density = np.exp(-5 * grid) * (1 - np.exp(-grid)) ** 6
    mean, cumulative = np.average(grid, weights=density), np.cumsum(density) / density.sum()
    expected = [mean, np.sqrt(np.average((grid - mean) ** 2, weights=density))]
    expected += list(np.interp([0.025, 0.5, 0.975], cumulative, grid))
    np.testing.assert_allclose(learned.rates[["mean", "sd", "q2.5", "q50", "q97.5"]].iloc[0], expected, rtol=0.03)


@pytest.mark.slow
def test_five_nodes_with_a_third_hidden():
    frame = mjp.read_trajectories(shared_file("ctbn/five_short.pyagrum.csv")).to_frame()
    for place, node in enumerate("ABCDE"):
        frame = networks.hide(frame, node, 0.5 + 3 * place, 0.5 + 3 * place + 20 / 3)
    learned = mjp.learn_ctbn(KEY, frame)
    assert learned.parents == {"A": ("C",), "B": ("A",), "C": ("B",), "D": ("B", "E"), "E": ()}
    assert learned.arcs.rhat.max() < 1.05


def test_chains_that_disagree_on_an_arc_are_named(monkeypatch):
    """The draws are made up here; the slow test above gets such draws from the sampler."""
    present = np.zeros((8, 100, 2, 2), bool)
    present[::2, :, 1, 0] = True
    findings = [Finding([()], np.ones(1), (), np.ones((1, 1, 2, 2)), np.ones(2), False)] * 2
    draws = gaps.ArcDraws(present, present, np.ones((8, 100, 2)))
    monkeypatch.setattr(learn, "sample_parents", lambda *_: (findings, draws))
    with pytest.warns(mjp.ConvergenceWarning, match="R-hat is .* for the arc from 'B' to 'A'"):
        mjp.learn_ctbn(KEY, two_nodes())


def test_tallies_of_all_sets_at_once():
    sizes, choice = [2, 3, 2, 4, 2], Choice(required=(1,), optional=(0, 3, 4), room=2)
    tally = np.random.default_rng(4).integers(9, size=(2, 3, 4, 2, 2, 2)).astype(np.float32)
    sets = sets_in_order(choice)
    assert sorted(sets) == sorted(choice.sets())
    dropped = [tuple(axis for axis, node in enumerate(choice.candidates) if node not in own) for own in sets]
    expected = np.concatenate([tally.sum(axes).reshape(-1, 2, 2) for axes in dropped])
    np.testing.assert_array_equal(jax.jit(lambda own: by_set(own, choice, sizes))(tally.reshape(-1, 2, 2)), expected)


def test_crude_rates_from_visits():
    frame = pd.DataFrame({"time": [0, 1, 3, 7], "node": "A", "state": [0, 0, 1, 0]})
    np.testing.assert_allclose(crude_exit_rates(mjp.read_trajectories(frame, visits=True)), [[1 / 3, 1 / 4]])


def test_limits_are_checked_before_compiling():
    frame = pd.DataFrame([(0, time, node, time) for node in range(20) for time in (0, 1)], columns=networks.COLUMNS)
    with pytest.raises(ValueError, match="over the limit of 2,097,152; give each node fewer with candidates"):
        mjp.learn_ctbn(KEY, mjp.read_trajectories(frame, visits=True))
    with pytest.raises(ValueError, match="raise memory_limit"):
        mjp.learn_ctbn(KEY, two_nodes(), draws=10**9)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")
def test_an_interrupted_run_resumes_to_the_same_posterior(tmp_path, monkeypatch):
    data, run, commit = read(two_nodes(), {"A": 2, "B": 2}), {"chains": 4, "draws": 40, "warmup": 8}, FolderStore.commit
    unbroken = mjp.learn_ctbn(KEY, data, **run)

    def commit_and_stop(store, snapshot):
        commit(store, snapshot)
        if snapshot.iteration in (3, 20):
            raise KeyboardInterrupt

    monkeypatch.setattr(runner, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(runner, "_FIRST_SWEEPS", 1)
    monkeypatch.setattr(FolderStore, "commit", commit_and_stop)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            mjp.learn_ctbn(KEY, data, **run, checkpoint=tmp_path)
    resumed = mjp.learn_ctbn(KEY, data, **run, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(resumed.arcs, unbroken.arcs, check_exact=True)
    pd.testing.assert_frame_equal(resumed.rates, unbroken.rates, check_exact=True)
    with pytest.raises(ValueError, match="different priors"):
        mjp.learn_ctbn(KEY, data, **run, prior_shape=3.0, checkpoint=tmp_path)
