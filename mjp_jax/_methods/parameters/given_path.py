"""A path update in turn with NUTS given the path. It serves any model."""

import jax.numpy as jnp
from jaxtyping import PyTree

from ..._backend.lanes import add_up
from ..._engines.problem.paths import Paths
from ..._engines.scoring import density
from ..._engines.status import Status
from ..._run.store import Choices
from ..._tasks.task import Task
from ..method import Request
from ..paths.update import PathMethod, Turn, Update
from .kernel import Drawn, FitKernel, FitTurn, Parameters
from .nuts import NUTSKernel
from .sampler import ParameterMethod, ParameterSampler


class NUTSGivenPath(ParameterMethod):
    paths: PathMethod

    def _sampler(self, request: Request, task: Task) -> ParameterSampler:
        return _GivenPathSampler(request, task, self)


class _GivenPathSampler(ParameterSampler):
    def __init__(self, request: Request, task: Task, method: NUTSGivenPath) -> None:
        super().__init__(request, task, method)
        update = self._update = method.paths._update(request)
        self.joint, self.virtual = update.joint, update.virtual(request)
        self.columns, self.remedy = update.columns(task.layout), update.remedy()

    def kernel(self) -> FitKernel:
        return _GivenPathKernel(self.common, self.target.packing, self._update)

    def own_state(self) -> PyTree:
        return self._update.first_hint()

    def name(self) -> str:
        return f"NUTS given paths from {self._update.name(self.task.layout)}"

    def choices(self) -> Choices:
        return self._update.choices()


class _GivenPathKernel(NUTSKernel):
    update: Update

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: FitTurn) -> tuple[Parameters, Drawn]:
        current, _ = self.common.target(state.position)
        update, hint = self.update.for_rates(current, state.own)
        state = state._replace(own=self._in_warmup(sweep, hint, state.own))
        drawn, given = [], []
        for old, lanes, capacity in zip(paths, sweep.lanes, sweep.capacities, strict=True):
            new, status = update.observed_part(
                current,
                old,
                Turn(lanes.branch(0), sweep.shared, capacity, self.common.jump_limit, sweep.iteration == 0),
            )
            grids, cutting = density.cut_into_pieces(current, new, lanes.branch(1), capacity.pieces, thin=True)
            drawn.append((new, Status.of(*status).merge(cutting).merge(Status.of(current.fault))))
            given.append((new.states[:, 0], grids, lanes.subject))
        state, fault = self._nuts(
            state, lambda problem: add_up(density.log_density(problem, *each).sum() for each in given), sweep
        )
        # A fault of the path update is the cause of any that follows.
        return state, [
            (new, status._replace(fault=jnp.where(status.fault > 0, status.fault, fault))) for new, status in drawn
        ]
