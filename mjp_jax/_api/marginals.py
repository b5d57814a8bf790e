"""What a finite model gives exactly, with its paths summed out. Small models can be traced."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import HostOrTraced, Times, is_traced, namespace
from .._backend.compiling import jit
from .._backend.sizes import padded_to
from .._build.bind import bind_for_sums
from .._build.faults import raise_on_fault
from .._build.joint.messages import Messages, OutOfReach
from .._build.joint.plan import make_plan
from .._build.joint.routes import MOST_JOINT_STATES, Routes, plain_first
from .._build.joint.space import MOST_DENSE_STATES, joint_space, obstacle_to_joint
from .._build.layout import Layout, make_layout
from .._build.timeline import BREAK, Rows
from .._engines.joint import marginal
from .._engines.joint.bridges import filter_fault
from .._engines.joint.process import Plan
from .._engines.problem.arrays import Problem
from .._engines.status import Fault, decode
from .._numerics import forward
from .._run.options import DEFAULT_MEMORY_LIMIT
from .._spec.evidence import AnyEvidence
from .._spec.models.network import Model
from .._tasks.recording import record_points
from .likelihoods import unless_faulty

_marginal = jit(marginal.log_likelihood)
_NO_LIKELIHOOD = "there is no exact marginal likelihood: {}; use particle_log_likelihood"
_NO_PROBABILITIES = "there are no exact state probabilities: {}; use sample, and the state_probabilities of its result"


def _bound(layout: Layout, refusal: str) -> Problem:
    problem = None if (obstacle := obstacle_to_joint(layout, MOST_JOINT_STATES)) else bind_for_sums(layout)
    if is_traced(problem) and (obstacle := obstacle_to_joint(layout, MOST_DENSE_STATES)):
        obstacle += ", which is too many under jit, grad or vmap"
    if problem is None or obstacle:
        raise ValueError(refusal.format(obstacle))
    return problem


def _solve(
    layout: Layout, problem: Problem, refusal: str, dense: Callable[[], tuple[Array, Array]] | None
) -> Messages | Array:
    raise_on_fault(layout, int(problem.fault))
    try:
        routes = Routes(layout, problem, DEFAULT_MEMORY_LIMIT)
        return routes.solve(routes.cheapest_first(0), dense, keep=False)
    except OutOfReach as error:
        raise ValueError(refusal.format(error)) from None


def marginal_log_likelihood(
    model: Model, evidence: AnyEvidence, t_max: Times, *, t_min: Times = 0.0, by_subject: bool = False
) -> Float[Array, "*subjects"]:
    """The log likelihood of the evidence under a finite model, with the paths summed out exactly.

    It takes a `Cohort`. A CTBN is taken as one process on the joint states of its hidden nodes; up to 1,024 of them, it
    can be traced, and differentiated in either mode, also twice. Impossible evidence gives -inf; on very many
    joint states, where that cannot be told from an underflow, it is an error.

    Args:
        model, evidence, t_max, t_min: as for `sample`. The ends of the interval may be traced.
        by_subject: gives each subject's term, times their weight, in the order of the cohort's labels.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> print(f"{mjp.marginal_log_likelihood(model, mjp.Exact([1.0], [1]), 1.0):.4f}")
        -1.1497
    """
    layout = make_layout(model, evidence, t_min, t_max, may_trace_ends=True)
    problem, subjects = _bound(layout, _NO_LIKELIHOOD), layout.subjects

    def weighted(values: HostOrTraced) -> Array:
        return forward.weighted(values[: len(subjects)], subjects.weights)

    if joint_space(layout).states <= MOST_DENSE_STATES:
        plan = make_plan(layout.unpadded() if is_traced(problem) else layout, by_subject=by_subject)
        value, fault = _marginal(problem, plan) if is_traced(problem, plan) else plain_first(_marginal, problem, plan)
        if is_traced(fault) or decode(int(fault))[0] != Fault.UNDERFLOW:
            return unless_faulty(layout, weighted(value) if by_subject else value, jnp.maximum(fault, problem.fault))
    messages = _solve(layout, problem, _NO_LIKELIHOOD, None)
    assert isinstance(messages, Messages)
    return weighted(messages.log_likelihoods) if by_subject else weighted(messages.log_likelihoods).sum()


@jit
def _smoothed(problem: Problem, plan: Plan, guarded: bool) -> tuple[Float[Array, "rows states subjects"], Array]:
    """At the start, and after each row."""
    model, (rows,) = marginal.HiddenMarkov.of(problem, plan), plan.batches
    tables = (model.guarded if guarded else model.plain)(plan, model.chances(plan))
    probabilities, laws = forward.smoothed(tables, rows.steps)
    first = forward.at_start(tables, rows.steps, probabilities[0])
    return jnp.concatenate([first[None], probabilities]), jnp.maximum(filter_fault(problem, rows, laws), problem.fault)


def state_probabilities(
    model: Model,
    evidence: AnyEvidence,
    t_max: Times,
    *,
    t_min: Times = 0.0,
    at: Times | tuple[Times, Times] | None = None,
) -> PyTree:
    """The posterior probabilities [time, state] of a finite model, with no Monte Carlo error; for a CTBN, by node.

    The result has the shape of `Posterior.state_probabilities()`. It reads `Direct`'s messages over the whole interval,
    within the default memory limit.

    Args:
        model, evidence, t_max, t_min, at: as for `sample`.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> mjp.state_probabilities(model, mjp.Exact([1.0], [1]), 1.0, at=[0.5]).round(3)
        array([[0.606, 0.394]])
    """
    layout = make_layout(model, evidence, t_min, t_max, forecast=False)
    if is_traced(layout.marks):
        raise ValueError(_NO_PROBABILITIES.format("the times or exact states of the evidence are traced"))
    subjects, times = record_points(layout, at)
    subject, tick = subjects.reshape(-1), layout.clock.to_ticks(layout.subjects.elapsed(times, subjects, "at")).ravel()
    breaks = Rows.join([layout.breaks, Rows.of(subject, tick, BREAK, layout.width)])
    layout = dataclasses.replace(layout, breaks=breaks)
    problem, timeline, space = _bound(layout, _NO_PROBABILITIES), layout.joint_timeline, joint_space(layout)

    first, last = np.asarray(timeline.first[0]), np.asarray(timeline.last[0])
    # Complex numbers sort by subject and then by tick. Before its first row, a subject gets the row before that.
    keys = np.repeat(np.arange(len(first)), last - first + 1) + 1j * np.asarray(timeline.tick)
    row = np.searchsorted(keys, subject + 1j * tick, "right") - 1

    def dense() -> tuple[Array, Array]:
        plan = make_plan(layout, (padded_to(np.arange(len(first), dtype=np.int32), layout.work_size(len(first))),))
        by_row, fault = _smoothed(problem, plan, True) if is_traced(problem) else plain_first(_smoothed, problem, plan)
        xp = namespace(by_row)
        chosen = xp.asarray(by_row)[np.minimum(row + 1 - first[subject], len(by_row) - 1), :, subject]
        return xp.where(fault > 0, np.nan, chosen), fault

    joint: HostOrTraced = dense()[0] if is_traced(problem) else _solve(layout, problem, _NO_PROBABILITIES, dense)
    if isinstance(joint, Messages):
        joint.raise_if_impossible()
        stages = joint.series.chain.stages
        joint = joint.probabilities(np.where(row < first[subject], stages.openings[subject], stages.of_row[row]))
    joint = joint if is_traced(joint) else np.asarray(joint, float)

    def of(node: int) -> PyTree:
        size = layout.graph.spaces[node].states
        if node not in space.hidden:
            return np.eye(size)[space.along_axes(node, np.maximum(row, first[subject])).reshape(times.shape)]
        others = tuple(1 + axis for axis, other in enumerate(space.hidden) if other != node)
        return joint.reshape(len(row), *space.sizes, -1).sum((*others, -1)).reshape(*times.shape, size)

    return layout.graph.by_name(of)
