"""A folder of results holds one run. This tells the files of an earlier one, of any command, from the user's own."""

import contextlib
import dataclasses
import pathlib
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from .._writing import Content, check_writable, write_folder

_ESTIMATES = b"parameter,mean,sd,"
# How each table of ours begins, in every release.
_BEGINNINGS = {
    "summary.csv": (_ESTIMATES,),
    "predictions.csv": (_ESTIMATES,),
    "state_probabilities.csv": (b"subject,time,",),
    "species.csv": (b"species,time,mean,", b"subject,species,time,mean,"),
    "runs.csv": (b"run,time", b"run of row,time"),
    "arcs.csv": (b"parent,child,probability",),
    "parent_sets.csv": (b"child,parents,probability",),
    "rates.csv": (b"node,given,from,to,",),
    "benchmark.json": (b'{\n "format"',),
}
NOTES, PREDICTED = "fit_notes.txt", "Predictions are from"


class Kind(NamedTuple):
    files: tuple[str, ...]  # the first is the sign of a finished run
    signs: tuple[tuple[str, ...], ...]  # a run of this kind is there if all the files of one of these are
    extras: tuple[str, ...] = ()  # that some runs add


_PLOTS = ("estimates.png", "traces.png")
STUDY = Kind(
    (
        "summary.csv",
        "state_probabilities.csv",
        "draws.nc",
        *_PLOTS,
        "subjects.png",
        "prevalence.png",
        NOTES,
        "study.npz",
    ),
    (("study.npz", "draws.nc"), ("study.npz", "summary.csv"), ("state_probabilities.csv", "summary.csv")),
    ("predictions.csv", "predictions.png"),
)
SBML_FIT = Kind(
    ("summary.csv", "species.csv", "draws.nc", *_PLOTS, "bands.png"), (("summary.csv", "species.csv"),), (NOTES,)
)
SIMULATION = Kind(("runs.csv", "species.csv", "bands.png"), (("runs.csv", "species.csv"),))
LEARNING = Kind(
    ("arcs.csv", "parent_sets.csv", "rates.csv", "network.json", "graph.png"),
    (("arcs.csv", "parent_sets.csv"), ("arcs.csv", "rates.csv")),
    (NOTES,),
)
BENCHMARK = Kind(("benchmark.md", "benchmark.json", "benchmark.png"), (("benchmark.json", "benchmark.md"),))


def _start(path: pathlib.Path, size: int) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(size).replace(b"\r", b"")
    return b""


def _earlier(folder: pathlib.Path) -> list[str]:
    def may_be_ours(name: str) -> bool:
        return (folder / name).is_file() and _start(folder / name, 64).startswith(_BEGINNINGS.get(name, b""))

    notes, found = _start(folder / NOTES, 2**24), list[str]()
    for kind, has_extras in (
        (STUDY, PREDICTED.encode() in notes),
        (SBML_FIT, b"note: interrupted" in notes),
        (SIMULATION, False),
        (LEARNING, b"note: interrupted" in notes),
        (BENCHMARK, False),
    ):
        if any(all(map(may_be_ours, names)) for names in kind.signs):
            found += filter(may_be_ours, kind.files + kind.extras * has_extras)
    return found


@dataclasses.dataclass(frozen=True)
class Destination:
    folder: pathlib.Path
    overwrite: bool
    sources: Sequence[pathlib.Path] = ()  # which are never replaced or removed
    of_command: bool = True

    def check(self, names: Collection[str]) -> list[str]:
        """Refuses what writing these files would be refused for. Returns the files that would go."""
        out, overwrite = ("--out", "--overwrite") if self.of_command else ("folder", "overwrite=True")
        check_writable(self.folder, out)
        gone = []
        for name in dict.fromkeys([*_earlier(self.folder), *names]):
            if not (path := self.folder / name).exists():
                continue
            is_source = any(source.exists() and path.samefile(source) for source in self.sources)
            if is_source and name in names:
                raise ValueError(f"the results would overwrite {path} itself; give another {out}")
            if path.is_dir():
                raise ValueError(f"{path} is a folder, and the results have a file of that name; give another {out}")
            if not self.overwrite:
                raise ValueError(f"{path} exists already; give another {out}, or {overwrite}")
            gone += [name] * (not is_source)
        return gone

    def write(self, files: Mapping[str, Content]) -> None:
        """All of them or none, in place of an earlier run's. A warning that several files give is given once."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            write_folder(self.folder, files, lambda: self.check(files), final=self.of_command)
        for each in {str(each.message): each for each in caught}.values():
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
