"""Builds the core's categorical tables: in NumPy for concrete weights, which spares a compilation, and else in JAX."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from ..._arrays import HostOrTraced, namespace
from ..._engines.problem.rates import PENALTY
from ..._numerics.categorical import Categorical, chance_bits, chance_code
from ..._numerics.weights import faint


def build_categorical(
    weights: HostOrTraced, span: int, excused: HostOrTraced = None, *, is_drawn: bool = True
) -> Categorical:
    """From weights [row, column]. `excused` marks zeros that are only penalised; such a table is never drawn from."""
    xp, width = namespace(weights, excused), weights.shape[1]
    with np.errstate(invalid="ignore"):  # invalid rates are reported elsewhere
        floor = -np.inf if excused is None else xp.where(excused, -PENALTY, -np.inf).astype(weights.dtype)
        log_weights = xp.where(weights == 0, floor, xp.log(xp.where(weights == 0, 1, weights)))
        if excused is not None or not is_drawn:
            aliases: HostOrTraced = np.zeros(weights.shape, np.int32)
        else:
            aliases = alias_table(weights.T.copy() if xp is np else jax.lax.stop_gradient(weights).T).T
        moderate = ~(faint(log_weights) | faint(-log_weights)).any()
    flat = (table.reshape(-1) for table in (weights, log_weights, aliases))
    return Categorical(weights.sum(1), next(flat), next(flat), next(flat), moderate, width, span)


def _scan(step: Callable, carry: PyTree, length: int) -> PyTree:
    """The stacked outputs of `step(carry, index)`."""
    if namespace(carry) is not np:
        return jax.lax.scan(step, carry, np.arange(length, dtype=np.int32))[1]
    outputs = []
    for index in range(length):
        carry, output = step(carry, index)
        outputs.append(output)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def alias_table(weights: HostOrTraced) -> HostOrTraced:
    """Pairs each light column with a heavy one, sweeping through both kinds in order, for all rows at once.

    Both argument and result are [column, row]. A column of zero weight is never kept and is never an alias,
    whatever the rounding.
    """
    xp, (width, rows) = namespace(weights), weights.shape
    sums, row, bits = weights.sum(0), np.arange(rows, dtype=np.int32), chance_bits(width)
    mass = weights * (width / xp.where(sums > 0, sums, 1))
    heavy = (mass >= 1) | (mass == mass.max(0))

    def following(kind: HostOrTraced) -> HostOrTraced:
        """At position j, the first column from j on that is of the kind, or `width`."""
        own = xp.where(kind, np.arange(width, dtype=np.int32)[:, None], width)
        own = xp.concatenate([own, np.full((2, rows), width, np.int32)])[::-1]
        return (np.minimum.accumulate if xp is np else jax.lax.cummin)(own)[::-1].reshape(-1)

    next_light, next_heavy, masses = following(~heavy), following(heavy), mass.reshape(-1)

    def read(table: HostOrTraced, column: HostOrTraced) -> HostOrTraced:
        return table.take(column * rows + row, mode="clip")

    def settle_one(carry: tuple, _: int) -> tuple[tuple, tuple]:
        light, donor, left = carry
        successor = read(next_heavy, donor + 1)
        spent = (successor < width) & ((left < 1) | (light == width))
        chance = xp.where(spent, left, read(masses, light))
        column = xp.where(spent | (light == width), donor, light)
        donor = xp.where(spent, successor, donor)
        left = xp.where(spent, read(masses, successor), left) - (1 - chance)
        light = xp.where(spent, light, read(next_light, light + 1))
        threshold = chance_code(xp.clip(chance, 0, 1), bits)
        return (light, donor, left), (column, (donor << bits) | threshold)

    settled, packed = _scan(settle_one, (next_light[:rows], next_heavy[:rows], read(masses, next_heavy[:rows])), width)
    if xp is not np:
        return xp.zeros_like(packed).at[settled, row].set(packed)
    table = np.zeros_like(packed)
    table[np.minimum(settled, width - 1), row] = packed
    return table
