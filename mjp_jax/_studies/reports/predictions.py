"""What a fitted model says of the future, exactly for each draw of its parameters."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool, Float

from ..._arguments import Listed, Repeated, by_name, items, listed, number, repeated
from ..._files.tables.labels import find_label, label
from ..._numerics.generators import Matrices, generator, limit, transition_matrices, transitions_and_times
from ..model.covariates import read_time
from ..model.multistate import MultiState
from ..model.scheme import closure
from ..model.steps import StudySteps
from .quantities import Quantities, Quantity
from .smoothing import smooth

Positions = Float[np.ndarray, "chain draw size"]


def read_horizons(given: Listed) -> dict[str, float]:
    """By their labels."""
    values = [number(each, "--predict", least=0, may_be_infinite=True) for each in items(listed(given))]
    if not values:
        raise ValueError("--predict needs one or more horizons, such as 5,10")
    return {f"{value:.15g}": value for value in values}


@dataclasses.dataclass(frozen=True)
class Scenario:
    """For whom, and from when, something is predicted."""

    given: dict[str, object]
    values: Float[np.ndarray, " covariate"]
    start: float

    @staticmethod
    def read(model: MultiState, covariates: Repeated, start: object) -> "Scenario":
        own = model.covariates
        covariates = dict(by_name(covariates, "--predict-at", "sex=1,age=50", with_commas=False))
        usual = 0.0 if own.date_unit is None else float(model.t_min.min())
        return Scenario(
            dict(covariates),
            own.values(covariates, "--predict-at"),
            usual if start is None else read_time(start, "--predict-from", own.date_unit),
        )

    def stretches(self, model: MultiState, positions: Positions, ends: Iterable[float]) -> Iterator["_Stretch"]:
        """Of constant rates, up to the last of the `ends`, which count from the start and each end a stretch."""
        ends, cuts = set(ends), model.covariates.cuts - self.start
        edges = sorted({0.0, *ends, *(cut for cut in cuts if 0 < cut < max(ends))})
        for begin, end in itertools.pairwise([0.0, *edges]):
            design = model.covariates.design(self.values[None], np.searchsorted(cuts, [begin], "right"))
            with np.errstate(over="ignore", invalid="ignore"):
                rates = model.rate_matrices(model.params(positions), design)[..., 0, :, :]
            if not rates.max() * (1 if end == math.inf else end - begin) < 1e9:
                raise ValueError(
                    "some draws make over a billion jumps in this prediction; give a shorter horizon, or covariates "
                    "within the table's range"
                )
            yield _Stretch(begin, end, rates)


@dataclasses.dataclass(frozen=True)
class _Stretch:
    begin: float
    end: float
    rates: Matrices


def _final_phases(links: Bool[np.ndarray, "phase phase"]) -> Bool[np.ndarray, " phase"]:
    """Those that, once reached, are returned to for ever."""
    reach = closure(links)
    return np.asarray((reach <= reach.T).all(1))


def _follow(
    stretches: list[_Stretch], links: Bool[np.ndarray, "phase phase"], discount: float = 0.0
) -> dict[float, tuple[Matrices, Matrices, Matrices]]:
    """By each stretch's end, from each phase: the law; the time in each phase; and that of the stretch alone.

    Only the moves in `links` are made. Without an end or a discount, the endless time in final phases is left out.
    """
    identity = np.eye(len(links))
    law, total, found = identity, 0.0, {}
    for stretch in stretches:
        matrices, length = generator(stretch.rates * links), stretch.end - stretch.begin
        if length < math.inf:
            step, time = transitions_and_times(stretch.rates * links, length, discount)
        elif discount:
            step, time = 0 * matrices, np.linalg.inv(discount * identity - matrices) * closure(links)
        else:
            passing = ~_final_phases(links)
            among = np.where(np.outer(passing, passing), -matrices, identity)
            step, time = limit(matrices), np.linalg.inv(among) * closure(links) * passing
        own = law @ time
        law, total = law @ step, total + own
        found[stretch.end] = law, total, own
    return found


def _reached(model: MultiState, stretches: list[_Stretch], target: list[int]) -> dict[float, tuple[np.ndarray, ...]]:
    """By each stretch's end, from each phase: the chance of having been in the target, and the mean time before."""
    inside = np.isin(model.scheme.state_of, target)
    links = model.scheme.links & ~inside[:, None]
    may_miss = closure(links) @ (_final_phases(links) & ~inside)
    return {
        end: (law @ inside, np.where(may_miss & (end == math.inf), np.inf, time @ ~inside))
        for end, (law, time, _) in _follow(stretches, links).items()
    }


@dataclasses.dataclass(frozen=True)
class Prediction:
    horizons: dict[str, float]
    scenario: Scenario
    discount: float
    targets: dict[str, list[int]]

    @staticmethod
    def read(
        model: MultiState, horizons: Listed, covariates: Repeated, start: object, discount: object, reach: Repeated
    ) -> "Prediction":
        states = model.scheme.states
        groups = [[state] for state in range(len(states))]
        groups += [model.scheme.find_states(text, "--predict-reach") for text in repeated(reach)]
        if any(len(set(group)) < 2 for group in groups[len(states) :]):
            raise ValueError("--predict-reach needs two or more states together, such as 3,4")
        return Prediction(
            read_horizons(horizons),
            Scenario.read(model, covariates, start),
            number(discount, "--discount", least=0),
            {" or ".join(states[state] for state in group): group for group in groups},
        )

    def answer(self, model: MultiState, positions: Positions) -> Quantities:
        scheme, ends = model.scheme, list(self.horizons.values())
        stretches = list(self.scenario.stretches(model, positions, ends))
        followed, endless = _follow(stretches, scheme.links), closure(scheme.links) & _final_phases(scheme.links)
        entering = scheme.links & scheme.changes_state
        totals = np.cumsum([followed[each.end][2] @ (each.rates * entering) for each in stretches], 0)
        entries = dict(zip(followed, totals, strict=True))

        def by_states(matrices: dict[float, Matrices], infinite: np.ndarray | None = None) -> Quantity:
            draws = np.stack([matrices[end][..., scheme.first_phase, :] @ scheme.membership for end in ends], -1)
            if infinite is not None:
                without_end = (scheme.entrance @ infinite @ scheme.membership)[..., None] & np.isinf(ends)
                draws = np.where(without_end, np.inf, draws)
            return Quantity({"start": scheme.states, "end": scheme.states, "horizon": list(self.horizons)}, draws)

        found = {
            "probability": by_states({end: own[0] for end, own in followed.items()}),
            "time_in": by_states({end: own[1] for end, own in followed.items()}, endless),
        }
        if self.discount:
            discounted = _follow(stretches, scheme.links, self.discount)
            found["discounted_time_in"] = by_states({end: own[1] for end, own in discounted.items()})
        passages = [_reached(model, stretches, target) for target in self.targets.values()]
        axes = {"start": scheme.states, "target": list(self.targets), "horizon": list(self.horizons)}
        for part, name in enumerate(("reached", "time_until")):
            draws = np.stack([np.stack([own[end][part] for end in ends], -1) for own in passages], -2)
            found[name] = Quantity(axes, draws[:, :, scheme.first_phase])
        return found | {"entries": by_states(entries, endless @ entering)}


def curves(
    model: MultiState, positions: np.ndarray, scenario: Scenario, state: int, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time ... state"]:
    """The law of the state at these times after the start."""
    law, found = model.scheme.entrance[state, None].astype(float), {}
    for stretch in scenario.stretches(model, positions, times):
        law = law @ transition_matrices(stretch.rates * (stretch.end - stretch.begin))
        found[stretch.end] = law[..., 0, :] @ model.scheme.membership
    return np.array([found[time] for time in times])


def find_subject(model: MultiState, subject: object) -> int:
    if (place := find_label(subject, model.subjects.tolist(), [label])) is None:
        raise ValueError(f"there is no subject {subject!r} in the table; name one such as {str(model.subjects[0])!r}")
    return place


def subject_laws(
    model: MultiState, positions: np.ndarray, subject: int, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "... state time"]:
    """Given all the subject's rows, at any times from the first. The last covariates hold on."""
    points, places = model.rows.take(model.rows.subject == subject).inserted(np.zeros(len(times), int), times)
    steps = StudySteps(model, points, np.ones(1), by_point=True)
    slots, flat = steps.slot[places[-len(times) :]], positions.reshape(-1, positions.shape[-1])
    laws = np.concatenate([chunk[..., slots] for chunk in smooth(model, steps, flat)])
    return laws.reshape(*positions.shape[:-1], *laws.shape[1:])


@dataclasses.dataclass(frozen=True)
class SubjectPrediction:
    subjects: list[int]
    horizons: dict[str, float]  # after each subject's last observation

    @staticmethod
    def read(model: MultiState, subjects: Listed, horizons: Listed) -> "SubjectPrediction":
        given = subjects if isinstance(subjects, Iterable) and not isinstance(subjects, str) else [subjects]
        numbers, found = list(dict.fromkeys(find_subject(model, each) for each in given)), read_horizons(horizons)
        if not numbers or math.inf in found.values():
            raise ValueError("a prediction for subjects needs one or more of them, and finite horizons")
        return SubjectPrediction(numbers, found)

    def answer(self, model: MultiState, positions: Positions) -> Quantities:
        ahead = np.array(list(self.horizons.values()))
        draws = np.stack([subject_laws(model, positions, own, model.t_max[own] + ahead) for own in self.subjects], 2)
        names = model.subjects[self.subjects].tolist()
        axes = {"subject": names, "end": model.scheme.states, "horizon": list(self.horizons)}
        return {"subject_probability": Quantity(axes, draws)}
