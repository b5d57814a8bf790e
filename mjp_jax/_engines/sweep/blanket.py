"""A node's view of the rates around it: its own given its parents, and its children's given itself."""

import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._backend.fusion import Tree
from ..._backend.lanes import row
from ..problem.arrays import Dependants, Family, NodeView, Problem
from ..problem.rates import Exits, State, When

_UNROLLED_CHILDREN = 4


class Child(NamedTuple):
    handle: PyTree
    member: Int[Array, ""]
    place: Int[Array, ""]
    parents: Int[Array, " parents"]
    is_own: Int[Array, " parents"]
    present: Bool[Array, ""]


def for_each(function: Callable, stacked: PyTree) -> PyTree:
    """Maps over the leading axis and stacks: unrolled for a few, so that their indices stay scalars."""
    count = len(jax.tree.leaves(stacked)[0])
    if count > _UNROLLED_CHILDREN:
        return jax.vmap(function)(stacked)
    results = [function(jax.tree.map(lambda leaf, index=index: leaf[index], stacked)) for index in range(count)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def read(states: Int[Array, "slots width lanes"], slot: Int[Array, ""]) -> State:
    return tuple(row(states, slot))


def read_supposing(
    states: Int[Array, "slots width lanes"], slot: Int[Array, ""], is_own: Int[Array, ""], own: State
) -> State:
    """The state in a slot, supposing that the node itself is in `own`. `is_own` is 1 if the slot is the node's.

    A select between two arrays on a scalar condition would stop LLVM from vectorising the whole kernel.
    """
    actual = read(states, slot)
    return (
        tuple(theirs + is_own * (mine - theirs) for mine, theirs in zip(own, actual, strict=False)) + actual[len(own) :]
    )


def as_they_are(values: Array) -> Array:
    return values


class Blanket:
    """Made once for an update, outside its loops."""

    def __init__(self, problem: Problem, view: NodeView) -> None:
        self.problem, self.view = problem, view
        self.family = problem.families[view.family]
        self.handle = self.family.rates.handle(view.member)
        self.virtual = problem.virtual.of(view.node)
        self._children = [(bundle.family, self._open(bundle)) for bundle in view.children]
        if self.family.tabulated:
            fastest, typical = self.handle.fastest, self.handle.typical
            self.most_rate = fastest + jnp.maximum(
                *(self.virtual.spare_rate(rate, typical) for rate in (0 * fastest, fastest))
            )

    def _open(self, bundle: Dependants) -> Child:
        handles = jax.vmap(self.problem.families[bundle.family].rates.handle)(bundle.member)
        return Child(
            handles,
            bundle.member,
            bundle.place,
            bundle.parents,
            (bundle.parents == 0).astype(jnp.int32),
            bundle.present,
        )

    @property
    def thins(self) -> bool:
        """Whether the node or one of its children has smoothly changing rates."""
        families = [self.view.family, *(family for family, _ in self._children)]
        return any(self.problem.families[family].rates.smooth for family in families)

    def own_state(self, states: Int[Array, "slots width lanes"]) -> State:
        return tuple(states[0, : self.family.width])

    def _parents(self, states: Int[Array, "slots width lanes"]) -> list[State]:
        return [read(states, slot) for slot in self.view.parents]

    def exits(self, when: When, states: Int[Array, "slots width lanes"], own: State) -> Exits:
        return self.family.rates.at(self.handle, when, self._parents(states), own)

    def spare_rate(
        self,
        when: When,
        states: Int[Array, "slots width lanes"],
        exit_rate: Float[Array, "..."],
        spread: Callable[[Array], Array] = as_they_are,
    ) -> Float[Array, "..."]:
        """R - Q. It depends on the state, the parents and the time, and never on the current path."""
        typical = self.family.rates.typical_exit(self.handle, when, self._parents(states))
        return jax.tree.map(spread, self.virtual).spare_rate(exit_rate, spread(typical))

    def each_child(self, *, tabulated: bool) -> Iterator[tuple[int, Child]]:
        """With its family."""
        for index, children in self._children:
            for position in range(len(children.member) * (self.problem.families[index].tabulated == tabulated)):
                yield index, jax.tree.map(operator.itemgetter(position), children)

    def map_children(
        self,
        function: Callable[[Child, Exits], Tree],
        when: When,
        states: Int[Array, "slots width lanes"],
        own: State,
        wanted: Callable[[Family], bool] = lambda _: True,
    ) -> Iterator[Tree]:
        """For each family of children, the stacked results of `function`, supposing that the node is in `own`."""
        for index, children in self._children:
            family = self.problem.families[index]

            def one(child: Child, family: Family = family) -> Tree:
                parents = [read_supposing(states, *pair, own) for pair in zip(child.parents, child.is_own, strict=True)]
                state = read(states, child.place)[: family.width]
                return function(child, family.rates.at(child.handle, when, parents, state))

            if wanted(family):
                yield for_each(one, children)
