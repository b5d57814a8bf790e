"""pyAgrum's forms: a table in which a jump's row holds the state that is left, and the state of its CTBN class."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._spec.trajectories import UNSEEN, Trajectories, run_starts
from .network import StoredNetwork
from .rows import Reading, StateRows

if TYPE_CHECKING:
    import pandas as pd

HEADER = ("IdSample", "time", "var", "state")
_AS_ENTERED = 'if rows hold the state that is entered, give row_state="entered" or --row-state entered'


def may_hold_states_left(rows: StateRows) -> bool:
    """Such a node's first two rows agree, and no later two do."""
    rows = rows.pick(rows.state != UNSEEN).by_track()
    first = run_starts(rows.node, rows.subject)
    second, changes = np.roll(first, 1) & ~first, run_starts(rows.state) & ~first
    return bool(changes.any() and (changes == (~first & ~second)).all())


def with_states_entered(reading: Reading) -> StateRows:
    """The state that a jump enters is in the node's next row."""
    rows, (starts, ends) = reading.rows.by_track(), reading.rows.intervals()
    first = run_starts(rows.node, rows.subject)
    last, second = np.roll(first, -1), np.roll(first, 1) & ~first
    for wrong, problem in (
        (rows.state == UNSEEN, "has no state, and a table of the states that are left can have no gaps"),
        (first & (rows.time > starts[rows.subject]), "has no row at the subject's start"),
        (second & run_starts(rows.state), "leaves another state than the one that it started in"),
        (
            last & (rows.time < ends[rows.subject]),
            "has no closing row at the subject's end, so the file may be cut off",
        ),
    ):
        if wrong.any():
            raise reading.error(rows, wrong.argmax(), f"{problem}; correct that, or {_AS_ENTERED}")
    return rows._replace(state=np.where(last, rows.state, np.roll(rows.state, -1)))


def table_of(data: Trajectories) -> pd.DataFrame:
    durations = data.t_max - data.t_min
    if not data.complete or np.ptp(durations) > 1e-9 * durations.max():
        raise ValueError('pyAgrum reads only complete paths that are all equally long; use format="table"')
    tracks = []
    for track in map(data._closed, data._tracks):
        at_end = track.time == data.t_max[track.subject]
        time = np.where(at_end, durations.max(), track.time - data.t_min[track.subject])
        tracks.append(track._replace(time=time, state=np.where(track.is_first, track.state, np.roll(track.state, 1))))
    table = data._table(tracks)
    return table.assign(subject=table.subject.factorize()[0]).set_axis(HEADER, axis=1)


def _order(name: str, labels: tuple[str, ...]) -> list[int]:
    """pyAgrum sorts labels that are all numbers."""
    numeric = all(re.fullmatch(r"[-+.\deE]*[-+.\d][-+.\deE]*", text) for text in labels)
    is_plain = not numeric or all(re.fullmatch(r"0|-?[1-9]\d{0,8}|-?(0|[1-9]\d*)\.\d*[1-9]", text) for text in labels)
    if len(labels) < 2 or not is_plain or re.search(r"[{}|#]", "".join([name, *labels])):
        raise ValueError(
            f"pyAgrum cannot take node {name!r} with the states {list(labels)}; it needs two or more, as words or "
            "plain numbers, and no { } | or # in any name"
        )
    return sorted(range(len(labels)), key=lambda state: float(labels[state]) if numeric else state)


def state_of(network: StoredNetwork) -> dict[str, Any]:
    """Its tables run through the state entered fastest, then the state left, and then the parents from the first."""
    order = {name: _order(name, labels) for name, labels in network.states.items()}
    nodes = [f"{name}{{{'|'.join(network.states[name][state] for state in own)}}}" for name, own in order.items()]
    tables = {}
    for name, parents in network.parents.items():
        table = network.generator(name)[np.ix_(*(order[each] for each in (*parents, name, name)))]
        tables[name] = table.transpose(*reversed(range(len(parents))), -2, -1).ravel().tolist()
    return {"nodes": nodes, "parents": network.parents, "cim": tables}
