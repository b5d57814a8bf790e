"""Runs a kernel in chunks of sweeps. A chunk that overflows is run again, larger, from the same state."""

import abc
import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._backend import devices
from .._backend.compiling import jitted
from .._backend.devices import Blocks
from .._backend.lanes import shared_any, with_row
from .._engines.problem.paths import Paths
from .._engines.status import Capacity, Fault, Status
from .._results.description import Columns, Structures, is_path_column, to_columns
from .._tasks import capacity as sizing
from .._tasks.starts import resized

_CHUNK_SECONDS = 1.5  # how often progress, checkpoints and Ctrl-C get their turn
_CHUNK_BYTES, _MOST_SWEEPS, _FIRST_SWEEPS = 2**22, 256, 2

Capacities = tuple[Capacity, ...]  # by batch of subjects
Record = dict[str, PyTree]


class Carry(NamedTuple):
    """One block's state: paths by batch, and whatever else the kernel keeps."""

    paths: tuple[Paths, ...]
    extra: PyTree = None


class Kernel(eqx.Module):
    brief: bool = eqx.field(static=True, default=False, kw_only=True)  # a usual run takes less time than compiling it

    @abc.abstractmethod
    def step(
        self, carry: Carry, chains: Int[Array, " chains"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[Carry, list[Status]]: ...

    @abc.abstractmethod
    def record(self, carry: Carry) -> Record:
        """Arrays [chain, ...]."""

    def sweep(
        self, carry: Carry, chains: Int[Array, " chains"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[Carry, list[Status], Record]:
        carry, statuses = self.step(carry, chains, iteration, capacities)
        return carry, statuses, self.record(carry)


def _advance_block(shared: tuple, block: tuple) -> tuple[Carry, list[Status], Record]:
    kernel, first, count, capacities, chunk_bytes = shared
    carry, chains = block
    shapes = eqx.filter_eval_shape(type(kernel).record, kernel, carry)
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
        done, carry, _, records = loop
        carry, statuses, record = kernel.sweep(carry, chains, first + done, capacities)
        return done + 1, carry, statuses, jax.tree.map(lambda rows, row: with_row(rows, done, row), records, record)

    records = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    return lax.while_loop(unfinished, sweep, (jnp.int32(0), carry, [Status.of()] * len(capacities), records))[1:]


def _advance(
    kernel: Kernel, carry: Carry, chains: Array, first: Array, count: Array, capacities: Capacities, group: int
) -> tuple[Carry, list[Status], Record]:
    """Up to `count` sweeps, or as many as the records have room for. Only a change of shapes compiles it again."""
    shared = (kernel, first, count, capacities, _CHUNK_BYTES * jax.device_count() // len(chains))
    return devices.map_blocks(_advance_block, shared, (carry, chains), group)


advance = jitted(_advance, brief=False)


class CompiledChains:
    """The state of all chains on the devices, and the means to advance it."""

    def __init__(
        self,
        kernel: Kernel,
        carry: Carry,
        blocks: Blocks,
        capacities: Capacities,
        check_memory: Callable[[Capacities], int],
        on_fault: Callable[[int], None],
        reserve: Kernel | None = None,
    ) -> None:
        """`carry` is in NumPy, with one leading entry for each block. `check_memory` says how many threads fit.

        At the first fault, a `reserve` runs the chunk again and takes over.
        """
        self.blocks, self.capacities, self._reserve = blocks, capacities, reserve
        self._check_memory, self._on_fault = check_memory, on_fault
        self._kernel, self._numbers = devices.replicate(kernel), blocks.deal(blocks.chain_numbers().astype(np.int32))
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(kernel) if eqx.is_array(leaf))
        self._signatures = [
            (type(kernel), shapes, blocks.chains, blocks.size, batch) for batch in range(len(capacities))
        ]
        self._sweeps = _FIRST_SWEEPS
        self._structures: Structures = {}
        self._compiled: Callable | None = None
        self._resize(carry, tuple(map(sizing.reuse, self._signatures, capacities)))

    def _resize(self, carry: Carry, capacities: Capacities) -> None:
        capacities = tuple(
            sizing.grow(capacity, int(paths.jumps.max()), 0)
            for capacity, paths in zip(capacities, carry.paths, strict=True)
        )
        self._at_once, self._compiled = self._check_memory(capacities), None
        for signature, new, old in zip(self._signatures, capacities, self.capacities, strict=True):
            sizing.remember(signature, new, old)
        self.capacities = capacities
        self.put(
            carry._replace(
                paths=tuple(
                    resized(paths, capacity.jumps) for paths, capacity in zip(carry.paths, capacities, strict=True)
                )
            )
        )

    def use(self, kernel: Kernel) -> None:
        self._kernel, self._compiled = devices.replicate(kernel), None

    def put(self, carry: Carry) -> None:
        self._carry = self.blocks.deal(carry)

    def get(self) -> Carry:
        return jax.tree.map(lambda leaf: leaf[: self.blocks.needed], devices.collect(self._carry))

    def structures(self) -> Structures:
        """The pytree definition of each field of a record."""
        return self._structures or self._structures_of(
            eqx.filter_eval_shape(
                type(self._kernel).record, self._kernel, jax.tree.map(lambda leaf: leaf[0], self.get())
            )
        )

    @staticmethod
    def _structures_of(records: Record) -> Structures:
        return {field: jax.tree.structure(tree) for field, tree in records.items()}

    def _run(self, first: int, count: int) -> list[tuple[Carry, list[Status], Record]]:
        """A chunk of every thread's share."""
        span = np.array(first, np.int32), np.array(count, np.int32)
        calls = [
            (self._kernel, carry, numbers, *span, self.capacities, self.blocks.group)
            for carry, numbers in zip(self._carry, self._numbers, strict=True)
        ]
        function = jitted(_advance, brief=True) if self._kernel.brief else advance
        if self._at_once > 1 and self._compiled is None:
            # Here it is compiled once for all threads, and under the caller's JAX settings.
            self._compiled = cast(jax.stages.Wrapped, function).lower(*calls[0]).compile()
        return devices.in_threads(self._compiled or function, calls, self._at_once)

    def advance(self, first: int, most: int) -> tuple[int, Sequence[Record], Callable[[], None]]:
        """Runs up to `most` sweeps. Returns how many, their records by thread, and a call that adopts the new state."""
        count = min(most, self._sweeps)
        while True:
            began = time.perf_counter()
            carry, by_thread, records = zip(*self._run(first, count), strict=True)
            statuses = jax.tree.map(np.max, devices.collect(by_thread))
            grown = tuple(
                sizing.grow(capacity, int(s.jumps), int(s.pieces))
                for capacity, s in zip(self.capacities, statuses, strict=True)
            )
            fault = max(int(status.fault) for status in statuses)
            # An overflow can cause a fault. But more room for jumps would only let an explosion run again.
            exploded = fault == Fault.EXPLOSION.word and all(
                new.pieces == old.pieces for new, old in zip(grown, self.capacities, strict=True)
            )
            if grown != self.capacities and not exploded:
                del carry, records
                self._resize(self.get(), grown)
            elif fault and self._reserve is not None:
                self.use(self._reserve)
                self._reserve = None
            else:
                break
        self._on_fault(fault)
        self._structures = self._structures_of(records[0])
        count = min(count, jax.tree.leaves(records)[0].shape[1])
        seconds = devices.agree_on_maximum(time.perf_counter() - began)
        self._sweeps = int(np.clip(_CHUNK_SECONDS * count / seconds, 1, 32 * max(count, self._sweeps // 32)))
        return count, records, functools.partial(setattr, self, "_carry", carry)

    def columns(self, records: Sequence[Record], count: int, first_draw: int, paths_every: int | None) -> Columns:
        """Draws [draw, chain, ...] on the host. Paths are thinned, and cut to the longest."""
        columns = {}
        for name, by_block in to_columns(devices.collect(records)).items():
            kept = (
                by_block[:, -first_draw % paths_every : count : paths_every]
                if paths_every and is_path_column(name)
                else by_block[:, :count]
            )
            columns[name] = np.swapaxes(kept, 0, 1).reshape(kept.shape[1], len(kept) * kept.shape[2], *kept.shape[3:])[
                :, : self.blocks.chains
            ]
        for batch in range(len(self.capacities) if paths_every else 0):
            ticks = columns[f"ticks{batch}",]
            slots = 1 + int((ticks != np.iinfo(ticks.dtype).max).sum(-1).max(initial=1))
            columns[f"ticks{batch}",], columns[f"visits{batch}",] = (
                ticks[..., :slots],
                columns[f"visits{batch}",][..., :slots, :],
            )
        return columns
