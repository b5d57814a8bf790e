"""A posterior as xarray groups in ArviZ's schema. ArviZ 0.x and 1.x differ only in the container."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .description import Description, Quantities, to_columns

_DRAWS = ("chain", "draw")

Coordinates = Mapping[str, np.ndarray | Sequence]  # labels, or a pair of dimensions and labels
StateNames = Sequence[str] | dict[str, Sequence[str]] | None


def _safe(name: Hashable) -> str:
    return str(name).replace("/", "_")  # a slash would open a netCDF group


def dataset(variables: dict[str, tuple], coordinates: Coordinates) -> xr.Dataset:
    """From (dimensions after chain and draw, values) by name."""
    data = xr.Dataset({_safe(name): (_DRAWS + dims, values) for name, (dims, values) in variables.items()})
    numbered = {dim: np.arange(size) for dim, size in data.sizes.items() if dim in _DRAWS}
    return data.assign_coords({**numbered, **coordinates}).assign_attrs(inference_library="mjp_jax")


def sample_stats(by_name: dict[str, np.ndarray]) -> dict[str, xr.Dataset]:
    stats = {name: ((), values) for name, values in by_name.items()}
    return {"sample_stats": dataset(stats, {})} if stats else {}


def _draws(description: Description, draws: Quantities, state_names: StateNames) -> xr.Dataset:
    graph, at = description.graph, np.array(description.at, float)
    subjects = None if description.subjects is None else np.array(description.subjects)
    subject: tuple = () if subjects is None else ("subject",)
    coordinates: dict[str, np.ndarray | Sequence] = {} if subjects is None else {"subject": subjects}
    where: tuple[str, ...]
    if subjects is None:
        where, coordinates["time"] = ("time",), at
    elif at.ndim == 1:
        where = ("point",)
        coordinates |= {"time": (where, at), "subject_of_point": (where, subjects[description.at_subjects])}
    else:
        where = ("subject", "point")
        coordinates["time"] = (where, at)

    variables: dict[str, tuple] = {}
    names = [None] * len(graph.names) if state_names is None else graph.by_number(state_names, "state_names")
    for node in graph.listed:
        suffix, (size, species) = f"_{_safe(graph.names[node])}" if graph.is_network else "", graph.spaces[node]
        axis, labels = ("state" if size else "species") + suffix, names[node]
        labels = description.names_of(node) if labels is None else labels
        if labels is not None and len(labels) != (size or species):
            raise ValueError(f"{graph.describe(node)} needs {size or species} names, not {len(labels)}")
        coordinates[axis] = np.arange(size or species) if labels is None else list(labels)
        variables["states" + suffix] = (where if size else (*where, axis), graph.of_node(draws.states, node))
        if size:
            variables["dwell" + suffix] = ((*subject, axis), graph.of_node(draws.dwell, node))
    if graph.is_network:
        coordinates["node"] = [str(name) for name in draws.jumps]
        variables["jumps"] = ((*subject, "node"), np.stack(list(draws.jumps.values()), -1))
    else:
        variables["jumps"] = (subject, draws.jumps)

    for field, leading in (("params", ()), ("statistic", subject)):
        for path, values in to_columns({field: getattr(draws, field)}).items():
            short = ".".join(map(str, path[1:]))
            is_free = (
                field == "params"
                and short
                and isinstance(path[1], str)
                and short not in {*variables, *coordinates, *_DRAWS}
            )
            name = _safe(short if is_free else ".".join(map(str, path)))
            variables[name] = ((*leading, *(f"{name}_dim_{i}" for i in range(values.ndim - 2 - len(leading)))), values)
    return dataset(variables, coordinates)


def container(groups: dict) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ; run: pip install arviz") from error
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def to_arviz(description: Description, draws: Quantities, stats: dict[str, np.ndarray], state_names: StateNames) -> Any:
    return container({"posterior": _draws(description, draws, state_names)} | sample_stats(stats))
