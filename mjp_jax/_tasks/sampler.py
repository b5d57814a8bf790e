"""What the methods of `sample` and `fit` share: their state holds paths, and their run ends in a `Posterior`."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._backend.sizes import padded_to
from .._build.faults import raise_on_fault
from .._engines.problem.paths import Paths
from .._engines.status import Capacity, Status
from .._results.description import Columns, Description, Structures, is_path_column
from .._results.posterior import Posterior, assemble
from .._run.compiled import Capacities, CompiledChains, Kernel
from .._run.fingerprint import Fingerprint
from .._run.growth import grow
from .._run.runner import Run, Sampler, run_chains
from .._run.store import Choices, Snapshot
from .convergence import warn, warn_if_chains_disagree, warn_if_stuck
from .starts import resized
from .task import Task


class Carry(NamedTuple):
    """One block's state: paths by batch, and whatever else the kernel keeps."""

    paths: tuple[Paths, ...]
    extra: PyTree = None


class KernelOfPaths(Kernel):
    def resized(self, state: Carry, capacities: Capacities) -> tuple[Carry, Capacities]:
        needs = (Status._make([0, paths.jumps.max(), 0]) for paths in state.paths)
        capacities = tuple(map(grow, capacities, needs))
        pairs = zip(state.paths, capacities, strict=True)
        return state._replace(paths=tuple(resized(paths, room.jumps) for paths, room in pairs)), capacities


class TaskSampler(Sampler):
    remedy: str  # what to change if the chains are slow
    chains: CompiledChains  # from `begin` on

    def __init__(self, task: Task) -> None:
        self.task = task

    @abc.abstractmethod
    def name(self) -> str: ...

    def description(self) -> Description:
        return self.task.description(self.name())

    def structures(self) -> Structures:
        return self.chains.structures()

    def on_fault(self, word: int) -> None:
        raise_on_fault(self.task.layout, word)

    def resumed(self, snapshot: Snapshot, extra: PyTree = None) -> tuple[Carry, Capacities]:
        """Whatever part of `extra` was stored is taken up; the rest starts afresh."""
        carry = snapshot.restore(Carry((Paths._make([0, 0, 0]),) * len(self.task.batches), extra))
        size = snapshot.choices.get("block", 1)

        def padded(leaf: np.ndarray, subjects: int) -> np.ndarray:
            return padded_to(leaf.reshape(*leaf.shape[:-1], -1, size), subjects, -2).reshape(*leaf.shape[:-1], -1)

        pairs = zip(carry.paths, self.task.batches, strict=True)
        carry = carry._replace(
            paths=tuple(Paths._make(padded(leaf, len(batch)) for leaf in own) for own, batch in pairs)
        )
        return carry, tuple(Capacity(*sizes) for sizes in snapshot.choices["capacities"])

    def keep(self, records: Columns, first_draw: int) -> Columns:
        """Paths are thinned, and cut to the longest."""
        records = self.task.without_padding(records)
        if not (every := self.task.settings.paths_every):
            return records
        kept = {
            name: own[-first_draw % every :: every] if is_path_column(name) else own for name, own in records.items()
        }
        for batch in range(len(self.task.batches)):
            ticks, visits = kept[f"ticks{batch}",], kept[f"visits{batch}",]
            slots = 1 + int((ticks != np.iinfo(ticks.dtype).max).sum(-1).max(initial=1))
            kept[f"ticks{batch}",], kept[f"visits{batch}",] = ticks[..., :slots], visits[..., :slots, :]
        return kept

    def warn(self, posterior: Posterior, run: Run) -> None:
        if isinstance(run.earlier, Carry):
            warn_if_stuck(
                self.task.layout, self.task.batches, run.earlier.paths, run.state.paths, run.sweeps, self.remedy
            )
        if not self.independent:
            warn_if_chains_disagree(posterior, self.remedy)
        elif any(np.isnan(draws.min(initial=0)) for _, draws in posterior._labelled(["statistic"])):
            warn("the statistic has NaN among its draws; make it a number for every path")


def run_task(
    task: Task, set_up: Callable[[Choices | None], TaskSampler], identify: Callable[[], Fingerprint]
) -> Posterior:
    """`identify` gives what tells runs of one task apart."""
    if task.settings.checkpoint is None:
        task.check_room_for_draws()
    run = run_chains(task.settings, set_up, lambda: task.fingerprint(identify()))
    posterior = assemble(run.sampler.description(), run.columns, run.sampler.structures())
    run.sampler.warn(posterior, run)
    return posterior
