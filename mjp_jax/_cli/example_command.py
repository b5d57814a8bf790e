"""`mjp-jax example`: runs one of the built-in problems, prints a summary and draws a picture."""

import argparse
import itertools
import pathlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from matplotlib.figure import Figure

from .. import examples, plot
from .._api.fit import fit
from .._api.sample import sample
from .._files.saving import png
from .._interrupts import uninterrupted
from .._reports.tables import format_summary
from .._results.posterior import Posterior, summarise
from .._writing import check_writable, write_file
from .ending import CutShort, cut_short
from .run_options import run_arguments

_Outcome = tuple[Posterior, pd.DataFrame, dict[str, dict]]  # the draws, their summary, and each panel's options


def _free_name(options: argparse.Namespace) -> pathlib.Path:
    wanted = options.out if options.out.suffix == ".png" else options.out / f"{options.name}.png"
    check_writable(wanted.parent, "--out")
    wanted.parent.mkdir(parents=True, exist_ok=True)
    names = itertools.chain([wanted], (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2)))
    return next(name for name in names if options.overwrite or not name.exists())


def _known_rates(example: examples.Example, key: PRNGKeyArray, sizes: dict[str, Any]) -> _Outcome:
    model, evidence, t_max, truth = example
    at = np.linspace(0, t_max, 121)
    posterior = sample(key, model, evidence, t_max, at=at, **sizes)
    cut_short(posterior, sizes["draws"])
    hidden = [name for name, jumps in posterior.jumps.items() if np.ptp(jumps)]
    columns: dict[str, np.ndarray] = {}
    for name in hidden:
        states = posterior.states[name].reshape(*posterior.jumps[name].shape, len(at))
        columns |= {f"jumps of {name}": posterior.jumps[name]} | {
            f"{name} at {at[i]:g}": states[:, :, i] for i in (30, 60, 90)
        }
    summary = summarise(np.stack(list(columns.values()), -1), list(columns))
    return posterior, summary, {name: {"node": name, "evidence": evidence, "truth": truth} for name in hidden}


def _eyam(key: PRNGKeyArray, sizes: dict[str, Any]) -> _Outcome:
    _, evidence, t_max, _ = examples.eyam()
    posterior = fit(
        key,
        lambda log_rates: examples.eyam(*jnp.exp(log_rates))[:2],
        t_max,
        init=np.log([0.02, 3.0]),
        log_prior=lambda log_rates: jax.scipy.stats.norm.logpdf(log_rates, 0, 100).sum(),
        at=np.linspace(0, t_max, 81),
        **sizes,
    )
    cut_short(posterior, sizes["draws"])
    rates = np.exp(posterior.params)
    quantities = np.concatenate([rates, 254 * rates[..., :1] / rates[..., 1:]], -1)
    summary = summarise(quantities, ["infection rate beta", "removal rate alpha", "R0"])
    names = ["susceptible", "infected"]
    return posterior, summary, {name: {"species": species, "evidence": evidence} for species, name in enumerate(names)}


def run(options: argparse.Namespace) -> None:
    key, path = jax.random.key(options.seed), _free_name(options)
    usual = (8, 600, 150) if options.name == "eyam" else (128, 300, 100)
    sizes: dict[str, Any] = dict(zip(("chains", "draws", "warmup"), usual, strict=True))
    sizes |= run_arguments(options)
    make = getattr(examples, options.name.replace("-", "_"))
    print(make.__doc__.splitlines()[0], flush=True)
    posterior, summary, panels = _eyam(key, sizes) if options.name == "eyam" else _known_rates(make(), key, sizes)
    print(f"\n{posterior}\n\n{format_summary(summary)}\n")

    figure = Figure(figsize=(8, 0.6 + 2.3 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for ax, (name, what) in zip(axes, panels.items(), strict=True):
        plot.band(posterior, ax=ax, **what).set_ylabel(name)
        ax.get_legend().remove()
        ax.label_outer()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    if note := cut_short(posterior, sizes["draws"]):
        figure.supxlabel(note, fontsize="medium")
    with uninterrupted(final=True):
        write_file(path, png(lambda: figure))
    print(f"Wrote {path}")
    if note:
        raise CutShort
