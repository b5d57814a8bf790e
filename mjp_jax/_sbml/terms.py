"""Formulas as a graph of terms. Equal terms are one object, and no walk recurses, so a long chain of rules is safe.

| leaf | stands for |
|---|---|
| number | its label |
| name, argument | an id, or a function's argument, until it is resolved |
| parameter | a value that users may replace |
| count | a species' count |
| setting | the present value of a parameter that events set |
| time | the time |
| missing | a value that the file lacks; the label is the error, in case it is needed |

A switch is a comparison of the time with a fixed one. Its arguments are the direction and that time.
"""

import dataclasses
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .operators import COMPARISONS, Value, compute

_MOST_MERGED_FACTORS = 32  # or repeated squaring would double a product each time


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Term:
    operator: str
    label: Any  # of a product, the power of each argument: 1 or -1
    arguments: tuple["Term", ...]
    kinds: frozenset[str]  # of the leaves and switches in it, except numbers


Factor = tuple[Term, int]
_TERMS: weakref.WeakValueDictionary[tuple, Term] = weakref.WeakValueDictionary()


def _term(operator: str, label: Any, arguments: Sequence[Term] = ()) -> Term:
    own = {operator} if operator == "switch" or not (arguments or operator == "number") else set()
    kinds = frozenset(own.union(*(argument.kinds for argument in arguments)))
    key = (operator, repr(label), *map(id, arguments))
    return _TERMS.setdefault(key, Term(operator, label, tuple(arguments), kinds))


def leaf(kind: str, label: Any = None) -> Term:
    return _term(kind, label)


def number(value: Value) -> Term:
    return _term("number", float(value))


ZERO, ONE, TIME = number(0), number(1), leaf("time")


def _folded(operator: str, label: Any, arguments: Sequence[Term]) -> Term:
    if operator != "switch" and all(argument.operator == "number" for argument in arguments):
        return number(compute(operator, label, [np.float64(argument.label) for argument in arguments]))
    return _term(operator, label, arguments)


def apply(operator: str, *arguments: Term, label: Any = None) -> Term:
    if operator == "product":
        return product(zip(arguments, label, strict=True))
    if operator == "choose" and arguments[0].operator == "number":
        return arguments[1 if arguments[0].label != 0 else 2]
    return _folded(operator, label, arguments)


def _merged(factors: Iterable[Factor]) -> list[Factor]:
    merged = []
    for term, power in factors:
        if term.operator == "product" and len(term.arguments) <= _MOST_MERGED_FACTORS:
            merged += [(inner, power * own) for inner, own in zip(term.arguments, term.label, strict=True)]
        elif term is not ONE:
            merged.append((term, power))
    return merged


def _plain_product(factors: list[Factor]) -> Term:
    if len(factors) == 1 and factors[0][1] == 1:
        return factors[0][0]
    return _folded("product", tuple(power for _, power in factors), [term for term, _ in factors])


def _parted(factors: Iterable[Factor]) -> tuple[Term, list[Factor]]:
    flat = _merged(_merged(factors))
    constant = _plain_product([factor for factor in flat if "count" not in factor[0].kinds])
    return constant, [factor for factor in flat if "count" in factor[0].kinds]


def product(factors: Iterable[Factor]) -> Term:
    """The factors without counts are gathered in one, which is then computed once and not at every jump."""
    constant, others = _parted(factors)
    return _plain_product(others if constant is ONE else [(constant, 1), *others])


def times(*terms: Term) -> Term:
    return product((term, 1) for term in terms)


def divide(first: Term, second: Term) -> Term:
    return product([(first, 1), (second, -1)])


def split(term: Term) -> tuple[Term, Term]:
    """Its factors without counts, and those with."""
    constant, others = _parted([(term, 1)])
    return constant, _plain_product(others)


def in_order(roots: Iterable[Term], opens: Callable[[Term], object] = lambda _: True) -> list[Term]:
    """Each term once, after its arguments. The arguments of a term are visited only if it `opens`."""
    done: dict[Term, None] = {}
    stack = [(root, False) for root in roots][::-1]
    while stack:
        term, is_ready = stack.pop()
        if term in done:
            continue
        if is_ready or not (term.arguments and opens(term)):
            done[term] = None
        else:
            stack += [(term, True), *((argument, False) for argument in reversed(term.arguments))]
    return list(done)


def find(roots: Iterable[Term], kind: str) -> list[Term]:
    return [term for term in in_order(roots, lambda term: kind in term.kinds) if term.operator == kind]


def complete(term: Term) -> Term:
    if missing := find([term], "missing"):
        raise ValueError(missing[0].label)
    return term


def substitute(root: Term, replacements: Mapping[Term, Term], kinds: set[str]) -> Term:
    return substitute_all([root], replacements, kinds)[0]


def substitute_all(roots: Sequence[Term], replacements: Mapping[Term, Term], kinds: set[str]) -> list[Term]:
    """All at once. `kinds` has the operators of the terms that are replaced."""
    new: dict[Term, Term] = {}
    for term in in_order(roots, lambda term: term.kinds & kinds and term not in replacements):
        if term in replacements or not (term.arguments and term.kinds & kinds):
            new[term] = replacements.get(term, term)
        else:
            new[term] = apply(term.operator, *map(new.__getitem__, term.arguments), label=term.label)
    return [new[root] for root in roots]


def evaluate(roots: Sequence[Term], known: Mapping[Term, Value]) -> list[Value]:
    values = dict(known)
    for term in in_order(roots, lambda term: term not in known):
        if term.operator == "number":
            values[term] = np.float64(term.label)
        elif term not in known:
            values[term] = compute(term.operator, term.label, [values[argument] for argument in term.arguments])
    return [values[root] for root in roots]


def is_linear(root: Term, kind: str) -> bool:
    """Whether it is a sum of multiples of the leaves of this kind, and of terms without them."""

    def keeps_linear(term: Term) -> bool:
        if term.operator == "product":
            return [power for each, power in zip(term.arguments, term.label, strict=True) if kind in each.kinds] == [1]
        return term.operator in (kind, "plus", "minus")

    return all(keeps_linear(term) for term in in_order([root], lambda term: kind in term.kinds) if kind in term.kinds)


def _slope(root: Term) -> Term:
    """Of a term that is linear in the time."""
    slopes = {TIME: ONE}
    for term in in_order([root], lambda term: "time" in term.kinds):
        if term.arguments and "time" in term.kinds:
            parts = (slopes.get(each, each if term.operator == "product" else ZERO) for each in term.arguments)
            slopes[term] = apply(term.operator, *parts, label=term.label)
    return slopes[root]


def with_switches(root: Term) -> Term:
    """With a switch for each comparison that turns at a fixed time."""
    switches = {}
    for term in in_order([root], lambda term: "time" in term.kinds):
        if term.operator in COMPARISONS and term.kinds - {"parameter"} == {"time"}:
            gap = apply("minus", *term.arguments)
            if is_linear(gap, "time"):
                slope, start = _slope(gap), substitute(gap, {TIME: ZERO}, {"time"})
                turn = divide(apply("minus", ZERO, start), slope)
                switches[term] = apply("switch", apply("sign", slope), turn, label=term.operator)
    return substitute(root, switches, {"time"})
