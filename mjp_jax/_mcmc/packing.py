"""A pytree of parameters as one vector, and back, with any leading axes, in NumPy or JAX."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import HostOrTraced, namespace


class Packing(NamedTuple):
    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def like(params: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(params)
        return Packing(structure, tuple(map(np.shape, leaves)))

    def unpack(self, position: Float[HostOrTraced, "... size"]) -> PyTree:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        leaves = (position[..., start:end].reshape((*position.shape[:-1], *shape)) for start, end, shape in parts)
        return jax.tree.unflatten(self.structure, leaves)

    def pack(self, params: PyTree) -> Float[HostOrTraced, "... size"]:
        xp = namespace(params)
        pairs = zip(map(xp.asarray, self.structure.flatten_up_to(params)), self.shapes, strict=True)
        rows = [leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)) for leaf, shape in pairs]
        return xp.concatenate(rows, -1)
