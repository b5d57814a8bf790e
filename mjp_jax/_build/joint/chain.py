"""The uniformized joint chain of a concrete problem, and the stages into which its evidence cuts time."""

import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._backend.compiling import jit
from ..._engines.problem.arrays import Problem
from ..._engines.problem.kinds import Watching
from ..._engines.problem.observations import TableObservations
from ..._engines.problem.rates import Rates, When
from ..._engines.status import CHANNELS_PER_NODE, Fault
from ..._numerics.distinct import distinct
from ..exits import rates_by_epoch
from ..faults import raise_on_fault
from ..layout import Layout
from .space import gap_lengths, joint_space

Logs = Float[np.ndarray, "stages states"]
_OPENING, _MOVING, _CLOSING = range(3)


def log(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values)


@jit
def _evaluate(rates: Rates, calendar: PyTree, when: When, states: Int[Array, "nodes points"]) -> Array:
    return rates.at(calendar, when, [(parent,) for parent in states[1:]], (states[0],)).bounds.T


class Stages:
    """Each subject has an opening, which holds the initial law, then its gaps and hidden jumps, and a closing.

    A stage leads to a row of the joint timeline. The evidence of that row, and of those up to the next stage's, comes
    at its end. Stages of one kind have the same rates.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.space = layout, joint_space(layout)
        self.timeline = timeline = layout.joint_timeline
        lengths, node, tick = gap_lengths(layout), np.asarray(timeline.node), np.asarray(timeline.tick)
        forced = np.zeros(len(tick), bool) if timeline.forced is None else np.asarray(timeline.forced)
        hidden_jump = forced & np.isin(node, self.space.hidden)
        self.seen_jumps = np.flatnonzero(forced & ~hidden_jump)
        # Seen jumps on one tick are parted by an empty stage, so that each step of a walk changes one node.
        moving = np.flatnonzero((lengths > 0) | np.roll(hidden_jump, 1) | (np.roll(forced, 1) & forced))
        parts = (timeline.first[0], moving, timeline.last[0])
        keys = np.sort(np.concatenate([3 * np.asarray(rows, int) + role for role, rows in enumerate(parts)]))
        self.row, role = np.divmod(keys, 3)
        self.of_row = np.searchsorted(keys, 3 * np.arange(len(tick)) + _MOVING, "right") - 1
        self.openings, self.closings = np.flatnonzero(role == _OPENING), np.flatnonzero(role == _CLOSING)
        self.subject = np.cumsum(role == _OPENING) - 1
        self.length = np.where(role == _MOVING, lengths[self.row], 0)
        self.is_jump = (role == _MOVING) & hidden_jump[self.row - 1]
        self.start = np.where(role == _OPENING, 0, np.roll(np.where(role == _OPENING, 0, tick[self.row]), 1))

        active = (self.length > 0) | self.is_jump
        like = np.where(active, np.arange(len(keys)), np.argmax(active))
        setting, mover = (self.row - self.is_jump)[like], np.where(self.is_jump, node[self.row - 1], -1)[like]
        by_row = (timeline.epoch, timeline.held, timeline.watched, timeline.reported, self.space.seen)
        columns = (None if each is None else each[setting] for each in by_row)
        examples, self.kind = distinct(mover, *columns)
        self.kind_row, self.kind_mover = setting[examples], mover[examples]

    def __len__(self) -> int:
        return len(self.row)

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.openings)

    def elements(self) -> int:
        """How many numbers a `Chain` and its messages hold."""
        graph, space = self.layout.graph, self.space
        local = sum(
            graph.spaces[node].states
            * math.prod(graph.spaces[each].states for each in {node, *around} & {*space.hidden})
            for node, around in enumerate(graph.parents)
        )
        return (len(self.kind_row) + len(self.seen_jumps)) * local + (
            3 * len(self.kind_row) + 5 * len(self)
        ) * space.states


@dataclasses.dataclass(frozen=True)
class Chain:
    """An event comes at a kind's speed. It moves one node, changes nothing, or is lost to the evidence's hazards."""

    stages: Stages
    problem: Problem
    moves: list[np.ndarray]  # by hidden node: chances [kind, *hidden nodes, to], with axes of length 1 for non-parents
    stay: Float[np.ndarray, "kinds states"]
    mean_events: Float[np.ndarray, " stages"]
    log_factor: Float[np.ndarray, " stages"]  # the hazard that all states share, or a forced jump's speed

    @staticmethod
    def of(stages: Stages, problem: Problem) -> "Chain":
        space, rows, mover, held = stages.space, stages.kind_row, stages.kind_mover, stages.timeline.held
        leaving, leak, moves = np.zeros((len(rows), *space.sizes)), np.zeros((len(rows), *space.sizes)), []
        for node, (family, member) in stages.layout.graph.places().items():
            rates, observations = _rates(stages, problem, node, rows), problem.families[family].observations
            is_held = np.zeros(len(rows), bool) if held is None else held[rows, node]
            is_free = np.where(mover < 0, ~is_held, mover == node) & (node in space.hidden)
            allowed = _allowed(stages, node, rows, mover == node)
            leak += (rates.sum(-1).T * ~is_free).T
            if allowed is not None:
                leak += ((rates * ~allowed).sum(-1).T * is_free).T
                rates = rates * allowed
            if isinstance(observations, TableObservations) and observations.hazards is not None:
                leak += np.asarray(observations.hazards)[member][space.along_axes(node, rows)]
            if node in space.hidden:
                moves.append((rates.T * is_free).T)
                leaving += moves[-1].sum(-1)
        leak = np.where(mover[:, None] < 0, leak.reshape(len(rows), -1), 0)
        common = leak.min(1)
        leaving = leaving.reshape(leak.shape) + (leak - common[:, None])
        speed = leaving.max(1)
        divisor = np.where(speed > 0, speed, 1)
        stay = np.where(mover[:, None] < 0, 1 - leaving / divisor[:, None], 0)
        log_factor = np.where(stages.is_jump, np.log(divisor)[stages.kind], -common[stages.kind] * stages.length)
        moves = [(each.T / divisor).T for each in moves]
        return Chain(stages, problem, moves, stay, speed[stages.kind] * stages.length, log_factor)

    def transposed(self) -> "Chain":
        return dataclasses.replace(self, moves=[each.swapaxes(1 + axis, -1) for axis, each in enumerate(self.moves)])

    def log_initial(self) -> Float[np.ndarray, "subjects states"]:
        stages, space = self.stages, self.stages.space
        rows, graph = stages.row[stages.openings], stages.layout.graph
        logs, subject = np.zeros((len(rows), *space.sizes)), np.arange(len(rows)).reshape(-1, *[1] * len(space.sizes))
        for node, (family, member) in graph.places().items():
            law = jax.tree.map(np.asarray, self.problem.families[family].initial)
            parents = [(space.along_axes(parent, rows),) for parent in graph.initial_parents[node]]
            row = law.first_row[member] + law.own_row(member, subject, parents)
            logs += law.table.log_weights[row * law.table.width + space.along_axes(node, rows)]
        return logs.reshape(len(rows), -1)

    def evidence_by(self, group: np.ndarray) -> Float[np.ndarray, "groups states"]:
        """The log likelihoods of the timeline's rows, added up by group; -1 leaves a row out."""
        stages, space, timeline = self.stages, self.stages.space, self.stages.timeline
        logs = np.zeros((group.max() + 1, *space.sizes))

        def add(rows: np.ndarray, values: np.ndarray) -> None:
            sums = np.zeros((len(logs), *values.shape[1:]))
            np.add.at(sums, group[rows], values)
            np.add(logs, sums, out=logs)

        for node, (family, _) in stages.layout.graph.places().items():
            observations, own = self.problem.families[family].observations, (timeline.node == node) & (group >= 0)
            assert isinstance(observations, TableObservations)
            if len(rows := np.flatnonzero(own & (timeline.entry > 0))):
                entries = observations.rows_on_host(timeline.entry[rows]).reshape(-1, *[1] * len(space.sizes))
                add(rows, np.asarray(observations.log_likelihoods)[entries, space.along_axes(node, rows)])
            if len(rows := stages.seen_jumps[own[stages.seen_jumps]]):
                target, rates = space.along_axes(node, rows + 1)[..., None], _rates(stages, self.problem, node, rows)
                if (allowed := _allowed(stages, node, rows, True)) is not None:
                    rates = rates * allowed
                add(rows, log(np.take_along_axis(rates, target, -1)[..., 0]))
        return logs.reshape(len(logs), -1)

    @functools.cached_property
    def log_likelihoods(self) -> Logs:
        logs = np.pad(self.evidence_by(self.stages.of_row), [(0, 1), (0, 0)])
        logs[self.stages.openings] += self.log_initial()
        return logs


def _allowed(stages: Stages, node: int, rows: np.ndarray, forced: np.ndarray | bool) -> np.ndarray | None:
    """The jumps [row, *hidden, to] that the node's watches allow, if it has any."""
    timeline, watches = stages.timeline, stages.layout.kinds[node].watch_bits
    if watches is None or timeline.watched is None or timeline.reported is None:
        return None
    own = watches[stages.space.along_axes(node, rows)]
    return np.asarray(Watching(timeline.watched[rows, node], timeline.reported[rows] * forced).allows(own.T)).T


def _rates(stages: Stages, problem: Problem, node: int, rows: np.ndarray) -> Float[np.ndarray, "rows *hidden to"]:
    layout, epochs = stages.layout, stages.timeline.epoch
    graph, row = layout.graph, rows.reshape(-1, *[1] * len(stages.space.sizes))
    own, *parents = (stages.space.along_axes(each, rows) for each in (node, *graph.parents[node]))
    if layout.tabulated[node]:
        table = rates_by_epoch(layout.models[node])
        table = table.reshape(
            len(table), *(graph.spaces[parent].states for parent in graph.parents[node]), *table.shape[2:]
        )
        return table[0 * row if epochs is None else epochs[row, layout.calendar[node]], *parents, own]
    row, *states = np.broadcast_arrays(row.astype(np.int32), own, *parents)
    when = When._make([epochs, row.reshape(-1), None])
    arguments = jax.device_put((np.array(layout.calendar[node]), when, np.reshape(states, (len(states), -1))))
    rates = np.array(_evaluate(problem.families[graph.places()[node][0]].rates, *arguments), np.float64)
    if not (np.isfinite(rates) & (rates >= 0)).all():
        fault = Fault.BAD_RATE if np.isfinite(rates).all() else Fault.NAN_RATE
        raise_on_fault(layout, fault.word + node * CHANNELS_PER_NODE)
    return rates.reshape(*row.shape, -1)
