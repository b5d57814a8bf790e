"""What a call to `sample` or `fit` asks for, and what any method may need to set about it."""

import dataclasses
import functools
import string
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import Times, float_bits, is_traced, whole_number
from .._backend.compiling import Effort
from .._backend.cores import cores_for_threads
from .._backend.devices import Blocks
from .._backend.rng import Stream
from .._backend.sizes import padded_to
from .._build.faults import raise_on_fault
from .._build.layout import Layout
from .._engines.problem.arrays import Problem, Virtual
from .._engines.problem.paths import Paths, never
from .._engines.status import Capacity
from .._results.description import Columns, Description, is_path_column
from .._run.compiled import Capacities
from .._run.fingerprint import Fingerprint, digest, probe
from .._run.options import RunOptions, check_room
from .._run.store import Snapshot
from . import capacity as sizing
from .easy_starts import EasyStarter
from .identity import describe_problem
from .recording import Recorder, record_points
from .starts import Pilot, Starter, search_problem

_BRIEF_RUN = 1e8  # jumps of particles, which take a few seconds


@dataclasses.dataclass(frozen=True)
class Settings(RunOptions):
    """With what is kept of each path."""

    at: Times | tuple[Times, Times] | None = None
    paths_every: int | None = None
    statistic: Callable | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.paths_every is not None:
            object.__setattr__(self, "paths_every", whole_number(self.paths_every, "paths_every", 1))


class Task:
    def __init__(self, stream: Stream, layout: Layout, settings: Settings, *, pads_subjects: bool = False) -> None:
        """A batch that is padded repeats its last subject, so it serves only methods that add nothing up over them."""
        if is_traced(stream, layout.models, layout.marks, [vars(placed.marks) for placed in layout.evidence.groups]):
            raise ValueError(
                "sample and fit grow buffers as they run, so they cannot be traced; under jit or vmap, use path_sampler"
            )
        self.stream, self.layout, self.settings = stream, layout, settings
        self.cores = cores_for_threads(settings.cores)
        self._subjects_by_batch = sizing.batch_subjects(layout)
        size = layout.work_size if pads_subjects else int
        self.batches = tuple(padded_to(batch, size(len(batch))) for batch in self._subjects_by_batch)
        self.points = record_points(layout, settings.at)
        self.recorder = Recorder.of(
            layout, self.batches, self.points, settings.statistic, settings.paths_every is not None
        )

    def fingerprint(self, of_method: Fingerprint) -> Fingerprint:
        statistic = self.recorder.statistic
        example = statistic and statistic(*statistic.example(int(self.layout.end.max())))
        plain = {"paths_every": self.settings.paths_every, "key": digest(self.stream), "at": digest(self.points)}
        own = plain | {"precision": float_bits()} | of_method | describe_problem(self.layout)
        return own | {"statistic": ["", probe(example)]}

    def description(self, method: str) -> Description:
        layout, labels, (subject, times) = self.layout, self.layout.subjects.labels, self.points
        return Description(
            layout.graph,
            layout.clock,
            None if labels is None else labels.values.tolist(),
            layout.subjects.t_min.tolist(),
            layout.subjects.t_max.tolist(),
            layout.end.tolist(),
            [batch.tolist() for batch in self._subjects_by_batch],
            times.tolist(),
            subject.tolist(),
            self.settings.paths_every,
            method,
            tuple(node._names for node in layout.models),
        )

    def without_padding(self, records: Columns) -> Columns:
        def size(field: str) -> int | None:
            if is_path_column((field,)):
                return len(self._subjects_by_batch[int(field.lstrip(string.ascii_letters))])
            return self.points[1].size if field == "states" else len(self.layout.subjects)

        return {
            name: own if name[0] in ("params", "stats") else own[:, :, : size(str(name[0]))]
            for name, own in records.items()
        }

    def check_room_for_draws(self) -> None:
        layout, settings, width = self.layout, self.settings, self.layout.graph.width
        by_subject = sum(1 + space.states for space in layout.graph.spaces)
        if settings.paths_every:
            slots = (layout.typical_rates * layout.duration + 2).max() * layout.nodes
            by_subject += 2 * (1 + width) * slots / settings.paths_every
        elements = len(layout.subjects) * by_subject + self.points[1].size * layout.nodes * width
        remedy = "keep fewer draws or times, pass a checkpoint folder to keep them on disk"
        check_room(4 * elements * settings.chains * settings.draws, settings.memory_limit, "the draws", remedy)

    @property
    def lanes(self) -> int:
        """Of all chains in the widest batch, without padding."""
        return self.settings.chains * max(map(len, self._subjects_by_batch))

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

    def effort_for_filter(self, particles: int, snapshot: Snapshot | None) -> Effort:
        """A resumed run keeps its own, which could change the rounding."""
        if snapshot is not None:
            return Effort[snapshot.choices.get("effort", Effort.FULL.name)]
        jumps = sum(len(batch) * pilot.jumps.sum() for batch, pilot in zip(self.batches, self.pilots, strict=True))
        sweeps = self.settings.chains * (self.settings.warmup + self.settings.draws)
        return Effort.LITTLE if sweeps * particles * jumps < _BRIEF_RUN else Effort.FULL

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
