"""The one owner of compiling: nothing else calls JAX's `jit`, or chooses the compiler's options."""

import contextlib
import enum
import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

# For a function that may also be called under a trace. `jit` takes whatever is not an array as static.
jit = eqx.filter_jit
jit_arrays = jax.jit

# XLA's older CPU code generator, where it is still there, takes about half the time, for slower code.
_QUICKLY = ("xla_cpu_use_fusion_emitters", False)
# XLA hands sums to a library, which is several times slower over a short axis.
_OWN_SUMS = ("xla_cpu_experimental_ynn_fusion_type", "")
# Halves that again, for code that is about four times slower.
_UNOPTIMISED = ("xla_backend_optimization_level", 0)

Option = tuple[str, int | str]


@functools.cache
def _is_known(option: Option) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        probe = jax.jit(lambda: (), compiler_options=dict([option]))
        return jax.default_backend() == "cpu" and bool(probe.lower().compile())
    return False


def _options(*wanted: Option) -> dict[str, int | str] | None:
    """Those that this version of XLA has, on a CPU."""
    return dict(filter(_is_known, wanted)) or None


class Effort(enum.Enum):
    """How much to spend on optimising. Code that runs for less time than compiling it takes is worth little."""

    FULL = enum.auto()
    LITTLE = enum.auto()
    LEAST = enum.auto()


_SAVINGS = {Effort.FULL: (), Effort.LITTLE: (_QUICKLY,), Effort.LEAST: (_QUICKLY, _UNOPTIMISED)}


@functools.cache
def jitted(function: Callable, *, effort: Effort) -> Callable:
    """For calls outside any trace."""
    return cast(Callable, eqx.filter_jit)(function, compiler_options=_options(*_SAVINGS[effort]))


def for_threads(function: Callable, *arguments: PyTree) -> Callable:
    """A `jitted` function, compiled once for all threads, and under the caller's JAX settings, which they lack."""
    return cast(jax.stages.Wrapped, function).lower(*arguments).compile()


@functools.lru_cache(maxsize=16)
def _on_leaves(function: Callable, *fixed: Any) -> Callable:
    def call(static: tuple, leaves: list, *arguments: PyTree) -> PyTree:
        structure, others = static
        return function(*fixed, jax.tree.unflatten(structure, eqx.combine(leaves, list(others))), *arguments)

    return jax.jit(call, static_argnums=0, compiler_options=_options(_QUICKLY, _OWN_SUMS))


def with_data(function: Callable, *fixed: Any, data: PyTree) -> Callable:
    """`function(*fixed, data, *arrays)` as a function of the arrays, for many short calls from any thread.

    The data go to the device once, and other data of the same shapes compile nothing.
    """
    leaves, structure = jax.tree.flatten(data)
    arrays, others = eqx.partition(leaves, eqx.is_array)
    call = functools.partial(_on_leaves(function, *fixed), (structure, tuple(others)), jax.device_put(arrays))
    is_wide = jnp.result_type(float).itemsize == 8

    def in_this_precision(*arguments: PyTree) -> PyTree:
        with jax.enable_x64(is_wide):
            return call(*arguments)

    return in_this_precision
