"""Fits the linear noise approximation on the host: its outline and, in `fit`, the peak of its posterior."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._backend.compiling import jitted
from ..._build.tracing import Program
from ..._engines.filter.linear_noise import Approximation, Outline, approximate
from ..._engines.filter.look_ahead import stage_ends
from ..._engines.problem.arrays import Problem
from ..._mcmc.modes import Point, curvature, standardising
from ..._tasks.task import Task

_MOST_STAGES = 10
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
    stop = np.asarray(timeline.tick)
    start = np.where(np.isin(np.arange(len(stop)), timeline.first), 0, np.roll(stop, 1))
    ticks = stage_ends(start[:, None], stop[:, None], np.arange(stages + 1), stages)
    if timeline.forced is not None:
        ticks = np.minimum(ticks, (stop - timeline.forced)[:, None])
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
    return Outline._make(
        [means.reshape(*ticks.shape, -1).astype(jnp.result_type(float)), anchors.reshape(len(stop), -1)]
    )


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


def _settled(
    refine: Callable[[Outline], Approximation], outline: Outline, most: int = _MOST_REFINEMENTS
) -> Approximation:
    for done in range(most):
        found = jax.tree.map(np.asarray, refine(outline))
        if (np.abs(found.outline.means - outline.means) <= _SETTLED * np.sqrt(outline.means + 1)).all():
            break
        share = 1 if done < most // 4 + 2 else 0.3  # what has not settled by then is swinging to and fro
        outline = found.outline._replace(means=outline.means + share * (found.outline.means - outline.means))
    return found


def settle(problem: Problem, outline: Outline) -> Approximation:
    return _settled(lambda outline: jitted(approximate, brief=True)(problem, outline), outline)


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
        return jitted(_approximate_at, brief=True)(self.target, position.astype(outline.means.dtype), outline)

    def settle(self, position: np.ndarray, outline: Outline, most: int = _MOST_REFINEMENTS) -> Approximation:
        return _settled(lambda outline: self._at(position, outline)[1], outline, most)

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
