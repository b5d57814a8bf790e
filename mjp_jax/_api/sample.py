"""Posterior paths at known rates."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .._build.bind import bind
from .._build.faults import raise_on_fault
from .._build.layout import Layout, make_layout
from .._build.schedule import nodes_together
from .._build.tables.rates import exit_scales
from .._core.filter.gillespie import FASTEST_RATE_PER_TICK
from .._core.problem.arrays import Problem
from .._core.rng import Stream
from .._core.status import Status
from .._methods.choose import Update, check_method, choose_update, choose_virtual, root_stream
from .._methods.paths.skeleton import Method
from .._results.posterior import Posterior
from .._run import capacity as sizing
from .._run.convergence import warn
from .._run.devices import Blocks, lanes_per_block
from .._run.fingerprint import digest
from .._run.job import Settings
from .._run.recording import Recorder
from .._run.runner import Capacities, Carry, Chains, Kernel
from .._run.starts import lanes_for
from .._run.store import Snapshot
from .._run.task import PathJob, describe_choice, describe_update
from .._spec.models import Model
from .._spec.virtual import Homogeneous, VirtualJumps


class SampleKernel(Kernel):
    problem: Problem
    update: Update
    recorder: Recorder
    stream: Stream
    jump_limit: Int[Array, ""]

    def step(
        self, carry: Carry, chains: Int[Array, " chains"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[Carry, list[Status]]:
        own, shared = self.stream.branch(0, iteration), self.stream.branch(1, iteration)
        results = [
            self.update(self.problem, paths, lanes_for(own, batch, chains), shared, capacity, self.jump_limit)
            for paths, batch, capacity in zip(carry.paths, self.recorder.batches, capacities, strict=True)
        ]
        return Carry(tuple(paths for paths, _ in results)), [status for _, status in results]

    def record(self, carry: Carry) -> dict[str, Any]:
        return self.recorder(self.problem, carry.paths)


def _check_resolution(layout: Layout, model: Model) -> None:
    for node, scale in enumerate(exit_scales(layout.graph.models(model))):
        if scale.largest * layout.clock.tick_length[-1] > FASTEST_RATE_PER_TICK:
            raise ValueError(
                f"{layout.graph.describe(node)} has an exit rate of {scale.largest:.3g}, too fast to resolve over an "
                "interval of "
                f"{layout.duration:.3g}, and its jumps could explode in memory; check the units, shorten the interval, "
                "or turn on float64"
            )


class _SampleJob(PathJob):
    def __init__(
        self,
        stream: Stream,
        layout: Layout,
        model: Model,
        evidence: Any,
        settings: Settings,
        method: Any,
        virtual: Any,
        order: str,
    ) -> None:
        super().__init__(stream, layout, model, evidence, settings)
        self._method, self._virtual, self._order = method, virtual, order
        check_method(layout, model, method)
        # Whatever can be refused without a compilation is refused now.
        choose_update(layout, model, method, virtual, order, None)
        _check_resolution(layout, model)
        if virtual is not None:
            raise_on_fault(layout, int(bind(layout, model, evidence, choose_virtual(layout, virtual, None)).fault))

    def own_fingerprint(self) -> dict[str, Any]:
        return {
            "function": "sample",
            "method": describe_choice(self._method),
            "virtual": digest(describe_choice(self._virtual)),
            "order": self._order,
        }

    def choices(self) -> dict[str, Any]:
        return self.update_choices(self._update)

    def begin(self, snapshot: Snapshot | None) -> Chains:
        layout = self.layout
        update = self._update = self.path_update(self._method, self._virtual, self._order, snapshot)
        columns, subjects = update.columns(layout.graph.width), max(map(len, self.batches))
        blocks = Blocks.of(self.settings.chains, lanes_per_block(columns) // subjects)
        blocks = blocks if snapshot is None else blocks._replace(size=snapshot.choices["block"])
        # The width of a round sets the random order, so it must not depend on the devices.
        together = nodes_together(self.settings.chains * subjects)
        problem = bind(
            layout,
            self.model,
            self.evidence,
            choose_virtual(layout, self._virtual, update),
            together=together,
            joint=update.joint is not None,
        )
        raise_on_fault(layout, int(problem.fault))

        if snapshot is None:
            carry, capacities = (
                Carry(self.first_paths(blocks)),
                self.first_capacities(problem, update.joint is not None),
            )
        else:
            carry, capacities = self.resumed(snapshot)
        width = 1 if problem.hidden is None else problem.hidden.views.shape[1]
        check_memory = self.memory_check(blocks, columns, jax.device_count() * blocks.size * width)
        kernel = SampleKernel(problem, update, self.recorder, self.stream, self.jump_limit)
        return Chains(kernel, carry, blocks, capacities, check_memory, functools.partial(raise_on_fault, layout))

    def method_name(self) -> str:
        return describe_update(self.layout, self._update)

    def warn(self, posterior: Posterior, carry: Carry) -> None:
        super().warn(posterior, carry)
        given = self._virtual.values() if isinstance(self._virtual, dict) else [self._virtual]
        sweeps = self.settings.warmup + self.settings.draws
        if any(
            isinstance(choice, Homogeneous) and np.asarray(choice.theta) * self.layout.duration < min(1 / sweeps, 0.01)
            for choice in given
        ):
            warn(
                "the chains do not move: theta gives less than one virtual jump in the whole run; raise it, or leave "
                "virtual out"
            )


def sample(
    key: PRNGKeyArray,
    model: Model,
    evidence: Any,
    t_max: Any,
    *,
    t_min: Any = 0.0,
    chains: int = 256,
    draws: int = 1000,
    warmup: int = 100,
    at: Any = None,
    method: Method | None = None,
    virtual: VirtualJumps | dict[str, VirtualJumps] | None = None,
    order: str = "fixed",
    paths_every: int | None = None,
    statistic: Callable | None = None,
    capacity: int | None = None,
    memory_limit: float = sizing.DEFAULT_MEMORY_LIMIT,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draws paths from their exact posterior on [`t_min`, `t_max`].

    Args:
        evidence: one item, a list of them, or None; for a CTBN, a dict of those by node; or a `Cohort`.
        at: where states are recorded; by default, 11 evenly spaced times. In a cohort, also one row of times for
            each subject, or a pair (subjects, times).
        method: how paths are updated; chosen from the model if left out.
        virtual: the virtual jumps, for all nodes or by node; chosen if left out.
        order: "fixed" or "random", the order in which a network's nodes are updated.
        paths_every: keep the whole path of every so many draws, as `paths`.
        statistic: a JAX function of a path, whose value at every draw is kept as `statistic`.
        capacity: the number of jumps to make room for at first. It grows as needed, and changes no draw.
        memory_limit: in bytes, for the working buffers, and again for the draws if they are kept in memory.
        checkpoint: a folder in which to keep the draws and from which the same call resumes.
        progress: whether to show a bar; by default, only for a long run on a terminal or in a notebook.

    Raises:
        ValueError: for bad input, impossible evidence, a model that explodes, or too little memory.
    """
    settings = Settings(chains, draws, warmup, at, paths_every, statistic, capacity, memory_limit, checkpoint, progress)
    layout = make_layout(model, evidence, t_min, t_max)
    return _SampleJob(root_stream(key), layout, model, evidence, settings, method, virtual, order).run()
