"""The one runner. It takes chains of any state through warm-up and draws in chunks, and keeps what they record."""

import abc
import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._backend import devices
from .._errors import warn_caller
from .._interrupts import heeding_interrupts, interruption, raise_if_interrupted, take_up, uninterrupted
from .._results.description import Columns, Description
from .fingerprint import Fingerprint
from .options import RunOptions
from .progress import progress_bar, saying_compiling
from .store import Choices, FolderStore, MemoryStore, Snapshot, Store

_CHUNK_SECONDS = 1.5  # how often progress, checkpoints and Ctrl-C get their turn
_FIRST_SWEEPS = 2


class Chunk(NamedTuple):
    """Sweeps that have been run. The chains stand where they stood until `adopt` is called."""

    sweeps: int
    records: Callable[[], Columns]  # [sweep, chain, ...]
    adopt: Callable[[], None]


class Chains(abc.ABC):
    stride = 1  # a chunk has a multiple of so many sweeps, or ends a stage of the run

    @abc.abstractmethod
    def advance(self, first: int, most: int) -> Chunk: ...

    @abc.abstractmethod
    def state(self) -> PyTree:
        """In NumPy."""

    def choices(self) -> Choices:
        return {}


class Sampler(abc.ABC):
    """A method, set up for one run."""

    independent = False  # whether its draws are, so that they need neither warm-up nor a check of mixing

    @abc.abstractmethod
    def begin(self, snapshot: Snapshot | None) -> Chains:
        """The chains, new or resumed."""

    @abc.abstractmethod
    def description(self) -> Description: ...

    def choices(self) -> Choices:
        """What was chosen for the user, and must be chosen again on resuming."""
        return {}

    def pauses(self) -> list[int]:
        """The sweeps after which `adapt` is called."""
        return []

    def adapt(self, iteration: int) -> None:
        raise NotImplementedError

    def keep(self, records: Columns, first_draw: int) -> Columns:
        return records


_Sampler = TypeVar("_Sampler", bound=Sampler)


class Run(NamedTuple, Generic[_Sampler]):
    sampler: _Sampler
    columns: Columns  # [draw, chain, ...]
    state: PyTree
    earlier: PyTree  # the state after warm-up, or on resuming
    sweeps: int  # between the two


@heeding_interrupts()
def run_chains(
    options: RunOptions, set_up: Callable[[Choices | None], _Sampler], identify: Callable[[], Fingerprint]
) -> Run[_Sampler]:
    """`set_up` is given the choices of the run that is resumed. `identify` tells this run from others."""
    options = dataclasses.replace(options, progress=options.progress if jax.process_index() == 0 else False)
    with saying_compiling(options.progress) as compiled:
        if options.checkpoint is None:
            sampler = set_up(None)
            return _finish(options, sampler, sampler.begin(None), MemoryStore(options.draws), 0, compiled)
        store = FolderStore(options.checkpoint, options.memory_limit, writes=jax.process_index() == 0)
        with store.claimed(options.sizes | identify()):
            snapshot = store.snapshot()
            devices.agree_on_maximum(0)  # every host has read the folder before any writes to it
            sampler = set_up(None if snapshot is None else snapshot.choices)
            chains = sampler.begin(snapshot)
            if snapshot is None:
                store.describe(sampler.description())
            return _finish(options, sampler, chains, store, 0 if snapshot is None else snapshot.iteration, compiled)


class _Pace:
    """Sizes the next chunk by the time that the last one took."""

    def __init__(self, chains: Chains) -> None:
        self._chains, self._sweeps = chains, _FIRST_SWEEPS

    def advance(self, first: int, most: int) -> Chunk:
        began, stride = time.perf_counter(), self._chains.stride
        chunk = self._chains.advance(first, min(most, -(-self._sweeps // stride) * stride))
        seconds = devices.agree_on_maximum(time.perf_counter() - began)
        self._sweeps = int(np.clip(_CHUNK_SECONDS * chunk.sweeps / seconds, 1, max(32 * chunk.sweeps, self._sweeps)))
        return chunk


def _finish(
    options: RunOptions, sampler: _Sampler, chains: Chains, store: Store, iteration: int, compiled: Callable[[], None]
) -> Run[_Sampler]:
    warmup, total, pauses, pace = options.warmup, options.warmup + options.draws, sampler.pauses(), _Pace(chains)
    skipped = warmup if sampler.independent else 0
    iteration, earlier, since = max(iteration, skipped), None, total
    bar = progress_bar(options.progress, iteration - skipped, total - skipped)
    with bar, _keeping_draws(store, options):
        while iteration < total:
            raise_if_interrupted()
            if warmup <= iteration < since and not sampler.independent:
                earlier, since = chains.state(), iteration
            bar.set_description_str("warm-up" if iteration < warmup else "sampling", refresh=False)
            stop = min(pause for pause in (*pauses, warmup, total) if pause > iteration)
            chunk = pace.advance(iteration - skipped, stop - iteration)
            with uninterrupted():
                chunk.adopt()
                if iteration >= warmup:
                    store.add(sampler.keep(chunk.records(), store.draws), chunk.sweeps)
                iteration += chunk.sweeps
                if iteration in pauses:
                    sampler.adapt(iteration)
                    store.describe(sampler.description())  # the method's name may have changed
                if isinstance(store, FolderStore):
                    store.commit(Snapshot.of(iteration, chains.state(), sampler.choices() | chains.choices()))
            compiled()
            bar.update(chunk.sweeps)
            del chunk
    devices.agree_on_maximum(0)  # the last chunk is on disk before any host reads it
    return Run(sampler, store.columns(), chains.state(), earlier, iteration - since)


@contextlib.contextmanager
def _keeping_draws(store: Store, options: RunOptions) -> Iterator[None]:
    """Draws that are only in memory would be lost to a KeyboardInterrupt, so they become the result."""
    try:
        yield
    except KeyboardInterrupt:
        if isinstance(store, FolderStore) or store.draws < options.least_draws:
            raise
        take_up()
        warn_caller(interruption(store.draws, options.draws))
