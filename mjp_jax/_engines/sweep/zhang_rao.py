"""Zhang and Rao's (2021) update of the rates and the path of one finite process, with the skeleton summed out.

The grid is uniformized at the sum of the two largest exit rates, which is symmetric in the current and the proposed
rates. So swapping them is accepted on the ratio of the two forward filters' likelihoods.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._backend.fusion import Tree
from ..problem.arrays import Lanes, Problem, Virtual
from ..problem.paths import Paths
from ..problem.rates import TableRates
from ..status import Capacity, Status
from .blanket import Blanket
from .conditional import Conditional
from .gibbs import path_from_skeleton
from .grid import build_grid
from .log_filter import backward_sample, forward_filter

# A proposal is refused outright if it is this much faster or slower, and the grid is large. The test is symmetric.
_WILD_RATIO, _HARMLESS_POINTS = 4, 1000


def _pick(condition: Bool[Array, ""], first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)


def _fastest(problem: Problem) -> Float[Array, ""]:
    rates = problem.families[0].rates
    assert isinstance(rates, TableRates)
    return rates.table.totals.max()


def swap_rates(
    current: Problem,
    proposed: Problem,
    log_prior_ratio: Float[Array, ""],
    uniform: Float[Array, ""],
    batches: list[tuple[Paths, Lanes, Capacity]],
) -> tuple[Float[Array, ""], Bool[Array, ""], list[tuple[Paths, Status]]]:
    """The log ratio, the decision, and new paths under whichever rates are kept."""
    duration = current.ruler.to_elapsed(current.end).max()
    old, new = (_fastest(problem) + 1 / duration for problem in (current, proposed))
    tame = (jnp.maximum(old, new) <= _WILD_RATIO * jnp.minimum(old, new)) | ((old + new) * duration <= _HARMLESS_POINTS)
    tame &= (proposed.fault == 0) & jnp.isfinite(log_prior_ratio)
    proposed, rate = _pick(tame, proposed, current), old + jnp.where(tame, new, old)
    virtual = Virtual(-jnp.ones(1), rate[None], jnp.zeros(1), jnp.zeros(1))
    problems = [eqx.tree_at(lambda problem: problem.virtual, problem, virtual) for problem in (proposed, current)]
    view = jax.tree.map(lambda leaf: leaf[0], current.everyone.groups[0])

    grids = [
        build_grid(Blanket(problems[1], view), paths, lanes.branch(0), capacity.pieces)
        for paths, lanes, capacity in batches
    ]
    filters = [
        [
            forward_filter(Conditional(Blanket(problem, view), paths, lanes.subject, grid), products=True)
            for problem in problems
        ]
        for (paths, lanes, _), grid in zip(batches, grids, strict=True)
    ]
    log_ratio = log_prior_ratio + sum((new.log_evidence - old.log_evidence).sum() for new, old in filters)
    log_ratio = jnp.where(tame, log_ratio, -jnp.inf)
    accepted = jnp.log(uniform) <= log_ratio

    blanket, results = Blanket(_pick(accepted, *problems), view), []
    for (paths, lanes, _), grid, pair in zip(batches, grids, filters, strict=True):
        skeleton = backward_sample(
            Conditional(blanket, paths, lanes.subject, grid), _pick(accepted, *pair), lanes.stream.branch(1)
        )
        path = Paths(*(part[None] for part in path_from_skeleton(grid, skeleton, paths)))
        results.append((path, Status.of(grid.fault, path.jumps, grid.needed)))
    return log_ratio, accepted, results
