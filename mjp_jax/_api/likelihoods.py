"""Densities and likelihoods, and the other pieces of a user's own sampler. All are pure, and can be traced."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._arrays import Times, as_floats, is_traced, whole_number
from .._backend.compiling import jit
from .._backend.rng import Stream
from .._build.bind import bind
from .._build.faults import describe_entry, raise_on_fault
from .._build.layout import Layout, make_layout
from .._engines.filter.particle_filter import Filter, run_filter
from .._engines.filter.proposal import Proposal
from .._engines.problem.arrays import Problem
from .._engines.problem.paths import Paths
from .._engines.scoring import density, statistics
from .._engines.scoring.statistics import Statistics
from .._engines.status import Fault, decode, flag, makes_no_model
from .._methods.paths.conditional_smc import filter_obstacle
from .._methods.paths.filter_trial import can_look_ahead
from .._methods.paths.outlines import guide
from .._numerics.forward import weighted
from .._spec.cohort import WEIGHTS_NEED_SUMS, Cohort
from .._spec.evidence import AnyEvidence
from .._spec.models.counts import fixed_changes
from .._spec.models.finite import MJP
from .._spec.models.network import CTBN, Model, as_network
from .._spec.models.process import Process
from .._spec.modulation import Smooth
from .._spec.path import AnyPath, Path
from .._tasks.capacity import batch_subjects
from .._tasks.starts import lanes_for
from .checks import root_stream
from .cohort_paths import cohort_intervals, with_subject_axis
from .single import ambiguity, node_paths, to_core

_QUADRATURE_PANELS = 256
_FILTER_JUMP_LIMIT = 2**22


def unless_faulty(layout: Layout, value: Array, fault: Array) -> Array:
    """Raises if it can. Under a trace, parameters out of range have no density; any other fault has no answer."""
    fault = jnp.maximum(fault, flag(~(value < jnp.inf).all(), Fault.NAN_DENSITY))
    if not is_traced(fault):
        raise_on_fault(layout, int(fault))
    # As a factor, the NaN reaches the gradient too.
    return jnp.where(
        makes_no_model(fault), -jnp.inf, value * jnp.where((fault > 0) & ~makes_no_model(fault), jnp.nan, 1)
    )


def _path_layout(model: Model, evidence: AnyEvidence, path: AnyPath, name: str) -> Layout:
    own = next(iter(path.values()), None) if isinstance(path, dict) else path
    if not isinstance(own, Path):
        raise ValueError(f"{name} needs a Path, or a dict of them by node, not {type(own).__name__}")
    return _layout(model, evidence, own.t_min, own.t_max)


def _layout(model: Model, evidence: AnyEvidence, t_min: Times, t_max: Times) -> Layout:
    smooth = any(isinstance(node.modulation, Smooth) for node in as_network(model).nodes.values())
    return make_layout(model, evidence, t_min, t_max, forecast=False, cuts=_QUADRATURE_PANELS if smooth else 1)


def _end(layout: Layout, path: AnyPath) -> Int[Array, " subjects"]:
    if layout.subjects.labels is not None:
        return jnp.asarray(layout.end)
    own = node_paths(layout, path)[0]
    end = own._end if own._clock == layout.clock else layout.clock.to_ticks(own._clock.to_elapsed(own._end))
    return jnp.where(own._end == own._clock.to_ticks(np.array(layout.duration)), layout.end, end)


def _cut(problem: Problem, paths: Paths, end: Array, rows: int) -> tuple:
    slots = max(group.blanket.shape[1] for group in problem.everyone.groups)
    # Each piece ends in a jump within the blanket or in a row of the timeline, so this cannot overflow.
    room, lanes = (
        slots * paths.capacity + rows + 1,
        lanes_for(Stream.fixed(), jnp.arange(len(end), dtype=jnp.int32), jnp.zeros(1, jnp.int32)),
    )
    grids, status = density.cut_into_pieces(jax.lax.stop_gradient(problem), paths, lanes, room, thin=False)
    # The path of a cohort's subject may end before its nominal interval does.
    return tuple(grid._replace(ticks=jnp.minimum(grid.ticks, end)) for grid in grids), status, lanes.subject


@jit
def _log_density(problem: Problem, paths: Paths, end: Array, rows: int) -> tuple[Array, Array]:
    grids, status, subject = _cut(problem, paths, end, rows)
    return density.log_density(problem, paths.states[:, 0], grids, subject), jnp.maximum(status.fault, problem.fault)


def log_density(model: Model, path: AnyPath, evidence: AnyEvidence = None) -> Float[Array, ""]:
    """The joint log density of a path and the evidence, differentiable in the model's and the evidence's parameters.

    It is equation (1) of the paper, or (8) for a network, times the likelihood. The survival term of Smooth rates is
    integrated by 8-point Gauss rules on at least 256 panels.

    Args:
        model: an `MJP`, a `ReactionNetwork` or a `CTBN`.
        path: a `Path`, or a dict of them by node. For a `Cohort`, a dict of those by subject, or the position of
            its `path_sampler`.
        evidence: as for `sample`. The subjects of a `Cohort` add up, each times its weight.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> float(mjp.log_density(model, mjp.Path.from_jumps([0, 1], [0, 1], t_max=3)))
        -5.0
    """
    if isinstance(evidence, Cohort):
        layout = _layout(model, evidence, *cohort_intervals(evidence, path))
        path = with_subject_axis(layout, path)
    else:
        layout = _path_layout(model, evidence, path, "log_density")
    ambiguous, rows = ambiguity(layout, path, "log_density"), int(layout.rows_by_subject().max())
    values, fault = _log_density(bind(layout), to_core(layout, path), _end(layout, path), rows)
    value = weighted(values, layout.subjects.weights).sum()
    return unless_faulty(layout, jnp.where(ambiguous, jnp.nan, value) if is_traced(ambiguous) else value, fault)


def _with_unit_rates(name: str, node: Process) -> Process:
    if node._changes is not None:
        if (changes := fixed_changes(node._changes)) and len(set(changes)) < len(changes):
            raise ValueError(
                f"{name} has reactions with the same net change, which a path cannot tell apart; use log_density"
            )
        return node
    if callable(node._rates):
        raise ValueError(f"{name} has a function as its rates, and so no table of statistics; use log_density")
    return MJP(
        np.ones(np.shape(node._rates)) - np.eye(np.shape(node._rates)[-1]), node.initial, modulation=node.modulation
    )


@jit
def _statistics(problem: Problem, paths: Paths, end: Array, places: tuple) -> tuple[list[Statistics], Array]:
    grids, status, subject = _cut(problem, paths, end, len(problem.timeline.tick))
    results = []
    for group, position, shape in places:
        view, grid = jax.tree.map(
            lambda leaf, position=position: leaf[position], (problem.everyone.groups[group], grids[group])
        )
        function = statistics.of_reactions if shape is None else functools.partial(statistics.of_table, shape=shape)
        results.append(density.map_pieces(problem, view, grid, subject, function))
    return results, jnp.maximum(status.fault, problem.fault)


def sufficient_statistics(model: Model, path: AnyPath) -> Statistics | dict[str, Statistics]:
    """`counts` and `exposure` in the shape of the rates; for a CTBN, a dict of those by node.

    For a finite node, `exposure[*parents, from, to]` is the time spent in `from` under those parents, weighted by
    any modulation. For reactions it is the integral of each propensity: so for the rate constants of mass action,
    pass the model with all constants set to 1.

    Args:
        model: whose rates the statistics are for.
        path: a `Path`, or a dict of them by node.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> mjp.sufficient_statistics(model, mjp.Path.from_jumps([0, 1], [0, 1], t_max=3)).counts.tolist()
        [[0, 1], [0, 0]]
    """
    if isinstance(model, CTBN):
        nodes = {name: _with_unit_rates(f"node {name!r}", node) for name, node in model.nodes.items()}
        model = eqx.tree_at(lambda network: network.nodes, model, nodes)
    else:
        model = _with_unit_rates("the model", model)
    layout = _path_layout(model, None, path, "sufficient_statistics")
    groups = layout.schedule(layout.graph.listed, 1).groups
    found = {
        int(node): (group, position)
        for group, views in enumerate(groups)
        for position, node in enumerate(views.blanket[:, 0])
    }
    shapes = [np.shape(node._rates) if node._changes is None else None for node in layout.models]
    places = tuple((*found[node], shape) for node, shape in enumerate(shapes))
    results, fault = _statistics(bind(layout), to_core(layout, path), _end(layout, path), places)
    if not is_traced(fault):
        raise_on_fault(layout, int(fault))
    return layout.graph.by_name(
        lambda node: results[node]._replace(exposure=jnp.where(fault > 0, jnp.nan, results[node].exposure))
    )


def gamma_update(
    key: PRNGKeyArray, statistics: Statistics, shape: ArrayLike, rate: ArrayLike
) -> Float[Array, "*rates"]:
    """Rates drawn from their conjugate posterior, under independent Gamma(`shape`, `rate`) priors.

    The priors broadcast against the statistics. A shape of 0 marks a jump that cannot happen, whose rate is 0, as
    is the diagonal of a rate matrix.

    Args:
        key: a JAX random key.
        statistics: from `sufficient_statistics`.
        shape, rate: of the priors.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> statistics = mjp.sufficient_statistics(model, mjp.Path.from_jumps([0, 1], [0, 1], t_max=3))
        >>> mjp.gamma_update(jax.random.key(0), statistics, shape=2.0, rate=2.0).shape
        (2, 2)
    """
    shape, rate = as_floats(shape, "shape"), as_floats(rate, "rate")
    if not is_traced(shape, rate) and not ((shape >= 0).all() and (rate > 0).all() and np.isfinite(shape + rate).all()):
        raise ValueError("a Gamma prior needs a finite shape of at least 0, and a finite positive rate")
    counts, exposure = statistics
    possible = jnp.broadcast_to(shape > 0, counts.shape)
    if counts.ndim > 1:
        possible &= ~jnp.eye(counts.shape[-1], dtype=bool)
    draws = jax.random.gamma(key, jnp.where(possible, shape + counts, 1.0)) / (rate + exposure)
    return jnp.where(possible, draws, 0)


@jit
def _filter(
    problem: Problem, stream: Stream, batches: tuple, particles: int, proposal: Proposal
) -> tuple[Array, Array, Array]:
    filters = [
        Filter(
            problem,
            lanes_for(stream, batch, jnp.zeros(1, jnp.int32)),
            particles,
            proposal,
            jnp.int32(_FILTER_JUMP_LIMIT),
        )
        for batch in batches
    ]
    runs = [run_filter(filter_) for filter_ in filters]
    value, fault, death = (
        jnp.concatenate(parts)
        for parts in zip(*((run.log_evidence, run.fault, run.death) for run in runs), strict=True)
    )
    return value.sum(), jnp.maximum(fault.max(), problem.fault), death.max()


def particle_log_likelihood(
    key: PRNGKeyArray,
    model: Model,
    evidence: AnyEvidence,
    t_max: Times,
    *,
    t_min: Times = 0.0,
    particles: int = 1024,
    guided: bool = True,
) -> Float[Array, ""]:
    """The logarithm of a particle filter's unbiased estimate of the likelihood, for any model.

    It is -inf, with a warning outside `jit`, if no particle survives an observation. What is an error outside `jit`,
    such as a particle with over four million jumps in one gap, is NaN under it.

    Args:
        key: a JAX random key.
        model, evidence, t_max, t_min: as for `sample`.
        particles: how many.
        guided: steers counts toward exact observations, and toward all the evidence to come.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> estimate = mjp.particle_log_likelihood(jax.random.key(0), model, mjp.Exact([1.0], [1]), 1.0)
    """
    layout = make_layout(model, evidence, t_min, t_max)
    if obstacle := filter_obstacle(layout, "the particle filter"):
        raise ValueError(obstacle)
    if layout.subjects.is_weighted:
        raise ValueError(WEIGHTS_NEED_SUMS.format("the particle filter"))
    problem = bind(layout, joint=True)
    proposal = Proposal(guided, guide(problem) if guided and can_look_ahead(layout) else None, patient=True)
    value, fault, death = _filter(
        problem, root_stream(key), batch_subjects(layout), whole_number(particles, "particles", 1), proposal
    )
    value = unless_faulty(layout, value, fault)
    if not is_traced(death) and (entry := decode(int(death))[1]):
        warnings.warn(
            f"all particles failed at {describe_entry(layout, entry)}; use more particles, or check that it is "
            "possible",
            stacklevel=2,
        )
    return value
