"""The plots of a study. Users' labels stay text in all of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ... import plot
from ..._reports.figures import panels
from ..model.multistate import MultiState
from .predictions import subject_laws
from .smoothing import some_draws

_MOST_SUBJECTS, _MOST_STATES = 6, 24
_SUBJECT_TIMES, _SUBJECT_DRAWS = 60, 100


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
