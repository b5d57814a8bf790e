"""Kinetic laws as the propensities and the `Piecewise` factors of a network."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import float_bits, is_traced, namespace
from .._spec.modulation import Piecewise
from .operators import Value
from .steps import Epoch
from .system import MOST_REACTIONS, Reaction
from .terms import ONE, ZERO, Term, complete, evaluate, find, in_order, leaf, split

_PROBES, _PROBED_COUNTS = 1024, (0, 0, 1, 2, 3, 5, 10, 30, 100, 1e3, 1e4, 1e6, 1e9)
_ALWAYS = -1e30  # the first factors hold from any t_min


class Channel(NamedTuple):
    """A reaction of the network. An SBML reaction has several if its law changes by more than a factor."""

    reaction: Reaction
    law: Term
    factors: list[Term]  # by epoch


def channels(reactions: Sequence[Reaction], epochs: Sequence[Epoch]) -> list[Channel]:
    """The further channels of any reaction come last, so that the first keep the file's order."""
    first, further = [], []
    for reaction in reactions:
        laws = [complete(epoch.fix(reaction.law)) for epoch in epochs]
        parts = [(ONE, laws[0])] * len(laws) if len(set(laws)) == 1 else list(map(split, laws))
        forms = dict.fromkeys(form for factor, form in parts if factor is not ZERO) or [ONE]
        own = [Channel(reaction, form, [factor if its is form else ZERO for factor, its in parts]) for form in forms]
        first.append(own[0])
        further += own[1:]
        if len(first) + len(further) > MOST_REACTIONS:
            raise ValueError(
                f"{reaction.place}: with one for each form that a law takes, the reactions pass the limit of "
                f"{MOST_REACTIONS:,}; use fewer events"
            )
    return first + further


class Propensities(eqx.Module):
    """The parts without counts are an array, so that other values of the parameters need no new compilation."""

    constants: Float[ArrayLike, " constants"]
    constant_terms: tuple[Term, ...] = eqx.field(static=True)
    laws: tuple[Term, ...] = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, counts: Int[Array, " species"]) -> Float[ArrayLike, " reactions"]:
        xp = namespace(self.constants, counts)
        known = dict(zip(self.constant_terms, xp.asarray(self.constants), strict=True))
        known |= zip((leaf("count", name) for name in self.species), xp.asarray(counts, float), strict=True)
        return xp.stack(xp.broadcast_arrays(*evaluate(self.laws, known)))


def _check_range(values: Sequence[Value], place: str) -> None:
    limits = jnp.finfo(jnp.result_type(float))
    for value in values:
        if (
            not is_traced(value)
            and 0 < abs(value) < np.inf
            and not float(limits.tiny) <= abs(value) <= float(limits.max)
        ):
            raise ValueError(
                f"{place}: its law has the constant {float(value):.3g}, beyond the range of float{float_bits()}; "
                "rescale the units, or turn on float64"
            )


def propensities(channels: Sequence[Channel], species: Sequence[str], known: Mapping[Term, Value]) -> Propensities:
    constants: dict[Term, Value] = {}
    for channel in channels:
        terms = [
            each for each in in_order([channel.law], lambda term: "count" in term.kinds) if "count" not in each.kinds
        ]
        values = evaluate(terms, known)
        _check_range(values, channel.reaction.place)
        constants |= {term: value for term, value in zip(terms, values, strict=True) if term.operator != "number"}
    array = namespace(list(constants.values())).asarray(list(constants.values()), float)
    return Propensities(array, tuple(constants), tuple(channel.law for channel in channels), tuple(species))


def modulation(channels: Sequence[Channel], epochs: Sequence[Epoch], known: Mapping[Term, Value]) -> Piecewise | None:
    if all(factor is ONE for channel in channels for factor in channel.factors):
        return None
    columns = [evaluate(channel.factors, known) for channel in channels]
    for channel, column in zip(channels, columns, strict=True):
        _check_range(column, channel.reaction.place)
        for epoch, factor in zip(epochs, column, strict=True):
            if not is_traced(factor) and not 0 <= factor < np.inf:
                raise ValueError(
                    f"{channel.reaction.place}: from time {epoch.start:g}, its law has the factor {float(factor):g}; "
                    "keep rates finite and not negative"
                )
    return Piecewise([_ALWAYS, *(epoch.start for epoch in epochs[1:])], list(zip(*columns, strict=True)))


def _at(counts: Mapping[Term, Value]) -> str:
    return "".join(f", {count.label} = {float(value):.0f}" for count, value in counts.items()).replace(",", " at", 1)


def check_signs(
    channel: Channel, first_counts: Mapping[str, int], changing: set[str], known: Mapping[Term, Value]
) -> None:
    """A law is tried at the first counts, and a reversible one at many more. The samplers check all that they reach."""
    if is_traced([known[parameter] for parameter in find([channel.law, channel.factors[0]], "parameter")]):
        return
    counts, place = find([channel.law], "count"), channel.reaction.place
    first = {count: np.float64(first_counts[count.label]) for count in counts}
    if channel.reaction.reversible:
        random = np.random.default_rng(0)
        probes = {
            count: np.append(own, random.choice(_PROBED_COUNTS if count.label in changing else [own], _PROBES))
            for count, own in first.items()
        }
        if (negative := np.atleast_1d(evaluate([channel.law], {**known, **probes})[0] < 0)).any():
            where = min(np.flatnonzero(negative), key=lambda probe: sum(own[probe] for own in probes.values()))
            raise ValueError(
                f"{place}: it is reversible, and its law can go negative"
                f"{_at({count: own[where] for count, own in probes.items()})}; a net rate does not say how often each "
                'direction fires, so split it into two reactions with reversible="false"'
            )
    factor, rate = evaluate([channel.factors[0], channel.law], {**known, **first})
    if factor != 0 and not 0 <= (rate := rate * factor) < np.inf:
        raise ValueError(
            f"{place}: its law is {float(rate):g} at the start{_at(first)}; a rate must be finite and not negative, so "
            "check its parameters, or split a net rate into two reactions"
        )
