"""Warnings for chains that disagree or do not move. They are cheap, since every run pays for them."""

from typing import Any

import numpy as np

from .._build.layout import Layout
from .._core.paths import Paths
from .._errors import ConvergenceWarning, warn_caller
from .._results import diagnostics
from .._results.posterior import Posterior

_RHAT_LIMIT = 1.1
_LEAST_DRAWS, _LEAST_SWEEPS = 20, 30
# R-hat is taken on a spread-out subset, which is plenty to tell 1.1 from 1.
_MOST_DRAWS, _MOST_CHAINS, _MOST_QUANTITIES = 128, 64, 32
_MORE = "run more warm-up and draws"


def warn(message: str) -> None:
    warn_caller(message, ConvergenceWarning)


def _remedy(method: str) -> str:
    if "ConditionalSMC" in method or "PMMH" in method:
        return "use more particles"
    if "particles" in method:
        return "use more particles or virtual jumps, FFBS for finite nodes, or ConditionalSMC for large counts"
    return "use more virtual jumps"


def warn_if_chains_disagree(posterior: Posterior) -> None:
    worst, culprit = 0.0, ""
    for name, draws in posterior._labelled():
        chains, length, *shape = draws.shape
        if length < _LEAST_DRAWS or draws.size == 0:
            continue
        subset = draws[:: -(-chains // _MOST_CHAINS), :: -(-length // _MOST_DRAWS)]
        every = 1 if name.startswith("params") else -(-int(np.prod(shape)) // _MOST_QUANTITIES)
        values = np.nan_to_num(
            diagnostics.rhat(subset.reshape(*subset.shape[:2], -1)[..., ::every]), nan=0, posinf=np.inf
        )
        if values.max() > worst:
            index = tuple(int(i) for i in np.unravel_index(every * values.argmax(), shape))
            worst, culprit = values.max(), posterior._element(name, index)
    if worst > _RHAT_LIMIT:
        warn(f"the chains disagree: R-hat is {worst:.3g} for {culprit}; {_MORE}, or {_remedy(posterior.method)}")


def warn_if_stuck(
    layout: Layout, batches: tuple, before: tuple[Paths, ...], after: tuple[Paths, ...], sweeps: int, method: str
) -> None:
    """Looks for jumps that, in most chains, kept their exact time through all the draws."""
    if sweeps < _LEAST_SWEEPS:
        return
    for batch, old, new in zip(batches, before, after, strict=False):
        for node in layout.hidden_nodes:
            # [slot, subject, chain] for the first blocks of chains
            old_ticks, new_ticks = (_ticks_by_subject(paths, node, len(batch)) for paths in (old, new))
            both = np.sort(np.concatenate([old_ticks, new_ticks]), 0)
            kept = (both[1:] == both[:-1]) & (both[1:] != np.iinfo(both.dtype).max)
            for place in np.flatnonzero(kept.any(0).mean(1) > 0.5):
                subject = int(batch[place])
                stuck = kept[:, place] & ~np.isin(both[1:, place], _forced_ticks(layout, node, subject))
                if stuck.any(0).mean() > 0.5:
                    times = layout.subjects.t_min[subject] + layout.clock.to_elapsed(both[1:, place][stuck])
                    return warn(
                        f"the path of {layout.graph.describe(node)}{layout.subjects.describe(subject)} did not move "
                        "between times "
                        f"{times.min():.6g} and {times.max():.6g}: in most chains, jumps there kept their times for "
                        f"{sweeps} sweeps; {_remedy(method)}"
                    )


def _ticks_by_subject(paths: Paths, node: int, subjects: int) -> np.ndarray:
    ticks: Any = paths.ticks[:_MOST_CHAINS, node, 1 : 1 + int(paths.jumps[:, node].max())]
    blocks, slots, lanes = ticks.shape
    by_chain = ticks.reshape(blocks, slots, subjects, lanes // subjects).transpose(1, 2, 0, 3)
    return by_chain.reshape(slots, subjects, blocks * lanes // subjects)[..., :_MOST_CHAINS]


def _forced_ticks(layout: Layout, node: int, subject: int) -> np.ndarray:
    tape: Any = layout.tape
    rows = slice(tape.first[node, subject], tape.last[node, subject])
    return np.zeros(0, int) if tape.forced is None else tape.tick[rows][tape.forced[rows]]
