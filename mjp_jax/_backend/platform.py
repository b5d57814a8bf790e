"""Whether code is written for a CPU or for an accelerator, and loops that suit each.

On an accelerator, every turn of a loop of unknown length makes the host wait for the device. So there, loops go in
blocks of known length, and their bodies must do no harm when they run past the end.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

LONG_BLOCK, SHORT_BLOCK = 64, 16

_Carry = TypeVar("_Carry")


@functools.cache
def for_cpu() -> bool:
    """Settled at first use, since compiled code is kept."""
    choice = os.environ.get("MJP_JAX_CODE_FOR", "cpu" if jax.default_backend() == "cpu" else "accelerator")
    if choice not in ("cpu", "accelerator"):
        raise ValueError(f"MJP_JAX_CODE_FOR must be cpu or accelerator, not {choice!r}; or leave it unset")
    return choice == "cpu"


def whole_blocks(steps: int) -> int:
    return steps if for_cpu() else -(-steps // LONG_BLOCK) * LONG_BLOCK


def repeat_while(
    condition: Callable[[_Carry], Bool[Array, ""]],
    body: Callable[[_Carry], _Carry],
    start: _Carry,
    block: int = LONG_BLOCK,
) -> _Carry:
    if for_cpu():
        return lax.while_loop(condition, body, start)
    return lax.while_loop(condition, lambda carry: lax.fori_loop(0, block, lambda _, each: body(each), carry), start)


def repeat(
    count: Int[Array, ""], body: Callable[[Array, _Carry], _Carry], start: _Carry, block: int = LONG_BLOCK
) -> _Carry:
    first = (jnp.zeros_like(count), start)
    return repeat_while(lambda loop: loop[0] < count, lambda loop: (loop[0] + 1, body(*loop)), first, block)[1]


def check_float64(user: str) -> None:
    """Some devices lack it, and others emulate it with the range of float32."""
    given = np.array([1 + 2.0**-50, 1e300, 1e-300])
    with contextlib.suppress(jax.errors.JaxRuntimeError, TypeError), jax.enable_x64(True):
        if (np.asarray(-jnp.asarray(given)) == -given).all():
            return
    raise ValueError(
        f"{user} needs float64, which the device {jax.devices()[0].device_kind!r} does not have; set "
        "JAX_PLATFORMS=cpu before Python starts"
    )
