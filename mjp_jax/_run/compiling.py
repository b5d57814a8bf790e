"""For code that runs so briefly that compiling it is most of the wait."""

import contextlib
import functools
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax

_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _has_older_generator() -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return jax.default_backend() == "cpu" and bool(jax.jit(lambda: (), compiler_options=_OPTIONS).lower().compile())
    return False


def brief_options() -> dict[str, bool] | None:
    """XLA's older CPU code generator, where it is still there, takes about half the time, for slower code."""
    return _OPTIONS if _has_older_generator() else None


@functools.cache
def jitted(function: Callable, *, brief: bool) -> Callable:
    return cast(Callable, eqx.filter_jit)(function, compiler_options=brief_options() if brief else None)
