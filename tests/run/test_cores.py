"""Threads change no draw. The cores are pretended, so that these tests mean the same on every machine."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_matches
from reference import generator, indicator, solve

import mjp_jax as mjp
from mjp_jax._backend import cores, devices
from mjp_jax._run import store

RATES = [[0, 2.0, 0.5], [0.3, 0, 0.4], [3.0, 0, 0]]
PROBLEM = (mjp.MJP(RATES, 0), mjp.Exact([2], [1]), 2.0)
pytestmark = pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")


@pytest.fixture
def widths(monkeypatch):
    """How many threads each chunk had, on four cores."""
    seen, in_threads = [], devices.in_threads
    monkeypatch.setattr(cores, "available_cores", lambda: 4)
    monkeypatch.setattr(devices, "in_threads", lambda *arguments: seen.append(arguments[2]) or in_threads(*arguments))
    return seen


def assert_same(*posteriors):
    fields = [jax.tree.leaves((each.states, each.jumps, each.dwell, each.params)) for each in posteriors]
    for first, second in zip(*fields, strict=True):
        np.testing.assert_array_equal(first, second)


def test_the_draws_are_right_and_the_same_and_traced_by_the_caller(widths, float64):
    traces = []

    def statistic(path):
        traces.append(threading.current_thread())
        return path.time_average()

    options = {"at": [1], "draws": 100, "statistic": statistic}
    post = mjp.sample(KEY, *PROBLEM, **options)
    assert widths[-1] == 4
    assert set(traces) == {threading.current_thread()}
    assert post.dwell.dtype == np.float64
    assert_matches(post, solve([1, 0, 0], generator(RATES), [(2, indicator([1], 3))], 2, [1]))
    assert_same(post, mjp.sample(KEY, *PROBLEM, cores=1, **options))
    assert widths[-1] == 1


@pytest.mark.ci
@pytest.mark.parametrize(
    ("example", "method", "chains"),
    [
        (mjp.examples.chain(5, 2, 2), mjp.FFBS(), 256),
        (mjp.examples.chain(2, 30, 2), mjp.PGAS(5), 256),
        (mjp.examples.eyam(), mjp.ConditionalSMC(16), 256),
        (mjp.examples.chain(3, 4, 2), mjp.Direct(), 1101),
    ],
    ids=["FFBS", "PGAS", "ConditionalSMC", "Direct"],
)
def test_each_method(example, method, chains, widths):
    options = {"method": method, "chains": chains, "draws": 6, "warmup": 2}
    post = mjp.sample(KEY, *example[:3], **options)
    assert widths[-1] > 2
    assert_same(post, mjp.sample(KEY, *example[:3], cores=1, **options))


@pytest.mark.ci
@pytest.mark.parametrize(
    ("visits", "chains", "method", "threads"),
    [(100, 90, mjp.MarginalNUTS(), 3), (300, 3, mjp.MarginalNUTS(), 3), (300, 3, None, 4)],
    ids=["in groups", "one at a time", "shared proposals"],
)
def test_fit(visits, chains, method, threads, widths):
    seen = mjp.Exact(np.arange(1.0, visits + 1), np.arange(visits) // 3 % 2)

    def run(**options):
        build = lambda log_rate: (mjp.MJP(jnp.exp(log_rate) * (1 - np.eye(2)), 0), seen)  # noqa: E731
        sizes = {"chains": chains, "draws": 10, "warmup": 30, "method": method}
        return mjp.fit(KEY, build, visits, init=0.0, log_prior=lambda x: -(x**2), **sizes, **options)

    post = run()
    assert widths[-1] == threads
    assert_same(post, run(cores=1))


@pytest.mark.ci
def test_overflow_ctrl_c_and_resuming_on_other_cores(widths, monkeypatch, tmp_path):
    def run(**options):
        return mjp.sample(KEY, *PROBLEM, method=mjp.FFBS(), chains=700, draws=600, warmup=10, **options)

    unbroken, commit = run(cores=1), store.FolderStore.commit

    def interrupted(self, snapshot):
        commit(self, snapshot)
        if self.draws:
            raise KeyboardInterrupt

    for count in (3, 1):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(store.FolderStore, "commit", interrupted)
            run(checkpoint=tmp_path, capacity=2, cores=count)
        assert widths[-1] == count
    assert mjp.load(tmp_path).jumps.shape[1] < 600
    assert_same(run(checkpoint=tmp_path, cores=2), unbroken)


def test_ctrl_c_does_not_wait_for_the_threads():
    previous, release = signal.signal(signal.SIGINT, signal.default_int_handler), threading.Event()
    both, finished = threading.Barrier(2), []

    def work(first):
        both.wait(10)
        if first:
            release.wait(0.1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        finished.append(release.wait(10))

    try:
        with pytest.raises(KeyboardInterrupt):
            devices.in_threads(work, [(True,), (False,)], 2)
        assert not finished
    finally:
        release.set()
        signal.signal(signal.SIGINT, previous)


@pytest.mark.ci
def test_fewer_threads_run_at_once_if_memory_is_short(widths):
    def run(**options):
        return mjp.sample(KEY, *PROBLEM, method=mjp.FFBS(), chains=1024, draws=4, warmup=0, capacity=500, **options)

    post = run()
    assert widths[-1] == 4
    assert_same(post, run(memory_limit=45e6))
    assert widths[-1] < 4


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "150000 100000"}, 2),
        ({"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_affinity_and_quotas(files, expected, monkeypatch, tmp_path):
    for name, text in (files | {"membership": "1:cpu:/\n0::/job/step\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert cores.available_cores() == expected


@pytest.mark.parametrize("count", [0, 1.5, "all", True])
def test_a_bad_number_of_cores(count):
    with pytest.raises(ValueError, match="cores must be a whole number of at least 1"):
        mjp.sample(KEY, *PROBLEM, cores=count)
