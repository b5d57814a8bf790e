"""Trajectories and networks are read as they were meant, and written so that they read back."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import KEY, shared_file
from matplotlib.figure import Figure

import mjp_jax as mjp

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = """subject,time,node,state
0,0,A,off
0,0,B,low
0,0.5,A,on
0,1.25,B,high
0,2,A,off
0,3,A,off
0,3,B,high
"""
PYAGRUM = """IdSample,time,var,state
0,0,A,off
0,0,B,low
0,0.5,A,off
0,1.25,B,low
0,2,A,on
0,3,A,off
0,3,B,high
"""
STATES = {"A": ("off", "on"), "B": ("high", "low")}
PYCTBN = {
    "variables": [{"Name": "A", "Value": 2}, {"Name": "B", "Value": 2}],
    "dyn.str": [{"From": "A", "To": "B"}],
    "dyn.cims": {
        "A": {"A": [{"0": -1, "1": 1}, {"0": 2, "1": -2}]},
        "B": {"A=1": [{"1": 5, "0": -5.0001}, {"0": 6, "1": -6}], "A=0": [{"0": -3, "1": 3}, {"0": 4, "1": -4}]},
    },
    "samples": [
        [
            {"Time": time, "A": a, "B": b}
            for time, a, b in [(0, 0, 1), (0.5, 1, 1), (1.25, 1, 0), (2, 0, 0), (3, -1, -1)]
        ]
    ],
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "paths.txt"
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return path

    return write


def rows(data):
    table = data.to_frame().fillna("").astype({"time": float})
    return [f"{subject},{time:g},{node},{state}" for subject, time, node, state in table.to_numpy()]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (PLAIN, {}),
        (PYAGRUM, {}),
        (PYAGRUM.replace(",", ";").replace(".", ",").lower().replace(";a;", ";A;").replace(";b;", ";B;"), {}),
        (PYAGRUM.replace("IdSample", "subject"), {"row_state": "left"}),
        (PLAIN.replace("subject,time,node", "IdSample,time,var"), {"row_state": "entered"}),
        ("\n".join(line.partition(",")[2] for line in PLAIN.splitlines()), {}),
        ("\n".join(PLAIN.splitlines()[:-2]), {"t_max": 3}),
        ("\n".join(PLAIN.splitlines()[index] for index in (0, 5, 7, 3, 1, 2, 6, 4, 3)), {}),
        (PLAIN.replace("0,3,A,off", "0,3,A,"), {}),
        (PYCTBN, {"states": STATES}),
        ([{}, PYCTBN], {"states": STATES, "dataset": 1}),
    ],
)
def test_the_same_paths(content, options, file):
    data = mjp.read_trajectories(file(content), **options)
    assert rows(data) == PLAIN.splitlines()[1:]
    assert (data.states, data.complete, data.t_max.tolist()) == (STATES, True, [3])


def changed(path, value):
    content = place = copy.deepcopy(PYCTBN)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    return content


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PYAGRUM.replace("IdSample", "subject"), "can be read in two ways.*row_state"),
        (PLAIN.replace("subject,time,node", "IdSample,time,var"), 'row 4: node .A. .*row_state="entered"'),
        (PYAGRUM.removesuffix("0,3,B,high\n"), "row 5: node 'B' .* no closing row"),
        (PLAIN.replace("subject", "patient"), "no column 'subject' or"),
        (PLAIN.replace("1.25", ""), "row 5: 'time' is empty"),
        (PLAIN.replace("1.25", "soon"), "row 5: 'soon' .* not a number; correct it$"),
        (PLAIN + "0,2,A,on\n", "row 9: node 'A' of subject '0' has two states at time 2, here and in row 6"),
        (PLAIN.splitlines()[0], "no rows"),
        ("\n".join(PLAIN.splitlines()[:3]), "spans no time"),
        (json.dumps(PYCTBN)[:-9], "not valid JSON.*line 1"),
        (json.dumps(PYCTBN).replace('"B": 0', '"A": 0'), "the key 'A' is repeated"),
        ("// a comment\n" + json.dumps(PYCTBN), "not valid JSON.*line 1"),
        ([PYCTBN, PYCTBN], "2 data sets; choose one"),
        (changed(("samples", 0, 2, "B"), 2), r"samples\[0\]\[2\]\['B'\]: 2 is not a state from 0 to 1"),
        (changed(("samples", 0, 2, "B"), None), r"samples\[0\]\[2\]\['B'\]: null is not a finite number"),
        (changed(("samples", 0, 2, "Time"), 0.1), r"samples\[0\]\[2\]: the time runs backwards"),
        (changed(("samples", 0, 1), {"Time": 1, "A": 1}), r"samples\[0\]\[1\]: there is no key 'B'"),
        (changed(("variables", 1, "Value"), 10**9), r"variables\[1\]: .* 1 to 1,000 states"),
    ],
)
def test_one_clear_message(content, message, file):
    with pytest.raises(ValueError, match=r"paths\.txt.*" + message):
        mjp.read_trajectories(file(content))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("\n".join(PLAIN.splitlines()[:-2]), "1 of 1 subjects are taken to end at their last jump"),
        (PLAIN.replace("1.25", "2"), "1 of 3 jumps share their time"),
        (PLAIN.replace("2,A,off", "2,A,Off"), "in node 'A', read 'Off' as 'off'"),
        (PLAIN.replace("off", "0").replace(",on", ",-1"), "-1 is read as a state of node 'A'"),
        (PLAIN.replace(",on", ",NA"), r"unseen from each of 1 rows without a state \(written 'NA'"),
    ],
)
def test_assumptions_are_said(content, note, file):
    with pytest.warns(UserWarning, match=note):
        mjp.read_trajectories(file(content))


def test_gaps_and_visits_as_evidence(file):
    """A is seen in two stretches and at a visit between them, and B at visits."""
    content = "time,node,state\n10,A,off\n10.5,A,on\n11,A,\n11.5,A,\n11.5,A,off\n12,A,on\n12.5,A,off\n"
    data = mjp.read_trajectories(file(content + "10.2,B,low\n11.2,B,low\n13,B,high\n"), visits=["B"])
    assert rows(mjp.read_trajectories(data.to_frame())) == rows(data)
    model = mjp.read_network(file(PYCTBN), states=STATES)
    joint = reference.Joint(A=2, B=2)
    a = joint.moves("A", lambda state, to: [1, 2][state["A"]])
    b = joint.moves("B", lambda state, to: [[3, 4], [5, 6]][state["A"]][state["B"]])
    whole = reference.generator(a + b)
    (off, on), (high, low) = joint.marginal("A").T, joint.marginal("B").T
    factors = [(0, off), (0.2, low), (0.5, a), (1.2, low), (1.5, off), (2, on), (2.5, a), (3, high)]
    at = [1.1, 1.8]
    answer = reference.solve(np.full(4, 0.25), lambda t: whole - a * (not 1 < t < 2), factors, 3, at, [1])
    post = mjp.sample(KEY, model, data.evidence, data.t_max, t_min=data.t_min, at=np.add(at, 10), draws=100)
    expected = answer.probabilities @ joint.marginal("A")
    np.testing.assert_allclose(post.state_probabilities()["A"][0], expected, atol=5 * 0.5 / np.sqrt(25_600))
    value = mjp.marginal_log_likelihood(model, data.evidence, data.t_max, t_min=data.t_min)
    assert value == pytest.approx(answer.log_likelihood, abs=1e-4)

    assert post.to_arviz().posterior["state_B"].values.tolist() == ["high", "low"]
    ax = mjp.plot.state_probabilities(post, node="B", subject="0", ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts] == ["high", "low"]


def network():
    random, names = np.random.default_rng(0), {"A": ["-", "=on"], "B": ["10", "2", "3"], "C": ["x", "y"]}
    shapes = {"A": (2, 2), "B": (2, 2, 3, 3), "C": (3, 2, 2)}
    rates = {node: random.random(shape) * (1 - np.eye(shape[-1])) for node, shape in shapes.items()}
    initial = {"A": 1, "B": [0.2, 0.3, 0.5], "C": [[1, 0], [0.5, 0.5], [0, 1]]}
    nodes = {node: mjp.MJP(rates[node], initial[node], state_names=names[node]) for node in names}
    return mjp.CTBN(nodes, {"B": ["C", "A"], "C": ["B"]})


@pytest.mark.parametrize("format", ["table", "pyagrum", "pyctbn"])
def test_paths_read_back(format, tmp_path):
    def paths(shift):
        jumps = {"A": ([0, 1 + shift], [0, 1]), "B": ([0, 0.1, 2 + shift], [2, 0, 1]), "C": ([0, 3 + shift], [1, 0])}
        return {node: mjp.Path.from_jumps(*own, 4.0, capacity=5) for node, own in jumps.items()}

    model, path = network(), tmp_path / "paths.gz"
    mjp.write_trajectories(path, [paths(0), paths(0.5)], format=format, model=model)
    data = mjp.read_trajectories(path)
    assert rows(data)[10:] == [
        *("1,0,A,-", "1,0,B,3", "1,0,C,y", "1,0.1,B,10", "1,1.5,A,=on", "1,2.5,B,2", "1,3.5,C,x"),
        *("1,4,A,=on", "1,4,B,2", "1,4,C,x"),
    ]
    if format != "pyctbn":
        assert set(pd.read_csv(path).state) >= {"'=on", "'-"}
    with pytest.raises(ValueError, match="exists already"):
        mjp.write_trajectories(path, data)


def test_what_other_packages_cannot_hold_is_refused(file, tmp_path):
    gappy = mjp.read_trajectories(file(PLAIN.replace(",on", ",")))
    uneven = mjp.read_trajectories(file(PLAIN + "1,0,A,on\n1,0,B,low\n1,1,A,on\n"))
    for data, format in (gappy, "pyagrum"), (gappy, "pyctbn"), (uneven, "pyagrum"):
        with pytest.raises(ValueError, match="reads only complete paths"):
            mjp.write_trajectories(tmp_path / "out", data, format=format)
    assert not (tmp_path / "out").exists()


def test_a_network_reads_back(tmp_path):
    model = network()
    mjp.write_network(tmp_path / "network.json", model)
    again = mjp.read_network(tmp_path / "network.json")
    assert again.parents == ((), ("A", "C"), ("B",))
    assert again.initial_parents == model.initial_parents
    np.testing.assert_array_equal(again.nodes["B"].rates, model.nodes["B"].rates.swapaxes(0, 1))
    np.testing.assert_array_equal(again.nodes["C"].initial, model.nodes["C"].initial)
    assert again.nodes["B"].state_names == ("10", "2", "3")
    keys = list(json.loads((tmp_path / "network.json").read_text())[0]["dyn.cims"]["B"])
    assert keys == ["A=0,C=0", "A=1,C=0", "A=0,C=1", "A=1,C=1"]


def test_the_order_of_pyagrums_tables(tmp_path):
    rates = network().nodes["B"].rates
    mjp.write_network(tmp_path / "network.json", network(), format="pyagrum")
    state = json.loads((tmp_path / "network.json").read_text())
    assert (state["nodes"][1], state["parents"]["B"]) == ("B{2|3|10}", ["C", "A"])
    # With C = y and A = -, from 2 to 10.
    assert state["cim"]["B"][9 + 2] == rates[1, 0, 1, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (changed(("dyn.str",), []), r"dyn.cims\['B'\]: the parents \[\] .* call for 1 matrices, not 2"),
        (changed(("dyn.str", 0, "To"), "Z"), r"dyn.str\[0\]: an arc must join"),
        (changed(("dyn.cims", "B", "A=0", 1, "0"), 5), r"\['A=0'\]\[1\]: rates must"),
    ],
)
def test_a_bad_network(content, message, file):
    with pytest.raises(ValueError, match=message):
        mjp.read_network(file(content))


def test_the_five_nodes_in_both_formats():
    truth = json.loads(shared_file("ctbn/five_truth.json").read_text())
    states, path = {node: own["states"] for node, own in truth.items()}, shared_file("ctbn/five_short.pyctbn.json")
    first, second = (
        mjp.read_trajectories(each, states=states) for each in (path, shared_file("ctbn/five_short.pyagrum.csv"))
    )
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), check_exact=True)
    for name, node in mjp.read_network(path).nodes.items():
        np.testing.assert_array_equal(node.rates, np.maximum(truth[name]["rates"], 0))


def long_table(rows, **options):
    return mjp.read_trajectories(pd.DataFrame(rows, columns=["subject", "time", "node", "state"]), **options)


def test_t_max_leaves_a_closed_subject_alone():
    rows = [(1, 0, "A", "a"), (1, 1, "A", "b"), (1, 3, "A", "b"), (2, 0, "A", "a"), (2, 50, "A", "b")]
    with pytest.warns(UserWarning, match="1 of 2 subjects end before t_max"):
        assert long_table(rows, t_max=100).t_max.tolist() == [3, 100]
    assert long_table(rows, t_max=100, visits=True).t_max.tolist() == [100, 100]


def test_a_dash_is_a_state_of_a_node_with_words_whatever_the_others_have():
    rows = [(1, 0, "A", "-"), (1, 0, "B", "0"), (1, 1, "A", "+"), (1, 2, "B", "1"), (1, 3, "A", "-"), (1, 5, "B", "1")]
    with pytest.warns(UserWarning, match="is read as a value"):
        data = long_table(rows)
    assert data.complete and set(data.states["A"]) == {"+", "-"}


def log_likelihood(labels, names=None, rates=((0, 0.1), (5, 0)), **options):
    """Of a node that is in these states at times 0, 9 and 10."""
    data = long_table([(1, time, "B", state) for time, state in zip((0, 9, 10), labels, strict=True)], **options)
    node = mjp.MJP(np.array(rates), np.full(len(rates), 1 / len(rates)), state_names=names)
    return mjp.marginal_log_likelihood(mjp.CTBN({"B": node}), data.evidence, data.t_max, t_min=data.t_min)


def test_labels_are_matched_with_a_model_s_by_name():
    assert log_likelihood(["low", "high", "high"], ["low", "high"]) == pytest.approx(np.log(0.05) - 0.9 - 5)
    assert log_likelihood(["high"] * 3, ["low", "high"]) == pytest.approx(np.log(0.5) - 50)
    assert log_likelihood([1, 1, 1], ["1", "2"]) == pytest.approx(np.log(0.5) - 1)
    assert log_likelihood([1, 1, 1], states={"B": [0, 1]}) == pytest.approx(np.log(0.5) - 50)
    rates = [[0, 1, 2], [3, 0, 4], [5, 6, 0]]
    assert log_likelihood([0, 2, 2], rates=rates) == pytest.approx(np.log(2 / 3) - 27 - 11)


@pytest.mark.parametrize(
    ("states", "names", "lost"),
    [(["ok", "seized", "seized"], ["ok", "worn"], "seized"), ([1, 1, 1], None, "1"), (["b"] * 3, None, "b")],
)
def test_a_label_that_cannot_be_matched_is_refused(states, names, lost):
    with pytest.raises(ValueError, match=f"the state '{lost}' cannot be matched"):
        log_likelihood(states, names)


def test_states_that_differ_only_in_case_are_one():
    with pytest.warns(UserWarning, match="read 'No' as 'no'"):
        data = long_table([(1, time, "rain", state) for time, state in enumerate(["no", "yes", "No", "no"])])
    assert list(data.states["rain"]) == ["no", "yes"]
