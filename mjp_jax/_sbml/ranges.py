"""Finds the formulas that plain floats would get wrong, by trying them at many counts with and without their range."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from .._arrays import float_bits, is_traced
from .operators import Value
from .terms import Term, find, in_order
from .wide import Wide, evaluate_widely

PROBES = 1024
PROBED_COUNTS = (0, 0, 1, 2, 3, 5, 10, 30, 100, 1e3, 1e4, 1e6, 1e9)
MOST_DEPTH, MOST_WIDE_DEPTH = 4_000, 24
_USUAL_COUNT = 1e6  # beyond it an infinite rate is left to be reported by the run that meets it
_SHARE_OF_RANGE = 0.6  # of the exponent's, for parameters that are estimated and so will move
_GUARDED_SHARE = 0.86


def _within(formulas: Sequence[Term], known: Mapping[Term, Value], moving: set[Term], most: float) -> list[Value]:
    """With exponents up to `most` in the `moving` terms, which are those that a device computes or holds."""

    def flushed(term: Term, number: Wide) -> Wide:
        if term not in moving or np.all(abs(number.exponent) <= most):
            return number
        beyond = number.mantissa * np.where(number.exponent > 0, np.inf, 0)
        is_kept = (abs(number.exponent) <= most) | (number.mantissa == 0)
        return Wide(np.where(is_kept, number.mantissa, beyond), number.exponent * is_kept)

    return [number.over() for number in evaluate_widely(formulas, known, flushed)]


def needing_range(formulas: Sequence[Term], known: Mapping[Term, Value], usual: Mapping[Term, Value]) -> list[Term]:
    """`usual` has the first counts, and a value for whatever is traced in `known`."""
    random, traced = np.random.default_rng(0), {term for term, value in known.items() if is_traced(value)}
    values = {**usual, **{term: value for term, value in known.items() if term not in traced and not np.ndim(value)}}
    # In half of the probes, the counts are all of a usual size, or all near the first.
    is_usual, is_near = np.arange(PROBES) < PROBES // 2, np.arange(PROBES) < PROBES // 4
    for count in (counts := find(formulas, "count")):
        drawn = random.choice(PROBED_COUNTS, PROBES)
        near = np.round(usual[count] * 2 ** random.uniform(-4, 4, PROBES))
        values[count] = np.select([is_near, is_usual], [near, np.minimum(drawn, _USUAL_COUNT)], drawn)
    moving, estimated = {*counts, *traced}, bool(traced - set(counts))
    for term in (order := in_order(formulas)):
        moving |= {term} if moving.intersection(term.arguments) else set()
    moving |= {each for term in order if term in moving and "count" in term.kinds for each in term.arguments}
    most = jnp.finfo(jnp.result_type(float)).maxexp - 3
    limits = (np.inf, most, most * (_SHARE_OF_RANGE if estimated else 1))
    found = []
    for formula, true, plain, narrow in zip(formulas, *(_within(formulas, values, moving, each) for each in limits)):  # noqa: B905
        fits = abs(true) < 2.0 ** (limits[2] - 1)
        negligible = 1e-12 * min(1, np.max(abs(true), where=fits, initial=0))
        wrong = [
            ~np.isclose(own, true, rtol=1e-5, atol=negligible) & (np.isfinite(own) | matters)
            for own, matters in ((plain, is_usual), (narrow, is_near))
        ]
        if np.any(fits & (wrong[0] | wrong[1])):
            found.append(formula)
    return found


def check_depth(formula: Term, place: str, *, is_wide: bool) -> None:
    """The time to compile grows faster than a formula's depth."""
    depth: dict[Term, int] = {}
    for term in in_order([formula], lambda term: "count" in term.kinds):
        depth[term] = 1 + max(map(depth.__getitem__, term.arguments), default=-1) if "count" in term.kinds else 0
    if is_wide and depth[formula] > MOST_WIDE_DEPTH:
        raise ValueError(
            f"{place}: at some counts its formula passes through values beyond the range of float{float_bits()}, and "
            f"it is over {MOST_WIDE_DEPTH} operations deep; rescale the units, or turn on float64"
        )
    if depth[formula] > MOST_DEPTH:
        raise ValueError(
            f"{place}: with its rules written out, its formula passes the limit of {MOST_DEPTH:,} operations on counts "
            "in a row; shorten the chain of rules"
        )


def guarded(term: Term, value: Value) -> Value:
    """NaN for an estimated power, such as a Hill law's K^h, that has moved to where plain floats are not safe."""
    if term.operator != "power" or not is_traced(value):
        return value
    most = 2.0 ** (_GUARDED_SHARE * jnp.finfo(value.dtype).maxexp)
    return jnp.where((value != 0) & ((abs(value) < 1 / most) | (abs(value) > most)), jnp.nan, value)
