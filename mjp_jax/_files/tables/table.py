"""Finds named columns in a table, however it was saved. Cells become text, and keep their row numbers."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .delimited import read_delimited
from .encoding import decode
from .found import Found
from .frames import is_parquet, is_stata, read_frame, read_parquet, read_stata
from .header import Column, names_of
from .source import Loaded, load
from .workbook import is_workbook, read_workbook

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Table", "read_table"]


class Table(NamedTuple):
    name: str
    cells: pd.DataFrame  # of text, indexed by row number, with the columns that were asked for as 0, 1, ...
    delimiter: str
    notes: list[str]
    header: Sequence[str] = ()  # what the source calls those columns
    fractions: Set[str] = frozenset()  # cells that were stored as numbers, whose point is surely a decimal one
    categories: Mapping[int, Sequence[str]] = {}  # of a data frame's categorical columns, in their order
    openers: Mapping[int, str] = {}  # as in Found

    def error(self, row: int | str, problem: str) -> ValueError:
        return ValueError(f"{self.name}, row {row}: {problem}")


def _cell_text(value: Any, fractions: set[str]) -> str:
    if isinstance(value, float | np.floating):
        if (text := str(value)).endswith(".0"):
            return text[:-2]
        fractions.add(text)
        return text
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _as_text(column: Any, fractions: set[str]) -> Any:
    """Typed cells as a CSV file would hold them. A float32 keeps its own shortest digits."""
    import pandas as pd

    column = column if isinstance(column, pd.Series) else pd.Series(column, dtype=object)
    if column.dtype == object:  # of any mixture of types, among which 1 and True are equal
        absent = column.isna().tolist()
        return ["" if gone else _cell_text(value, fractions) for value, gone in zip(column, absent, strict=True)]
    codes, values = pd.factorize(column)
    if values.dtype.kind == "M":
        texts = values.astype(str).tolist()
    else:
        width = getattr(column.dtype, "numpy_dtype", column.dtype)
        scalars = np.asarray(values, width) if width in (np.float16, np.float32) else values.tolist()
        texts = [_cell_text(value, fractions) for value in scalars]
    return np.array([*texts, ""], object)[codes]


def _find(
    source: str | os.PathLike | Loaded | pd.DataFrame,
    columns: Sequence[Column],
    encoding: str | None,
    expected: Sequence[str],
    sheet: str | int | None,
    notes: list[str],
) -> Found:
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        name, data = "the data frame", b""
    elif isinstance(source, str | os.PathLike | Loaded):
        name, data = source if isinstance(source, Loaded) else load(source)
    else:
        raise ValueError(f"a table must be a path or a pandas data frame, not a {type(source).__name__}")
    if is_workbook(data):
        return read_workbook(name, data, columns, sheet)
    if sheet is not None:
        raise ValueError(f"{name} is not a workbook, so it has no sheet {sheet!r}; leave --sheet out")
    if isinstance(source, pd.DataFrame):
        return read_frame(name, source, columns)
    if is_parquet(data):
        return read_parquet(name, data, columns)
    if is_stata(data):
        return read_stata(name, data, columns, notes)
    words = [*(word for column in columns for word in names_of(column)), *expected]
    return read_delimited(name, decode(name, data, encoding, words, notes), columns)


def read_table(
    source: str | os.PathLike | Loaded | pd.DataFrame,
    columns: Sequence[Column],
    encoding: str | None,
    expected: Sequence[str] = (),
    *,
    sheet: str | int | None = None,
) -> Table:
    """From a data frame, or a file whose format is told by its content.

    `expected` lists words in the file, by which a code page can be told. `sheet` is a name, or a number from 1.
    """
    import pandas as pd

    notes: list[str] = []
    fractions: set[str] = set()
    found = _find(source, columns, encoding, expected, sheet, notes)
    cells = np.empty((len(columns), len(found.rows)), object)
    for position, column in enumerate(found.columns):
        cells[position] = column if found.delimiter else _as_text(column, fractions)
    frame = pd.DataFrame(cells.T, index=pd.Index(np.asarray(found.rows, np.int64), name="row"), dtype=object)
    categories = {
        position: [_cell_text(value, fractions) for value in column.cat.categories]
        for position, column in enumerate(found.columns if isinstance(source, pd.DataFrame) else ())
        if isinstance(column.dtype, pd.CategoricalDtype)
    }
    return Table(found.name, frame, found.delimiter, notes, found.header, fractions, categories, found.openers)
