"""NUTS with the paths summed out."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._backend.devices import Blocks
from ..._backend.lanes import shared_any
from ..._build.bind import bind_for_sums
from ..._build.joint.space import MOST_DENSE_STATES, joint_space, obstacle_to_joint
from ..._engines.joint import bridges, marginal
from ..._engines.joint.process import Plan
from ..._engines.problem.paths import Paths
from ..._engines.status import Capacity, Status
from ..._run.compiled import Capacities
from ..._run.growth import with_margin
from ..._tasks import capacity as sizing
from ..._tasks.task import Task
from ..method import Request
from .kernel import Drawn, FitKernel, FitTurn, Parameters
from .nuts import NUTSKernel
from .sampler import ParameterMethod, ParameterSampler

# The marginal likelihood costs gaps times states cubed; this is the most that is preferred to the other methods.
_ALWAYS_MARGINAL_STATES, _MARGINAL_WORK = 8, 2e6


class MarginalNUTS(ParameterMethod):
    """NUTS (Hoffman and Gelman 2014) on the exact marginal likelihood, and then the paths. For few states.

    Examples:
        >>> method = mjp.MarginalNUTS()
    """

    _takes_weights: ClassVar[bool] = True

    def _obstacle(self, request: Request) -> str | None:
        obstacle = obstacle_to_joint(request.layout, MOST_DENSE_STATES)
        return obstacle and f"MarginalNUTS cannot be used: {obstacle}; leave method out"

    @classmethod
    def _suggested(cls, request: Request) -> Self | None:
        if obstacle_to_joint(layout := request.layout, MOST_DENSE_STATES):
            return None
        states, rows = joint_space(layout).dense_states, layout.rows_by_subject(joint=True).sum()
        is_cheap = states <= _ALWAYS_MARGINAL_STATES or states**3 * rows <= _MARGINAL_WORK
        return cls() if is_cheap or layout.subjects.is_weighted else None

    def _sampler(self, request: Request, task: Task) -> ParameterSampler:
        return _MarginalSampler(request, task, self)


class _MarginalSampler(ParameterSampler):
    joint = True
    remedy = "use firmer priors if there are several modes"

    def kernel(self) -> FitKernel:
        # A gradient at every step would pay dearly for the padding of a short timeline.
        layout = self.task.layout.unpadded()
        _, plan = self.target.program_and_plan(bind_for_sums, layout, self.task.batches)
        return _MarginalKernel(self.common, self.target.packing, plan)

    def work(self) -> int:
        return int(self.task.layout.rows_by_subject().sum())

    def first_paths(self, blocks: Blocks) -> tuple[tuple[Paths, ...], Capacities]:
        return self.task.blank_paths(blocks), guessed_capacities(self.task)


def guessed_capacities(task: Task) -> Capacities:
    guesses = np.maximum(sizing.expected_jumps(task.layout).max(0), task.layout.rows_by_subject() / 2)
    return tuple(Capacity(task.settings.capacity or with_margin(guesses[batch].max()), 0) for batch in task.batches)


class _MarginalKernel(NUTSKernel):
    plan: Plan

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: FitTurn) -> tuple[Parameters, Drawn]:
        state, fault = self._nuts(state, lambda problem: marginal.log_likelihood(problem, self.plan)[0], sweep)

        def draw() -> Drawn:
            problem, _ = self.common.target(state.position)
            shared = bridges.make_bridges(problem, self.plan)
            drawn = [
                bridges.draw_paths(problem, shared, batch, lanes.stream, room.jumps, self.common.jump_limit)
                for batch, (lanes, room) in enumerate(zip(sweep.lanes, sweep.capacities, strict=True))
            ]
            return [
                (new, status._replace(fault=jnp.where(fault > 0, fault, status.fault.max()))) for new, status in drawn
            ]

        wanted = shared_any((sweep.iteration >= self.common.warmup) & (fault == 0))
        return state, lax.cond(wanted, draw, lambda: [(own, Status.of(fault)) for own in paths])
