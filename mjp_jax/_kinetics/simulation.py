"""Many independent paths of an SBML model, recorded at given times."""

from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._api.simulate import simulate, try_simulate
from .._sbml.network import SBML
from .._spec.models import ReactionNetwork
from .._tasks import capacity as sizing

_MOST_LANES, _LEAST_CAPACITY = 256, 1024
_BYTES_IN_A_PATH, _BYTES_IN_A_TABLE = 12, 32  # for each number, with the copies that are made of it


@eqx.filter_jit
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
    while (done := sum(map(len, found))) < runs:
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
        if needed.max() > capacity:
            capacity = sizing.with_margin(1.5 * needed.max())
        else:
            found.append(counts[: runs - done])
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
    if (needed := _BYTES_IN_A_TABLE * runs * len(at) * len(names)) > memory_limit:
        raise ValueError(
            f"the runs would need about {needed / 2**30:.3g} GiB of memory; lower --runs or --steps, or raise "
            "--memory-limit"
        )
    counts = simulate_counts(key, sbml.model(values), at, runs, memory_limit)
    return sbml._evaluate(names, counts, values, at)
