"""A progress bar for people, and silence for logs."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

_PATIENCE = 1.0  # seconds


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_visible(show: bool | None) -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty()) if show is None else show


@contextlib.contextmanager
def saying_compiling(show: bool | None) -> Iterator[Callable[[], None]]:
    """From when the wait has proved long until the end, or until what it yields is called."""
    text, lock, lines = "compiling and setting up", threading.Lock(), contextlib.ExitStack()

    def say() -> None:
        with lock:
            if not timer.finished.is_set():
                lines.enter_context(tqdm(desc=text, bar_format="{desc}", leave=False))

    def end() -> None:
        with lock:
            timer.cancel()
            lines.close()

    timer = threading.Timer(0 if show else _PATIENCE, say)
    if _is_visible(show):
        timer.start()
    try:
        yield end
    finally:
        end()


def progress_bar(show: bool | None, done: int, total: int) -> tqdm:
    """By default it shows on a terminal or in a notebook, and only once a run has proved long."""
    timing = {"delay": 1e-9 if show else _PATIENCE, "mininterval": 0 if show else 0.5}
    return tqdm(
        total=total, initial=done, unit="sweep", disable=not _is_visible(show), leave=bool(show), position=0, **timing
    )
