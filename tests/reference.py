"""Exact answers by matrix exponentials and differential equations. Nothing here uses JAX or the package."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply


class Answer(NamedTuple):
    log_likelihood: float
    probabilities: np.ndarray  # [time, state]
    dwell: np.ndarray  # [state]
    jumps: np.ndarray  # [from, to], without the observed jumps


def generator(rates):
    off = np.array(rates, float) * (1 - np.eye(len(rates)))
    return off - np.diag(off.sum(1))


def indicator(states, size):
    return np.isin(np.arange(size), states).astype(float)


def _constant_stretch(matrix, length, alpha, beta):
    """Van Loan's block matrix gives the integral of alpha(t) beta(t)' over the stretch."""
    size = len(matrix)
    block = np.block([[matrix.T, np.outer(alpha, beta / beta.max())], [np.zeros((size, size)), matrix.T]])
    integral = expm(block * length)[:size, size:] * beta.max()
    return np.diag(integral), integral * (matrix - np.diag(np.diag(matrix)))


def _smooth_stretch(matrix_at, start, stop, alpha, beta):
    options = {"rtol": 1e-9, "atol": 1e-12, "dense_output": True}
    forward = solve_ivp(lambda t, a: a @ matrix_at(t), (start, stop), alpha, **options).sol
    backward = solve_ivp(lambda t, b: -matrix_at(t) @ b, (stop, start), beta, **options).sol
    points, weights = np.polynomial.legendre.leggauss(40)
    dwell = jumps = 0
    for t, weight in zip(start + (stop - start) * (points + 1) / 2, weights * (stop - start) / 2, strict=True):
        product, matrix = weight * np.outer(forward(t), backward(t)), matrix_at(t)
        dwell, jumps = dwell + np.diag(product), jumps + product * (matrix - np.diag(np.diag(matrix)))
    return dwell, jumps


def solve(initial, matrix, factors, t_max, at=(), breaks=(), smooth=False):
    """The posterior on [0, t_max].

    `matrix` is the generator less any hazards, or a function of time that gives it: constant between `breaks` and
    the factors' times, unless `smooth`. `factors` lists (time, likelihood vector or jump matrix), in order.
    """
    matrix_at = matrix if callable(matrix) else lambda t: matrix
    size = len(initial)
    times = sorted({0.0, float(t_max), *map(float, at), *map(float, breaks), *(float(t) for t, _ in factors)})
    at_time = {t: np.eye(size) for t in times}
    for t, factor in factors:
        at_time[t] = at_time[t] @ (np.diag(factor) if np.ndim(factor) == 1 else factor)

    def transition(start, stop):
        if not smooth:
            return expm(matrix_at((start + stop) / 2) * (stop - start))
        flow = lambda t, p: (p.reshape(size, size) @ matrix_at(t)).ravel()  # noqa: E731
        return solve_ivp(flow, (start, stop), np.eye(size).ravel(), rtol=1e-10, atol=1e-13).y[:, -1].reshape(size, size)

    steps = [transition(*pair) for pair in itertools.pairwise(times)]
    alphas, log_likelihood = [], 0.0
    for t, step in zip(times, [np.eye(size), *steps], strict=True):
        alpha = (alphas[-1] if alphas else np.array(initial, float)) @ step @ at_time[t]
        log_likelihood += np.log(alpha.sum())
        alphas.append(alpha / alpha.sum())
    beta, smoothed, dwell, jumps = np.ones(size), {times[-1]: alphas[-1]}, 0, 0
    for index in reversed(range(len(steps))):
        start, stop, alpha = times[index], times[index + 1], alphas[index]
        beta = at_time[stop] @ beta
        beta /= alpha @ steps[index] @ beta
        if smooth:
            parts = _smooth_stretch(matrix_at, start, stop, alpha, beta)
        else:
            parts = _constant_stretch(matrix_at((start + stop) / 2), stop - start, alpha, beta)
        dwell, jumps, beta = dwell + parts[0], jumps + parts[1], steps[index] @ beta
        smoothed[start] = alpha * beta
    return Answer(log_likelihood, np.array([smoothed[float(t)] for t in at]), dwell, jumps)


def solve_sparse(initial, matrix, factors, at):
    """The log likelihood and the state probabilities alone, for a large sparse generator."""
    times = sorted({0.0, *map(float, at), *(float(t) for t, _ in factors)})
    seen = {float(t): factor for t, factor in factors}
    alphas, log_likelihood = [], 0.0
    for previous, t in zip([0.0, *times], times, strict=False):
        alpha = expm_multiply(matrix.T * (t - previous), alphas[-1] if alphas else initial) * seen.get(t, 1)
        log_likelihood += np.log(alpha.sum())
        alphas.append(alpha / alpha.sum())
    beta, smoothed = np.ones(len(initial)), {times[-1]: alphas[-1]}
    for index in reversed(range(len(times) - 1)):
        beta = expm_multiply(matrix * (times[index + 1] - times[index]), beta * seen.get(times[index + 1], 1))
        beta /= alphas[index] @ beta
        smoothed[times[index]] = alphas[index] * beta
    return log_likelihood, np.array([smoothed[float(t)] for t in at])


class Joint:
    """The joint states of several finite nodes, and matrices over them."""

    def __init__(self, **sizes):
        self.sizes = sizes
        self.states = [
            dict(zip(sizes, values, strict=True)) for values in itertools.product(*map(range, sizes.values()))
        ]
        self.number = {tuple(state.values()): index for index, state in enumerate(self.states)}

    def values(self, function):
        return np.array([function(state) for state in self.states], float)

    def moves(self, node, rate):
        """The off-diagonal rates by which one node jumps; `rate(state, to)`."""
        matrix = np.zeros((len(self.states),) * 2)
        for row, state in enumerate(self.states):
            for to in set(range(self.sizes[node])) - {state[node]}:
                matrix[row, self.number[tuple((state | {node: to}).values())]] = rate(state, to)
        return matrix

    def marginal(self, node):
        return self.values(lambda state: indicator([state[node]], self.sizes[node]))


def reaction_generator(changes, propensities, limits):
    """The counts [state, species] below the limits, and their sparse generator, which leaks at the edge."""
    from scipy.sparse import coo_array

    counts = np.indices(limits).reshape(len(limits), -1).T
    rates, index = np.array(propensities(counts.T), float), np.arange(len(counts))
    rows, columns, values = [index], [index], [-rates.sum(0)]
    for change, rate in zip(changes, rates, strict=True):
        targets = counts + change
        inside = ((targets >= 0) & (targets < limits)).all(1)
        rows.append(index[inside])
        columns.append(np.ravel_multi_index(targets[inside].T, limits))
        values.append(rate[inside])
    return counts, coo_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))).tocsr()
