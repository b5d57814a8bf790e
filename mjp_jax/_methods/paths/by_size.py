"""The paper's sweep, with FFBS for the small nodes and PGAS for the others. It is the last resort."""

from typing import Self

from ..._build.tables.rows import pattern_of
from ..._run.store import Choices
from ..method import Request
from .ffbs import FFBS
from .pgas import PGAS
from .skeleton import GibbsSweep, SkeletonMethod, sweep_obstacle
from .update import PathMethod, Update

# Up to these sizes FFBS gives more effective samples a second than PGAS.
_FFBS_STATES = 12
_FFBS_STATES_IN_A_TABLE = 48
_FFBS_STATES_IF_CLOSELY_OBSERVED = 64  # blind particles rarely hit frequent observations
_FFBS_STATES_IF_ALONE = 100  # without parents there is one rate matrix, and a step is a single matrix product
_FFBS_STATES_WITH_A_PATTERN = 128


class SweepBySize(PathMethod):
    @classmethod
    def _suggested(cls, request: Request) -> Self:
        return cls()

    @classmethod
    def _recalled(cls, choices: Choices) -> Self:
        return cls()

    def _update(self, request: Request) -> Update:
        layout = request.layout
        if obstacle := sweep_obstacle(layout, "a sweep with virtual jumps"):
            raise ValueError(obstacle)
        closely_observed = layout.rows_by_subject().max() > 3 + layout.typical_rates.max() * layout.duration / 4
        ffbs_states = _FFBS_STATES_IF_CLOSELY_OBSERVED if closely_observed else _FFBS_STATES
        ffbs_states = _FFBS_STATES_IF_ALONE if layout.nodes == 1 else ffbs_states

        def suits_ffbs(states: int) -> bool:
            nodes = [
                node for node, space in zip(layout.models, layout.graph.spaces, strict=True) if space.states == states
            ]
            if (
                states <= ffbs_states
                or states > _FFBS_STATES_WITH_A_PATTERN
                or not all(node._is_tabulated for node in nodes)
            ):
                return states <= ffbs_states
            return states <= _FFBS_STATES_IN_A_TABLE or bool(pattern_of(nodes, layout.timeline.forced is not None))

        def method_for(states: int) -> SkeletonMethod:
            return FFBS() if states and suits_ffbs(states) else PGAS(16 if closely_observed or not states else 5)

        return GibbsSweep.of(request, method_for)
