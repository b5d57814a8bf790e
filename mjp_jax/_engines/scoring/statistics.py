"""Sufficient statistics of a path for its rates: how often each jump was made, and the exposure to it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._backend.lanes import positions
from ..problem.rates import same
from ..sweep.blanket import Blanket, read
from ..sweep.grid import Piece
from ..sweep.piece_step import PieceStep
from .density import gauss_average


class Statistics(NamedTuple):
    """In the shape of a node's rates. As a function of a constant c on one rate, the path's density is
    proportional to c ** counts * exp(-c * exposure)."""

    counts: Int[Array, "*rates"]
    exposure: Float[Array, "*rates"]


def of_reactions(blanket: Blanket, step: PieceStep, piece: Piece) -> Statistics:
    fired = step.exits(blanket.own_state(piece.before)).leads_to(blanket.own_state(piece.after))
    return Statistics(
        fired.sum(1), (gauss_average(blanket, step, piece, lambda exits: exits.lives) * step.duration).sum(1)
    )


def of_table(blanket: Blanket, step: PieceStep, piece: Piece, shape: tuple[int, ...]) -> Statistics:
    """For a finite node whose rates, before any modulation, are all 1."""
    before, after = blanket.own_state(piece.before), blanket.own_state(piece.after)
    where = (*(read(piece.before, slot)[0] for slot in blanket.view.parents[: len(shape) - 2]), before[0])
    factors = gauss_average(blanket, step, piece, lambda exits: jnp.exp(exits.log_rate((positions(shape[-1]),))))
    counts = jnp.zeros(shape, jnp.int32).at[(*where, after[0])].add((~same(before, after)).astype(jnp.int32))
    return Statistics(counts, jnp.zeros(shape).at[where].add((factors * step.duration).T))
