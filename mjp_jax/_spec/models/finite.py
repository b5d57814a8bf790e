"""A jump process on finitely many states."""

from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ..._arrays import HostOrTraced, Numbers, as_array, as_floats, as_integers, describe_first, is_traced
from ..modulation import Modulation
from .process import (
    SUM_TOLERANCE,
    Kind,
    Mask,
    Names,
    Process,
    Space,
    check_probabilities,
    check_states,
    checked_modulation,
    numbers_of,
)


def _check_rates(rates: HostOrTraced) -> None:
    if rates.ndim < 2 or rates.shape[-1] != rates.shape[-2] or rates.size == 0:
        raise ValueError(f"rates must have shape [from, to] or [*parent states, from, to], square, not {rates.shape}")
    if is_traced(rates):
        return
    off_diagonal = ~np.eye(rates.shape[-1], dtype=bool)
    if (bad := ~np.isfinite(rates) | ((rates < 0) & off_diagonal)).any():
        raise ValueError(f"rates must be finite, and not negative off the diagonal, but {describe_first(rates, bad)}")
    diagonal = np.diagonal(rates, axis1=-2, axis2=-1)
    exits = rates.sum(-1, where=off_diagonal)
    if (bad := (diagonal != 0) & (np.abs(diagonal + exits) > SUM_TOLERANCE * exits)).any():
        where = tuple(int(i) for i in np.argwhere(bad)[0])
        raise ValueError(
            f"the diagonal of rates must be 0 or minus the row sum, but in row {list(where)} it is {diagonal[where]}; "
            f"set it to 0 or {-exits[where]}, and check that rates are [from, to]"
        )


class BySubject(eqx.Module):
    """Rates of which each subject of a `Cohort` has their own, for an `MJP`.

    Args:
        rates: `[subject, from, to]`, in the order of the cohort's labels. In a `CTBN`, the parents' axes follow the
            subjects'.

    Examples:
        >>> frailty = jnp.array([0.5, 1.0, 2.0])
        >>> model = mjp.MJP(mjp.BySubject(frailty[:, None, None] * jnp.array([[0, 1.0], [2.0, 0]])), 0)
    """

    rates: Float[ArrayLike, "subjects *parents states states"]

    def __init__(self, rates: Numbers) -> None:
        self.rates = as_floats(rates, "BySubject rates")
        if np.ndim(self.rates) < 3:
            raise ValueError(f"BySubject needs rates of shape [subject, from, to], not {np.shape(self.rates)}")
        _check_rates(self.rates)


class MJP(Process):
    """A jump process on the states 0, 1, ..., S - 1.

    Args:
        rates: `[from, to]`, with 0 or minus the row sum on the diagonal. As a node of a `CTBN` it is
            `[*parent_states, from, to]`, or a function `rates(*parent_states) -> [from, to]`, which a parent with
            unbounded counts requires. `BySubject` gives each subject their own.
        initial: a state, or probabilities `[*initial_parent_states, state]`.
        modulation: a `Piecewise` or `Smooth` factor on the rates.
        state_names: labels for results, plots and files.

    Examples:
        >>> channel = mjp.MJP([[0, 1.0], [2.0, 0]], initial=[0.5, 0.5], state_names=["closed", "open"])
    """

    rates: Float[ArrayLike, "*parents states states"] | Callable | BySubject
    initial: Int[ArrayLike, ""] | Float[ArrayLike, "*parents states"]
    modulation: Modulation | None
    state_names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        rates: Numbers | Callable | BySubject,
        initial: Numbers,
        *,
        modulation: Modulation | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        self.state_names = None if state_names is None else tuple(map(str, state_names))
        self.modulation = checked_modulation(modulation)
        self.rates = rates if callable(rates) or isinstance(rates, BySubject) else as_floats(rates, "rates")
        initial = as_array(initial, "initial")
        self.initial = as_integers(initial, "the initial state") if initial.ndim == 0 else initial.astype(float)
        if initial.ndim:
            check_probabilities(self.initial, "the initial probabilities")
        if not callable(self.rates):
            _check_rates(self._rates)
            self.check_initial(np.shape(self._rates)[-1])

    def check_initial(self, states: int) -> None:
        if self.state_names is not None and not len(self.state_names) == len(set(self.state_names)) == states:
            raise ValueError(f"state_names must give each of {states} states its own name, not {self.state_names}")
        if np.ndim(self.initial) == 0:
            check_states(self.initial, states, "the initial state")
        elif np.shape(self.initial)[-1] != states:
            raise ValueError(
                f"initial has shape {np.shape(self.initial)}; give one probability for each of {states} states"
            )

    @property
    def _rates(self) -> HostOrTraced:
        return self._by_subject[0] if isinstance(self.rates, BySubject) else self.rates

    @property
    def _by_subject(self) -> HostOrTraced:
        return self.rates.rates if isinstance(self.rates, BySubject) else None

    @property
    def _names(self) -> Names:
        return self.state_names

    @property
    def _has_initial_table(self) -> bool:
        return np.ndim(self.initial) > 1

    def _space(self, shape: tuple[int, ...], parents: int) -> tuple[Space, tuple[int, ...]]:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(
                f"given {parents} parents, rates have shape {shape}, not [from, to]; a node with parents belongs "
                "in a CTBN that lists them, and rates for each subject of a Cohort in BySubject(rates)"
            )
        self.check_initial(shape[0])
        return Space(shape[0], 0), shape

    def _mask(self, of: tuple[Kind, ...], space: Space) -> Mask:
        states = space.states
        mask = np.zeros((states, states), bool)
        for kind in of:
            if not isinstance(kind, tuple):
                raise ValueError(
                    f"for a finite node, of must list (from, to) pairs, such as [(0, 1)], not {kind!r}; one pair goes "
                    "in a list too"
                )
            (source,), (target,) = (numbers_of(label, self.state_names, states, "state") for label in kind)
            if source == target:
                raise ValueError(f"of has the pair {kind}, but a jump changes the state; leave it out")
            mask[source, target] = True
        return mask
