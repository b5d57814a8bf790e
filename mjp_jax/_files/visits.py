"""A table of visits, as people save it, read into a clean data frame."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

from . import cells
from .missing import Missing, codes_by_column, describe_codes, find_missing
from .table import Table, folded, read_table

if TYPE_CHECKING:
    import pandas as pd

_OWN_COLUMNS = ("subject", "time", "state", "date")
_MOST_LEVELS = 20


def _rows(count: int) -> str:
    return f"{count} row" if count == 1 else f"{count} rows"


def _one_spelling(table: Table, column: pd.Series, name: str, preferred: Sequence[str] = ()) -> pd.Series:
    """Labels that differ only in case, width or a trailing full stop become one: the preferred, or the commonest."""
    counts = column.value_counts().to_dict()
    ranked = sorted(counts, key=lambda text: (text == cells.plain(text), counts[text], text))
    spelling = {cells.likeness(text): text for text in [*ranked, *preferred]}
    chosen = {
        text: text if text in preferred else spelling[cells.likeness(text)] for text in dict.fromkeys(column.to_numpy())
    }
    if merged := [f"{text!r} as {own!r}" for text, own in chosen.items() if text != own]:
        table.notes.append(f"in column {name!r}, read {cells.listing(merged)}")
    return column.map(chosen)


def _subjects(table: Table, column: pd.Series, name: str) -> pd.Series:
    """Labels that look alike stay apart, since identifiers such as "aB" and "Ab" may well be two people's."""
    labels = cells.by_value(column, cells.label)
    if alike := cells.first_alike(list(dict.fromkeys(labels)), lambda text: cells.likeness(text).lstrip("0")):
        table.notes.append(
            f"column {name!r} has labels that look alike, such as {alike[0]!r} and {alike[1]!r} (row "
            f"{(labels == alike[1]).idxmax()}), which are read as different subjects; if they are one, spell them alike"
        )
    return labels


def _times(
    table: Table, column: pd.Series, name: str, decimal: str, date_order: str | None, time_unit: str
) -> dict[str, pd.Series]:
    if (
        cells.are_numbers(column)
        and not cells.are_compact_dates(column)
        and not column.str.fullmatch(r"\d\d?\.\d\d?\.\d{2,4}").any()
    ):
        return {"time": cells.numbers(table, column, name, decimal)}
    import pandas as pd

    days = cells.dates(table, column, name, date_order)
    table.notes.append(f"column {name!r} holds dates; times are in {time_unit}")
    return {"time": days / cells.DAYS_IN[time_unit], "date": pd.to_datetime((days * 86400).round(), unit="s")}


def _covariate(table: Table, column: pd.Series, name: str, decimal: str) -> dict[str, pd.Series]:
    """Numbers as they are; words as one indicator for each level but the first."""
    if len(column) == 0:
        raise ValueError(f"{table.name}: column {name!r} has no values; leave it out of the covariates")
    if cells.are_numbers(column):
        return {name: cells.numbers(table, column, name, decimal)}
    column = _one_spelling(table, column, name)
    reference, *levels = cells.in_natural_order(list(dict.fromkeys(column)))
    if len(levels) >= _MOST_LEVELS or not levels:
        raise table.error(
            column.index[0],
            f"column {name!r} has {len(levels) + 1} different words; a covariate needs numbers, or 2 to {_MOST_LEVELS} "
            "levels",
        )
    # A stray spelling shows here as a level with few rows.
    counted = [f"{level!r} ({_rows(int((column == level).sum()))})" for level in (reference, *levels)]
    table.notes.append(f"the levels of {name!r} are compared with {counted[0]}: {', '.join(counted[1:])}")
    return {f"{name}={level}": (column == level).astype(float) for level in levels}


def read(
    source: str | os.PathLike | pd.DataFrame,
    names: Sequence[str],
    states: Sequence[Hashable] = (),
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str = "years",
    missing: Missing = None,
) -> tuple[pd.DataFrame, Table, list[int]]:
    """The visits, their table, and the rows left out. `names` are those of subject, time, state and covariates."""
    import pandas as pd

    for option, value, allowed in (
        ("decimal", decimal, (None, "point", "comma")),
        ("date_order", date_order, (None, *cells.DATE_ORDERS)),
        ("time_unit", time_unit, tuple(cells.DAYS_IN)),
    ):
        if value not in allowed:
            raise ValueError(f"{option} must be one of {[each for each in allowed if each]}, not {value!r}")
    if len({folded(name) for name in names[:3]}) < 3 or len(set(names[3:])) < len(names[3:]):
        raise ValueError(
            f"the columns {list(names)} repeat a name; subject, time, state and each covariate need their own"
        )
    known = [cells.label(state) for state in states]
    codes = codes_by_column(missing, names)
    table = read_table(source, names, encoding, known)
    text = table.cells.apply(lambda column: cells.by_value(column, cells.tidy)).astype(object)
    absent = pd.DataFrame(
        {
            position: find_missing(
                table, text[position], name, own, may_be_words=position != 1, states=known if position == 2 else ()
            )
            for position, (name, own) in enumerate(zip(names, codes, strict=True))
        }
    )
    for position, name in enumerate(names[:3]):
        if count := int(absent[position].sum()):
            table.notes.append(
                f"left out {_rows(count)} with a missing {name!r} (the first is row {absent[position].idxmax()})"
                + describe_codes(text[position][absent[position]])
            )
    incomplete = absent[[0, 1, 2]].any(axis=1)
    left_out, text, absent = list(text.index[incomplete]), text[~incomplete], absent[~incomplete]
    if len(text) == 0:
        raise ValueError(
            f"{table.name} has no row with a subject, a time and a state; check the columns' names and contents"
        )

    given = [text[position][~absent[position]] for position in range(3, len(names))]
    mark = {"point": ".", "comma": ","}[decimal] if decimal else cells.decimal_mark(table, [text[1], *given])
    visits = pd.DataFrame(
        {"subject": _subjects(table, text[0], names[0])}
        | _times(table, text[1], names[1], mark, date_order, time_unit)
        | {"state": _one_spelling(table, cells.by_value(text[2], cells.label), names[2], known)}
    )
    if known and not (listed := visits.state.isin(known)).all():
        row = listed.idxmin()
        raise table.error(
            row,
            f"the state {visits.state[row]!r} is not one of {known}; correct it, or add it to the transitions, the "
            "sets of states or --missing",
        )
    for position, (name, column) in enumerate(zip(names[3:], given, strict=True), 3):
        for own, values in _covariate(table, column, name, mark).items():
            visits[f"covariate {own}" if own in _OWN_COLUMNS else own] = values
        if count := len(text) - len(column):
            table.notes.append(
                f"{name!r} is missing in {_rows(count)}{describe_codes(text[position][absent[position]])}; a subject's "
                "previous value is carried forward"
            )

    rank = {subject: index for index, subject in enumerate(cells.in_natural_order(list(dict.fromkeys(visits.subject))))}
    visits = visits.sort_values(
        ["subject", "time", "state"],
        key=lambda column: column.map(rank) if column.name == "subject" else column,
        kind="stable",
    )
    covariates = covariate_columns(visits)
    if covariates:
        visits[covariates] = visits.groupby("subject")[covariates].ffill()
        if (unknown := visits[covariates].isna().any(axis=1)).any():
            table.notes.append(
                f"left out {_rows(int(unknown.sum()))} with a missing covariate and no earlier value (the first is row "
                f"{unknown.idxmax()})"
            )
            visits = visits[~unknown]
    if (repeated := visits.duplicated()).any():
        table.notes.append(
            f"left out {_rows(int(repeated.sum()))} repeating another (the first is row {repeated.idxmax()})"
        )
    return visits[~repeated].rename_axis("row"), table, left_out


def covariate_columns(visits: pd.DataFrame) -> list[str]:
    return [name for name in visits.columns if name not in _OWN_COLUMNS]


def read_visits(
    source: str | os.PathLike | pd.DataFrame,
    *,
    subject: str,
    time: str,
    state: str,
    covariates: Sequence[str] = (),
    states: Sequence[Hashable] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str = "years",
    missing: Missing = None,
) -> pd.DataFrame:
    """Reads a CSV file or a pandas data frame with one row for each visit, as `mjp-jax fit` does.

    The result is a data frame sorted by subject and time, and indexed by the row in the source. It has the columns
    `subject` and `state` as text, `time` and the covariates as numbers, and `date` if the times were dates.
    Whatever was left out or assumed is reported in a warning.

    Args:
        subject, time, state, covariates: the columns' names, in any letter case and spacing.
        states: if given, the only labels allowed; a missing code such as "NA" is a state if it is among them.
        encoding, decimal, date_order: needed only if the file is ambiguous: a codec; "point" or "comma"; "dmy",
            "mdy" or "ymd".
        time_unit: what dates are counted in, since 1970: "days", "weeks", "months" or "years".
        missing: the codes that mean a missing value, besides an empty cell, or a dict of them by column. They replace
            the usual ones: "NA", "NaN", "." and the like, and also "none", "null", "missing" and "-" in a column of
            numbers or dates.
    """
    names = [subject, time, state, *([covariates] if isinstance(covariates, str) else covariates)]
    visits, table, _ = read(
        source,
        names,
        states,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        time_unit=time_unit,
        missing=missing,
    )
    if table.notes:
        warnings.warn("; ".join(table.notes), stacklevel=2)
    return visits
