"""Spreads blocks of chains over all cores, devices and hosts. Blocks never exchange anything, so no shard waits.

XLA runs one call on little more than one core, but calls from several threads at once. So where JAX has one CPU device,
each thread gets an equal share of the blocks, and all call the same compiled code.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike, PyTree

from .fusion import Tree
from .platform import for_cpu

_AXIS = "chains"
_LEAST_LANES = 64  # a block is halved only into multiples of this, so that all its lanes stay in whole vectors

Result = TypeVar("Result")


class Blocks(NamedTuple):
    """Chains in `total` blocks of `size`. Spare chains, which fill the last blocks, are run and thrown away."""

    chains: int
    size: int
    cores: int = 1  # that threads may use
    group: int = 1  # blocks that one `vmap` advances

    @staticmethod
    def of(chains: int, largest: int, cores: int = 1) -> "Blocks":
        blocks = Blocks(chains, even_part(chains, largest), cores)
        while blocks.needed < cores and blocks.size % (2 * _LEAST_LANES) == 0:
            blocks = blocks._replace(size=blocks.size // 2)
        return blocks

    @property
    def needed(self) -> int:
        return -(-self.chains // self.size)

    @property
    def share(self) -> int:
        """The blocks of one thread, over all devices."""
        unit = self.group * jax.device_count()
        return -(-self.needed // (unit * self.cores)) * unit

    @property
    def threads(self) -> int:
        return -(-self.needed // self.share)

    @property
    def total(self) -> int:
        return self.threads * self.share

    def chain_numbers(self) -> np.ndarray:
        """[block, chain]. Spare chains repeat real ones, so they cannot fail or overflow on their own."""
        numbers = np.minimum(np.arange(self.needed * self.size), self.chains - 1).reshape(-1, self.size)
        return self.fill(numbers)

    def fill(self, by_block: Tree) -> Tree:
        index = np.minimum(np.arange(self.total), self.needed - 1)
        return jax.tree.map(lambda leaf: leaf[index], by_block)

    def deal(self, by_block: Tree) -> list[Tree]:
        """Each thread's share, on the devices."""
        filled = self.fill(by_block)
        return [
            scatter(jax.tree.map(operator.itemgetter(slice(first, first + self.share)), filled))
            for first in range(0, self.total, self.share)
        ]


def even_part(chains: int, largest: int) -> int:
    """The size of the fewest equal parts, of at most `largest`, that hold a device's chains."""
    per_device = -(-chains // jax.device_count())
    return -(-per_device // -(-per_device // max(largest, 1)))


def lanes_per_block(work_per_lane: int = 1) -> int:
    """A CPU is fastest while a block stays in its cache; an accelerator wants all the lanes that there are."""
    return max(8, min(256, 4096 // work_per_lane)) if for_cpu() else 2**20


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))


def _place(tree: PyTree, spec: PartitionSpec) -> PyTree:
    (arrays, static), sharding = eqx.partition(tree, eqx.is_array), NamedSharding(_mesh(), spec)
    if jax.process_count() == 1:
        return eqx.combine(jax.device_put(arrays, sharding), static)

    def put(leaf: ArrayLike) -> jax.Array:
        host = np.asarray(leaf)
        return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])

    return eqx.combine(jax.tree.map(put, arrays), static)


def scatter(by_block: PyTree) -> PyTree:
    return _place(by_block, PartitionSpec(_AXIS))


def replicate(tree: PyTree) -> PyTree:
    return _place(tree, PartitionSpec())


def gather(tree: PyTree) -> PyTree:
    """NumPy copies, whole on every host."""
    if jax.process_count() == 1:
        return jax.tree.map(np.asarray, tree)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(tree, tiled=True)


def collect(shares: Sequence[Tree]) -> Tree:
    """The threads' shares, end to end in NumPy."""
    return jax.tree.map(lambda *parts: np.concatenate(parts) if parts[1:] else parts[0], *gather(shares))


def in_threads(function: Callable[..., Result], calls: Sequence[tuple], at_once: int) -> list[Result]:
    """`function` must not trace: a new thread lacks the caller's JAX settings, such as `jax.enable_x64`."""
    if at_once == 1:
        return list(itertools.starmap(function, calls))
    pool = ThreadPoolExecutor(at_once, "mjp_jax")
    try:
        # A thread that did not wait would take the next call too, and XLA runs one thread's calls in turn.
        return list(pool.map(lambda arguments: jax.block_until_ready(function(*arguments)), calls))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for a chunk


def agree_on_maximum(value: float) -> float:
    """Hosts must make the same calls, so anything measured locally is shared before it is used."""
    return value if jax.process_count() == 1 else float(gather(np.array([value], np.float32)).max())


def map_blocks(function: Callable, shared: PyTree, by_block: PyTree, group: int) -> PyTree:
    """`function(shared, block)` for every block; each device takes its own in turn, a group at once."""
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: PyTree, blocks: PyTree) -> PyTree:
        one = functools.partial(function, eqx.combine(arrays, static))
        if (count := len(jax.tree.leaves(blocks)[0])) == 1:
            return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], blocks)))
        if count == group:
            return jax.vmap(one)(blocks)
        return jax.lax.map(one, blocks, batch_size=group if group > 1 else None)

    specs = (PartitionSpec(), PartitionSpec(_AXIS))
    return jax.shard_map(on_device, mesh=_mesh(), in_specs=specs, out_specs=specs[1], check_vma=False)(arrays, by_block)
