"""What each id of a model stands for: at the start, and as it runs."""

import collections
from collections.abc import Callable, Iterator

import libsbml
import numpy as np

from .document import place_of
from .mathml import Translator, dependencies_first
from .terms import ONE, TIME, ZERO, Term, divide, find, leaf, number, substitute, times, with_switches

_Definitions = dict[str, Term]


def is_whole(values: float | np.ndarray) -> np.ndarray:
    """Up to the rounding of a concentration times a size, and within the range of a count."""
    with np.errstate(invalid="ignore"):
        return np.isclose(values, np.round(values), rtol=1e-10, atol=0) & (np.abs(values) < 2**31)


def participants(reaction: libsbml.Reaction) -> Iterator[tuple[libsbml.SpeciesReference, int]]:
    """With the sign of their change."""
    yield from ((reference, -1) for reference in reaction.getListOfReactants())
    yield from ((reference, 1) for reference in reaction.getListOfProducts())


def _amount(species: str) -> str:
    """A name for a species' amount that no id can be. The id itself may stand for the concentration."""
    return f"amount of {species}"


def _name(name: str) -> Term:
    return leaf("name", name)


def _missing(element: libsbml.SBase, what: str, name: str | None = None) -> Term:
    return leaf("missing", f"{place_of(element, name)}: it has no {what}, which the model needs; give one")


def _elements(model: libsbml.Model) -> dict[str, libsbml.SBase]:
    reactions = list(model.getListOfReactions())
    references = [each for reaction in reactions for each, _ in participants(reaction) if each.isSetId()]
    lists = (model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters())
    elements: dict[str, libsbml.SBase] = {}
    for element in [*model.getListOfFunctionDefinitions(), *lists[0], *lists[1], *lists[2], *reactions, *references]:
        if (other := elements.setdefault(element.getId(), element)) is not element:
            raise ValueError(f"{place_of(element)}: line {other.getLine()} has the same id; rename one")
    return {name: each for name, each in elements.items() if not isinstance(each, libsbml.FunctionDefinition)}


def _resolve(definitions: _Definitions, finish: Callable[[str, Term], Term]) -> dict[Term, Term]:
    needs = {name: [each.label for each in find([term], "name")] for name, term in definitions.items()}
    resolved: dict[Term, Term] = {}
    for name in dependencies_first(needs, "rules, initial assignments or laws"):
        resolved[_name(name)] = finish(name, substitute(definitions[name], resolved, {"name"}))
    return resolved


class Symbols:
    def __init__(self, model: libsbml.Model) -> None:
        self.elements = _elements(model)
        self.parameters: dict[str, float] = {}
        self.first_amounts: dict[str, float] = {}  # of the species for which the file gives a number
        self.aliases: dict[str, str] = {}  # "reaction.name" of the local parameters that go by their bare name
        self._model, self._translator = model, Translator(model, self.elements)
        self.rules = self._assignments(model.getListOfRules(), {})
        assigned = self.rules | self._assignments(model.getListOfInitialAssignments(), self.rules)
        self.reacting = self._reacting_species()

        species = [each.getId() for each in model.getListOfSpecies()]
        first = {name: self._declared(each) for name, each in self.elements.items() if name not in assigned}
        first |= {_amount(name): self._declared_amount(self.elements[name]) for name in species}
        first |= self._laws() | self._defined_by(assigned)
        self._replaceable = {_amount(name): name for name in species if name not in self.rules}
        self._first = _resolve(first, self._at_start)

        self.counted = [name for name in species if name in self.reacting or self._is_fixed_count(name)]
        changing = {_amount(name): leaf("count", name) for name in self.counted}
        targets = (
            each.getVariable() for event in model.getListOfEvents() for each in event.getListOfEventAssignments()
        )
        changing |= {name: leaf("setting", name) for name in targets if name in first and name not in self.rules}
        derived = [*self._defined_by(self.rules), *species, *(each.getId() for each in model.getListOfReactions())]
        now = {name: self.first(name) for name in first} | {name: first[name] for name in derived} | changing
        self._now = _resolve(now, lambda _, term: term)

    def first(self, name: str) -> Term:
        return self._first[_name(name)]

    def first_amount(self, species: str) -> Term:
        return self.first(_amount(species))

    def now(self, name: str) -> Term:
        return with_switches(self._now[_name(name)])

    def amount(self, species: str) -> Term:
        return self.now(_amount(species))

    def formula(self, holder: libsbml.SBase | None, place: str) -> Term:
        return with_switches(substitute(self._translator.formula(holder, place), self._now, {"name"}))

    def stoichiometry(self, reference: libsbml.SpeciesReference) -> Term:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath(), place_of(reference, reference.getSpecies()))
        return self.now(reference.getId()) if reference.isSetId() else self._declared(reference)

    def _assignments(self, elements: libsbml.ListOf, taken: _Definitions) -> _Definitions:
        assigned: _Definitions = {}
        for element in elements:
            name = element.getVariable() if isinstance(element, libsbml.Rule) else element.getSymbol()
            place = place_of(element, name)
            if name not in self.elements or isinstance(self.elements[name], libsbml.Reaction):
                raise ValueError(f"{place}: there is no such species, parameter or compartment; correct the name")
            if name in assigned or name in taken:
                raise ValueError(f"{place}: another rule or initial assignment sets it too; remove one")
            assigned[name] = self._translator.formula(element, place)
        return assigned

    def _reacting_species(self) -> set[str]:
        reacting = set()
        for reaction in self._model.getListOfReactions():
            for name in (reference.getSpecies() for reference, _ in participants(reaction)):
                if not isinstance(species := self.elements.get(name), libsbml.Species):
                    raise ValueError(f"{place_of(reaction)}: there is no species {name!r}; declare it, or correct it")
                if species.getBoundaryCondition():
                    continue
                if species.getConstant() or name in self.rules:
                    raise ValueError(
                        f"{place_of(reaction)}: it changes the species {name!r}, which is constant or set by a rule; "
                        'give that boundaryCondition="true"'
                    )
                reacting.add(name)
        return reacting

    def _is_fixed_count(self, species: str) -> bool:
        amount = self.first_amounts.get(species, -1.0)
        return bool(amount >= 0 and is_whole(amount))

    def _size(self, species: libsbml.Species) -> Term:
        name = species.getCompartment()
        if not isinstance(self.elements.get(name), libsbml.Compartment):
            raise ValueError(f"{place_of(species)}: there is no compartment {name!r}; declare it, or correct it")
        return _name(name)

    def _scale(self, species: libsbml.Species) -> Term:
        """The amount that one unit of its id stands for."""
        size = self._size(species)
        is_point = self.elements[size.label].getSpatialDimensionsAsDouble() == 0
        return ONE if species.getHasOnlySubstanceUnits() or is_point else size

    def _declared_amount(self, species: libsbml.Species) -> Term:
        if species.isSetInitialAmount() and species.isSetInitialConcentration():
            raise ValueError(f"{place_of(species)}: it has both an initial amount and a concentration; remove one")
        if species.isSetInitialConcentration():
            return times(number(species.getInitialConcentration()), self._size(species))
        is_set = species.isSetInitialAmount()
        return number(species.getInitialAmount()) if is_set else _missing(species, "initial amount")

    def _parameter(self, element: libsbml.Parameter, name: str) -> Term:
        if not element.isSetValue() or np.isnan(element.getValue()):
            return _missing(element, "value")
        self.parameters[name] = element.getValue()
        return leaf("parameter", name)

    def _declared(self, element: libsbml.SBase) -> Term:
        if isinstance(element, libsbml.Parameter):
            return self._parameter(element, element.getId())
        if isinstance(element, libsbml.Species):
            return divide(_name(_amount(element.getId())), self._scale(element))
        if isinstance(element, libsbml.Compartment):
            return number(element.getSize()) if element.isSetSize() else _missing(element, "size")
        if isinstance(element, libsbml.SpeciesReference):
            if element.getLevel() == 2 or element.isSetStoichiometry():
                return number(element.getStoichiometry() / element.getDenominator())
            return _missing(element, "stoichiometry", element.getSpecies())
        return _missing(element, "<kineticLaw>")

    def _defined_by(self, assignments: _Definitions) -> _Definitions:
        definitions = dict(assignments)
        for name, term in assignments.items():
            if isinstance(species := self.elements[name], libsbml.Species):
                definitions[_amount(name)] = times(term, self._scale(species))
                definitions[name] = term if name in self.rules else self._declared(species)
        return definitions

    def _laws(self) -> _Definitions:
        """A local parameter goes by its bare name, unless that is another's too."""
        laws = {
            each.getId(): each.getKineticLaw() for each in self._model.getListOfReactions() if each.isSetKineticLaw()
        }
        own = {name: list(map(law.getParameter, range(law.getNumParameters()))) for name, law in laws.items()}
        uses = collections.Counter([*self.elements, *(each.getId() for listed in own.values() for each in listed)])
        terms = {}
        for reaction, law in laws.items():
            local: _Definitions = {}
            for parameter in own[reaction]:
                bare, full = parameter.getId(), f"{reaction}.{parameter.getId()}"
                if bare in local:
                    raise ValueError(f"{place_of(parameter)}: its reaction has two of this id; remove one")
                self.aliases[full] = bare if uses[bare] == 1 else full
                local[bare] = self._parameter(parameter, self.aliases[full])
            terms[reaction] = self._translator.formula(law, place_of(self.elements[reaction]), local)
        return terms

    def _at_start(self, name: str, term: Term) -> Term:
        term = substitute(term, {TIME: ZERO}, {"time"})
        if name not in self._replaceable or term.operator != "number":
            return term
        self.first_amounts[self._replaceable[name]] = term.label
        return leaf("parameter", self._replaceable[name])
