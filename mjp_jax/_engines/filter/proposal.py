"""The rates at which particles jump, channel by channel, beside the model's own."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._backend.fusion import apart
from ..._backend.lanes import add_up, fused_total, positions
from ..problem.arrays import Family, Problem, Timeline
from ..problem.network import Member, NetworkState, map_family
from ..problem.rates import Exits, TableRates, When
from .gap import Gap
from .guide import Aim, Counts, Search, conditioned_tilt, search_rates
from .look_ahead import LookAhead


class Proposal(NamedTuple):
    guided: bool = False  # toward exact counts
    ahead: LookAhead | None = None  # toward all evidence
    effort: Int[Array, ""] | None = None  # only in the search for a first path
    thinning: bool = False  # adds the problem's virtual jumps, which change nothing
    patient: bool = False  # stops at the limit on jumps itself, and not when it looks sure to be passed
    mild: Bool[Array, ""] | bool = False  # makes the tilts of looking ahead grow linearly

    def steers(self, timeline: Timeline) -> bool:
        """By a guide, and not in a search, which keeps no weights."""
        return self.effort is None and (self.ahead is not None or (self.guided and timeline.aim is not None))

    def differs(self, problem: Problem, timeline: Timeline) -> bool:
        """From the model, in more than the jumps that would have been seen."""
        aims = timeline.aim is not None and (self.guided or any(family.tallies for family in problem.families))
        return aims or self.effort is not None or self.ahead is not None


def has_hazard(problem: Problem, timeline: Timeline) -> bool:
    return timeline.held is not None or any(
        family.observations.hazards is not None or family.is_watched for family in problem.families
    )


class Channels(NamedTuple):
    """Of the whole network: the reactions of a count node, and the leaving of a finite one, or else its targets."""

    rates: Float[Array, "channels particles lanes"]  # the model's, without the jumps that would have been seen
    proposed: Float[Array, "channels particles lanes"]
    hazard: Float[Array, "particles lanes"]  # of those jumps, and of any events


def channel_exits(member: Member, when: When) -> Exits:
    """A table's jumps are one channel, unless evidence tells them apart."""
    return member.exits(when) if member.family.kinds is None else member.exits(when).by_channel()


def join(parts: Iterable[Array]) -> Array:
    """From each family's [member, channel, ...] to the network's channels."""
    return jnp.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])


def by_family(problem: Problem, by_channel: Array) -> Iterator[tuple[Family, Array]]:
    """The inverse of `join`."""
    first = 0
    for family in problem.families:
        rates, members = family.rates, len(family.nodes)
        channels = rates.channels if not isinstance(rates, TableRates) else 1 if family.kinds is None else family.states
        yield family, by_channel[first : first + members * channels].reshape(members, channels, *by_channel.shape[1:])
        first += members * channels


def propose(
    problem: Problem,
    gap: Gap,
    proposal: Proposal,
    states: NetworkState,
    when: When,
    tick: Int[Array, "particles lanes"],
    tilt: Float[Array, "channels particles lanes"] | None,
) -> Channels:
    of_member = functools.partial(_of_member, gap, proposal, when, tick)
    if tilt is None:
        parts = [map_family(family, of_member, states) for family in problem.families]
    else:
        parts = [map_family(family, of_member, states, own) for family, own in by_family(problem, tilt)]
    rates, proposed, hazards = zip(*parts, strict=True)
    return Channels(join(rates), join(proposed), add_up(map(fused_total, hazards)))


def _of_member(
    gap: Gap, proposal: Proposal, when: When, tick: Array, member: Member, tilt: Array | None = None
) -> Channels:
    bounds, aim = channel_exits(member, when).bounds, gap.aim(member, tick)
    rates = jnp.broadcast_to(bounds, (len(bounds), *tick.shape))
    proposed = rates if tilt is None else apart(rates * tilt)
    changes, columns = member.family.rates.changes, list(member.family.aimed)
    if changes is not None and columns and gap.timeline.aim is not None:
        counts = Counts(changes[:, columns], *(tuple(each[i] for i in columns) for each in (member.state, aim.state)))
    else:
        counts = None
    if proposal.guided and counts is not None:
        onward = proposed if tilt is not None else (rates + _rates_on_arrival(member, when, aim)) / 2
        proposed = apart(proposed * conditioned_tilt(counts, onward, aim.time_left))
    if proposal.effort is not None:
        search = Search(proposal.effort, gap.particle, gap.stream.branch(2))
        bold = search_rates(counts, rates, member.state, aim, member.node, search)
        proposed = jnp.where(proposal.effort > 0, bold, proposed)
    possible = rates
    if member.family.kinds is not None:
        possible, proposed = _silenced(gap, proposal, member, aim, rates, proposed)
    if gap.timeline.held is not None:
        possible, proposed = (jnp.where(gap.held(member), 0, each) for each in (possible, proposed))
    hazard = member.family.observations.hazard(member.index, member.state) + fused_total(rates - possible)
    return Channels(possible, proposed, hazard)


def _rates_on_arrival(member: Member, when: When, aim: Aim) -> Float[Array, "channels particles lanes"]:
    there = tuple(jnp.where(wanted >= 0, wanted, count) for wanted, count in zip(aim.state, member.state, strict=True))
    return jnp.maximum(jnp.nan_to_num(member._replace(state=there).exits(when).bounds, posinf=0), 0)


def _silenced(gap: Gap, proposal: Proposal, member: Member, aim: Aim, rates: Array, proposed: Array) -> tuple:
    """The model's rates and the proposal's, without the jumps that evidence about jumps rules out."""
    kinds, unwatched = member.family.kinds, gap.unwatched(member, len(rates))
    assert kinds is not None
    wanted, first = unwatched, len(member.state) - len(kinds.gains)
    for gains, tally, goal in zip(kinds.gains, member.state[first:], aim.state[first:], strict=True):
        wanted &= (tally != goal) | (kinds.read(gains, member.state, positions(len(rates), 2)) == 0)
    if member.family.rates.smooth:
        # Their hazard would be an integral, so particles make such jumps and die of them. A search has no weights.
        return rates, jnp.where(wanted, proposed, rates * (proposal.effort is None or proposal.effort == 0))
    return jnp.where(unwatched, rates, 0), jnp.where(wanted, proposed, 0)
