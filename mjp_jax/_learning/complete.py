"""The exact posterior from complete paths: each set of parents has a closed score (Nodelman et al. 2003)."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from .._spec.trajectories import UNSEEN, Trajectories, run_starts
from .crosstab import crosstabs
from .finding import Finding
from .gamma import Gamma, log_evidence
from .graphs import MOST_RATES_IN_SET, Graphs, Parents

_CELLS_AT_ONCE = 2**14
_BINDING_SHARE = 0.1  # of the posterior, that sets beyond the bound would take


def _family(node: int, parents: Parents) -> Parents:
    return tuple(sorted((*parents, node)))


class _Tallies:
    def __init__(self, data: Trajectories) -> None:
        subject, _, duration, states = data._snapshots()
        self.sizes, self._all_states, self._follows = data._sizes, states, ~run_starts(subject)
        self._states, self._duration = states[:, duration > 0], duration[duration > 0]
        self._times: dict[Parents, np.ndarray] = {}

    def prepare(self, sets_by_node: Sequence[Sequence[Parents]]) -> None:
        """The time in each joint state of a family serves each of its members as the child."""
        families = {_family(node, parents) for node, sets in enumerate(sets_by_node) for parents in sets}
        if wanted := sorted(families - self._times.keys()):
            self._times.update(crosstabs(self._states, self.sizes, wanted, weights=self._duration))

    def of(self, node: int, sets: Sequence[Parents]) -> Iterator[tuple[Parents, Float[np.ndarray, "setting from to"]]]:
        own, size = self._all_states[node].astype(np.int32), self.sizes[node]
        jumps = np.flatnonzero(self._follows & run_starts(own))
        before, moves = self._all_states[:, jumps - 1], own[jumps - 1] * size + own[jumps]
        for parents, counts in crosstabs(before, self.sizes, sets, kinds=(moves, size * size)):
            earlier = math.prod(self.sizes[parent] for parent in parents if parent < node)
            time = self._times[_family(node, parents)].reshape(earlier, size, -1)
            tally = counts.T.copy()
            tally[:, :: size + 1] = time.swapaxes(1, 2).reshape(-1, size)
            yield parents, tally.reshape(-1, size, size)

    def scores(self, node: int, sets: Sequence[Parents], prior: Gamma) -> Float[np.ndarray, " set"]:
        reference = prior.given(next(self.of(node, [()]))[1]).mean
        largest = self.sizes[node] ** 2 * max(math.prod(self.sizes[parent] for parent in own) for own in sets)
        found: dict[Parents, float] = {}
        stream = self.of(node, sets)
        while batch := dict(itertools.islice(stream, 1 + _CELLS_AT_ONCE // largest)):
            by_setting = log_evidence(prior, np.concatenate(list(batch.values())), reference)
            starts = np.cumsum([0, *map(len, batch.values())])[:-1]
            found.update(zip(batch, np.add.reduceat(by_setting, starts), strict=True))
        return np.array([found[parents] for parents in sets])


def enumerate_parents(data: Trajectories, graphs: Graphs, priors: list[Gamma]) -> list[Finding]:
    from scipy.special import logsumexp, softmax

    tallies, sizes = _Tallies(data), data._sizes
    all_sets = [choice.sets() for choice in graphs.choices]
    tallies.prepare([[(), *sets] for sets in all_sets])
    findings = []
    for node, (sets, choice, prior, track) in enumerate(
        zip(all_sets, graphs.choices, priors, data._tracks, strict=True)
    ):
        scores = tallies.scores(node, sets, prior) + graphs.log_prior(sets)
        best = sets[scores.argmax()]
        ((_, tally),) = tallies.of(node, [best])
        # The bound binds if one more parent, beside the likeliest, would take a real share of the posterior.
        binds = choice.is_bounded and len(best) == len(choice.required) + choice.room
        extra = [other for other in choice.optional if other not in best]
        if binds and tally.size * max(sizes[other] for other in extra) <= MOST_RATES_IN_SET:
            larger = [_family(other, best) for other in extra]
            tallies.prepare([larger if other == node else [] for other in range(len(sizes))])
            beyond = logsumexp(tallies.scores(node, larger, prior) + graphs.log_prior(larger))
            binds = softmax([beyond, logsumexp(scores)])[0] > _BINDING_SHARE
        first = np.bincount(track.state[track.is_first & (track.state != UNSEEN)], minlength=sizes[node])
        findings.append(Finding(sets, softmax(scores), best, tally[None], first, bool(binds)))
    return findings
