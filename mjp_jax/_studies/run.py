"""A study's chains: where they start, and what the runner keeps of them."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._api.fit import fit
from .._mcmc import independence
from .._mcmc.modes import find_modes
from .._results.description import Columns, Description
from .._run.density_chains import DensityChains
from .._run.fingerprint import Fingerprint, digest
from .._run.options import RunOptions, check_room
from .._run.runner import Sampler, run_chains
from .._run.store import FolderStore, Snapshot
from .model.multistate import MultiState
from .study import Study

_RANDOM_STARTS = 5
_BYTES = 48  # for a number of the draws, or of a step's matrix, with the copies that are made of it


class Draws(NamedTuple):
    positions: Float[np.ndarray, "chain draw size"]
    stats: dict[str, np.ndarray]
    method: str
    tails_end: bool = True


def is_of_paths(options: RunOptions) -> bool:
    """Whether the checkpoint is from a release whose command drew paths with `fit`."""
    manifest = options.checkpoint and FolderStore(options.checkpoint, options.memory_limit, writes=False).manifest()
    return isinstance(manifest, dict) and manifest["fingerprint"].get("function") == "fit"


def _starts(model: MultiState, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Several, where hidden states can make several modes."""
    mean, covariance = model.priors.moments()
    params = model.params(mean)
    if "marker_mean" in params:
        rising = np.linspace(-1, 1, len(params["marker_mean"]))
        orders = [rising, -rising, *(random.permutation(rising) for _ in range(_RANDOM_STARTS * (len(rising) > 2)))]
        yield from (model.position(params | {"marker_mean": params["marker_mean"] + order}) for order in orders)
    else:
        yield mean
    if model.scheme.is_phased.any():
        yield from (random.normal(mean, 0.75 * np.sqrt(np.diag(covariance))) for _ in range(2 * _RANDOM_STARTS))


class _StudySampler(Sampler):
    def __init__(self, study: Study, seed: int, options: RunOptions) -> None:
        self._study, self._seed, self._options = study, seed, options

    def _set_up(self) -> independence.State:
        model, density, random = self._study.model, self._study.density, np.random.default_rng([self._seed, 0])
        # With a marker, modes of one density differ only in what the states are called.
        modes, _ = find_modes(density, _starts(model, random), skip_twins=bool(model.measured.any()))
        if not modes:
            raise ValueError(
                "the table's likelihood is too small to compute at any starting point; check the unit of time against "
                "--fixed-rate and --prior, and look for extreme times and covariates"
            )
        return independence.set_up(density, modes, self._options.chains, random)

    def begin(self, snapshot: Snapshot | None) -> DensityChains:
        state = self._set_up() if snapshot is None else snapshot.restore(independence.State.blank())
        self._method = state.method
        return DensityChains(self._study.density, state, [self._seed], self._options, self._record)

    def description(self) -> Description:
        return Description.without_paths(self._method)

    def _record(self, positions: np.ndarray, _: int) -> Columns:
        params = self._study.model.params(self._study.symmetry.ordered(positions))
        return {("params", name): values for name, values in params.items()}


def _finish_with_paths(study: Study, seed: int, options: RunOptions) -> Draws:
    """The very call that began the run, which recorded the states at all visits and on a grid for six subjects."""
    model = study.model
    shown = np.flatnonzero(model.t_max > model.t_min)[:6]
    grid = (
        model.t_min[shown, None]
        + np.append(np.linspace(0, 1, 60)[:-1], 0.9999) * (model.t_max - model.t_min)[shown, None]
    )
    subjects = np.append(model.points.subject, np.repeat(shown, grid.shape[1]))
    posterior = fit(
        jax.random.key(seed),
        study.build,
        model.t_max,
        t_min=model.t_min,
        init=study.init,
        log_prior=study.log_prior,
        at=(model.subjects[subjects], np.append(model.points.time, grid)),
        **{name: value for name, value in vars(options).items() if name != "least_draws"},
    )
    return Draws(model.position(posterior.params).astype(float), posterior.sampler_stats, posterior.method)


def draw(study: Study, seed: int, options: RunOptions, identity: str) -> Draws:
    """`identity` is that of the study's definition."""
    model, limit = study.model, options.memory_limit
    check_room(_BYTES * len(model.names) * options.chains * options.draws, limit, "the draws", "keep fewer")
    numbers = (4 * len(study.steps.arrays.gap) + study.steps.work) * model.scheme.links.size
    check_room(_BYTES * numbers, limit, "the likelihood", "round the times and covariates, so that more rows are alike")
    if is_of_paths(options):
        return _finish_with_paths(study, seed, options)

    def identify() -> Fingerprint:
        data = digest(model.points._replace(row=np.zeros(0)), model.weights, model.subjects)
        return {"function": "fit_study", "data": data, "seed": seed, "options": identity}

    run = run_chains(options, lambda _: _StudySampler(study, seed, options), identify)
    params, stats = (
        {str(name[1]): np.swapaxes(own, 0, 1) for name, own in run.columns.items() if name[0] == kind}
        for kind in ("params", "stats")
    )
    return Draws(study.symmetry.ordered(model.position(params)), stats, run.state.method, bool(run.state.tails_end))
