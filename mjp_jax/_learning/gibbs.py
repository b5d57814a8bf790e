"""One sweep of the sampler for paths with gaps: parents given paths, rates given both, and paths given those.

The path sampler always sees one graph, in which a node's parents are all its candidates. A drawn graph shows only in
the values of the tables, which repeat along the axes of the candidates left out, so it needs no new compilation.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._api.path_sampler import PathInfo, PathState, path_sampler
from .._methods.paths.ffbs import FFBS
from .._spec.models.finite import MJP
from .._spec.models.network import CTBN
from .._spec.path import Path
from .._spec.trajectories import UNSEEN, Trajectories
from .gamma import Gamma, log_evidence
from .graphs import Graphs
from .path_tallies import by_set, sets_in_order, strides, tally_paths


class NetworkChain(NamedTuple):
    paths: dict[str, Path]  # [chain, subject]
    chosen: Int[Array, "chain node"]  # each node's set of parents


class GraphDraw(NamedTuple):
    """Nodes are padded to the most sets, settings and states that any has."""

    chosen: Int[Array, "*batch node"]
    chances: Float[Array, "*batch node set"]  # given the paths
    tallies: Float[Array, "*batch node setting states states"]  # under the chosen parents
    first_states: Float[Array, "*batch node states"]


def _padded(array: np.ndarray | Array, states: int, fill: float = 0) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 2) + [(0, states - array.shape[-1])] * 2, constant_values=fill)


class Gibbs:
    def __init__(self, data: Trajectories, graphs: Graphs, priors: list[Gamma]) -> None:
        self.data, self.choices, self.priors, self.sizes = data, graphs.choices, priors, data._sizes
        self.sets = [sets_in_order(choice) for choice in graphs.choices]
        # Time after a subject's last sighting tells nothing, and imputing it would only hold the graph in place.
        self.t_max = data.t_min.copy()
        for track in data._tracks:
            seen = track.state != UNSEEN
            np.maximum.at(self.t_max, track.subject[seen], track.until(data.t_max)[seen])
        if not (self.t_max > data.t_min).any():
            raise ValueError("no node is seen after any subject's start, so there is nothing to learn from")

        shape = (len(self.sizes), max(map(len, self.sets)))
        self.log_prior, self.settings = np.full(shape, -np.inf), np.zeros(shape, np.int32)
        self.strides = np.zeros((*shape, len(self.sizes)), np.int32)
        for node, sets in enumerate(self.sets):
            self.log_prior[node, : len(sets)] = graphs.log_prior(sets)
            self.settings[node, : len(sets)] = [math.prod(self.sizes[parent] for parent in own) for own in sets]
            self.strides[node, : len(sets)] = [strides(parents, self.sizes) for parents in sets]
        self.first_row = (np.cumsum(self.settings) - self.settings.ravel()).reshape(shape)
        self.row_set = np.repeat(np.arange(self.settings.size), self.settings.ravel())

    def first_paths(self, key: PRNGKeyArray) -> dict[str, Path]:
        """Any paths that fit the data, from nodes without parents."""
        nodes = {
            name: MJP(prior.mean, np.full(size, 1 / size), state_names=self.data.states[name])
            for name, prior, size in zip(self.data.nodes, self.priors, self.sizes, strict=True)
        }
        sampler = path_sampler(CTBN(nodes), self.data.evidence, self.t_max, t_min=self.data.t_min, method=FFBS())
        return sampler.init(None, key).position

    def dispersed_graphs(self, key: PRNGKeyArray, chains: int) -> Int[np.ndarray, "chain node"]:
        """In turn the emptiest graph, and a random one among the fullest."""
        random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))
        fullest = [np.flatnonzero([len(own) == len(sets[-1]) for own in sets]) for sets in self.sets]
        chosen = np.stack([random.choice(own, chains) for own in fullest], 1)
        return (chosen * (np.arange(chains) % 2)[:, None]).astype(np.int32)

    def blank_draw(self) -> GraphDraw:
        (nodes, sets), states = self.settings.shape, max(self.sizes)
        shapes = (nodes, sets), (nodes, self.settings.max(), states, states), (nodes, states)
        return GraphDraw._make(
            [np.zeros(nodes, np.int32), *(np.zeros(each, jnp.result_type(float)) for each in shapes)]
        )

    def _prior(self) -> Gamma:
        """[node, from, to]"""
        states = max(self.sizes)
        return Gamma(*(jnp.stack([_padded(own[part], states, part) for own in self.priors]) for part in (0, 1)))

    def _draw_graph(
        self, key: PRNGKeyArray, tallies: list[Array], old: Int[Array, " node"], held: Bool[Array, ""]
    ) -> tuple[Array, Array, Array]:
        """With the rates summed out."""
        prior, states, (nodes, most_sets) = self._prior(), max(self.sizes), self.settings.shape
        stacks = [by_set(own, choice, self.sizes) for own, choice in zip(tallies, self.choices, strict=True)]
        rows = jnp.concatenate([_padded(stack, states) for stack in stacks])
        reference = prior.given(jnp.stack([_padded(own.sum(0), states) for own in tallies])).mean
        node = self.row_set // most_sets
        by_row = log_evidence(Gamma(prior.shape[node], prior.rate[node]), rows, reference[node])
        scores = jnp.zeros(self.settings.size).at[self.row_set].add(by_row).reshape(nodes, -1) + self.log_prior
        chosen = jnp.where(held, old, jax.random.categorical(key, scores).astype(old.dtype))
        first = jnp.asarray(self.first_row)[np.arange(nodes), chosen]
        # Rows beyond the chosen set's own belong to other sets, and no table reads them.
        own_rows = rows.at[first[:, None] + np.arange(self.settings.max())].get(mode="clip")
        return chosen, jax.nn.softmax(scores), own_rows

    def _draw_model(self, key: PRNGKeyArray, draw: GraphDraw) -> CTBN:
        law = Gamma(*(part[:, None] for part in self._prior())).given(draw.tallies)
        # One call for rates and initial laws, since each takes seconds to compile.
        shapes, unravel = ravel_pytree((jnp.where(law.shape > 0, law.shape, 1), 1 + draw.first_states))
        unscaled, weights = unravel(jax.random.gamma(key, shapes))
        rates = jnp.where(law.shape > 0, unscaled / law.rate, 0)
        names, nodes, parents = self.data.nodes, {}, {}
        for node, (name, size, choice) in enumerate(zip(names, self.sizes, self.choices, strict=True)):
            steps = jnp.asarray(self.strides[node])[draw.chosen[node]]
            axes = np.indices([self.sizes[other] for other in choice.candidates], np.int32, sparse=True)
            setting = sum(steps[other] * axis for other, axis in zip(choice.candidates, axes, strict=True))
            initial = weights[node, :size] / weights[node, :size].sum()
            nodes[name] = MJP(rates[node, :, :size, :size][setting], initial, state_names=self.data.states[name])
            parents[name] = [names[other] for other in choice.candidates]
        return CTBN(nodes, parents)

    def sweep(
        self, keys: PRNGKeyArray, chains: NetworkChain, held: Bool[Array, ""]
    ) -> tuple[NetworkChain, GraphDraw, PathInfo]:
        """While `held`, each chain keeps its graph, and lets its paths and rates settle to it."""

        def one_chain(
            key: PRNGKeyArray, old: NetworkChain, tallies: list[Array]
        ) -> tuple[NetworkChain, GraphDraw, PathInfo]:
            graph_key, model_key, path_key = jax.random.split(key, 3)
            first = jnp.stack([jnp.asarray(old.paths[name].states)[:, 0] for name in self.data.nodes])
            first_states = jax.nn.one_hot(first, max(self.sizes)).sum(1)
            draw = GraphDraw(*self._draw_graph(graph_key, tallies, old.chosen, held), first_states)
            model = self._draw_model(model_key, draw)
            sampler = path_sampler(model, self.data.evidence, self.t_max, t_min=self.data.t_min, method=FFBS())
            state, info = sampler.step(path_key, PathState(old.paths, jnp.ones(len(self.t_max), bool)))
            return NetworkChain(state.position, draw.chosen), draw, info

        tallies = tally_paths([chains.paths[name] for name in self.data.nodes], self.sizes, self.choices)
        return jax.vmap(one_chain)(keys, chains, tallies)
