"""The public writers."""

from __future__ import annotations

import gzip
import json
import os
import pathlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ..._spec.models.network import CTBN
from ..._spec.trajectories import Trajectories
from ..._writing import write_file
from ..saving import as_text
from . import pyagrum, pyctbn
from .network import StoredNetwork
from .rows import assemble
from .simulated import Simulated, read_paths

if TYPE_CHECKING:
    import pandas as pd


def csv_text(table: pd.DataFrame) -> str:
    """With labels that a spreadsheet will not run as formulas."""
    words = [name for name in table if table[name].dtype.kind not in "biuf"]
    safe = table.assign(**{name: table[name].map(as_text, na_action="ignore") for name in words})
    return safe.to_csv(index=False, lineterminator="\n")


def _write(path: str | os.PathLike, overwrite: bool, make_text: Callable[[], str]) -> None:
    path = pathlib.Path(path)
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists already; give another path, or overwrite=True")
    data = make_text().encode()
    try:
        write_file(path, gzip.compress(data) if path.suffix == ".gz" else data)
    except OSError as error:
        raise ValueError(error.strerror) from None


def _check_format(given: str, known: Sequence[str]) -> None:
    if given not in known:
        raise ValueError(f"format must be one of {list(known)}, not {given!r}")


def write_trajectories(
    path: str | os.PathLike,
    data: Trajectories | Simulated,
    *,
    format: str | None = None,
    model: CTBN | None = None,
    overwrite: bool = False,
) -> None:
    """Writes trajectories, or what `simulate` gives for a CTBN: one path, a list, or paths with leading axes.

    Args:
        path: of the file.
        data: the paths.
        overwrite: whether a file may be replaced.
        format: "table", "pyagrum" or "pyctbn"; by default the last for a name with .json, and else the first.
        model: names the states of simulated paths, and goes into PyCTBN's file with them.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"time": [0, 1, 3, 4], "node": "lamp", "state": ["off", "on", "off", "off"]})
        >>> mjp.write_trajectories("lamp.csv", mjp.read_trajectories(table))
    """
    format = format or ("pyctbn" if ".json" in pathlib.Path(path).name.lower() else "table")
    _check_format(format, ("table", "pyagrum", "pyctbn"))
    network = None if model is None else StoredNetwork.of(model)
    whole = (
        data if isinstance(data, Trajectories) else assemble(read_paths(data, network and network.states), False, None)
    )
    if network is not None and network.states != whole.states:
        raise ValueError(
            f"the model has the states {network.states}, but the data {whole.states}; give both the same, by "
            "state_names= or states="
        )
    texts = {
        "table": lambda: csv_text(whole.to_frame()),
        "pyagrum": lambda: csv_text(pyagrum.table_of(whole)),
        "pyctbn": lambda: json.dumps(pyctbn.content_of(whole.states, network, whole)),
    }
    _write(path, overwrite, texts[format])


def write_network(path: str | os.PathLike, model: CTBN, *, format: str = "pyctbn", overwrite: bool = False) -> None:
    """Writes a CTBN of finite nodes with tables of rates, as JSON.

    The format "pyctbn" is loaded by PyCTBN and by `read_network`. The format "pyagrum" is the state of pyAgrum's class:
    `pyagrum.ctbn.CTBN().__setstate__(json.load(file))`.

    Args:
        path: of the file.
        model: the network.
        format: "pyctbn" or "pyagrum".
        overwrite: whether a file may be replaced.

    Examples:
        >>> model = mjp.CTBN({"lamp": mjp.MJP([[0, 1.0], [2.0, 0]], 0)})
        >>> mjp.write_network("lamp.json", model, overwrite=True)
    """
    _check_format(format, ("pyctbn", "pyagrum"))
    _write(path, overwrite, lambda: network_text(model, format))


def network_text(model: CTBN, format: str = "pyctbn") -> str:
    network = StoredNetwork.of(model)
    content = pyagrum.state_of(network) if format == "pyagrum" else pyctbn.content_of(network.states, network, None)
    return json.dumps(content, indent=1)
