"""Continuous time Bayesian networks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .process import Process

Edges = tuple[tuple[str, ...], ...]


class CTBN(eqx.Module):
    """A continuous time Bayesian network: named nodes, each jumping at rates that its parents' states set.

    Args:
        nodes: a model for each name.
        parents: by node, the list of its parents, in the order of its rates' axes or arguments. Cycles are allowed.
        initial_parents: the same for the initial law, without cycles. A node whose initial probabilities have leading
            axes, and which is not listed here, depends on its `parents`.

    Examples:
        >>> rain = mjp.MJP([[0, 0.5], [1.0, 0]], 0)
        >>> road = mjp.MJP([[[0, 0.1], [1.5, 0]], [[0, 4.0], [0.1, 0]]], 0)  # [rain, from, to]
        >>> model = mjp.CTBN({"rain": rain, "road": road}, parents={"road": ["rain"]})
    """

    nodes: dict[str, Process]
    names: tuple[str, ...] = eqx.field(static=True)
    parents: Edges = eqx.field(static=True)
    initial_parents: Edges = eqx.field(static=True)

    def __init__(
        self,
        nodes: Mapping[str, Process],
        parents: Mapping[str, Sequence[str]] | None = None,
        *,
        initial_parents: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        if not isinstance(nodes, Mapping) or not nodes:
            raise ValueError("nodes must be a dict from names to MJP or ReactionNetwork models, with at least one")
        for name, node in nodes.items():
            if not isinstance(node, Process):
                raise ValueError(f"node {name!r} must be an MJP or a ReactionNetwork, not {type(node).__name__}")
        self.nodes, self.names = dict(nodes), tuple(nodes)
        self.parents = _edges(self.names, parents or {}, "parents")
        implied = {
            name: own for name, own in zip(self.names, self.parents, strict=True) if nodes[name]._has_initial_table
        }
        self.initial_parents = _edges(self.names, implied | dict(initial_parents or {}), "initial_parents")
        for name, own, initial in zip(self.names, self.parents, self.initial_parents, strict=True):
            if not (node := nodes[name])._species:
                if not callable(node._rates):
                    self._check_axes(name, "rates", np.shape(node._rates)[:-2], own)
                self._check_axes(name, "initial", np.shape(node.initial)[:-1], initial)

    def _check_axes(self, name: str, what: str, axes: tuple[int, ...], parents: tuple[str, ...]) -> None:
        if len(axes) != len(parents) and not any(self.nodes[p]._species for p in parents):
            raise ValueError(
                f"node {name!r} depends on {list(parents)}, but its {what} has leading shape {axes}; "
                "give one leading axis for each parent"
            )
        for position, parent in enumerate(parents):
            node = self.nodes[parent]
            if node._species:
                raise ValueError(
                    f"node {name!r} has a table as its {what}, which the unbounded counts of {parent!r} cannot index; "
                    "give rates as a function of the parents' states, and an initial law that does not depend on counts"
                )
            if not callable(node._rates) and axes[position] != np.shape(node._rates)[-1]:
                raise ValueError(
                    f"node {name!r}: axis {position} in the shape of its {what} has length {axes[position]}, but its "
                    f"parent {parent!r} has {np.shape(node._rates)[-1]} states; order the axes as the parents are "
                    "listed"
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


Model = Process | CTBN


class Network(NamedTuple):
    """Any model as nodes, by name. A process on its own is named None."""

    nodes: Mapping[Any, Process]
    parents: Mapping[Any, tuple]
    initial_parents: Mapping[Any, tuple]


def as_network(model: Model) -> Network:
    if isinstance(model, CTBN):
        edges = (dict(zip(model.names, own, strict=True)) for own in (model.parents, model.initial_parents))
        return Network({name: model.nodes[name] for name in model.names}, *edges)
    if not isinstance(model, Process):
        raise ValueError(f"model must be an MJP, a ReactionNetwork or a CTBN, not {type(model).__name__}")
    if model._has_initial_table:
        raise ValueError(
            f"initial has shape {np.shape(model.initial)}; outside a CTBN, give a state or one row of probabilities"
        )
    return Network({None: model}, {None: ()}, {None: ()})
