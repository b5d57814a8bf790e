"""Reads tables whose columns have names and types: data frames, Parquet and Stata."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .found import Found, at_edges, opener
from .header import Column, count_named, positions
from .source import MOST_BYTES, MOST_ROWS, optional_reader, reading_as, too_large

if TYPE_CHECKING:
    import pandas as pd


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1"))


def is_stata(data: bytes) -> bool:
    """Files from before Stata 13 start with their version, their byte order and a 1."""
    return re.match(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", data) is not None


def read_frame(name: str, frame: pd.DataFrame, columns: Sequence[Column], first_row: int = 0) -> Found:
    if len(frame) > MOST_ROWS:
        raise too_large(name)
    if count_named(list(frame.columns), columns) < len(columns) and any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    found = positions(f"{name}, row of names", list(frame.columns), columns)
    header = [str(frame.columns[position]) for position in found]
    openers = {}
    for place in at_edges(range(len(frame))):
        # pandas puts the name of a row of totals in the index.
        index = [frame.index[place]] * isinstance(frame.index[place], str)
        openers[first_row + place] = opener([*index, *frame.iloc[place].dropna()])
    rows = range(first_row, first_row + len(frame))
    return Found(name, header, rows, [frame.iloc[:, each] for each in found], openers)


def _wanted(name: str, header: Sequence[str], columns: Sequence[Column]) -> list[str]:
    return list(dict.fromkeys(header[position] for position in positions(f"{name}, row of names", header, columns)))


def read_parquet(name: str, data: bytes, columns: Sequence[Column]) -> Found:
    parquet = optional_reader("pyarrow.parquet", "parquet", name)
    with reading_as("Parquet", name):
        file = parquet.ParquetFile(io.BytesIO(data))
        header, about = file.schema_arrow.names, file.metadata
        size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    if about.num_rows > MOST_ROWS or size > MOST_BYTES:
        raise too_large(name)
    wanted = _wanted(name, header, columns)
    with reading_as("Parquet", name):
        # As a dictionary, a long text that fills a column is held once.
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=wanted).read(wanted)
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    return read_frame(name, frame, columns, first_row=1)


def read_stata(name: str, data: bytes, columns: Sequence[Column], notes: list[str]) -> Found:
    import pandas as pd

    with reading_as("a Stata file", name), pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        header = list(reader.variable_labels())
    wanted = _wanted(name, header, columns)
    with reading_as("a Stata file", name), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = pd.read_stata(io.BytesIO(data), columns=wanted)
    if any(issubclass(warning.category, UnicodeWarning) for warning in caught):
        notes.append(f"{name} has text that is not UTF-8, which was read as Latin-1")
    if labelled := [column for column in wanted if isinstance(frame[column].dtype, pd.CategoricalDtype)]:
        notes.append(f"in {name}, {', '.join(map(repr, labelled))} is read by its value labels, not by their codes")
    return read_frame(name, frame, columns, first_row=1)
