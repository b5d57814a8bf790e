"""The likelihood of the evidence with the paths summed out, for a finite network taken as one process.

Between rows of the joint tape the process has a constant generator, so the rows form a hidden Markov model. Evidence
that accrues over time (Poisson events, or a node seen not to jump) is a leak into one extra, absorbing state.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .exponential import Matrices, exponential
from .lanes import log_total, once, peak, safe_log, take, total
from .network import Member, log_first_states, map_nodes
from .problem import Problem
from .rates import When


class Steps(NamedTuple):
    """A batch of subjects' rows, padded with rows that do nothing."""

    subject: Int[Array, " lanes"]
    row: Int[Array, "steps lanes"]
    matrix: Int[Array, "steps lanes"]  # what leads to the row: a gap or, numbered after the gaps, a forced jump


class Plan(NamedTuple):
    """The distinct matrices that a tape needs. In a regime, the rates and the observed nodes are the same."""

    regime_row: Int[Array, " regimes"]
    gap_regime: Int[Array, " gaps"]
    gap_length: Float[Array, " gaps"]
    jump_regime: Int[Array, " jumps"]
    jump_node: Int[Array, " jumps"]
    batches: tuple[Steps, ...]
    # All subjects end to end, so that no lane idles. Matrices after the jumps restart a lane with the next subject.
    packed: Steps


def digits(problem: Problem) -> np.ndarray:
    """Each node's state [node, joint state]."""
    sizes = [family.states for family in problem.families for _ in family.nodes]
    return np.indices(sizes, np.int32).reshape(len(sizes), -1)


class Dynamics(NamedTuple):
    generators: Matrices  # by regime
    common_hazard: Float[Array, " regimes"]  # left out of the generators, against underflow
    log_matrices: Float[Array, "matrices states states"]


def dynamics(problem: Problem, plan: Plan) -> Dynamics:
    tape, by_node = problem.joint_tape, digits(problem)
    assert tape is not None
    nodes, states = by_node.shape
    when = When(tape.epoch, plan.regime_row, None)

    def of_node(member: Member) -> tuple[Array, Array]:
        target = (jnp.asarray(by_node)[member.node][None, :, None],)
        rates = jnp.broadcast_to(jnp.exp(member.exits(when).log_rate(target)), (states, states, len(plan.regime_row)))
        return rates, jnp.broadcast_to(member.family.observations.hazard(member.index, member.state), (states, 1, 1))

    rates, hazards = map_nodes(problem, of_node, jnp.asarray(by_node)[:, None, :, None, None])
    differ = by_node[:, :, None] != by_node[:, None, :]
    rates = jnp.where((differ & (differ.sum(0) == 1))[..., None], rates, 0)
    held = jnp.zeros((nodes, 1, 1, 1), bool) if tape.held is None else tape.held[plan.regime_row].T[:, None, None]
    moves, common = jnp.where(held, 0, rates).sum(0), jnp.zeros(len(plan.regime_row))
    if tape.held is not None or any(family.observations.hazards is not None for family in problem.families):
        leak = jnp.where(held, rates, 0).sum((0, 2)) + hazards.sum(0)[:, 0]
        common = lax.stop_gradient(leak.min(0))
        moves = jnp.pad(jnp.concatenate([moves, (leak - common)[:, None]], 1), [(0, 1), (0, 0), (0, 0)])
    generators = moves - jnp.eye(len(moves))[..., None] * moves.sum(1, keepdims=True)

    by_gap = jnp.moveaxis(jnp.moveaxis(generators, -1, 0)[plan.gap_regime], 0, -1)
    gaps = safe_log(exponential(by_gap * plan.gap_length)[:states, :states])
    # A long stay can underflow, but its logarithm is known.
    stayed = (gaps == -jnp.inf) & np.eye(states, dtype=bool)[..., None]
    gaps = (
        jnp.where(stayed, by_gap[:states, :states] * plan.gap_length, gaps) - common[plan.gap_regime] * plan.gap_length
    )
    jumps = safe_log(rates[plan.jump_node, :, :, plan.jump_regime])
    return Dynamics(generators, common, jnp.concatenate([jnp.moveaxis(gaps, -1, 0), jumps]))


def step_matrix(log_matrices: Array, index: Int[Array, " lanes"]) -> Float[Array, "states states lanes"]:
    return jnp.moveaxis(log_matrices[index], 0, -1)


def _joint_states(problem: Problem) -> Int[Array, "nodes 1 states 1"]:
    return jnp.asarray(digits(problem))[:, None, :, None]


def log_initial(problem: Problem, subject: Int[Array, " lanes"]) -> Float[Array, "states lanes"]:
    return log_first_states(problem, subject, _joint_states(problem))


def forward(
    problem: Problem, log_matrices: Array, steps: Steps, first: Float[Array, "states lanes"]
) -> tuple[Float[Array, " lanes"], Float[Array, "rows states lanes"]]:
    """Each lane's log likelihood, and the filter at the start and after every row."""
    tape = problem.joint_tape
    assert tape is not None
    entry, observed = take(tape.entry, steps.row)[:, None], take(tape.node, steps.row)[:, None]

    def of_node(member: Member) -> Array:
        return member.family.observations.log_likelihood(jnp.where(observed == member.node, entry, 0), member.state)

    def advance(log_alpha: Array, step: Any) -> tuple[Array, Any]:
        matrix, log_likelihood = step
        log_alpha = once(log_total(once(log_alpha[:, None] + step_matrix(log_matrices, matrix))) + log_likelihood)
        shift = peak(log_alpha)
        return log_alpha - shift, (log_alpha - shift, shift)

    last, (log_alphas, shifts) = lax.scan(
        advance, first, (steps.matrix, total(map_nodes(problem, of_node, _joint_states(problem))))
    )
    return shifts.sum(0) + log_total(last), jnp.concatenate([first[None], log_alphas])


def log_likelihood(problem: Problem, plan: Plan) -> Float[Array, ""]:
    log_matrices, starts = dynamics(problem, plan).log_matrices, log_initial(problem, plan.packed.subject).T
    restarts = jnp.broadcast_to(starts[:, None], (len(starts), *log_matrices.shape[1:]))
    first = jnp.full((starts.shape[1], plan.packed.row.shape[1]), -jnp.inf).at[0].set(0)
    return forward(problem, jnp.concatenate([log_matrices, restarts]), plan.packed, first)[0].sum()
