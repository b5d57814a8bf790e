"""What the reader of each format gives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple


class Found(NamedTuple):
    name: str  # for messages
    header: list[str]  # the file's own names of the columns that were asked for
    rows: Any  # their numbers, as the user sees them
    columns: Sequence[Any]  # a list or a series for each
    delimiter: str = ""  # of a text file, whose cells are all text
