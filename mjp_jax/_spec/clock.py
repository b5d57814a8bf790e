"""The map between a problem's times and integer ticks.

Floats near a Unix time, or within 1e-9 of each other, cannot be told apart in float32, and hundreds of chains make
ties certain. So time is counted in ticks from each subject's start: 2**30 of them over the longest interval in
float32, and 2**52 in float64. A gap between observations that would get too few ticks is given shorter ones.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arrays import HostOrTraced, float_bits, is_traced, namespace
from .._engines.problem.arrays import Ruler

LEAST_TICKS_IN_GAP = 2**12
_MOST_STRETCHED_GAPS = 2**17


def longest_interval() -> float:
    """A time must leave room for its product with a rate."""
    return 1e30 if float_bits() == 32 else 1e290


@dataclasses.dataclass(frozen=True)
class Clock:
    """Segment k starts at `ticks[k]`, which is `elapsed[k]` after the start, and has ticks of `tick_length[k]`."""

    ticks: tuple[int, ...]
    elapsed: tuple[float, ...]
    tick_length: tuple[float, ...]

    @staticmethod
    def spanning(duration: HostOrTraced, gaps: np.ndarray | None = None) -> "Clock":
        """`gaps` has a row (from, to) for each pair of successive observations, as elapsed times."""
        # A power of two, so that float32 and float64 arithmetic put a time on the same tick.
        bits = 30 if float_bits() == 32 else 52
        if is_traced(duration):
            tick: HostOrTraced = jnp.ldexp(1.0, jnp.frexp(lax.stop_gradient(duration))[1] - bits)
            return Clock((0,), (0.0,), (tick,))
        tick = 2.0 ** (math.frexp(duration)[1] - bits)
        gaps = np.zeros((0, 2)) if gaps is None else gaps
        widths = gaps[:, 1] - gaps[:, 0]
        short = gaps[(widths > 0) & (widths < LEAST_TICKS_IN_GAP * tick)]
        edges = np.unique(np.append(short, 0.0))
        if len(edges) > _MOST_STRETCHED_GAPS:
            raise ValueError(
                f"{len(short)} pairs of observations are too close for float32 to keep apart; "
                "turn on float64 with jax.config.update('jax_enable_x64', True)"
            )
        depth = np.zeros(len(edges), int)
        np.add.at(depth, np.searchsorted(edges, short[:, 0]), 1)
        np.add.at(depth, np.searchsorted(edges, short[:, 1]), -1)
        lengths = np.diff(edges)
        counts = np.where(np.cumsum(depth)[:-1] > 0, LEAST_TICKS_IN_GAP, np.ceil(lengths / tick)).astype(np.int64)
        return Clock((0, *np.cumsum(counts).tolist()), tuple(edges.tolist()), (*(lengths / counts).tolist(), tick))

    def to_ticks(self, elapsed: HostOrTraced) -> HostOrTraced:
        xp = namespace(elapsed, self.tick_length[-1])
        ticks, starts, lengths = (xp.asarray(column) for column in (self.ticks, self.elapsed, self.tick_length))
        segment = xp.maximum(xp.searchsorted(starts, elapsed, side="right") - 1, 0)
        return ticks[segment] + xp.round((elapsed - starts[segment]) / lengths[segment]).astype(int)

    def _segment(self, ticks: HostOrTraced) -> HostOrTraced:
        xp = namespace(ticks)
        return xp.searchsorted(xp.asarray(self.ticks), ticks, side="right") - 1

    def to_elapsed(self, ticks: HostOrTraced) -> HostOrTraced:
        if len(self.ticks) == 1:
            return ticks * self.tick_length[0]
        xp, segment = namespace(ticks), self._segment(ticks)
        first, starts, lengths = (
            xp.asarray(column)[segment] for column in (self.ticks, self.elapsed, self.tick_length)
        )
        return starts + (ticks - first) * lengths

    def tick_length_before(self, ticks: HostOrTraced) -> HostOrTraced:
        xp = namespace(ticks, self.tick_length[-1])
        lengths = xp.asarray(self.tick_length)
        return lengths if len(lengths) == 1 else lengths[self._segment(xp.maximum(ticks - 1, 0))]

    def ruler(self) -> Ruler:
        return Ruler._make(map(namespace(self.tick_length[-1]).array, (self.ticks, self.elapsed, self.tick_length)))
