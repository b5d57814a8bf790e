"""The discrete-time model that a skeleton sampler sees. It knows nothing of time, networks or evidence.

    p(s_0, ..., s_n)  ~  nu(s_0) w(s_0)  prod_k  g_k(s_k) B_k(s_k, s_{k+1})

`g_k` is the potential of step k. `B_k` is the identity where the step does not move, and otherwise a non-negative
kernel with row sums `R_k`. Lanes are the last axis of everything.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..problem.rates import State
from ..rng import Stream


class Kernels(NamedTuple):
    """All the kernels that a model uses, off the diagonal, as plain numbers."""

    stacked: Float[Array, "kernels*to from"] | None  # None if each lane has its own
    scale: Float[Array, ""]
    safe: Bool[Array, ""]  # no element is faint


def faint(log_values: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Whether a number is positive, yet so small that the product of two such could underflow."""
    return (log_values > -jnp.inf) & (log_values < 0.45 * jnp.log(jnp.finfo(log_values.dtype).tiny))


class Step(Protocol):
    moves: Bool[Array, " lanes"]

    def log_potential(self, state: State) -> Float[Array, "..."]: ...

    def log_kernel(self, state: State, target: State) -> Float[Array, "..."]:
        """log B. Like a proposal, it is arbitrary where the step does not move."""

    def log_product(self, kernels: Kernels, weights: Float[Array, "states lanes"]) -> Float[Array, "states lanes"]:
        """The logarithm of weights times B."""

    def log_row_sum(self, state: State) -> Float[Array, "..."]: ...

    def propose(self, state: State, stream: Stream, counter: Int[Array, ""]) -> State:
        """A draw from B / R for each particle."""

    def fault(self, state: State) -> Int[Array, "..."]:
        """A fault word if the model is not valid in this state."""

    def dead_end(self, where: Bool[Array, " lanes"]) -> Int[Array, " lanes"]:
        """The fault word that says that no state survives this step."""


class StateSpace(Protocol):
    length: Int[Array, ""]
    capacity: int
    states: int  # 0 if unbounded

    def step(self, index: Int[Array, ""]) -> Step: ...

    def kernels(self) -> Kernels | None:
        """None if matrix products would not pay."""

    def reference(self, index: Int[Array, ""] | int) -> State:
        """The current skeleton."""

    def log_initial(self, state: State) -> Float[Array, "..."]: ...

    def log_initial_weight(self, state: State) -> Float[Array, "..."]: ...

    def draw_initial(self, stream: Stream) -> State: ...
