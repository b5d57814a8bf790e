"""The three experiments of Miasojedow and Niemiro's paper, and the Eyam plague.

    model, evidence, t_max, truth = mjp_jax.examples.toy()

Simulated data come from NumPy's legacy generator, whose numbers never change.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from ._arrays import whole_number
from ._spec.evidence import AnyEvidence, Exact, Noisy, ObservedPath
from ._spec.models.counts import ReactionNetwork
from ._spec.models.finite import MJP
from ._spec.models.network import CTBN, Model
from ._spec.path import Path

__all__ = ["Example", "chain", "eyam", "lotka_volterra", "toy"]


class Example(NamedTuple):
    """The arguments of `sample`, and the true path if the evidence was simulated."""

    model: Model
    evidence: AnyEvidence
    t_max: float
    truth: dict[str, Path] | None  # the path behind simulated evidence


def _simulated(seed: int, start: Mapping[str, int | list[int]], moves: Callable, t_max: float) -> dict[str, Path]:
    """`moves(state)` lists (rate, node, new state)."""
    generator, now, state = np.random.RandomState(seed), 0.0, dict(start)
    history = {name: [(0.0, value)] for name, value in start.items()}
    while True:
        options = moves(state)
        rates = np.array([option[0] for option in options])
        now += generator.exponential(1 / rates.sum())
        if now >= t_max:
            return {
                name: Path.from_jumps([row[0] for row in rows], [row[1] for row in rows], t_max)
                for name, rows in history.items()
            }
        _, name, value = options[generator.choice(len(options), p=rates / rates.sum())]
        state[name] = value
        history[name].append((now, value))


def toy() -> Example:
    """A hidden X flips at rate 10. Y is seen throughout, and flips at rate 10 or 100 as X is 0 or 1.

    Examples:
        >>> model, evidence, t_max, truth = mjp.examples.toy()
    """
    flip = np.array([[0.0, 1.0], [1.0, 0.0]])
    model = CTBN({"X": MJP(10 * flip, 0), "Y": MJP([10 * flip, 100 * flip], 0)}, {"Y": ["X"]})
    truth = _simulated(
        1, {"X": 0, "Y": 0}, lambda s: [(10, "X", 1 - s["X"]), (100 if s["X"] else 10, "Y", 1 - s["Y"])], 1.0
    )
    times, states = np.asarray(truth["Y"].times), np.asarray(truth["Y"].states)
    evidence = {"X": Exact([0, 1], truth["X"].state_at([0, 1])), "Y": ObservedPath(times[:-1], states[:-1])}
    return Example(model, evidence, 1.0, truth)


def chain(nodes: int = 3, states: int = 2, t_max: float = 5.0) -> Example:
    """X1 -> X2 -> ...: the head tends to count upward, and each other node to copy its parent. All go from 0 to 1.

    Args:
        nodes: how many.
        states: of each node.
        t_max: the end of the interval.

    Examples:
        >>> model, evidence, t_max, _ = mjp.examples.chain(nodes=5)
    """
    nodes, states = whole_number(nodes, "nodes", 1), whole_number(states, "states", 2)
    parent, source, target = np.ogrid[:states, :states, :states]
    other = 1 / (states - 2) if states > 2 else 0.0
    head = np.where(target == (source + 1) % states, 0.5 if states > 2 else 1.0, other / 2)[0]
    rest = np.where(source == parent, 1 / (states - 1), np.where(target == parent, 1.0 if states > 2 else 2.0, other))
    off_diagonal = 1 - np.eye(states)
    follower, names = MJP(rest * off_diagonal, 0), [f"X{number}" for number in range(1, nodes + 1)]
    models = dict.fromkeys(names, follower) | {"X1": MJP(head * off_diagonal, 0)}
    model = CTBN(models, {child: [parent] for parent, child in itertools.pairwise(names)})
    return Example(model, dict.fromkeys(names, Exact([t_max], [1])), t_max, None)


def _prey_rates(prey: Int[Array, " 1"], predators: Int[Array, " 1"]) -> Float[Array, " 2"]:
    return jnp.array([5e-4 * prey[0], 1e-4 * prey[0] * predators[0]])


def _predator_rates(predators: Int[Array, " 1"], prey: Int[Array, " 1"]) -> Float[Array, " 2"]:
    return jnp.array([1e-4 * prey[0] * predators[0], 5e-4 * predators[0]])


def _count_error(seen: Int[Array, ""], count: Int[Array, " 1"]) -> Float[Array, ""]:
    """-log(2 ** distance + 1e-6), without overflow."""
    log_power = jnp.abs(count[0] - seen) * np.log(2)
    return -log_power - jnp.log1p(1e-6 * jnp.exp(-log_power))


def lotka_volterra() -> Example:
    """Prey and predators on [0, 3000], counted with error every 100 up to 1500, and forecast from there.

    Examples:
        >>> model, evidence, t_max, truth = mjp.examples.lotka_volterra()
    """
    birth_and_death = [[1], [-1]]
    nodes = {
        "prey": ReactionNetwork(birth_and_death, _prey_rates, [19]),
        "predator": ReactionNetwork(birth_and_death, _predator_rates, [7]),
    }
    model = CTBN(nodes, {"prey": ["predator"], "predator": ["prey"]})

    def moves(state: dict[str, list[int]]) -> list:
        (x,), (y,) = state["prey"], state["predator"]
        return [
            (5e-4 * x, "prey", [x + 1]),
            (1e-4 * x * y, "prey", [x - 1]),
            (1e-4 * x * y, "predator", [y + 1]),
            (5e-4 * y, "predator", [y - 1]),
        ]

    truth, times = _simulated(1, {"prey": [19], "predator": [7]}, moves, 3000.0), np.arange(100.0, 1501.0, 100.0)
    generator, errors = np.random.RandomState(2), np.arange(-30, 31)
    weights = 1 / (2.0 ** np.abs(errors) + 1e-6)
    counted = {
        name: np.asarray(path.state_at(times))[:, 0] + generator.choice(errors, len(times), p=weights / weights.sum())
        for name, path in truth.items()
    }
    return Example(model, {name: Noisy(times, values, _count_error) for name, values in counted.items()}, 3000.0, truth)


def _sir_rates(infection: Float[Array, ""], removal: Float[Array, ""], counts: Int[Array, " 2"]) -> Float[Array, " 2"]:
    susceptible, infected = counts
    return jnp.array([infection * susceptible * infected, removal * infected])


def eyam(infection: Array | float = 0.0196, removal: Array | float = 3.204) -> Example:
    """The plague at Eyam in 1666: susceptible and infected villagers, by month (Raggett 1982).

    Args:
        infection, removal: the two rate constants.

    Examples:
        >>> model, evidence, t_max, _ = mjp.examples.eyam()
    """
    times = [0, 0.5, 1, 1.5, 2, 2.5, 3, 4]
    counts = [[254, 7], [235, 14], [201, 22], [153, 29], [121, 20], [110, 8], [97, 8], [83, 0]]
    model = ReactionNetwork(
        [[-1, 1], [0, -1]], Partial(_sir_rates, jnp.asarray(infection, float), jnp.asarray(removal, float)), counts[0]
    )
    return Example(model, Exact(times, counts), 4.0, None)
