"""What the reader of each format gives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Found(NamedTuple):
    name: str  # for messages
    header: list[str]  # the file's own names of the columns that were asked for
    rows: Any  # their numbers, as the user sees them
    columns: Sequence[Any]  # a list or a series for each
    openers: dict[int, str]  # the first filled cell, in any column, of the rows at the head and the foot
    delimiter: str = ""  # of a text file, whose cells are all text


FOOT_ROWS = 6


def at_edges(rows: Sequence[int]) -> list[int]:
    return [*rows[:1], *rows[-FOOT_ROWS:]]


def opener(cells: Iterable[Any]) -> str:
    return next((text for cell in cells if (text := str(cell).strip())), "")
