"""Redraws the figures of Miasojedow and Niemiro's paper.

python benchmarks/paper_figures.py [FOLDER] [toy] [chain] [lotka-volterra]
"""

import pathlib
import sys
import time
import warnings

import jax
import numpy as np
from matplotlib.figure import Figure
from workloads import backend

import mjp_jax as mjp

KEY = jax.random.key(0)
METHODS = {"FFBS": mjp.FFBS(), "PGAS, 2 particles": mjp.PGAS(2), "PGAS, 4 particles": mjp.PGAS(4)}
VIRTUAL = {"uniformization, rate 20": mjp.Uniformization(20), "homogeneous, theta 10": mjp.Homogeneous(10)}


def toy(folder):
    """Each of 100 chains is one replication, of 1,000 sweeps with 100 of warm-up."""
    model, evidence, t_max, truth = mjp.examples.toy()
    at, sweeps = np.linspace(0, 1, 201), np.arange(1, 901)
    means, spreads = (Figure(figsize=(11, 5.5), layout="constrained") for _ in range(2))
    mean_axes, spread_axes = (
        means.subplots(2, 3, sharex=True, sharey=True),
        spreads.subplots(2, 2, sharex=True, sharey="col"),
    )
    for row, (kind, virtual) in enumerate(VIRTUAL.items()):
        for column, (name, method) in enumerate(METHODS.items()):
            post = mjp.sample(
                KEY, model, evidence, t_max, at=at, chains=100, draws=900, warmup=100, method=method, virtual=virtual
            )
            estimates, ax = post.states["X"].mean(1), mean_axes[row, column]
            centre, spread = estimates.mean(0), estimates.std(0)
            mjp.plot.paths(truth, node="X", ax=ax, color="black", label="true path")
            ax.plot(at, centre, label="posterior mean")
            ax.fill_between(at, centre - 2 * spread, centre + 2 * spread, alpha=0.4, label="2 sd across replications")
            ax.set_title(f"{name}; {kind}", fontsize="medium")
            for ax, (what, draws) in zip(
                spread_axes[row],
                {"jumps": post.jumps["X"], "time in state 0": post.dwell["X"][..., 0]}.items(),
                strict=True,
            ):
                ax.loglog(sweeps, (draws.cumsum(1) / sweeps).std(0), label=name)
                ax.set(title=f"{what}; {kind}", xlabel="iterations", ylabel="sd of the running mean")
            print(f"toy, {name}, {kind}: mean sd across replications {spread.mean():.4f}", flush=True)
    means.legend(*mean_axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    spread_axes[0, 0].legend(frameon=False)
    means.savefig(folder / "toy-means.png", dpi=90)
    spreads.savefig(folder / "toy-spread.png", dpi=90)


def seconds_to_ess_100(problem, method, chains, draws):
    """As in the paper, R = 2 Q, and the ESS is the median over all nodes' jumps and times in each state."""

    def run(draws, warmup):
        began = time.perf_counter()
        post = mjp.sample(
            KEY, *problem, at=[], chains=chains, draws=draws, warmup=warmup, method=method, virtual=mjp.Proportional(2)
        )
        return time.perf_counter() - began, post

    run(1, 0)
    overhead, (seconds, post) = run(1, 0)[0], run(draws, 50)
    sizes = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(post.ess()[1:3])])
    return (seconds - overhead) * draws / (draws + 50) * 100 / np.median(sizes)


def chain(folder):
    series = {"t_max": (5, 10, 20, 40), "nodes": (3, 6, 12, 24), "states": (2, 10, 50, 100)}
    figure, ratios = Figure(figsize=(10, 3), layout="constrained"), {}
    for ax, (name, values) in zip(figure.subplots(1, 3, sharey=True), series.items(), strict=True):
        shapes = [tuple(({"nodes": 3, "states": 2, "t_max": 5} | {name: value}).values()) for value in values]
        for shape in shapes:
            if shape not in ratios:
                sizes = (32, 100) if shape[1] >= 50 else (128, 200)
                ffbs, pgas = (
                    seconds_to_ess_100(mjp.examples.chain(*shape)[:3], method, *sizes)
                    for method in (mjp.FFBS(), mjp.PGAS(10))
                )
                ratios[shape] = ffbs / pgas
                print(f"chain {shape}: FFBS takes {ratios[shape]:.2f} times as long as PGAS", flush=True)
        ax.semilogy(values, [ratios[shape] for shape in shapes], "o-")
        ax.axhline(1, color="grey", linewidth=0.8)
        ax.set(xlabel=name, xticks=values)
    figure.axes[0].set_ylabel("time to ESS 100, FFBS / PGAS")
    figure.savefig(folder / "chain-ratio.png", dpi=90)


def lotka_volterra(folder):
    model, evidence, t_max, truth = mjp.examples.lotka_volterra()
    options = {
        "chains": 16,
        "draws": 900,
        "warmup": 100,
        "method": mjp.PGAS(100),
        "virtual": mjp.Homogeneous(30 / t_max),
    }
    post = mjp.sample(KEY, model, evidence, t_max, at=np.linspace(0, t_max, 151), **options)
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for ax, node in zip(figure.subplots(1, 2), evidence, strict=True):
        mjp.plot.band(post, node=node, evidence=evidence, truth=truth, ax=ax)
    figure.savefig(folder / "lotka-volterra.png", dpi=90)
    print(f"lotka-volterra: largest R-hat {max(values.max() for values in post.rhat().states.values()):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mjp.ConvergenceWarning)
    parts, folder = (
        {"toy": toy, "chain": chain, "lotka-volterra": lotka_volterra},
        pathlib.Path(*sys.argv[1:2] or ["figures"]),
    )
    folder.mkdir(parents=True, exist_ok=True)
    print(backend())
    for name in sys.argv[2:] or parts:
        parts[name](folder)
