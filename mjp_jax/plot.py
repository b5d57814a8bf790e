"""Plots of paths and posteriors. Each draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from ._arrays import Numbers, Times
from ._fonts import choose_fonts
from ._results.posterior import Posterior
from ._spec.cohort import Cohort
from ._spec.evidence import AnyEvidence, Events, Evidence
from ._spec.jumps import JumpCounts, JumpTimes
from ._spec.models.process import Names
from ._spec.path import AnyPath, Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["band", "jump_counts", "paths", "state_probabilities", "trace"]

_MOST_LINES = 20


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _plain(label: Hashable) -> str:
    """A user's label that Matplotlib will neither read as mathematics nor hide from a legend."""
    text = str(label).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def _with_fonts(ax: Axes) -> Axes:
    choose_fonts(ax)
    return ax


def _whole_ticks(ax: Axes) -> None:
    ax.locator_params("y", integer=True)


def _of_node(values: PyTree, node: Hashable, what: str) -> PyTree:
    if not isinstance(values, dict):
        return values
    if node is None and len(values) == 1:
        return next(iter(values.values()))
    if node not in values:
        raise ValueError(f"pass node= to say which {what} to plot, among {list(values)}")
    return values[node]


def _column(species: int | str, names: Names) -> int:
    if not isinstance(species, str):
        return species
    if species not in (names or ()):
        known = f"choose among {list(names)}" if names else "give its number, or name them in ReactionNetwork(species=)"
        raise ValueError(f"there is no species {species!r}; {known}")
    return (names or ()).index(species)


def _points_of(posterior: Posterior, subject: Hashable) -> tuple[np.ndarray, tuple]:
    """One subject's recorded times, in order, and their index in `states`."""
    chosen = np.ones(posterior.at.shape, bool)
    if (subjects := posterior.subjects) is not None:
        if subject not in subjects.tolist():
            raise ValueError(f"pass subject= to say whom to plot, such as {subjects[0].item()!r}")
        chosen = subjects[posterior._description.at_subjects] == subject
    if not chosen.any():
        raise ValueError("no states were recorded there; pass at= to sample or fit")
    order = np.argsort(posterior.at[chosen], kind="stable")
    return posterior.at[chosen][order], tuple(index[order] for index in np.nonzero(chosen))


def paths(
    path: AnyPath, *, node: Hashable = None, species: int | str = 0, ax: Axes | None = None, **style: Any
) -> Axes:
    """One path, or up to 20 spread over the leading axes of many, as steps.

    Args:
        path: a `Path`, or a dict of them by node.
        node, species: which to draw.
        ax: the axes to draw on; by default new ones.
        **style: goes to Matplotlib.

    Examples:
        >>> ax = mjp.plot.paths(mjp.Path.from_jumps([0, 1], [0, 1], t_max=3))
    """
    own = _of_node(path, node, "path")
    if not isinstance(own, Path):
        raise ValueError("this plot takes a path, such as post.paths, which sample and fit keep if given paths_every=")
    species = _column(species, own._species)
    ax, shape = _axes(ax), np.shape(own.jumps)
    count = int(np.prod(shape))
    defaults: dict = {"color": "C0", "linewidth": 1, "alpha": 1 if count == 1 else 0.3}
    for flat in np.unique(np.linspace(0, count - 1, _MOST_LINES).astype(int)):
        one = own[np.unravel_index(flat, shape)]
        times, states = np.asarray(one.times)[: one.jumps + 2], np.asarray(one.states)[: one.jumps + 1]
        states = states if one._size else states[:, species]
        ax.step(times, np.append(states, states[-1]), where="post", **defaults | style)
    ax.set(xlabel="time", ylabel="state" if own._size else _plain(own._species[species]) if own._species else "count")
    _whole_ticks(ax)
    return _with_fonts(ax)


def state_probabilities(
    posterior: Posterior,
    *,
    node: Hashable = None,
    subject: Hashable = None,
    state_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior probability of each finite state at the times in `at`, stacked.

    Args:
        posterior: from `sample` or `fit`.
        node, subject: which to draw, of a network or a cohort.
        state_names: in place of the model's.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> post = mjp.sample(jax.random.key(0), model, mjp.Exact([2.0], [1]), 2.0, at=[0.0, 2.0], paths_every=500)
        >>> ax = mjp.plot.state_probabilities(post)
    """
    states = _of_node(posterior.states, node, "states")
    dwell = (
        posterior.dwell.get(node or next(iter(posterior.states)))
        if isinstance(posterior.dwell, dict)
        else posterior.dwell
    )
    if dwell is None:
        raise ValueError("counts have no finite list of states; use band")
    (times, index), size = _points_of(posterior, subject), dwell.shape[-1]
    draws = states[:, :, *index]
    nodes = posterior._description.graph.names
    own_names = posterior._description.names_of(nodes.index(node) if len(nodes) > 1 else 0)
    shares = [(draws == state).mean((0, 1)) for state in range(size)]
    return _stack(_axes(ax), times, shares, (own_names or range(size)) if state_names is None else state_names)


def _stack(ax: Axes, times: np.ndarray, shares: Sequence[np.ndarray] | np.ndarray, names: Sequence[Hashable]) -> Axes:
    ax.stackplot(times, shares, labels=[_plain(name) for name in names], alpha=0.85)
    ax.set(xlabel="time", ylabel="probability", ylim=(0, 1))
    ax.margins(x=0)
    if len(names) <= _MOST_LINES:
        ax.legend(title="state", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return _with_fonts(ax)


def _items(evidence: AnyEvidence, node: Hashable) -> list[Evidence]:
    given = evidence.evidence if isinstance(evidence, Cohort) else evidence
    own = given.get(node or next(iter(given))) if isinstance(given, dict) else given
    return [item for item in (own if isinstance(own, list | tuple) else [own]) if isinstance(item, Evidence)]


def _rows(item: Evidence, subject: Hashable) -> slice | np.ndarray:
    return slice(None) if item.subjects is None else item.subjects.values == subject


def _observed(
    evidence: AnyEvidence, node: Hashable, species: int, width: int, subject: Hashable
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times and values of the items that have one number for this species."""
    found = []
    for item in _items(evidence, node):
        values = getattr(item, "values", getattr(item, "states", None))
        counted = getattr(item, "species", None)
        if values is None or isinstance(item, JumpCounts) or (counted is not None and species not in counted):
            continue
        values = np.asarray(values).reshape(len(values), -1)
        if not counted and values.shape[1] not in (1, width):
            continue
        column = counted.index(species) if counted else min(species, values.shape[1] - 1)
        rows = _rows(item, subject)
        found.append((np.asarray(item.times)[rows], values[rows, column]))
    return found


def _event_times(evidence: AnyEvidence, node: Hashable, subject: Hashable) -> np.ndarray:
    events = [item for item in _items(evidence, node) if isinstance(item, Events | JumpTimes)]
    return np.concatenate([np.zeros(0), *(np.asarray(item.times)[_rows(item, subject)] for item in events)])


def _mean_and_band(ax: Axes | None, times: np.ndarray, draws: np.ndarray, level: float) -> Axes:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}")
    ax, (lower, upper) = _axes(ax), np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], (0, 1))
    ax.fill_between(times, lower, upper, color="C0", alpha=0.25, linewidth=0, label=f"{level:.0%} band")
    ax.plot(times, draws.mean((0, 1)), color="C0", label="posterior mean")
    return ax


def _dots(ax: Axes, observed: list[tuple[np.ndarray, np.ndarray]]) -> None:
    for position, points in enumerate(observed):
        ax.plot(*points, "o", color="C3", markersize=4, label=None if position else "observations")


def band(
    posterior: Posterior,
    *,
    node: Hashable = None,
    species: int | str = 0,
    subject: Hashable = None,
    level: float = 0.9,
    evidence: AnyEvidence = None,
    truth: AnyPath | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean state with a central credible band, the values and events in `evidence`, and a true path.

    `Noisy` does not say which species it measures, so an item with one value a time is drawn whatever `species` is.

    Args:
        posterior: from `sample` or `fit`.
        node, subject: which to draw, of a network or a cohort.
        species: which, by number or name.
        level: of the band.
        evidence: whose values and events are drawn.
        truth: a path to draw.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> post = mjp.sample(jax.random.key(0), model, mjp.Exact([2.0], [1]), 2.0, at=[0.0, 2.0], paths_every=500)
        >>> ax = mjp.plot.band(post)
    """
    times, index = _points_of(posterior, subject)
    draws = _of_node(posterior.states, node, "states")[:, :, *index]
    description = posterior._description
    names = _of_node(description.graph.by_name(description.species_of), node, "states")
    species = _column(species, names)
    is_count = draws.ndim == 4
    width = draws.shape[-1] if is_count else 1
    ax = _mean_and_band(ax, times, draws[..., species] if is_count else draws, level)
    if truth is not None:
        paths(truth, node=node, species=species, ax=ax, color="black", label="true path")
    _dots(ax, _observed(evidence, node, species, width, subject) if evidence else [])
    if evidence and len(events := _event_times(evidence, node, subject)):
        rug: dict = {"color": "C3", "markersize": 8, "transform": ax.get_xaxis_transform(), "label": "events"}
        ax.plot(events, np.full(len(events), 0.03), "|", **rug)
    label = _plain(node) if node is not None else "count" if is_count else "state"
    if names:
        label = ("" if node is None else f"{label}, ") + _plain(names[species])
    elif width > 1:
        label += f", species {species}"
    ax.set(xlabel="time", ylabel=label)
    _whole_ticks(ax)
    ax.legend(frameon=False, fontsize="small")
    return _with_fonts(ax)


def jump_counts(
    edges: Times,
    draws: Numbers,
    *,
    level: float = 0.9,
    evidence: AnyEvidence = None,
    node: Hashable = None,
    subject: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean and a central band of counts [chain, draw, interval], and the values of any `JumpCounts` in `evidence`.

    Each is drawn at the end of its interval.

    Args:
        edges: of the intervals.
        draws: of the counts.
        level: of the band.
        evidence: whose values are drawn.
        node, subject: which to draw, of a network or a cohort.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> ax = mjp.plot.jump_counts([0, 7, 14], jnp.array([[[3, 8], [4, 11]]]))
    """
    if np.ndim(draws) != 3 or np.shape(edges) != (np.shape(draws)[2] + 1,):
        raise ValueError(
            f"this plot needs draws [chain, draw, interval] and one edge more than intervals, not shapes "
            f"{np.shape(draws)} and {np.shape(edges)}; take numpy.diff of a species that was recorded at the edges"
        )
    ax = _mean_and_band(ax, np.asarray(edges)[1:], np.asarray(draws), level)
    items = [(item, _rows(item, subject)) for item in _items(evidence, node) if isinstance(item, JumpCounts)]
    _dots(ax, [(np.asarray(item.times)[rows], item.values[rows]) for item, rows in items if item.values.ndim == 1])
    ax.set(xlabel="time", ylabel="jumps in the interval")
    _whole_ticks(ax)
    ax.legend(frameon=False, fontsize="small")
    return ax


def trace(draws: Numbers, *, label: Hashable = None, ax: Axes | None = None) -> Axes:
    """Up to 20 chains of one quantity.

    Args:
        draws: [chain, draw], such as `post.jumps` or `post.params["rate"]`.
        label: of the axis.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> post = mjp.sample(jax.random.key(0), model, mjp.Exact([2.0], [1]), 2.0, at=[0.0, 2.0], paths_every=500)
        >>> ax = mjp.plot.trace(post.jumps)
    """
    if np.ndim(draws) != 2:
        raise ValueError(
            f"a trace needs draws of shape [chain, draw], not {np.shape(draws)}; "
            "pass an array such as post.jumps or post.params[name], for one node and one element"
        )
    ax = _axes(ax)
    ax.plot(np.asarray(draws)[:_MOST_LINES].T, linewidth=0.6, alpha=0.7)
    ax.set(xlabel="draw", ylabel="" if label is None else _plain(label))
    return ax if label is None else _with_fonts(ax)
