"""The exponential and the logarithm over the ranges that samplers need, faster on a CPU than XLA's own."""

import itertools
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .platform import for_cpu

_POWER_OF_TWO_SERIES = (
    1.5353e-4,
    1.3398874e-3,
    9.6184374e-3,
    5.5503325e-2,
    0.24022648,
    0.69314718,
    1.0,
)  # as in Cephes

# (log(1 + x) - x) / x ** 2, for 1 + x within a factor of root 2 of 1; as in Cephes too
_LOGARITHM_SERIES = (
    -0.5,
    0.33333331174,
    -0.24999993993,
    0.20000714765,
    -0.16668057665,
    0.14249322787,
    -0.12420140846,
    0.11676998740,
    -0.11514610310,
    0.070376836292,
)
_BITS_OF_ROOT_HALF = 0x3F3504F3


def decay(exponents: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`exp` of numbers up to 0, to the last digit or two. XLA's own, which serves all numbers, takes twice as long."""
    if exponents.dtype != jnp.float32 or not for_cpu():
        return jnp.exp(exponents)
    powers = jnp.maximum(exponents * math.log2(math.e), -127.0)
    whole = lax.round(powers, lax.RoundingMethod.TO_NEAREST_EVEN)
    fraction = powers - whole
    series = jnp.zeros(())
    for term in _POWER_OF_TWO_SERIES:
        series = series * fraction + term
    # The sum holds the biased exponent in its low bits. At the bottom of the range that is 0, and so is the result.
    return series * ((whole + (2.0**23 + 127)).view(jnp.int32) << 23).view(jnp.float32)


def exponential(uniforms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """-log(1 - u) for u in (0, 1], but finite at 1. Short waits come from small uniforms, which are the finest."""
    left = 1 - uniforms
    left = jnp.where(left > 0, left, jnp.finfo(left.dtype).epsneg / 2)
    if uniforms.dtype != jnp.float32 or not for_cpu():
        return -jnp.where(uniforms < 0.5, jnp.log1p(-uniforms), jnp.log(left))
    # XLA's own logarithm, which serves all numbers, is one long chain of operations. This adds its terms in pairs.
    octaves = (left.view(jnp.int32) - _BITS_OF_ROOT_HALF) >> 23
    x = jnp.where(octaves == 0, -uniforms, (left.view(jnp.int32) - (octaves << 23)).view(jnp.float32) - 1)
    terms, power = list[Array | float](_LOGARITHM_SERIES), x
    while len(terms) > 1:
        pairs = itertools.zip_longest(terms[::2], terms[1::2])
        terms, power = [low if high is None else low + high * power for low, high in pairs], power * power
    return (octaves * -math.log(2) - x) - x * x * terms[0]
