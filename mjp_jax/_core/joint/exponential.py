"""Transition matrices of many generators at once, by scaling and squaring.

Every term is non-negative, so small probabilities keep their relative accuracy, and rows are renormalised after each
squaring, so that rates many orders of magnitude apart do no harm. A general `expm` offers neither.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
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


def _series_derivatives(shifted: Matrices, directions: Sequence[Matrices]) -> list[Matrices]:
    """The series' derivative along each subset of the directions; the bits of its index say which."""
    if not directions:
        return [_series(shifted)]
    without, along = jax.jvp(lambda at: _series_derivatives(at, directions[:-1]), (shifted,), (stored(directions[-1]),))
    return without + along


def _derivative(generators: Matrices, *directions: Matrices) -> Matrices:
    """Of the exponential, once along each direction. It runs forward through the squarings, so none is stored."""
    shifted, shift, squarings = _scaled(generators)
    series, *derivatives = _series_derivatives(shifted, directions)

    def square(level: Array, parts: list[Matrices]) -> list[Matrices]:
        doubled = [squared(parts[0])]
        for subset in range(1, len(parts)):
            # Leibniz's rule. The directions were not scaled, so each is halved here, which keeps the sizes near 1.
            terms = (multiply(parts[left], parts[subset - left]) for left in range(subset + 1) if not left & ~subset)
            doubled.append(add_up(terms) / 2 ** subset.bit_count())
        return [jnp.where(level < squarings, new, old) for new, old in zip(doubled, parts, strict=True)]

    first = [_normalised(stored(series)), *(each * jnp.exp(-shift) for each in derivatives)]
    return lax.fori_loop(0, shared_max(squarings), square, first)[-1]


def exponential(generators: Matrices) -> Matrices:
    """Of matrices whose rows sum to zero and are non-negative off the diagonal."""
    return _derivative_p.bind(generators)


def _push_forward(primals: Sequence[Matrices], tangents: Sequence[Matrices | ad.Zero]) -> tuple[Matrices, Matrices]:
    """A change of the generators is one more direction; in the directions, the derivative is linear."""
    terms = (
        _derivative_p.bind(*(each for other, each in enumerate(primals) if other == 0 or other != index), tangent)
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero)
    )
    return _derivative_p.bind(*primals), add_up(terms)


def _pull_back(cotangent: Matrices | ad.Zero, *operands: Matrices | ad.UndefinedPrimal) -> list[Matrices | None]:
    """The adjoint in one direction is the derivative along the transpose, transposed."""
    if isinstance(cotangent, ad.Zero):
        return [None] * len(operands)
    known = (each for each in operands if not ad.is_undefined_primal(each))
    adjoint = jnp.swapaxes(_derivative_p.bind(*known, jnp.swapaxes(cotangent, 0, 1)), 0, 1)
    return [adjoint if ad.is_undefined_primal(each) else None for each in operands]


def _batch(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    """A mapped axis only adds to the count of matrices."""
    stacks = jnp.broadcast_arrays(
        *(
            each[:, :, None] if axis is None else jnp.moveaxis(each, axis, 2)
            for each, axis in zip(operands, axes, strict=True)
        )
    )
    states, _, size, count = shape = stacks[0].shape
    return _derivative_p.bind(*(each.reshape(states, states, size * count) for each in stacks)).reshape(shape), 2


# JAX cannot reverse a loop of unknown length, and a custom_vjp has no forward mode. This primitive's derivatives and
# adjoints are the primitive again, so it serves both modes, to any order.
_derivative_p = Primitive("exponential_derivative")
_derivative_p.def_impl(jax.jit(_derivative))
_derivative_p.def_abstract_eval(lambda generators, *_: generators.update(weak_type=False))
mlir.register_lowering(_derivative_p, mlir.lower_fun(_derivative, multiple_results=False))
ad.primitive_jvps[_derivative_p] = _push_forward
ad.primitive_transposes[_derivative_p] = _pull_back
batching.primitive_batchers[_derivative_p] = _batch
