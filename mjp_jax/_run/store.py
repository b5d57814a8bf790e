"""Where draws go: to memory, or to a checkpoint folder from which a run can resume.

A folder holds `run.json` (format version, settings, description), one `draws-<first>.npz` for each chunk, and
`state.npz` (the chains, and which chunks are complete). Every file is written under another name, synced and then
renamed, and the state comes last, so a run killed at any moment leaves the previous state whole. Nothing is pickled.
"""

import contextlib
import functools
import json
import os
import pathlib
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple, TypedDict

import jax
import numpy as np
from jaxtyping import PyTree

from .._results.description import Columns, Description, Name, is_path_column, to_columns
from .._results.posterior import Posterior, assemble
from .._writing import PARTIAL, Content, check_writable, write_file
from .fingerprint import Fingerprint, first_difference
from .migrations import array_names
from .options import DEFAULT_MEMORY_LIMIT

FORMAT_VERSION = 1
_CHOICE = "choice_"
_HALF_WRITTEN = re.compile(rf"(run\.json|state\.npz|draws-\d+\.npz|column-.*-draws\.npy)\.\d+{re.escape(PARTIAL)}")


Choices = dict[str, Any]  # plain JSON, or arrays


def _by_name(state: PyTree) -> dict[str, np.ndarray]:
    return {".".join(map(str, name)): leaf for name, leaf in to_columns(state).items()}


class _StoredChunk(TypedDict):
    file: str
    count: int
    columns: list[tuple[Name, tuple[int, ...], str]]  # each with its shape and dtype


class Snapshot(NamedTuple):
    """All that a run needs to go on: the sweeps done, the chains' arrays, and what was chosen for the user."""

    iteration: int
    arrays: dict[str, np.ndarray]
    choices: Choices

    @staticmethod
    def of(iteration: int, state: PyTree, choices: Choices) -> "Snapshot":
        return Snapshot(iteration, _by_name(state), choices)

    def restore(self, fresh: PyTree) -> PyTree:
        leaves = [self.arrays.get(name, leaf) for name, leaf in _by_name(fresh).items()]
        return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def _widened(name: Name, part: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A chunk of paths, padded to the longest of all chunks."""
    if part.shape[1:] == shape[1:]:
        return part
    fill = np.iinfo(part.dtype).max if str(name[0]).startswith("ticks") else 0
    widths = [(0, full - size) for full, size in zip(shape[1:], part.shape[1:], strict=True)]
    return np.pad(part, [(0, 0), *widths], constant_values=fill)


def _joined_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    return (sum(shape[0] for shape in shapes), *np.max([shape[1:] for shape in shapes], 0).tolist())


def joined(name: Name, parts: list[np.ndarray]) -> np.ndarray:
    shape = _joined_shape([part.shape for part in parts])
    return np.concatenate([_widened(name, part, shape) for part in parts])


class MemoryStore:
    def __init__(self, draws: int) -> None:
        self._room, self.draws = draws, 0
        self._columns: Columns = {}
        self._paths: dict[Name, list[np.ndarray]] = {}

    def describe(self, description: Description) -> None:
        pass

    def add(self, chunk: Columns, count: int) -> None:
        for name, part in chunk.items():
            if is_path_column(name):
                self._paths.setdefault(name, []).append(part.copy())
                continue
            if name not in self._columns:
                self._columns[name] = np.empty((self._room, *part.shape[1:]), part.dtype)
            self._columns[name][self.draws : self.draws + count] = part
        self.draws += count

    def columns(self) -> Columns:
        columns = {name: column[: self.draws] for name, column in self._columns.items()}
        return columns | {name: joined(name, parts) for name, parts in self._paths.items()}


def _write_array(parts: Iterator[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, file: IO[bytes]) -> None:
    np.lib.format.write_array_header_2_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    for part in parts:
        file.write(part.tobytes())


class FolderStore:
    def __init__(self, folder: str | os.PathLike, memory_limit: float, *, writes: bool = True) -> None:
        self.folder, self._memory_limit, self._writes = pathlib.Path(folder), memory_limit, writes
        self._chunks: list[_StoredChunk] = []
        self._fingerprint: Fingerprint = {}

    @property
    def draws(self) -> int:
        return sum(chunk["count"] for chunk in self._chunks)

    def _write(self, name: str, content: Content) -> None:
        try:
            if self._writes:
                write_file(self.folder / name, content)
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror}, and run again to resume") from error

    @contextlib.contextmanager
    def claimed(self, fingerprint: Fingerprint) -> Iterator[None]:
        """Keeps other runs out, and refuses a folder that is of another run."""
        with contextlib.ExitStack() as stack:
            if self._writes:
                self._lock(stack)
            self._fingerprint, manifest = fingerprint, self.manifest()
            if manifest is not None and (changed := first_difference(manifest["fingerprint"], fingerprint)):
                raise ValueError(
                    f"the checkpoint in {self.folder} is of a run with different {changed}; repeat that run's call, "
                    "or give a new folder"
                )
            yield

    def _lock(self, stack: contextlib.ExitStack) -> None:
        check_writable(self.folder, "checkpoint folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        strangers = [name for name in os.listdir(self.folder) if name != "lock" and not _HALF_WRITTEN.fullmatch(name)]
        if strangers and not (self.folder / "run.json").exists():
            raise ValueError(f"{self.folder} holds other files and no checkpoint; give an empty or a new folder")
        if os.name == "posix":
            import fcntl

            lock = stack.enter_context((self.folder / "lock").open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"another run is using {self.folder}; wait for it, or give another folder") from None
            except OSError:
                pass  # some network file systems have no locks
        for name in filter(_HALF_WRITTEN.fullmatch, os.listdir(self.folder)):
            (self.folder / name).unlink()

    def _damaged(self, name: str, error: Exception) -> ValueError:
        return ValueError(
            f"{self.folder / name} is missing or damaged ({error}); restore it, or start again in a new folder"
        )

    def manifest(self) -> dict[str, Any] | None:
        if not (self.folder / "run.json").exists():
            return None
        try:
            manifest = json.loads((self.folder / "run.json").read_text())
            version = manifest["format"]
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged("run.json", error) from error
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{self.folder} has format version {version}, and this mjp_jax reads {FORMAT_VERSION}; upgrade mjp_jax"
            )
        return manifest

    def describe(self, description: Description) -> None:
        manifest = {"format": FORMAT_VERSION, "fingerprint": self._fingerprint, "description": description.to_json()}
        self._write("run.json", json.dumps(manifest))

    def _read(self, name: str, keys: list[str] | None = None) -> dict[str, np.ndarray]:
        try:
            with np.load(self.folder / name, allow_pickle=False) as archive:
                return {key: archive[key] for key in keys or archive.files}
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
            raise self._damaged(name, error) from error

    def snapshot(self) -> Snapshot | None:
        if not (self.folder / "state.npz").exists():
            return None
        arrays = self._read("state.npz")
        header = json.loads(str(arrays.pop("header")))
        self._chunks = header["chunks"]
        chosen = {name.removeprefix(_CHOICE): arrays.pop(name) for name in list(arrays) if name.startswith(_CHOICE)}
        names = array_names(header)[: len(arrays)]
        named = {name: arrays[f"arr_{index}"] for index, name in enumerate(names)}
        return Snapshot(header["iteration"], named, header["choices"] | chosen)

    def add(self, chunk: Columns, count: int) -> None:
        name = f"draws-{self.draws:09d}.npz"
        self._write(name, lambda file: np.savez(file, *chunk.values()))
        columns = [(column, part.shape, part.dtype.str) for column, part in chunk.items()]
        self._chunks.append({"file": name, "count": count, "columns": columns})

    def commit(self, snapshot: Snapshot) -> None:
        iteration, arrays, choices = snapshot
        chosen: dict[str, Any] = {_CHOICE + name: own for name, own in choices.items() if isinstance(own, np.ndarray)}
        plain = {name: own for name, own in choices.items() if not isinstance(own, np.ndarray)}
        header = json.dumps({"iteration": iteration, "choices": plain, "chunks": self._chunks, "names": list(arrays)})
        self._write("state.npz", lambda file: np.savez(file, *arrays.values(), header=header, **chosen))

    def _parts(self, name: Name, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        for chunk in self._chunks:
            key = f"arr_{[tuple(own) for own, *_ in chunk['columns']].index(name)}"
            yield _widened(name, self._read(chunk["file"], [key])[key], shape)

    def columns(self) -> Columns:
        """Those that all chunks have. In memory if they fit the limit; else joined on disk, and mapped."""
        shapes = [{tuple(name): tuple(shape) for name, shape, _ in chunk["columns"]} for chunk in self._chunks]
        specs = [
            (tuple(name), _joined_shape([own[tuple(name)] for own in shapes]), np.dtype(dtype))
            for name, _, dtype in self._chunks[0]["columns"]
            if all(tuple(name) in own for own in shapes)
        ]
        fits = sum(np.prod(shape) * dtype.itemsize for _, shape, dtype in specs) <= self._memory_limit / 2
        columns = {}
        for index, (name, shape, dtype) in enumerate(specs):
            if fits or 0 in shape:
                columns[name] = np.concatenate(list(self._parts(name, shape)))
                continue
            path = self.folder / f"column-{index}-of-{self.draws}-draws.npy"
            if not path.exists():
                write_file(path, functools.partial(_write_array, self._parts(name, shape), shape, dtype))
            columns[name] = np.load(path, mmap_mode="r")
        return columns


Store = MemoryStore | FolderStore


def load(checkpoint: str | os.PathLike, *, memory_limit: float = DEFAULT_MEMORY_LIMIT) -> Posterior:
    """The draws in a checkpoint folder, finished or not, without the model.

    Containers within `params` and `statistic` come back as dicts.

    Args:
        checkpoint: the folder.
        memory_limit: in bytes. Draws over half of it stay on disk.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> post = mjp.sample(jax.random.key(0), model, mjp.Exact([2.0], [1]), 2.0, at=[0.0, 2.0], checkpoint="run")
        >>> mjp.load("run").jumps.shape
        (256, 1000)
    """
    store = FolderStore(checkpoint, memory_limit, writes=False)
    manifest = store.manifest()
    if manifest is None:
        raise ValueError(f"{checkpoint} is not a checkpoint folder: it has no run.json")
    if store.snapshot() is None or store.draws == 0:
        raise ValueError(f"{checkpoint} holds no draws yet; run the same call again to finish the warm-up")
    return assemble(Description.from_json(manifest["description"]), store.columns())
