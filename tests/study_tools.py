"""Studies for tests: read without a fit, or "fitted" at chosen parameters."""

import inspect

import numpy as np
import pandas as pd
from helpers import shared_file

import mjp_jax as mjp
from mjp_jax._numerics import forward
from mjp_jax._studies.model.definition import Definition
from mjp_jax._studies.model.likelihood import make_tables
from mjp_jax._studies.run import Draws
from mjp_jax._studies.study import Study

DEFAULTS = {name: each.default for name, each in inspect.signature(mjp.fit_study).parameters.items()}
COLUMNS = {"subject": "id", "time": "t", "state": "s"}
CAV = {"subject": "PTNUM", "time": "years", "transitions": "1:2,1:4,2:1,2:3,2:4,3:2,3:4", "exact_entry": 4}


def histories(*states):
    """One subject for each string of states, seen at times 0, 1, ..."""
    rows = [(subject, time, state) for subject, own in enumerate(states) for time, state in enumerate(own)]
    return pd.DataFrame(rows, columns=["id", "t", "s"])


def read_study(source, transitions, **options):
    return Study.read(source, Definition.of(DEFAULTS | COLUMNS | {"transitions": transitions} | options))


def cav(**options):
    return read_study(shared_file("cav.csv"), **CAV | {"state": "state"} | options)


def somewhere(study):
    """A position with no special values."""
    return study.model.priors.moments()[0] + 0.6 * np.sin(1 + 2 * np.arange(len(study.model.names)))


def fitted_at(study, position):
    return mjp.FittedStudy(study, Draws(np.tile(position, (1, 4, 1)), {}, "decree"), {})


def values_at(study, position):
    return fitted_at(study, position).summary()["mean"]


def log_likelihood(study, position):
    """By the steps that the compiled code takes too, but in NumPy, since compiling would be most of a test's time."""
    model, arrays = study.model, study.steps.arrays
    params, segments = model.params(position), arrays.segments
    tables, slots = make_tables(model, params, arrays), segments.slots
    logs = forward.filtered(tables, slots)[1] + tables.likelihoods.log_factors[slots.likelihood]
    exits = model.rate_matrices(params, arrays.design).sum(-1)
    held = 0 if arrays.time_held is None else (arrays.time_held * exits).sum()
    return (segments.weights * np.where(segments.weights > 0, logs, 0)).sum() - held


def position_of(study, values):
    """Where the summary's rates, hazard ratios and odds of mistakes have these values."""
    parameters = study.model.priors._parameters
    return np.array([(np.log(values[each.names[0]]) - each.offset) / each.scale for each in parameters])
