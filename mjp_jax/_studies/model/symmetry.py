"""Hidden states that could swap names without a change in the likelihood are put in the order of their marker means.

Such swaps form a group. For each state in turn, we keep one swap for every state that can take its place while the
earlier ones stay: a chain of stabilisers (Sims 1970). Choosing the lowest mean at each link orders any position.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ..._arrays import HostOrTraced, namespace
from .multistate import MultiState

Order = Int[np.ndarray, " state"]  # the old state that takes each place


def _kinds(model: MultiState) -> Int[np.ndarray, "state state"]:
    """Numbers that a swap must keep: of each pair of states and, on the diagonal, of each state."""
    scheme, size = model.scheme, len(model.scheme.states)
    traits: list[list[list]] = [[[] for _ in range(size)] for _ in range(size)]
    for move, (origin, to) in enumerate(scheme.state_of[scheme.moves[:2]].T):
        sharing = (model.rate_of == model.rate_of[move]).sum()
        traits[origin][to] += [model.rate_of[move] < 0, sharing, f"{model.base_rates[move]:.12g}"]
    for (origin, to), effects in zip(scheme.transitions.T, model.covariates.effects.T, strict=True):
        traits[origin][to] += [own >= 0 and (model.covariates.effects == own).sum() for own in effects]
    for true, seen in scheme.mistakes.T:
        traits[true][seen].append("mistaken")
    named, (means, covariance) = scheme.stated[np.unique(model.points.code)], model.priors.moments()
    priors = [model.params(each)["marker_mean"] for each in (means, np.diag(covariance))]
    for state, place in enumerate(np.cumsum(model.measured) - 1):
        traits[state][state] += [*named[:, state], state in scheme.entries, state in scheme.recorded]
        traits[state][state] += [own[place] for own in priors] if model.measured[state] else []
    return np.unique([[repr(each) for each in row] for row in traits], return_inverse=True)[1].reshape(size, size)


def _orders(kinds: np.ndarray, begun: list[int]) -> Iterator[Order]:
    count = len(begun)
    if (kinds[np.ix_(begun, begun)] != kinds[:count, :count]).any():
        return
    if count == len(kinds):
        yield np.array(begun)
    for state in sorted(set(range(len(kinds))) - set(begun)):
        yield from _orders(kinds, [*begun, state])


def _sources(pairs: Int[np.ndarray, "2 pair"], order: np.ndarray) -> Int[np.ndarray, " pair"]:
    return (order[pairs][:, :, None] == pairs[:, None]).all(0).argmax(1)


def _renumbering(new: np.ndarray, old: np.ndarray) -> np.ndarray | None:
    """The old parameter that each new one is, if equal ones stay equal."""
    sources = np.zeros(new.max(initial=-1) + 1, int)
    sources[new[new >= 0]] = old[new >= 0]
    return sources if (sources[new[new >= 0]] == old[new >= 0]).all() else None


def _swap(model: MultiState, order: Order) -> Float[np.ndarray, "old new"] | None:
    """The linear map of positions that renames the states, if the constraints on rates and effects allow it."""
    scheme, effects = model.scheme, model.covariates.effects
    phases = scheme.first_phase[order][scheme.state_of] + np.arange(len(scheme.state_of))
    phases -= scheme.first_phase[scheme.state_of]
    measured = (np.cumsum(model.measured) - 1)[order][model.measured]
    sources = {
        "rate": _renumbering(model.rate_of, model.rate_of[_sources(scheme.moves[:2], phases)]),
        "effect": _renumbering(effects, effects[:, _sources(scheme.transitions, order)]),
        "mistake": _sources(scheme.mistakes, order) if scheme.mistakes.size else np.zeros(0, int),
        "marker_mean": measured,
        "marker_sd": measured,
    }
    if any(own is None for own in sources.values()):
        return None
    params = model.params(np.eye(len(model.names)))
    swapped = {
        name: own.reshape(len(own), -1)[:, sources[name]].reshape(own.shape)
        for name, own in params.items()
        if name in sources
    }
    if "initial" in params:
        logs = np.pad(params["initial"], ((0, 0), (1, 0)))[:, np.searchsorted(model.starts, order[model.starts])]
        swapped["initial"] = logs[:, 1:] - logs[:, :1]
    return np.asarray(model.position(swapped))


class Symmetry:
    def __init__(self, model: MultiState) -> None:
        self._links: list[tuple[int, Float[np.ndarray, "swap old new"]]] = []
        if not model.measured.any():
            return
        kinds, size = _kinds(model), len(model.scheme.states)
        means = model.params(np.arange(len(model.names)))["marker_mean"]
        for state, place in zip(np.flatnonzero(model.measured), means, strict=True):
            swaps = []
            for other in range(state, size):
                maps = (_swap(model, order) for order in _orders(kinds, [*range(state), other]))
                swaps.append(next((each for each in maps if each is not None), None))
            if len(found := [each for each in swaps if each is not None]) > 1:
                self._links.append((int(place), np.array(found)))

    def ordered(self, positions: Float[HostOrTraced, "... size"]) -> Float[HostOrTraced, "... size"]:
        xp = namespace(positions)
        for place, swaps in self._links:
            precision: dict = {} if xp is np else {"precision": "highest"}
            choices = xp.einsum("...i,sij->...sj", positions, swaps, **precision)
            positions = xp.take_along_axis(choices, choices[..., place].argmin(-1)[..., None, None], -2)[..., 0, :]
        return positions
