"""The states, transitions and observations that the command's options describe, and whether a table fits."""

import dataclasses
from typing import Any

import numpy as np

from .._files.cells import in_natural_order, label
from .._files.table import Table


def _pairs(text: str, option: str) -> list[tuple[str, ...]]:
    pairs = [tuple(map(label, item.split(":"))) for item in text.split(",") if item.strip()]
    for pair in pairs:
        if len(pair) != 2 or not all(pair) or pair[0] == pair[1]:
            raise ValueError(f"{option} has {':'.join(pair)!r}; write pairs of different states, such as 1:2,2:3")
    return list(dict.fromkeys(pairs))


@dataclasses.dataclass(frozen=True)
class Scheme:
    states: list[str]
    transitions: np.ndarray  # [2, transition]: from, to
    mistakes: np.ndarray  # [2, mistake]: true, seen
    entries: list[int]
    sets: dict[str, list[int]]
    exact_times: bool

    @staticmethod
    def parse(
        transitions: str, misclassify: str, exact_entry: str, state_sets: list[str], exact_times: bool
    ) -> "Scheme":
        pairs = _pairs(transitions, "--transitions")
        if not pairs:
            raise ValueError("--transitions is empty; list the possible jumps, such as 1:2,2:3")
        states = list(dict.fromkeys(state for pair in pairs for state in pair))
        states = in_natural_order(states) if all(state.lstrip("-").isdigit() for state in states) else states

        def numbers(labels: Any, option: str) -> list[int]:
            if unknown := [each for each in labels if each not in states]:
                raise ValueError(
                    f"{option} names the state {unknown[0]!r}, which is in no transition; the states are {states}"
                )
            return [states.index(each) for each in labels]

        def listed(text: str, option: str) -> list[int]:
            return numbers([label(item) for item in text.split(",") if item.strip()], option)

        def as_columns(pairs: list[tuple[str, ...]], option: str) -> np.ndarray:
            return np.array([numbers(pair, option) for pair in pairs], int).reshape(-1, 2).T

        sets = {
            label(code): listed(members, "--state-set")
            for code, _, members in (item.partition("=") for item in state_sets)
        }
        if any(code in states or not code or not members for code, members in sets.items()):
            raise ValueError(
                "--state-set needs a code that is not a state, and the states that it stands for, such as 99=1,2,3"
            )
        mistakes, entries = (
            as_columns(_pairs(misclassify, "--misclassify"), "--misclassify"),
            listed(exact_entry, "--exact-entry"),
        )
        if np.isin(mistakes, entries).any():
            raise ValueError(
                "a state whose entry is exact cannot be misclassified; take it out of --misclassify or --exact-entry"
            )
        if exact_times and (mistakes.size or sets):
            raise ValueError(
                "--exact-times means that the whole path is known; leave out --misclassify and --state-set"
            )
        return Scheme(states, as_columns(pairs, "--transitions"), mistakes, entries, sets, exact_times)

    @property
    def labels(self) -> list[str]:
        """All that a table may say: the states, and then the codes of sets."""
        return [*self.states, *self.sets]

    def name(self, pair: Any) -> str:
        return f"{self.states[pair[0]]}:{self.states[pair[1]]}"

    def codes(self, visits: Any) -> np.ndarray:
        return visits.state.map({text: code for code, text in enumerate(self.labels)}).to_numpy(int)

    def stated(self) -> np.ndarray:
        """The states [code, state] that each code stands for."""
        members = [*([state] for state in range(len(self.states))), *self.sets.values()]
        return np.array([np.isin(np.arange(len(self.states)), own) for own in members])

    def check(self, visits: Any, table: Table) -> None:
        """Follows all subjects' possible states from visit to visit, so that an impossible row is named at once."""
        size, codes, times = len(self.states), self.codes(visits), visits.time.to_numpy()
        direct = np.zeros((size, size), bool)
        direct[*self.transitions] = True
        reach = np.eye(size, dtype=bool) | direct
        for _ in range(size.bit_length()):
            reach = reach @ reach
        compatible = self.stated()
        compatible[self.mistakes[1], self.mistakes[0]] = True

        possible, position = self.stated()[codes], visits.groupby("subject", sort=False).cumcount().to_numpy()
        order = np.argsort(position, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(position[order])) + 1)[1:]:
            before, later = possible[rows - 1], (times[rows] > times[rows - 1])[:, None]
            changed = (codes[rows] != codes[rows - 1])[:, None]
            if self.exact_times:
                ahead = np.where(changed, (before @ direct) & later, before)
            else:
                ahead = np.where(later, before @ reach, before)
                ahead = np.where(changed & np.isin(codes[rows], self.entries)[:, None], (ahead @ direct) & later, ahead)
            possible[rows] = ahead & compatible[codes[rows]]
            if not (fine := possible[rows].any(1)).all():
                raise self._impossible(visits, table, rows[np.argmin(fine)])

    def _impossible(self, visits: Any, table: Table, index: int) -> ValueError:
        now, before = visits.iloc[index], visits.iloc[index - 1]
        states = f"subject {now.subject} is in state {now.state!r}, but in state {before.state!r} in row {before.name}"
        if now.time == before.time:
            return table.error(
                now.name, f"{states}, at the same time, which is impossible; correct a time, or drop a row"
            )
        remedy = f"correct a row, or add {before.state}:{now.state} to --transitions" + (
            "" if self.exact_times else ", or use --misclassify"
        )
        return table.error(now.name, f"{states}, which the transitions make impossible; {remedy}")
