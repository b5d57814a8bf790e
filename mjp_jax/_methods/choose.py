"""The method and the virtual jumps, checked if the user chose them, and else chosen from the model and a pilot run."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from .._arrays import namespace
from .._build.layout import Layout
from .._core.filter.forward import forecast
from .._core.filter.particle_filter import conditional_smc
from .._core.problem.arrays import Lanes, Problem
from .._core.problem.paths import Paths
from .._core.rng import Stream
from .._core.status import Capacity, Status
from .._core.sweep.gibbs import SkeletonSampler, gibbs_sweep
from .._run.starts import SEARCH_PARTICLES, Pilot
from .._spec.models import Model
from .._spec.modulation import Smooth
from .._spec.virtual import VirtualJumps
from .paths.skeleton import FFBS, PGAS, ConditionalSMC, Method, SkeletonMethod

_FFBS_STATES = 12  # up to here FFBS gives more effective samples a second than PGAS
_FFBS_STATES_IF_CLOSELY_OBSERVED = 64  # blind particles rarely hit frequent observations
_FFBS_STATES_IF_ALONE = 100
_MOST_LEVEL_JUMPS = 1000  # so that fast states that are seldom visited cannot flood the grid
_VIRTUAL_JUMPS_PER_OBSERVATION = 0.5
_MOST_FILTER_PARTICLES = 1024
_MOST_PINNED_SPECIES, _PINNED_PARTICLES = 3, 32
_JUMPS_PER_GAP_THAT_STALL_PGAS = 100


class _Mixed(VirtualJumps):
    """R - Q = slope Q + level Q_typical. The second term keeps slow states from pinning the grid."""

    slope: float = eqx.field(static=True)
    level: float = eqx.field(static=True)
    least: float = eqx.field(static=True, default=0.0)  # virtual jumps in the interval

    def _coefficients(self, duration: float, typical: Any) -> tuple[Any, Any, Any, Any]:
        xp = namespace(typical)
        capped = xp.minimum(typical, _MOST_LEVEL_JUMPS / duration)
        slope = xp.where(typical > capped, 1.0, self.slope)
        return slope, xp.maximum(self.level * capped, self.least / duration), 2 / duration, slope


class Update(eqx.Module):
    """One sweep over the paths, by one method for the whole network or by one for each number of states."""

    methods: tuple[tuple[int, Method], ...] = eqx.field(static=True)
    random_order: bool = eqx.field(static=True)

    @property
    def joint(self) -> ConditionalSMC | None:
        method = self.methods[0][1]
        return method if isinstance(method, ConditionalSMC) else None

    def of(self, states: int) -> Method:
        return dict(self.methods)[states]

    def columns(self, width: int) -> int:
        """What a lane keeps for each piece."""
        return max(
            getattr(method, "particles", 0) * (1 if self.joint else 1 + width) or states
            for states, method in self.methods
        )

    def _sampler(self, states: int) -> SkeletonSampler:
        method = self.of(states)
        assert isinstance(method, SkeletonMethod)
        return method._sampler()

    def observed_part(
        self,
        problem: Problem,
        paths: Paths,
        lanes: Lanes,
        shared: Stream,
        capacity: Capacity,
        jump_limit: Int[Array, ""],
    ) -> tuple[Paths, Status]:
        """New paths up to the last observation. `shared` is a stream that all lanes have in common."""
        if self.joint is not None:
            return conditional_smc(
                problem, paths, lanes, shared, self.joint.particles, self.joint.guided, capacity, jump_limit
            )
        return gibbs_sweep(problem, paths, lanes, self._sampler, capacity, shared if self.random_order else None)

    def __call__(
        self,
        problem: Problem,
        paths: Paths,
        lanes: Lanes,
        shared: Stream,
        capacity: Capacity,
        jump_limit: Int[Array, ""],
    ) -> tuple[Paths, Status]:
        paths, status = self.observed_part(problem, paths, lanes.branch(0), shared, capacity, jump_limit)
        paths, ahead = forecast(problem, paths, lanes.branch(1), jump_limit)
        return paths, status.merge(ahead)


def filter_is_exact(layout: Layout, model: Model) -> bool:
    """The particle filter cannot weigh an observed stretch under smooth rates, whose survival term is an integral."""
    smooth = any(isinstance(node.modulation, Smooth) for node in layout.graph.models(model))
    return not (smooth and layout.timeline.held is not None)


def check_method(layout: Layout, model: Model, method: Any) -> None:
    if method is not None and not isinstance(method, SkeletonMethod | ConditionalSMC):
        raise ValueError(f"method must be one such as mjp.FFBS() or mjp.PGAS(particles=10), not {method!r}")
    for node in layout.hidden_nodes:
        if isinstance(method, FFBS) and layout.graph.spaces[node].species:
            raise ValueError(
                f"FFBS needs finitely many states, but {layout.graph.describe(node)} has unbounded counts; use PGAS, "
                "or leave method out"
            )
    if isinstance(method, ConditionalSMC) and not filter_is_exact(layout, model):
        raise ValueError("ConditionalSMC cannot take an ObservedPath together with Smooth rates; use PGAS")


def filter_particles(layout: Layout, pilots: list[Pilot]) -> int | None:
    """How many particles the filter needs, or None if PGAS should do better."""
    summed, worst = np.max([pilot.imbalance for pilot in pilots], 0)
    marks: Any = layout.marks
    jumps_per_gap = max(pilot.jumps.sum() for pilot in pilots) / layout.rows_by_subject(joint=True).max()
    # All particles meet at each exactly known state, and pins make up for a guide that is poor over a whole gap.
    if (
        layout.nodes == 1
        and layout.graph.width <= _MOST_PINNED_SPECIES
        and (marks.known >= 0).all()
        and not marks.hold.any()
    ):
        return _PINNED_PARTICLES * (1 if layout.graph.width <= 2 else 2)
    if summed <= _MOST_FILTER_PARTICLES and worst < 0.75 * SEARCH_PARTICLES:
        return int(2 ** np.ceil(np.log2(max(summed, 16))))
    return _MOST_FILTER_PARTICLES if jumps_per_gap >= _JUMPS_PER_GAP_THAT_STALL_PGAS else None


def choose_update(
    layout: Layout, model: Model, method: Any, virtual: Any, order: str, pilots: list[Pilot] | None
) -> Update:
    if order not in ("fixed", "random"):
        raise ValueError(f"order must be 'fixed' or 'random', not {order!r}")
    spaces = layout.graph.spaces
    hidden_counts = any(spaces[node].species for node in layout.hidden_nodes)
    if method is None and virtual is None and hidden_counts and pilots and filter_is_exact(layout, model):
        particles = filter_particles(layout, pilots)
        method = None if particles is None else ConditionalSMC(particles)
    closely_observed = layout.rows_by_subject().max() > 3 + layout.typical_rates.max() * layout.duration / 4
    ffbs_states = _FFBS_STATES_IF_CLOSELY_OBSERVED if closely_observed else _FFBS_STATES
    # Without parents there is one rate matrix, and a step of FFBS is a single matrix product.
    ffbs_states = _FFBS_STATES_IF_ALONE if layout.nodes == 1 else ffbs_states

    def choose(states: int) -> Method:
        return method or (FFBS() if 0 < states <= ffbs_states else PGAS(16 if closely_observed or not states else 5))

    return Update(
        tuple((states, choose(states)) for states in sorted({space.states for space in spaces})), order == "random"
    )


def choose_virtual(layout: Layout, virtual: Any, update: Update | None) -> list[VirtualJumps]:
    graph = layout.graph
    given = graph.by_number(virtual, "virtual") if isinstance(virtual, dict) else [virtual] * layout.nodes
    for choice in given:
        if choice is not None and not isinstance(choice, VirtualJumps):
            raise ValueError(
                "virtual must be Uniformization, Homogeneous or Proportional, or a dict of them by node, not "
                f"{choice!r}"
            )

    observations = np.zeros(layout.nodes)
    for block in layout.evidence.groups:
        observations[block.node] += len(block.subject) * (block.marks.log_likelihood is not None)

    def default(node: int) -> VirtualJumps:
        if not layout.tabulated[node]:
            return _Mixed(1.0, 0.0)
        is_ffbs = update is not None and isinstance(update.of(graph.spaces[node].states), FFBS)
        # Close observations pin each jump to a short gap, and it moves only when a virtual jump falls there too.
        least = _VIRTUAL_JUMPS_PER_OBSERVATION * float(observations[node]) / len(layout.subjects)
        return _Mixed(0.25, 3.0, least) if is_ffbs else _Mixed(0.25, 1.0)

    return [default(node) if choice is None else choice for node, choice in enumerate(given)]


def root_stream(key: Any) -> Stream:
    is_key = eqx.is_array(key) and (jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == np.uint32)
    if not is_key or key.ndim != (key.dtype == np.uint32):
        raise ValueError("key must be one JAX random key, such as jax.random.key(0)")
    return _root_stream(key)


_root_stream = jax.jit(Stream.from_key)
