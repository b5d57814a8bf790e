"""Panels of estimates and of traces. Users' labels stay text in them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot

_MOST_TRACES, _MOST_ESTIMATES = 24, 60


def estimates(summary: pd.DataFrame, covariates: list[str]) -> Figure:
    def panel(name: str) -> str:
        """Each covariate has its own unit, and so its own axis."""
        kind = name.partition("[")[0]
        own = (f"[{each}]" for each in covariates if kind == "hazard_ratio" and name.endswith(f"][{each}]"))
        return kind + next(own, "")

    groups = list(summary.head(_MOST_ESTIMATES).groupby(panel, sort=False))
    heights = [len(rows) + 2 for _, rows in groups]
    figure = Figure(figsize=(7, 0.28 * sum(heights) + 0.6), layout="constrained")
    for ax, (title, rows) in zip(
        figure.subplots(len(groups), height_ratios=heights, squeeze=False)[:, 0], groups, strict=True
    ):
        place, kind = np.arange(len(rows)), title.partition("[")[0]
        ax.hlines(place, rows["q2.5"], rows["q97.5"])
        ax.plot(rows["q50"], place, "o")
        ax.set_yticks(place, [plot._plain(name.removeprefix(kind)) for name in rows.index])
        is_wide = kind != "marker_mean" and rows["q97.5"].max() > 10 * rows["q2.5"].min()
        ax.set_xscale("log" if is_wide else "linear")
        ax.set(ylim=(len(rows) - 0.5, -0.5), title=f"{kind.replace('_', ' ')}: median and 95% interval")
        if kind == "hazard_ratio":
            ax.axvline(1, color="grey", linewidth=0.8)
    return figure


def panels(count: int, columns: int, height: float, figure: Figure | None = None) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = figure or Figure()
    figure.set(size_inches=(4.2 * columns, height * rows), layout_engine="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def traces(scalars: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(min(len(scalars), _MOST_TRACES), 3, 1.8)
    # Fixed margins, in inches, since finding them would draw every panel twice.
    width, height = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(0.8 / width, 0.5 / height, 1 - 0.15 / width, 1 - 0.3 / height, 0.25, 0.8)
    for ax, (name, draws) in zip(axes, scalars.items(), strict=False):
        plot.trace(draws, ax=ax).set_title(plot._plain(name), fontsize="medium")
    return figure
