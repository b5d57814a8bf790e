"""What `read_sbml` returns."""

import difflib
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import Numbers, Times, as_array, as_floats, is_traced, namespace
from .._spec.models.counts import ReactionNetwork
from . import laws
from .operators import Value
from .ranges import check_depth, needing_range
from .steps import STEPPING, epochs, untraced
from .symbols import is_whole
from .system import Reaction, System
from .terms import TIME, Term, complete, evaluate, find, leaf, substitute_all
from .wide import evaluate_widely

_MOST_LISTED = 30


def choices(name: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name."""
    known = list(known)
    near = [each for each in known if each.endswith(f".{name}")] or difflib.get_close_matches(name, known)
    listed = near if near and len(known) > _MOST_LISTED else list(dict.fromkeys([*near, *known]))[:_MOST_LISTED]
    return f"choose among {listed}"


class SBML:
    """A model that was read from an SBML file."""

    def __init__(self, system: System) -> None:
        self._system = system

    @property
    def species(self) -> list[str]:
        """The ids of the species, in the order of the counts."""
        return list(self._system.first_counts)

    @property
    def parameters(self) -> dict[str, float]:
        """The values in the file. A local parameter whose id is not unique is called "reaction.id"."""
        return dict(self._system.parameters)

    def model(self, values: Mapping[str, Numbers] | None = None) -> ReactionNetwork:
        """The network, with `values` in place of some parameters. They may be traced, as in the `build` of `fit`.

        A species' id among them replaces its first amount.
        """
        system, known = self._system, self._known(values)
        first = {name: self._first_count(name, known) for name in system.first_counts}
        changes = {each.name: row for each in system.reactions if any((row := self._changes(each, known)).values())}
        if not changes:
            raise ValueError("no <reaction> changes a count; add one, or check boundaryCondition on the species")
        reactions = [reaction for reaction in system.reactions if reaction.name in changes]
        steps = epochs(system.events, system.settings, [reaction.law for reaction in reactions], known)
        channels = laws.channels(reactions, steps)
        changing = {name for row in changes.values() for name in row}
        for channel in channels:
            laws.check_signs(channel, first, changing, known)
        names = [channel.reaction.name for channel in channels]
        return ReactionNetwork(
            [[changes[reaction].get(name, 0) for name in first] for reaction in names],
            laws.propensities(channels, self.species, known, self._usual(first)),
            list(first.values()),
            modulation=laws.modulation(channels, steps, known),
            species=self.species,
            reactions=names,
        )

    def evaluate(
        self, name: str, counts: Numbers, values: Mapping[str, Numbers] | None = None, *, time: Times | None = None
    ) -> Float[ArrayLike, "..."]:
        """A species' amount, a rule's value or a reaction's rate, at `counts[..., species]`, which may be traced.

        `time` is needed if the value depends on it. It and `values` broadcast against the leading axes of `counts`.
        """
        return self._evaluate([name], counts, values, time)[name]

    def _evaluate(
        self, names: Sequence[str], counts: Numbers, values: Mapping[str, Numbers] | None, time: Times | None
    ) -> dict[str, Value]:
        """Several at once, since rules build on each other."""
        system, counts = self._system, as_array(counts, "counts")
        if counts.shape[-1:] != (len(self.species),):
            raise ValueError(f"counts has shape {counts.shape}; give a last axis for the species {self.species}")
        terms, known = list(map(self._quantity, names)), self._known(values, scalar=False)
        if time is None and (changing := list(filter(self._changes_with_time, names))):
            raise ValueError(f"{changing[0]!r} changes with time; give time=")
        stepping = [term for term in terms if term.kinds & STEPPING]
        steps = epochs(system.events, system.settings, stepping, known) if stepping else []
        places = {name: place for place, name in enumerate(self.species)}
        known |= {count: counts[..., places[count.label]].astype(float) for count in find(terms, "count")}
        known[TIME] = as_floats(0 if time is None else time, "time")
        xp, found = namespace(counts, list(known.values())), dict[Term, Value]()
        for number, epoch in enumerate(steps or [None]):
            wanted = stepping if number else terms
            fixed = (
                wanted if epoch is None else list(map(complete, substitute_all(wanted, epoch.replacements, STEPPING)))
            )
            for term, value in zip(wanted, self._values_of(fixed, known), strict=True):
                found[term] = xp.where(known[TIME] >= epoch.start, value, found[term]) if epoch and number else value
        return {name: found[term] + xp.zeros(counts.shape[:-1]) for name, term in zip(names, terms, strict=True)}

    def _values_of(self, terms: Sequence[Term], known: Mapping[Term, Value]) -> list[Value]:
        wide = terms
        if is_traced(list(known.values())):
            usual = self._known(None)
            wide = needing_range(
                terms, known, self._usual({name: self._first_count(name, usual) for name in self.species})
            )
            for term in wide:
                check_depth(term, "a measured quantity", is_wide=True)
        values = {term: number.over() for term, number in zip(wide, evaluate_widely(wide, known), strict=True)}
        return evaluate(terms, {**known, **values})

    def _usual(self, first: Mapping[str, int]) -> dict[Term, Value]:
        return self._known(None) | {leaf("count", name): count for name, count in first.items()} | {TIME: 1.0}

    def __repr__(self) -> str:
        sizes = len(self.species), len(self._system.reactions), len(self.parameters)
        return "SBML({} species, {} reactions, {} parameters)".format(*sizes)

    def _quantity(self, name: str) -> Term:
        if name not in self._system.quantities:
            raise ValueError(f"the model has no id {name!r}; {choices(name, [*self.species, *self._system.ruled])}")
        return complete(self._system.quantities[name])

    def _changes_with_time(self, name: str) -> bool:
        return bool(self._quantity(name).kinds & (STEPPING | {"time"}))

    def _reported(self) -> list[str]:
        """The counts, and whatever rules make of them or of the time."""
        kinds = {name: self._system.quantities[name].kinds for name in self._system.ruled}
        varying = [name for name, own in kinds.items() if own - {"parameter"} and "missing" not in own]
        return list(dict.fromkeys([*self.species, *varying]))

    def _parameters_in_use(self, measured: Iterable[str]) -> list[str]:
        system = self._system
        roots = [*(reaction.law for reaction in system.reactions), *map(self._quantity, measured)]
        roots += [*system.settings.values(), *(term for each in system.events for term in each.assignments.values())]
        return [parameter.label for parameter in find(roots, "parameter")]

    def _own_name(self, given: str) -> str:
        system = self._system
        if (name := system.aliases.get(given, given)) in system.parameters or name in system.first_amounts:
            return name
        if name in system.places:
            raise ValueError(
                f"{system.places[name]}: only a parameter or a first amount that the file gives as a number can be "
                f"replaced, and not one that a rule or an initial assignment sets; {choices(name, system.parameters)}"
            )
        raise ValueError(f"the model has no parameter {given!r}; {choices(str(given), system.parameters)}")

    def _known(self, values: Mapping[str, Numbers] | None, scalar: bool = True) -> dict[Term, Value]:
        if values is not None and not isinstance(values, Mapping):
            raise ValueError(f"values must be a dict by name, like parameters, not {type(values).__name__}")
        own: dict[str, Value] = {}
        for given, value in (values or {}).items():
            name, value = self._own_name(given), as_floats(value, f"the value of {given!r}")
            if name in own:
                raise ValueError(f"the parameter {name!r} is given twice, also as {given!r}; keep one")
            if (scalar and value.ndim) or (not is_traced(value) and np.isnan(value).any()):
                raise ValueError(f"the value of {given!r} must be one number, not {value}")
            own[name] = value
        in_file = {name: np.float64(value) for name, value in (self.parameters | self._system.first_amounts).items()}
        return {leaf("parameter", name): value for name, value in (in_file | own).items()}

    def _first_count(self, species: str, known: Mapping[Term, Value]) -> int:
        amount = untraced(self._system.first_counts[species], known, f"the first count of {species!r}")
        if not (amount >= 0 and is_whole(amount)):
            raise ValueError(
                f"{self._system.places[species]}: its initial amount is {amount:.12g}, but a count is a whole number "
                "from 0 to 2**31 - 1; convert amounts, or concentrations times sizes, to numbers of molecules"
            )
        return round(amount)

    def _changes(self, reaction: Reaction, known: Mapping[Term, Value]) -> dict[str, int]:
        row = {}
        for species, term in reaction.changes.items():
            change = untraced(term, known, f"a stoichiometry of {reaction.name!r}")
            if not is_whole(change):
                raise ValueError(
                    f"{reaction.place}: it changes {species!r} by {change:.12g}, but counts are whole; correct the "
                    "stoichiometry or the conversionFactor"
                )
            row[species] = round(change)
        sums = self._system.sums.items()
        return row | {name: sum(parts.get(each, 0) * change for each, change in row.items()) for name, parts in sums}
