import os
import signal
import tempfile

# One compilation cache for all workers and the processes that they start; it is set before JAX is imported.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(prefix="mjp-jax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores Ctrl-C in its background jobs
pytest.register_assert_rewrite("helpers")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """A process can map only so many compiled kernels."""
    yield
    jax.clear_caches()
