"""The discrete-time model that a skeleton sampler sees. It knows nothing of time, networks or evidence.

    p(s_0, ..., s_n)  ~  nu(s_0) w(s_0)  prod_k  g_k(s_k) B_k(s_k, s_{k+1})

`g_k` is the potential of step k. `B_k` is the identity where the step does not move, and otherwise a non-negative
kernel with row sums `R_k`. Lanes are the last axis of everything.
"""

from typing import Protocol

from jaxtyping import Array, Bool, Float, Int

from ..problem.rates import State
from ..rng import Stream


class Step(Protocol):
    moves: Bool[Array, " lanes"]

    def log_potential(self, state: State) -> Float[Array, "..."]: ...

    def log_kernel(self, state: State, target: State) -> Float[Array, "..."]:
        """log B. Like a proposal, it is arbitrary where the step does not move."""

    def log_product(self, weights: Float[Array, "states lanes"]) -> Float[Array, "states lanes"]:
        """The logarithm of weights times B."""

    def log_row_sum(self, state: State) -> Float[Array, "..."]: ...

    def propose(self, state: State, stream: Stream, counter: Int[Array, ""]) -> State:
        """A draw from B / R for each particle."""

    def fault(self, state: State) -> Int[Array, "..."]:
        """A fault word if the model is not valid in this state."""

    def dead_end(self, where: Bool[Array, " lanes"]) -> Int[Array, " lanes"]:
        """The fault word that says that no state survives this step."""


class StateSpace(Protocol):
    length: Int[Array, ""]  # in `whole_blocks`, filled up with steps that do nothing
    capacity: int
    states: int  # 0 if unbounded

    def step(self, index: Int[Array, ""]) -> Step: ...

    def kernels_are_moderate(self) -> Bool[Array, "..."] | None:
        """Whether no element is faint or huge; None if matrix products would not pay."""

    def reference(self, index: Int[Array, ""] | int) -> State:
        """The current skeleton."""

    def log_initial(self, state: State) -> Float[Array, "..."]: ...

    def log_initial_weight(self, state: State) -> Float[Array, "..."]: ...

    def draw_initial(self, stream: Stream) -> State: ...
