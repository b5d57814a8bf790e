"""Matrix exponentials in NumPy, for work after a fit that is too brief to be worth compiling."""

import numpy as np
from jaxtyping import Float

Matrices = Float[np.ndarray, "... size size"]

_TERMS = 13  # enough for float64 at a norm of 1/2


def generator(rates: Matrices) -> Matrices:
    return rates - rates.sum(-1)[..., None] * np.eye(rates.shape[-1])


def exponential(matrices: Matrices) -> Matrices:
    """Of matrices that are not negative off the diagonal. No term is negative, so impossible moves get exactly 0."""
    identity = np.eye(matrices.shape[-1])
    shift = -np.einsum("...ii->...i", matrices).min(-1)[..., None, None]
    shifted = matrices + shift * identity
    squarings = np.maximum(np.frexp(shifted.sum(-1).max(-1))[1] + 1, 0)
    scale = np.ldexp(1.0, -squarings)[..., None, None]
    shifted *= scale
    result = identity + shifted / _TERMS
    for term in range(_TERMS - 1, 0, -1):
        result = shifted @ result
        result /= term
        result += identity
    result *= np.exp(-shift * scale)
    for level in range(squarings.max(initial=0)):
        chosen = result[squarings > level]
        result[squarings > level] = chosen @ chosen
    return result


def exponential_and_integral(matrices: Matrices, length: float) -> tuple[Matrices, Matrices]:
    """exp(length * M), and the integral of exp(t * M) up to there, from one block matrix (Van Loan 1978)."""
    size = matrices.shape[-1]
    blocks = np.zeros((*matrices.shape[:-2], 2 * size, 2 * size))
    blocks[..., :size, :size], blocks[..., :size, size:] = length * matrices, np.eye(size)
    both = exponential(blocks)
    return both[..., :size, :size], length * both[..., :size, size:]


def limit(generators: Matrices) -> Matrices:
    """exp(t * Q) as t grows without bound."""
    fastest = np.abs(generators).max((-2, -1), keepdims=True)
    result = np.eye(generators.shape[-1]) + generators / np.where(fastest > 0, 2 * fastest, 1)
    for _ in range(100):
        result = result @ result
        result /= result.sum(-1, keepdims=True)
    return result
