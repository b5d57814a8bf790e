"""What a row of the timeline does to the particles that have reached it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._backend.lanes import largest, positions, take, total
from ..problem.arrays import Problem
from ..problem.network import Member, map_nodes
from ..problem.paths import record_change
from ..problem.rates import ChannelExits, State, When, where
from .gap import Gap, Reference, Walkers


def _possible_exits(gap: Gap, member: Member, exits: ChannelExits, target: State, open_ended: Array) -> ChannelExits:
    """Those of a forced jump. Even if its target is known, its channel may not be."""
    kinds, watching = member.family.kinds, gap.timeline.watching(gap.row, member.node, gap.forced)
    assert kinds is not None
    arrives = open_ended | exits.leads_to(target[: len(target) - len(kinds.gains)])
    return exits.only(lambda channel: arrives & kinds.allowed(watching, member.state, channel))


def _forced_jump(
    gap: Gap, when: When, member: Member, cursors: Array | None, reference: Reference | None
) -> tuple[State, Float[Array, "..."]]:
    """The target, and the log of the rate."""
    exits, target = member.exits(when), gap.aim(member, gap.stop).state
    log_rate = exits.log_rate(tuple(jnp.maximum(part, 0) for part in target))
    if gap.timeline.open_ended is None and member.family.kinds is None:
        return target, log_rate
    open_ended = jnp.array(False) if gap.timeline.open_ended is None else take(gap.timeline.open_ended, gap.row)
    exits = exits.unthinned(gap.forced)
    if member.family.kinds is not None:
        exits, open_ended = _possible_exits(gap, member, exits.by_channel(), target, open_ended), jnp.array(True)
    drawn = member.after_jump(exits.jump(gap.stream.branch(3).uniforms(gap.particle)))
    if reference is not None and cursors is not None:
        slot = jnp.minimum(cursors[member.node] + 1, reference.paths.capacity)
        followed = reference.paths.state_at(member.node, slot)
        if member.family.tallies:
            followed -= jnp.asarray(gap.cleared(reference.paths))[member.node, :, 0]
        drawn = where(reference.follows, tuple(followed[: len(drawn)]), drawn)
    target = where(open_ended, where(exits.live > 0, drawn, member.state), target)
    return target, jnp.where(open_ended, jnp.log(exits.live), log_rate)


def observe(problem: Problem, gap: Gap, walkers: Walkers, reference: Reference | None = None) -> Walkers:
    """Weighs the walkers by the row's observation, makes any jump that it forces, and clears any tally."""
    states, log_weights, fault, cursors, record = walkers
    entry, observed = gap.entry, take(gap.timeline.node, gap.row)
    when = problem.when(gap.timeline, gap.row, gap.stop, gap.subject)

    def at_node(member: Member) -> tuple:
        here, observations, state = observed == member.node, member.family.observations, member.state
        own_entry = jnp.where(here, entry, 0)
        log_weight = observations.log_likelihood(own_entry, state)
        word = observations.fault(member.node, member.index, own_entry, state)
        if member.family.kinds is not None and member.family.tallies:
            log_count, count_word = member.family.kinds.weigh(own_entry, gap.tally, state)
            log_weight, word = log_weight + log_count, jnp.maximum(word, count_word)
        if gap.timeline.forced is not None:
            target, log_rate = _forced_jump(gap, when, member, cursors, reference)
            log_weight += jnp.where(here & gap.forced, log_rate, 0)
            state = where(here & gap.forced, target, state)
        return member.padded(state, states), *(jnp.broadcast_to(value, fault.shape) for value in (log_weight, word))

    new_states, terms, words = map_nodes(problem, at_node, states)
    live = log_weights != -jnp.inf  # a NaN stays one, and is reported
    if gap.pin is not None:
        missed = (gap.pin[:, :, None] >= 0) & (gap.pin[:, :, None] != states)
        live &= ~largest(missed.reshape(-1, *live.shape))
    if cursors is not None:
        cursors = cursors + (gap.forced & (positions(problem.nodes) == observed))
    if record is not None and gap.timeline.forced is not None:
        cleared = gap.cleared(record)
        record = record_change(record, gap.stop, *((each + cleared)[:, :, 0] for each in (states, new_states)))
    if gap.timeline.tally is not None:
        column = jnp.where((positions(problem.nodes, 3) == observed) & (gap.tally > 0), gap.tally, -1)
        new_states = jnp.where(positions(problem.width, 2) == column, 0, new_states)
    log_weights = jnp.where(live, log_weights + total(terms), -jnp.inf)
    return Walkers(new_states, log_weights, jnp.maximum(fault, jnp.where(live, largest(words), 0)), cursors, record)
