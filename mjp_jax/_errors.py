"""The package's own exception and warning."""

import inspect
import warnings


class ImpossibleEvidenceError(ValueError):
    """No path of the model agrees with the evidence."""


class ConvergenceWarning(UserWarning):
    """The chains disagree or do not move, so their draws should not be trusted."""


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
