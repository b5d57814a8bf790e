"""One exact path for each of many draws of the parameters, of a model whose paths can be summed out."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._backend.compiling import Effort
from ..._backend.devices import Blocks, lanes_per_block
from ..._backend.rng import Stream
from ..._backend.sizes import LEAST_ROOM, padded_to
from ..._build.bind import bind, bind_for_sums
from ..._build.faults import raise_on_fault
from ..._build.joint.space import MOST_DENSE_STATES, joint_space, obstacle_to_joint
from ..._build.layout import Layout
from ..._build.programs.tracing import Program
from ..._engines.joint.bridges import make_bridges
from ..._engines.joint.process import Plan
from ..._engines.problem.paths import Paths
from ..._engines.status import Capacity, Status
from ..._results.description import Columns
from ..._run.compiled import Capacities, CompiledChains, Kernel, Record
from ..._tasks.recording import Recorder
from ..._tasks.starts import lanes_for
from ..._tasks.task import Task
from ..paths.direct import IndependentPaths
from ..paths.update import Turn
from ..target import Target
from .marginal_nuts import guessed_capacities

_MOST_ROWS_IN_LANES = 2**26  # of all the draws that one `vmap` makes, each times its states
_BRIEF_RUN = 1e7  # rows of all the draws
_NO_PATHS = Paths._make([None] * 3)  # an independent draw reads none


class Summed(NamedTuple):
    """A target as dense matrices need it."""

    layout: Layout
    program: Program  # position -> (problem, log prior)
    plan: Plan

    @staticmethod
    def of(target: Target, batches: tuple[np.ndarray, ...]) -> "Summed":
        # Bridges can go on to the end, which spares compiling a forecast, unless a node would then be hidden.
        layout, whole = target.layout, dataclasses.replace(target.layout, horizon=target.layout.end)
        if layout.forecast_timeline is None or (
            not obstacle_to_joint(whole, MOST_DENSE_STATES) and joint_space(whole).hidden == joint_space(layout).hidden
        ):
            return Summed(whole, *target.program_and_plan(bind_for_sums, whole, batches))
        return Summed(layout, *target.program_and_plan(functools.partial(bind, joint=True), layout, batches))


class _PathsKernel(Kernel):
    """Each of its "chains" makes one draw, whose random numbers depend on its sweep and its true chain alone."""

    program: Program
    plan: Plan
    recorder: Recorder
    stream: Stream
    jump_limit: Int[Array, ""]
    chains: Int[np.ndarray, ""]
    guarded: bool = eqx.field(static=True, default=False)

    is_looped: ClassVar[bool] = False

    def sweep(
        self, position: Float[Array, " size"], draw: Int[Array, " 1"], first: Int[Array, ""], capacities: Capacities
    ) -> tuple[Array, list[Status], Record]:
        (sweep, chain), (problem, _) = jnp.divmod(draw, self.chains), self.program(position)
        update = IndependentPaths(problem, make_bridges(problem, self.plan, self.guarded), np.zeros((), np.int32))
        stream = self.stream.branch(0, first + sweep[0])
        paths, statuses = zip(
            *(
                update.for_batch(index)(
                    problem, _NO_PATHS, Turn(lanes_for(stream, batch, chain), stream, room, self.jump_limit)
                )
                for index, (batch, room) in enumerate(zip(self.recorder.batches, capacities, strict=True))
            ),
            strict=True,
        )
        return position, [Status.of(*status) for status in statuses], self.recorder(problem, paths)

    def resized(self, position: Array, capacities: Capacities) -> tuple[Array, Capacities]:
        """For few subjects, room costs far less than compiling again."""
        least = 4 * LEAST_ROOM // sum(map(len, self.recorder.batches))
        return position, tuple(Capacity(max(least, 1 << (room.jumps - 1).bit_length()), 0) for room in capacities)


class PathsGiven:
    def __init__(self, task: Task, summed: Summed, chains: int, sweeps: int, size: int) -> None:
        """At most so many `sweeps` of positions come at once."""
        work = sum(rows.row.size for rows in summed.plan.batches) * joint_space(summed.layout).dense_states
        most = max(min(lanes_per_block() // task.widest_batch, _MOST_ROWS_IN_LANES // work), 1)
        self._draws = draws = sweeps * chains
        blocks = Blocks(draws, 1, task.cores, -(-draws // -(-draws // most)))
        is_brief = task.settings.draws * chains * sum(rows.row.size for rows in summed.plan.batches) < _BRIEF_RUN
        given = task.recorder, task.stream, task.jump_limit, np.array(chains, np.int32)
        plain = _PathsKernel(summed.program, summed.plan, *given, effort=Effort.LITTLE if is_brief else Effort.FULL)
        self._kernels = plain, dataclasses.replace(plain, guarded=True)
        self.chains = CompiledChains(
            plain,
            np.zeros((draws, size), jnp.result_type(float)),
            blocks,
            guessed_capacities(task),
            task.memory_check(blocks._replace(chains=blocks.group * task.cores), 2, jax.device_count() * blocks.group),
            functools.partial(raise_on_fault, task.layout),
            self._kernels[1],
        )

    def __call__(self, positions: Float[np.ndarray, "sweep chain size"], first: int) -> Columns:
        if not self.chains.has_fallback:  # so that no draw depends on where the run was resumed
            self.chains.use(*self._kernels)
        sweeps, chains, size = positions.shape
        self.chains.put(padded_to(positions.reshape(-1, size), self._draws).astype(jnp.result_type(float)))
        columns = self.chains.advance(first, 1).records()
        return {
            name: own[0, : sweeps * chains].reshape(sweeps, chains, *own.shape[2:]) for name, own in columns.items()
        }
