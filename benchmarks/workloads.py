"""The eight workloads of the comparison with C++, the score by which both sides are measured, and printing."""

import pathlib
import time
from typing import Any, NamedTuple

import jax
import numpy as np

import mjp_jax as mjp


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
        rest = post.dwell if post.statistic is None else post.statistic
        return np.stack(
            [np.concatenate([post.jumps[n][..., None], rest[n]], -1, dtype=np.float32) for n in self.hidden], 2
        )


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


def efficiency(statistics):
    """Effective samples for each draw: the lower of the median over jump counts and the median over the rest.

    Each series gets Geyer's initial positive sequence, about the mean of all chains, so that disagreement counts.
    """
    length = statistics.shape[1]
    by_statistic = np.full(statistics.shape[2:], np.nan)
    for index in np.ndindex(by_statistic.shape):
        series = statistics[:, :, *index].astype(float)
        spectrum = (np.abs(np.fft.rfft(series - series.mean(), 2 * length)) ** 2).mean(0)
        covariance = np.fft.irfft(spectrum)[: length // 2 * 2]
        if covariance[0] > 0:
            pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
            by_statistic[index] = 1 / (2 * pairs[: np.argmax(np.append(pairs, 0) <= 0)].sum() - 1)
    return min(np.nanmedian(by_statistic[:, 0]), np.nanmedian(by_statistic[:, 1:]))


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def backend():
    return f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind} ({jax.default_backend()})"
