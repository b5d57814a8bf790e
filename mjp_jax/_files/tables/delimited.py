"""Reads text with a delimiter between cells, such as CSV."""

from __future__ import annotations

import collections
import csv
import io
import itertools
from collections.abc import Sequence

from .found import FOOT_ROWS, Found, opener
from .header import HEADER_WITHIN, Column, count_named, positions
from .source import MOST_ROWS, too_large

_DELIMITERS = (",", ";", "\t", "|", " ")


def _find_header(name: str, text: str, columns: Sequence[Column]) -> tuple[int, str, list[str]]:
    """The first line that names all the columns, or else the most of them; its delimiter and its cells."""
    best: tuple = ((-1, 0),)
    for row, line in enumerate(itertools.islice(io.StringIO(text[: 2**22], newline=None), HEADER_WITHIN), 1):
        for delimiter in _DELIMITERS:
            try:
                header = next(csv.reader([line.rstrip()], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            found = count_named(header, columns)
            # A title in plain words may name the columns too, so spaces are the last resort.
            if found == len(columns) and delimiter != " ":
                return row, delimiter, header
            if (score := (found, len(header) if delimiter != " " else 0)) > best[0]:
                best = (score, row, delimiter, header)
    if not text.strip() or len(best) == 1:
        raise ValueError(f"{name} is empty; give a table with a header and rows below it")
    return best[1:]


def _check_shape(place: str, record: list[str], width: int, delimiter: str) -> None:
    if any(cell.strip() for cell in record[width:]):
        raise ValueError(
            f"{place}: there are {len(record)} cells, but the header has {width}; put quotes around any cell that "
            f"holds {delimiter!r}, and give every column a name"
        )
    if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in record):
        raise ValueError(f"{place}: a quotation mark is not closed, and swallows the rows below; close or remove it")


def read_delimited(name: str, text: str, columns: Sequence[Column]) -> Found:
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS + HEADER_WITHIN:
        raise too_large(name)
    text = text.rstrip("\x1a\x00")
    header_row, delimiter, header = _find_header(name, text, columns)
    found = positions(f"{name}, row {header_row}", header, columns)
    lines = itertools.islice(io.StringIO(text, newline=None), header_row, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    row, width = header_row + 1, len(header)
    rows: list[int] = []
    cells: list[str] = []  # row after row, since millions of small lists would keep the garbage collector busy
    head: list[tuple[int, list[str]]] = []
    foot = collections.deque(head, FOOT_ROWS)
    try:
        for record in reader:
            last_line = reader.line_num + header_row
            if len(record) != width or last_line > row:
                _check_shape(f"{name}, row {row}", record, width, delimiter)
                record = record + [""] * (width - len(record))
            if (record[0].strip() or any(map(str.strip, record))) and record != header:
                (foot if rows else head).append((row, record))
                rows.append(row)
                cells.extend(map(record.__getitem__, found))
            row = last_line + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, row {row}: this cannot be read as CSV ({error}); check its quotation marks"
        ) from None
    if len(rows) > MOST_ROWS:
        raise too_large(name)
    openers = {row: opener(record) for row, record in (*head, *foot)}
    by_column = [cells[index :: len(found)] for index in range(len(found))]
    return Found(name, [header[position] for position in found], rows, by_column, openers, delimiter)
