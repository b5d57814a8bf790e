"""Finishing the last particles apart changes nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import mjp_jax as mjp
from mjp_jax._backend.rng import Stream
from mjp_jax._build.bind import bind
from mjp_jax._build.layout import make_layout
from mjp_jax._engines.filter import stragglers
from mjp_jax._engines.filter.particle_filter import Filter, run_filter
from mjp_jax._engines.filter.proposal import Proposal
from mjp_jax._tasks.starts import lanes_for


def test_stragglers_go_back_where_they_were():
    moving = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0], [1, 0, 0]], bool)
    values, last = np.arange(24).reshape(2, 4, 3), stragglers.Stragglers.among(jnp.asarray(moving), 2)
    assert stragglers.most(jnp.asarray(moving)) == 2
    np.testing.assert_array_equal(last.put(values, last.take(values) + 100), values + 100 * moving)


@pytest.mark.ci
@pytest.mark.parametrize("chains", [2, 24], ids=["spread", "in lanes"])
def test_a_filter_gives_the_same_particles_and_faults(chains, monkeypatch):
    """The limit on jumps stops the busiest particles of one subject."""
    model = mjp.ReactionNetwork([[1], [-1]], lambda counts: [1.2 * counts[0], 1.0 * counts[0]], [4])
    seen = mjp.Noisy([1.0, 2.0, 0.5], [5, 7, 3], lambda value, counts: -abs(value - counts[0]) / 4, subjects=[0, 0, 1])
    problem = bind(make_layout(model, mjp.Cohort([0, 1], seen), 0.0, 2.0), joint=True)
    lanes = lanes_for(Stream.from_key(KEY), jnp.arange(2), jnp.arange(chains))
    limit = jnp.where(lanes.subject == 0, 20, 2**20)

    def run(room):
        monkeypatch.setattr(stragglers, "room", lambda particles: room)
        return jax.jit(lambda: run_filter(Filter(problem, lanes, 64, Proposal(), limit)))()

    together, apart = run(0), run(16)
    assert ((together.fault > 0) == (lanes.subject == 0)).all()
    for expected, found in zip(jax.tree.leaves(together), jax.tree.leaves(apart), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
