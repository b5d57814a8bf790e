"""How a command ends when Ctrl-C has cut its draws short."""

from .._interrupts import interruption
from .._results.posterior import Posterior
from .._run.options import LEAST_SUMMARISED


class CutShort(KeyboardInterrupt):
    """The results so far were written."""


def cut_short(posterior: Posterior, draws: int) -> str | None:
    """The note for results with fewer draws than were asked for."""
    if (kept := posterior._shape[1]) < min(LEAST_SUMMARISED, draws):
        raise KeyboardInterrupt
    return interruption(kept, draws) if kept < draws else None
