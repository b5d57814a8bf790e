"""A table of visits with its multi-state model: read, checked against each other, and fitted."""

import pathlib
from collections.abc import Mapping, Sequence

import jax

from .._api.fit import fit
from .._build.graph import blaming
from .._files.cells import label
from .._files.visits import read
from .._results.posterior import Posterior
from .multistate import MultiState
from .outputs import points_to_record
from .scheme import Scheme


class Study:
    def __init__(
        self,
        scheme: Scheme,
        source: pathlib.Path,
        names: Sequence[str],
        missing: Mapping[str, Sequence[str]],
        **reading: str,
    ) -> None:
        """`names` are the columns of subject, time, state and covariates; `reading` has the options of `read`."""
        self.visits, table, left_out = read(source, names, scheme.labels, missing=missing, **reading)
        subjects = set(self.visits.subject)
        if scheme.exact_times and (gaps := [row for row in left_out if label(table.cells.loc[row, 0]) in subjects]):
            raise table.error(
                gaps[0],
                "a time or a state is missing, so this subject's path is not known; complete or delete the row, or "
                "drop --exact-times",
            )
        scheme.check(self.visits, table)
        with blaming(table.name):
            self.model = MultiState(scheme, self.visits)
        self.name, self.notes = table.name, [*table.notes, *self.model.notes()]

    def fit(
        self, seed: int, chains: int, draws: int, warmup: int, memory_limit: float, checkpoint: pathlib.Path | None
    ) -> Posterior:
        model = self.model
        return fit(
            jax.random.key(seed),
            model.build,
            model.t_max,
            t_min=model.t_min,
            init=model.init(),
            log_prior=model.log_prior,
            at=points_to_record(model)[:2],
            chains=chains,
            draws=draws,
            warmup=warmup,
            memory_limit=memory_limit,
            checkpoint=checkpoint,
        )
