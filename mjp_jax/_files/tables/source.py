"""The bytes of a user's file, unpacked, within the limits of size that all formats share."""

from __future__ import annotations

import contextlib
import gzip
import importlib
import io
import os
import zlib
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

MOST_BYTES, MOST_ROWS = 2**30, 10_000_000


class Loaded(NamedTuple):
    name: str
    data: bytes


def too_large(name: str) -> ValueError:
    return ValueError(
        f"{name} is over the limit of {MOST_ROWS:,} rows or {MOST_BYTES // 2**30} GiB, unpacked; keep only the columns "
        "and subjects that you need"
    )


def _within_limit(name: str, file: io.BufferedIOBase) -> bytes:
    data = io.BytesIO()
    while block := file.read(2**24):
        if data.tell() + len(block) > MOST_BYTES:
            raise too_large(name)
        data.write(block)
    return data.getvalue()


def load(path: str | os.PathLike) -> Loaded:
    name = os.fspath(path)
    try:
        if os.stat(path).st_size > MOST_BYTES:
            raise too_large(name)
        with open(path, "rb") as file:
            data = _within_limit(name, file)
    except OSError as error:
        raise ValueError(f"cannot read {name} ({error.strerror}); check the path") from None
    if not data.startswith(b"\x1f\x8b"):
        return Loaded(name, data)
    try:
        return Loaded(name, _within_limit(name, gzip.GzipFile(fileobj=io.BytesIO(data))))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{name} is a damaged gzip file ({error}); copy or compress it again") from None


def optional_reader(module: str, extra: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f'reading {name} needs an optional package; run pip install "mjp_jax[{extra}]", or save the table as CSV'
        ) from None


@contextlib.contextmanager
def reading_as(kind: str, name: str) -> Iterator[None]:
    """Other libraries' readers raise errors of every class for a damaged file."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"{name} cannot be read as {kind} ({str(error).strip()[:200]}); save it again, or save the table as CSV"
        ) from None
