"""The states, transitions and observations that the command's options describe, and whether a table fits."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._files.cells import first_alike, in_natural_order, label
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
    misclassify_first: bool = False

    @staticmethod
    def parse(
        transitions: str,
        misclassify: str,
        exact_entry: str,
        state_sets: list[str],
        exact_times: bool,
        misclassify_first: bool = False,
    ) -> "Scheme":
        pairs = _pairs(transitions, "--transitions")
        if not pairs:
            raise ValueError("--transitions is empty; list the possible jumps, such as 1:2,2:3")
        states = list(dict.fromkeys(state for pair in pairs for state in pair))
        states = in_natural_order(states) if all(state.lstrip("-").isdigit() for state in states) else states

        def numbers(labels: Sequence[str], option: str) -> list[int]:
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
        mistakes = as_columns(_pairs(misclassify, "--misclassify"), "--misclassify")
        entries = listed(exact_entry, "--exact-entry")
        if np.isin(mistakes, entries).any():
            raise ValueError(
                "a state whose entry is exact cannot be misclassified; take it out of --misclassify or --exact-entry"
            )
        if exact_times and (mistakes.size or sets):
            raise ValueError(
                "--exact-times means that the whole path is known; leave out --misclassify and --state-set"
            )
        if misclassify_first and not mistakes.size:
            raise ValueError(
                "--misclassify-first needs the mistakes that can happen; give --misclassify, such as 1:2,2:1"
            )
        return Scheme(
            states, as_columns(pairs, "--transitions"), mistakes, entries, sets, exact_times, misclassify_first
        )

    @property
    def labels(self) -> list[str]:
        """All that a table may say: the states, and then the codes of sets."""
        return [*self.states, *self.sets]

    def name(self, pair: np.ndarray) -> str:
        return f"{self.states[pair[0]]}:{self.states[pair[1]]}"

    def codes(self, visits: pd.DataFrame) -> np.ndarray:
        return visits.state.map({text: code for code, text in enumerate(self.labels)}).to_numpy(int)

    def stated(self) -> np.ndarray:
        """The states [code, state] that each code stands for."""
        members = [*([state] for state in range(len(self.states))), *self.sets.values()]
        return np.array([np.isin(np.arange(len(self.states)), own) for own in members])

    def compatible(self) -> np.ndarray:
        """The true states [code, state] in which each code can be written down, rightly or by mistake."""
        compatible = self.stated()
        compatible[self.mistakes[1], self.mistakes[0]] = True
        return compatible

    def _moves(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each state leads [from, to] in one jump, and in any number, including none."""
        size = len(self.states)
        direct = np.zeros((size, size), bool)
        direct[*self.transitions] = True
        reach = np.eye(size, dtype=bool) | direct
        for _ in range(size.bit_length()):
            reach = reach @ reach
        return direct, reach

    def _exactness(self) -> tuple[np.ndarray, np.ndarray]:
        """By code, whether the entry is exact for all of its states, and whether for some only."""
        stated, exact = self.stated(), np.isin(np.arange(len(self.states)), self.entries)
        whole = ~(stated & ~exact).any(1)
        return whole, (stated & exact).any(1) & ~whole

    def entered(self, visits: pd.DataFrame) -> np.ndarray:
        """The rows that date a jump: all their states are exact, and the row before names none of them."""
        codes, stated, (whole, mixed) = self.codes(visits), self.stated(), self._exactness()
        first = ~visits.subject.duplicated().to_numpy()
        # A mixed set does not tell whether the entry has happened, so the row before it decides.
        telling = np.maximum.accumulate(np.where(first | ~mixed[codes], np.arange(len(codes)), 0))
        before, apart = codes[np.roll(telling, 1)], ~(stated @ stated.T)
        return ~first & whole[codes] & (apart[np.roll(codes, 1), codes] | apart[before, codes] | mixed[before])

    def notes(self) -> list[str]:
        """How options that might mean something else are read."""
        notes = []
        if alike := first_alike(self.labels):
            notes.append(
                f"{alike[0]!r} and {alike[1]!r} are read as different states; if they are one, spell them alike"
            )
        if self.mistakes.size and not self.misclassify_first:
            notes.append(
                "each subject's first state is taken as true; if it can be mistaken like the others, give "
                "--misclassify-first"
            )
        whole, mixed = self._exactness()
        for code, name in enumerate(self.sets, len(self.states)):
            members = " or ".join(self.states[state] for state in self.sets[name])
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
        if not self.exact_times:
            notes += [
                f"state {self.states[state]!r} can be left, so the model allows a stay in it that no row records; "
                "if the table has every jump, give --exact-times"
                for state in np.intersect1d(self.entries, self.transitions[0]).astype(int)
            ]
        return notes

    def check(self, visits: pd.DataFrame, table: Table) -> None:
        """Follows all subjects' possible states from visit to visit, so that an impossible row is named at once."""
        codes, times, entered = self.codes(visits), visits.time.to_numpy(), self.entered(visits)
        (direct, reach), compatible = self._moves(), self.compatible()
        # Speeding up a cycle raises the density of each entry on it without limit, and costs the other rows little.
        recurrent = self.stated()[codes[entered]].any(0) & (direct @ reach).diagonal()
        if recurrent.any() and not self.exact_times:
            state = self.states[recurrent.argmax()]
            raise ValueError(
                f"--exact-entry names the state {state!r}, which can be left and entered again; entries between rows "
                "are then not ruled out, and the likelihood is unbounded as the rates grow; give --exact-times if the "
                f"table has every jump, or drop {state!r} from --exact-entry and keep only the rows of visits"
            )

        possible = (compatible if self.misclassify_first else self.stated())[codes]
        position = visits.groupby("subject", sort=False).cumcount().to_numpy()
        order = np.argsort(position, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(position[order])) + 1)[1:]:
            before, later = possible[rows - 1], (times[rows] > times[rows - 1])[:, None]
            if self.exact_times:
                ahead = np.where((codes[rows] != codes[rows - 1])[:, None], (before @ direct) & later, before)
            else:
                ahead = np.where(later, before @ reach, before)
                ahead = np.where(entered[rows, None], (ahead @ direct) & later, ahead)
            possible[rows] = ahead & compatible[codes[rows]]
            if not (fine := possible[rows].any(1)).all():
                raise self._impossible(visits, table, rows[np.argmin(fine)])

    def _impossible(self, visits: pd.DataFrame, table: Table, index: int) -> ValueError:
        now, before = visits.iloc[index], visits.iloc[index - 1]
        states = f"subject {now.subject} is in state {now.state!r}, but in state {before.state!r} in row {before.name}"
        if now.time == before.time:
            return table.error(
                now.name, f"{states}, at the same time, which is impossible; correct a time, or drop a row"
            )
        remedies = ["correct a row"]
        if before.state in self.sets or now.state in self.sets:
            remedies.append("check --state-set and --transitions")
        else:
            remedies.append(f"add {before.state}:{now.state} to --transitions")
        if not self.exact_times and not self.misclassify_first:
            remedies.append("use --misclassify-first" if self.mistakes.size else "use --misclassify")
        remedy = ", or ".join(remedies)
        return table.error(now.name, f"{states}, which the transitions make impossible; {remedy}")
