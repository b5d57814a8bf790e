"""Tables of many small sets of nodes, from few passes over the rows.

Neighbouring nodes are packed into blocks. One pass tabulates some blocks together, and that table is summed down to
every set of nodes that lies within them.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from .graphs import Parents

_MOST_CELLS, _MOST_IN_BLOCK = 2**20, 256


def _blocks(nodes: Sequence[int], sizes: Sequence[int], most_states: float) -> list[list[int]]:
    blocks: list[list[int]] = []
    for node in nodes:
        if not blocks or math.prod(sizes[other] for other in (*blocks[-1], node)) > most_states:
            blocks.append([])
        blocks[-1].append(node)
    return blocks


def crosstabs(
    states: Int[np.ndarray, "node row"],
    sizes: Sequence[int],
    sets: Sequence[Parents],
    *,
    weights: Float[np.ndarray, " row"] | None = None,
    kinds: tuple[Int[np.ndarray, " row"], int] | None = None,
) -> Iterator[tuple[Parents, Float[np.ndarray, "kind setting"]]]:
    """For each set, in any order, the weight of the rows of each kind in each joint state of its nodes."""
    kind, kind_count = kinds or (np.zeros(states.shape[1], np.int32), 1)
    # Summing a table down should cost no more than the pass that fills it.
    most_states = (min(max(len(kind), 4096), _MOST_CELLS) / kind_count) ** (1 / max(1, *map(len, sets)))
    blocks = _blocks(sorted(set().union(*sets)), sizes, min(most_states, _MOST_IN_BLOCK))
    block_of = {node: index for index, block in enumerate(blocks) for node in block}
    shapes = [[sizes[node] for node in block] for block in blocks]
    widths = [math.prod(shape) for shape in shapes]
    codes = [
        np.ravel_multi_index(states[block], shape).astype(np.int16) for block, shape in zip(blocks, shapes, strict=True)
    ]

    @functools.cache
    def summing(block: int, kept: Parents) -> Float[np.ndarray, "kept joint"]:
        joint = np.indices(shapes[block]).reshape(len(shapes[block]), -1)
        own = np.ravel_multi_index(joint[[blocks[block].index(node) for node in kept]], [sizes[node] for node in kept])
        return (np.arange(own.max() + 1)[:, None] == own).astype(float)

    def sum_down(table: np.ndarray, left: Parents, within: list[Parents]) -> Iterator[tuple[Parents, np.ndarray]]:
        """The table is [done, the blocks that are left]; sets that agree on the next block share its sum."""
        if not left:
            yield within[0], table.reshape(kind_count, -1)
            return
        by_part: dict[Parents, list[Parents]] = {}
        for nodes in within:
            by_part.setdefault(tuple(node for node in nodes if block_of[node] == left[0]), []).append(nodes)
        table = table.reshape(-1, widths[left[0]], math.prod(widths[block] for block in left[1:]))
        for part, own in by_part.items():
            is_whole = len(part) == len(blocks[left[0]])
            yield from sum_down(table if is_whole else summing(left[0], part) @ table, left[1:], own)

    by_blocks: dict[Parents, list[Parents]] = {}
    for nodes in sets:
        by_blocks.setdefault(tuple(dict.fromkeys(block_of[node] for node in nodes)), []).append(nodes)
    for touched, within in by_blocks.items():
        cell = kind.astype(np.int32)
        for block in touched:
            cell *= widths[block]
            cell += codes[block]
        cells = kind_count * math.prod(widths[block] for block in touched)
        yield from sum_down(np.bincount(cell, weights, cells).astype(float, copy=False), touched, within)
