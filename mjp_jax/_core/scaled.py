"""Non-negative numbers of any size whose derivatives survive at zero, where a logarithm's do not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .lanes import largest, once, total

_STEEPEST = 40.0  # the derivative of a log likelihood with respect to a zero saturates at e ** this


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
        # A product of two zeros has no first derivative, and must not set the scale of those that have.
        vanishes = (self.unit == 0) & (other.unit == 0)
        return Scaled(self.unit * other.unit, jnp.where(vanishes, -jnp.inf, self.scale + other.scale))

    def where(self, condition: Bool[Array, "..."], other: "Scaled") -> "Scaled":
        return Scaled(*(jnp.where(condition, *pair) for pair in zip(self, other, strict=True)))

    def terms(self) -> tuple[Float[Array, "n *rest"], Float[Array, "*rest"]]:
        """Plain numbers, and the scale that they have in common along the leading axis."""
        positive = largest(self.log)
        scale = jnp.where(positive > -jnp.inf, positive, largest(self.scale))
        shift = jnp.where(scale > -jnp.inf, scale, 0)
        return self.unit * once(jnp.exp(jnp.minimum(self.scale - shift, _STEEPEST))), scale

    def sum(self) -> "Scaled":
        terms, scale = self.terms()
        result = Scaled.of(total(terms))
        return once(Scaled(result.unit, result.scale + scale))
