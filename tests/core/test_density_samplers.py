"""The samplers and optimisers of a log density, against laws that are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean
from scipy import stats

from mjp_jax._mcmc import independence
from mjp_jax._mcmc.density import Density
from mjp_jax._mcmc.modes import find_modes


def refuse(position):
    raise ValueError(f"a fault at {position}")


def density_of(function, size, work=1, **options):
    return Density(lambda position, _: (function(position), jnp.zeros(0)), (), size, work, refuse, **options)


def skewed_and_bimodal(position):
    """A log gamma with a long tail; and, around it, a mixture of two normals."""
    first, second = position
    modes = jnp.logaddexp(np.log(0.7) - 2 * (second - first - 3) ** 2, np.log(0.3) - 2 * (second - first + 3) ** 2)
    return 0.7 * first - jnp.exp(first) + modes


@pytest.mark.parametrize("kind", ["proposals", "trajectories"])
def test_each_move_leaves_the_posterior_as_it_is(kind):
    density, random = density_of(skewed_and_bimodal, 2), np.random.default_rng(0)
    modes, _ = find_modes(density, np.array([[0, 2.0], [0, -2.0], [0.1, 2.5]]))
    assert len(modes) == 2
    state = independence.set_up(density, modes, 32, random)._replace(tries=np.array(1), step=np.array(0.0))
    if kind == "trajectories":
        # A poor proposal, which seldom helps, and steps so long that many are refused.
        poor = state.proposal.components._replace(skew=np.full_like(state.proposal.components.skew, 0.4))
        state = state._replace(step=np.array(0.25), proposal=state.proposal._replace(components=poor))
    first, second = independence.draw(density, state, 200, random)[1][30:].T
    assert_mean(np.exp(first), 0.7, 0.03)
    assert_mean(first < -3, stats.gamma.cdf(np.exp(-3), 0.7), 0.015)
    assert_mean(second > first, 0.7, 0.02)
    assert_mean((abs(second - first) - 3) ** 2, 0.25, 0.01)


@pytest.mark.parametrize("size", [5, 30])
def test_the_mode_and_covariance_of_a_badly_scaled_normal(size):
    random = np.random.default_rng(0)
    root = (np.eye(size) + 0.3 * random.normal(size=(size, size)) / size**0.5) * np.geomspace(1e-2, 30, size)[:, None]
    centre, inverse = root @ random.normal(0, 3, size), np.linalg.inv(root)
    density = density_of(lambda position: -jnp.sum((inverse @ (position - centre)) ** 2) / 2, size)
    (mode,), is_peak = find_modes(density, np.zeros((2, size)))
    assert is_peak
    np.testing.assert_allclose(inverse @ (mode.position - centre), 0, atol=0.05)
    np.testing.assert_allclose(np.linalg.svd(inverse @ mode.root)[1], 1, atol=0.01)


def test_threads_change_no_value():
    positions = np.random.default_rng(0).integers(-99, 99, (300, 2)).astype(float)
    np.testing.assert_array_equal(density_of(jnp.sum, 2, 1000, cores=3).values(positions), positions.sum(1))


def test_a_nan_is_an_error_and_no_rejection():
    density, random = density_of(lambda x: -(x[0] ** 2) / 2 + 0 * jnp.log(x[0] + 2), 1), np.random.default_rng(0)
    state = independence.set_up(density, find_modes(density, np.zeros((1, 1)))[0], 4, random)
    with pytest.raises(ValueError, match=r"a fault at \[-[234]\."):
        independence.draw(density, state, 500, random)


def test_the_long_tail_of_a_ridge_is_found_on_every_seed():
    """Two fast rates of which the data show only the ratio. Just the prior ends the tail, where 1.5% of the mass
    lies."""
    seen = np.array([[108, 192], [192, 508]])

    def log_posterior(logs, xp=jnp):
        up, down = 0.64 * xp.exp(logs[0]), 0.275 * xp.exp(logs[1])
        p, q = (rate * -xp.expm1(-up - down) / (up + down) for rate in (up, down))
        return xp.tensordot(seen, xp.log(xp.array([[1 - p, p], [q, 1 - q]]))) - (logs**2).sum(0) / 8

    grid = np.mgrid[-1:10:1500j, -1:10:1500j]
    weights = np.exp((values := log_posterior(grid, np)) - values.max())
    right, density, shares = (
        [np.average(grid[0] > far, weights=weights) for far in (1.55, 2.24)],
        density_of(log_posterior, 2),
        [],
    )
    for random in map(np.random.default_rng, range(16)):
        state = independence.set_up(density, find_modes(density, np.zeros((1, 2)))[0], 4, random)
        state = independence.warm_up(density, state, 0, 200, 200, random)
        shares.append(independence.draw(density, state, 500, random)[1][..., 0].reshape(-1, 1) > [1.55, 2.24])
    assert_mean(shares, right, 0.003)
    assert (stats.binom.cdf(np.sum(shares, 1) / 2, 1000, right) > 1e-5).all()
