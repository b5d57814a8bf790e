"""The ways to sum the paths out, with what each would cost. The times are rough, from one core of a CPU."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from ..._arrays import float_bits
from ..._engines.joint.process import Plan
from ..._engines.joint.product import copies
from ..._engines.problem.arrays import Problem
from ..._engines.status import Fault, decode
from ..faults import raise_on_fault
from ..layout import Layout
from .chain import Chain, Stages
from .messages import Messages, OutOfReach, first_allowance, suits_matrices
from .series import ListedSeries, ProductSeries, Series, cut, live_shifts
from .space import MOST_DENSE_STATES, joint_space

MOST_JOINT_STATES = 2**26
_MOST_INDICES = 2**31 - 1
_NANOSECOND = 1e-9

_Dense = TypeVar("_Dense")


class Route(NamedTuple):
    series: type[Series] | None  # None for dense matrices
    set_up: float  # in seconds, with compilation
    draw: float  # seconds for a path of every subject
    most_positions: float = math.inf


def least_seconds(layout: Layout, memory_limit: float) -> float:
    """A low guess at any route's set-up, which spares listing the rates of many joint states in vain."""
    space = joint_space(layout)
    if space.states <= MOST_DENSE_STATES:
        return 0.0
    cells = space.states * (
        12 + layout.typical_rates[list(space.hidden)].sum() * layout.horizon.sum() * layout.clock.tick_length[-1]
    )
    return math.inf if 4 * cells > memory_limit else 4 * _NANOSECOND * cells * len(space.hidden)


def plain_first(kernel: Callable[..., tuple[_Dense, Array]], problem: Problem, plan: Plan) -> tuple[_Dense, Array]:
    """`kernel(problem, plan, guarded)` gives a fault word too. Guarded numbers are compiled only after an underflow."""
    found = kernel(problem, plan, False)
    return kernel(problem, plan, True) if decode(int(found[1]))[0] == Fault.UNDERFLOW else found


class Routes:
    """For a concrete problem. Raises `OutOfReach` if even its rates do not fit."""

    def __init__(self, layout: Layout, problem: Problem, memory_limit: float) -> None:
        self.stages, self._memory_limit = Stages(layout), memory_limit
        if 8 * self.stages.elements() > memory_limit:
            raise OutOfReach(
                f"{len(self.stages):,} stages on {self.stages.space.states:,} joint states are over the memory limit"
            )
        self.chain = Chain.of(self.stages, problem)

    @functools.cached_property
    def jumps(self) -> np.ndarray:
        """A guess at each subject's true jumps, which are far fewer than its events if the fast states are brief."""
        chain, states = self.chain, self.stages.space.states
        events, longest = self.stages.by_subject(chain.mean_events), np.argmax(chain.mean_events)
        if states > MOST_DENSE_STATES or events.max() < 100:
            return events
        targets, chances = ListedSeries.options(chain, self.stages.kind[longest])
        matrix = np.zeros((states, states))
        matrix[np.arange(states), targets[1:]] = chances[1:]
        leaving = matrix.sum(1)
        occupied = np.linalg.solve((np.eye(states) + events.max() * (np.diag(leaving) - matrix)).T, np.ones(states))
        return events * (occupied @ leaving) / states

    def cheapest_first(self, draws: float) -> list[Route]:
        """With no draws to make, a product keeps none of its vectors."""
        chain, stages, size = self.chain, self.stages, float_bits() // 8
        sizes, states, nodes = stages.space.sizes, stages.space.dense_states, stages.layout.nodes
        events = stages.by_subject(chain.mean_events)
        steps = (events + 3 * np.sqrt(events)).sum() + len(stages) - 2 * len(events)
        routes = []
        if events.max() * states < _MOST_INDICES and not stages.space.tallies:
            terms = cut(chain, first_allowance(chain))[0] + 1
            cells, turns = terms.sum() * states, stages.by_subject(terms).max()
            options = 2 + sum(map(len, live_shifts(chain)))
            most = min(self._memory_limit / (8 * states * (options + 2) + 100), _MOST_INDICES / (states * options))
            in_turn = terms.max() + len(stages) / 3 if suits_matrices(stages) else turns
            set_up = 100 * cells * options + 3e4 * in_turn
            routes.append(Route(ListedSeries, 1 + _NANOSECOND * set_up, _NANOSECOND * steps * (15 + 3 * nodes), most))
            if states > 1:
                most = min(self._memory_limit / (1.2 * size * len(copies(sizes))), _MOST_INDICES) / states
                most = most if draws else _MOST_INDICES * 16 / states  # some minutes' work
                set_up = cells * sum(4 + each / 20 for each in sizes) + 3e4 * turns + 3e5 * len(stages)
                step = 60 + sum(20 + 1.5 * each for each in sizes)
                routes.append(Route(ProductSeries, 3 + _NANOSECOND * set_up, _NANOSECOND * steps * step, most))
        matrices = 60 * len(stages.kind_row) + 12 * len(np.unique(stages.length))
        if states <= MOST_DENSE_STATES and size * matrices * states**2 <= self._memory_limit:
            set_up = matrices * states**3 / 20 + 10 * len(stages) * states**2
            jumps = (self.jumps + 3 * np.sqrt(self.jumps) + 1).sum()
            # Under several regimes each lane fetches its own matrices, which tallies make large.
            per_cell = 30 if stages.space.tallies and len(stages.kind_row) > 1 else 2
            draw = len(stages) * (25 + 5 * states) + jumps * (250 + 60 * states + per_cell * states**2)
            routes.append(Route(None, (3 if draws else 1.5) + _NANOSECOND * set_up, _NANOSECOND * draw))
        return sorted(routes, key=lambda route: route.set_up + draws * route.draw)

    def solve(
        self, routes: list[Route], dense: Callable[[], tuple[_Dense, Array]] | None, *, keep: bool
    ) -> Messages | _Dense:
        """By the first of the routes that can serve. `dense` takes the dense one, and gives a fault word too."""
        reason, fault = None, 0
        for route in routes:
            if route.series is None and dense is not None:
                result, word = dense()
                if decode(fault := int(word))[0] != Fault.UNDERFLOW:
                    raise_on_fault(self.stages.layout, fault)
                    return result
            if route.series is None:
                continue
            try:
                return Messages.of(self.chain, route.series, route.most_positions, keep=keep)
            except OutOfReach as error:
                reason = reason or str(error)  # without the frames, which hold large arrays
        raise_on_fault(self.stages.layout, fault)
        raise OutOfReach(reason or "its rates are too far apart for so many joint states")
