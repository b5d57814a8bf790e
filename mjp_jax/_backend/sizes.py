"""Shapes are rounded up to a few sizes, so that like problems share compiled code. Padding never changes a draw."""

import math

import numpy as np

from .._arrays import HostOrTraced, is_traced

LEAST_ROOM = 128


def round_up(size: float) -> int:
    """The next of 16, 20, 24, 28, 32, 40, ..."""
    size = min(size, 2.0**40)
    power = 2 ** max(4, math.floor(math.log2(max(size, 1))))
    return next(step for step in range(power, 2 * power + 1, power // 4) if step >= size)


def work_size(count: int) -> int:
    """For what costs time even where it is padding."""
    return next((size for size in (0, 1, 2, 4, 8, 12, 16, 24, 32, 48) if size >= count), round_up(count))


def table_size(count: int) -> int:
    """For what costs next to nothing until it is read."""
    return max(LEAST_ROOM, 1 << (count - 1).bit_length()) if count <= 4096 else round_up(count)


def padded_to(array: HostOrTraced, size: int, axis: int = 0) -> HostOrTraced:
    """With its last element repeated. Under a trace the shape is in the code already, so padding would gain nothing."""
    if array is None or is_traced(array) or np.shape(array)[axis] in (0, size):
        return array
    return np.take(np.asarray(array), np.arange(size), axis, mode="clip")
