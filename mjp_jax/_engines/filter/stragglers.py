"""Picks out the few particles that are still jumping when the rest are done, and puts them back."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Shaped

from ..._backend.fusion import apart
from ..._backend.lanes import add_up, positions, shared_max, take_particles
from ..._backend.platform import for_cpu

_ONE_IN, _FEWEST = 8, 16


def room(particles: int) -> int:
    """For the stragglers of one lane; 0 where idle particles cost too little to be worth leaving behind."""
    few = particles // _ONE_IN
    return few if few >= _FEWEST and for_cpu() else 0


def most(moving: Bool[Array, "particles lanes"]) -> Int[Array, ""]:
    """In any one lane."""
    rows = moving.astype(jnp.int32).reshape(math.gcd(len(moving), 8), -1)  # over which the sum vectorises
    return shared_max(apart(add_up(rows)).reshape(-1, moving.shape[1]).sum(0))


class Stragglers(NamedTuple):
    particle: Int[Array, "few lanes"]  # the spare places repeat particle 0
    place: Int[Array, "particles lanes"]  # -1 for those that are done

    @staticmethod
    def among(moving: Bool[Array, "particles lanes"], few: int) -> "Stragglers":
        particles, lanes = moving.shape
        place = jnp.where(moving, jnp.cumsum(moving.astype(jnp.int32), 0, jnp.int32) - 1, -1)
        places = jnp.zeros((few, lanes), jnp.int32).at[jnp.where(moving, place, few), jnp.arange(lanes)]
        return Stragglers(places.set(positions(particles), mode="drop"), place)

    def take(self, values: Shaped[Array, "*rest particles lanes"]) -> Shaped[Array, "*rest few lanes"]:
        return take_particles(values, self.particle)

    def put(
        self, values: Shaped[Array, "*rest particles lanes"], own: Shaped[Array, "*rest few lanes"]
    ) -> Shaped[Array, "*rest particles lanes"]:
        return jnp.where(self.place >= 0, take_particles(own, jnp.maximum(self.place, 0)), values)
