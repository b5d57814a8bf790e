"""A model as plain terms that need libSBML no more. Whatever a jump process cannot be is refused here."""

import dataclasses
from typing import NamedTuple

import libsbml
import numpy as np

from .document import place_of
from .steps import Event
from .symbols import Symbols, is_whole, participants
from .terms import ONE, Term, apply, complete, evaluate, find, is_linear, leaf, number, times

MOST_SPECIES, MOST_REACTIONS, MOST_EVENTS = 2_000, 2_000, 1_000


class Reaction(NamedTuple):
    name: str
    place: str
    law: Term
    changes: dict[str, Term]  # by species
    reversible: bool


@dataclasses.dataclass(frozen=True)
class System:
    parameters: dict[str, float]
    first_amounts: dict[str, float]  # those that may be replaced
    aliases: dict[str, str]
    first_counts: dict[str, Term]  # by species, in the order of the counts
    sums: dict[str, dict[str, int]]  # the counts that a rule makes of others, with their multiples
    reactions: list[Reaction]
    events: list[Event]
    settings: dict[Term, Term]  # with their first values
    quantities: dict[str, Term]  # every species' amount, and the value of every other id
    ruled: list[str]
    places: dict[str, str]
    notes: list[str]


def _refuse_unsupported(model: libsbml.Model) -> None:
    for listed, most in (
        (model.getListOfSpecies(), MOST_SPECIES),
        (model.getListOfReactions(), MOST_REACTIONS),
        (model.getListOfEvents(), MOST_EVENTS),
    ):
        if len(listed) > most:
            raise ValueError(f"{place_of(listed)}: it passes the limit of {most:,} entries; reduce the model")
    for rule in model.getListOfRules():
        if rule.isRate():
            raise ValueError(
                f"{place_of(rule, rule.getVariable())}: a rate rule is not supported, since counts change only by "
                "jumps; write it as reactions"
            )
        if rule.isAlgebraic():
            raise ValueError(f"{place_of(rule)}: an algebraic rule is not supported; solve it, as an assignment rule")
    for constraint in model.getListOfConstraints():
        raise ValueError(f"{place_of(constraint)}: a constraint is not supported, and would not be checked; remove it")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise ValueError(f'{place_of(reaction)}: a fast reaction is not supported; give it a rate and fast="false"')
    for event in model.getListOfEvents():
        if event.isSetDelay():
            raise ValueError(f"{place_of(event)}: a <delay> is not supported; add it to the time in the trigger")
        for name in (assignment.getVariable() for assignment in event.getListOfEventAssignments()):
            if model.getParameter(name) is None or model.getRuleByVariable(name) is not None:
                raise ValueError(
                    f"{place_of(event)}: it sets {name!r}, but an event may set only a parameter that has no rule; "
                    "remove it, or run the stretches before and after it apart"
                )


def _limited(term: Term, allowed: set[str], problem: str) -> Term:
    """`problem` has a gap for what the term should not depend on."""
    for kind in sorted(complete(term).kinds - allowed - {"parameter"}):
        culprit = "the time" if kind in ("time", "switch") else repr(find([term], kind)[0].label)
        raise ValueError(problem.replace("{}", culprit))
    return term


def _event(event: libsbml.Event, symbols: Symbols) -> Event:
    place, trigger = place_of(event), event.getTrigger()
    condition = _limited(
        symbols.formula(trigger, place),
        {"switch"},
        f"{place}: its trigger depends on {{}} in a way that is not supported; only events at fixed times are, as "
        "with time >= 10",
    )
    assignments = {}
    for assignment in event.getListOfEventAssignments():
        name = assignment.getVariable()
        if leaf("setting", name) in assignments:
            raise ValueError(f"{place}: it sets {name!r} twice; remove one assignment")
        assignments[leaf("setting", name)] = _limited(
            symbols.formula(assignment, place),
            {"setting", "switch", "time"},
            f"{place}: it sets {name!r} from the count of {{}}, which is not supported; use numbers and parameters",
        )
    starts_true = event.getLevel() == 2 or trigger.getInitialValue()
    return Event(place, condition, starts_true, not event.getUseValuesFromTriggerTime(), assignments)


def _conversion(model: libsbml.Model, species: libsbml.Species, symbols: Symbols) -> Term:
    name = species.getConversionFactor() or model.getConversionFactor()
    if name and model.getParameter(name) is None:
        raise ValueError(f"{place_of(species)}: its conversionFactor {name!r} is not a parameter; declare it")
    return symbols.now(name) if name else ONE


def _reaction(reaction: libsbml.Reaction, model: libsbml.Model, symbols: Symbols) -> Reaction:
    place, parts = place_of(reaction), dict[str, list[Term]]()
    for reference, sign in participants(reaction):
        if (name := reference.getSpecies()) in symbols.reacting:
            parts.setdefault(name, []).append(times(number(sign), symbols.stoichiometry(reference)))
    changes = {
        name: _limited(
            times(apply("plus", *own), _conversion(model, symbols.elements[name], symbols)),
            set(),
            f"{place}: the stoichiometry of {name!r} varies with {{}}, which is not supported; make it constant",
        )
        for name, own in parts.items()
    }
    law = _limited(
        symbols.now(reaction.getId()),
        {"count", "setting", "switch"},
        f"{place}: its <kineticLaw> depends on {{}} other than by steps at fixed times, which is not supported; use "
        "events, or conditions such as time < 10",
    )
    return Reaction(reaction.getId(), place, law, changes, reaction.getReversible())


def _multiples(amount: Term) -> dict[str, int] | None:
    """Of the counts in an amount that is itself always a count, such as a total of bound and free forms."""
    if amount.kinds != {"count"} or not is_linear(amount, "count"):
        return None
    counts = find([amount], "count")
    (values,) = evaluate([amount], dict(zip(counts, np.eye(len(counts), len(counts) + 1, 1), strict=True)))
    parts = np.append(values[0], values[1:] - values[0])
    if not (is_whole(parts) & (parts >= 0)).all():
        return None
    return {count.label: round(multiple) for count, multiple in zip(counts, parts[1:], strict=True)}


def _notes_on_units(model: libsbml.Model) -> list[str]:
    """Files of counts often leave the unit at Level 2's default, the mole, so only a stated unit is remarked on."""
    default = model.getSubstanceUnits() or ("substance" if model.getUnitDefinition("substance") else "item")
    for species in model.getListOfSpecies():
        unit = species.getSubstanceUnits() or default
        definition = model.getUnitDefinition(unit)
        if definition is None:
            is_count = unit in ("item", "dimensionless", "substance")
        else:
            is_count = all(
                (part.isItem() or part.isDimensionless()) and (part.getScale(), part.getMultiplier()) == (0, 1)
                for part in definition.getListOfUnits()
            )
        if not is_count:
            return [
                f"{place_of(species)}: its unit is {unit!r}, and each such unit is counted as one molecule; if that is "
                "not meant, convert the model to the unit 'item'"
            ]
    return []


def read_system(document: libsbml.SBMLDocument) -> System:
    model = document.getModel()
    _refuse_unsupported(model)
    symbols = Symbols(model)
    events = [_event(event, symbols) for event in model.getListOfEvents()]
    reactions = [_reaction(reaction, model, symbols) for reaction in model.getListOfReactions()]
    amounts = {each.getId(): symbols.amount(each.getId()) for each in model.getListOfSpecies()}
    sums = {name: own for name, term in amounts.items() if name in symbols.rules and (own := _multiples(term))}
    counted = {*symbols.counted, *sums}
    return System(
        symbols.parameters,
        symbols.first_amounts,
        symbols.aliases,
        {name: complete(symbols.first_amount(name)) for name in amounts if name in counted},
        sums,
        reactions,
        events,
        {setting: symbols.first(setting.label) for event in events for setting in event.assignments},
        {name: amounts.get(name) or symbols.now(name) for name in symbols.elements},
        list(symbols.rules),
        {name: place_of(element) for name, element in symbols.elements.items()},
        _notes_on_units(model),
    )
