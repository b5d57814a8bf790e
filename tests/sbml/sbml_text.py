"""Small SBML models, written as text."""

import libsbml
import numpy as np

import mjp_jax as mjp

NAMESPACES = {
    (2, 1): "level2",
    (2, 4): "level2/version4",
    (3, 1): "level3/version1/core",
    (3, 2): "level3/version2/core",
}


def math(formula):
    """From infix, or from MathML if it starts with a tag."""
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("\n")[2]


def tag(name, body="", /, **attributes):
    """An attribute of None is left out."""
    given = {key: str(value).lower() if isinstance(value, bool) else value for key, value in attributes.items()}
    text = "".join(f' {key}="{value}"' for key, value in given.items() if value is not None)
    return f"<{name}{text}>{body}</{name}>\n"


def listed(name, items):
    return tag(f"listOf{name}", "".join(items)) if items else ""


def species(name, amount=None, **attributes):
    usual = {"compartment": "cell", "hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    return tag("species", id=name, initialAmount=amount, **usual | attributes)


def parameter(name, value=None, constant=True):
    return tag("parameter", id=name, value=value, constant=constant)


def reaction(name, reactants, products, law, local=None, level=3, **attributes):
    """Each side is a dict of stoichiometries, or a list of tags."""

    def side(given):
        if not isinstance(given, dict):
            return given
        constant = True if level == 3 else None
        return [tag("speciesReference", species=key, stoichiometry=n, constant=constant) for key, n in given.items()]

    kind = "localParameter" if level == 3 else "parameter"
    own = listed(kind[0].upper() + kind[1:] + "s", [tag(kind, id=key, value=v) for key, v in (local or {}).items()])
    body = listed("Reactants", side(reactants)) + listed("Products", side(products))
    body += "" if law is None else tag("kineticLaw", math(law) + own)
    return tag("reaction", body, id=name, **{"reversible": False} | attributes)


def rule(variable, formula, kind="assignmentRule"):
    return tag(kind, math(formula), variable=variable)


def initial(symbol, formula):
    return tag("initialAssignment", math(formula), symbol=symbol)


def function(name, formula, annotation=""):
    return tag("functionDefinition", annotation + math(formula), id=name)


def event(name, trigger, sets, more="", level=3, starts_true=False, early_values=True):
    flags = {"initialValue": starts_true, "persistent": True} if level == 3 else {}
    assignments = [tag("eventAssignment", math(formula), variable=key) for key, formula in sets.items()]
    body = tag("trigger", math(trigger), **flags) + more + listed("EventAssignments", assignments)
    return tag("event", body, id=name, useValuesFromTriggerTime=early_values if level == 3 else None)


def document(law="k * X", version=(3, 2), size=1, root="", model=None, **lists):
    """By default, 10 of X decay at the rate k = 0.5. A list that is given replaces the default's."""
    parts = {
        "FunctionDefinitions": [],
        "UnitDefinitions": [],
        "Compartments": [tag("compartment", id="cell", size=size, constant=True)],
        "Species": [species("X", 10)],
        "Parameters": [parameter("k", 0.5, constant=False)],
        "InitialAssignments": [],
        "Rules": [],
        "Constraints": [],
        "Reactions": [reaction("decay", {"X": 1}, {}, law, level=version[0])],
        "Events": [],
    } | lists
    body = tag("model", "".join(listed(*pair) for pair in parts.items()), id="test", **model or {})
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml xmlns="http://www.sbml.org/sbml/{NAMESPACES[version]}" '
        f'level="{version[0]}" version="{version[1]}" {root}>\n{body}</sbml>\n'
    )


def write(folder, text):
    (path := folder / "model.xml").write_bytes(text.encode() if isinstance(text, str) else text)
    return path


def read(folder, *arguments, **parts):
    return mjp.read_sbml(write(folder, document(*arguments, **parts)))


def rates(model, counts, time=0.0):
    """By the name of the reaction, as the manual defines a Piecewise."""
    values = np.asarray(model.propensities(np.array(counts)))
    if (steps := model.modulation) is not None:
        values = values * np.array([np.ones_like(values), *steps.factors])[np.sum(steps.times <= time)]
    return {name: values[np.array(model.reactions) == name].sum() for name in model.reactions}
