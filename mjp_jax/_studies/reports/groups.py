"""A fitted study as xarray groups in ArviZ's schema."""

import itertools

import numpy as np
import xarray as xr

from ..._results.export import dataset, sample_stats
from ..run import Draws
from ..study import Study
from .quantities import Quantities

_FORMAT_VERSION = 1


def as_dataset(quantities: Quantities) -> xr.Dataset:
    coordinates = {axis: labels for each in quantities.values() for axis, labels in each.axes.items()}
    return dataset({name: (tuple(each.axes), each.draws) for name, each in quantities.items()}, coordinates)


def _log_likelihoods(study: Study, positions: np.ndarray) -> xr.Dataset:
    """Given each first row's state, with a term for each subject that a weight stands for."""
    model, flat = study.model, positions.reshape(-1, positions.shape[-1])
    values = study.density.evaluate(flat, lambda _, terms: study.steps.by_subject(terms))
    if model.estimates_start:
        values -= model.weights * model.first_label_log_probabilities(model.params(flat))
    copies, labels = model.copies.astype(int), model.subjects
    if (copies != 1).any():
        values = np.repeat(values / np.maximum(copies, 1), copies, 1)
        mark = next("#" * count for count in itertools.count(1) if not any("#" * count in name for name in labels))
        pairs = zip(labels, copies, strict=True)
        labels = np.array([f"{name}{mark}{copy + 1}" if copy else name for name, own in pairs for copy in range(own)])
    return dataset({"visits": (("subject",), values.reshape(*positions.shape[:2], -1))}, {"subject": labels})


def study_groups(
    study: Study, draws: Draws, estimates: Quantities, unidentified: dict[str, str], log_likelihood: bool
) -> dict[str, xr.Dataset]:
    posterior = as_dataset(estimates).assign_attrs(mjp_jax_format=_FORMAT_VERSION, unidentified="; ".join(unidentified))
    groups = {"posterior": posterior} | sample_stats(draws.stats)
    if log_likelihood:
        groups["log_likelihood"] = _log_likelihoods(study, draws.positions)
    return groups
