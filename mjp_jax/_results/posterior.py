"""The result of `sample` and `fit`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._spec.models.process import Names
from . import diagnostics
from .description import Columns, Description, Quantities, Structures, as_path, is_path_column, nested

if TYPE_CHECKING:
    import pandas as pd

_QUANTILES = (2.5, 50, 97.5)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """NumPy draws with [chain, draw] in front, and then [subject] in a cohort; for a CTBN, dicts by node.

    `states[chain, draw, time]` is the state at each time in `at`, with a last axis of species for counts.
    `jumps[chain, draw]` counts the jumps, and `dwell[chain, draw, state]` is the time in each finite state.
    `statistic` and `paths` are there if they were asked for; a cohort's paths are a dict by subject.
    `params` and `sampler_stats` come from `fit`.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> post = mjp.sample(jax.random.key(0), model, mjp.Exact([2.0], [1]), 2.0, at=[0.0, 2.0], paths_every=500)
        >>> post.states.shape, post.dwell.shape
        ((256, 1000, 2), (256, 1000, 2))
    """

    states: Any
    jumps: Any
    dwell: Any
    statistic: Any
    params: Any
    paths: Any
    sampler_stats: dict[str, np.ndarray]
    _description: Description

    @property
    def at(self) -> np.ndarray:
        return np.array(self._description.at, float)

    @property
    def subjects(self) -> np.ndarray | None:
        """A cohort's labels, in the order of the subject axis."""
        return None if self._description.subjects is None else np.array(self._description.subjects)

    @property
    def method(self) -> str:
        """The methods that made the draws, in words."""
        return self._description.method

    def _quantities(self) -> Quantities:
        return Quantities(self.states, self.jumps, self.dwell, self.statistic, self.params)

    def _map(self, function: Callable) -> Quantities:
        values = jax.tree.map(function, self._quantities())
        return values._replace(params=jax.tree.map(_unless_frozen, self.params, values.params))

    def ess(self) -> Quantities:
        """Bulk effective sample sizes over all chains: `post.ess().jumps`, and so on."""
        return self._map(diagnostics.ess)

    def ess_tail(self) -> Quantities:
        """The lesser of the effective sample sizes of the 5% and 95% quantiles."""
        return self._map(diagnostics.ess_tail)

    def rhat(self) -> Quantities:
        """Rank-normalised, folded split R-hat. It is 1 for a quantity that never varies, unless it is a parameter."""
        return self._map(diagnostics.rhat)

    def mcse(self) -> Quantities:
        """Monte Carlo standard errors of the posterior means."""
        return self._map(diagnostics.mcse)

    def state_probabilities(self) -> Any:
        """Posterior probabilities [time, state] at the times in `at`, for each finite node."""
        graph = self._description.graph

        def of(node: int) -> np.ndarray | None:
            states, size = graph.of_node(self.states, node), graph.spaces[node].states
            shares = [sum((chain == state).mean(0) for chain in states) / len(states) for state in range(size)]
            return np.stack(shares, -1) if size else None

        return _without_none(graph.by_name(of))

    def _labelled(self, fields: Sequence[str] = Quantities._fields) -> Iterator[tuple[str, np.ndarray]]:
        for field in fields:
            for path, draws in jax.tree.leaves_with_path(getattr(self, field)):
                yield field + jax.tree_util.keystr(path), draws

    @functools.cached_property
    def _species(self) -> dict[str, Names]:
        """By the label of each node's states."""
        graph = self._description.graph
        numbers = jax.tree.leaves_with_path(graph.by_name(int))
        return {"states" + jax.tree_util.keystr(path): self._description.species_of(node) for path, node in numbers}

    def _element(self, name: str, index: tuple[int, ...]) -> str:
        """A subject goes by its label, since a position would be mistaken for one."""
        parts, subjects = [str(position) for position in index], self._description.subjects
        if species := self._species.get(name):
            parts[-1] = species[index[-1]]
        by_point = name.startswith("states") and not (self._description.at and np.ndim(self._description.at[0]))
        if subjects is not None and not name.startswith("params"):
            label = f"subject {subjects[self._description.at_subjects[index[0]] if by_point else index[0]]}"
            parts = [label, *parts[0 if by_point else 1 :]]
        return name + (f"[{', '.join(parts)}]" if parts else "")

    def summary(self, *fields: str) -> pd.DataFrame:
        """A pandas table of means, spreads, quantiles and diagnostics.

        By default it covers `params` after `fit`, and otherwise everything; or name fields, such as "jumps".
        """
        import pandas as pd

        if unknown := set(fields) - set(Quantities._fields):
            raise ValueError(f"there is no field {unknown.pop()!r}; choose among {Quantities._fields}")
        chosen = fields or (("params",) if self.params is not None else ("jumps", "dwell", "states", "statistic"))
        return pd.concat(
            [
                summarise(
                    draws,
                    [self._element(name, index) for index in np.ndindex(draws.shape[2:])],
                    must_vary=name.startswith("params"),
                )
                for name, draws in self._labelled(chosen)
                if draws.size
            ]
        )

    def to_arviz(self, *, state_names: Sequence[str] | dict[str, Sequence[str]] | None = None) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under ArviZ 1.

        `state_names` labels the states or species: a list, or a dict of lists by node. Species keep their
        own names, if they have any, unless it does.
        """
        from .export import to_arviz

        return to_arviz(self._description, self._quantities(), self.sampler_stats, state_names)

    @property
    def _shape(self) -> tuple[int, int]:
        return jax.tree.leaves(self.jumps)[0].shape[:2]

    def __repr__(self) -> str:
        chains, draws = self._shape
        return f"Posterior({chains} chains of {draws} draws, by {self.method})"


def _unless_frozen(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A parameter that never varies is not known exactly: its chains are stuck."""
    return np.where(np.ptp(draws, (0, 1)) == 0, np.nan, values)


def summarise(draws: np.ndarray, names: list[str], *, must_vary: bool = False) -> pd.DataFrame:
    import pandas as pd

    columns = {"mean": draws.mean((0, 1), dtype=float), "sd": draws.std((0, 1), dtype=float)}
    columns |= {
        f"q{q}": value
        for q, value in zip(_QUANTILES, np.percentile(draws.astype(float), _QUANTILES, (0, 1)), strict=True)
    }
    checks = ("ess", "rhat", "mcse", "ess_tail")
    values = diagnostics.measure(draws, *(getattr(diagnostics.Diagnosis, name) for name in checks))
    columns |= dict(zip(checks, _unless_frozen(draws, values) if must_vary else values, strict=True))
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index=names)


def _without_none(values: PyTree) -> PyTree:
    return {name: value for name, value in values.items() if value is not None} if isinstance(values, dict) else values


def assemble(description: Description, columns: Columns, structures: Structures | None = None) -> Posterior:
    """`structures` has the pytree definitions of `params` and `statistic`; without them, containers become dicts."""
    graph, cohort = description.graph, description.subjects is not None
    draws = {name: np.swapaxes(column, 0, 1) for name, column in columns.items()}
    places = graph.places()
    if description.subjects == []:
        nobody = np.zeros((*next(iter(draws.values())).shape[:2], 0, 1, 1), np.int32)
        draws = {("states",): nobody, ("jumps",): nobody[..., 0], ("dwell0",): nobody} | draws

    def by_subject(array: np.ndarray) -> np.ndarray:
        return array if cohort else array[:, :, 0]

    def states(node: int) -> np.ndarray:
        size, species = graph.spaces[node]
        own = draws["states",][:, :, :, node, 0] if size else draws["states",][:, :, :, node, :species]
        return own.reshape(*own.shape[:2], *np.shape(description.at), *own.shape[3:])

    def dwell(node: int) -> np.ndarray | None:
        family, member = places[node]
        return by_subject(draws[f"dwell{family}",][:, :, :, member]) if graph.spaces[node].states else None

    def tree(field: str, shape: Callable = lambda leaf: leaf) -> PyTree:
        leaves = {name[1:]: shape(leaf) for name, leaf in draws.items() if name[0] == field}
        if not leaves:
            return None
        return jax.tree.unflatten(structures[field], leaves.values()) if structures else nested(leaves)

    paths = None
    if any(map(is_path_column, draws)):
        jumps = draws["jumps",][:, :: description.paths_every]
        by_number = {}
        for index, batch in enumerate(description.batches):
            for place, subject in enumerate(batch):
                ticks, visits = (draws[f"{name}{index}",][:, :, place] for name in ("ticks", "visits"))
                interval = (description.t_min[subject], description.t_max[subject])
                end = np.broadcast_to(description.end[subject], jumps.shape[:2])
                by_number[subject] = as_path(
                    graph,
                    description.clock,
                    interval,
                    ticks,
                    visits,
                    jumps[:, :, subject],
                    end,
                    tuple(map(description.species_of, range(len(graph.names)))),
                )
        paths = (
            {label: by_number[subject] for subject, label in enumerate(description.subjects)}
            if description.subjects
            else by_number[0]
        )

    return Posterior(
        graph.by_name(states),
        graph.by_name(lambda node: by_subject(draws["jumps",][..., node])),
        _without_none(graph.by_name(dwell)),
        tree("statistic", by_subject),
        tree("params"),
        paths,
        {str(name[1]): leaf for name, leaf in draws.items() if name[0] == "stats"},
        description,
    )
