"""The interface behind which a method keeps its settings, its limits, its claim to be the default and its set-up."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx

from .._build.layout import Layout
from .._run.store import Choices
from .._spec.virtual import VirtualJumps
from .._tasks.sampler import TaskSampler
from .._tasks.task import Task
from .target import Target

VirtualChoice = VirtualJumps | Mapping[str, VirtualJumps] | None


@dataclasses.dataclass(frozen=True)
class Request:
    """What a method is asked to serve."""

    layout: Layout
    virtual: VirtualChoice = None
    order: str = "fixed"
    task: Task | None = None  # None for a pure kernel
    target: Target | None = None  # None at known rates
    choices: Choices | None = None  # of the run that is resumed

    def __post_init__(self) -> None:
        if self.order not in ("fixed", "random"):
            raise ValueError(f"order must be 'fixed' or 'random', not {self.order!r}")
        for choice in self.virtual_by_node():
            if choice is not None and not isinstance(choice, VirtualJumps):
                raise ValueError(
                    "virtual must be Uniformization, Homogeneous or Proportional, or a dict of them by node, not "
                    f"{choice!r}"
                )

    def virtual_by_node(self) -> list[VirtualJumps | None]:
        if isinstance(self.virtual, Mapping):
            return self.layout.graph.by_number(dict(self.virtual), "virtual")
        return [self.virtual] * self.layout.nodes


class Method(eqx.Module):
    """Its fields are the user's settings. All methods are exact; they differ in cost and mixing."""

    _takes_weights: ClassVar[bool] = False  # of a Cohort, in `fit`

    @abc.abstractmethod
    def _sampler(self, request: Request, task: Task) -> TaskSampler: ...

    def _obstacle(self, request: Request) -> str | None:
        """Why it cannot serve, and what to use."""
        return None

    @classmethod
    def _suggested(cls, request: Request) -> Self | None:
        """The method with settings that suit, if it is a better default than those that `choose` lists after it."""
        return None

    @classmethod
    def _recalled(cls, choices: Choices) -> Self | None:
        """The method again, if it was the default of the run that is resumed."""
        return cls() if choices.get("method") == cls.__name__ else None


def describe_choice(choice: Method | VirtualChoice) -> str:
    """Methods and virtual jumps in words that do not depend on how a library prints them."""
    if isinstance(choice, Mapping):
        return ", ".join(f"{name}: {describe_choice(each)}" for name, each in sorted(choice.items(), key=str))
    if choice is None:
        return "chosen"
    fields = ", ".join(f"{name}={value}" for name, value in sorted(vars(choice).items()))
    return f"{type(choice).__name__}({fields})"
