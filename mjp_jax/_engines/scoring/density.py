"""The joint log density of paths and evidence, differentiable in everything but the paths.

It is equations 1 and 8 of Miasojedow and Niemiro (2015), with each stay at the rate of the state that is left. It is
the sampler's own state-space model, on a grid with no virtual jumps, scored along the current skeleton. Cutting the
paths into pieces does not depend on the parameters, so it is done once for many gradients.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._backend.lanes import positions, take
from ..problem.arrays import Lanes, NodeView, Problem
from ..problem.network import log_first_states
from ..problem.paths import Paths
from ..status import Status
from ..sweep.blanket import Blanket
from ..sweep.grid import AT_ROW, Grid, Piece, build_grid
from ..sweep.piece_step import PieceStep

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)


def without_virtual_jumps(problem: Problem) -> Problem:
    replacement = (jax.tree.map(jnp.zeros_like, problem.virtual), problem.timeline._replace(boost=None))
    return eqx.tree_at(lambda tree: (tree.virtual, tree.timeline), problem, replacement)


def cut_into_pieces(
    problem: Problem, paths: Paths, lanes: Lanes, capacity: int, *, thin: bool
) -> tuple[tuple[Grid, ...], Status]:
    """A grid for every node, stacked by group. With `thin`, smooth rates get their rejected candidates."""
    problem = without_virtual_jumps(problem)

    def cut(view: NodeView) -> Grid:
        return build_grid(Blanket(problem, view), paths, lanes.branch(view.node), capacity, thin=thin)

    grids = tuple(jax.vmap(cut)(group) for group in problem.everyone.groups)
    status = Status.of()
    for grid in grids:
        status = status.merge(Status.of(grid.fault, 0, grid.needed))
    return grids, status


def map_pieces(
    problem: Problem, view: NodeView, grid: Grid, subject: Int[Array, " lanes"], function: Callable
) -> PyTree:
    """`function(blanket, step, piece)` on all of a node's pieces at once, laid out as lanes.

    Padding becomes pieces of no length in the first state, where the user's functions are known to be finite.
    """
    rows = grid.capacity
    real = (jnp.arange(rows) < grid.length)[:, None]
    piece, first = grid.pieces(), grid.states[:1].astype(jnp.int32)
    piece = piece._replace(
        start=jnp.where(real, piece.start, 0),
        before=jnp.where(real[:, None, None], piece.before, first),
        after=jnp.where(real[:, None, None], piece.after, first),
    )
    piece = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), piece)
    blanket = Blanket(without_virtual_jumps(problem), view)
    return function(blanket, PieceStep(blanket, jnp.tile(subject, rows), piece), piece)


def gauss_average(blanket: Blanket, step: PieceStep, piece: Piece, quantity: Callable) -> Float[Array, "... pieces"]:
    """The mean over each piece of `quantity(exits)`, by Gauss-Legendre quadrature if rates change smoothly."""
    state = blanket.own_state(piece.before)
    if not blanket.family.rates.smooth:
        return quantity(step.exits(state))

    def at(point: Array) -> Array:
        assert step.when.time is not None
        when = step.when._replace(time=step.when.time - step.duration * (1 - point) / 2)
        return quantity(blanket.exits(when, piece.before, state))

    return jnp.tensordot(_GAUSS_WEIGHTS / 2, jax.vmap(at)(jnp.asarray(_GAUSS_POINTS)), 1, precision="highest")


def _log_tallies(blanket: Blanket, step: PieceStep, piece: Piece, lanes: int) -> Float[Array, " pieces"]:
    """The log likelihood of each count, at the piece that ends its interval."""
    kinds, tally = blanket.family.kinds, blanket.problem.timeline.tally
    assert kinds is not None and tally is not None
    column, counted = take(tally, step.when.row) * (piece.code & AT_ROW > 0), piece.before[0]
    at_edges = jnp.where(positions(len(counted)) == column, counted, 0).reshape(len(counted), -1, lanes)
    # Tallies only grow, so the largest so far is the latest.
    cleared = jax.lax.cummax(jnp.pad(at_edges[:, :-1], [(0, 0), (1, 0), (0, 0)]), 1).reshape(counted.shape)
    return kinds.weigh(step.entry, column, tuple(counted - cleared), differentiable=True)[0]


def log_density(
    problem: Problem,
    first_states: Int[Array, "nodes width lanes"],
    grids: tuple[Grid, ...],
    subject: Int[Array, " lanes"],
) -> Float[Array, " lanes"]:
    def of_pieces(blanket: Blanket, step: PieceStep, piece: Piece) -> Float[Array, " lanes"]:
        state, target = blanket.own_state(piece.before), blanket.own_state(piece.after)
        terms = step.own_log_potential(state, differentiable=True) + jnp.where(
            step.moves, step.log_kernel(state, target), 0
        )
        if blanket.family.rates.smooth and piece.thinned is None:
            terms += step.duration * gauss_average(blanket, step, piece, lambda exits: exits.bound - exits.live)
        if blanket.family.tallies:
            terms += _log_tallies(blanket, step, piece, len(subject))
        return jnp.where(step.breaks_hold, -jnp.inf, terms).reshape(-1, len(subject)).sum(0)

    value = log_first_states(problem, subject, first_states[:, :, None])[0]
    for group, grid in zip(problem.everyone.groups, grids, strict=True):
        value += jax.vmap(lambda view, grid: map_pieces(problem, view, grid, subject, of_pieces))(group, grid).sum(0)
    return value
