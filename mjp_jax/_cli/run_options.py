"""The options that all commands with chains share, and the types of their numbers."""

import argparse
import contextlib
import math
import pathlib
from collections.abc import Callable
from typing import Any

from .._run.options import DEFAULT_MEMORY_LIMIT, LEAST_SUMMARISED


def whole(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isascii() or not text.isdigit() or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"give a whole number from {least} to {most}, not {text!r}")
        return int(text)

    return parse


def positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"give a positive number, not {text!r}")


def add_shared(add: Callable) -> None:
    add("--seed", type=whole(0, 2**32 - 1), default=0, help="of the random numbers (default 0)")
    gibibytes = {"type": lambda text: positive(text) * 2**30, "default": DEFAULT_MEMORY_LIMIT, "metavar": "GIB"}
    add("--memory-limit", **gibibytes, help="for buffers and draws (default 4)")
    add("--overwrite", action="store_true", default=False, help="replace earlier results")


def add_run(parser: argparse.ArgumentParser, chains: int | None, draws: int | None, warmup: int | None) -> None:
    add, shown = parser.add_argument_group("the run").add_argument, " (default %(default)s)" if chains else ""
    add("--chains", type=whole(1), default=chains, help="how many" + shown)
    add("--draws", type=whole(LEAST_SUMMARISED), default=draws, help="kept in each chain" + shown)
    add("--warmup", type=whole(0), default=warmup, help="sweeps before the first draw" + shown)
    add("--checkpoint", type=pathlib.Path, default=None, metavar="FOLDER", help="keep progress here, to resume from")
    add_shared(add)


def run_arguments(options: argparse.Namespace) -> dict[str, Any]:
    names = ("chains", "draws", "warmup", "checkpoint", "memory_limit")
    return {name: value for name in names if (value := getattr(options, name)) is not None}
