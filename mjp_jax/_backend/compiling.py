"""For code that runs so briefly that compiling it is most of the wait."""

import contextlib
import functools
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax

# XLA's older CPU code generator, where it is still there, takes about half the time, for slower code.
BRIEF = ("xla_cpu_use_fusion_emitters", False)
# XLA hands sums to a library, which is several times slower over a short axis.
OWN_SUMS = ("xla_cpu_experimental_ynn_fusion_type", "")

Option = tuple[str, bool | str]


@functools.cache
def _is_known(option: Option) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        probe = jax.jit(lambda: (), compiler_options=dict([option]))
        return jax.default_backend() == "cpu" and bool(probe.lower().compile())
    return False


def compiler_options(*wanted: Option) -> dict[str, bool | str] | None:
    """Those that this version of XLA has, on a CPU."""
    return dict(filter(_is_known, wanted)) or None


@functools.cache
def jitted(function: Callable, *, brief: bool) -> Callable:
    return cast(Callable, eqx.filter_jit)(function, compiler_options=compiler_options(BRIEF) if brief else None)
