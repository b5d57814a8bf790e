"""One attempt at a first path for a finite network: a Gibbs sweep of FFBS on a dense grid, with lenient rates.

A jump that only a node's current parents forbid is penalised, not ruled out, so that neighbours can make room for
each other. A sweep that pays no penalty ends on a feasible path, since each factor of the density is checked by the
last update to touch it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._backend.lanes import row
from ..problem.arrays import Lanes, NodeView, Problem
from ..problem.paths import Paths, Start
from ..problem.rates import PENALTY
from ..status import Capacity, Fault, Status, flag_node
from ..sweep.blanket import Blanket
from ..sweep.conditional import Conditional
from ..sweep.gibbs import NodePath, path_from_skeleton, run_schedule
from ..sweep.grid import build_grid
from ..sweep.log_filter import ffbs_in_logarithms
from ..sweep.piece_step import PieceStep
from ..sweep.state_space import Workspace


def search_by_sweep(problem: Problem, paths: Paths, lanes: Lanes, capacity: Capacity, extras: Int[Array, ""]) -> Start:
    def update(view: NodeView, paths: Paths, _: Workspace) -> tuple[NodePath, tuple[Array, Status]]:
        blanket = Blanket(problem, view)
        grid = build_grid(blanket, paths, lanes.branch(view.node, 0), capacity.pieces, extras=extras, thin=False)
        model = Conditional(blanket, paths, lanes.subject, grid)
        skeleton, fault = ffbs_in_logarithms(model, lanes.stream.branch(view.node, 1), explain=True)

        def worst_factor(index: Array, worst: Array) -> Array:
            # With no length, a piece has no survival term that could be mistaken for a penalty.
            piece = grid.piece(index)
            step = PieceStep(blanket, lanes.subject, piece._replace(start=piece.stop))
            state, target = tuple(row(skeleton, index)), tuple(row(skeleton, index + 1))
            log_move = jnp.where(step.moves, step.log_kernel(state, target), 0)
            return jnp.minimum(worst, step.log_potential(state) + log_move)

        first = tuple(skeleton[0])
        worst = lax.fori_loop(0, grid.length, worst_factor, model.log_initial(first) + model.log_initial_weight(first))
        invalid = fault >= Fault.EXPLOSION.word
        obstacle = jnp.maximum(
            jnp.where(invalid, 0, fault), flag_node(~(worst > -PENALTY / 2), Fault.NO_SUPPORT, view.node)
        )
        path = path_from_skeleton(grid, skeleton, paths)
        return path, (obstacle, Status.of(jnp.where(invalid, fault, 0), path[2], grid.needed))

    paths, (obstacle, status) = run_schedule(
        problem.everyone, update, paths, (jnp.zeros_like(lanes.subject), Status.of())
    )
    return Start(paths, obstacle == 0, obstacle, status, jnp.zeros((2, len(obstacle))))
