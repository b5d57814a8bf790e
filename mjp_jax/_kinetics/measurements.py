"""A table of measured species: a column of times, and a column for each species."""

import pathlib
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from .._files.tables import cells, labels
from .._files.tables.missing import Missing, codes_by_column, describe_codes, find_missing
from .._files.tables.table import Table, read_table
from .._files.tables.totals import without_totals


class Measurements(NamedTuple):
    """All are indexed by the row in the file."""

    time: pd.Series
    values: pd.DataFrame  # with a column for each id, and NaN where nothing was measured
    subject: pd.Series | None
    table: Table

    @property
    def subjects(self) -> list[str] | None:
        return None if self.subject is None else labels.in_natural_order(dict.fromkeys(self.subject))

    def describe(self) -> str:
        counts = ", ".join(f"{count:,} of {name}" for name, count in self.values.count().items())
        whose = f" in the subjects {cells.listing(map(repr, self.subjects))}" if self.subjects else ""
        return f"{self.table.name}: measurements{whose}, from time {self.time.min():g} to {self.time.max():g}: {counts}"


def read_measurements(
    source: pathlib.Path,
    time: str,
    columns: Mapping[str, str],
    subject: str | None,
    missing: Missing,
    *,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None = None,
) -> Measurements:
    """`columns` has the column of each id."""
    names = [time, *columns.values(), *([] if subject is None else [subject])]
    if not columns or len(set(names)) < len(names):
        raise ValueError(f"the columns are {names}; give the time and at least one measured species, each its own")
    numeric = 1 + len(columns)
    table = without_totals(read_table(source, names, encoding, sheet=sheet), None if subject is None else numeric)
    present = []
    for position, (name, codes) in enumerate(zip(names, codes_by_column(missing, names), strict=True)):
        text = cells.by_value(table.cells[position], cells.tidy).astype(object)
        absent = find_missing(table, text, name, codes, may_be_words=position == numeric)
        if absent.all():
            raise ValueError(f"{table.name}: column {name!r} has no values; check its name and its contents")
        if absent.any():
            table.notes.append(
                f"{name!r} is missing in {absent.sum()} of {len(text)} rows{describe_codes(text[absent])}, first in "
                f"row {absent.idxmax()}" + ("" if 0 < position < numeric else "; these rows are left out")
            )
        present.append(text[~absent])

    mark = {"point": ".", "comma": ","}[decimal] if decimal else cells.decimal_mark(table, present[:numeric])
    parsed = [cells.numbers(table, text, name, mark) for text, name in zip(present[:numeric], names, strict=False)]
    parsed += [labels.identifiers(table, table.cells[numeric][text.index], names[-1]) for text in present[numeric:]]
    keys = [0] if subject is None else [numeric, 0]
    frame = pd.DataFrame(dict(enumerate(parsed))).dropna(subset=keys).dropna(subset=range(1, numeric), how="all")
    if len(empty := frame.columns[frame.count() == 0]):
        raise ValueError(f"{table.name}: no complete row has a value in column {names[empty[-1]]!r}; fill in the rows")
    if (early := frame[0] < 0).any():
        raise table.error(early.idxmax(), "the time is negative, but the model starts at 0; count times from its start")
    values = frame[list(range(1, numeric))].set_axis(list(columns), axis=1)
    if len(again := [row for name in values for row in _repeats(frame[keys][values[name].notna()])]):
        table.notes.append(
            f"row {min(again)} measures a species again at the same time, which is taken as another look at the same "
            "path; if rows are of independent runs, give the column that tells them apart in --subject"
        )
    order = frame.sort_values(list(dict.fromkeys([*keys, *frame]))).index
    return Measurements(frame[0][order], values.loc[order], None if subject is None else frame[numeric][order], table)


def _repeats(rows: pd.DataFrame) -> pd.Index:
    return rows.index[rows.duplicated()]
