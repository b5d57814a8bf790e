"""The `mjp-jax` command."""

import os
import subprocess
import sys

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import shared_file
from matplotlib.image import imread
from scipy import stats
from study_tools import histories, read_study

import mjp_jax as mjp
from mjp_jax._backend.cache import keep_commands_code
from mjp_jax._cli.main import main
from mjp_jax._files.results import STUDY
from mjp_jax._reports import tables as outputs
from mjp_jax._studies import results, run

COLUMNS = ["--subject", "id", "--time", "t", "--state", "s"]


def command(*arguments, env=None):
    return subprocess.run(
        [sys.executable, "-m", "mjp_jax", *map(str, arguments)], capture_output=True, text=True, timeout=900, env=env
    )


def test_exact_times_with_awkward_labels(tmp_path, capsys):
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
        "--predict=100",
        "--predict-subject==cmd0",
        "--out",
        tmp_path / "out",
    ]
    environment = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    environment |= dict.fromkeys(["XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path))
    result = command(*arguments, env=environment)
    assert (result.returncode, result.stderr) == (0, "")
    assert any((tmp_path / "mjp-jax").iterdir())
    assert "not identified" not in result.stdout
    assert "prior: log rate" in result.stdout
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(STUDY.files + STUDY.extras)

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

    predictions = pd.read_csv(tmp_path / "out" / "predictions.csv", index_col=0)
    assert list(predictions.columns) == list(summary.columns[1:])
    alive = predictions.loc["probability[$\\well$:$\\well$][100]"]
    assert alive["q2.5"] == pytest.approx(np.exp(-100 * stats.gamma.ppf(0.975, events) / exposure), abs=0.01)
    assert predictions["mean"]["subject_probability[=cmd0:@dead][100]"] == 1
    loo = arviz.loo(arviz.from_netcdf(tmp_path / "out" / "draws.nc"))
    assert getattr(loo, "elpd_loo" if hasattr(loo, "elpd_loo") else "elpd") == pytest.approx(
        events * np.log(events / exposure) - events - 1, abs=0.3
    )

    assert main(list(map(str, arguments))) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="of POSIX permissions")
def test_a_cache_that_others_can_write_to_or_that_cannot_be_made_is_not_used(tmp_path, monkeypatch):
    settings = {}
    monkeypatch.setattr(
        type(jax.config), "values", {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None}
    )
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    (tmp_path / "file").touch()
    (tmp_path / "mjp-jax").mkdir()
    (tmp_path / "mjp-jax").chmod(0o777)
    for name, is_used in (("file", False), ("", False), ("new", True)):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / name))
        keep_commands_code()
        assert ("jax_compilation_cache_dir" in settings) == is_used


def test_exact_entries_whose_likelihood_is_bounded_are_allowed():
    assert "'2' can be left" in read_study(histories("123", "13"), "1:2,2:3", exact_entry=2).notes[0]
    assert not read_study(histories("12122"), "1:2,2:1", exact_entry=2, exact_times=True).notes
    assert "the second is read as a visit" in read_study(histories("1212"), "1:2,2:1", all_entries=2).notes[0]
    read_study(histories("12"), "1:2,2:3,3:2", exact_times=True)
    read_study(histories("221"), "1:2,2:1", exact_entry=2)


class Enough(Exception):
    pass


def test_notes_come_before_the_fit(tmp_path, capsys, monkeypatch):
    def stop(*_):
        raise Enough

    monkeypatch.setattr(run, "draw", stop)
    histories("12", "1x1", "1y2").to_csv(tmp_path / "in.csv", index=False)
    options = ["--transitions", "1:2", "--misclassify", "1:2", "--missing", "x,z", "--missing", "S=y"]
    with pytest.raises(Enough):
        main(["fit", str(tmp_path / "in.csv"), *COLUMNS, *options, "--out", str(tmp_path / "out")])
    printed = capsys.readouterr().out
    assert "note: each subject's first state is taken as true" in printed
    assert "note: left out 2 rows with a missing 's'" in printed


def test_hazard_ratios_of_covariates_with_huge_and_tiny_values(tmp_path, monkeypatch):
    frame = histories("12", "11").assign(x=[0, 0, 3e8, 3e8], y=[0, 0, 2e-6, 2e-6])
    study = read_study(frame, "1:2", covariates="x,y")
    effect = np.random.default_rng(0).normal(0.6, 0.1, (2, 100, 3))
    fitted = mjp.FittedStudy(study, run.Draws(effect, {}, ""), {})
    monkeypatch.setattr(results, "png", lambda _: b"")
    monkeypatch.setattr(results, "_MOST_LOG_LIKELIHOODS", 0)
    with pytest.warns(UserWarning, match=r"hazard_ratio\[1:2\]\[y\] overflows"):
        fitted.save(tmp_path)
    summary, rescaled = fitted.summary(), fitted._summaries[1][1:3]
    name, logs = "hazard_ratio[1:2][x]", effect[:, :, 1] / 3e8
    written = pd.read_csv(tmp_path / "summary.csv", index_col=0).loc[name]
    printed = outputs.format_summary(summary.loc[[name]]).splitlines()[1].split()[1]
    assert np.log([written["mean"], float(printed)]) / logs.mean() == pytest.approx(1, rel=0.005)
    assert written.ess > 50
    draws = xr.load_dataset(tmp_path / "draws.nc", group="posterior")["hazard_ratio"]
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


GOOD = "1,0,1,0\n1,1,2,1\n1,2,3,1"
BAD_OPTIONS = {
    "--effect x": "write it as in --effect sex=1:2,2:3",
    "--effect x=1:3": "'1:3', which is not in --transitions",
    "--effect age=1:2": "there is no column 'age'",
    "--equal-effects x=1:2": "two or more transitions",
    "--equal-rates 1:2": "two or more transitions",
    "--equal-rates 1:2,2:3 --fixed-rate 1:2=1,2:3=2": "two values to one rate",
    "--equal-rates 1:2,2:3 --fixed-rate 1:2=1": "nothing to learn",
    "--equal-rates 1:2,2:3 --phases 1=2": "--phases has no single rate",
    "--fixed-rate 1:2=-1": "at least 0",
    "--reference x=1": "not a covariate",
    "--periods 7": "nobody is followed in the period 'from 7'",
    "--periods soon": "--periods has 'soon'",
    "--phases 3=2": "never left",
    "--phases 1=many": "give 1 to 8",
    "--prior rate=0.1": "give a name and a law",
    "--prior rate[1:3]=gamma(1,1)": "which is not estimated",
    "--prior rate=beta(1,1)": "one of between, lognormal, gamma",
    "--prior rate=between(2,1)": "LOW < HIGH",
    "--prior rate=gamma(1,0)": "must be positive",
    "--equal-rates 1:2,2:3 --prior rate[1:2]=gamma(1,1) --prior rate[2:3]=gamma(2,1)": "given twice",
    "--kind x --exact-times": "leave out either it or --kind",
    "--verified x": "give --misclassify too",
    "--all-entries 2 --misclassify 1:2": "cannot be misclassified",
    "--predict=-1": "at least 0",
    "--predict nan": "at least 0",
    "--discount 0.03": "give --predict too",
    "--predict 1 --predict-at x=1": "not among the covariates",
    "--predict 1 --predict-subject 7": "there is no subject '7'",
    "--predict 1 --predict-reach 4": "in no transition",
    "--predict 1 --predict-reach 3": "two or more states",
    "--memory-limit 1e-9": "raise --memory-limit",
    "--sheet 2": "not a workbook",
}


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
        ("1,0,1\n1,0,9\n2,0,1\n2,1,1", ["--exact-entry", "2,3", "--state-set", "9=2,3"], "at the same time"),
        ("1,0,1\n1,1,2", ["--missing", "age=99"], "'age', which is not a column in use"),
        ("1,0,1\n1,1,2", ["--missing", "NA,3"], "'3' is both a state and a missing code"),
        *((GOOD, options.split(), message) for options, message in BAD_OPTIONS.items()),
        ("1,0,1,1\n1,1,2,2", ["--weights", "x"], "subject 1 (from row 2) has two weights"),
        ("1,0,1,-1\n1,1,2,", ["--weights", "x"], "a negative weight"),
        ("1,0,1,\n1,1,2,exact", ["--kind", "x"], "row 3: 'exact' in column 'x' is not understood"),
        ("1,0,1,\n1,,2,jump", ["--kind", "x"], "row 3: an entry or a jump needs its subject, time and state"),
        ("1,0,1,\n1,1,3,jump", ["--kind", "x"], "mark it an entry in --kind"),
        ("1,0,1,\n1,1,2,entry", ["--kind", "x", "--transitions", "1:2,2:1"], "give --all-entries 2"),
        ("1,0,1\n1,1,3", ["--all-entries", "2"], "add the entry's row"),
        ("1,0,1\n1,,2\n1,2,1", ["--all-entries", "2"], "row 3: a time or a state is missing"),
        ("1,0,1,1\n1,1,2,high", ["--marker", "x"], "'high' in column 'x' is not a number"),
        ("1,0,1,1\n1,1,2,1", ["--marker", "x"], "fewer than two values"),
        ("1,0,1,a\n1,1,2,b", ["--covariates", "x", "--reference", "x=c"], "give one of ['a', 'b']"),
    ],
)
def test_one_message_and_no_results(rows, options, message, tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(run, "run_chains")  # so nothing can be compiled
    (tmp_path / "in.csv").write_text("id,t,s,x\n" + rows)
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
    assert summary.ess.min() > 1000
    for name, (estimate, *interval) in expected.items():
        row = summary.loc[name]
        # A quarter of a posterior sd, and four Monte Carlo errors of a median.
        assert abs(row.q50 - estimate) < row.sd * (0.25 + 4 * 1.25 / np.sqrt(row.ess)), name
        if interval:
            assert np.log(row["q97.5"] / row["q2.5"]) == pytest.approx(np.log(interval[1] / interval[0]), rel=0.2), name
