"""A CTBN as plain tables, which is all that other packages' files can hold."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._spec.models.finite import MJP
from ..._spec.models.network import CTBN


class StoredNetwork(NamedTuple):
    states: dict[str, tuple[str, ...]]
    parents: dict[str, tuple[str, ...]]
    rates: dict[str, Float[np.ndarray, "*parents states states"]]
    initial: dict[str, Float[np.ndarray, "*initial_parents states"]]
    initial_parents: dict[str, tuple[str, ...]]

    @staticmethod
    def of(model: CTBN) -> "StoredNetwork":
        if not isinstance(model, CTBN):
            raise ValueError(f"the model must be a CTBN, such as learned.model, not a {type(model).__name__}")
        edges = (dict(zip(model.names, each, strict=True)) for each in (model.parents, model.initial_parents))
        network = StoredNetwork({}, next(edges), {}, {}, next(edges))
        for name in model.names:
            node = model.nodes[name]
            if not isinstance(name, str):
                raise ValueError(f"in a file, a node's name is text; rename {name!r}")
            if (
                not isinstance(node, MJP)
                or callable(node.rates)
                or node.modulation is not None
                or node._by_subject is not None
            ):
                raise ValueError(f"a file holds constant tables of rates, which node {name!r} lacks; give it one")
            size, initial = np.shape(node._rates)[-1], np.asarray(node.initial)
            network.states[name] = node.state_names or numbered(size)
            network.rates[name] = np.asarray(node.rates, float) * (1 - np.eye(size))
            network.initial[name] = initial.astype(float) if initial.ndim else np.eye(size)[initial]
        return network

    def generator(self, name: str) -> Float[np.ndarray, "*parents states states"]:
        rates = self.rates[name]
        return rates - rates.sum(-1, keepdims=True) * np.eye(rates.shape[-1])

    def model(self) -> CTBN:
        nodes = {name: MJP(self.rates[name], self.initial[name], state_names=own) for name, own in self.states.items()}
        return CTBN(nodes, self.parents, initial_parents=self.initial_parents)


def numbered(size: int) -> tuple[str, ...]:
    return tuple(map(str, range(size)))
