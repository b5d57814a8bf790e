"""`mjp-jax sbml`: from an SBML file to simulated paths or, with a table, to a posterior."""

import argparse
import contextlib
import math
from collections.abc import Iterable

import jax
import numpy as np

from .._arguments import pieces
from .._files.results import SBML_FIT, SIMULATION, Destination
from .._kinetics import outputs
from .._kinetics.measurements import read_measurements
from .._kinetics.simulation import simulate_amounts
from .._kinetics.study import NOISES, KineticStudy, Noise
from .._methods.parameters.pmmh import PMMH
from .._priors import read_priors
from .._reports.tables import format_summary
from .._sbml.read import read_sbml
from .ending import CutShort, cut_short
from .fit_command import _missing_codes
from .run_options import run_arguments


def _by_name(items: Iterable[str], option: str) -> dict[str, str]:
    """From NAME=TEXT; an item without a name is under ""."""
    found: dict[str, str] = {}
    for item in items:
        name, text = map(str.strip, item.split("=", 1) if "=" in item else ("", item))
        if name in found:
            raise ValueError(f"{option} is given twice for {name or 'all'}; keep one")
        found[name] = text
    return found


def _number(text: str) -> float:
    with contextlib.suppress(ValueError):
        return float(text)
    return math.nan


def _values(given: list[str]) -> dict[str, float]:
    texts = _by_name(pieces(given), "--set")
    for name, text in texts.items():
        if not name or not math.isfinite(_number(text)):
            raise ValueError(f"--set cannot take {text!r}; give a name and a number with a point, as in --set k=0.5")
    return {name: float(text) for name, text in texts.items()}


def _noise(text: str) -> Noise:
    if text.lower() not in NOISES and not 0 < _number(text) < math.inf:
        raise ValueError(f"--noise cannot take {text!r}; give a positive sd, or one of {', '.join(NOISES)}")
    return Noise(text.lower()) if text.lower() in NOISES else Noise("normal", float(text))


def _fit(options: argparse.Namespace) -> None:
    destination = Destination(options.out, options.overwrite, [options.model, options.table])
    destination.check(SBML_FIT.files)
    columns = _by_name((item if "=" in item else f"{item}={item}" for item in pieces(options.measured)), "--measured")
    noises = {name: _noise(text) for name, text in _by_name(pieces(options.noise), "--noise").items()}
    priors = read_priors(options.prior)
    sbml = read_sbml(options.model)
    names = [options.time, *columns.values(), *filter(None, [options.subject])]
    reading = {"encoding": options.encoding, "decimal": options.decimal, "sheet": options.sheet}
    missing = _missing_codes(options.missing, names)
    data = read_measurements(options.table, options.time, columns, options.subject, missing, **reading)
    study = KineticStudy(sbml, _values(options.set), data, pieces(options.estimate), priors, noises)
    at = study.times(options.until, options.steps)

    print(f"{options.model}: {sbml}\n{data.describe()}")
    for line in [*(f"note: {note}" for note in data.table.notes), *study.describe()]:
        print(line, flush=True)
    method = options.particles and PMMH(options.particles)
    posterior = study.fit(jax.random.key(options.seed), at, method=method, **run_arguments(options))
    note = cut_short(posterior, options.draws)
    summary, files = outputs.fit_files(study, posterior, at, note)
    print(f"\n{posterior}\n\n{format_summary(summary)}\n")
    destination.write(files)
    print(f"Wrote {', '.join(files)} to {options.out}")
    if note:
        raise CutShort


def _simulate(options: argparse.Namespace) -> None:
    destination = Destination(options.out, options.overwrite, [options.model])
    destination.check(SIMULATION.files)
    sbml, values = read_sbml(options.model), _values(options.set)
    at = np.linspace(0, options.until, options.steps + 1)
    print(f"{options.model}: {sbml}", flush=True)
    key, memory_limit = jax.random.key(options.seed), options.memory_limit
    amounts = simulate_amounts(key, sbml, values, at, options.runs, memory_limit)
    destination.write(files := outputs.simulation_files(amounts, at))
    print(f"Wrote {', '.join(files)} to {options.out}")


def run(options: argparse.Namespace) -> None:
    if options.action == "simulate":
        with jax.enable_x64(True):  # published models often have rates too fast for float32 to resolve
            return _simulate(options)
    _fit(options)
