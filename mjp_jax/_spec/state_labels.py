"""Matches the labels that a file gives a node's states with the states of a model."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._errors import warn_caller
from .models.process import Names, Space

_UNMATCHED = -1


def _whole(text: str) -> int | None:
    return int(found[1]) if (found := re.fullmatch(r"(-?\d{1,9})(\.0+)?", text.strip())) else None


def _spelling(text: str) -> object:
    return " ".join(text.split()).casefold() if (number := _whole(text)) is None else number


class StateLabels(NamedTuple):
    """Of one node, in the order of the data's own numbers."""

    labels: tuple[str, ...]
    seen: tuple[bool, ...]
    is_ordered: bool  # by the user or by the source, and not by sorting the labels that happened to occur
    counts_from_zero: bool  # some node of the source has a state "0"

    def in_model(self, space: Space, names: Names) -> Int[np.ndarray, " labels"]:
        """The model's number for each label. A label that was seen and has none is refused."""
        numbers = list(map(_whole, self.labels))
        if space.species:
            found, remedy = [_UNMATCHED if each is None else each for each in numbers], "give counts as whole numbers"
        elif names is not None and not self._are_places(names):
            found, remedy = self._by_name(names), f"the model has {list(names)}; correct the label, or the model"
        else:
            found = self._by_number(numbers, space.states)
            own = f"the states {list(names)}" if names else f"{space.states} states with no names"
            remedy = (
                f"the data have {list(self.labels)}, and the model {own}; list all the node's labels in the model's "
                "order, in states= of read_trajectories" + ", or give the model state_names" * (not names)
            )
        if lost := [text for text, seen, own in zip(self.labels, self.seen, found, strict=True) if seen and own < 0]:
            raise ValueError(f"the state {lost[0]!r} cannot be matched with one of the model's: {remedy}")
        return np.array(found, np.int32)

    def _are_places(self, names: tuple[str, ...]) -> bool:
        """Whether the labels are numbers that stand for the named states, as those of simulated paths do."""
        numbers, own = list(map(_whole, self.labels)), {_whole(name) for name in names} - {None}
        is_numbering = self.is_ordered and numbers == list(range(len(numbers)))
        return None not in numbers and (not own or (is_numbering and own.isdisjoint(numbers)))

    def _by_name(self, names: tuple[str, ...]) -> list[int]:
        def find(text: str) -> int:
            alike = [number for number, name in enumerate(names) if _spelling(name) == _spelling(text)]
            if text in names or len(alike) != 1 or names[alike[0]] in self.labels:
                return names.index(text) if text in names else _UNMATCHED
            if _whole(text) is None:
                warn_caller(f"the data's state {text!r} is taken to be the model's {names[alike[0]]!r}")
            return alike[0]

        return list(map(find, self.labels))

    def _by_number(self, numbers: list[int | None], size: int) -> list[int]:
        count, whole = len(numbers), [each for each in numbers if each is not None]
        in_range = [each if each is not None and 0 <= each < size else _UNMATCHED for each in numbers]
        if self.is_ordered or count == size:
            has_gaps = len(whole) == count and self.counts_from_zero and whole[0] >= 0 and whole[-1] >= size
            if has_gaps and not self.is_ordered:
                warn_caller(
                    f"the data's states {list(self.labels)} are taken, in this order, to be the model's 0 to "
                    f"{size - 1}; to say so, list them in states= of read_trajectories"
                )
            return [place if place < size else _UNMATCHED for place in range(count)]
        # With no 0 anywhere, the file may as well count its states from 1.
        return in_range if self.counts_from_zero else [_UNMATCHED] * count
