"""Finds the columns that were asked for among a table's names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Sequence

HEADER_WITHIN = 100  # rows
Column = str | tuple[str, ...]  # a name, or names in order of preference


class NoColumnError(ValueError):
    def __init__(self, message: str, header: Sequence[Hashable] = ()) -> None:
        super().__init__(message)
        self.header = header


def folded(text: Hashable) -> str:
    """Text as people compare it: whatever its case, spacing or Unicode form."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", str(text))).casefold()


def names_of(column: Column) -> tuple[str, ...]:
    return column if isinstance(column, tuple) else (column,)


def count_named(header: Sequence[Hashable], columns: Sequence[Column]) -> int:
    present = set(map(folded, header))
    return sum(any(folded(name) in present for name in names_of(column)) for column in columns)


def _position(place: str, header: Sequence[Hashable], column: Column) -> int:
    for name in names_of(column):
        exact = [index for index, cell in enumerate(header) if str(cell) == name]
        matches = exact or [index for index, cell in enumerate(header) if folded(cell) == folded(name)]
        if len(matches) > 1:
            raise ValueError(f"{place}: {len(matches)} columns are called {name!r}; rename all but one")
        if matches:
            return matches[0]
    wanted, present = " or ".join(map(repr, names_of(column))), ", ".join(repr(str(cell)[:40]) for cell in header[:30])
    raise NoColumnError(f"{place}: there is no column {wanted} among {present}; name one of those", header)


def positions(place: str, header: Sequence[Hashable], columns: Sequence[Column]) -> list[int]:
    return [_position(place, header, column) for column in columns]
