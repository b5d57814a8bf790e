"""Transition matrices of many generators at once, by scaling and squaring (Moler and Van Loan 2003).

Every term is non-negative, so small probabilities keep their relative accuracy, and rows are renormalised after each
squaring, so that rates many orders of magnitude apart do no harm. A general `expm` offers neither.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, Int

from .._arrays import HostOrTraced
from .._backend.compiling import jit_arrays
from .._backend.fusion import stored
from .._backend.lanes import add_up, largest, shared_max
from .._backend.platform import for_cpu

Matrices = Float[HostOrTraced, "states states count"]

_BLOCK = 4  # the series has _BLOCK ** 2 terms, enough for float64 at a norm of 1
_MOST_SQUARINGS = 160
_LEVELS_IN_ROUND = 8  # each doubles the rounding error of a gradient
_CELLS_IN_CACHE = 2**14
FUSED_STATES = 8


def multiply(left: Matrices, right: Matrices, *, kept: bool = True) -> Matrices:
    """NumPy's may have more axes in front. Unless it is `kept`, the product is left to the kernel that uses it."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        if min(left.shape[-3], *right.shape[-3:-1]) <= FUSED_STATES:
            return np.einsum("...ijn,...jkn->...ikn", left, right)
        by_matrix = (np.ascontiguousarray(np.moveaxis(each, -1, -3)) for each in (left, right))
        return np.moveaxis(np.matmul(*by_matrix), -3, -1)
    if len(right) > FUSED_STATES:
        return jnp.einsum("ijn,jkn->ikn", left, right, precision="highest")
    product = add_up(left[:, inner, None] * right[inner] for inner in range(len(right)))
    return stored(product) if kept else product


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
    powers: list[Matrices] = [np.eye(len(shifted))[..., None], shifted]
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
    states, xp = len(generators), np if isinstance(generators, np.ndarray) else jnp
    exits = -xp.diagonal(generators).T
    fastest = exits.max(0) if xp is np else lax.stop_gradient(largest(exits))
    # The series alone spans only so many jumps, and every state must be within reach.
    least = max(0, math.ceil(math.log2(states / _BLOCK)))
    squarings = xp.clip(xp.frexp(fastest)[1], least, _MOST_SQUARINGS)
    scale = stored(xp.ldexp(1.0, -squarings))
    return stored((generators + xp.eye(states)[..., None] * fastest) * scale), fastest * scale, stored(squarings)


def _exponential(generators: Matrices) -> Matrices:
    shifted, _, squarings = _scaled(generators)
    first = _normalised(stored(_series(shifted)))
    if isinstance(first, np.ndarray):
        for level in range(squarings.max(initial=0)):
            first[..., squarings > level] = squared(first[..., squarings > level])
        return first

    def square(level: Array, chances: Matrices) -> Matrices:
        return jnp.where(level < squarings, squared(chances), chances)

    return lax.fori_loop(0, shared_max(squarings), square, first)


def _gradient(generators: Matrices, weights: Matrices) -> Matrices:
    """Of the weighted sum of the exponential's elements, by each rate, with the diagonal following it.

    Between states that swap fast, that is a tiny difference of large terms. Going back through the squarings keeps it
    accurate, since the terms are brought back to a zero diagonal before their rounding can swamp it. The squarings'
    adjoints commute, so within a round they go forward, and no power need be stored.
    """
    shifted, shift, squarings = _scaled(generators)
    series, along = jax.linearize(_series, shifted)
    first, most = _normalised(stored(series)), shared_max(squarings)
    rounds = -(-most // _LEVELS_IN_ROUND)

    def from_diagonal(adjoint: Matrices) -> Matrices:
        return stored(adjoint - jnp.diagonal(adjoint).T)

    def one_round(done: Array, adjoint: Matrices) -> Matrices:
        lowest = (rounds - 1 - done) * _LEVELS_IN_ROUND

        def square(level: Array, pair: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
            chances, adjoint = pair
            # The generators' scale is put in by halves, which keeps the sizes near 1.
            halved = (multiply(chances, adjoint) + multiply(adjoint, chances)) / 2
            return squared(chances), jnp.where((level >= lowest) & (level < squarings), halved, adjoint)

        return from_diagonal(
            lax.fori_loop(0, jnp.minimum(lowest + _LEVELS_IN_ROUND, most), square, (first, adjoint))[1]
        )

    adjoint = lax.fori_loop(0, rounds, one_round, jnp.swapaxes(weights, 0, 1))
    return jnp.swapaxes(from_diagonal(along(adjoint)) * jnp.exp(-shift), 0, 1)


def _along(function: Callable[[Matrices], Matrices], generators: Matrices, directions: Sequence[Matrices]) -> Matrices:
    """The function's derivative, once along each direction."""
    if not directions:
        return function(generators)
    return jax.jvp(lambda at: _along(function, at, directions[1:]), (generators,), (directions[0],))[1]


def _derivative(generators: Matrices, *directions: Matrices, transposed: bool) -> Matrices:
    """Of the exponential or, if `transposed`, of its gradient with the first direction as the weights."""

    def of(generators: Matrices, *directions: Matrices) -> Matrices:
        if transposed:
            return _along(lambda at: _gradient(at, directions[0]), generators, directions[1:])
        return _along(_exponential, generators, directions)

    size, count = max(_CELLS_IN_CACHE // len(generators) ** 2, 1), generators.shape[-1]
    if count <= 2 * size or not for_cpu():
        return of(generators, *directions)
    return in_chunks(lambda pick: of(*map(pick, (generators, *directions))), generators, size, count)


def in_chunks(function: Callable[[Callable], Matrices], like: Matrices, size: int, count: Array | int) -> Matrices:
    """The first `count` matrices, a chunk at a time. `function` is given what picks the chunk from any last axis."""

    def fill(chunk: Array, found: Matrices) -> Matrices:
        first = jnp.minimum(chunk * size, like.shape[-1] - size)
        own = function(lambda array: lax.dynamic_slice_in_dim(array, first, size, -1, allow_negative_indices=False))
        return lax.dynamic_update_slice_in_dim(found, own, first, -1, allow_negative_indices=False)

    return lax.fori_loop(0, -(-count // size), fill, jnp.zeros(like.shape, like.dtype))


def exponential(generators: Matrices) -> Matrices:
    """Of matrices whose rows sum to zero and are non-negative off the diagonal. A change's rows sum to zero too.

    NumPy arrays stay in NumPy, for work that is too brief to be worth compiling.
    """
    if isinstance(generators, np.ndarray):
        return _exponential(generators)
    return _derivative_p.bind(generators, transposed=False)


def with_sink(moves: Matrices, leaks: Float[HostOrTraced, "states count"] | None = None) -> Matrices:
    """Generators from the rates between states. Any `leaks` lead to one more state, which is never left."""
    xp = np if isinstance(moves, np.ndarray) else jnp
    if leaks is not None:
        moves = xp.pad(xp.concatenate([moves, leaks[:, None]], 1), [(0, 1), (0, 0), (0, 0)])
    if xp is jnp and (size := len(moves)) <= FUSED_STATES:  # the gradient of a broadcast would be a slow short sum
        return moves - jnp.stack(
            [jnp.pad(add_up(own)[None], [(at, size - 1 - at), (0, 0)]) for at, own in enumerate(moves)]
        )
    return moves - xp.eye(len(moves))[..., None] * moves.sum(1, keepdims=True)


def _push_forward(
    primals: Sequence[Matrices], tangents: Sequence[Matrices | ad.Zero], *, transposed: bool
) -> tuple[Matrices, Matrices]:
    """A change of the generators is one more direction; in the other operands, the derivative is linear."""

    def term(index: int, tangent: Matrices) -> Matrices:
        operands = [*primals[:index], tangent, *primals[index + 1 :]] if index else [*primals, tangent]
        return _derivative_p.bind(*operands, transposed=transposed)

    terms = (term(index, tangent) for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    return _derivative_p.bind(*primals, transposed=transposed), add_up(terms)


def _pull_back(
    cotangent: Matrices | ad.Zero, *operands: Matrices | ad.UndefinedPrimal, transposed: bool
) -> list[Matrices | None]:
    """Both forms are parts of one sum, of weights times a derivative that is symmetric in its directions."""
    if isinstance(cotangent, ad.Zero):
        return [None] * len(operands)
    generators, *known = (each for each in operands if not ad.is_undefined_primal(each))
    if not transposed:
        adjoint = _derivative_p.bind(generators, cotangent, *known, transposed=True)
    else:
        # The gradient's diagonal is zero whatever the operands, so the cotangent's is free to make a valid direction.
        direction = cotangent - jnp.eye(len(cotangent))[..., None] * cotangent.sum(1, keepdims=True)
        adjoint = _derivative_p.bind(generators, *known, direction, transposed=not ad.is_undefined_primal(operands[1]))
    return [adjoint if ad.is_undefined_primal(each) else None for each in operands]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, transposed: bool) -> tuple[Array, int]:
    """A mapped axis only adds to the count of matrices."""
    stacks = jnp.broadcast_arrays(
        *(
            each[:, :, None] if axis is None else jnp.moveaxis(each, axis, 2)
            for each, axis in zip(operands, axes, strict=True)
        )
    )
    states, _, size, count = shape = stacks[0].shape
    flat = (each.reshape(states, states, size * count) for each in stacks)
    return _derivative_p.bind(*flat, transposed=transposed).reshape(shape), 2


# JAX cannot reverse a loop of unknown length, and a custom_vjp has no forward mode. This primitive's derivatives and
# adjoints are the primitive again, so it serves both modes, to any order.
_derivative_p = Primitive("exponential_derivative")
_derivative_p.def_impl(jit_arrays(_derivative, static_argnames="transposed"))
_derivative_p.def_abstract_eval(lambda generators, *_, transposed: generators.update(weak_type=False))
mlir.register_lowering(_derivative_p, mlir.lower_fun(_derivative, multiple_results=False))
ad.primitive_jvps[_derivative_p] = _push_forward
ad.primitive_transposes[_derivative_p] = _pull_back
batching.primitive_batchers[_derivative_p] = _batch
