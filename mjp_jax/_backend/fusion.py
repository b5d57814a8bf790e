"""Hints on where XLA should cut its kernels on a CPU. None of them changes a value."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Shaped

from .compiling import jit_arrays
from .platform import for_cpu

Tree = TypeVar("Tree")  # a pytree whose structure a function keeps


def stored(values: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The same values, computed once.

    On a CPU, XLA copies cheap arithmetic into every kernel that uses it, and into every element of a broadcast,
    which can multiply both run time and compile time. It never copies a gather, so this gathers each row to itself.
    """
    if isinstance(values, np.ndarray) or not for_cpu() or (squeezed := jnp.squeeze(values)).ndim == 0:
        return values
    every_row = jnp.arange(len(squeezed), dtype=jnp.int32)
    return squeezed.at[every_row].get(mode="promise_in_bounds", wrap_negative_indices=False).reshape(values.shape)


_stored_primal = jax.custom_jvp(stored)
_stored_primal.defjvp(lambda primals, tangents: (_stored_primal(*primals), tangents[0]))


def once(tree: Tree) -> Tree:
    """`stored` for each leaf, but not for its derivative, where the gather would become a slow scatter."""
    return jax.tree.map(_stored_primal, tree)


_identity = jit_arrays(lax.optimization_barrier)


def apart(tree: Tree) -> Tree:
    """Stronger than `once`: no kernel both makes these values and uses them. XLA does not fuse across a call."""
    if not for_cpu():
        return tree
    with set_xla_metadata(inlineable="false"):
        return jax.tree.map(lambda leaf: _identity(leaf) if jnp.ndim(leaf) else leaf, tree)
