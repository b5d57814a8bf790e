"""Reads one sheet of an Excel workbook."""

from __future__ import annotations

import functools
import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

from .found import Found, at_edges, opener
from .header import HEADER_WITHIN, Column, count_named, folded, positions
from .source import MOST_BYTES, MOST_ROWS, optional_reader, reading_as, too_large

_KIND = "an Excel workbook"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_CELLS = MOST_BYTES // 32  # the reader keeps 32 bytes for every cell of a sheet's rectangle, filled or not


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def _area(sheet: bytes) -> int:
    """The cells from A1 to the last filled row and column, if that column is beyond Z; narrower sheets always fit."""
    if not (wide := set(re.findall(rb'<c r="([A-Z]{2,3})\d+"[^>/]*>', sheet))):
        return 0
    width = max(functools.reduce(lambda total, letter: 26 * total + letter - 64, letters, 0) for letters in wide)
    return width * max(int(match[1]) for match in re.finditer(rb'<c r="[A-Z]+(\d+)"[^>/]*>', sheet))


def _check_size(name: str, data: bytes) -> None:
    with reading_as(_KIND, name):
        archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
        raise too_large(name)
    for part in archive.infolist():
        # Reading a part also proves that it is no longer than it says.
        with reading_as(_KIND, name), archive.open(part) as file:
            content = file.read(part.file_size + 1)
        if _area(content) > _MOST_CELLS:
            raise ValueError(
                f"{name} has a sheet that spans over {_MOST_CELLS:,} cells; delete any stray cells far from the table"
            )


def _header(sheet: Any, columns: Sequence[Column]) -> tuple[int, int, list[Any]]:
    """How many of the columns the best of the first rows names, its number, and its cells."""
    top = sheet.to_python(skip_empty_area=False, nrows=HEADER_WITHIN)
    rows = [(count_named(cells, columns), row, cells) for row, cells in enumerate(top, 1)]
    return max(rows, key=lambda each: (each[0], each[0] < len(columns) and sum(map(bool, each[2]))), default=(0, 1, []))


def _named_sheet(name: str, titles: list[str], sheet: str | int) -> str:
    alike = [title for title in titles if folded(title) == folded(sheet)]
    if isinstance(sheet, str) and alike:
        return sheet if sheet in alike else alike[0]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise ValueError(f"{name} has no sheet {sheet!r}; give one of {titles}, or its number counted from 1")


def _fill_merged(sheet: Any, grid: list[list[Any]], header_row: int) -> None:
    """A cell merged downwards, such as a subject's beside all their rows, holds for each row."""
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top >= header_row and left < len(grid[0]):
            for cells in grid[top + 1 : bottom + 1]:
                cells[left] = grid[top][left]


def read_workbook(name: str, data: bytes, columns: Sequence[Column], sheet: str | int | None) -> Found:
    if data.startswith(_ZIP):
        _check_size(name, data)
    calamine = optional_reader("python_calamine", "excel", name)
    with reading_as(_KIND, name):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    if sheet is None:
        shown = (calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible)
        titles = [each.name for each in book.sheets_metadata if (each.typ, each.visible) == shown]
    else:
        titles = [_named_sheet(name, book.sheet_names, sheet)]
    with reading_as(_KIND, name):
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
        headers = {title: _header(each, columns) for title, each in sheets.items() if each.height}
    if not headers:
        raise ValueError(f"{name} has no visible sheet with cells among {titles}; give --sheet")
    if len(whole := [title for title, (count, _, _) in headers.items() if count == len(columns)]) > 1:
        raise ValueError(f"{name} has these columns in each of the sheets {whole}; choose one with --sheet")

    title = max(headers, key=lambda each: headers[each][0])
    _, header_row, header = headers[title]
    place = f"{name}, sheet {title!r}"
    found = positions(f"{place}, row {header_row}", header, columns)
    with reading_as(_KIND, name):
        grid = sheets[title].to_python(skip_empty_area=False)
    _fill_merged(sheets[title], grid, header_row)
    rows = [
        row
        for row, cells in enumerate(grid[header_row:], header_row + 1)
        if cells != header and any(not isinstance(cell, str) or cell.strip() for cell in cells)
    ]
    if len(rows) > MOST_ROWS:
        raise too_large(name)
    openers = {row: opener(grid[row - 1]) for row in at_edges(rows)}
    by_column = [[grid[row - 1][position] for row in rows] for position in found]
    return Found(place, [str(header[position]) for position in found], rows, by_column, openers)
