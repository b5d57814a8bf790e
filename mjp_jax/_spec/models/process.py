"""What the library needs of a process, on its own or as a node of a network. A new kind of process is one subclass."""

import abc
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from ..._arrays import HostOrTraced, describe_first, is_traced
from ..modulation import Modulation, Piecewise, Smooth

Names = tuple[str, ...] | None
Mask = Bool[np.ndarray, "*channels"]  # over the kinds of jump: [reaction], or [from, to]
Kind = int | str | tuple[int | str, int | str]  # a reaction, or a pair of states; by number or by name

# Generous enough for rates and probabilities that were computed in float32.
SUM_TOLERANCE = 1e-4


def checked_modulation(modulation: Modulation | None) -> Modulation | None:
    if modulation is not None and not isinstance(modulation, Piecewise | Smooth):
        raise ValueError(f"modulation must be a Piecewise or a Smooth, not {type(modulation).__name__}")
    return modulation


def check_probabilities(probabilities: HostOrTraced, name: str) -> None:
    if is_traced(probabilities):
        return
    if (bad := ~np.isfinite(probabilities) | (probabilities < 0)).any():
        raise ValueError(f"{name} must be probabilities, but {describe_first(probabilities, bad)}")
    sums = np.asarray(probabilities.sum(-1))
    if (bad := np.abs(sums - 1) > SUM_TOLERANCE).any():
        raise ValueError(f"{name} must sum to 1, not {sums[bad].flat[0]}; divide by the sum")


def check_states(states: HostOrTraced, count: int, name: str) -> None:
    if not is_traced(states) and (bad := (states < 0) | (states >= count)).any():
        raise ValueError(
            f"{name} must be in the range 0 to {count - 1}, but {describe_first(states, bad)}; states count from 0"
        )


def check_counts(counts: HostOrTraced, name: str) -> None:
    if not is_traced(counts) and (counts < 0).any():
        raise ValueError(f"{name} cannot be negative, but {describe_first(counts, counts < 0)}")


def numbers_of(label: int | str, names: Names, count: int, what: str) -> list[int]:
    if isinstance(label, int):
        if not 0 <= label < count:
            raise ValueError(f"of names {what} {label}, but they are numbered from 0 to {count - 1}")
        return [label]
    if not names or label not in names:
        remedy = f"choose among {list(dict.fromkeys(names))}" if names else "give the model names, or use numbers"
        raise ValueError(f"of names the unknown {what} {label!r}; {remedy}")
    return [number for number, name in enumerate(names) if name == label]


class Space(NamedTuple):
    """A node's states: `states` of them, or unbounded counts of `species`. The other is 0."""

    states: int
    species: int

    @property
    def width(self) -> int:
        return max(self.species, 1)


class Process(eqx.Module):
    """Its members are private, so that they do not show on users' models."""

    initial: eqx.AbstractVar[Any]
    modulation: eqx.AbstractVar[Modulation | None]

    @property
    @abc.abstractmethod
    def _rates(self) -> Any:
        """A table, or a function: of the node's own counts, if it has any, and then of its parents' states."""

    @property
    @abc.abstractmethod
    def _names(self) -> Names:
        """Of its states or species."""

    @property
    def _changes(self) -> HostOrTraced | None:
        """What each kind of jump adds to the state; None if a jump is known by its two states."""
        return None

    @property
    def _species(self) -> int:
        """The length of its state; 0 if that is one of finitely many."""
        return 0

    @property
    def _by_subject(self) -> HostOrTraced | None:
        """Each subject's table, if they differ."""
        return None

    @property
    def _is_tabulated(self) -> bool:
        return not callable(self._rates) and not isinstance(self.modulation, Smooth)

    @property
    def _has_initial_table(self) -> bool:
        """Whether its first state depends on those of other nodes."""
        return False

    @abc.abstractmethod
    def _space(self, shape: tuple[int, ...], parents: int) -> tuple[Space, tuple[int, ...]]:
        """Given the shape of its rates under so many parents: its states, and the shape of its kinds of jump."""

    @abc.abstractmethod
    def _mask(self, of: tuple[Kind, ...], space: Space) -> Mask:
        """The kinds of jump that evidence lists."""

    def _code_key(self) -> Hashable:
        """Nodes that agree in this can share compiled code."""
        return id(self._rates), id(self.modulation)
