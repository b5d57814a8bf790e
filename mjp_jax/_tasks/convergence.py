"""Warnings for chains that disagree or do not move. They are cheap, since every run pays for them."""

import numpy as np

from .._build.layout import Layout
from .._engines.problem.paths import Paths
from .._errors import ConvergenceWarning, warn_caller
from .._results.posterior import Posterior
from .._results.verdict import find_trouble

_LEAST_SWEEPS, _MOST_CHAINS = 30, 64


def warn(message: str) -> None:
    warn_caller(message, ConvergenceWarning)


def warn_if_chains_disagree(posterior: Posterior, remedy: str) -> None:
    if trouble := find_trouble(posterior._labelled(), posterior._element):
        warn(f"{trouble}; run more warm-up and draws, or {remedy}")


def warn_if_stuck(
    layout: Layout, batches: tuple, before: tuple[Paths, ...], after: tuple[Paths, ...], sweeps: int, remedy: str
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
                        f"between times {times.min():.6g} and {times.max():.6g}: in most chains, jumps there kept "
                        f"their times for {sweeps} sweeps; {remedy}"
                    )


def _ticks_by_subject(paths: Paths, node: int, subjects: int) -> np.ndarray:
    ticks = np.asarray(paths.ticks)[:_MOST_CHAINS, node, 1 : 1 + int(paths.jumps[:, node].max())]
    blocks, slots, lanes = ticks.shape
    by_chain = ticks.reshape(blocks, slots, subjects, lanes // subjects).transpose(1, 2, 0, 3)
    return by_chain.reshape(slots, subjects, blocks * lanes // subjects)[..., :_MOST_CHAINS]


def _forced_ticks(layout: Layout, node: int, subject: int) -> np.ndarray:
    timeline = layout.timeline
    rows = slice(timeline.first[node, subject], timeline.last[node, subject])
    return np.zeros(0, int) if timeline.forced is None else np.asarray(timeline.tick[rows][timeline.forced[rows]])
