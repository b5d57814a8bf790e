"""A table with a row for each subject, time and node, in any format that the table reader knows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._spec.trajectories import UNSEEN
from ..saving import as_text, from_text
from ..tables import cells, dates, labels
from ..tables.header import Column, NoColumnError, folded
from ..tables.missing import Codes, codes_by_column, describe_codes, find_missing
from ..tables.source import Loaded
from ..tables.table import Table, read_table
from ..tables.totals import without_totals
from . import pyagrum
from .rows import MOST_STATES, Reading, StateLabels, StateRows, given_labels

if TYPE_CHECKING:
    import pandas as pd

_USUAL_NAMES = (("subject", "IdSample", "id"), ("time",), ("node", "var", "variable"), ("state",))


class TableOptions(NamedTuple):
    subject: str | None
    time: str | None
    node: str | None
    state: str | None
    row_state: str | None
    missing: Codes
    sheet: str | int | None
    decimal: str | None
    date_order: str | None
    time_unit: str

    def check(self) -> None:
        for option, allowed in (
            ("row_state", (None, "entered", "left")),
            ("decimal", (None, "point", "comma")),
            ("date_order", (None, *dates.DATE_ORDERS)),
            ("time_unit", tuple(dates.DAYS_IN)),
        ):
            if (value := getattr(self, option)) not in allowed:
                raise ValueError(f"{option} must be one of {[each for each in allowed if each]}, not {value!r}")


def _read(source: Loaded | pd.DataFrame, options: TableOptions, encoding: str | None) -> Table:
    """A table of just the other three columns is one subject's."""
    columns: list[Column] = [given or usual for given, usual in zip(options[:4], _USUAL_NAMES, strict=True)]
    try:
        table = read_table(source, columns, encoding, sheet=options.sheet)
    except NoColumnError as error:
        if options.subject or sum(bool(folded(name)) for name in error.header) != 3:
            raise
        table = read_table(source, columns[1:], encoding, sheet=options.sheet)
        table.cells.insert(0, "subject", np.full(len(table.cells), "0", object))
        table = table._replace(cells=table.cells.set_axis(range(4), axis=1), header=["", *table.header])
    if len(set(table.header)) < 4:
        raise ValueError(f"the columns {table.header} repeat a name; subject, time, node and state need their own")
    if table.cells.empty:
        raise ValueError(f"{table.name} has no rows below its header; check the file")
    return without_totals(table, subject=0)


def _numbers_by_value(text: str) -> tuple[str, str]:
    """So that X2 comes before X10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), text.casefold()), text


def _labels_and_codes(table: Table, position: int, what: str) -> tuple[list[str], Int[np.ndarray, " row"]]:
    column = labels.identifiers(table, table.cells[position], table.header[position], what)
    found = sorted(cells.distinct(column), key=lambda text: _numbers_by_value(from_text(text)))
    return _unescaped(found), cells.coded(column, found)


def _unescaped(found: Sequence[str]) -> list[str]:
    """Without the apostrophe that keeps a formula as text, unless that would make two labels one."""
    present = set(found)
    return [text if (own := from_text(text)) in present else own for text in found]


def _spelt_alike(table: Table, column: pd.Series, node: str, given: Sequence[str]) -> pd.Series:
    remedy = "; to keep them apart, list the states of the node"
    column = labels.one_spelling(table, column, f"node {node!r}", [*given, *map(as_text, given)], remedy=remedy)
    found = cells.distinct(column)
    own = dict(zip(found, _unescaped(found), strict=True))
    return column if list(own.values()) == found else cells.by_value(column, own.__getitem__)


def _node_states(table: Table, column: pd.Series, node: str, given: tuple[str, ...] | None) -> tuple[str, ...]:
    found = cells.distinct(column)
    if given is not None:
        if unlisted := [text for text in found if text not in given]:
            raise table.error(
                (column == unlisted[0]).idxmax(),
                f"{unlisted[0]!r} is not one of the states {list(given)} of node {node!r}; correct it, or list it",
            )
        return given
    if not 0 < len(found) <= MOST_STATES:
        raise ValueError(
            f"{table.name}: node {node!r} has {len(found):,} different states, and needs 1 to {MOST_STATES:,}; check "
            "the column of states, or list those of a node that is never seen"
        )
    if {"-1", "0"} <= set(found) and "-2" not in found:
        table.notes.append(
            f"-1 is read as a state of node {node!r}; if it means that the node is not seen, give missing=-1 or "
            "--missing=-1"
        )
    return tuple(labels.in_natural_order(found))


def _unseen(
    table: Table, column: pd.Series, missing: Codes, node: np.ndarray, listed: list[Sequence[str]]
) -> Bool[np.ndarray, " row"]:
    """Node by node, since a dash may be a state of one and a gap in another."""
    name = table.header[3]
    (codes,) = codes_by_column(missing, [name])
    absent = np.zeros(len(column), bool)
    for number, rows in column.groupby(node).indices.items():
        absent[rows] = find_missing(table, column.iloc[rows], name, codes, may_be_words=True, states=listed[number])
    table.notes[:] = dict.fromkeys(table.notes)
    if missing is None and (words := describe_codes(column[absent])):
        table.notes.append(f"a node is taken to be unseen from each of {absent.sum():,} rows without a state{words}")
    return absent


def read_long_table(
    source: Loaded | pd.DataFrame, options: TableOptions, encoding: str | None, given: StateLabels | None, visits: bool
) -> Reading:
    options.check()
    table = _read(source, options, encoding)
    text = [cells.tidied(table.cells[position]) for position in range(4)]
    for name, column in zip(table.header[:3], text, strict=False):
        if (empty := column == "").any():
            raise table.error(empty.idxmax(), f"{name!r} is empty, and a path cannot do without the row; fill it in")
    mark = {"point": ".", "comma": ","}[options.decimal] if options.decimal else cells.decimal_mark(table, [text[1]])
    time, _ = dates.times(table, text[1], table.header[1], mark, options.date_order, options.time_unit, needed=True)
    subjects, subject = _labels_and_codes(table, 0, "subjects")
    nodes, node = _labels_and_codes(table, 2, "nodes")
    listed = given_labels(given, nodes)

    is_pyagrum = list(map(folded, table.header)) == list(map(folded, pyagrum.HEADER))
    row_state = options.row_state or ("entered" if visits else "left" if is_pyagrum else None)
    missing = [] if row_state == "left" and options.missing is None else options.missing
    seen = np.flatnonzero(~_unseen(table, text[3], missing, node, [listed.get(name, ()) for name in nodes]))
    seen = seen[np.argsort(node[seen], kind="stable")]
    states, state = {}, np.full(len(node), UNSEEN)
    for name, own in zip(nodes, np.split(seen, np.searchsorted(node[seen], np.arange(1, len(nodes)))), strict=True):
        column = _spelt_alike(table, table.cells[3].iloc[own], name, listed.get(name, ()))
        states[name] = _node_states(table, column, name, listed.get(name))
        state[own] = cells.coded(column, states[name])

    rows = StateRows(subject, time.to_numpy(), node, state, table.cells.index.to_numpy())
    reading = Reading(table.name, rows, states, subjects, "row {}".format, table.notes, frozenset(nodes) - set(listed))
    if row_state is None and pyagrum.may_hold_states_left(rows):
        raise ValueError(
            f"{table.name} can be read in two ways: each node's first two rows agree, as when a jump's row holds the "
            "state that is left, which is pyAgrum's way, and not the one entered; give row_state= or --row-state, as "
            f'"left" or "entered"{reading.doubts}'
        )
    return reading._replace(rows=pyagrum.with_states_entered(reading)) if row_state == "left" else reading
