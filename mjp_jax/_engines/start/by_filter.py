"""One attempt at a first path for a network with counts or tallies: the particle filter, or a bolder version of it."""

import jax.numpy as jnp
from jaxtyping import Array

from ..filter.particle_filter import Filter, draw_path, run_filter
from ..filter.proposal import Proposal
from ..problem.arrays import Lanes, Problem
from ..problem.paths import Start
from ..status import Capacity, Fault, Status


def search_by_filter(
    problem: Problem, lanes: Lanes, capacity: Capacity, particles: int, effort: Array, limit: Array
) -> Start:
    filter_ = Filter(problem, lanes, particles, Proposal(guided=True, effort=effort), limit)
    run = run_filter(filter_, capacity.pieces)
    paths, found, _ = draw_path(filter_, run, capacity.jumps)
    # Bold particles may run away by their own fault.
    exploded = run.fault == Fault.EXPLOSION.word
    obstacle = jnp.where(exploded & (effort == 0), run.fault, jnp.maximum(run.death, Fault.IMPOSSIBLE.word))
    status = Status.of(jnp.where(exploded, 0, run.fault), jnp.where(found, paths.jumps, 0), filter_.gaps)
    return Start(paths, found, obstacle, status, jnp.where(found, run.imbalance, jnp.inf))
