"""Draws from the prior: whole paths, and the stretch after the last observation, which needs no MCMC."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._backend.lanes import positions, shared_max, take
from ..problem.arrays import Lanes, Problem
from ..problem.network import draw_first_states
from ..problem.paths import Paths, repeat_appending
from ..status import Status
from .gap import Gap, Walkers
from .gillespie import cross_gap
from .proposal import Proposal


def forecast(
    problem: Problem, paths: Paths, lanes: Lanes, jump_limit: Int[Array, ""], *, thinning: bool = False
) -> tuple[Paths, Status]:
    """Continues paths that have no jump after the last observation."""
    timeline = problem.forecast_timeline
    if timeline is None:
        return paths, Status.of()
    first, last = timeline.span(0, lanes.subject)

    def cross(index: Array, walkers: Walkers) -> Walkers:
        start, row = (jnp.minimum(first + index + step, last) for step in (0, 1))
        gap = Gap(
            timeline,
            row,
            take(timeline.tick, start),
            take(timeline.tick, row),
            lanes.subject,
            lanes.stream.branch(index),
            positions(1),
            jump_limit,
        )
        return cross_gap(problem, gap, walkers, Proposal(thinning=thinning))[0]

    states = paths.state_at(positions(problem.nodes), jnp.minimum(paths.jumps, paths.capacity))[:, :, None]
    walkers = repeat_appending(shared_max(last - first), cross, Walkers.at(states, record=paths))
    assert walkers.record is not None
    # A path that had already overflowed went on from a wrong state.
    fault = jnp.where((paths.jumps <= paths.capacity).all(0), walkers.fault[0], 0)
    return walkers.record, Status.by_lane(fault, walkers.record.jumps)


def simulate(
    problem: Problem, lanes: Lanes, capacity: int, jump_limit: Int[Array, ""], *, thinning: bool
) -> tuple[Paths, Status]:
    """Algorithm 1 of Miasojedow and Niemiro (2015), if `thinning`: a first state, and then events until the end.

    `cross_gap` is the box's loop. An event comes at the rate R, and by equation 2 is no jump with chance 1 - Q / R; the
    paper misprints that. Without `thinning` R is Q, which is Gillespie's (1977) method. The problem has no evidence.
    """
    states = draw_first_states(problem, lanes.subject, lanes.stream.branch(0, positions(1)))
    start = Paths.constant(states[:, :, 0], capacity)
    paths, status = forecast(problem, start, lanes.branch(1), jump_limit, thinning=thinning)
    return paths, Status.of(*status)
