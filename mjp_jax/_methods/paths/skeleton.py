"""What the paper's samplers share: each adds virtual jumps to one node at a time, and redraws its skeleton."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx

from ..._arrays import HostOrTraced, is_traced, namespace, whole_number
from ..._backend.devices import lanes_per_block
from ..._build.kinds import splits_twins
from ..._build.layout import Layout
from ..._engines.problem.arrays import Problem
from ..._engines.problem.paths import Paths
from ..._engines.status import Status
from ..._engines.sweep.gibbs import SkeletonSampler, gibbs_sweep
from ..._spec.virtual import Coefficients, VirtualJumps
from ..method import Request, describe_choice
from .update import PathMethod, Turn, Update

_MOST_LEVEL_JUMPS = 1000  # so that fast states that are seldom visited cannot flood the grid


class MixedJumps(VirtualJumps):
    """R - Q = slope Q + level Q_typical. The second term keeps slow states from pinning the grid."""

    slope: float = eqx.field(static=True)
    level: float = eqx.field(static=True)
    least: float = eqx.field(static=True, default=0.0)  # virtual jumps in the interval

    def _coefficients(self, duration: float, typical: HostOrTraced) -> Coefficients:
        xp = namespace(typical)
        capped = xp.minimum(typical, _MOST_LEVEL_JUMPS / duration)
        slope = xp.where(typical > capped, 1.0, self.slope)
        return slope, xp.maximum(self.level * capped, self.least / duration), 2 / duration, slope


def with_defaults(request: Request) -> list[VirtualJumps]:
    """The user's virtual jumps, where no method has a better idea for the other nodes."""
    return [choice or MixedJumps(1.0, 0.0) for choice in request.virtual_by_node()]


def sweep_obstacle(layout: Layout, name: str) -> str | None:
    """A sweep sees no count of jumps, and of a child's jump only the change."""
    remedy = "use ConditionalSMC, or leave method and virtual out"
    if layout.has_tallies:
        return f"{name} cannot take JumpCounts; {remedy}"
    for node, (model, kinds) in enumerate(zip(layout.models, layout.kinds, strict=True)):
        if layout.graph.parents[node] and (is_traced(twins := splits_twins(model, kinds.watches)) or twins):
            return (
                f"{name} cannot take JumpTimes of only some reactions with the same net change on "
                f"{layout.graph.describe(node)}, which has parents; {remedy}"
            )
    return None


class SkeletonMethod(PathMethod):
    def _obstacle(self, request: Request) -> str | None:
        return sweep_obstacle(request.layout, type(self).__name__)

    @abc.abstractmethod
    def _skeleton_sampler(self) -> SkeletonSampler: ...

    def _optimistic_sampler(self) -> SkeletonSampler | None:
        return None

    @abc.abstractmethod
    def _columns(self, states: int, width: int) -> int:
        """What a lane keeps for each piece."""

    @abc.abstractmethod
    def _virtual(self, layout: Layout, node: int) -> VirtualJumps:
        """For a node whose rates are in a table."""

    def _update(self, request: Request) -> Update:
        return GibbsSweep.of(request, lambda _: self)


class ParticleMethod(SkeletonMethod):
    particles: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        whole_number(self.particles, "particles", 2)

    def _columns(self, states: int, width: int) -> int:
        return self.particles * (1 + width)

    def _virtual(self, layout: Layout, node: int) -> VirtualJumps:
        return MixedJumps(0.25, 1.0)


class GibbsSweep(Update):
    methods: tuple[tuple[int, SkeletonMethod], ...] = eqx.field(static=True)  # by the number of states
    random_order: bool = eqx.field(static=True)
    is_optimistic: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(request: Request, method_for: Callable[[int], SkeletonMethod]) -> "GibbsSweep":
        sizes = sorted({space.states for space in request.layout.graph.spaces})
        return GibbsSweep(tuple((states, method_for(states)) for states in sizes), request.order == "random")

    def _of_node(self, layout: Layout, node: int) -> SkeletonMethod:
        return dict(self.methods)[layout.graph.spaces[node].states]

    @property
    def lanes_apart(self) -> bool:
        return not self.random_order

    def optimistic(self) -> "GibbsSweep | None":
        offered = any(method._optimistic_sampler() for _, method in self.methods)
        return dataclasses.replace(self, is_optimistic=True) if offered else None

    def observed_part(self, problem: Problem, paths: Paths, turn: Turn) -> tuple[Paths, Status]:
        samplers = {
            states: (self.is_optimistic and method._optimistic_sampler()) or method._skeleton_sampler()
            for states, method in self.methods
        }
        order = turn.shared if self.random_order else None
        return gibbs_sweep(problem, paths, turn.lanes, samplers.__getitem__, turn.capacity, order)

    def name(self, layout: Layout) -> str:
        used = dict.fromkeys(describe_choice(self._of_node(layout, node)) for node in layout.hidden_nodes)
        return " and ".join(used) or "observation alone"

    def remedy(self) -> str:
        if any(isinstance(method, ParticleMethod) for _, method in self.methods):
            return "use more particles or virtual jumps, FFBS for finite nodes, or ConditionalSMC for large counts"
        return "use more virtual jumps"

    def columns(self, layout: Layout) -> int:
        return max(method._columns(states, layout.graph.width) for states, method in self.methods)

    def block_lanes(self, layout: Layout) -> int:
        # A piece takes many small kernels, and launching them for fewer lanes costs more than leaving the cache.
        return lanes_per_block(max(self.columns(layout) // 2, 1))

    def virtual(self, request: Request) -> list[VirtualJumps]:
        layout, given = request.layout, request.virtual_by_node()
        return [
            self._of_node(layout, node)._virtual(layout, node)
            if given[node] is None and layout.tabulated[node]
            else choice
            for node, choice in enumerate(with_defaults(request))
        ]
