"""The check of fit: how many subjects are seen in each state over time, against how many the model expects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..model.multistate import MultiState
from ..model.points import Points
from ..model.steps import StudySteps
from .smoothing import affordable_draws, smooth

if TYPE_CHECKING:
    import pandas as pd

_TIMES = 21


def _observed(model: MultiState, smoothed: np.ndarray, times: np.ndarray) -> Float[np.ndarray, "time state"]:
    """Each row holds until the next. A subject counts until the last, and for ever after a state that is never left."""
    scheme, rows = model.scheme, model.rows
    points, size = rows.take(rows.informative), len(scheme.states)
    is_named = (points.code >= 0) & (points.code < size)
    laws = np.where(is_named[:, None], scheme.stated[points.code], smoothed)
    elapsed = points.time - model.t_min[points.subject]
    is_final = ~(scheme.stated[points.code] & ~scheme.is_absorbing).any(1)
    until = np.where(points.last, np.where(is_final, np.inf, np.nextafter(elapsed, np.inf)), np.roll(elapsed, -1))
    weights = model.weights[points.subject]
    # A visit at one of the times counts there, although the subtraction may have rounded it.
    slack = 4 * np.spacing(np.abs(points.time))
    since, until = elapsed - slack, until + np.where(points.last, slack, -np.roll(slack, -1))
    return np.array([(weights * ((since <= time) & (time < until))) @ laws for time in times])


def _unobserved(model: MultiState) -> Points:
    """Each subject's first row and changes of covariates."""
    points = model.points
    points = points.take(points.first | (points.values != np.roll(points.values, 1, 0)).any(1))
    return points.silenced(~points.first)


def _expected_shares(model: MultiState, positions: np.ndarray, times: np.ndarray) -> Float[np.ndarray, "d time state"]:
    """Of the states as they would be written down."""
    from scipy.sparse import csr_array

    points, count = _unobserved(model), len(model.subjects)
    subjects, moments = np.divmod(np.arange(count * len(times)), len(times))
    points, places = points.inserted(subjects, model.t_min[subjects] + times[moments])
    steps = StudySteps(model, points, model.weights, by_point=True)
    slots, shape = steps.slot[places[-len(subjects) :]], (len(times), steps.work)
    mixing = csr_array((model.weights[subjects] / model.weights.sum(), (moments, slots)), shape)
    draws = affordable_draws(positions, steps)
    shares = np.array([mixing @ law.T for chunk in smooth(model, steps, draws) for law in chunk])
    is_true = (times == 0)[:, None] & (not model.scheme.options.misclassify_first)
    return np.where(is_true, shares, shares @ model.confusion(model.params(draws)))


def prevalence(
    model: MultiState, positions: np.ndarray, smoothed: Float[np.ndarray, "visit state"], times: np.ndarray | None
) -> pd.DataFrame:
    """`times` count from each subject's first visit."""
    import pandas as pd

    times = np.linspace(0, (model.t_max - model.t_min).max(), _TIMES) if times is None else times
    observed = _observed(model, smoothed, times)
    followed = observed.sum(1, keepdims=True)
    expected = followed * _expected_shares(model, positions, times)
    low, high = np.quantile(expected, (0.025, 0.975), 0)
    columns = {"followed": followed + 0 * low, "observed": observed, "expected": expected.mean(0)}
    return pd.DataFrame(
        {name: values.ravel() for name, values in (columns | {"q2.5": low, "q97.5": high}).items()},
        pd.MultiIndex.from_product([times, model.scheme.states], names=["time", "state"]),
    )
