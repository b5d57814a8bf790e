"""One sweep over the parameters and the paths of one chain, by each method."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._build.tracing import Program
from ..._core.filter.forward import forecast
from ..._core.filter.gillespie import Proposal
from ..._core.filter.particle_filter import Filter, draw_path, run_filter
from ..._core.joint import bridges, marginal
from ..._core.lanes import add_up, shared_any
from ..._core.problem.arrays import Lanes, Problem
from ..._core.problem.paths import Paths, where
from ..._core.rng import Stream
from ..._core.status import Fault, Status, flag, makes_no_model
from ..._core.sweep import density
from ..._core.sweep.zhang_rao import swap_rates
from ..._run.recording import Recorder
from ..._run.runner import Capacities, Carry, Kernel
from ..._run.starts import lanes_for
from ..choose import Update
from .surrogate import Surrogate
from .tuning import Tuning, observe

_MOST_DOUBLINGS = 8
_NO_MODEL = -1e30  # a log density that NUTS never accepts, and that can be told from a true zero afterward
_REACH = 12.0  # in posterior sds; a proposal that fails further away than this has only diverged
_MOST_DEPARTURES = 10
# A particle may always make this many times the usual jumps in a gap; what a sweep leaves unused is saved for later.
_USUAL_WORK_RATIO, _HARMLESS_WORK, _FIRST_SAVINGS = 8, 2000, 2**18

Position = Float[Array, " size"]
Drawn = list[tuple[Paths, Status]]  # by batch of subjects


class Estimate(NamedTuple):
    """The filter run that PMMH holds on to."""

    log_posterior: Float[Array, ""]
    work: Int[Array, " subjects"]
    imbalance: Float[Array, ""]


class Ledger(NamedTuple):
    """What a chain still has to do, and what its user must be told."""

    offset: Position  # from here to the chain's own start; zero once it is there
    no_model: Int[Array, ""]  # sweeps after warm-up that proposed parameters out of range
    lost: Int[Array, ""]  # those whose filter lost a particle to the limit on jumps
    least_limit: Int[Array, ""]  # at which one was lost
    savings: Int[Array, ""]

    @staticmethod
    def opening(offset: Position) -> "Ledger":
        return Ledger(offset, *np.array([0, 0, 2**31 - 1, _FIRST_SAVINGS], np.int32))


class Parameters(NamedTuple):
    position: Position
    tuning: Tuning
    acceptance: Float[Array, ""]
    divergent: Bool[Array, ""]
    estimate: Estimate | None
    surrogate: Surrogate | None
    ledger: Ledger


def _fault_of(problem: Problem, log_prior: Array, fault: Array | int = 0) -> Int[Array, ""]:
    """Where the prior is zero, nothing else matters."""
    word = jnp.maximum(jnp.maximum(problem.fault, fault), flag(~(log_prior < jnp.inf), Fault.NAN_PRIOR))
    return jnp.where(log_prior == -jnp.inf, 0, word)


class Sweep(NamedTuple):
    """What one sweep of one chain is given."""

    iteration: Int[Array, ""]
    stream: Stream
    shared: Stream
    lanes: list[Lanes]
    capacities: Capacities


class FitKernel(Kernel):
    target: Program  # position -> (problem, log prior)
    unravel: Program
    recorder: Recorder
    stream: Stream
    warmup: Int[Array, ""]
    jump_limit: Int[Array, ""]
    tolerance: Float[Array, ""]  # how much lower than at init the log posterior may be at a chain's own start

    acceptance_target: ClassVar[float] = 0.8
    random_walk: ClassVar[bool] = False

    @abc.abstractmethod
    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: Sweep) -> tuple[Parameters, Drawn]:
        """New parameters, and paths up to the last observation."""

    def step(
        self, carry: Carry, chains: Int[Array, " 1"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[Carry, list[Status]]:
        lanes = [lanes_for(self.stream.branch(0, iteration), batch, chains) for batch in self.recorder.batches]
        own = self.stream.branch(3, iteration).branch(chains[0])
        sweep = Sweep(iteration, own, self.stream.branch(1, iteration), [each.branch(0) for each in lanes], capacities)
        ledger = carry.extra.ledger
        ledger = ledger._replace(offset=ledger.offset * (iteration < jnp.minimum(_MOST_DEPARTURES, self.warmup)))
        with jax.default_matmul_precision("highest"):  # for blackjax's products too
            state, drawn = self.move(
                carry.extra._replace(divergent=jnp.array(False), ledger=ledger), carry.paths, sweep
            )
        warming, moved = iteration < self.warmup, jnp.any(state.position != carry.extra.position)
        state = state._replace(
            tuning=observe(state.tuning, state.position, state.acceptance, moved, self.acceptance_target, warming)
        )

        problem, _ = self.target(state.position)
        paths, statuses = [], []
        for (own_paths, status), own_lanes in zip(drawn, lanes, strict=True):
            if problem.forecast_timeline is not None:
                # No forecast in warm-up, whose wild parameters could make it explode.
                own_paths, ahead = lax.cond(
                    warming,
                    lambda paths, _: (paths, Status.of()),
                    lambda paths, lanes: forecast(problem, paths, lanes.branch(1), self.jump_limit),
                    own_paths,
                    own_lanes,
                )
                status = status.merge(ahead)
            paths.append(own_paths)
            statuses.append(status)
        return Carry(tuple(paths), state), statuses

    def record(self, carry: Carry) -> dict[str, Any]:
        state = carry.extra
        stats = {"acceptance_rate": state.acceptance, "diverging": state.divergent}
        own = jax.tree.map(lambda leaf: leaf[None], {"params": self.unravel(state.position), "stats": stats})
        return self.recorder(self.target(state.position)[0], carry.paths) | own

    @staticmethod
    def _is_near(state: Parameters, position: Position) -> Bool[Array, ""]:
        root = jnp.linalg.cholesky(state.tuning.covariance)
        return jnp.mean(jax.scipy.linalg.solve_triangular(root, position - state.position, lower=True) ** 2) < _REACH**2

    def _judge(self, state: Parameters, position: Position, fault: Array, sweep: Sweep) -> tuple[Parameters, Array]:
        """A proposal that met a fault is not taken. This gives the fault, unless it leaves the posterior as it is."""
        counts, near = (fault > 0) & (sweep.iteration >= self.warmup), self._is_near(state, position)
        ledger = state.ledger._replace(no_model=state.ledger.no_model + (counts & near & makes_no_model(fault)))
        state = state._replace(ledger=ledger, divergent=state.divergent | (counts & ~near))
        return state, jnp.where(counts & near & ~makes_no_model(fault), fault, 0)

    @staticmethod
    def _departing(state: Parameters) -> Bool[Array, ""]:
        return jnp.any(state.ledger.offset != 0)

    @staticmethod
    def _after_departure(state: Parameters, arrived: Bool[Array, ""]) -> Parameters:
        """A start that would not do is tried again at half the distance."""
        return state._replace(ledger=state.ledger._replace(offset=jnp.where(arrived, 0, state.ledger.offset / 2)))

    def _nuts(
        self, state: Parameters, log_likelihood: Callable[[Problem], Array], sweep: Sweep
    ) -> tuple[Parameters, Array]:
        """One transition, and a fault word."""
        from blackjax.mcmc import nuts  # importing blackjax starts the JAX backend

        @jax.jit
        def log_posterior(position: Position) -> Array:
            problem, log_prior = self.target(position)
            value = log_prior + log_likelihood(problem)
            fault = _fault_of(problem, log_prior, flag(~(value < jnp.inf), Fault.NAN_DENSITY))
            value = jnp.where(fault > 0, jnp.where(makes_no_model(fault), _NO_MODEL, jnp.nan), value)
            return jnp.where(log_prior == -jnp.inf, -jnp.inf, value)

        def is_sound(point: Any) -> Array:
            return (point.logdensity > _NO_MODEL) & jnp.isfinite(point.logdensity_grad).all()

        # After a path update, a cached density and gradient would be stale.
        offset, departing, tuning = state.ledger.offset, self._departing(state), state.tuning
        start = nuts.init(state.position + offset, log_posterior)
        new, info = nuts.build_kernel()(
            sweep.stream.key(), start, log_posterior, tuning.step_size, tuning.covariance, _MOST_DOUBLINGS
        )
        arrived = is_sound(start) & (jnp.abs(start.logdensity_grad @ offset) < self.tolerance)
        position = jnp.where(departing, jnp.where(arrived, start.position, state.position), new.position)
        acceptance = jnp.where(departing, self.acceptance_target, jnp.nan_to_num(info.acceptance_rate))
        state = state._replace(position=position, acceptance=acceptance, divergent=info.is_divergent)

        # A trajectory ends at the first point that is not sound.
        ends = (info.trajectory_leftmost_state, info.trajectory_rightmost_state)
        end = jax.tree.map(lambda left, right: jnp.where(is_sound(ends[0]), right, left), *ends)
        fault = flag(~is_sound(end) & (end.logdensity != -jnp.inf), Fault.NAN_DENSITY)
        fault = jnp.where(end.logdensity == _NO_MODEL, Fault.BAD_RATE.word, fault)
        state, fault = self._judge(self._after_departure(state, arrived), end.position, fault, sweep)
        fault = jnp.maximum(fault, flag(~is_sound(start) & ~departing, Fault.BAD_DENSITY))
        return state, fault

    def _propose(self, state: Parameters, stream: Stream, least_step: float = 0.0) -> Position:
        noise = jnp.linalg.cholesky(state.tuning.covariance) @ jax.random.normal(stream.key(), state.position.shape)
        step = jnp.maximum(state.tuning.step_size, least_step) * noise
        return state.position + jnp.where(self._departing(state), state.ledger.offset, step)


class MarginalKernel(FitKernel):
    plan: marginal.Plan

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: Sweep) -> tuple[Parameters, Drawn]:
        state, fault = self._nuts(state, lambda problem: marginal.log_likelihood(problem, self.plan)[0], sweep)

        def draw() -> Drawn:
            problem, _ = self.target(state.position)
            model = marginal.dynamics(problem, self.plan)
            powers = bridges.ladder(problem, self.plan, model)
            drawn = [
                bridges.draw_paths(problem, self.plan, model, powers, steps, lanes.stream, room.jumps, self.jump_limit)
                for steps, lanes, room in zip(self.plan.batches, sweep.lanes, sweep.capacities, strict=True)
            ]
            return [(new, status._replace(fault=jnp.where(fault > 0, fault, status.fault))) for new, status in drawn]

        wanted = shared_any((sweep.iteration >= self.warmup) & (fault == 0))
        return state, lax.cond(wanted, draw, lambda: [(own, Status.of(fault)) for own in paths])


class GibbsKernel(FitKernel):
    update: Update

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: Sweep) -> tuple[Parameters, Drawn]:
        current, _ = self.target(state.position)
        drawn, given = [], []
        for old, lanes, capacity in zip(paths, sweep.lanes, sweep.capacities, strict=True):
            new, status = self.update.observed_part(
                current, old, lanes.branch(0), sweep.shared, capacity, self.jump_limit
            )
            grids, cutting = density.cut_into_pieces(current, new, lanes.branch(1), capacity.pieces, thin=True)
            drawn.append((new, status.merge(cutting).merge(Status.of(current.fault))))
            given.append((new.states[:, 0], grids, lanes.subject))
        state, fault = self._nuts(
            state, lambda problem: add_up(density.log_density(problem, *each).sum() for each in given), sweep
        )
        # A fault of the path update is the cause of any that follows.
        return state, [
            (new, status._replace(fault=jnp.where(status.fault > 0, status.fault, fault))) for new, status in drawn
        ]


class ZhangRaoKernel(FitKernel):
    steps: int = eqx.field(static=True)

    acceptance_target: ClassVar[float] = 0.25
    random_walk: ClassVar[bool] = True

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: Sweep) -> tuple[Parameters, Drawn]:
        def once(index: Array, carry: tuple[Parameters, Drawn]) -> tuple[Parameters, Drawn]:
            state, drawn = carry
            position = self._propose(state, sweep.stream.branch(index))
            (current, old_prior), (proposed, new_prior) = self.target(state.position), self.target(position)
            batches = [
                (own, lanes.branch(index), room)
                for (own, _), lanes, room in zip(drawn, sweep.lanes, sweep.capacities, strict=True)
            ]
            departing, uniform = self._departing(state), sweep.stream.uniforms(index, 1)[0]
            log_ratio, accepted, new = swap_rates(
                current, proposed, new_prior - old_prior + departing * self.tolerance, uniform, batches
            )
            fault = _fault_of(proposed, new_prior, flag(jnp.isnan(log_ratio), Fault.NAN_DENSITY))
            state, fault = self._judge(self._after_departure(state, accepted), position, fault, sweep)
            state = state._replace(
                position=jnp.where(accepted, position, state.position),
                acceptance=state.acceptance + jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))) / self.steps,
            )
            return state, [
                (own, status.merge(earlier).merge(Status.of(fault)))
                for (own, status), (_, earlier) in zip(new, drawn, strict=True)
            ]

        return lax.fori_loop(
            0, self.steps, once, (state._replace(acceptance=jnp.zeros(())), [(own, Status.of()) for own in paths])
        )


class PMMHKernel(FitKernel):
    particles: int = eqx.field(static=True)
    guided: bool = eqx.field(static=True)

    acceptance_target: ClassVar[float] = 0.15
    random_walk: ClassVar[bool] = True

    @staticmethod
    def least_step(size: int) -> float:
        """A noisy estimate lowers the acceptance rate at any step size, so the step must not chase it to zero."""
        return 1.0 / size**0.5

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: Sweep) -> tuple[Parameters, Drawn]:
        held, surrogate = state.estimate, state.surrogate
        assert held is not None and surrogate is not None
        # Early in warm-up the estimate is renewed now and then, since far from the mode a lucky one would stick.
        renew = (held.log_posterior == -jnp.inf) | ((sweep.iteration % 8 == 7) & (sweep.iteration < self.warmup // 2))
        threshold, kind = sweep.stream.uniforms(0, 1)
        leaps, step = kind <= surrogate.share, self._propose(state, sweep.stream, self.least_step(len(state.position)))
        position = jnp.where(renew, state.position, jnp.where(leaps, surrogate.draw(sweep.stream.branch(1)), step))
        asymmetry = jnp.where(leaps, surrogate.log_density(state.position) - surrogate.log_density(position), 0)
        problem, log_prior = self.target(position)
        plausible = (_fault_of(problem, log_prior) == 0) & (log_prior > -jnp.inf)
        departing, sampling, ledger = self._departing(state) & ~renew, sweep.iteration >= self.warmup, state.ledger

        usual = _USUAL_WORK_RATIO * jnp.minimum(held.work, self.jump_limit) + _HARMLESS_WORK
        limits = jnp.minimum(usual + jnp.where(renew | sampling, ledger.savings, 0), self.jump_limit) * plausible
        filters = [
            Filter(problem, lanes, self.particles, Proposal(self.guided, patient=True), limits[lanes.subject])
            for lanes in sweep.lanes
        ]
        runs = [
            run_filter(filter_, capacity.pieces) for filter_, capacity in zip(filters, sweep.capacities, strict=True)
        ]
        work, most = jnp.concatenate([run.work for run in runs], 1)[:, self.recorder.subject_order]
        met = jnp.max(jnp.concatenate([run.fault for run in runs])) * plausible
        # A particle that passes the limit weighs nothing, which conditions the posterior on the limit. Users are told.
        lost = met == Fault.EXPLOSION.word
        fault = _fault_of(problem, log_prior, jnp.where(lost, 0, met))
        told = lost & sampling & self._is_near(state, position)
        ledger = ledger._replace(
            lost=ledger.lost + told,
            least_limit=jnp.minimum(ledger.least_limit, jnp.where(told, limits.min(), ledger.least_limit)),
            savings=jnp.clip(ledger.savings + (usual - most).min(), 0, self.jump_limit),
        )
        state = state._replace(ledger=ledger, divergent=lost & sampling & ~told)
        state, word = self._judge(state, position, fault, sweep)

        estimate = Estimate(
            log_prior + sum(run.log_evidence.sum() for run in runs),
            work,
            add_up(run.imbalance[0].sum() for run in runs),
        )
        valid = plausible & (fault == 0) & (estimate.log_posterior > -jnp.inf)
        log_ratio = estimate.log_posterior - held.log_posterior + asymmetry + departing * self.tolerance
        chance = jnp.where(valid, jnp.where(renew, 1, jnp.exp(jnp.minimum(log_ratio, 0))), 0)
        accepted = threshold <= chance
        settled = valid & (sweep.iteration >= self.warmup // 2)
        state = state._replace(surrogate=surrogate.noting(sweep.iteration, position, estimate.log_posterior, settled))

        def replay() -> tuple[list[Paths], Array]:
            pairs = [
                draw_path(filter_, run, capacity.jumps)
                for filter_, run, capacity in zip(filters, runs, sweep.capacities, strict=True)
            ]
            return [new for new, _ in pairs], accepted & jnp.concatenate([faithful for _, faithful in pairs]).all()

        new, accepted = lax.cond(shared_any(accepted), replay, lambda: (list(paths), accepted))
        state = jax.tree.map(partial(jnp.where, departing), self._after_departure(state, accepted), state)
        unborn = ~accepted & (held.log_posterior == -jnp.inf) & sampling
        death = jnp.maximum(met, jnp.max(jnp.concatenate([run.death for run in runs])))
        # Where the chain stands, a fault is an error even in warm-up.
        word = jnp.where(renew & (fault > 0), fault, jnp.where(unborn, death, word))
        drawn = []
        for proposed, old, filter_ in zip(new, paths, filters, strict=True):
            kept = where(accepted, proposed, old.until(filter_.horizon))
            drawn.append((kept, Status.of(word, kept.jumps, filter_.gaps)))
        position, held = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), (position, estimate), (state.position, held)
        )
        return state._replace(
            position=position, estimate=held, acceptance=jnp.where(renew | departing, self.acceptance_target, chance)
        ), drawn
