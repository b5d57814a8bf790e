"""The samplers of `_mcmc` on the exact marginal likelihood, and then a path for each draw."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._backend.sizes import LEAST_ROOM
from ..._build.faults import raise_on_fault
from ..._build.programs.tracing import Program
from ..._engines.joint import marginal
from ..._engines.joint.process import Plan
from ..._engines.status import Fault
from ..._mcmc import independence
from ..._mcmc.density import OUT_OF_RANGE, Density, Positions, without_faults
from ..._mcmc.modes import find_modes
from ..._results.description import Columns, Structures, to_columns
from ..._results.posterior import Posterior
from ..._run.density_chains import DensityChains, stride_for
from ..._run.runner import Run
from ..._run.store import Choices, Snapshot
from ..._tasks.sampler import TaskSampler
from ..._tasks.task import Task
from ..method import Request
from .kernel import MOST_DISPERSALS, log_posterior
from .marginal_nuts import MarginalNUTS
from .paths_given import PathsGiven, Summed
from .sampler import ParameterMethod, start_tolerance, warn_of_proposals

_MOST_PARAMETERS, _MOST_SEARCHES = 16, 8
_WORK_OF_SEARCHES = 2**17  # a costly density gets fewer, though at least two
_LANES = 32  # positions side by side, where the steps are in one lane
_NEGLIGIBLE = 30.0  # in log density, below the highest


def _log_density(position: Array, data: tuple[Program, Plan, bool]) -> tuple[Float[Array, ""], Float[Array, " 3"]]:
    """With whether it underflowed, and the fault word in halves that floats hold exactly."""
    problem, log_prior = data[0](position)
    log_likelihood, underflow = marginal.log_likelihood(problem, *data[1:])
    value, fault = log_posterior(problem, log_prior, log_likelihood)
    return value, jnp.stack([underflow > 0, fault >> 16, fault & 0xFFFF]).astype(float)


class _MarginalDensity(Density):
    """In plain numbers, which after an underflow give an upper bound. Only if that matters are guarded ones
    compiled."""

    def __init__(self, summed: Summed, size: int, cores: int) -> None:
        plan, self._layout, self._highest = summed.plan._replace(batches=()), summed.layout, -np.inf
        given = size, LEAST_ROOM if plan.segments.depth is not None else plan.segments.work, self._explain
        lanes = 1 if plan.segments.depth is None else _LANES
        super().__init__(_log_density, (summed.program, plan, False), *given, terms=3, cores=cores, lanes=lanes)
        self._guarded = Density(_log_density, (summed.program, plan, True), *given, terms=3, cores=cores)

    def raw_values(self, positions: Positions) -> Float[np.ndarray, " count"]:
        values, underflowed = self.evaluate(positions, lambda values, terms: np.column_stack([values, terms[:, 0]])).T
        self._highest = without_faults(values)[underflowed == 0].max(initial=self._highest)
        if (unsure := (underflowed > 0) & (values > max(self._highest - _NEGLIGIBLE, OUT_OF_RANGE / 2))).any():
            values[unsure] = self._guarded.raw_values(positions[unsure])
        return values

    def _explain(self, position: np.ndarray) -> None:
        _, high, low = self.evaluate(position[None], lambda _, terms: terms)[0]
        raise_on_fault(self._layout, int(high) * 2**16 + int(low) or Fault.NAN_DENSITY.word)


class _MetropolisSampler(TaskSampler):
    remedy = "use MarginalNUTS, or firmer priors"

    def __init__(self, request: Request, task: Task) -> None:
        super().__init__(Task(task.stream, task.layout, task.settings, pads_subjects=True))
        assert request.target is not None
        self._target, self._seed = request.target, [int(word) for word in task.stream]
        self._summed = Summed.of(self._target, self.task.batches)
        self._density = _MarginalDensity(self._summed, self._target.start.size, task.cores)

    def _starts(self) -> np.ndarray:
        """Init, and the chains' own starts. One that would not do is tried again at half the distance."""
        starts, offsets = self._target.first_positions().astype(float), self._target.offsets(self.task.stream)
        least = self._density.values(self._target.start[None])[0] - start_tolerance(self.task)
        for _ in range(MOST_DISPERSALS):
            offsets[~(self._density.values(starts + offsets) > least)] /= 2
        own = np.unique(starts + offsets, axis=0)
        most = int(np.clip(_WORK_OF_SEARCHES // self._density.work, 1, _MOST_SEARCHES))
        return np.vstack([self._target.start, own if self._target.has_starts else own[:: -(-len(own) // most)]])

    def set_up(self) -> bool:
        """Whether the posterior has clear peaks and tails that end, as the proposals need."""
        if self._density.values(self._target.start[None])[0] == -np.inf:
            return False  # NUTS says why
        modes, are_peaks = find_modes(self._density, self._starts())
        if not modes or not are_peaks:
            return False
        random = np.random.default_rng([*self._seed, 0])
        self._state = state = independence.set_up(self._density, modes, self.task.settings.chains, random)
        if self._target.has_starts:
            starts = self._target.first_positions().astype(float)
            self._state = state._replace(position=starts, log_density=self._density.values(starts))
        return bool(state.tails_end and state.step == 0 and np.isfinite(self._state.log_density).all())

    def begin(self, snapshot: Snapshot | None) -> DensityChains:
        settings = self.task.settings
        if snapshot is not None:
            self._state = snapshot.restore(independence.State.blank())
        shape = settings.chains, stride_for(self._density.work, settings), self._density.size
        self._paths = PathsGiven(self.task, self._summed, *shape)
        return DensityChains(self._density, self._state, self._seed, settings, self._record)

    def _record(self, positions: np.ndarray, first: int) -> Columns:
        params = self._target.packing.unpack(positions.astype(self._density.dtype))
        return self._paths(positions, first) | to_columns({"params": params})

    def structures(self) -> Structures:
        return self._paths.chains.structures() | {"params": self._target.packing.structure}

    def name(self) -> str:
        return f"{self._state.method}, on the marginal likelihood"

    def choices(self) -> Choices:
        return {"method": MarginalMetropolis.__name__}

    def warn(self, posterior: Posterior, run: Run) -> None:
        super().warn(posterior, run)
        warn_of_proposals(posterior, int(run.state.out_of_range), self.remedy)


class MarginalMetropolis(ParameterMethod):
    """It needs no gradient, so it compiles far sooner than NUTS, to which it leaves what it cannot follow."""

    ready: _MetropolisSampler | None = None

    _takes_weights: ClassVar[bool] = True

    @classmethod
    def _suggested(cls, request: Request) -> Self | None:
        assert request.task is not None and request.target is not None
        if request.target.start.size > _MOST_PARAMETERS or MarginalNUTS._suggested(request) is None:
            return None
        sampler = _MetropolisSampler(request, request.task)
        return cls(sampler) if sampler.set_up() else None

    def _sampler(self, request: Request, task: Task) -> TaskSampler:
        return self.ready or _MetropolisSampler(request, task)
