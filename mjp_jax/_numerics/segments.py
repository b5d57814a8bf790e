"""Arranges the steps of hidden Markov models for the forward pass, so that nothing is computed twice and no lane idles.

A *segment* is a run of steps from a start, or from a state that is known for certain, and is independent of all others.
Distinct segments are laid end to end in the lanes of an array of *slots*. On an accelerator, a long segment is first
cut into *blocks*, whose matrices are multiplied side by side, and which then count as single steps: a parallel scan
(Blelloch 1990).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import HostOrTraced, namespace
from .._backend.platform import for_cpu
from .._backend.sizes import LEAST_ROOM, padded_to, work_size
from .distinct import distinct

CONTINUES = -1

# A block costs the states times as much as its steps would, which pays only while the device would idle.
_ACCELERATOR_STATES, _ACCELERATOR_BLOCK = 64, 8
_CELLS_IN_CACHE, _LEAST_LANES_FOR_VECTORS = 2**12, 32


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
    depth: Int[np.ndarray, ""] | None = None  # of the slots in use, if many are padding

    @property
    def work(self) -> int:
        return sum(each.matrix.size for each in self.blocks) + int(self.depth or self.slots.matrix.size)

    def suit_vectors(self, matrices: int) -> bool:
        """Whether so few steps share a matrix that each had better take its own vector through the series."""
        is_wide = self.weights.shape[1] >= _LEAST_LANES_FOR_VECTORS and not self.blocks
        return is_wide and matrices > max(LEAST_ROOM, self.weights.size / 3)


class Places(NamedTuple):
    """Of the steps that are left once blocks are taken as one."""

    step: Int[np.ndarray, " kept"]  # among those given; of a block, its first
    slot: Int[np.ndarray, " kept"]  # flat


def _needs_blocks(begins: Bool[np.ndarray, " step"], states: int) -> bool:
    longest = np.diff(np.flatnonzero(begins), append=len(begins)).max()
    return not for_cpu() and longest > 2 * _ACCELERATOR_BLOCK and states <= _ACCELERATOR_STATES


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


def _pack(
    kinds: Int[np.ndarray, " step"], begins: Bool[np.ndarray, " step"], most_lanes: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each step's level and lane, which it shares with its like in equal segments."""
    starts = np.flatnonzero(begins)
    lengths = np.diff(starts, append=len(kinds))
    by_length = [starts[lengths == length, None] + np.arange(length) for length in np.unique(lengths)[::-1]]
    found = [distinct(kinds[members]) for members in by_length]
    total = sum(len(examples) * members.shape[1] for members, (examples, _) in zip(by_length, found, strict=True))
    # A lane is at most a segment short of full.
    depth = max(lengths.max(), int(total / most_lanes) + lengths.max() * (total > most_lanes))
    place, end = np.empty(len(kinds), int), 0
    for members, (examples, segment) in zip(by_length, found, strict=True):
        length, room = members.shape[1], -end % depth
        later = np.maximum(np.arange(len(examples)) - room // length, -1)
        lane, turn = np.divmod(later, depth // length)
        if lane[-1] >= _LEAST_LANES_FOR_VECTORS:  # so that like gaps lie side by side, and need like series
            turn, lane = np.divmod(later, lane[-1] + 1)
        firsts = np.where(later < 0, end + length * np.arange(len(examples)), end + room + lane * depth + turn * length)
        place[members], end = firsts[segment, None] + np.arange(length), firsts.max() + length
    return place % depth, place // depth


def arrange(
    steps: Steps,
    begins: Bool[np.ndarray, " step"],
    weights: Float[HostOrTraced, " step"],
    *,
    blocking: tuple[int, int, int] | None = None,
    padded: bool = False,
) -> tuple[Segments, Places]:
    """`begins` marks the steps that have a start. Weights are the same throughout a segment.

    Without `blocking`, every step keeps a slot of its own, as smoothing needs. It gives the numbers of states and of
    matrices, and a likelihood that says nothing. If `padded`, like problems get the same shapes.
    """
    blocks: list[Steps] = []
    kept, (states, matrices, idle) = np.arange(len(begins)), blocking or (0, 0, 0)
    while blocking and _needs_blocks(begins, states):
        block, steps, keep = _in_blocks(steps, begins, _ACCELERATOR_BLOCK, matrices, idle)
        steps, begins, kept = steps.take(np.flatnonzero(keep)), begins[keep], kept[keep]
        block = Steps._make(padded_to(each, work_size(each.shape[1]), 1) for each in block) if padded else block
        blocks, matrices = [*blocks, block], matrices + block.matrix.shape[1]
    in_one_lane = padded and for_cpu() and len(begins) <= LEAST_ROOM
    in_cache = max(_CELLS_IN_CACHE // states**2, _LEAST_LANES_FOR_VECTORS) if blocking and for_cpu() else np.inf
    level, lane = _pack(distinct(*steps)[1], begins, 0.5 if in_one_lane else in_cache)
    shape = int(level.max()) + 1, int(lane.max()) + 1
    depth = np.array(shape[0], np.int32) if in_one_lane else None
    shape = (LEAST_ROOM, 1) if in_one_lane else (work_size(shape[0]), work_size(shape[1])) if padded else shape
    slot, source = level * shape[1] + lane, np.zeros(shape, int)  # a spare slot repeats the first step, with no weight
    source.flat[slot] = np.arange(len(slot))
    xp = namespace(weights)
    summed = xp.bincount(slot, weights[kept], source.size, **{} if xp is np else {"length": source.size})
    return Segments(tuple(blocks), steps.take(source), summed.reshape(shape), depth), Places(kept, slot)
