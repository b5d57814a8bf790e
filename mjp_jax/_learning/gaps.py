"""The posterior from paths with gaps: runs the chains, with more room whenever a path needs it."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._arrays import float_bits, whole_number
from .._backend.compiling import jitted
from .._backend.cores import cores_for_threads
from .._interrupts import heeding_interrupts, raise_if_interrupted
from .._run.progress import progress_bar
from .._spec.trajectories import UNSEEN, Trajectories
from .._tasks.capacity import round_up, with_margin
from .finding import Finding
from .gamma import Gamma, crude_exit_rates
from .gibbs import Gibbs, GraphDraw, NetworkChain
from .graphs import Graphs

MOST_CANDIDATE_RATES = 2**21
_SWEEPS_IN_CHUNK, _LANES_IN_BLOCK = 10, 512
_MOST_GROWTH_EXPECTED = 3  # over the first paths; a fleeting state's crude rate would suggest far more
_BRIEF_WORK = 3e7  # jumps drawn; a shorter run is mostly compilation
_BYTES_IN_A_JUMP = 48  # with room to spare, and the copies that a sweep makes
_HELD_SHARE = 4  # graphs are held for the first quarter of warm-up


@dataclasses.dataclass(frozen=True)
class Run:
    chains: int
    draws: int
    warmup: int
    capacity: int | None
    memory_limit: float
    progress: bool | None
    cores: int | None

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", 4), ("warmup", 0), ("capacity", 1), ("cores", 1)):
            if getattr(self, name) is not None or name not in ("capacity", "cores"):
                whole_number(getattr(self, name), name, least)


class ArcDraws(NamedTuple):
    present: Bool[np.ndarray, "chain draw parent child"]
    chances: Float[np.ndarray, "chain draw parent child"]  # given the paths, whose mean is the better estimate
    jumps: Float[np.ndarray, "chain draw node"]


class _Trouble(NamedTuple):
    overflow: Bool[Array, ""]
    capacity_needed: Int[Array, ""]
    fault: Bool[Array, ""]


def _check_tables(data: Trajectories, graphs: Graphs) -> int:
    sizes = data._sizes
    rates = sum(
        math.prod(sizes[each] for each in (*own.candidates, node, node)) for node, own in enumerate(graphs.choices)
    )
    if rates > MOST_CANDIDATE_RATES:
        raise ValueError(
            f"with gaps, a node has rates for every joint state of its possible parents, and these come to {rates:,}, "
            f"over the limit of {MOST_CANDIDATE_RATES:,}; give each node fewer with candidates or forbid"
        )
    return rates


def _check_gaps(data: Trajectories, t_max: np.ndarray, run: Run) -> None:
    """A time that is far off, such as a Unix time among small ones, leaves more jumps to impute than memory holds."""
    for node, track, exits in zip(data.nodes, data._tracks, crude_exit_rates(data), strict=True):
        until = np.minimum(track.until(data.t_max), t_max[track.subject])
        row = int(np.argmax(np.where(track.state == UNSEEN, until - track.time, 0)))
        jumps = float(exits.mean()) * float(until[row] - track.time[row]) * (track.state[row] == UNSEEN)
        if jumps * run.chains * len(t_max) * _BYTES_IN_A_JUMP > run.memory_limit:
            raise ValueError(
                f"node {node!r} of subject {data.subjects[track.subject[row]]} is not seen from time "
                f"{track.time[row]:.15g} to {until[row]:.15g}, and would jump about {jumps:.2g} times in that gap, "
                f"which the memory limit of {run.memory_limit / 2**30:.3g} GiB cannot hold; correct those times, "
                "split the subject at the gap, or raise memory_limit (in bytes)"
            )


def _with_capacity(chains: NetworkChain, capacity: int) -> NetworkChain:
    """All jumps must fit. The last slot of a path is always padding."""

    def resized(leaf: np.ndarray) -> np.ndarray:
        return leaf if leaf.ndim < 3 else np.asarray(leaf).take(np.arange(capacity + 2), -1, mode="clip")

    return jax.tree.map(resized, chains)


def _chunk(
    gibbs: Gibbs, keys: PRNGKeyArray, chains: NetworkChain, first: Int[Array, ""], held_until: Int[Array, ""]
) -> tuple[NetworkChain, GraphDraw, _Trouble]:
    def sweep(chains: NetworkChain, number: Int[Array, ""]) -> tuple[NetworkChain, PyTree]:
        own_keys = jax.vmap(jax.random.fold_in, (0, None))(keys, number)
        chains, draw, info = gibbs.sweep(own_keys, chains, number < held_until)
        fault = info.fault.any() | ~jnp.isfinite(draw.chances).all()
        return chains, (draw, _Trouble(info.overflow.any(), info.capacity_needed.max(), fault))

    chains, records = lax.scan(sweep, chains, first + jnp.arange(_SWEEPS_IN_CHUNK, dtype=first.dtype))
    return chains, records[0], jax.tree.map(jnp.max, records[1])


class _Runner:
    """NetworkChain advance in blocks, which share compiled code and take turns on the cores."""

    def __init__(self, key: PRNGKeyArray, gibbs: Gibbs, run: Run, rates: int) -> None:
        self.gibbs, self.run, self._rates = gibbs, run, rates
        fitting = range(1, min(run.chains, max(1, _LANES_IN_BLOCK // len(gibbs.t_max))) + 1)
        self._size = max(size for size in fitting if run.chains % size == 0)
        self.threads = min(cores_for_threads(run.cores), run.chains // self._size)
        self._check_memory(0)

        path_key, graph_key, sweep_key = jax.random.split(key, 3)
        paths = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (self._size, *leaf.shape)), gibbs.first_paths(path_key))
        graphs, keys = gibbs.dispersed_graphs(graph_key, run.chains), jax.random.split(sweep_key, run.chains)
        blocks = [slice(first, first + self._size) for first in range(0, run.chains, self._size)]
        self._keys, self._blocks = [keys[own] for own in blocks], [NetworkChain(paths, graphs[own]) for own in blocks]
        self._held_until = np.int32(run.warmup // _HELD_SHARE)
        longest = max(int(np.max(path.jumps)) for path in paths.values())
        exits = max(float(rates.mean()) for rates in crude_exit_rates(gibbs.data))
        expected = min(exits * float((gibbs.t_max - gibbs.data.t_min).max()), _MOST_GROWTH_EXPECTED * longest)
        work = run.chains * (run.warmup + run.draws) * len(gibbs.t_max) * len(paths) * (longest + 4)
        self._chunk: Any = jitted(_chunk, brief=work < _BRIEF_WORK)
        self._compile(with_margin(max(longest, expected)) if run.capacity is None else max(run.capacity, longest))

    def _check_memory(self, capacity: int) -> None:
        gibbs, run = self.gibbs, self.run
        nodes, states, subjects = len(gibbs.sizes), max(gibbs.sizes), len(gibbs.t_max)
        around = min(nodes, 1 + 2 * max(len(choice.candidates) for choice in gibbs.choices))
        kept = run.draws * nodes * (int(gibbs.settings.max()) * states**2 + 2 * nodes) + 6 * nodes * subjects * capacity
        working = subjects * capacity * (around + 3) * (around + states + 5) + 8 * self._rates
        working += 8 * len(gibbs.row_set) * states**2
        needed = (run.chains * kept + self.threads * self._size * working) * float_bits() / 8
        if not needed <= run.memory_limit:
            raise ValueError(
                f"these chains and draws need about {needed / 2**30:.3g} GiB, over the limit of "
                f"{run.memory_limit / 2**30:.3g} GiB; use fewer, lower max_parents, or raise memory_limit (in bytes)"
            )

    def _compile(self, capacity: int) -> None:
        self._check_memory(capacity)
        self._capacity, self._blocks = capacity, [_with_capacity(block, capacity) for block in self._blocks]
        example = (self.gibbs, self._keys[0], self._blocks[0], np.int32(0), self._held_until)
        self._advance = self._chunk.lower(*example).compile()

    def advance(self, first: int, spread: Callable) -> GraphDraw:
        """The draws [sweep, chain] of one chunk. After an overflow it is run again, larger, with the same keys."""
        wide = float_bits() == 64

        def of_block(keys: PRNGKeyArray, block: NetworkChain) -> tuple[NetworkChain, GraphDraw, _Trouble]:
            with jax.enable_x64(wide):  # a thread does not inherit it
                return jax.device_get(self._advance(self.gibbs, keys, block, np.int32(first), self._held_until))

        while True:
            blocks, draws, troubles = zip(*spread(of_block, self._keys, self._blocks), strict=True)
            trouble = _Trouble(*map(max, zip(*troubles, strict=True)))
            if not trouble.overflow:
                break
            self._compile(round_up(1.5 * max(self._capacity, int(trouble.capacity_needed))))
        if trouble.fault:
            raise ValueError(
                "a drawn rate is too large or too small to sample paths with; give a larger prior_shape, a prior_rate "
                "that suits the unit of time, or turn on float64"
            )
        self._blocks = list(blocks)
        return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *draws)


@heeding_interrupts()
def sample_parents(
    key: PRNGKeyArray, data: Trajectories, graphs: Graphs, priors: list[Gamma], run: Run
) -> tuple[list[Finding], ArcDraws]:
    rates = _check_tables(data, graphs)
    gibbs = Gibbs(data, graphs, priors)
    _check_gaps(data, gibbs.t_max, run)
    runner, total = _Runner(key, gibbs, run, rates), run.warmup + run.draws
    has_parent, kept, summed = gibbs.strides > 0, [], np.zeros(gibbs.settings.shape)
    with ThreadPoolExecutor(runner.threads) as pool, progress_bar(run.progress, 0, total) as bar:
        for first in range(0, total, _SWEEPS_IN_CHUNK):
            raise_if_interrupted()
            wanted = slice(max(run.warmup - first, 0), total - first)
            draw = GraphDraw(*(part[wanted].swapaxes(0, 1) for part in runner.advance(first, pool.map)))
            summed += draw.chances.sum((0, 1), dtype=float)
            kept.append(draw._replace(chances=np.einsum("cdns,nsp->cdpn", draw.chances, has_parent)))
            bar.update(min(_SWEEPS_IN_CHUNK, total - first))
    chosen, chances, tallies, first_states = (np.concatenate(parts, 1) for parts in zip(*kept, strict=True))

    findings, jumps = [], []
    for node, (sets, size, choice) in enumerate(zip(gibbs.sets, gibbs.sizes, graphs.choices, strict=True)):
        probabilities = summed[node, : len(sets)] / summed[node].sum()
        drawn = np.unique(chosen[..., node])
        best = drawn[probabilities[drawn].argmax()]
        own = tallies[:, :, node, :, :size, :size]
        is_real = np.arange(own.shape[2]) < gibbs.settings[node, chosen[..., node], None]
        jumps.append(own.sum((2, 3, 4), where=is_real[..., None, None] & ~np.eye(size, dtype=bool)))
        given_best = own[chosen[..., node] == best][:, : gibbs.settings[node, best]].astype(float)
        binds = choice.is_bounded and len(sets[best]) == len(sets[-1])
        first_counts = first_states[:, :, node, :size].mean((0, 1), dtype=float)
        findings.append(Finding(sets, probabilities, sets[best], given_best, first_counts, binds))
    present = has_parent[np.arange(len(findings)), chosen].swapaxes(2, 3)
    return findings, ArcDraws(present, chances, np.stack(jumps, -1))
