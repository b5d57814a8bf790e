"""A node's full conditional on its grid, as a state-space model.

Piece k has the potential

    g_k(s) = exp(-length (R(s) + intensity(s) + sum over children of Q_child(s)))

times the rate of any child's jump, and the likelihood of any observation, that ends it. Where the skeleton may
move, B(s, s') is Q(s, s') off the diagonal and R(s) - Q(s) on it.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..lanes import largest, positions, row, safe_log, take, total
from ..problem.arrays import Dependants
from ..problem.paths import Paths
from ..problem.rates import Exits, State, TableExits, TableRates, same, where
from ..rng import Stream
from ..status import Fault, flag, flag_node
from .blanket import Blanket, Child, for_each, read, read_supposing
from .grid import AT_ROW, FORCED, ROW_SHIFT, Grid, Piece

_LEAST_PRODUCT_STATES = 5


class PieceStep:
    def __init__(self, blanket: Blanket, subject: Int[Array, " lanes"], piece: Piece) -> None:
        self._blanket, self._piece = blanket, piece
        timeline = blanket.problem.timeline
        timeline_row = piece.code >> ROW_SHIFT
        self.moves = piece.moves
        self.when = blanket.problem.when(timeline, timeline_row, piece.stop, subject)
        self.duration = (piece.stop - piece.start) * timeline.tick_length_at(timeline_row)
        self._entry = jnp.where(piece.code & AT_ROW > 0, take(timeline.entry, timeline_row), 0)
        self._held = None if timeline.held is None else take(timeline.held, timeline_row)
        self._forced = None if timeline.forced is None else piece.code & FORCED > 0

    def exits(self, state: State) -> Exits:
        return self._blanket.exits(self.when, self._piece.before, state)

    def _exits_at_stop(self, state: State) -> Exits:
        return self.exits(state) if self._forced is None else self.exits(state).unthinned(self._forced)

    def _spare(self, exits: Exits) -> Float[Array, "..."]:
        spare = self._blanket.spare_rate(self.when, self._piece.before, exits)
        return spare if self._held is None else jnp.where(self._held, 0, spare)

    def _spare_at_stop(self, exits: Exits) -> Float[Array, "..."]:
        # The boost is the same in every state, so the potential can leave it out; the kernel cannot.
        spare = self._spare(exits) + (0 if self._piece.boost is None else self._piece.boost)
        return spare if self._forced is None else jnp.where(self._forced, 0, spare)

    def _log_thinned(self, exits: Exits, slot: Array | int) -> Float[Array, "..."] | float:
        if self._piece.thinned is None:
            return 0.0
        return jnp.where(self._piece.thinned == slot, safe_log(jnp.maximum(exits.bound - exits.live, 0)), 0)

    def own_log_potential(self, state: State, *, differentiable: bool = False) -> Float[Array, "..."]:
        """The potential without the children."""
        observations, exits = self._blanket.family.observations, self.exits(state)
        hazard = exits.bound + self._spare(exits) + observations.hazard(self._blanket.view.member, state)
        log_likelihood = observations.log_likelihood(self._entry, state, differentiable=differentiable)
        return log_likelihood - self.duration * hazard + self._log_thinned(exits, 0)

    def log_potential(self, state: State) -> Float[Array, "..."]:
        def of_child(child: Child, exits: Exits) -> Float[Array, "..."]:
            before, after = read(self._piece.before, child.place), read(self._piece.after, child.place)
            jumps = child.present & ~same(before, after)
            log_jump = jnp.where(jumps, exits.log_rate(after, jumps), 0)
            term = log_jump - self.duration * exits.bound + self._log_thinned(exits, child.place)
            return jnp.where(child.present, term, 0)

        children = self._blanket.map_children(of_child, self.when, self._piece.before, state)
        return sum((total(terms) for terms in children), self.own_log_potential(state))

    def log_kernel(self, state: State, target: State) -> Float[Array, "..."]:
        exits = self._exits_at_stop(state)
        stay = self._spare_at_stop(exits)
        if self._blanket.family.rates.smooth:
            stay = stay + jnp.maximum(exits.bound - exits.live, 0)
        return jnp.where(same(state, target), safe_log(stay), exits.log_rate(target, self.moves))

    @property
    def breaks_hold(self) -> Bool[Array, " lanes"]:
        """Whether the node jumps where it was seen not to. No sampler does; a user's path may."""
        unforced = self.moves if self._forced is None else self.moves & ~self._forced
        return unforced & (False if self._held is None else self._held)

    def log_product(self, weights: Float[Array, "states lanes"]) -> Float[Array, "states lanes"]:
        exits = self.exits((positions(len(weights)),))
        assert isinstance(exits, TableExits)
        return safe_log(exits.flow(weights) + weights * self._spare_at_stop(exits))

    def log_row_sum(self, state: State) -> Float[Array, "..."]:
        exits = self._exits_at_stop(state)
        return jnp.log(exits.bound + self._spare_at_stop(exits))

    def propose(self, state: State, stream: Stream, counter: Int[Array, ""]) -> State:
        exits, particle = self._exits_at_stop(state), positions(len(state[0]))
        leave, pick = stream.uniforms(counter, particle)
        # Given a jump, this is a uniform again.
        leave = leave * (exits.bound + self._spare_at_stop(exits)) / exits.bound
        jumps = leave <= 1
        return where(jumps, exits.jump((pick, leave), jumps & self.moves), state)

    def fault(self, state: State) -> Int[Array, "..."]:
        blanket, view = self._blanket, self._blanket.view
        if blanket.family.tabulated and all(blanket.problem.families[c.family].tabulated for c in view.children):
            return jnp.zeros((), jnp.int32)

        def of_child(child: Child, exits: Exits) -> Int[Array, "..."]:
            return jnp.where(child.present, exits.fault(view.blanket[child.place]), 0)

        exits = self.exits(state)
        words = [
            exits.fault(view.node),
            flag_node(
                blanket.virtual.too_low(exits.bound) & (True if self._held is None else ~self._held),
                Fault.LOW_UNIFORMIZATION,
                view.node,
            ),
            blanket.family.observations.fault(view.node, view.member, self._entry, state),
            *(largest(words) for words in blanket.map_children(of_child, self.when, self._piece.before, state)),
        ]
        return functools.reduce(jnp.maximum, words)

    def dead_end(self, where: Bool[Array, " lanes"]) -> Int[Array, " lanes"]:
        ahead = take(self._blanket.problem.timeline.entry, self.when.row)
        unexplained = flag_node(where, Fault.NO_SUPPORT, self._blanket.view.node)
        return jnp.where(ahead > 0, flag(where, Fault.IMPOSSIBLE, ahead), unexplained)


class Conditional:
    def __init__(self, blanket: Blanket, paths: Paths, subject: Int[Array, " lanes"], grid: Grid) -> None:
        self._blanket, self._subject, self._grid = blanket, subject, grid
        self._first_states = paths.states[:, 0]
        self.length, self.capacity, self.states = grid.length, grid.capacity, blanket.family.states

    def step(self, index: Int[Array, ""]) -> PieceStep:
        return PieceStep(self._blanket, self._subject, self._grid.piece(index))

    def reference(self, index: Int[Array, ""] | int) -> State:
        return self._blanket.own_state(row(self._grid.states, index))

    def kernels_are_moderate(self) -> Bool[Array, "..."] | None:
        rates = self._blanket.family.rates
        return (
            rates.table.moderate[...]
            if isinstance(rates, TableRates) and self.states >= _LEAST_PRODUCT_STATES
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
