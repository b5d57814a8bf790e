"""Independent Gamma priors on rates, and what they make of a tally.

A tally is a table [*setting of the parents, from, to] with the number of jumps off the diagonal, and the time spent in
the state on it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import HostOrTraced, Numbers, as_floats, namespace
from .._spec.trajectories import UNSEEN, Track, Trajectories

ByNode = Numbers | Mapping[str, Numbers]
Tally = Float[ArrayLike, "*setting states states"]

_STIRLING_FROM = 20.0


class Gamma(NamedTuple):
    """A shape of 0 marks a jump that cannot happen, as on the diagonal."""

    shape: HostOrTraced  # [..., from, to]
    rate: HostOrTraced

    def given(self, tally: HostOrTraced) -> "Gamma":
        xp = namespace(tally)
        time = xp.diagonal(tally, axis1=-2, axis2=-1)[..., None]
        return Gamma(xp.where(self.shape > 0, self.shape + tally, 0), self.rate + time)

    @property
    def mean(self) -> HostOrTraced:
        return self.shape / self.rate


def _log_integral(law: Gamma, reference: HostOrTraced) -> HostOrTraced:
    """The logarithm of the integral over q of q^(shape - 1) exp(-rate q), less that integrand's at the reference."""
    from scipy.special import gammaln

    xp = namespace(law, reference)
    shape = xp.where(law.shape > 0, law.shape, 1)
    small, large = xp.minimum(shape, _STIRLING_FROM), xp.maximum(shape, _STIRLING_FROM)
    exact = (gammaln if xp is np else jax.lax.lgamma)(small) - small * xp.log(small) + small
    series = 0.5 * xp.log(2 * np.pi / large) + (1 - 1 / (30 * large * large)) / (12 * large)
    ratio = xp.where(law.shape > 0, reference * law.rate / shape, 1)
    return xp.where(shape < _STIRLING_FROM, exact, series) + shape * (ratio - 1 - xp.log(ratio))


def log_evidence(prior: Gamma, tally: Tally, reference: HostOrTraced) -> HostOrTraced:
    """For each setting, the log of the marginal likelihood over the likelihood at the `reference` rates.

    The latter adds up to the same for all sets of parents. Dividing by it leaves no large terms to cancel in float32.
    """
    return (_log_integral(prior.given(tally), reference) - _log_integral(prior, reference)).sum((-2, -1))


def _changes_and_time(track: Track, t_max: np.ndarray, size: int) -> Float[np.ndarray, "2 states"]:
    """By state: from the stretches, or else from each sighting to the next."""
    seen = track.state != UNSEEN
    if track.is_jump.any() or seen.all():
        changes, time = np.roll(track.is_jump, -1)[seen], (track.until(t_max) - track.time)[seen]
    else:
        sightings = Track(*(column[seen] for column in track))
        followed = ~np.roll(sightings.is_first, -1)
        changes = followed & (np.roll(sightings.state, -1) != sightings.state)
        time = np.where(followed, np.roll(sightings.time, -1), track.until(t_max)[seen]) - sightings.time
    return np.array([np.bincount(track.state[seen], weights, size) for weights in (changes, time)])


def crude_exit_rates(data: Trajectories) -> list[Float[np.ndarray, " states"]]:
    """Changes over time in each state. A state that is never left takes its node's rate, or else the network's."""
    tables = [_changes_and_time(track, data.t_max, size) for track, size in zip(data._tracks, data._sizes, strict=True)]
    changes, time = np.concatenate(tables, 1).sum(1)
    overall = max(changes, 1) / (time or (data.t_max - data.t_min).sum())
    rates = []
    for changes, time in tables:
        of_node = changes.sum() / time.sum() if changes.any() else overall
        rates.append(np.divide(changes, time, out=np.full(len(time), of_node), where=changes > 0))
    return rates


def _of_node(given: ByNode | None, data: Trajectories, node: str, option: str) -> np.ndarray | None:
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in data.states]:
            raise ValueError(f"{option} names the unknown node {unknown[0]!r}; the nodes are {list(data.nodes)}")
        given = given.get(node)
    if given is None:
        return None
    values, size = as_floats(given, option), len(data.states[node])
    if values.shape not in ((), (size, size)):
        raise ValueError(f"{option} of node {node!r} must be a number or {size} x {size}, not of shape {values.shape}")
    values = np.where(np.eye(size, dtype=bool), 0, values)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{option} of node {node!r} must be finite and not negative")
    return values


def make_priors(data: Trajectories, shapes: ByNode, rates: ByNode | None) -> list[Gamma]:
    """By default a state's crude exit rate, shared among its jumps, is their mean: so the unit of time drops out."""
    priors = []
    for (node, labels), track, crude in zip(data.states.items(), data._tracks, crude_exit_rates(data), strict=True):
        shape, rate = _of_node(shapes, data, node, "prior_shape"), _of_node(rates, data, node, "prior_rate")
        shape = 1 - np.eye(len(labels)) if shape is None else shape
        possible = shape > 0
        rate = shape * possible.sum(1, keepdims=True) / crude[:, None] if rate is None else rate
        if not (rate[possible] > 0).all():
            raise ValueError(f"prior_rate of node {node!r} must be positive")
        left = np.roll(track.state, 1)
        if (ruled_out := track.is_jump & ~possible[left, track.state]).any():
            row = ruled_out.argmax()
            raise ValueError(
                f"node {node!r} of subject {data.subjects[track.subject[row]]} jumps from {labels[left[row]]!r} to "
                f"{labels[track.state[row]]!r} at {track.time[row]:g}, which a prior_shape of 0 rules out; allow it"
            )
        priors.append(Gamma(shape, np.where(possible, rate, 1.0)))
    return priors
