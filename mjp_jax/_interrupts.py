"""Ctrl-C that is never lost, and never comes between two steps that belong together.

Python raises KeyboardInterrupt in whatever code runs next. A callback of the garbage collector, which JAX installs,
cannot pass it on, and some libraries catch it. So it is also remembered, and raised again until someone takes it up.
"""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_RETRY_SECONDS = 0.05
_pending = threading.Event()
_dropped = threading.Event()


def _can_handle() -> bool:
    return threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) is not None


def _remember_and_raise(*_: object) -> None:
    _pending.set()
    _dropped.clear()
    raise KeyboardInterrupt


def _retry() -> None:
    if _dropped.is_set():
        _thread.interrupt_main()


def raise_if_interrupted() -> None:
    if _pending.is_set():
        _remember_and_raise()


def take_up() -> None:
    """For code that answers a KeyboardInterrupt in its own way."""
    _pending.clear()
    _dropped.clear()


@contextlib.contextmanager
def heeding_interrupts() -> Iterator[None]:
    """A Ctrl-C within this ends in a KeyboardInterrupt, unless it is taken up. A user's own handler is left alone."""
    if not _can_handle() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    report = sys.unraisablehook

    def on_unraisable(event: Any) -> None:
        if not isinstance(event.exc_value, KeyboardInterrupt):
            return report(event)
        _dropped.set()
        threading.Timer(_RETRY_SECONDS, _retry).start()

    try:
        sys.unraisablehook = on_unraisable
        signal.signal(signal.SIGINT, _remember_and_raise)
        try:
            yield
        except Exception:
            raise_if_interrupted()  # a library has turned it into an error of its own
            raise
        raise_if_interrupted()
    finally:
        take_up()
        sys.unraisablehook = report
        if signal.getsignal(signal.SIGINT) is _remember_and_raise:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def uninterrupted(*, final: bool = False) -> Iterator[None]:
    """Holds back Ctrl-C. A `final` step ends a command's work, so that nothing is left to interrupt once it is done."""
    if not _can_handle():
        yield
        return
    caught: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
        previous = signal.SIG_IGN if final else previous
    finally:
        signal.signal(signal.SIGINT, previous)
    if caught and not final:
        signal.raise_signal(signal.SIGINT)


def interruption(kept: int, wanted: int) -> str:
    return f"interrupted: the result has {kept} of {wanted} draws"
