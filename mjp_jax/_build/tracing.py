"""Users' functions as programs plus arrays.

JAX caches compiled code by a function's identity. That would compile again for a new but equal lambda, and, worse,
would keep the old value of a global that the function reads. So each call traces the function afresh. The arrays
that it uses become ordinary arguments, and the code is recognised by its text.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced


@dataclasses.dataclass(frozen=True)
class _Code:
    digest: str
    output: Any
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


class Program(eqx.Module):
    constants: list[Any]
    arrays: list[Any]
    code: _Code = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *self.arrays, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.output, results)


def _unprinted(jaxpr: Any) -> Iterator[bytes]:
    """What the text of a jaxpr leaves out: the values of arrays within it, and which callbacks it makes."""

    def contents(value: Any) -> bytes:
        if is_traced(value):
            return str(id(value)).encode()
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()

    for equation in jaxpr.eqns:
        yield from (contents(variable.val) for variable in equation.invars if hasattr(variable, "val"))
        for name, parameter in equation.params.items():
            if name == "callback":
                yield str(id(parameter)).encode()
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from map(contents, getattr(inner, "consts", ()))
                    yield from _unprinted(inner)
    yield from (contents(variable.val) for variable in getattr(jaxpr, "outvars", ()) if hasattr(variable, "val"))


def trace(function: Callable, *examples: Any) -> Program:
    """`function`, for arguments shaped like the examples. Its result may be any pytree of arrays."""
    dynamic, static = eqx.partition(function, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)

    def explicit(arrays: list[Any], *arguments: Any) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, arrays), static)(*arguments)

    closed, shapes = jax.make_jaxpr(explicit, return_shape=True)(arrays, *examples)
    hasher = hashlib.sha256(str(closed.jaxpr).encode())
    for part in _unprinted(closed.jaxpr):
        hasher.update(part)
    constants = [value if eqx.is_array(value) else np.asarray(value) for value in closed.consts]
    return Program(constants, arrays, _Code(hasher.hexdigest(), jax.tree.structure(shapes), closed.jaxpr))


def example_state(species: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((species,) if species else (), jnp.int32)


def example_row(values: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(values.shape[1:], jax.dtypes.canonicalize_dtype(values.dtype))


def example_time() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jnp.result_type(float))


@contextlib.contextmanager
def explaining(failure: str) -> Iterator[None]:
    """Turns JAX's complaints about a user's function into a ValueError with the usual remedy."""
    try:
        yield
    except (TypeError, IndexError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(
            f"{failure} ({reason}); check its arguments, and write it with jax.numpy arrays and jnp.where, not NumPy, "
            "SciPy, pandas or if"
        ) from error


def _check_indices(function: Callable, name: str, arguments: tuple) -> None:
    """JAX reads an index past the end as the last one. NumPy refuses it, so the function is tried on NumPy vectors."""
    vectors = {place: np.zeros(each.shape, each.dtype) for place, each in enumerate(arguments) if _is_vector(each)}
    try:
        if vectors:
            with np.errstate(all="ignore"):
                jax.eval_shape(lambda *values: function(*(vectors.get(*pair) for pair in enumerate(values))), *arguments)
    except Exception as error:  # any other failure only says that the function needs JAX arrays
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise ValueError(f"{name} reads past the end of an array ({error}); species count from 0") from error


def _is_vector(argument: Any) -> bool:
    return len(getattr(argument, "shape", ())) == 1 and argument.dtype == np.int32


def result_shape(function: Callable, name: str, *arguments: Any) -> tuple[int, ...]:
    """The shape that a user's function returns, or a ValueError that says why it cannot be traced."""
    with explaining(f"{name} failed on arguments of shapes {[getattr(each, 'shape', ()) for each in arguments]}"):
        shape = jax.eval_shape(lambda *values: jnp.asarray(function(*values)), *arguments).shape
    _check_indices(function, name, arguments)
    return shape
