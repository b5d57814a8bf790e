"""A folder of results holds the old run or the new one, whatever happens, and the user's own files are left alone."""

import errno
import functools
import io
import itertools
import os
import shutil
import signal
import warnings

import pytest
from helpers import run_python
from matplotlib.figure import Figure

from mjp_jax import _fonts, _writing
from mjp_jax._files.results import Destination
from mjp_jax._files.saving import png
from mjp_jax._interrupts import heeding_interrupts

FIT = {"summary.csv": "parameter,mean,sd,old", "species.csv": "species,time,mean,old", "draws.nc": "old"}
SIMULATION = {"runs.csv": "run,time,new", "species.csv": "species,time,mean,new", "bands.png": "new"}
OWN = {"notes.txt": "mine", "rates.csv": "mine too"}


def seen(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "out").mkdir()
    for name, text in (FIT | OWN).items():
        (folder / name).write_text(text)
    return folder


def before_each_change(monkeypatch, action):
    def wrapper(original, *arguments, **keywords):
        action()
        return original(*arguments, **keywords)

    for name in ("replace", "symlink", "link", "unlink", "fsync", "rmdir"):
        monkeypatch.setattr(os, name, functools.partial(wrapper, getattr(os, name)))


def test_a_kill_at_any_moment_leaves_one_whole_run(folder, tmp_path, monkeypatch):
    """A copy of the folder before each change is what a kill at that moment would leave."""
    copies, numbers = [], itertools.count()

    def copy():
        if not copies or copies[-1] is not None:
            copies.append(None)
            copies[-1] = shutil.copytree(folder, tmp_path / str(next(numbers)), symlinks=True)

    with monkeypatch.context() as patch:
        before_each_change(patch, copy)
        Destination(folder, True, of_command=False).write(SIMULATION)
    runs = [[FIT | OWN, SIMULATION | OWN].index(seen(each)) for each in copies]
    assert runs == sorted(runs)
    assert min(runs.count(0), runs.count(1)) > 3
    for each in copies:
        Destination(each, True, of_command=False).write(FIT)
        assert seen(each) == FIT | OWN
        assert sorted(os.listdir(each)) == sorted(FIT | OWN)


def test_without_links_the_runs_never_meet(folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "no links here")

    states = []
    monkeypatch.setattr(os, "symlink", refuse)
    before_each_change(monkeypatch, lambda: states.append(seen(folder)))
    Destination(folder, True, of_command=False).write(SIMULATION)
    assert seen(folder) == SIMULATION | OWN
    assert all(any(state.items() <= (run | OWN).items() for run in (FIT, SIMULATION)) for state in states)


def test_another_command_s_results_need_overwrite(folder):
    with pytest.raises(ValueError, match=r"summary\.csv exists already"):
        Destination(folder, False).check(["runs.csv"])


def test_a_full_disk_keeps_the_old_run(folder):
    def fail(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match=r"cannot write .*bands\.png \(No space left on device\); free some space"):
        Destination(folder, True).write(SIMULATION | {"bands.png": fail})
    assert seen(folder) == FIT | OWN
    assert not (folder / _writing._STAGE).exists()


def test_ctrl_c_that_a_library_swallows_still_stops_the_writing(folder):
    def swallow(file):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            file.write(b"")

    with pytest.raises(KeyboardInterrupt), heeding_interrupts():
        Destination(folder, True).write(SIMULATION | {"bands.png": swallow})
    assert seen(folder) == FIT | OWN


def test_ctrl_c_in_the_garbage_collector_is_not_lost():
    code = """
import gc, signal, time
from mjp_jax._interrupts import heeding_interrupts
try:
    with heeding_interrupts():
        gc.callbacks.append(lambda *_: (gc.callbacks.pop(), signal.raise_signal(signal.SIGINT)))
        gc.collect()
        for _ in range(2000):
            time.sleep(0.01)
        print("lost")
except KeyboardInterrupt:
    print("stopped")
"""
    assert run_python(code) == "stopped\n"


def test_letters_that_no_font_has_get_one_warning(monkeypatch):
    def figure():
        figure = Figure()
        figure.suptitle("日本語")
        figure.supxlabel("状態")
        return figure

    fonts = [path for path in _fonts._installed() if path.endswith("DejaVuSans.ttf")]
    monkeypatch.setattr(_fonts, "_installed", lambda: fonts)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        png(figure)(io.BytesIO())
    assert [str(each.message)[:21] for each in caught] == ["no installed font has"]


def test_a_font_is_found_for_letters_that_the_usual_one_lacks():
    figure = Figure()
    figure.suptitle("\N{MATHEMATICAL BOLD FRAKTUR CAPITAL A}")  # which Matplotlib's STIX fonts have
    with warnings.catch_warnings(action="error"):
        png(lambda: figure)(io.BytesIO())
