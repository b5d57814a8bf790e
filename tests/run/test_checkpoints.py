"""A run that is stopped in any way resumes to the draws of an unbroken one."""

import errno
import json
import shutil
import signal
import subprocess
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, ROOT, python_command

import mjp_jax as mjp
from mjp_jax import _writing
from mjp_jax._run import compiled as runner
from mjp_jax._run import store


def run(checkpoint=None, rate=1.0, sharpness=1.0, value=1.0, **options):
    evidence = mjp.Noisy([1.0, 2.0], [0.0, value], lambda seen, state: -sharpness * (seen - state) ** 2)
    options = {"chains": 6, "draws": 2000, "warmup": 30, "paths_every": 7, "statistic": mjp.Path.time_average} | options
    key, model = options.pop("key", KEY), mjp.MJP([[0, rate], [2.0, 0]], 0)
    return mjp.sample(key, model, evidence, 2.0, checkpoint=checkpoint, **{"method": mjp.FFBS()} | options)


@pytest.fixture(autouse=True)
def _ctrl_c_is_heard():
    """A job that a shell put in the background ignores it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(scope="module")
def unbroken():
    return run()


def assert_same(post, expected, draws=None):
    for field in ("states", "jumps", "dwell", "statistic"):
        np.testing.assert_array_equal(getattr(post, field), getattr(expected, field)[:, :draws])
    np.testing.assert_array_equal(
        post.paths.state_at([0.3, 1.7]), expected.paths.state_at([0.3, 1.7])[:, : post.paths.jumps.shape[1]]
    )


def after_calls(monkeypatch, owner, name, count, action):
    original, calls = getattr(owner, name), []

    def wrapper(*arguments):
        calls.append(None)
        if len(calls) == count:
            action()
        return original(*arguments)

    monkeypatch.setattr(owner, name, wrapper)


def test_a_real_kill_in_the_middle_of_a_write(unbroken, tmp_path):
    # The child hangs in its twelfth sync, with a half-finished file on disk, until it is killed.
    code = """
import os, pathlib, stat, time
from run import test_checkpoints
sync, calls = os.fsync, []
def hang(descriptor):
    calls.extend([None] * stat.S_ISREG(os.fstat(descriptor).st_mode))
    if len(calls) == 12:
        os.ftruncate(descriptor, 100)
        pathlib.Path(sys.argv[2]).touch()
        time.sleep(600)
    sync(descriptor)
os.fsync = hang
test_checkpoints.run(sys.argv[1])
"""
    folder, signalled = tmp_path / "run", tmp_path / "hanging"
    child = subprocess.Popen(python_command(code, folder, signalled))
    try:
        while not signalled.exists():
            assert child.poll() is None
            time.sleep(0.1)
        with pytest.raises(ValueError, match="another run is using"):
            run(folder)
    finally:
        child.kill()
    assert child.wait() == -signal.SIGKILL
    assert list(folder.glob("*.partial"))
    assert 0 < mjp.load(folder).jumps.shape[1] < 2000
    assert_same(run(folder), unbroken)
    assert not list(folder.glob("*.partial"))


@pytest.mark.parametrize("write", [1, 2, 15, 16, 17, 18])
def test_a_full_disk(write, unbroken, tmp_path, monkeypatch):
    def fail():
        raise OSError(errno.ENOSPC, "No space left on device")

    after_calls(monkeypatch, _writing, "_fill", write, fail)
    with pytest.raises(OSError, match=r"free some space.*run again to resume"):
        run(tmp_path)
    assert_same(run(tmp_path), unbroken)


def test_ctrl_c_keeps_what_is_done(unbroken, tmp_path, monkeypatch):
    def interrupt():
        signal.raise_signal(signal.SIGINT)

    after_calls(monkeypatch, store.FolderStore, "commit", 5, interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    partial = mjp.load(tmp_path)
    assert_same(partial, unbroken, partial.jumps.shape[1])
    assert_same(run(tmp_path), unbroken)

    after_calls(monkeypatch, runner, "advance", 6, interrupt)
    with pytest.warns(UserWarning, match=r"interrupted: the result has \d+ of 2000 draws"):
        partial = run()
    assert_same(partial, unbroken, partial.jumps.shape[1])


def test_draws_over_the_memory_limit_stay_on_disk(unbroken, tmp_path):
    with pytest.raises(ValueError, match="checkpoint folder"):
        run(memory_limit=600_000)
    post = run(tmp_path, memory_limit=600_000)
    assert isinstance(post.states, np.memmap)
    assert_same(post, unbroken)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"rate": 1.001}, "model"),
        ({"value": 0.0}, "data"),
        ({"sharpness": 1.01}, "data"),
        ({"key": jax.random.key(1)}, "key"),
        ({"draws": 41}, "draws"),
        ({"method": mjp.PGAS()}, "method"),
        ({"virtual": mjp.Homogeneous(1)}, "virtual"),
        ({"at": [1]}, "at"),
        ({"statistic": mjp.Path.dwell}, "statistic"),
    ],
)
def test_resuming_another_run_is_refused(change, name, tmp_path):
    run(tmp_path, draws=40)
    with pytest.raises(ValueError, match=f"different {name};"):
        run(tmp_path, **{"draws": 40} | change)


def test_a_foreign_damaged_or_newer_folder_is_refused(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(ValueError, match="other files"):
        run(tmp_path)
    run(tmp_path / "run", draws=40)
    (tmp_path / "run" / "draws-000000000.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match=r"draws-000000000\.npz is missing or damaged"):
        mjp.load(tmp_path / "run")
    (tmp_path / "run" / "run.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="upgrade"):
        mjp.load(tmp_path / "run")


def test_format_1_opens_and_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "checkpoint-format-1", tmp_path / "run")
    expected = json.loads((ROOT / "tests" / "data" / "checkpoint-format-1.json").read_text())
    stored = mjp.load(folder)
    assert stored.jumps.tolist() == expected["jumps"]
    np.testing.assert_allclose(stored.paths.dwell(), expected["dwell of kept paths"], atol=1e-6)
    resumed = run(folder, draws=40, method=None)  # as in the call that wrote it
    assert resumed.jumps.shape == (6, 40)
    assert_same(stored, resumed, stored.jumps.shape[1])


@pytest.mark.parametrize(
    "method",
    [mjp.ZhangRao(1), pytest.param(mjp.PMMH(), marks=pytest.mark.slow), pytest.param(None, marks=pytest.mark.slow)],
)
@pytest.mark.ci
def test_a_fit_stopped_in_warm_up_and_again_later(method, tmp_path, monkeypatch):
    def fit(checkpoint=None, sd=1.0):
        def build(params):
            return mjp.MJP(jnp.exp(params["rates"][0]) * np.array([[0, 1], [2, 0]]), 0), mjp.Exact([1, 2], [1, 0])

        log_prior = lambda params: -((params["rates"][0] / sd) ** 2)  # noqa: E731
        return mjp.fit(
            KEY,
            build,
            2.0,
            init={"rates": [0.0]},
            log_prior=log_prior,
            method=method,
            chains=3,
            draws=600,
            warmup=100,
            checkpoint=checkpoint,
        )

    for commits in (4, 6):
        after_calls(monkeypatch, store.FolderStore, "commit", commits, lambda: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            fit(tmp_path)
    expected, resumed = fit(), fit(tmp_path)
    np.testing.assert_array_equal(resumed.params["rates"][0], expected.params["rates"][0])
    np.testing.assert_array_equal(resumed.dwell, expected.dwell)
    np.testing.assert_array_equal(mjp.load(tmp_path).params["rates"][0], expected.params["rates"][0])
    with pytest.raises(ValueError, match="different log_prior"):
        fit(tmp_path, sd=2.0)


def test_progress_shows_when_asked_and_not_in_a_log(capfd):
    run(draws=40)
    assert capfd.readouterr() == ("", "")
    run(draws=40, progress=True)
    shown = capfd.readouterr().err
    assert "compiling" in shown
    assert "70/70" in shown


def test_a_checkpoint_under_a_regular_file(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(ValueError, match="file is not a folder that can be written to; give another checkpoint"):
        run(tmp_path / "file" / "run")
