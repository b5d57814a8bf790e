"""Lifts the numbers out of a traced function, so that an edit of one changes an argument and not the code."""

import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ... import _arrays
from ..._arrays import is_traced
from .integers import inner_jaxprs, open_jaxpr

_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (jax.__file__, _arrays.__file__))
_TAKE_WHOLE_NUMBERS = {"mul", "div", "rem", "max", "min", "lt", "le", "gt", "ge", "eq", "ne", "select_n", "jit"}
_TAKE_WHOLE_NUMBERS |= {"add", "sub", "convert_element_type", "broadcast_in_dim", "stack"}
_CHEAP_POWERS, _SMALL_OFFSET = (-1, 0.5, 1, 2, 3), 4


class Lifted(NamedTuple):
    """The code's constants are the arrays, and then the elements of each vector of numbers."""

    jaxpr: Jaxpr
    arrays: list
    numbers: list[np.ndarray]


def is_users(call: JaxprEqn) -> bool:
    return not (open_jaxpr(next(inner_jaxprs(call))).debug_info.func_filename or "").startswith(_LIBRARIES)


def _is_number(value: Any) -> bool:
    dtype = getattr(value, "dtype", np.dtype(float))
    return not is_traced(value) and np.ndim(value) == 0 and isinstance(dtype, np.dtype) and dtype.kind in "fi"


def _is_data(value: np.ndarray, name: str, place: int) -> bool:
    """The others are indices, or let the compiler choose far cheaper code."""
    if value.dtype.kind == "f":
        return bool(np.isfinite(value)) and not (name == "pow" and place == 1 and value in _CHEAP_POWERS)
    is_offset = name in ("add", "sub") and abs(int(value)) <= _SMALL_OFFSET
    return value.dtype.kind == "i" and name in _TAKE_WHOLE_NUMBERS and not is_offset


def _flattened(closed: ClosedJaxpr, given: list, equations: list[JaxprEqn], constants: dict) -> list:
    """Appends the equations, with those of the user's own `jit` calls written out, and gives the results."""
    jaxpr = open_jaxpr(closed)
    known = dict(zip(jaxpr.invars, given, strict=True))
    for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
        known[name] = Var(name.aval)
        constants[known[name]] = value

    def read(name: Var | Literal) -> Var | Literal:
        return name if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit" and not equation.effects and is_users(equation):
            results = _flattened(equation.params["jaxpr"], operands, equations, constants)
        else:
            results = [Var(name.aval) for name in equation.outvars]
            equations.append(equation.replace(invars=operands, outvars=results))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _needed(equations: list[JaxprEqn], results: list) -> list[JaxprEqn]:
    used, kept = set(map(id, results)), []
    for equation in reversed(equations):
        if equation.effects or not used.isdisjoint(map(id, equation.outvars)):
            kept.append(equation)
            used.update(map(id, equation.invars))
    return kept[::-1]


def lifted(closed: ClosedJaxpr, *, numbers_too: bool, pruned: bool) -> Lifted:
    """Numbers inside loops, branches and custom derivatives stay in the code."""
    jaxpr, constants, flat = open_jaxpr(closed), dict[Var, Any](), list[JaxprEqn]()
    results = _flattened(closed, jaxpr.invars, flat, constants)
    arrays: dict[Var, Any] = {}
    numbers: dict[str, dict[Var, np.ndarray]] = {}

    def value_of(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else constants.get(name)

    def operand(name: Any, primitive: str, place: int) -> Var | Literal:
        if (value := value_of(name)) is None:
            return name
        if numbers_too and _is_number(value) and _is_data(own := np.asarray(value, name.aval.dtype), primitive, place):
            name = Var(name.aval.update(weak_type=False))
            numbers.setdefault(own.dtype.name, {})[name] = own
        elif not isinstance(name, Literal) or np.ndim(value):
            name = Var(name.aval) if isinstance(name, Literal) else name
            arrays[name] = value
        return name

    equations = []
    for equation in _needed(flat, results) if pruned else flat:
        name = equation.primitive.name
        # Python's, NumPy's and JAX's numbers differ by such a conversion, and should give the same code.
        to_float = name == "convert_element_type" and np.dtype(equation.params["new_dtype"]).kind == "f"
        if numbers_too and to_float and (value := value_of(equation.invars[0])) is not None and _is_number(value):
            constants[equation.outvars[0]] = np.asarray(value, equation.params["new_dtype"])
            continue
        equations.append(equation.replace(invars=[operand(own, name, k) for k, own in enumerate(equation.invars)]))
    results = [operand(name, "result", 0) for name in results]
    names = [*arrays, *(name for own in numbers.values() for name in own)]
    vectors = [np.array(list(own.values())) for own in numbers.values()]
    return Lifted(
        jaxpr.replace(constvars=[], invars=[*names, *jaxpr.invars], outvars=results, eqns=equations),
        list(arrays.values()),
        vectors,
    )
