"""What `sample` and `fit` have in common: the schedule of warm-up and draws, checkpoints, Ctrl-C and the result."""

import functools
from collections.abc import Callable

import jax

from .._arrays import float_bits
from .._backend import devices
from .._errors import warn_caller
from .._interrupts import heeding_interrupts, interruption, raise_if_interrupted, take_up, uninterrupted
from .._results.description import Description
from .._results.posterior import Posterior, assemble
from .._spec.models import MJP
from .._tasks.convergence import warn_if_stuck
from .._tasks.sampler import Sampler
from .._tasks.task import Task
from .compiled import CompiledChains
from .fingerprint import Fingerprint, describe_problem, digest, probe
from .progress import progress_bar
from .store import Choices, FolderStore, MemoryStore, Snapshot, Store


class Job:
    def __init__(
        self, task: Task, set_up: Callable[[Choices | None], Sampler], identify: Callable[[], Fingerprint]
    ) -> None:
        """`set_up` is given the choices of the run that is resumed. `identify` gives what else tells runs apart."""
        self._task, self._set_up, self._identify = task, set_up, identify
        self.layout, self.settings = task.layout, task.settings

    @functools.cached_property
    def _fingerprint(self) -> Fingerprint:
        settings, statistic = self.settings, self._task.recorder.statistic
        plain = {name: getattr(settings, name) for name in ("chains", "draws", "warmup", "paths_every")}
        plain |= {"key": digest(self._task.stream), "at": digest(self._task.points), "precision": float_bits()}
        return (
            plain
            | self._identify()
            | describe_problem(self.layout)
            | {"statistic": ["", probe(statistic and statistic(*statistic.example(int(self.layout.end.max()))))]}
        )

    def _description(self, sampler: Sampler) -> Description:
        layout, labels = self.layout, self.layout.subjects.labels
        subject, times = self._task.points
        return Description(
            layout.graph,
            layout.clock,
            None if labels is None else labels.values.tolist(),
            layout.subjects.t_min.tolist(),
            layout.subjects.t_max.tolist(),
            layout.end.tolist(),
            [batch.tolist() for batch in self._task.batches],
            times.tolist(),
            subject.tolist(),
            self.settings.paths_every,
            sampler.name(),
            tuple(node.state_names if isinstance(node, MJP) else node.species for node in layout.models),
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
        elements = len(layout.subjects) * by_subject + self._task.points[1].size * layout.nodes * layout.graph.width
        needed = 4 * elements * settings.chains * settings.draws
        if needed > settings.memory_limit:
            raise ValueError(
                f"the draws would need about {needed / 2**30:.3g} GiB of memory, over the limit of "
                f"{settings.memory_limit / 2**30:.3g} GiB; "
                "keep fewer draws or times, pass a checkpoint folder to keep them on disk, or raise memory_limit (in "
                "bytes)"
            )

    @heeding_interrupts()
    def run(self) -> Posterior:
        settings = self.settings
        if settings.checkpoint is None:
            self._check_room_for_draws()
            sampler = self._set_up(None)
            return self._finish(sampler, sampler.begin(None), MemoryStore(settings.draws), 0)
        store = FolderStore(settings.checkpoint, settings.memory_limit, writes=jax.process_index() == 0)
        store.lock()
        try:
            fingerprint = self._fingerprint
            store.check(fingerprint)
            snapshot = store.snapshot()
            devices.agree_on_maximum(0)  # every host has read the folder before any writes to it
            sampler = self._set_up(None if snapshot is None else snapshot.choices)
            chains = sampler.begin(snapshot)
            if snapshot is None:
                store.begin(fingerprint, self._description(sampler))
            return self._finish(sampler, chains, store, 0 if snapshot is None else snapshot.iteration)
        finally:
            store.unlock()

    def _finish(self, sampler: Sampler, chains: CompiledChains, store: Store, iteration: int) -> Posterior:
        settings = self.settings
        total, pauses = settings.warmup + settings.draws, sampler.pauses()
        anchor, anchored_at = None, total
        skipped = settings.warmup if sampler.independent else 0
        iteration = max(iteration, skipped)
        shown = settings.progress if jax.process_index() == 0 else False
        bar = progress_bar(shown, iteration - skipped, total - skipped)
        try:
            while iteration < total:
                raise_if_interrupted()
                if anchor is None and iteration >= settings.warmup and not sampler.independent:
                    anchor, anchored_at = chains.get().paths, iteration
                bar.set_description_str("warm-up" if iteration < settings.warmup else "sampling", refresh=False)
                stop = min(pause for pause in (*pauses, settings.warmup, total) if pause > iteration)
                count, records, adopt = chains.advance(iteration - skipped, stop - iteration)
                with uninterrupted():
                    adopt()
                    if iteration >= settings.warmup:
                        store.add(chains.columns(records, count, store.draws, settings.paths_every), count)
                    iteration += count
                    if iteration in pauses:
                        sampler.adapt(iteration, chains)
                        if isinstance(store, FolderStore):
                            store.begin(
                                self._fingerprint, self._description(sampler)
                            )  # the method's name may have changed
                    if isinstance(store, FolderStore):
                        sizes = {"block": chains.blocks.size, "group": chains.blocks.group}
                        choices = sampler.choices() | sizes | {"capacities": chains.capacities}
                        store.commit(Snapshot.of(iteration, chains.get(), choices))
                del records, adopt
                bar.update(count)
        except KeyboardInterrupt:
            if store.durable or store.draws == 0:
                raise
            take_up()
            warn_caller(interruption(store.draws, settings.draws))
        finally:
            bar.close()
        devices.agree_on_maximum(0)  # the last chunk is on disk before any host reads it
        posterior = assemble(self._description(sampler), store.columns(), chains.structures())
        carry = chains.get()
        if anchor is not None:
            warn_if_stuck(self.layout, self._task.batches, anchor, carry.paths, iteration - anchored_at, sampler.remedy)
        sampler.warn(posterior, carry)
        return posterior
