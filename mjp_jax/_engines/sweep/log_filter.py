"""Forward filtering and backward sampling in logarithms, which lose no state, however unlikely.

It gives the evidence, explains dead ends, and stands in where plain numbers will not do. Only a step in which nothing
can underflow is done as a matrix product, and only on a CPU, where that choice costs no wait.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend.fusion import once
from ..._backend.lanes import largest, positions, row, shared_any, with_row
from ..._backend.platform import for_cpu, repeat
from ..._backend.rng import Stream
from ..._numerics.weights import choose, faint, log_total, peak
from ..status import Fault, flag
from .state_space import StateSpace


class LogFilter(NamedTuple):
    log_alphas: Float[Array, "rows states lanes"]  # row k includes the potential of step k
    log_final: Float[Array, "states lanes"]
    log_evidence: Float[Array, " lanes"]
    fault: Int[Array, " lanes"]


def forward_filter(model: StateSpace, *, explain: bool = False, products: bool = False) -> LogFilter:
    """With `explain`, the fault names the step at which no state is left; from a feasible path there is none."""
    states = (positions(model.states),)
    sources, targets = (states[0][:, None],), (states[0][None],)

    moderate = model.kernels_are_moderate() if products and for_cpu() else None

    def advance(index: Array, carry: LogFilter) -> LogFilter:
        step = model.step(index)
        log_alpha = once(carry.log_final + step.log_potential(states))
        shift = peak(log_alpha)
        log_alpha -= shift

        def in_logarithms() -> Array:
            return log_total(once(log_alpha[:, None] + step.log_kernel(sources, targets)))

        if moderate is None:
            moved = in_logarithms()
        else:
            risky = shared_any(faint(log_alpha) | ~moderate)
            moved = lax.cond(risky, in_logarithms, lambda: step.log_product(once(jnp.exp(log_alpha))))
        fault = jnp.maximum(carry.fault, largest(jnp.broadcast_to(step.fault(states), log_alpha.shape)))
        if explain:
            fault = jnp.maximum(fault, step.dead_end((shift == jnp.finfo(shift.dtype).min) & (carry.fault == 0)))
        return LogFilter(
            with_row(carry.log_alphas, index, log_alpha),
            jnp.where(step.moves, moved, log_alpha),
            carry.log_evidence + shift,
            fault,
        )

    log_first = model.log_initial(states) + model.log_initial_weight(states)
    zeros = jnp.zeros(log_first.shape[1:])
    fault = flag(~(largest(log_first) < jnp.inf), Fault.NAN_INITIAL)
    start = LogFilter(jnp.zeros((model.capacity, *log_first.shape)), log_first, zeros, fault)
    filtered = repeat(model.length, advance, start)
    return filtered._replace(log_evidence=filtered.log_evidence + log_total(filtered.log_final))


def backward_sample(model: StateSpace, filtered: LogFilter, stream: Stream) -> Int[Array, "rows 1 lanes"]:
    states = (positions(model.states),)

    def retreat(back: Array, carry: tuple) -> tuple:
        skeleton, later = carry
        index = model.length - 1 - back
        step = model.step(index)
        log_weights = once(row(filtered.log_alphas, index) + step.log_kernel(states, (later,)))
        state = jnp.where(step.moves, choose(log_weights, stream.uniforms(index + 1)[0]), later)
        return with_row(skeleton, index, state), state

    last = choose(filtered.log_final, stream.uniforms(0)[0])
    skeleton = with_row(jnp.zeros((model.capacity + 1, 1, len(last)), jnp.int32), model.length, last)
    return repeat(model.length, retreat, (skeleton, last))[0]


def ffbs_in_logarithms(
    model: StateSpace, stream: Stream, *, explain: bool = False
) -> tuple[Int[Array, "rows 1 lanes"], Int[Array, " lanes"]]:
    filtered = forward_filter(model, explain=explain)
    return backward_sample(model, filtered, stream), filtered.fault
