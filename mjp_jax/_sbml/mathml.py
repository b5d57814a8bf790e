"""From libSBML's trees of MathML to terms. Calls of the file's functions are written out; nothing is run as code."""

import graphlib
import itertools
import math
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping

import libsbml

from .._build.graph import blaming
from .document import place_of
from .operators import BINARY, COMPARISONS, FOLDS, UNARY
from .terms import ONE, TIME, ZERO, Term, apply, divide, in_order, leaf, number, substitute, times

MOST_TERMS = 200_000
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_CONSTANT_PI: number(math.pi),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
    libsbml.AST_NAME_AVOGADRO: number(6.02214179e23),  # as Level 3 fixes it
    libsbml.AST_NAME_TIME: TIME,
}
_OPERATORS = {
    getattr(libsbml, constant): name
    for name in (*UNARY, *BINARY, *FOLDS, "times", "divide", "piecewise")
    for family in ("", "FUNCTION_", "LOGICAL_", "RELATIONAL_")
    if hasattr(libsbml, constant := f"AST_{family}{name.upper()}")
}
_UNSUPPORTED = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
_NEUTRAL = {"plus": ZERO, "or": ZERO, "xor": ZERO, "and": ONE}
# With these, a function stands for a random draw or a derivative, and its body is only a placeholder.
_REDEFINING_ANNOTATIONS = ("sbml.org/annotations/distribution", "sbml.org/annotations/symbols")


def _children(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """libSBML nests a long sum or product in pairs, which is undone here."""
    kind, children, stack = node.getType(), [], [node]
    while stack:
        top = stack.pop()
        if top is node or (top.getType() == kind and kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)):
            stack += map(top.getChild, reversed(range(top.getNumChildren())))
        else:
            children.append(top)
    return children


def _calls(function: libsbml.FunctionDefinition) -> Iterator[str]:
    stack = [function.getBody()] if function.isSetBody() else []
    while stack:
        node = stack.pop()
        stack += _children(node)
        if node.getType() == libsbml.AST_FUNCTION:
            yield node.getName()


def dependencies_first(needs: Mapping[str, Collection[str]], what: str) -> list[str]:
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in needs]
    except graphlib.CycleError as error:
        cycle = " -> ".join(name for name in error.args[1][:20] if name.isidentifier())
        raise ValueError(f"{what} are defined in a cycle ({cycle}); break it") from None


def _operation(name: str, arguments: list[Term]) -> Term:
    count = len(arguments)
    if name == "times":
        return times(*arguments)
    if name == "piecewise":
        result = arguments[-1] if count % 2 else number(math.nan)
        for value, condition in reversed(list(zip(arguments[::2], arguments[1::2], strict=False))):
            result = apply("choose", condition, value, result)
        return result
    if name in COMPARISONS and name != "neq" and count > 2:
        return apply("and", *(apply(name, *pair) for pair in itertools.pairwise(arguments)))
    if name in _NEUTRAL and count < 2:
        return apply(name, _NEUTRAL[name], *arguments)
    if (name, count) == ("minus", 1):
        return times(number(-1), *arguments)
    if (name, count) == ("divide", 2):
        return divide(*arguments)
    if count and (name in FOLDS or name in {1: UNARY, 2: BINARY}.get(count, ())):
        return apply(name, *arguments)
    raise ValueError(f"<{name}> cannot take {count} arguments; correct the formula")


class Translator:
    def __init__(self, model: libsbml.Model, names: Collection[str]) -> None:
        self._names = {name: leaf("name", name) for name in names}
        self._functions: dict[str, tuple[int, Term]] = {}
        self._terms = 0
        definitions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        for name in dependencies_first({name: list(_calls(own)) for name, own in definitions.items()}, "functions"):
            self._define(definitions[name])

    def _define(self, function: libsbml.FunctionDefinition) -> None:
        count, place = function.getNumArguments(), place_of(function)
        if any(address in function.getAnnotationString() for address in _REDEFINING_ANNOTATIONS):
            body = leaf("missing", f"{place}: a random draw or a derivative is not supported; give a plain formula")
        elif not function.isSetBody():
            body = leaf("missing", f"{place}: it has no formula; give one")
        else:
            scope = {function.getArgument(index).getName(): leaf("argument", index) for index in range(count)}
            with blaming(place):
                body = self._translate(function.getBody(), scope)
        self._functions[function.getId()] = count, body

    def formula(self, holder: libsbml.SBase | None, place: str, local: Mapping[str, Term] | None = None) -> Term:
        """The math of an element, in which `local` names hide the model's."""
        if holder is None or not holder.isSetMath():
            raise ValueError(f"{place}: it has no formula; give one, or remove the element")
        with blaming(place):
            return self._translate(holder.getMath(), ChainMap(dict(local or {}), self._names))

    def _spend(self, terms: int) -> None:
        self._terms += terms
        if self._terms > MOST_TERMS:
            raise ValueError(
                f"with their functions written out, the formulas pass the limit of {MOST_TERMS:,} terms; simplify them"
            )

    def _call(self, name: str, arguments: list[Term]) -> Term:
        if name not in self._functions:
            raise ValueError(f"the function {name!r} is not defined; add a <functionDefinition>")
        count, body = self._functions[name]
        if count != len(arguments) and body.operator != "missing":
            raise ValueError(f"the function {name!r} takes {count} arguments, not {len(arguments)}; correct the call")
        self._spend(sum(len(term.arguments) for term in in_order([body])))
        return substitute(body, {leaf("argument", index): term for index, term in enumerate(arguments)}, {"argument"})

    def _translate(self, node: libsbml.ASTNode, scope: Mapping[str, Term]) -> Term:
        self._spend(1)
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return number(node.getValue())
        if kind == libsbml.AST_NAME:
            if node.getName() not in scope:
                raise ValueError(f"the name {node.getName()!r} is not defined here; declare it, or correct it")
            return scope[node.getName()]
        if kind != libsbml.AST_FUNCTION and kind not in _OPERATORS:
            name = _UNSUPPORTED.get(kind) or node.getName() or node.getDefinitionURLString()
            raise ValueError(
                f"{name!r} is not supported in a formula, which may use only the present counts; remove it"
            )
        arguments = [self._translate(child, scope) for child in _children(node)]
        return _operation(_OPERATORS[kind], arguments) if kind in _OPERATORS else self._call(node.getName(), arguments)
