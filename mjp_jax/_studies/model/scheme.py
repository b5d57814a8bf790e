"""The states, phases, transitions and kinds of observation that the options describe, before any table is read."""

import dataclasses
import functools
import string
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Int

from ..._arguments import Listed, pieces
from ..._files.tables.labels import first_alike, in_natural_order, label
from .definition import Definition, Pairs


def _numbers(states: list[str], labels: Iterable[str], option: str) -> list[int]:
    if unknown := [each for each in labels if each not in states]:
        raise ValueError(f"{option} names the state {unknown[0]!r}, which is in no transition; the states are {states}")
    return [states.index(each) for each in labels]


def _phase_counts(
    given: Iterable[tuple[str, int]], states: list[str], origins: np.ndarray
) -> Int[np.ndarray, " state"]:
    counts = np.ones(len(states), int)
    for name, count in given:
        (state,) = _numbers(states, [name], "--phases")
        if state not in origins:
            raise ValueError(f"--phases names the state {name!r}, which is never left; name one that is")
        counts[state] = count
    return counts


def closure(direct: Bool[np.ndarray, "size size"]) -> Bool[np.ndarray, "size size"]:
    """Where any number of these moves can lead, including none."""
    reach = np.eye(len(direct), dtype=bool) | direct
    for _ in range(len(direct).bit_length()):
        reach = reach @ reach
    return reach


@dataclasses.dataclass(frozen=True)
class Scheme:
    states: list[str]
    transitions: Int[np.ndarray, "2 transition"]  # from, to
    mistakes: Int[np.ndarray, "2 mistake"]  # true, seen
    entries: list[int]  # the states whose rows date an entry
    recorded: list[int]  # those of them that are never entered without a row
    sets: dict[str, list[int]]
    seen_sets: set[str]  # those of them that are sets of readings, and not of true states
    state_of: Int[np.ndarray, " phase"]
    options: Definition

    @staticmethod
    def parse(options: Definition) -> "Scheme":
        if not (pairs := options.transitions):
            raise ValueError("--transitions is empty; list the possible jumps, such as 1:2,2:3")
        states = list(dict.fromkeys(state for pair in pairs for state in pair))
        states = in_natural_order(states) if all(state.lstrip("-").isdigit() for state in states) else states

        def as_columns(pairs: Pairs, option: str) -> np.ndarray:
            return np.array([_numbers(states, pair, option) for pair in pairs], int).reshape(-1, 2).T

        sets: dict[str, list[int]] = {}
        given_in: dict[str, str] = {}
        for option, given in (("--state-set", options.state_set), ("--seen-set", options.seen_set)):
            for code, members in given:
                own = _numbers(states, members, option)
                if code in states or not code or not own:
                    raise ValueError(
                        f"{option} needs a code that is not a state, and the states that it stands for, as in 99=1,2,3"
                    )
                if set(sets.setdefault(code, own)) != set(own) or given_in.setdefault(code, option) != option:
                    raise ValueError(f"{option} gives the code {code!r} two meanings; keep one")
        seen_sets = {code for code, option in given_in.items() if option == "--seen-set"}
        transitions = as_columns(pairs, "--transitions")
        mistakes = as_columns(options.misclassify, "--misclassify")
        recorded = _numbers(states, options.all_entries, "--all-entries")
        entries = sorted({*_numbers(states, options.exact_entry, "--exact-entry"), *recorded})
        state_of = np.repeat(np.arange(len(states)), _phase_counts(options.phases, states, transitions[0]))
        scheme = Scheme(states, transitions, mistakes, entries, recorded, sets, seen_sets, state_of, options)
        scheme._check()
        return scheme

    def _check(self) -> None:
        options, mistaken = self.options, self.mistakes.size > 0
        refusals = {
            "a state whose entry is exact cannot be misclassified; take it out of --misclassify, or out of "
            "--exact-entry and --all-entries": np.isin(self.mistakes, self.entries).any(),
            "--exact-times means that the whole path is known; leave out --misclassify, --state-set and --seen-set": (
                options.exact_times and (mistaken or self.sets)
            ),
            "--exact-times makes every row a jump; leave out either it or --kind": options.exact_times and options.kind,
            "--misclassify-first needs the mistakes that can happen; give --misclassify, such as 1:2,2:1": (
                options.misclassify_first and not mistaken
            ),
            "--verified marks the rows that are free of mistakes; give --misclassify too, or leave it out": (
                options.verified and not mistaken
            ),
            "give the column of states as --state, or of a measured value as --marker": not (
                options.state or options.marker
            ),
            "--misclassify, --state-set, --seen-set, --exact-entry, --all-entries, --exact-times and --kind are about "
            "rows that name a state; give --state too, or leave them out": not options.state
            and (mistaken or self.sets or self.entries or options.exact_times or options.kind),
            f"with --phases, the names {self.phases} are not all different; rename a state": (
                len(set(self.phases)) < len(self.phases)
            ),
        }
        if refusal := next((message for message, applies in refusals.items() if applies), None):
            raise ValueError(refusal)

    @property
    def labels(self) -> list[str]:
        """All that a table may say: the states, and then the codes of sets."""
        return [*self.states, *self.sets]

    @functools.cached_property
    def first_phase(self) -> Int[np.ndarray, " state"]:
        return np.searchsorted(self.state_of, np.arange(len(self.states)))

    @functools.cached_property
    def is_phased(self) -> Bool[np.ndarray, " state"]:
        return np.bincount(self.state_of) > 1

    @functools.cached_property
    def is_absorbing(self) -> Bool[np.ndarray, " state"]:
        return ~np.isin(np.arange(len(self.states)), self.transitions[0])

    @functools.cached_property
    def membership(self) -> Bool[np.ndarray, "phase state"]:
        return self.state_of[:, None] == np.arange(len(self.states))

    @functools.cached_property
    def entrance(self) -> Bool[np.ndarray, "state phase"]:
        """A stay begins in its state's first phase."""
        return self.first_phase[:, None] == np.arange(len(self.state_of))

    @property
    def phases(self) -> list[str]:
        def name(phase: int, state: int) -> str:
            own, letter = self.states[state], string.ascii_lowercase[phase - self.first_phase[state]]
            return own + " " * own[-1].isalpha() + letter if self.is_phased[state] else own

        return [name(phase, state) for phase, state in enumerate(self.state_of)]

    @functools.cached_property
    def moves(self) -> Int[np.ndarray, "3 move"]:
        """Between phases: from, to, and the transition that the move makes, or -1 if it goes on to the next phase."""
        exits = [
            (phase, self.first_phase[to], transition)
            for transition, (origin, to) in enumerate(self.transitions.T)
            for phase in np.flatnonzero(self.state_of == origin)
        ]
        onward = [(phase, phase + 1, -1) for phase in np.flatnonzero(np.diff(self.state_of) == 0)]
        return np.array(exits + onward).T

    @property
    def move_names(self) -> list[str]:
        phases = self.phases
        return [
            f"{phases[origin]}:{phases[to] if transition < 0 else self.states[self.state_of[to]]}"
            for origin, to, transition in self.moves.T
        ]

    @functools.cached_property
    def links(self) -> Bool[np.ndarray, "phase phase"]:
        direct = np.zeros((len(self.state_of),) * 2, bool)
        direct[*self.moves[:2]] = True
        return direct

    @functools.cached_property
    def changes_state(self) -> Bool[np.ndarray, "phase phase"]:
        return self.state_of[:, None] != self.state_of

    def name(self, pair: np.ndarray) -> str:
        return f"{self.states[pair[0]]}:{self.states[pair[1]]}"

    def find_states(self, given: Listed, option: str) -> list[int]:
        return _numbers(self.states, list(map(label, pieces(given, self.states))), option)

    def find_transitions(self, pairs: Pairs, option: str) -> list[int]:
        known = self.options.transitions
        if not pairs or (unknown := [each for each in pairs if each not in known]):
            named = ":".join(unknown[0]) if pairs else ""
            raise ValueError(
                f"{option} names {named!r}, which is not in --transitions; name some of {list(map(':'.join, known))}"
            )
        return [known.index(each) for each in pairs]

    @functools.cached_property
    def stated(self) -> Bool[np.ndarray, "code state"]:
        """The states that each label stands for. A last code is that of a row without a state, and allows all."""
        every = range(len(self.states))
        return np.array([np.isin(every, own) for own in (*([state] for state in every), *self.sets.values(), every)])

    @functools.cached_property
    def mistakable(self) -> Bool[np.ndarray, " code"]:
        """Whether a code is a reading that mistakes bear on."""
        is_reading = [name not in self.sets or name in self.seen_sets for name in self.labels]
        return np.append(is_reading, False) & self.stated[:, self.mistakes.ravel()].any(1)

    def exactness(self) -> tuple[Bool[np.ndarray, " code"], Bool[np.ndarray, " code"]]:
        """Whether the entry is exact for all of a code's states, and whether for some only."""
        exact = np.isin(np.arange(len(self.states)), self.entries)
        whole = ~(self.stated & ~exact).any(1)
        whole[-1] = False
        return whole, (self.stated & exact).any(1) & ~whole

    def notes(self) -> list[str]:
        """How options that might mean something else are read."""
        notes, options = [], self.options
        if alike := first_alike(self.labels):
            notes.append(
                f"{alike[0]!r} and {alike[1]!r} are read as different states; if they are one, spell them alike"
            )
        if self.mistakes.size and not options.misclassify_first:
            notes.append(
                "each subject's first state is taken as true; if it can be mistaken like the others, give "
                "--misclassify-first"
            )
        whole, mixed = self.exactness()
        for code, name in enumerate(self.sets, len(self.states)):
            members = " or ".join(self.states[state] for state in self.sets[name])
            if name not in self.seen_sets and np.isin(self.mistakes, self.sets[name]).any():
                notes.append(
                    f"{name!r} in --state-set means that the true state is {members}, with no mistake; if it means "
                    "that the reading was one of those, as msm's censor does, give it in --seen-set"
                )
            if whole[code]:
                notes.append(
                    f"{name!r} is an exact entry into {members}; of two rows in turn that share a state, the second is "
                    "no new entry"
                )
            elif mixed[code]:
                notes.append(
                    f"{name!r} is read as being in {members} at that visit, and not as an exact entry, since only some "
                    "of those are in --exact-entry; an exact entry needs a --state-set of such states alone"
                )
        for state in self.entries:
            name = self.states[state]
            if self.is_absorbing[state] or options.exact_times:
                continue
            if state not in self.recorded:
                notes.append(
                    f"state {name!r} can be left, so the model allows a stay in it that no row records; if every "
                    f"entry has a row, give --all-entries {name}"
                )
            elif not options.kind:
                notes.append(
                    f"of two rows in turn in state {name!r}, the second is read as a visit; if some are new entries, "
                    "say which with --kind"
                )
        notes += [
            f"a stay in {self.states[state]!r} begins in its first phase, and so does a subject who is first seen there"
            for state in np.flatnonzero(self.is_phased)
        ]
        return notes
