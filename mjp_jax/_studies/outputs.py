"""The files that the command writes. Users' labels stay text in all of them."""

import os
import pathlib
import re
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._results.export import dataset, sample_stats
from .._results.posterior import Posterior, summarise
from .multistate import Labelled, MultiState

FILES = ("summary.csv", "state_probabilities.csv", "draws.nc", "estimates.png", "traces.png", "subjects.png")
_FORMAT_VERSION = 1
_LOCATIONS = ("mean", "q2.5", "q50", "q97.5")
_COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5", "ess", "rhat"]
_MOST_TRACES, _MOST_SUBJECTS, _MOST_ESTIMATES = 24, 6, 60


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    is_formula = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return "'" + cell if is_formula else cell


def check_destination(folder: pathlib.Path, source: pathlib.Path, overwrite: bool) -> None:
    if source.exists() and any((folder / name).exists() and (folder / name).samefile(source) for name in FILES):
        raise ValueError(f"the results would overwrite {source} itself; give another --out")
    check_folder(folder, FILES, overwrite)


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


def _scalars(quantities: Labelled) -> dict[str, np.ndarray]:
    scalars = {}
    for name, (axes, draws) in quantities.items():
        for index in np.ndindex(draws.shape[2:]):
            place = "".join(f"[{labels[i]}]" for labels, i in zip(axes.values(), index, strict=True))
            scalars[name + place] = draws[:, :, *index]
    return scalars


def _summary(scalars: dict[str, np.ndarray]) -> pd.DataFrame:
    return summarise(np.stack(list(scalars.values()), -1), list(scalars))[_COLUMNS].rename_axis("parameter")


def _as_digits(summary: pd.DataFrame, least: int, of_sd: int) -> pd.DataFrame:
    """Text with `least` digits, or as many as reach `of_sd` digits into the sd: 1.0000021 must not become 1."""

    def text(value: float, sd: float) -> str:
        needed = int(np.ceil(np.log10(abs(value) / sd))) + of_sd if 0 < sd < abs(value) < np.inf else 0
        return f"{value:#.{min(needed, 17)}g}".rstrip(".") if needed > least else f"{value:.{least}g}"

    return summary.assign(**{name: list(map(text, summary[name], summary["sd"])) for name in _LOCATIONS})


def _estimates(summary: pd.DataFrame, covariates: list[str]) -> Figure:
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
        ax.set_xscale("log" if rows["q97.5"].max() > 10 * rows["q2.5"].min() else "linear")
        ax.set(ylim=(len(rows) - 0.5, -0.5), title=f"{kind.replace('_', ' ')}: median and 95% interval")
        if kind == "hazard_ratio":
            ax.axvline(1, color="grey", linewidth=0.8)
    return figure


def _panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(4.2 * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _traces(scalars: dict[str, np.ndarray]) -> Figure:
    figure, axes = _panels(min(len(scalars), _MOST_TRACES), 3, 1.8)
    for ax, (name, draws) in zip(axes, scalars.items(), strict=False):
        plot.trace(draws, ax=ax).set_title(plot._plain(name), fontsize="medium")
    return figure


def _subjects(model: MultiState, visits: pd.DataFrame, posterior: Posterior, shown: np.ndarray) -> Figure:
    figure, axes = _panels(len(shown), 2, 2.2)
    for ax, subject in zip(axes, shown, strict=True):
        plot.state_probabilities(posterior, subject=subject, state_names=model.scheme.states, ax=ax)
        for time in model.time[model.subject == subject]:
            ax.axvline(time, color="white", linewidth=0.6, linestyle=":")
        last = visits.state[model.subject == subject].iloc[-1]
        ax.set_title(plot._plain(f"subject {subject}, last seen in {last} (visits dotted)"), fontsize="medium")
    return figure


def points_to_record(model: MultiState) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Subjects and times: all visits, and then a fine grid for the first few subjects, who are plotted."""
    subjects = pd.unique(model.subject)
    shown = np.flatnonzero(model.t_max > model.t_min)[:_MOST_SUBJECTS]
    fractions = np.append(np.linspace(0, 1, 60)[:-1], 0.9999)  # a death at the last visit is then drawn as a step
    grid = model.t_min[shown, None] + fractions * (model.t_max - model.t_min)[shown, None]
    names = np.asarray(subjects[shown], str)
    return (
        np.concatenate([model.subject, np.repeat(names, grid.shape[1])]),
        np.concatenate([model.time, grid.ravel()]),
        names,
    )


def write_results(
    folder: pathlib.Path, model: MultiState, visits: pd.DataFrame, posterior: Posterior
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Writes all of FILES. Returns the summary, and rows for the hazard ratios that read better in another unit."""
    # One unit of a covariate with tiny values is so long a step that its ratio may overflow.
    with np.errstate(over="ignore", invalid="ignore"):
        quantities = model.quantities(posterior.params)
        summary = _summary(_scalars(quantities))
    plotted = model.quantities(posterior.params, readable=True)
    scalars = _scalars(plotted)
    readable = _summary(scalars)
    rescaled = readable.index != summary.index
    # The chains mix alike in any unit, but the diagnostics take a ratio very close to 1 for a constant.
    summary[["ess", "rhat"]] = readable[["ess", "rhat"]].to_numpy()
    if len(lost := summary.index[rescaled & ~np.isfinite(summary["sd"])]):
        warnings.warn(
            f"{lost[0]} overflows, since one unit is far beyond the covariate's range; read it for the smaller step "
            "that is printed, or give the covariate in a smaller unit",
            stacklevel=2,
        )
    probabilities = visits[[name for name in ("subject", "time", "date", "state") if name in visits]].rename(
        columns={"state": "observed"}
    )
    for name in ("subject", "observed"):
        probabilities[name] = probabilities[name].map(as_text)
    for state, column in zip(model.scheme.states, posterior.state_probabilities()[: len(visits)].T, strict=True):
        probabilities[f"p[{state}]"] = column
    coordinates = {axis: labels for axes, _ in quantities.values() for axis, labels in axes.items()}
    groups = {
        "posterior": dataset({name: (tuple(axes), draws) for name, (axes, draws) in quantities.items()}, coordinates)
    } | sample_stats(posterior.sampler_stats)
    groups["posterior"].attrs["mjp_jax_format"] = _FORMAT_VERSION

    folder.mkdir(parents=True, exist_ok=True)
    save(folder / "draws.nc", lambda target: xr.DataTree.from_dict(groups).to_netcdf(target, engine="h5netcdf"))
    save(
        folder / "state_probabilities.csv",
        lambda target: probabilities.to_csv(target, index=False, float_format="%.15g"),
    )
    covariates = plotted["hazard_ratio"][0]["covariate"] if model.covariates else []
    save_figure(folder / "estimates.png", _estimates(readable, covariates))
    save_figure(folder / "traces.png", _traces(scalars))
    save_figure(folder / "subjects.png", _subjects(model, visits, posterior, points_to_record(model)[2]))
    save(folder / "summary.csv", lambda target: _as_digits(summary, 6, 3).to_csv(target, float_format="%.6g"))
    return summary, readable[rescaled]


def format_summary(summary: pd.DataFrame) -> str:
    formats = {name: "{:.0f}".format for name in summary if "ess" in name} | {"rhat": "{:.3f}".format}
    return _as_digits(summary, 4, 2).rename_axis(None).to_string(float_format="{:.4g}".format, formatters=formats)
