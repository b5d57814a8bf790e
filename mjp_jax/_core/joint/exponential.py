"""Transition matrices of many generators at once, by scaling and squaring.

Every term is non-negative, so small probabilities keep their relative accuracy, and rows are renormalised after each
squaring, so that rates many orders of magnitude apart do no harm. A general `expm` offers neither.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..lanes import add_up, largest, shared_max, stored

Matrices = Float[Array, "states states count"]

_BLOCK = 4  # the series has _BLOCK ** 2 terms, enough for float64 at a norm of 1
_MOST_SQUARINGS = 160
FUSED_STATES = 8


def multiply(left: Matrices, right: Matrices) -> Matrices:
    if len(left) > FUSED_STATES:
        return jnp.einsum("ijn,jkn->ikn", left, right, precision="highest")
    return stored(add_up(left[:, inner, None] * right[inner] for inner in range(len(left))))


def squared(matrices: Matrices) -> Matrices:
    return _normalised(multiply(matrices, matrices))


def _normalised(matrices: Matrices) -> Matrices:
    return matrices / matrices.sum(1, keepdims=True)


def reachable(generators: Matrices) -> Bool[Array, "states states count"]:
    """Whether some run of one or more jumps leads from each state to each."""
    links = (lax.stop_gradient(generators) > 0).astype(float)
    doublings = (len(links) - 1).bit_length()
    return lax.fori_loop(0, doublings, lambda _, links: jnp.minimum(links + multiply(links, links), 1), links) > 0


def _series(shifted: Matrices) -> Matrices:
    """The exponential series, grouped as Paterson and Stockmeyer do, so that it takes six products."""
    powers = [jnp.eye(len(shifted))[..., None], shifted]
    while len(powers) <= _BLOCK:
        powers.append(multiply(powers[-1], shifted))
    blocks = [
        add_up(powers[i] / float(math.factorial(_BLOCK * block + i)) for i in range(_BLOCK)) for block in range(_BLOCK)
    ]
    result = blocks.pop()
    while blocks:
        result = blocks.pop() + multiply(stored(result), powers[_BLOCK])
    return result


def _scaled(generators: Matrices) -> tuple[Matrices, Float[Array, " count"], Int[Array, " count"]]:
    """The generators over a power of two, shifted to be non-negative; the shift; and the power."""
    states = len(generators)
    fastest = lax.stop_gradient(largest(-jnp.diagonal(generators).T))
    # The series alone spans only so many jumps, and every state must be within reach.
    least = max(0, math.ceil(math.log2(states / _BLOCK)))
    squarings = jnp.clip(jnp.frexp(fastest)[1], least, _MOST_SQUARINGS)
    scale = stored(jnp.ldexp(1.0, -squarings))
    return stored((generators + jnp.eye(states)[..., None] * fastest) * scale), fastest * scale, stored(squarings)


@jax.custom_vjp
def exponential(generators: Matrices) -> Matrices:
    """Of matrices whose rows sum to zero and are non-negative off the diagonal."""
    shifted, _, squarings = _scaled(generators)

    def square(level: Array, matrices: Matrices) -> Matrices:
        return jnp.where(level < squarings, squared(matrices), matrices)

    return lax.fori_loop(0, shared_max(squarings), square, _normalised(stored(_series(shifted))))


def _exponential_backward(generators: Matrices, cotangent: Matrices) -> tuple[Matrices]:
    """The adjoint of the exponential's derivative is its derivative along the transpose, transposed.

    That runs forward through the squarings, so their number need not be known, and none is stored.
    """
    shifted, shift, squarings = _scaled(generators)
    series, tangent = jax.jvp(_series, (shifted,), (stored(jnp.swapaxes(cotangent, 0, 1)),))

    def square(level: Array, pair: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        matrices, tangent = pair
        doubled = (squared(matrices), (multiply(matrices, tangent) + multiply(tangent, matrices)) / 2)
        return jax.tree.map(lambda new, old: jnp.where(level < squarings, new, old), doubled, pair)

    _, tangent = lax.fori_loop(
        0, shared_max(squarings), square, (_normalised(stored(series)), tangent * jnp.exp(-shift))
    )
    return (jnp.swapaxes(tangent, 0, 1),)


exponential.defvjp(lambda generators: (exponential(generators), generators), _exponential_backward)
