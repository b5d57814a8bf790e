"""A family's tables again, cut into rows that run over all of its states.

A row is fetched several times faster than its elements. Rows are padded with zeros to whole vectors, and every factor
in them is scaled to at most 1.
"""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

Table = Float[Array, "rows width"]


class Pattern(eqx.Module):
    """Rate matrices that are, off the diagonal, an outer product plus a few diagonals. Rows are by context."""

    outer: tuple[Table, Table, Table] | None  # by source; by target; and their product, which is to be left out
    diagonals: tuple[Table, ...]  # by target
    offsets: tuple[int, ...] = eqx.field(static=True)  # target less source


class ChildRows(NamedTuple):
    """The rates of a family of children, by the state of a parent. Row 0 stands for no child, or no jump."""

    exits: Table
    jumps: Table  # a row for each row of `exits` and each target
    first: Int[Array, "members places"]  # by the place of that parent among the child's
    strides: Int[Array, "members places parents"]
    epoch_stride: Int[Array, "members places"]


class RowTables(NamedTuple):
    exits: Table  # by context: the table, its epoch and the parents' states
    leaving: Table | Pattern  # by context and source; like the next, over the fastest exit rate of the table
    arriving: Table  # by context and target
    likelihoods: Table
    hazards: Table | None
    children: dict[int, ChildRows]  # by family, of those whose rates are in tables
