"""What the parameter methods share on the host: the chains' first state, warm-up's windows, and the warnings."""

import abc
import dataclasses
import functools
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import PyTree

from ..._backend.devices import Blocks, even_part, lanes_per_block
from ..._build.bind import bind
from ..._build.schedule import nodes_together
from ..._engines.problem.paths import Paths
from ..._engines.status import Fault, decode
from ..._mcmc import adaptation as tuning
from ..._results.posterior import Posterior
from ..._run.compiled import Capacities, CompiledChains
from ..._run.density_chains import warn_of_missed_tails
from ..._run.runner import Run
from ..._run.store import Choices, Snapshot
from ..._spec.virtual import VirtualJumps
from ..._tasks.convergence import warn
from ..._tasks.sampler import Carry, TaskSampler
from ..._tasks.task import Task
from ..method import Method, Request, describe_choice
from ..paths.outlines import padded_outlines
from .kernel import Common, FitKernel, Parameters

MOST_RANDOM_WALK_PARAMETERS = 12


class ParameterMethod(Method):
    """A method of `fit`."""


class ParameterSampler(TaskSampler):
    random_walk: ClassVar[bool] = False
    joint = False  # whether it reads the whole network's timeline
    virtual: list[VirtualJumps] | None = None
    columns = 1  # what a lane keeps for each piece
    least_step = 0.0

    def __init__(self, request: Request, task: Task, method: Method) -> None:
        super().__init__(task)
        assert request.target is not None
        self.target, self.method = request.target, method

    @abc.abstractmethod
    def kernel(self) -> FitKernel: ...

    def own_state(self) -> PyTree:
        """What one chain keeps beside its parameters."""
        return None

    def first_paths(self, blocks: Blocks) -> tuple[tuple[Paths, ...], Capacities]:
        return self.task.first_paths(blocks), self.task.first_capacities(bind(self.task.layout, self.virtual).virtual)

    def work(self) -> int:
        """Of one chain, in lanes."""
        return self.task.widest_batch

    def tune(self, state: Parameters, iteration: int) -> Parameters:
        """The method's own part of the end of a window."""
        return state

    def name(self) -> str:
        return describe_choice(self.method)

    def choices(self) -> Choices:
        return {"method": type(self.method).__name__}

    @functools.cached_property
    def common(self) -> Common:
        task = self.task
        together = nodes_together(task.lanes)
        program = self.target.program(
            functools.partial(bind, virtual=self.virtual, together=together, joint=self.joint)
        )
        numbers = (
            np.array(task.settings.warmup, np.int32),
            task.jump_limit,
            np.array(start_tolerance(task)),
        )
        return Common._make([program, task.recorder, task.stream, *numbers])

    def for_all_chains(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], self.task.settings.chains, 0), tree)

    def _group(self, snapshot: Snapshot | None) -> int:
        """The chains of one `vmap`. Its width can change the rounding, so it depends on neither cores nor tuning."""
        # NUTS on a costly density is faster one chain at a time, since a batch waits for its longest trajectory.
        most = lanes_per_block(self.work() * self.columns) if self.work() < lanes_per_block() else 1
        return even_part(self.task.settings.chains, most if snapshot is None else snapshot.choices.get("group", most))

    def begin(self, snapshot: Snapshot | None) -> CompiledChains:
        task, size = self.task, self.target.start.size
        group = self._group(snapshot)
        kernel, blocks = self.kernel(), Blocks(task.settings.chains, 1, task.cores, group)
        if self.columns > 1 and self.joint:
            kernel = dataclasses.replace(kernel, effort=task.effort_for_filter(self.columns, snapshot))
        first = tuning.restart(1.0, np.eye(size) * 0.05**2) if self.random_walk else tuning.restart(0.1, np.eye(size))
        state = self.for_all_chains(
            Parameters._make([np.zeros(size), first, 0.0, False, np.zeros(size), np.int32(0), self.own_state()])
        )
        if snapshot is None:
            paths, capacities = self.first_paths(blocks)
            carry = Carry(
                paths, state._replace(position=self.target.first_positions(), offset=self.target.offsets(task.stream))
            )
        else:
            carry, capacities = self.resumed(snapshot, state)
            carry = carry._replace(extra=padded_outlines(task.layout, carry.extra))
        check_memory = task.memory_check(blocks, 2 * self.columns, jax.device_count() * group)
        self.chains = CompiledChains(kernel, carry, blocks, capacities, check_memory, self.on_fault)
        return self.chains

    def on_fault(self, word: int) -> None:
        if decode(word)[0] == Fault.BAD_DENSITY:
            _ = self.task.pilots  # if the evidence is impossible, the search for a path says where
        super().on_fault(word)

    def pauses(self) -> list[int]:
        return tuning.window_ends(self.task.settings.warmup)

    def adapt(self, iteration: int) -> None:
        carry, final = self.chains.state(), iteration == self.pauses()[-1]
        pooled = tuning.pool(carry.extra.tuning, final=final, random_walk=self.random_walk, least_step=self.least_step)
        state = carry.extra._replace(tuning=self.for_all_chains(pooled))
        self.chains.put(carry._replace(extra=self.tune(state, iteration)))

    def warn(self, posterior: Posterior, run: Run) -> None:
        super().warn(posterior, run)
        warn_of_proposals(posterior, int(run.state.extra.no_model.sum()), self.remedy)


def start_tolerance(task: Task) -> float:
    """How much lower than at init the log posterior may be at a chain's own start."""
    return 50.0 + 2 * len(task.layout.marks.subject)


def warn_of_proposals(posterior: Posterior, out_of_range: int, remedy: str, *, tails_end: bool = True) -> None:
    acceptance, diverging = (posterior.sampler_stats[name] for name in ("acceptance_rate", "diverging"))
    if out_of_range:
        warn(
            f"{out_of_range:,} proposals in {diverging.size:,} sweeps made no valid model, as with a negative rate, "
            "and were rejected, so the posterior is that of a prior cut off there; if that is meant, have log_prior "
            "return -inf there, and otherwise take the parameters through exp or softmax"
        )
    if acceptance.size >= 100 and acceptance.mean() < 0.01:
        warn("the parameters do not move: under 1% of proposals are accepted; run more warm-up, or " + remedy)
    warn_of_missed_tails(diverging, tails_end, "use firmer priors or more warm-up, and centre any covariates")
