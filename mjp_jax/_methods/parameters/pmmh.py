"""Particle marginal Metropolis-Hastings."""

from functools import partial
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import whole_number
from ..._backend.devices import Blocks
from ..._backend.lanes import add_up, shared_any
from ..._engines.filter.linear_noise import Outline, approximate
from ..._engines.filter.particle_filter import Filter, FilterRun, draw_path, run_filter
from ..._engines.filter.proposal import Proposal
from ..._engines.problem.paths import Paths, where
from ..._engines.status import Fault, Status, decode
from ..._mcmc.surrogate import Surrogate, fit_surrogate
from ..._results.posterior import Posterior
from ..._run.compiled import Capacities, CompiledChains
from ..._run.runner import Run
from ..._run.store import Choices, Snapshot
from ..._tasks.convergence import warn
from ..._tasks.task import Task
from ..method import Request, describe_choice
from ..paths.conditional_smc import filter_gaps, filter_obstacle, filter_particles, suits_filter
from ..paths.filter_trial import LOOKING_AHEAD, Trial, filter_trial, outline_as_choices
from .kernel import Drawn, FitKernel, FitTurn, Parameters, fault_of
from .sampler import MOST_RANDOM_WALK_PARAMETERS, ParameterMethod, ParameterSampler

_LEAST_PARTICLES, _MOST_FIRST_PARTICLES, _MOST_PARTICLES = 16, 256, 4096
_MOST_GUIDED_IMBALANCE, _MOST_TRIED_IMBALANCE = 8, 16
# In posterior sds. One parameter would meet the acceptance target at about 10, where rates take very long to simulate.
_MOST_STEP = 3.0
# A particle may always make this many times the usual jumps in a gap; what a sweep leaves unused is saved for later.
_USUAL_WORK_RATIO, _HARMLESS_WORK, _FIRST_UNUSED = 8, 2000, 2**18


def _particles_for(imbalance: float, most: int) -> int:
    """Enough for a variance of about 1 in the log likelihood."""
    return int(2 ** np.round(np.log2(np.clip(imbalance, _LEAST_PARTICLES, most))))


def _least_step(size: int) -> float:
    """A noisy estimate lowers the acceptance rate at any step size, so the step must not chase it to zero."""
    return 1.0 / size**0.5


def _imbalance(task: Task, trial: Trial | None) -> tuple[float, float]:
    """Of the filter that will run: summed over all subjects and gaps, and in the worst gap."""
    by_batch = np.array([pilot.imbalance for pilot in task.pilots]) if trial is None else trial.imbalance
    return sum(len(batch) * own for batch, own in zip(task.batches, by_batch[:, 0], strict=True)), by_batch[:, 1].max()


class PMMH(ParameterMethod):
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010). For counts.

    Args:
        particles: how many; chosen in warm-up if left out.
        guided: as for `ConditionalSMC`.

    Examples:
        >>> method = mjp.PMMH(particles=64)
    """

    particles: int | None = eqx.field(static=True, default=None)
    guided: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.particles is not None:
            whole_number(self.particles, "particles", 2)

    def _obstacle(self, request: Request) -> str | None:
        return filter_obstacle(request.layout, "PMMH")

    @classmethod
    def _suggested(cls, request: Request) -> Self | None:
        layout, task = request.layout, request.task
        assert task is not None and request.target is not None
        if request.target.start.size > MOST_RANDOM_WALK_PARAMETERS or not suits_filter(request):
            return None
        # Toward exact counts the filter's weights have long tails, on which PMMH sticks unless they are very even.
        summed, worst = _imbalance(task, trial := filter_trial(request))
        most = _MOST_GUIDED_IMBALANCE if trial is None else _MOST_TRIED_IMBALANCE
        if (layout.marks.known >= 0).any() and worst > most:
            return None
        # At a poor start the filter looks worse than it is, so its total decides, and not its worst gap.
        fits = summed <= _MOST_PARTICLES / 4 or (len(layout.subjects) == 1 and filter_particles(request))
        return cls() if fits else None

    def _sampler(self, request: Request, task: Task) -> ParameterSampler:
        return _PMMHSampler(request, task, self)


class Estimate(NamedTuple):
    """The filter run that PMMH holds on to."""

    log_posterior: Float[Array, ""]
    work: Int[Array, " subjects"]
    imbalance: Float[Array, ""]


class _Budget(NamedTuple):
    lost: Int[Array, ""]  # sweeps after warm-up whose filter lost a particle to the limit on jumps
    least_limit: Int[Array, ""]  # at which one was lost
    unused: Int[Array, ""]  # jumps that earlier sweeps were allowed


class _Own(NamedTuple):
    estimate: Estimate
    surrogate: Surrogate
    budget: _Budget
    outline: Outline | None


class _PMMHSampler(ParameterSampler):
    method: PMMH
    random_walk: ClassVar[bool] = True
    joint = True
    remedy = "use more particles"

    def __init__(self, request: Request, task: Task, method: PMMH) -> None:
        super().__init__(request, task, method)
        self._request = request

    def begin(self, snapshot: Snapshot | None) -> CompiledChains:
        may_look_ahead = self.method.guided and (snapshot is None or snapshot.choices.get("look_ahead"))
        trial = filter_trial(self._request) if may_look_ahead else None
        self._outline, self._peak = (None, None) if trial is None else (trial.outline, trial.peak)
        if snapshot is None:
            imbalance, _ = _imbalance(self.task, trial)
            self._particles = self.method.particles or _particles_for(imbalance, _MOST_FIRST_PARTICLES)
        else:
            self._particles = snapshot.choices["particles"]
        self.columns, self.least_step = self._particles, _least_step(self.target.start.size)
        return super().begin(snapshot)

    def kernel(self) -> FitKernel:
        return _PMMHKernel(self.common, self.target.packing, self._particles, self.method.guided)

    def own_state(self) -> _Own:
        estimate = Estimate._make([-np.inf, np.zeros(len(self.task.layout.subjects), np.int32), 0.0])
        budget = _Budget._make(np.array([0, 2**31 - 1, _FIRST_UNUSED], np.int32))
        surrogate = Surrogate.blank(self.target.start.size)
        return _Own(
            estimate,
            surrogate if self._peak is None else surrogate.about(self._peak.position, self._peak.root),
            budget,
            self._outline,
        )

    def first_paths(self, blocks: Blocks) -> tuple[tuple[Paths, ...], Capacities]:
        paths, capacities = super().first_paths(blocks)
        pairs = zip(capacities, self.task.batches, strict=True)
        return paths, tuple(room._replace(pieces=filter_gaps(self.task.layout, batch)) for room, batch in pairs)

    def name(self) -> str:
        return describe_choice(PMMH(self._particles, guided=self.method.guided)) + LOOKING_AHEAD * bool(self._outline)

    def choices(self) -> Choices:
        return super().choices() | {"particles": self._particles} | outline_as_choices(self._outline)

    def tune(self, state: Parameters, iteration: int) -> Parameters:
        (estimate, surrogate, budget, outline), pauses = state.own, self.pauses()
        if iteration == pauses[-1]:
            surrogate = self.for_all_chains(fit_surrogate(surrogate))
        if outline is not None and iteration < pauses[-1]:
            # Wild rates early in warm-up may have led some chain's outline astray.
            best = np.argmin(np.where(estimate.log_posterior > -np.inf, estimate.imbalance, np.inf))
            outline = self.for_all_chains(jax.tree.map(lambda leaf: leaf[best], outline))
        if self.method.particles is None and iteration in pauses[-3:-2]:
            particles = _particles_for(float(np.median(estimate.imbalance)), _MOST_PARTICLES)
            if particles != self._particles:
                self._particles, estimate = particles, estimate._replace(log_posterior=self.for_all_chains(-np.inf))
                self.chains.use(self.kernel())
        return state._replace(own=_Own(estimate, surrogate, budget, outline))

    def on_fault(self, word: int) -> None:
        try:
            super().on_fault(word)
        except ValueError as error:
            if decode(word)[0] != Fault.IMPOSSIBLE:
                raise
            raise ValueError(
                f"all particles failed throughout warm-up; use more particles or a better init ({error})"
            ) from None

    def warn(self, posterior: Posterior, run: Run) -> None:
        super().warn(posterior, run)
        budget, sweeps = run.state.extra.own.budget, posterior.sampler_stats["diverging"].size
        if count := budget.lost.sum():
            warn(
                f"in {count:,} of {sweeps:,} filter runs, a particle exploded or passed the limit on jumps (at least "
                f"{budget.least_limit.min():,} between two observations) and was given no weight. So the posterior is "
                "conditional on paths without so many jumps. That is right if the evidence rules such paths out; if "
                "not, bound the model's growth, or use firmer priors"
            )


class _Proposed(NamedTuple):
    position: Float[Array, " size"]
    log_bias: Float[Array, ""]  # what the log ratio gains beside the two estimates
    threshold: Float[Array, ""]
    renews: Bool[Array, ""]  # the estimate where the chain stands
    is_independent: Bool[Array, ""]
    disperses: Bool[Array, ""]


class _Filtered(NamedTuple):
    """The runs of the filter at a proposal, by batch."""

    filters: list[Filter]
    runs: list[FilterRun]
    estimate: Estimate
    outline: Outline | None
    plausible: Bool[Array, ""]  # before the filter ran
    met: Int[Array, ""]  # the particles' fault word
    fault: Int[Array, ""]  # the proposal's, which a lost particle is not
    least_limit: Int[Array, ""]
    unused: Int[Array, ""]


class _PMMHKernel(FitKernel):
    particles: int = eqx.field(static=True)
    guided: bool = eqx.field(static=True)

    acceptance_target: ClassVar[float] = 0.15

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: FitTurn) -> tuple[Parameters, Drawn]:
        """Andrieu, Doucet and Holenstein (2010), 2.4.2: propose, estimate by a filter, and accept on the ratio."""
        held, surrogate, budget, outline = state.own
        proposed = self._proposal(state, sweep)
        found = self._estimate(state, proposed, sweep)
        state, word, budget = self._account(state, proposed, found, sweep)

        estimate, sampling = found.estimate, sweep.iteration >= self.common.warmup
        valid = found.plausible & (found.fault == 0) & (estimate.log_posterior > -jnp.inf)
        log_ratio = estimate.log_posterior - held.log_posterior + proposed.log_bias
        chance = jnp.where(valid, jnp.where(proposed.renews, 1, jnp.exp(jnp.minimum(log_ratio, 0))), 0)
        new, accepted = self._replay(found, paths, proposed.threshold <= chance, sweep)

        settled = valid & (sweep.iteration >= self.common.warmup // 2)
        surrogate = surrogate.noting(sweep.iteration, proposed.position, estimate.log_posterior, settled)
        state = jax.tree.map(partial(jnp.where, proposed.disperses), self._after_dispersal(state, accepted), state)
        never_accepted = ~accepted & (held.log_posterior == -jnp.inf) & sampling
        death = jnp.maximum(found.met, jnp.concatenate([run.death for run in found.runs]).max())
        # Where the chain stands, a fault is an error even in warm-up.
        word = jnp.where(proposed.renews & (found.fault > 0), found.fault, jnp.where(never_accepted, death, word))
        position, held = jax.tree.map(
            partial(jnp.where, accepted), (proposed.position, estimate), (state.position, held)
        )
        is_untuned = proposed.renews | proposed.disperses | (proposed.is_independent & ~sampling)
        return state._replace(
            position=position,
            own=_Own(held, surrogate, budget, self._in_warmup(sweep, found.outline, outline, accepted)),
            acceptance=jnp.where(is_untuned, self.acceptance_target, chance),
        ), [(own, Status.of(word, own.jumps, filter_.gaps)) for own, filter_ in zip(new, found.filters, strict=True)]

    def _proposal(self, state: Parameters, sweep: FitTurn) -> _Proposed:
        held, surrogate = state.own[:2]
        # Early in warm-up the estimate is renewed now and then, since far from the mode a lucky one would stick.
        is_due = (sweep.iteration % 8 == 7) & (sweep.iteration < self.common.warmup // 2)
        renews, (threshold, kind) = (held.log_posterior == -jnp.inf) | is_due, sweep.stream.uniforms(0, 1)
        is_independent, disperses = (
            (kind <= surrogate.share) & ~self._dispersing(state),
            self._dispersing(state) & ~renews,
        )
        step = self._propose(state, sweep.stream, _least_step(len(state.position)), _MOST_STEP)
        position = jnp.where(is_independent, surrogate.draw(sweep.stream.branch(1)), step)
        position = jnp.where(renews, state.position, position)
        asymmetry = jnp.where(
            is_independent, surrogate.log_density(state.position) - surrogate.log_density(position), 0
        )
        log_bias = asymmetry + disperses * self.common.tolerance
        return _Proposed(position, log_bias, threshold, renews, is_independent, disperses)

    def _estimate(self, state: Parameters, proposed: _Proposed, sweep: FitTurn) -> _Filtered:
        (held, _, budget, outline), limit = state.own, self.common.jump_limit
        problem, log_prior = self.common.target(proposed.position)
        plausible = (fault_of(problem, log_prior) == 0) & (log_prior > -jnp.inf)
        usual = _USUAL_WORK_RATIO * jnp.minimum(held.work, limit) + _HARMLESS_WORK
        may_spend = proposed.renews | (sweep.iteration >= self.common.warmup)
        limits = jnp.minimum(usual + jnp.where(may_spend, budget.unused, 0), limit) * plausible
        ahead, refined = (None, None) if outline is None else approximate(problem, outline)[:2]
        proposal = Proposal(self.guided, ahead, patient=True)
        filters = [Filter(problem, lanes, self.particles, proposal, limits[lanes.subject]) for lanes in sweep.lanes]
        runs = [run_filter(filter_, room.pieces) for filter_, room in zip(filters, sweep.capacities, strict=True)]

        work, most = jnp.concatenate([run.work for run in runs], 1)[:, self.common.recorder.subject_order]
        value = log_prior + sum(run.log_evidence.sum() for run in runs)
        estimate = Estimate(value, work, add_up(run.imbalance[0].sum() for run in runs))
        met = jnp.concatenate([run.fault for run in runs]).max() * plausible
        fault = fault_of(problem, log_prior, jnp.where(met == Fault.EXPLOSION.word, 0, met))
        return _Filtered(filters, runs, estimate, refined, plausible, met, fault, limits.min(), (usual - most).min())

    def _account(
        self, state: Parameters, proposed: _Proposed, found: _Filtered, sweep: FitTurn
    ) -> tuple[Parameters, Array, _Budget]:
        """A particle over the limit weighs nothing, which conditions the posterior on the limit. Users are told."""
        budget, lost = state.own.budget, (found.met == Fault.EXPLOSION.word) & (sweep.iteration >= self.common.warmup)
        told = lost & self._is_near(state, proposed.position)
        budget = _Budget(
            budget.lost + told,
            jnp.minimum(budget.least_limit, jnp.where(told, found.least_limit, budget.least_limit)),
            jnp.clip(budget.unused + found.unused, 0, self.common.jump_limit),
        )
        return *self._judge(state._replace(divergent=lost & ~told), proposed.position, found.fault, sweep), budget

    @staticmethod
    def _replay(
        found: _Filtered, paths: tuple[Paths, ...], accepted: Array, sweep: FitTurn
    ) -> tuple[list[Paths], Array]:
        """The chosen particle's path, where it is accepted and its replay is faithful."""

        def replay() -> tuple[list[Paths], Array]:
            rooms = (room.jumps for room in sweep.capacities)
            draws = list(map(draw_path, found.filters, found.runs, rooms))
            return [draw.paths for draw in draws], accepted & jnp.concatenate([draw.faithful for draw in draws]).all()

        new, accepted = lax.cond(shared_any(accepted), replay, lambda: (list(paths), accepted))
        olds = (old.until(filter_.horizon) for old, filter_ in zip(paths, found.filters, strict=True))
        return list(map(partial(where, accepted), new, olds)), accepted
