"""The Poisson series of each stage, cut after so many events, and two ways to carry a message through it."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._arrays import float_bits
from ..._engines.joint.product import Product, ProductSteps, Values, copies, cross_stage
from ..._engines.joint.walk import ListedSteps
from ..tables.alias import alias_table
from .chain import Chain, Logs, log

_ELEMENTS_AT_ONCE = 2**18
_MOST_EVENTS_IN_FLOAT32 = 500


def log_sum(logs: np.ndarray, axis: int) -> np.ndarray:
    peak = np.maximum(logs.max(axis, keepdims=True), np.finfo(float).min)
    return log(np.exp(logs - peak).sum(axis)) + peak.squeeze(axis)


def cut(chain: Chain, allowed: Float[np.ndarray, " subjects"]) -> tuple[np.ndarray, np.ndarray]:
    """Each stage's most events, such that the log chance of more is under `allowed`; and a bound on that log chance."""
    mean, depth = chain.mean_events, -allowed[chain.stages.subject]
    low = np.floor(mean).astype(int)
    high = np.ceil(mean + depth / 3 + np.sqrt(depth**2 / 9 + 2 * mean * depth)).astype(int) + 2  # Bernstein's bound

    def log_tail(events: np.ndarray) -> np.ndarray:
        """A geometric series from the first term left out, with Stirling's lower bound on the factorial."""
        k = events + 1
        return k * (1 + log(mean / k)) - mean - np.log(2 * np.pi * k) / 2 - np.log1p(-mean / (k + 1))

    while (high - low > 1).any():
        middle = (low + high + 1) // 2
        enough = log_tail(middle) <= -depth
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(mean > 0, high, chain.stages.is_jump), log_tail(high)


class Series(abc.ABC):
    """At position k of a stage the message is `stop[k] b + go[k] P message[k + 1]`, where b is that at its end."""

    log_floor = -np.inf  # what its arithmetic may lose at each event, relative to the largest value

    def __init__(self, chain: Chain, events: np.ndarray, log_tail: np.ndarray) -> None:
        self.chain, self.events, stages = chain, events, chain.stages
        # The closings come last, so that one comparison tells whether a walk has finished.
        order = np.argsort(np.isin(np.arange(len(stages)), stages.closings), kind="stable")
        self.stage = np.repeat(order, events[order] + 1)
        self.first = np.empty(len(stages), int)
        self.first[order] = np.cumsum(events[order] + 1) - (events[order] + 1)
        self.following = np.append(self.first[1:], 0)
        self.following[stages.closings] = self.first[stages.closings]

        self.log_stop, self.log_go = np.zeros(len(self.stage)), np.full(len(self.stage), -np.inf)
        gaps = np.flatnonzero(chain.mean_events > 0)
        for count in np.unique(events[gaps]):
            own = gaps[events[gaps] == count]
            terms = np.cumsum(np.log(chain.mean_events[own, None] / np.arange(1, count + 1)), 1)
            terms = np.pad(terms, [(0, 0), (1, 0)])
            tails = np.logaddexp.accumulate(terms[:, ::-1], 1)[:, ::-1]
            position = self.first[own, None] + np.arange(count + 1)
            self.log_stop[position], self.log_go[position[:, :-1]] = terms - tails, np.diff(tails)
        self.log_factor = chain.log_factor - chain.mean_events - self.log_stop[self.first]
        self.log_stop[self.first[stages.is_jump]], self.log_go[self.first[stages.is_jump]] = -np.inf, 0
        self.log_slack = chain.log_factor + np.logaddexp(log_tail, self.log_floor + log(events))

    @abc.abstractmethod
    def cross(self, stages: np.ndarray, later: Logs, keep: bool = False) -> tuple[Logs, Logs]:
        """The messages at the starts of some stages, and a bound on what they lack. `steps` needs `keep`."""

    @abc.abstractmethod
    def steps(self) -> ListedSteps | ProductSteps: ...

    @abc.abstractmethod
    def room(self) -> int:
        """Positions with padding, so that similar problems share compiled code."""

    def by_position(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, self.room() - len(self.stage))])


def live_shifts(chain: Chain) -> list[np.ndarray]:
    """For each hidden node, the differences of state, modulo its size, that some jump makes."""
    shifts = []
    for axis, moves in enumerate(chain.moves):
        source, target = np.nonzero(moves.any(tuple(set(range(moves.ndim - 1)) - {1 + axis})))
        shifts.append(np.unique((target - source) % moves.shape[-1]))
    return shifts


class ListedSeries(Series):
    """Lists every joint state's moves, and adds in logarithms and float64, so that nothing underflows."""

    def __init__(self, chain: Chain, events: np.ndarray, log_tail: np.ndarray) -> None:
        super().__init__(chain, events, log_tail)
        self._targets, chances = self.options(chain, slice(None))
        self._log_chances, self._messages = log(chances), np.empty((len(self.stage), chain.stay.shape[1]))

    @staticmethod
    def options(chain: Chain, kinds: int | slice) -> tuple[np.ndarray, np.ndarray]:
        """Targets [option, state], and their chances in some kinds of stage. The first option is to stay."""
        sizes, states = chain.stages.space.sizes, chain.stay.shape[1]
        numbers = np.arange(states).reshape(sizes)
        targets, chances = [numbers], [chain.stay[kinds]]
        for axis, (moves, shifts) in enumerate(zip(chain.moves, live_shifts(chain), strict=True)):
            own = np.arange(sizes[axis]).reshape(*[1] * (1 + axis), -1, *[1] * (len(sizes) - axis))
            for shift in shifts:
                targets.append(np.roll(numbers, -shift, axis))
                moved = np.take_along_axis(moves, (own + shift) % sizes[axis], -1)[..., 0]
                chances.append(np.broadcast_to(moved, (len(moved), *sizes))[kinds].reshape(chances[0].shape))
        return np.reshape(targets, (-1, states)), np.stack(chances, -2)

    def _weigh(self, position: np.ndarray, after: Logs, end: Logs) -> Float[np.ndarray, "positions options states"]:
        moves = self._log_chances[self.chain.stages.kind[self.stage[position]]] + after[:, self._targets]
        stop = (self.log_stop[position, None] + end)[:, None]
        return np.concatenate([stop, self.log_go[position, None, None] + moves], 1)

    def cross(self, stages: np.ndarray, later: Logs, keep: bool = False) -> tuple[Logs, Logs]:
        earlier, settled = later.copy(), np.ones(len(stages), bool)
        events, first = self.events[stages], self.first[stages]
        if keep:
            self._messages[first + events] = later
        for part in np.array_split(np.arange(len(stages)), -(-len(stages) * self._targets.size // _ELEMENTS_AT_ONCE)):
            for count in reversed(range(events[part].max(initial=0))):
                own = part[events[part] > count]
                after = earlier[own]
                earlier[own] = log_sum(self._weigh(first[own] + count, after, later[own]), 1)
                if keep:
                    self._messages[first[own] + count] = earlier[own]
                if count == 0:
                    settled[own] = (np.isneginf(after) == np.isneginf(earlier[own])).all(1)
        # Once another event brings no new state within reach, none ever will.
        hopeless = settled[:, None] & np.isneginf(earlier)
        slack = np.where(hopeless, -np.inf, (self.log_slack[stages] + later.max(1))[:, None])
        return earlier + self.log_factor[stages, None], slack

    def room(self) -> int:
        count, small = len(self.stage), 2**16 // self._targets.size
        unit = max(small, 2 ** max(count.bit_length() - 3, 0))
        return -(-count // unit) * unit

    def steps(self) -> ListedSteps:
        (count, states), options = self._messages.shape, 1 + len(self._targets)
        aliases, last = np.zeros((self.room(), states, options), np.int32), (self.first + self.events)[self.stage]
        for part in np.array_split(np.arange(count), min(count, -(-aliases[:count].size // _ELEMENTS_AT_ONCE))):
            logs = self._weigh(part, self._messages[np.minimum(part + 1, last[part])], self._messages[last[part]])
            weights = np.exp(logs - np.maximum(self._messages[part, None], np.finfo(float).min))
            table = alias_table(weights.swapaxes(0, 1).reshape(options, -1))
            aliases[part] = table.T.reshape(len(part), states, options)
        moves = np.pad(self._targets - np.arange(states) + states, [(1, 0), (0, 0)]).T
        ends = self.by_position((self.following[self.stage] - np.arange(count)) * states)
        tables = jax.device_put((aliases.reshape(-1), np.append(moves, ends).astype(np.int32)))
        return ListedSteps(tables[0], tables[1], options, states)


class ProductSeries(Series):
    """Multiplies by the nodes' own matrices, on the device and in plain numbers."""

    def __init__(self, chain: Chain, events: np.ndarray, log_tail: np.ndarray) -> None:
        self.log_floor = math.log(1e-30 if float_bits() == 32 else 1e-290)
        super().__init__(chain, events, log_tail)
        # Each event rounds the message, and over very many that would swamp the slow rates.
        self._doubled = float_bits() == 64 or chain.stages.by_subject(events).max() > _MOST_EVENTS_IN_FLOAT32
        with jax.enable_x64(bool(self._doubled)):
            self._product, self._chances = self._tables()
        self._values: Values = ()

    def _tables(self) -> tuple[Product, jax.Array]:
        product = Product(tuple(map(_to_device, self.chain.moves)), _to_device(self.chain.stay))
        return product, _to_device(self.by_position(np.exp([self.log_stop, self.log_go])))

    def cross(self, stages: np.ndarray, later: Logs, keep: bool = False) -> tuple[Logs, Logs]:
        if keep and not self._values:
            self._values = tuple(jnp.zeros((self.room(), later.shape[1])) for _ in copies(self._product.sizes))
        earlier, peak = later.copy(), later.max(1)
        for index in np.flatnonzero((self.events[stages] > 0) & (peak > -np.inf)):
            stage, kept = stages[index], self._values if keep else ()
            span = np.int32(self.first[stage]), np.int32(self.first[stage] + self.events[stage])
            with jax.enable_x64(bool(self._doubled)):
                end = _to_device(np.exp(later[index] - peak[index]))
                start, kept = cross_stage(self._product, self.chain.stages.kind[stage], span, self._chances, end, kept)
            self._values = kept or self._values
            earlier[index] = log(np.asarray(start, float)) + peak[index]
        slack = np.broadcast_to((self.log_slack[stages] + peak)[:, None], later.shape)
        return earlier + self.log_factor[stages, None], slack

    def room(self) -> int:
        return -(-len(self.stage) // 8) * 8

    def steps(self) -> ProductSteps:
        by_stage = (self.chain.stages.kind, self.first + self.events, self.following)
        columns = (jax.device_put(self.by_position(column[self.stage]).astype(np.int32)) for column in by_stage)
        product, chances = self._tables() if self._doubled else (self._product, self._chances)
        return ProductSteps(product, self._values, chances, *columns)


def _to_device(values: np.ndarray) -> jax.Array:
    return jax.device_put(values.astype(jnp.result_type(float)))
