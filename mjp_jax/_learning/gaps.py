"""The posterior from paths with gaps, by chains over graphs, rates and paths."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._arrays import float_bits
from .._backend.compiling import Effort
from .._backend.cores import cores_for_threads
from .._backend.devices import Blocks
from .._backend.rng import Stream
from .._engines.status import Capacity, Fault, Status, flag
from .._results.description import Description
from .._run.compiled import Capacities, CompiledChains, Kernel, Record
from .._run.fingerprint import Fingerprint, digest, probe
from .._run.growth import with_margin
from .._run.options import RunOptions, check_room
from .._run.runner import Sampler, run_chains
from .._run.store import Snapshot
from .._spec.trajectories import UNSEEN, Trajectories
from .finding import Finding
from .gamma import Gamma, crude_exit_rates
from .gibbs import Gibbs, GraphDraw, NetworkChain
from .graphs import Graphs

MOST_CANDIDATE_RATES = 2**21
_LANES_IN_BLOCK = 512
_MOST_GROWTH_EXPECTED = 3  # over the first paths; a fleeting state's crude rate would suggest far more
_BRIEF_WORK = 3e7  # jumps drawn; a shorter run is mostly compilation
_BYTES_IN_A_JUMP = 48  # with room to spare, and the copies that a sweep makes
_HELD_SHARE = 4  # graphs are held for the first quarter of warm-up


class ArcDraws(NamedTuple):
    present: Bool[np.ndarray, "chain draw parent child"]
    chances: Float[np.ndarray, "chain draw parent child"]  # given the paths, whose mean is the better estimate
    jumps: Float[np.ndarray, "chain draw node"]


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


def _check_gaps(data: Trajectories, t_max: np.ndarray, run: RunOptions) -> None:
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


class _GraphState(NamedTuple):
    chain: NetworkChain
    draw: GraphDraw
    summed_chances: Float[Array, "chain node set"]  # over the draws, since those of every draw would be too many


class _GraphKernel(Kernel):
    gibbs: Gibbs = eqx.field(static=True)
    stream: Stream
    warmup: Int[np.ndarray, ""]

    def step(
        self, state: _GraphState, chains: Int[Array, " chains"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[_GraphState, list[Status]]:
        keys = jax.vmap(lambda chain: self.stream.branch(iteration, chain).key())(chains)
        chain, draw, info = self.gibbs.sweep(keys, state.chain, iteration < self.warmup // _HELD_SHARE)
        fault = flag(info.fault.any() | ~jnp.isfinite(draw.chances).all(), Fault.NAN_RATE)
        needed = jnp.where(info.overflow, jnp.maximum(info.capacity_needed, capacities[0].jumps + 1), 0)
        summed = state.summed_chances + draw.chances * (iteration >= self.warmup)
        return _GraphState(chain, draw, summed), [Status.of(fault, needed)]

    def record(self, state: _GraphState) -> Record:
        chosen, chances, tallies, first_states = state.draw
        by_arc = jnp.einsum("cns,nsp->cpn", chances, self.gibbs.strides > 0, precision="highest")
        return {"params": GraphDraw(chosen, by_arc, tallies, first_states)}

    def resized(self, state: _GraphState, capacities: Capacities) -> tuple[_GraphState, Capacities]:
        """The last slot of a path is always padding."""
        jumps = max(capacities[0].jumps, *(int(np.max(path.jumps)) for path in state.chain.paths.values()))
        paths = jax.tree.map(
            lambda leaf: leaf if leaf.ndim < 4 else leaf.take(np.arange(jumps + 2), -1, mode="clip"), state.chain.paths
        )
        return state._replace(chain=state.chain._replace(paths=paths)), (Capacity(jumps, 0),)


class _GraphSampler(Sampler):
    def __init__(self, key: PRNGKeyArray, gibbs: Gibbs, run: RunOptions, rates: int) -> None:
        self._key, self._gibbs, self._run, self._rates = key, gibbs, run, rates
        self._blocks = Blocks.of(run.chains, _LANES_IN_BLOCK // len(gibbs.t_max), cores_for_threads(run.cores))

    def description(self) -> Description:
        return Description.without_paths("Gibbs sampling of graphs, rates and paths")

    def begin(self, snapshot: Snapshot | None) -> CompiledChains:
        gibbs, run, (path_key, graph_key, sweep_key) = self._gibbs, self._run, jax.random.split(self._key, 3)
        if snapshot is not None:
            self._blocks = self._blocks._replace(size=snapshot.choices["block"])
        self._check_memory((Capacity(0, 0),))
        paths, numbers = gibbs.first_paths(path_key), self._blocks.chain_numbers()[: self._blocks.needed]
        draw = gibbs.blank_draw()
        state = _GraphState._make([NetworkChain(paths, draw.chosen), draw, draw.chances])
        state = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (*numbers.shape, *leaf.shape)), state)
        state = state._replace(
            chain=state.chain._replace(chosen=gibbs.dispersed_graphs(graph_key, run.chains)[numbers])
        )

        longest = max(int(np.max(path.jumps)) for path in paths.values())
        exits = max(float(rates.mean()) for rates in crude_exit_rates(gibbs.data))
        expected = min(exits * float((gibbs.t_max - gibbs.data.t_min).max()), _MOST_GROWTH_EXPECTED * longest)
        room = Capacity(run.capacity or with_margin(max(longest, expected)), 0)
        if snapshot is not None:
            state, room = snapshot.restore(state), Capacity(*snapshot.choices["capacities"][0])
        work = run.chains * (run.warmup + run.draws) * len(gibbs.t_max) * len(paths) * (longest + 4)
        kernel = _GraphKernel(
            gibbs,
            Stream.from_key(sweep_key),
            np.array(run.warmup, np.int32),
            effort=Effort.LITTLE if work < _BRIEF_WORK else Effort.FULL,
        )
        return CompiledChains(kernel, state, self._blocks, (room,), self._check_memory, _raise_on_fault)

    def _check_memory(self, capacities: Capacities) -> int:
        gibbs, run, blocks, ((capacity, _),) = self._gibbs, self._run, self._blocks, capacities
        nodes, states, subjects = len(gibbs.sizes), max(gibbs.sizes), len(gibbs.t_max)
        around = min(nodes, 1 + 2 * max(len(choice.candidates) for choice in gibbs.choices))
        kept = run.draws * nodes * (int(gibbs.settings.max()) * states**2 + 2 * nodes) + 6 * nodes * subjects * capacity
        working = subjects * capacity * (around + 3) * (around + states + 5) + 8 * self._rates
        working += 8 * len(gibbs.row_set) * states**2
        needed = (run.chains * kept + blocks.threads * jax.device_count() * blocks.size * working) * float_bits() / 8
        check_room(needed, run.memory_limit, "these chains and draws", "use fewer, lower max_parents")
        return blocks.threads


def _raise_on_fault(word: int) -> None:
    if word:
        raise ValueError(
            "a drawn rate is too large or too small to sample paths with; give a larger prior_shape, a prior_rate "
            "that suits the unit of time, or turn on float64"
        )


def _identify(key: PRNGKeyArray, data: Trajectories, graphs: Graphs, priors: list[Gamma]) -> Fingerprint:
    return {
        "function": "learn_ctbn",
        "key": digest(Stream.from_key(key)),
        "precision": float_bits(),
        "data": digest(str(data.states), data._tracks, data.t_min, data.t_max),
        "choices of parents": [digest(str(graphs.choices)), probe(graphs.arc_log_odds)],
        "priors": ["", probe(priors)],
    }


def sample_parents(
    key: PRNGKeyArray, data: Trajectories, graphs: Graphs, priors: list[Gamma], options: RunOptions
) -> tuple[list[Finding], ArcDraws]:
    rates, gibbs = _check_tables(data, graphs), Gibbs(data, graphs, priors)
    _check_gaps(data, gibbs.t_max, options)
    run = run_chains(
        options, lambda _: _GraphSampler(key, gibbs, options, rates), lambda: _identify(key, data, graphs, priors)
    )
    chosen, chances, tallies, first_states = (run.columns["params", name].swapaxes(0, 1) for name in GraphDraw._fields)
    summed = np.concatenate(run.state.summed_chances)[: options.chains].sum(0, dtype=float)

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
    present = (gibbs.strides > 0)[np.arange(len(findings)), chosen].swapaxes(2, 3)
    return findings, ArcDraws(present, chances, np.stack(jumps, -1))
