"""Makes a `LookAhead` from the linear noise approximation of a network of counts, about an outline of its posterior.

It extends Golightly and Sherlock (2019) from one gap to all. Users' functions take integers, so all derivatives are
differences. Nothing here needs to be accurate: whatever comes out, the filter's weights make up for it.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import add_up, positions, take
from ..._backend.rng import Stream
from ..problem.arrays import Problem, Timeline
from ..problem.network import Member, NetworkState, draw_first_states, map_family
from .gap import Gap, Walkers
from .look_ahead import LookAhead, all_changes, stage_ends
from .observe import observe
from .proposal import join
from .smoother import Move, Quadratic, integrate, smooth

_FIRST_DRAWS = 64
_EXACT_CURVATURE, _MOST_RISE = 4.0, 1.5
_CLIFF = 4.0  # an impossible state counts as this much less likely than the least likely possible one
_SPARE_COUNT, _LARGEST_COUNT = 0.25, 2.0**30


class Outline(NamedTuple):
    """Where the posterior is thought to run, by row of the joint timeline. The size is nodes times width."""

    means: Float[Array, "rows knots size"]  # at the start of the gap, and the end of each of its stages
    anchors: Int[Array, "rows size"]  # states, just before the row, that its observation allows


def _every_gap(problem: Problem) -> Gap:
    """With the rows as lanes."""
    timeline = problem.joint_timeline
    assert timeline is not None
    row = jnp.arange(len(timeline.tick), dtype=jnp.int32)
    subject = jnp.searchsorted(timeline.last[0, :-1], row).astype(jnp.int32)
    start = jnp.where(row == take(timeline.first, subject), 0, jnp.roll(timeline.tick, 1))
    stream = Stream.fixed().branch(row)
    return Gap(timeline, row, start, timeline.tick, subject, stream, positions(1), jnp.zeros(1, jnp.int32))


def _as_states(problem: Problem, points: Int[Array, "points size lanes"]) -> Array:
    return jnp.swapaxes(points, 0, 1).reshape(problem.nodes, problem.width, len(points), -1)


def _known(timeline: Timeline, size: int) -> Int[Array, "size rows"]:
    """What is counted exactly just before each row; else -1."""
    if timeline.aim is None or timeline.aim_delay is None:
        return jnp.full((size, len(timeline.tick)), -1)
    now = timeline.aim_delay == 0
    if timeline.forced is not None:
        now &= ~timeline.forced[:, None]
    return jnp.where(now[..., None], timeline.aim, -1).reshape(-1, size).T


def _stencil(size: int, pairs: Int[np.ndarray, "pairs 2"]) -> Int[np.ndarray, "3 points size"]:
    patterns, unit = np.zeros((3, 2 + 2 * size + len(pairs), size), np.int32), np.eye(size, dtype=np.int32)
    patterns[0, 2:] = np.concatenate([unit, 0 * unit, unit[pairs].sum(1)])
    patterns[1, 2 + size : 2 + 2 * size], patterns[2, 1] = unit, 1
    return patterns


class _Expansions(NamedTuple):
    """Each row's log likelihood about the outline, and what it does to a state."""

    height: Float[Array, " rows"]
    shape: Quadratic
    keeps: Int[Array, "rows size"]
    adds: Int[Array, "rows size"]
    anchors: Int[Array, "rows size"]


def _at_rows(problem: Problem, gap: Gap, outline: Outline) -> _Expansions:
    means = outline.means[:, -1].T
    size, known = len(means), _known(gap.timeline, len(means))
    # The outline may stray to where the likelihood is zero, so the old anchors are tried beside it.
    centres = jnp.stack([jnp.round(means).astype(jnp.int32), outline.anchors.T], 1)
    centres = jnp.where(known[:, None] >= 0, known[:, None], centres)
    up = jnp.where(known[:, None] >= 0, 0, jnp.maximum(jnp.sqrt(centres) / 2, 1).astype(jnp.int32))
    down = jnp.where(centres >= up, -up, 2 * up)
    pairs = np.array(list(itertools.combinations(range(size), 2)), int).reshape(-1, 2)
    # The points are the centre, one more of everything, steps up, steps down, and pairs of steps up.
    ups, downs, ones = (pattern[..., None, None] for pattern in _stencil(size, pairs))
    points = jnp.moveaxis(centres + ups * up + downs * down + ones, 2, 0)
    after = observe(problem, gap, Walkers.at(_as_states(problem, points.reshape(-1, size, len(gap.row)))))
    values = after.log_weights.reshape(2, len(ups), -1)
    states = jnp.moveaxis(after.states.reshape(size, 2, len(ups), -1), 0, 2)

    is_possible = jnp.isfinite(values[0, 0])
    values, states = (jnp.where(is_possible, each[0], each[1]) for each in (values, states))
    centre, up, down = (jnp.where(is_possible, each[:, 0], each[:, 1]) for each in (centres, up, down))
    slope, curvature = _differences(values[2:] - values[0], jnp.maximum(up, 1), jnp.where(up > 0, down, -1), pairs)
    # In a straight or heavy tail, a quadratic would promise a rise that is not there, and the iteration would diverge.
    least = jnp.minimum(slope**2 / (2 * _MOST_RISE), jnp.abs(slope) / (2 + centre.T / 4))
    least = jnp.where(known.T >= 0, _EXACT_CURVATURE, least)
    curvature += jnp.eye(size) * jnp.maximum(least - jnp.diagonal(curvature, axis1=1, axis2=2), 0)[:, None]
    height = values[0] + Quadratic(slope, curvature).at((means - centre).T)
    slope += jnp.einsum("rab,br->ra", curvature, centre - means)
    keeps = jnp.clip(states[1] - states[0], 0, 1)
    return _Expansions(height, Quadratic(slope, curvature), keeps.T, (states[0] - keeps * centre).T, centre.T)


def _differences(
    rises: Float[Array, "points rows"], up: Int[Array, "size rows"], down: Int[Array, "size rows"], pairs: np.ndarray
) -> Quadratic:
    """The concave quadratic nearest to the rises at steps up, steps down, and pairs of steps up."""
    size, finite = len(up), jnp.isfinite(rises)
    axial = jnp.where(finite[: 2 * size], rises[: 2 * size], 0).reshape(2, size, -1)
    above, below = jnp.where(finite[: 2 * size].reshape(axial.shape), axial, jnp.minimum(axial.min(0), 0) - _CLIFF)
    bend = 2 * (above / up - below / down) / (down - up)
    curvature = jnp.eye(size) * bend.T[:, None]
    if len(pairs):
        first, second = pairs.T
        mixed = (rises[first] + rises[second] - rises[2 * size :]) / (up[first] * up[second])
        mixed = jnp.where(jnp.isfinite(mixed), mixed, 0).T
        curvature = curvature.at[:, first, second].set(mixed).at[:, second, first].set(mixed)
    values, axes = jnp.linalg.eigh(curvature)
    concave = jnp.einsum("rak,rk,rbk->rab", axes, jnp.maximum(values, 0), axes)
    return Quadratic((above / up + bend * up / 2).T, concave)


def _open_rates(problem: Problem, gap: Gap, states: NetworkState, tick: Int[Array, " lanes"]) -> tuple[Array, Array]:
    """The rates of the reactions that the evidence allows within the gap, and the hazard."""
    when = problem.when(gap.timeline, gap.row, tick, gap.subject)

    def of(member: Member) -> tuple[Array, Array]:
        rates = member.exits(when).by_channel().lives
        is_open = gap.unwatched(member, len(rates)) & ~gap.held(member)
        hazard = member.family.observations.hazard(member.index, member.state)
        return jnp.where(is_open, rates, 0), hazard + jnp.where(is_open, 0, rates).sum(0)

    rates, hazards = zip(*(map_family(family, of, states) for family in problem.families), strict=True)
    return join(rates), add_up(hazard.sum(0) for hazard in hazards)


def _over_stages(problem: Problem, gap: Gap, outline: Outline) -> tuple[Move, Array, Array]:
    """Each stage's move, as a departure from the outline; the log likelihood that accrues in it; and its slope."""
    rows, knots, size = outline.means.shape
    ends = stage_ends(gap.start, gap.stop, positions(knots), knots - 1).T
    durations = (jnp.diff(ends) * jnp.reshape(gap.timeline.tick_length_at(gap.row), (-1, 1))).reshape(-1)
    before, after = (each.reshape(-1, size).T for each in (outline.means[:, :-1], outline.means[:, 1:]))
    middle = (before + after) / 2
    base = middle.astype(jnp.int32)
    step = jnp.maximum(base // 64, 1)
    points = base + np.eye(size + 1, size, -1, np.int32)[..., None] * step
    row, subject = (jnp.repeat(each, knots - 1) for each in (gap.row, gap.subject))
    tick = (ends[:, :-1] + jnp.diff(ends) // 2).reshape(-1)
    rates, hazard = _open_rates(problem, gap._replace(row=row, subject=subject), _as_states(problem, points), tick)
    # The differences reach states that the process cannot, where a rate need not make sense.
    flows = jnp.concatenate([jnp.maximum(rates, 0), hazard[None]]) * durations
    flows = jnp.where(jnp.isfinite(flows), flows, 0)
    slopes = (flows[:, 1:] - flows[:, :1]) / step
    early, typical = (flows[:-1, 0] + (slopes[:-1] * (each - base)).sum(1) for each in (before, middle))
    # Where the outline has none of a species, the process may yet have one, and with it far more noise.
    typical = jnp.maximum(typical, 0) + _SPARE_COUNT * jnp.abs(slopes[:-1]).sum(1)
    accrued = flows[-1, 0] + (slopes[-1] * (middle - base)).sum(0)
    changes = all_changes(problem).astype(float)
    move = integrate(
        jnp.einsum("ca,cbm->abm", changes, slopes[:-1]),
        jnp.einsum("ca,cm->am", changes, early),
        jnp.einsum("cab,cm->abm", changes[:, :, None] * changes[:, None], typical),
    )
    move = move._replace(shift=move.shift + (before - after).T)
    return jax.tree.map(lambda leaf: leaf.reshape(rows, knots - 1, *leaf.shape[1:]), (move, -accrued, -slopes[-1].T))


def _into_gaps(problem: Problem, gap: Gap, outline: Outline, keeps: Array, adds: Array) -> Move:
    """From just before one row to the start of the next gap, or from nowhere to a subject's first state."""
    size, subjects = keeps.shape[1], jnp.arange(gap.timeline.first.shape[1], dtype=jnp.int32)
    stream = Stream.fixed().branch(positions(_FIRST_DRAWS), subjects)
    draws = draw_first_states(problem, subjects, stream).reshape(size, _FIRST_DRAWS, -1).astype(float)
    mean = draws.mean(1)
    covariance = jnp.einsum("ads,bds->sab", draws - mean[:, None], draws - mean[:, None]) / _FIRST_DRAWS
    opens: Bool[Array, "rows 1"] = (gap.row == take(gap.timeline.first, gap.subject))[:, None]
    arrival = jnp.where(opens, mean.T[gap.subject], jnp.roll(keeps * outline.means[:, -1] + adds, 1, 0))
    matrix = jnp.eye(size) * (jnp.roll(keeps, 1, 0) * ~opens)[:, None]
    return Move(matrix, arrival - outline.means[:, 0], covariance[gap.subject] * opens[..., None])


class Approximation(NamedTuple):
    ahead: LookAhead
    outline: Outline  # a better one: repeated, this is Gauss and Newton's iteration
    log_likelihood: Float[Array, ""]  # up to a constant; -inf, with a guide of zeros, if the numbers broke down


@jax.default_matmul_precision("highest")
def approximate(problem: Problem, outline: Outline) -> Approximation:
    gap, (rows, knots, _) = _every_gap(problem), outline.means.shape
    height, observed, keeps, adds, anchors = _at_rows(problem, gap, outline)
    stages, accrued, accrued_slope = _over_stages(problem, gap, outline)
    entries = _into_gaps(problem, gap, outline, keeps, adds)
    moves = jax.tree.map(lambda first, rest: jnp.concatenate([first[:, None], rest], 1), entries, stages)
    seen = Quadratic(
        jnp.pad(accrued_slope, [(0, 0), (1, 0), (0, 0)]).at[:, -1].add(observed.slope),
        jnp.pad(observed.curvature[:, None], [(0, 0), (knots - 1, 0), (0, 0), (0, 0)]),
    )
    flat = jax.tree.map(lambda leaf: leaf.reshape(rows * knots, *leaf.shape[2:]), (moves, seen))
    smoothed = smooth(*flat)
    sound = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(smoothed[:2])]).all()
    change, future = jax.tree.map(
        lambda leaf: jnp.where(sound, leaf, 0).reshape(rows, knots, *leaf.shape[1:]), smoothed[:2]
    )
    means = outline.means + change
    # The approximation is trusted to about a factor of two.
    trusted = jnp.clip(means, outline.means / 2 - 2, 2 * outline.means + 4)
    guide = LookAhead.of(all_changes(problem), means, *future)
    log_likelihood = jnp.where(sound, height.sum() + accrued.sum() + smoothed.log_evidence, -jnp.inf)
    return Approximation(guide, Outline(jnp.clip(trusted, 0, _LARGEST_COUNT), anchors), log_likelihood)
