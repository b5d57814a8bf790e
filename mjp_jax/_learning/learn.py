"""The posterior of a CTBN's graph and rates."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from jaxtyping import PRNGKeyArray

from .._api.checks import root_stream
from .._errors import ConvergenceWarning, warn_caller
from .._files.ctbn.reading import read_trajectories
from .._files.ctbn.simulated import Simulated
from .._files.tables.cells import listing
from .._interrupts import interruption
from .._results.verdict import find_trouble
from .._run.options import DEFAULT_MEMORY_LIMIT, LEAST_SUMMARISED, RunOptions
from .._spec.trajectories import Trajectories
from .complete import enumerate_parents
from .gamma import ByNode, make_priors
from .gaps import ArcDraws, sample_parents
from .graphs import Arcs, ByChild, make_graphs
from .result import LearnedCTBN, summarise

if TYPE_CHECKING:
    import pandas as pd

_MOST_RHAT, _MOST_ERROR = 1.05, 0.025  # the latter is that of 400 effective draws at a probability of one half


def _trouble(arcs: pd.DataFrame, nodes: tuple[str, ...], draws: ArcDraws) -> str | None:
    """The numbers of jumps show how the paths mix, also where the graph is fixed."""
    for column, most, words in (
        ("rhat", _MOST_RHAT, "the chains disagree: R-hat"),
        ("mcse", _MOST_ERROR, "the Monte Carlo error"),
    ):
        if (arcs[column] > most).any():
            arc = arcs.loc[arcs[column].idxmax()]
            return f"{words} is {arc[column]:.3f} for the arc from {arc.parent!r} to {arc.child!r}"
    return find_trouble([("jumps", draws.jumps)], lambda _, index: f"the number of jumps of {nodes[index[0]]!r}")


def learn_ctbn(
    key: PRNGKeyArray,
    data: Trajectories | str | os.PathLike | pd.DataFrame | Simulated,
    *,
    max_parents: int = 3,
    parents: ByChild | None = None,
    candidates: ByChild | None = None,
    require: Arcs = (),
    forbid: Arcs = (),
    arc_prior: float | None = None,
    prior_shape: ByNode = 1.0,
    prior_rate: ByNode | None = None,
    chains: int = 8,
    draws: int = 1000,
    warmup: int = 200,
    capacity: int | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    cores: int | None = None,
) -> LearnedCTBN:
    """The posterior of a network's graph, which may have cycles, and of its rates.

    From complete paths it is exact, and the key and the arguments from `chains` on have no effect. With gaps, chains
    alternate between paths, graphs and rates.

    Args:
        key: a JAX random key.
        data: from `read_trajectories`, or anything that it reads without options.
        max_parents: the most that a node may have. A warning says when this binds.
        parents: fixes the graph, as for `CTBN`, so that only the rates are learned.
        candidates: by node, the only others that may be its parents. A node that is left out may have any.
        require, forbid: (parent, child) pairs.
        arc_prior: each arc's probability before the data and the bound; by default 1 / (nodes + 1).
        prior_shape, prior_rate: of the Gamma prior on each rate: a number, or a dict by node of numbers or tables
            [from, to]. A shape of 0 rules a jump out. By default the mean is the state's crude rate in the data.
        chains, draws, warmup, capacity, memory_limit, checkpoint, progress, cores: as for `sample`.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"time": [0, 1, 3, 4], "node": "lamp", "state": ["off", "on", "off", "off"]})
        >>> mjp.learn_ctbn(jax.random.key(0), table).rates.jumps.tolist()
        [1.0, 1.0]
    """
    root_stream(key)  # which refuses anything but a key
    run = RunOptions.of(locals(), least_draws=LEAST_SUMMARISED)
    data = data if isinstance(data, Trajectories) else read_trajectories(data)
    graphs = make_graphs(data.nodes, data._sizes, max_parents, parents, candidates, require, forbid, arc_prior)
    priors = make_priors(data, prior_shape, prior_rate)
    if constant := [repr(name) for name, labels in data.states.items() if len(labels) == 1]:
        warn_caller(f"only one state was seen of {listing(constant)}, so no arcs are learned to or from there")

    if data.complete:
        findings, arc_draws, method = enumerate_parents(data, graphs, priors), None, "exact enumeration"
    else:
        findings, arc_draws = sample_parents(key, data, graphs, priors, run)
        kept = arc_draws.jumps.shape[1]
        method = f"{chains} chains of {kept} draws" + f"; {interruption(kept, draws)}" * (kept < draws)
    if bound := [repr(name) for name, found in zip(data.nodes, findings, strict=True) if found.bound_binds]:
        why = "the data favour more parents" if data.complete else "the likeliest graph has that many parents"
        warn_caller(f"the bound max_parents = {max_parents} binds: {why} for {listing(bound)}; raise it")
    learned = summarise(data, findings, priors, arc_draws, method)
    if arc_draws is not None and (trouble := _trouble(learned.arcs, data.nodes, arc_draws)):
        warn_caller(
            f"{trouble}; graph, rates and unseen paths hold each other in place, so run more warm-up and draws, or "
            "leave fewer arcs open",
            ConvergenceWarning,
        )
    return learned
