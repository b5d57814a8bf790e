"""The plots of a study. Users' labels stay text in all of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ... import plot
from ..model.multistate import MultiState
from .predictions import subject_laws
from .smoothing import some_draws

_MOST_TRACES, _MOST_SUBJECTS, _MOST_ESTIMATES, _MOST_STATES = 24, 6, 60, 24
_SUBJECT_TIMES, _SUBJECT_DRAWS = 60, 100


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


def subject(ax: Axes, model: MultiState, positions: np.ndarray, number: int, ahead: float = 0.0) -> Axes:
    points = model.points.take(model.points.subject == number)
    visits = points.time[points.informative]
    grid = np.linspace(visits[0], visits[-1] + ahead, _SUBJECT_TIMES)
    # With a time just before it, a jump at a visit is drawn as a step.
    before = np.maximum(points.time[points.jumps] - 1e-3 * (grid[1] - grid[0]), visits[0])
    times = np.unique(np.concatenate([grid, visits, before]))
    laws = subject_laws(model, some_draws(positions, _SUBJECT_DRAWS), number, times).mean(0)
    unit = model.covariates.date_unit
    origin = visits[0] if unit else 0
    plot._stack(ax, times - origin, laws, model.scheme.states)
    ax.set_xlabel((f"{unit} since the first visit" if unit else "time") + ", with visits dotted")
    ax.vlines(visits - origin, 0, 1, color="white", linewidth=0.6, linestyle=":")
    last = f", last seen in {model.scheme.labels[points.code[-1]]}" if points.code[-1] >= 0 else ""
    ax.set_title(plot._plain(f"subject {model.subjects[number]}{last}"), fontsize="medium")
    return ax


def subjects(model: MultiState, positions: np.ndarray) -> Figure:
    shown = np.flatnonzero(model.t_max > model.t_min)[:_MOST_SUBJECTS]
    figure, axes = panels(len(shown), 2, 2.2)
    for ax, number in zip(axes, shown, strict=True):
        subject(ax, model, positions, number)
    return figure


def survival(ax: Axes, times: np.ndarray, alive: Float[np.ndarray, "time draw"], label: str) -> Axes:
    (line,) = ax.plot(times, alive.mean(1), label=plot._plain(label))
    ax.fill_between(times, *np.quantile(alive, (0.025, 0.975), 1), color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="time from the start", ylabel="survival, with 95% interval", ylim=(0, 1))
    ax.margins(x=0)
    ax.legend(frameon=False, fontsize="small")
    return ax


def stacked(
    ax: Axes, times: np.ndarray, laws: Float[np.ndarray, "time state"], states: Sequence[str], title: str
) -> Axes:
    plot._stack(ax, times, laws.T, states).set_xlabel("time from the start")
    ax.set_title(plot._plain(title), fontsize="medium")
    return ax


def prevalence(table: pd.DataFrame, figure: Figure | None = None) -> Figure:
    by_state = list(table[table.followed > 0].groupby("state", sort=False))[:_MOST_STATES]
    figure, axes = panels(len(by_state), 2 if len(by_state) <= 4 else 3, 2.6, figure)
    for ax, (state, rows) in zip(axes, by_state, strict=True):
        rows = rows.droplevel("state").sort_index()
        shares = 100 * rows.div(rows.followed, axis=0)
        ax.fill_between(rows.index, shares["q2.5"], shares["q97.5"], alpha=0.25, linewidth=0)
        ax.plot(rows.index, shares.expected, label="expected, with 95% interval")
        ax.plot(rows.index, shares.observed, "o", color="C3", markersize=3, label="observed")
        ax.set_title(plot._plain(f"state {state}"), fontsize="medium")
        ax.set(xlabel="time since the first visit", ylabel="% of those followed")
    axes[0].legend(frameon=False, fontsize="small")
    return figure
