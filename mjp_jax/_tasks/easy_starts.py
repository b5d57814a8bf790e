"""First paths in NumPy where they need no search, whose compilation would be a third of the wait for a first call.

That is so if each node can meet its few observations alone, with at most one jump a gap, by jumps that its parents
never forbid.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._backend.rng import Stream
from .._build.bind import bind
from .._build.exits import distinct_tables, table_key
from .._build.faults import raise_on_fault
from .._build.layout import Layout
from .._engines.problem.arrays import Problem
from .._engines.problem.initial import TableInitial
from .._engines.problem.observations import TableObservations
from .._engines.problem.paths import Paths, never
from .starts import Pilot

_MOST_ROWS, _MOST_WORK = 8, 2**24  # with more rows, a start should follow the rates too


class _Moves(NamedTuple):
    """Of one node. Step k leads up to its row k; a subject with fewer rows repeats its last."""

    ticks: Int[np.ndarray, "subjects steps+1"]
    first: Float[np.ndarray, "subjects states"]
    moves: Float[np.ndarray, "subjects steps states states"]  # weights, given all that follows


def _plan(layout: Layout, problem: Problem, node: int, batch: np.ndarray, steps: int, free: np.ndarray) -> _Moves:
    index, member = layout.graph.places()[node]
    family, timeline = problem.families[index], problem.timeline
    initial, observations = family.initial, family.observations
    assert isinstance(initial, TableInitial) and isinstance(observations, TableObservations)
    rows = np.minimum(timeline.first[node, batch, None] + np.arange(steps), timeline.last[node, batch, None])
    ticks, entries = np.pad(timeline.tick[rows], [(0, 0), (1, 0)]), timeline.entry[rows]
    logs = observations.log_likelihoods[observations.rows_on_host(entries)].astype(float)
    likelihoods = np.exp(logs - np.maximum(logs.max(-1, keepdims=True), np.finfo(float).min))
    has_room = np.diff(ticks)[..., None, None] > 2
    moves = (np.eye(family.states) + has_room * free / family.states) * likelihoods[:, :, None]
    ahead = np.ones((len(batch), family.states))
    for step in reversed(range(steps)):
        moves[:, step] *= ahead[:, None]
        ahead = moves[:, step].sum(-1)
    law = np.asarray(initial.table.weights).reshape(-1, family.states)
    row = np.asarray(initial.first_row[member] + batch * initial.subject_stride[member])
    return _Moves(ticks, law[row] * ahead, moves)


def _draw(weights: Float[np.ndarray, "*shape states"], uniforms: Float[np.ndarray, "*shape"]) -> np.ndarray:
    sums = weights.cumsum(-1)
    return (sums < (1 - uniforms[..., None]) * sums[..., -1:]).sum(-1)


class EasyStarter(NamedTuple):
    plans: list[_Moves]
    batch: np.ndarray
    chains: int

    @staticmethod
    def of(layout: Layout, batch: np.ndarray, chains: int) -> "EasyStarter | None":
        timeline, graph = layout.timeline, layout.graph
        if (
            not all(layout.tabulated)
            or any(graph.initial_parents)
            or any(kinds.watches or kinds.tallies for kinds in layout.kinds)
            or timeline.held is not None
            or timeline.forced is not None
        ):
            return None
        steps, states = int(layout.rows_by_subject()[batch].max()), max(space.states for space in graph.spaces)
        if steps > _MOST_ROWS or layout.nodes * len(batch) * steps * states * (states + chains) > _MOST_WORK:
            return None
        problem = jax.device_get(bind(layout))
        raise_on_fault(layout, int(problem.fault))
        free = {key: (table > 0).all((0, 1)) for key, table in distinct_tables(layout.models).items()}
        plans = [
            _plan(layout, problem, node, batch, steps, free[table_key(model)])
            for node, model in enumerate(layout.models)
        ]
        # Weights that are nearly too small to hold are left to the search, like those that are zero.
        return EasyStarter(plans, batch, chains) if all((plan.first.sum(1) > 1e-200).all() for plan in plans) else None

    def pilot(self) -> Pilot:
        return Pilot(np.zeros(len(self.plans)), np.zeros(2))

    def paths(self, stream: Stream, pilot: Pilot) -> Paths:
        """Paths [..., subject, chain]. A lane's numbers depend on its subject and chain alone."""
        steps, subject = self.plans[0].moves.shape[1], np.arange(len(self.batch))[:, None]
        seed, shape = [int(word) for word in stream], (self.chains, len(self.plans), 2, steps + 1)
        uniforms = np.stack([np.random.default_rng([*seed, int(each)]).random(shape) for each in self.batch])
        ticks, states = [], []
        for plan, own in zip(self.plans, np.moveaxis(uniforms, 2, 0), strict=True):
            visited = [_draw(plan.first[:, None], own[..., 0, 0])]
            for step in range(steps):
                visited.append(_draw(plan.moves[subject, step, visited[-1]], own[..., 0, step + 1]))
            within = 1 + (own[..., 1, 1:] * (np.diff(plan.ticks)[:, None] - 2)).astype(np.int64)
            states.append(np.stack(visited, -1))
            times = np.where(np.diff(states[-1]) != 0, plan.ticks[:, None, :-1] + within, never())
            ticks.append(np.pad(times, [(0, 0), (0, 0), (1, 1)], constant_values=((0, 0), (0, 0), (0, never()))))
        order = np.argsort(ticks, kind="stable")
        times = np.take_along_axis(np.array(ticks, self.plans[0].ticks.dtype), order, -1)
        visits = np.take_along_axis(np.array(states, np.int32), np.minimum(order, steps), -1) * (times != never())
        jumps = (times != never()).sum(-1, dtype=np.int32) - 1
        return Paths._make([np.moveaxis(times, -1, 1), np.moveaxis(visits, -1, 1)[:, :, None], jumps])
