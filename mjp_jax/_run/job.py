"""What `sample` and `fit` have in common: the schedule of warm-up and draws, checkpoints, Ctrl-C and the result."""

import abc
import contextlib
import dataclasses
import functools
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax

from .._arrays import float_bits, is_traced, whole_number
from .._build.layout import Layout
from .._core.rng import Stream
from .._errors import warn_caller
from .._results.description import Description
from .._results.posterior import Posterior, assemble
from . import devices
from .capacity import batch_subjects
from .convergence import warn_if_chains_disagree, warn_if_stuck
from .fingerprint import describe_problem, digest, first_difference, probe
from .progress import progress_bar
from .recording import Recorder, record_points
from .runner import Carry, Chains
from .store import FolderStore, MemoryStore, Snapshot, Store


@dataclasses.dataclass(frozen=True)
class Settings:
    chains: int
    draws: int
    warmup: int
    at: Any
    paths_every: int | None
    statistic: Any
    capacity: int | None
    memory_limit: float
    checkpoint: Any
    progress: bool | None

    def __post_init__(self) -> None:
        for name, least in {"chains": 1, "draws": 1, "warmup": 0, "paths_every": 1, "capacity": 1}.items():
            if (value := getattr(self, name)) is not None or name not in ("paths_every", "capacity"):
                object.__setattr__(self, name, whole_number(value, name, least))
        if isinstance(self.memory_limit, str) or not self.memory_limit > 0:
            raise ValueError(
                f"memory_limit must be a positive number of bytes, such as 16e9, not {self.memory_limit!r}"
            )


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds back Ctrl-C, so that the draws and the state never get out of step."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    caught: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if caught:
        signal.raise_signal(signal.SIGINT)


class Job(abc.ABC):
    def __init__(self, stream: Stream, layout: Layout, model: Any, evidence: Any, settings: Settings) -> None:
        if is_traced(stream, model, evidence):
            raise ValueError(
                "sample and fit grow buffers as they run, so they cannot be traced; under jit or vmap, use path_sampler"
            )
        self.stream, self.layout, self.model, self.evidence, self.settings = stream, layout, model, evidence, settings
        self.batches = batch_subjects(layout)
        self.points = record_points(layout, settings.at)
        self.recorder = Recorder.of(
            layout, self.batches, self.points, settings.statistic, settings.paths_every is not None
        )

    @abc.abstractmethod
    def begin(self, snapshot: Snapshot | None) -> Chains:
        """The chains, new or resumed."""

    @abc.abstractmethod
    def method_name(self) -> str: ...

    @abc.abstractmethod
    def choices(self) -> dict[str, Any]:
        """What `begin` chose by itself, and must choose again on resuming."""

    @abc.abstractmethod
    def own_fingerprint(self) -> dict[str, Any]: ...

    def pauses(self) -> list[int]:
        """The sweeps after which `adapt` is called."""
        return []

    def adapt(self, iteration: int, chains: Chains) -> None:
        raise NotImplementedError

    def warn(self, posterior: Posterior, carry: Carry) -> None:
        warn_if_chains_disagree(posterior)

    @functools.cached_property
    def _fingerprint(self) -> dict[str, Any]:
        settings, statistic = self.settings, self.recorder.statistic
        plain = {name: getattr(settings, name) for name in ("chains", "draws", "warmup", "paths_every")}
        plain |= {"key": digest(self.stream), "at": digest(self.points), "precision": float_bits()}
        return (
            plain
            | self.own_fingerprint()
            | describe_problem(self.layout, self.model, self.evidence)
            | {"statistic": ["", probe(statistic and statistic(*statistic.example(int(self.layout.end.max()))))]}
        )

    def _description(self) -> Description:
        layout, labels = self.layout, self.layout.subjects.labels
        subject, times = self.points
        return Description(
            layout.graph,
            layout.clock,
            None if labels is None else labels.values.tolist(),
            layout.subjects.t_min.tolist(),
            layout.subjects.t_max.tolist(),
            layout.end.tolist(),
            [batch.tolist() for batch in self.batches],
            times.tolist(),
            subject.tolist(),
            self.settings.paths_every,
            self.method_name(),
        )

    def _check_room_for_draws(self) -> None:
        layout, settings = self.layout, self.settings
        by_subject = sum(1 + space.states for space in layout.graph.spaces)
        if settings.paths_every:
            by_subject += (
                2
                * (1 + layout.graph.width)
                * (layout.typical_rates * layout.duration + 2).max()
                * layout.nodes
                / settings.paths_every
            )
        elements = len(layout.subjects) * by_subject + self.points[1].size * layout.nodes * layout.graph.width
        needed = 4 * elements * settings.chains * settings.draws
        if needed > settings.memory_limit:
            raise ValueError(
                f"the draws would need about {needed / 2**30:.3g} GiB of memory, over the limit of "
                f"{settings.memory_limit / 2**30:.3g} GiB; "
                "keep fewer draws or times, pass a checkpoint folder to keep them on disk, or raise memory_limit (in "
                "bytes)"
            )

    def run(self) -> Posterior:
        settings = self.settings
        if settings.checkpoint is None:
            self._check_room_for_draws()
            chains = self.begin(None)
            return self._finish(chains, MemoryStore(settings.draws), 0)
        store = FolderStore(settings.checkpoint, settings.memory_limit, writes=jax.process_index() == 0)
        store.lock()
        try:
            manifest, fingerprint = store.manifest(), self._fingerprint
            if manifest is not None and (changed := first_difference(manifest["fingerprint"], fingerprint)):
                raise ValueError(
                    f"the checkpoint in {store.folder} is of a run with different {changed}; repeat that run's call, "
                    "or give a new folder"
                )
            snapshot = store.snapshot()
            devices.agree_on_maximum(0)  # every host has read the folder before any writes to it
            chains = self.begin(snapshot)
            if snapshot is None:
                store.begin(fingerprint, self._description())
            return self._finish(chains, store, 0 if snapshot is None else snapshot.iteration)
        finally:
            store.unlock()

    def _finish(self, chains: Chains, store: Store, iteration: int) -> Posterior:
        settings = self.settings
        total, pauses = settings.warmup + settings.draws, self.pauses()
        anchor, anchored_at = None, total
        bar = progress_bar(settings.progress if jax.process_index() == 0 else False, iteration, total)
        try:
            while iteration < total:
                if anchor is None and iteration >= settings.warmup:
                    anchor, anchored_at = chains.get().paths, iteration
                bar.set_description_str("warm-up" if iteration < settings.warmup else "sampling", refresh=False)
                stop = min(pause for pause in (*pauses, settings.warmup, total) if pause > iteration)
                count, records, adopt = chains.advance(iteration, stop - iteration)
                with _uninterrupted():
                    adopt()
                    if iteration >= settings.warmup:
                        store.add(chains.columns(records, count, store.draws, settings.paths_every), count)
                    iteration += count
                    if iteration in pauses:
                        self.adapt(iteration, chains)
                        if isinstance(store, FolderStore):
                            store.begin(self._fingerprint, self._description())  # the method's name may have changed
                    if isinstance(store, FolderStore):
                        choices = self.choices() | {"block": chains.blocks.size, "capacities": chains.capacities}
                        store.commit(Snapshot(iteration, jax.tree.leaves(chains.get()), choices))
                del records, adopt
                bar.update(count)
        except KeyboardInterrupt:
            if store.durable or store.draws == 0:
                raise
            warn_caller(f"interrupted: the result has {store.draws} of {settings.draws} draws")
        finally:
            bar.close()
        devices.agree_on_maximum(0)  # the last chunk is on disk before any host reads it
        posterior = assemble(self._description(), store.columns(), chains.structures())
        carry = chains.get()
        if anchor is not None:
            warn_if_stuck(self.layout, self.batches, anchor, carry.paths, iteration - anchored_at, posterior.method)
        self.warn(posterior, carry)
        return posterior
