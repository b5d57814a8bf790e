"""How large the buffers are. Capacity never changes a draw; it only costs memory, and a compilation when it grows."""

from typing import NamedTuple

import numpy as np

from .._arrays import HostOrTraced, float_bits, is_traced
from .._backend.platform import whole_blocks
from .._backend.sizes import round_up
from .._build.layout import Layout
from .._build.schedule import blankets
from .._engines.problem.arrays import Virtual
from .._engines.status import Capacity
from .._run.growth import with_margin
from .._run.options import check_room

_LARGEST_ARRAY = 2**31 - 1  # buffers are read through 32-bit indices
_MOST_JUMPS = 2**26
_BATCH_RATIO, _NEGLIGIBLE_WORK = 4, 4096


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
    remedy = "check that the model does not explode, use fewer chains, particles or virtual jumps"
    check_room(needed, memory_limit, sizes, remedy)
    if any(
        max(f.per_jump // 3 * c.jumps, f.per_piece * c.pieces) > _LARGEST_ARRAY
        for f, c in zip(footprints, capacities, strict=True)
    ):
        raise ValueError(f"{sizes} need more memory than one array can address; use fewer chains or particles")
