"""The path update as a pure blackjax kernel."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._arrays import Times, is_traced, whole_number
from .._backend.compiling import jit
from .._backend.lanes import shared_any
from .._backend.platform import whole_blocks
from .._backend.rng import Stream
from .._backend.sizes import round_up
from .._build.faults import raise_on_fault
from .._build.layout import Layout, make_layout
from .._engines.filter.forward import forecast
from .._engines.problem.arrays import Lanes, Problem
from .._engines.problem.paths import Paths, where
from .._engines.scoring import density
from .._engines.start.attempts import find_start
from .._engines.status import Capacity, Fault, Status, flag
from .._methods import choose
from .._methods.method import Method, Request, VirtualChoice
from .._methods.paths.conditional_smc import filter_gaps
from .._methods.paths.update import Turn, Update
from .._run.growth import until_it_fits, with_margin
from .._run.options import DEFAULT_MEMORY_LIMIT
from .._spec.evidence import AnyEvidence
from .._spec.models.network import Model
from .._tasks import capacity as sizing
from .._tasks.starts import SEARCH_PARTICLES, search_problem
from .checks import root_stream
from .single import ambiguity, by_subject, from_nodes, one_lane, to_core, to_nodes, to_user
from .stepper import LEAST_COUNT_CAPACITY, Sizing, Stepper, jump_limit

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_LEAST_CAPACITY = 256


class PathState(NamedTuple):
    """`valid` turns False, for good, once a step has overflowed or met a fault: the chain is then not to be used."""

    position: PyTree  # a Path, or a dict of them by node
    valid: Bool[Array, "*subjects"]


class PathInfo(NamedTuple):
    """After an overflow or a fault the position is unchanged. To go on without bias after an overflow, repeat the
    step, with the same key, from the previous position and at a capacity of at least `capacity_needed`."""

    overflow: Bool[Array, "*subjects"]
    capacity_needed: Int[Array, "*subjects"]
    fault: Bool[Array, "*subjects"]


@jit
def _first_path(
    problem: Problem, search: Problem | Update, lanes: Lanes, given: Paths | None, capacity: Capacity
) -> tuple[Paths, Status]:
    limit, sound = jump_limit(capacity.jumps), Status.by_lane(jnp.zeros_like(lanes.subject) + problem.fault)

    def find() -> tuple[Paths, Status]:
        if isinstance(search, Update):
            blank = jnp.zeros((problem.nodes, problem.width, len(lanes.subject)), jnp.int32)
            turn = Turn(lanes, Stream.fixed(), capacity, limit)
            paths, status = search(problem, Paths.constant(blank, capacity.jumps), turn)
            return paths, sound.merge(status)
        start = find_start(search, lanes.branch(0), capacity, 4 * SEARCH_PARTICLES, limit)
        paths, ahead = forecast(problem, start.paths, lanes.branch(1), limit)
        lost = Status.by_lane(jnp.where(start.found, 0, start.obstacle))
        return paths, sound.merge(start.status).merge(ahead).merge(lost)

    if given is None:
        return find()
    room = capacity.pieces + problem.nodes * capacity.jumps
    grids, cutting = density.cut_into_pieces(problem, given, lanes, room, thin=False)
    log_densities = density.log_density(problem, given.states[:, 0], grids, lanes.subject)
    feasible = (log_densities > -jnp.inf) & (cutting.fault == 0)
    paths, status = lax.cond(shared_any(~feasible), find, lambda: (given, sound))
    fault = jnp.where(feasible, sound.fault, status.fault)
    return where(feasible, given, paths), Status.by_lane(fault, *(jnp.where(feasible, 0, size) for size in status[1:]))


def _default_capacity(layout: Layout, problem: Problem, everyone: np.ndarray) -> int:
    least = _LEAST_CAPACITY if layout.bounded else LEAST_COUNT_CAPACITY
    # Rates may be traced in a later call, so nothing here may shrink below what that call would choose.
    jumps = sizing.estimate(layout, everyone, problem.virtual).jumps
    footprint = sizing.Footprint.of(layout, len(everyone), 0, 0)
    sizing.check_memory([footprint], [Capacity(jumps, jumps)], DEFAULT_MEMORY_LIMIT)
    return round_up(max(least, 2 * jumps, int(np.bincount(layout.marks.subject, minlength=1).max()) // layout.nodes))


def _lanes(layout: Layout, stream: Stream) -> Lanes:
    subject = jnp.arange(len(layout.subjects), dtype=jnp.int32)
    return one_lane(stream) if layout.subjects.labels is None else Lanes(subject, stream.branch(subject))


def _raise_on_fault(layout: Layout, faults: Int[Array, " subjects"]) -> None:
    subject = int(np.argmax(faults))
    raise_on_fault(layout, int(np.asarray(faults)[subject]), subject)


def path_sampler(
    model: Model,
    evidence: AnyEvidence,
    t_max: Times,
    *,
    t_min: Times = 0.0,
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

    For a `Cohort`, the position, `valid` and the info have a leading axis of subjects, and times count from each
    subject's start.

    Args:
        model, evidence, t_max, t_min: as for `sample`.
        method, virtual, order: as for `sample`.
        capacity: the most jumps that a node may make.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> sampler = mjp.path_sampler(model, mjp.Exact([1.0], [1]), 1.0)
        >>> state, info = sampler.step(jax.random.key(1), sampler.init(None, jax.random.key(0)))
        >>> bool(state.valid), int(state.position.state_at(1.0))
        (True, 1)
    """
    from blackjax.base import SamplingAlgorithm  # importing blackjax starts the JAX backend

    layout = make_layout(model, evidence, t_min, t_max)
    everyone = np.arange(len(layout.subjects), dtype=np.int32)
    request = Request(layout, virtual, order)
    choose.check(method, request)
    update = choose.path_method(method, request)._update(request)
    choices = update.virtual(request)
    problem = update.bind(request, layout.nodes)
    if not is_traced(problem.fault):
        raise_on_fault(layout, int(problem.fault))
    jumps = _default_capacity(layout, problem, everyone) if capacity is None else whole_number(capacity, "capacity", 1)
    by_filter = not layout.bounded or update.joint
    rows = filter_gaps(layout, everyone) if by_filter else int(layout.rows_by_subject().max())
    slots = max(group.blanket.shape[1] for group in problem.everyone.groups)
    steady = [choice._coefficients(layout.duration, 0.0)[1] for choice in choices or ()]
    virtual_jumps = max((float(rate) * layout.duration for rate in steady if not is_traced(rate)), default=0.0)
    fixed_pieces = max(2 * rows + with_margin(virtual_jumps), update.pieces(layout, everyone) or 0)
    sizes = Sizing(0 if update.independent else slots + 3, fixed_pieces + whole_blocks(1) - 1)
    stepper = Stepper(problem, update, problem.hidden and layout.schedule(layout.hidden_nodes, 1), sizes)

    def init(position: PyTree = None, rng_key: PRNGKeyArray | None = None) -> PathState:
        given = None if position is None else to_core(layout, position, jumps)
        first = jumps if given is None else given.capacity
        lanes = _lanes(layout, root_stream(jax.random.key(0) if rng_key is None else rng_key))
        search = update if update.independent else search_problem(layout)
        # The search's denser grids need room that the sampler's do not.
        denser = rows * (1 + max(space.states for space in layout.graph.spaces)) * layout.bounded

        def attempt(size: int) -> tuple[tuple[Paths, Array], int]:
            room, start = sizes.capacity(size), given if given is None or size == first else given.grown(size)
            if size > first:
                footprint = sizing.Footprint.of(layout, len(everyone), len(everyone), SEARCH_PARTICLES)
                sizing.check_memory([footprint], [room], DEFAULT_MEMORY_LIMIT)
            room = room._replace(pieces=room.pieces + denser)
            paths, status = _first_path(problem, search, lanes, start, room)
            result = paths, (status.fault == 0) & ~status.overflows(room)
            if is_traced(status):
                return result, size
            if not status.overflows(room):
                _raise_on_fault(layout, status.fault)
                if capacity is not None or given is not None or 2 * status.jumps <= size:
                    return result, size
            return result, round_up(2 * max(size, int(status.jumps)))

        found = until_it_fits(attempt, first)
        paths, valid = found[0]
        return PathState(to_user(layout, paths), by_subject(layout, valid))

    def step(rng_key: PRNGKeyArray, state: PathState) -> tuple[PathState, PathInfo]:
        old, stream = to_nodes(layout, state.position), root_stream(rng_key)
        ambiguous = ambiguity(layout, state.position, "step")
        paths, status = stepper(_lanes(layout, stream.branch(0)), stream.branch(1), old)
        if is_traced(ambiguous):
            status = status.merge(Status.of(flag(jnp.asarray(ambiguous), Fault.BAD_EVIDENCE)))
        overflow = status.overflows(sizes.capacity(old[0].capacity))
        info = by_subject(layout, PathInfo(overflow, sizes.needed(status), (status.fault > 0) & ~overflow))
        if not is_traced(info) and info.fault.any():
            _raise_on_fault(layout, status.fault * ~overflow)
        return PathState(from_nodes(layout, paths), state.valid & ~info.overflow & ~info.fault), info

    return SamplingAlgorithm(init, step)
