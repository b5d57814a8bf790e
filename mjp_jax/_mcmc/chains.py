"""The chains: their set-up from the modes, one sweep, and warm-up. Nothing is tuned after warm-up."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .approximation import Mixture, SkewedNormal
from .density import Density, metropolis
from .modes import Mode

_PILOT_DRAWS, _PILOT_ROUNDS = 600, 4
_CORRELATION_TIME = 1.1  # in sweeps, that the number of tries aims at
_MOST_TRIES, _FEW_TRIES = 32, 5
_MODE_SHARE, _TAIL_SHARE = 0.05, 0.2  # of proposals from the normal at the mode and from a tail, to 1 from the shape
_DEEPEST_TAIL = 12.0  # in log density
_ACCEPTANCE, _FIRST_STEP, _MOST_STEPS = 0.88, 0.4, 64
_DURATIONS = (1.0, 3.0)  # of a trajectory; a standard normal is crossed in pi
_REFITS = (0.2, 0.45, 0.8)  # as shares of warm-up

Stats = dict[str, np.ndarray]


class State(NamedTuple):
    """All arrays, so that a checkpoint can hold it."""

    position: Float[np.ndarray, "chain size"]
    log_density: Float[np.ndarray, " chain"]
    proposal: Mixture  # whose first shape is that of the trajectories
    tries: np.ndarray  # independent proposals in a sweep
    step: np.ndarray  # of a trajectory; 0 if there is none
    history: Float[np.ndarray, "sweep chain size"]  # of warm-up, until it ends

    @property
    def method(self) -> str:
        independent = f"Metropolis-Hastings with {int(self.tries)} independent proposal{'s' * int(self.tries > 1)}"
        return "Hamiltonian Monte Carlo and " * int(self.step > 0) + independent + " a draw"


class _Pilot(NamedTuple):
    """An importance sample."""

    proposal: Mixture
    positions: Float[np.ndarray, "count size"]
    values: Float[np.ndarray, " count"]
    weights: Float[np.ndarray, " count"]

    @staticmethod
    def of(density: Density, proposal: Mixture, random: np.random.Generator) -> "_Pilot":
        positions = proposal.draw(random, max(_PILOT_DRAWS, 20 * density.size))
        values = density.values(positions)
        logs = values - proposal.log_density(positions)
        return _Pilot(proposal, positions, values, np.exp(logs - np.logaddexp.reduce(logs)))

    @property
    def worth(self) -> float:
        return 1 / (self.weights**2).sum()

    def tries(self) -> int:
        """Enough that a chain seldom stays where it is, even at the heaviest weights; over _MOST_TRIES if too many."""
        weights = np.sort(self.weights[self.weights > 0])
        leaving = (np.cumsum(weights) / weights + np.arange(len(weights))[::-1]) / len(self.weights)
        staying = (1 - leaving) ** np.arange(1, _MOST_TRIES + 1)[:, None]
        return 1 + int((((1 + staying) / (1 - staying)) @ weights > _CORRELATION_TIME).sum())


def _long_tails(density: Density, mode: Mode, prior_sds: np.ndarray) -> list[tuple[int, float, float]]:
    """A place, a centre and a scale for each side of a parameter on which the likelihood levels off.

    A rate that may well be 0 has such a tail. No curvature shows it, and a chain that reached it would stay.
    """
    size, shape = density.size, mode.shape
    shifts = np.tile(prior_sds, 2) * np.repeat([-1, 1], size)
    places = np.tile(np.arange(size), 2)
    heights = density.values(shape.centre + np.eye(size)[places] * shifts[:, None]) - mode.height
    # Where the prior is not much wider than the posterior, the proposal's own tails reach that far.
    long = (heights > -_DEEPEST_TAIL) & (heights > -((shifts / shape.scale[places]) ** 2) / 2 + 1)
    centres = shape.centre[places] + shifts
    return list(zip(places[long], centres[long], 0.75 * np.abs(shifts[long]), strict=True))


def set_up(
    density: Density, modes: list[Mode], prior_sds: np.ndarray, chains: int, random: np.random.Generator
) -> State:
    tails, masses = _long_tails(density, modes[0], prior_sds), np.array([mode.log_mass for mode in modes])
    at_modes = np.exp((masses - masses.max()) / 2)  # flattened, since a normal's mass is a rough guess
    at_modes *= (_MODE_SHARE if len(modes) == 1 else 1) / at_modes.sum()
    shares = np.concatenate([[1], at_modes, np.full(len(tails), _TAIL_SHARE / math.sqrt(len(tails) or 1))])

    def pilot(shape: SkewedNormal) -> _Pilot:
        shapes = [shape, *(mode.shape for mode in modes), *(shape.freed(*tail) for tail in tails)]
        return _Pilot.of(density, Mixture.of(shapes, shares), random)

    pilots = [pilot(modes[0].shape)]
    while len(pilots) < _PILOT_ROUNDS and (len(pilots) < 2 or max(each.tries() for each in pilots[-2:]) > _FEW_TRIES):
        # The heaviest weights are capped, or a few draws would decide the shape.
        capped = [np.minimum(each.weights, 1 / math.sqrt(len(each.weights))) for each in pilots]
        weights = np.concatenate([each * each.sum() / (each**2).sum() for each in capped])
        positions = np.concatenate([each.positions for each in pilots])
        pilots.append(pilot(modes[0].shape.refitted(positions, weights, weights.sum())))
    last, tries = pilots[-1], max(each.tries() for each in pilots[-2:])  # one pilot may have missed a tail
    chosen = random.choice(len(last.weights), chains, p=np.sqrt(last.weights) / np.sqrt(last.weights).sum())
    tries, step = (_FEW_TRIES, _FIRST_STEP) if tries > _MOST_TRIES else (tries, 0.0)
    history = np.zeros((0, chains, density.size))
    return State(last.positions[chosen], last.values[chosen], last.proposal, np.array(tries), np.array(step), history)


def sweep(density: Density, state: State, tries: int, random: np.random.Generator) -> tuple[State, Stats]:
    (chains, size), proposal = state.position.shape, state.proposal
    proposed = proposal.draw(random, tries * chains)
    positions, values = np.vstack([state.position, proposed]), np.append(state.log_density, density.values(proposed))
    log_weights = (values - proposal.log_density(positions)).reshape(-1, chains)
    held, acceptance = metropolis(log_weights, -random.standard_exponential((tries, chains)))
    kept = held * chains + np.arange(chains)
    state = state._replace(position=positions[kept], log_density=values[kept])
    if state.step == 0:
        return state, {"acceptance_rate": acceptance, "diverging": np.zeros(chains, bool)}
    # Steps of several lengths get through narrow places, and trajectories of several lengths never go full circle.
    shape, step = proposal.shapes.at(0), state.step * random.uniform(0.5, 1.2, chains)
    steps = np.minimum(np.ceil(random.uniform(*_DURATIONS, chains) / step), _MOST_STEPS).astype(int)
    momenta, log_uniforms = random.standard_normal((chains, size)), -random.standard_exponential(chains)
    moved = density.hamiltonian(shape, shape.standard(state.position), momenta, step, steps, log_uniforms)
    state = state._replace(position=moved.position, log_density=moved.log_density)
    return state, {"acceptance_rate": moved.acceptance, "diverging": moved.divergent}


def warm_up(density: Density, state: State, warmup: int, random: np.random.Generator) -> State:
    """One sweep of warm-up, which tunes the trajectories if there are any."""
    state, stats = sweep(density, state, 1, random)
    if state.step == 0:
        return state
    history, refits = np.concatenate([state.history, state.position[None]]), [int(warmup * each) for each in _REFITS]
    since = len(history) - max(each for each in (0, *refits) if each < len(history))
    step = state.step * np.exp((stats["acceptance_rate"].mean() - _ACCEPTANCE) * 2 / (since + 2) ** 0.6)
    shapes = [state.proposal.shapes.at(index) for index in range(len(state.proposal.shares))]
    if len(history) in refits and len(history) >= 10:
        recent = history[len(history) // 4 :].reshape(-1, density.size)
        shapes[0] = shapes[0].refitted(recent, np.ones(len(recent)), len(recent) / 3)
    proposal = Mixture.of(shapes, state.proposal.shares)
    return state._replace(step=np.minimum(step, 1.0), proposal=proposal, history=history[: len(history) % warmup])
