"""Problems for each engine, with some posterior probabilities that are known exactly."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import stats

from .. import examples
from .._api.marginals import state_probabilities
from .._methods.method import Method
from .._methods.paths.conditional_smc import ConditionalSMC
from .._methods.paths.direct import Direct
from .._methods.paths.ffbs import FFBS
from .._methods.paths.pgas import PGAS
from .._results.posterior import Posterior
from .._spec.evidence import AnyEvidence, Exact
from .._spec.models.counts import ReactionNetwork
from .._spec.models.network import CTBN, Model

T_MAX, TIMES = 5.0, (1.5, 4.5)
_ARRIVAL, _DEATH, _COUNTS = 20.0, 0.5, (30, 38, 45, 36, 41, 33)  # one count at each whole time


class Workload(NamedTuple):
    description: str
    model: Model
    evidence: AnyEvidence
    method: Method
    events: Callable[[Posterior], Bool[np.ndarray, "chain draw events"]]  # of the states at TIMES
    exact: Float[np.ndarray, " events"]  # their probabilities


def _chain(nodes: int, states: int, observed: int, method: Method) -> Workload:
    """Only the first nodes are observed, so the rest tell nothing of them, and they can be solved on their own."""
    head = examples.chain(observed, states, T_MAX)
    exact = state_probabilities(head.model, head.evidence, T_MAX, at=TIMES)
    return Workload(
        f"a chain of {nodes} nodes of {states} states, {observed} of them observed",
        examples.chain(nodes, states, T_MAX).model,
        head.evidence,
        method,
        lambda posterior: np.concatenate([posterior.states[name] <= min(1, states - 2) for name in exact], -1),
        np.concatenate([each[:, : min(2, states - 1)].sum(1) for each in exact.values()]),
    )


def _propensities(counts: Int[Array, " 1"]) -> Float[Array, " 2"]:
    return jnp.array([_ARRIVAL, _DEATH * counts[0]])


def _transition(start: int, end: int, time: float) -> float:
    """The survivors are binomial, and the newcomers Poisson."""
    survival, survivors = np.exp(-_DEATH * time), np.arange(start + 1)
    newcomers = stats.poisson.pmf(end - survivors, _ARRIVAL / _DEATH * (1 - survival))
    return float(stats.binom.pmf(survivors, start, survival) @ newcomers)


def _immigration_and_death() -> Workload:
    def chance_of_at_most(level: int, time: float) -> float:
        (before, after), part = _COUNTS[int(time) : int(time) + 2], time % 1
        routes = (_transition(before, count, part) * _transition(count, after, 1 - part) for count in range(level + 1))
        return sum(routes) / _transition(before, after, 1)

    levels = [41, 37]
    return Workload(
        "immigration and death, counted exactly five times",
        CTBN({"count": ReactionNetwork([[1], [-1]], _propensities, _COUNTS[:1])}, {}),
        {"count": Exact(np.arange(1.0, len(_COUNTS)), np.array(_COUNTS)[1:, None])},
        ConditionalSMC(32),
        lambda posterior: posterior.states["count"][..., 0] <= levels,
        np.array(list(map(chance_of_at_most, levels, TIMES))),
    )


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "direct": functools.partial(_chain, 3, 10, 3, Direct()),
    "ffbs": functools.partial(_chain, 24, 2, 6, FFBS()),
    "pgas": functools.partial(_chain, 3, 50, 2, PGAS(5)),
    "filter": _immigration_and_death,
}
