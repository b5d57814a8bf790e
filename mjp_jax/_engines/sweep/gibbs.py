"""The Gibbs sampler over nodes: add virtual jumps, redraw the skeleton, drop the virtual jumps."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._backend.fusion import Tree
from ..._backend.lanes import with_row
from ..._backend.platform import whole_blocks
from ..._backend.rng import Stream
from ..problem.arrays import Lanes, NodeView, Problem, Schedule
from ..problem.paths import Paths
from ..status import Capacity, Status
from .blanket import Blanket
from .conditional import Conditional
from .grid import Grid, build_grid, drop_virtual_jumps
from .state_space import StateSpace, Workspace

SkeletonSampler = Callable[[StateSpace, Stream], tuple[Int[Array, "rows width lanes"], Int[Array, " lanes"]]]
NodePath = tuple[Int[Array, "slots lanes"], Int[Array, "slots width lanes"], Int[Array, " lanes"]]


def path_from_skeleton(grid: Grid, skeleton: Int[Array, "rows width lanes"], paths: Paths) -> NodePath:
    ticks, states, jumps = drop_virtual_jumps(grid.ticks, skeleton, grid.length, paths.capacity)
    return ticks, jnp.pad(states, [(0, 0), (0, paths.states.shape[2] - states.shape[1]), (0, 0)]), jumps


def update_node(
    problem: Problem,
    view: NodeView,
    paths: Paths,
    lanes: Lanes,
    sampler: SkeletonSampler,
    capacity: Capacity,
    workspace: Workspace,
) -> tuple[NodePath, Status]:
    """Algorithm 2 of Miasojedow and Niemiro (2015): add virtual jumps, draw a new skeleton, remove the virtual jumps.

    The skeleton's law is the hidden Markov model of equation 11, with the node's children in its likelihood as in
    equations 9 and 12. Unlike the paper's, the rate of virtual jumps has a floor, so that an absorption can move.
    """
    blanket = Blanket(problem, view)
    grid = build_grid(blanket, paths, lanes.branch(view.node, 0), capacity.pieces)
    model = Conditional(blanket, paths, lanes.subject, grid, workspace)
    skeleton, fault = sampler(model, lanes.stream.branch(view.node, 1))
    path = path_from_skeleton(grid, skeleton, paths)
    return path, Status.by_lane(jnp.maximum(fault, grid.fault), path[2], grid.needed)


def run_schedule(
    schedule: Schedule,
    update: Callable[[NodeView, Paths, Workspace], tuple[NodePath, Tree]],
    paths: Paths,
    report: Tree,
    order: Int[Array, " rounds"] | None = None,
    workspace_cells: int = 0,
) -> tuple[Paths, Tree]:
    """Updates every node of the schedule once. `report` keeps the elementwise maximum of the updates' reports.

    Each group is compiled once, however many nodes it has.
    """

    def run_group(group: NodeView, members: Int[Array, " together"], paths: Paths, buffer: Array) -> tuple:
        if len(members) == 1:
            view = jax.tree.map(lambda leaf: leaf[members[0]], group)
            workspace = Workspace(buffer)
            results = (view.node, *update(view, paths, workspace))
            return *jax.tree.map(lambda leaf: leaf[None], results), workspace.buffer
        views = jax.tree.map(lambda leaf: leaf[members], group)
        return views.blanket[:, 0], *jax.vmap(lambda view: update(view, paths, Workspace()))(views), buffer

    def run_round(carry: tuple, index: Int[Array, ""]) -> tuple[tuple, None]:
        paths, report, buffer = carry
        branches = [functools.partial(run_group, group) for group in schedule.groups]
        nodes, new, reports, buffer = lax.switch(schedule.group[index], branches, schedule.views[index], paths, buffer)
        if len(nodes) == 1:
            paths = Paths(*(with_row(old, nodes[0], part[0]) for old, part in zip(paths, new, strict=True)))
        else:
            # A short round repeats a node, which draws the same numbers and so writes the same path.
            paths = Paths(*(old.at[nodes].set(part) for old, part in zip(paths, new, strict=True)))
        return (paths, jax.tree.map(lambda old, part: jnp.maximum(old, part.max(0)), report, reports), buffer), None

    start = (paths, report, jnp.zeros(workspace_cells))
    return lax.scan(run_round, start, jnp.arange(len(schedule.group)) if order is None else order)[0][:2]


def gibbs_sweep(
    problem: Problem,
    paths: Paths,
    lanes: Lanes,
    samplers: Callable[[int], SkeletonSampler],
    capacity: Capacity,
    order_stream: Stream | None = None,
) -> tuple[Paths, Status]:
    """Algorithm 3 of Miasojedow and Niemiro (2015): Algorithm 2 for each hidden node, given the rest (equation 12).

    Nodes that are independent given the rest may be updated at once. `samplers` gives the skeleton sampler for a number
    of states. The order is random if there is an `order_stream`.
    """
    if problem.hidden is None:
        return paths, Status.of()

    def update(view: NodeView, paths: Paths, workspace: Workspace) -> tuple[NodePath, Status]:
        sampler = samplers(problem.families[view.family].states)
        return update_node(problem, view, paths, lanes, sampler, capacity, workspace)

    rounds = len(problem.hidden.group)
    order = None if order_stream is None else jax.random.permutation(order_stream.key(), rounds)
    families = (problem.families[group.family] for group in problem.hidden.groups)
    widest = max(family.states if family.rows is None else family.rows.exits.shape[1] for family in families)
    cells = whole_blocks(capacity.pieces) * len(lanes.subject) * widest
    return run_schedule(problem.hidden, update, paths, Status.by_lane(jnp.zeros_like(lanes.subject)), order, cells)
