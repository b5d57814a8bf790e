"""Paths from the prior."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._arrays import HostOrTraced, is_traced, whole_number
from .._backend.compiling import jit
from .._build.bind import bind
from .._build.faults import raise_on_fault
from .._build.layout import Layout, make_layout
from .._engines.filter import forward
from .._engines.problem.arrays import Lanes, Problem
from .._engines.problem.paths import Paths
from .._engines.status import Capacity, Status
from .._methods.method import Request, VirtualChoice
from .._methods.paths.skeleton import with_defaults
from .._run.growth import grow, until_it_fits, with_margin
from .._run.options import DEFAULT_MEMORY_LIMIT
from .._spec.models.network import Model
from .._tasks import capacity as sizing
from .checks import root_stream
from .single import one_lane, to_user

_FIXED_CAPACITY = 1024
_MOST_JUMPS_BY_DEFAULT = 2**22  # one lane takes seconds to make this many


class Simulation(NamedTuple):
    """Use `path` only if it is `valid`. After an overflow, the same key gives the whole path at `capacity_needed`;
    another key in its place would favour short paths."""

    path: PyTree  # a Path, or a dict of them by node
    valid: Bool[Array, ""]
    overflow: Bool[Array, ""]
    capacity_needed: Int[Array, ""]
    fault: Bool[Array, ""]  # the model is not valid, or explodes


class _Simulator(NamedTuple):
    layout: Layout
    problem: Problem
    lanes: Lanes
    thinning: bool
    memory_limit: float

    @staticmethod
    def of(
        key: PRNGKeyArray, model: Model, t_min: float, t_max: float, virtual: VirtualChoice, memory_limit: float
    ) -> "_Simulator":
        layout = make_layout(model, None, t_min, t_max)
        layout = dataclasses.replace(layout, horizon=np.zeros_like(layout.end))
        problem = bind(layout, None if virtual is None else with_defaults(Request(layout, virtual)))
        if not is_traced(problem.fault):
            raise_on_fault(layout, int(problem.fault))
        return _Simulator(layout, problem, one_lane(root_stream(key)), virtual is not None, memory_limit)

    def first_size(self, capacity: int | None, *, can_grow: bool) -> Capacity:
        guess = max(with_margin(2 * sizing.expected_jumps(self.layout).max()), 64 if can_grow else _FIXED_CAPACITY)
        return Capacity(guess if capacity is None else whole_number(capacity, "capacity", 1), 0)

    def run(self, size: Capacity) -> tuple[Paths, Status]:
        sizing.check_memory([sizing.Footprint.of(self.layout, 1, 0, 0)], [size], self.memory_limit)
        limit: HostOrTraced = np.array(
            min(_MOST_JUMPS_BY_DEFAULT * self.memory_limit / DEFAULT_MEMORY_LIMIT, 2**26), np.int32
        )
        return _simulate(self.problem, self.lanes, size.jumps, limit, self.thinning)


@jit
def _simulate(
    problem: Problem, lanes: Lanes, capacity: int, jump_limit: Int[Array, ""], thinning: bool
) -> tuple[Paths, Status]:
    paths, status = forward.simulate(problem, lanes, capacity, jump_limit, thinning=thinning)
    return paths, status.merge(Status.of(problem.fault))


def try_simulate(
    key: PRNGKeyArray,
    model: Model,
    t_max: float,
    *,
    t_min: float = 0.0,
    virtual: VirtualChoice | None = None,
    capacity: int | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Simulation:
    """`simulate` as a pure function, with no host callback: for `jit`, `vmap` and export.

    It has room for `capacity` jumps of each node, by default at least 1,024. The result has the `path`, and says
    whether it is `valid`, or met an `overflow` (see `capacity_needed`) or a `fault`, whose cause `simulate` names.

    Args:
        key, model, t_max, t_min, virtual, capacity, memory_limit: as for `simulate`.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> runs = jax.vmap(lambda key: mjp.try_simulate(key, model, 5.0))(jax.random.split(jax.random.key(0), 8))
        >>> bool(runs.valid.all())
        True
    """
    simulator = _Simulator.of(key, model, t_min, t_max, virtual, memory_limit)
    size = simulator.first_size(capacity, can_grow=False)
    paths, status = simulator.run(size)
    overflow, fault = status.overflows(size), status.fault > 0
    return Simulation(to_user(simulator.layout, paths), ~(overflow | fault), overflow, status.jumps, fault)


def simulate(
    key: PRNGKeyArray,
    model: Model,
    t_max: float,
    *,
    t_min: float = 0.0,
    virtual: VirtualChoice | None = None,
    capacity: int | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Any:
    """A `Path` from the model, or a dict of them by node: directly, or by thinning if `virtual` is given.

    The capacity grows as needed, up to four million jumps for each default `memory_limit`. Under `jit` or `vmap`
    it cannot: then a path that does not fit, or a model that is not valid, is an error when the code runs. That takes
    a host callback, which `try_simulate` does without.

    Args:
        key: a JAX random key.
        model, t_max, t_min: as for `sample`.
        virtual: if given, the path is drawn by thinning, as in Algorithm 1 of the paper.
        capacity: the jumps of each node to make room for.
        memory_limit: in bytes.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> path = mjp.simulate(jax.random.key(0), model, t_max=10.0)
        >>> float(path.dwell().sum().round(3))
        10.0
    """
    simulator = _Simulator.of(key, model, t_min, t_max, virtual, memory_limit)
    layout, size = (
        simulator.layout,
        simulator.first_size(capacity, can_grow=not is_traced(simulator.lanes, simulator.problem)),
    )

    def attempt(size: Capacity) -> tuple[Paths, Capacity]:
        paths, status = simulator.run(size)
        if is_traced(status):
            return _checked(paths, status, size), size
        raise_on_fault(layout, int(status.fault))
        return paths, grow(size, status)

    return to_user(layout, until_it_fits(attempt, size)[0])


def _checked(paths: Paths, status: Status, size: Capacity) -> Paths:
    paths = eqx.error_if(
        paths, status.fault > 0, "the model is not valid, or explodes; call simulate outside jit and vmap for the cause"
    )
    message = f"the path has more than {size.jumps} jumps, and cannot grow under jit or vmap; pass a larger capacity"
    return jax.tree.map(jnp.asarray, eqx.error_if(paths, status.overflows(size), message))
