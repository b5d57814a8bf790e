"""Turns bytes into text, in the encoding that they mark or show."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from collections.abc import Sequence

from .header import folded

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
_NOT_TEXT = (b"\x1f\x8b", b"%PDF", b"\x89HDF", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd", b"$FL2", b"ARROW1")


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


def decode(name: str, data: bytes, encoding: str | None, expected: Sequence[str], notes: list[str]) -> str:
    if data.startswith(_NOT_TEXT):
        raise ValueError(f"{name} is an archive or another binary file that cannot be read; save the table as CSV")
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
