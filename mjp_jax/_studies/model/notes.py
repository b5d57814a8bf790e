"""What a study assumes without being told, and the signs in its table that the user may have meant something else."""

import numpy as np
from jaxtyping import Float

from .multistate import MultiState

_MANY_OPEN_ENDS = 0.05  # as a share of subjects
_ONE_WAY, _MANY_CHANGING = 0.95, 0.2  # as shares of a covariate's changes, and of subjects
_LEVEL = 1e-3  # of the test that a covariate is unrelated to the first row


def _follow_up(model: MultiState) -> list[str]:
    """Without the time in which nothing happened, rates come out too high."""
    points, counted = model.points, model.weights > 0
    last, is_single = points.take(points.last), model.t_max == model.t_min
    may_go_on = (model.scheme.stated[last.code] & ~model.scheme.is_absorbing).any(1) & counted
    singles, open_ends = (may_go_on & is_single).sum(), (may_go_on & (is_single | last.jumps)).sum()
    remedy = "if they were followed for longer, add a row with the time and the state at the end, or rates are too high"
    if singles > counted.sum() * (_MANY_OPEN_ENDS if points.jumps.any() else 0.5):
        return [f"{singles:,} of {counted.sum():,} subjects have one row, and add nothing to the rates; {remedy}"]
    if open_ends > counted.sum() * _MANY_OPEN_ENDS:
        return [f"the follow-up of {open_ends:,} of {counted.sum():,} subjects is taken to end at a jump; {remedy}"]
    if (last.jumps | is_single)[counted].all():
        return [
            "nobody's follow-up ends without a jump; if subjects without one were left out, add their first and last "
            "rows, or rates are too high"
        ]
    return []


def held_covariates(model: MultiState) -> list[str]:
    """Notes on the covariates that move one way with time, as age does."""
    rows, notes = model.rows, []
    followed = (model.t_max > model.t_min).sum()
    for name, values in zip(model.covariates.measured, rows.values.T, strict=True):
        changes = np.where(rows.first, 0, np.sign(np.diff(values, prepend=0)))
        is_common = len(np.unique(rows.subject[changes != 0])) >= _MANY_CHANGING * followed
        if is_common and abs(changes.sum()) >= _ONE_WAY * abs(changes).sum() and len(np.unique(values)) > 2:
            notes.append(
                f"{name!r} {'rises' if changes.sum() > 0 else 'falls'} with time, but is held fixed between rows, and "
                "over the whole horizon of a prediction or a mean sojourn; so life expectancy and other long "
                "predictions can be far off"
            )
    return notes


def _are_related(values: Float[np.ndarray, " subject"], others: Float[np.ndarray, "subject column"]) -> bool:
    """By the score test of a linear regression."""
    from scipy.special import chdtrc

    if len(values) < 2 or np.ptp(values) == 0:
        return False
    values, others = (values - values.mean()) / values.std(), others - others.mean(0)
    slopes, _, rank, _ = np.linalg.lstsq(others, values)
    return bool(rank and chdtrc(rank, ((others @ slopes) ** 2).sum()) < _LEVEL)


def _first_rows(model: MultiState) -> list[str]:
    scheme, first, notes = model.scheme, model.points.take(model.points.first), []
    if not scheme.options.misclassify_first:
        notes.append("some first rows have no state, so all subjects start from one law, which is estimated")
    if others := [repr(name) for state, name in enumerate(scheme.states) if state not in model.starts]:
        notes.append(f"nobody starts in {' or '.join(others)}, since no first row can stem from there")
    if len(seen := np.unique(first.code)) == 1 and seen[0] >= 0:
        notes.append(
            f"every first row says {scheme.labels[seen[0]]!r}; if subjects were chosen for that, "
            "--misclassify-first makes mistakes look rarer than they are"
        )
    is_sure = (first.code >= 0) & ~first.mistakable
    if first.mistakable.any() and (verified := (is_sure & scheme.mistakable[first.code]).sum()):
        notes.append(
            f"{verified:,} of {len(first.code):,} first rows are verified, and count toward the one initial law of all "
            "subjects; if those subjects were enrolled for their state, that biases the rates, so fit the groups apart"
        )
    labels, has_marker = (first.code[:, None] == seen).astype(float), ~np.isnan(first.marker)
    related = [
        repr(name)
        for name, values in zip(model.covariates.measured, first.values.T, strict=True)
        if _are_related(values, labels) or _are_related(values[has_marker], first.marker[has_marker, None])
    ]
    if related:
        notes.append(
            f"the first rows differ with {' and '.join(related)}, but all subjects share one initial law, which takes "
            "no covariates; that can bias the rates and hazard ratios, so fit the groups apart"
        )
    return notes


def _markers(model: MultiState) -> list[str]:
    states, notes = model.scheme.states, []
    if not model.measured.all():
        names = " or ".join(repr(states[state]) for state in np.flatnonzero(~model.measured))
        notes.append(f"no marker is measured in {names}, so a row with a marker is in another state")
    if not np.isin(model.points.code, np.flatnonzero(model.measured)).any():
        notes.append(
            "no row names a state that has a marker, so only the model and any --prior on the marker means tell those "
            "apart; where they do not, the states are in the order of rising marker means"
        )
    return notes


def study_notes(model: MultiState) -> list[str]:
    options, notes = model.scheme.options, model.scheme.notes()
    if options.weights:
        notes.append(
            f"a subject of weight 2 counts as two subjects, so the table counts as {model.weights.sum():,.6g}; "
            "scale survey weights to sum to the effective number of subjects"
        )
    notes += _markers(model) if options.marker else []
    notes += _first_rows(model) if model.estimates_start else []
    return notes + _follow_up(model) + held_covariates(model)
