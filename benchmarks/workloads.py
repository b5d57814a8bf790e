"""The eight workloads of the comparison with C++, the score by which both sides are measured, and printing."""

import pathlib
import time
from typing import Any, NamedTuple

import numpy as np

import mjp_jax as mjp
from mjp_jax._benchmark.report import backend
from mjp_jax._benchmark.score import efficiency, statistics

__all__ = ["Workload", "backend", "chain", "efficiency", "ising", "large_networks", "row", "timed", "workloads"]


class Workload(NamedTuple):
    name: str
    problem: tuple  # model, evidence, t_max
    hidden: list[str]
    arguments: list  # for the C++ program
    particles: list[int]  # of the C++ program's methods, of which the best counts; 0 for FFBS
    sweep: Any  # our best of the paper's samplers
    draws: int = 1000

    @property
    def options(self):
        """What `sample` must record for the score."""
        return {"at": [], "statistic": mean_by_sixth if self.name == "lv" else None}

    def statistics(self, post):
        """[chain, draw, node, statistic]: the jumps, and then the time in each state or the mean over each sixth."""
        return statistics(post, self.hidden)


def mean_by_sixth(paths):
    return {name: path.time_average(np.linspace(0, 3000, 7))[:, 0] for name, path in paths.items()}


def chain(nodes, states, t_max, draws=1000):
    example = mjp.examples.chain(nodes, states, t_max)
    return Workload(
        f"chain {nodes}, {states}, {t_max}",
        example[:3],
        list(example.evidence),
        [nodes, states, t_max],
        [5, 10] if states >= 50 else [0],
        mjp.FFBS(),
        draws,
    )


def workloads(data: pathlib.Path):
    """`data` holds toy_y_jumps.txt and lv_observations.txt; those that it lacks are written from the examples."""
    toy, lv = mjp.examples.toy(), mjp.examples.lotka_volterra()
    flips, counts = data / "toy_y_jumps.txt", data / "lv_observations.txt"
    if not flips.exists():
        np.savetxt(flips, toy.evidence["Y"].times[1:])
    if not counts.exists():
        np.savetxt(
            counts, np.column_stack([lv.evidence["prey"].times, *(item.values for item in lv.evidence.values())]), "%d"
        )
    times, seen = np.append(0, np.loadtxt(flips)), np.loadtxt(counts, int)
    toy_evidence = {"X": mjp.Exact([1], [1]), "Y": mjp.ObservedPath(times, np.arange(len(times)) % 2)}
    lv_evidence = {
        name: mjp.Noisy(seen[:, 0], seen[:, i], item.log_likelihood)
        for i, (name, item) in enumerate(lv.evidence.items(), 1)
    }
    return [
        Workload("toy", (toy.model, toy_evidence, 1.0), ["X"], [flips], [0], mjp.FFBS()),
        chain(3, 2, 5),
        chain(24, 2, 5, 400),
        chain(3, 2, 40, 400),
        chain(3, 10, 5),
        chain(3, 50, 5),
        chain(3, 100, 5),
        Workload("lv", (lv.model, lv_evidence, 3000.0), ["prey", "predator"], [counts], [10], mjp.PGAS(16), 400),
    ]


def large_networks():
    return [chain(24, 2, 5, 400), chain(12, 10, 5, 300)._replace(particles=[0, 5, 10]), chain(8, 50, 5, 300)]


def ising(side=8, coupling=0.3, t_max=5.0):
    """Glauber dynamics on a torus, from all down to a chequerboard."""
    field = coupling * (2 * np.indices([2] * 4) - 1).sum(0)
    rates = np.zeros((*field.shape, 2, 2))
    rates[..., 0, 1], rates[..., 1, 0] = 2 / (1 + np.exp(-2 * field)), 2 / (1 + np.exp(2 * field))
    names = {(i, j): f"{i},{j}" for i in range(side) for j in range(side)}
    steps = ((1, 0), (-1, 0), (0, 1), (0, -1))
    parents = {name: [names[(i + a) % side, (j + b) % side] for a, b in steps] for (i, j), name in names.items()}
    evidence = {name: mjp.Exact([t_max], [(i + j) % 2]) for (i, j), name in names.items()}
    return mjp.CTBN(dict.fromkeys(parents, mjp.MJP(rates, 0)), parents), evidence, t_max


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)
