"""What users read of a study's parameters, in their own states and units."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.generators import generator
from ..._results.posterior import summarise
from ..model.multistate import MultiState, Params

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5", "ess", "rhat"]


class Quantity(NamedTuple):
    axes: dict[str, list[str]]  # the labels of each
    draws: Float[np.ndarray, "chain draw ..."]
    listed: Bool[np.ndarray, "..."] | bool = True  # the elements that get a row


Quantities = dict[str, Quantity]


def scalars(quantities: Quantities) -> dict[str, np.ndarray]:
    """The draws of each row. An `end` or a `target` shares the bracket before, as a transition's states do."""
    found = {}
    for name, (axes, draws, listed) in quantities.items():
        for index in np.argwhere(np.broadcast_to(listed, draws.shape[2:])):
            parts = [("[", "]")] * len(axes)
            if "end" in axes or "target" in axes:
                parts[:2] = ("[", ":"), ("", "]")
            place = "".join(a + labels[i] + b for (a, b), labels, i in zip(parts, axes.values(), index, strict=True))
            found[name + place] = draws[:, :, *index]
    return found


def summary_of(rows: dict[str, np.ndarray], rounding: float = 0.0) -> pd.DataFrame:
    """A row is a constant if it varies by no more than this share of itself."""
    draws = np.stack(list(rows.values()), -1)
    low, high = draws.min((0, 1)), draws.max((0, 1))
    constant = (low == high) | (low >= high * (1 - rounding)) & (low > 0)
    summary = summarise(np.where(constant, 0, draws), list(rows))[_COLUMNS].rename_axis("parameter")
    for name in ("mean", "q2.5", "q50", "q97.5"):
        summary.loc[constant, name] = high[constant]
    return summary


def _stays(model: MultiState, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the moves' rates: each transition's rate, averaged over a stay, and each state's mean stay."""
    scheme, matrices = model.scheme, model.between_phases(rates)
    left = ~scheme.is_absorbing[scheme.state_of]
    within = np.where(scheme.changes_state, 0, generator(matrices))[..., left, :][..., left]
    dwell = np.zeros(matrices.shape[:-1])  # in each phase, during one stay in its state
    dwell[..., left] = np.linalg.inv(-within)[..., np.isin(np.flatnonzero(left), scheme.first_phase), :].sum(-2)
    sojourn = dwell @ scheme.membership
    origins, _, transition = scheme.moves
    shares = dwell[..., origins] / sojourn[..., scheme.state_of[origins]]
    averaged = (shares * rates) @ (transition[:, None] == np.arange(scheme.transitions.shape[1]))
    return averaged, sojourn[..., ~scheme.is_absorbing]


def _hazard_ratios(model: MultiState, params: Params, readable: bool) -> Quantity:
    covariates = model.covariates
    units = covariates.readable_units if readable else np.ones(len(covariates.names))
    labels = [
        name if unit == 1 else f"{name}, per {unit:g}" for name, unit in zip(covariates.names, units, strict=True)
    ]
    ratios = np.exp(np.swapaxes(model.effects(params), -1, -2) * units / covariates.scales)
    transitions = list(map(model.scheme.name, model.scheme.transitions.T))
    return Quantity({"transition": transitions, "covariate": labels}, ratios, covariates.effects.T >= 0)


def estimates(model: MultiState, positions: Float[np.ndarray, "chain draw size"], readable: bool = False) -> Quantities:
    """Hazard ratios are for one unit or, if `readable`, for the `readable_units`, which their labels then name."""
    scheme, covariates, params = model.scheme, model.covariates, model.params(positions)

    def states(chosen: np.ndarray) -> list[str]:
        return np.array(scheme.states)[chosen].tolist()

    transitions, by_move = list(map(scheme.name, scheme.transitions.T)), model.rates(params)
    rates, sojourn = _stays(model, by_move)
    found = {"rate": Quantity({"transition": transitions}, rates)}
    if covariates.names:
        found["hazard_ratio"] = _hazard_ratios(model, params, readable)
    if count := len(covariates.periods):
        design = covariates.design(np.tile(covariates.centres, (count, 1)), np.arange(count))
        by_period = _stays(model, by_move[..., None, :] * np.swapaxes(model.factors(params, design), -1, -2))[0]
        axes = {"transition": transitions, "period": covariates.periods}
        found["period_rate"] = Quantity(axes, np.swapaxes(by_period, -1, -2))
    if (phased := scheme.is_phased[scheme.state_of[scheme.moves[0]]]).any():
        found["phase_rate"] = Quantity({"move": np.array(scheme.move_names)[phased].tolist()}, by_move[..., phased])
    if "mistake" in params:
        mistakes = list(map(scheme.name, scheme.mistakes.T))
        found["misclassification"] = Quantity({"mistake": mistakes}, model.confusion(params)[..., *scheme.mistakes])
    if model.measured.any():
        for name, values in zip(("marker_mean", "marker_sd"), model.marker(params), strict=True):
            found[name] = Quantity({"marker_state": states(model.measured)}, values[..., model.measured])
    if "initial" in params:
        shares = model.initial(params)[..., model.starts]
        found["initial_probability"] = Quantity({"initial_state": states(model.starts)}, shares)
    return found | {"mean_sojourn": Quantity({"state": states(~scheme.is_absorbing)}, sojourn)}
