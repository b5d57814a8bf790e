"""Edits of numbers and of lengths compile nothing; edits of structure do; and neither leaves stale code."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean, run_python
from jax import lax
from jax.scipy.stats import norm

import mjp_jax as mjp
from mjp_jax._backend import cache
from mjp_jax._build.layout import Layout
from mjp_jax._build.programs.tracing import example_time, trace, trace_formula

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: event.endswith("backend_compile_duration") and COMPILED.append(seconds)
)
FLIP = np.array([[0, 1.0], [2.0, 0]])


def with_slope(number):
    own = jax.custom_jvp(lambda x: x)
    own.defjvp(lambda primals, tangents: (primals[0], number * tangents[0]))
    return own


@jax.jit
def _run(program_leaves, x):
    return program_leaves(x)


NUMBERS = {
    "Python's": lambda n: lambda x: norm.logpdf(x, -1, n),
    "NumPy's": lambda n: lambda x: norm.logpdf(x, -1, np.array(n)),
    "JAX's": lambda n: functools.partial(lambda own, x: norm.logpdf(x, -1, own), jnp.array(n)),
    "whole": lambda n: lambda x: jnp.where(x.astype(int) >= int(n), x, -x),
    "in a list": lambda n: lambda x: jnp.array([n, x, 0.0]).prod() + jnp.array([x, n]).sum(),
    "in an array": lambda n: lambda x: (x * np.array([1, n])).sum(),
    "under jit": lambda n: jax.jit(lambda x: n * x + (np.array([n, 1]) * x).sum()),
    "returned": lambda n: lambda x: n,
}
STRUCTURES = {
    "a power": lambda n: lambda x: x ** int(n),
    "a cheap power": lambda n: lambda x: x**n,
    "an operation": lambda n: jnp.sin if n == 2 else jnp.cos,
    "the order": lambda n: lambda x: 7 - x if n == 2 else x - 7,
    "an index": lambda n: lambda x: (x * jnp.arange(5.0))[int(n)],
    "a loop's length": lambda n: lambda x: lax.fori_loop(0, int(n), lambda _, y: y * x, x),
    "in a loop": lambda n: lambda x: lax.fori_loop(0, 2, lambda _, y: y * n, x),
    "in a branch": lambda n: lambda x: lax.cond(x > 0, lambda: (x * np.array([n, 1])).sum(), lambda: x),
    "infinity": lambda n: lambda x: jnp.minimum(x, 1.0 if n == 2 else jnp.inf),
    "a derivative": with_slope,
    "a derivative's gradient": lambda n: jax.grad(with_slope(n)),
}


@pytest.mark.parametrize("name", NUMBERS | STRUCTURES)
def test_an_edit_gives_its_own_values(name):
    functions = [(NUMBERS | STRUCTURES)[name](number) for number in (2.0, 3.0)]
    programs = [trace_formula(function, example_time()) for function in functions]
    assert name not in NUMBERS or programs[0].code == programs[1].code
    for function, program in zip(functions, programs, strict=True):
        right = jax.value_and_grad(lambda x, function=function: function(x) * 1.0)(jnp.array(2.5))
        np.testing.assert_allclose(
            jax.value_and_grad(_run, 1, allow_int=True)(program, jnp.array(2.5)), right, rtol=1e-6
        )


def test_numbers_of_all_kinds_share_their_code():
    assert len({trace(NUMBERS[name](2.0), example_time()).code for name in ("Python's", "NumPy's", "JAX's")}) == 1


def test_edits_of_a_fit_compile_nothing():
    def fit(count, sd, back, t_max, at):
        evidence = mjp.Exact(np.sqrt(np.arange(1, count + 1)), np.zeros(count))

        def build(logs):
            return mjp.MJP([[0, jnp.exp(logs[0])], [back, 0]], 0), evidence

        prior = lambda logs: norm.logpdf(logs, -1, sd).sum()  # noqa: E731
        return mjp.fit(
            KEY, build, t_max, init=np.zeros(2), log_prior=prior, at=np.linspace(0, t_max, at), chains=32, draws=250
        )

    fit(3, 1.0, 0.5, 2.0, 11)
    COMPILED.clear()
    post = fit(40, 0.6, 2.0, 9.0, 9)
    assert (COMPILED, post.states.shape) == ([], (32, 250, 9))
    grid, gaps = np.linspace(-6, 2, 400), np.diff(np.sqrt(np.arange(41)))[:, None]
    staying = (2 + np.exp(grid - (2 + np.exp(grid)) * gaps)) / (2 + np.exp(grid))
    assert_mean(
        post.params[..., 0], np.average(grid, weights=staying.prod(0) * np.exp(-((grid + 1) ** 2) / 0.72)), 0.01
    )
    assert_mean((post.params[..., 1] + 1) ** 2, 0.36, 0.01)


def cohort_of(subjects, visits):
    who, times = np.arange(subjects).repeat(visits), np.tile(np.arange(1, visits + 1) / visits, subjects)
    return mjp.Cohort(np.arange(subjects), mjp.Noisy(times, who % 2, lambda y, x: -((y - x) ** 2), subjects=who))


@pytest.mark.ci
@pytest.mark.parametrize(
    "method", [mjp.FFBS(), mjp.Direct(), mjp.ConditionalSMC(8)], ids=lambda own: type(own).__name__
)
@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")
def test_padding_changes_no_draw_and_saves_compiling(method, monkeypatch):
    def run(subjects, visits, at):
        options = {"at": np.linspace(0, 1, at), "chains": 4, "draws": 20, "paths_every": 5, "method": method}
        return mjp.sample(KEY, mjp.MJP(FLIP, 0), cohort_of(subjects, visits), 1.0, **options)

    run(8, 3, 8)
    COMPILED.clear()
    padded = run(7, 3, 9)
    assert COMPILED == []
    for name in ("table_size", "work_size"):
        monkeypatch.setattr(Layout, name, lambda _, count: count)
    exact = run(7, 3, 9)
    assert COMPILED
    np.testing.assert_array_equal(padded.states, exact.states)
    np.testing.assert_array_equal(padded.paths[6].times, exact.paths[6].times)


def test_the_cache_is_mended_and_bounded(tmp_path):
    code = "import jax, mjp_jax, warnings; warnings.simplefilter('error'); jax.numpy.zeros(1) + 1\n"
    code += "mjp_jax.keep_compiled_code(sys.argv[1]); jax.jit(lambda x: jax.numpy.sort(x).cumsum())(jax.numpy.ones(99))"
    run_python(code, tmp_path, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    (entry,) = tmp_path.glob("jit__lambda*-cache")
    cache._tidy(tmp_path, 1e9)
    os.truncate(entry, (size := entry.stat().st_size) // 2)
    run_python(code, tmp_path, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    assert entry.stat().st_size > 0.9 * size
    (old := tmp_path / f"old-{'0' * 64}-cache").write_bytes(entry.read_bytes())
    (tmp_path / "notes.txt").write_text("the user's own")
    os.utime(old, (0, 0))
    cache._tidy(tmp_path, sum(each.stat().st_size for each in tmp_path.glob("*-cache")) - 1)
    assert (old.exists(), entry.exists(), (tmp_path / "notes.txt").exists()) == (False, True, True)


@pytest.mark.ci
def test_a_long_series_gets_fewer_paths(monkeypatch):
    monkeypatch.setattr("mjp_jax._api.sample.run_task", lambda task, *_: (task.settings.chains, task.settings.draws))
    seen = mjp.Exact(np.arange(100_000) / 100, np.zeros(100_000))
    assert mjp.sample(KEY, mjp.MJP(FLIP, 0), seen, 1000.0) == (32, 100)
    assert mjp.sample(KEY, mjp.MJP(FLIP, 0), seen, 1000.0, chains=3, draws=7000) == (3, 7000)
    assert mjp.sample(KEY, mjp.MJP(FLIP, 0), None, 1.0) == (256, 1000)
