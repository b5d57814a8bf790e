"""Writes files so that nothing is lost, and users' labels stay text."""

import os
import pathlib
import re
from collections.abc import Callable, Iterable


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    is_formula = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return "'" + cell if is_formula else cell


def from_text(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell


def check_folder(folder: pathlib.Path, names: Iterable[str], overwrite: bool) -> None:
    existing = [folder / name for name in names if (folder / name).exists()]
    if existing and not overwrite:
        raise ValueError(f"{existing[0]} exists already; give another --out, or --overwrite")
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{nearest} is not a folder that can be written to; give another --out")


def save(path: pathlib.Path, write: Callable[[pathlib.Path], object]) -> None:
    """Writes under another name first, so that a failure leaves no half of a file, and any earlier one whole."""
    partial = path.with_name(f".{path.stem}-{os.getpid()}{path.suffix}")
    try:
        write(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
