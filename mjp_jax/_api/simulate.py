"""Paths from the prior."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import HostOrTraced, is_traced, whole_number
from .._build.bind import bind
from .._build.faults import raise_on_fault
from .._build.layout import make_layout
from .._core.filter import forward
from .._core.problem.paths import Paths
from .._core.status import Capacity, Status
from .._methods.method import Request, VirtualChoice
from .._methods.paths.skeleton import with_defaults
from .._run import capacity as sizing
from .._spec.models import Model
from .checks import root_stream
from .single import one_lane, to_user

_simulate = eqx.filter_jit(forward.simulate)
_TRACED_CAPACITY = 1024
_MOST_JUMPS_BY_DEFAULT = 2**22  # one lane takes seconds to make this many


def simulate(
    key: PRNGKeyArray,
    model: Model,
    t_max: float,
    *,
    t_min: float = 0.0,
    virtual: VirtualChoice | None = None,
    capacity: int | None = None,
    memory_limit: float = sizing.DEFAULT_MEMORY_LIMIT,
) -> Any:
    """A `Path` from the model, or a dict of them by node: directly, or by thinning if `virtual` is given.

    The capacity grows as needed, up to four million jumps for each default `memory_limit`. Under `jit` or `vmap`
    it cannot: then a path that does not fit, or a model that is not valid, is an error when the code runs.
    """
    layout = make_layout(model, None, t_min, t_max)
    layout = dataclasses.replace(layout, horizon=np.zeros_like(layout.end))
    problem = bind(layout, None if virtual is None else with_defaults(Request(layout, virtual)))
    lanes = one_lane(root_stream(key))
    limit: HostOrTraced = np.array(
        min(_MOST_JUMPS_BY_DEFAULT * memory_limit / sizing.DEFAULT_MEMORY_LIMIT, 2**26), np.int32
    )
    traced = is_traced(lanes, problem)
    guess = max(sizing.with_margin(2 * sizing.expected_jumps(layout).max()), _TRACED_CAPACITY if traced else 64)
    size = Capacity(guess if capacity is None else whole_number(capacity, "capacity", 1), 0)
    footprint = sizing.Footprint.of(layout, 1, 0, 0)
    if not is_traced(problem.fault):
        raise_on_fault(layout, int(problem.fault))
    while True:
        sizing.check_memory([footprint], [size], memory_limit)
        paths, status = _simulate(problem, lanes, size.jumps, limit, thinning=virtual is not None)
        if is_traced(status):
            return to_user(layout, _checked(paths, status.merge(Status.of(problem.fault)), size))
        raise_on_fault(layout, int(status.fault))
        if not status.overflows(size):
            return to_user(layout, paths)
        size = sizing.grow(size, int(status.jumps), 0)


def _checked(paths: Paths, status: Status, size: Capacity) -> Paths:
    paths = eqx.error_if(
        paths, status.fault > 0, "the model is not valid, or explodes; call simulate outside jit and vmap for the cause"
    )
    message = f"the path has more than {size.jumps} jumps, and cannot grow under jit or vmap; pass a larger capacity"
    return jax.tree.map(jnp.asarray, eqx.error_if(paths, status.overflows(size), message))
