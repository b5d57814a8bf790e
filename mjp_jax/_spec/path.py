"""The path of one process."""

import functools
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import (
    HostOrTraced,
    Numbers,
    Times,
    as_floats,
    as_integers,
    describe_first,
    is_traced,
    namespace,
    whole_number,
)
from .._engines.problem.paths import never
from .clock import Clock
from .cohort import Labels
from .models.process import Names, check_counts, check_states


class Path(eqx.Module):
    """A right-continuous step function, padded to a fixed capacity: `states[k]` holds from `times[k]`, for k up to
    `jumps`. A network's path is a dict of these by node.

    Leading axes, such as chain and draw, are allowed, and every method keeps them. Concrete paths answer in NumPy,
    with times in float64; traced ones answer in JAX.

    Examples:
        >>> path = mjp.Path.from_jumps([0, 1], [0, 1], t_max=3)
        >>> path.dwell().round(3).tolist(), int(path.state_at(2.0))
        ([1.0, 2.0], 1)
    """

    _ticks: Int[ArrayLike, "*batch slots"]
    states: Int[ArrayLike, "..."]
    jumps: Int[ArrayLike, "*batch"]
    _end: Int[ArrayLike, "*batch"]
    _clock: Clock = eqx.field(static=True)
    t_min: float = eqx.field(static=True)
    t_max: float = eqx.field(static=True)
    _size: int = eqx.field(static=True)  # the number of states; 0 for counts
    _species: Names = eqx.field(static=True, default=None)
    _tallies: dict[str, Int[ArrayLike, "*batch slots"]] | None = None  # kept by path_sampler under JumpCounts
    _intervals: tuple[Labels, Labels] | None = eqx.field(static=True, default=None)  # of a cohort's subjects

    @staticmethod
    def from_jumps(
        times: Times, states: Numbers, t_max: float, *, n_states: int | None = None, capacity: int | None = None
    ) -> "Path":
        """The path on [`times[0]`, `t_max`] in which `states[k]` holds from `times[k]`.

        States of shape [time, species] are counts. Finite states need `n_states` only if the largest is not visited.
        """
        times, states = as_floats(times, "times"), as_integers(states, "states")
        if is_traced(times, states, t_max):
            raise ValueError("Path.from_jumps needs concrete values; call it outside jit and vmap")
        if times.ndim != 1 or len(times) == 0 or states.ndim not in (1, 2) or len(states) != len(times):
            raise ValueError(
                f"give one state for each time, not times of shape {times.shape} and states of {states.shape}"
            )
        if not (
            (np.diff(times) > 0).all()
            and times[0] < t_max
            and times[-1] <= t_max
            and np.isfinite([times[0], t_max]).all()
        ):
            raise ValueError("times must be finite and increase strictly, from the start of the path to at most t_max")
        size = 0 if states.ndim == 2 else n_states or int(states.max()) + 1
        check_states(states, size, "states") if size else check_counts(states, "counts")
        real = np.concatenate([[True], (states[1:] != states[:-1]).reshape(len(states) - 1, states[0].size).any(1)])
        elapsed, states, jumps = times[real] - times[0], states[real], int(real.sum()) - 1
        padding = whole_number(jumps if capacity is None else capacity, "capacity", jumps) + 1 - jumps
        duration = float(t_max - times[0])
        clock = Clock.spanning(duration, np.stack([elapsed[:-1], elapsed[1:]], 1))
        ticks = np.concatenate([clock.to_ticks(elapsed), np.full(padding, never())])
        states = np.concatenate([states, np.zeros((padding, *states.shape[1:]), np.int32)])
        end = clock.to_ticks(np.array(duration))
        return Path(ticks, states, np.int32(jumps), end, clock, float(times[0]), float(t_max), size)

    def __getitem__(self, index: int | slice | np.ndarray | tuple) -> "Path":
        """Indexes the leading axes: `post.paths[chain, draw]`."""
        index = index if isinstance(index, tuple) else (index,)
        if len(index) > np.ndim(self.jumps) or any(part is Ellipsis for part in index):
            raise IndexError(f"this path has {np.ndim(self.jumps)} leading axes, and takes no ellipsis")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _arrays(self, *others: HostOrTraced) -> tuple[ModuleType, HostOrTraced, HostOrTraced, HostOrTraced]:
        xp = namespace(self, others)
        return xp, xp.asarray(self._ticks), xp.asarray(self.states), xp.asarray(self._end)[..., None]

    def _elapsed(self) -> HostOrTraced:
        xp, ticks, _, end = self._arrays()
        return self._clock.to_elapsed(xp.minimum(ticks, end))

    @property
    def capacity(self) -> int:
        """The most jumps that the arrays can hold."""
        return np.shape(self._ticks)[-1] - 2

    @property
    def times(self) -> Float[ArrayLike, "*batch slots"]:
        """The start, then the times of the jumps, padded with `t_max`."""
        return self.t_min + self._elapsed()

    def state_at(self, times: Times) -> Int[ArrayLike, "..."]:
        """The state at one time, or at each of an array of times."""
        times = as_floats(times, "times")
        xp, ticks, states, end = self._arrays(times)
        wanted = self._clock.to_ticks(times.reshape(-1) - self.t_min)
        if not is_traced(wanted, end) and (bad := ~(wanted >= 0) | (wanted > end.max() * (1 + 1e-6))).any():
            raise ValueError(f"times must lie in the path's interval, but {describe_first(times.reshape(-1), bad)}")
        search = xp.vectorize(lambda own: xp.searchsorted(own, wanted, side="right"), signature="(n)->(m)")
        slots = search(ticks) - 1
        found = xp.take_along_axis(states, slots if self._size else slots[..., None], axis=ticks.ndim - 1)
        return found.reshape(ticks.shape[:-1] + times.shape + states.shape[ticks.ndim :])

    def _indicators(self) -> HostOrTraced:
        if not self._size:
            raise ValueError("counts have no finite list of states; use time_average, or sufficient_statistics")
        return self._arrays()[2][..., None] == np.arange(self._size)

    def dwell(self) -> Float[ArrayLike, "*batch states"]:
        """The time spent in each state."""
        durations = namespace(self).diff(self._elapsed())
        return (durations[..., None] * self._indicators()[..., :-1, :]).sum(-2)

    def transition_counts(self) -> Int[ArrayLike, "*batch states states"]:
        """The number of jumps [from, to]."""
        xp, visits = namespace(self), self._indicators().astype(np.int32)
        real = np.arange(self.capacity + 1) < xp.asarray(self.jumps)[..., None]
        einsum = np.einsum if xp is np else functools.partial(jnp.einsum, precision="highest")
        return einsum("...ka,...kb->...ab", visits[..., :-1, :] * real[..., None], visits[..., 1:, :])

    def time_average(self, edges: Times | None = None) -> Float[ArrayLike, "..."]:
        """The mean state over the whole interval, or over each stretch between successive `edges`."""
        xp, ticks, states, _ = self._arrays(edges)
        elapsed = self._elapsed()
        cuts = elapsed[..., [0, -1]] if edges is None else as_floats(edges, "edges") - self.t_min
        clipped = xp.clip(elapsed[..., None, :], cuts[..., :-1, None], cuts[..., 1:, None])
        shares = xp.diff(clipped) / xp.diff(cuts)[..., None]
        values = xp.moveaxis(states[..., None] if self._size else states, -1, 0)[..., None, :-1]
        means = xp.moveaxis((shares * values).sum(-1), 0, -1)
        means = means if edges is not None else xp.squeeze(means, ticks.ndim - 1)
        return means[..., 0] if self._size else means

    def _on_clock(self, clock: Clock, capacity: int) -> tuple[Array, Array]:
        """Ticks and states [slot, width] of a single path, on another clock and with at least as much room."""
        xp, ticks, states, _ = self._arrays()
        if clock != self._clock:
            slot = np.arange(len(ticks))
            moved = clock.to_ticks(self._elapsed())
            # Jumps that fall on one tick of the new clock are kept apart.
            running_max = np.maximum.accumulate if xp is np else jax.lax.cummax
            ticks = xp.where(slot <= self.jumps, running_max(moved - slot) + slot, never())
        padding = (0, capacity - self.capacity)
        return jnp.pad(ticks, padding, constant_values=never()), jnp.pad(
            states.reshape(len(ticks), -1), [padding, (0, 0)]
        )


AnyPath = Path | dict[str, Path]  # of one process, or of a network by node
