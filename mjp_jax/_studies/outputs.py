"""Safe ways to write the commands' files. Users' labels stay text in all of them."""

import os
import pathlib
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_LOCATIONS = ("mean", "q2.5", "q50", "q97.5")


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    is_formula = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return "'" + cell if is_formula else cell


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


def save_figure(path: pathlib.Path, figure: Figure) -> None:
    save(path, lambda target: figure.savefig(target, dpi=130))


def _as_digits(summary: pd.DataFrame, least: int, of_sd: int) -> pd.DataFrame:
    """Text with `least` digits, or as many as reach `of_sd` digits into the sd: 1.0000021 must not become 1."""

    def text(value: float, sd: float) -> str:
        needed = int(np.ceil(np.log10(abs(value) / sd))) + of_sd if 0 < sd < abs(value) < np.inf else 0
        return f"{value:#.{min(needed, 17)}g}".rstrip(".") if needed > least else f"{value:.{least}g}"

    return summary.assign(**{name: list(map(text, summary[name], summary["sd"])) for name in _LOCATIONS})


def save_summary(path: pathlib.Path, summary: pd.DataFrame) -> None:
    save(path, lambda target: _as_digits(summary, 6, 3).to_csv(target, float_format="%.6g"))


def format_summary(summary: pd.DataFrame) -> str:
    formats = {name: "{:.0f}".format for name in summary if "ess" in name} | {"rhat": "{:.3f}".format}
    return _as_digits(summary, 4, 2).rename_axis(None).to_string(float_format="{:.4g}".format, formatters=formats)
