"""Turns a kernel's fault word into an error that names the cause and the remedy."""

import bisect

import numpy as np

from .._arrays import float_bits, is_traced
from .._engines.status import CHANNELS_PER_NODE, Fault, decode
from .._errors import ImpossibleEvidenceError
from .layout import Layout
from .subjects import PlacedMarks

_OVERFLOW = "an overflow is the cause if parameters or counts are extreme: then use firmer priors, floats, or float64"
_AT_ZERO = (
    "the log or root of a parameter times a count has no gradient at a count of 0, so write that product as "
    "jnp.where(count > 0, share * count, 0.0)"
)
_MESSAGES = {
    Fault.UNDERFLOW: "the evidence needs a change of state whose chance is too small for the arithmetic to hold "
    "(underflow); check the rates, the times and their units, or turn on float64",
    Fault.NAN_DENSITY: "the log density, or its gradient, is NaN or +inf; keep NaN out of the rates, likelihoods, "
    "initial laws and log_prior, also in the unused branch of a jnp.where: return -inf for what is impossible, and "
    f"give Noisy skip_missing=True for missing values; {_AT_ZERO}; {_OVERFLOW}",
    Fault.NAN_INITIAL: "an initial law gives NaN, +inf or a negative count; return -inf for counts that are "
    f"impossible; {_OVERFLOW}",
    Fault.NAN_PRIOR: "log_prior is NaN or +inf; return -inf outside the prior's support",
    Fault.BAD_DENSITY: "the log posterior or its gradient is not finite at the current parameters; start nearer to "
    "plausible values, keep NaN out of build and log_prior, give Noisy skip_missing=True for missing values, or turn "
    f"on float64; {_AT_ZERO}",
}
_NODE_MESSAGES = {
    Fault.BAD_RATE: "{node} has a negative, NaN or infinite rate or propensity{reaction}, or a diagonal that is "
    "neither 0 nor minus the row sum; make the rates finite and not negative in every state that can be reached",
    Fault.NAN_RATE: "{node} has a negative, NaN or infinite rate or propensity{reaction}; make the rates finite in "
    f"every state that can be reached; {_OVERFLOW}",
    Fault.BAD_INITIAL: "the initial law of {node} is not valid; give a state in range, probabilities that sum to 1, or "
    "counts that are not negative",
    Fault.NOT_WHOLE: "the first state, first counts and changes of {node} must be whole numbers below 2**31; to "
    "estimate how it starts, give it initial probabilities, or a law such as PoissonCounts",
    Fault.NEGATIVE_COUNT: "{node} has a positive propensity{reaction} that would make a count negative, or overflow "
    "it at 2**31; make that propensity 0 when its reactants have run out, or count in larger units",
    Fault.BOUND_VIOLATED: "the Smooth factor of {node} is negative, NaN or above its bound{reaction}; raise the bound",
    Fault.LOW_UNIFORMIZATION: "the uniformization rate of {node} is too low: it must exceed every exit rate; raise it, "
    "or use Proportional or Homogeneous virtual jumps, which need no bound",
    Fault.NEGATIVE_INTENSITY: "the Events intensity of {node} is negative in some state; keep it at 0 or more",
    Fault.NAN_INTENSITY: "the Events intensity of {node} is NaN or infinite in some state; keep it finite; "
    + _OVERFLOW,
}


def _find_entry(layout: Layout, entry: int) -> tuple[PlacedMarks, int]:
    groups = layout.evidence.groups
    placed = groups[bisect.bisect_right([placed.first_entry for placed in groups], entry) - 1]
    return placed, entry - placed.first_entry


def _is_missing(layout: Layout, entry: int) -> bool:
    placed, index = _find_entry(layout, entry)
    values = placed.marks.values
    return values is not None and not is_traced(values) and bool(np.isnan(values[index]).any())


def describe_entry(layout: Layout, entry: int) -> str:
    placed, index = _find_entry(layout, entry)
    time = "" if is_traced(placed.marks.times) else f" at time {float(np.asarray(placed.marks.times)[index]):.15g}"
    whose = layout.subjects.describe(placed.subject[index])
    return f"observation {placed.marks.source[index]}{whose}{time} in {placed.label}"


def raise_on_fault(layout: Layout, word: int, subject: int | None = None) -> None:
    fault, detail = decode(int(word))
    if fault == Fault.NONE:
        return
    whose = "" if subject is None else layout.subjects.describe(subject)
    node, channel = divmod(detail, CHANNELS_PER_NODE)
    if fault == Fault.NO_SUPPORT:
        raise ImpossibleEvidenceError(
            f"the evidence{whose} is impossible, or nearly so: no path of {layout.graph.describe(node)} was found that "
            "fits both its own observations and its neighbours'; check them against the rates that are zero"
        )
    if fault == Fault.IMPOSSIBLE and detail and _is_missing(layout, detail):
        raise ValueError(
            f"the value of {describe_entry(layout, detail)} is NaN; drop missing values, or give Noisy "
            "skip_missing=True"
        )
    if fault == Fault.IMPOSSIBLE:
        what = describe_entry(layout, detail) if detail else f"the observations{whose}"
        certainty = "" if layout.bounded else ", or too unlikely for any particle to reach"
        raise ImpossibleEvidenceError(
            f"the evidence is impossible{certainty}: no path leads to {what}; check it against the earlier "
            "observations, the initial law and the rates that are zero, or allow for error with Noisy"
        )
    if fault == Fault.NAN_LIKELIHOOD:
        raise ValueError(
            f"the log likelihood of {describe_entry(layout, detail)} is NaN or +inf in some state; "
            "return -inf for a state that is impossible, write 0 * log(0) with xlogy, and drop missing values or give "
            f"Noisy skip_missing=True; {_OVERFLOW}"
        )
    if fault == Fault.BAD_EVIDENCE:
        raise ValueError(
            f"{describe_entry(layout, detail)} is not valid; keep times in order and in the range [t_min, t_max], "
            "and states and counts whole numbers in range, and let none of them depend on the parameters"
        )
    if fault in _MESSAGES:
        raise ValueError(_MESSAGES[fault])
    if fault == Fault.EXPLOSION:
        precision = ", or turn on float64 if it has rates above 1e7 an interval" if float_bits() == 32 else ""
        raise ValueError(
            "the model explodes, or makes more jumps than the memory limit allows; check the rates, shorten "
            f"the interval, use fewer chains, raise memory_limit{precision}"
        )
    # The last channel of a fault word stands for all later ones, so it has no name.
    names = (getattr(layout.models[node], "reactions", None) or ())[: CHANNELS_PER_NODE - 1]
    reaction = (
        f" (reaction {repr(names[channel]) if channel < len(names) else channel})"
        if layout.graph.spaces[node].species
        else ""
    )
    raise ValueError(_NODE_MESSAGES[fault].format(node=layout.graph.describe(node), reaction=reaction))
