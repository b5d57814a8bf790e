"""Tallies of sampled paths in JAX: first under all of a node's candidates together, then under each set of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._spec.path import Path
from .graphs import Choice, Parents


def strides(parents: Parents, sizes: Sequence[int]) -> Int[np.ndarray, " node"]:
    """The number of a setting of these parents is the product of all nodes' states with this."""
    steps = np.zeros(len(sizes), np.int32)
    for place, parent in enumerate(parents):
        steps[parent] = math.prod(sizes[later] for later in parents[place + 1 :])
    return steps


class _Cursors(NamedTuple):
    slot: Int[Array, "node chain subject"]
    states: Int[Array, "node chain subject"]
    now: Int[Array, "chain subject"]
    cells: Float[Array, " cells"]


def tally_paths(
    paths: Sequence[Path], sizes: Sequence[int], choices: Sequence[Choice]
) -> list[Float[Array, "chain setting states states"]]:
    """From each node's paths [chain, subject]. A jump counts under the states before its tick, as in the sampler."""
    ticks, visits = jnp.stack([path._ticks for path in paths]), jnp.stack([path.states for path in paths])
    end, clock, chains = jnp.asarray(paths[0]._end), paths[0]._clock, ticks.shape[1]
    size = np.array(sizes, np.int32)[:, None, None]
    lengths = [math.prod(sizes[each] for each in (*own.candidates, node, node)) for node, own in enumerate(choices)]
    edges = np.cumsum([0, *lengths])
    first_cell = (edges[:-1, None, None] + edges[-1] * np.arange(chains)[:, None]).astype(np.int32)
    steps = np.array([strides((*own.candidates, node), sizes) for node, own in enumerate(choices)])

    def at(table: Int[Array, "node chain subject slots"], slot: Array) -> Array:
        return jnp.take_along_axis(table, slot[..., None], -1, mode="clip")[..., 0]

    def advance(walk: _Cursors) -> _Cursors:
        upcoming = at(ticks, walk.slot + 1)
        stop = jnp.minimum(upcoming.min(0), end)
        jumps = upcoming == stop
        states = jnp.where(jumps, at(visits, walk.slot + 1), walk.states)
        row = first_cell + size * (steps[:, :, None, None] * walk.states).sum(1, dtype=jnp.int32)
        duration = (clock.to_elapsed(stop) - clock.to_elapsed(walk.now)).astype(walk.cells.dtype)
        cells = walk.cells.at[row + walk.states].add(duration).at[row + states].add(jumps.astype(duration.dtype))
        return _Cursors(walk.slot + jumps, states, stop, cells)

    start = _Cursors(jnp.zeros(ticks.shape[:-1], jnp.int32), visits[..., 0], 0 * end, jnp.zeros(chains * edges[-1]))
    cells = lax.while_loop(lambda walk: (walk.now < end).any(), advance, start).cells.reshape(chains, -1)
    return [own.reshape(chains, -1, n, n) for own, n in zip(jnp.split(cells, edges[1:-1], 1), sizes, strict=True)]


def sets_in_order(choice: Choice) -> list[Parents]:
    """The order in which `by_set` stacks them."""
    levels: list[list[Parents]] = [[()]]
    for node in choice.candidates:
        extended = [[(*parents, node) for parents in level] for level in levels]
        if node in choice.required:
            levels = extended
        else:
            levels = [a + b for a, b in zip([*levels, []], [[], *extended], strict=True)][: choice.room + 1]
    return [parents for level in levels for parents in level]


def by_set(
    tally: Float[Array, "setting states states"], choice: Choice, sizes: Sequence[int]
) -> Float[Array, "rows states states"]:
    """The tallies of all sets, stacked. Candidates are kept or summed out one by one, so that sets share the work.

    Level k holds the sets that have kept k optional parents so far, as [their settings, the axes still to come].
    """
    levels = [tally.reshape(1, -1)]
    for node in choice.candidates:
        kept = [level.reshape(len(level) * sizes[node], -1) for level in levels]
        if node in choice.required:
            levels = kept
            continue
        summed = [level.reshape(len(level), sizes[node], -1).sum(1) for level in levels]
        joined = [jnp.concatenate(pair) for pair in zip(summed[1:], kept, strict=False)]
        levels = [summed[0], *joined, kept[-1]][: choice.room + 1]
    return jnp.concatenate(levels).reshape(-1, *tally.shape[1:])
