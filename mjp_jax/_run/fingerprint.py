"""Tells whether a checkpoint belongs to this call.

Given arrays are hashed. Functions have no identity that outlives a process, so they are told apart by their values
at fixed probes, compared to within rounding, since those may differ between machines.
"""

import hashlib

import jax
import numpy as np
from jaxtyping import PyTree

_ROUNDING = 1e-5

Fingerprint = dict[str, object]  # plain values, or pairs of a digest and probes


def digest(*values: PyTree) -> str:
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(values):
        array = np.asarray(leaf)
        array = array.astype(float) if array.dtype.kind in "biuf" else array.astype(str)
        hasher.update(repr(array.shape).encode() + array.tobytes())
    return hasher.hexdigest()


def probe(values: PyTree) -> list[float]:
    """Values in a form that JSON keeps; of a long array, a few mixtures to which every element contributes."""
    flat = np.concatenate([np.zeros(0), *(np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(values))])
    logs = np.where(flat == 0, 0, np.sign(flat) * (200 + np.log(np.abs(np.where(flat == 0, 1, flat)))))
    flat = np.nan_to_num(logs, nan=-7, posinf=1e3, neginf=-1e3)
    if len(flat) > 4096:
        flat = np.add.reduceat(flat * (1 + np.arange(len(flat)) % 7 / 7), np.arange(0, len(flat), len(flat) // 2048))
    return flat.tolist()


def first_difference(stored: Fingerprint, current: Fingerprint) -> str | None:
    def same(old: object, new: object) -> bool:
        if not (isinstance(old, list) and isinstance(new, list)):
            return old == new
        return (
            old[0] == new[0]
            and len(old[1]) == len(new[1])
            and np.allclose(old[1], new[1], rtol=0, atol=_ROUNDING * (1 + 9 * (len(new[1]) >= 2048)))
        )

    return next((name for name in current if not same(stored.get(name), current[name])), None)
