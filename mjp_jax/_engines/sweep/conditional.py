"""A node's full conditional on its grid, as a state-space model: equations 11 and 12 of the paper."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import row, total
from ..._backend.rng import Stream
from ..problem.arrays import Dependants
from ..problem.paths import Paths
from ..problem.rates import State, TableRates
from .blanket import Blanket, for_each, read, read_supposing
from .grid import Grid
from .piece_step import PieceStep
from .row_vectors import RowVectors
from .state_space import Vectors, Workspace
from .vectors import StateByState

_LEAST_PRODUCT_STATES = 5


class Conditional:
    def __init__(
        self,
        blanket: Blanket,
        paths: Paths,
        subject: Int[Array, " lanes"],
        grid: Grid,
        workspace: Workspace | None = None,
    ) -> None:
        self.workspace = workspace or Workspace()
        self._blanket, self._subject, self._grid = blanket, subject, grid
        self._first_states = paths.states[:, 0]
        self.length, self.capacity, self.states = grid.length, grid.capacity, blanket.family.states

    def step(self, index: Int[Array, ""]) -> PieceStep:
        return PieceStep(self._blanket, self._subject, self._grid.piece(index))

    def vectors(self) -> Vectors:
        return StateByState(self) if self._blanket.family.rows is None else RowVectors(self._blanket, self.step)

    def reference(self, index: Int[Array, ""] | int) -> State:
        return self._blanket.own_state(row(self._grid.states, index).astype(jnp.int32))

    def kernels_are_moderate(self) -> Bool[Array, "..."] | None:
        rates = self._blanket.family.rates
        return (
            rates.table.moderate[...]
            if isinstance(rates, TableRates)
            and self.states >= _LEAST_PRODUCT_STATES
            and not self._blanket.family.is_watched
            else None
        )

    def _initial_parents(self) -> list[State]:
        return [read(self._first_states, node) for node in self._blanket.view.initial_parents]

    def log_initial(self, state: State) -> Float[Array, "..."]:
        initial = self._blanket.family.initial
        return initial.log_prob(self._blanket.view.member, self._subject, self._initial_parents(), state)

    def draw_initial(self, stream: Stream) -> State:
        return self._blanket.family.initial.draw(
            self._blanket.view.member, self._subject, self._initial_parents(), stream
        )

    def log_initial_weight(self, state: State) -> Float[Array, "..."]:
        """The chance of the first states of the nodes whose initial law depends on this one."""
        view = self._blanket.view

        def of_child(child: Dependants) -> Float[Array, "..."]:
            family = self._blanket.problem.families[child.family]
            parents = [read_supposing(self._first_states, node, node == view.node, state) for node in child.parents]
            first = read(self._first_states, child.place)[: family.width]
            return jnp.where(child.present, family.initial.log_prob(child.member, self._subject, parents, first), 0)

        nothing = jnp.zeros(jnp.broadcast_shapes(state[0].shape, self._subject.shape))
        return sum((total(for_each(of_child, bundle)) for bundle in view.initial_children), nothing)
