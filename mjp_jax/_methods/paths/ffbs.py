"""Forward filtering, backward sampling."""

import functools

from ..._build.layout import Layout
from ..._build.tables.rows import LEAST_STATES, row_width
from ..._engines.sweep.ffbs import ffbs
from ..._engines.sweep.gibbs import SkeletonSampler
from ..._spec.virtual import VirtualJumps
from ..method import Request
from .skeleton import MixedJumps, SkeletonMethod

_VIRTUAL_JUMPS_PER_OBSERVATION = 0.5


class FFBS(SkeletonMethod):
    """Forward filtering, backward sampling of the skeleton (Rao and Teh 2013).

    For finite nodes. A step costs at most the number of states, squared.

    Examples:
        >>> method = mjp.FFBS()
    """

    def _skeleton_sampler(self) -> SkeletonSampler:
        return ffbs

    def _optimistic_sampler(self) -> SkeletonSampler:
        return functools.partial(ffbs, optimistic=True)

    def _columns(self, states: int, width: int) -> int:
        return states if states < LEAST_STATES else row_width(states)

    def _virtual(self, layout: Layout, node: int) -> VirtualJumps:
        # Close observations pin each jump to a short gap, and it moves only when a virtual jump falls there too.
        own = (placed for placed in layout.evidence.groups if placed.node == node)
        observations = sum(len(placed.subject) for placed in own if placed.marks.log_likelihood is not None)
        level = 3.0 if layout.graph.spaces[node].states < LEAST_STATES else 2.0
        return MixedJumps(0.25, level, _VIRTUAL_JUMPS_PER_OBSERVATION * observations / len(layout.subjects))

    def _obstacle(self, request: Request) -> str | None:
        graph = request.layout.graph
        if obstacle := super()._obstacle(request):
            return obstacle
        if counted := [node for node in request.layout.hidden_nodes if graph.spaces[node].species]:
            return (
                f"FFBS needs finitely many states, but {graph.describe(counted[0])} has unbounded counts; use PGAS, or "
                "leave method out"
            )
        return None
