"""A fitted study as xarray groups in ArviZ's schema."""

import xarray as xr

from .._results.export import dataset, sample_stats
from .quantities import Quantities
from .run import Draws
from .study import Study

_FORMAT_VERSION = 1


def as_dataset(quantities: Quantities) -> xr.Dataset:
    coordinates = {axis: labels for each in quantities.values() for axis, labels in each.axes.items()}
    return dataset({name: (tuple(each.axes), each.draws) for name, each in quantities.items()}, coordinates)


def study_groups(
    study: Study, draws: Draws, estimates: Quantities, unidentified: dict[str, str], log_likelihood: bool
) -> dict[str, xr.Dataset]:
    posterior = as_dataset(estimates).assign_attrs(mjp_jax_format=_FORMAT_VERSION, unidentified="; ".join(unidentified))
    groups = {"posterior": posterior} | sample_stats(draws.stats)
    if log_likelihood:
        chains, length, size = draws.positions.shape
        values = study.density.from_terms(draws.positions.reshape(-1, size), study.timeline.by_subject)
        visits = (("subject",), values.reshape(chains, length, -1))
        groups["log_likelihood"] = dataset({"visits": visits}, {"subject": study.model.subjects})
    return groups
