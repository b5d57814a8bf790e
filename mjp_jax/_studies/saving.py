"""A fitted study as one NumPy archive: its options, its cleaned table and its draws. Nothing is pickled."""

import dataclasses
import json
import pathlib
import zipfile
from typing import IO, Any

import numpy as np

from .._files.tables.cells import coded, distinct
from .model.definition import Definition
from .model.multistate import MultiState
from .model.scheme import Scheme
from .run import Draws
from .study import Study

FILE = "study.npz"
_FORMAT_VERSION = 2  # format 1 has the options as the command's text, which reads as well
_TEXTS = ("subject", "state")


def write(file: IO[bytes], study: Study, draws: Draws, unidentified: dict[str, str]) -> None:
    model, visits = study.model, study.model.visits
    labels = {name: distinct(visits[name]) for name in _TEXTS}
    header = {
        "format": _FORMAT_VERSION,
        "options": dataclasses.asdict(model.scheme.options),
        "name": study.name,
        "notes": study.notes,
        "levels": model.covariates.levels,
        "columns": list(visits.columns),
        "labels": labels,
        "method": draws.method,
        "stats": list(draws.stats),
        "unidentified": unidentified,
    }
    columns = [coded(visits[name], labels[name]) if name in labels else visits[name].to_numpy() for name in visits]
    named: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "positions": draws.positions,
    }
    named |= draws.stats
    np.savez(file, *columns, **named, rows=visits.index.to_numpy())


def read(folder: pathlib.Path) -> tuple[Study, Draws, dict[str, str]]:
    import pandas as pd

    path = folder / FILE if folder.is_dir() else folder
    if not path.exists():
        raise ValueError(f"there is no {path}; give a folder written by a study's save, or by mjp-jax fit")
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        version = header["format"]
    except (OSError, ValueError, EOFError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged or is no study ({error}); restore it, or fit again") from error
    if version not in (1, _FORMAT_VERSION):
        raise ValueError(f"{path} has format version {version}, and this mjp_jax reads {_FORMAT_VERSION}; upgrade it")
    columns = {name: arrays[f"arr_{place}"] for place, name in enumerate(header["columns"])}
    columns |= {name: np.array(labels, object)[columns[name]] for name, labels in header["labels"].items()}
    visits = pd.DataFrame(columns, pd.Index(arrays["rows"], name="row"))
    model = MultiState(Scheme.parse(Definition.of(header["options"])), visits, header["levels"])
    draws = Draws(arrays["positions"], {name: arrays[name] for name in header["stats"]}, header["method"])
    return Study(model, header["name"], header["notes"]), draws, header["unidentified"]
