"""One exact path for each of many draws of the parameters, of a model whose paths can be summed out."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import HostOrTraced
from ..._backend.devices import Blocks, lanes_per_block
from ..._backend.rng import Stream
from ..._build.faults import raise_on_fault
from ..._build.tracing import Program
from ..._engines.joint.bridges import make_bridges
from ..._engines.joint.process import Plan
from ..._engines.status import Status
from ..._results.description import Columns
from ..._run.compiled import Capacities, CompiledChains, Record
from ..._tasks.recording import Recorder
from ..._tasks.sampler import Carry, KernelOfPaths
from ..._tasks.starts import lanes_for
from ..._tasks.task import Task
from ..paths.direct import IndependentPaths
from ..paths.update import Turn
from .marginal_nuts import guessed_capacities

_MOST_ROWS_IN_LANES = 2**22  # of all the draws that one `vmap` makes, each times its states squared


class _PathsKernel(KernelOfPaths):
    """Each of its "chains" makes one draw, whose random numbers depend on its sweep and its true chain alone."""

    target: Program  # position -> (problem, log prior)
    plan: Plan
    recorder: Recorder
    stream: Stream
    jump_limit: Int[Array, ""]
    positions: Float[HostOrTraced, "sweep chain size"]

    def step(
        self, state: Carry, chains: Int[Array, " 1"], iteration: Int[Array, ""], capacities: Capacities
    ) -> tuple[Carry, list[Status]]:
        sweep, chain = jnp.divmod(chains, self.positions.shape[1])
        problem, _ = self.target(position := self.positions[sweep[0], chain[0]])
        update = IndependentPaths(problem, make_bridges(problem, self.plan), np.zeros((), np.int32))
        stream, drawn = self.stream.branch(0, iteration + sweep[0]), []
        for index, (batch, room) in enumerate(zip(self.recorder.batches, capacities, strict=True)):
            turn = Turn(lanes_for(stream, batch, chain), stream, room, self.jump_limit)
            drawn.append(update.for_batch(index)(problem, state.paths[index], turn))
        return Carry(tuple(paths for paths, _ in drawn), position), [Status.of(*status) for _, status in drawn]

    def record(self, state: Carry) -> Record:
        return self.recorder(self.target(state.extra)[0], state.paths)


class PathsGiven:
    def __init__(self, task: Task, target: Program, plan: Plan, shape: tuple[int, int, int]) -> None:
        """`shape` is that of the most positions [sweep, chain, size] that come at once."""
        layout, positions = task.layout, np.zeros(shape, jnp.result_type(float))
        work = int(layout.rows_by_subject(joint=True).sum()) * max(space.states for space in layout.graph.spaces) ** 2
        most = max(min(lanes_per_block() // task.widest_batch, _MOST_ROWS_IN_LANES // work), 1)
        draws = shape[0] * shape[1]
        blocks = Blocks(draws, 1, task.cores, -(-draws // -(-draws // most)))
        self._kernel = _PathsKernel(target, plan, task.recorder, task.stream, task.jump_limit, positions, brief=True)
        self.chains = CompiledChains(
            self._kernel,
            Carry(task.blank_paths(blocks), positions.reshape(draws, -1)),
            blocks,
            guessed_capacities(task),
            task.memory_check(blocks, 2, jax.device_count() * blocks.group),
            lambda word: raise_on_fault(layout, word),
        )

    def __call__(self, positions: Float[np.ndarray, "sweep chain size"], first: int) -> Columns:
        like = self._kernel.positions
        padded = positions.astype(like.dtype).take(np.arange(len(like)), 0, mode="clip")
        self.chains.use(dataclasses.replace(self._kernel, positions=padded), same_code=True)
        columns = self.chains.advance(first, 1).records()
        return {name: own.reshape(*like.shape[:2], *own.shape[2:])[: len(positions)] for name, own in columns.items()}
