"""Non-negative numbers of any size whose derivatives survive at zero, where a logarithm's do not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.fusion import once
from .._backend.lanes import largest, total

# Derivatives of a log likelihood with respect to zeros saturate at e ** this. Its square must be far from overflow.
_STEEPEST = 36.0


class Scaled(NamedTuple):
    """`unit * exp(scale)`. The unit is 1 or 0 and has all the derivatives; the scale has none."""

    unit: Float[Array, "*shape"]
    scale: Float[Array, "*shape"]

    @staticmethod
    def of(values: Float[Array, "*shape"]) -> "Scaled":
        size = lax.stop_gradient(jnp.where(values == 0, 1, values))
        return Scaled(values / size, jnp.log(size))

    @staticmethod
    def from_log(logs: Float[Array, "*shape"]) -> "Scaled":
        zero, scale = logs == -jnp.inf, lax.stop_gradient(logs)
        return Scaled(jnp.where(zero, 0, jnp.exp(jnp.where(zero, 0, logs - scale))), scale)

    @property
    def log(self) -> Float[Array, "*shape"]:
        """Without derivatives."""
        return jnp.where(self.unit == 0, -jnp.inf, self.scale)

    def times(self, other: "Scaled") -> "Scaled":
        return Scaled(self.unit * other.unit, self.scale + other.scale)

    def both_zero(self, other: "Scaled") -> Bool[Array, "*shape"]:
        return (self.unit == 0) & (other.unit == 0)

    def where(self, condition: Bool[Array, "..."], other: "Scaled") -> "Scaled":
        return Scaled(*(jnp.where(condition, *pair) for pair in zip(self, other, strict=True)))

    def terms(self, flat: Bool[Array, "n *rest"]) -> tuple[Float[Array, "n *rest"], Float[Array, "*rest"]]:
        """Plain numbers, and the scale that they have in common along the leading axis.

        `flat` marks products of two zeros. They have a second derivative but no first, and so must not set the scale
        of those that have.
        """
        positive = largest(self.log)
        scale = jnp.where(positive > -jnp.inf, positive, largest(jnp.where(flat, -jnp.inf, self.scale)))
        shift = jnp.where(scale > -jnp.inf, scale, 0)
        return self.unit * once(jnp.exp(jnp.minimum(self.scale - shift, _STEEPEST))), scale

    def sum(self, flat: Bool[Array, "n *rest"]) -> "Scaled":
        terms, scale = self.terms(flat)
        result = Scaled.of(total(terms))
        return once(Scaled(result.unit, result.scale + scale))
