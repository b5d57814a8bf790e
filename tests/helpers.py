import os
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

from mjp_jax._build.programs.integers import equations

KEY = jax.random.key(0)
ROOT = pathlib.Path(__file__).parent.parent
FALSE_ALARM = 1e-6  # the chance that a right sampler fails one comparison


def assert_mean(draws, expected, within):
    """The mean of draws [chain, draw, ...] agrees with `expected`, by the error that the independent chains show.

    That error must also be under `within`, so that a sampler cannot pass by being noisy.
    """
    means = np.asarray(draws, float).mean(1)
    error = means.std(0, ddof=1) / np.sqrt(len(means))
    assert np.all(error <= within), f"the Monte Carlo error {error} is too large to test anything"
    # A rare event that never happened shows no spread; twenty occurrences in all the draws cover that.
    allowed = stats.t.isf(FALSE_ALARM / 2, len(means) - 1) * error + np.where(
        error == 0, 20 / np.prod(np.shape(draws)[:2]), 0
    )
    difference = np.abs(means.mean(0) - expected)
    assert np.all(difference <= allowed + 1e-6 * np.abs(expected)), f"{means.mean(0)} is not {expected} +- {error}"


def assert_full_precision(function, *arguments):
    """No matrix product is left to a GPU's default of about three digits."""
    products = [
        each for each in equations(jax.make_jaxpr(function)(*arguments)) if each.primitive.name == "dot_general"
    ]
    assert products
    highest = (jax.lax.Precision.HIGHEST,) * 2
    assert [str(each.source_info.traceback) for each in products if each.params["precision"] != highest] == []


def one_hot(states, size):
    return np.asarray(states)[..., None] == np.arange(size)


def assert_matches(post, answer, within=0.01):
    """State probabilities, time in each state and the number of jumps of one finite process."""
    assert_mean(one_hot(post.states, len(answer.dwell)), answer.probabilities, within)
    assert_mean(post.dwell, answer.dwell, within * answer.dwell.sum())
    assert_mean(post.jumps, answer.jumps.sum(), within * (2 + answer.jumps.sum()))


def shared_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is public data that the repository may not hold; it is looked for in ../shared/data")
    return path


def python_command(code, *arguments):
    return [
        sys.executable,
        "-c",
        f"import sys; sys.path.insert(0, {str(ROOT / 'tests')!r})\n{code}",
        *map(str, arguments),
    ]


def run_python(code, *arguments, **environment):
    result = subprocess.run(
        python_command(code, *arguments), env=os.environ | environment, capture_output=True, text=True, timeout=900
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
