"""Points of a grid beside the true and virtual jumps: rejected candidates of smooth rates, and the points of a
search."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import select
from ..._numerics.weights import pick
from ..problem.rates import Exits, When
from .blanket import Blanket, Child


def thinning_rates(
    blanket: Blanket, when: When, states: Int[Array, "slots width lanes"], *, live: bool
) -> tuple[Float[Array, "sources lanes"], Int[Array, " sources"], Int[Array, " lanes"]]:
    """For the node and its smooth children: the bound on the exit rate, less the true rate if `live`.

    Drawing these rejected candidates turns each survival term, an integral, into a product that is known exactly.
    """

    def slack(exits: Exits) -> Float[Array, " lanes"]:
        return jnp.maximum(exits.bound - exits.live, 0) if live else exits.bound

    def of_child(child: Child, exits: Exits) -> tuple:
        word = exits.fault(blanket.view.blanket[child.place])
        return jnp.where(child.present, slack(exits), 0), child.place, jnp.where(child.present, word, 0)

    own = blanket.own_state(states)
    sources = list(blanket.map_children(of_child, when, states, own, lambda family: family.rates.smooth))
    if blanket.family.rates.smooth:
        exits = blanket.exits(when, states, own)
        sources.append((slack(exits)[None], jnp.zeros(1, jnp.int32), exits.fault(blanket.view.node)[None]))
    rates, slots, words = (jnp.concatenate(parts) for parts in zip(*sources, strict=True))
    return rates, slots, words.max(0)


def thin_out(
    blanket: Blanket, when: When, states: Array, spare: Array, candidates: Array, uniform: Array
) -> tuple[Int[Array, " lanes"], Int[Array, " lanes"]]:
    """Whose a candidate point is (Lewis and Shedler 1979): a slot of the blanket, or -1 for nobody's. And a fault
    word."""
    rates, slots, word = thinning_rates(blanket, when, states, live=True)
    rest = jnp.maximum(candidates - spare - rates.sum(0), 0)
    chosen = pick(jnp.concatenate([spare[None], rates, rest[None]]), uniform)
    return select(jnp.concatenate([jnp.array([0]), slots, jnp.array([-1])]).astype(jnp.int32), chosen), word


class SearchPoints(NamedTuple):
    """So many more points between any two outside events, which give the search for a first path room to jump."""

    most: Int[Array, ""]
    left: Int[Array, " lanes"]
    rate: Float[Array, " lanes"]  # that would give as many

    def sooner(
        self, wait: Array, limit: Array, room: Array, tick_length: Array, free: Array, uniform: Array
    ) -> tuple[Int[Array, " lanes"], "SearchPoints"]:
        """The wait, cut short by the next of them. It ends anyhow at `limit`; the next outside event is at `room`."""
        rate = jnp.where(self.left == self.most, self.most / (jnp.maximum(room, 1) * tick_length), self.rate)
        own = jnp.maximum(((0.1 + 1.8 * uniform) * (room // (self.left + 1))).astype(int), 1)
        wait = jnp.where(free & (self.left > 0), jnp.minimum(wait, own), wait)
        return wait, self._replace(left=self.left - ((wait == own) & (wait < limit) & (self.left > 0)), rate=rate)

    def renewed(self, outside: Bool[Array, " lanes"]) -> "SearchPoints":
        return self._replace(left=jnp.where(outside, self.most, self.left))
