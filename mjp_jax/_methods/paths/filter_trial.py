"""A short run of conditional SMC, with and without looking ahead, that measures how often each gap is renewed.

Its random numbers are fixed, so that no default depends on the user's key.
"""

import functools
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._backend.compiling import Effort, jitted
from ..._backend.rng import Stream
from ..._backend.sizes import table_size
from ..._build.bind import bind
from ..._build.layout import Layout
from ..._engines.filter.conditional import Mixing, conditional_smc
from ..._engines.filter.linear_noise import Approximation, Outline
from ..._engines.filter.look_ahead import LookAhead
from ..._engines.filter.proposal import Proposal
from ..._engines.problem.arrays import Problem
from ..._engines.problem.paths import Paths
from ..._engines.status import Capacity, Status
from ..._mcmc.modes import Point
from ..._run.growth import grow, until_it_fits, with_margin
from ..._run.store import Choices
from ..._tasks.starts import lanes_for, resized
from ..._tasks.task import Task
from ..method import Request
from ..target import Target
from .outlines import ApproximatePosterior, first_outline, guide_about, settle

LOOKING_AHEAD = ", looking ahead"
TRIAL_PARTICLES = 32
_MOST_PINNED_SPECIES = 3
_LANES, _BURN_IN, _SWEEPS = 8, 3, 8
_MOST_PARAMETERS, _FEW_JUMPS = 16, 1024
# The guide costs the cube of the first, and each jump the product of the two.
_MOST_COUNTS, _MOST_REACTIONS = 16, 64
_EVEN_ENOUGH = 16  # with no more imbalance than this, the fewest particles do without a guide
_COST_OF_LOOKING_AHEAD, _NOISE = 1.6, 2


class Trial(NamedTuple):
    """Of the better way."""

    outline: Outline | None  # None if looking ahead does not pay
    ahead: LookAhead | None
    imbalance: np.ndarray  # [batch, summed and at its worst]
    renewal: np.ndarray  # by gap and by subject: the share of sweeps that gave it a new path
    peak: Point | None = None  # in `fit`, the approximate one, at which the trial ran

    @property
    def particles(self) -> float:
        """That renew the slowest gap in two sweeps out of three, if the odds grow as the particles do."""
        return 2 * TRIAL_PARTICLES * (1 / max(self.renewal.min(), 1 / (_LANES * _SWEEPS)) - 1)

    @property
    def cost(self) -> float:
        """In particles. The weights count too, since the slowest gap may never be renewed either way."""
        return (max(self.particles, _EVEN_ENOUGH) * max(self.imbalance[:, 0].max(), 1)) ** 0.5


_TRIALS: weakref.WeakKeyDictionary[Task, Trial | None] = weakref.WeakKeyDictionary()


def filter_trial(request: Request) -> Trial | None:
    """None where the filter cannot look ahead, or has no need to."""
    if (task := request.task) is None or not can_look_ahead(request.layout):
        return None
    if request.choices is not None and request.choices.get("look_ahead") is False:
        return None
    if request.choices is not None and "outline_means" in request.choices:
        outline = Outline(request.choices["outline_means"], request.choices["outline_anchors"])
        ahead = None if request.target else guide_about(task.search_problem, outline)
        return Trial(outline, ahead, np.zeros((len(task.batches), 2)), np.ones(1))
    if task not in _TRIALS:
        # A path update takes each subject apart, but PMMH multiplies their likelihoods.
        subjects = 1 if request.target is None else len(request.layout.subjects)
        is_even = subjects * _plain_imbalance(task) <= _EVEN_ENOUGH
        _TRIALS[task] = None if is_even else _best_way(task, request.target)
    return _TRIALS[task]


def outline_as_choices(outline: Outline | None) -> Choices:
    """So that a resumed run need not repeat the trial."""
    arrays = {} if outline is None else {f"outline_{name}": np.asarray(own) for name, own in outline._asdict().items()}
    return {"look_ahead": outline is not None} | arrays


def is_pinned(layout: Layout) -> bool:
    """All particles meet at each exactly known state, and pins make up for a guide that is poor over a whole gap."""
    is_small = layout.nodes == 1 and layout.graph.width <= _MOST_PINNED_SPECIES
    return is_small and bool((layout.marks.known >= 0).all()) and not layout.marks.hold.any()


def can_look_ahead(layout: Layout) -> bool:
    reactions = [len(changes) for node in layout.models if (changes := node._changes) is not None]
    is_small = layout.nodes * layout.width <= _MOST_COUNTS and sum(reactions) <= _MOST_REACTIONS
    return len(reactions) == layout.nodes and is_small and not is_pinned(layout)


def _best_way(task: Task, target: Target | None) -> Trial:
    outline = first_outline(task)
    if target is None:
        return _compare(task, task.search_problem, settle(task.search_problem, outline))
    posterior, start = (
        ApproximatePosterior(target.program(functools.partial(bind, joint=True))),
        np.asarray(target.start),
    )
    at_init = posterior.settle(start, outline)
    # The chains will not stay at init, where the filter may do far worse.
    if len(start) <= _MOST_PARAMETERS and (best := posterior.maximise(start, at_init.outline)) is not None:
        peak, outline = best
        trial = _compare(task, posterior.problem(peak.position, outline), posterior.settle(peak.position, outline))
        if trial.imbalance[:, 0].max() <= _NOISE * _plain_imbalance(task):
            return trial._replace(peak=peak)
    return _compare(task, posterior.problem(start, outline), at_init)


def _plain_imbalance(task: Task) -> float:
    return max(pilot.imbalance[0] for pilot in task.pilots)


def _compare(task: Task, problem: Problem, approximation: Approximation) -> Trial:
    ahead, outline, log_likelihood = approximation
    # A guide of zeros changes nothing, and spares a compilation.
    plain = Trial(None, None, *_measure(task, problem, jax.tree.map(np.zeros_like, ahead)))
    if log_likelihood == -np.inf:
        return plain
    steered = Trial(outline, ahead, *_measure(task, problem, ahead))
    # Toward exact counts, the other guide takes most of the time, and without this one it needs pins.
    dearer = _COST_OF_LOOKING_AHEAD if task.layout.joint_timeline.aim is None else 1 / _COST_OF_LOOKING_AHEAD
    return steered if dearer * steered.cost < plain.cost else plain


def _sweep(
    problem: Problem, ahead: LookAhead, paths: Paths, batch: Array, number: Array, limit: Array, capacity: Capacity
) -> tuple[Paths, Status, Mixing]:
    stream = Stream.fixed().branch(1, number)
    lanes = lanes_for(stream, batch, jnp.arange(paths.jumps.shape[-1] // len(batch)))
    proposal = Proposal(guided=True, ahead=ahead)
    return conditional_smc(problem, paths, lanes, stream, TRIAL_PARTICLES, proposal, capacity, limit, number == 0)


def _attempt(
    problem: Problem, ahead: LookAhead, paths: Paths, batch: np.ndarray, number: int, limit: Array, capacity: Capacity
) -> tuple[tuple[Paths, Status, Mixing], Capacity]:
    given = resized(paths, capacity.jumps), batch, np.array(number, np.int32), np.asarray(limit), capacity
    effort = Effort.LEAST if capacity.jumps * len(batch) <= _FEW_JUMPS else Effort.LITTLE
    result = jax.tree.map(np.asarray, jitted(_sweep, effort=effort)(problem, ahead, *given))
    return result, grow(capacity, result[1])


def _measure(task: Task, problem: Problem, ahead: LookAhead) -> tuple[np.ndarray, np.ndarray]:
    imbalances, renewals = [], []
    for batch, pilot in zip(task.batches, task.pilots, strict=True):
        assert pilot.paths is not None
        chains, rows = -(-_LANES // len(batch)), task.layout.rows_by_subject(joint=True)[batch]
        paths = jax.tree.map(
            lambda leaf, chains=chains: leaf.take(range(chains), -1, mode="wrap").reshape(*leaf.shape[:-2], -1),
            pilot.paths,
        )
        capacity, sweeps = (
            Capacity(table_size(with_margin(2 * paths.jumps.max())), task.layout.work_size(int(rows.max()))),
            list[Mixing](),
        )
        for number in range(_BURN_IN + _SWEEPS):
            attempt = functools.partial(_attempt, problem, ahead, paths, batch, number, task.jump_limit)
            result, capacity = until_it_fits(attempt, capacity)
            paths, status, mixing = result
            if status.fault:  # this way counts as never mixing; a run that meets the fault reports it
                return np.full((len(task.batches), 2), np.inf), np.zeros(1)
            sweeps.append(mixing)
        renewed, imbalance = (np.stack(parts) for parts in zip(*sweeps[_BURN_IN:], strict=True))
        imbalances.append(np.median(imbalance.reshape(_SWEEPS, 2, len(batch), -1), (0, 3)).max(1))
        # In a cohort each subject has few chains, so they are pooled by gap, and the gaps by subject.
        real = np.arange(rows.max())[:, None] < rows
        shares = renewed[:, : len(real)].reshape(_SWEEPS, *real.shape, -1).mean((0, 3)) * real
        renewals += [shares.sum(axis) / real.sum(axis) for axis in (0, 1)]
    return np.array(imbalances), np.concatenate(renewals)
