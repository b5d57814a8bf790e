"""Keeps the command's compiled code in the user's cache folder, for the next run."""

import contextlib
import os
import pathlib
import sys

import jax


def _cache_folder() -> pathlib.Path:
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (pathlib.Path(given) if os.path.isabs(given) else pathlib.Path.home() / usual) / "mjp-jax"


def keep_compiled_code() -> None:
    """JAX's own settings come first. Without a folder that can be used, the command just compiles."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = _cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # What is in the folder gets run, so nobody else may be able to write there.
        is_private = os.name != "posix" or (folder.stat().st_uid == os.getuid() and not folder.stat().st_mode & 0o022)
        if is_private and os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
