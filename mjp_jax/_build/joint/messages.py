"""Backward messages of the uniformized joint chain, with series long enough for the posterior, not just the prior.

Beside each message goes a bound on what the cuts have lost of it. The series grow until that bound is a negligible
share of the likelihood, which bounds the distance in total variation from the true posterior by the same share.
"""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float

from ..._arrays import float_bits
from ..._backend.sizes import padded_to
from ..._engines.joint.walk import FirstCells, Walk
from ..._engines.status import Fault
from ..faults import raise_on_fault
from .chain import Chain, Logs, Stages
from .series import ListedSeries, Series, cut, log_sum

_LEAST_DEPTH_FOR_MATRICES, _MOST_MATRIX_CELLS = 32, 256


class OutOfReach(ValueError):
    """The series cannot serve, though the problem may be sound."""


def _log_tolerance() -> float:
    return math.log(1e-9 if float_bits() == 32 else 1e-15)


def first_allowance(chain: Chain) -> Float[np.ndarray, " subjects"]:
    """For the log of each stage's tail: enough if no observation is much less likely than an average state."""
    gaps = np.maximum(chain.stages.by_subject(chain.mean_events > 0), 1)
    return _log_tolerance() - np.log(20.0 * gaps * chain.stages.space.states)


def suits_matrices(stages: Stages) -> bool:
    """A long run of stages on few states is crossed by matrices, which can be made for all stages at once."""
    depth = int((stages.closings - stages.openings).max())
    return depth >= _LEAST_DEPTH_FOR_MATRICES and len(stages.openings) * stages.space.states**2 <= _MOST_MATRIX_CELLS


def _propagate(series: Series, evidence: Logs, *, backward: bool, keep: bool = False) -> tuple[Logs, Logs]:
    """Each stage's message once its `evidence` is added and it is crossed, and the bound on what that lacks."""
    stages, states = series.chain.stages, evidence.shape[1]
    everyone = np.arange(len(stages))
    depth = stages.closings[stages.subject] - everyone if backward else everyone - stages.openings[stages.subject]
    order, step = np.argsort(depth, kind="stable"), 1 if backward else -1
    ends, *levels = np.split(order, np.cumsum(np.bincount(depth))[:-1])
    pairs = np.full((len(stages), 2 * states), -np.inf)
    messages, lost = pairs[:, :states], pairs[:, states:]
    messages[ends] = series.cross(ends, evidence[ends], keep)[0]
    if isinstance(series, ListedSeries) and suits_matrices(stages):
        columns = np.where(np.eye(states, dtype=bool), evidence[:, None], -np.inf).reshape(-1, states)
        kept, slack = (
            each.reshape(-1, states, states).swapaxes(1, 2) for each in series.cross(everyone.repeat(states), columns)
        )
        matrices = np.block([[kept, np.full_like(kept, -np.inf)], [slack, np.logaddexp(kept, slack)]])
        for own in levels:
            pairs[own] = np.logaddexp.reduce(matrices[own] + pairs[own + step, None], 2)
        if keep:
            inner = order[len(ends) :]
            series.cross(inner, evidence[inner] + messages[inner + step], keep)
        return messages, lost
    for own in levels:
        messages[own], lost[own] = series.cross(own, evidence[own] + messages[own + step], keep)
        if (doubt := evidence[own] + lost[own + step]).max() > -np.inf:
            lost[own] = log_sum(np.stack([lost[own], *series.cross(own, doubt)]), 0)
    return messages, lost


@dataclasses.dataclass(frozen=True)
class Messages:
    series: Series
    backward: Logs  # at the start of each stage
    log_likelihoods: Float[np.ndarray, " subjects"]

    @staticmethod
    def of(chain: Chain, kind: type[Series], most_positions: float, *, keep: bool) -> "Messages":
        """`keep` is needed for `walk`."""
        allowed, openings = first_allowance(chain), chain.stages.openings
        while True:
            events, log_tail = cut(chain, allowed)
            if (events + 1).sum() > most_positions:
                raise OutOfReach(
                    f"its series would need {events.sum():,} terms on {chain.stages.space.states:,} joint states, "
                    "which is over the memory limit"
                )
            series = kind(chain, events, log_tail)
            messages, lost = _propagate(series, chain.log_likelihoods, backward=True, keep=keep)
            found, missing = log_sum(messages[openings], 1), log_sum(lost[openings], 1)
            short = missing > found + _log_tolerance()
            if not short.any():
                return Messages(series, messages, found)
            if (allowed[short] <= series.log_floor).any():
                raise OutOfReach("the evidence is impossible, or so unlikely that its chance underflows")
            excess = missing[short] - found[short] - _log_tolerance()
            allowed[short] = np.maximum(np.maximum(allowed[short] - excess - 2, 3 * allowed[short]), series.log_floor)
            del series

    def _forward(self) -> Logs:
        """At the end of each stage, before its evidence."""
        chain, events = self.series.chain, self.series.events
        series = type(self.series)(chain.transposed(), events, np.full(len(events), -np.inf))
        return _propagate(series, np.roll(chain.log_likelihoods, 1, 0), backward=False)[0]

    def raise_if_impossible(self) -> None:
        if (self.log_likelihoods > -np.inf).all():
            return
        chain, subject = self.series.chain, int(np.argmin(self.log_likelihoods))
        stages, forward = chain.stages, self._forward()
        stage = np.argmax(np.isneginf(forward + chain.log_likelihoods).all(1) & (stages.subject == subject))
        own = stages.of_row == stage
        before = chain.log_initial()[subject] if stage == stages.openings[subject] else forward[stage]
        logs = before + np.cumsum(chain.evidence_by(np.where(own, np.cumsum(own) - 1, -1)), 0)
        # A jump has no entry of its own, and is named by the state that follows it.
        entries = np.asarray(stages.timeline.entry)[np.argmax(own) + np.argmax(np.isneginf(logs).all(1)) :]
        raise_on_fault(stages.layout, Fault.IMPOSSIBLE.word + entries[np.argmax(entries > 0)], subject)

    def probabilities(self, stages: np.ndarray) -> Logs:
        """The posterior of the joint state at the ends of some stages."""
        logs = self._forward()[stages] + self.series.chain.log_likelihoods[stages] + self.backward[stages + 1]
        return np.exp(logs - log_sum(logs, 1)[:, None])

    def walk(self) -> Walk:
        series, stages = self.series, self.series.chain.stages
        space = stages.space
        others = np.setdiff1d(np.arange(stages.layout.nodes), space.hidden)
        seen = np.zeros((0, len(stages)), np.int32) if space.seen is None else space.seen[stages.row][:, others].T
        arrays = (
            series.by_position(np.arange(len(series.stage)) - series.first[series.stage]),
            series.by_position(stages.start[series.stage]),
            series.by_position(seen[:, series.stage]),
            np.array(series.first[stages.closings[0]] * space.states, np.int32),
        )
        first = _first_cells(self.backward[stages.openings], series.following[stages.openings] * space.states)
        first = FirstCells._make(padded_to(own, stages.layout.work_size(len(own))) for own in first)
        return Walk(space.hidden, space.sizes, *jax.device_put((first, series.steps(), *arrays)))


def _first_cells(logs: Float[np.ndarray, "subjects states"], offsets: np.ndarray) -> FirstCells:
    leaves = 1 << int((logs > -np.inf).sum(1).max() - 1).bit_length()
    logs = np.pad(logs, [(0, 0), (0, max(leaves - logs.shape[1], 0))], constant_values=-np.inf)
    states = np.argsort(np.isneginf(logs), 1, kind="stable")[:, :leaves]
    weights, forks = np.exp(np.take_along_axis(logs, states, 1) - logs.max(1, keepdims=True)), []
    while weights.shape[1] > 1:
        left, right = weights[:, ::2], weights[:, 1::2]
        weights = left + right
        forks.append(np.where(left < right, -left, right) / np.where(weights > 0, weights, 1))
    return FirstCells._make([(offsets[:, None] + states).astype(np.int32), np.concatenate([weights, *forks[::-1]], 1)])
