"""Formulas in numbers with an exponent of their own, so that nothing on the way to a value underflows or overflows.

A Hill law in molar units divides one number near 1e-40 by another, and float32 holds neither. Scaling by powers of two
is exact, so where plain floats have the range, these give the same values. They take far longer to compile, so
`ranges.py` finds the formulas that need them.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import HostOrTraced, is_traced, namespace
from .operators import COMPARISONS, Value, compute
from .terms import Term, in_order

_SAFE, _MOST = 100, 2**20  # exponents of two: within the first, a plain float serves
_FACTORS_AT_ONCE = 64
_LOGICAL = ("and", "or", "xor", "not", "implies", "sign")
_LINEAR_AT_ZERO = ("sin", "tan", "sinh", "tanh", "arcsin", "arctan", "arcsinh", "arctanh")


class Wide(NamedTuple):
    """`mantissa * 2 ** exponent`. The mantissa has the derivatives, and is near 1 unless it is 0 or not finite."""

    mantissa: Value
    exponent: HostOrTraced  # whole, but a float, which spares it the guards that integers get in a model's functions

    @staticmethod
    def of(value: Value, exponent: HostOrTraced = 0) -> "Wide":
        mantissa: Value
        own: Value
        if not is_traced(value):
            mantissa, own = np.frexp(np.asarray(value, float))
        else:
            value = jnp.asarray(value, float)
            limits = _limits()
            bits = jax.lax.bitcast_convert_type(_fixed(value), f"int{limits.bits}")
            field = (bits & ((2 * limits.maxexp - 1) << limits.nmant)).astype(float) / 2.0**limits.nmant
            own = jnp.where(field == 0, 0, jnp.minimum(field + limits.minexp, -limits.minexp))
            mantissa = value * _two_to(-own)
        return Wide(mantissa, namespace(own, exponent).clip(own + 1.0 * exponent, -_MOST, _MOST))

    def over(self, exponent: HostOrTraced = 0) -> Value:
        """As a plain float, in units of 2 ** `exponent`."""
        shift = self.exponent - exponent
        if not is_traced(self.mantissa, shift):
            with np.errstate(all="ignore"):
                return np.ldexp(self.mantissa, np.asarray(shift, np.int32))
        most = -2 * _limits().minexp
        shift = jnp.clip(shift, -most, most)
        return self.mantissa * _two_to(half := jnp.floor(shift / 2)) * _two_to(shift - half)

    @property
    def unit(self) -> HostOrTraced:
        """An exponent for `over` that keeps the number in range: 0 if that will do."""
        return namespace(self).where(abs(self.exponent) > _SAFE, self.exponent, 0)


def _limits() -> jnp.finfo:
    return jnp.finfo(jnp.result_type(float))


def _two_to(exponent: HostOrTraced) -> Value:
    limits = _limits()
    bits = jnp.asarray((exponent + 1 - limits.minexp) * 2.0**limits.nmant).astype(f"int{limits.bits}")
    return jax.lax.bitcast_convert_type(bits, limits.dtype)


def _fixed(value: Value) -> Value:
    return jax.lax.stop_gradient(value) if is_traced(value) else value


def _where(condition: Value, first: Wide, second: Wide) -> Wide:
    return Wide(*(namespace(condition, *pair).where(condition != 0, *pair) for pair in zip(first, second, strict=True)))


def _aligned(numbers: Sequence[Wide]) -> tuple[list[Value], HostOrTraced]:
    """Plain floats in the unit of the largest."""
    xp = namespace(numbers)
    top = functools.reduce(xp.maximum, (xp.where(each.mantissa == 0, -_MOST, each.exponent) for each in numbers))
    unit = xp.where((abs(top) > _SAFE // 2) & (top > -_MOST), top, 0)
    return [each.over(unit) for each in numbers], unit


def _product(powers: Sequence[int], factors: Sequence[Wide]) -> Wide:
    result, pairs = None, list(zip(powers, factors, strict=True))
    for first in range(0, len(pairs), _FACTORS_AT_ONCE):
        own = ([] if result is None else [(1, result)]) + pairs[first : first + _FACTORS_AT_ONCE]
        exponent = sum(each.exponent if power > 0 else -each.exponent for power, each in own)
        result = Wide.of(
            compute("product", tuple(power for power, _ in own), [each.mantissa for _, each in own]), exponent
        )
    assert result is not None
    return result


def _times_two_to(value: Value, exponent: Value) -> Wide:
    """For any real exponent."""
    xp = namespace(exponent)
    whole = xp.round(xp.clip(_fixed(exponent), -_MOST, _MOST))
    whole = xp.where(whole == whole, whole, 0)
    return Wide.of(value * xp.exp2(exponent - whole), whole)


def _power(name: str, base: Wide, order: Value) -> Wide:
    """Where the result is out of range, the base's size is taken out first."""
    xp, power = namespace(base, order), order if name == "power" else 1 / order
    is_ordinary = (base.mantissa != 0) & xp.isfinite(base.mantissa) & xp.isfinite(power)
    size = xp.where(is_ordinary, abs(_fixed(base.mantissa)), 1)
    octaves = base.exponent + xp.log2(size)
    is_far = is_ordinary & (abs(octaves) * xp.maximum(abs(_fixed(power)), 1) > _SAFE)
    reduced = base.over(xp.where(is_far, base.exponent, 0)) / xp.where(is_far, size, 1)
    value = compute(name, None, [reduced, order] if name == "power" else [order, reduced])
    return _times_two_to(value, xp.where(is_far, octaves, 0) * xp.where(is_far, power, 0))


def _exponential(value: Value) -> Wide:
    xp = namespace(value)
    is_far = (abs(value) > _SAFE * math.log(2)) & (abs(value) < _MOST / 2)
    whole = xp.where(is_far, xp.round(_fixed(value) / math.log(2)), 0)
    return Wide.of(compute("exp", None, [value - whole * math.log(2)]), whole)


def _logarithm(number: Wide) -> Value:
    return compute("ln", None, [number.over(number.unit)]) + number.unit * math.log(2)


def _extreme(comparison: str, first: Wide, second: Wide) -> Wide:
    left, right = _aligned([first, second])[0]
    return _where(COMPARISONS[comparison](left, right) | (left != left), first, second)


def _compute(name: str, label: Sequence[int], numbers: list[Wide]) -> Wide:
    first, last = numbers[0], numbers[-1]
    if name == "product":
        return _product(label, numbers)
    if name in ("plus", "minus", "rem", "quotient", *COMPARISONS):
        values, unit = _aligned(numbers)
        return Wide.of(compute(name, label, values), unit if name in ("plus", "minus", "rem") else 0)
    if name == "abs":
        return first._replace(mantissa=abs(first.mantissa))
    if name == "choose":
        return _where(first.mantissa, numbers[1], last)
    if name in ("max", "min"):
        return functools.reduce(functools.partial(_extreme, "gt" if name == "max" else "lt"), numbers)
    if name in ("power", "root"):
        return _power(name, first, last.over()) if name == "power" else _power(name, last, first.over())
    if name == "exp":
        return _exponential(first.over())
    if name in ("ln", "log"):
        logs = list(map(_logarithm, numbers))
        return Wide.of(logs[0] if name == "ln" else compute("product", (-1, 1), logs))
    result = Wide.of(compute(name, label, [each.mantissa if name in _LOGICAL else each.over() for each in numbers]))
    return _where(first.unit < 0, first, result) if name in _LINEAR_AT_ZERO else result


def evaluate_widely(
    roots: Sequence[Term], known: Mapping[Term, Value | Wide], after: Callable[[Term, Wide], Wide] | None = None
) -> list[Wide]:
    """`after` may change each term's value."""
    numbers: dict[Term, Wide] = {}
    order = in_order(roots, lambda term: term not in known)
    last_use = {each: term for term in order if term not in known for each in term.arguments} | dict.fromkeys(roots)
    with np.errstate(all="ignore"):
        for term in order:
            if term.operator == "number" or term in known:
                value = known.get(term, term.label)
                numbers[term] = value if isinstance(value, Wide) else Wide.of(value)
            else:
                numbers[term] = _compute(term.operator, term.label, [numbers[each] for each in term.arguments])
                for each in {each for each in term.arguments if last_use[each] is term}:
                    del numbers[each]  # which may be a large array of draws
            if after is not None:
                numbers[term] = after(term, numbers[term])
    return [numbers[root] for root in roots]
