"""The result of `learn_ctbn`, and its tables."""

from __future__ import annotations

import dataclasses
import itertools
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._results import diagnostics
from .._spec.models.finite import MJP
from .._spec.models.network import CTBN
from .._spec.trajectories import Trajectories
from .finding import Finding
from .gamma import Gamma
from .gaps import ArcDraws
from .picture import draw_graph

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_QUANTILES = (2.5, 50, 97.5)
_MOST_MIXED, _BISECTIONS = 256, 16
_SETS_LISTED = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LearnedCTBN:
    """The posterior of a network's graph and rates.

    `arcs` has the `probability` of every `parent` and `child`, the likeliest first; after sampling, also its `rhat`,
    `ess` and `mcse`. `parent_sets` has the likeliest sets of `parents` of each `child`. `rates` describes each rate
    given the likeliest parents. `model` has those parents, and the posterior mean rates and initial probabilities.
    """

    arcs: pd.DataFrame
    parent_sets: pd.DataFrame
    rates: pd.DataFrame
    model: CTBN
    method: str

    @property
    def parents(self) -> dict[str, tuple[str, ...]]:
        """The likeliest graph."""
        return dict(zip(self.model.names, self.model.parents, strict=True))

    def plot(self, *, least: float = 0.05, ax: Axes | None = None) -> Axes:
        """The arcs with a probability of `least` or more, on the Matplotlib axes `ax` or on new ones."""
        return draw_graph(self.parents, self.arcs, least, ax)

    def __repr__(self) -> str:
        arcs = sum(map(len, self.model.parents))
        return f"LearnedCTBN(nodes: {len(self.model.names)}, arcs in the likeliest graph: {arcs}, by {self.method})"


def _arcs(nodes: tuple[str, ...], findings: list[Finding], draws: ArcDraws | None) -> pd.DataFrame:
    import pandas as pd

    probability = np.zeros((len(nodes), len(nodes)))
    for node, found in enumerate(findings):
        weights = np.repeat(found.probabilities, list(map(len, found.sets)))
        present = np.bincount(np.fromiter(itertools.chain(*found.sets), int), weights, len(nodes))
        probability[:, node] = np.minimum(present, 1)  # a sum of shares may pass 1 by rounding
        probability[list(set(found.sets[0]).intersection(*found.sets)), node] = 1
    parent, child = np.nonzero(~np.eye(len(nodes), dtype=bool))
    names = np.array(nodes, object)
    columns = {"parent": names[parent], "child": names[child], "probability": probability[parent, child]}
    if draws is not None:
        rhat, ess = diagnostics.measure(
            draws.present[:, :, parent, child], diagnostics.Diagnosis.rhat, diagnostics.Diagnosis.ess
        )
        columns |= {"rhat": rhat, "ess": ess, "mcse": diagnostics.mcse(draws.chances[:, :, parent, child])}
    return pd.DataFrame(columns).sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def _parent_sets(nodes: tuple[str, ...], findings: list[Finding]) -> pd.DataFrame:
    import pandas as pd

    rows = [
        (name, tuple(nodes[parent] for parent in found.sets[index]), found.probabilities[index])
        for name, found in zip(nodes, findings, strict=True)
        for index in np.argsort(-found.probabilities, kind="stable")[:_SETS_LISTED]
    ]
    return pd.DataFrame(rows, columns=["child", "parents", "probability"])


def _quantile(laws: Gamma, level: float) -> Float[np.ndarray, " rate"]:
    """Of the even mixture of Gamma laws [draw, rate], which lies among their own."""
    from scipy.special import gammainc, gammaincinv

    shape, rate = (part[:: -(-len(part) // _MOST_MIXED)] for part in laws)
    own = gammaincinv(shape, level) / rate
    low, high = own.min(0), own.max(0)
    for _ in range(_BISECTIONS if len(own) > 1 else 0):
        middle = np.sqrt(low) * np.sqrt(high)
        below = gammainc(shape, rate * middle).mean(0) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def _rates(data: Trajectories, name: str, found: Finding, prior: Gamma) -> pd.DataFrame:
    import pandas as pd

    terms = [[f"{data.nodes[parent]}={text}" for text in data.states[data.nodes[parent]]] for parent in found.likeliest]
    given, labels = (
        np.array(list(map(", ".join, itertools.product(*terms))), object),
        np.array(data.states[name], object),
    )
    setting, left, entered = np.nonzero(np.broadcast_to(prior.shape > 0, found.tallies.shape[1:]))
    laws, tally = (
        Gamma(*(part[:, setting, left, entered] for part in prior.given(found.tallies))),
        found.tallies.mean(0),
    )
    columns = {"node": name, "given": given[setting], "from": labels[left], "to": labels[entered]}
    columns |= {"jumps": tally[setting, left, entered], "time": tally[setting, left, left], "mean": laws.mean.mean(0)}
    columns["sd"] = np.sqrt((laws.mean / laws.rate).mean(0) + laws.mean.var(0))
    return pd.DataFrame(columns | {f"q{level}": _quantile(laws, level / 100) for level in _QUANTILES})


def summarise(
    data: Trajectories, findings: list[Finding], priors: list[Gamma], draws: ArcDraws | None, method: str
) -> LearnedCTBN:
    import pandas as pd

    nodes, parents, tables = {}, {}, []
    for (name, labels), found, prior in zip(data.states.items(), findings, priors, strict=True):
        shape = [data._sizes[parent] for parent in found.likeliest] + [len(labels)] * 2
        rates, weights = prior.given(found.tallies).mean.mean(0).reshape(shape), 1 + found.first_states
        nodes[name] = MJP(rates, weights / weights.sum(), state_names=labels)
        parents[name] = [data.nodes[parent] for parent in found.likeliest]
        tables.append(_rates(data, name, found, prior))
    all_rates = pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)
    arcs, sets = _arcs(data.nodes, findings, draws), _parent_sets(data.nodes, findings)
    return LearnedCTBN(arcs, sets, all_rates, CTBN(nodes, parents), method)
