"""Turns columns of text into labels, numbers and dates. What could be read in two ways is refused, not guessed."""

from __future__ import annotations

import functools
import math
import re
import string
import unicodedata
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from .table import Table

if TYPE_CHECKING:
    import pandas as pd

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
DATE_ORDERS = ("dmy", "mdy", "ymd")

_AS_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("\N{MINUS SIGN}"): ord("-")}
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_SPACING = re.compile("(?<=\\d)[ '\N{RIGHT SINGLE QUOTATION MARK}](?=\\d{3})")
_NUMBER = re.compile(r"[-+]?(?:\d[\d,]*(?:\.\d*)?|\d[\d.]*,\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
_DECIMAL, _WHOLE = re.compile(r"-?\d+(\.\d+)?"), re.compile(r"(-?\d+)[.,]0+")
_COMPACT_DATE = re.compile(r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
_DOTTED_DATE = re.compile(r"^\d\d?\.\d\d?\.\d{2,4}$", re.MULTILINE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_SERIAL_DATES = (18264, 58441)  # the years 1950 to 2059, in a spreadsheet's days since 1899-12-30
_NUMERIC_DATE = r"^(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[T ,]+(.+))?$"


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


def label(text: Hashable) -> str:
    """A subject's or a state's label. A spreadsheet writes the code 2 as 2.0 or 2,0."""
    text = tidy(str(text))
    return whole[1] if text.endswith("0") and (whole := _WHOLE.fullmatch(text)) else text


def plain(text: str) -> str:
    """A label without full-width letters, invisible characters or a trailing full stop."""
    if text.isascii() and text.isalnum():
        return text
    text = unicodedata.normalize("NFKC", text)
    if not text.isprintable():
        text = "".join(letter for letter in text if unicodedata.category(letter) not in ("Cc", "Cf"))
    return label(text.rstrip(". \N{IDEOGRAPHIC FULL STOP}") or text)


def likeness(text: str) -> str:
    """What the spellings of one label have in common."""
    return plain(text).casefold()


def first_alike(labels: Iterable[str], key: Callable[[str], str] = likeness) -> tuple[str, str] | None:
    """Two of these distinct labels that may be spellings of one."""
    seen: dict[str, str] = {}
    for text in labels:
        if (other := seen.setdefault(key(text), text)) != text:
            return other, text
    return None


def listing(items: Iterable[str], most: int = 5) -> str:
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def in_natural_order(labels: Iterable[str]) -> list[str]:
    return sorted(
        labels, key=lambda text: (0, float(text), text) if _DECIMAL.fullmatch(text) else (1, 0.0, text.casefold())
    )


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


def numbers(table: Table, column: pd.Series, name: str, decimal: str, *, needed: bool = False) -> pd.Series:
    import pandas as pd

    if (quick := _plain_numbers(column, decimal)) is not None:
        values = pd.Series(quick, column.index, name=column.name)
    else:
        values = by_value(column, lambda cell: _number(cell, "." if cell in table.fractions else decimal), float)
    if not (finite := np.isfinite(values)).all():
        row = finite.idxmin()
        remedy = "correct it" if needed else "correct it, or leave the cell empty"
        raise table.error(row, f"{column[row]!r} in column {name!r} is not a number; {remedy}")
    return values


def are_compact_dates(column: pd.Series) -> bool:
    return all(map(_COMPACT_DATE.fullmatch, column.tolist()))


def _read_in_order(parts: pd.DataFrame, order: str) -> pd.Series:
    import pandas as pd

    year, month, day = (parts[(0, 2, 3)[order.index(letter)]] for letter in "ymd")
    # Two-digit years run from 1969 to 2068, as in POSIX.
    century = year.str.len().map({4: "", 2: "20"}).where((year.str.len() != 2) | (year < "69"), "19").fillna("?")
    text = century + year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
    days = pd.to_datetime(text, format="%Y-%m-%d", errors="coerce", utc=True)
    if parts[4].isna().all():
        return days
    return _read_freely((text + " " + parts[4].fillna("")).where(days.notna(), "no date"))


def _read_freely(column: pd.Series) -> pd.Series:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(column, format="mixed", errors="coerce", utc=True)


def _in_days(stamps: pd.Series) -> pd.Series:
    import pandas as pd

    return (stamps - pd.Timestamp("1970-01-01", tz="UTC")) / pd.Timedelta(days=1)


def _days(table: Table, column: pd.Series, order: str | None) -> pd.Series:
    """NaN for a cell that is no date."""
    import pandas as pd

    if all(map(_ISO_DATE.fullmatch, column.tolist())):
        return _in_days(pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True))
    parts = column.str.extract(_NUMERIC_DATE)
    numeric = parts[0].notna()
    year_first = numeric & (parts[0].fillna("").str.len() == 4)
    days = pd.Series(np.nan, index=column.index)
    # With a month in words, a date needs a day and a year too, or the parser would invent them.
    worded = ~numeric & (
        column.str.contains(r"\d+\D+\d{2}").astype(bool) & column.str.contains("[A-Za-z]{3}").astype(bool)
        | column.str.fullmatch(r"\d{8}").astype(bool)
    )
    if worded.any():
        days[worded] = _in_days(_read_freely(column[worded]))
    if year_first.any():
        days[year_first] = _in_days(_read_in_order(parts[year_first], "ymd"))
    if (rest := numeric & ~year_first).any():
        # No convention puts the month first with dots.
        orders = [order] if order else [each for each in DATE_ORDERS if each != "mdy" or (parts[1][rest] != ".").any()]
        readings = {each: _in_days(_read_in_order(parts[rest], each)) for each in orders}
        whole = [each for each, reading in readings.items() if reading.notna().all()]
        for other in whole[1:]:
            if (differs := readings[other] != readings[whole[0]]).any():
                row = differs.idxmax()
                choices = " or ".join(f"--date-order {each}" for each in whole)
                raise table.error(
                    row,
                    f"the date {column[row]!r} is ambiguous, and no other row tells the day from the month; give "
                    f"{choices}",
                )
        days[rest] = max(readings.values(), key=lambda reading: reading.notna().sum())
    return days


def dates(table: Table, column: pd.Series, name: str, order: str | None) -> pd.Series:
    """Days since 1970."""
    import pandas as pd

    texts = distinct(column)
    codes = coded(column, texts)
    first_rows = column.index[np.unique(codes, return_index=True)[1]]
    each_once = _days(table, pd.Series(texts, first_rows, object), order)
    days = pd.Series(each_once.to_numpy()[codes], column.index)
    if days.isna().any():
        row = days.isna().idxmax()
        raise table.error(
            row,
            f"{column[row]!r} in column {name!r} is not a date like the others; write times as numbers, or as "
            "2020-04-03",
        )
    return days


def times(
    table: Table,
    column: pd.Series,
    name: str,
    decimal: str,
    date_order: str | None,
    time_unit: str,
    *,
    needed: bool = False,
) -> tuple[pd.Series, pd.Series | None]:
    """A column of numbers or dates as times, and the dates if it held any."""
    import pandas as pd

    if are_numbers(column) and not are_compact_dates(column) and not _DOTTED_DATE.search("\n".join(column.tolist())):
        values = numbers(table, column, name, decimal, needed=needed)
        if values.between(*_SERIAL_DATES).all():
            first = np.datetime64("1899-12-30") + np.timedelta64(int(values.iloc[0]), "D")
            table.notes.append(
                f"column {name!r} looks like a spreadsheet's serial dates ({column.iloc[0]} would be {first}); it is "
                "read as numbers, so rates are for one day; if they are dates, format the cells as dates"
            )
        return values, None
    days = dates(table, column, name, date_order)
    table.notes.append(f"column {name!r} holds dates; times are in {time_unit}")
    return days / DAYS_IN[time_unit], pd.to_datetime((days * 86400).round(), unit="s")
