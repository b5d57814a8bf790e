"""Keeps compiled code in a folder, for the next process. JAX reads and writes it; this mends it and bounds its size."""

import contextlib
import importlib
import json
import os
import pathlib
import re
import sys

import jax
from jax.experimental.compilation_cache import compilation_cache

_ENTRY, _CHECKED = re.compile(r".+-[0-9a-f]{64}-cache"), "mjp-jax-checked.json"
_ZSTD = b"\x28\xb5\x2f\xfd"
_LEAST_SECONDS = 0.005  # of compiling; less is not worth a file


def _usual_folder() -> pathlib.Path:
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (pathlib.Path(given) if os.path.isabs(given) else pathlib.Path.home() / usual) / "mjp-jax"


def _is_whole(path: pathlib.Path) -> bool:
    """JAX compresses with Zstandard if it is installed, and else with zlib."""
    with path.open("rb") as file:
        start = file.read(len(_ZSTD))
        for name in ("compression.zstd", "zstandard") if start == _ZSTD else ("zlib",) * start.startswith(b"x"):
            with contextlib.suppress(Exception):  # each library has errors of its own
                return bool(importlib.import_module(name).decompress(start + file.read()))
    return False


def _tidy(folder: pathlib.Path, limit: float) -> None:
    """Drops damaged entries, which JAX would never replace, and the least recently used beyond the limit."""
    checked, kept = {}, {}
    with contextlib.suppress(OSError, ValueError, TypeError):
        checked = dict(json.loads((folder / _CHECKED).read_text()))
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another process may have dropped it
            entries += [(path.lstat(), path)] if _ENTRY.fullmatch(path.name) else []
    for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
        stamp = [status.st_size, status.st_mtime_ns]
        with contextlib.suppress(OSError):
            if status.st_size <= limit and (checked.get(path.name) == stamp or _is_whole(path)):
                kept[path.name], limit = stamp, limit - status.st_size
            else:
                path.unlink()
    if kept != checked:
        (folder / _CHECKED).write_text(json.dumps(kept))


def keep_compiled_code(folder: str | os.PathLike | None = None, *, limit: float = 2**30) -> pathlib.Path:
    """Keeps compiled code on disk, so that the next process need not compile it again. The command does so itself.

    This turns on JAX's compilation cache, for all that the process compiles from now on.

    Args:
        folder: by default `mjp-jax` in your cache folder. It can be deleted at any time.
        limit: in bytes. Each call drops the least recently used code beyond it, and whatever is damaged.

    Returns:
        The folder.

    Examples:
        >>> folder = mjp.keep_compiled_code("compiled")
    """
    if not limit >= 0:
        raise ValueError(f"limit must be a number of bytes, such as 1e9, not {limit!r}")
    folder = (_usual_folder() if folder is None else pathlib.Path(folder)).absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.name == "posix" and (folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o022):
        raise PermissionError(f"others can write to {folder}, and what is in it gets run; give a folder of your own")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} cannot be written to; give another folder")
    _tidy(folder, limit)
    _keep_small_programs_too()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    compilation_cache.reset_cache()
    return folder


def _keep_small_programs_too() -> None:
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)


def keep_commands_code() -> None:
    """JAX's own settings come first. Without a folder that can be used, the command just compiles."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        _keep_small_programs_too()
    elif jax.config.values["jax_enable_compilation_cache"]:
        with contextlib.suppress(OSError, RuntimeError):
            keep_compiled_code()
