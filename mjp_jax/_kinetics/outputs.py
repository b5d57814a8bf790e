"""The files that `mjp-jax sbml` writes."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._files.results import NOTES
from .._files.saving import as_text, netcdf, png
from .._reports.figures import estimates, panels, traces
from .._reports.tables import summary_csv
from .._results import export
from .._results.posterior import Posterior, summarise
from .._writing import Content
from .study import KineticStudy

_FORMAT_VERSION = 1
_QUANTILES = (2.5, 50, 97.5)
_COLUMNS = ["mean", "sd", *(f"q{q}" for q in _QUANTILES), "ess", "rhat"]
_MOST_PANELS, _VALUES_AT_ONCE = 24, 2**24


def _band(name: str, draws: Float[np.ndarray, "draws time"], at: Float[np.ndarray, " time"]) -> pd.DataFrame:
    quantiles = dict(zip((f"q{q}" for q in _QUANTILES), np.percentile(draws, _QUANTILES, 0), strict=True))
    return pd.DataFrame({"species": name, "time": at, "mean": draws.mean(0), "sd": draws.std(0), **quantiles})


def _draw_band(ax: Axes, band: pd.DataFrame) -> None:
    ax.fill_between(band.time, band["q2.5"], band["q97.5"], color="C0", alpha=0.25, linewidth=0, label="95% band")
    ax.plot(band.time, band["mean"], color="C0", label="mean")
    whose = f", subject {band.subject.iloc[0]}" if "subject" in band else ""
    ax.set_title(plot._plain(band.species.iloc[0] + whose), fontsize="medium")
    ax.set_xlabel("time")


def _band_panels(bands: list[pd.DataFrame]) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(min(len(bands), _MOST_PANELS), 3 if len(bands) != 4 else 2, 2.6)
    for ax, band in zip(axes, bands, strict=False):
        _draw_band(ax, band)
    if len(bands) > _MOST_PANELS:
        figure.supxlabel(f"the first {_MOST_PANELS} of {len(bands)}; species.csv has all", fontsize="medium")
    return figure, axes


def _varies(band: pd.DataFrame) -> bool:
    return bool(band.sd.any() or np.ptp(band["mean"]))


def _csv(table: pd.DataFrame) -> Content:
    return lambda file: table.to_csv(file, index=False, float_format="%.12g")


def _band_files(bands: list[pd.DataFrame], figure: Figure) -> dict[str, Content]:
    table = pd.concat(bands)
    if "subject" in table:
        table["subject"] = table.subject.map(as_text)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return {"species.csv": _csv(table), "bands.png": png(lambda: figure)}


def simulation_files(
    amounts: dict[str, Float[np.ndarray, "runs time"]], at: Float[np.ndarray, " time"]
) -> dict[str, Content]:
    runs = len(next(iter(amounts.values())))
    # No id has a space, so these names are free even if a species is called "run" or "time".
    index = [f"{name} of row" if name in amounts else name for name in ("run", "time")]
    rows = pd.MultiIndex.from_product([np.arange(1, runs + 1), at], names=index)
    table = pd.DataFrame({name: own.ravel() for name, own in amounts.items()}, rows)

    bands = [_band(name, own, at) for name, own in amounts.items()]
    shown = list(filter(_varies, bands)) or bands
    figure, axes = _band_panels(shown)
    for ax, band in zip(axes, shown, strict=False):
        ax.plot(at, amounts[band.species.iloc[0]][0], color="black", linewidth=0.7, label="run 1")
    return {"runs.csv": _csv(table.reset_index())} | _band_files(bands, figure)


def _posterior_bands(study: KineticStudy, posterior: Posterior, at: Float[np.ndarray, " time"]) -> list[pd.DataFrame]:
    """The measured ones first. `posterior` has the parameters on their own scale."""
    sbml, subjects = study.sbml, study.data.subjects
    counts = posterior.states.reshape(-1, len(subjects or [None]), len(at), len(sbml.species))
    values = study.values({name: draws.reshape(-1, 1) for name, draws in posterior.params.items()})
    names, bands = list(dict.fromkeys([*study.data.values, *sbml._reported()])), {}
    at_once = max(1, _VALUES_AT_ONCE // counts[:, 0, :, 0].size)
    for first, (place, subject) in itertools.product(range(0, len(names), at_once), enumerate(subjects or [None])):
        for name, draws in sbml._evaluate(names[first : first + at_once], counts[:, place], values, at).items():
            bands[name, place] = _band(name, draws, at)
            if subject is not None:
                bands[name, place].insert(0, "subject", subject)
    return [bands[key] for key in itertools.product(names, range(counts.shape[1]))]


def _measured_figure(study: KineticStudy, bands: list[pd.DataFrame]) -> Figure:
    data = study.data
    shown = [band for band in bands if _varies(band) or band.species.iloc[0] in data.values]
    figure, axes = _band_panels(shown)
    for ax, band in zip(axes, shown, strict=False):
        if (name := band.species.iloc[0]) in data.values:
            rows = slice(None) if data.subject is None else data.subject == band.subject.iloc[0]
            ax.plot(data.time[rows], data.values[name][rows], "o", color="C3", markersize=3.5, label="measured")
    return figure


def fit_files(
    study: KineticStudy, posterior: Posterior, at: Float[np.ndarray, " time"], interruption: str | None
) -> tuple[pd.DataFrame, dict[str, Content]]:
    """With the summary."""
    natural = {name: np.exp(np.asarray(posterior.params[name], float)) for name in study.names}
    posterior = dataclasses.replace(posterior, params=natural)
    draws = export._draws(posterior._description, posterior._quantities(), None)
    groups = {"posterior": draws.assign_attrs(mjp_jax_format=_FORMAT_VERSION)}
    summary = summarise(np.stack(list(natural.values()), -1), list(natural)).rename_axis("parameter")[_COLUMNS]
    in_panels = summary.rename(index={name: f"parameter[{name}]" for name in study.estimated})
    bands = _posterior_bands(study, posterior, at)
    files = {
        "summary.csv": summary_csv(summary),
        "draws.nc": netcdf(groups | export.sample_stats(posterior.sampler_stats)),
        "estimates.png": png(lambda: estimates(in_panels, [])),
        "traces.png": png(lambda: traces(natural)),
    } | _band_files(bands, _measured_figure(study, bands))
    return summary, files | ({NOTES: f"note: {interruption}\n"} if interruption else {})
