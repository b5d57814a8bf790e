"""What can be refused without compiling a sampler."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._backend.compiling import jit_arrays
from .._backend.rng import Stream
from .._build.bind import bind
from .._build.exits import exit_scales
from .._build.faults import raise_on_fault
from .._build.layout import Layout
from .._engines.filter.gillespie import FASTEST_RATE_PER_TICK
from .._methods import choose
from .._methods.method import Method, Request, describe_choice
from .._methods.paths.skeleton import with_defaults
from .._run.fingerprint import Fingerprint, digest


def root_stream(key: PRNGKeyArray) -> Stream:
    is_key = eqx.is_array(key) and (jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == np.uint32)
    if not is_key or key.ndim != (key.dtype == np.uint32):
        raise ValueError("key must be one JAX random key, such as jax.random.key(0)")
    return _root_stream(key)


_root_stream = jit_arrays(Stream.from_key)


def check_resolution(layout: Layout) -> None:
    for node, scale in enumerate(exit_scales(layout.models)):
        if scale.largest * layout.clock.tick_length[-1] > FASTEST_RATE_PER_TICK:
            raise ValueError(
                f"{layout.graph.describe(node)} has an exit rate of {scale.largest:.3g}, too fast to resolve over an "
                f"interval of {layout.duration:.3g}, and its jumps could explode in memory; check the units, shorten "
                "the interval, or turn on float64"
            )


def check_request(method: Method | None, request: Request) -> None:
    choose.check(method, request)
    if request.virtual is not None or request.target is not None:
        raise_on_fault(request.layout, int(bind(request.layout, with_defaults(request)).fault))


def identify(function: str, method: Method | None, request: Request) -> Fingerprint:
    """The part of a checkpoint's fingerprint that says how the chains move."""
    return {
        "function": function,
        "method": describe_choice(method),
        "virtual": digest(describe_choice(request.virtual)),
    }
