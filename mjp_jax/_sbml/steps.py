"""Events at fixed times, and laws that switch at fixed times, as a list of epochs in which nothing changes."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import is_traced
from .operators import COMPARISONS, Value
from .terms import TIME, Term, evaluate, find, number, substitute

MOST_STEPS = 1_000
STEPPING = {"setting", "switch"}


class Event(NamedTuple):
    place: str
    trigger: Term
    starts_true: bool  # so that it cannot fire at time 0
    sees_others: bool  # its values are computed after those of events that go first at the same time
    assignments: dict[Term, Term]  # by setting


class Epoch(NamedTuple):
    start: float
    replacements: dict[Term, Term]  # for the settings and the switches

    def fix(self, term: Term) -> Term:
        return substitute(term, self.replacements, STEPPING)


def untraced(term: Term, known: Mapping[Term, Value], what: str) -> float:
    """The value of something that gives the model its shape."""
    if traced := [each.label for each in find([term], "parameter") if is_traced(known[each])]:
        raise ValueError(f"{traced[0]!r} sets {what}, so it cannot be estimated or traced; give it a plain number")
    return float(evaluate([term], known)[0])


def _check_order_is_free(events: Sequence[Event], time: float) -> None:
    for one, other in itertools.permutations(events, 2):
        read = find(one.assignments.values(), "setting") if one.sees_others else []
        if shared := [setting.label for setting in (*one.assignments, *read) if setting in other.assignments]:
            raise ValueError(
                f"{one.place}: it and {other.place} both fire at time {time:g} and use {shared[0]!r}, so their order "
                "matters, and a <priority> is not supported; merge them"
            )


def epochs(
    events: Sequence[Event], settings: Mapping[Term, Term], formulas: Sequence[Term], known: Mapping[Term, Value]
) -> list[Epoch]:
    """`settings` has their first values, and `formulas` are all that the epochs are to serve."""
    watched = find([*formulas, *(term for event in events for term in event.assignments.values())], "switch")
    triggers = [event.trigger for event in events]
    turns = {}
    for switch in find([*watched, *triggers], "switch"):
        turns[switch] = [untraced(part, known, "the time of an event or a step") for part in switch.arguments]
        if np.isnan(turns[switch]).any():
            raise ValueError("the time of an event or a step is NaN; check the parameters in its condition")
    times = sorted({0.0, *(turn for _, turn in turns.values() if 0 < turn < np.inf)})
    if len(times) > MOST_STEPS + 1:
        raise ValueError(f"events and steps pass the limit of {MOST_STEPS:,} different times; use fewer")

    # Each time counts twice, as itself and as the stretch after it, since t >= 1 and t > 1 differ.
    moments, after = np.repeat(times, 2), np.tile([0, 1], len(times))
    truth = {
        switch: COMPARISONS[switch.label](direction * np.where(moments == turn, after, moments - turn), 0) * 1.0
        for switch, (direction, turn) in turns.items()
    }
    firing: list[list[Event]] = [[] for _ in moments]
    for event, holds in zip(events, evaluate(triggers, {**known, **truth}), strict=True):
        if is_traced(holds):
            untraced(event.trigger, known, f"the trigger of {event.place}")
        rises = np.diff((holds != 0) + np.zeros(len(moments)), prepend=event.starts_true) > 0
        for moment in np.flatnonzero(rises).tolist():
            firing[moment].append(event)

    found: list[Epoch] = []
    state = dict(settings)
    for moment, time in enumerate(moments.tolist()):
        state |= {switch: number(truth[switch][moment]) for switch in watched}
        _check_order_is_free(firing[moment], time)
        before = state | {TIME: number(time)}
        for event in firing[moment]:
            state |= {own: substitute(term, before, STEPPING | {"time"}) for own, term in event.assignments.items()}
        if after[moment] and (not found or found[-1].replacements != state):
            found.append(Epoch(time, dict(state)))
    return found
