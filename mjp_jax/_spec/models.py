"""The three kinds of model. Each is a pytree, and checks whatever is not traced when it is made."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._arrays import HostOrTraced, Numbers, as_array, as_floats, as_integers, describe_first, is_traced
from .._numerics import poisson
from .modulation import Modulation, Piecewise, Smooth

# Generous enough for rates and probabilities that were computed in float32.
SUM_TOLERANCE = 1e-4


def _checked_modulation(modulation: Modulation | None) -> Modulation | None:
    if modulation is not None and not isinstance(modulation, Piecewise | Smooth):
        raise ValueError(f"modulation must be a Piecewise or a Smooth, not {type(modulation).__name__}")
    return modulation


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


class MJP(eqx.Module):
    """A jump process on the states 0, 1, ..., S - 1.

    `rates[from, to]` has 0 or minus the row sum on its diagonal. As a node of a `CTBN` it is
    `rates[*parent_states, from, to]`, or a function `rates(*parent_states) -> [from, to]`, which a parent with
    unbounded counts requires. `initial` is a state or probabilities `[*initial_parent_states, state]`.
    `state_names` label the states in results, plots and files.
    """

    rates: Float[ArrayLike, "*parents states states"] | Callable
    initial: Int[ArrayLike, ""] | Float[ArrayLike, "*parents states"]
    modulation: Modulation | None
    state_names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        rates: Numbers | Callable,
        initial: Numbers,
        *,
        modulation: Modulation | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        self.state_names = None if state_names is None else tuple(map(str, state_names))
        self.modulation = _checked_modulation(modulation)
        self.rates = rates if callable(rates) else as_floats(rates, "rates")
        initial = as_array(initial, "initial")
        self.initial = as_integers(initial, "the initial state") if initial.ndim == 0 else initial.astype(float)
        if initial.ndim:
            check_probabilities(self.initial, "the initial probabilities")
        if not callable(self.rates):
            _check_rates(self.rates)
            self.check_initial(np.shape(self.rates)[-1])

    def check_initial(self, states: int) -> None:
        if self.state_names is not None and not len(self.state_names) == len(set(self.state_names)) == states:
            raise ValueError(f"state_names must give each of {states} states its own name, not {self.state_names}")
        if np.ndim(self.initial) == 0:
            check_states(self.initial, states, "the initial state")
        elif np.shape(self.initial)[-1] != states:
            raise ValueError(
                f"initial has shape {np.shape(self.initial)}; give one probability for each of {states} states"
            )


class InitialLaw(eqx.Module):
    """A law over a reaction network's first counts: `sample(key) -> counts` and `log_prob(counts) -> scalar`.

    In a `CTBN`, both also take the first states of the node's initial parents.
    """

    sample: Callable
    log_prob: Callable


class PoissonCounts(eqx.Module):
    """Independent Poisson first counts, with one mean for each species."""

    means: Float[ArrayLike, " species"]

    def __init__(self, means: Numbers) -> None:
        self.means = as_floats(means, "means").reshape(-1)
        if not is_traced(self.means) and not ((self.means >= 0) & (self.means <= poisson.LARGEST_MEAN)).all():
            raise ValueError(
                f"Poisson means must be finite and not negative, and at most {poisson.LARGEST_MEAN:g} lest the counts "
                f"overflow, not {self.means}"
            )

    def sample(self, key: PRNGKeyArray) -> Int[Array, " species"]:
        return poisson.draw(key, jnp.asarray(self.means))

    def log_prob(self, counts: Int[Array, " species"]) -> Float[Array, ""]:
        return jnp.sum(poisson.log_pmf(jnp.asarray(counts), jnp.asarray(self.means)))


Names = tuple[str, ...] | None


def _checked_names(names: Iterable[str] | None, count: int, what: str) -> Names:
    if names is None:
        return None
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str | Set) else ()
    if len(listed) != count or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"{what} must list {count} names as text, in the order of changes, not {names!r}")
    return tuple(map(str, listed))


class ReactionNetwork(eqx.Module):
    """A jump process on unbounded counts of species.

    Reaction r adds `changes[r]` to the counts, at the rate `propensities(counts)[r]`; as a node of a `CTBN`, at
    `propensities(counts, *parent_states)[r]`. Counts are 32-bit integers, whose products do not wrap round.
    `initial` is counts, or anything with the methods of an `InitialLaw`, such as `PoissonCounts`.
    Names in `species` label summaries, plots and ArviZ, and names in `reactions` label errors.
    """

    changes: Int[ArrayLike, "reactions species"]
    propensities: Callable
    initial: Any
    modulation: Modulation | None
    species: Names = eqx.field(static=True)
    reactions: Names = eqx.field(static=True)

    def __init__(
        self,
        changes: Numbers,
        propensities: Callable,
        initial: Any,
        *,
        modulation: Modulation | None = None,
        species: Iterable[str] | None = None,
        reactions: Iterable[str] | None = None,
    ) -> None:
        changes = as_integers(changes, "changes")
        if changes.ndim != 2 or changes.size == 0:
            raise ValueError(f"changes must have shape [reaction, species], not {changes.shape}")
        if not is_traced(changes) and not changes.any(1).all():
            raise ValueError(f"reaction {np.argmin(changes.any(1))} changes no count; leave it out")
        if not callable(propensities):
            raise ValueError("propensities must be a function from counts to one rate for each reaction")
        self.changes, self.propensities = changes, propensities
        self.reactions = _checked_names(reactions, changes.shape[0], "reactions")
        self.species = _checked_names(species, changes.shape[1], "species")
        if self.species and len(set(self.species)) < len(self.species):
            raise ValueError(f"species {list(self.species)} repeats a name; give each its own")
        self.modulation = _checked_modulation(modulation)
        if hasattr(initial, "sample") and hasattr(initial, "log_prob"):
            self.initial = initial
            return
        self.initial = as_integers(initial, "the initial counts").reshape(-1)
        if self.initial.shape != changes.shape[1:]:
            raise ValueError(
                f"initial has shape {np.shape(initial)}; give one count for each of {changes.shape[1]} species, "
                "and check that changes is [reaction, species]"
            )
        check_counts(self.initial, "the initial counts")


Node = MJP | ReactionNetwork
Edges = tuple[tuple[str, ...], ...]


def species_names(node: Node) -> Names:
    return node.species if isinstance(node, ReactionNetwork) else None


class CTBN(eqx.Module):
    """A continuous time Bayesian network: named nodes, each jumping at rates that its parents' states set.

    `parents` maps a node to the list of its parents, in the order of its rates' axes or arguments; cycles are
    allowed. `initial_parents` does the same for the initial law, without cycles. A node whose initial probabilities
    have leading axes, and which is not listed there, depends on its `parents`.
    """

    nodes: dict[str, Node]
    names: tuple[str, ...] = eqx.field(static=True)
    parents: Edges = eqx.field(static=True)
    initial_parents: Edges = eqx.field(static=True)

    def __init__(
        self,
        nodes: Mapping[str, Node],
        parents: Mapping[str, Sequence[str]] | None = None,
        *,
        initial_parents: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        if not isinstance(nodes, Mapping) or not nodes:
            raise ValueError("nodes must be a dict from names to MJP or ReactionNetwork models, with at least one")
        for name, node in nodes.items():
            if not isinstance(node, MJP | ReactionNetwork):
                raise ValueError(f"node {name!r} must be an MJP or a ReactionNetwork, not {type(node).__name__}")
        self.nodes, self.names = dict(nodes), tuple(nodes)
        self.parents = _edges(self.names, parents or {}, "parents")
        implied = {
            name: own
            for name, own in zip(self.names, self.parents, strict=True)
            if isinstance(nodes[name], MJP) and np.ndim(nodes[name].initial) > 1
        }
        self.initial_parents = _edges(self.names, implied | dict(initial_parents or {}), "initial_parents")
        for name, own, initial in zip(self.names, self.parents, self.initial_parents, strict=True):
            if isinstance(node := nodes[name], MJP):
                if not callable(node.rates):
                    self._check_axes(name, "rates", np.shape(node.rates)[:-2], own)
                self._check_axes(name, "initial", np.shape(node.initial)[:-1], initial)

    def _check_axes(self, name: str, what: str, axes: tuple[int, ...], parents: tuple[str, ...]) -> None:
        if len(axes) != len(parents) and not any(isinstance(self.nodes[p], ReactionNetwork) for p in parents):
            raise ValueError(
                f"node {name!r} depends on {list(parents)}, but its {what} has leading shape {axes}; "
                "give one leading axis for each parent"
            )
        for position, parent in enumerate(parents):
            node = self.nodes[parent]
            if isinstance(node, ReactionNetwork):
                raise ValueError(
                    f"node {name!r} has a table as its {what}, which the unbounded counts of {parent!r} cannot index; "
                    "give rates as a function of the parents' states, and an initial law that does not depend on counts"
                )
            if not callable(node.rates) and axes[position] != np.shape(node.rates)[-1]:
                raise ValueError(
                    f"node {name!r}: axis {position} in the shape of its {what} has length {axes[position]}, but its "
                    f"parent {parent!r} has {np.shape(node.rates)[-1]} states; order the axes as the parents are listed"
                )


def _edges(names: tuple[str, ...], parents: Mapping[str, Sequence[str]], what: str) -> Edges:
    known = set(names)
    listed = {name: (own,) if isinstance(own, str) else tuple(own) for name, own in parents.items()}
    for name, own in listed.items():
        if name not in known:
            raise ValueError(f"{what} lists the unknown node {name!r}; the nodes are {list(names)}")
        for parent in own:
            if parent not in known:
                raise ValueError(f"node {name!r} has the unknown parent {parent!r}; the nodes are {list(names)}")
        if name in own or len(set(own)) < len(own):
            raise ValueError(f"node {name!r} has {what} {list(own)}; list each once, and not the node itself")
    return tuple(listed.get(name, ()) for name in names)


Model = MJP | ReactionNetwork | CTBN
