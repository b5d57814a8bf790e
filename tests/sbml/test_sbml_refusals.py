"""Whatever is not supported is refused by name and element, and a file is only data."""

import gzip
import sys

import numpy as np
import pytest
from helpers import run_python
from sbml_text import (
    document,
    event,
    function,
    initial,
    math,
    parameter,
    rates,
    reaction,
    read,
    rule,
    species,
    tag,
    write,
)

import mjp_jax as mjp
from mjp_jax._cli.main import main
from mjp_jax._sbml import document as limits

TWO = [species("X", 10), species("Y", 0)]
SETTINGS = [parameter("k", 1, False), parameter("j", 1, False)]
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
RANDOM = '<annotation><distribution xmlns="http://sbml.org/annotations/distribution" definition="normal"/></annotation>'
VARYING = tag("speciesReference", id="n", species="X", constant=False)


def one_event(trigger="time >= 1", sets=None, more=""):
    return {"Events": [event("dose", trigger, sets or {"k": "2"}, more)]}


def one_reaction(reactants=None, law="k * X", **attributes):
    return {"Reactions": [reaction("r", reactants or {"X": 1}, {"Y": 1}, law, **attributes)], "Species": TWO}


REFUSED = {
    "<event> 'dose': it sets 'X'": one_event(sets={"X": "5"}),
    "<event> 'dose': it sets 'cell'": one_event(sets={"cell": "5"}),
    "<event> 'dose': its trigger depends on 'X'": one_event("X > 20"),
    "<event> 'dose': its trigger depends on 'k'": one_event("time > k"),
    "<event> 'dose': its trigger depends on the time": one_event("sin(time) > 0"),
    "<event> 'dose': it sets 'k' from the count of 'X'": one_event(sets={"k": "X"}),
    "<event> 'dose': a <delay>": one_event(more=tag("delay", math("1"))),
    "<reaction> 'decay': from time 1, its law has the factor -2": one_event(sets={"k": "-2"}),
    "<event> 'a': it and .* 'b' both fire at time 1 and use 'k'": {
        "Events": [event(name, "time >= 1", {"k": value}) for name, value in ("a1", "b2")]
    },
    "<event> 'b': it and .* 'a' both fire at time 1 and use 'k'": {
        "Parameters": SETTINGS,
        "Events": [event("a", "time >= 1", {"k": "2"}), event("b", "time >= 1", {"j": "k"}, early_values=False)],
    },
    "<rateRule> 'k': a rate rule": {"Rules": [rule("k", "1", "rateRule")]},
    "<algebraicRule>: an algebraic rule": {"Rules": [rule(None, "k - 1", "algebraicRule")]},
    "<constraint>": {"Constraints": [tag("constraint", math("X < 20"))]},
    "<reaction> 'r': a fast reaction": one_reaction(fast=True) | {"version": (3, 1)},
    "<reaction> 'r': it is reversible, and its law can go negative at X = 0, Y = 1": one_reaction(
        law="k * X - Y", reversible=True
    ),
    "<reaction> 'r': it is reversible": one_reaction(law="k * X - 1e-4 * Y", level=2, reversible=None)
    | {"version": (2, 4)},
    "<reaction> 'r': its law is -5 at the start at X = 10": one_reaction(law="k * X - 10"),
    "<reaction> 'r': its law is nan": one_reaction(law="piecewise(1, X < 5)"),
    "<reaction> 'r': it has no <kineticLaw>": one_reaction(law=None),
    "<reaction> 'r': it changes 'X' by -0.5": one_reaction({"X": 0.5}),
    "<reaction> 'r': there is no species 'Z'": one_reaction({"Z": 1}),
    "<speciesReference> 'X': it has no stoichiometry": one_reaction({"X": None}),
    "<reaction> 'r': the stoichiometry of 'X' varies with 'Y'": one_reaction([VARYING]) | {"Rules": [rule("n", "Y")]},
    "<reaction> 'decay': 'delay' is not supported": {"law": "delay(X, 1)"},
    "<reaction> 'decay': 'rateOf' is not supported": {"law": "rateOf(X)"},
    "<reaction> 'decay': its <kineticLaw> depends on the time": {"law": "k * X * exp(-time)"},
    "<reaction> 'decay': the name 'q' is not defined": {"law": "q * X"},
    "<reaction> 'decay': the function 'open' is not defined": {"law": "open(X)"},
    "<reaction> 'decay': <divide> cannot take 1": {"law": "<apply><divide/><ci>X</ci></apply>"},
    "<reaction> 'decay': its law has the constant 1e-50": {"law": "1e-50 * X"},
    "<reaction> 'decay': it changes the species 'X', which is constant or set": {"Rules": [rule("X", "1")]},
    "'f' takes 1 arguments, not 2": {"law": "f(X, k)", "FunctionDefinitions": [function("f", "lambda(x, x)")]},
    "<functionDefinition> 'f': a random draw": {
        "law": "f(X)",
        "FunctionDefinitions": [function("f", "lambda(x, x)", RANDOM)],
    },
    r"cycle \(f -> f\)": {"FunctionDefinitions": [function("f", "lambda(x, f(x))")]},
    r"cycle \((k -> j -> k|j -> k -> j)\)": {"Parameters": SETTINGS, "Rules": [rule("k", "j"), rule("j", "k")]},
    "<initialAssignment> 'k': another rule": {"Rules": [rule("k", "1")], "InitialAssignments": [initial("k", "2")]},
    "<parameter> 'k': it has no value": {"Parameters": [parameter("k")]},
    "<parameter> 'X': line .* has the same id": {"Parameters": [parameter("X", 1)]},
    "<compartment> 'cell': it has no size": {"size": None, "Species": [species("X", 1, hasOnlySubstanceUnits=False)]},
    "<species> 'X': it has no initial amount": {"Species": [species("X")]},
    "<species> 'X': its initial amount is 2.5": {"Species": [species("X", 2.5)]},
    "<species> 'X': its initial amount is 1e-15": {"Species": [species("X", 1e-15)]},
    "<species> 'X': its initial amount is -1": {"Species": [species("X", -1)]},
    "<species> 'X': its initial amount is 3000000000": {"Species": [species("X", 3e9)]},
    "no <reaction> changes a count": {"Species": [species("X", 1, boundaryCondition=True)]},
    "not valid SBML.*integer": {"law": '<cn type="integer">10000000000000000000000</cn>'},
    "requires the package 'comp'": {"root": COMP},
    "not valid SBML": {"Species": [species("=cmd()", 1)]},
    "not valid SBML.*<python>": {"law": "<apply><python/><ci>X</ci></apply>"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_by_name_and_element(tmp_path, message):
    with pytest.raises(ValueError, match=f"model.xml: .*{message}"):
        read(tmp_path, **REFUSED[message])


def test_a_package_that_only_draws_is_no_obstacle(tmp_path):
    layout = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false"'
    assert read(tmp_path, root=layout).species == ["X"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"kk": 1}, r"no parameter 'kk'; choose among \['k'\]"),
        ({"k": [1, 2]}, "must be one number"),
        ({"k": np.nan}, "must be one number"),
        ({"k": "fast"}, "must be numbers"),
        ({"k": -1}, "'decay': its law is -10"),
        ({"X": 0.5}, "its initial amount is 0.5"),
        ([1.0], "must be a dict"),
    ],
)
def test_bad_values(tmp_path, values, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path).model(values)


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE sbml [<!ENTITY rate SYSTEM "{}">]>',
        '<!DOCTYPE sbml SYSTEM "{}">',
        '<!DOCTYPE sbml [<!ENTITY a "7"><!ENTITY rate "&a;&a;&a;">]>',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_no_entity_is_followed(tmp_path, monkeypatch, doctype, encoding):
    (other := tmp_path / "other.txt").write_text("7")
    text = document("<cn>&rate;</cn>").replace("\n", "\n" + doctype.format(other.as_uri()), 1)
    monkeypatch.setattr(limits.libsbml, "readSBMLFromString", lambda _: pytest.fail("libSBML saw the text"))
    with pytest.raises(ValueError, match="line 2: a DOCTYPE can declare an entity"):
        mjp.read_sbml(write(tmp_path, text.encode(encoding)))


def test_no_other_file_is_included(tmp_path):
    (other := tmp_path / "other.xml").write_text(parameter("k", 1))
    include = f'<include xmlns="http://www.w3.org/2001/XInclude" href="{other.as_uri()}"/>'
    with pytest.raises(ValueError, match="<include> is an outside reference"):
        read(tmp_path, Parameters=[include])


def nested(depth):
    return "<apply><abs/>" * depth + "<ci>X</ci>" + "</apply>" * depth


def long_sum(terms):
    return "<apply><plus/>" + "<ci>X</ci>" * terms + "</apply>"


def test_formulas_up_to_the_limits_are_read(tmp_path):
    assert rates(read(tmp_path, nested(limits.MOST_DEPTH - 7)).model(), [3]) == {"decay": 3}
    assert rates(read(tmp_path, long_sum(limits.MOST_ARGUMENTS)).model(), [3]) == {"decay": 6000}
    chain = range(sys.getrecursionlimit() + 100)
    parameters = [parameter(f"p{index}", constant=False) for index in chain]
    rules = [rule(f"p{index}", f"p{index - 1} * p{index - 1} / X + 0" if index else "X") for index in chain]
    assert rates(read(tmp_path, f"p{chain[-1]}", Parameters=parameters, Rules=rules).model(), [3]) == {"decay": 3}


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="depth limit of 128"):
        read(tmp_path, nested(100_000))
    with pytest.raises(ValueError, match="limit of 2,000 arguments"):
        read(tmp_path, long_sum(limits.MOST_ARGUMENTS + 1))
    with pytest.raises(ValueError, match="size limit of 32 MiB"):
        mjp.read_sbml(write(tmp_path, document() + " " * limits.MOST_BYTES))
    monkeypatch.setattr("mjp_jax._sbml.mathml.MOST_TERMS", 5000)
    doubling = [function(f"f{n}", f"lambda(x, f{n - 1}(f{n - 1}(x)))" if n else "lambda(x, x + 1)") for n in range(60)]
    with pytest.raises(ValueError, match="limit of 5,000 terms"):
        read(tmp_path, "f59(X)", FunctionDefinitions=doubling)
    monkeypatch.setattr(limits, "MOST_ELEMENTS", 10)
    with pytest.raises(ValueError, match="limit of 10 elements"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not well-formed XML"),
        ("time,X\n0,1\n", "line 1: this is not well-formed XML"),
        (document()[:-30], "not well-formed XML"),
        ("<html/>", "begins with <html>"),
        ('<sbml level="1" version="2"/>', "has Level 1"),
        (gzip.compress(document().encode(), mtime=0), "unpack it"),
        (document(model={"name": "é"}).encode("latin-1"), "line 3: this cannot be read as UTF-8"),
    ],
    ids=range(7),
)
def test_files_that_are_not_sbml(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        mjp.read_sbml(write(tmp_path, content))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "ISO-8859-1"])
def test_encodings(tmp_path, encoding):
    text = "\r\n" * (encoding == "utf-8-sig") + document(model={"name": "é"}).replace("UTF-8", encoding)
    assert mjp.read_sbml(write(tmp_path, text.encode(encoding))).parameters == {"k": 0.5}


def test_libsbml_is_loaded_late():
    code = "import mjp_jax._cli.main; print({'libsbml', 'mjp_jax._sbml.network'} & set(sys.modules))"
    assert run_python(code) == "set()\n"


def test_libsbml_is_optional(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match="pip install python-libsbml"):
        mjp.read_sbml("model.xml")
    with pytest.raises(SystemExit, match="1"):
        main(["sbml", "simulate", "model.xml", "--until", "1"])
    assert "pip install python-libsbml" in capsys.readouterr().err
