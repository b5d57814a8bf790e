"""Zhang and Rao's random walk."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._arrays import whole_number
from ..._engines.problem.paths import Paths
from ..._engines.status import Fault, Status, flag
from ..._engines.sweep.zhang_rao import swap_rates
from ..._spec.virtual import Proportional
from ..._tasks.task import Task
from ..method import Request
from ..paths.skeleton import sweep_obstacle
from .kernel import Drawn, FitKernel, FitTurn, Parameters, fault_of
from .sampler import MOST_RANDOM_WALK_PARAMETERS, ParameterMethod, ParameterSampler

_MOST_STATES = 128


class ZhangRao(ParameterMethod):
    """Zhang and Rao's (2021) random walk, with the skeleton summed out. For one finite process.

    Args:
        steps: proposals for each draw.

    Examples:
        >>> method = mjp.ZhangRao(steps=10)
    """

    steps: int = eqx.field(static=True, default=5)

    def __check_init__(self) -> None:
        whole_number(self.steps, "steps", 1)

    def _obstacle(self, request: Request) -> str | None:
        if request.layout.tabulated != (True,):
            return "ZhangRao is for one finite process without Smooth rates; leave method out"
        return sweep_obstacle(request.layout, "ZhangRao")

    @classmethod
    def _suggested(cls, request: Request) -> Self | None:
        assert request.target is not None
        is_small = (
            request.target.start.size <= MOST_RANDOM_WALK_PARAMETERS
            and request.layout.graph.spaces[0].states <= _MOST_STATES
        )
        return cls() if is_small and not cls()._obstacle(request) else None

    def _sampler(self, request: Request, task: Task) -> ParameterSampler:
        return _ZhangRaoSampler(request, task, self)


class _ZhangRaoSampler(ParameterSampler):
    method: ZhangRao
    random_walk: ClassVar[bool] = True
    remedy = "use more steps"

    def __init__(self, request: Request, task: Task, method: ZhangRao) -> None:
        super().__init__(request, task, method)
        # The step sets its own virtual jumps; these only size the first buffers.
        self.virtual, self.columns = [Proportional(4)], task.layout.graph.spaces[0].states

    def kernel(self) -> FitKernel:
        return _ZhangRaoKernel(self.common, self.target.packing, self.method.steps)


class _ZhangRaoKernel(FitKernel):
    steps: int = eqx.field(static=True)

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: FitTurn) -> tuple[Parameters, Drawn]:
        def once(index: Array, carry: tuple[Parameters, Drawn]) -> tuple[Parameters, Drawn]:
            state, drawn = carry
            position = self._propose(state, sweep.stream.branch(index))
            current, old_prior = self.common.target(state.position)
            proposed, new_prior = self.common.target(position)
            batches = [
                (own, lanes.branch(index), room)
                for (own, _), lanes, room in zip(drawn, sweep.lanes, sweep.capacities, strict=True)
            ]
            dispersing, uniform = self._dispersing(state), sweep.stream.uniforms(index, 1)[0]
            log_ratio, accepted, new = swap_rates(
                current, proposed, new_prior - old_prior + dispersing * self.common.tolerance, uniform, batches
            )
            fault = fault_of(proposed, new_prior, flag(jnp.isnan(log_ratio), Fault.NAN_DENSITY))
            state, fault = self._judge(self._after_dispersal(state, accepted), position, fault, sweep)
            state = state._replace(
                position=jnp.where(accepted, position, state.position),
                acceptance=state.acceptance + jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))) / self.steps,
            )
            return state, [
                (own, status.merge(earlier).merge(Status.of(fault)))
                for (own, status), (_, earlier) in zip(new, drawn, strict=True)
            ]

        return lax.fori_loop(
            0, self.steps, once, (state._replace(acceptance=jnp.zeros(())), [(own, Status.of()) for own in paths])
        )
