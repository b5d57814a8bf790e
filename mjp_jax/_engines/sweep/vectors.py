"""Any finite state-space model on all states at once, from what its steps say of single states."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped

from ..._backend.elementary import decay
from ..._backend.fusion import apart
from ..._backend.lanes import largest, positions, total
from ..._backend.rng import Uniforms
from ..._numerics.weights import peak, pick
from .state_space import StateSpace, Step, Vector


class StateByState:
    """Vectors [state, lane]."""

    def __init__(self, model: StateSpace) -> None:
        self._model, self._states = model, (positions(model.states),)

    def from_states(self, values: Float[Array, "states lanes"]) -> Vector:
        return values

    def spread(self, values: Shaped[Array, " lanes"]) -> Vector:
        return values

    def total(self, vector: Vector) -> Float[Array, " lanes"]:
        return total(vector)

    def at(self, vector: Vector, state: Int[Array, " lanes"]) -> Float[Array, " lanes"]:
        return total(jnp.where(self._states[0] == state, vector, 0))

    def pick(self, vector: Vector, uniforms: Uniforms) -> Int[Array, " lanes"]:
        return pick(vector, uniforms[0])

    def weighed(self, index: Int[Array, ""] | None, vector: Vector, floor: Float[Array, " lanes"]) -> Vector:
        if index is None:
            return vector + floor
        log_potential = apart(jnp.broadcast_to(self._model.step(index).log_potential(self._states), vector.shape))
        return vector * decay(log_potential - peak(log_potential)) + floor

    def _unit(self, step: Step) -> Float[Array, " lanes"]:
        most = step.most_row_sum()
        return 1 / (largest(apart(step.row_sum(self._states))) if most is None else most)

    def moved(self, index: Int[Array, ""], vector: Vector) -> Vector:
        step, (states,) = self._model.step(index), self._states
        return total(vector[:, None] * apart(step.kernel((states[:, None],), (states[None],)) * self._unit(step)))

    def source(
        self, index: Int[Array, ""], vector: Vector, target: Int[Array, " lanes"], uniforms: Uniforms
    ) -> Int[Array, " lanes"]:
        step = self._model.step(index)
        return self.pick(apart(vector * (step.kernel(self._states, (target,)) * self._unit(step))), uniforms)
