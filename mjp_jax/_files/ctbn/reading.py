"""The public readers, which tell the formats apart."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from ..._build.graph import blaming
from ..._errors import warn_caller
from ..._spec.models.network import CTBN
from ..._spec.trajectories import Trajectories
from ..tables.missing import Codes
from ..tables.source import Loaded, load
from . import pyctbn
from .long_table import TableOptions, read_long_table
from .rows import StateLabels, assemble
from .simulated import Simulated, read_paths

if TYPE_CHECKING:
    import pandas as pd


def read_trajectories(
    source: str | os.PathLike | pd.DataFrame | Simulated,
    *,
    subject: str | None = None,
    time: str | None = None,
    node: str | None = None,
    state: str | None = None,
    states: StateLabels | None = None,
    visits: bool | Sequence[str] = False,
    t_max: float | None = None,
    row_state: str | None = None,
    missing: Codes = None,
    dataset: int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str = "years",
) -> Trajectories:
    """Reads pyAgrum's CSV, PyCTBN's JSON, a long table in a file or a data frame, or simulated paths.

    In a long table, a row says that from its time on the node is in its state; without a state, that the node is not
    seen. A subject is followed from their first row to their last. Whatever was assumed is reported in a warning.

    Args:
        source: a path, a data frame, or what `simulate` gives.
        subject, time, node, state: the columns, if they are not called so. One subject needs no column.
        states: by node, the labels in the order wanted, with any that were never seen. By default they are sorted.
            Where the source numbers its states, these name them.
        visits: True, or some nodes, whose rows tell the state at their own time only.
        t_max: the end of observation for all subjects whose last row does not repeat a state.
        row_state: whether a jump's row holds the state "entered" or the state "left". It is needed only if the table
            could be read either way.
        missing: the codes for a missing state, besides an empty cell, in place of "NA" and the like.
        dataset: which one, counted from 0, if a JSON file holds several.
        sheet: of a workbook, by name or by number from 1.
        encoding, decimal, date_order, time_unit: as for `read_visits`.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"time": [0, 1, 3, 4], "node": "lamp", "state": ["off", "on", "off", "off"]})
        >>> mjp.read_trajectories(table).complete
        True
    """
    options = TableOptions(subject, time, node, state, row_state, missing, sheet, decimal, date_order, time_unit)
    content = load(source) if isinstance(source, str | os.PathLike) else source
    is_json = isinstance(content, Loaded) and pyctbn.is_json(content.data)
    is_table = not is_json and (isinstance(content, Loaded) or not isinstance(content, Mapping | list | tuple))
    unused = [] if is_table else [name for name, value in options._asdict().items() if value not in (None, "years")]
    if unused := unused + ["dataset"] * (dataset is not None and not is_json):
        raise ValueError(f"{unused[0]} does not apply to {'a table' if is_table else 'this source'}; leave it out")
    if is_table:
        reading = read_long_table(content, options, encoding, states, visits is True)
    elif isinstance(content, Loaded):
        reading = pyctbn.read_samples(content, encoding, dataset, states, bool(visits))
    else:
        reading = read_paths(content, states)
    data = assemble(reading, visits, t_max)
    if reading.notes:
        warn_caller("; ".join(reading.notes))
    return data


def read_network(path: str | os.PathLike, *, states: StateLabels | None = None, dataset: int | None = None) -> CTBN:
    """The network in a file of PyCTBN's JSON, such as `write_network` writes.

    PyCTBN's own files have no initial law, which is then uniform, and no labels.

    Args:
        path: of the file.
        states: by node, the labels.
        dataset: which one, from 0, if the file has several.

    Examples:
        >>> model = mjp.CTBN({"lamp": mjp.MJP([[0, 1.0], [2.0, 0]], 0)})
        >>> mjp.write_network("lamp.json", model, overwrite=True)
        >>> mjp.read_network("lamp.json").names
        ('lamp',)
    """
    notes: list[str] = []
    network = pyctbn.read_tables(load(path), dataset, states, notes)
    if notes:
        warn_caller("; ".join(notes))
    with blaming(os.fspath(path)):
        return network.model()
