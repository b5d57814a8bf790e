"""What a file means, as numbers that were worked out by hand."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from sbml_text import event, function, initial, parameter, rates, reaction, read, rule, species, tag

import mjp_jax as mjp
from mjp_jax._build.programs.tracing import example_state, trace_formula

CSYMBOL = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/{}">{}</csymbol>'
# At X = 3 and k = 0.5.
FORMULAS = {
    "X / 2 + 1 / 4": 1.75,
    "-k + X - 1": 1.5,
    "X * (X - 1) / 2 / k / (X / 6)": 12,
    "X ^ 2 + 2 ^ -X + X ^ k + (k - X) ^ 2 + X ^ -1": 9 + 1 / 8 + 3**0.5 + 6.25 + 1 / 3,
    "sqrt(X) + root(3, -9 * X) + root(4, X)": 3**0.5 - 3 + 3**0.25,
    "ln(X) + log10(X) + log(2, X) + exp(k)": math.log(3) + math.log10(3) + math.log2(3) + math.exp(0.5),
    "abs(k - X) + 10 * floor(-X / 2) + 100 * ceil(X / 2)": 182.5,
    "factorial(X + 2) + factorial(X - 3)": 121,
    "max(k, X, 1) + 10 * min(X, k) + max(X)": 11,
    "quotient(-7, X) + 10 * rem(-7, X) + 100 * rem(X, 2)": 88,
    "piecewise(1, X < 3, 2, X == 3, 3, X >= 3, 4)": 2,
    "piecewise(1, X > 3, 7)": 7,
    "(X != 3) + 2 * (X <= 3) + 4 * lt(1, X, 4) + 8 * lt(1, X, 2) + 16 * eq(X, 3, 6 * k)": 22,
    "and(X > 1, k > 1) + 2 * or(X > 1, k > 1) + 4 * xor(X > 1, true, true) + 8 * not(X > 4)": 14,
    "implies(X > 4, false) + 2 * implies(X > 1, false) + 4 * and() + 8 * or() + 16 * plus() + 32 * times()": 37,
    "pi * X + exponentiale + (X < INF) + avogadro * 1e-23": 3 * math.pi + math.e + 1 + 6.02214179,
    '<apply><plus/><cn type="rational">1<sep/>4</cn><cn type="e-notation">2<sep/>-1</cn><ci>X</ci></apply>': 3.45,
    '<apply><divide/><cn type="integer">2000000000</cn><cn type="integer">-3</cn></apply>': -2e9 / 3,
    '<semantics><ci>X</ci><annotation encoding="text">k</annotation></semantics>': 3,
    "<apply><log/><ci>X</ci></apply>": math.log10(3),
}
RECIPROCALS = {"sin": "csc", "cos": "sec", "tan": "cot", "sinh": "csch", "cosh": "sech", "tanh": "coth"}
for name, reciprocal in RECIPROCALS.items():
    inside = 1.5 if name == "cosh" else 0.75
    FORMULAS |= {
        f"{name}(X / 4)": getattr(math, name)(0.75),
        f"{reciprocal}(X / 4)": 1 / getattr(math, name)(0.75),
        f"arc{name}(X * {inside / 3})": getattr(math, f"a{name}")(inside),
        f"arc{reciprocal}(3 / X / {inside})": getattr(math, f"a{name}")(inside),
    }


def test_every_operator_in_numpy_and_compiled(tmp_path):
    names = [f"y{index}" for index in range(len(FORMULAS))]
    parameters = [parameter("k", 0.5), *(parameter(name, constant=False) for name in names)]
    sbml = read(tmp_path, Parameters=parameters, Rules=list(map(rule, names, FORMULAS)))

    def values(counts, k):
        return {formula: sbml.evaluate(name, counts, {"k": k}) for name, formula in zip(names, FORMULAS, strict=True)}

    assert values([3], 0.5) == approx(FORMULAS, rel=1e-12)
    assert jax.tree.map(float, jax.jit(values)(np.array([3]), 0.5)) == approx(FORMULAS, rel=2e-6)


def test_rounding_neither_moves_a_threshold_nor_turns_zero_negative(tmp_path):
    laws = ["floor(X / 41)", "X / 41 >= 1", "X * (1 - k * X)", "X - 10", "X * X * X"]
    reactions = [reaction(f"r{index}", {}, {"X": 1}, law) for index, law in enumerate(laws)]
    model = read(tmp_path, Parameters=[parameter("k", 1 / 41)], Reactions=reactions).model()
    found = jax.jit(jax.vmap(model.propensities))(np.tile([[41], [10_000_010]], (8, 1)))
    assert found[0].tolist() == [1, 1, 0, 31, 41**3]
    assert found[1, 3:].tolist() == [1e7, approx(10_000_010**3, rel=1e-6)]


def test_gradients_pass_by_infinities_that_are_not_used(tmp_path):
    laws = ["piecewise(k / X, X > 0, 3 * k)", "k + 1 / (1 + (k / X) ^ k)", "k + sqrt(k * X)"]
    sbml = read(tmp_path, Reactions=[reaction(f"r{index}", {}, {"X": 1}, law) for index, law in enumerate(laws)])
    slopes = jax.jit(jax.jacrev(lambda k, counts: sbml.model({"k": k}).propensities(counts)))
    assert slopes(0.5, np.array([0])).tolist() == [3, 1, 1]
    assert slopes(0.5, np.array([2])).tolist() == approx([0.5, 1 - (1 + math.log(0.25)) / 4.5, 2])


@pytest.mark.parametrize("version", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_concentrations_compartments_and_local_parameters(tmp_path, version):
    level, more = version[0], {"fast": False} if version == (3, 1) else {}
    sbml = read(
        tmp_path,
        version=version,
        Compartments=[
            tag("compartment", id=name, size=size, constant=True) for name, size in [("cell", 4), ("v", 0.1)]
        ],
        Species=[
            species("A", initialConcentration=2.5, hasOnlySubstanceUnits=False),
            species("B", 6, hasOnlySubstanceUnits=False, compartment="v"),
            species("C", initialConcentration=30, compartment="v"),
            species("Food", 0, boundaryCondition=True),
            species("Drug", initialConcentration=0.3, hasOnlySubstanceUnits=False, boundaryCondition=True),
        ],
        Reactions=[
            reaction("bind", {"A": 2, "B": 1}, {"C": 1, "B": 3}, "cell * k * A * B", {"k": 3}, level, **more),
            reaction("waste", {"Food": 1}, {"Drug": 1}, "k", None, level, **more),
            reaction(
                "make", {"Food": 1, "Drug": 1}, {"A": 1}, "k * C * Drug + own + A", {"own": 7, "A": 2}, level, **more
            ),
        ],
    )
    assert sbml.species == ["A", "B", "C", "Food"]
    assert sbml.parameters == {"k": 0.5, "bind.k": 3, "own": 7, "make.A": 2}
    model = sbml.model()
    assert (model.species, model.reactions, model.modulation) == (("A", "B", "C", "Food"), ("bind", "make"), None)
    assert model.initial.tolist() == [10, 6, 3, 0]
    assert model.changes.tolist() == [[-2, 2, 1, 0], [1, 0, 0, 0]]
    assert rates(model, [8, 5, 2, 0]) == approx({"bind": 4 * 3 * 2 * 50, "make": 0.3 + 9})
    other = sbml.model({"k": 1, "make.own": 0, "Drug": 8, "B": 1})
    assert other.initial.tolist() == [10, 1, 3, 0]
    assert rates(other, [8, 5, 2, 0]) == approx({"bind": 1200, "make": 4 + 2})


def test_defaults_of_level_2(tmp_path):
    twice = [tag("speciesReference", species="X")] * 2
    by_formula = tag(
        "speciesReference", tag("stoichiometryMath", rule("k", "6 * k").partition(">")[2][:-18]), species="P"
    )
    point = tag("compartment", id="point", spatialDimensions=0)
    sbml = read(
        tmp_path,
        version=(2, 4),
        Compartments=[tag("compartment", id="cell", size=2), point],
        Species=[
            tag("species", id="X", compartment="cell", initialAmount=10),
            tag("species", id="P", compartment="point", initialAmount=1),
        ],
        Reactions=[reaction("pair", twice, [by_formula], "k * X * (cell * X - 1) * P", level=2, reversible=None)],
    )
    assert sbml.model().changes.tolist() == [[-2, 3]]
    assert rates(sbml.model(), [6, 2]) == approx({"pair": 0.5 * 3 * 5 * 2})


def test_a_tiny_volume_stays_within_float32(tmp_path):
    molar = species("X", initialConcentration=1e17, hasOnlySubstanceUnits=False)
    sbml = read(tmp_path, "cell * k * (X / avogadro) ^ 1 * avogadro", size=1e-15, Species=[molar])
    assert sbml.model().initial.tolist() == [100]
    assert jax.jit(lambda k, counts: sbml.model({"k": k}).propensities(counts))(2.0, np.array([7])) == approx(14)


def test_initial_assignments_follow_the_parameters(tmp_path):
    sbml = read(
        tmp_path,
        "fast * X + start",
        size=None,
        Species=[species("X", 1, hasOnlySubstanceUnits=False), species("Y")],
        Parameters=[parameter("k", 0.5), parameter("fast", 99), parameter("n", 6), parameter("start")],
        InitialAssignments=[
            *map(initial, ["start", "Y", "X"], ["X + time", "X + 1", "n"]),
            *map(initial, ["fast", "cell"], ["4 * k", "2"]),
        ],
    )
    assert sbml.parameters == {"k": 0.5, "n": 6}
    assert sbml.model().initial.tolist() == [12]
    assert rates(sbml.model(), [4]) == approx({"decay": 2 * 2 + 6})
    assert rates(sbml.model({"k": 1, "n": 3}), [4]) == approx({"decay": 4 * 2 + 3})
    assert sbml.evaluate("Y", [4], {"n": 3}) == 4
    with pytest.raises(ValueError, match="'n' sets the first count of 'X', so it cannot be estimated"):
        jax.eval_shape(lambda n: sbml.model({"n": n}).initial, 3.0)
    with pytest.raises(ValueError, match=r"<parameter> 'fast'.*initial assignment"):
        sbml.model({"fast": 1})


def test_stoichiometries_by_id_and_conversion_factors(tmp_path):
    burst = tag("speciesReference", id="burst", species="Y", constant=True)
    sbml = read(
        tmp_path,
        model={"conversionFactor": "two"},
        Species=[species("X", 10), species("Y", 0, conversionFactor="k")],
        Parameters=[parameter("k", 0.5), parameter("two", 2)],
        InitialAssignments=[initial("burst", "3 * two")],
        Reactions=[reaction("r", {"X": 1.5}, [burst], "burst * X"), reaction("s", {"Y": 2}, {}, "r * Y")],
    )
    assert sbml.model().changes.tolist() == [[-3, 3], [0, -1]]
    assert rates(sbml.model(), [5, 2]) == approx({"r": 30, "s": 60})


def test_rules_and_functions(tmp_path):
    ruled = [species(name, 77, hasOnlySubstanceUnits=name != "total") for name in ("total", "half", "square")]
    sbml = read(
        tmp_path,
        size=0.3,
        FunctionDefinitions=[
            function("outer", "lambda(k, X, inner(X, k) + one())"),
            function("inner", "lambda(k, X, k - 2 * X)"),
            function("one", "lambda(1)"),
        ],
        Species=[ruled[0], species("X", 10), species("D", 1), *ruled[1:]],
        Parameters=[parameter("k", 0.5), parameter("speed", constant=False)],
        Rules=[
            *map(rule, ["speed", "total", "half", "square"], ["outer(k, square)", "(X + 2 * D) / cell", "X / 2", "X^2"])
        ],
        Reactions=[reaction("join", {"X": 3}, {"D": 1}, "speed * total * k", {"k": 3})],
    )
    model = sbml.model()
    assert sbml.species == ["total", "X", "D"]
    assert (model.initial.tolist(), model.changes.tolist()) == ([12, 10, 1], [[-1, -3, 1]])
    assert rates(model, [6, 4, 1]) == approx({"join": (16 - 1 + 1) * 20 * 3})
    assert sbml.evaluate("half", [[6, 4, 1], [5, 1, 2]]).tolist() == [2, 0.5]
    assert sbml.evaluate("total", [6, 4, 1]) == approx(6)


def test_ids_are_only_names(tmp_path):
    names = ["time", "t", "pi", "lambda", "__import__", "exp"]
    law = (
        "<apply><plus/>"
        + "".join(f"<ci> {name} </ci>" for name in names)
        + "<apply><ci>sin</ci><cn>1</cn></apply></apply>"
    )
    parameters = [parameter(name, 2**index) for index, name in enumerate(names)]
    sbml = read(tmp_path, law, Parameters=parameters, FunctionDefinitions=[function("sin", "lambda(x, 100 * x)")])
    assert rates(sbml.model(), [1]) == {"decay": 163}


def test_other_values_need_no_new_code(tmp_path):
    sbml = read(tmp_path, "k * X ^ 2 / (k + X)")
    one, other = (trace_formula(sbml.model({"k": k}).propensities, example_state(1)) for k in (1.0, jnp.array(2.0)))
    assert one.code == other.code


def over_time(sbml, times, values=None):
    model = sbml.model(values)
    found = [rates(model, [10], time)["decay"] for time in times]
    assert sbml.evaluate("decay", [10], values, time=times) == approx(np.array(found))
    return found


@pytest.mark.parametrize("version", [(2, 4), (3, 2)])
def test_a_pulse_from_zero_becomes_piecewise(tmp_path, version):
    events = [
        event("off", f"<apply><lt/><cn>5</cn>{CSYMBOL.format('time', 'k')}</apply>", {"on": "0"}, level=version[0]),
        event("start", "time - wait >= 1", {"on": "high"}, level=version[0]),
    ]
    parameters = [parameter("k", 0.5), parameter("on", 0, False), parameter("high", 4), parameter("wait", 2)]
    sbml = read(tmp_path, "k * on * X", version, Parameters=parameters, Events=events)
    assert sbml.model().reactions == ("decay",)
    assert over_time(sbml, [-1, 0, 2.9, 3, 4.9, 5, 99]) == [0, 0, 0, 20, 20, 0, 0]
    assert over_time(sbml, [0, 5.5, 7], {"on": 1, "high": 2, "wait": 5}) == [5, 0, 10]
    with pytest.raises(ValueError, match="'wait' sets the time of an event"):
        jax.eval_shape(lambda wait: sbml.model({"wait": wait}).initial, 3.0)


def test_a_law_that_changes_by_more_than_a_factor(tmp_path):
    events = [event(f"e{time}", f"time >= {time}", {"k": str(k)}) for time, k in [(1, 10), (2, 30), (3, 10)]]
    reactions = [reaction("decay", {"X": 1}, {}, "X / (k + X)"), reaction("make", {}, {"X": 1}, "7")]
    sbml = read(tmp_path, Events=events, Reactions=reactions)
    assert sbml.model().reactions == ("decay", "make", "decay", "decay")
    assert over_time(sbml, [0, 1, 2, 3]) == approx([10 / 10.5, 0.5, 0.25, 0.5])
    assert rates(sbml.model(), [10], 2)["make"] == 7


@pytest.mark.ci
def test_evidence_about_a_reaction_covers_its_forms(tmp_path):
    sbml = read(tmp_path, "X / (k + X)", Events=[event("later", "time >= 1", {"k": "10"})])
    path = mjp.Path.from_jumps([0, 0.5, 1.5], [[10], [9], [8]], 2)
    evidence = [mjp.JumpTimes([0.5, 1.5], of=[0]), mjp.JumpCounts([0, 1, 2], [1, 1], of=["decay"])]
    expected = np.log(10 / 10.5 * 9 / 19) - (10 / 10.5 + 9 / 9.5 + 9 / 19 + 8 / 18) / 2
    assert mjp.log_density(sbml.model(), path, evidence) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([event("a", "time >= 0", {"k": "1"})], [10, 10, 10]),
        ([event("a", "time >= 0", {"k": "1"}, starts_true=True)], [5, 5, 5]),
        ([event("a", "time > 0", {"k": "1"}, starts_true=True)], [10, 10, 10]),
        ([event("a", "time < 1", {"k": "1"}, starts_true=True)], [5, 5, 5]),
        ([event("a", "time == 1", {"k": "k + time"})], [5, 15, 15]),
        ([event("a", "-time / 60 <= -1 / 30", {"k": "1"})], [5, 5, 10]),
        ([event("a", "(time >= 1 && time < 1.5) || time >= 2", {"k": "2 * k"})], [5, 10, 20]),
        ([event("a", "time > 1", {"k": "3 * k"}), event("b", "time >= 1", {"k": "1"})], [5, 30, 30]),
    ],
)
def test_an_event_fires_whenever_its_trigger_turns_true(tmp_path, events, expected):
    assert over_time(read(tmp_path, Events=events), [0, 1, 2]) == expected


def test_no_event_of_level_2_fires_at_the_start(tmp_path):
    sbml = read(tmp_path, version=(2, 4), Events=[event("a", "time >= 0", {"k": "1"}, level=2)])
    assert over_time(sbml, [0, 1]) == [5, 5]


def test_events_at_one_time_read_the_earlier_values(tmp_path):
    parameters = [parameter("k", 1, False), parameter("j", 2, False)]
    events = [event("a", "time >= 1", {"k": "j"}), event("b", "time >= 1", {"j": "k"})]
    assert over_time(read(tmp_path, "10 * k + j", Parameters=parameters, Events=events), [0, 1]) == [12, 21]


def test_steps_within_a_law_or_a_rule(tmp_path):
    parameters = [parameter("k", 0.5), parameter("light", constant=False), parameter("clock", constant=False)]
    rules = [rule("light", "piecewise(3, lt(1, clock, 2), 1)"), rule("clock", "time / 2")]
    sbml = read(tmp_path, "piecewise(k * X * light, time < 6, X ^ 2)", Parameters=parameters, Rules=rules)
    assert over_time(sbml, [1, 3, 5, 7]) == [5, 15, 5, 100]
    with pytest.raises(ValueError, match="give time="):
        sbml.evaluate("light", [1])


@pytest.mark.parametrize("law", ["k * X", "k * X * (X - 1) / 2", "k * X - 3 * Held"])
def test_a_reversible_law_that_stays_positive_is_taken(tmp_path, law):
    both = [species("X", 2), species("Held", 0, boundaryCondition=True)]
    sbml = read(tmp_path, Species=both, Reactions=[reaction("r", {"X": 1}, {"Held": 1}, law, reversible=True)])
    assert rates(sbml.model(), [3, 0]) == {"r": 1.5}


def test_moles_are_not_taken_for_molecules_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="<species> 'X': its unit is 'mole'"):
        read(tmp_path, model={"substanceUnits": "mole"})
