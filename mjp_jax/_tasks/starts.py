"""First paths for all chains, with buffers grown as the search needs, and an error if there is none."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import HostOrTraced
from .._backend.compiling import Effort, jitted
from .._backend.rng import Stream
from .._backend.sizes import round_up
from .._build.bind import bind
from .._build.faults import raise_on_fault
from .._build.layout import Layout
from .._engines.filter.particle_filter import Filter, run_filter
from .._engines.filter.proposal import Proposal
from .._engines.problem.arrays import Lanes, Problem
from .._engines.problem.paths import Paths, Start
from .._engines.start.attempts import FIRST_JUMP_LIMIT, find_start
from .._engines.status import Capacity, Fault, decode
from .._run.growth import grow, until_it_fits
from . import capacity as sizing
from .convergence import warn

SEARCH_PARTICLES = 64
_LIGHT = 500
_SCOUT_PARTICLES, _RESCUE_PARTICLES = 8, 2048
_AMPLE_BYTES, _AMPLE_JUMPS = 2**25, 2**15
# Array elements that the search may touch for one subject; beyond it, chains share starts and part in warm-up.
_WORK_BUDGET, _LEAST_DISTINCT, _MOST_RETRIES = 3e7, 8, 64


def lanes_for(stream: Stream, batch: HostOrTraced, chains: HostOrTraced) -> Lanes:
    """The lanes [subject, chain], flattened. A lane's stream depends on its subject and chain alone."""
    subject = jnp.repeat(batch, len(chains))
    return Lanes(subject, stream.branch(jnp.tile(chains, len(batch)), subject))


def search_problem(layout: Layout) -> Problem:
    return bind(layout, joint=not layout.bounded, lenient=layout.bounded)


def search_capacity(layout: Layout, batch: np.ndarray, lanes: int, memory_limit: float) -> Capacity:
    rows = int(layout.rows_by_subject(joint=not layout.bounded)[batch].max())
    if layout.bounded:
        return Capacity(round_up(max(2 * layout.work_size(rows), 64)), round_up(max(8 * layout.work_size(rows), 256)))
    # Nothing foretells the jumps of counts, and room costs less than compiling again.
    bytes_a_jump = sizing.Footprint.of(layout, lanes, 0, 0).bytes(Capacity(1, 0))
    ample = min(min(_AMPLE_BYTES, memory_limit / 8) / bytes_a_jump, _AMPLE_JUMPS)
    return Capacity(round_up(max(2 * rows, 1024, ample)), layout.work_size(rows))


def _search(
    problem: Problem,
    stream: Stream,
    batch: HostOrTraced,
    chains: HostOrTraced,
    capacity: Capacity,
    particles: int,
    jump_limit: HostOrTraced,
) -> Start:
    return find_start(problem, lanes_for(stream, batch, chains), capacity, particles, jump_limit)


def _scout(problem: Problem, batch: HostOrTraced, jump_limit: HostOrTraced) -> Int[Array, " subjects"]:
    """The faults that end a filter so small that it reaches the limit on jumps in a moment."""
    lanes = lanes_for(Stream.fixed(), batch, jnp.zeros(1, jnp.int32))
    run = run_filter(Filter(problem, lanes, _SCOUT_PARTICLES, Proposal(guided=True), jump_limit))
    return jnp.where(run.log_evidence > -jnp.inf, 0, run.fault)


def _is_light(layout: Layout) -> bool:
    """Whether the search should be over in a moment. Nothing but the size of the counts foretells their jumps."""
    given = [model.initial for model in layout.models], [placed.marks.values for placed in layout.evidence.groups]
    counts = (np.nan_to_num(leaf).max(initial=0) for leaf in jax.tree.leaves(given) if eqx.is_array(leaf))
    steps = sizing.expected_jumps(layout).sum() + len(layout.marks.subject)
    return bool(
        max(counts, default=0) <= _LIGHT and steps * max(space.states for space in layout.graph.spaces) <= _LIGHT
    )


class Pilot(NamedTuple):
    """What a search with fixed random numbers shows of a problem, so that no default depends on the user's key."""

    jumps: np.ndarray  # by node, up to the last observation: the mean over chains of the busiest subject
    imbalance: np.ndarray  # the filter's, summed and at its worst
    paths: Paths | None = None  # [..., subject, chain], if they were searched for


class Starter:
    def __init__(
        self,
        layout: Layout,
        problem: Problem,
        batch: np.ndarray,
        chains: int,
        jump_limit: np.ndarray,
        memory_limit: float,
    ) -> None:
        self._layout, self._problem, self._batch, self._chains = layout, problem, batch, chains
        self._jump_limit, self._memory_limit = jump_limit, memory_limit
        self._scouted = layout.bounded or jump_limit <= FIRST_JUMP_LIMIT
        self._cost = max(space.states for space in layout.graph.spaces) ** 2 if layout.bounded else SEARCH_PARTICLES
        self._block = int(np.clip(min(2**18 // self._cost, 256 if layout.bounded else 16) // len(batch), 1, chains))
        self._capacity = search_capacity(layout, batch, self._block * len(batch), memory_limit)
        self._particles, self._effort = SEARCH_PARTICLES, Effort.LEAST if _is_light(layout) else Effort.LITTLE

    def _run(self, stream: Stream, first: int) -> Start:
        chains = first + np.arange(self._block, dtype=np.int32)
        lanes = self._block * len(self._batch)
        columns = int(self._cost**0.5) if self._layout.bounded else self._particles
        footprint = sizing.Footprint.of(self._layout, lanes, lanes, columns)._replace(fixed=3 * self._cost * lanes)

        def attempt(capacity: Capacity) -> tuple[Start, Capacity]:
            sizing.check_memory([footprint], [capacity], self._memory_limit)
            limit = np.asarray(self._jump_limit if self._scouted else FIRST_JUMP_LIMIT, np.int32)
            given = (self._problem, stream, self._batch, chains, capacity, self._particles, limit)
            start = jax.tree.map(np.asarray, jitted(_search, effort=self._effort)(*given))
            if self._scouted or not (~start.found & (start.obstacle == Fault.EXPLOSION.word)).any():
                return start, grow(capacity, start.status)
            faults = np.asarray(jitted(_scout, effort=Effort.LITTLE)(self._problem, self._batch, self._jump_limit))
            raise_on_fault(self._layout, int(faults.max()), int(self._batch[faults.argmax()]))
            self._scouted, grown = True, grow(capacity, start.status)
            return attempt(capacity) if grown == capacity else (start, grown)

        start, self._capacity = until_it_fits(attempt, self._capacity)
        raise_on_fault(self._layout, int(start.status.fault))
        return start

    def _by_subject(self, by_lane: Array) -> np.ndarray:
        return np.asarray(by_lane).reshape(len(self._batch), -1)

    def _found(self, stream: Stream, first: int, fallback: Paths | None) -> tuple[Paths, Start]:
        """Paths [..., subject, chain]. Where no chain found one, the fallback's first stands in."""
        start = self._run(stream, first)
        found = self._by_subject(start.found)
        paths = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], *found.shape), start.paths)
        lost = ~np.any(found, axis=1)
        if lost.any() and fallback is None:
            subject = int(np.argmax(lost))
            obstacle = int(self._by_subject(start.obstacle)[subject].max())
            if (
                not self._layout.bounded
                and decode(obstacle)[0] == Fault.IMPOSSIBLE
                and self._particles < _RESCUE_PARTICLES
            ):
                self._particles, self._block = _RESCUE_PARTICLES, 1
                return self._found(stream, first, None)
            raise_on_fault(self._layout, obstacle, int(self._batch[subject]))
        if fallback is not None and lost.any():
            spare = resized(fallback, self._capacity.jumps, lane_axes=2)
            paths = jax.tree.map(lambda mine, theirs: np.where(lost[:, None], theirs[..., :1], mine), paths, spare)
        return paths, start

    def pilot(self) -> Pilot:
        paths, start = self._found(Stream.fixed(), 0, None)
        found = self._by_subject(start.found)
        self._fallback = _shared_out(paths, found, found.shape[1])
        imbalance = np.median(start.imbalance.reshape(2, len(self._batch), -1), 2).max(1)
        return Pilot(
            np.asarray(self._fallback.jumps).mean(2).max(1),
            imbalance + (np.inf if self._particles > SEARCH_PARTICLES else 0),
            self._fallback,
        )

    def paths(self, stream: Stream, pilot: Pilot) -> Paths:
        """Paths [..., subject, chain]; call `pilot` first."""
        steps = pilot.jumps.sum() + self._layout.nodes * self._layout.rows_by_subject()[self._batch].max()
        cost = max(self._cost, self._particles * (not self._layout.bounded))
        distinct = min(self._chains, max(_LEAST_DISTINCT, int(_WORK_BUDGET / (cost * steps))))
        parts, found = [], np.zeros((len(self._batch), 0), bool)
        # Searches can fail, so more are run until enough have not.
        while found.shape[1] < distinct or (
            found.sum(1).min() < min(distinct, _LEAST_DISTINCT) and found.shape[1] < distinct + _MOST_RETRIES
        ):
            part, start = self._found(stream, found.shape[1], self._fallback)
            parts.append(part)
            found = np.concatenate([found, self._by_subject(start.found)], 1)
        longest = max(int(part.jumps.max()) for part in parts)
        joined = jax.tree.map(
            lambda *leaves: np.concatenate(leaves, -1), *(resized(part, longest, lane_axes=2) for part in parts)
        )
        if found.sum(1).min() < min(self._chains, 2):
            warn(
                "the search for first paths succeeded at most once, so all chains start alike and R-hat cannot show "
                "whether they have left that start; run a long warm-up, or allow for error with Noisy"
            )
        return _shared_out(joined, found, self._chains)


def _shared_out(paths: Paths, found: np.ndarray, chains: int) -> Paths:
    """The chains take the paths that were found, in turn."""
    turn = np.arange(chains) % np.maximum(found.sum(1, keepdims=True), 1)
    chosen = np.take_along_axis(np.argsort(~found, 1, kind="stable"), turn, 1)
    return jax.tree.map(lambda leaf: leaf[..., np.arange(len(found))[:, None], chosen], paths)


def resized(paths: Paths, capacity: int, *, lane_axes: int = 1) -> Paths:
    """NumPy paths with another capacity, which must hold all their jumps. Leading axes are kept."""
    assert int(paths.jumps.max()) <= capacity

    def resize(array: HostOrTraced, axis: int, fill: int) -> HostOrTraced:
        array = np.moveaxis(array, axis, 0)[: capacity + 2]
        padding = np.full((capacity + 2 - len(array), *array.shape[1:]), fill, array.dtype)
        return np.moveaxis(np.concatenate([array, padding]), 0, axis)

    ticks = resize(paths.ticks, -1 - lane_axes, np.iinfo(paths.ticks.dtype).max)
    return Paths(ticks, resize(paths.states, -2 - lane_axes, 0), paths.jumps)
