"""Continuous time Bayesian networks against their joint generators."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import KEY, assert_mean, one_hot, shared_file
from reference import Joint, generator
from scipy.stats import poisson

import mjp_jax as mjp
from mjp_jax._build.graph import read_graph
from mjp_jax._build.schedule import make_schedule
from mjp_jax._numerics.categorical import _CELLS_IN_CACHE

RANDOM = np.random.default_rng(0)
SIZES = {"A": 2, "B": 2, "C": 3, "D": 2}
PARENTS = {"A": ["C"], "B": [], "C": ["A", "B"], "D": ["C"]}  # a cycle, and two parents of one child
RATES = {n: RANDOM.gamma(1.2, size=(*(SIZES[p] for p in PARENTS[n]), s, s)) * (1 - np.eye(s)) for n, s in SIZES.items()}
INITIAL = {
    "A": np.array([0.3, 0.7]),
    "B": np.array([[0.9, 0.1], [0.2, 0.8]]),
    "C": np.array([0.2, 0.3, 0.5]),
    "D": np.array([0.5, 0.5]),
}
AT = [0.0, 0.5, 1.1, 2.0]


def assert_network_matches(post, joint, answer, moves, observed_jumps=None):
    for node, matrix in moves.items():
        marginal = joint.marginal(node)
        assert_mean(one_hot(post.states[node], joint.sizes[node]), answer.probabilities @ marginal, 0.01)
        assert_mean(post.dwell[node], answer.dwell @ marginal, 0.02)
        assert_mean(post.jumps[node], answer.jumps[matrix > 0].sum() + (observed_jumps or {}).get(node, 0), 0.03)


def cyclic_network():
    model = mjp.CTBN({n: mjp.MJP(RATES[n], INITIAL[n]) for n in SIZES}, PARENTS, initial_parents={"B": ["A"]})
    evidence = {
        "A": mjp.Exact([2.0], [0]),
        "C": [mjp.InSet([1.0], [[0, 2]])],
        "D": mjp.ObservedPath([0.2, 0.8], [1, 0], end=1.4),
    }
    joint = Joint(**SIZES)
    moves = {n: joint.moves(n, lambda s, to, n=n: RATES[n][(*(s[p] for p in PARENTS[n]), s[n], to)]) for n in SIZES}
    initial = joint.values(lambda s: INITIAL["A"][s["A"]] * INITIAL["B"][s["A"], s["B"]] * INITIAL["C"][s["C"]] * 0.5)
    factors = [(0.2, joint.values(lambda s: s["D"] == 1)), (0.8, moves["D"])]
    factors += [(1.0, joint.values(lambda s: s["C"] != 1)), (2.0, joint.values(lambda s: s["A"] == 0))]
    whole = generator(sum(moves.values()))
    answer = reference.solve(initial, lambda t: whole - moves["D"] * (0.2 < t < 1.4), factors, 2, AT, [1.4])
    return model, evidence, joint, moves, answer


@pytest.mark.parametrize(
    "options",
    [
        {"method": mjp.FFBS()},
        {"method": mjp.PGAS(3), "order": "random", "virtual": {"A": mjp.Homogeneous(2), "C": mjp.Uniformization(9)}},
        pytest.param({"method": mjp.ConditionalSMC(8)}, marks=pytest.mark.slow),
    ],
    ids=["FFBS", "PGAS in random order", "ConditionalSMC"],
)
def test_a_cyclic_network(options):
    model, evidence, joint, moves, answer = cyclic_network()
    assert_network_matches(
        mjp.sample(KEY, model, evidence, 2.0, at=AT, draws=400, **options), joint, answer, moves, {"D": 1}
    )


@pytest.mark.parametrize("method", [mjp.PGAS(5), mjp.FFBS()], ids=str)
@pytest.mark.ci
def test_a_table_too_large_for_the_cache(method):
    size, random = 26, np.random.default_rng(1)
    assert size**3 > _CELLS_IN_CACHE
    rates = random.gamma(0.3, 0.2, (size + 1, size, size)) * (1 - np.eye(size))
    model = mjp.CTBN({"X": mjp.MJP(rates[-1], 0), "Y": mjp.MJP(rates[:-1], 0)}, {"Y": ["X"]})
    post = mjp.sample(KEY, model, {"Y": mjp.Exact([1.0], [7])}, 1.0, at=[0.5], draws=400, method=method)

    joint = Joint(X=size, Y=size)
    moves = {
        "X": joint.moves("X", lambda s, to: rates[-1, s["X"], to]),
        "Y": joint.moves("Y", lambda s, to: rates[s["X"], s["Y"], to]),
    }
    start, end = joint.values(lambda s: s["X"] == s["Y"] == 0), joint.values(lambda s: s["Y"] == 7)
    answer = reference.solve(start, generator(sum(moves.values())), [(1.0, end)], 1.0, [0.5])
    assert_network_matches(post, joint, answer, moves)


def test_the_marginal_likelihood_of_a_network():
    model, evidence, *_, answer = cyclic_network()
    assert mjp.marginal_log_likelihood(model, evidence, 2.0) == pytest.approx(answer.log_likelihood, abs=1e-4)


@pytest.mark.ci
def test_jointly_constrained_nodes_updated_together():
    # A node can rise only while the one before it is up, so the last one's rise needs all the others'.
    names = list("ABCDEF")
    before = dict(zip(names[1:], names, strict=False))
    gated, free = np.array([[[0, 0], [1.0, 0]], [[0, 3.0], [1.0, 0]]]), np.array([[0, 1.0], [1.0, 0]])
    nodes = {name: mjp.MJP(free if name == "A" else gated, 0) for name in names}
    model = mjp.CTBN(nodes, {child: [parent] for child, parent in before.items()})
    post = mjp.sample(
        KEY,
        model,
        {name: mjp.Exact([3.0], [int(name == "F")]) for name in names},
        3.0,
        at=[1.0, 2.0],
        method=mjp.FFBS(),
        chains=64,
        draws=2500,
        warmup=300,
    )

    joint = Joint(**dict.fromkeys(names, 2))
    moves = {
        n: joint.moves(n, lambda s, to, n=n: (gated[s[before[n]]] if n in before else free)[s[n], to]) for n in names
    }
    start, end = (
        joint.values(lambda s: not any(s.values())),
        joint.values(lambda s: list(s.values()) == [0, 0, 0, 0, 0, 1]),
    )
    assert_network_matches(
        post, joint, reference.solve(start, generator(sum(moves.values())), [(3, end)], 3, [1, 2]), moves
    )

    stuck = mjp.CTBN(nodes | {"A": mjp.MJP(0 * free, 0)}, {child: [parent] for child, parent in before.items()})
    with pytest.raises(mjp.ImpossibleEvidenceError, match=r"node '[A-F]'"):
        mjp.sample(
            KEY,
            stuck,
            {name: mjp.Exact([3.0], [int(name == "F")]) for name in names},
            3.0,
            method=mjp.FFBS(),
            chains=64,
        )


def test_nodes_of_one_round_are_conditionally_independent():
    random = np.random.default_rng(1)
    parents = {n: [p for p in random.choice(30, 2, replace=False).tolist() if p != n] for n in range(30)}
    graph = read_graph(
        mjp.CTBN({n: mjp.MJP(np.ones((2,) * len(own) + (2, 2)) - np.eye(2), 0) for n, own in parents.items()}, parents)
    )
    schedule = make_schedule(graph, range(30), [True] * 30, 8)
    rounds = [
        {graph.names[schedule.groups[g].blanket[i, 0]] for i in views}
        for g, views in zip(schedule.group, schedule.views, strict=True)
    ]
    assert sorted(node for nodes in rounds for node in nodes) == list(range(30))
    assert max(map(len, rounds)) > 2
    for child, own in parents.items():
        assert all(len(nodes & {child, *own}) <= 1 for nodes in rounds)


@pytest.mark.slow
def test_a_hub_with_many_children():
    names, rates = [f"leaf{i}" for i in range(6)], np.array([[[0, 0.5], [2.0, 0]], [[0, 2.0], [0.5, 0]]])
    model = mjp.CTBN({"hub": mjp.MJP(rates[0], 0)} | {n: mjp.MJP(rates, 0) for n in names}, {n: ["hub"] for n in names})
    post = mjp.sample(
        KEY, model, {n: mjp.Exact([1.0], [1]) for n in names[:4]}, 1.5, at=[0.5, 1.4], method=mjp.FFBS(), draws=400
    )
    joint = Joint(hub=2, **dict.fromkeys(names, 2))
    moves = {n: joint.moves(n, lambda s, to, n=n: rates[0 if n == "hub" else s["hub"]][s[n], to]) for n in joint.sizes}
    factors = [(1.0, joint.values(lambda s: all(s[n] for n in names[:4])))]
    answer = reference.solve(
        joint.values(lambda s: not any(s.values())), generator(sum(moves.values())), factors, 1.5, [0.5, 1.4]
    )
    assert_network_matches(post, joint, answer, moves)


@pytest.mark.parametrize(
    "method", [mjp.PGAS(6), pytest.param(mjp.ConditionalSMC(8), marks=pytest.mark.slow)], ids=["PGAS", "ConditionalSMC"]
)
@pytest.mark.ci
def test_a_gene_and_the_protein_that_represses_it(method):
    gene = mjp.MJP(lambda protein: jnp.array([[0, 1.0], [0.2 + 0.4 * protein[0], 0]]), [0.5, 0.5])
    protein = mjp.ReactionNetwork(
        [[1], [-1]], lambda count, on: jnp.array([0.2 + 4.0 * on, 1.0 * count[0]]), mjp.PoissonCounts([1.0])
    )
    model = mjp.CTBN({"gene": gene, "protein": protein}, {"gene": ["protein"], "protein": ["gene"]})
    evidence = {"protein": [mjp.Exact([2.0], [4]), mjp.Events([0.4, 1.5], lambda count: 0.1 + 0.5 * count[0])]}
    draws = 400 if isinstance(method, mjp.PGAS) else 4000
    post = mjp.sample(KEY, model, evidence, 2.0, at=AT, method=method, draws=draws, warmup=draws // 4)

    joint = Joint(gene=2, protein=20)
    moves = joint.moves("gene", lambda s, to: 1.0 if to else 0.2 + 0.4 * s["protein"])
    moves += joint.moves("protein", lambda s, to: {1: 0.2 + 4 * s["gene"], -1: s["protein"]}.get(to - s["protein"], 0))
    intensity = joint.values(lambda s: 0.1 + 0.5 * s["protein"])
    factors = [(0.4, intensity), (1.5, intensity), (2, joint.values(lambda s: s["protein"] == 4))]
    answer = reference.solve(
        joint.values(lambda s: poisson.pmf(s["protein"], 1)), generator(moves) - np.diag(intensity), factors, 2, AT
    )
    assert_mean(post.states["gene"], answer.probabilities @ joint.values(lambda s: s["gene"]), 0.01)
    assert_mean(post.states["protein"][..., 0], answer.probabilities @ joint.values(lambda s: s["protein"]), 0.02)
    assert_mean(post.jumps["gene"] + post.jumps["protein"], answer.jumps.sum(), 0.05)


@pytest.mark.ci
def test_the_paper_s_toy_whose_observed_node_is_faster_than_the_uniformization():
    model, evidence, t_max, _ = mjp.examples.toy()
    post = mjp.sample(KEY, model, evidence, t_max, at=[0.3, 0.7], method=mjp.PGAS(2), virtual=mjp.Uniformization(20.0))
    intensity, flips = np.array([10.0, 100.0]), evidence["Y"].times[1:]
    factors = [(t, intensity) for t in flips] + [(1.0, np.eye(2)[evidence["X"].states[1]])]
    answer = reference.solve([1, 0], generator([[0, 10], [10, 0]]) - np.diag(intensity), factors, 1, [0.3, 0.7])
    assert_mean(post.states["X"], answer.probabilities[:, 1], 0.01)
    assert_mean(post.jumps["X"], answer.jumps.sum(), 0.05)
    assert (post.jumps["Y"] == len(flips)).all()


def read_network(name):
    content = json.loads(shared_file(name).read_text())
    nodes = {node["name"]: mjp.MJP(node["cim"], node["initial"]) for node in content["nodes"]}
    return mjp.CTBN(nodes, {node["name"]: node["parents"] for node in content["nodes"]}), content


@pytest.mark.ci
def test_the_published_answers_for_ctbn_xyz():
    model, _ = read_network("ctbn_xyz.json")
    evidence = {}
    for node, rows in pd.read_csv(shared_file("ctbn_xyz_evidence.csv")).groupby("node"):
        hidden = rows.state == -1
        for _, stretch in rows.groupby(hidden.shift(fill_value=False).cumsum()):
            seen = stretch[stretch.state >= 0]
            if len(seen):
                end = stretch.time.iloc[-1] if len(seen) < len(stretch) else None
                evidence.setdefault(node, []).append(mjp.ObservedPath(seen.time, seen.state, end=end))
    post = mjp.sample(
        KEY,
        model,
        evidence,
        20.0,
        method=mjp.FFBS(),
        draws=150,
        warmup=50,
        statistic=lambda path: path["Y"].transition_counts()[0, 1],
    )
    assert_mean(post.dwell["Y"][..., 1], 8.1538, 0.01)
    assert_mean(post.statistic, 42.5293, 0.05)


@pytest.mark.ci
def test_the_prior_marginals_of_ctbn_drug():
    model, content = read_network("ctbn_drug.json")
    # Evidence that says nothing, at the end, makes the Gibbs sampler do the work, and not the forecast.
    post = mjp.sample(
        KEY, model, {"eat": mjp.InSet([6.0], [[0, 1]])}, 6.0, at=[1, 3, 6], method=mjp.FFBS(), draws=500, warmup=400
    )
    for index, marginals in enumerate(content["prior_marginals_computed_here"].values()):
        for node, expected in marginals.items():
            assert_mean(one_hot(post.states[node][:, :, index], len(expected)), np.array(expected), 0.02)
