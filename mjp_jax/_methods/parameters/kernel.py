"""What the parameter methods share in one sweep of one chain: tuning, forecasts, dispersed starts and faults."""

import abc
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._backend.fusion import Tree
from ..._backend.rng import Stream
from ..._build.programs.tracing import Program
from ..._engines.filter.forward import forecast
from ..._engines.problem.arrays import Lanes, Problem
from ..._engines.problem.paths import Paths
from ..._engines.status import Fault, Status, flag, makes_no_model
from ..._mcmc.adaptation import Tuning, observe
from ..._mcmc.density import OUT_OF_RANGE
from ..._mcmc.packing import Packing
from ..._run.compiled import Capacities, Record
from ..._tasks.recording import Recorder
from ..._tasks.sampler import Carry, KernelOfPaths
from ..._tasks.starts import lanes_for

_REACH = 12.0  # in posterior sds; a proposal that fails further away than this has only diverged
MOST_DISPERSALS = 10

Position = Float[Array, " size"]
Drawn = list[tuple[Paths, Status]]  # by batch of subjects


class Parameters(NamedTuple):
    position: Position
    tuning: Tuning
    acceptance: Float[Array, ""]
    divergent: Bool[Array, ""]
    offset: Position  # from here to the chain's own start; zero once it is there
    no_model: Int[Array, ""]  # proposals after warm-up whose parameters were out of range
    own: PyTree  # the method's


def fault_of(problem: Problem, log_prior: Array, fault: Array | int = 0) -> Int[Array, ""]:
    """Where the prior is zero, nothing else matters."""
    word = jnp.maximum(jnp.maximum(problem.fault, fault), flag(~(log_prior < jnp.inf), Fault.NAN_PRIOR))
    return jnp.where(log_prior == -jnp.inf, 0, word)


def log_posterior(problem: Problem, log_prior: Array, log_likelihood: Array) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """With a fault word. It is `OUT_OF_RANGE` where finite numbers make no model, and NaN after any other fault."""
    value = log_prior + log_likelihood
    fault = fault_of(problem, log_prior, flag(~(value < jnp.inf), Fault.NAN_DENSITY))
    value = jnp.where(fault > 0, jnp.where(makes_no_model(fault), OUT_OF_RANGE, jnp.nan), value)
    return jnp.where(log_prior == -jnp.inf, -jnp.inf, value), fault


class FitTurn(NamedTuple):
    """What one sweep of one chain is given."""

    iteration: Int[Array, ""]
    stream: Stream
    shared: Stream
    lanes: list[Lanes]
    capacities: Capacities


class Common(NamedTuple):
    target: Program  # position -> (problem, log prior)
    recorder: Recorder
    stream: Stream
    warmup: Int[Array, ""]
    jump_limit: Int[Array, ""]
    tolerance: Float[Array, ""]  # how much lower than at init the log posterior may be at a chain's own start


class FitKernel(KernelOfPaths):
    common: Common
    packing: Packing = eqx.field(static=True)

    acceptance_target: ClassVar[float] = 0.25

    @abc.abstractmethod
    def move(self, state: Parameters, paths: tuple[Paths, ...], sweep: FitTurn) -> tuple[Parameters, Drawn]:
        """New parameters, and paths up to the last observation."""

    def step(
        self, carry: Carry, chains: Int[Array, " 1"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[Carry, list[Status]]:
        lanes = [
            lanes_for(self.common.stream.branch(0, iteration), batch, chains) for batch in self.common.recorder.batches
        ]
        own = self.common.stream.branch(3, iteration).branch(chains[0])
        sweep = FitTurn(
            iteration, own, self.common.stream.branch(1, iteration), [each.branch(0) for each in lanes], capacities
        )
        offset = carry.extra.offset * (iteration < jnp.minimum(MOST_DISPERSALS, self.common.warmup))
        with jax.default_matmul_precision("highest"):  # for blackjax's products too
            state, drawn = self.move(
                carry.extra._replace(divergent=jnp.array(False), offset=offset), carry.paths, sweep
            )
        warming, moved = iteration < self.common.warmup, jnp.any(state.position != carry.extra.position)
        state = state._replace(
            tuning=observe(state.tuning, state.position, state.acceptance, moved, self.acceptance_target, warming)
        )

        problem, _ = self.common.target(state.position)
        paths, statuses = [], []
        for (own_paths, status), own_lanes in zip(drawn, lanes, strict=True):
            if problem.forecast_timeline is not None:
                # No forecast in warm-up, whose wild parameters could make it explode.
                own_paths, ahead = lax.cond(
                    warming,
                    lambda paths, lanes: (paths, Status.by_lane(jnp.zeros_like(lanes.subject))),
                    lambda paths, lanes: forecast(problem, paths, lanes.branch(1), self.common.jump_limit),
                    own_paths,
                    own_lanes,
                )
                status = status.merge(Status.of(*ahead))
            paths.append(own_paths)
            statuses.append(status)
        return Carry(tuple(paths), state), statuses

    def record(self, carry: Carry) -> Record:
        state = carry.extra
        stats = {"acceptance_rate": state.acceptance, "diverging": state.divergent}
        own = jax.tree.map(lambda leaf: leaf[None], {"params": self.packing.unpack(state.position), "stats": stats})
        return self.common.recorder(self.common.target(state.position)[0], carry.paths) | own

    def _in_warmup(self, sweep: FitTurn, new: Tree, old: Tree, wanted: Bool[Array, ""] | bool = True) -> Tree:
        """Nothing adapts afterward."""
        return jax.tree.map(partial(jnp.where, wanted & (sweep.iteration < self.common.warmup)), new, old)

    @staticmethod
    def _is_near(state: Parameters, position: Position) -> Bool[Array, ""]:
        root = jnp.linalg.cholesky(state.tuning.covariance)
        return jnp.mean(jax.scipy.linalg.solve_triangular(root, position - state.position, lower=True) ** 2) < _REACH**2

    def _judge(self, state: Parameters, position: Position, fault: Array, sweep: FitTurn) -> tuple[Parameters, Array]:
        """A proposal that met a fault is not taken. This gives the fault, unless it leaves the posterior as it is."""
        counts, near = (fault > 0) & (sweep.iteration >= self.common.warmup), self._is_near(state, position)
        no_model = state.no_model + (counts & near & makes_no_model(fault))
        state = state._replace(no_model=no_model, divergent=state.divergent | (counts & ~near))
        return state, jnp.where(counts & near & ~makes_no_model(fault), fault, 0)

    @staticmethod
    def _dispersing(state: Parameters) -> Bool[Array, ""]:
        return jnp.any(state.offset != 0)

    @staticmethod
    def _after_dispersal(state: Parameters, arrived: Bool[Array, ""]) -> Parameters:
        """A start that would not do is tried again at half the distance."""
        return state._replace(offset=jnp.where(arrived, 0, state.offset / 2))

    def _propose(self, state: Parameters, stream: Stream, least: float = 0.0, most: float = jnp.inf) -> Position:
        noise = jnp.linalg.cholesky(state.tuning.covariance) @ jax.random.normal(stream.key(), state.position.shape)
        step = jnp.clip(state.tuning.step_size, least, most) * noise
        return state.position + jnp.where(self._dispersing(state), state.offset, step)
