"""Weights along a leading axis, for many lanes at once: their logarithms, running totals and categorical draws."""

import itertools
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.elementary import decay
from .._backend.fusion import once
from .._backend.lanes import UNROLL_LIMIT, add_up, largest, positions, select, total
from .._backend.platform import for_cpu

LINEAR_SEARCH_LIMIT = 32
_BLOCK = 8
_RARE_SHARE = 2.0**-12


def safe_log(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm, with a zero gradient in place of NaN where the value is zero."""
    zero = values == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, values)))


def faint(log_values: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Whether a number is positive, yet so small that the product of two such could underflow."""
    return (log_values > -jnp.inf) & (log_values < 0.45 * math.log(jnp.finfo(log_values.dtype).tiny))


def peak(log_weights: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    """A finite shift that brings the largest log weight to zero."""
    return lax.stop_gradient(jnp.maximum(largest(log_weights), jnp.finfo(log_weights.dtype).min))


def relative_weights(log_weights: Float[Array, "n *rest"]) -> Float[Array, "n *rest"]:
    return once(decay(log_weights - peak(log_weights)))


def log_total(log_weights: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    shift = peak(log_weights)
    return shift + safe_log(total(jnp.exp(log_weights - shift)))


def running_total(weights: Float[Array, "n *rest"]) -> Float[Array, "n *rest"]:
    """Cumulative sums that never fall, and do not rise at a zero.

    `jnp.cumsum` adds in a tree, whose rounding can give a zero weight a step of its own, and so a chance.
    """
    if len(weights) > UNROLL_LIMIT and not for_cpu():
        sums = lax.associative_scan(jnp.add, weights)
        return lax.associative_scan(jnp.maximum, jnp.where(weights > 0, sums, 0))
    if len(weights) > UNROLL_LIMIT:
        # In blocks: a zero weight still adds nothing, since each block starts from the very sum that ends the last.
        count, rest = len(weights), weights.shape[1:]
        padded = jnp.pad(weights, [(0, -count % _BLOCK)] + [(0, 0)] * len(rest))
        within = running_total(jnp.swapaxes(padded.reshape(-1, _BLOCK, *rest), 0, 1))
        ends = _running_total_by_rows(within[-1])
        before = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])
        return once(jnp.swapaxes(within + before, 0, 1).reshape(-1, *rest)[:count])
    return _running_total_by_rows(weights)


def _running_total_by_rows(weights: Float[Array, "n *rest"]) -> Float[Array, "n *rest"]:
    if len(weights) > UNROLL_LIMIT:
        return lax.scan(lambda sum_, weight: (sum_ + weight,) * 2, jnp.zeros_like(weights[0]), weights)[1]
    sums, position = jnp.broadcast_to(weights[0], weights.shape), positions(len(weights), weights.ndim - 1)
    for index in range(1, len(weights)):
        sums += jnp.where(position >= index, weights[index], 0)
    return once(sums) if len(weights) > 2 else sums


def locate(sums: Float[Array, "n *lanes"], fraction: Float[Array, "..."]) -> Int[Array, "..."]:
    """The first position whose cumulative sum reaches `fraction`, in (0, 1], of the total."""
    count = len(sums)
    target = fraction * sums[-1]
    found = jnp.zeros(target.shape, jnp.int32)
    if count <= LINEAR_SEARCH_LIMIT:
        for position in range(count - 1):
            found += sums[position] < target
        return once(found) if count > 2 else found

    def halve(level: Int[Array, ""], found: Int[Array, "..."]) -> Int[Array, "..."]:
        probe = jnp.minimum(found + (1 << (levels - 1 - level)), count).astype(jnp.int32)
        return jnp.where(select(sums, probe - 1) < target, probe, found)

    levels = (count - 1).bit_length()
    return lax.fori_loop(0, levels, halve, found)


def fused_pick(weights: Float[Array, "n *lanes"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """A categorical draw over the leading axis, from one uniform.

    A rare weight would be rounded away in a running total. So the rare ones share the bottom of the uniform's range,
    where it is finest, and are added up apart from the others.
    """
    if len(weights) == 1:
        return jnp.zeros(jnp.broadcast_shapes(weights.shape[1:], uniform.shape), jnp.int32)
    if len(weights) == 2:
        first, second = weights
        return ((uniform * (first + second) <= jnp.minimum(first, second)) == (second < first)).astype(jnp.int32)
    few = len(weights) <= UNROLL_LIMIT
    # Written out row by row, a short draw becomes one kernel.
    parts, add = (list(weights), add_up) if few else ([weights], lambda parts: next(iter(parts)).sum(0))
    whole = add(parts)
    rare = [jnp.where(part < _RARE_SHARE * whole, part, 0) for part in parts]
    among_rare = uniform * whole <= (rare_total := add(rare))
    kept = [jnp.where(among_rare, if_rare, part - if_rare) for if_rare, part in zip(rare, parts, strict=True)]
    target = uniform * whole - jnp.where(among_rare, 0, rare_total)
    if not few:
        sums = running_total(kept[0])
        return locate(sums, jnp.minimum(target / sums[-1], 1))
    *steps, last = itertools.accumulate(kept)
    return add_up(((sum_ < target) & (sum_ < last)).astype(jnp.int32) for sum_ in steps)


def pick(weights: Float[Array, "n *lanes"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    chosen = fused_pick(weights, uniform)
    return once(chosen) if 2 < len(weights) <= UNROLL_LIMIT else chosen


def choose(log_weights: Float[Array, "n *lanes"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    return pick(relative_weights(log_weights), uniform)
