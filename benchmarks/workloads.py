"""The eight workloads of the comparison with C++, the score by which both sides are measured, and printing."""

import pathlib
import time
from typing import Any, NamedTuple

import numpy as np

import mjp_jax as mjp
from mjp_jax._benchmark.report import backend
from mjp_jax._benchmark.score import efficiency, statistics

__all__ = ["Workload", "backend", "chain", "efficiency", "row", "timed", "workloads"]


class Workload(NamedTuple):
    name: str
    problem: tuple  # model, evidence, t_max
    hidden: list[str]
    arguments: list  # for the C++ program
    particles: int  # of the C++ program's best method; 0 for FFBS
    virtual: Any  # the C++ program's
    draws: int = 1000

    @property
    def options(self):
        """What `sample` must record for the score."""
        return {"at": [], "statistic": mean_by_sixth if self.name == "lv" else None}

    @property
    def paper_settings(self):
        return {"method": mjp.PGAS(self.particles) if self.particles else mjp.FFBS(), "virtual": self.virtual}

    def statistics(self, post):
        """[chain, draw, node, statistic]: the jumps, and then the time in each state or the mean over each sixth."""
        return statistics(post, self.hidden)


def mean_by_sixth(paths):
    return {name: path.time_average(np.linspace(0, 3000, 7))[:, 0] for name, path in paths.items()}


def chain(nodes, states, t_max, draws=1000):
    example = mjp.examples.chain(nodes, states, t_max)
    particles = 10 if states >= 50 else 0
    return Workload(
        f"chain {nodes}, {states}, {t_max}",
        example[:3],
        list(example.evidence),
        [nodes, states, t_max],
        particles,
        mjp.Proportional(2),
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
        Workload("toy", (toy.model, toy_evidence, 1.0), ["X"], [flips], 0, mjp.Uniformization(20)),
        chain(3, 2, 5),
        chain(24, 2, 5, 400),
        chain(3, 2, 40, 400),
        chain(3, 10, 5),
        chain(3, 50, 5),
        chain(3, 100, 5),
        Workload("lv", (lv.model, lv_evidence, 3000.0), ["prey", "predator"], [counts], 10, mjp.Homogeneous(0.01), 400),
    ]


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)
