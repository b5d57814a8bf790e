"""Chains over a log density, which the host drives."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from .._errors import ConvergenceWarning, warn_caller
from .._interrupts import raise_if_interrupted
from .._mcmc import independence
from .._mcmc.density import Density
from .._results.description import Columns
from .options import RunOptions
from .runner import Chains, Chunk
from .store import joined

_WORK_IN_A_STRIDE = 2**21
_LEAST_IN_A_STRIDE, _MOST_IN_A_STRIDE = 80, 2048  # draws of all chains, whose paths are drawn side by side
_DIVERGENT_SHARE = 0.01

# From the positions [sweep, chain, size] and the number of their first sweep.
Recording = Callable[[Float[np.ndarray, "sweep chain size"], int], Columns]


def stride_for(work: int, options: RunOptions) -> int:
    """The sweeps that share one generator and are evaluated together. It sets the draws, so no timing enters."""
    most = np.clip(
        min(max(_WORK_IN_A_STRIDE // work, _LEAST_IN_A_STRIDE), _MOST_IN_A_STRIDE) // options.chains, 1, options.draws
    )
    return -(-options.draws // -(-options.draws // int(most)))


class DensityChains(Chains):
    def __init__(
        self, density: Density, state: independence.State, seed: Sequence[int], options: RunOptions, record: Recording
    ) -> None:
        self._density, self._state, self._seed, self._record = density, state, seed, record
        self._warmup, self.stride = options.warmup, stride_for(density.work, options)

    def state(self) -> independence.State:
        return self._state

    def advance(self, first: int, most: int) -> Chunk:
        state, parts = self._state, []
        for start in range(first, first + most, self.stride):
            raise_if_interrupted()
            sweeps, random = min(self.stride, first + most - start), np.random.default_rng([*self._seed, 1, start])
            if start < self._warmup:
                state = independence.warm_up(self._density, state, start, sweeps, self._warmup, random)
                continue
            state, positions, stats = independence.draw(self._density, state, sweeps, random)
            parts.append(self._record(positions, start) | {("stats", name): own for name, own in stats.items()})

        def records() -> Columns:
            return {name: joined(name, [part[name] for part in parts]) for name in parts[0]}

        return Chunk(most, records, functools.partial(setattr, self, "_state", state))


def warn_of_missed_tails(diverging: np.ndarray, tails_end: bool, remedy: str) -> None:
    if not tails_end:
        warn_caller(f"the posterior has a tail that never ends, so it may not be proper; {remedy}", ConvergenceWarning)
    if (share := diverging.mean()) > _DIVERGENT_SHARE:
        warn_caller(f"{share:.1%} of transitions diverged, so tails may be missed; {remedy}", ConvergenceWarning)
