"""What a call to `sample` or `fit` asks for, and what any method may need to set about it."""

import dataclasses
import functools
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import Times, is_traced, whole_number
from .._backend.cores import cores_for_threads
from .._backend.devices import Blocks
from .._backend.rng import Stream
from .._build.faults import raise_on_fault
from .._build.layout import Layout
from .._engines.problem.arrays import Problem, Virtual
from .._engines.problem.paths import Paths, never
from .._engines.status import Capacity
from .._run.compiled import Capacities
from . import capacity as sizing
from .easy_starts import EasyStarter
from .recording import Recorder, record_points
from .starts import Pilot, Starter, search_problem


@dataclasses.dataclass(frozen=True)
class Settings:
    chains: int
    draws: int
    warmup: int
    at: Times | tuple[Times, Times] | None
    paths_every: int | None
    statistic: Callable | None
    capacity: int | None
    memory_limit: float
    checkpoint: str | os.PathLike | None
    progress: bool | None
    cores: int | None

    def __post_init__(self) -> None:
        required, optional = {"chains": 1, "draws": 1, "warmup": 0}, {"paths_every": 1, "capacity": 1, "cores": 1}
        for name, least in (required | optional).items():
            if (value := getattr(self, name)) is not None or name in required:
                object.__setattr__(self, name, whole_number(value, name, least))
        if isinstance(self.memory_limit, str) or not self.memory_limit > 0:
            raise ValueError(
                f"memory_limit must be a positive number of bytes, such as 16e9, not {self.memory_limit!r}"
            )


class Task:
    def __init__(self, stream: Stream, layout: Layout, settings: Settings) -> None:
        if is_traced(stream, layout.models, layout.marks, [vars(placed.marks) for placed in layout.evidence.groups]):
            raise ValueError(
                "sample and fit grow buffers as they run, so they cannot be traced; under jit or vmap, use path_sampler"
            )
        self.stream, self.layout, self.settings = stream, layout, settings
        self.cores = cores_for_threads(settings.cores)
        self.batches = sizing.batch_subjects(layout)
        self.points = record_points(layout, settings.at)
        self.recorder = Recorder.of(
            layout, self.batches, self.points, settings.statistic, settings.paths_every is not None
        )

    @property
    def widest_batch(self) -> int:
        return max(map(len, self.batches))

    @functools.cached_property
    def jump_limit(self) -> Int[Array, ""]:
        lanes = self.settings.chains * self.widest_batch
        return jax.device_put(sizing.Footprint.of(self.layout, lanes, 0, 0).jump_limit(self.settings.memory_limit))

    @functools.cached_property
    def search_problem(self) -> Problem:
        problem = search_problem(self.layout)
        raise_on_fault(self.layout, int(problem.fault))
        return problem

    @functools.cached_property
    def starters(self) -> list[EasyStarter | Starter]:
        layout, chains, limit = self.layout, self.settings.chains, np.asarray(self.jump_limit)
        return [
            EasyStarter.of(layout, batch, chains)
            or Starter(layout, self.search_problem, batch, chains, limit, self.settings.memory_limit)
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

    def blank_paths(self, blocks: Blocks) -> tuple[Paths, ...]:
        """For a method that needs no path to start from."""

        def blank(lanes: int) -> Paths:
            shape = (blocks.needed, self.layout.nodes)
            ticks = np.broadcast_to(np.array([0, never()], jnp.result_type(int))[:, None], (*shape, 2, lanes))
            return Paths._make(
                [ticks, np.zeros((*shape, 2, self.layout.width, lanes), np.int32), np.zeros((*shape, lanes), np.int32)]
            )

        return tuple(blank(len(batch) * blocks.size) for batch in self.batches)

    def first_capacities(self, virtual: Virtual) -> Capacities:
        layout, result = self.layout, []
        for batch, pilot in zip(self.batches, self.pilots, strict=True):
            # The pilot ends at the last observation; counts are assumed to go on as they did.
            stretch = min(layout.end[batch].max() / max(layout.horizon[batch].max(), 1), 4)
            capacity = sizing.estimate(
                layout, batch, virtual, pilot.jumps * (1 if layout.graph.finite else 1.5 * stretch)
            )
            result.append(capacity if (given := self.settings.capacity) is None else Capacity(given, 4 * given))
        return tuple(result)

    def memory_check(self, blocks: Blocks, columns: int, lanes_at_once: int) -> Callable[[Capacities], int]:
        """`lanes_at_once` is for one thread. The check gives how many may run at once, and fails if not even one."""
        limit = self.settings.memory_limit

        def footprints(threads: int) -> list[sizing.Footprint]:
            return [
                sizing.Footprint.of(
                    self.layout, len(batch) * blocks.total * blocks.size, len(batch) * lanes_at_once * threads, columns
                )
                for batch in self.batches
            ]

        def check(capacities: Capacities) -> int:
            sizing.check_memory(footprints(1), list(capacities), limit)
            return next(
                threads
                for threads in range(blocks.threads, 0, -1)
                if threads == 1 or sum(map(sizing.Footprint.bytes, footprints(threads), capacities)) <= limit
            )

        return check
