"""A job whose chains carry paths: their first values, their buffers, and their return from a checkpoint."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._build.faults import raise_on_fault
from .._build.layout import Layout
from .._core.problem.arrays import Problem
from .._core.problem.paths import Paths
from .._core.status import Capacity
from .._methods.choose import Update, choose_update
from .._methods.paths.skeleton import ConditionalSMC
from . import capacity as sizing
from .devices import Blocks
from .job import Job
from .runner import Capacities, Carry
from .starts import Pilot, Starter, search_problem
from .store import Snapshot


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

    def path_update(
        self, method: Any, virtual: Any, order: str, snapshot: Snapshot | None, *, pilot: bool = True
    ) -> Update:
        """A resumed run repeats what the pilot chose."""
        if snapshot is not None and method is None and snapshot.choices["filter_particles"]:
            method = ConditionalSMC(snapshot.choices["filter_particles"])
        return choose_update(
            self.layout, self.model, method, virtual, order, self.pilots if pilot and snapshot is None else None
        )

    @staticmethod
    def update_choices(update: Update) -> dict[str, Any]:
        return {"filter_particles": update.joint and update.joint.particles}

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
            result.append(capacity._replace(pieces=sizing.filter_gaps(layout, batch)) if joint else capacity)
        return tuple(result)

    def memory_check(self, blocks: Blocks, columns: int, lanes_at_once: int) -> Callable[[Capacities], None]:
        footprints = [
            sizing.Footprint.of(
                self.layout, len(batch) * blocks.total * blocks.size, len(batch) * lanes_at_once, columns
            )
            for batch in self.batches
        ]
        return lambda capacities: sizing.check_memory(footprints, list(capacities), self.settings.memory_limit)

    def resumed(self, snapshot: Snapshot, extra: Any = None) -> tuple[Carry, Capacities]:
        structure = jax.tree.structure(Carry((Paths(0, 0, 0),) * len(self.batches), extra))  # type: ignore[arg-type]
        # What the chains have come to keep since the run was stored starts afresh.
        leaves = snapshot.leaves + jax.tree.leaves(extra)[len(snapshot.leaves) - 3 * len(self.batches) :]
        return jax.tree.unflatten(structure, leaves), tuple(
            Capacity(*sizes) for sizes in snapshot.choices["capacities"]
        )


def describe_choice(choice: Any) -> str:
    """Methods and virtual jumps in words that do not depend on how a library prints them."""
    if isinstance(choice, dict):
        return ", ".join(f"{name}: {describe_choice(each)}" for name, each in sorted(choice.items(), key=str))
    if choice is None:
        return "chosen"
    fields = ", ".join(f"{name}={value}" for name, value in sorted(vars(choice).items()))
    return f"{type(choice).__name__}({fields})"


def describe_update(layout: Layout, update: Update) -> str:
    used = dict.fromkeys(describe_choice(update.of(layout.graph.spaces[node].states)) for node in layout.hidden_nodes)
    return " and ".join(used) or "observation alone"
