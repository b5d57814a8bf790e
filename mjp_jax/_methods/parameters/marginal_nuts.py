"""NUTS with the paths summed out."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._build.joint.plan import joint_states, make_plan, obstacle_to_marginal
from ..._core.joint import bridges, marginal
from ..._core.lanes import shared_any
from ..._core.problem.paths import Paths, never
from ..._core.status import Capacity, Status
from ..._run import capacity as sizing
from ..._run.devices import Blocks
from ..._run.runner import Capacities
from ..._run.task import Task
from ..method import Request
from .kernel import Drawn, FitKernel, Parameters, Sweep
from .nuts import NUTSKernel
from .sampler import ParameterMethod, ParameterSampler

# The marginal likelihood costs gaps times states cubed; this is the most that is preferred to the other methods.
_ALWAYS_MARGINAL_STATES, _MARGINAL_WORK = 8, 2e6


class MarginalNUTS(ParameterMethod):
    """NUTS on the exact marginal likelihood, then an independent draw of the paths. For few states."""

    def _obstacle(self, request: Request) -> str | None:
        obstacle = obstacle_to_marginal(request.layout)
        return obstacle and f"MarginalNUTS cannot be used: {obstacle}; leave method out"

    @classmethod
    def _suggested(cls, request: Request) -> Self | None:
        if obstacle_to_marginal(layout := request.layout):
            return None
        states, rows = joint_states(layout), layout.rows_by_subject(joint=True).sum()
        return cls() if states <= _ALWAYS_MARGINAL_STATES or states**3 * rows <= _MARGINAL_WORK else None

    def _sampler(self, request: Request, task: Task) -> ParameterSampler:
        return _Sampler(request, task, self)


class _Sampler(ParameterSampler):
    joint = True
    remedy = "use firmer priors if there are several modes"

    def kernel(self) -> FitKernel:
        return _Kernel(self.common, make_plan(self.task.layout, self.task.batches))

    def work(self) -> int:
        return int(self.task.layout.rows_by_subject().sum())

    def first_paths(self, blocks: Blocks) -> tuple[tuple[Paths, ...], Capacities]:
        """Blank ones, since it needs no path to start from."""
        task, nodes = self.task, self.task.layout.nodes

        def blank(lanes: int) -> Paths:
            ticks = np.broadcast_to(np.array([0, never()], jnp.result_type(int))[:, None], (nodes, 2, lanes))
            return Paths._make([ticks, np.zeros((nodes, 2, 1, lanes), np.int32), np.zeros((nodes, lanes), np.int32)])

        guesses = np.maximum(sizing.expected_jumps(task.layout).max(0), task.layout.rows_by_subject() / 2)
        capacities = (task.settings.capacity or sizing.with_margin(guesses[batch].max()) for batch in task.batches)
        return self.for_all_chains(tuple(blank(len(batch)) for batch in task.batches)), tuple(
            Capacity(jumps, 0) for jumps in capacities
        )


class _Kernel(NUTSKernel):
    plan: marginal.Plan

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: Sweep) -> tuple[Parameters, Drawn]:
        state, fault = self._nuts(state, lambda problem: marginal.log_likelihood(problem, self.plan)[0], sweep)

        def draw() -> Drawn:
            problem, _ = self.common.target(state.position)
            model = marginal.dynamics(problem, self.plan)
            powers = bridges.ladder(problem, self.plan, model)
            drawn = [
                bridges.draw_paths(
                    problem, self.plan, model, powers, steps, lanes.stream, room.jumps, self.common.jump_limit
                )
                for steps, lanes, room in zip(self.plan.batches, sweep.lanes, sweep.capacities, strict=True)
            ]
            return [(new, status._replace(fault=jnp.where(fault > 0, fault, status.fault))) for new, status in drawn]

        wanted = shared_any((sweep.iteration >= self.common.warmup) & (fault == 0))
        return state, lax.cond(wanted, draw, lambda: [(own, Status.of(fault)) for own in paths])
