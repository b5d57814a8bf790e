"""Counter-based random numbers.

Every number is a function of a lane's stream and of what it is for (sweep, node, step, particle), never of a
buffer's size or of other lanes. So a step that overflowed can be run again, larger, with the same outcome, and
neither chunks nor devices change a draw.

The generator is Threefry-2x32 (Salmon et al. 2011), bit for bit JAX's default except in `quick_uniforms`. It is spelled
out because JAX compiles its own as a loop on a CPU, which cannot fuse with the code that uses the numbers.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray, PyTree, UInt32

from .compiling import jit_arrays
from .fusion import apart, once
from .lanes import pointwise

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
# Its authors know of no flaw from 13 rounds on. The numbers for a particle's jumps, which take much of a filter's
# time, keep a smaller margin than the rest.
_ROUNDS, _FEWER_ROUNDS = 20, 14
_KEY_PARITY = np.uint32(0x1BD11BDA)
_KEY_COUNTER = np.uint32(2**32 - 1)

Uniforms = tuple[Float[Array, "..."], Float[Array, "..."]]


class Stream(NamedTuple):
    high: UInt32[Array, "*lanes"]
    low: UInt32[Array, "*lanes"]

    @staticmethod
    def from_key(key: PRNGKeyArray) -> "Stream":
        return Stream(*jax.random.bits(key, (2,), jnp.uint32))

    @staticmethod
    def fixed() -> "Stream":
        """For work whose outcome must not depend on the user's key."""
        return Stream(jnp.uint32(0), jnp.uint32(0))

    def _bits(self, first: ArrayLike, second: ArrayLike, rounds: int = _ROUNDS) -> tuple[Array, Array]:
        counters = (jnp.asarray(counter).astype(jnp.uint32) for counter in (first, second))
        return _threefry(*jnp.broadcast_arrays(*self, *counters), rounds)

    def branch(self, first: ArrayLike, second: ArrayLike = 0) -> "Stream":
        """An independent stream for each pair of counters."""
        return Stream(*once(self._bits(first, second)))

    def uniforms(self, first: ArrayLike, second: ArrayLike = 0) -> Uniforms:
        """Two independent uniforms on (0, 1] for each pair of counters. Near 0 they resolve chances of 2 ** -48."""
        pair = once(_to_pair(*self._bits(first, second)))
        return pair.real, pair.imag

    def quick_uniforms(self, first: ArrayLike, second: ArrayLike) -> Uniforms:
        """The same with fewer rounds, for a stream that `branch` has made and that serves nothing else."""
        pair = apart(_to_pair(*self._bits(first, second, _FEWER_ROUNDS)))
        return pair.real, pair.imag

    def key(self) -> PRNGKeyArray:
        """A JAX key from a single stream. JAX counts as we do, so the key must not be the stream itself."""
        return jax.random.wrap_key_data(jnp.stack(self.branch(_KEY_COUNTER, _KEY_COUNTER)), impl="threefry2x32")

    @staticmethod
    def example_key() -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda: Stream.fixed().key())

    def map_keys(self, function: Callable, *arguments: PyTree) -> PyTree:
        """Calls `function(key, *arguments)` in every lane."""
        return pointwise(lambda stream, *rest: function(stream.key(), *rest), self, *arguments)


@functools.partial(jit_arrays, static_argnums=4)
def _threefry(key0: Array, key1: Array, word0: Array, word1: Array, rounds: int = _ROUNDS) -> tuple[Array, Array]:
    schedule = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    word0, word1 = word0 + key0, word1 + key1
    for done, bits in zip(range(1, rounds + 1), itertools.cycle(_ROTATIONS)):
        word0 = word0 + word1
        word1 = word0 ^ ((word1 << np.uint32(bits)) | (word1 >> np.uint32(32 - bits)))
        if done % 4 == 0:
            word0 = word0 + schedule[done // 4 % 3]
            word1 = word1 + (schedule[(done // 4 + 1) % 3] + np.uint32(done // 4))
    return word0, word1


def _to_pair(high: UInt32[Array, "*shape"], low: UInt32[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """As one complex number, both come out of one kernel; as two arrays, XLA would run the generator twice."""
    return lax.complex(_to_uniform(high, low), _to_uniform(low, high))


def _to_uniform(bits: UInt32[Array, "*shape"], other: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The other word's low bits extend this one, which ties the two uniforms only below 2 ** -31."""
    coarse, fine = (
        lax.bitcast_convert_type(part, jnp.int32).astype(float) for part in (bits >> 1, other << 15 | 2**14)
    )
    return coarse * 2.0**-31 + (fine * 2.0**-63 + 2.0**-32)
