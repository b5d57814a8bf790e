"""What defines a study, as typed data. The command's text and Python's lists, pairs and dicts both become this."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ..._arguments import Listed, by_name, find_name, is_many, listed, number, pieces, repeated
from ..._files.tables.labels import label
from ..._priors import Prior, read_priors
from ..._run.fingerprint import digest

PERIOD = "period"  # what --effect and --prior call the periods

States = tuple[str, ...]
Pair = tuple[str, str]
Pairs = tuple[Pair, ...]

_MOST_PHASES = 8
_COLUMNS = ("subject", "time", "state", "weights", "kind", "verified", "marker")
_FLAGS = ("exact_times", "misclassify_first")
_LISTED = ("transitions", "time_unit", "factors", "periods", "exact_entry", "all_entries", "misclassify")


def _pairs(given: Listed, option: str) -> Pairs:
    pairs = [tuple(map(label, item if is_many(item) else str(item).split(":"))) for item in pieces(given)]
    for pair in pairs:
        if len(pair) != 2 or not all(pair) or pair[0] == pair[1]:
            raise ValueError(f"{option} has {':'.join(pair)!r}; write pairs of different states, such as 1:2,2:3")
    return tuple(dict.fromkeys((first, second) for first, second in pairs))


def _count(state: object, given: object) -> int:
    if str(given) not in map(str, range(1, _MOST_PHASES + 1)):
        raise ValueError(f"--phases gives state {str(state)!r} {str(given)!r} phases; give 1 to {_MOST_PHASES}")
    return int(str(given))


def _groups(given: Any) -> list[Listed]:
    """Pairs that stand side by side are one group."""
    groups = list(given) if is_many(given) else [given] * bool(given)
    is_one = all(is_many(group) and not any(is_many(each) or ":" in str(each) for each in group) for group in groups)
    return [groups] if groups and is_one else groups


@dataclasses.dataclass(frozen=True)
class Definition:
    """Each field is the option of that name. Saved studies hold these, so a new field needs a default."""

    subject: str
    time: str
    state: str | None
    transitions: Pairs
    time_unit: str = "years"
    covariates: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    effect: tuple[tuple[str, Pairs], ...] = ()
    equal_effects: tuple[tuple[str, Pairs], ...] = ()
    equal_rates: tuple[Pairs, ...] = ()
    fixed_rate: tuple[tuple[Pair, float], ...] = ()
    reference: tuple[tuple[str, str], ...] = ()
    periods: tuple[str, ...] = ()  # times or dates, as they are to be shown
    phases: tuple[tuple[str, int], ...] = ()
    prior: tuple[Prior, ...] = ()
    weights: str | None = None
    exact_entry: States = ()
    all_entries: States = ()
    exact_times: bool = False
    kind: str | None = None
    misclassify: Pairs = ()
    misclassify_first: bool = False
    verified: str | None = None
    state_set: tuple[tuple[str, States], ...] = ()
    marker: str | None = None
    seen_set: tuple[tuple[str, States], ...] = ()

    @staticmethod
    def of(given: Mapping[str, Any]) -> "Definition":
        """From the arguments of the command or of `fit_study`, which may include others, or from a saved study."""
        get, transitions = given.get, _pairs(given["transitions"], "--transitions")
        known = {state for pair in transitions for state in pair}

        def states(value: Listed) -> States:
            return tuple(map(label, pieces(value, known)))

        def keyed(name: str, example: str, **how: bool) -> list[tuple[Any, Any]]:
            return by_name(get(name), "--" + name.replace("_", "-"), example, **how)

        names = get("covariates")
        found: dict[str, Any] = {name: get(name) for name in _COLUMNS} | {name: bool(get(name)) for name in _FLAGS}
        found |= {name: states(get(name)) for name in ("exact_entry", "all_entries", "periods")}
        for name in ("effect", "equal_effects"):
            option = "--" + name.replace("_", "-")
            found[name] = tuple((str(key), _pairs(own, option)) for key, own in keyed(name, "sex=1:2,2:3"))
        for name in ("state_set", "seen_set"):
            found[name] = tuple((label(code), states(own)) for code, own in keyed(name, "99=1,2,3"))
        return Definition(
            transitions=transitions,
            time_unit=str(get("time_unit", "years")),
            covariates=tuple(filter(None, map(str, pieces(names) if names is None or not is_many(names) else names))),
            factors=tuple(map(str, pieces(get("factors")))),
            equal_rates=tuple(_pairs(group, "--equal-rates") for group in _groups(get("equal_rates"))),
            fixed_rate=tuple(
                (pair, number(rate, "--fixed-rate", least=0))
                for name, rate in keyed("fixed_rate", "1:2=0.1", with_commas=False)
                for pair in _pairs([name], "--fixed-rate")
            ),
            reference=tuple((str(name), str(value)) for name, value in keyed("reference", "arm=placebo")),
            phases=tuple(
                (label(name), _count(name, count)) for name, count in keyed("phases", "1=2", with_commas=False)
            ),
            prior=read_priors(get("prior")),
            misclassify=_pairs(get("misclassify"), "--misclassify"),
            **found,
        )

    def effects(self) -> list[tuple[str, str, Pairs]]:
        """The flag, the covariate and the transitions of each --effect and --equal-effects."""
        return [
            (option, name, transitions)
            for option, given in (("--effect", self.effect), ("--equal-effects", self.equal_effects))
            for name, transitions in given
        ]

    def covariate_names(self) -> list[str]:
        """The columns in --covariates, and then any others that are given effects."""
        names = list(self.covariates)
        if self.periods and find_name(PERIOD, names):
            raise ValueError(f"with --periods, {PERIOD!r} names the periods; rename that column")
        for _, name, _ in self.effects():
            if not find_name(name, [*names, *[PERIOD] * bool(self.periods)]):
                names.append(name)
        return names

    def columns(self) -> list[str]:
        names = [self.subject, self.time, self.state, self.marker, self.weights, self.kind, self.verified]
        return [name for name in names if name] + self.covariate_names()

    def factor_names(self) -> list[str]:
        names = list(self.factors)
        if unknown := [name for name in names if not find_name(name, self.covariate_names())]:
            raise ValueError(f"--factors names {unknown[0]!r}, which is not a covariate; add it to --covariates")
        return names

    def references(self) -> dict[str, str]:
        names = self.covariate_names()
        found: dict[str, str] = {}
        for name, value in self.reference:
            if (own := find_name(name, names)) is None:
                raise ValueError(f"--reference names {name!r}, which is not a covariate; add it to --covariates")
            if found.setdefault(own, value) != value:
                raise ValueError(f"--reference gives {name!r} two values; keep one")
        return found


def identity(given: Mapping[str, Any]) -> str:
    """Checkpoints know a study's options by their text. One that is not given has no part, so new ones can be added."""
    definition = Definition.of(given)
    texts: dict[str, Any] = {
        name: (listed if name in _LISTED else repeated)(given.get(name)) for name in vars(definition)
    }
    texts |= {name: getattr(definition, name) for name in _FLAGS} | {"covariates": list(definition.covariates)}
    texts["equal_rates"] = list(map(listed, _groups(given.get("equal_rates"))))
    return digest(repr(sorted((name, own) for name, own in texts.items() if own and name not in _COLUMNS)))
