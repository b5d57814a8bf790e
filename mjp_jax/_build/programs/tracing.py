"""Users' functions as programs plus arrays.

JAX caches compiled code by a function's identity. That would compile again for a new but equal lambda, and, worse,
would keep the old value of a global that the function reads. So each call traces the function afresh. The arrays
and numbers that it uses become ordinary arguments, and the code is recognised by its text.
"""

import concurrent.futures
import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array, PyTree

from ..._arrays import HostOrTraced, is_traced
from ..._backend.compiling import jit
from ..._backend.sizes import padded_to, table_size
from ..._numerics.distinct import distinct
from ..._spec.models.process import Space
from .integers import bind_equation, equations, evaluate, inner_jaxprs, log_product, may_overflow, may_read_past_end
from .lifting import is_users, lifted
from .unrolling import unrolled

_MOST_COMBINATIONS = 2**18


@dataclasses.dataclass(frozen=True)
class _Code:
    digest: str
    output: jax.tree_util.PyTreeDef
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)


class Program(eqx.Module):
    constants: list[Array | np.ndarray]
    numbers: list[Array | np.ndarray]
    arrays: list[Array]
    code: _Code = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        numbers = (each for own in self.numbers for each in (jnp.unstack(own) if is_traced(own) else np.asarray(own)))
        given = *self.constants, *numbers, *self.arrays, *jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(self.code.jaxpr, [], *given)
        return jax.tree.unflatten(self.code.output, results)


def _derivative_of(jaxpr: Jaxpr, equation: JaxprEqn) -> ClosedJaxpr:
    def pulled_back(*operands: Array) -> PyTree:
        results, pull_back = eqx.filter_vjp(lambda own: bind_equation(jaxpr, equation, own), list(operands))
        return pull_back(eqx.filter(results, eqx.is_inexact_array))

    return jax.make_jaxpr(pulled_back)(*(jax.ShapeDtypeStruct(*_form(each)) for each in equation.invars))


def _form(variable: Any) -> tuple:
    return variable.aval.shape, variable.aval.dtype


def _unprinted(jaxpr: Jaxpr | ClosedJaxpr, with_rules: bool = True) -> Iterator[bytes]:
    """What the text of a jaxpr leaves out: the arrays within it, its callbacks, and a user's own derivatives."""

    def contents(value: HostOrTraced) -> bytes:
        if is_traced(value):
            return str(id(value)).encode()
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()

    for equation in jaxpr.eqns:
        yield from (contents(variable.val) for variable in equation.invars if hasattr(variable, "val"))
        if "callback" in equation.params:
            yield str(id(equation.params["callback"])).encode()
        if with_rules and equation.primitive.name.startswith(("custom_jvp", "custom_vjp")) and is_users(equation):
            try:
                rule = _derivative_of(open_jaxpr(jaxpr), equation)
                yield from (str(rule).encode(), *map(contents, rule.consts), *_unprinted(rule, False))
            except Exception:  # as for a rule that closes over a tracer; such code is never taken for another
                yield str(id(equation)).encode()
        for inner in inner_jaxprs(equation):
            yield from map(contents, getattr(inner, "consts", ()))
            yield from _unprinted(inner, with_rules)
    yield from (contents(variable.val) for variable in getattr(jaxpr, "outvars", ()) if hasattr(variable, "val"))


def trace(function: Callable, *examples: PyTree, lift: bool = True, prune: bool = False) -> Program:
    """`function`, for arguments shaped like the examples. Its result may be any pytree of arrays.

    Without `lift`, its numbers stay in the code, where they cost less. `prune` drops what no result needs, with the
    shapes of its arrays.
    """
    dynamic, static = eqx.partition(function, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)

    def explicit(arrays: list[Array], *arguments: PyTree) -> PyTree:
        return eqx.combine(jax.tree.unflatten(structure, arrays), static)(*arguments)

    # A GPU would otherwise multiply matrices to about three digits.
    with jax.default_matmul_precision("highest"):
        closed, shapes = jax.make_jaxpr(explicit, return_shape=True)(arrays, *examples)
    jaxpr, constants, numbers = lifted(closed, numbers_too=lift, pruned=prune)
    hasher = hashlib.sha256(str(jaxpr).encode())
    for part in _unprinted(jaxpr):
        hasher.update(part)
    constants = [value if eqx.is_array(value) else np.asarray(value) for value in constants]
    return Program(constants, [*numbers], arrays, _Code(hasher.hexdigest(), jax.tree.structure(shapes), jaxpr))


class _InFloats(eqx.Module):
    function: Callable

    def __call__(self, *arguments: Array) -> Array:
        return jnp.asarray(self.function(*arguments), float)


def _evaluate(program: Program, *arguments: Array, alter_past_end: bool = False) -> Array:
    closed = jax.make_jaxpr(lambda *values: program(*values))(*arguments)
    return evaluate(closed, *arguments, alter_past_end=alter_past_end)[0]


def trace_formula(function: Callable, *examples: PyTree) -> Program:
    """A user's rate or log likelihood. Its result is in floats, and it means what `integers.py` says."""
    program = trace(_InFloats(function), *examples)
    if any(may_overflow(each) or log_product(each) for each in equations(program.code.jaxpr)):
        program = trace(eqx.Partial(_evaluate, program), *examples, lift=False)
    return trace(eqx.Partial(unrolled, program), *examples, lift=False) if any(map(_is_vector, examples)) else program


@jit
def _depends_on_what_is_past_the_end(program: Program, choices: list[Array], index: Array) -> Array:
    def at(index: Array) -> Array:
        arguments = [values[position] for values, position in zip(choices, index, strict=True)]
        plain, altered = (_evaluate(program, *arguments, alter_past_end=alter) for alter in (False, True))
        return ~jnp.isclose(plain, altered, rtol=1e-6, atol=0, equal_nan=True).all()

    return jax.lax.map(at, index, batch_size=1024)


def check_tables(program: Program, name: str, *choices: HostOrTraced) -> None:
    """Refuses a formula that, at some combination of these arguments, uses an element past the end of an array."""
    if not choices or not any(map(may_read_past_end, equations(program.code.jaxpr))):
        return

    def concrete(leaf: HostOrTraced) -> np.ndarray:
        return np.full(leaf.shape, 0.5).astype(leaf.dtype) if is_traced(leaf) else leaf

    program, known = jax.tree.map(concrete, (program, list(choices)))
    known = [values[np.sort(distinct(values)[0])] for values in known]
    sizes = [len(values) for values in known]
    if math.prod(sizes) <= _MOST_COMBINATIONS:
        index = np.indices(sizes, np.int32).reshape(len(sizes), -1).T
    else:
        index = np.random.default_rng(0).integers(sizes, size=(_MOST_COMBINATIONS, len(sizes)), dtype=np.int32)
    known, index = (
        [padded_to(values, table_size(len(values))) for values in known],
        padded_to(index, max(table_size(len(index)), 1024)),
    )
    # In a thread of its own, this runs at once even if the caller is being traced.
    x64 = jnp.result_type(float).itemsize == 8
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        bad = np.asarray(
            pool.submit(jax.enable_x64(x64)(_depends_on_what_is_past_the_end), program, known, index).result()
        )
    if bad.any():
        where = ", ".join(str(values[position]) for values, position in zip(known, index[bad.argmax()], strict=True))
        raise ValueError(
            f"{name} reads past the end of an array at the arguments ({where}); make the table long enough for every "
            "state and value, which count from 0"
        )


def listed_states(space: Space) -> np.ndarray:
    """All finite states. Counts cannot be listed, and stand at 0."""
    return np.arange(space.states, dtype=np.int32) if space.states else np.zeros((1, space.species), np.int32)


def example_state(species: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((species,) if species else (), jnp.int32)


def example_row(values: HostOrTraced) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(values.shape[1:], jax.dtypes.canonicalize_dtype(values.dtype))


def example_time() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jnp.result_type(float))


@contextlib.contextmanager
def explaining(failure: str) -> Iterator[None]:
    """Turns JAX's complaints about a user's function into a ValueError with the usual remedy."""
    try:
        yield
    except OverflowError as error:
        raise ValueError(
            f"{failure}: a constant would overflow an integer; write it as a float, such as 1e12"
        ) from error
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
                jax.eval_shape(
                    lambda *values: function(*(vectors.get(*pair) for pair in enumerate(values))), *arguments
                )
    except Exception as error:  # any other failure only says that the function needs JAX arrays
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise ValueError(f"{name} reads past the end of an array ({error}); species count from 0") from error


def _is_vector(argument: jax.ShapeDtypeStruct) -> bool:
    return len(getattr(argument, "shape", ())) == 1 and argument.dtype == np.int32


def result_shape(function: Callable, name: str, *arguments: PyTree) -> tuple[int, ...]:
    """The shape that a user's function returns, or a ValueError that says why it cannot be traced."""
    with explaining(f"{name} failed on arguments of shapes {[getattr(each, 'shape', ()) for each in arguments]}"):
        shape = jax.eval_shape(lambda *values: jnp.asarray(function(*values)), *arguments).shape
    _check_indices(function, name, arguments)
    return shape
