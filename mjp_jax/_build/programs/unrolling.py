"""Evaluates a function of short vectors element by element.

Mapped over particles, `constants * jnp.array([...])` would lay the reactions along the fastest axis, where nothing
vectorises. Written out in scalars, each reaction becomes a row of its own.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from .integers import bind_equation, open_jaxpr

_MOST_ELEMENTS = 64
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "pow", "integer_pow", "square", "sqrt", "exp", "log"),
    *("log1p", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n", "convert_element_type"),
}
_FOLDS: dict[str, Callable] = {"reduce_sum": lax.add, "reduce_prod": lax.mul}


class _Elements(np.ndarray):
    """An array of scalars, each of which is traced on its own."""


_Value = Array | _Elements


def _elements(value: _Value) -> _Elements:
    if isinstance(value, _Elements):
        return value
    flat = np.empty(np.size(value), object)
    for index, element in enumerate(jnp.unstack(jnp.ravel(value)) if np.ndim(value) else [value]):
        flat[index] = element
    return flat.reshape(np.shape(value)).view(_Elements)


def _whole(value: _Value) -> Array:
    if not isinstance(value, _Elements):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value.item()


def _broadcast(
    values: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: object
) -> np.ndarray:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(values.transpose(np.argsort(broadcast_dimensions)), new_axes), shape)


def _slice(values: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> np.ndarray:
    return values[tuple(map(slice, start_indices, limit_indices, strides or [1] * values.ndim))]


_MOVES: dict[str, Callable] = {
    "slice": _slice,
    "broadcast_in_dim": _broadcast,
    "squeeze": lambda values, dimensions: np.squeeze(values, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}


def _shape(variable: Var | Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _apply(equation: JaxprEqn, operands: list[_Elements]) -> np.ndarray:
    name, parameters = equation.primitive.name, equation.params
    if name in _MOVES:
        return _MOVES[name](*operands, **parameters)
    result = np.empty(_shape(equation.outvars[0]), object)
    if name in _FOLDS:
        axes = parameters["axes"]
        rows = np.moveaxis(operands[0], axes, range(-len(axes), 0))
        for index in np.ndindex(result.shape):
            result[index] = functools.reduce(_FOLDS[name], rows[*index, ...].flat)
        return result
    aligned = np.broadcast_arrays(*operands)
    for index in np.ndindex(result.shape):
        result[index] = equation.primitive.bind(*(each[index] for each in aligned), **parameters)
    return result


def _run(closed: ClosedJaxpr | Jaxpr, arguments: list[_Value]) -> list[_Value]:
    jaxpr = open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *arguments], strict=True))

    def read(variable: Var | Literal) -> _Value:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        sizes = [math.prod(_shape(each)) for each in (*equation.invars, *equation.outvars)]
        varies = any(isinstance(operand, _Elements) for operand in operands)
        results: list[_Value]
        if varies and name == "jit":
            results = _run(equation.params["jaxpr"], operands)
        elif varies and name in {*_ELEMENTWISE, *_FOLDS, *_MOVES} and min(sizes) > 0 and max(sizes) <= _MOST_ELEMENTS:
            results = [_apply(equation, list(map(_elements, operands))).view(_Elements)]
        else:
            results = list(bind_equation(jaxpr, equation, list(map(_whole, operands))))
            # A scalar rejoins the others, so that the vector that is made of them is unrolled too.
            results = [_elements(each) if varies and np.ndim(each) == 0 else each for each in results]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def unrolled(function: Callable, *arguments: Array) -> Array:
    closed = jax.make_jaxpr(lambda *values: function(*values))(*arguments)
    return _whole(_run(closed, [_elements(each) if each.size <= _MOST_ELEMENTS else each for each in arguments])[0])
