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
from .._core.paths import Paths
from .._core.problem import Problem
from .._core.rng import Stream
from .._core.status import Capacity, Status
from .._results.posterior import Posterior
from .._spec.methods import ConditionalSMC, Method
from .._spec.models import Model
from .._spec.virtual import Homogeneous, VirtualJumps
from . import capacity as sizing
from .convergence import warn
from .defaults import Update, check_method, choose_update, choose_virtual, root_stream
from .devices import Blocks, lanes_per_block
from .fingerprint import digest
from .job import Job, Settings
from .recording import Recorder
from .runner import Capacities, Carry, Chains, Kernel
from .starts import Pilot, Starter, lanes_for, search_problem
from .store import Snapshot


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


class PathJob(Job):
    """A job whose chains carry paths, from a first path on."""

    @functools.cached_property
    def jump_limit(self) -> Any:
        lanes = self.settings.chains * max(map(len, self.batches))
        return np.asarray(sizing.Footprint.of(self.layout, lanes, 0, 0).jump_limit(self.settings.memory_limit))

    @functools.cached_property
    def starters(self) -> list[Starter]:
        problem = search_problem(self.layout, self.model, self.evidence)
        raise_on_fault(self.layout, int(problem.fault))
        return [
            Starter(self.layout, problem, batch, self.settings.chains, self.jump_limit, self.settings.memory_limit)
            for batch in self.batches
        ]

    @functools.cached_property
    def pilots(self) -> list[Pilot]:
        return [starter.pilot() for starter in self.starters]

    def first_paths(self, blocks: Blocks) -> tuple[Paths, ...]:
        def by_block(leaf: np.ndarray) -> np.ndarray:
            chosen = np.moveaxis(leaf[..., blocks.chain_numbers()[: blocks.needed]], -2, 0)
            return chosen.reshape(*chosen.shape[:-2], -1)

        pairs = zip(self.starters, self.pilots, strict=True)
        return tuple(jax.tree.map(by_block, starter.paths(self.stream.branch(2), pilot)) for starter, pilot in pairs)

    def first_capacities(self, problem: Problem, joint: bool) -> Capacities:
        layout, result = self.layout, []
        for batch, pilot in zip(self.batches, self.pilots, strict=True):
            # The pilot ends at the last observation; counts are assumed to go on as they did.
            whole = (
                1
                if layout.graph.finite
                else min(layout.end[batch].max() / max(layout.horizon[batch].max(), 1), 4) * 1.5
            )
            capacity = sizing.estimate(layout, batch, problem.virtual, pilot.jumps * whole)
            if (given := self.settings.capacity) is not None:
                capacity = Capacity(given, 4 * given)
            result.append(
                capacity._replace(pieces=int(layout.rows_by_subject(joint=True)[batch].max())) if joint else capacity
            )
        return tuple(result)

    def memory_check(self, blocks: Blocks, columns: int, lanes_at_once: int) -> Callable[[Capacities], None]:
        footprints = [
            sizing.Footprint.of(
                self.layout, len(batch) * blocks.count * blocks.size, len(batch) * lanes_at_once, columns
            )
            for batch in self.batches
        ]
        return lambda capacities: sizing.check_memory(footprints, list(capacities), self.settings.memory_limit)

    def resumed(self, snapshot: Snapshot, extra: Any = None) -> tuple[Carry, Capacities]:
        structure = jax.tree.structure(Carry((Paths(0, 0, 0),) * len(self.batches), extra))  # type: ignore[arg-type]
        return jax.tree.unflatten(structure, snapshot.leaves), tuple(
            Capacity(*sizes) for sizes in snapshot.choices["capacities"]
        )


def describe_choice(choice: Any) -> str:
    """Methods and virtual jumps in words that do not depend on how a library prints them."""
    if isinstance(choice, dict):
        return ", ".join(f"{name}: {describe_choice(each)}" for name, each in sorted(choice.items(), key=str))
    if choice is None:
        return "chosen"
    fields = ", ".join(
        f"{name}={describe_choice(value) if isinstance(value, Method) else value}"
        for name, value in sorted(vars(choice).items())
    )
    return f"{type(choice).__name__}({fields})"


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
        return {"filter_particles": self._update.joint and self._update.joint.particles}

    def begin(self, snapshot: Snapshot | None) -> tuple[Chains, str]:
        layout, method = self.layout, self._method
        if snapshot is not None and method is None and snapshot.choices["filter_particles"]:
            method = ConditionalSMC(snapshot.choices["filter_particles"])
        update = self._update = choose_update(
            layout, self.model, method, self._virtual, self._order, None if snapshot else self.pilots
        )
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
        width = 1 if problem.hidden is None else problem.hidden.sites.shape[1]
        check_memory = self.memory_check(blocks, columns, jax.device_count() * blocks.size * width)
        kernel = SampleKernel(problem, update, self.recorder, self.stream, self.jump_limit)
        chains = Chains(kernel, carry, blocks, capacities, check_memory, functools.partial(raise_on_fault, layout))
        used = dict.fromkeys(
            describe_choice(update.of(layout.graph.spaces[node].states)) for node in layout.hidden_nodes
        )
        return chains, " and ".join(used) or "observation alone"

    def warn(self, posterior: Posterior) -> None:
        super().warn(posterior)
        given = self._virtual.values() if isinstance(self._virtual, dict) else [self._virtual]
        sweeps = self.settings.warmup + self.settings.draws
        if any(
            isinstance(choice, Homogeneous) and choice.theta * self.layout.duration < min(1 / sweeps, 0.01)
            for choice in given
        ):  # type: ignore[operator]
            warn(
                "the chains do not move: theta gives less than one virtual jump in the whole run; raise it, or leave virtual out"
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
