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
from .ranges import PROBED_COUNTS, PROBES, check_depth, guarded, needing_range
from .steps import Epoch
from .system import MOST_REACTIONS, Reaction
from .terms import ONE, ZERO, Term, complete, evaluate, find, in_order, leaf, split
from .wide import Wide, evaluate_widely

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
    units: Int[ArrayLike, " constants"]  # exponents of two, which are 0 for the constants of the `plain` laws
    constant_terms: tuple[Term, ...] = eqx.field(static=True)
    laws: tuple[Term, ...] = eqx.field(static=True)
    plain: tuple[Term, ...] = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, counts: Int[Array, " species"]) -> Float[ArrayLike, " reactions"]:
        xp = namespace(self.constants, counts)
        known = dict(zip(self.constant_terms, xp.asarray(self.constants), strict=True))
        known |= zip((leaf("count", name) for name in self.species), xp.asarray(counts, float), strict=True)
        rates = dict(zip(self.plain, evaluate(self.plain, known), strict=True))
        if others := [law for law in self.laws if law not in rates]:
            used, units = set(_constants_in(others)), zip(self.constant_terms, xp.asarray(self.units), strict=True)
            known |= {term: Wide.of(known[term], unit) for term, unit in units if term in used}
            rates |= zip(others, (rate.over() for rate in evaluate_widely(others, known)), strict=True)
        return xp.stack(xp.broadcast_arrays(*(rates[law] for law in self.laws)))


def _constants_in(laws: Sequence[Term]) -> list[Term]:
    return [each for each in in_order(laws, lambda term: "count" in term.kinds) if "count" not in each.kinds]


def _values(terms: Sequence[Term], known: Mapping[Term, Value]) -> list[Value]:
    """Widely, where that takes no compilation."""
    if is_traced([known[parameter] for parameter in find(terms, "parameter")]):
        return evaluate(terms, known)
    return [number.over() for number in evaluate_widely(terms, known)]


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


def propensities(
    channels: Sequence[Channel], species: Sequence[str], known: Mapping[Term, Value], usual: Mapping[Term, Value]
) -> Propensities:
    """`usual` is as for `needing_range`."""
    laws = tuple(channel.law for channel in channels)
    # A law that is one constant times counts has no value on the way that could be out of range.
    wide = needing_range([law for law in laws if not _is_mass_action(law)], known, usual)
    plain = tuple(dict.fromkeys(law for law in laws if law not in wide))
    terms = _constants_in(wide)
    numbers = dict(zip(terms, evaluate_widely(terms, known), strict=True))
    values, units = {term: own.over(own.unit) for term, own in numbers.items()}, {t: n.unit for t, n in numbers.items()}
    for channel in channels:
        check_depth(channel.law, channel.reaction.place, is_wide=channel.law in wide)
        if channel.law in wide:
            continue
        own = _values(terms := _constants_in([channel.law]), known)
        _check_range(own, channel.reaction.place)
        own = own if _is_mass_action(channel.law) else list(map(guarded, terms, own))
        values |= zip(terms, own, strict=True)
        units |= dict.fromkeys(terms, 0)
    terms = [term for term in _constants_in(laws) if term.operator != "number"]
    arrays = [namespace(own := [each[term] for term in terms]).asarray(own, float) for each in (values, units)]
    return Propensities(arrays[0], arrays[1].astype(np.int32), tuple(terms), laws, plain, tuple(species))


def _is_mass_action(law: Term) -> bool:
    factors = law.arguments if law.operator == "product" else [law]
    return all(each.operator == "count" or "count" not in each.kinds for each in factors)


def modulation(channels: Sequence[Channel], epochs: Sequence[Epoch], known: Mapping[Term, Value]) -> Piecewise | None:
    if all(factor is ONE for channel in channels for factor in channel.factors):
        return None
    columns = [_values(channel.factors, known) for channel in channels]
    for channel, column in zip(channels, columns, strict=True):
        _check_range(column, channel.reaction.place)
        for epoch, factor in zip(epochs, column, strict=True):
            if not is_traced(factor) and not 0 <= factor < np.inf:
                raise ValueError(
                    f"{channel.reaction.place}: from time {epoch.start:g}, its law has the factor {float(factor):g}; "
                    "keep rates finite and not negative"
                )
            if not is_traced(factor) and factor > float(jnp.finfo(jnp.result_type(float)).max) ** 0.6:
                raise ValueError(
                    f"{channel.reaction.place}: from time {epoch.start:g}, its law has the factor {float(factor):.3g}, "
                    f"beside which the rest is too small for float{float_bits()}; rescale the units, or turn on float64"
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
            count: np.append(own, random.choice(PROBED_COUNTS if count.label in changing else [own], PROBES))
            for count, own in first.items()
        }
        if (negative := np.atleast_1d(_values([channel.law], {**known, **probes})[0] < 0)).any():
            where = min(np.flatnonzero(negative), key=lambda probe: sum(own[probe] for own in probes.values()))
            raise ValueError(
                f"{place}: it is reversible, and its law can go negative"
                f"{_at({count: own[where] for count, own in probes.items()})}; a net rate does not say how often each "
                'direction fires, so split it into two reactions with reversible="false"'
            )
    factor, rate = _values([channel.factors[0], channel.law], {**known, **first})
    if factor != 0 and not 0 <= (rate := rate * factor) < np.inf:
        raise ValueError(
            f"{place}: its law is {float(rate):g} at the start{_at(first)}; a rate must be finite and not negative, so "
            "check its parameters, or split a net rate into two reactions"
        )
