"""The compiled parts: the density at many positions, a run of independent proposals, and a Hamiltonian transition.

They work in float64 whatever the caller's setting, since a large study's log likelihood has too many digits for less.
"""

import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend.compiling import BRIEF, OWN_SUMS, compiler_options
from .._backend.cores import available_cores
from .approximation import SkewedNormal

_DIVERGENCE = 1000.0  # in energy
_TERMS_AT_ONCE, _MOST_AT_ONCE, _TERMS_FOR_THREADS = 2**18, 64, 500

# (position, data) -> the log posterior, and the terms of the log likelihood
LogDensity = Callable[[Float[Array, " size"], PyTree], tuple[Float[Array, ""], Float[Array, " term"]]]
Positions = Float[np.ndarray, "count size"]


class Transition(NamedTuple):
    position: Float[Array, " size"]
    log_density: Float[Array, ""]
    gradient: Float[Array, " size"]  # at the trajectory's end, in standard coordinates
    acceptance: Float[Array, ""]
    divergent: Bool[Array, ""]


def _at_many(
    log_density: LogDensity, terms: int, data: PyTree, positions: Float[Array, "room size"], count: Int[Array, ""]
) -> tuple[Float[Array, " room"], Float[Array, "room term"]]:
    def fill(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        values = log_density(positions[index], data)
        return jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), found, values)

    return lax.fori_loop(0, count, fill, (jnp.zeros(len(positions)), jnp.zeros((len(positions), terms))))


def _hamiltonian(
    log_density: LogDensity,
    data: PyTree,
    shape: SkewedNormal,
    start: Float[Array, " size"],
    momentum: Float[Array, " size"],
    step: Float[Array, ""],
    steps: Int[Array, ""],
    log_uniform: Float[Array, ""],
) -> Transition:
    def in_standard(standard: Array) -> tuple[Array, tuple[Array, Array]]:
        position, log_jacobian = shape.position(standard)
        value = log_density(position, data)[0]
        return value + log_jacobian, (position, value)

    def leapfrog(state: tuple) -> tuple:
        """The first turn does not move. It gives the start's gradient, so that the density is compiled once."""
        done, standard, momentum, gradient, _, first, _ = state
        length = jnp.where(done == 0, 0, step)
        momentum += length / 2 * gradient
        standard += length * momentum
        (height, point), gradient = jax.value_and_grad(in_standard, has_aux=True)(standard)
        momentum += length / 2 * gradient
        now = ((momentum**2).sum() / 2 - height, *point)
        first = jax.tree.map(functools.partial(jnp.where, done == 0), now, first)
        return done + 1, standard, momentum, gradient, now, first, jnp.isfinite(now[0])

    # Only what would also end the reverse trajectory may end this one.
    blank = (jnp.zeros(()), start, jnp.zeros(()))
    state = (0, start, momentum, jnp.zeros_like(start), blank, blank, True)
    *_, gradient, end, first, _ = lax.while_loop(lambda state: (state[0] <= steps) & state[-1], leapfrog, state)
    gain = jnp.where(jnp.isfinite(end[0]), first[0] - end[0], -jnp.inf)
    position, value = jax.tree.map(functools.partial(jnp.where, log_uniform < gain), end[1:], first[1:])
    return Transition(position, value, gradient, jnp.exp(jnp.minimum(gain, 0)), gain < -_DIVERGENCE)


@jax.jit
def _metropolis(
    log_weights: Float[Array, "1+tries chain"], log_uniforms: Float[Array, "tries chain"]
) -> tuple[Int[Array, " chain"], Float[Array, " chain"]]:
    def consider(state: tuple[Array, Array], proposal: tuple) -> tuple[tuple[Array, Array], Array]:
        (held, weight), (index, new, log_uniform) = state, proposal
        accepted = log_uniform < new - weight
        return (jnp.where(accepted, index, held), jnp.where(accepted, new, weight)), accepted

    proposals = (jnp.arange(1, len(log_weights)), log_weights[1:], log_uniforms)
    (held, _), accepted = lax.scan(consider, (jnp.zeros(log_weights.shape[1], int), log_weights[0]), proposals)
    return held, accepted.mean(0)


def metropolis(log_weights: np.ndarray, log_uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each chain ends, of its own point (0) and the proposals in turn, and the share that it accepted.

    A weight is the ratio of the posterior to the proposal's density.
    """
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _metropolis(log_weights, log_uniforms))


def _check_float64() -> None:
    """Some devices lack it, and others emulate it with the range of float32."""
    given = np.array([1 + 2.0**-50, 1e300, 1e-300])
    try:
        with jax.enable_x64(True):
            if (np.asarray(jax.jit(jnp.negative)(given)) == -given).all():
                return
    except (jax.errors.JaxRuntimeError, TypeError):
        pass
    raise ValueError(
        f"a study needs float64, which the device {jax.devices()[0].device_kind!r} does not have; set "
        "JAX_PLATFORMS=cpu before Python starts"
    )


class Density:
    """A log posterior. Each kernel is compiled when it is first needed."""

    def __init__(self, log_density: LogDensity, data: PyTree, size: int, terms: int) -> None:
        _check_float64()
        self.size, self._room = size, int(np.clip(_TERMS_AT_ONCE // terms, 1, _MOST_AT_ONCE))
        self._threads = available_cores() if terms >= _TERMS_FOR_THREADS else 1
        self._kernels: dict[str, Callable] = {
            "many": functools.partial(_at_many, log_density, terms),
            "hamiltonian": functools.partial(_hamiltonian, log_density),
        }
        self._compiled: dict[str, Callable] = {}
        self._lock = threading.Lock()
        with jax.enable_x64(True):
            self._data = jax.device_put(data)

    def _call(self, name: str, *arguments: PyTree) -> PyTree:
        with jax.enable_x64(True):
            with self._lock:
                if name not in self._compiled:
                    kernel = jax.jit(self._kernels[name], compiler_options=compiler_options(BRIEF, OWN_SUMS))
                    self._compiled[name] = kernel.lower(self._data, *arguments).compile()
            return jax.tree.map(np.asarray, self._compiled[name](self._data, *arguments))

    def _map(self, function: Callable, jobs: list) -> Iterable:
        if self._threads == 1 or len(jobs) == 1:
            return map(function, jobs)
        with ThreadPoolExecutor(self._threads) as pool:
            return list(pool.map(function, jobs))

    def _evaluate(self, positions: Positions, keep: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        def run(own: Positions) -> np.ndarray:
            padded = np.zeros((self._room, self.size))
            padded[: len(own)] = own
            values, terms = (each[: len(own)] for each in self._call("many", padded, np.int32(len(own))))
            if not (values < np.inf).all():
                raise ValueError(
                    f"the log posterior is {values.max()} at the parameters {own[values.argmax()].tolist()}; look for "
                    "extreme values among the times, covariates and markers, or give firmer priors"
                )
            return keep(values, terms)

        parts = np.array_split(positions, -(-len(positions) // self._room))
        return np.concatenate(list(self._map(run, parts)))

    def values(self, positions: Positions) -> Float[np.ndarray, " count"]:
        return self._evaluate(positions, lambda values, _: values)

    def from_terms(self, positions: Positions, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`function` of the terms [count, term], for some positions at a time."""
        return self._evaluate(positions, lambda _, terms: function(terms))

    def gradient(self, position: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
        zeros = np.zeros(self.size)
        plain = SkewedNormal(zeros, zeros + 1, zeros, zeros, np.eye(self.size))
        return self.hamiltonian(plain, [position], [zeros], np.zeros(1), np.zeros(1, int), np.zeros(1)).gradient[0]

    def hamiltonian(self, shape: SkewedNormal, *by_chain: Any) -> Any:
        """A `Transition` in NumPy, given each chain's standard start, momentum, step, steps and log uniform."""
        results = self._map(lambda own: self._call("hamiltonian", shape, *own), list(zip(*by_chain, strict=True)))
        return Transition._make(map(np.array, zip(*results, strict=True)))
