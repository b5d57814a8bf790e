"""The discrete-time model that a skeleton sampler sees. It knows nothing of time, networks or evidence.

    p(s_0, ..., s_n)  ~  nu(s_0) w(s_0)  prod_k  g_k(s_k) B_k(s_k, s_{k+1})

`g_k` is the potential of step k. `B_k` is the identity where the step does not move, and otherwise a non-negative
kernel with row sums `R_k`. Lanes are the last axis of everything.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..._backend.rng import Stream, Uniforms
from ..problem.rates import State

Skeleton = Int[Array, "rows width lanes"]


def state_type(sizes: Sequence[int]) -> type[np.signedinteger]:
    """The narrowest that holds the states of nodes of these sizes; 0 stands for counts."""
    return np.int8 if all(0 < size < 128 for size in sizes) else np.int32


class Step(Protocol):
    moves: Bool[Array, " lanes"]

    def log_potential(self, state: State) -> Float[Array, "..."]: ...

    def log_kernel(self, state: State, target: State) -> Float[Array, "..."]:
        """log B. Like a proposal, it is arbitrary where the step does not move."""

    def kernel(self, state: State, target: State) -> Float[Array, "..."]: ...

    def log_product(self, weights: Float[Array, "states lanes"]) -> Float[Array, "states lanes"]:
        """The logarithm of weights times B."""

    def row_sum(self, state: State) -> Float[Array, "..."]: ...

    def most_row_sum(self) -> Float[Array, "..."] | None:
        """A bound over the states, if one is at hand."""

    def propose(self, state: State, uniforms: Uniforms) -> State:
        """A draw from B / R for each particle."""

    def fault(self, state: State) -> Int[Array, "..."]:
        """A fault word if the model is not valid in this state."""

    def dead_end(self, where: Bool[Array, " lanes"]) -> Int[Array, " lanes"]:
        """The fault word that says that no state survives this step."""


Vector = Float[Array, "..."]  # a number for each state and lane, laid out as its `Vectors` please


class Vectors(Protocol):
    """The steps of a finite model on all states at once, in plain numbers.

    Potentials and kernels are scaled, by any factor common to the states, so that they never raise a vector's sum.
    """

    def from_states(self, values: Float[Array, "states lanes"]) -> Vector: ...

    def spread(self, values: Shaped[Array, " lanes"]) -> Vector:
        """The same in all states."""

    def total(self, vector: Vector) -> Float[Array, " lanes"]: ...

    def at(self, vector: Vector, state: Int[Array, " lanes"]) -> Float[Array, " lanes"]: ...

    def pick(self, vector: Vector, uniforms: Uniforms) -> Int[Array, " lanes"]: ...

    def weighed(self, index: Int[Array, ""] | None, vector: Vector, floor: Float[Array, " lanes"]) -> Vector:
        """Times the potential of a step, if one is given, plus `floor` in every state."""

    def moved(self, index: Int[Array, ""], vector: Vector) -> Vector:
        """Times B."""

    def source(
        self, index: Int[Array, ""], vector: Vector, target: Int[Array, " lanes"], uniforms: Uniforms
    ) -> Int[Array, " lanes"]:
        """A draw in proportion to the vector times the target's column of B."""


_Results = TypeVar("_Results", bound=tuple)


class Workspace:
    """Memory that one update hands on to the next, since XLA would spend long on clearing a new buffer."""

    def __init__(self, buffer: Float[Array, " cells"] | None = None) -> None:
        self.buffer = buffer

    def fill(self, cells: int, work: Callable[[Float[Array, " cells"]], _Results]) -> _Results:
        """`work` gets at least so many arbitrary numbers, and returns them, changed, before its other results."""
        fits = self.buffer is not None and len(self.buffer) >= cells
        results = work(self.buffer if self.buffer is not None and fits else jnp.zeros(cells))
        self.buffer = results[0] if fits else self.buffer
        return results


class StateSpace(Protocol):
    workspace: Workspace
    length: Int[Array, ""]  # in `whole_blocks`, filled up with steps that do nothing
    capacity: int
    states: int  # 0 if unbounded

    def step(self, index: Int[Array, ""]) -> Step: ...

    def vectors(self) -> Vectors: ...

    def kernels_are_moderate(self) -> Bool[Array, "..."] | None:
        """Whether no element is faint or huge; None if matrix products would not pay."""

    def reference(self, index: Int[Array, ""] | int) -> State:
        """The current skeleton."""

    def log_initial(self, state: State) -> Float[Array, "..."]: ...

    def log_initial_weight(self, state: State) -> Float[Array, "..."]: ...

    def draw_initial(self, stream: Stream) -> State: ...
