"""The one writer. Whatever happens to the process or the disk, a file or a set of files is the old one or the new.

No system renames several files at once. So for a moment each name in the folder is a link that leads through one more,
`current`, to the old file; turning `current` to the new files changes them all; and the files then take the links'
places. The next writer finishes what a kill left of this.
"""

import contextlib
import errno
import os
import pathlib
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import IO

from ._interrupts import raise_if_interrupted, uninterrupted

Content = str | bytes | Callable[[IO[bytes]], object]

PARTIAL = ".partial"
_STAGE = ".mjp-jax-writing"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(folder: pathlib.Path, option: str) -> None:
    """Whether the folder is there or can be made."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{nearest} is not a folder that can be written to; give another {option}")


@contextlib.contextmanager
def _explained(path: pathlib.Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "free some space, or write to another disk" if error.errno in _NO_ROOM else "check the path"
        raise OSError(error.errno, f"cannot write {path} ({error.strerror or error}); {remedy}") from error


def _fill(path: pathlib.Path, content: Content) -> None:
    with path.open("wb") as file:
        if callable(content):
            content(file)
        else:
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def _opened(folder: pathlib.Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync(*folders: pathlib.Path) -> None:
    """So that renames outlast a loss of power, where the file system allows."""
    for folder in folders:
        with contextlib.suppress(OSError), _opened(folder) as descriptor:
            os.fsync(descriptor)


def write_file(path: pathlib.Path, content: Content) -> None:
    partial = path.with_name(f"{path.name}.{os.getpid()}{PARTIAL}")
    with _explained(path):
        try:
            _fill(partial, content)
            partial.replace(path)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
    _sync(path.parent)


@contextlib.contextmanager
def _locked(folder: pathlib.Path) -> Iterator[None]:
    """A second writer waits, where the file system has locks."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            fcntl.flock(stack.enter_context(_opened(folder)), fcntl.LOCK_EX)
        yield


def _through_current(name: str) -> str:
    return os.path.join(_STAGE, "current", name)


def _settle(folder: pathlib.Path) -> None:
    """Puts in place of each of our links the file that it leads to."""
    if not (folder / _STAGE).exists():
        return
    for path in list(folder.iterdir()):
        if path.is_symlink() and os.readlink(path) == _through_current(path.name):
            if path.exists():
                os.replace(folder / _through_current(path.name), path)
            else:
                path.unlink()
    _sync(folder)
    shutil.rmtree(folder / _STAGE)


def _exchange(folder: pathlib.Path, new: list[str], old: list[str]) -> None:
    stage = folder / _STAGE
    try:
        os.symlink("old", stage / "current", target_is_directory=True)
        for name in old:
            os.link((folder / name).resolve(), stage / "old" / name)
    except (OSError, NotImplementedError):
        return _exchange_without_links(folder, new, old)
    _sync(stage / "old", stage / "new", stage)
    for name in dict.fromkeys([*old, *new]):
        os.symlink(_through_current(name), stage / "link")
        os.replace(stage / "link", folder / name)
    _sync(folder)
    os.symlink("new", stage / "link", target_is_directory=True)
    os.replace(stage / "link", stage / "current")
    _sync(stage)


def _exchange_without_links(folder: pathlib.Path, new: list[str], old: list[str]) -> None:
    """The two sets never meet, and the file that is listed first is the first to go and the last to come."""
    for name in old:
        (folder / name).unlink()
    for name in reversed(new):
        os.replace(folder / _STAGE / "new" / name, folder / name)


def write_folder(
    folder: pathlib.Path, files: Mapping[str, Content], replaced: Callable[[], Collection[str]], *, final: bool = False
) -> None:
    """Writes all of `files` in place of those that `replaced` names, which is asked once no other writer can come in.

    `final` is as for `uninterrupted`.
    """
    with _explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        _write_locked(folder, files, replaced, final)


def _write_locked(
    folder: pathlib.Path, files: Mapping[str, Content], replaced: Callable[[], Collection[str]], final: bool
) -> None:
    try:
        with _explained(folder):
            _settle(folder)
            old = list(replaced())
            for part in ("old", "new"):
                (folder / _STAGE / part).mkdir(parents=True)
        for name, content in files.items():
            with _explained(folder / name):
                _fill(folder / _STAGE / "new" / name, content)
            raise_if_interrupted()
        with uninterrupted(final=final), _explained(folder):
            _exchange(folder, list(files), old)
    finally:
        with uninterrupted(), _explained(folder):
            _settle(folder)
