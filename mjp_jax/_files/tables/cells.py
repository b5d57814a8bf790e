"""Turns columns of text into numbers. What could be read in two ways is refused, not guessed."""

from __future__ import annotations

import functools
import math
import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from .table import Table

if TYPE_CHECKING:
    import pandas as pd

_AS_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("\N{MINUS SIGN}"): ord("-")}
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_SPACING = re.compile("(?<=\\d)[ '\N{RIGHT SINGLE QUOTATION MARK}](?=\\d{3})")
_NUMBER = re.compile(r"[-+]?(?:\d[\d,]*(?:\.\d*)?|\d[\d.]*,\d*|[.,]\d+)(?:[eE][-+]?\d+)?")


def distinct(column: pd.Series) -> list[str]:
    """In order of first appearance."""
    # Before pandas 3, `unique` and `factorize` take texts to be equal if they are so up to a NUL.
    return list(dict.fromkeys(column.tolist()))


def by_value(column: pd.Series, function: Callable[[str], Any], dtype: type = object) -> pd.Series:
    """`function` of each cell, called once for each distinct one."""
    import pandas as pd

    values: np.ndarray = np.fromiter(map(functools.cache(function), column.tolist()), dtype, len(column))
    return pd.Series(values, column.index, dtype, column.name)


def coded(column: pd.Series, labels: Sequence[str]) -> Int[np.ndarray, " row"]:
    """The position of each cell among `labels`, which must hold them all."""
    position = {text: index for index, text in enumerate(labels)}
    return np.fromiter(map(position.__getitem__, column.tolist()), np.int64, len(column))


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(cell.split())


def tidied(column: pd.Series) -> pd.Series:
    """`tidy` of each cell."""
    return (
        column if _only(string.digits + string.ascii_letters + string.punctuation, column) else by_value(column, tidy)
    )


def _only(letters: str, column: pd.Series) -> bool:
    """Whether the cells hold only these ASCII letters: a quick test that spares a clean column the slow ones."""
    text = "".join(column.tolist())
    return text.isascii() and not text.encode().translate(None, letters.encode())


def listing(items: Iterable[str], most: int = 5) -> str:
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def _bare(cell: str) -> str:
    cell = cell if cell.isascii() else cell.translate(_AS_ASCII)
    return _SPACING.sub("", cell) if " " in cell or "'" in cell or not cell.isascii() else cell


def _is_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(_bare(cell)) is not None


def _plain_numbers(column: pd.Series, decimal: str) -> Float[np.ndarray, " row"] | None:
    """The values, if every cell is a number with at most this mark in it."""
    if not _only(string.digits + "+-eE" + decimal, column):
        return None
    texts = column.tolist() if decimal == "." else [cell.replace(",", ".") for cell in column.tolist()]
    try:
        return np.fromiter(map(float, texts), float, len(texts))
    except ValueError:
        return None


def looks_numeric(column: pd.Series) -> pd.Series:
    return by_value(column, _is_numeric, bool)


def are_numbers(column: pd.Series) -> bool:
    """Whether the column is meant as numbers, so that a word in it is a slip."""
    if len(column) == 0:
        return False
    return any(_plain_numbers(column, mark) is not None for mark in ".,") or bool(looks_numeric(column).mean() >= 0.5)


def _marked(table: Table, columns: list[pd.Series], mark: str) -> Iterator[tuple[int, str, bool]]:
    """The row and text of each number with this mark, and whether the mark can only be a decimal one."""
    other = _OTHER_MARK[mark]
    for column in columns:
        if _only(string.digits + "+-eE" + other, column):
            continue
        for row, cell in zip(column.index.tolist(), column.tolist(), strict=True):
            if cell not in table.fractions and mark in (bare := _bare(cell)) and _NUMBER.fullmatch(bare):
                yield row, bare, bare.rfind(mark) > bare.rfind(other) and not _GROUPED[mark].fullmatch(bare)


def decimal_mark(table: Table, columns: list[pd.Series]) -> str:
    """One mark for the whole file, from all its numbers."""

    def certain(mark: str) -> Iterator[tuple[int, str]]:
        return ((row, cell) for row, cell, is_decimal in _marked(table, columns, mark) if is_decimal)

    shown = [mark for mark in ".," if next(certain(mark), None)]
    if len(shown) == 2:
        rare, common = sorted((list(certain(mark)) for mark in shown), key=len)
        raise table.error(
            rare[0][0], f"{rare[0][1]!r} and {common[0][1]!r} have different decimal marks; use one throughout"
        )
    if shown:
        return shown[0]
    usual = "," if table.delimiter == ";" else "."
    if doubtful := next(_marked(table, columns, _OTHER_MARK[usual]), None):
        raise table.error(
            doubtful[0],
            f"{doubtful[1]!r} may have a decimal mark or a thousands separator; give --decimal point or --decimal "
            "comma",
        )
    return usual


def _number(cell: str, decimal: str) -> float:
    bare, group = _bare(cell), _OTHER_MARK[decimal]
    whole, _, fraction = bare.partition(decimal)
    if not _NUMBER.fullmatch(bare) or decimal in fraction:
        return math.nan
    if group in bare and not (_GROUPED[group].fullmatch(whole) and (not fraction or fraction.isdecimal())):
        return math.nan
    return float(bare.replace(group, "").replace(decimal, "."))


def numbers_or_nan(table: Table, column: pd.Series, decimal: str) -> pd.Series:
    import pandas as pd

    if (quick := _plain_numbers(column, decimal)) is not None:
        return pd.Series(quick, column.index, name=column.name)
    return by_value(column, lambda cell: _number(cell, "." if cell in table.fractions else decimal), float)


def numbers(table: Table, column: pd.Series, name: str, decimal: str, *, needed: bool = False) -> pd.Series:
    values = numbers_or_nan(table, column, decimal)
    if not (finite := np.isfinite(values)).all():
        row = finite.idxmin()
        remedy = "correct it" if needed else "correct it, or leave the cell empty"
        raise table.error(row, f"{column[row]!r} in column {name!r} is not a number; {remedy}")
    return values
