"""A jump process on unbounded counts, and laws for its first state."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Set
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._arrays import HostOrTraced, Numbers, as_floats, as_integers, is_traced
from ..._numerics import poisson
from ..modulation import Modulation
from .process import Kind, Mask, Names, Process, Space, check_counts, checked_modulation, numbers_of


def fixed_changes(changes: HostOrTraced) -> tuple[tuple[int, ...], ...] | None:
    """The changes as constants, whose zeros then cost nothing; None if they are traced."""
    return None if is_traced(changes) else tuple(map(tuple, np.asarray(changes).tolist()))


class InitialLaw(eqx.Module):
    """A law over a reaction network's first counts.

    In a `CTBN`, both functions also take the first states of the node's initial parents.

    Args:
        sample: `sample(key)` draws the counts.
        log_prob: `log_prob(counts)` is their log probability.

    Examples:
        >>> up_to_nine = mjp.InitialLaw(
        ...     lambda key: jax.random.randint(key, (1,), 0, 10),
        ...     lambda counts: jnp.where(counts[0] < 10, jnp.log(0.1), -jnp.inf),
        ... )
    """

    sample: Callable
    log_prob: Callable


class PoissonCounts(eqx.Module):
    """Independent Poisson first counts.

    Args:
        means: one for each species.

    Examples:
        >>> initial = mjp.PoissonCounts([50.0, 100.0])
    """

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


def _checked_names(names: Iterable[str] | None, count: int, what: str) -> Names:
    if names is None:
        return None
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str | Set) else ()
    if len(listed) != count or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"{what} must list {count} names as text, in the order of changes, not {names!r}")
    return tuple(map(str, listed))


class ReactionNetwork(Process):
    """A jump process on unbounded counts of species.

    Args:
        changes: `[reaction, species]`; reaction r adds `changes[r]` to the counts.
        propensities: `propensities(counts)[r]` is the rate of reaction r. In a `CTBN` it also takes the parents'
            states. Counts are 32-bit integers, whose products do not wrap round.
        initial: counts, or anything with the methods of an `InitialLaw`, such as `PoissonCounts`.
        modulation: a `Piecewise` or `Smooth` factor on the rates.
        species: names for summaries, plots and ArviZ.
        reactions: names for errors, and for evidence about jumps.

    Examples:
        >>> birth_and_death = mjp.ReactionNetwork([[1], [-1]], lambda n: jnp.array([3.0, 0.5 * n[0]]), [10])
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
        self.modulation = checked_modulation(modulation)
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

    @property
    def _rates(self) -> Callable:
        return self.propensities

    @property
    def _names(self) -> Names:
        return self.species

    @property
    def _changes(self) -> HostOrTraced:
        return self.changes

    @property
    def _species(self) -> int:
        return np.shape(self.changes)[1]

    def _space(self, shape: tuple[int, ...], parents: int) -> tuple[Space, tuple[int, ...]]:
        reactions = len(self._changes)
        if shape != (reactions,) and (shape, reactions) != ((), 1):
            raise ValueError(f"propensities returns shape {shape}; return one rate for each of {reactions} reactions")
        return Space(0, self._species), (reactions,)

    def _code_key(self) -> Hashable:
        law = id(self.initial) if hasattr(self.initial, "log_prob") else None
        return super()._code_key(), fixed_changes(self.changes) or id(self.changes), law

    def _mask(self, of: tuple[Kind, ...], space: Space) -> Mask:
        changes: HostOrTraced = self.changes
        mask = np.zeros(len(changes), bool)
        for kind in of:
            if isinstance(kind, tuple):
                raise ValueError(
                    f"of must list reactions by number or name, not the pair {kind}, which is for finite nodes"
                )
            mask[numbers_of(kind, self.reactions, len(mask), "reaction")] = True
        # SBML events split a reaction into copies, which share its name and its change.
        for listed, other in itertools.product(np.flatnonzero(mask), np.flatnonzero(~mask)):
            if self.reactions and self.reactions[listed] == self.reactions[other]:
                if is_traced(changes):
                    raise ValueError(f"several reactions are called {self.reactions[other]!r}; list them by that name")
                mask[other] |= (changes[listed] == changes[other]).all()
        return mask
