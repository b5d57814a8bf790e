"""The Poisson law, accurate in float32 at any mean that a 32-bit count can hold. JAX's is not, from about 10 ** 5."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._backend.lanes import shared_any

LARGEST_MEAN = 2e9
_SMALL_COUNT, _SMALL_MEAN = 128, 10


def _split(mean: Float[Array, "..."]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
    whole = lax.stop_gradient(jnp.floor(mean))
    return whole.astype(jnp.int32), mean - whole


def log_pmf(count: Int[Array, "..."], mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """Large counts use the saddle-point form, in which no large terms cancel."""
    real, large = count.astype(float), (count > _SMALL_COUNT) & (mean > 0)
    plain = xlogy(real, jnp.where(count == 0, 1, mean)) - mean - gammaln(real + 1)
    size, centre = jnp.where(large, real, 1), jnp.where(large, mean, 1)
    whole, fraction = _split(centre)
    excess = (jnp.where(large, count, 1) - whole) - fraction
    ratio = excess / (size + centre)
    series = excess * ratio + 2 * size * sum(ratio**power / power for power in range(3, 17, 2))
    deviance = jnp.where(jnp.abs(ratio) < 0.1, series, size * jnp.log(size / centre) - excess)
    stirling = jnp.log(2 * jnp.pi * size) / 2 + 1 / (12 * size) - 1 / (360 * size**3)
    return jnp.where(mean >= 0, jnp.where(large, -deviance - stirling, plain), jnp.nan)


def draw(key: PRNGKeyArray, mean: Float[Array, " size"]) -> Int[Array, " size"]:
    """By inversion at small means, and else by Hormann's transformed rejection. An invalid mean gives -1."""
    valid = (mean >= 0) & (mean <= LARGEST_MEAN)
    centre = jnp.where(valid, jnp.maximum(mean, _SMALL_MEAN), _SMALL_MEAN)
    whole, fraction = _split(centre)
    b = 0.931 + 2.53 * jnp.sqrt(centre)
    a, height = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, found = carry
        u, v = jax.random.uniform(jax.random.fold_in(key, number), (2, len(mean)))
        edge = 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + fraction + 0.43)
        count = whole + jnp.clip(offset, -1e8, 1e8).astype(jnp.int32)
        kept = (count >= 0) & (edge > 0) & (jnp.log((1 - v) * height / (a / edge**2 + b)) <= log_pmf(count, centre))
        return number + 1, jnp.where((found < 0) & kept, count, found)

    start = (jnp.int32(1), jnp.where(valid & (mean >= _SMALL_MEAN), -1, 0).astype(jnp.int32))
    _, large = lax.while_loop(lambda carry: shared_any(carry[1] < 0), attempt, start)
    tails = lax.cumsum(jnp.exp(log_pmf(jnp.arange(1, 64, dtype=jnp.int32)[:, None], mean)), reverse=True)
    small = (tails >= 1 - jax.random.uniform(jax.random.fold_in(key, 0), mean.shape)).sum(0, dtype=jnp.int32)
    return jnp.where(valid, jnp.where(mean < _SMALL_MEAN, small, large), -1)
