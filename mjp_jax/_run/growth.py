"""Buffers that grow. Capacity never changes a draw, so work that overflowed is done again, larger, with the same keys.

Cutting a path short would change its law, and so would drawing it again with other random numbers.
"""

import math
from collections.abc import Callable, Hashable
from typing import TypeVar

from .._backend.sizes import round_up
from .._engines.status import Capacity, Status

_Size = TypeVar("_Size")
_Result = TypeVar("_Result")

# Capacities that have been compiled, by the shapes of the problem, so that a similar call can use them again.
_COMPILED: dict[Hashable, set[Capacity]] = {}


def with_margin(mean: float) -> int:
    """Room for the largest of many counts that are somewhat more spread than Poisson."""
    return round_up(1.15 * mean + 8 * math.sqrt(mean) + 10)


def until_it_fits(attempt: Callable[[_Size], tuple[_Result, _Size]], size: _Size) -> tuple[_Result, _Size]:
    """`attempt` gives its result with the size that it wants next, which is the same if all is well."""
    while True:
        result, wanted = attempt(size)
        if wanted == size:
            return result, size
        size = wanted
        del result


def grow(capacity: Capacity, status: Status) -> Capacity:
    pairs = zip(capacity, (int(status.jumps), int(status.pieces)), strict=True)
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
