"""A path method supplies one pure update, which then serves `sample`, `path_sampler` and NUTS given the path."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._backend.devices import Blocks, lanes_per_block
from ..._backend.rng import Stream
from ..._build.bind import bind
from ..._build.faults import raise_on_fault
from ..._build.layout import Layout
from ..._build.schedule import nodes_together
from ..._engines.filter.forward import forecast
from ..._engines.problem.arrays import Lanes, Problem
from ..._engines.problem.paths import Paths
from ..._engines.status import Capacity, Status
from ..._results.posterior import Posterior
from ..._run.compiled import Capacities, CompiledChains, Record
from ..._run.runner import Run
from ..._run.store import Choices, Snapshot
from ..._spec.virtual import Homogeneous, VirtualJumps
from ..._tasks.convergence import warn
from ..._tasks.recording import Recorder
from ..._tasks.sampler import Carry, KernelOfPaths, TaskSampler
from ..._tasks.starts import lanes_for
from ..._tasks.task import Task
from ..method import Method, Request


class Turn(NamedTuple):
    """What one update of one batch of subjects is given."""

    lanes: Lanes
    shared: Stream  # the same in all lanes
    capacity: Capacity
    jump_limit: Int[Array, ""]
    first: Bool[Array, ""] | bool = False  # the paths are those of the search, so their law need not be kept


class Update(eqx.Module):
    """One sweep over the paths."""

    joint: ClassVar[bool] = False  # whether it reads the whole network's timeline
    independent: ClassVar[bool] = False  # whether it ignores the paths that it is given

    @abc.abstractmethod
    def observed_part(self, problem: Problem, paths: Paths, turn: Turn) -> tuple[Paths, Status]:
        """New paths up to the last observation."""

    @abc.abstractmethod
    def name(self, layout: Layout) -> str: ...

    def bind(self, request: Request, together: int) -> Problem:
        return bind(request.layout, self.virtual(request), together=together, joint=self.joint)

    @property
    def lanes_apart(self) -> bool:
        """Whether it never reads the stream that all lanes share."""
        return False

    def optimistic(self) -> "Update | None":
        """One that compiles sooner, and gives the same draws or else, rarely, a fault."""
        return None

    def for_batch(self, batch: int) -> "Update":
        return self

    def first_hint(self) -> PyTree:
        """What each chain of `fit` keeps for `for_rates`, and improves in warm-up."""
        return None

    def for_rates(self, problem: Problem, hint: PyTree) -> tuple["Update", PyTree]:
        """The update that suits other rates than it was made for, and a better hint."""
        return self, hint

    def remedy(self) -> str:
        return "try another method"

    def choices(self) -> Choices:
        return {}

    def columns(self, layout: Layout) -> int:
        """What a lane keeps for each piece."""
        return 1

    def block_lanes(self, layout: Layout) -> int:
        return lanes_per_block(self.columns(layout))

    def virtual(self, request: Request) -> list[VirtualJumps] | None:
        return None

    def pieces(self, layout: Layout, batch: np.ndarray) -> int | None:
        """The room for pieces, if it is known in advance."""
        return None

    def __call__(self, problem: Problem, paths: Paths, turn: Turn) -> tuple[Paths, Status]:
        paths, status = self.observed_part(problem, paths, turn._replace(lanes=turn.lanes.branch(0)))
        paths, ahead = forecast(problem, paths, turn.lanes.branch(1), turn.jump_limit)
        return paths, status.merge(ahead)


class PathMethod(Method):
    @abc.abstractmethod
    def _update(self, request: Request) -> Update: ...

    def _sampler(self, request: Request, task: Task) -> TaskSampler:
        return _PathSampler(request, task, self._update(request))


class PathKernel(KernelOfPaths):
    problem: Problem
    update: Update
    recorder: Recorder
    stream: Stream
    jump_limit: Int[Array, ""]

    def turns(self, chains: Int[Array, " chains"], iteration: Int[Array, ""], capacities: Capacities) -> list[Turn]:
        own, shared = self.stream.branch(0, iteration), self.stream.branch(1, iteration)
        return [
            Turn(lanes_for(own, batch, chains), shared, capacity, self.jump_limit, iteration == 0)
            for batch, capacity in zip(self.recorder.batches, capacities, strict=True)
        ]

    def step(
        self, carry: Carry, chains: Int[Array, " chains"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[Carry, list[Status]]:
        results = [
            self.update.for_batch(batch)(self.problem, carry.paths[batch], turn)
            for batch, turn in enumerate(self.turns(chains, iteration, capacities))
        ]
        return Carry(tuple(paths for paths, _ in results)), [Status.of(*status) for _, status in results]

    def record(self, carry: Carry) -> Record:
        return self.recorder(self.problem, carry.paths)


class _PathSampler(TaskSampler):
    def __init__(self, request: Request, task: Task, update: Update) -> None:
        super().__init__(task)
        self._request, self._update, self.remedy = request, update, update.remedy()

    def name(self) -> str:
        return self._update.name(self.task.layout)

    def choices(self) -> Choices:
        return self._update.choices()

    def begin(self, snapshot: Snapshot | None) -> CompiledChains:
        task, layout, update = self.task, self.task.layout, self._update
        columns = update.columns(layout)
        blocks = Blocks.of(task.settings.chains, update.block_lanes(layout) // task.widest_batch, task.cores)
        blocks = blocks if snapshot is None else blocks._replace(size=snapshot.choices["block"])
        # The width of a round sets the random order, so it must not depend on the devices.
        together = nodes_together(task.lanes)
        problem = update.bind(self._request, together)
        raise_on_fault(layout, int(problem.fault))

        if snapshot is None:
            carry = Carry(task.first_paths(blocks))
            capacities = tuple(
                room._replace(pieces=update.pieces(layout, batch) or room.pieces)
                for batch, room in zip(task.batches, task.first_capacities(problem.virtual), strict=True)
            )
        else:
            carry, capacities = self.resumed(snapshot)
        width = 1 if problem.hidden is None else problem.hidden.views.shape[1]
        check_memory = task.memory_check(blocks, columns, jax.device_count() * blocks.size * width)
        kernel = PathKernel(problem, update, task.recorder, task.stream, task.jump_limit)
        if update.joint:
            kernel = dataclasses.replace(kernel, effort=task.effort_for_filter(columns, snapshot))
        fallback = None
        if (optimistic := update.optimistic()) is not None:
            kernel, fallback = dataclasses.replace(kernel, update=optimistic), kernel
        self.chains = CompiledChains(kernel, carry, blocks, capacities, check_memory, self.on_fault, fallback)
        return self.chains

    def warn(self, posterior: Posterior, run: Run) -> None:
        super().warn(posterior, run)
        least = min(1 / (self.task.settings.warmup + self.task.settings.draws), 0.01) / self.task.layout.duration
        if any(
            isinstance(each, Homogeneous) and np.asarray(each.theta) < least for each in self._request.virtual_by_node()
        ):
            warn(
                "the chains do not move: theta gives less than one virtual jump in the whole run; raise it, or leave "
                "virtual out"
            )
