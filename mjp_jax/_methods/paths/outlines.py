"""Fits the linear noise approximation: its outline and, in `fit`, the peak of its posterior."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..._arrays import HostOrTraced, is_traced
from ..._backend.compiling import Effort, jit, jitted
from ..._backend.fusion import Tree
from ..._backend.lanes import positions
from ..._backend.rng import Stream
from ..._backend.sizes import padded_to
from ..._build.bind import joint_rows
from ..._build.layout import Layout
from ..._build.programs.tracing import Program
from ..._engines.filter.linear_noise import Approximation, Outline, approximate
from ..._engines.filter.look_ahead import LookAhead, stage_ends
from ..._engines.problem.arrays import Problem, Timeline
from ..._engines.problem.network import draw_first_states
from ..._mcmc.modes import Point, curvature, standardising
from ..._tasks.task import Task

_MOST_STAGES, _USUAL_STAGES = 10, 6
_MOST_REFINEMENTS, _SETTLED = 40, 0.1  # in sds of a Poisson count
_MOST_STEPS, _MOST_HALVINGS, _REFINEMENTS_A_STEP = 50, 6, 3
_FIRST_SD, _LONGEST_STEP, _LEAST_RISE = 0.05, 0.5, 0.02


def first_outline(task: Task) -> Outline:
    """The mean of the pilot's paths."""
    layout, timeline = task.layout, task.layout.joint_timeline
    jumps = max(
        pilot.jumps.sum() / layout.rows_by_subject(joint=True)[batch].max()
        for batch, pilot in zip(task.batches, task.pilots, strict=True)
    )
    # Each stage costs a turn of every particle, which tells only where jumps are few.
    doublings = np.log2(jumps + 1)
    stages = int(np.clip(np.round(max(doublings, 2 * doublings - 2)), 1, _MOST_STAGES))
    ticks, stop = _knots(timeline, stages), timeline.tick
    means = np.zeros((*ticks.shape, layout.nodes, layout.width))
    anchors = np.zeros((len(stop), *means.shape[2:]), np.int32)
    for batch, pilot in zip(task.batches, task.pilots, strict=True):
        assert pilot.paths is not None
        for (place, subject), node in itertools.product(enumerate(batch), range(layout.nodes)):
            rows = slice(timeline.first[0, subject], timeline.last[0, subject] + 1)
            since = None if timeline.since is None else np.asarray(timeline.since)[rows, node]
            own = (np.moveaxis(np.asarray(leaf)[node, ..., place, :], -1, 0) for leaf in pilot.paths[:2])
            states = [_states_at(times, visits, ticks[rows], since) for times, visits in zip(*own, strict=True)]
            means[rows, :, node], anchors[rows, node] = np.mean(states, 0), states[0][:, -1]
    means = means.reshape(*ticks.shape, -1).astype(jnp.result_type(float))
    return padded_outlines(layout, Outline._make([means, anchors.reshape(len(stop), -1)]))


def _knots(timeline: Timeline, stages: int) -> Int[np.ndarray, "rows knots"]:
    stop = np.asarray(timeline.tick)
    start = np.where(np.isin(np.arange(len(stop)), timeline.first), 0, np.roll(stop, 1))
    ticks = stage_ends(start[:, None], stop[:, None], np.arange(stages + 1), stages)
    return ticks if timeline.forced is None else np.minimum(ticks, (stop - timeline.forced)[:, None])


def padded_outlines(layout: Layout, tree: Tree) -> Tree:
    """With the rows of the bound problem's timeline. They may have leading axes."""

    def padded(part: PyTree) -> PyTree:
        if not isinstance(part, Outline):
            return part
        rows = joint_rows(layout, len(layout.joint_timeline.tick))
        return Outline(padded_to(part.means, rows, -3), padded_to(part.anchors, rows, -2))

    return jax.tree.map(padded, tree, is_leaf=lambda part: isinstance(part, Outline))


def _states_at(
    ticks: Int[np.ndarray, " slots"],
    states: Int[np.ndarray, "slots width"],
    at: Int[np.ndarray, "rows knots"],
    since: Int[np.ndarray, "rows width"] | None,
) -> Int[np.ndarray, "rows knots width"]:
    """With tallies cleared, as a particle has them."""
    found = states[np.searchsorted(ticks, at, "right") - 1]
    if since is None:
        return found
    cleared = states[np.searchsorted(ticks, since, "right") - 1, np.arange(states.shape[1])]
    return found - np.where(since > 0, cleared, 0)[:, None]


def _refined(outline: Outline, found: Outline, done: HostOrTraced, most: int) -> tuple[Outline, HostOrTraced]:
    """The next outline to try, and whether this one had settled."""
    is_settled = (abs(found.means - outline.means) <= _SETTLED * (outline.means + 1) ** 0.5).all()
    share = 1 - 0.7 * (done >= most // 4 + 2)  # what has not settled by then is swinging to and fro
    return found._replace(means=outline.means + share * (found.means - outline.means)), is_settled


def _settled(
    refine: Callable[[Outline], Approximation], outline: Outline, most: int = _MOST_REFINEMENTS
) -> tuple[Approximation, Outline]:
    """And the outline about which it was made."""
    for done in range(most):
        found = jax.tree.map(np.asarray, refine(outline))
        about, (outline, is_settled) = outline, _refined(outline, found.outline, done, most)
        if is_settled:
            break
    return found, about


def settle(problem: Problem, outline: Outline) -> Approximation:
    """With the outline from which `guide_about` gives its guide again."""
    found, about = _settled(lambda outline: jitted(approximate, effort=Effort.LEAST)(problem, outline), outline)
    return found._replace(outline=about)


def guide_about(problem: Problem, outline: Outline) -> LookAhead:
    return jax.tree.map(np.asarray, jitted(approximate, effort=Effort.LEAST)(problem, outline).ahead)


@jit
def _guide(problem: Problem, stages: int) -> LookAhead:
    timeline = problem.joint_timeline
    assert timeline is not None
    rows, subjects = len(timeline.tick), jnp.arange(timeline.first.shape[1], dtype=jnp.int32)
    first = draw_first_states(problem, subjects, Stream.fixed().branch(positions(1), subjects)).reshape(
        -1, len(subjects)
    )
    anchors = first.T[jnp.searchsorted(timeline.last[0, :-1], jnp.arange(rows))]
    outline = Outline(jnp.repeat(anchors[:, None], stages + 1, 1).astype(float), anchors)
    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(approximate, problem, outline).ahead
    )

    def refine(loop: tuple) -> tuple:
        found = approximate(problem, loop[1])
        return loop[0] + 1, *_refined(loop[1], found.outline, loop[0], _MOST_REFINEMENTS), found.ahead

    start = (0, outline, jnp.array(False), blank)
    *_, is_settled, ahead = lax.while_loop(lambda loop: (loop[0] < _MOST_REFINEMENTS) & ~loop[2], refine, start)
    return jax.tree.map(lambda leaf: jnp.where(is_settled, leaf, 0), ahead)


def guide(problem: Problem) -> LookAhead:
    """A pure function, with no trial. Its outline starts flat; one that never settles gives a guide of zeros."""
    return _guide(
        jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, problem), _USUAL_STAGES
    )


def _approximate_at(target: Program, position: Array, outline: Outline) -> tuple[Problem, Approximation]:
    """With the log posterior in place of the log likelihood."""
    problem, log_prior = target(position)
    found = approximate(problem, outline)
    value = found.log_likelihood + log_prior
    return problem, found._replace(log_likelihood=jnp.where((problem.fault == 0) & (value < jnp.inf), value, -jnp.inf))


class ApproximatePosterior(NamedTuple):
    """The approximate log posterior. It is cheap, and has no noise, so its peak is found where a filter's is not."""

    target: Program  # position -> (problem, log prior)

    def _at(self, position: np.ndarray, outline: Outline) -> tuple[Problem, Approximation]:
        return jitted(_approximate_at, effort=Effort.LITTLE)(self.target, position.astype(outline.means.dtype), outline)

    def settle(self, position: np.ndarray, outline: Outline, most: int = _MOST_REFINEMENTS) -> Approximation:
        return _settled(lambda outline: self._at(position, outline)[1], outline, most)[0]

    def problem(self, position: np.ndarray, outline: Outline) -> Problem:
        return self._at(position, outline)[0]

    def maximise(self, position: np.ndarray, outline: Outline) -> tuple[Point, Outline] | None:
        """Newton's method, in turn with better outlines. None if it fails."""
        root = _FIRST_SD * np.eye(len(position))

        def values(positions: np.ndarray) -> np.ndarray:
            return np.array([self._at(each, outline)[1].log_likelihood for each in positions], float)

        for _ in range(_MOST_STEPS):
            outline = self.settle(position, outline, _REFINEMENTS_A_STEP).outline
            (here,) = values(position[None])
            slopes, matrix = curvature(values, Point(position, here, root))
            if not np.isfinite(matrix).all():
                return None
            change, is_settled = standardising(matrix)
            root = root @ change
            step = root @ (slopes @ change)
            step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
            nearer = (position + step / 2**halving for halving in range(_MOST_HALVINGS))
            better = next((each for each in nearer if values(each[None])[0] > here + _LEAST_RISE), None)
            if better is None and is_settled:
                return Point(position, here, root), outline
            position = position if better is None else better
        return None
