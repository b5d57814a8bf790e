"""Options that come as the command's text, or as Python's lists, pairs and dicts."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ._files.tables.header import folded
from ._files.tables.labels import label

Listed = Hashable | Iterable  # "1:2,2:3", ["1:2", "2:3"] or [(1, 2), (2, 3)]
Repeated = str | Mapping | Iterable | None  # "sex=1:2", several of those, or {"sex": "1:2"}


def is_many(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def listed(value: Listed) -> str:
    if not isinstance(value, Iterable) or isinstance(value, str):
        return "" if value is None else str(value)
    return ",".join(":".join(map(str, item)) if is_many(item) else str(item) for item in value)


def repeated(value: Repeated) -> list[str]:
    if isinstance(value, Mapping):
        return [f"{listed([name])}={listed(own)}" for name, own in value.items()]
    return list(map(listed, value)) if value is not None and is_many(value) else [str(value)] * bool(value)


def items(text: str) -> list[str]:
    return [label(item) for item in text.split(",") if item.strip()]


def number(text: object, option: str, *, least: float = -math.inf, may_be_infinite: bool = False) -> float:
    try:
        value = float(str(text))
    except ValueError:
        value = math.nan
    if not (value >= least and (may_be_infinite or math.isfinite(value))):
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise ValueError(f"{option} has {text!r}; give a number{bound}")
    return value


def find_name(name: str, names: Iterable[str]) -> str | None:
    """As columns are found: exactly, or else in any case and spacing."""
    names = list(names)
    return name if name in names else next((each for each in names if folded(each) == folded(name)), None)


def pieces(value: Listed, whole: Iterable[str] = ()) -> list[Any]:
    """Text is cut at its commas, unless it is one of `whole`."""
    given: Any = value if is_many(value) else [] if value is None else [value]
    parts = (each.split(",") if isinstance(each, str) and each not in whole else [each] for each in given)
    return [each.strip() if isinstance(each, str) else each for part in parts for each in part if str(each).strip()]


def by_name(value: Repeated, option: str, example: str, *, with_commas: bool = True) -> list[tuple[Any, Any]]:
    """From a dict, pairs, or texts NAME=VALUE, which may be parted by commas unless a value can have them."""
    if isinstance(value, Mapping):
        return list(value.items())
    given: Any = (value if is_many(value) else [value] * bool(value)) if with_commas else pieces(value)
    found = []
    for item in given:
        pair = tuple(item) if is_many(item) else tuple(map(str.strip, str(item).partition("=")[::2]))
        if len(pair) != 2 or not all(str(part) for part in pair):
            raise ValueError(f"{option} has {item!r}; write it as in {option} {example}")
        found.append(pair)
    return found
