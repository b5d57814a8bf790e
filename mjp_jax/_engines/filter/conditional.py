"""The exact path update: a filter whose particle 0 is the current path (Andrieu, Doucet and Holenstein 2010)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import shared_any
from ..._backend.rng import Stream
from ..problem.arrays import Lanes, Problem
from ..problem.paths import Paths, where
from ..status import Capacity, Status
from .particle_filter import Filter, draw_path, run_filter
from .proposal import Proposal

_PARTS = (1, 2, 3, 3, 4, 6)
MOST_PARTS = max(_PARTS)
_MILD_SWEEPS = 1 / 3


class Mixing(NamedTuple):
    renewed: Bool[Array, "gaps lanes"]  # whether the new path is not the old one there
    imbalance: Float[Array, "2 lanes"]


def conditional_smc(
    problem: Problem,
    paths: Paths,
    lanes: Lanes,
    shared: Stream,
    particles: int,
    proposal: Proposal,
    capacity: Capacity,
    jump_limit: Int[Array, ""],
    first: Bool[Array, ""] | bool,
) -> tuple[Paths, Status, Mixing]:
    """`shared` is a stream that all lanes have in common. The capacity's pieces must hold MOST_PARTS for each row.

    A path that the search found may lie where a guide would never go. Its weight would then be huge, and it would
    stick. So the `first` sweep that looks ahead draws a better start in its place.
    """
    if problem.smooth:
        # A steered particle's weight counts its thinned candidates, which the reference does not have.
        proposal = Proposal(ahead=proposal.ahead and proposal.ahead.without_tilts())
    for_parts, for_tilts = shared.uniforms(0)
    if proposal.ahead is not None:
        # Strong tilts underrate a path that catches up late, and it would stick. The mild sweeps let it go.
        proposal = proposal._replace(mild=for_tilts <= _MILD_SWEEPS)
    assert problem.joint_timeline is not None
    has_counts, parts = not all(family.states for family in problem.families), None
    if proposal.guided and proposal.ahead is None and problem.joint_timeline.aim is not None and has_counts:
        # That guide is only good over a short time. So most sweeps also hold the path at a few random times.
        parts = jnp.array(_PARTS, jnp.int32)[jnp.ceil(for_parts * len(_PARTS)).astype(int) - 1]
    filter_ = Filter(
        problem, lanes, particles, proposal, jump_limit, paths, parts, proposal.ahead is not None and first
    )
    run = run_filter(filter_, capacity.pieces)
    drawn, faithful, lineage = draw_path(filter_, run, capacity.jumps)
    paths = lax.cond(shared_any(~faithful), lambda: where(faithful, drawn, paths.until(filter_.horizon)), lambda: drawn)
    status = Status.of(jnp.maximum(run.fault, run.death), drawn.jumps, filter_.gaps)
    return paths, status, Mixing(faithful & (lineage > 0), run.imbalance)
