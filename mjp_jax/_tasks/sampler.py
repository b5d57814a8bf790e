"""What a run needs of a method."""

import abc

import numpy as np
from jaxtyping import PyTree

from .._build.faults import raise_on_fault
from .._engines.problem.paths import Paths
from .._engines.status import Capacity
from .._results.posterior import Posterior
from .._run.compiled import Capacities, Carry, CompiledChains
from .._run.store import Choices, Snapshot
from .convergence import warn, warn_if_chains_disagree
from .task import Task


class Sampler(abc.ABC):
    """A method, set up for one task."""

    remedy: str  # what to change if the chains are slow
    independent = False  # whether its draws are, so that they need neither warm-up nor a check of mixing

    def __init__(self, task: Task) -> None:
        self.task = task

    @abc.abstractmethod
    def begin(self, snapshot: Snapshot | None) -> CompiledChains:
        """The chains, new or resumed."""

    @abc.abstractmethod
    def name(self) -> str: ...

    @abc.abstractmethod
    def choices(self) -> Choices:
        """What was chosen for the user, and must be chosen again on resuming."""

    def pauses(self) -> list[int]:
        """The sweeps after which `adapt` is called."""
        return []

    def adapt(self, iteration: int, chains: CompiledChains) -> None:
        raise NotImplementedError

    def on_fault(self, word: int) -> None:
        raise_on_fault(self.task.layout, word)

    def warn(self, posterior: Posterior, carry: Carry) -> None:
        if not self.independent:
            warn_if_chains_disagree(posterior, self.remedy)
        elif any(np.isnan(draws.min(initial=0)) for _, draws in posterior._labelled(["statistic"])):
            warn("the statistic has NaN among its draws; make it a number for every path")

    def resumed(self, snapshot: Snapshot, extra: PyTree = None) -> tuple[Carry, Capacities]:
        """Whatever part of `extra` was stored is taken up; the rest starts afresh."""
        carry = snapshot.restore(Carry((Paths._make([0, 0, 0]),) * len(self.task.batches), extra))
        return carry, tuple(Capacity(*sizes) for sizes in snapshot.choices["capacities"])
