"""Finds a first path of positive posterior density in every lane, each from its own random numbers.

A finite network runs Gibbs sweeps of FFBS on ever denser grids, with lenient rates: a jump that only a node's
current parents forbid is penalised, not ruled out, so that neighbours can make room for each other. A sweep that
pays no penalty ends on a feasible path, since each factor of the density is checked by the last update to touch it.

A network with counts runs the particle filter, and then ever bolder versions of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .filter.gillespie import Proposal
from .filter.particle_filter import Filter, draw_path, run_filter
from .lanes import row, shared_any
from .problem.arrays import Lanes, Problem, NodeView
from .problem.paths import Paths, where
from .problem.rates import PENALTY
from .status import Capacity, Fault, Status, flag_node
from .sweep.blanket import Blanket
from .sweep.conditional import Conditional, PieceStep
from .sweep.ffbs import ffbs
from .sweep.gibbs import NodePath, path_from_skeleton, run_schedule
from .sweep.grid import build_grid

_NETWORK_ATTEMPTS = 100
_FILTER_ATTEMPTS = 8
_FIRST_JUMP_LIMIT = 2**15


class Start(NamedTuple):
    paths: Paths
    found: Bool[Array, " lanes"]
    obstacle: Int[Array, " lanes"]  # a fault word that says what stopped the search, where nothing was found
    status: Status
    imbalance: Float[Array, "2 lanes"]  # of the true filter, if one ran


def find_start(problem: Problem, lanes: Lanes, capacity: Capacity, particles: int, jump_limit: Int[Array, ""]) -> Start:
    """A finite problem must have been built with lenient rates."""
    count = len(lanes.subject)
    blank = Paths.constant(jnp.zeros((problem.nodes, problem.width, count), jnp.int32), capacity.jumps)
    start = Start(
        blank, jnp.zeros(count, bool), jnp.zeros(count, jnp.int32), Status.of(problem.fault), jnp.zeros((2, count))
    )
    finite = all(family.states for family in problem.families)
    most_states = max(family.states for family in problem.families)
    # One more attempt than it takes the grid to hold a tour of all states in every gap.
    attempts = most_states.bit_length() + 1 if finite else _FILTER_ATTEMPTS

    def unfinished(carry: tuple[Start, Array, Array]) -> Bool[Array, ""]:
        start, effort, _ = carry
        # A penalty, unlike a dead end, may yet be worked off.
        hopeful = (effort < attempts) | ((start.obstacle < Fault.IMPOSSIBLE.word) & (effort < _NETWORK_ATTEMPTS))
        return shared_any(~start.found & hopeful & ~start.status.overflows(capacity) & (start.status.fault == 0))

    def try_once(carry: tuple[Start, Array, Array]) -> tuple[Start, Array, Array]:
        old, effort, limit = carry
        if finite:
            extras = jnp.minimum(1 << jnp.minimum(effort, attempts), most_states)
            new, effort = _search_sweep(problem, old.paths, lanes.branch(effort), capacity, extras), effort + 1
        else:
            new = _search_filter(problem, lanes.branch(effort), capacity, particles, effort, limit)
            furthest = jnp.maximum(new.obstacle, old.obstacle)
            new = new._replace(
                obstacle=jnp.where(effort > 0, furthest, new.obstacle),
                imbalance=jnp.where(effort > 0, old.imbalance, new.imbalance),
            )
            # The true filter gets ever more jumps before the model is said to explode.
            ran_away = shared_any(~new.found & (new.obstacle == Fault.EXPLOSION.word))
            effort = jnp.where(ran_away, jnp.where(limit < jump_limit, 0, attempts), effort + 1)
            limit = jnp.where(ran_away, 16 * jnp.minimum(limit, jump_limit // 16 + 1), limit)
        paths, found = where(old.found, old.paths, new.paths), old.found | new.found
        return new._replace(paths=paths, found=found, status=old.status.merge(new.status)), effort, limit

    return lax.while_loop(unfinished, try_once, (start, jnp.int32(0), jnp.minimum(jump_limit, _FIRST_JUMP_LIMIT)))[0]


def _search_sweep(problem: Problem, paths: Paths, lanes: Lanes, capacity: Capacity, extras: Int[Array, ""]) -> Start:
    def update(view: NodeView, paths: Paths) -> tuple[NodePath, tuple[Array, Status]]:
        blanket = Blanket(problem, view)
        grid = build_grid(blanket, paths, lanes.branch(view.node, 0), capacity.pieces, extras=extras, thin=False)
        model = Conditional(blanket, paths, lanes.subject, grid)
        skeleton, fault = ffbs(model, lanes.stream.branch(view.node, 1), explain=True)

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


def _search_filter(
    problem: Problem, lanes: Lanes, capacity: Capacity, particles: int, effort: Array, limit: Array
) -> Start:
    filter_ = Filter(problem, lanes, particles, Proposal(guided=True, effort=effort), limit)
    run = run_filter(filter_, capacity.pieces)
    paths, found = draw_path(filter_, run, capacity.jumps)
    # Bold particles may run away by their own fault.
    exploded = run.fault == Fault.EXPLOSION.word
    obstacle = jnp.where(exploded & (effort == 0), run.fault, jnp.maximum(run.death, Fault.IMPOSSIBLE.word))
    status = Status.of(jnp.where(exploded, 0, run.fault), jnp.where(found, paths.jumps, 0), filter_.gaps)
    return Start(paths, found, obstacle, status, jnp.where(found, run.imbalance, jnp.inf))
