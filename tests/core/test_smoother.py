"""The pieces of the filter's guide that have exact answers of their own."""

import jax
import numpy as np
from helpers import assert_mean
from scipy import linalg

from mjp_jax._engines.filter.smoother import Move, Quadratic, integrate, smooth


def test_stiff_linear_noise_is_integrated():
    random = np.random.default_rng(0)
    jacobian = np.array([[-400.0, 2, 0], [400, -3, 1], [0, 1, 0.5]])
    drift, root = random.normal(size=3), random.normal(size=(3, 3))
    noise = root @ root.T
    move = jax.jit(integrate)(jacobian[..., None], drift[:, None], noise[..., None])
    matrix = linalg.expm(jacobian)
    shift = np.linalg.solve(jacobian, (matrix - np.eye(3)) @ drift)
    covariance = linalg.solve_continuous_lyapunov(jacobian, matrix @ noise @ matrix.T - noise)
    for found, expected in zip(move, (matrix, shift, covariance), strict=True):
        np.testing.assert_allclose(found[0], expected, atol=0.005 * np.abs(expected).max())


def test_the_smoother_conditions_one_large_gaussian():
    random, steps, size = np.random.default_rng(1), 5, 3
    matrices, shifts = random.normal(size=(steps, size, size)) / 2, random.normal(size=(steps, size))
    matrices[0] = 0
    roots, sensors = random.normal(size=(steps, size, size)), random.normal(size=(steps, size, 1))
    noises, seen = roots @ roots.mT, Quadratic(random.normal(size=(steps, size)), sensors @ sensors.mT)
    smoothed = jax.jit(smooth)(Move(matrices, shifts, noises), seen)

    def given(first, start):
        """The states from move `first` on, if the one before is `start`."""
        links = np.eye((steps - first) * size) - np.roll(
            linalg.block_diag(*matrices[first + 1 :], 0 * noises[0]), size, 0
        )
        spread, pushes = np.linalg.inv(links), shifts[first:].copy()
        pushes[0] += matrices[first] @ start
        mean, covariance = spread @ pushes.ravel(), spread @ linalg.block_diag(*noises[first:]) @ spread.T
        slope, curvature = seen.slope[first:].ravel(), linalg.block_diag(*seen.curvature[first:])
        pull = np.linalg.solve(np.eye(len(mean)) + curvature @ covariance, slope - curvature @ mean)
        return (mean + covariance @ pull).reshape(-1, size), (spread.T @ pull)[:size] @ matrices[first]

    means, _ = given(0, np.zeros(size))
    np.testing.assert_allclose(smoothed.mean, means, atol=0.01)
    first = jax.jit(smooth)(Move(matrices[:1], shifts[:1], noises[:1]), Quadratic(*(each[:1] for each in seen)))
    draws = random.multivariate_normal(shifts[0], noises[0], 10**6)
    weights = np.exp(draws @ seen.slope[0] - (draws @ sensors[0, :, 0]) ** 2 / 2 - float(first.log_evidence))
    assert_mean(weights.reshape(100, -1), 1, 0.05)
    for away in (np.zeros(size), *np.eye(size)):
        state = means[1] + away
        slope = seen.slope[1] - seen.curvature[1] @ state + given(2, state)[1]
        np.testing.assert_allclose(smoothed.future.slope[1] - smoothed.future.curvature[1] @ away, slope, atol=0.01)
