"""Chains whose sweeps are one compiled loop, over blocks on all cores and devices."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._backend import devices
from .._backend.compiling import Effort, for_threads, jitted
from .._backend.devices import Blocks
from .._backend.lanes import shared_any, with_row
from .._engines.status import Capacity, Fault, Status
from .._results.description import Columns, Structures, to_columns
from . import growth
from .runner import Chains, Chunk
from .store import Choices

_CHUNK_BYTES, _MOST_SWEEPS = 2**22, 256

Capacities = tuple[Capacity, ...]  # of each buffer that can overflow
Record = dict[str, PyTree]


class Kernel(eqx.Module):
    """One sweep of one block of chains, over any pytree of state."""

    effort: Effort = eqx.field(static=True, default=Effort.FULL, kw_only=True)

    is_looped: ClassVar[bool] = True  # else a chunk is one sweep

    def step(
        self, state: PyTree, chains: Int[Array, " chains"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[PyTree, list[Status]]:
        raise NotImplementedError

    def record(self, state: PyTree) -> Record:
        """Arrays [chain, ...]. A kernel that is not looped may give `sweep` in place of this and `step`."""
        raise NotImplementedError

    @abc.abstractmethod
    def resized(self, state: PyTree, capacities: Capacities) -> tuple[PyTree, Capacities]:
        """The state of all blocks, in NumPy, with this much room, or with more if it needs that."""

    def sweep(
        self, state: PyTree, chains: Int[Array, " chains"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[PyTree, list[Status], Record]:
        state, statuses = self.step(state, chains, iteration, capacities)
        return state, statuses, self.record(state)


def _advance_block(shared: tuple, block: tuple) -> tuple[PyTree, list[Status], Record]:
    kernel, first, count, capacities, chunk_bytes = shared
    state, chains = block
    if not kernel.is_looped:
        state, statuses, record = kernel.sweep(state, chains, first, capacities)
        return state, statuses, jax.tree.map(lambda leaf: leaf[None], record)
    shapes = eqx.filter_eval_shape(type(kernel).record, kernel, state)
    draw_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    room = int(np.clip(chunk_bytes // draw_bytes, 1, _MOST_SWEEPS))

    def unfinished(loop: tuple) -> Array:
        done, _, statuses, _ = loop
        troubled = [
            status.overflows(capacity) | (status.fault > 0)
            for status, capacity in zip(statuses, capacities, strict=True)
        ]
        return (done < jnp.minimum(count, room)) & ~shared_any(jnp.stack(troubled))

    def sweep(loop: tuple) -> tuple:
        done, state, _, records = loop
        state, statuses, record = kernel.sweep(state, chains, first + done, capacities)
        return done + 1, state, statuses, jax.tree.map(lambda rows, row: with_row(rows, done, row), records, record)

    records = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    return lax.while_loop(unfinished, sweep, (jnp.int32(0), state, [Status.of()] * len(capacities), records))[1:]


def _advance(
    kernel: Kernel, state: PyTree, chains: Array, first: Array, count: Array, capacities: Capacities, group: int
) -> tuple[PyTree, list[Status], Record]:
    """Up to `count` sweeps, or as many as the records have room for. Only a change of shapes compiles it again."""
    shared = (kernel, first, count, capacities, _CHUNK_BYTES * jax.device_count() // len(chains))
    return devices.map_blocks(_advance_block, shared, (state, chains), group)


advance = jitted(_advance, effort=Effort.FULL)


class CompiledChains(Chains):
    def __init__(
        self,
        kernel: Kernel,
        state: PyTree,
        blocks: Blocks,
        capacities: Capacities,
        check_memory: Callable[[Capacities], int],
        on_fault: Callable[[int], None],
        fallback: Kernel | None = None,
    ) -> None:
        """`state` is in NumPy, with one leading entry for each block. `check_memory` says how many threads fit.

        At the first fault, a `fallback` runs the chunk again and takes over.
        """
        self.blocks, self.capacities, self._fallback = blocks, capacities, fallback
        self._check_memory, self._on_fault = check_memory, on_fault
        self._kernel, self._numbers = devices.replicate(kernel), blocks.deal(blocks.chain_numbers().astype(np.int32))
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(kernel) if eqx.is_array(leaf))
        self._signatures: list[Hashable] = [
            (type(kernel), shapes, blocks.chains, blocks.size, batch) for batch in range(len(capacities))
        ]
        self._structures: Structures = {}
        self._compiled: Callable | None = None
        self._resize(state, tuple(map(growth.reuse, self._signatures, capacities)))

    def _resize(self, state: PyTree, capacities: Capacities) -> None:
        self._check_memory(capacities)
        state, capacities = self._kernel.resized(state, capacities)
        self._at_once, self._compiled = self._check_memory(capacities), None
        for signature, new, old in zip(self._signatures, capacities, self.capacities, strict=True):
            growth.remember(signature, new, old)
        self.capacities = capacities
        self.put(state)

    def use(self, kernel: Kernel, fallback: Kernel | None = None) -> None:
        kernel = dataclasses.replace(kernel, effort=self._kernel.effort)
        self._kernel, self._compiled, self._fallback = devices.replicate(kernel), None, fallback

    @property
    def has_fallback(self) -> bool:
        return self._fallback is not None

    def put(self, state: PyTree) -> None:
        self._state = self.blocks.deal(state)

    def state(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[: self.blocks.needed], devices.collect(self._state))

    def choices(self) -> Choices:
        return {
            "block": self.blocks.size,
            "group": self.blocks.group,
            "capacities": self.capacities,
            "effort": self._kernel.effort.name,
        }

    def structures(self) -> Structures:
        """The pytree definition of each field of a record."""
        if not self._structures:
            first = jax.tree.map(lambda leaf: leaf[0], self.state())
            given = first, np.zeros(self.blocks.size, np.int32), np.int32(0), self.capacities
            self._note_structures(eqx.filter_eval_shape(type(self._kernel).sweep, self._kernel, *given)[2])
        return self._structures

    def _note_structures(self, records: Record) -> None:
        self._structures = {field: jax.tree.structure(tree) for field, tree in records.items()}

    def _run(self, first: int, count: int) -> list[tuple[PyTree, list[Status], Record]]:
        """A chunk of every thread's share."""
        span = np.array(first, np.int32), np.array(count, np.int32)
        calls = [
            (self._kernel, state, numbers, *span, self.capacities, self.blocks.group)
            for state, numbers in zip(self._state, self._numbers, strict=True)
        ]
        function = advance if self._kernel.effort is Effort.FULL else jitted(_advance, effort=self._kernel.effort)
        if self._at_once > 1 and self._compiled is None:
            self._compiled = for_threads(function, *calls[0])
        return devices.in_threads(self._compiled or function, calls, self._at_once)

    def advance(self, first: int, most: int) -> Chunk:
        def attempt(capacities: Capacities) -> tuple[tuple, Capacities]:
            if capacities != self.capacities:
                self._resize(self.state(), capacities)
            state, by_thread, records = zip(*self._run(first, most), strict=True)
            statuses = jax.tree.map(np.max, devices.collect(by_thread))
            grown = tuple(map(growth.grow, capacities, statuses))
            fault = max(int(status.fault) for status in statuses)
            # An overflow can cause a fault. But more room for jumps would only let an explosion run again.
            has_room = [new.pieces for new in grown] == [old.pieces for old in capacities]
            return (state, records, fault), capacities if fault == Fault.EXPLOSION.word and has_room else grown

        (state, records, fault), _ = growth.until_it_fits(attempt, self.capacities)
        if fault and self._fallback is not None:
            self.use(self._fallback)
            return self.advance(first, most)
        self._on_fault(fault)
        self._note_structures(records[0])
        count = min(most, jax.tree.leaves(records)[0].shape[1])
        adopt = functools.partial(setattr, self, "_state", state)
        return Chunk(count, functools.partial(self._columns, records, count), adopt)

    def _columns(self, records: Sequence[Record], count: int) -> Columns:
        def by_sweep(by_block: np.ndarray) -> np.ndarray:
            blocks, _, size, *rest = by_block.shape
            return np.swapaxes(by_block[:, :count], 0, 1).reshape(count, blocks * size, *rest)[:, : self.blocks.chains]

        return {name: by_sweep(by_block) for name, by_block in to_columns(devices.collect(records)).items()}
