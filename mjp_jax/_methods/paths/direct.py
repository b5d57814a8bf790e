"""Independent draws of whole paths from the joint chain's backward messages."""

import dataclasses
import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._arrays import is_traced
from ..._backend.compiling import Effort, jit
from ..._backend.devices import Blocks, lanes_per_block
from ..._backend.platform import whole_blocks
from ..._backend.sizes import round_up
from ..._build.bind import bind
from ..._build.faults import raise_on_fault
from ..._build.joint.messages import Messages, OutOfReach
from ..._build.joint.plan import make_plan
from ..._build.joint.routes import MOST_JOINT_STATES, Routes, least_seconds, plain_first
from ..._build.joint.space import MOST_DENSE_STATES, joint_space, obstacle_to_joint
from ..._build.layout import Layout
from ..._engines.joint.bridges import Bridges, draw_paths, make_bridges
from ..._engines.joint.process import Plan
from ..._engines.joint.walk import Walk
from ..._engines.problem.arrays import Problem
from ..._engines.problem.paths import Paths
from ..._engines.status import Capacity, Status
from ..._errors import ImpossibleEvidenceError
from ..._run.compiled import Capacities, CompiledChains, Record
from ..._run.growth import with_margin
from ..._run.options import DEFAULT_MEMORY_LIMIT
from ..._run.store import Choices, Snapshot
from ..._tasks import capacity as sizing
from ..._tasks.sampler import Carry, TaskSampler
from ..._tasks.task import Task
from ..method import Request
from .conditional_smc import ConditionalSMC
from .ffbs import FFBS
from .pgas import PGAS
from .update import PathKernel, PathMethod, Turn, Update

_MOST_STATES_FORECAST = 256  # up to here, walking on after the last observation beats simulating
_DRAWS_OF_A_KERNEL = 10_000  # what a user's own loop is taken to make
_KERNEL_SET_UP = 1.02  # of which a second is compilation; a kernel may be built anew at every step
_FILTER_OVER_SWEEP = 4  # in time; under JumpCounts the other choice is ConditionalSMC
_BRIEF_STEPS = 48  # a default run of such walks is over sooner than it is compiled


@jit
def _make_bridges(problem: Problem, plan: Plan, guarded: bool) -> tuple[Bridges, Array]:
    return (bridges := make_bridges(problem, plan, guarded)), bridges.fault


class Direct(PathMethod):
    """Independent exact draws, with no warm-up (Hobolth and Stone 2009, over many intervals).

    For finite models whose hidden nodes have few enough joint states.

    Examples:
        >>> method = mjp.Direct()
    """

    def _obstacle(self, request: Request) -> str | None:
        if obstacle := obstacle_to_joint(request.layout, MOST_JOINT_STATES):
            return _refusal(request, obstacle)
        if request.target is not None and obstacle_to_joint(request.layout, MOST_DENSE_STATES):
            return _refusal(request, "it needs known rates")
        if request.target is not None:
            return "Direct needs known rates; in fit, use MarginalNUTS, which draws its paths in the same way"
        if request.virtual is not None:
            return "Direct has no virtual jumps to choose; leave virtual out"
        return None

    @classmethod
    def _suggested(cls, request: Request) -> "Direct | None":
        if request.order != "fixed" or cls()._obstacle(request):
            return None
        if request.task is None and is_traced(request.layout.models, request.layout.marks, jnp.zeros(())):
            return None
        most_seconds = _sweep_seconds(request) * (_FILTER_OVER_SWEEP if request.layout.has_tallies else 1)
        if least_seconds(request.layout, _memory_limit(request)) > most_seconds or _has_tied_cycle(request.layout):
            return None
        try:
            return _Ready(_prepare(request, most_seconds))
        except ImpossibleEvidenceError:
            raise
        except ValueError:
            return None  # a sweep may never meet the state whose rates are at fault; if it does, it says so

    def _prepared(self, request: Request) -> "_Prepared":
        try:
            return _prepare(request, math.inf)
        except OutOfReach as error:
            raise ValueError(_refusal(request, str(error))) from None

    def _update(self, request: Request) -> Update:
        return self._prepared(request).update

    def _sampler(self, request: Request, task: Task) -> TaskSampler:
        return _DirectSampler(task, self._prepared(request))


def _refusal(request: Request, reason: str) -> str:
    others = [type(each).__name__ for each in (FFBS(), PGAS(), ConditionalSMC()) if not each._obstacle(request)]
    advice = f"use {' or '.join(others)}, or " * bool(others)
    return f"Direct cannot be used: {reason}; {advice}leave method out"


class IndependentPaths(Update):
    problem: Problem
    source: Walk | Bridges
    most_steps: np.ndarray  # that any subject's walk can take
    batch: int = eqx.field(static=True, default=0)

    independent: ClassVar[bool] = True

    def observed_part(self, problem: Problem, paths: Paths, turn: Turn) -> tuple[Paths, Status]:
        if isinstance(self.source, Bridges):
            return draw_paths(problem, self.source, self.batch, turn.lanes.stream, turn.capacity.jumps, turn.jump_limit)
        trail = self.source.draw(turn.lanes, turn.capacity.pieces)
        paths = self.source.paths(trail, turn.capacity.jumps)
        return paths, Status.of(0, paths.jumps, trail.steps)

    @property
    def lanes_apart(self) -> bool:
        return True

    def for_batch(self, batch: int) -> Update:
        return dataclasses.replace(self, batch=batch)

    def bind(self, request: Request, together: int) -> Problem:
        return self.problem

    def name(self, layout: Layout) -> str:
        return "Direct()"

    def pieces(self, layout: Layout, batch: np.ndarray) -> int:
        return round_up(int(self.most_steps)) if isinstance(self.source, Walk) else 0


@dataclasses.dataclass(frozen=True)
class _Prepared:
    update: IndependentPaths
    jumps: np.ndarray  # guesses by subject
    steps: np.ndarray


class _Ready(Direct):
    """Direct as the default, which is known to serve only once its messages are made."""

    prepared: _Prepared

    def _prepared(self, request: Request) -> _Prepared:
        return self.prepared


def _has_tied_cycle(layout: Layout) -> bool:
    """Whether a parent is taken to jump before its child on one tick, where the sweep would differ."""
    timeline = layout.joint_timeline
    if timeline.forced is None:
        return False
    forced = np.asarray(timeline.forced)
    run, node = np.cumsum(~forced)[forced], np.asarray(timeline.node)[forced]
    is_parent = np.array([[other in own for other in range(layout.nodes)] for own in layout.graph.parents])
    lags = range(1, np.bincount(run).max())
    return any((is_parent[node[lag:], node[:-lag]] & (run[lag:] == run[:-lag])).any() for lag in lags)


def _memory_limit(request: Request) -> float:
    return DEFAULT_MEMORY_LIMIT if request.task is None else request.task.settings.memory_limit


def _draws(request: Request) -> int:
    return _DRAWS_OF_A_KERNEL if request.task is None else request.task.settings.chains * request.task.settings.draws


def _sweep_seconds(request: Request) -> float:
    """About what the paper's samplers take to compile, and to give as many effective draws."""
    layout = request.layout
    work = sizing.expected_jumps(layout).sum(1) + layout.rows_by_subject().sum()
    by_node = [work[node] * min(250 * layout.graph.spaces[node].states ** 0.8, 8000) for node in layout.hidden_nodes]
    return 7 + 1e-9 * _draws(request) * sum(by_node)


def _prepare(request: Request, most_seconds: float) -> _Prepared:
    layout, task = request.layout, request.task
    if (layout.horizon != layout.end).any():
        whole = dataclasses.replace(layout, horizon=layout.end)
        layout = layout if obstacle_to_joint(whole, _MOST_STATES_FORECAST) else whole
    problem, jumps = bind(layout, joint=True), sizing.expected_jumps(layout).max(0)
    marks = np.bincount(layout.marks.subject, minlength=len(jumps))
    forced = 0 if layout.joint_timeline.forced is None else marks / 2

    def dense(jumps: np.ndarray) -> tuple[_Prepared, Array]:
        batches = (np.arange(len(jumps), dtype=np.int32),) if task is None else task.batches
        plan, rows = make_plan(layout, batches), layout.rows_by_subject(joint=True)
        bridges, fault = (
            _make_bridges(problem, plan, True)
            if is_traced(problem, jnp.zeros(()))
            else plain_first(_make_bridges, problem, plan)
        )
        return _Prepared(IndependentPaths(problem, bridges, np.zeros((), np.int32)), jumps + forced, rows), fault

    if is_traced(problem):
        if most_seconds < math.inf or joint_space(layout).states > MOST_DENSE_STATES:
            raise OutOfReach(f"under jit, grad or vmap it can be set up for {MOST_DENSE_STATES} joint states at most")
        return dense(jumps)[0]
    raise_on_fault(layout, int(problem.fault))
    routes, draws = Routes(layout, problem, _memory_limit(request)), _draws(request)
    most_set_up = _KERNEL_SET_UP if task is None and most_seconds < math.inf else math.inf
    affordable = [
        route
        for route in routes.cheapest_first(draws)
        if route.set_up < most_set_up and route.set_up + draws * route.draw < most_seconds
    ]
    jumps = np.minimum(routes.jumps, 2 * jumps)
    solved = routes.solve(affordable, functools.partial(dense, jumps), keep=True)
    if not isinstance(solved, Messages):
        return solved
    solved.raise_if_impossible()
    stages, events = routes.stages, routes.stages.by_subject(routes.chain.mean_events)
    usual = stages.by_subject(np.ones(len(stages))) + events + 8 * np.sqrt(events) + 10
    most = stages.by_subject(solved.series.events + 1)
    update = IndependentPaths(problem, solved.walk(), np.array(most.max(), np.int32))
    return _Prepared(update, jumps + forced, np.minimum(usual, most))


class _DirectKernel(PathKernel):
    summaries_only: bool = eqx.field(static=True)

    def sweep(
        self, carry: Carry, chains: Int[Array, " chains"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[Carry, list[Status], Record]:
        if not self.summaries_only:
            return carry, *super().sweep(carry, chains, iteration, capacities)[1:]
        assert isinstance(self.update, IndependentPaths) and isinstance(self.update.source, Walk)
        walk = self.update.source
        trails = [
            walk.draw(turn.lanes.branch(0), turn.capacity.pieces) for turn in self.turns(chains, iteration, capacities)
        ]
        record = self.recorder(self.problem, tuple(map(walk.paths_with_repeats, trails)), repeats=True)
        return carry, [Status.of(pieces=trail.steps) for trail in trails], record


class _DirectSampler(TaskSampler):
    independent = True

    def __init__(self, task: Task, prepared: _Prepared) -> None:
        super().__init__(task)
        self._prepared = prepared

    def name(self) -> str:
        return self._prepared.update.name(self.task.layout)

    def choices(self) -> Choices:
        return {"method": Direct.__name__}

    def begin(self, snapshot: Snapshot | None) -> CompiledChains:
        """A run is resumed from its count of draws alone."""
        task, prepared, update = self.task, self._prepared, self._prepared.update
        problem, settings, walks = update.problem, task.settings, isinstance(update.source, Walk)
        wants_paths = settings.statistic or settings.paths_every or problem.forecast_timeline is not None
        summaries_only = walks and not wants_paths and len(problem.ruler.ticks) == 1
        capacities = tuple(
            Capacity(
                1 if summaries_only else settings.capacity or with_margin(prepared.jumps[batch].max()),
                round_up(whole_blocks(int(prepared.steps[batch].max()) + 1)),
            )
            for batch in task.batches
        )
        columns = 2 * task.layout.nodes if walks else 8
        lane_bytes = sizing.Footprint.of(task.layout, 0, 1, columns).bytes(max(capacities))
        lanes = min(lanes_per_block(), int(settings.memory_limit / (3 * jax.device_count() * lane_bytes)))
        blocks = Blocks.of(settings.chains, lanes // task.widest_batch, task.cores)
        effort = Effort.LITTLE if walks and prepared.steps.sum() <= _BRIEF_STEPS else Effort.FULL
        kernel = _DirectKernel(
            problem, update, task.recorder, task.stream, task.jump_limit, summaries_only, effort=effort
        )
        check_memory = task.memory_check(blocks, columns, jax.device_count() * blocks.size)
        self.chains = CompiledChains(
            kernel, Carry(task.blank_paths(blocks)), blocks, capacities, check_memory, self.on_fault
        )
        return self.chains
