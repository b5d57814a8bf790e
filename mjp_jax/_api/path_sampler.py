"""The path update as a pure blackjax kernel."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._arrays import is_traced, whole_number
from .._build.faults import raise_on_fault
from .._build.layout import Layout, make_layout
from .._core.filter.forward import forecast
from .._core.lanes import shared_any
from .._core.problem.arrays import Lanes, Problem
from .._core.problem.paths import Paths, where
from .._core.rng import Stream
from .._core.start import find_start
from .._core.status import Capacity, Status
from .._core.sweep import density
from .._methods import choose
from .._methods.method import Method, Request, VirtualChoice
from .._methods.paths.conditional_smc import filter_gaps
from .._methods.paths.update import Turn, Update
from .._run import capacity as sizing
from .._run.starts import SEARCH_PARTICLES, search_problem
from .._spec.evidence import AnyEvidence
from .._spec.models import Model
from .checks import root_stream
from .single import one_lane, refuse_cohort, to_core, to_user

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_LEAST_CAPACITY, _LEAST_COUNT_CAPACITY = 256, 1024
_JUMP_LIMIT_OVER_CAPACITY = 64
_ONE_SUBJECT = np.zeros(1, np.int32)


class PathState(NamedTuple):
    """`valid` turns False, for good, once a step has overflowed or met a fault: the chain is then not to be used."""

    position: PyTree  # a Path, or a dict of them by node
    valid: Bool[Array, ""]


class PathInfo(NamedTuple):
    """After an overflow or a fault the position is unchanged. To go on without bias after an overflow, repeat the
    step, with the same key, from the previous position and at a capacity of at least `capacity_needed`."""

    overflow: Bool[Array, ""]
    capacity_needed: Int[Array, ""]
    fault: Bool[Array, ""]


class _Sizing(NamedTuple):
    """The grid's room follows the path's, so that one number, which the state carries, sets both."""

    pieces_per_jump: int
    fixed_pieces: int

    def capacity(self, jumps: int) -> Capacity:
        return Capacity(jumps, self.pieces_per_jump * jumps + self.fixed_pieces)

    def needed(self, status: Status) -> Int[Array, ""]:
        return jnp.maximum(status.jumps, -((self.fixed_pieces - status.pieces) // max(self.pieces_per_jump, 1)))


def _jump_limit(capacity: Capacity) -> Int[Array, ""]:
    return jnp.int32(min(_JUMP_LIMIT_OVER_CAPACITY * max(capacity.jumps, _LEAST_COUNT_CAPACITY), 2**26))


@eqx.filter_jit
def _step(problem: Problem, update: Update, stream: Stream, paths: Paths, capacity: Capacity) -> tuple[Paths, Status]:
    new, status = update(
        problem, paths, Turn(one_lane(stream.branch(0)), stream.branch(1), capacity, _jump_limit(capacity))
    )
    status = status.merge(Status.of(problem.fault))
    return where(status.overflows(capacity) | (status.fault > 0), paths, new), status


@eqx.filter_jit
def _first_path(
    problem: Problem, search: Problem | Update, lanes: Lanes, given: Paths | None, capacity: Capacity
) -> tuple[Paths, Status]:
    def find() -> tuple[Paths, Status]:
        if isinstance(search, Update):
            blank = Paths.constant(jnp.zeros((problem.nodes, problem.width, 1), jnp.int32), capacity.jumps)
            return search(problem, blank, Turn(lanes, Stream.fixed(), capacity, _jump_limit(capacity)))
        start = find_start(search, lanes.branch(0), capacity, 4 * SEARCH_PARTICLES, _jump_limit(capacity))
        paths, ahead = forecast(problem, start.paths, lanes.branch(1), _jump_limit(capacity))
        return paths, start.status.merge(ahead).merge(Status.of(jnp.where(start.found, 0, start.obstacle)))

    if given is None:
        paths, status = find()
    else:
        grids, cutting = density.cut_into_pieces(
            problem, given, lanes, capacity.pieces + problem.nodes * capacity.jumps, thin=False
        )
        feasible = (density.log_density(problem, given.states[:, 0], grids, lanes.subject)[0] > -jnp.inf) & (
            cutting.fault == 0
        )
        paths, status = lax.cond(shared_any(~feasible), find, lambda: (given, Status.of()))
        paths, status = jax.tree.map(
            lambda kept, found: jnp.where(feasible, kept, found), (given, Status.of()), (paths, status)
        )
    return paths, status.merge(Status.of(problem.fault))


def _default_capacity(layout: Layout, problem: Problem) -> int:
    least = _LEAST_CAPACITY if layout.graph.finite else _LEAST_COUNT_CAPACITY
    # Rates may be traced in a later call, so nothing here may shrink below what that call would choose.
    jumps = sizing.estimate(layout, _ONE_SUBJECT, problem.virtual).jumps
    return sizing.round_up(max(least, 2 * jumps, len(layout.marks.subject) // layout.nodes))


def path_sampler(
    model: Model,
    evidence: AnyEvidence,
    t_max: float,
    *,
    t_min: float = 0.0,
    method: Method | None = None,
    virtual: VirtualChoice = None,
    order: str = "fixed",
    capacity: int | None = None,
) -> "SamplingAlgorithm":
    """One sweep over the path, as a `blackjax.base.SamplingAlgorithm`.

    `init(position, rng_key)` starts from a path, or finds one if it is None or does not fit the evidence.
    `step(rng_key, state)` returns the new state and an info. Both are pure, and work under `jit` and `vmap`, with
    traced rates and evidence. So they cannot grow their buffers or raise: check `state.valid` at the end, and
    if it is False, raise `capacity`, the most jumps that a node may make.
    """
    from blackjax.base import SamplingAlgorithm  # importing blackjax starts the JAX backend

    layout = make_layout(model, evidence, t_min, t_max)
    refuse_cohort(layout, "path_sampler")
    request = Request(layout, virtual, order)
    choose.check(method, request)
    update = choose.path_method(method, request)._update(request)
    choices = update.virtual(request)
    problem = update.bind(request, layout.nodes)
    if not is_traced(problem.fault):
        raise_on_fault(layout, int(problem.fault))
    jumps = _default_capacity(layout, problem) if capacity is None else whole_number(capacity, "capacity", 1)
    by_filter = not layout.graph.finite or update.joint
    rows = filter_gaps(layout, _ONE_SUBJECT) if by_filter else int(layout.rows_by_subject().max())
    slots = max(group.blanket.shape[1] for group in problem.everyone.groups)
    steady = [choice._coefficients(layout.duration, 0.0)[1] for choice in choices or ()]
    virtual_jumps = max((float(rate) * layout.duration for rate in steady if not is_traced(rate)), default=0.0)
    sizes = _Sizing(
        slots + 3, max(2 * rows + sizing.with_margin(virtual_jumps), update.pieces(layout, _ONE_SUBJECT) or 0)
    )

    def init(position: PyTree = None, rng_key: PRNGKeyArray | None = None) -> PathState:
        given = None if position is None else to_core(layout, position, jumps)
        room = sizes.capacity(jumps if given is None else given.capacity)
        lanes = one_lane(root_stream(jax.random.key(0) if rng_key is None else rng_key))
        search = update if update.independent else search_problem(layout)
        while True:
            # The search's denser grids need room that the sampler's do not.
            roomy = room._replace(
                pieces=room.pieces
                + rows * (1 + max(space.states for space in layout.graph.spaces)) * layout.graph.finite
            )
            paths, status = _first_path(problem, search, lanes, given, roomy)
            if is_traced(status):
                break
            if not status.overflows(roomy):
                raise_on_fault(layout, int(status.fault))
                if capacity is not None or given is not None or 2 * status.jumps <= room.jumps:
                    break
            room = sizes.capacity(sizing.round_up(max(2 * room.jumps, 2 * int(status.jumps))))
            sizing.check_memory(
                [sizing.Footprint.of(layout, 1, 1, SEARCH_PARTICLES)], [room], sizing.DEFAULT_MEMORY_LIMIT
            )
            given = None if given is None else given.grown(room.jumps)
        return PathState(to_user(layout, paths), (status.fault == 0) & ~status.overflows(roomy))

    def step(rng_key: PRNGKeyArray, state: PathState) -> tuple[PathState, PathInfo]:
        old = to_core(layout, state.position)
        room = sizes.capacity(old.capacity)
        paths, status = _step(problem, update, root_stream(rng_key), old, room)
        overflow = status.overflows(room)
        info = PathInfo(overflow, sizes.needed(status), (status.fault > 0) & ~overflow)
        if not is_traced(info) and info.fault:
            raise_on_fault(layout, int(status.fault))
        return PathState(to_user(layout, paths), state.valid & ~overflow & ~info.fault), info

    return SamplingAlgorithm(init, step)
