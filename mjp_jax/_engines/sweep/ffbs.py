"""Forward filtering, backward sampling: an independent draw of the skeleton, as in Rao and Teh (2013).

The filter is in plain numbers, which underflow, though later evidence can make the faintest state the only one left. So
every step adds to every state a floor that dwarfs whatever was lost. The filter is then that of the true skeletons
together with false ones, which begin in a floor, and a true one that is drawn from it is an exact draw. The backward
pass finds the chance that it drew a false one. With that chance, usually far below 10^-20, the lane draws again in
logarithms.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.fusion import apart
from ..._backend.lanes import largest, positions, row, shared_any, with_row
from ..._backend.platform import repeat
from ..._backend.rng import Stream
from ..._numerics.weights import relative_weights
from ..status import Fault, flag
from .log_filter import ffbs_in_logarithms
from .state_space import Skeleton, StateSpace, Vector, Vectors, state_type


def _floor() -> float:
    info = jnp.finfo(jnp.result_type(float))
    return 128 * float(info.tiny) / float(info.eps)


def _to_unit(totals: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
    """The power of two that brings each into [1/2, 1). It rounds nothing, so a lane's idle steps change no draw."""
    info, bits = jnp.finfo(totals.dtype), totals.view(jnp.result_type(int))
    return ((2 * info.maxexp - 3 - (bits >> info.nmant)) << info.nmant).view(totals.dtype)


class _ForwardPass(NamedTuple):
    past: Float[Array, " cells"]  # the vectors after the potential of each step, end to end
    past_floors: Float[Array, "rows lanes"]
    vector: Vector
    floor: Float[Array, " lanes"]  # that is yet to be added
    fault: Int[Array, " lanes"]


def _forward(model: StateSpace, vectors: Vectors) -> _ForwardPass:
    states = (positions(model.states),)

    def advance(index: Array, now: _ForwardPass) -> _ForwardPass:
        step, filtered = model.step(index), apart(vectors.weighed(index, now.vector, now.floor))
        unit, words = apart(_to_unit(vectors.total(filtered))), step.fault(states)
        return _ForwardPass(
            lax.dynamic_update_slice(now.past, filtered.ravel(), (index * first.size,), allow_negative_indices=False),
            with_row(now.past_floors, index, now.floor),
            jnp.where(vectors.spread(step.moves), vectors.moved(index, filtered), filtered) * vectors.spread(unit),
            _floor() * unit,  # what the product lost has grown by as much
            jnp.maximum(now.fault, largest(jnp.broadcast_to(words, log_first.shape))) if words.ndim else now.fault,
        )

    log_first = model.log_initial(states) + model.log_initial_weight(states)
    first = vectors.from_states(relative_weights(log_first))
    fault = flag(~(largest(log_first) < jnp.inf), Fault.NAN_INITIAL)
    rest = (jnp.zeros((model.capacity, len(fault))), first, jnp.full(len(fault), _floor(), float), fault)
    return model.workspace.fill(
        model.capacity * first.size, lambda past: repeat(model.length, advance, _ForwardPass(past, *rest))
    )


def _backward(
    model: StateSpace, vectors: Vectors, forward: _ForwardPass, stream: Stream
) -> tuple[Skeleton, Bool[Array, " lanes"]]:
    """A skeleton, and whether it is a true one."""
    final = vectors.weighed(None, forward.vector, forward.floor)

    def retreat(back: Array, carry: tuple) -> tuple:
        skeleton, later, doubt = carry
        index = model.length - 1 - back
        filtered = lax.dynamic_slice(forward.past, (index * final.size,), (final.size,), allow_negative_indices=False)
        filtered = filtered.reshape(final.shape)
        source = vectors.source(index, filtered, later, apart(stream.uniforms(index + 1)))
        state = apart(jnp.where(model.step(index).moves, source, later))
        doubt += (1 - doubt) * (row(forward.past_floors, index) / vectors.at(filtered, state))
        return with_row(skeleton, index, state), state, doubt

    last = vectors.pick(final, stream.uniforms(0))
    skeleton = with_row(jnp.zeros((model.capacity + 1, 1, len(last)), state_type([model.states])), model.length, last)
    skeleton, _, doubt = repeat(model.length, retreat, (skeleton, last, forward.floor / vectors.at(final, last)))
    # A NaN stays in its state to the end, though the skeleton may never meet it.
    return skeleton, (stream.uniforms(0, 1)[0] > doubt) & jnp.isfinite(vectors.total(final))


def ffbs(model: StateSpace, stream: Stream, *, optimistic: bool = False) -> tuple[Skeleton, Int[Array, " lanes"]]:
    """If `optimistic`, no second draw is compiled, and a lane that needs one has a fault."""
    vectors = model.vectors()
    forward = _forward(model, vectors)
    skeleton, true = _backward(model, vectors, forward, stream)
    if optimistic:
        return skeleton, jnp.maximum(forward.fault, flag(~true, Fault.UNDERFLOW))

    def again(skeleton: Skeleton) -> Skeleton:
        return jnp.where(true, skeleton, ffbs_in_logarithms(model, stream.branch(0, 2))[0].astype(skeleton.dtype))

    return lax.cond(shared_any(~true), again, lambda skeleton: skeleton, skeleton), forward.fault
