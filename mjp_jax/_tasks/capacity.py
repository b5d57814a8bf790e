"""How large the buffers are. Capacity never changes a draw; it only costs memory, and a compilation when it grows."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._arrays import HostOrTraced, float_bits, is_traced
from .._backend.platform import whole_blocks
from .._build.layout import Layout
from .._build.schedule import blankets
from .._engines.problem.arrays import Virtual
from .._engines.status import Capacity

DEFAULT_MEMORY_LIMIT = 4 * 2**30
_LARGEST_ARRAY = 2**31 - 1  # buffers are read through 32-bit indices
_MOST_JUMPS = 2**26
_BATCH_RATIO, _NEGLIGIBLE_WORK = 4, 4096

# Capacities that have been compiled, by the shapes of the problem, so that a similar call can use them again.
_COMPILED: dict[Hashable, set[Capacity]] = {}


def round_up(size: float) -> int:
    """The next of 16, 20, 24, 28, 32, 40, ..., so that similar problems share compiled code."""
    size = min(size, 2.0**40)
    power = 2 ** max(4, math.floor(math.log2(max(size, 1))))
    return next(step for step in range(power, 2 * power + 1, power // 4) if step >= size)


def with_margin(mean: float) -> int:
    """Room for the largest of many counts that are somewhat more spread than Poisson."""
    return round_up(1.15 * mean + 8 * math.sqrt(mean) + 10)


def expected_jumps(layout: Layout) -> np.ndarray:
    """A rough guess [node, subject]."""
    return layout.typical_rates[:, None] * layout.subjects.durations


def batch_subjects(layout: Layout) -> tuple[np.ndarray, ...]:
    """Subjects of like length. Each batch has its own buffers and loops, so a long subject slows only its own."""
    cost = layout.rows_by_subject() + expected_jumps(layout).max(0) + 4
    left, batches = np.argsort(-cost, kind="stable").astype(np.int32), []
    while len(left):
        longest = cost[left[0]]
        # Another batch means another compilation, which a little idle work does not pay for.
        worthwhile = len(left) * longest > max(3 * cost.sum(), _NEGLIGIBLE_WORK)
        count = int((cost[left] * _BATCH_RATIO >= longest).sum()) if worthwhile else len(left)
        batches.append(np.sort(left[:count]))
        left = left[count:]
    return tuple(batches)


def estimate(layout: Layout, batch: np.ndarray, virtual: Virtual, seen: np.ndarray | None = None) -> Capacity:
    """A capacity for the Gibbs sampler. `seen` is each node's number of jumps in a pilot run."""
    duration = layout.subjects.durations[batch].max()
    jumps = np.maximum(expected_jumps(layout)[:, batch].max(1), 0 if seen is None else seen)
    slope, base, floor, _ = (np.zeros(layout.nodes) if is_traced(column) else np.asarray(column) for column in virtual)
    spare = np.maximum(np.maximum(slope, 0) * jumps + base * duration, floor * duration)
    rows = int(layout.rows_by_subject()[batch].max())
    around = max(jumps[blanket].sum() + spare[blanket[0]] for blanket in blankets(layout.graph.parents))
    boosted = 0 if layout.timeline.boost is None else rows
    return Capacity(with_margin(jumps.max()), round_up(whole_blocks(with_margin(around + boosted) + rows)))


def grow(capacity: Capacity, jumps: int, pieces: int) -> Capacity:
    pairs = zip(capacity, (jumps, pieces), strict=True)
    return Capacity(*(size if size >= needed else round_up(1.4 * needed) for size, needed in pairs))


def reuse(signature: Hashable, wanted: Capacity) -> Capacity:
    """A compiled capacity that is not much larger than wanted, if there is one."""
    close = [
        known
        for known in _COMPILED.get(signature, ())
        if all(0.8 * w <= k <= 4 * w for k, w in zip(known, wanted, strict=True))
    ]
    return min(close, default=wanted)


def remember(signature: Hashable, capacity: Capacity, outgrown: Capacity) -> None:
    known = _COMPILED.setdefault(signature, set())
    known.discard(outgrown)
    known.add(capacity)


class Footprint(NamedTuple):
    """Array elements for each unit of capacity."""

    per_jump: int
    per_piece: int
    fixed: int = 0

    @staticmethod
    def of(layout: Layout, lanes: int, lanes_at_once: int, columns: int) -> "Footprint":
        """`columns` is what the method keeps for each piece of each lane: particles, or states."""
        width = layout.width
        slots = max(map(len, blankets(layout.graph.parents)))
        # A chunk keeps the paths that it started from, in case it must be run again.
        return Footprint(3 * layout.nodes * (1 + width) * lanes, (4 + (slots + 1) * width + columns) * lanes_at_once)

    def bytes(self, capacity: Capacity) -> int:
        return (self.per_jump * capacity.jumps + self.per_piece * capacity.pieces + self.fixed) * float_bits() // 8

    def jump_limit(self, memory_limit: float) -> HostOrTraced:
        return np.int32(min(memory_limit * 8 / float_bits() / self.per_jump, _MOST_JUMPS))


def check_memory(footprints: list[Footprint], capacities: list[Capacity], memory_limit: float) -> None:
    needed = sum(footprint.bytes(capacity) for footprint, capacity in zip(footprints, capacities, strict=True))
    jumps, pieces = np.max(capacities, 0)
    sizes = f"paths of up to {jumps:,} jumps on grids of up to {pieces:,} points"
    if needed > memory_limit:
        raise ValueError(
            f"{sizes} need about {needed / 2**30:.3g} GiB of memory, over the limit of {memory_limit / 2**30:.3g} GiB; "
            "check that the model does not explode, use fewer chains, particles or virtual jumps, or raise "
            "memory_limit (in bytes)"
        )
    if any(
        max(f.per_jump // 3 * c.jumps, f.per_piece * c.pieces) > _LARGEST_ARRAY
        for f, c in zip(footprints, capacities, strict=True)
    ):
        raise ValueError(f"{sizes} need more memory than one array can address; use fewer chains or particles")
