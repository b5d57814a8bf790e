"""Checks a MathML number before libSBML reads it, since that stops without a word at what it does not expect."""

import re

_REAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_INTEGER = re.compile(r"[-+]?[0-9]+(\.0*)?")
_PARTS = {"real": [_REAL], "integer": [_INTEGER], "e-notation": [_REAL, _INTEGER], "rational": [_INTEGER, _INTEGER]}
_LEAST_EXPONENT = -307


def number_problem(attributes: dict[str, str], texts: list[str]) -> str | None:
    """Of a <cn> whose text the <sep/> elements cut into `texts`."""
    kind, parts = attributes.get("type", "real"), [text.strip(" \t\r\n") for text in texts]
    if kind not in _PARTS:
        return None  # libSBML refuses it
    shown = f"the {kind} number {'<sep/>'.join(parts)[:60]!r}"
    if attributes.get("base", "10").strip() != "10":
        return f"{shown} is in base {attributes['base']}, which is not supported; write it in base 10"
    patterns = _PARTS[kind]
    if len(parts) > len(patterns) or not all(each.fullmatch(part) for each, part in zip(patterns, parts, strict=False)):
        return f"{shown} cannot be read whole; write it as in <cn>2.5e3</cn>, with a decimal point and no type"
    is_zero = not re.search("[1-9]", re.split("[eE]", parts[0])[0])
    exponent = float(parts[1]) if kind == "e-notation" and parts[1:] else 0
    if not is_zero and (exponent < _LEAST_EXPONENT or float(parts[0]) * 10 ** min(exponent, 0) == 0):
        return f"{shown} is too small for a float, and would be read as 0; rescale the units"
    return None
