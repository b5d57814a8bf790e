"""The exact probability of each state at each point, given all of a subject's rows and a draw of the parameters."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..model.feasibility import possible_phases
from ..model.likelihood import Step, law_before, make_tables
from ..model.multistate import MultiState
from ..model.points import Points
from ..model.steps import CONTINUES, Slots, StudySteps

_ELEMENTS_AT_ONCE = 2**18
_MOST_DRAWS, _LEAST_DRAWS, _WORK = 500, 100, 2e7

Positions = Float[np.ndarray, "draw size"]


def some_draws(positions: Float[np.ndarray, "... size"], count: int = _MOST_DRAWS) -> Positions:
    """Evenly spaced over all chains."""
    flat = positions.reshape(-1, positions.shape[-1])
    return flat[np.linspace(0, len(flat) - 1, min(count, len(flat))).astype(int)]


def affordable_draws(positions: Float[np.ndarray, "... size"], timeline: StudySteps) -> Positions:
    """Each draw gives exact probabilities, so that few are enough for a mean."""
    return some_draws(positions, int(np.clip(_WORK / timeline.arrays.slots.possible.size, _LEAST_DRAWS, _MOST_DRAWS)))


def smooth(
    model: MultiState, timeline: StudySteps, positions: Positions
) -> Iterator[Float[np.ndarray, "d state slot"]]:
    """For some draws at a time."""
    arrays, (depth, phases, _) = timeline.arrays, timeline.arrays.slots.possible.shape
    levels = [Slots._make(None if field is None else field[level] for field in arrays.slots) for level in range(depth)]
    at_once = max(1, _ELEMENTS_AT_ONCE * min(depth, 16) // (arrays.slots.possible.size * phases))
    for start in range(0, len(positions), at_once):
        tables = make_tables(model, model.params(positions[start : start + at_once]), arrays)
        steps = [Step.of(tables, slots) for slots in levels]
        laws: list[np.ndarray] = []
        for step, slots in zip(steps, levels, strict=True):
            laws.append(step.forward(law_before(tables, slots, laws[-1] if laws else 0.0))[0])
        rest = np.ones_like(laws[-1])
        for level in range(depth - 1, 0, -1):
            rest = np.where(levels[level].start == CONTINUES, steps[level].backward(rest), 1)
            laws[level - 1] = laws[level - 1] * rest
        by_state = model.scheme.membership.T.astype(float) @ np.concatenate(laws, -1)
        yield by_state / by_state.sum(-2, keepdims=True)


def mean_probabilities(model: MultiState, points: Points, positions: np.ndarray) -> Float[np.ndarray, "point state"]:
    """Over draws. Subjects whose states are all certain cost nothing."""
    probabilities = (possible_phases(model, points) @ model.scheme.membership).astype(float)
    doubtful = np.isin(points.subject, points.subject[probabilities.sum(1) > 1])
    if doubtful.any():
        own = points.take(doubtful)
        timeline = StudySteps(model, own, np.ones(own.subject[-1] + 1))
        draws = affordable_draws(positions, timeline)
        total = sum(chunk.sum(0) for chunk in smooth(model, timeline, draws))
        probabilities[doubtful] = np.transpose(total)[timeline.slot] / len(draws)
    return probabilities
