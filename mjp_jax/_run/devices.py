"""Spreads blocks of chains over all devices and hosts. Blocks never exchange anything, so no shard waits."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike, PyTree

from .._core.lanes import Tree

_AXIS = "chains"


class Blocks(NamedTuple):
    """Chains in `total` blocks of `size`. Spare chains, which fill the last blocks, are run and thrown away."""

    chains: int
    size: int

    @staticmethod
    def of(chains: int, largest: int) -> "Blocks":
        per_device = -(-chains // jax.device_count())
        return Blocks(chains, -(-per_device // -(-per_device // max(largest, 1))))

    @property
    def needed(self) -> int:
        return -(-self.chains // self.size)

    @property
    def total(self) -> int:
        return -(-self.needed // jax.device_count()) * jax.device_count()

    def chain_numbers(self) -> np.ndarray:
        """[block, chain]. Spare chains repeat real ones, so they cannot fail or overflow on their own."""
        numbers = np.minimum(np.arange(self.needed * self.size), self.chains - 1).reshape(-1, self.size)
        return self.fill(numbers)

    def fill(self, by_block: Tree) -> Tree:
        index = np.minimum(np.arange(self.total), self.needed - 1)
        return jax.tree.map(lambda leaf: leaf[index], by_block)


def lanes_per_block(work_per_lane: int = 1) -> int:
    """A CPU is fastest while a block stays in its cache; an accelerator wants all the lanes that there are."""
    return max(8, min(256, 4096 // work_per_lane)) if jax.default_backend() == "cpu" else 2**20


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


def agree_on_maximum(value: float) -> float:
    """Hosts must make the same calls, so anything measured locally is shared before it is used."""
    return value if jax.process_count() == 1 else float(gather(np.array([value], np.float32)).max())


def map_blocks(function: Callable, shared: PyTree, by_block: PyTree, *, vectorise: bool) -> PyTree:
    """`function(shared, block)` for every block; each device takes its own in turn, or all at once."""
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: PyTree, blocks: PyTree) -> PyTree:
        one = functools.partial(function, eqx.combine(arrays, static))
        if len(jax.tree.leaves(blocks)[0]) == 1:
            return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], blocks)))
        return jax.vmap(one)(blocks) if vectorise else jax.lax.map(one, blocks)

    specs = (PartitionSpec(), PartitionSpec(_AXIS))
    return jax.shard_map(on_device, mesh=_mesh(), in_specs=specs, out_specs=specs[1], check_vma=False)(arrays, by_block)
