"""Simulates the whole network, jump by jump, from one row of a timeline to the next (Gillespie 1977).

The same loop serves forward simulation, forecasts, the particles of a filter, and the replay of one of them.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.fusion import Tree, apart
from ..._backend.lanes import fused_total, largest, positions, shared_any, smallest, take, total
from ..._backend.rng import Stream, Uniforms
from ..._numerics.weights import fused_pick
from ..problem.arrays import Problem
from ..problem.network import Member, NetworkState, map_family, map_nodes
from ..problem.paths import Paths, record_change, repeat_appending, wait_in_ticks, while_appending
from ..problem.rates import When
from ..status import Fault, flag, flag_node
from . import stragglers
from .gap import Gap, Reference, Walkers
from .look_ahead import Tilt, stage_ends
from .proposal import Channels, Proposal, by_family, channel_exits, has_hazard, join, propose

# Rounding waits to ticks has a relative error of the order of this rate squared.
FASTEST_RATE_PER_TICK = 2.0**-6
# After this many jumps, or an eighth of the limit, a rate that projects far past the limit ends the run at once.
_PATIENCE, _HOPELESS = 2**18, 16
_LANES_THAT_VECTORISE = 48
# In each gap, this share of the particles is not steered. That bounds the weights where a guide's tails are light.
_UNSTEERED_SHARE = 1 / 8


class _Stage(NamedTuple):
    """A gap, or one of the parts into which looking ahead cuts it."""

    start: Int[Array, " #lanes"]
    stop: Int[Array, " #lanes"]
    reference_stop: Int[Array, " #lanes"]
    timing: Stream
    detail: Stream
    tilt: Tilt | None = None


class _Moving(NamedTuple):
    """Each array costs a kernel in every turn, so two of them do double duty."""

    states: NetworkState
    log_weights: Float[Array, "particles lanes"]
    steering: Float[Array, "particles lanes"]  # the log of the path's density under the model, over the proposal's
    left: Int[Array, "particles lanes"]  # ticks to the end of the stage; -1 once there
    score: Int[Array, "particles lanes"]  # a fault word, or else minus the number of jumps
    cursors: Int[Array, "nodes lanes"] | None
    record: Paths | None
    turn: Int[Array, ""]

    def map(self, function: Callable, *others: "_Moving") -> "_Moving":
        """Over the arrays that hold every particle."""
        return _Moving._make([*map(function, self[:5], *others), *self[5:]])


def cross_gap(
    problem: Problem, gap: Gap, walkers: Walkers, proposal: Proposal, reference: Reference | None = None
) -> tuple[Walkers, Int[Array, "particles lanes"]]:
    """The walkers just before the row, with their importance weights, and the jumps of each that met no fault."""
    crossing, ahead = _Crossing(problem, gap, walkers, proposal, reference), proposal.ahead
    states, log_weights, fault = map(crossing.spread, walkers[:3])
    blank = jnp.zeros(fault.shape)
    moving = _Moving(states, log_weights, blank, blank.astype(int), fault, *walkers[3:], jnp.int32(0))
    if ahead is None:
        moving = crossing.stage(jnp.int32(0), moving)
    else:
        moving = repeat_appending(jnp.int32(ahead.stages), crossing.stage, moving)
    steering = moving.steering
    if proposal.steers(gap.timeline):
        steering = -jnp.logaddexp(math.log(_UNSTEERED_SHARE), math.log1p(-_UNSTEERED_SHARE) - steering)
    states, log_weights, score = map(crossing.gather, (moving.states, moving.log_weights + steering, moving.score))
    return Walkers(states, log_weights, jnp.maximum(score, 0), moving.cursors, moving.record), jnp.maximum(-score, 0)


class _Crossing:
    def __init__(
        self, problem: Problem, gap: Gap, walkers: Walkers, proposal: Proposal, reference: Reference | None
    ) -> None:
        self._problem, self._proposal, self._reference = problem, proposal, reference
        self._shape, self._lane_gap = walkers.fault.shape, gap
        fields = ("row", "start", "stop", "subject", "stream", "jump_limit", "pin")
        self._gap = gap._replace(
            particle=self.spread(gap.particle), **self._spread_lanes({name: getattr(gap, name) for name in fields})
        )
        self._tick_length = gap.timeline.tick_length_at(self._gap.row)
        self._unsteered = None
        if proposal.steers(gap.timeline):
            self._unsteered = apart(self._gap.stream.branch(4).uniforms(self._gap.particle)[0] <= _UNSTEERED_SHARE)
        self._followed_cleared = gap.cleared(reference and reference.paths)
        self._record_cleared = gap.cleared(walkers.record)

    def spread(self, values: Array) -> Array:
        """A few lanes do not vectorise, so then every particle becomes a lane, with one particle in it."""
        particles, lanes = self._shape
        if particles == 1 or lanes >= _LANES_THAT_VECTORISE or values.shape[-2:] == (1, 1):
            return values
        leading = values.shape[:-2]
        return apart(jnp.broadcast_to(values, (*leading, particles, lanes)).reshape(*leading, 1, -1))

    def gather(self, values: Array) -> Array:
        """The inverse of `spread`."""
        return values.reshape(*values.shape[:-2], *self._shape)

    def _first(self, values: Array) -> Array:
        """Of particle 0, whether spread or not."""
        return values[..., :1, : self._shape[1]]

    def _follow(self, values: Array, followed: Array) -> Array:
        """With the reference's own where it is followed. Written in place, this costs nothing for the others."""
        assert self._reference is not None
        own = followed if self._shape[0] > 1 else jnp.where(self._reference.follows, followed, values)
        return apart(lax.dynamic_update_slice(values, apart(own), (0,) * values.ndim))

    def _spread_lanes(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda leaf: self.spread(leaf[..., None, :])[..., 0, :] if jnp.ndim(leaf) else leaf, tree)

    def _stage(self, number: Int[Array, ""]) -> _Stage:
        gap, lane_gap, ahead = self._gap, self._lane_gap, self._proposal.ahead
        # How long a stage's loop runs depends on the other particles, so each stage counts its turns afresh.
        stage = _Stage(gap.start, gap.stop, lane_gap.stop, gap.stream.branch(0, number), gap.stream.branch(1, number))
        if ahead is None:
            return stage
        return apart(
            stage._replace(
                start=stage_ends(gap.start, gap.stop, number, ahead.stages),
                stop=stage_ends(gap.start, gap.stop, number + 1, ahead.stages),
                reference_stop=stage_ends(lane_gap.start, lane_gap.stop, number + 1, ahead.stages),
                tilt=ahead.tilt(gap.row, number),
            )
        )

    def stage(self, number: Int[Array, ""], moving: _Moving) -> _Moving:
        stage, particles = self._stage(number), self._shape[0]
        left = jnp.where((moving.log_weights > -jnp.inf) & (moving.score <= 0), stage.stop - stage.start, -1)
        moving, jump = moving._replace(left=left, turn=jnp.int32(0)), functools.partial(self._jump, stage)
        # What follows is worth its compilation only in the leanest loop.
        if particles == 1 or self._reference is not None or self._proposal.differs(self._problem, self._gap.timeline):
            return while_appending(_any_moves, jump, moving)
        few = stragglers.room(particles)
        moving = while_appending(
            (lambda moving: stragglers.most(self.gather(moving.left) >= 0) > few) if few else _any_moves,
            lambda moving: jump(apart(jump(moving))),  # two jumps a turn spare XLA a copy of the states
            moving,
        )
        return self._finish_apart(number, moving, few) if few else moving

    def _finish_apart(self, number: Int[Array, ""], moving: _Moving, few: int) -> _Moving:
        """The last few particles go on in small arrays. They meet the same random numbers as they would have."""
        whole = moving.map(self.gather)
        last = stragglers.Stragglers.among(whole.left >= 0, few)
        own, particle = whole.map(last.take), last.take(jnp.broadcast_to(self._lane_gap.particle, self._shape))
        walkers = Walkers(own.states, own.log_weights, own.score, None, None)
        small = _Crossing(self._problem, self._lane_gap._replace(particle=particle), walkers, self._proposal, None)
        own = while_appending(_any_moves, functools.partial(small._jump, small._stage(number)), own.map(small.spread))
        return whole.map(last.put, own.map(small.gather)).map(self.spread)

    def _when(self, tick: Int[Array, "particles lanes"]) -> When:
        return self._problem.when(self._gap.timeline, self._gap.row, tick, self._gap.subject)

    def _jump(self, stage: _Stage, moving: _Moving) -> _Moving:
        problem, gap, proposal = self._problem, self._gap, self._proposal
        states, log_weights, steering, left, score, cursors, record, turn = moving
        live, tick = (left >= 0) & (score <= 0), stage.stop - jnp.maximum(left, 0)
        when, share = self._when(tick), (tick - stage.start) * (1 / jnp.maximum(stage.stop - stage.start, 1))
        tilt = stage.tilt and stage.tilt(states, share, proposal.mild)
        channels = propose(problem, gap, proposal, states, when, tick, tilt)
        weights, fault = channels.proposed, jnp.zeros((), jnp.int32)
        if self._unsteered is not None:
            weights = jnp.where(self._unsteered, channels.rates, weights)
        if proposal.thinning:
            spare, too_low = map_nodes(problem, functools.partial(_spare_rate, problem, when, tick.shape), states)
            weights, fault = jnp.concatenate([weights, total(spare)[None]]), largest(too_low)

        wait_uniform, which = stage.timing.quick_uniforms(turn, gap.particle)
        wait = wait_in_ticks(wait_uniform, fused_total(weights) * self._tick_length)
        new_left = apart(jnp.where((score <= 0) & (wait < left), left - wait, -1))
        channel = apart(jnp.where(new_left >= 0, fused_pick(weights, which), -1))
        if self._reference is not None:
            followed_left, followed, cursors = self._next_of_reference(stage, cursors)
            new_left = self._follow(new_left, followed_left)
            followed = jnp.where(followed_left >= 0, followed, self._first(states))
            channel = self._follow(channel, self._channel_between(self._first(states), followed, channels))
        fires, new_tick = new_left >= 0, stage.stop - jnp.maximum(new_left, 0)
        chosen = positions(len(channels.rates), 2) == channel

        fire = functools.partial(_fire, self._when(new_tick), stage.detail.uniforms(turn, gap.particle), states)
        outcomes = [map_family(family, fire, states, own) for family, own in by_family(problem, chosen)]
        new_states, words = (jnp.concatenate(parts) for parts in zip(*outcomes, strict=True))
        if any(family.is_watched and family.rates.smooth for family in problem.families):
            broke = _broke_watch(problem, gap, states, new_states, chosen)
            if self._reference is not None:
                broke = self._follow(broke, jnp.zeros_like(self._first(broke)))
            log_weights, new_left = jnp.where(broke, -jnp.inf, log_weights), jnp.where(broke, -1, new_left)
        if self._reference is not None and (problem.smooth or any(family.states for family in problem.families)):
            new_states = self._follow(new_states, followed)  # the channel alone does not give them

        weighed = live & (proposal.effort is None or proposal.effort == 0)
        duration = (new_tick - tick) * self._tick_length
        if has_hazard(problem, gap.timeline):
            log_weights -= jnp.where(weighed, duration * channels.hazard, 0)
        if proposal.differs(problem, gap.timeline):
            steering += jnp.where(weighed, _log_ratio(channels, duration, chosen, fires), 0)
        if record is not None:
            before, after = ((each + self._record_cleared)[:, :, 0] for each in (states, new_states))
            record = record_change(record, new_tick[0], before, after)
        fault = jnp.maximum(jnp.maximum(fault, largest(words)), self._runaway(channels, fires, moving))
        score = jnp.where(live, jnp.where(fault > 0, fault, jnp.where(fires, score - 1, score)), score)
        return _Moving(new_states, log_weights, steering, new_left, score, cursors, record, turn + 1)

    def _next_of_reference(self, stage: _Stage, cursors: Array | None) -> tuple[Array, NetworkState, Array]:
        """The ticks left after its next jump within the stage, or -1; its states then; and its cursors."""
        assert self._reference is not None and cursors is not None
        paths, gap, stop = self._reference.paths, self._lane_gap, stage.reference_stop
        node = positions(len(cursors))
        upcoming = paths.tick_at(node, cursors + 1)
        tick = smallest(upcoming)
        # A forced jump is the row's to make, though an earlier part of the gap may end on its tick.
        is_forced = gap._replace(reaches_row=True).forced & (tick == take(gap.timeline.tick, gap.row))
        jumps = (tick <= stop) & ~is_forced
        cursors += jumps & (node == smallest(jnp.where(upcoming == tick, node, len(cursors))))
        states = paths.state_at(node, cursors)[:, :, None] - self._followed_cleared
        return jnp.where(jumps, stop - tick, -1)[None], states, cursors

    def _channel_between(self, before: NetworkState, after: NetworkState, channels: Channels) -> Int[Array, "1 lanes"]:
        """-1 if they are the same. Channels with one effect have one tilt, so any that is open will do."""
        gap, families = self._lane_gap, self._problem.families
        when = self._problem.when(gap.timeline, gap.row, gap.stop, gap.subject)
        matches = join(map_family(family, functools.partial(_leads_to, when, after), before) for family in families)
        ranks = positions(len(matches), 2) + len(matches) * (self._first(channels.rates) > 0)
        best = largest(jnp.where(matches, ranks, -1))
        return jnp.where(best >= len(matches), best - len(matches), best)

    def _runaway(self, channels: Channels, fires: Array, moving: _Moving) -> Int[Array, "particles lanes"]:
        limit, pace = self._gap.jump_limit, fused_total(channels.rates) * self._tick_length
        left, turn = moving.left, moving.turn
        beyond = (moving.score <= -limit) | (pace > FASTEST_RATE_PER_TICK)
        if not self._proposal.patient:
            hopeless = jnp.where(turn > jnp.minimum(_PATIENCE, limit // 8), _HOPELESS * limit.astype(float), jnp.inf)
            beyond |= pace * left > hopeless
        return flag(fires & beyond, Fault.EXPLOSION)


def _log_ratio(channels: Channels, duration: Array, chosen: Array, fires: Array) -> Float[Array, "particles lanes"]:
    """Of a wait, and any jump that ends it."""
    model, proposed = (fused_total(jnp.where(chosen, values, 0)) for values in channels[:2])
    of_jump = jnp.where(fires, jnp.log(jnp.where(model == 0, 0, model / proposed)), 0)
    return of_jump - duration * fused_total(channels.rates - channels.proposed)


def _any_moves(moving: _Moving) -> Bool[Array, ""]:
    rows = moving.left.reshape(math.gcd(moving.left.size, 8), -1)  # over which the reduction vectorises
    return shared_any(apart(functools.reduce(jnp.maximum, rows)).max() >= 0)


def _fire(when: When, uniforms: Uniforms, states: NetworkState, member: Member, chosen: Array) -> tuple[Array, Array]:
    exits = channel_exits(member, when)
    word = member.family.observations.hazard_fault(member.node, member.index, member.state)
    word = jnp.broadcast_to(jnp.maximum(word, exits.fault(member.node)), uniforms[0].shape)
    return member.padded(member.after_jump(exits.fire(chosen, uniforms)), states), word


def _leads_to(when: When, targets: NetworkState, member: Member) -> Bool[Array, "channels particles lanes"]:
    return channel_exits(member, when).leads_to(tuple(targets[member.node]))


def _broke_watch(problem: Problem, gap: Gap, before: NetworkState, after: NetworkState, chosen: Array) -> Array:
    """Whether a particle has made a jump that would have been seen."""

    def of(member: Member, chosen: Array) -> Array:
        moved = largest(before[member.node] != after[member.node])
        return largest(chosen & ~gap.unwatched(member, len(chosen))) & moved

    watched = [(family, own) for family, own in by_family(problem, chosen) if family.is_watched]
    return largest(jnp.concatenate([map_family(family, of, before, own) for family, own in watched]))


def _spare_rate(problem: Problem, when: When, shape: tuple[int, ...], member: Member) -> tuple[Array, Array]:
    virtual, bound = problem.virtual.of(member.node), jnp.broadcast_to(member.exits(when).bound, shape)
    too_low = flag_node(virtual.too_low(bound), Fault.LOW_UNIFORMIZATION, member.node)
    return virtual.spare_rate(bound, member.typical_exit(when)), too_low
