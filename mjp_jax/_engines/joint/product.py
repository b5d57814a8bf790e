"""The uniformized chain on many joint states, worked through the nodes' own matrices and never a joint one."""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend.compiling import jit_arrays
from ..._backend.fusion import once
from ..._backend.lanes import add_up, positions, row, select, take, take_rows, with_row
from ..._backend.rng import Stream
from ..._numerics.weights import pick

_WIDE = 8  # above so many states, a node's values are read as rows of a copy in which they lie side by side

Values = tuple[Float[Array, "positions states"], ...]  # by copy


def split_cell(cell: Int[Array, "*shape"], states: int) -> tuple[Int[Array, "*shape"], Int[Array, "*shape"]]:
    quotient = lax.div(cell.astype(jnp.uint32), jnp.uint32(states)).astype(jnp.int32)
    return quotient, cell - quotient * states


def split_state(state: Int[Array, "*shape"], sizes: tuple[int, ...]) -> list[Int[Array, "*shape"]]:
    digits = []
    for size in reversed(sizes[1:]):
        state, digit = split_cell(state, size)
        digits.append(digit)
    return [state, *reversed(digits)][: len(sizes)]


def copies(sizes: tuple[int, ...]) -> list[int]:
    """The axis that comes last in each copy."""
    return [axis for axis, size in enumerate(sizes) if size > _WIDE] or [len(sizes) - 1]


class Product(eqx.Module):
    """One event's chances, for each kind of stage."""

    moves: tuple[Float[Array, "kinds *axes to"], ...]  # by node; the axes of other nodes than its parents have length 1
    stay: Float[Array, "kinds states"]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(moves.shape[-1] for moves in self.moves)

    def apply(self, kind: Int[Array, ""], vector: Float[Array, " states"]) -> Float[Array, " states"]:
        tensor, axes = vector.reshape(self.sizes), list(range(len(self.sizes)))

        def through(axis: int, moves: Array) -> Array:
            if self.sizes[axis] <= _WIDE:
                return add_up(moves[..., to] * lax.index_in_dim(tensor, to, axis) for to in range(self.sizes[axis]))
            to, own = len(axes), [other for other in axes if moves.shape[other] > 1]
            targets = [to if other == axis else other for other in axes]
            return jnp.einsum(jnp.squeeze(moves), [*own, to], tensor, targets, axes, precision="highest")

        moved = add_up(through(axis, row(moves, kind)) for axis, moves in enumerate(self.moves))
        return row(self.stay, kind) * vector + moved.reshape(-1)


@functools.partial(jit_arrays, donate_argnames="values")
def cross_stage(
    product: Product,
    kind: Int[Array, ""],
    span: tuple[Int[Array, ""], Int[Array, ""]],
    chances: Float[Array, "2 positions"],
    later: Float[Array, " states"],
    values: Values,
) -> tuple[Float[Array, " states"], Values]:
    """From the message at a stage's end to that at its start. `values` keeps those of its positions, unless empty."""
    first, last = span

    def keep(values: Values, position: Array, vector: Array) -> Values:
        return tuple(
            with_row(copy, position, jnp.moveaxis(vector.reshape(product.sizes), axis, -1).reshape(-1))
            for copy, axis in zip(values, copies(product.sizes), strict=False)
        )

    def retreat(back: Array, loop: tuple[Array, Values]) -> tuple[Array, Values]:
        (vector, values), (stop, go) = loop, chances[:, last - back - 1]
        return stop * later + go * product.apply(kind, vector), keep(values, last - back, vector)

    return lax.fori_loop(0, last - first, retreat, (later, values))


def _pick_in_rows(weights: Float[Array, "lanes width"], uniforms: tuple[Array, Array]) -> Int[Array, " lanes"]:
    """First a block and then within it, so that no row needs a running total."""
    lanes, width = weights.shape
    block = 2 ** ((width - 1).bit_length() // 2)
    member = np.arange(width)[:, None] // block == np.arange(-(-width // block))
    which = pick(once(jnp.matmul(weights, member.astype(float), precision="highest").T), uniforms[0])
    column = which * block + positions(block)
    within = take(weights, jnp.arange(lanes, dtype=jnp.int32) * width + jnp.minimum(column, width - 1))
    return which * block + pick(once(jnp.where(column < width, within, 0)), uniforms[1])


class ProductSteps(eqx.Module):
    """Weighs a cell's options when a lane gets there."""

    product: Product
    values: Values
    chances: Float[Array, "2 positions"]  # before the evidence: that the stage ends, and that it has another event
    kind: Int[Array, " positions"]
    last: Int[Array, " positions"]  # of the same stage
    following: Int[Array, " positions"]  # the first of the next stage

    def _index(self, position: Array, digits: list[Array], last_axis: int) -> Int[Array, "..."]:
        for axis in sorted(range(len(digits)), key=lambda axis: axis == last_axis):
            position = position * self.product.sizes[axis] + digits[axis]
        return position

    def _value(self, position: Array, digits: list[Array]) -> Float[Array, "..."]:
        return take(self.values[0], self._index(position, digits, copies(self.product.sizes)[0]))

    def follow(self, cell: Int[Array, " lanes"], choice: Int[Array, " lanes"]) -> Int[Array, " lanes"]:
        return cell + choice

    def choose(self, cell: Int[Array, " lanes"], stream: Stream, step: Int[Array, ""]) -> Int[Array, " lanes"]:
        sizes, states = self.product.sizes, self.product.stay.shape[1]
        position, state = split_cell(cell, states)
        digits = list(once(jnp.stack(split_state(state, sizes))))
        kind, last, stop, go = (take(column, position) for column in (self.kind, self.last, *self.chances))
        after = jnp.minimum(position + 1, last)
        weights = [take(self.product.stay, kind * states + state) * self._value(after, digits)]
        changes = [jnp.zeros_like(state)]
        wide: dict[int, Array] = {}
        for axis, (size, moves) in enumerate(zip(sizes, self.product.moves, strict=True)):
            source, stride = kind, math.prod(sizes[axis + 1 :])
            for digit, length in zip(digits, moves.shape[1:], strict=False):
                source = source * length + digit if length > 1 else source
            if size > _WIDE:
                fibre = split_cell(self._index(after, digits, axis), size)[0]
                wide[axis] = take_rows(moves, size, source) * take_rows(self.values[len(wide)], size, fibre)
                continue
            for shift in range(1, size):
                target = jnp.where(digits[axis] + shift < size, digits[axis] + shift, digits[axis] + shift - size)
                around = [target if other == axis else digit for other, digit in enumerate(digits)]
                weights.append(take(moves, source * size + target) * self._value(after, around))
                changes.append((target - digits[axis]) * stride)
        weights += [each.sum(1) for each in wide.values()]
        options = jnp.stack([stop * self._value(last, digits), *(go * weight for weight in weights)])
        option = jnp.where(go > 0, pick(once(options), stream.uniforms(step)[0]), 0)
        if wide:
            which, widest = (option - 1 - len(changes))[:, None], max(sizes)
            padded = [jnp.pad(each, [(0, 0), (0, widest - each.shape[1])]) for each in wide.values()]
            chosen = add_up(jnp.where(which == index, each, 0) for index, each in enumerate(padded))
            target = _pick_in_rows(chosen, stream.uniforms(step, 3))
            changes += [(target - digits[axis]) * math.prod(sizes[axis + 1 :]) for axis in wide]
        moved = states + select(jnp.stack(changes), jnp.maximum(option - 1, 0))
        return jnp.where(option == 0, (take(self.following, position) - position) * states, moved)
