"""How a node jumps: from a table, or from a function of its state and its parents' states.

`rates.at(...)` gives the `Exits` from some states in some context, and the samplers use nothing else. A state is
a tuple of integer arrays that broadcast: one array for a finite node, one for each species of a count node.

Under a smooth modulation, `Exits.bound` dominates the true exit rate `Exits.live`, and candidate jumps are
thinned. Otherwise the two are equal.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._backend.lanes import UNROLL_LIMIT, ByLane, fused_total, pointwise, positions, take, take_rows, total
from ..._backend.rng import Uniforms
from ..._numerics.categorical import Categorical, Wanted, Windows
from ..._numerics.weights import pick, safe_log
from ..status import CHANNELS_PER_NODE, Fault, at_node

State = tuple[Int[Array, "..."], ...]
Changes = Int[Array, "reactions species"] | Int[np.ndarray, "reactions species"]

Allowed = Callable[[Int[Array, "..."]], Bool[Array, "..."]]  # of channels, which for a finite node are targets

# While a first path is sought, a jump that the parents forbid costs this much log weight, in place of all of it.
PENALTY = 1e6


def same(first: State, second: State) -> Bool[Array, "..."]:
    return functools.reduce(jnp.logical_and, [a == b for a, b in zip(first, second, strict=False)])


def where(condition: Bool[Array, "..."], first: State, second: State) -> State:
    return tuple(jnp.where(condition, a, b) for a, b in zip(first, second, strict=True))


def as_argument(state: State, species: int) -> Int[Array, "..."]:
    """One state as users' functions take it: a scalar for a finite node (no species), else a vector of counts."""
    return jnp.stack(state[:species]) if species else state[0]


class When(NamedTuple):
    """A moment, as far as rates depend on it."""

    epochs: Int[Array, "rows calendars"] | None
    row: Int[Array, "..."]
    time: Float[Array, "..."] | None

    def epoch(self, calendar: Int[Array, ""]) -> Int[Array, "..."]:
        assert self.epochs is not None
        return take(self.epochs, self.row * self.epochs.shape[1] + calendar)


class TableHandle(NamedTuple):
    """What is fetched of one node, once, outside the loops. For rates from a function it is the calendar alone."""

    windows: Windows
    strides: Int[Array, " parents"]
    epoch_stride: Int[Array, ""]
    calendar: Int[Array, ""]
    typical: Float[Array, ""]
    fastest: Float[Array, ""]


class TableRates(eqx.Module):
    """The rate matrices of all finite nodes of one size, in rows [table, epoch, *parent states, from]."""

    table: Categorical
    first_row: Int[Array, " members"]
    strides: Int[Array, "members parents"]
    epoch_stride: Int[Array, " members"]
    calendar: Int[Array, " members"]
    typical: Float[Array, " members"]  # the mean positive exit rate
    fastest: Float[Array, " members"]
    modulated: bool = eqx.field(static=True)
    smooth = False
    changes = None
    lenient = False  # the table itself holds any penalties

    def handle(self, member: Int[Array, ""]) -> PyTree:
        columns = (self.strides, self.epoch_stride, self.calendar, self.typical, self.fastest)
        return TableHandle(self.table.open(self.first_row[member]), *(column[member] for column in columns))

    def at(self, handle: TableHandle, when: When, parents: Sequence[State], state: State) -> "TableExits":
        context = when.epoch(handle.calendar) * handle.epoch_stride if self.modulated else 0
        for position, parent in enumerate(parents):
            context = context + parent[0] * handle.strides[position]
        return TableExits(self, handle, context + state[0], state)

    def typical_exit(self, handle: TableHandle, when: When, parents: Sequence[State]) -> Float[Array, ""]:
        return handle.typical


class TableExits:
    def __init__(self, rates: TableRates, handle: TableHandle, row: Int[Array, "..."], state: State) -> None:
        self._rates, self._table, self._windows, self._row, self._state = rates, rates.table, handle.windows, row, state
        self.bound = self.live = rates.table.total(handle.windows, row)
        self.bounds = self.bound[None]  # one channel: leaving

    def unthinned(self, where: Bool[Array, "..."]) -> "TableExits":
        return self

    def by_channel(self) -> "ChannelExits":
        """With a channel for each target."""
        return ChannelExits(self._rates, self._state, self.rate((positions(self._table.width, self._row.ndim),)), None)

    def fire(self, chosen: Bool[Array, "1 ..."], uniforms: Uniforms) -> State:
        return where(chosen[0], self.jump(uniforms), self._state)

    def flow(self, weights: Float[Array, "states lanes"]) -> Float[Array, "states lanes"]:
        """Weights times the matrix in force, for exits from all states."""
        table, size, rows = self._table, self._table.width, self._windows.totals.offset + self._row
        if table.span == size and not isinstance(table.weights, ByLane):
            return jnp.matmul(take_rows(table.weights, size, rows[:, 0]).T, weights, precision="highest")
        first = jnp.broadcast_to(rows[0], weights.shape[1:])
        matrices = take_rows(table.weights, size * size, first // size).reshape(-1, size, size)
        return jnp.einsum("lst,sl->tl", matrices, weights, precision="highest")

    def rate(self, target: State, wanted: Wanted = None) -> Float[Array, "..."]:
        return self._table.weight(self._windows, self._row, target[0], wanted)

    def log_rate(self, target: State, wanted: Wanted = None) -> Float[Array, "..."]:
        return self._table.log_weight(self._windows, self._row, target[0], wanted)

    def jump(self, uniforms: Uniforms, wanted: Wanted = None) -> State:
        return (self._table.draw(self._windows, self._row, uniforms, wanted),)

    def leads_to(self, target: State) -> Bool[Array, "1 ..."]:
        return ~same(self._state, target)[None]

    def fault(self, node: Int[Array, ""]) -> Int[Array, "..."]:
        return jnp.zeros((), jnp.int32)  # tables are checked once, when they are built


class FunctionRates(eqx.Module):
    """Rates by channel: the reactions of a count node, or the target states of a finite one."""

    function: Callable  # (counts, *parents) -> [reaction], or (*parents) -> [from, to]
    factors: Float[Array, "epochs ..."] | None
    smooth_factor: Callable | None
    smooth_bound: Float[Array, "..."] | None
    calendar: Int[Array, " members"]
    traced_changes: Int[Array, "reactions species"] | None
    fixed_changes: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)
    parent_species: tuple[int, ...] = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    species: int = eqx.field(static=True)  # further columns of the changes are tallies
    lenient: bool = eqx.field(static=True, default=False)

    @property
    def changes(self) -> Changes | None:
        """None for a finite node."""
        return self.traced_changes if self.fixed_changes is None else np.array(self.fixed_changes, np.int32)

    @property
    def smooth(self) -> bool:
        return self.smooth_factor is not None

    def handle(self, member: Int[Array, ""]) -> PyTree:
        return self.calendar[member]

    def at(self, handle: Int[Array, ""], when: When, parents: Sequence[State], state: State) -> "ChannelExits":
        epoch = None if self.factors is None else when.epoch(handle)
        used = [parent[: max(species, 1)] for parent, species in zip(parents, self.parent_species, strict=False)]
        rates = pointwise(self._bounds, epoch, state, used)
        fractions = None
        if self.smooth:
            times, _ = jnp.broadcast_arrays(jnp.asarray(when.time), rates[0])
            rates = tuple(jnp.broadcast_to(rate, times.shape) for rate in rates)
            fractions = jnp.stack(pointwise(self._fractions, times, state[0]))
        return ChannelExits(self, state, jnp.stack(rates), fractions)

    def typical_exit(self, handle: Int[Array, ""], when: When, parents: Sequence[State]) -> Float[Array, "..."]:
        """The exit rate at one of each species, from where most count processes are absorbed."""
        ones = (jnp.int32(0),) if self.changes is None else (jnp.int32(1),) * self.changes.shape[1]
        return jnp.nan_to_num(self.at(handle, when, parents, ones).bound, posinf=0)

    def _own_row(self, values: Array, state: Int[Array, ""]) -> Float[Array, " channels"]:
        if self.changes is not None:
            return jnp.broadcast_to(values, (self.channels,))
        row = jnp.broadcast_to(values, (self.channels, self.channels))[state]
        return jnp.where(jnp.arange(self.channels) == state, 0, row)

    def _bounds(self, epoch: Int[Array, ""] | None, state: State, parents: Sequence[State]) -> tuple[Array, ...]:
        arguments = [as_argument(*pair) for pair in zip(parents, self.parent_species, strict=True)]
        if self.changes is not None:
            arguments.insert(0, as_argument(state, self.species))
        factors = [jnp.asarray(self.function(*arguments), float)]
        factors += [] if self.factors is None else [self.factors[epoch]]
        factors += [] if self.smooth_bound is None else [self.smooth_bound]
        # Unstacked, so that XLA cancels the user's own stacking and never lays channels along the fast axis.
        rows = [tuple(self._own_row(factor, state[0])) for factor in factors]
        return tuple(functools.reduce(jnp.multiply, own) for own in zip(*rows, strict=True))

    def _fractions(self, time: Float[Array, ""], state: Int[Array, ""]) -> tuple[Array, ...]:
        assert self.smooth_factor is not None and self.smooth_bound is not None
        factor = jnp.asarray(self.smooth_factor(time), float)
        return tuple(self._own_row(factor / jnp.where(factor == 0, 1, self.smooth_bound), state))


class ChannelExits:
    def __init__(
        self,
        rates: "Rates",
        state: State,
        bounds: Float[Array, "channels ..."],
        fractions: Float[Array, "channels ..."] | None,
    ) -> None:
        self._rates, self._state, self._fractions = rates, state, fractions
        self.bounds = bounds
        self.lives = bounds if fractions is None else bounds * jnp.minimum(fractions, 1)
        self.bound, self.live = total(bounds), total(self.lives)
        self._channel = positions(len(bounds), bounds.ndim - 1)

    def _targets(self) -> State:
        if self._rates.changes is None:
            return (self._channel,)
        changes = self._rates.changes.T
        return tuple(count + changes[i].reshape(self._channel.shape) for i, count in enumerate(self._state))

    def leads_to(self, target: State) -> Bool[Array, "channels ..."]:
        return same(self._targets(), target)

    def rate(self, target: State, wanted: Wanted = None) -> Float[Array, "..."]:
        """Reactions with the same net change add up."""
        return total(jnp.where(self.leads_to(target), self.lives, 0))

    def log_rate(self, target: State, wanted: Wanted = None) -> Float[Array, "..."]:
        log_rate = safe_log(self.rate(target))
        return jnp.maximum(log_rate, -PENALTY) if self._rates.lenient else log_rate

    def unthinned(self, where: Bool[Array, "..."]) -> "ChannelExits":
        """With the true rates in place of their bounds, for a jump that is known to happen."""
        if self._fractions is None:
            return self
        bounds, fractions = jnp.where(where, self.lives, self.bounds), jnp.where(where, 1, self._fractions)
        return ChannelExits(self._rates, self._state, bounds, fractions)

    def by_channel(self) -> "ChannelExits":
        return self

    def only(self, allowed: Allowed) -> "ChannelExits":
        """Without the jumps of the other channels. Their candidates that would be thinned away remain."""
        kept = allowed(self._channel)
        if self._fractions is None:
            return ChannelExits(self._rates, self._state, jnp.where(kept, self.bounds, 0), None)
        bounds = jnp.where(kept, self.bounds, self.bounds - self.lives)
        return ChannelExits(self._rates, self._state, bounds, jnp.where(kept, self._fractions, 0))

    def fire(self, chosen: Bool[Array, "channels ..."], uniforms: Uniforms) -> State:
        """The state after at most one chosen channel has fired, unless it is thinned away."""
        if self._fractions is not None:
            chosen = chosen & (uniforms[1] <= self._fractions)
        if isinstance(changes := self._rates.changes, np.ndarray) and len(changes) <= UNROLL_LIMIT:
            return tuple(
                sum((jnp.where(chosen[each], own[each], 0) for each in np.flatnonzero(own)), now + 0 * chosen[0])
                for now, own in zip(self._state, changes.T, strict=True)
            )
        pairs = zip(self._state, self._targets(), strict=True)
        return tuple(now + fused_total(jnp.where(chosen, then - now, 0)) for now, then in pairs)

    def jump(self, uniforms: Uniforms, wanted: Wanted = None) -> State:
        return self.fire(self._channel == pick(self.bounds, uniforms[0]), uniforms)

    def fault(self, node: Int[Array, ""]) -> Int[Array, "..."]:
        slack = 1 + 8 * jnp.finfo(self.bounds.dtype).eps  # a factor may touch its bound, up to rounding

        def word(channel: Array | int, bound: Array, fraction: Array | None, counts: Sequence[Array]) -> Array:
            def of(fault: Fault) -> Array:
                return fault.word + jnp.minimum(jnp.int32(channel), CHANNELS_PER_NODE - 1)

            if_fired = jnp.int32(0)
            if fraction is not None:
                if_fired = jnp.where((fraction >= 0) & (fraction <= slack), 0, of(Fault.BOUND_VIOLATED))
            if counts:
                if_fired = jnp.where(functools.reduce(jnp.bitwise_or, counts) < 0, of(Fault.NEGATIVE_COUNT), if_fired)
            found = jnp.where(bound < jnp.inf, jnp.where(bound > 0, if_fired, 0), of(Fault.NAN_RATE))
            return jnp.where(bound < 0, of(Fault.BAD_RATE), found)

        changes, fractions = self._rates.changes, self._fractions
        if len(self.bounds) > UNROLL_LIMIT or isinstance(changes, jax.Array):
            return at_node(word(self._channel, self.bounds, fractions, self._targets()).max(0), node)

        def of_channel(channel: int) -> Array:
            pairs = () if changes is None else zip(self._state, changes[channel], strict=True)
            changed = [count + change for count, change in pairs if change]
            return word(channel, self.bounds[channel], None if fractions is None else fractions[channel], changed)

        # Channel by channel, this fuses into the kernel that uses it.
        return at_node(functools.reduce(jnp.maximum, map(of_channel, range(len(self.bounds)))), node)


Rates = TableRates | FunctionRates
Exits = TableExits | ChannelExits
