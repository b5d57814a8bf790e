"""Conditional SMC between observations, and what the pilot filter says of it."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import numpy as np

from ..._arrays import whole_number
from ..._build.bind import bind
from ..._build.layout import Layout
from ..._engines.filter.conditional import MOST_PARTS, conditional_smc
from ..._engines.filter.linear_noise import Outline, approximate
from ..._engines.filter.look_ahead import LookAhead
from ..._engines.filter.proposal import Proposal
from ..._engines.problem.arrays import Problem
from ..._engines.problem.paths import Paths
from ..._engines.status import Status
from ..._run.store import Choices
from ..._tasks.starts import SEARCH_PARTICLES
from ..method import Request, describe_choice
from .filter_trial import LOOKING_AHEAD, can_look_ahead, filter_trial, is_pinned, outline_as_choices
from .outlines import guide
from .skeleton import sweep_obstacle
from .update import PathMethod, Turn, Update

_PINNED_PARTICLES, _MOST_PARTICLES = 32, 1024
_SIZES = (16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768)  # few, so that like problems share compiled code
_LEAST_RENEWAL = 0.05
_JUMPS_PER_GAP_THAT_STALL_PGAS = 100


def filter_obstacle(layout: Layout, name: str) -> str | None:
    """The particle filter cannot weigh an observed stretch under smooth rates, whose survival term is an integral."""
    if layout.smooth and layout.timeline.held is not None:
        remedy = "approximate the rates by Piecewise ones" if sweep_obstacle(layout, "") else "use PGAS"
        return f"{name} cannot take an ObservedPath together with Smooth rates; {remedy}"
    return None


def suits_filter(request: Request) -> bool:
    layout = request.layout
    has_counts = layout.has_tallies or any(layout.graph.spaces[node].species for node in layout.hidden_nodes)
    return has_counts and request.virtual is None and not filter_obstacle(layout, "")


def filter_gaps(layout: Layout, batch: np.ndarray) -> int:
    """The room for a conditional filter's ancestors."""
    may_pin = layout.joint_timeline.aim is not None and not layout.graph.finite
    return layout.work_size(int(layout.rows_by_subject(joint=True)[batch].max())) * (MOST_PARTS if may_pin else 1)


def filter_particles(request: Request) -> int | None:
    """How many particles the filter needs, or None if PGAS should do better."""
    assert request.task is not None
    layout, pilots = request.layout, request.task.pilots
    if is_pinned(layout):
        return _PINNED_PARTICLES * (1 if layout.graph.width <= 2 else 2)
    if (trial := filter_trial(request)) is not None:
        needed, mixes = trial.particles, trial.renewal.mean() >= _LEAST_RENEWAL
    else:
        needed, worst = np.max([pilot.imbalance for pilot in pilots], 0)
        mixes = needed <= _MOST_PARTICLES and worst < 0.75 * SEARCH_PARTICLES
        needed = 2 ** np.ceil(np.log2(max(needed, 1)))  # a guess, and so rounded up further
    if mixes:
        return next((size for size in _SIZES if size >= needed), _MOST_PARTICLES)
    jumps_per_gap = max(pilot.jumps.sum() for pilot in pilots) / layout.rows_by_subject(joint=True).max()
    return _MOST_PARTICLES if jumps_per_gap >= _JUMPS_PER_GAP_THAT_STALL_PGAS else None


class ConditionalSMC(PathMethod):
    """Conditional SMC on the whole network (Andrieu, Doucet and Holenstein 2010). For counts.

    Particles are simulated between observations, with no virtual jumps.

    Args:
        particles: how many, at least 2.
        guided: steers them toward the next exact observation and toward all the evidence, if that pays.

    Examples:
        >>> method = mjp.ConditionalSMC(particles=128)
    """

    particles: int = eqx.field(static=True, default=64)
    guided: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        whole_number(self.particles, "particles", 2)

    def _obstacle(self, request: Request) -> str | None:
        return filter_obstacle(request.layout, "ConditionalSMC")

    @classmethod
    def _suggested(cls, request: Request) -> Self | None:
        is_needed = request.virtual is None and bool(sweep_obstacle(request.layout, ""))
        if is_needed and (obstacle := filter_obstacle(request.layout, "ConditionalSMC, which this evidence needs,")):
            raise ValueError(obstacle)
        if request.task is None or not suits_filter(request):
            return cls() if is_needed else None
        particles = filter_particles(request) or is_needed * _MOST_PARTICLES
        return cls(particles) if particles else None

    @classmethod
    def _recalled(cls, choices: Choices) -> Self | None:
        return cls(choices["filter_particles"]) if choices.get("filter_particles") else None

    def _update(self, request: Request) -> Update:
        if self.guided and request.task is None and can_look_ahead(request.layout):
            return _Filtering(self, None, guide(bind(request.layout, joint=True)))
        trial = filter_trial(request) if self.guided else None
        return _Filtering(self) if trial is None else _Filtering(self, trial.outline, trial.ahead)


class _Filtering(Update):
    method: ConditionalSMC
    outline: Outline | None = None
    ahead: LookAhead | None = None

    joint: ClassVar[bool] = True

    def observed_part(self, problem: Problem, paths: Paths, turn: Turn) -> tuple[Paths, Status]:
        lanes, shared, capacity, limit, first = turn
        proposal = Proposal(self.method.guided, self.ahead)
        particles = self.method.particles
        return conditional_smc(problem, paths, lanes, shared, particles, proposal, capacity, limit, first)[:2]

    def first_hint(self) -> Outline | None:
        return self.outline

    def for_rates(self, problem: Problem, hint: Outline | None) -> tuple[Update, Outline | None]:
        if hint is None:
            return self, None
        ahead, hint, _ = approximate(problem, hint)
        return dataclasses.replace(self, ahead=ahead), hint

    def name(self, layout: Layout) -> str:
        return describe_choice(self.method) + LOOKING_AHEAD * (self.ahead is not None)

    def remedy(self) -> str:
        return "use more particles"

    def choices(self) -> Choices:
        return {"filter_particles": self.method.particles} | outline_as_choices(self.outline)

    def columns(self, layout: Layout) -> int:
        return self.method.particles

    def pieces(self, layout: Layout, batch: np.ndarray) -> int:
        return filter_gaps(layout, batch)
