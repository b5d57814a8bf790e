"""`mjp-jax benchmark`."""

import json

import numpy as np
import pytest
from matplotlib.image import imread
from reference import reaction_generator, solve_sparse

from mjp_jax._benchmark import score, sweep, workloads
from mjp_jax._cli.main import main
from mjp_jax._files.results import BENCHMARK


def run(folder, *options):
    return main(["benchmark", "--out", str(folder), *options])


def read(folder):
    return json.loads((folder / "benchmark.json").read_text())


@pytest.mark.ci
def test_a_tiny_budget_runs_one_chain_of_each(tmp_path, capsys):
    assert run(tmp_path, "--seconds", "0.01") == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(BENCHMARK.files)
    document = read(tmp_path)
    assert [(each["workload"], each["chains"]) for each in document["runs"]] == [(n, 1) for n in workloads.WORKLOADS]
    assert all(each["ess_per_second"] > 0 and each["compile_seconds"] > 0 for each in document["runs"])
    assert all("time" in each["stopped"] for each in document["workloads"].values())
    assert document["hardware"]["devices"] and document["versions"]["jaxlib"]
    assert imread(tmp_path / "benchmark.png").std() > 0
    assert capsys.readouterr().out.count("agrees") == (tmp_path / "benchmark.md").read_text().count("agrees") > 0


@pytest.mark.ci
def test_the_memory_ends_a_sweep_and_a_wrong_exact_value_fails(tmp_path, capsys, monkeypatch):
    options = ["--workloads", "filter", "--overwrite"]
    assert run(tmp_path, *options, "--memory-limit", "0.0004") == 0
    assert [each["check"]["verdict"] for each in read(tmp_path)["runs"]] == ["agrees"] * 2
    assert read(tmp_path)["workloads"]["filter"]["stopped"] == "16 chains do not fit the memory"
    assert run(tmp_path, *options, "--memory-limit", "1e-7") == 1
    assert "raise --memory-limit" in capsys.readouterr().err

    right = workloads.WORKLOADS["filter"]()
    monkeypatch.setitem(workloads.WORKLOADS, "filter", lambda: right._replace(exact=right.exact + [0, 0.1]))
    # With 16 chains the margin is 0.036 and the sd 0.008, so 0.1 cannot slip through, as it can with 4.
    assert run(tmp_path, *options, "--max-chains", "16", "--seconds", "3600") == 1
    assert "disagree with the exact answer" in capsys.readouterr().err
    assert read(tmp_path)["runs"][-1]["check"]["verdict"] == "DISAGREES"


def test_the_closed_form_for_counts():
    counts, matrix = reaction_generator([[1], [-1]], lambda x: [20 + 0 * x[0], 0.5 * x[0]], [150])
    first, *later = (1.0 * (counts[:, 0] == count) for count in (30, 38, 45, 36, 41, 33))
    _, (early, late) = solve_sparse(first, matrix, list(enumerate(later, 1)), workloads.TIMES)
    np.testing.assert_allclose(workloads.WORKLOADS["filter"]().exact, [early[:42].sum(), late[:38].sum()])


def test_the_check_allows_for_correlation_and_no_more():
    exact, uniforms = np.array([0.3]), np.random.default_rng(0).random((16, 100, 1)).repeat(10, 1)
    assert score.check(uniforms < 0.3, exact).verdict == "agrees"
    assert score.check(uniforms < 0.4, exact).verdict == "DISAGREES"
    assert score.check(uniforms < 0, exact).verdict == "DISAGREES"
    assert score.check(uniforms[:1, :100] < 0.3, exact).verdict == "too few draws"


def test_nested_compilations_count_once():
    assert sweep._covered([(2, 3), (1, 5), (7, 8), (4, 6)]) == 6


def test_bad_options(tmp_path, capsys):
    assert run(tmp_path, "--workloads", "gibbs") == 1
    assert "no workload 'gibbs'; give some of direct," in capsys.readouterr().err
    (tmp_path / "benchmark.json").touch()
    assert run(tmp_path) == 1
    assert "--overwrite" in capsys.readouterr().err
    for seconds in ("0", "nan", "soon"):
        with pytest.raises(SystemExit):
            run(tmp_path, "--seconds", seconds)
        assert "give a positive number" in capsys.readouterr().err
