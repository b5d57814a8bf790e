"""A progress bar for people, and silence for logs."""

import sys

from tqdm import tqdm


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def progress_bar(show: bool | None, done: int, total: int) -> tqdm:
    """By default it shows on a terminal or in a notebook, and only once a run has proved long."""
    visible = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty()) if show is None else show
    return tqdm(
        total=total,
        initial=done,
        unit="sweep",
        disable=not visible,
        delay=0 if show else 2,
        mininterval=0.5,
        leave=bool(show),
    )
