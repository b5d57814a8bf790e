"""The contents of files, in which users' labels stay text."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from typing import IO, TYPE_CHECKING

from .._fonts import choose_fonts
from .._writing import Content

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    is_formula = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return "'" + cell if is_formula else cell


def from_text(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell


def netcdf(groups: Mapping[str, xr.Dataset]) -> Content:
    """Made in memory, since HDF5 crashes the process when a disk is full."""
    import xarray as xr

    return lambda file: file.write(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))


def png(draw: Callable[[], Figure]) -> Content:
    def write(file: IO[bytes]) -> None:
        figure = draw()
        with warnings.catch_warnings():
            if not choose_fonts(figure):  # which has said so once
                warnings.filterwarnings("ignore", r"Glyph \d+ .*missing|Matplotlib currently does not support")
            figure.savefig(file, format="png", dpi=130)

    return write
