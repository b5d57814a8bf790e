"""A table of visits with its multi-state model: read, checked against each other, and ready to be fitted."""

from __future__ import annotations

import copy
import functools
import os
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import HostOrTraced
from .._backend.compiling import jit_arrays
from .._backend.cores import available_cores
from .._backend.platform import check_float64
from .._build.graph import blaming
from .._files import visits as reader
from .._files.tables.labels import label
from .._mcmc.density import Density
from .._spec.cohort import Cohort
from .._spec.models.finite import MJP
from .model import process
from .model.definition import Definition
from .model.feasibility import check_table
from .model.likelihood import log_terms
from .model.multistate import MultiState, Params
from .model.notes import study_notes
from .model.scheme import Scheme
from .model.steps import Arrays, StudySteps
from .model.symmetry import Symmetry

if TYPE_CHECKING:
    import pandas as pd


def _check_left_out(scheme: Scheme, found: reader.Visits) -> None:
    """A visit can be left out, but not a row whose absence would say that there was no jump."""
    rows = found.table.cells.loc[found.left_out]
    if not len(rows) or not (scheme.options.exact_times or scheme.recorded):
        return
    needed = rows[0].map(label).isin({label(each) for each in set(found.frame.subject)})
    if not scheme.options.exact_times:
        needed &= rows[2].map(label).isin([scheme.states[state] for state in scheme.recorded])
    if needed.any():
        raise found.table.error(
            needed.idxmax(),
            "a time or a state is missing, so this subject's path is not known; complete or delete the row, or drop "
            + ("--exact-times" if scheme.options.exact_times else "--all-entries"),
        )


class Study:
    def __init__(self, model: MultiState, name: str, notes: list[str]) -> None:
        self.model, self.name, self.notes = model, name, notes

    @staticmethod
    def read(
        source: str | os.PathLike | pd.DataFrame, options: Definition, between_visits: bool = True, **reading: Any
    ) -> Study:
        """`reading` has the options of the reader."""
        scheme = Scheme.parse(options)
        for option, _, transitions in options.effects():
            scheme.find_transitions(transitions, option)
        others = {
            reader.MARKER: options.marker,
            reader.WEIGHT: options.weights,
            reader.KIND: options.kind,
            reader.VERIFIED: options.verified,
        }
        found = reader.read(
            source,
            [options.subject, options.time, options.state, *options.covariate_names()],
            scheme.labels,
            others={role: name for role, name in others.items() if name},
            references=options.references(),
            factors=options.factor_names(),
            time_unit=options.time_unit,
            between_visits=between_visits,
            **reading,
        )
        _check_left_out(scheme, found)
        if not len(found.frame):
            raise ValueError(f"{found.table.name} has no row with all its covariates; check their columns")
        with blaming(found.table.name):
            model = MultiState(scheme, found.frame, found.levels)
        check_table(model, found.table)
        return Study(model, found.table.name, [*found.table.notes, *study_notes(model)])

    def describe(self) -> list[str]:
        model = self.model
        return [
            f"{self.name}: {model.rows.informative.sum():,} visits of {len(model.subjects):,} subjects",
            *(f"note: {note}" for note in self.notes),
            *(f"prior: {prior}" for prior in model.describe_priors()),
        ]

    @property
    def init(self) -> dict[str, np.ndarray]:
        return self.model.params(self.model.priors.moments()[0])

    def build(self, params: Params) -> tuple[MJP, Cohort]:
        return process.build(self.model, params)

    def log_prior(self, params: Params) -> Float[Array, ""]:
        return self.model.priors.log_density(self._as_named(self.symmetry, jnp.asarray(self.model.position(params))))

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.model)

    def _as_named(self, symmetry: Symmetry, position: Array) -> HostOrTraced:
        """A user's priors are about the states in their order. The default ones are the same in any order."""
        return symmetry.ordered(position) if self.model.priors.given else position

    @functools.cached_property
    def steps(self) -> StudySteps:
        return StudySteps(self.model, self.model.points, self.model.weights)

    @functools.cached_property
    def _log_likelihood(self) -> Any:
        return jit_arrays(lambda params, arrays: log_terms(self.model, params, arrays)[0])

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        return self._log_likelihood(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), params), self.steps.arrays)

    @functools.cached_property
    def density(self) -> Density:
        # JAX remembers an array's precision by its identity, so float64 gets its own copies of all but the table.
        table = (self.model.visits, self.model.rows, self.model.points, self.model.subjects)
        parts = self.model, self.steps.arrays, self.symmetry
        model, arrays, symmetry = copy.deepcopy(parts, {id(each): each for each in table})

        def log_posterior(position: Array, arrays: Arrays) -> tuple[Array, Array]:
            total, terms = log_terms(model, model.params(position), arrays)
            prior = model.priors.log_density(self._as_named(symmetry, position))
            return jnp.where(prior > -jnp.inf, total + prior, -jnp.inf), terms

        check_float64("a study")
        with jax.enable_x64(True):
            sizes = len(model.names), self.steps.work
            return Density(log_posterior, arrays, *sizes, _explain, terms=self.steps.terms, cores=available_cores())


def _explain(position: np.ndarray) -> None:
    raise ValueError(
        f"the log posterior is not a number at the parameters {position.tolist()}; look for extreme values among the "
        "times, covariates and markers, or give firmer priors"
    )
