"""What each operator computes: in NumPy and float64 on concrete values, and in JAX on traced ones.

Every value is a float, so division is real and products do not wrap round. Truth is 1 and falsehood 0.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import HostOrTraced, is_traced, namespace

Value = HostOrTraced
COMPARISONS = {"eq": operator.eq, "neq": operator.ne, "lt": operator.lt, "leq": operator.le}
COMPARISONS |= {"gt": operator.gt, "geq": operator.ge}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_LARGEST_WHOLE_POWER = 16


def _tied(xp: ModuleType, first: Value, second: Value) -> Value:
    """Equal but for rounding, which would otherwise make 1 - 0.1 X negative at 10, or the floor of X / 41 be 0 at 41.

    Two different whole numbers are never tied.
    """
    return abs(first - second) < xp.minimum(4 * xp.finfo(xp.result_type(float)).eps * abs(second), 0.25)


def _settled(xp: ModuleType, value: Value) -> Value:
    return xp.where(_tied(xp, value, xp.round(value)), xp.round(value), value)


def _minus(xp: ModuleType, first: Value, second: Value) -> Value:
    return xp.where(_tied(xp, first, second), 0.0, first - second)


def _quotient(xp: ModuleType, first: Value, second: Value) -> Value:
    return xp.trunc(_settled(xp, first / second))


def _power(xp: ModuleType, base: Value, exponent: Value) -> Value:
    is_whole = xp is jnp and not is_traced(exponent) and abs(exponent) <= _LARGEST_WHOLE_POWER and exponent % 1 == 0
    return base ** int(exponent) if is_whole else xp.power(base, exponent)


def _root(xp: ModuleType, degree: Value, value: Value) -> Value:
    sign = xp.where((value < 0) & (degree % 2 == 1), -1.0, 1.0)
    return sign * xp.power(sign * value, 1 / degree)


def _factorial(xp: ModuleType, value: Value) -> Value:
    from scipy.special import factorial

    table = factorial(np.arange(172))
    table[table > xp.finfo(xp.result_type(float)).max] = np.inf
    whole = _settled(xp, value)
    is_valid = (whole >= 0) & (whole % 1 == 0)
    index = xp.where(is_valid, xp.minimum(whole, len(table) - 1), 0).astype(np.int32)
    return xp.where(is_valid, xp.take(table, index, mode="clip"), np.nan)


def _same_as(name: str) -> Callable[..., Value]:
    return lambda xp, *values: getattr(xp, name)(*values)


def _folding(name: str) -> Callable[..., Value]:
    return lambda xp, *values: functools.reduce(getattr(xp, name), values)


def _comparing(compare: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    return lambda xp, first, second: compare(xp.where(_tied(xp, first, second), second, first), second)


def _with_reciprocals(name: str, base: str) -> dict[str, Callable[..., Value]]:
    return {
        base: _same_as(base),
        f"arc{base}": _same_as(f"arc{base}"),
        name: lambda xp, value: 1 / getattr(xp, base)(value),
        f"arc{name}": lambda xp, value: getattr(xp, f"arc{base}")(1 / value),
    }


UNARY: dict[str, Callable[..., Value]] = {
    "abs": _same_as("abs"),
    "exp": _same_as("exp"),
    "ln": _same_as("log"),
    "not": _same_as("logical_not"),
    "floor": lambda xp, value: xp.floor(_settled(xp, value)),
    "ceiling": lambda xp, value: xp.ceil(_settled(xp, value)),
    "factorial": _factorial,
} | {name: function for pair in _RECIPROCALS.items() for name, function in _with_reciprocals(*pair).items()}
BINARY: dict[str, Callable[..., Value]] = {
    "minus": _minus,
    "power": _power,
    "root": _root,
    "log": lambda xp, base, value: xp.log(value) / xp.log(base),
    "quotient": _quotient,
    "rem": lambda xp, first, second: _minus(xp, first, second * _quotient(xp, first, second)),
    "implies": lambda xp, first, second: xp.logical_or(first == 0, second),
} | {name: _comparing(compare) for name, compare in COMPARISONS.items()}
FOLDS: dict[str, Callable[..., Value]] = {
    "plus": _folding("add"),
    "max": _folding("maximum"),
    "min": _folding("minimum"),
} | {name: _folding(f"logical_{name}") for name in ("and", "or", "xor")}
_FUNCTIONS = UNARY | BINARY | FOLDS
_FUNCTIONS |= {"choose": lambda xp, condition, first, second: xp.where(condition != 0, first, second)}
_FUNCTIONS |= {"sign": lambda xp, value: xp.copysign(1.0, value)}

_BOUNDED_SLOPE = {"plus", "abs", "floor", "ceiling", "and", "or", "xor", "not", "implies", "sign", *COMPARISONS}


def _product(powers: Any, values: Sequence[Value]) -> Value:
    """Concrete factors come first, so that a tiny volume and Avogadro's number meet in float64."""
    result: Value = np.float64(1)
    rest: Value = None
    for power, value in sorted(zip(powers, values, strict=True), key=lambda pair: is_traced(pair[1])):
        if is_traced(value) and not is_traced(result) and not np.ndim(result) and _is_extreme(result):
            rest = np.sqrt(abs(result))  # float32 holds each half of what it could not hold whole
            result = result / rest
        result = result * value if power > 0 else result / value
    return result if rest is None else result * rest


def _is_extreme(value: Value) -> bool:
    return 0 < abs(value) < 1e-36 or 1e36 < abs(value) < np.inf


def compute(name: str, label: Hashable, values: Sequence[Value]) -> Value:
    xp = namespace(values)

    def at(values: Sequence[Value]) -> Value:
        with np.errstate(all="ignore"):
            return xp.asarray(_product(label, values) if name == "product" else _FUNCTIONS[name](xp, *values), float)

    result = at(values)
    if xp is np or name in _BOUNDED_SLOPE:
        return result
    # An infinity on the way, as in the unused piece of a law or in 1 / (1 + K / X), must not make the gradient NaN.
    smooth = jnp.isfinite(result) & (result != 0 if name in ("power", "root") else True)
    return at([jnp.where(smooth, each, jax.lax.stop_gradient(each)) if is_traced(each) else each for each in values])
