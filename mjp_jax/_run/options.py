"""The options of a run, for every function and command that has chains."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, Self

from .._arrays import whole_number

DEFAULT_MEMORY_LIMIT = 4 * 2**30
LEAST_SUMMARISED = 4  # draws in a chain


def check_room(needed: float, memory_limit: float, what: str, remedy: str) -> None:
    if not needed <= memory_limit:
        raise ValueError(
            f"{what} would need about {needed / 2**30:.3g} GiB of memory, over the limit of "
            f"{memory_limit / 2**30:.3g} GiB; {remedy}, or raise memory_limit (in bytes)"
        )


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """`sample` describes them."""

    chains: int
    draws: int
    warmup: int
    capacity: int | None = None
    memory_limit: float = DEFAULT_MEMORY_LIMIT
    checkpoint: str | os.PathLike | None = None
    progress: bool | None = None
    cores: int | None = None
    least_draws: int = 1  # for a result, also after Ctrl-C

    @classmethod
    def of(cls, given: Mapping[str, Any], **more: Any) -> Self:
        """From the arguments of a call, which may include others."""
        return cls(
            **{field.name: given[field.name] for field in dataclasses.fields(cls) if field.name in given}, **more
        )

    def __post_init__(self) -> None:
        required = {"chains": 1, "draws": self.least_draws, "warmup": 0}
        for name, least in (required | {"capacity": 1, "cores": 1}).items():
            if (value := getattr(self, name)) is not None or name in required:
                object.__setattr__(self, name, whole_number(value, name, least))
        if self.memory_limit is None or isinstance(self.memory_limit, str) or not self.memory_limit > 0:
            raise ValueError(
                f"memory_limit must be a positive number of bytes, such as 16e9, not {self.memory_limit!r}"
            )

    @property
    def sizes(self) -> dict[str, int]:
        return {"chains": self.chains, "draws": self.draws, "warmup": self.warmup}
