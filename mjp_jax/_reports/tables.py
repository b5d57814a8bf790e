"""The commands' tables of estimates, as files and as text."""

import numpy as np
import pandas as pd

_LOCATIONS = ("mean", "q2.5", "q50", "q97.5")


def _as_digits(summary: pd.DataFrame, least: int, of_sd: int) -> pd.DataFrame:
    """Text with `least` digits, or as many as reach `of_sd` digits into the sd: 1.0000021 must not become 1."""

    def text(value: float, sd: float) -> str:
        needed = int(np.ceil(np.log10(abs(value) / sd))) + of_sd if 0 < sd < abs(value) < np.inf else 0
        return f"{value:#.{min(needed, 17)}g}".rstrip(".") if needed > least else f"{value:.{least}g}"

    return summary.assign(**{name: list(map(text, summary[name], summary["sd"])) for name in _LOCATIONS})


def summary_csv(summary: pd.DataFrame) -> str:
    return _as_digits(summary, 6, 3).to_csv(float_format="%.6g")


def format_summary(summary: pd.DataFrame) -> str:
    formats = {name: "{:.0f}".format for name in summary if "ess" in name} | {"rhat": "{:.3f}".format}
    return _as_digits(summary, 4, 2).rename_axis(None).to_string(float_format="{:.4g}".format, formatters=formats)
