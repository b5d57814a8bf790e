"""Turns columns of text into labels, numbers and dates. What could be read in two ways is refused, not guessed."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from .table import Table

if TYPE_CHECKING:
    import pandas as pd

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
DATE_ORDERS = ("dmy", "mdy", "ymd")

_AS_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("\N{MINUS SIGN}"): ord("-")}
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_NUMERIC_DATE = r"^(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[T ,]+(.+))?$"


def by_value(column: pd.Series, function: Callable[[str], str]) -> pd.Series:
    """`function` of each cell, called once for each distinct one."""
    # Before pandas 3, `unique` takes texts to be equal if they are so up to a NUL.
    return column.map({cell: function(cell) for cell in dict.fromkeys(column.to_numpy())})


def tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).replace("\ufeff", "").replace("\u200b", "").split())


def label(text: Hashable) -> str:
    """A subject's or a state's label. A spreadsheet writes the code 2 as 2.0 or 2,0."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", tidy(str(text)))


def plain(text: str) -> str:
    """A label without full-width letters, invisible characters or a trailing full stop."""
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
        labels,
        key=lambda text: (0, float(text), text) if re.fullmatch(r"-?\d+(\.\d+)?", text) else (1, 0.0, text.casefold()),
    )


def _bare(column: pd.Series) -> pd.Series:
    return column.str.translate(_AS_ASCII).str.replace(
        "(?<=\\d)[ '\N{RIGHT SINGLE QUOTATION MARK}](?=\\d{3})", "", regex=True
    )


def looks_numeric(column: pd.Series) -> pd.Series:
    return _bare(column).str.fullmatch(r"[-+]?(?:\d[\d,]*\.?\d*|\d[\d.]*,\d*|[.,]\d+)(?:[eE][-+]?\d+)?").astype(bool)


def are_numbers(column: pd.Series) -> bool:
    """Whether the column is meant as numbers, so that a word in it is a slip."""
    return bool(len(column) and looks_numeric(column).mean() >= 0.5)


def decimal_mark(table: Table, columns: list[pd.Series]) -> str:
    """One mark for the whole file, from all its numbers."""
    import pandas as pd

    cells = pd.concat([_bare(column[looks_numeric(column)]) for column in columns])
    having = {mark: cells[cells.str.contains(mark, regex=False).astype(bool)] for mark in ".,"}
    certain = {}
    for mark, other in (".,", ",."):
        own = having[mark]
        is_last = own.str.rfind(mark) > own.str.rfind(other)
        certain[mark] = own[is_last & ~own.str.fullmatch(_GROUPED % re.escape(mark)).astype(bool)]
    if len(certain["."]) and len(certain[","]):
        rare, usual = sorted(certain.values(), key=len)
        raise table.error(
            rare.index[0], f"{rare.iloc[0]!r} and {usual.iloc[0]!r} have different decimal marks; use one throughout"
        )
    if len(certain["."]) or len(certain[","]):
        return "." if len(certain["."]) else ","
    usual, unusual = ",." if table.delimiter == ";" else ".,"
    if len(doubtful := having[unusual]):
        raise table.error(
            doubtful.index[0],
            f"{doubtful.iloc[0]!r} may have a decimal mark or a thousands separator; give --decimal point or --decimal "
            "comma",
        )
    return usual


def numbers(table: Table, column: pd.Series, name: str, decimal: str) -> pd.Series:
    group = "," if decimal == "." else "."
    bare = _bare(column)
    grouped = bare.str.fullmatch(_GROUPED % re.escape(group) + f"(?:{re.escape(decimal)}\\d*)?").astype(bool)
    digits = bare.str.replace(group, "", regex=False).str.replace(decimal, ".", regex=False)
    readable = (
        looks_numeric(column)
        & (grouped | ~bare.str.contains(group, regex=False).astype(bool))
        & (digits.str.count(r"\.") < 2)
    )
    values = digits.where(readable, "nan").astype(float)
    if not (finite := np.isfinite(values)).all():
        row = finite.idxmin()
        raise table.error(
            row, f"{column[row]!r} in column {name!r} is not a number; correct it, or leave the cell empty"
        )
    return values


def are_compact_dates(column: pd.Series) -> bool:
    return bool(column.str.fullmatch(r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])").all())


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


def dates(table: Table, column: pd.Series, name: str, order: str | None) -> pd.Series:
    """Days since 1970."""
    import pandas as pd

    def in_days(stamps: pd.Series) -> pd.Series:
        return (stamps - pd.Timestamp("1970-01-01", tz="UTC")) / pd.Timedelta(days=1)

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
        days[worded] = in_days(_read_freely(column[worded]))
    if year_first.any():
        days[year_first] = in_days(_read_in_order(parts[year_first], "ymd"))
    if (rest := numeric & ~year_first).any():
        # No convention puts the month first with dots.
        orders = [order] if order else [each for each in DATE_ORDERS if each != "mdy" or (parts[1][rest] != ".").any()]
        readings = {each: in_days(_read_in_order(parts[rest], each)) for each in orders}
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
    if days.isna().any():
        row = days.isna().idxmax()
        raise table.error(
            row,
            f"{column[row]!r} in column {name!r} is not a date like the others; write times as numbers, or as "
            "2020-04-03",
        )
    return days
