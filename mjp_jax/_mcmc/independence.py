"""Metropolis-Hastings with independent proposals (Tierney 1994), and a Hamiltonian trajectory if too many fail.

The proposal is a mixture around the modes and along the tails, which importance sampling improves (Cappé et al. 2008).
Proposals do not depend on the chains, so the density is evaluated at those of many sweeps at once. Nothing is tuned
after warm-up.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend.compiling import jit_arrays
from .approximation import Mixture, SkewedNormal
from .density import OUT_OF_RANGE, Density, without_faults
from .hamiltonian import Trajectory
from .modes import Point
from .tails import find_tails

_PILOT_DRAWS, _PILOT_ROUNDS = 600, 4
# The number of tries aims at this correlation time, in sweeps; at the second, if the density is costly.
_CORRELATION_TIMES, _COSTLY_WORK = (1.1, 1.4), 10_000
_LIGHTNESS, _MUCH_WORK = 5.0, 1000
_MOST_TRIES, _FEW_TRIES = 32, 5
# Proposals at the mode, and in a tail as heavy as the mode, for each one from the fitted component.
_MODE_SHARE, _TAIL_SHARE = 0.05, 0.3
_ACCEPTANCE, _FIRST_STEP, _MOST_STEPS = 0.88, 0.4, 64
_DURATIONS = (1.0, 3.0)  # of a trajectory; a standard normal is crossed in pi
_REFITS = (0.2, 0.45, 0.8)  # as shares of warm-up
_SETTLING_SWEEPS = 20  # of independent proposals, after which a start is forgotten
_DECISIONS_AT_ONCE = 256

Stats = dict[str, np.ndarray]


class State(NamedTuple):
    """All arrays, so that a checkpoint can hold it."""

    position: Float[np.ndarray, "chain size"]
    log_density: Float[np.ndarray, " chain"]
    proposal: Mixture  # whose first component gives the trajectories their coordinates
    tries: np.ndarray  # independent proposals in a sweep
    step: np.ndarray  # of a trajectory; 0 if there is none
    history: Float[np.ndarray, "sweep chain size"]  # of warm-up, until it ends
    out_of_range: np.ndarray  # proposals after warm-up, near the posterior, that made no model
    tails_end: np.ndarray

    @staticmethod
    def blank() -> "State":
        proposal = Mixture._make([SkewedNormal._make([0] * len(SkewedNormal._fields)), 0, np.array(1.0)])
        return State._make([0, 0, proposal, 0, 0, 0, np.array(0), np.array(True)])

    @property
    def method(self) -> str:
        independent = f"Metropolis-Hastings with {int(self.tries)} independent proposal{'s' * int(self.tries > 1)}"
        return "Hamiltonian Monte Carlo and " * int(self.step > 0) + independent + " a draw"


class _ImportanceSample(NamedTuple):
    proposal: Mixture
    positions: Float[np.ndarray, "count size"]
    values: Float[np.ndarray, " count"]
    weights: Float[np.ndarray, " count"]
    log_mass: float

    @staticmethod
    def of(density: Density, proposal: Mixture, mode: Point, random: np.random.Generator) -> "_ImportanceSample":
        positions = proposal.draw(random, max(_PILOT_DRAWS, 20 * density.size))
        positions[0] = mode.position  # so that some weight is positive
        values = density.values(positions)
        total = np.logaddexp.reduce(logs := values - proposal.log_density(positions))
        return _ImportanceSample(proposal, positions, values, np.exp(logs - total), total - math.log(len(values)))

    def tries(self, proposal: Mixture, aim: float) -> int:
        """Of this proposal or another, for that correlation time; over _MOST_TRIES if too many are needed."""
        kept = self.weights > 1e-100
        ratios = np.exp(proposal.log_density(self.positions[kept]) - self.values[kept] + self.log_mass)
        weights, ratios = self.weights[kept][np.argsort(ratios)], np.sort(ratios)
        leaving = np.cumsum(weights * ratios) + ratios * (1 - np.cumsum(weights))
        staying = (1 - leaving.clip(1e-9, 1)) ** np.arange(1, _MOST_TRIES + 1)[:, None]
        return 1 + int((((1 + staying) / (1 - staying)) @ weights > aim).sum())


def set_up(density: Density, modes: list[Point], chains: int, random: np.random.Generator) -> State:
    found, aim = [find_tails(density, mode) for mode in modes], _CORRELATION_TIMES[density.work > _COSTLY_WORK]
    tails = [point for points, _ in found for point in points]
    # Flattened, since a normal's mass is a rough guess.
    at_modes, in_tails = (np.exp([(each.log_mass - modes[0].log_mass) / 2 for each in own]) for own in (modes, tails))
    at_modes *= (_MODE_SHARE if len(modes) == 1 else 1) / at_modes.sum()
    in_tails *= _TAIL_SHARE / max(np.sqrt(in_tails.sum()), 1)
    shares, others = np.concatenate([[1], at_modes, in_tails]), [each.normal for each in (*modes, *tails)]

    def pilot(fitted: SkewedNormal) -> _ImportanceSample:
        return _ImportanceSample.of(density, Mixture.of([fitted, *others], shares), modes[0], random)

    def tries_by_pilots() -> int:
        return max(each.tries(each.proposal, aim) for each in pilots[-2:])  # one pilot may have missed a tail

    pilots = [pilot(others[0])]
    while len(pilots) < _PILOT_ROUNDS and (len(pilots) < 2 or tries_by_pilots() > _FEW_TRIES):
        # The heaviest weights are capped, or a few draws would decide the fit.
        capped = [np.minimum(each.weights, 1 / math.sqrt(len(each.weights))) for each in pilots]
        weights = np.concatenate([each * each.sum() / (each**2).sum() for each in capped])
        positions = np.concatenate([each.positions for each in pilots])
        pilots.append(pilot(others[0].refitted(positions, weights, weights.sum())))
    last, proposal, tries = pilots[-1], pilots[-1].proposal, tries_by_pilots()
    # Much data make a posterior nearly normal, and its density dear.
    for lighter in (each.proposal._replace(lightness=np.array(_LIGHTNESS)) for each in (last, pilots[0])):
        if density.work > _MUCH_WORK and (fewer := max(each.tries(lighter, aim) for each in pilots)) < tries:
            proposal, tries = lighter, fewer
    chosen = random.choice(len(last.weights), chains, p=np.sqrt(last.weights) / np.sqrt(last.weights).sum())
    tries, step = (_FEW_TRIES, _FIRST_STEP) if tries > _MOST_TRIES else (tries, 0.0)
    rest = tries, step, np.zeros((0, chains, density.size)), 0, all(ends for _, ends in found)
    return State(last.positions[chosen], last.values[chosen], proposal, *map(np.array, rest))


@jit_arrays
def _decide(
    weight: Float[Array, " chain"], proposed: Float[Array, "tries chain"], log_uniforms: Float[Array, "tries chain"]
) -> Int[Array, "tries chain"]:
    """Which proposals are accepted, in turn. A weight is the log ratio of the posterior to the proposal's density."""

    def consider(held: Array, proposal: tuple[Array, Array]) -> tuple[Array, Array]:
        accepted = proposal[1] < proposal[0] - held
        return jnp.where(accepted, proposal[0], held), accepted

    return lax.scan(consider, weight, (proposed, log_uniforms))[1]


def _metropolis(log_weights: Float[np.ndarray, "1+tries chain"], random: np.random.Generator) -> np.ndarray:
    """The row that each chain holds after each row. Pieces of one size compile once."""
    log_weights, chain = log_weights - log_weights[0].max(), np.arange(log_weights.shape[1])
    held = np.zeros(log_weights.shape, int)
    for first in range(1, len(log_weights), _DECISIONS_AT_ONCE):
        rows = np.minimum(first + np.arange(_DECISIONS_AT_ONCE), len(held) - 1)
        log_uniforms = -random.standard_exponential((len(rows), len(chain)))
        accepted = np.asarray(_decide(log_weights[held[first - 1], chain], log_weights[rows], log_uniforms))
        newest = np.maximum.accumulate(np.where(accepted, rows[:, None], held[first - 1]))
        held[first : first + len(rows)] = newest[: len(held) - first]
    return held


def _judge(density: Density, proposal: Mixture, positions: np.ndarray, values: np.ndarray) -> tuple[int, np.ndarray]:
    """A fault near the posterior is an error, and one far out a divergence. Counts the positions out of range."""
    is_faulty, is_near = ~(values < np.inf), np.zeros(len(values), bool)
    if (suspects := is_faulty | np.isclose(values, OUT_OF_RANGE)).any():
        reach = density.size + 4 * math.sqrt(2 * density.size) + 8  # as far as thousands of a normal's draws get
        is_near[suspects] = proposal.distances(positions[suspects]).min(0) < reach
    if (is_faulty & is_near).any():
        density.explain(positions[np.argmax(is_faulty & is_near)])
    return int((is_near & ~is_faulty).sum()), is_faulty


def _propose(
    density: Density, state: State, sweeps: int, tries: int, random: np.random.Generator, *, is_kept: bool
) -> tuple[State, Float[np.ndarray, "sweep chain size"], Stats]:
    chains, proposed = len(state.position), state.proposal.draw(random, sweeps * tries * len(state.position))
    raw = density.raw_values(proposed)
    out_of_range, is_faulty = _judge(density, state.proposal, proposed, raw) if is_kept else (0, ~(raw < np.inf))
    positions, values = np.vstack([state.position, proposed]), np.append(state.log_density, without_faults(raw))
    held = _metropolis((values - state.proposal.log_density(positions)).reshape(-1, chains), random)
    kept, by_try = held[tries::tries] * chains + np.arange(chains), (sweeps, tries, chains)
    stats = {
        "acceptance_rate": (np.diff(held, axis=0) > 0).reshape(by_try).mean(1),
        "diverging": is_faulty.reshape(by_try).any(1),
    }
    state = state._replace(position=positions[kept[-1]], log_density=values[kept[-1]])
    return state._replace(out_of_range=state.out_of_range + out_of_range), positions[kept], stats


def _follow_trajectories(density: Density, state: State, random: np.random.Generator) -> tuple[State, Stats]:
    # Steps of several lengths get through narrow places, and trajectories of several lengths never go full circle.
    (chains, size), frame = state.position.shape, state.proposal.components.at(0)
    step = state.step * random.uniform(0.5, 1.2, chains)
    steps = np.minimum(np.ceil(random.uniform(*_DURATIONS, chains) / step), _MOST_STEPS).astype(int)
    momenta, log_uniforms = random.standard_normal((chains, size)), -random.standard_exponential(chains)
    moved = density.transitions(
        frame, Trajectory._make([frame.standard(state.position), momenta, step, steps, log_uniforms])
    )
    state = state._replace(
        position=np.where(moved.accepted[:, None], moved.position, state.position),
        log_density=np.where(moved.accepted, moved.log_density, state.log_density),
    )
    return state, {"acceptance_rate": moved.acceptance.astype(float), "diverging": moved.divergent}


def draw(
    density: Density, state: State, sweeps: int, random: np.random.Generator
) -> tuple[State, Float[np.ndarray, "sweep chain size"], Stats]:
    if state.step == 0:
        return _propose(density, state, sweeps, int(state.tries), random, is_kept=True)
    positions, stats = [], []
    for _ in range(sweeps):
        state = _propose(density, state, 1, int(state.tries), random, is_kept=True)[0]
        state, own = _follow_trajectories(density, state, random)
        positions.append(state.position)
        stats.append(own)
    return state, np.array(positions), {name: np.array([own[name] for own in stats]) for name in stats[0]}


def warm_up(density: Density, state: State, first: int, sweeps: int, warmup: int, random: np.random.Generator) -> State:
    """Without trajectories there is nothing to tune, so only the first sweeps are made."""
    if state.step == 0:
        sweeps = min(sweeps, _SETTLING_SWEEPS - first)
        return _propose(density, state, sweeps, int(state.tries), random, is_kept=False)[0] if sweeps > 0 else state
    for _ in range(sweeps):
        state = _propose(density, state, 1, 1, random, is_kept=False)[0]
        state = _tuned(*_follow_trajectories(density, state, random), warmup)
    return state


def _tuned(state: State, stats: Stats, warmup: int) -> State:
    history, refits = np.concatenate([state.history, state.position[None]]), [int(warmup * each) for each in _REFITS]
    since = len(history) - max(each for each in (0, *refits) if each < len(history))
    step = state.step * np.exp((stats["acceptance_rate"].mean() - _ACCEPTANCE) * 2 / (since + 2) ** 0.6)
    proposal = state.proposal
    if len(history) in refits and len(history) >= 10:
        recent = history[len(history) // 4 :].reshape(-1, history.shape[-1])
        first, *others = map(proposal.components.at, range(len(proposal.shares)))
        proposal = Mixture.of([first.refitted(recent, np.ones(len(recent)), len(recent) / 3), *others], *proposal[1:])
    return state._replace(step=np.minimum(step, 1.0), proposal=proposal, history=history[: len(history) % warmup])
