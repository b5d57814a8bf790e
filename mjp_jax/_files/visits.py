"""A table of visits, as people save it, read into a clean data frame."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .tables import cells, dates, labels
from .tables.header import folded
from .tables.missing import Missing, codes_by_column, describe_codes, find_missing
from .tables.table import Table, read_table
from .tables.totals import without_totals

if TYPE_CHECKING:
    import pandas as pd

# The colon keeps these apart from covariates, one of which may well be called "weight".
MARKER, WEIGHT, KIND, VERIFIED = ":marker", ":weight", ":kind", ":verified"
UNSTATED, VISIT, JUMP, ENTRY = range(4)  # a row's kind; the last three are numbered as msm's obstype

_OWN_COLUMNS = ("subject", "time", "state", "date", MARKER, WEIGHT, KIND, VERIFIED)
_WORDS: dict[str | int, dict[str, int]] = {
    KIND: {"visit": VISIT, "jump": JUMP, "entry": ENTRY, "1": VISIT, "2": JUMP, "3": ENTRY},
    VERIFIED: {"yes": 1, "no": 0, "1": 1, "0": 0, "true": 1, "false": 0, "y": 1, "n": 0, "t": 1, "f": 0},
}
_MOST_LEVELS = 20


class VisitTable(NamedTuple):
    frame: pd.DataFrame  # a row that lacks its state has "" there
    table: Table
    left_out: list[int]  # the rows that lack a subject, a time or a state
    levels: dict[str, list[str]]  # by covariate, with the reference first; none for numbers


def _rows(count: int) -> str:
    return f"{count} row" if count == 1 else f"{count} rows"


def _states(table: Table, column: pd.Series, name: str, known: list[str]) -> pd.Series:
    states = labels.one_spelling(table, column, f"column {name!r}", known)
    if known and not (listed := states.isin(known)).all():
        row = listed.idxmin()
        raise table.error(
            row,
            f"the state {states[row]!r} is not one of {known}; correct it, or add it to the transitions, the "
            "sets of states or --missing",
        )
    return states


def _choices(table: Table, column: pd.Series, name: str, words: dict[str, int]) -> pd.Series:
    values = cells.by_value(column, lambda cell: words.get(labels.label(labels.likeness(cell)), -1), int)
    if (values < 0).any():
        row = values.idxmin()
        raise table.error(
            row, f"{column[row]!r} in column {name!r} is not understood; write one of {', '.join(words)}, or nothing"
        )
    return values


def indicator_names(name: str, levels: Sequence[str]) -> list[str]:
    """The columns that stand for a covariate."""
    return [f"{name}={level}" for level in levels[1:]] or [f"covariate {name}" if name in _OWN_COLUMNS else name]


def _covariate(
    table: Table, column: pd.Series, name: str, decimal: str, reference: str | None, order: Sequence[str] | None
) -> tuple[list[str], list[pd.Series]]:
    """The levels, and the values: numbers as they are; words as one indicator for each level but the reference.

    With an `order`, even an empty one, numbers are levels too, and those that it lists come first.
    """
    if len(column) == 0:
        raise ValueError(f"{table.name}: column {name!r} has no values; leave it out of the covariates")
    if order is None and cells.are_numbers(column):
        return [], [cells.numbers(table, column, name, decimal)]
    column = labels.one_spelling(table, table.cells[column.name][column.index], f"column {name!r}", shorten=False)
    places = {labels.likeness(level): place for place, level in enumerate(order or ())}
    levels = labels.in_natural_order(cells.distinct(column))
    levels.sort(key=lambda level: places.get(labels.likeness(level), len(places)))
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise table.error(
            column.index[0],
            f"column {name!r} has {len(levels)} different words; a covariate needs numbers, or 2 to {_MOST_LEVELS} "
            "levels",
        )
    if reference is not None:
        if (place := labels.find_label(reference, levels)) is None:
            raise ValueError(f"--reference gives {name!r} the level {reference!r}; give one of {levels}")
        levels.insert(0, levels.pop(place))
    indicators = [(column == level).astype(float) for level in levels]
    # A stray spelling shows here as a level with few rows.
    counted = [f"{level!r} ({_rows(int(own.sum()))})" for level, own in zip(levels, indicators, strict=True)]
    table.notes.append(f"the levels of {name!r} are compared with {counted[0]}: {', '.join(counted[1:])}")
    return levels, indicators[1:]


def _in_order(visits: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """By subject and time, with each subject's number. At one time, a jump comes first and a stateless row last."""
    import pandas as pd

    subject = cells.coded(visits.subject, labels.in_natural_order(cells.distinct(visits.subject)))
    state = cells.coded(visits.state, sorted(cells.distinct(visits.state), key=lambda text: (not text, text)))
    is_visit = visits[KIND].to_numpy() <= VISIT if KIND in visits else np.zeros(len(visits), bool)
    order = np.lexsort((state, is_visit, visits.time.to_numpy(), subject))
    return visits.iloc[order], pd.Series(subject[order], visits.index[order])


def _idle(visits: pd.DataFrame, subject: pd.Series) -> pd.Series:
    """The rows that have neither state nor marker, and change no covariate after a row that has."""
    tells = (visits.state != "") | (visits[MARKER].notna() if MARKER in visits else False)
    if tells.all():
        return ~tells
    values = visits[covariate_columns(visits)]
    return ~tells & ~(tells.groupby(subject).cummax() & (values != values.shift()).any(axis=1))


def _check_reading(names: Sequence[str | None], others: Mapping[str, str], **options: str | None) -> None:
    allowed = {"decimal": (None, "point", "comma"), "date_order": (None, *dates.DATE_ORDERS)}
    for option, value in options.items():
        if value not in (choices := allowed.get(option, tuple(dates.DAYS_IN))):
            raise ValueError(f"{option} must be one of {[each for each in choices if each]}, not {value!r}")
    roles = [name for name in (*names[:3], *others.values()) if name is not None]
    if len(set(map(folded, roles))) < len(roles) or len(set(names[3:])) < len(names[3:]):
        raise ValueError(
            f"the columns {[*roles, *names[3:]]} repeat a name; subject, time, state and each covariate need their own"
        )


def read(
    source: str | os.PathLike | pd.DataFrame,
    names: Sequence[str | None],
    states: Sequence[Hashable] = (),
    *,
    others: Mapping[str, str] | None = None,
    references: Mapping[str, str] | None = None,
    factors: Sequence[str] = (),
    between_visits: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str = "years",
    missing: Missing = None,
) -> VisitTable:
    """`names` are the columns of subject, time, state (or None) and covariates; `others` those of MARKER and the like.

    With `between_visits`, a row that lacks its state is kept if it changes a covariate.
    """
    import pandas as pd

    others, references = others or {}, references or {}
    _check_reading(names, others, decimal=decimal, date_order=date_order, time_unit=time_unit)
    roles: list[str | int] = ["subject", "time", "state", *range(len(names) - 3), *others]
    named = {role: name for role, name in zip(roles, [*names, *others.values()], strict=True) if name is not None}
    covariates = {role: name for role, name in named.items() if isinstance(role, int)}
    known = labels.as_labels(states)
    codes = codes_by_column(missing, list(named.values()))
    table = without_totals(read_table(source, list(named.values()), encoding, known, sheet=sheet), subject=0)
    text = {role: cells.tidied(table.cells[position]) for position, role in enumerate(named)}
    absent = {
        role: find_missing(
            table,
            text[role],
            name,
            own,
            may_be_words=role not in ("time", *others),
            states=known if role == "state" else (),
        )
        for (role, name), own in zip(named.items(), codes, strict=True)
    }

    observed = [role for role in ("state", MARKER) if role in named]
    unobserved = pd.concat([absent[role] for role in observed], axis=1).all(axis=1)
    if (absent["subject"] | absent["time"] | unobserved).all():
        raise ValueError(
            f"{table.name} has no row with a subject, a time and a state; check the columns' names and contents"
        )
    kept = ~absent["subject"] & ~absent["time"] & (~unobserved | (between_visits and bool(covariates)))
    given = {role: column[kept & ~absent[role]] for role, column in text.items()}
    numeric = [given[role] for role in ("time", *covariates, MARKER, WEIGHT) if role in given]
    mark = {"point": ".", "comma": ","}[decimal] if decimal else cells.decimal_mark(table, numeric)

    visits = pd.DataFrame({"subject": labels.identifiers(table, table.cells[0][kept], named["subject"])})
    visits["time"], days = dates.times(table, given["time"], named["time"], mark, date_order, time_unit)
    if days is not None:
        visits["date"] = days
    stated = given["subject"][:0]
    if "state" in named:
        stated = _states(table, table.cells[2][given["state"].index], named["state"], known)
    visits["state"] = stated.reindex(visits.index, fill_value="")
    levels = {}
    role: str | int
    for role, name in covariates.items():
        order = table.categories.get(list(named).index(role), () if folded(name) in map(folded, factors) else None)
        levels[name], values = _covariate(table, given[role], name, mark, references.get(name), order)
        for own, column in zip(indicator_names(name, levels[name]), values, strict=True):
            visits[own] = column
        if (gaps := kept & absent[role] & ~unobserved).any():
            table.notes.append(
                f"{name!r} is missing in {_rows(int(gaps.sum()))}{describe_codes(text[role][gaps])}; a subject's "
                "previous value is carried forward"
            )
    for role, name in others.items():
        if role in _WORDS:
            column = _choices(table, text[role][~absent[role]], name, _WORDS[role]).reindex(kept.index, fill_value=0)
            if role == KIND and (lost := (column > VISIT) & (~kept | absent.get("state", True))).any():
                raise table.error(
                    lost.idxmax(), "an entry or a jump needs its subject, time and state; complete the row"
                )
            visits[role] = column
        else:
            visits[role] = cells.numbers(table, given[role], name, mark)

    visits, subject = _in_order(visits)
    if columns := covariate_columns(visits):
        visits[columns] = visits[columns].groupby(subject).ffill()
        if (unknown := visits[columns].isna().any(axis=1)).any():
            table.notes.append(
                f"left out {_rows(int(unknown.sum()))} with a missing covariate and no earlier value (the first is row "
                f"{unknown.idxmax()})"
            )
            visits, subject = visits[~unknown], subject[~unknown]
    idle = _idle(visits, subject)
    dropped = ~kept | idle.reindex(kept.index, fill_value=False)
    for role, gaps in (("subject", absent["subject"]), ("time", absent["time"]), (observed[0], unobserved & dropped)):
        if gaps.any():
            table.notes.append(
                f"left out {_rows(int(gaps.sum()))} with a missing {named[role]!r} (the first is row {gaps.idxmax()})"
                + describe_codes(text[role][gaps])
            )
    if changes := int((unobserved.loc[visits.index] & ~idle).sum()):
        table.notes.append(f"kept {_rows(changes)} with no {named[observed[0]]!r}, as changes of a covariate")
    visits, subject = visits[~idle], subject[~idle]

    same_moment = (subject.diff() == 0) & (visits.time.diff() == 0)
    if (repeated := visits[same_moment | same_moment.shift(-1, fill_value=False)].duplicated()).any():
        table.notes.append(
            f"left out {_rows(int(repeated.sum()))} repeating another (the first is row {repeated.idxmax()})"
        )
        visits = visits.drop(repeated.index[repeated])
    return VisitTable(visits.rename_axis("row"), table, kept.index[dropped].tolist(), levels)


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
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str = "years",
    missing: Missing = None,
) -> pd.DataFrame:
    """Reads a file or a pandas data frame with one row for each visit, as `mjp-jax fit` does.

    The result is a data frame sorted by subject and time, and indexed by the row in the source. It has the columns
    `subject` and `state` as text, `time` and the covariates as numbers, and `date` if the times were dates.
    Whatever was left out or assumed is reported in a warning.

    Args:
        source: a path or a data frame.
        subject, time, state, covariates: the columns' names, in any letter case and spacing.
        states: if given, the only labels allowed; a missing code such as "NA" is a state if it is among them.
        sheet: a workbook's sheet, by its name or its number from 1.
        encoding, decimal, date_order: needed only if the file is ambiguous: a codec; "point" or "comma"; "dmy",
            "mdy" or "ymd".
        time_unit: what dates are counted in, since 1970: "days", "weeks", "months" or "years".
        missing: the codes that mean a missing value, besides an empty cell, or a dict of them by column. They replace
            the usual ones: "NA", "NaN", "." and the like, and also "none", "null", "missing" and "-" in a column of
            numbers or dates.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"id": [1, 1, 2, 2], "year": [0, 2, 0, 3], "status": ["well", "ill", "well", "well"]})
        >>> mjp.read_visits(table, subject="id", time="year", state="status").state.tolist()
        ['well', 'ill', 'well', 'well']
    """
    names = [subject, time, state, *([covariates] if isinstance(covariates, str) else covariates)]
    visits, table, *_ = read(
        source,
        names,
        states,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        time_unit=time_unit,
        missing=missing,
    )
    if table.notes:
        warnings.warn("; ".join(table.notes), stacklevel=2)
    return visits
