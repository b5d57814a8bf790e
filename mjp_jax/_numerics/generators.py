"""Where a process with constant rates goes, and how long it stays, in NumPy. Matrices are the last two axes."""

import math

import numpy as np
from jaxtyping import Float

from .exponential import exponential, with_sink

Matrices = Float[np.ndarray, "... size size"]


def generator(rates: Matrices) -> Matrices:
    return rates - rates.sum(-1)[..., None] * np.eye(rates.shape[-1])


def transition_matrices(rates: Matrices, leaks: Float[np.ndarray, "... size"] | None = None) -> Matrices:
    """Over one unit of time, from rates with a zero diagonal. What `leaks` out is lost."""
    size = rates.shape[-1]
    moves = np.ascontiguousarray(np.moveaxis(rates.reshape(-1, size, size), 0, -1))
    found = exponential(with_sink(moves, None if leaks is None else leaks.reshape(-1, size).T))
    return np.moveaxis(found[:size, :size], -1, 0).reshape(rates.shape)


def transitions_and_times(rates: Matrices, length: float, discount: float) -> tuple[Matrices, Matrices]:
    """exp(length * (Q - discount)), and its integral up to there, from one block matrix (Van Loan 1978).

    The second block collects the time. Both lose mass at rate 1 for it, which a factor e undoes.
    """
    size = rates.shape[-1]
    blocks = np.zeros((*rates.shape[:-2], 2 * size, 2 * size))
    blocks[..., :size, :size], blocks[..., :size, size:] = length * rates, np.eye(size)
    both = math.e * transition_matrices(blocks, np.repeat([length * discount, 1], size) + blocks[..., 0] * 0)
    return both[..., :size, :size], length * both[..., :size, size:]


def limit(generators: Matrices) -> Matrices:
    """exp(t * Q) as t grows without bound."""
    fastest = np.abs(generators).max((-2, -1), keepdims=True)
    result = np.eye(generators.shape[-1]) + generators / np.where(fastest > 0, 2 * fastest, 1)
    for _ in range(100):
        result = result @ result
        result /= result.sum(-1, keepdims=True)
    return result
