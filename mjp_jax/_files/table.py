"""Finds named columns in a text table, however it was saved. Cells stay text, and keep their line numbers."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import os
import pathlib
import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

MOST_BYTES, MOST_ROWS = 2**30, 10_000_000
_HEADER_WITHIN = 100
_DELIMITERS = (",", ";", "\t", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
)
_NOT_TEXT = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"%PDF", b"PAR1", b"\x89HDF")


class Table(NamedTuple):
    name: str
    cells: pd.DataFrame  # of text, indexed by line number, with the columns that were asked for
    delimiter: str
    notes: list[str]

    def error(self, row: int | str, problem: str) -> ValueError:
        return ValueError(f"{self.name}, row {row}: {problem}")


def folded(text: Hashable) -> str:
    """Text as people compare it: whatever its case, spacing or Unicode form."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", str(text))).casefold()


def _decodes(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None


def _code_page(data: bytes, expected: Sequence[str]) -> str | None:
    """The one that shows the most expected words; then Western European for Latin text, or the least garbled."""
    from charset_normalizer import from_bytes

    unusual = b"\n".join(itertools.islice((line for line in io.BytesIO(data) if not line.isascii()), 500))
    readings = {page: folded(text) for page in _CODE_PAGES if (text := _decodes(unusual, page)) is not None}
    # Latin text has its accents one or two at a time, and no statistics tell its code pages apart on a few labels.
    is_latin = not re.search(rb"[\x80-\xff]{4}", unusual)
    detected = None if is_latin else from_bytes(unusual, cp_isolation=list(readings)).best()
    likeliest = detected.encoding if detected else "cp1252"

    def fitness(page: str) -> tuple[int, bool]:
        return sum(folded(word) in readings[page] for word in expected), page == likeliest

    return max(readings, key=fitness, default=None)


def _decode(name: str, data: bytes, encoding: str | None, expected: Sequence[str], notes: list[str]) -> str:
    if data.startswith(_NOT_TEXT):
        raise ValueError(f"{name} is a spreadsheet, an archive or another binary file; save the table as CSV")
    encoding = encoding or next((marked for mark, marked in _MARKS if data.startswith(mark)), None)
    if encoding is None and (start := data[:4096]).count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and (text := _decodes(data, "utf-8")) is not None:
        return text
    if encoding is None:
        encoding = _code_page(data, expected) or "utf-8"
        notes.append(f"{name} is not UTF-8, and was read as {encoding}; if its labels look wrong, give --encoding")
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try utf-8, utf-16 or cp1252") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{name}, row {row}: this is not valid {encoding}; save the file as UTF-8, or give --encoding"
        ) from None


def _positions(name: str, row: int | str, header: Sequence[Hashable], columns: Sequence[str]) -> list[int | None]:
    positions = []
    for column in columns:
        exact = [index for index, cell in enumerate(header) if str(cell) == column]
        matches = exact or [index for index, cell in enumerate(header) if folded(cell) == folded(column)]
        if len(matches) > 1:
            raise ValueError(f"{name}, row {row}: {len(matches)} columns are called {column!r}; rename all but one")
        positions.append(matches[0] if matches else None)
    return positions


def _no_column(
    name: str, row: int | str, header: Sequence[Hashable], columns: Sequence[str], positions: Sequence[int | None]
) -> ValueError:
    names = ", ".join(repr(str(cell)[:40]) for cell in header[:30])
    return ValueError(
        f"{name}, row {row}: there is no column {columns[positions.index(None)]!r} among {names}; name one of those"
    )


def _find_header(name: str, text: str, columns: Sequence[str]) -> tuple[int, str, list[str]]:
    """The first line that names all the columns, its delimiter and its cells."""
    best: tuple = ((-1, 0),)
    for row, line in enumerate(itertools.islice(io.StringIO(text[: 2**22], newline=None), _HEADER_WITHIN), 1):
        for delimiter in _DELIMITERS:
            try:
                header = next(csv.reader([line.rstrip()], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            wanted = {folded(column) for column in columns}
            found = len(wanted & set(map(folded, header)))
            # A title in plain words may name the columns too, so spaces are the last resort.
            if found == len(wanted) and delimiter != " ":
                return row, delimiter, header
            if (score := (found, len(header) if delimiter != " " else 0)) > best[0]:
                best = (score, row, delimiter, header)
    if not text.strip() or len(best) == 1:
        raise ValueError(f"{name} is empty; give a table with a header and one row for each visit")
    _, row, delimiter, header = best
    if None in (positions := _positions(name, row, header, columns)):
        raise _no_column(name, row, header, columns, positions)
    return row, delimiter, header


def _records(
    name: str, text: str, header_row: int, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    lines = itertools.islice(io.StringIO(text, newline=None), header_row, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    row, width = header_row + 1, len(header)
    try:
        for record in reader:
            if any(cell.strip() for cell in record[width:]):
                raise ValueError(
                    f"{name}, row {row}: there are {len(record)} cells, but the header has {width}; "
                    f"put quotes around any cell that holds {delimiter!r}, and give every column a name"
                )
            if reader.line_num + header_row > row and any(
                cell.count(delimiter) >= width - 1 and "\n" in cell for cell in record
            ):
                raise ValueError(
                    f"{name}, row {row}: a quotation mark is not closed, and swallows the rows below; close or remove "
                    "it"
                )
            if any(map(str.strip, record)) and record != header:
                yield row, record + [""] * (width - len(record))
            row = reader.line_num + header_row + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, row {row}: this cannot be read as CSV ({error}); check its quotation marks"
        ) from None


def _too_large(name: str) -> ValueError:
    return ValueError(
        f"{name} is over the limit of {MOST_ROWS:,} rows or {MOST_BYTES // 2**30} GiB; keep only the columns and "
        "subjects that you need"
    )


def read_table(
    source: str | os.PathLike | pd.DataFrame, columns: Sequence[str], encoding: str | None, expected: Sequence[str] = ()
) -> Table:
    """From a path or a data frame. `expected` lists words in the file, by which a code page can be told."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        name = "the data frame"
        if len(source) > MOST_ROWS:
            raise _too_large(name)
        if None in (positions := _positions(name, "of names", list(source.columns), columns)):
            raise _no_column(name, "of names", list(source.columns), columns, positions)
        picked = source.iloc[:, positions].set_axis(range(len(columns)), axis=1)
        return Table(name, picked.astype(object).where(picked.notna(), "").astype(str).reset_index(drop=True), "", [])

    path, notes = pathlib.Path(source), []  # type: pathlib.Path, list[str]
    try:
        if path.stat().st_size > MOST_BYTES:
            raise _too_large(str(path))
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1 if not path.is_file() else -1)
    except OSError as error:
        raise ValueError(f"cannot read {path} ({error.strerror}); check the path") from None
    if len(data) > MOST_BYTES or max(data.count(b"\n"), data.count(b"\r")) > MOST_ROWS + _HEADER_WITHIN:
        raise _too_large(str(path))
    text = _decode(str(path), data, encoding, [*columns, *expected], notes).rstrip("\x1a\x00")
    header_row, delimiter, header = _find_header(str(path), text, columns)
    found = [position for position in _positions(str(path), header_row, header, columns) if position is not None]
    rows = [
        (row, *(record[position] for position in found))
        for row, record in _records(str(path), text, header_row, delimiter, header)
    ]
    cells = pd.DataFrame(rows, columns=["row", *range(len(columns))], dtype=object).set_index("row")
    return Table(str(path), cells, delimiter, notes)
