"""A study's chains from start to end, with progress, checkpoints and Ctrl-C."""

import dataclasses
import numbers
import os
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._api.fit import fit
from .._build.layout import make_layout
from .._errors import warn_caller
from .._interrupts import heeding_interrupts, interruption, raise_if_interrupted, take_up, uninterrupted
from .._mcmc import chains
from .._mcmc.approximation import Mixture, SkewedNormal
from .._mcmc.modes import find_modes
from .._results.description import Columns, Description
from .._run.fingerprint import Fingerprint, digest
from .._run.progress import progress_bar
from .._run.store import FolderStore, MemoryStore, Snapshot, Store
from .._spec.models import MJP
from .model.multistate import MultiState
from .study import Study

_CHUNK_SECONDS = 1.5
_FUNCTION = "fit_study"
_RANDOM_STARTS = 5
_COPIES = 6  # of the draws, or of a step's matrix, that are in memory at once
_BLANK = Mixture._make([SkewedNormal._make([0] * len(SkewedNormal._fields)), 0])


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int
    chains: int
    draws: int
    warmup: int
    memory_limit: float
    checkpoint: str | os.PathLike | None
    progress: bool | None

    def __post_init__(self) -> None:
        for name, least in (("seed", 0), ("chains", 1), ("draws", 4), ("warmup", 0)):
            if not isinstance(value := getattr(self, name), numbers.Integral) or int(value) < least:
                raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
        if not isinstance(self.memory_limit, numbers.Real) or not float(self.memory_limit) > 0:
            raise ValueError("memory_limit (in bytes) must be a positive number")

    def check_room(self, count: int, what: str, remedy: str) -> None:
        if (needed := 8 * count) > self.memory_limit:
            raise ValueError(
                f"{what} would need about {needed / 2**30:.3g} GiB of memory, over the limit of "
                f"{self.memory_limit / 2**30:.3g} GiB; {remedy}, or raise memory_limit (in bytes)"
            )

    def is_of_paths(self) -> bool:
        """Whether the checkpoint is from a release whose command drew paths with `fit`."""
        manifest = self.checkpoint and FolderStore(self.checkpoint, self.memory_limit, writes=False).manifest()
        return isinstance(manifest, dict) and manifest["fingerprint"].get("function") == "fit"


class Draws(NamedTuple):
    positions: Float[np.ndarray, "chain draw size"]
    stats: dict[str, np.ndarray]
    method: str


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


def _set_up(study: Study, settings: Settings) -> chains.State:
    model, random = study.model, np.random.default_rng([settings.seed, 0])
    prior_sds = np.sqrt(np.diag(model.priors.moments()[1]))
    # With a marker, modes of one height differ only in what the states are called.
    modes = find_modes(study.density, _starts(model, random), prior_sds, skip_twins=bool(model.measured.any()))
    return chains.set_up(study.density, modes, prior_sds, settings.chains, random)


def _fingerprint(study: Study, settings: Settings) -> Fingerprint:
    model = study.model
    columns = ("subject", "time", "state", "weights", "kind", "verified", "marker")
    options = {name: own for name, own in dataclasses.asdict(model.scheme.options).items() if name not in columns}
    return (
        {"function": _FUNCTION, "data": digest(model.points._replace(row=np.zeros(0)), model.weights, model.subjects)}
        | {name: int(getattr(settings, name)) for name in ("seed", "chains", "draws", "warmup")}
        # An option that is not given has no entry, so that new options leave old checkpoints valid.
        | {"options": digest(repr(sorted((name, own) for name, own in options.items() if own)))}
    )


def _description(model: MultiState, method: str) -> Description:
    """A cohort of nobody, so that `load` gives the parameters and no paths."""
    layout = make_layout(MJP(model.scheme.links.astype(float), 0), None, 0.0, 1.0)
    return Description(layout.graph, layout.clock, [], [], [], [], [], [], [], None, method)


def _columns(model: MultiState, records: list[tuple[np.ndarray, chains.Stats]]) -> Columns:
    positions = np.array([position for position, _ in records])
    nobody = (*positions.shape[:2], 0, 1)
    return (
        {("params", name): values for name, values in model.params(positions).items()}
        | {("stats", name): np.array([stats[name] for _, stats in records]) for name in records[0][1]}
        | {("states",): np.zeros((*nobody, 1), np.int32), ("jumps",): np.zeros(nobody, np.int32)}
        | {("dwell0",): np.zeros((*nobody, len(model.scheme.state_of)))}
    )


def _advance(study: Study, settings: Settings, state: chains.State, done: int, store: Store) -> Draws:
    total = settings.warmup + settings.draws
    bar = progress_bar(settings.progress, done, total)
    try:
        while done < total:
            began, records = time.perf_counter(), []
            bar.set_description_str("warm-up" if done < settings.warmup else "sampling", refresh=False)
            while done < total:
                raise_if_interrupted()
                random = np.random.default_rng([settings.seed, 1, done])
                if done < settings.warmup:
                    state = chains.warm_up(study.density, state, settings.warmup, random)
                else:
                    state, stats = chains.sweep(study.density, state, int(state.tries), random)
                    records.append((study.symmetry.ordered(state.position), stats))
                done += 1
                bar.update()
                if time.perf_counter() - began > _CHUNK_SECONDS:
                    break
            with uninterrupted():
                if records:
                    store.add(_columns(study.model, records), len(records))
                if isinstance(store, FolderStore):
                    store.commit(Snapshot.of(done, state, {}))
    except KeyboardInterrupt:
        if store.durable or store.draws < 4:
            raise
        take_up()
        warn_caller(interruption(store.draws, settings.draws))
    finally:
        bar.close()
    columns = {name: np.swapaxes(column, 0, 1) for name, column in store.columns().items()}
    params, stats = ({str(n[1]): own for n, own in columns.items() if n[0] == kind} for kind in ("params", "stats"))
    return Draws(study.symmetry.ordered(study.model.position(params)), stats, state.method)


def _finish_with_paths(study: Study, settings: Settings) -> Draws:
    """The very call that began the run, which recorded the states at all visits and on a grid for six subjects."""
    model = study.model
    shown = np.flatnonzero(model.t_max > model.t_min)[:6]
    grid = (
        model.t_min[shown, None]
        + np.append(np.linspace(0, 1, 60)[:-1], 0.9999) * (model.t_max - model.t_min)[shown, None]
    )
    subjects = np.append(model.points.subject, np.repeat(shown, grid.shape[1]))
    posterior = fit(
        jax.random.key(settings.seed),
        study.build,
        model.t_max,
        t_min=model.t_min,
        init=study.init,
        log_prior=study.log_prior,
        at=(model.subjects[subjects], np.append(model.points.time, grid)),
        **{name: value for name, value in dataclasses.asdict(settings).items() if name != "seed"},
    )
    return Draws(model.position(posterior.params).astype(float), posterior.sampler_stats, posterior.method)


@heeding_interrupts()
def draw(study: Study, settings: Settings) -> Draws:
    settings.check_room(_COPIES * len(study.model.names) * settings.chains * settings.draws, "the draws", "keep fewer")
    arrays = study.timeline.arrays
    count = _COPIES * (4 * len(arrays.gap) + arrays.slots.start.size) * study.model.scheme.links.size
    settings.check_room(count, "the likelihood", "round the times and covariates, so that more rows are alike")
    if settings.checkpoint is None:
        return _advance(study, settings, _set_up(study, settings), 0, MemoryStore(settings.draws))
    if settings.is_of_paths():
        return _finish_with_paths(study, settings)
    store = FolderStore(settings.checkpoint, settings.memory_limit)
    store.lock()
    try:
        fingerprint = _fingerprint(study, settings)
        store.check(fingerprint)
        if (snapshot := store.snapshot()) is not None:
            blank = chains.State._make([0] * len(chains.State._fields))._replace(proposal=_BLANK)
            return _advance(study, settings, snapshot.restore(blank), snapshot.iteration, store)
        state = _set_up(study, settings)
        store.begin(fingerprint, _description(study.model, state.method))
        return _advance(study, settings, state, 0, store)
    finally:
        store.unlock()
