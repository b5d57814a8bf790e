"""What defines a study, as the command's text. Python's lists, pairs and dicts are turned into that text."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from ..._files.tables.header import folded
from ..._files.tables.labels import label

Listed = Hashable | Iterable  # "1:2,2:3", ["1:2", "2:3"] or [(1, 2), (2, 3)]
Repeated = str | Mapping | Iterable | None  # "sex=1:2", several of those, or {"sex": "1:2"}

PERIOD = "period"  # what --effect and --prior call the periods


def _is_many(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def listed(value: Listed) -> str:
    if not isinstance(value, Iterable) or isinstance(value, str):
        return "" if value is None else str(value)
    return ",".join(":".join(map(str, item)) if _is_many(item) else str(item) for item in value)


def repeated(value: Repeated) -> list[str]:
    if isinstance(value, Mapping):
        return [f"{listed([name])}={listed(own)}" for name, own in value.items()]
    return list(map(listed, value)) if value is not None and _is_many(value) else [str(value)] * bool(value)


def items(text: str) -> list[str]:
    return [label(item) for item in text.split(",") if item.strip()]


def assignments(given: list[str], option: str, example: str) -> list[tuple[str, str]]:
    """Each NAME=VALUE as a pair."""
    pairs = [(name.strip(), value.strip()) for name, _, value in (item.partition("=") for item in given)]
    if bad := [item for item, pair in zip(given, pairs, strict=True) if not all(pair)]:
        raise ValueError(f"{option} has {bad[0]!r}; write it as in {option} {example}")
    return pairs


def number(text: object, option: str, *, least: float = -math.inf, may_be_infinite: bool = False) -> float:
    try:
        value = float(str(text))
    except ValueError:
        value = math.nan
    if not (value >= least and (may_be_infinite or math.isfinite(value))):
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise ValueError(f"{option} has {text!r}; give a number{bound}")
    return value


def find_name(name: str, names: Iterable[str]) -> str | None:
    """As columns are found: exactly, or else in any case and spacing."""
    names = list(names)
    return name if name in names else next((each for each in names if folded(each) == folded(name)), None)


@dataclasses.dataclass(frozen=True)
class Options:
    """Each field is the flag of that name. Saved studies hold these, so a new field needs a default."""

    subject: str
    time: str
    state: str | None
    transitions: str
    time_unit: str = "years"
    covariates: list[str] = dataclasses.field(default_factory=list)
    factors: str = ""
    effect: list[str] = dataclasses.field(default_factory=list)
    equal_effects: list[str] = dataclasses.field(default_factory=list)
    equal_rates: list[str] = dataclasses.field(default_factory=list)
    fixed_rate: list[str] = dataclasses.field(default_factory=list)
    reference: list[str] = dataclasses.field(default_factory=list)
    periods: str = ""
    phases: list[str] = dataclasses.field(default_factory=list)
    prior: list[str] = dataclasses.field(default_factory=list)
    weights: str | None = None
    exact_entry: str = ""
    all_entries: str = ""
    exact_times: bool = False
    kind: str | None = None
    misclassify: str = ""
    misclassify_first: bool = False
    verified: str | None = None
    state_set: list[str] = dataclasses.field(default_factory=list)
    marker: str | None = None
    seen_set: list[str] = dataclasses.field(default_factory=list)

    @staticmethod
    def of(given: Mapping[str, Any]) -> "Options":
        """From the arguments of the command or of `fit_study`, which may include others."""
        readers: dict[Any, Callable] = {str: listed, list[str]: repeated, bool: bool}
        found: dict[str, Any] = {
            field.name: readers.get(field.type, lambda name: name)(given[field.name])
            for field in dataclasses.fields(Options)
        }
        names = () if given["covariates"] is None else given["covariates"]
        names = [name.strip() for name in names.split(",")] if isinstance(names, str) else map(str, names)
        found["covariates"] = [name for name in names if name]
        groups = found["equal_rates"]
        if groups and all(map(_is_many, given["equal_rates"])) and not any(":" in group for group in groups):
            found["equal_rates"] = [listed(given["equal_rates"])]  # pairs, and so one group
        return Options(**found)

    def effects(self) -> list[tuple[str, str, str]]:
        """The flag, the covariate and the transitions of each --effect and --equal-effects."""
        return [
            (option, name, transitions)
            for option, given in (("--effect", self.effect), ("--equal-effects", self.equal_effects))
            for name, transitions in assignments(given, option, "sex=1:2,2:3")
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
        names = [name.strip() for name in self.factors.split(",") if name.strip()]
        if unknown := [name for name in names if not find_name(name, self.covariate_names())]:
            raise ValueError(f"--factors names {unknown[0]!r}, which is not a covariate; add it to --covariates")
        return names

    def references(self) -> dict[str, str]:
        names = self.covariate_names()
        found: dict[str, str] = {}
        for name, value in assignments(self.reference, "--reference", "arm=placebo"):
            if (own := find_name(name, names)) is None:
                raise ValueError(f"--reference names {name!r}, which is not a covariate; add it to --covariates")
            if found.setdefault(own, value) != value:
                raise ValueError(f"--reference gives {name!r} two values; keep one")
        return found
