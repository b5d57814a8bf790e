"""Reads a column of dates. It has one order of day, month and year, and one span of years, however it is spelt."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from . import cells
from .table import Table

if TYPE_CHECKING:
    import pandas as pd

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
DATE_ORDERS = ("dmy", "mdy", "ymd")

_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_DOTTED = re.compile(r"^\d\d?\.\d\d?\.\d{2,4}$", re.MULTILINE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[T ,]+(.+))?")
_CLOCK = re.compile(
    r"(?<!\d)\d\d?(?:(?::\d\d){1,2}(?:\.\d+)?(?![:\d])(?: ?[ap]\.?m\b\.?)?| ?[ap]\.?m\b\.?)"
    r"(?: ?(?:Z|UTC|GMT)\b)?(?: ?[-+]\d\d?(?::?\d\d)?(?![\d-]))?",
    re.IGNORECASE,
)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_FILLER = re.compile(r"st|nd|rd|th|of|at|on|t|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_SERIAL_DATES = (18264, 58441)  # the years 1950 to 2059, in a spreadsheet's days since 1899-12-30
_FIRST_YEAR, _USUAL_SPAN = 1969, 60  # two-digit years start here, as in POSIX, unless they would then span more


class _Written(NamedTuple):
    """A date's three numbers as they stand."""

    fields: Sequence[str]
    clock: str
    orders: tuple[str, ...]  # what each of DATE_ORDERS means for this cell; "" if it cannot be read so
    is_numeric: bool = False
    is_dotted: bool = False


_NO_DATE = _Written((), "", ("",) * 3)


def _month(word: str) -> int | None:
    return next((number for number, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), None)


def _worded(cell: str) -> _Written:
    """A date needs a day and a year beside its month's name; none is invented."""
    clock = _CLOCK.search(cell)
    rest = cell if clock is None else f"{cell[: clock.start()]} {cell[clock.end() :]}"
    tokens = [token for token in re.findall(r"\d+|[^\W\d_]+", rest.lower()) if not _FILLER.fullmatch(token)]
    named = [place for place, token in enumerate(tokens) if not token.isdigit()]
    if len(tokens) != 3 or len(named) != 1 or (month := _month(tokens[named[0]])) is None:
        return _NO_DATE
    tokens[named[0]] = str(month)
    places = [place for place, token in enumerate(tokens) if len(token) == 4]
    if places:
        order = "".join("m" if place in named else "y" if place in places else "d" for place in range(3))
        orders = (order if "d" in order else "",) * 3
    else:
        orders = (("mdy", "mdy", ""), ("dmy", "dmy", "ymd"), ("", "", "ydm"))[named[0]]
    return _Written(tokens, clock[0] if clock else "", orders)


def _written(cell: str) -> _Written:
    if compact := _COMPACT.fullmatch(cell):
        return _Written(compact.groups(), "", ("ymd",) * 3)
    if not (found := _NUMERIC.fullmatch(cell)):
        return _worded(cell)
    fields, clock = found.group(1, 3, 4), found[5] or ""
    if len(fields[0]) == 4:
        return _Written(fields, clock, ("ymd",) * 3)
    return _Written(fields, clock, DATE_ORDERS, True, found[2] == ".")


def _whole_years(years: set[str]) -> dict[str, int]:
    """Two-digit years lie near the column's other years, and near each other."""
    full = {year: int(year) for year in years if len(year) == 4}
    short = sorted({int(year) for year in years if len(year) == 2})

    def from_year(first: int) -> dict[str, int]:
        return {f"{year:02}": first + (year - first) % 100 for year in short}

    if full:
        return full | from_year((min(full.values()) + max(full.values())) // 2 - 50)
    usual = from_year(_FIRST_YEAR)
    if not short or np.ptp(list(usual.values())) <= _USUAL_SPAN:
        return usual
    closest = from_year(1900 + short[int(np.argmax((short - np.roll(short, 1)) % 100))])
    return closest if max(closest.values()) >= _FIRST_YEAR else usual


def _in_days(stamps: pd.Series) -> pd.Series:
    import pandas as pd

    return (stamps - pd.Timestamp("1970-01-01", tz="UTC")) / pd.Timedelta(days=1)


class _DateReading(NamedTuple):
    days: pd.Series  # NaN for a cell that is no date
    years: list[int]  # that two digits were taken for


def _read_in_order(written: list[_Written], rows: pd.Index, order: str) -> _DateReading:
    import pandas as pd

    place = DATE_ORDERS.index(order)
    parts = [
        [each.fields[own.index(letter)] for letter in "ymd"] if (own := each.orders[place]) else ["", "", ""]
        for each in written
    ]
    years = _whole_years({year for year, _, _ in parts})
    text = pd.Series([f"{years.get(year, '?')}-{month:0>2}-{day:0>2}" for year, month, day in parts], rows, object)
    stamps = pd.to_datetime(text, format="%Y-%m-%d", errors="coerce", utc=True)
    if any(clocks := [each.clock for each in written]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            text = (text + " " + pd.Series(clocks, rows, object)).where(stamps.notna(), "no date")
            stamps = pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
    return _DateReading(_in_days(stamps), [whole for year, whole in years.items() if len(year) == 2])


def _days(table: Table, column: pd.Series, name: str, order: str | None) -> pd.Series:
    """NaN for a cell that is no date."""
    import pandas as pd

    if all(map(_ISO.fullmatch, column.tolist())):
        return _in_days(pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True))
    written = list(map(_written, column.tolist()))
    numeric = [each for each in written if each.is_numeric]
    # No convention puts the month first with dots.
    orders = (
        [order] if order else [each for each in DATE_ORDERS if each != "mdy" or not all(w.is_dotted for w in numeric)]
    )
    if all(len(set(each.orders)) == 1 for each in written):
        orders = orders[:1]
    readings = {each: _read_in_order(written, column.index, each) for each in orders}
    whole = [each for each, reading in readings.items() if reading.days.notna().all()]
    for other in whole[1:]:
        if (differs := readings[other].days != readings[whole[0]].days).any():
            row = differs.idxmax()
            if numeric:
                choices = " or ".join(f"--date-order {each}" for each in whole)
                raise table.error(
                    row,
                    f"the date {column[row]!r} is ambiguous, and no other row tells the day from the month; give "
                    f"{choices}",
                )
            table.notes.append(
                f"in column {name!r}, {column[row]!r} is read with its day first, as spreadsheets write it; if the "
                "year is first, give --date-order ymd"
            )
    days, years = max(readings.values(), key=lambda reading: reading.days.notna().sum())
    if years:
        span = f"{min(years)} to {max(years)}" if len(years) > 1 else years[0]
        table.notes.append(
            f"the two-digit years in column {name!r} are read as {span}; for another century, write four digits"
        )
    return days


def dates(table: Table, column: pd.Series, name: str, order: str | None) -> pd.Series:
    """Days since 1970."""
    import pandas as pd

    texts = cells.distinct(column)
    codes = cells.coded(column, texts)
    first_rows = column.index[np.unique(codes, return_index=True)[1]]
    each_once = _days(table, pd.Series(texts, first_rows, object), name, order)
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

    texts = column.tolist()
    if cells.are_numbers(column) and not all(map(_COMPACT.fullmatch, texts)) and not _DOTTED.search("\n".join(texts)):
        values = cells.numbers(table, column, name, decimal, needed=needed)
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
