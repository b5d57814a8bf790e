"""How many chains and draws a run gets, where the user does not say."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._build.layout import Layout
from .._run.store import FolderStore
from .._tasks.capacity import expected_jumps
from .._tasks.task import Settings


class DefaultSizes(NamedTuple):
    """Work counts the observations and jumps of all draws. Above `most_work`, the run is cut to about `work`."""

    chains: tuple[int, int]  # the least, and the usual
    draws: tuple[int, int]
    most_work: float
    work: float

    def usual(self, chains: int | None, draws: int | None) -> dict[str, int]:
        return {
            "chains": self.chains[1] if chains is None else chains,
            "draws": self.draws[1] if draws is None else draws,
        }

    def by_work(self, settings: Settings, layout: Layout, chains: int | None, draws: int | None) -> Settings:
        steps = len(layout.marks.subject) + expected_jumps(layout).sum()
        if steps * settings.chains * settings.draws <= self.most_work:
            return settings
        most_chains = 2 ** int(np.log2(np.clip(self.work / steps / settings.draws, *self.chains)))
        sizes = {
            "chains": most_chains,
            "draws": int(np.clip(round(self.work / steps / (chains or most_chains), -1), *self.draws)),
        }
        if settings.checkpoint is not None:  # a run that is resumed keeps its sizes
            sizes |= (FolderStore(settings.checkpoint, 0, writes=False).manifest() or {}).get("fingerprint", {})
        return dataclasses.replace(settings, chains=chains or sizes["chains"], draws=draws or sizes["draws"])
