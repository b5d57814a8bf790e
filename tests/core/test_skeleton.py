"""The skeleton samplers and their parts, on a model small enough to enumerate."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FALSE_ALARM
from jax.extend.random import threefry_2x32
from scipy import stats

from mjp_jax._backend.elementary import decay, exponential
from mjp_jax._backend.platform import whole_blocks
from mjp_jax._backend.rng import Stream, _to_uniform
from mjp_jax._build.tables.alias import build_categorical
from mjp_jax._engines.sweep.ffbs import ffbs
from mjp_jax._engines.sweep.log_filter import ffbs_in_logarithms
from mjp_jax._engines.sweep.particle_gibbs import independent_smc, particle_gibbs
from mjp_jax._engines.sweep.state_space import Workspace
from mjp_jax._engines.sweep.vectors import StateByState
from mjp_jax._numerics.categorical import chance_bits
from mjp_jax._numerics.weights import choose, pick

LANES = 200_000
RANDOM = np.random.default_rng(0)
INITIAL, WEIGHT = np.array([0.5, 0.2, 0.3]), np.array([1.0, 3.0, 0.5])
POTENTIALS = RANDOM.gamma(2, size=(4, 3))
KERNELS = RANDOM.gamma(2, size=(4, 3, 3)) * np.array([[1, 1, 0], [3, 3, 3], [0, 0.4, 0.4]])
MOVES = np.array([True, False, True, True])
SKELETONS = np.array(list(itertools.product(range(3), repeat=5)))


def exact_law():
    weights = (INITIAL * WEIGHT)[SKELETONS[:, 0]]
    for k in range(4):
        kernel = KERNELS[k] if MOVES[k] else np.eye(3)
        weights = weights * POTENTIALS[k, SKELETONS[:, k]] * kernel[SKELETONS[:, k], SKELETONS[:, k + 1]]
    return weights / weights.sum()


class TableStep:
    def __init__(self, index):
        self.moves = jnp.full(LANES, jnp.asarray(MOVES)[index] & (index < 4))
        self.potential = jnp.where(index < 4, jnp.asarray(POTENTIALS)[index], 1)
        self.matrix = jnp.asarray(KERNELS)[index]

    def log_potential(self, state):
        return jnp.log(self.potential)[state[0]]

    def log_kernel(self, state, target):
        return jnp.log(self.matrix)[state[0], target[0]]

    def kernel(self, state, target):
        return self.matrix[state[0], target[0]]

    def row_sum(self, state):
        return self.matrix.sum(1)[state[0]]

    def most_row_sum(self):
        return None

    def propose(self, state, uniforms):
        return (choose(jnp.log(self.matrix).T[:, state[0]], uniforms[0]),)

    def fault(self, state):
        return jnp.int32(0)


class TableModel:
    length, capacity, states = whole_blocks(4), whole_blocks(6), 3
    step = staticmethod(TableStep)

    def __init__(self, current):
        self.current, self.workspace = current, Workspace()

    def vectors(self):
        return StateByState(self)

    def kernels_are_moderate(self):
        return None

    def reference(self, index):
        return (self.current[jnp.minimum(index, 4)],)

    def log_initial(self, state):
        return jnp.log(INITIAL)[state[0]] + jnp.zeros(LANES)

    def log_initial_weight(self, state):
        return jnp.log(WEIGHT)[state[0]]

    def draw_initial(self, stream):
        return (choose(jnp.log(INITIAL)[:, None, None], stream.uniforms(0)[0]),)


def assert_counts_follow(counts, law):
    assert counts[law == 0].sum() == 0
    assert stats.chisquare(counts[law > 0], counts.sum() * law[law > 0] / law.sum()).pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    "sampler",
    [
        ffbs,
        ffbs_in_logarithms,
        functools.partial(particle_gibbs, particles=2, ancestor_sampling=True),
        functools.partial(particle_gibbs, particles=5, ancestor_sampling=True),
        functools.partial(particle_gibbs, particles=3, ancestor_sampling=False),
        functools.partial(independent_smc, particles=2),
    ],
    ids=["FFBS", "logarithms", "PGAS2", "PGAS5", "PG3", "SMC2"],
)
def test_updates_keep_the_enumerated_law(sampler):
    law = exact_law()
    start = SKELETONS[np.random.default_rng(1).choice(len(law), LANES, p=law)].T.astype(np.int32)

    @jax.jit
    def update(current, sweep):
        stream = Stream(jnp.arange(LANES, dtype=jnp.uint32), jnp.full(LANES, sweep, jnp.uint32))
        return sampler(TableModel(current), stream)[0][:5, 0].astype(jnp.int32)

    current = start
    for sweep in range(3):
        current = np.asarray(update(current, sweep))
    assert (current != start).any(0).mean() > 0.3
    assert_counts_follow(np.bincount(np.ravel_multi_index(current, (3,) * 5), minlength=len(law)), law)


def test_false_skeletons_are_drawn_again(monkeypatch):
    # With so high a floor, about half of the first draws begin in one.
    monkeypatch.setattr("mjp_jax._engines.sweep.ffbs._floor", lambda: 0.01)
    stream = Stream(jnp.arange(LANES, dtype=jnp.uint32), jnp.zeros(LANES, jnp.uint32))
    drawn = np.asarray(jax.jit(lambda stream: ffbs(TableModel(None), stream)[0][:5, 0])(stream))
    assert_counts_follow(np.bincount(np.ravel_multi_index(drawn, (3,) * 5), minlength=3**5), exact_law())


def test_decay_is_the_exponential():
    exponents = -np.geomspace(1e-8, 80, 10_000, dtype=np.float32)
    error = np.asarray(jax.jit(decay)(exponents)) / np.exp(exponents.astype(float)) - 1
    assert (np.abs(error) < 2e-7 + 1e-7 * -exponents).all()
    edges = jax.jit(decay)(np.array([0, -90, -1e30, -np.inf, np.nan], np.float32))
    np.testing.assert_array_equal(edges, [1, 0, 0, 0, np.nan])


def test_waits_keep_their_digits_at_both_ends():
    ends = np.geomspace(2.0**-48, 0.5, 10_000), 1 - np.geomspace(2.0**-24, 0.5, 10_000)
    uniforms = np.concatenate([*ends, np.linspace(0.1, 0.9, 10_000)], dtype=np.float32)
    np.testing.assert_allclose(jax.jit(exponential)(uniforms), -np.log1p(-uniforms.astype(float)), rtol=3e-7)
    assert 17 < jax.jit(exponential)(np.ones(1, np.float32)) < 18


def test_a_particle_s_numbers_are_independent():
    turn, particle = np.indices((1000, 1000))
    first, second = (np.asarray(each) for each in Stream.from_key(jax.random.key(0)).quick_uniforms(turn, particle))
    for pair in ((first, second), (first[::2], first[1::2]), (second[:, ::2], second[:, 1::2])):
        cells = np.histogram2d(*map(np.ravel, pair), 32, [[0, 1], [0, 1]])[0].ravel()
        assert_counts_follow(cells, np.full(32**2, 32.0**-2))


def test_the_generator_is_jax_s_threefry():
    key, counters = np.array([7, 2**31 + 5], np.uint32), np.array([3, 2**32 - 1], np.uint32)
    np.testing.assert_array_equal(Stream(*key).branch(*counters), threefry_2x32(key, counters))


def test_a_stream_s_key_shares_no_numbers_with_the_stream(float64):
    stream = Stream(jnp.uint32(1), jnp.uint32(2))
    own = np.ravel(stream.uniforms(*np.indices((4, 4))))
    assert np.abs(np.subtract.outer(own, np.asarray(jax.random.uniform(stream.key(), (4,))))).min() > 1e-7


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("width", [1, 2, 7, 100])
def test_alias_tables_give_each_column_its_weight(width, traced):
    random = np.random.default_rng(width)
    weights = (random.gamma(0.3, size=(50, width)) * (random.random((50, width)) < 0.6)).astype(np.float32)
    weights[0], weights[1] = 0.1, np.eye(width)[-1]
    weights = weights[weights.sum(1) > 0]
    table = (jax.jit(build_categorical, static_argnums=1) if traced else build_categorical)(weights, len(weights))
    bits = chance_bits(width)
    packed = np.asarray(table.aliases).reshape(weights.shape)
    code = packed & (2**bits - 1)
    kept = np.where(code > 0, ((code << (29 - bits)) + (63 << 23)).view(np.float32), 0).astype(float)
    implied = kept.copy()
    np.add.at(implied, (np.arange(len(weights))[:, None], packed >> bits), 1 - kept)
    np.testing.assert_allclose(implied / width, weights / weights.sum(1, keepdims=True), atol=1e-6)
    assert (implied[weights == 0] == 0).all()


@pytest.mark.parametrize("count", [2, 9, 20, 70])
def test_a_weight_of_zero_is_never_chosen(count):
    weights = np.random.default_rng(count).random(count) * (np.arange(count) % 3 == 1)
    uniforms = np.concatenate([[2.0**-24, 1.0], (np.arange(20_000) + 0.5) / 20_000])
    chosen = jax.jit(choose)(jnp.log(weights)[:, None], uniforms)
    assert (weights[chosen] > 0).all()
    np.testing.assert_allclose(np.bincount(chosen, minlength=count) / len(uniforms), weights / weights.sum(), atol=2e-4)


@pytest.mark.parametrize("rare", [1e-5, 1e-8, 1e-11])
@pytest.mark.parametrize("others", [[1.0], [0, 1, 0.3], pytest.param([1.0] * 40, marks=pytest.mark.ci)])
def test_a_rare_jump_has_its_chance_wherever_it_stands(rare, others):
    # Uniforms spaced evenly in their logarithm, each standing for the stretch below it.
    edges = np.geomspace(2.0**-48, 1, 400_001)
    uniforms, measure = edges[1:].astype(np.float32), np.diff(edges)
    for place in {0, 1, len(others)}:
        weights = np.insert(others, place, rare).astype(np.float32)
        chance = rare / weights.sum(dtype=float)
        chosen = np.asarray(pick(jnp.asarray(weights)[:, None], uniforms))
        assert measure[chosen == place].sum() == pytest.approx(chance, rel=0.02, abs=0)
        table = jax.tree.map(jnp.asarray, build_categorical(weights[None], 1))
        columns = (np.arange(len(weights), dtype=np.float32)[:, None] + 0.5) / len(weights)
        chosen = np.asarray(table.draw(table.open(jnp.int32(0)), jnp.int32(0), (columns, uniforms)))
        assert ((chosen == place) @ measure).mean() == pytest.approx(chance, rel=0.02, abs=0)


def test_uniforms_are_even_down_to_tiny_values():
    high, low = (part.ravel().astype(np.uint32) for part in np.indices((3, 2**17)))
    values = np.sort(np.asarray(_to_uniform(2 * high, low), float))
    np.testing.assert_allclose(values, (np.arange(len(values)) + 0.5) * 2.0**-48, rtol=1e-6)
    assert _to_uniform(*np.full(2, 2**32 - 1, np.uint32)) <= 1
