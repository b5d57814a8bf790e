"""A node's full conditional on all of its states at once, read from whole rows of the tables."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from ..._backend.elementary import decay
from ..._backend.fusion import apart
from ..._backend.lanes import ByLane, add_up, positions, take, take_rows, total
from ..._backend.rng import Uniforms
from ..._numerics.weights import pick
from ..problem.observations import TableObservations
from ..problem.rates import same
from ..problem.rows import ChildRows, Pattern, Table
from .blanket import Blanket, Child, read
from .piece_step import PieceStep
from .state_space import Vector

_BLOCK = 8
_WIDE = 48  # LLVM unrolls a simple loop over a narrower row, and then vectorises it badly
_UNROLLED_ROWS = 16
_MOST_CANCELLATION = 64


class RowVectors:
    """Vectors [lane, state], padded with zeros to the width of a row."""

    def __init__(self, blanket: Blanket, step: Callable[[Array], PieceStep]) -> None:
        assert blanket.family.rows is not None
        self._blanket, self._step, self._tables = blanket, step, blanket.family.rows
        self._states, self._width = blanket.family.states, self._tables.exits.shape[1]
        self._state = jnp.arange(self._width, dtype=jnp.int32)
        handle = blanket.handle
        self._first_context, self._strides, self._epoch_stride = (
            rows // self._states for rows in (handle.windows.totals.offset, handle.strides, handle.epoch_stride)
        )
        self._unit = 1 / jnp.where(handle.fastest > 0, handle.fastest, blanket.most_rate)

    def _read(self, table: Table, index: Int[Array, " lanes"]) -> Vector:
        return take_rows(table, self._width, index)

    def from_states(self, values: Float[Array, "states lanes"]) -> Vector:
        return jnp.pad(values.T, [(0, 0), (0, self._width - self._states)])

    def spread(self, values: Shaped[Array, " lanes"]) -> Vector:
        return apart(values.astype(jnp.int32))[..., None] > 0 if values.dtype == bool else apart(values)[..., None]

    def total(self, vector: Vector) -> Float[Array, " lanes"]:
        return jnp.matmul(vector, jnp.ones(self._width), precision="highest")

    def at(self, vector: Vector, state: Int[Array, "... lanes"]) -> Float[Array, "... lanes"]:
        return take(vector, jnp.arange(len(vector), dtype=jnp.int32) * self._width + state)

    def _pick(self, vector: Vector, other: Float[Array, " lanes"], uniforms: Uniforms) -> Int[Array, " lanes"]:
        """A state, or -1 for the `other` weight: first the place within a block, and then the block."""
        by_place = apart(add_up(jnp.split(vector, self._width // _BLOCK, 1)))
        choice = pick(jnp.concatenate([apart(by_place.T), other[None]]), uniforms[0])
        place = jnp.minimum(choice, _BLOCK - 1)
        block = pick(apart(self.at(vector, place + _BLOCK * positions(self._width // _BLOCK))), uniforms[1])
        return jnp.where(choice == _BLOCK, -1, jnp.minimum(place + _BLOCK * block, self._states - 1))

    def pick(self, vector: Vector, uniforms: Uniforms) -> Int[Array, " lanes"]:
        return jnp.maximum(self._pick(apart(vector), jnp.zeros(len(vector)), uniforms), 0)

    def _context(self, step: PieceStep) -> Int[Array, " lanes"]:
        """The number of the matrix in force."""
        handle = self._blanket.handle
        context = self._first_context + jnp.zeros_like(step.entry)
        if step.when.epochs is not None:
            context += step.when.epoch(handle.calendar) * self._epoch_stride
        for position, slot in enumerate(self._blanket.view.parents):
            context += read(step.piece.before, slot)[0] * self._strides[position]
        return apart(context)

    def _child(self, step: PieceStep, child: Child, family: int) -> tuple[Vector, Vector]:
        """Its exit rate, and the rate of any jump of it that ends the piece."""
        rows: ChildRows = self._tables.children[family]
        own, place = self._blanket.problem.families[family], jnp.argmax(child.is_own)
        before, after = read(step.piece.before, child.place), read(step.piece.after, child.place)
        index = rows.first[child.member, place] + before[0]
        if step.when.epochs is not None:
            index += step.when.epoch(child.handle.calendar) * rows.epoch_stride[child.member, place]
        for position, slot in enumerate(child.parents if len(child.parents) > 1 else ()):
            index += read(step.piece.before, slot)[0] * rows.strides[child.member, place, position]
        index *= child.present
        jump = jnp.where(child.present & ~same(before, after), index * own.states + after[0], 0)
        return self._read(rows.exits, apart(index)), self._read(rows.jumps, apart(jump))

    def weighed(self, index: Int[Array, ""] | None, vector: Vector, floor: Float[Array, " lanes"]) -> Vector:
        floors = (self._state < self._states).astype(float) * self.spread(floor)
        if index is None:
            return vector + floors
        step, tables, blanket = self._step(index), self._tables, self._blanket
        observations = blanket.family.observations
        assert isinstance(observations, TableObservations)
        exits = self._read(tables.exits, self._context(step))
        hazard = exits + step.spare(exits, self.spread)
        if tables.hazards is not None:
            hazard += self._read(tables.hazards, jnp.full(len(vector), blanket.view.member))
        factor = self._read(tables.likelihoods, apart(observations.row_of(step.entry)))
        for family, child in blanket.each_child(tabulated=True):
            child_exits, jump = self._child(step, child, family)
            hazard, factor = hazard + child_exits, factor * jump
        exponent = -self.spread(step.duration) * hazard
        if others := step.children_terms((positions(self._states),), tabulated=False):
            terms = apart(jnp.broadcast_to(add_up(map(total, others)), (self._states, len(vector))))
            exponent += self.from_states(terms - terms.max(0))
        return vector * factor * decay(exponent) + floors

    def moved(self, index: Int[Array, ""], vector: Vector) -> Vector:
        step, leaving = self._step(index), self._tables.leaving
        context = self._context(step)
        stay = step.spare_at_stop(
            self._read(self._tables.exits, apart(jnp.where(step.moves, context, 0))), self.spread
        ) * self.spread(self._unit)
        shrink = 1 / (self._unit * jnp.asarray(step.most_row_sum()))
        if not isinstance(leaving, Pattern):
            return (vector * stay + self._flow(leaving, context, vector)) * self.spread(shrink)
        flows = []
        for table, offset in zip(leaving.diagonals, leaving.offsets, strict=True):
            # Shifted flat, which is faster. What comes in from the next lane may be NaN, so it is not multiplied by 0.
            shifted = apart(lax.pad(vector.ravel(), 0.0, [(offset, -offset, 0)]).reshape(vector.shape))
            rates = self._read(table, context)
            flows.append(jnp.where(rates > 0, rates * shifted, 0))
        if leaving.outer is not None:
            sources, targets, own = (self._read(table, context) for table in leaving.outer)
            flows.append(targets * self.spread(self.total(vector * sources)))
            # Where taking off the product's own diagonal would cost digits, NaN leaves the lane to the logarithms.
            stay = jnp.where(own > _MOST_CANCELLATION * stay, jnp.nan, stay - own)
        return add_up([vector * stay, *flows]) * self.spread(shrink)

    def _flow(self, rates: Table, context: Int[Array, " lanes"], vector: Vector) -> Vector:
        states = self._states
        if rates.shape[0] == states and not isinstance(rates, ByLane):
            return jnp.matmul(vector[:, :states], rates, precision="highest")

        def of_rows(first: Array | int, count: int) -> Vector:
            weights = lax.dynamic_slice_in_dim(vector, first, count, 1)
            return add_up(self._read(rates, context * states + first + k) * weights[:, k, None] for k in range(count))

        blocks = 0 if states <= _UNROLLED_ROWS else (states - 1) // _BLOCK
        last = of_rows(blocks * _BLOCK, states - blocks * _BLOCK)
        return (
            lax.fori_loop(0, blocks, lambda block, flow: flow + of_rows(block * _BLOCK, _BLOCK), last)
            if blocks
            else last
        )

    def source(
        self, index: Int[Array, ""], vector: Vector, target: Int[Array, " lanes"], uniforms: Uniforms
    ) -> Int[Array, " lanes"]:
        step, own = self._step(index), apart(self.at(vector, target))
        stay = step.spare_at_stop(step.exits((target,)).bound) * self._unit * own
        # Where nothing moves, any row will do, and the first stays in the cache.
        rates = self._read(self._tables.arriving, apart((self._context(step) * self._states + target) * step.moves))
        if self._width < _WIDE:
            arriving = apart(apart(rates).reshape(-1) * vector.reshape(-1)).reshape(vector.shape)
        else:
            arriving = apart(rates * vector)
        source = self._pick(arriving, apart(stay), uniforms)
        return jnp.where(source < 0, target, source)
