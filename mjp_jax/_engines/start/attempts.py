"""Finds a first path of positive posterior density in every lane, each from its own random numbers."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._backend.lanes import shared_any
from ..problem.arrays import Lanes, Problem
from ..problem.paths import Paths, Start, where
from ..status import Capacity, Fault, Status
from .by_filter import search_by_filter
from .by_sweep import search_by_sweep

_NETWORK_ATTEMPTS = 100
_FILTER_ATTEMPTS = 8
FIRST_JUMP_LIMIT = 2**15


def find_start(problem: Problem, lanes: Lanes, capacity: Capacity, particles: int, jump_limit: Int[Array, ""]) -> Start:
    """A finite problem without tallies must have been built with lenient rates."""
    count = len(lanes.subject)
    blank = Paths.constant(jnp.zeros((problem.nodes, problem.width, count), jnp.int32), capacity.jumps)
    start = Start(
        blank, jnp.zeros(count, bool), jnp.zeros(count, jnp.int32), Status.of(problem.fault), jnp.zeros((2, count))
    )
    finite = all(family.states and not family.tallies for family in problem.families)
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
            new, effort = search_by_sweep(problem, old.paths, lanes.branch(effort), capacity, extras), effort + 1
        else:
            new = search_by_filter(problem, lanes.branch(effort), capacity, particles, effort, limit)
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

    return lax.while_loop(unfinished, try_once, (start, jnp.int32(0), jnp.minimum(jump_limit, FIRST_JUMP_LIMIT)))[0]
