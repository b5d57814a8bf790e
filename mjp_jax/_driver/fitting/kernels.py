"""One sweep over the parameters and the paths of one chain, by each method."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._build.tracing import Program
from ..._core import bridges, density, marginal
from ..._core.forward import forecast
from ..._core.gillespie import Proposal
from ..._core.lanes import add_up, shared_any
from ..._core.particle_filter import Filter, draw_path, run_filter
from ..._core.paths import Paths, where
from ..._core.problem import Lanes, Problem
from ..._core.rng import Stream
from ..._core.status import Fault, Status, flag
from ..._core.zhang_rao import swap_rates
from ..defaults import Update
from ..recording import Recorder
from ..runner import Capacities, Carry, Kernel
from ..starts import lanes_for
from .surrogate import Surrogate
from .tuning import Tuning, observe

_MOST_DOUBLINGS = 8
# PMMH refuses a proposal whose filter makes this many times more, or fewer, jumps. The test is symmetric.
_WILD_WORK_RATIO, _HARMLESS_WORK = 8, 2000

Position = Float[Array, " size"]
Drawn = list[tuple[Paths, Status]]  # by batch of subjects


class Estimate(NamedTuple):
    """The filter run that PMMH holds on to."""

    log_posterior: Float[Array, ""]
    work: Int[Array, " subjects"]
    imbalance: Float[Array, ""]


class Parameters(NamedTuple):
    position: Position
    tuning: Tuning
    acceptance: Float[Array, ""]
    divergent: Bool[Array, ""]
    estimate: Estimate | None = None
    surrogate: Surrogate | None = None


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
        state, drawn = self.move(carry.extra, carry.paths, sweep)
        warming, moved = iteration < self.warmup, jnp.any(state.position != carry.extra.position)
        state = state._replace(
            tuning=observe(state.tuning, state.position, state.acceptance, moved, self.acceptance_target, warming)
        )

        problem, _ = self.target(state.position)
        paths, statuses = [], []
        for (own_paths, status), own_lanes in zip(drawn, lanes, strict=True):
            if problem.forecast_tape is not None:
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

    def _nuts(
        self, state: Parameters, log_likelihood: Callable[[Problem], Array], stream: Stream
    ) -> tuple[Parameters, Array]:
        """One transition, and a fault word if the chain stands where it cannot move."""
        from blackjax.mcmc import nuts  # importing blackjax starts the JAX backend

        @jax.jit
        def log_posterior(position: Position) -> Array:
            problem, log_prior = self.target(position)
            value = log_prior + log_likelihood(problem)
            return jnp.where((problem.fault == 0) & (value < jnp.inf), value, -jnp.inf)

        # After a path update, a cached density and gradient would be stale.
        start = nuts.init(state.position, log_posterior)
        tuning = state.tuning
        new, info = nuts.build_kernel()(
            stream.key(), start, log_posterior, tuning.step_size, tuning.covariance, _MOST_DOUBLINGS
        )
        sound = jnp.isfinite(start.logdensity) & jnp.isfinite(start.logdensity_grad).all()
        position = jnp.where(jnp.isfinite(new.logdensity_grad).all(), new.position, state.position)
        state = state._replace(
            position=position, acceptance=jnp.nan_to_num(info.acceptance_rate), divergent=info.is_divergent
        )
        return state, flag(~sound, Fault.BAD_DENSITY)

    def _propose(self, state: Parameters, stream: Stream, least_step: float = 0.0) -> Position:
        noise = jax.random.normal(stream.key(), state.position.shape)
        return (
            state.position
            + jnp.maximum(state.tuning.step_size, least_step) * jnp.linalg.cholesky(state.tuning.covariance) @ noise
        )


class MarginalKernel(FitKernel):
    plan: marginal.Plan

    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: Sweep) -> tuple[Parameters, Drawn]:
        state, fault = self._nuts(state, lambda problem: marginal.log_likelihood(problem, self.plan), sweep.stream)

        def draw() -> Drawn:
            problem, _ = self.target(state.position)
            model = marginal.dynamics(problem, self.plan)
            powers, drawn = bridges.ladder(problem, self.plan, model), []
            for steps, lanes, capacity in zip(self.plan.batches, sweep.lanes, sweep.capacities, strict=True):
                new, cut_short = bridges.draw_paths(
                    problem, self.plan, model, powers, steps, lanes.stream, capacity.jumps, self.jump_limit
                )
                drawn.append((new, Status.of(flag(cut_short, Fault.EXPLOSION), new.jumps)))
            return drawn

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
            state, lambda problem: add_up(density.log_density(problem, *each).sum() for each in given), sweep.stream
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
            chance, accepted, new = swap_rates(
                current, proposed, new_prior - old_prior, sweep.stream.uniforms(index, 1)[0], batches
            )
            state = state._replace(
                position=jnp.where(accepted, position, state.position),
                acceptance=state.acceptance + chance / self.steps,
            )
            return state, [(own, status.merge(earlier)) for (own, status), (_, earlier) in zip(new, drawn, strict=True)]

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
        plausible = (problem.fault == 0) & (log_prior > -jnp.inf)

        def ceiling(work: Array) -> Array:
            return jnp.minimum(_WILD_WORK_RATIO * jnp.minimum(work, self.jump_limit) + _HARMLESS_WORK, self.jump_limit)

        limits = jnp.where(plausible, jnp.where(renew, self.jump_limit, ceiling(held.work)), 0)
        filters = [
            Filter(problem, lanes, self.particles, Proposal(self.guided, patient=True), limits[lanes.subject])
            for lanes in sweep.lanes
        ]
        runs = [
            run_filter(filter_, capacity.pieces) for filter_, capacity in zip(filters, sweep.capacities, strict=True)
        ]
        work = jnp.concatenate([run.work for run in runs])[self.recorder.subject_order]
        fault = jnp.max(jnp.concatenate([run.fault for run in runs]))
        estimate = Estimate(
            log_prior + sum(run.log_evidence.sum() for run in runs),
            work,
            add_up(run.imbalance[0].sum() for run in runs),
        )
        valid = (
            plausible
            & (fault == 0)
            & jnp.isfinite(estimate.log_posterior)
            & (renew | (held.work <= ceiling(work)).all())
        )
        log_ratio = estimate.log_posterior - held.log_posterior + asymmetry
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
        # These faults are the model's own, whatever the parameters; the others only rule the proposal out.
        is_error = (fault >= Fault.BOUND_VIOLATED.word) & (fault < Fault.BAD_INITIAL.word) & plausible
        unborn = ~accepted & (held.log_posterior == -jnp.inf) & (sweep.iteration >= self.warmup)
        death = jnp.maximum(fault, jnp.max(jnp.concatenate([run.death for run in runs])))
        word = jnp.where(is_error, fault, jnp.where(unborn, death, 0))
        drawn = []
        for proposed, old, filter_ in zip(new, paths, filters, strict=True):
            kept = where(accepted, proposed, old.until(filter_.horizon))
            drawn.append((kept, Status.of(word, kept.jumps, filter_.gaps)))
        position, held = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), (position, estimate), (state.position, held)
        )
        return state._replace(
            position=position, estimate=held, acceptance=jnp.where(renew, self.acceptance_target, chance)
        ), drawn
