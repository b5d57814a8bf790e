"""Arranges the steps of hidden Markov models for the forward pass, so that nothing is computed twice and no lane idles.

A *segment* is a run of steps from a start, or from a state that is known for certain, and is independent of all others.
Distinct segments are laid end to end in the lanes of an array of *slots*. A long segment is first cut into *blocks*,
whose matrices are multiplied side by side, and which then count as single steps: a parallel scan (Blelloch 1990).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import HostOrTraced, namespace
from .._backend.platform import for_cpu
from .distinct import distinct

CONTINUES = -1

# A block costs the states times as much as its steps would, which pays only while lanes or the device would idle.
_CPU_STATES, _CPU_LANES, _CPU_DEPTH = 8, 32, 256
_ACCELERATOR_STATES, _ACCELERATOR_BLOCK = 64, 8


class Steps(NamedTuple):
    """Places in the tables of the forward pass."""

    start: Int[HostOrTraced, "*step"]  # the law that begins a segment, or CONTINUES
    matrix: Int[HostOrTraced, "*step"]
    likelihood: Int[HostOrTraced, "*step"]

    def take(self, index: np.ndarray) -> "Steps":
        return Steps._make(column[index] for column in self)


class Segments(NamedTuple):
    blocks: tuple[Steps, ...]  # [depth, block] by round; each round's products are numbered after the matrices so far
    slots: Steps  # [depth, lane]
    weights: Float[HostOrTraced, "depth lane"]


class Places(NamedTuple):
    """Of the steps that are left once blocks are taken as one."""

    step: Int[np.ndarray, " kept"]  # among those given; of a block, its first
    slot: Int[np.ndarray, " kept"]  # flat


def _block_length(lengths: np.ndarray, states: int) -> int | None:
    longest = int(lengths.max())
    if not for_cpu():
        return _ACCELERATOR_BLOCK if longest > 2 * _ACCELERATOR_BLOCK and states <= _ACCELERATOR_STATES else None
    pays = longest > _CPU_DEPTH and lengths.sum() < _CPU_LANES * longest and states <= _CPU_STATES
    return 2 ** ((longest.bit_length() - 1) // 2) if pays else None


def _in_blocks(
    steps: Steps, begins: Bool[np.ndarray, " step"], length: int, matrices: int, idle: int
) -> tuple[Steps, Steps, Bool[np.ndarray, " step"]]:
    """The distinct whole blocks; the steps with a block in the place of its first; and which of them to keep."""
    xp, index, segment = namespace(steps), np.arange(len(begins)), np.cumsum(begins) - 1
    starts = np.flatnonzero(begins)
    within, whole = index - starts[segment], (np.diff(starts, append=len(begins)) // length * length)[segment]
    opens = (within < whole) & (within % length == 0)
    members = index[opens, None] + np.arange(length)
    examples, kinds = distinct(steps.matrix[members], steps.likelihood[members])
    product = matrices + kinds[np.maximum(np.cumsum(opens) - 1, 0)]
    merged = Steps(steps.start, xp.where(opens, product, steps.matrix), xp.where(opens, idle, steps.likelihood))
    return steps.take(members[examples].T), merged, opens | (within >= whole)


def _pack(kinds: Int[np.ndarray, " step"], begins: Bool[np.ndarray, " step"]) -> tuple[np.ndarray, tuple[int, int]]:
    """Each step's slot, which it shares with its like in equal segments; and the shape of the slots."""
    starts = np.flatnonzero(begins)
    lengths = np.diff(starts, append=len(kinds))
    depth, lanes = int(lengths.max()), 0
    level, lane = np.empty_like(kinds), np.empty_like(kinds)
    for length in np.unique(lengths):
        members = starts[lengths == length, None] + np.arange(length)
        (examples, segment), in_a_lane = distinct(kinds[members]), depth // length
        level[members] = (segment % in_a_lane * length)[:, None] + np.arange(length)
        lane[members] = lanes + (segment // in_a_lane)[:, None]
        lanes += -(-len(examples) // in_a_lane)
    return level.astype(int) * lanes + lane, (depth, int(lanes))


def arrange(
    steps: Steps,
    begins: Bool[np.ndarray, " step"],
    weights: Float[HostOrTraced, " step"],
    *,
    blocking: tuple[int, int, int] | None = None,
) -> tuple[Segments, Places]:
    """`begins` marks the steps that have a start. Weights are the same throughout a segment.

    Without `blocking`, every step keeps a slot of its own, as smoothing needs. It gives the numbers of states and of
    matrices, and a likelihood that says nothing.
    """
    blocks: list[Steps] = []
    kept = np.arange(len(begins))
    states, matrices, idle = blocking or (0, 0, 0)
    while blocking and (length := _block_length(np.diff(np.flatnonzero(begins), append=len(begins)), states)):
        block, steps, keep = _in_blocks(steps, begins, length, matrices, idle)
        steps, begins, kept = steps.take(np.flatnonzero(keep)), begins[keep], kept[keep]
        blocks, matrices = [*blocks, block], matrices + block.matrix.shape[1]
        if for_cpu():
            break
    slot, shape = _pack(distinct(*steps)[1], begins)
    source = np.zeros(shape, int)  # a spare slot repeats the very first step, with no weight
    source.flat[slot] = np.arange(len(slot))
    summed = namespace(weights).bincount(slot, weights[kept], source.size, **_length(weights, source.size))
    return Segments(tuple(blocks), steps.take(source), summed.reshape(shape)), Places(kept, slot)


def _length(weights: HostOrTraced, size: int) -> dict[str, int]:
    return {} if namespace(weights) is np else {"length": size}
