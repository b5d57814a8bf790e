"""Evaluates a user's function as a textbook means it, where JAX's integers would wrap round or clamp.

An integer that could overflow gets a float twin, which takes over beyond the integer's range. Up to there it stays
an exact integer, so counts still serve as indices. And 0 log(y) has a slope of 0 at y = 0 too, where JAX's is NaN, so
that a Poisson mean may be a parameter times a count.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, Bool, Float, Int

_GROWING = {"add", "sub", "mul", "integer_pow", "square", "shift_left"}
_GROWING_SUMS = {"reduce_sum", "reduce_prod", "cumsum", "cumprod", "dot_general"}
_ELEMENTWISE = _GROWING | {"neg", "abs", "sign", "max", "min", "clamp", "div", "rem", "convert_element_type"}
_ARITHMETIC = _ELEMENTWISE | _GROWING_SUMS | {"reduce_max", "reduce_min", "cummax", "cummin"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_CALLS = {"jit", "closed_call", "checkpoint", "remat", "remat2"}
# Operations that only move values, and which of their operands those are.
_MOVES = dict.fromkeys(
    ("broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "transpose", "rev", "pad", "copy"), slice(None)
) | {
    **dict.fromkeys(("split", "stack", "unstack", "tile", "stop_gradient"), slice(None)),
    "select_n": slice(1, None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
_SMALL_OFFSET = 2**16
# JAX raises to an integer power by squaring six times, and then drops what is left of the exponent.
_END_OF_POWER = ["jit", "mul", "shift_right_logical"]
# Each with the y at which its logarithm is -inf.
_LOG_PRODUCTS = {"xlogy": (xlogy, 0), "xlog1py": (xlog1py, -1)}


class _WideInteger(NamedTuple):
    exact: Int[Array, "*shape"]  # saturated beyond its range
    rough: Float[Array, "*shape"]

    @property
    def beyond(self) -> Bool[Array, "*shape"]:
        return ~(jnp.abs(self.rough) < (1 - 2.0**-16) * jnp.iinfo(self.exact.dtype).max)


_Value = Array | _WideInteger


def open_jaxpr(closed: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """From JAX 0.12 on, the two classes are one."""
    return closed if isinstance(closed, Jaxpr) else closed.jaxpr


def inner_jaxprs(equation: JaxprEqn) -> Iterator[ClosedJaxpr]:
    for parameter in equation.params.values():
        yield from (
            inner for inner in (parameter if isinstance(parameter, tuple) else (parameter,)) if hasattr(inner, "eqns")
        )


def equations(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def _shaped(variable: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, variable.aval)


def _is_signed(variable: Var | Literal) -> bool:
    return hasattr(variable.aval, "dtype") and jnp.issubdtype(variable.aval.dtype, jnp.signedinteger)


def may_overflow(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in _GROWING | _GROWING_SUMS or not _is_signed(equation.outvars[0]):
        return False
    offsets = (each.val for each in equation.invars if isinstance(each, Literal) and name in ("add", "sub"))
    return not any(np.all(np.abs(offset) < _SMALL_OFFSET) for offset in offsets)


def log_product(equation: JaxprEqn) -> tuple[Callable, int] | None:
    if equation.primitive.name != "custom_jvp_call" or len(equation.invars) != 2:
        return None
    return _LOG_PRODUCTS.get(open_jaxpr(equation.params["call_jaxpr"]).debug_info.func_name)


def may_read_past_end(equation: JaxprEqn) -> bool:
    """A read with a `mode` of clip or fill says that it is meant to."""
    if equation.primitive.name == "gather":
        return equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return equation.primitive.name == "dynamic_slice"


def _exact(value: _Value) -> Array:
    return value.exact if isinstance(value, _WideInteger) else value


def _rough(value: _Value) -> Array:
    return value.rough if isinstance(value, _WideInteger) else jnp.asarray(value, float)


def _widened(value: _Value) -> _Value:
    """Loops and branches need the same structure whatever happens in them."""
    is_signed = jnp.issubdtype(jnp.result_type(_exact(value)), jnp.signedinteger)
    return _WideInteger(jnp.asarray(_exact(value)), _rough(value)) if is_signed else value


def bind_equation(jaxpr: Jaxpr, equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """JAX's own evaluator knows how to call every primitive."""
    given = {
        name: value for name, value in zip(equation.invars, operands, strict=True) if not isinstance(name, Literal)
    }
    alone = jaxpr.replace(constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation])
    return jax.core.eval_jaxpr(alone, [], *given.values())


def _in_floats(equation: JaxprEqn, operands: list[Array]) -> Array:
    name = equation.primitive.name
    if name == "convert_element_type":
        return operands[0]
    if name == "shift_left":
        return operands[0] * jnp.exp2(operands[1])
    if name == "dot_general":
        return lax.dot_general(operands[0], operands[1], equation.params["dimension_numbers"], precision="highest")
    result = equation.primitive.bind(*operands, **equation.params)
    return jnp.trunc(result) if name == "div" else result


def _settled(exact: Array, rough: Array, inexact: Array | bool) -> _WideInteger:
    inexact = inexact | _WideInteger(exact, rough).beyond
    return _WideInteger(
        jnp.where(inexact, rough.astype(exact.dtype), exact), jnp.where(inexact, rough, exact.astype(float))
    )


def _spoiled(value: Array, where: Array) -> _Value:
    if jnp.issubdtype(value.dtype, jnp.signedinteger):
        return _WideInteger(value, jnp.where(where, jnp.nan, _rough(value)))
    return jnp.where(where, jnp.nan, value) if jnp.issubdtype(value.dtype, jnp.floating) else value


def _past_end(equation: JaxprEqn, operands: list[Array]) -> Bool[Array, "..."]:
    table, *indices = operands
    if equation.primitive.name == "gather":
        filling = equation.params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": 1}
        return equation.primitive.bind(jnp.zeros(np.shape(table), jnp.int32), *indices, **filling) > 0
    room = np.subtract(np.shape(table), equation.params["slice_sizes"])
    return jnp.stack([(index < 0) | (index > most) for index, most in zip(indices, room, strict=True)]).any()


class _Interpreter(NamedTuple):
    alter_past_end: bool

    def run(self, closed: Jaxpr | ClosedJaxpr, *arguments: _Value) -> list[_Value]:
        jaxpr = open_jaxpr(closed)
        names = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(names, [*getattr(closed, "consts", ()), *arguments], strict=True))

        def read(name: Var | Literal) -> _Value:
            return jnp.asarray(name.val, _shaped(name).dtype) if isinstance(name, Literal) else known[name]

        used = set(map(id, [*jaxpr.outvars, *(name for equation in jaxpr.eqns for name in equation.invars)]))
        for index, equation in enumerate(jaxpr.eqns):
            known.update(
                zip(equation.outvars, self._apply(jaxpr, equation, list(map(read, equation.invars))), strict=True)
            )
            last = jaxpr.eqns[max(index - 2, 0) : index + 1]
            if [each.primitive.name for each in last] == _END_OF_POWER and id(equation.outvars[0]) not in used:
                power, base, rest = (known[each.outvars[0]] for each in last)
                known[last[0].outvars[0]] = _settled(_exact(power), _rough(power) * _rough(base) ** _rough(rest), False)
        return list(map(read, jaxpr.outvars))

    def _run_wide(self, closed: ClosedJaxpr, *arguments: _Value) -> list[_Value]:
        return list(map(_widened, self.run(closed, *arguments)))

    def _control(self, equation: JaxprEqn, values: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name == "cond":
            branches = [functools.partial(self._run_wide, branch) for branch in params["branches"]]
            return lax.switch(_exact(values[0]), branches, *values[1:])
        if name == "while":
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            return lax.while_loop(
                lambda carry: self.run(params["cond_jaxpr"], *values[:first], *carry)[0],
                lambda carry: self._run_wide(params["body_jaxpr"], *values[first:second], *carry),
                list(map(_widened, values[second:])),
            )
        body = params["jaxpr"]
        # What is scanned over, or stacked, has one more axis outside than inside.
        whole = sum(_shaped(a).ndim == b.ndim for a, b in zip(equation.invars, body.in_avals, strict=True))
        carried = sum(_shaped(a).ndim == b.ndim for a, b in zip(equation.outvars, body.out_avals, strict=True))

        def step(carry: list[_Value], row: list[_Value]) -> tuple[list[_Value], list[_Value]]:
            results = self._run_wide(body, *values[: whole - carried], *carry, *row)
            return results[:carried], results[carried:]

        start = list(map(_widened, values[whole - carried : whole]))
        carry, stacked = lax.scan(step, start, values[whole:], params["length"], params["reverse"])
        return carry + stacked

    def _apply(self, jaxpr: Jaxpr, equation: JaxprEqn, values: list[_Value]) -> Sequence[_Value]:
        name = equation.primitive.name
        if name in ("cond", "while", "scan"):
            return self._control(equation, values)
        if name in _CALLS:
            return self.run(next(inner_jaxprs(equation)), *values)
        if product := log_product(equation):
            (function, pole), (x, y) = product, map(_rough, values)
            result = function(x, jnp.where((x == 0) & (y == pole), pole + 1, y))
            return [result.astype(_shaped(equation.outvars[0]).dtype)]
        exact = list(map(_exact, values))
        results = list(bind_equation(jaxpr, equation, exact))
        if self.alter_past_end and may_read_past_end(equation):
            (read,) = results
            other = ~read if read.dtype == bool else jnp.where(jnp.abs(read) < 1e6, read + 1, 0).astype(read.dtype)
            return [jnp.where(_past_end(equation, exact), other, read)]
        wide = [value for value in values if isinstance(value, _WideInteger)]
        if not wide and not may_overflow(equation):
            return results

        if name in _MOVES:
            if not any(isinstance(value, _WideInteger) for value in values[_MOVES[name]]):
                return results
            mixed = list(exact)
            mixed[_MOVES[name]] = map(_rough, values[_MOVES[name]])
            rough = equation.primitive.bind(*mixed, **equation.params)
            return list(map(_WideInteger, results, rough if equation.primitive.multiple_results else [rough]))
        by_element = name in _ELEMENTWISE | _COMPARISONS
        flags: list[Array | bool] = [each.beyond if by_element else each.beyond.any() for each in wide]
        beyond = functools.reduce(jnp.logical_or, [False, *flags])
        if name not in _ARITHMETIC | _COMPARISONS:
            return [_spoiled(result, jnp.asarray(beyond)) for result in results]
        rough = _in_floats(equation, list(map(_rough, values)))
        if _is_signed(equation.outvars[0]):
            return [_settled(results[0], rough, beyond)]
        return [jnp.where(beyond, rough.astype(results[0].dtype), results[0])]


def evaluate(closed: ClosedJaxpr, *arguments: Array, alter_past_end: bool = False) -> list[Array]:
    """With `alter_past_end`, a read past the end of an array gives another value than JAX's."""
    return list(map(_exact, _Interpreter(alter_past_end).run(closed, *arguments)))
