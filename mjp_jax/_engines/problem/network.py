"""The whole network as one process. Its state is an array [node, width, particle, lane]."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._backend.lanes import total
from ..._backend.rng import Stream
from .arrays import Family, Problem
from .rates import Exits, State, When

NetworkState = Int[Array, "nodes width particles lanes"]
_UNROLLED_MEMBERS = 4


class Member(NamedTuple):
    family: Family
    index: Int[Array, ""]  # type: ignore[assignment]  # hides tuple.index
    node: Int[Array, ""]
    state: State
    parents: list[State]
    initial_parents: list[State]

    def exits(self, when: When) -> Exits:
        state = self.state[:1] if self.family.states else self.state
        return self.family.rates.at(self.family.rates.handle(self.index), when, self.parents, state)

    def after_jump(self, target: State) -> State:
        """With its tallies."""
        return target if self.family.kinds is None else self.family.kinds.after_jump(self.state, target)

    def typical_exit(self, when: When) -> Float[Array, "..."]:
        return self.family.rates.typical_exit(self.family.rates.handle(self.index), when, self.parents)

    def padded(self, state: State, like: NetworkState) -> Int[Array, "width particles lanes"]:
        parts = [*state, *[jnp.zeros((), jnp.int32)] * (like.shape[1] - len(state))]
        return jnp.stack([jnp.broadcast_to(part, like.shape[2:]) for part in parts])


def map_family(family: Family, function: Callable, states: NetworkState, *by_member: Array) -> PyTree:
    """The stacked results of `function(member, ...)` over a family's nodes."""

    def one(index: Array, node: Array, parents: Array, initial_parents: Array, *rest: Array) -> PyTree:
        around = ([tuple(states[other]) for other in others] for others in (parents, initial_parents))
        return function(Member(family, index, node, tuple(states[node][: family.width]), *around), *rest)

    columns = (np.arange(len(family.nodes)), family.nodes, family.parents, family.initial_parents)
    if len(family.nodes) > _UNROLLED_MEMBERS:
        return jax.vmap(one)(*(jnp.asarray(np.array(column, np.int32)) for column in columns), *by_member)
    results = [one(*arguments) for arguments in zip(*columns, *by_member, strict=True)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def map_nodes(problem: Problem, function: Callable, states: NetworkState) -> PyTree:
    """The results of `function(member)`, stacked by node. Nodes are numbered family by family."""
    parts = [map_family(family, function, states) for family in problem.families]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def draw_first_states(problem: Problem, subject: Int[Array, " lanes"], stream: Stream) -> NetworkState:
    """Each pass uses the same numbers, and settles one more level of the initial law's dependencies."""

    def draw(member: Member) -> Array:
        state = member.family.initial.draw(member.index, subject, member.initial_parents, stream.branch(member.node))
        return member.padded(state, blank)

    blank = jnp.zeros((problem.nodes, problem.width, *stream.low.shape), jnp.int32)
    return jax.lax.fori_loop(0, problem.initial_depth, lambda _, states: map_nodes(problem, draw, states), blank)


def log_first_states(
    problem: Problem, subject: Int[Array, " lanes"], states: NetworkState
) -> Float[Array, "particles lanes"]:
    def log_prob(member: Member) -> Array:
        value = member.family.initial.log_prob(member.index, subject, member.initial_parents, member.state)
        return jnp.broadcast_to(value, jnp.broadcast_shapes(states.shape[2:], subject.shape))

    return total(map_nodes(problem, log_prob, states))
