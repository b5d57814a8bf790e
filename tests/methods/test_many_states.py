"""FFBS where it reads whole rows: dense tables, tables with a pattern, and evidence that plain numbers cannot hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import KEY, assert_matches, assert_mean, one_hot
from reference import Joint, generator

import mjp_jax as mjp
from mjp_jax._build.tables.pattern import find_pattern

RESOLUTION = float(np.finfo(np.float32).eps)


def random_rates(seed, *shape):
    return np.random.default_rng(seed).gamma(0.5, 3 / shape[-1], (*shape, shape[-1])) * (1 - np.eye(shape[-1]))


def patterned(seed, contexts, size, offsets, outer):
    random = np.random.default_rng(seed)
    rates = sum((np.eye(size, k=offset) * random.gamma(2, 0.4, (contexts, size, 1)) for offset in offsets), 0.0)
    product = random.uniform(0.3, 2, (contexts, size, 1)) * random.gamma(1, 1 / size, (contexts, 1, size))
    return (rates + outer * product) * (1 - np.eye(size))


def assert_nodes_match(post, joint, answer, moves):
    for node, matrix in moves.items():
        assert_mean(one_hot(post.states[node], joint.sizes[node]), answer.probabilities @ joint.marginal(node), 0.01)
        assert_mean(post.jumps[node], answer.jumps[matrix > 0].sum(), 0.03)


@pytest.mark.ci
def test_parents_of_two_sizes_with_steps_events_and_a_function():
    sizes, intensity = {"A": 5, "B": 6, "C": 5, "D": 2}, np.array([0.2, 3, 1, 0.5, 2])
    own, other, child = random_rates(0, 5, 5), random_rates(1, 6), random_rates(2, 6, 5, 5)
    factors, flip = np.random.default_rng(3).uniform(0.3, 3, (1, 5, 5)), 1 - np.eye(2)
    nodes = {
        "A": mjp.MJP(own, np.full(5, 0.2)),
        "B": mjp.MJP(other, 1),
        "C": mjp.MJP(child, 0, modulation=mjp.Piecewise([0.6], factors)),
        "D": mjp.MJP(lambda a: (0.3 + a) * flip, 0),
    }
    model = mjp.CTBN(nodes, {"A": ["C"], "C": ["B", "A"], "D": ["A"]})
    evidence = {
        "A": mjp.Events([0.3, 0.9], lambda a: jnp.asarray(intensity)[a]),
        "C": mjp.Exact([0.8, 1.5], [3, 1]),
        "D": mjp.Exact([1.5], [1]),
    }
    post = mjp.sample(KEY, model, evidence, 1.5, at=[0.0, 0.5, 1.2], draws=300, method=mjp.FFBS())

    joint = Joint(**sizes)
    moves = {
        "A": joint.moves("A", lambda s, to: own[s["C"], s["A"], to]),
        "B": joint.moves("B", lambda s, to: other[s["B"], to]),
        "C": joint.moves("C", lambda s, to: child[s["B"], s["A"], s["C"], to]),
        "D": joint.moves("D", lambda s, to: 0.3 + s["A"]),
    }
    late = moves | {"C": moves["C"] * joint.moves("C", lambda s, to: factors[0, s["C"], to])}
    events = joint.values(lambda s: intensity[s["A"]])
    seen = [(0.3, events), (0.8, joint.values(lambda s: s["C"] == 3)), (0.9, events)]
    seen.append((1.5, joint.values(lambda s: s["C"] == s["D"] == 1)))
    start = joint.values(lambda s: (s["B"], s["C"], s["D"]) == (1, 0, 0))

    def matrix(time):
        return generator(sum((moves if time < 0.6 else late).values())) - np.diag(events)

    assert_nodes_match(post, joint, reference.solve(start, matrix, seen, 1.5, [0.0, 0.5, 1.2], [0.6]), moves)


@pytest.mark.parametrize("outer", [True, pytest.param(False, marks=pytest.mark.ci)])
def test_a_pair_whose_tables_have_a_pattern(outer, monkeypatch):
    size = 17
    monkeypatch.setattr("mjp_jax._build.tables.rows._LEAST_STATES_FOR_OUTER_PRODUCT", size)
    rates = patterned(0, size + 1, size, (1, -2), outer)
    assert (find_pattern(rates, RESOLUTION).outer is not None) == outer
    model = mjp.CTBN({"X": mjp.MJP(rates[-1], 4), "Y": mjp.MJP(rates[:-1], 5)}, {"Y": ["X"]})
    evidence = {"X": mjp.Exact([2.0], [3]), "Y": mjp.Exact([2.0], [7])}
    post = mjp.sample(KEY, model, evidence, 2.0, at=[0.7], chains=128, draws=600, method=mjp.FFBS())

    joint = Joint(X=size, Y=size)
    moves = {
        "X": joint.moves("X", lambda s, to: rates[-1, s["X"], to]),
        "Y": joint.moves("Y", lambda s, to: rates[s["X"], s["Y"], to]),
    }
    start, end = (joint.values(lambda s, pair=pair: (s["X"], s["Y"]) == pair) for pair in ((4, 5), (3, 7)))
    assert_nodes_match(
        post, joint, reference.solve(start, generator(sum(moves.values())), [(2.0, end)], 2, [0.7]), moves
    )


@pytest.mark.parametrize(("offsets", "outer"), [((1, -1), False), ((), True), ((1, -29, 3), True)])
def test_a_pattern_adds_up_to_its_matrices(offsets, outer):
    rates = patterned(1, 4, 30, offsets, outer)
    parts = find_pattern(rates, RESOLUTION)
    rebuilt = sum((np.eye(30, k=offset) * band[:, None] for offset, band in parts.diagonals.items()), 0.0)
    if outer:
        rebuilt = rebuilt + parts.outer[0][:, :, None] * parts.outer[1][:, None] * (1 - np.eye(30))
    np.testing.assert_allclose(rebuilt, rates, rtol=4 * RESOLUTION)
    assert set(parts.diagonals) == set(offsets)


def test_a_table_that_is_nearly_a_product_has_no_pattern():
    rates = patterned(2, 3, 30, (), True)
    assert find_pattern(rates * np.random.default_rng(0).uniform(1, 1.00001, rates.shape), RESOLUTION) is None
    rates[2, 4, 9] = 0
    assert find_pattern(rates, RESOLUTION) is None


@pytest.mark.ci
def test_a_state_too_faint_for_plain_numbers_comes_back():
    # The first observation leaves states 0 and 1 a chance of e^-200, and the last rules out all others.
    rates = np.triu(random_rates(4, 6))
    rates[0, 1], rates[1, 0], rates[1, 2:] = 1.0, 1.0, 0.0
    evidence = [
        mjp.Noisy([1.0], [0], lambda _, state: -200.0 * (state < 2) - 1.0 * (state == 0)),
        mjp.Exact([2.0], [0]),
    ]
    post = mjp.sample(KEY, mjp.MJP(rates, 0), evidence, 2.0, at=[0.5, 1.0], draws=200, method=mjp.FFBS())
    seen = [(1.0, np.array([np.exp(-1), 1, 0, 0, 0, 0])), (2.0, np.eye(6)[0])]
    assert_matches(post, reference.solve(np.eye(6)[0], generator(rates), seen, 2.0, [0.5, 1.0]))


@pytest.mark.ci
def test_a_product_whose_diagonal_would_cost_digits():
    size = 40
    sources, targets = np.ones(size), np.full(size, 2.5e-5)
    sources[3], targets[3] = 1000, 1
    rates, evidence = np.outer(sources, targets) * (1 - np.eye(size)), mjp.InSet([1.0], [list(range(size))])
    start = np.eye(size)[1]
    post = mjp.sample(KEY, mjp.MJP(rates, 1), evidence, 1.0, at=[1.0], chains=64, draws=100, method=mjp.FFBS())
    exact = reference.solve(start, generator(rates), [], 1.0, [1.0]).probabilities
    assert_mean(one_hot(post.states, size)[..., :4], exact[:, :4], 0.01)


@pytest.mark.ci
def test_a_chain_s_nan_does_not_reach_its_neighbours():
    model = mjp.MJP(patterned(5, 1, 8, (1, -1), False)[0], 3)
    start = mjp.path_sampler(model, mjp.Exact([2.0], [3]), 2.0, method=mjp.FFBS()).init(None, KEY)

    @jax.jit
    @jax.vmap
    def step(key, value):
        evidence = mjp.Noisy([0.5, 2.0], jnp.stack([value, 3.0]), lambda seen, state: -((seen - state) ** 2))
        state, info = mjp.path_sampler(model, evidence, 2.0, method=mjp.FFBS()).step(key, start)
        return state.position.times, info.fault

    keys, spoiled = jax.random.split(KEY, 32), np.arange(32) % 2 == 1
    (healthy, _), (mixed, faults) = step(keys, np.full(32, 4.0)), step(keys, np.where(spoiled, np.nan, 4.0))
    np.testing.assert_array_equal(faults, spoiled)
    np.testing.assert_array_equal(mixed[::2], healthy[::2])
