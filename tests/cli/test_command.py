"""The `mjp-jax` command."""

import subprocess
import sys
import types

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import shared_file
from matplotlib.image import imread
from reference import generator, indicator, solve

import mjp_jax as mjp
from mjp_jax._cli.main import main
from mjp_jax._files.visits import read
from mjp_jax._studies import outputs, study
from mjp_jax._studies.multistate import MultiState
from mjp_jax._studies.outputs import FILES
from mjp_jax._studies.scheme import Scheme

COLUMNS = ["--subject", "id", "--time", "t", "--state", "s"]


def command(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "mjp_jax", *map(str, arguments)], capture_output=True, text=True, timeout=900
    )


def test_exact_times_with_awkward_labels(tmp_path):
    random, rows, events, exposure = np.random.default_rng(0), ["id,t,s"], 0, 0.0
    for subject in range(150):
        wait = random.exponential(200)
        rows += [
            f"=cmd{subject},0,$\\well$",
            f"=cmd{subject},{min(wait, 300)}," + ("@dead" if wait < 300 else "$\\well$"),
        ]
        events, exposure = events + (wait < 300), exposure + min(wait, 300)
    (tmp_path / "in.csv").write_text("\n".join(rows))
    arguments = [
        "fit",
        tmp_path / "in.csv",
        *COLUMNS,
        "--transitions",
        "$\\well$:@dead",
        "--exact-times",
        "--out",
        tmp_path / "out",
    ]
    result = command(*arguments)
    assert (result.returncode, result.stderr) == (0, "")
    assert "prior: log rate" in result.stdout
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(FILES)

    summary = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert list(summary.columns) == ["parameter", "mean", "sd", "q2.5", "q50", "q97.5", "ess", "rhat"]
    assert summary.parameter.tolist() == ["rate[$\\well$:@dead]", "mean_sojourn[$\\well$]"]
    rate = summary.iloc[0]
    assert abs(rate["mean"] - events / exposure) < 5 * rate.sd / np.sqrt(rate.ess)
    assert rate.sd == pytest.approx(np.sqrt(events) / exposure, rel=5 / np.sqrt(rate.ess))
    probabilities = pd.read_csv(tmp_path / "out" / "state_probabilities.csv")
    assert probabilities.subject.str.startswith("'=cmd").all()
    assert (probabilities["p[@dead]"] == (probabilities.observed == "'@dead")).all()
    draws = arviz.from_netcdf(tmp_path / "out" / "draws.nc").posterior
    assert float(draws["rate"].sel(transition="$\\well$:@dead").mean()) == pytest.approx(rate["mean"], rel=1e-4)

    again = command(*arguments)
    assert again.returncode == 1
    assert "--overwrite" in again.stderr


def test_the_command_s_likelihood_with_covariates_mistakes_sets_and_deaths():
    frame = pd.DataFrame(
        {
            "id": list("aaaabbb"),
            "t": [1, 2, 3.5, 4, 0, 1, 2],
            "s": [1, 2, 9, 3, 9, 1, 2],
            "x": [50, 51, 51, 99, 70, 70, 70],
        }
    )
    scheme = Scheme.parse("1:2,2:3,1:3", "1:2,2:1", "3", ["9=1,2"], False)
    model = MultiState(scheme, read(frame, ["id", "t", "s", "x"], scheme.labels)[0])
    params = {
        "rate": np.array([0.1, -0.2, 0.3]),
        "effect": np.array([[0.5, -1.0, 0.2]]),
        "mistake": np.array([-1.0, -2.0]),
    }
    shown = {name: draws for name, (_, draws) in model.quantities(params).items()}

    def rates(x):
        matrix = np.zeros((3, 3))
        matrix[[0, 1, 0], [1, 2, 2]] = shown["rate"] * shown["hazard_ratio"][:, 0] ** (x - model.centres[0])
        return matrix

    up, down = shown["misclassification"]
    seen_1, seen_2 = np.array([1 - up, down, 0]), np.array([up, 1 - down, 0])
    factors = [(1, seen_2), (2.5, indicator([0, 1], 3)), (3, rates(51) * indicator([2], 3))]
    first = solve([1, 0, 0], lambda t: generator(rates(50 if t < 1 else 51)), factors, 3)
    second = solve([0.5, 0.5, 0], generator(rates(70)), [(1, seen_1), (2, seen_2)], 2)
    value = mjp.marginal_log_likelihood(*model.build(params), model.t_max, t_min=model.t_min)
    assert value == pytest.approx(first.log_likelihood + second.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(shown["mean_sojourn"], 1 / rates(model.centres[0]).sum(1)[:2])

    in_days = MultiState(scheme, read(frame.assign(t=365 * frame.t), ["id", "t", "s", "x"], scheme.labels)[0])
    np.testing.assert_allclose(365 * in_days.quantities(params)["rate"][1], shown["rate"])


def histories(*states):
    """One subject for each string of states, seen at times 0, 1, ..."""
    rows = [(subject, time, state) for subject, own in enumerate(states) for time, state in enumerate(own)]
    return pd.DataFrame(rows, columns=["id", "t", "s"])


def checked_model(frame, *options):
    scheme = Scheme.parse(*options)
    visits, table, _ = read(frame, list(frame.columns), scheme.labels)
    scheme.check(visits, table)
    return MultiState(scheme, visits), visits


def log_likelihood(model, params):
    return mjp.marginal_log_likelihood(*model.build(params), model.t_max, t_min=model.t_min)


def test_deaths_of_unknown_cause():
    frame = histories("19", "1199", "192", "139", "18", "182", "1282", "92")
    model, _ = checked_model(frame, "1:2,1:3", "", "2,3", ["9=2,3", "8=1,2"], False)
    params = {"rate": np.array([0.3, -0.4])}
    a, b = model.quantities(params)["rate"][1]
    stay = np.exp(-a - b)
    either = stay + (1 - stay) * a / (a + b)
    right = [stay * (a + b), stay**2 * (a + b), stay * a, stay * b, either, stay**2 * a, stay * a, 0.5]
    assert log_likelihood(model, params) == pytest.approx(np.log(right).sum(), abs=1e-4)
    assert "'9' is an exact entry into 2 or 3" in model.notes()[0]
    assert "'8' is read as being in 1 or 2 at that visit" in model.notes()[1]


def test_exact_entries_whose_likelihood_is_bounded_are_allowed():
    model, _ = checked_model(histories("123", "13"), "1:2,2:3", "", "2", [], False)
    assert "'2' can be left" in model.notes()[0]
    assert not checked_model(histories("1212"), "1:2,2:1", "", "2", [], True)[0].notes()
    checked_model(histories("221"), "1:2,2:1", "", "2", [], False)


def test_a_first_visit_that_can_be_mistaken():
    states = ["211", "123", "92", "2"]
    model, _ = checked_model(histories(*states), "1:2,2:3", "1:2,2:1", "", ["9=1,2"], False, True)
    params = {"rate": np.array([0.1, -0.2]), "mistake": np.array([-1.0, -2.0]), "initial": np.array([-0.7])}
    shown = {name: draws for name, (_, draws) in model.quantities(params).items()}
    (up, down), matrix = shown["misclassification"], generator(np.diag(shown["rate"], 1))
    seen = {"1": [1 - up, down, 0], "2": [up, 1 - down, 0], "3": [0, 0, 1], "9": [1, 1, 0]}
    initial = [*shown["initial_probability"], 0]
    right = [solve(initial, matrix, list(enumerate(map(seen.get, own))), len(own)).log_likelihood for own in states]
    assert log_likelihood(model, params) == pytest.approx(sum(right), abs=1e-4)
    assert model.notes() == ["nobody starts in '3', since no first row can stem from there"]
    assert "states 1, 2 ~ Dirichlet(1)" in model.describe_priors()[-1]
    # A uniform probability has logistic log odds.
    assert model.log_prior({"initial": params["initial"]}) == pytest.approx(jax.scipy.stats.logistic.logpdf(-0.7))


class Enough(Exception):
    pass


def test_notes_come_before_the_fit(tmp_path, capsys, monkeypatch):
    def stop(*_, init, **__):
        assert set(init) == {"rate", "mistake"}  # checkpoints depend on this
        raise Enough

    monkeypatch.setattr(study, "fit", stop)
    histories("12", "1x1", "1y2").to_csv(tmp_path / "in.csv", index=False)
    options = ["--transitions", "1:2", "--misclassify", "1:2", "--missing", "x,z", "--missing", "S=y"]
    with pytest.raises(Enough):
        main(["fit", str(tmp_path / "in.csv"), *COLUMNS, *options, "--out", str(tmp_path / "out")])
    printed = capsys.readouterr().out
    assert "note: each subject's first state is taken as true" in printed
    assert "note: left out 2 rows with a missing 's'" in printed


def test_hazard_ratios_of_covariates_with_huge_and_tiny_values(tmp_path, monkeypatch):
    frame = histories("12", "11").assign(x=[0, 0, 3e8, 3e8], y=[0, 0, 2e-6, 2e-6])
    model, visits = checked_model(frame, "1:2", "", "", [], False)
    effect = np.random.default_rng(0).normal(0.6, 0.1, (2, 100, 2, 1)).astype(np.float32)
    posterior = types.SimpleNamespace(
        params={"rate": effect[:, :, 0], "effect": effect}, sampler_stats={}, state_probabilities=lambda: np.eye(4, 2)
    )
    monkeypatch.setattr(outputs, "_subjects", lambda *_: outputs.Figure())
    with pytest.warns(UserWarning, match=r"hazard_ratio\[1:2\]\[y\] overflows"):
        summary, rescaled = outputs.write_results(tmp_path, model, visits, posterior)
    name, logs = "hazard_ratio[1:2][x]", effect[:, :, 0, 0].astype(float) / 3e8
    written = pd.read_csv(tmp_path / "summary.csv", index_col=0).loc[name]
    printed = outputs.format_summary(summary.loc[[name]]).splitlines()[1].split()[1]
    assert np.log([written["mean"], float(printed)]) / logs.mean() == pytest.approx(1, rel=0.005)
    assert written.ess > 50
    draws = arviz.from_netcdf(tmp_path / "draws.nc").posterior["hazard_ratio"]
    np.testing.assert_allclose(np.log(draws[:, :, 0, 0]), logs, rtol=1e-5)
    assert rescaled.index.tolist() == ["hazard_ratio[1:2][x, per 1e+08]", "hazard_ratio[1:2][y, per 1e-06]"]
    assert rescaled["mean"].iloc[0] == pytest.approx(np.exp(1e8 * logs).mean())


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"mjp-jax {mjp.__version__}\n"


@pytest.mark.slow
def test_a_fit_finds_the_initial_law(tmp_path):
    random = np.random.default_rng(3)
    onset = np.where(random.random(600) < 0.25, -1, random.exponential(5, 600))
    ill = (np.arange(5) > onset[:, None]) ^ (random.random((600, 5)) < 0.12)
    histories(*(ill + 1)).to_csv(tmp_path / "in.csv", index=False)
    options = ["--transitions", "1:2", "--misclassify", "1:2,2:1", "--misclassify-first", "--out", tmp_path]
    result = command("fit", tmp_path / "in.csv", *COLUMNS, *options)
    assert result.returncode == 0, result.stderr
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    truth = {"rate[1:2]": 0.2, "misclassification[1:2]": 0.12, "misclassification[2:1]": 0.12}
    for name, value in (truth | {"initial_probability[2]": 0.25}).items():
        assert abs(summary["mean"][name] - value) < 3.5 * summary.sd[name] < 0.1, name


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            "1,0,1\n1,1,3\n1,2,1",
            [],
            "row 4: subject 1 is in state '1', but in state '3' in row 3, which the transitions make impossible",
        ),
        ("1,0,1\n1,1,2\n1,1,1", [], "at the same time"),
        ("1,0,1\n1,1,7", [], "row 3: the state '7' is not one of"),
        ("1,0,1\n1,1,3", ["--exact-times"], "add 1:3 to --transitions"),
        ("1,0,1\n1,,2\n1,2,3", ["--exact-times"], "row 3: a time or a state is missing"),
        ("1,0,1\n2,0,1", [], "no subject has two visits"),
        ("1,0,1\n1,1,2", ["--exact-entry", "4"], "--exact-entry names the state '4'"),
        ("1,0,1\n1,1,2", ["--state-set", "2=1,3"], "--state-set needs a code that is not a state"),
        ("1,0,1\n1,1,2", ["--misclassify", "1-2"], "--misclassify has '1-2'"),
        ("1,0,1\n1,1,2", ["--misclassify-first"], "give --misclassify"),
        ("1,0,3\n1,1,1", ["--misclassify", "2:1"], "or use --misclassify-first"),
        ("1,0,1\n1,1,2", ["--transitions", "1:2,2:3,3:1", "--exact-entry", "2"], "unbounded"),
        ("1,0,1\n1,1,9", ["--transitions", "1:2,2:1,1:3", "--exact-entry", "2,3", "--state-set", "9=2,3"], "unbounded"),
        ("1,0,1\n1,0,9", ["--exact-entry", "2,3", "--state-set", "9=2,3"], "at the same time"),
        ("1,0,1\n1,1,2", ["--missing", "age=99"], "'age', which is not a column in use"),
        ("1,0,1\n1,1,2", ["--missing", "NA,3"], "'3' is both a state and a missing code"),
    ],
)
def test_one_message_and_no_results(rows, options, message, tmp_path, capsys):
    (tmp_path / "in.csv").write_text("id,t,s\n" + rows)
    assert (
        main(
            [
                "fit",
                str(tmp_path / "in.csv"),
                *COLUMNS,
                "--transitions",
                "1:2,2:3",
                "--out",
                str(tmp_path / "out"),
                *options,
            ]
        )
        == 1
    )
    errors = capsys.readouterr().err
    assert message in errors
    assert errors.count("\n") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "name", ["toy", *(pytest.param(name, marks=pytest.mark.slow) for name in ("lotka-volterra", "chain", "eyam"))]
)
@pytest.mark.ci
def test_examples(name, tmp_path):
    (tmp_path / f"{name}.png").write_text("mine")
    result = command("example", name, "--out", tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert "rhat" in result.stdout
    assert (tmp_path / f"{name}.png").read_text() == "mine"
    assert imread(tmp_path / f"{name}-2.png").std() > 0


MSM = {  # the estimates of msm 1.7, with their 95% intervals where the data's notes list them
    "plain": (
        ["--transitions", "1:2,1:4,2:1,2:3,2:4,3:2,3:4"],
        {
            "rate[1:2]": (0.1279, 0.1114, 0.1468),
            "rate[1:4]": (0.0425, 0.0341, 0.0529),
            "rate[2:1]": (0.2251, 0.1675, 0.3025),
            "rate[2:3]": (0.3426, 0.2732, 0.4297),
            "rate[3:2]": (0.1306, 0.0795, 0.2146),
            "rate[3:4]": (0.3065, 0.2382, 0.3943),
        },
    ),
    "misclassified": (
        ["--transitions", "1:2,1:4,2:3,2:4,3:4", "--misclassify", "1:2,2:1,2:3,3:2"],
        {"rate[1:2]": (0.0896,), "rate[1:4]": (0.0414,), "rate[2:3]": (0.2586,), "rate[3:4]": (0.3076,)}
        | {
            "misclassification[1:2]": (0.0269,),
            "misclassification[2:1]": (0.1749,),
            "misclassification[2:3]": (0.0632,),
            "misclassification[3:2]": (0.1151,),
        },
    ),
    "sex": (
        ["--transitions", "1:2,1:4,2:1,2:3,2:4,3:2,3:4", "--covariates", "sex"],
        {"hazard_ratio[1:2][sex]": (0.563, 0.333, 0.952), "hazard_ratio[3:4][sex]": (2.41, 1.18, 4.95)},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", MSM)
def test_cav_agrees_with_msm(kind, tmp_path):
    options, expected = MSM[kind]
    result = command(
        "fit",
        shared_file("cav.csv"),
        "--subject",
        "PTNUM",
        "--time",
        "years",
        "--state",
        "state",
        "--exact-entry",
        4,
        "--out",
        tmp_path,
        *options,
    )
    assert result.returncode == 0, result.stderr
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    for name, (estimate, *interval) in expected.items():
        row = summary.loc[name]
        # A quarter of a posterior sd, and four Monte Carlo errors of a median.
        assert abs(row.q50 - estimate) < row.sd * (0.25 + 4 * 1.25 / np.sqrt(row.ess)), name
        if interval:
            assert np.log(row["q97.5"] / row["q2.5"]) == pytest.approx(np.log(interval[1] / interval[0]), rel=0.2), name
