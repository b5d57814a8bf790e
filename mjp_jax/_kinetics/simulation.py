"""Many independent paths of an SBML model, recorded at given times."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._api.simulate import simulate, try_simulate
from .._backend.compiling import jit
from .._run.growth import until_it_fits, with_margin
from .._run.options import check_room
from .._sbml.network import SBML
from .._spec.models.counts import ReactionNetwork

_MOST_LANES, _LEAST_CAPACITY = 256, 1024
_BYTES_IN_A_PATH, _BYTES_IN_A_TABLE = 12, 32  # for each number, with the copies that are made of it


@jit
def _batch(
    keys: PRNGKeyArray, model: ReactionNetwork, at: tuple[float, ...], capacity: int, memory_limit: float
) -> tuple[Array, Array, Array]:
    def one(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        run = try_simulate(key, model, at[-1], capacity=capacity, memory_limit=memory_limit)
        return run.path.state_at(at), run.fault, run.capacity_needed

    return jax.vmap(one)(keys)


def simulate_counts(
    key: PRNGKeyArray, model: ReactionNetwork, at: Float[np.ndarray, " time"], runs: int, memory_limit: float
) -> Int[np.ndarray, "runs time species"]:
    """A batch that overflows is run again with more room and the same keys, so long paths are not lost."""
    species, capacity = np.shape(model.changes)[1], _LEAST_CAPACITY
    found: list[np.ndarray] = []

    def attempt(capacity: int) -> tuple[np.ndarray, int]:
        fitting = int(memory_limit // (_BYTES_IN_A_PATH * (species + 2) * capacity))
        numbers = np.minimum(done + np.arange(max(1, min(runs, _MOST_LANES, fitting))), runs - 1)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
        counts, faults, needed = jax.device_get(_batch(keys, model, tuple(at.tolist()), capacity, memory_limit))
        if faults.any():
            # This raises with the cause, unless rounding takes the path alone another way.
            simulate(keys[faults.argmax()], model, at[-1], memory_limit=memory_limit)
            raise ValueError(
                "a run explodes, or its rates are too fast for the interval; check the laws, or shorten it"
            )
        return counts[: runs - done], with_margin(1.5 * needed.max()) if needed.max() > capacity else capacity

    while (done := sum(map(len, found))) < runs:
        counts, capacity = until_it_fits(attempt, capacity)
        found.append(counts)
    return np.concatenate(found)


def simulate_amounts(
    key: PRNGKeyArray,
    sbml: SBML,
    values: Mapping[str, float],
    at: Float[np.ndarray, " time"],
    runs: int,
    memory_limit: float,
) -> dict[str, Float[np.ndarray, "runs time"]]:
    names = sbml._reported()
    check_room(_BYTES_IN_A_TABLE * runs * len(at) * len(names), memory_limit, "the runs", "lower --runs or --steps")
    counts = simulate_counts(key, sbml.model(values), at, runs, memory_limit)
    return sbml._evaluate(names, counts, values, at)
