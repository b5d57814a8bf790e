"""The files that `mjp-jax sbml` writes."""

import dataclasses
import pathlib
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._files.saving import as_text, check_folder, save
from .._results import export
from .._results.posterior import Posterior, summarise
from .._studies.figures import estimates, panels, traces
from .._studies.outputs import save_figure, save_summary
from .study import Study

FIT_FILES = ("summary.csv", "species.csv", "draws.nc", "estimates.png", "traces.png", "bands.png")
SIMULATION_FILES = ("runs.csv", "species.csv", "bands.png")
_FORMAT_VERSION = 1
_QUANTILES = (2.5, 50, 97.5)
_COLUMNS = ["mean", "sd", *(f"q{q}" for q in _QUANTILES), "ess", "rhat"]
_MOST_PANELS = 24


def check_destination(
    folder: pathlib.Path, names: Sequence[str], sources: Iterable[pathlib.Path], overwrite: bool
) -> None:
    targets = [folder / name for name in names if (folder / name).exists()]
    if lost := [source for source in sources if source.exists() and any(map(source.samefile, targets))]:
        raise ValueError(f"the results would overwrite {lost[0]} itself; give another --out")
    check_folder(folder, names, overwrite)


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


def _write_bands(folder: pathlib.Path, bands: list[pd.DataFrame], figure: Figure) -> None:
    table = pd.concat(bands)
    if "subject" in table:
        table["subject"] = table.subject.map(as_text)
    save(folder / "species.csv", lambda target: table.to_csv(target, index=False, float_format="%.12g"))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    save_figure(folder / "bands.png", figure)


def write_simulation(
    folder: pathlib.Path, amounts: dict[str, Float[np.ndarray, "runs time"]], at: Float[np.ndarray, " time"]
) -> None:
    runs = len(next(iter(amounts.values())))
    # No id has a space, so these names are free even if a species is called "run" or "time".
    index = [f"{name} of row" if name in amounts else name for name in ("run", "time")]
    rows = pd.MultiIndex.from_product([np.arange(1, runs + 1), at], names=index)
    table = pd.DataFrame({name: own.ravel() for name, own in amounts.items()}, rows)
    folder.mkdir(parents=True, exist_ok=True)
    save(folder / "runs.csv", lambda target: table.reset_index().to_csv(target, index=False, float_format="%.12g"))

    bands = [_band(name, own, at) for name, own in amounts.items()]
    shown = list(filter(_varies, bands)) or bands
    figure, axes = _band_panels(shown)
    for ax, band in zip(axes, shown, strict=False):
        ax.plot(at, amounts[band.species.iloc[0]][0], color="black", linewidth=0.7, label="run 1")
    _write_bands(folder, bands, figure)


def _posterior_bands(study: Study, posterior: Posterior, at: Float[np.ndarray, " time"]) -> list[pd.DataFrame]:
    """The measured ones first. `posterior` has the parameters on their own scale."""
    sbml, subjects = study.sbml, study.data.subjects
    counts = posterior.states.reshape(-1, len(subjects or [None]), len(at), len(sbml.species))
    values = study.values({name: draws.reshape(-1, 1) for name, draws in posterior.params.items()})
    bands = []
    for name in dict.fromkeys([*study.data.values, *sbml._reported()]):
        for place, subject in enumerate(subjects or [None]):
            bands.append(_band(name, np.asarray(sbml.evaluate(name, counts[:, place], values, time=at)), at))
            if subject is not None:
                bands[-1].insert(0, "subject", subject)
    return bands


def _measured_figure(study: Study, bands: list[pd.DataFrame]) -> Figure:
    data = study.data
    shown = [band for band in bands if _varies(band) or band.species.iloc[0] in data.values]
    figure, axes = _band_panels(shown)
    for ax, band in zip(axes, shown, strict=False):
        if (name := band.species.iloc[0]) in data.values:
            rows = slice(None) if data.subject is None else data.subject == band.subject.iloc[0]
            ax.plot(data.time[rows], data.values[name][rows], "o", color="C3", markersize=3.5, label="measured")
    return figure


def write_fit(folder: pathlib.Path, study: Study, posterior: Posterior, at: Float[np.ndarray, " time"]) -> pd.DataFrame:
    """Writes all of FIT_FILES, and returns the summary."""
    natural = {name: np.exp(np.asarray(posterior.params[name], float)) for name in study.priors}
    posterior = dataclasses.replace(posterior, params=natural)
    draws = export._draws(posterior._description, posterior._quantities(), None)
    groups = {"posterior": draws.assign_attrs(mjp_jax_format=_FORMAT_VERSION)}
    groups |= export.sample_stats(posterior.sampler_stats)
    folder.mkdir(parents=True, exist_ok=True)
    save(folder / "draws.nc", lambda target: xr.DataTree.from_dict(groups).to_netcdf(target, engine="h5netcdf"))

    summary = summarise(np.stack(list(natural.values()), -1), list(natural)).rename_axis("parameter")[_COLUMNS]
    save_summary(folder / "summary.csv", summary)
    in_panels = summary.rename(index={name: f"parameter[{name}]" for name in study.estimated})
    save_figure(folder / "estimates.png", estimates(in_panels, []))
    save_figure(folder / "traces.png", traces(natural))
    bands = _posterior_bands(study, posterior, at)
    _write_bands(folder, bands, _measured_figure(study, bands))
    return summary
