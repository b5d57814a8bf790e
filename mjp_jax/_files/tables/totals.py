"""Finds the rows of totals or means that people add to a table. One is told by its name, or by its numbers."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from . import cells
from .table import Table

if TYPE_CHECKING:
    import pandas as pd

_WORDS = """
    total totals subtotal sum sums mean means average avg median overall stdev
    gesamt gesamtergebnis ergebnis summe mittelwert durchschnitt somme moyenne totale somma media suma promedio soma
    média totaal gemiddelde summa razem średnia celkem yhteensä toplam итого всего среднее
    合計 総計 小計 平均 合计 总计 平均值 합계 평균
"""
_SHORT_WORDS = r"all|sd|s\.d\.|std|se|sem|min|max|count|σ"  # noqa: RUF001
_LEAST_ROWS = 3


def _named(texts: list[str], *, at_edge: bool = False) -> set[str]:
    """Such as "Total", "Grand total:" or "Mean (all)". Short words count only at the head or the foot of a table."""
    joined = "\n".join(texts).lower()
    words = "|".join(word for word in _WORDS.split() if word in joined)
    patterns = [rf"(?:^|\s)(?:{words})(?:$|[\s:(=]|\.$)"] * bool(words) + [rf"^(?:{_SHORT_WORDS})[:.]?$"] * at_edge
    if not patterns:
        return set()
    pattern = re.compile("|".join(patterns))
    return {text for text in texts if pattern.search(text.strip().lower())}


def _sums_up(cell: str, value: float, others: np.ndarray, is_named: bool) -> bool:
    """To the digits that are shown. Without a name, a whole number is too likely to be near a mean by chance."""
    digits = len(found[1]) if (found := re.search(r"[.,](\d+)$", cell)) else 0
    rounding = 1e-9 * abs(value) + 0.5 * 10.0**-digits * (is_named or digits > 1)
    summaries = [others.sum(), *[others.mean()] * (is_named or digits > 0), *[np.median(others)] * is_named]
    return any(abs(value - each) <= rounding for each in summaries)


def _matches(table: Table, columns: list[pd.Series], rows: set[int], named: set[int]) -> dict[int, list[bool]]:
    """For each of these rows, and each column of numbers, whether its cell sums up the other rows."""
    found: dict[int, list[bool]] = {row: [] for row in rows}
    for column in columns:
        tried = [row for row in rows if any(map(str.isdigit, column[row]))]
        marks = ".," if tried and "," in "".join(column.tolist()) else "." * bool(tried)
        readings = [cells.numbers_or_nan(table, column, mark) for mark in marks]
        for row in tried:
            pairs = [(values[row], values.drop(list(named | {row})).dropna().to_numpy()) for values in readings]
            pairs = [(value, others) for value, others in pairs if len(others) >= _LEAST_ROWS - (row in named)]
            if pairs := [(value, others) for value, others in pairs if np.isfinite(value) and np.ptp(others)]:
                found[row].append(any(_sums_up(column[row].strip(), *pair, row in named) for pair in pairs))
    return found


def without_totals(table: Table, subject: int | None) -> Table:
    """A row whose name and numbers agree is left out, and one that is in doubt is kept. Both get a note.

    `subject` is the position of that column, if there is one.
    """
    frame = table.cells
    subjects = None if subject is None else frame[subject]
    names = {row: text for row, text in table.openers.items() if _named([text], at_edge=True)}
    edges = {int(frame.index[end]) for end in (0, -1) if len(frame) > _LEAST_ROWS}
    if subjects is not None:
        names |= {row: text for row in table.openers if _named([text := subjects[row]], at_edge=True)}
        names |= subjects[subjects.isin(_named(cells.distinct(subjects)))].to_dict()
        edges = {row for row in edges if (subjects == subjects[row]).sum() == 1}
    # A word that many rows begin with is a label like any other, unless it is their subject's.
    names = {row: text for row, text in names.items() if _is_apart(table, row, text, subjects)}
    tried = edges | (names.keys() & table.openers.keys())
    matches = _matches(table, [frame[each] for each in frame if each != subject], tried, set(names))
    certain = sorted(row for row, own in matches.items() if row in names and own and 2 * sum(own) >= len(own))
    by_numbers = [row for row, own in matches.items() if all(own) and len(own) > (subjects is None)]
    if certain:
        listed = cells.listing(f"row {row} ({names[row]!r})" for row in certain)
        table.notes.append(f"left out {listed}, as a total or a mean of the other rows")
    if doubtful := sorted({*names, *by_numbers} - set(certain)):
        listed = cells.listing(f"row {row}" + (f" ({names[row]!r})" if row in names else "") for row in doubtful)
        table.notes.append(f"{listed} may be a total or a mean of other rows, but is read as data; if so, delete it")
    return table._replace(cells=frame.drop(certain)) if certain else table


def _is_apart(table: Table, row: int, text: str, subjects: pd.Series | None) -> bool:
    is_subject = subjects is not None and subjects[row] == text
    return is_subject or list(table.openers.values()).count(text) == 1
