"""`mjp-jax sbml`, against master equations."""

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_mean
from matplotlib.image import imread
from reference import reaction_generator
from sbml_text import document, event, parameter, rates, reaction, rule, species, write
from scipy import stats
from scipy.linalg import expm

import mjp_jax as mjp
from mjp_jax._cli.main import main
from mjp_jax._files.results import SBML_FIT, SIMULATION
from mjp_jax._kinetics import simulation
from mjp_jax._kinetics.study import KineticStudy

# Molecules come at a rate that a pulse raises, and an enzyme removes them in pairs, more slowly after time 1.
MODEL = document(
    size=2,
    Species=[
        species("X", 3, hasOnlySubstanceUnits=False),
        species("Food", 0, boundaryCondition=True),
        species("twice"),
    ],
    Parameters=[
        *(parameter(name, value, False) for name, value in {"k": 2, "pulse": 1, "K": 1, "gain": 3, "idle": 0}.items()),
        *(parameter(name, constant=False) for name in ("glow", "fading")),
    ],
    Rules=[rule("twice", "2 * cell * X"), rule("glow", "gain * X + 1"), rule("fading", "X * exp(-time)")],
    Reactions=[
        reaction("make", {"Food": 1}, {"X": 1}, "k * pulse"),
        reaction("remove", {"X": 2}, {}, "v * X * (X - 1 / cell) / (K + X)", {"v": 1.5}),
    ],
    Events=[event("on", "time >= 1", {"pulse": "4", "K": "3"}), event("off", "time > 2", {"pulse": "0.5"})],
)
COUNTS = np.arange(60)


def step(time, k=2.0):
    """The transition matrix from this whole time to the next."""
    pulse, half = {0: 1, 1: 4}.get(time, 0.5), 3 if time else 1

    def laws(counts):
        return [k * pulse + 0 * counts[0], 1.5 * counts[0] * (counts[0] - 1) / 4 / (half + counts[0] / 2)]

    return expm(reaction_generator(np.array([[1], [-2]]), laws, [len(COUNTS)])[1].toarray())


@pytest.fixture
def run(tmp_path, capsys):
    def command(action, *options, table=None, model=MODEL):
        files = [write(tmp_path, model)]
        if table is not None:
            files.append(tmp_path / "table.csv")
            files[1].write_text(table)
        status = main(["sbml", action, *map(str, [*files, "--out", tmp_path / "out", *options])])
        return status, *capsys.readouterr()

    return command


def test_simulation_solves_the_master_equation(run, tmp_path):
    options = ["--until", 3, "--steps", 3, "--runs", 6000, "--set", "X=8,k=3"]
    assert run("simulate", *options)[::2] == (0, "")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(SIMULATION.files)
    runs, bands = (pd.read_csv(tmp_path / "out" / name) for name in ("runs.csv", "species.csv"))
    assert list(runs) == ["run", "time", "X", "Food", "twice", "glow", "fading"]
    counts, laws = runs.X.to_numpy().reshape(60, 100, 4), [COUNTS == 8]
    for time in range(3):
        laws.append(laws[-1] @ step(time, 3.0))
    assert_mean(counts, np.dot(laws, COUNTS), 0.07)
    assert_mean(counts % 2, np.dot(laws, COUNTS % 2), 0.01)
    assert_mean(counts**2, np.dot(laws, COUNTS**2), 2)
    np.testing.assert_allclose(runs[["twice", "glow"]], np.c_[2 * runs.X, 1.5 * runs.X + 1])
    np.testing.assert_allclose(runs.fading, runs.X / 2 * np.exp(-runs.time))
    np.testing.assert_allclose(bands.query("species == 'X'")["mean"], counts.mean((0, 1)))
    assert imread(tmp_path / "out" / "bands.png").std() > 0
    assert "exists already" in run("simulate", *options)[2]


@pytest.mark.ci
def test_paths_that_overflow_are_run_again_and_a_fault_names_its_reaction(run, tmp_path, monkeypatch):
    model, at = mjp.read_sbml(write(tmp_path, MODEL)).model(), np.arange(4.0)
    roomy = simulation.simulate_counts(jax.random.key(0), model, at, 300, 2**30)
    np.testing.assert_array_equal(roomy[..., 2], 2 * roomy[..., 0])
    monkeypatch.setattr(simulation, "_LEAST_CAPACITY", 16)
    np.testing.assert_array_equal(simulation.simulate_counts(jax.random.key(0), model, at, 300, 2**30), roomy)
    status, _, error = run("simulate", "--until", 100, model=document("k"))
    assert status == 1
    assert "(reaction 'decay') that would make a count negative" in error
    assert not (tmp_path / "out").exists()


@pytest.fixture
def study(run, monkeypatch):
    """What the command would fit, and what it printed."""

    class Reached(Exception):
        pass

    def reach(self, *_, method, **__):
        self.method = method
        raise Reached(self)

    def make(*options, table):
        with pytest.raises(Reached) as caught:
            run("fit", *options, table=table)
        return caught.value.args[0]

    monkeypatch.setattr(KineticStudy, "fit", reach)
    return make


def test_options_become_priors_and_likelihoods(study, capsys):
    table = "A title\nCell;T;x;Light;twice\nb;2;4;NA;9\na;1,5;;7,5;\na;0,5;2;1,5;3\n;1;1;1;1\n"
    found = study(
        *["--measured", "X,glow=light", "twice", "--time", "t", "--subject", "cell", "--set", "gain=2"],
        *["--estimate", "gain,remove.v", "--prior", "v=4,0.5", "--noise", "X=poisson,twice=0.5"],
        table=table,
    )
    printed = capsys.readouterr().out
    assert "prior: log gain ~ Normal(log 2, sd 2)\nprior: log v ~ Normal(log 4, sd 0.5)" in printed
    assert "prior: log noise_sd[glow] ~ Normal(log 0.75, sd 1)" in printed
    assert "first in row 6; these rows are left out" in printed
    logs = dict(zip(["gain", "v", "noise_sd[glow]"], np.log([5, 3, 2]), strict=True))
    expected = stats.norm.logpdf(np.log([5, 3, 2]), np.log([2, 4, 0.75]), [2, 0.5, 1]).sum()
    assert found.log_prior(logs) == pytest.approx(expected, rel=1e-5)
    model, cohort = found.build(logs)
    assert rates(model, [2, 0, 4])["remove"] == pytest.approx(0.75)
    (noisy,) = cohort.evidence
    assert (noisy.subjects.values.tolist(), noisy.times.tolist()) == (["a", "a", "b"], [0.5, 1.5, 2])
    np.testing.assert_array_equal(noisy.values, [[2, 1.5, 3], [np.nan, 7.5, np.nan], [4, np.nan, 9]])
    terms = [stats.poisson.logpmf(2, 4), stats.norm.logpdf(1.5, 11, 2), stats.norm.logpdf(3, 8, 0.5)]
    found_terms = jax.jit(noisy.log_likelihood)(noisy.values[0], np.array([4, 0, 8]))
    np.testing.assert_allclose(found_terms, terms, rtol=1e-5)


def test_exact_counts_with_gaps(study):
    table = "time,twice,X\n1,8,4\n2,,5\n3,2,1\n"
    found = study("--measured", "twice,X", "--estimate", "k", "--noise", "exact", "--particles", 99, table=table)
    assert found.method == mjp.PMMH(99)
    items = [(each.species, each.times.tolist(), each.states.tolist()) for each in found.build({"k": 0.0})[1]]
    assert items == [((0,), [2], [[5]]), ((2, 0), [1, 3], [[8, 4], [2, 1]])]


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ("--estimate kk", None, "no parameter 'kk'; choose among ['k'"),
        ("--estimate gain", None, "no rate or measurement depends on 'gain'"),
        ("--estimate idle", None, "give a guess in --prior idle=MEDIAN,SD"),
        ("--estimate X", None, "'X' sets the first count"),
        ("--prior k=beta(1,1)", None, "must be one of between, lognormal, gamma"),
        ("--prior gain=1,1", None, "--prior names 'gain', which is not estimated"),
        ("--prior k=1", None, "--prior cannot take 'k=1'"),
        ("--set k=fast", None, "--set cannot take 'fast'"),
        ("--set k=1 --set k=2", None, "--set is given twice for k"),
        ("--noise gamma", None, "--noise cannot take 'gamma'"),
        ("--noise glow=2", None, "--noise names 'glow', which is not measured"),
        ("--measured Z=y", None, "the model has no id 'Z'"),
        ("--measured twice", None, "there is no column 'twice'"),
        ("--measured fading=y", None, "'fading' depends on the time"),
        ("--measured glow=y --noise exact", None, "'glow' is not a count"),
        ("--until 1", None, "row 3: the time 2 is after --until"),
        ("--noise poisson", "time,X\n1,2.5\n", "row 2: 2.5 is not a count of 'X'"),
        ("--noise exact", "time,X\n0,5\n1,2\n", "row 2: 'X' is 5 at time 0, but the model starts from 3"),
        ("", "time,X\n1,2\n-1,2\n", "row 3: the time is negative"),
        ("", "time,X\n1,many\n", "row 2: 'many' in column 'X' is not a number"),
        ("", "time,X\n1,NA\n", "column 'X' has no values"),
        ("", "time,X\n", "column 'time' has no values"),
        ("", "time,X\n1,\n,2\n", "no complete row has a value in column 'X'"),
        ("", "time,X\n0,2\n", "all times are 0"),
    ],
)
def test_bad_input_gets_one_message(run, tmp_path, options, table, message):
    usual = ["--measured", "X", "--estimate", "k"]
    status, _, error = run("fit", *usual, *options.split(), table=table or "time,X,y\n1,4,1\n2,5,1\n")
    assert (status, error.count("\n")) == (1, 1)
    assert message in error
    assert not (tmp_path / "out").exists()


def test_the_table_is_never_overwritten(tmp_path, capsys):
    (table := tmp_path / "species.csv").write_text("time,X\n1,2\n")
    options = ["--measured", "X", "--estimate", "k", "--out", str(tmp_path), "--overwrite"]
    assert main(["sbml", "fit", str(write(tmp_path, MODEL)), str(table), *options]) == 1
    assert "would overwrite" in capsys.readouterr().err


def test_fit_points_to_the_right_command(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", str(write(tmp_path, MODEL))])
    assert "run: mjp-jax sbml fit MODEL TABLE" in capsys.readouterr().err


def exact_posterior(series, likelihood):
    """The means of log k, of its square, and of the first subject's count at time 2, under the default prior."""
    logs, weights, middles = np.linspace(-2, 2.5, 46), [], []
    for log_k in logs:
        steps, weight = [step(time, np.exp(log_k)) for time in range(3)], stats.norm.pdf(log_k, np.log(2), 2)
        for place, seen in enumerate(series):
            forward = ((COUNTS == 3) @ steps[0] * likelihood(seen[0])) @ steps[1] * likelihood(seen[1])
            joint = forward * (steps[2] @ likelihood(seen[2]))
            weight *= joint.sum()
            middles += [joint @ COUNTS / joint.sum()] * (place == 0)
        weights.append(weight)
    return np.array([logs, logs**2, middles]) @ weights / np.sum(weights)


@pytest.mark.parametrize(
    ("measured", "noise", "series", "likelihood"),
    [
        pytest.param(
            "glow",
            "1.5",
            {"": [6.2, 17.0, 9.9]},
            lambda seen: stats.norm.pdf(seen, 1.5 * COUNTS + 1, 1.5),
            marks=pytest.mark.ci,
        ),
        pytest.param("X", "exact", {"": [4, 11, 6]}, lambda seen: seen == COUNTS, marks=pytest.mark.slow),
        pytest.param(
            "X",
            "poisson",
            {"=$a^$": [4, 11, 6], "b": [2, 7, 7]},
            lambda seen: stats.poisson.pmf(seen, COUNTS),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["normal", "exact", "poisson"],
)
def test_a_fit_has_the_exact_posterior_and_resumes(run, tmp_path, measured, noise, series, likelihood):
    rows = [f"{cell},{time},{value}" for cell, own in series.items() for time, value in enumerate(own, 1)]
    options = ["--measured", measured, "--estimate", "k", "--noise", noise, "--until", 4, "--steps", 4]
    options += ["--chains", 16, "--draws", 700, "--warmup", 200, "--checkpoint", tmp_path / "progress"]
    options += ["--subject", "cell"] * (len(series) > 1)
    table, out = "\n".join([f"cell,time,{measured}", *rows]), tmp_path / "out"
    status, printed, error = run("fit", *options, table=table)
    assert (status, error) == (0, "")
    assert "prior: log k ~ Normal(log 2, sd 2)" in printed
    assert sorted(path.name for path in out.iterdir()) == sorted(SBML_FIT.files)

    draws = arviz.from_netcdf(out / "draws.nc").posterior.load()
    log_k, counts = np.log(draws["k"].values), draws["states"].sel(species="X").values
    middle = counts.reshape(16, 700, -1)[..., 2]
    assert_mean(
        np.stack([log_k, log_k**2, middle], -1), exact_posterior(series.values(), likelihood), [0.02, 0.04, 0.06]
    )
    summary, bands = pd.read_csv(out / "summary.csv", index_col=0), pd.read_csv(out / "species.csv")
    assert summary.loc["k", "mean"] == pytest.approx(draws["k"].values.mean(), rel=1e-5)
    assert bands.query("species == 'glow' and time == 2")["mean"].iloc[0] == pytest.approx(1.5 * middle.mean() + 1)
    if len(series) > 1:
        assert set(bands.subject) == {"'=$a^$", "b"}
    else:
        assert "states[2, X]" in mjp.load(tmp_path / "progress").summary("states").index

    assert run("fit", *options, "--overwrite", table=table)[:2] == (0, printed)
    assert "is of a run with different" in run("fit", *options, "--overwrite", "--set", "v=2", table=table)[2]


def test_a_time_beyond_the_arithmetic_is_named(run):
    status, _, error = run("fit", "--measured", "X", "--estimate", "k", table="time,X\n1,3\n2,4\n1e300,0\n")
    assert status == 1
    assert "row 4: the time 1e+300 is too large" in error
