"""A log density, compiled for many positions at once and for Hamiltonian trajectories, and called from the host."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._backend import devices
from .._backend.compiling import with_data
from .._backend.lanes import row, with_row
from .._backend.platform import for_cpu
from .approximation import SkewedNormal
from .hamiltonian import Trajectory, Transition, transition

# A log density that is never accepted, and that can be told from a true zero afterward: the parameters make no model.
OUT_OF_RANGE = -1e30

_WORK_AT_ONCE, _MOST_AT_ONCE, _WORK_FOR_THREADS = 2**18, 256, 500
_WORK_IN_LANES, _MOST_LANES = 2**9, 32

# (position, data) -> the log density, and a vector of `terms` for the caller. NaN or +inf is a fault.
LogDensity = Callable[[Float[Array, " size"], PyTree], tuple[Float[Array, ""], Float[Array, " terms"]]]
Positions = Float[np.ndarray, "count size"]


def _at_many(
    log_density: LogDensity,
    others: int,
    data: PyTree,
    positions: Float[Array, "groups lanes size"],
    count: Int[Array, ""],
) -> tuple[Float[Array, "groups lanes"], Float[Array, "groups lanes others"]]:
    def at(position: Array) -> tuple[Array, Array]:
        return log_density(position, data)

    def fill(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        own = row(positions, index)
        results = jax.vmap(at)(own) if len(own) > 1 else at(own[0])
        return with_row(found[0], index, results[0]), with_row(found[1], index, results[1])

    return lax.fori_loop(0, count, fill, (jnp.zeros(positions.shape[:2]), jnp.zeros((*positions.shape[:2], others))))


def _transition(log_density: LogDensity, data: PyTree, frame: SkewedNormal, trajectory: Trajectory) -> Transition:
    return transition(lambda position: log_density(position, data)[0], frame, trajectory)


def without_faults(values: Float[np.ndarray, " count"]) -> Float[np.ndarray, " count"]:
    return np.where((values > OUT_OF_RANGE / 2) & (values < np.inf), values, -np.inf)


class Density:
    """It works in the precision in which it is made. Each kernel is compiled when it is first needed."""

    def __init__(
        self,
        log_density: LogDensity,
        data: PyTree,
        size: int,
        work: int,
        explain: Callable[[np.ndarray], None],
        *,
        terms: int = 0,
        cores: int = 1,
        lanes: int = 1,
    ) -> None:
        """`work` counts the steps of one evaluation, roughly. `explain` raises the error of a faulty position.

        At least `lanes` positions are taken side by side.
        """
        self.size, self.work, self.explain = size, work, explain
        self.dtype = np.dtype(jnp.result_type(float))
        lanes = np.clip(_WORK_IN_LANES // work, lanes, _MOST_LANES) if for_cpu() else max(2**22 // work, 1)
        self._lanes = 2 ** int(np.log2(min(lanes, _MOST_AT_ONCE)))
        self._room = max(2 ** int(np.log2(np.clip(_WORK_AT_ONCE // work, 1, _MOST_AT_ONCE))), self._lanes)
        self._threads = cores if work >= _WORK_FOR_THREADS else 1
        self._many = with_data(_at_many, log_density, terms, data=data)
        self._transition = with_data(_transition, log_density, data=data)
        self._compiled: set[Callable] = set()

    def _map(self, kernel: Callable, function: Callable, jobs: Sequence[tuple]) -> list:
        """The first call compiles, so it is made alone."""
        alone = int(kernel not in self._compiled)
        self._compiled.add(kernel)
        first = [function(*job) for job in jobs[:alone]]
        return first + devices.in_threads(function, jobs[alone:], max(min(self._threads, len(jobs) - alone), 1))

    def evaluate(self, positions: Positions, keep: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """`keep` is given the values and the terms of some positions at a time."""

        def run(own: Positions) -> np.ndarray:
            padded = own.astype(self.dtype).take(np.arange(self._room), 0, mode="clip")
            found = self._many(padded.reshape(-1, self._lanes, self.size), np.int32(-(-len(own) // self._lanes)))
            values, terms = (np.asarray(each).reshape(self._room, *each.shape[2:])[: len(own)] for each in found)
            return keep(values.astype(float), terms)

        parts = max(-(-len(positions) // self._room), min(self._threads, len(positions) // 4))
        with np.errstate(over="ignore"):
            return np.concatenate(self._map(self._many, run, [(own,) for own in np.array_split(positions, parts)]))

    def raw_values(self, positions: Positions) -> Float[np.ndarray, " count"]:
        return self.evaluate(positions, lambda values, _: values)

    def values(self, positions: Positions) -> Float[np.ndarray, " count"]:
        """For a search, to which a fault is only a place not to go."""
        return without_faults(self.raw_values(positions))

    def gradient(self, position: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
        zeros = np.zeros((1, self.size))
        still = Trajectory._make([position[None], zeros, np.zeros(1), np.zeros(1, int), np.zeros(1)])
        return self.transitions(SkewedNormal.normal(zeros[0], np.eye(self.size)), still).gradient[0]

    def transitions(self, frame: SkewedNormal, by_chain: Trajectory) -> Any:
        """A `Transition` in NumPy, with a leading axis of chains."""
        jobs = [(frame, Trajectory._make(own)) for own in zip(*by_chain, strict=True)]
        results = self._map(self._transition, lambda *job: jax.device_get(self._transition(*job)), jobs)
        return Transition._make(map(np.array, zip(*results, strict=True)))
