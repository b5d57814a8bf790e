"""One piece of a node's grid, as a step of a state-space model.

Piece k has the potential

    g_k(s) = exp(-length (R(s) + intensity(s) + sum over children of Q_child(s)))

times the rate of any child's jump, and the likelihood of any observation, that ends it. Where the skeleton may
move, B(s, s') is Q(s, s') off the diagonal and R(s) - Q(s) on it.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.lanes import largest, positions, take, total
from ..._backend.rng import Uniforms
from ..._numerics.weights import safe_log
from ..problem.arrays import Family
from ..problem.rates import Exits, State, TableExits, same, where
from ..status import Fault, flag, flag_node
from .blanket import Blanket, Child, as_they_are, read
from .grid import AT_ROW, FORCED, ROW_SHIFT, Piece


class PieceStep:
    def __init__(self, blanket: Blanket, subject: Int[Array, " lanes"], piece: Piece) -> None:
        self._blanket, self.piece = blanket, piece
        timeline = blanket.problem.timeline
        timeline_row = piece.code >> ROW_SHIFT
        self.moves = piece.moves
        self.when = blanket.problem.when(timeline, timeline_row, piece.stop, subject)
        self.duration = (piece.stop - piece.start) * timeline.tick_length_at(timeline_row)
        self.entry = take(timeline.entry, timeline_row) * (piece.code & AT_ROW > 0)
        self._held = None if timeline.held is None else take(timeline.held, timeline_row)
        self._forced = None if timeline.forced is None else piece.code & FORCED > 0
        self._watching = timeline.watching(timeline_row, 0, self._forced) if blanket.family.is_watched else None

    def exits(self, state: State) -> Exits:
        return self._blanket.exits(self.when, self.piece.before, state)

    def _exits_at_stop(self, state: State) -> Exits:
        return self.exits(state) if self._forced is None else self.exits(state).unthinned(self._forced)

    def _allowed(self, state: State, channel: Int[Array, "..."]) -> Bool[Array, "..."]:
        assert self._blanket.family.kinds is not None
        return self._blanket.family.kinds.allowed(self._watching, state, channel)

    def _possible(self, exits: Exits, state: State) -> Exits:
        """Without the jumps that a watch rules out. Their rate stays in the potential, as a hazard."""
        return exits if self._watching is None else exits.by_channel().only(functools.partial(self._allowed, state))

    def _jump_rate(self, exits: Exits, state: State, target: State, *, log: bool) -> Float[Array, "..."]:
        is_finite = bool(self._blanket.family.states)
        # A finite node's target names its channel, which spares listing them all.
        exits = exits if is_finite else self._possible(exits, state)
        rate = (exits.log_rate if log else exits.rate)(target, self.moves)
        if self._watching is None or not is_finite:
            return rate
        return jnp.where(self._allowed(state, target[0]), rate, -jnp.inf if log else 0)

    def spare(self, exit_rate: Float[Array, "..."], spread: Callable = as_they_are) -> Float[Array, "..."]:
        """`spread` gives what differs by lane the layout of `exit_rate`."""
        spare = self._blanket.spare_rate(self.when, self.piece.before, exit_rate, spread)
        return spare if self._held is None else jnp.where(spread(self._held), 0, spare)

    def spare_at_stop(self, exit_rate: Float[Array, "..."], spread: Callable = as_they_are) -> Float[Array, "..."]:
        # The boost is the same in every state, so the potential can leave it out; the kernel cannot.
        spare = self.spare(exit_rate, spread) + (0 if self.piece.boost is None else spread(self.piece.boost))
        return spare if self._forced is None else jnp.where(spread(self._forced), 0, spare)

    def _log_thinned(self, exits: Exits, slot: Array | int) -> Float[Array, "..."] | float:
        if self.piece.thinned is None:
            return 0.0
        return jnp.where(self.piece.thinned == slot, safe_log(jnp.maximum(exits.bound - exits.live, 0)), 0)

    def own_log_potential(self, state: State, *, differentiable: bool = False) -> Float[Array, "..."]:
        """The potential without the children."""
        observations, exits = self._blanket.family.observations, self.exits(state)
        hazard = exits.bound + self.spare(exits.bound) + observations.hazard(self._blanket.view.member, state)
        log_likelihood = observations.log_likelihood(self.entry, state, differentiable=differentiable)
        return log_likelihood - self.duration * hazard + self._log_thinned(exits, 0)

    def children_terms(self, state: State, *, tabulated: bool | None = None) -> list[Float[Array, "children ..."]]:
        """Their part of the log potential, by family: of all, or of those with or without tables."""

        def of_child(child: Child, exits: Exits) -> Float[Array, "..."]:
            before, after = read(self.piece.before, child.place), read(self.piece.after, child.place)
            jumps = child.present & ~same(before, after)
            log_jump = jnp.where(jumps, exits.log_rate(after, jumps), 0)
            term = log_jump - self.duration * exits.bound + self._log_thinned(exits, child.place)
            return jnp.where(child.present, term, 0)

        def wanted(family: Family) -> bool:
            return tabulated in (None, family.tabulated)

        return list(self._blanket.map_children(of_child, self.when, self.piece.before, state, wanted))

    def log_potential(self, state: State) -> Float[Array, "..."]:
        return sum(map(total, self.children_terms(state)), self.own_log_potential(state))

    def _stay(self, exits: Exits) -> Float[Array, "..."]:
        stay = self.spare_at_stop(exits.bound)
        return stay + jnp.maximum(exits.bound - exits.live, 0) if self._blanket.family.rates.smooth else stay

    def log_kernel(self, state: State, target: State) -> Float[Array, "..."]:
        exits = self._exits_at_stop(state)
        return jnp.where(
            same(state, target), safe_log(self._stay(exits)), self._jump_rate(exits, state, target, log=True)
        )

    def kernel(self, state: State, target: State) -> Float[Array, "..."]:
        exits = self._exits_at_stop(state)
        return jnp.where(same(state, target), self._stay(exits), self._jump_rate(exits, state, target, log=False))

    @property
    def breaks_hold(self) -> Bool[Array, " lanes"]:
        """Whether the node jumps where it was seen not to. No sampler does; a user's path may."""
        unforced = self.moves if self._forced is None else self.moves & ~self._forced
        return unforced & (False if self._held is None else self._held)

    def log_product(self, weights: Float[Array, "states lanes"]) -> Float[Array, "states lanes"]:
        exits = self.exits((positions(len(weights)),))
        assert isinstance(exits, TableExits)
        return safe_log(exits.flow(weights) + weights * self.spare_at_stop(exits.bound))

    def row_sum(self, state: State) -> Float[Array, "..."]:
        exits = self._exits_at_stop(state)
        return self._possible(exits, state).bound + self.spare_at_stop(exits.bound)

    def most_row_sum(self) -> Float[Array, "..."] | None:
        if not self._blanket.family.tabulated:
            return None
        return self._blanket.most_rate + (0 if self.piece.boost is None else self.piece.boost)

    def propose(self, state: State, uniforms: Uniforms) -> State:
        exits, (leave, pick) = self._possible(self._exits_at_stop(state), state), uniforms
        # Given a jump, this is a uniform again.
        leave = leave * self.row_sum(state) / exits.bound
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
            blanket.family.observations.fault(view.node, view.member, self.entry, state),
            *(largest(words) for words in blanket.map_children(of_child, self.when, self.piece.before, state)),
        ]
        return functools.reduce(jnp.maximum, words)

    def dead_end(self, where: Bool[Array, " lanes"]) -> Int[Array, " lanes"]:
        ahead = self._blanket.problem.timeline.entry_to_blame(self.when.row)
        unexplained = flag_node(where, Fault.NO_SUPPORT, self._blanket.view.node)
        return jnp.where(ahead > 0, flag(where, Fault.IMPOSSIBLE, ahead), unexplained)
