"""The exact probability of each state at each point, given all of a subject's rows and a draw of the parameters."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..._numerics import forward
from ..model.feasibility import possible_phases
from ..model.likelihood import make_tables
from ..model.multistate import MultiState
from ..model.points import Points
from ..model.steps import StudySteps

_ELEMENTS_AT_ONCE = 2**18
_MOST_DRAWS, _LEAST_DRAWS, _WORK = 500, 100, 2e7

Positions = Float[np.ndarray, "draw size"]


def some_draws(positions: Float[np.ndarray, "... size"], count: int = _MOST_DRAWS) -> Positions:
    """Evenly spaced over all chains."""
    flat = positions.reshape(-1, positions.shape[-1])
    return flat[np.linspace(0, len(flat) - 1, min(count, len(flat))).astype(int)]


def affordable_draws(positions: Float[np.ndarray, "... size"], steps: StudySteps) -> Positions:
    """Each draw gives exact probabilities, so that few are enough for a mean."""
    return some_draws(
        positions, int(np.clip(_WORK / steps.work / len(steps.arrays.possible), _LEAST_DRAWS, _MOST_DRAWS))
    )


def smooth(model: MultiState, steps: StudySteps, positions: Positions) -> Iterator[Float[np.ndarray, "d state slot"]]:
    """For some draws at a time."""
    slots = steps.arrays.segments.slots
    at_once = max(1, _ELEMENTS_AT_ONCE * min(len(slots.start), 16) // (steps.work * model.scheme.links.size))
    for start in range(0, len(positions), at_once):
        laws, _ = forward.smoothed(
            make_tables(model, model.params(positions[start : start + at_once]), steps.arrays), slots
        )
        by_state = model.scheme.membership.T.astype(float) @ np.concatenate(laws, -1)
        yield by_state / by_state.sum(-2, keepdims=True)


def mean_probabilities(model: MultiState, points: Points, positions: np.ndarray) -> Float[np.ndarray, "point state"]:
    """Over draws. Subjects whose states are all certain cost nothing."""
    probabilities = (possible_phases(model, points) @ model.scheme.membership).astype(float)
    doubtful = np.isin(points.subject, points.subject[probabilities.sum(1) > 1])
    if doubtful.any():
        own = points.take(doubtful)
        steps = StudySteps(model, own, np.ones(own.subject[-1] + 1), by_point=True)
        draws = affordable_draws(positions, steps)
        total = sum(chunk.sum(0) for chunk in smooth(model, steps, draws))
        probabilities[doubtful] = np.transpose(total)[steps.slot] / len(draws)
    return probabilities
