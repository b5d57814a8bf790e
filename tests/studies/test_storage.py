"""Saved studies and checkpoints, of this version and of released ones."""

import shutil

import numpy as np
import pandas as pd
import pytest
import stored_runs
import xarray as xr
from helpers import ROOT
from study_tools import COLUMNS, fitted_at, histories, read_study, somewhere

import mjp_jax as mjp
from mjp_jax._cli.main import main
from mjp_jax._mcmc import independence as chains
from mjp_jax._run import density_chains, runner
from mjp_jax._run.store import FolderStore
from mjp_jax._studies import results

STORED = ROOT / "tests" / "data" / "format-1-command"
STORED_CALL = COLUMNS | {"transitions": "1:2,2:3", "exact_entry": 3, "misclassify": "1:2,2:1", "state_set": "9=1,2"}


def test_a_study_reopens(tmp_path, monkeypatch):
    frame = histories("1123", "121").assign(t=lambda rows: [f"{2020 + t}-03-01" for t in rows.t], x=list("aabb=ab"))
    study = read_study(frame, "1:2,2:1,2:3", effect="x=1:2", misclassify="1:2", periods="2021-06-01")
    fitted = fitted_at(study, somewhere(study))
    monkeypatch.setattr(results, "png", lambda _: b"")
    monkeypatch.setattr(results, "_MOST_LOG_LIKELIHOODS", 0)
    fitted.save(tmp_path)
    again = mjp.load_study(tmp_path)
    for table in (lambda each: each.summary(), lambda each: each.state_probabilities(), lambda each: each.predict(3)):
        pd.testing.assert_frame_equal(table(again), table(fitted), check_dtype=False, check_exact=True)
    assert "log likelihoods are too many for draws.nc" in (tmp_path / "fit_notes.txt").read_text()
    with pytest.raises(ValueError, match="exists already"):
        again.save(tmp_path)

    (tmp_path / "predictions.csv").write_text("the user's own")
    again.save(tmp_path, overwrite=True)
    assert (tmp_path / "predictions.csv").read_text() == "the user's own"
    (tmp_path / "study.npz").write_bytes((tmp_path / "study.npz").read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        mjp.load_study(tmp_path)
    with pytest.raises(ValueError, match="there is no"):
        mjp.load_study(tmp_path / "elsewhere")


def test_a_study_saved_in_format_1_reopens():
    """R-hat ranks distances from the median, and the last bit breaks the tie of the two middle draws. So of 20 draws it
    differs between processors. The ESS does not, and checks the order of the draws as well."""
    right = pd.read_csv(STORED / "saved" / "summary.csv", index_col=0).drop(columns="rhat")
    found = mjp.load_study(STORED / "saved").summary().drop(columns="rhat")
    pd.testing.assert_frame_equal(found, right, rtol=1e-5, check_index_type=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("most_tries", [32, pytest.param(0, marks=pytest.mark.ci)], ids=["proposals", "trajectories"])
def test_an_interrupted_run_resumes_to_the_same_draws(most_tries, tmp_path, monkeypatch):
    monkeypatch.setattr(chains, "_MOST_TRIES", most_tries)
    monkeypatch.setattr(runner, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(density_chains, "_MOST_IN_A_STRIDE", 1)
    frame, call = (
        histories("1112", "1221", "222"),
        COLUMNS | {"transitions": "1:2,2:1", "chains": 2, "draws": 8, "warmup": 14},
    )
    unbroken, call = mjp.fit_study(frame, **call), call | {"checkpoint": tmp_path}
    commit = FolderStore.commit

    def commit_and_stop(store, snapshot):
        commit(store, snapshot)
        if snapshot.iteration in (5, 17):
            raise KeyboardInterrupt

    monkeypatch.setattr(FolderStore, "commit", commit_and_stop)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            mjp.fit_study(frame, **call)
    so_far = mjp.load(tmp_path)
    np.testing.assert_array_equal(so_far.params["rate"], unbroken.params["rate"][:, :3])
    assert repr(so_far) == f"Posterior(2 chains of 3 draws, by {unbroken.method})"
    np.testing.assert_array_equal(mjp.fit_study(frame, **call).params["rate"], unbroken.params["rate"])
    assert len(mjp.load(tmp_path).summary()) == 2
    with pytest.raises(ValueError, match="different data"):
        mjp.fit_study(histories("1112", "1221", "221"), **call)
    with pytest.raises(ValueError, match="different options"):
        mjp.fit_study(frame, **call, prior="rate=gamma(1,1)")


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore")
def test_an_unfinished_study_in_format_1_resumes(tmp_path):
    folder = shutil.copytree(STORED / "study-checkpoint", tmp_path / "run")
    stored = mjp.load(folder).to_arviz().posterior["rate"]
    resumed = mjp.fit_study(STORED / "visits.csv", **STORED_CALL, draws=20, checkpoint=folder).params["rate"]
    assert (stored.shape[1], resumed.shape[1]) == (2, 20)
    np.testing.assert_array_equal(resumed[:, :2], stored)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore")
def test_the_first_release_s_unfinished_command_resumes(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint", tmp_path / "run")
    stored = mjp.load(folder).params
    options = [f"--{name.replace('_', '-')}={value}" for name, value in STORED_CALL.items()]
    options += ["--covariates=x", "--draws=300", f"--checkpoint={folder}", f"--out={tmp_path}"]
    assert main(["fit", str(STORED / "visits.csv"), *options]) == 0
    resumed = mjp.load_study(tmp_path)
    for name, draws in stored.items():
        assert (draws.shape[1], resumed.params[name].shape[1]) == (10, 300)
        np.testing.assert_array_equal(resumed.params[name][:, :10], draws)
    assert xr.load_dataset(tmp_path / "draws.nc", group="posterior").mjp_jax_format == 1

    # The two samplers share neither their likelihood nor their moves.
    old, new = resumed.summary(), mjp.fit_study(STORED / "visits.csv", **STORED_CALL, covariates="x").summary()
    error = 1.25 * np.sqrt(old.sd**2 / old.ess + new.sd**2 / new.ess)
    assert (abs(old.q50 - new.q50) < 5 * error).all()


@pytest.mark.parametrize("name", stored_runs.STUDIES)
def test_studies_with_many_options_in_format_1_reopen(name):
    folder = stored_runs.VISITS.parent / name
    study, right = mjp.load_study(folder), pd.read_csv(folder / "summary.csv", index_col=0).drop(columns="rhat")
    pd.testing.assert_frame_equal(study.summary().drop(columns="rhat"), right, rtol=1e-5, check_index_type=False)
    laws = pd.read_csv(folder / "state_probabilities.csv").filter(like="p[")
    np.testing.assert_allclose(study.state_probabilities().filter(like="p["), laws, atol=1e-9)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "method"), [("covariates", "Metropolis"), ("hidden", "Hamiltonian")])
def test_unfinished_studies_with_many_options_resume(name, method, tmp_path):
    """The second stopped in warm-up. The saved studies are of the same calls, run to the end by the same release."""
    folder = shutil.copytree(stored_runs.VISITS.parent / f"{name}-checkpoint", tmp_path / "run")
    resumed, whole = stored_runs.study(name, folder), mjp.load_study(stored_runs.VISITS.parent / name)
    assert resumed.method.startswith(method)
    assert mjp.load(folder).params["rate"].shape[:2] == (2, 30)
    if name == "covariates":
        np.testing.assert_array_equal(resumed.params["rate"][:, :3], whole.params["rate"][:, :3])
    new, old = resumed.params["rate"], whole.params["rate"]
    assert (abs(new.mean((0, 1)) - old.mean((0, 1))) < 1.5 * old.std((0, 1))).all()
