"""The names of the chains' arrays in the checkpoints of earlier releases."""

# The first release stored no names. It had each batch's paths, and then these.
_UNNAMED = [
    "position",
    *(f"tuning.averaging.{name}" for name in ("log_step_size", "log_step_size_avg", "step", "avg_error", "mu")),
    *(f"tuning.{name}" for name in ("covariance", "sweeps", "moves", "mean", "scatter")),
    "acceptance",
    "divergent",
    *(f"own.estimate.{name}" for name in ("log_posterior", "work", "imbalance")),
    *(f"own.surrogate.{name}" for name in ("trials", "heights", "centre", "root", "inverse_root", "share")),
]
_RENAMED = {
    "proposal.shapes.": "proposal.components.",
    "proposal.components.bend": "proposal.components.skew",
    "surrogate.heights": "surrogate.log_densities",
    "own.ledger.": "own.budget.",
    "own.budget.savings": "own.budget.unused",
}


def array_names(header: dict) -> list[str]:
    """Today's names for the arrays of a state, and perhaps for more."""
    names = header.get("names")
    if names is None:
        batches = range(len(header["choices"]["capacities"]))
        names = [f"paths.{batch}.{name}" for batch in batches for name in ("ticks", "states", "jumps")]
        names += [f"extra.{name}" for name in _UNNAMED]
    for old, new in _RENAMED.items():
        names = [name.replace(old, new) for name in names]
    return names
