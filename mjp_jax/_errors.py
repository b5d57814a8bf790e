class ImpossibleEvidenceError(ValueError):
    """No path of the model agrees with the evidence."""


class ConvergenceWarning(UserWarning):
    """The chains disagree or do not move, so their draws should not be trusted."""
