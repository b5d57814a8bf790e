"""Sets up the chains of a fit, chooses their method and tunes it."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from ..._build.bind import bind
from ..._build.faults import raise_on_fault
from ..._build.graph import blaming
from ..._build.layout import Layout, make_layout
from ..._build.marginal_plan import joint_states, make_plan, obstacle_to_marginal
from ..._build.schedule import nodes_together
from ..._build.tracing import explaining, result_shape, trace
from ..._core.problem.paths import Paths, never
from ..._core.rng import Stream
from ..._core.status import Capacity, Fault, decode
from ..._errors import ImpossibleEvidenceError
from ..._results.posterior import Posterior
from ..._run import capacity as sizing
from ..._run.convergence import warn
from ..._run.devices import Blocks, lanes_per_block
from ..._run.fingerprint import digest, probe
from ..._run.job import Settings
from ..._run.runner import Carry, Chains
from ..._run.store import Snapshot
from ..._run.task import PathJob, describe_choice, describe_update
from ..._spec.fit_methods import PMMH, MarginalNUTS, ZhangRao
from ..._spec.virtual import VirtualJumps
from ..choose import check_method, choose_virtual, filter_is_exact, filter_particles, root_stream
from ..paths.skeleton import Method
from . import tuning
from .kernel import Estimate, FitKernel, GibbsKernel, Ledger, MarginalKernel, Parameters, PMMHKernel, ZhangRaoKernel
from .surrogate import Surrogate, fit_surrogate

# The marginal likelihood costs gaps times states cubed; this is the most that is preferred to the other methods.
_ALWAYS_MARGINAL_STATES, _MARGINAL_WORK = 8, 2e6
_ZHANG_RAO_STATES, _RANDOM_WALK_PARAMETERS = 128, 12
_LEAST_PARTICLES, _MOST_FIRST_PARTICLES, _MOST_PARTICLES = 32, 256, 4096
_MOST_GUIDED_IMBALANCE = 8
_DIVERGENT_SHARE = 0.01
_SPREAD = 2.0

FitMethod = MarginalNUTS | ZhangRao | PMMH | Method


def _particles_for(imbalance: float, most: int) -> int:
    """Enough for a variance of about 1 in the log likelihood."""
    return int(2 ** np.round(np.log2(np.clip(imbalance, _LEAST_PARTICLES, most))))


def _built(build: Callable, params: Any) -> tuple[Any, Any]:
    with explaining("build failed"):
        result = build(params)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError("build(params) must return a pair (model, evidence)")
    return result[0], result[1]


def _checked_spread(spread: Any, init: Any) -> np.ndarray:
    try:
        leaves = jax.tree.map(
            lambda own, part: jax.tree.map(lambda leaf: np.broadcast_to(own, leaf.shape), part), spread, init
        )
        flat = np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(leaves)])
    except (ValueError, TypeError):
        flat = np.array(np.nan)
    if not (np.isfinite(flat) & (flat >= 0)).all():
        raise ValueError(
            f"spread must be a finite number of at least 0, or such numbers shaped like init, not {spread!r}"
        )
    return flat


def _shape_of(layout: Layout) -> str:
    return digest(layout.marks, layout.breaks, layout.end, str(layout.graph))


class _FitJob(PathJob):
    def __init__(
        self,
        stream: Stream,
        build: Callable,
        interval: tuple,
        init: Any,
        log_prior: Callable,
        settings: Settings,
        method: Any,
        virtual: Any,
        spread: Any,
        starts: Any,
    ) -> None:
        init = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), init)
        self._start, self._unravel = ravel_pytree(init)
        if self._start.size == 0 or not np.isfinite(self._start).all():
            raise ValueError(
                "init must be a pytree of finite numbers, with at least one; take the logarithm of positive values only"
            )
        prior = np.asarray(log_prior(init))
        if prior.size != 1 or not np.isfinite(prior).all():
            raise ValueError(
                f"log_prior(init) is {prior}; return one finite number, by summing if need be, and start inside the "
                "prior"
            )
        result_shape(lambda position: log_prior(self._unravel(position)), "log_prior", self._start)
        model, evidence = _built(build, init)
        super().__init__(stream, make_layout(model, evidence, *interval), model, evidence, settings)
        self._build, self._log_prior, self._virtual, self._given = build, log_prior, virtual, method
        self._nearby = self._unravel(
            self._start + 1e-3 * (1 + np.abs(self._start)) * np.cos(np.arange(self._start.size))
        )
        try:
            moved = _shape_of(make_layout(*_built(build, self._nearby), *interval)) != _shape_of(self.layout)
        except ValueError:
            moved = False  # init lies at the edge of what makes a model
        if moved:
            raise ValueError(
                "the times, exact states or graph from build change with the parameters; only rates, initial laws and "
                "likelihoods may"
            )
        self._check_method(method)
        self._spread = _checked_spread(spread, init)
        self._starts = None if starts is None else self._checked_starts(starts, init, interval)
        raise_on_fault(
            self.layout, int(bind(self.layout, model, evidence, choose_virtual(self.layout, virtual, None)).fault)
        )

    def _checked_starts(self, starts: Any, init: Any, interval: tuple) -> np.ndarray:
        chains = self.settings.chains
        try:
            leaves = [np.asarray(leaf, float) for leaf in jax.tree.structure(init).flatten_up_to(starts)]
        except (ValueError, TypeError):
            leaves = []
        if [leaf.shape for leaf in leaves] != [(chains, *leaf.shape) for leaf in jax.tree.leaves(init)]:
            raise ValueError(f"starts must be shaped like init, with a leading axis of {chains} chains on every array")
        positions = np.concatenate([leaf.reshape(chains, -1) for leaf in leaves], 1).astype(self._start.dtype)
        for chain, position in enumerate(positions):
            with blaming(f"the start of chain {chain}"):
                params = self._unravel(position)
                if not np.isfinite(position).all() or not np.isfinite(self._log_prior(params)).all():
                    raise ValueError("it is not finite, or lies outside the prior; move it")
                raise_on_fault(self.layout, int(bind(self.layout, *_built(self._build, params)).fault))
        return positions

    def _offsets(self) -> np.ndarray:
        """A Latin hypercube, so that even a few chains cover the range of every parameter."""
        chains, size = self.settings.chains, self._start.size
        random = np.random.default_rng([int(word) for word in self.stream])
        cells = random.permuted(np.tile(np.arange(chains)[:, None], size), axis=0)
        return (2 * (cells + random.random((chains, size))) / chains - 1) * self._spread * (self._starts is None)

    def _is_one_table(self) -> bool:
        return self.layout.tabulated == (True,)

    def _check_method(self, method: Any) -> None:
        if isinstance(method, MarginalNUTS):
            if obstacle := obstacle_to_marginal(self.layout, self.model):
                raise ValueError(f"MarginalNUTS cannot be used: {obstacle}; leave method out")
        elif isinstance(method, ZhangRao):
            if not self._is_one_table():
                raise ValueError("ZhangRao is for one finite process without Smooth rates; leave method out")
        elif isinstance(method, PMMH):
            if not filter_is_exact(self.layout, self.model):
                raise ValueError("PMMH cannot take an ObservedPath together with Smooth rates; use PGAS")
        else:
            check_method(self.layout, self.model, method)

    def _imbalance(self) -> float:
        return sum(len(batch) * pilot.imbalance[0] for batch, pilot in zip(self.batches, self.pilots, strict=True))

    def _choose(self) -> Any:
        """None means NUTS given the path, with the path update that suits the model."""
        layout, size = self.layout, self._start.size
        if self._given is not None or self._virtual is not None:
            return self._given
        if obstacle_to_marginal(layout, self.model) is None:
            states, rows = joint_states(layout), layout.rows_by_subject(joint=True).sum()
            if states <= _ALWAYS_MARGINAL_STATES or states**3 * rows <= _MARGINAL_WORK:
                return MarginalNUTS()
        if size > _RANDOM_WALK_PARAMETERS:
            return None
        if self._is_one_table() and layout.graph.spaces[0].states <= _ZHANG_RAO_STATES:
            return ZhangRao()
        if any(layout.graph.spaces[node].species for node in layout.hidden_nodes) and filter_is_exact(
            layout, self.model
        ):
            # Toward exact counts the filter's weights have long tails, on which PMMH sticks unless they are very even.
            if (layout.marks.known >= 0).any() and max(
                pilot.imbalance[1] for pilot in self.pilots
            ) > _MOST_GUIDED_IMBALANCE:
                return None
            # At a poor start the filter looks worse than it is, so its total decides, and not its worst gap.
            fits = self._imbalance() <= _MOST_PARTICLES / 4 or (
                len(layout.subjects) == 1 and filter_particles(layout, self.pilots)
            )
            return PMMH() if fits else None
        return None

    def own_fingerprint(self) -> dict[str, Any]:
        nearby = _built(self._build, self._nearby)
        return {
            "function": "fit",
            "method": describe_choice(self._given),
            "virtual": digest(describe_choice(self._virtual)),
            "init": [str(self._start.size), probe(self._start)],
            "log_prior": [
                "",
                probe([self._log_prior(self._unravel(self._start + shift)) for shift in (0, 0.1, -1, 3)]),
            ],
            "build": ["", probe(eqx.filter(nearby, eqx.is_inexact_array))],
            "spread": None if (self._spread == _SPREAD).all() else digest(self._spread),
            "starts": None if self._starts is None else digest(self._starts),
        }

    def choices(self) -> dict[str, Any]:
        return {"method": type(self._method).__name__, "particles": self._particles} | self.update_choices(self._update)

    def _kernel(self) -> FitKernel:
        method = self._method
        if isinstance(method, MarginalNUTS):
            return MarginalKernel(*self._common, make_plan(self.layout, self.batches))  # type: ignore[call-arg]
        if isinstance(method, ZhangRao):
            return ZhangRaoKernel(*self._common, method.steps)  # type: ignore[call-arg]
        if isinstance(method, PMMH):
            return PMMHKernel(*self._common, self._particles, method.guided)  # type: ignore[call-arg]
        return GibbsKernel(*self._common, self._update)  # type: ignore[call-arg]

    def begin(self, snapshot: Snapshot | None) -> Chains:
        layout, settings = self.layout, self.settings
        if snapshot is None:
            self._method = self._choose()
            particles = getattr(self._method, "particles", None)
            self._particles = particles or (
                _particles_for(self._imbalance(), _MOST_FIRST_PARTICLES) if isinstance(self._method, PMMH) else 0
            )
        else:
            chosen = {kind.__name__: kind() for kind in (MarginalNUTS, ZhangRao, PMMH)}.get(snapshot.choices["method"])
            self._method, self._particles = self._given or chosen, snapshot.choices["particles"]
        method = self._method
        is_gibbs = method is None or isinstance(method, Method)
        self._update = self.path_update(method if is_gibbs else None, self._virtual, "fixed", snapshot, pilot=is_gibbs)
        uses_filter = isinstance(method, PMMH) or self._update.joint is not None
        virtual, subjects = choose_virtual(layout, self._virtual, self._update), max(map(len, self.batches))
        options: Any = {
            "together": nodes_together(settings.chains * subjects),
            "joint": uses_filter or isinstance(method, MarginalNUTS),
        }

        def target(position: Any) -> Any:
            params = self._unravel(position)
            return bind(layout, *_built(self._build, params), virtual, **options), jnp.asarray(
                self._log_prior(params), float
            ).reshape(())

        example = jax.ShapeDtypeStruct(self._start.shape, self._start.dtype)
        programs = (trace(target, example), trace(lambda position: self._unravel(position), example))
        self._common: Any = (
            *programs,
            self.recorder,
            self.stream,
            np.array(settings.warmup, np.int32),
            self.jump_limit,
            np.array(50.0 + 2 * len(layout.marks.subject)),
        )
        kernel, blocks = self._kernel(), Blocks(settings.chains, 1)

        size = self._start.size
        first_tuning = (
            tuning.restart(1.0, np.eye(size) * 0.05**2) if kernel.random_walk else tuning.restart(0.1, np.eye(size))
        )
        state = Parameters(
            np.asarray(self._start),
            first_tuning,
            np.zeros(()),
            np.array(False),
            None,
            None,
            Ledger.opening(np.zeros(size)),
        )  # type: ignore[arg-type]
        if isinstance(method, PMMH):
            unknown: Any = (np.array(-np.inf), np.zeros(len(layout.subjects), np.int32), np.zeros(()))
            state = state._replace(estimate=Estimate(*unknown), surrogate=Surrogate.blank(size))
        state = self._for_all_chains(state)
        if snapshot is None:
            state = state._replace(ledger=state.ledger._replace(offset=self._offsets()))
            state = state if self._starts is None else state._replace(position=self._starts)
        if snapshot is not None:
            carry, capacities = self.resumed(snapshot, state)
        elif isinstance(method, MarginalNUTS):
            carry, capacities = Carry(self._blank_paths(), state), self._marginal_capacities()
        else:
            problem = bind(layout, self.model, self.evidence, virtual)
            carry = Carry(self.first_paths(blocks), state)
            capacities = self.first_capacities(problem, isinstance(method, PMMH))
        columns = self._particles if isinstance(method, PMMH) else self._update.columns(layout.graph.width)
        # NUTS on a costly density is faster one chain at a time, since a batch waits for its longest trajectory.
        work = layout.rows_by_subject().sum() if isinstance(method, MarginalNUTS) else subjects
        vectorise = bool(work < lanes_per_block())
        check_memory = self.memory_check(blocks, 2 * columns, blocks.total if vectorise else jax.device_count())
        return Chains(kernel, carry, blocks, capacities, check_memory, self._on_fault, vectorise=vectorise)

    def _for_all_chains(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], self.settings.chains, 0), tree)

    def _blank_paths(self) -> tuple[Paths, ...]:
        """For the one method that needs no path to start from."""

        def blank(lanes: int) -> Any:
            nodes = self.layout.nodes
            ticks = np.broadcast_to(np.array([0, never()], jnp.result_type(int))[:, None], (nodes, 2, lanes))
            return Paths(ticks, np.zeros((nodes, 2, 1, lanes), np.int32), np.zeros((nodes, lanes), np.int32))  # type: ignore[arg-type]

        return self._for_all_chains(tuple(blank(len(batch)) for batch in self.batches))

    def _marginal_capacities(self) -> tuple[Capacity, ...]:
        guesses = np.maximum(sizing.expected_jumps(self.layout).max(0), self.layout.rows_by_subject() / 2)
        return tuple(
            Capacity(self.settings.capacity or sizing.with_margin(guesses[batch].max()), 0) for batch in self.batches
        )

    def _on_fault(self, word: int) -> None:
        fault, _ = decode(word)
        if fault == Fault.BAD_DENSITY:
            _ = self.pilots  # if the evidence is impossible, the search for a path says where
        if fault == Fault.IMPOSSIBLE and isinstance(self._method, PMMH):
            try:
                raise_on_fault(self.layout, word)
            except ValueError as error:
                raise ValueError(
                    f"all particles failed throughout warm-up; use more particles or a better init ({error})"
                ) from None
        raise_on_fault(self.layout, word)

    def method_name(self) -> str:
        if isinstance(self._method, PMMH):
            return describe_choice(PMMH(self._particles, guided=self._method.guided))
        if isinstance(self._method, MarginalNUTS | ZhangRao):
            return describe_choice(self._method)
        return f"NUTS given paths from {describe_update(self.layout, self._update)}"

    def pauses(self) -> list[int]:
        return tuning.window_ends(self.settings.warmup)

    def adapt(self, iteration: int, chains: Chains) -> None:
        carry, pauses = chains.get(), self.pauses()
        state, by_filter = carry.extra, isinstance(self._method, PMMH)
        least_step = PMMHKernel.least_step(self._start.size) if by_filter else 0.0
        pooled = tuning.pool(
            state.tuning,
            final=iteration == pauses[-1],
            random_walk=by_filter or isinstance(self._method, ZhangRao),
            least_step=least_step,
        )
        state = state._replace(tuning=self._for_all_chains(pooled))
        if by_filter and iteration == pauses[-1]:
            state = state._replace(surrogate=self._for_all_chains(fit_surrogate(state.surrogate)))
        if by_filter and self._method.particles is None and iteration in pauses[-3:-2]:
            particles = _particles_for(float(np.median(state.estimate.imbalance)), _MOST_PARTICLES)
            if particles != self._particles:
                self._particles = particles
                state = state._replace(
                    estimate=state.estimate._replace(log_posterior=np.full(self.settings.chains, -np.inf))
                )
                chains.use(self._kernel())
        chains.put(carry._replace(extra=state))

    def warn(self, posterior: Posterior, carry: Carry) -> None:
        super().warn(posterior, carry)
        stats, ledger = posterior.sampler_stats, carry.extra.ledger
        sweeps = stats["diverging"].size
        if count := ledger.no_model.sum():
            warn(
                f"{count:,} proposals in {sweeps:,} sweeps made no valid model, as with a negative rate, and were "
                "rejected, so the posterior is that of a prior cut off there; if that is meant, have log_prior return "
                "-inf there, and otherwise take the parameters through exp or softmax"
            )
        if count := ledger.lost.sum():
            warn(
                f"in {count:,} of {sweeps:,} filter runs, a particle exploded or passed the limit on jumps (at least "
                f"{ledger.least_limit.min():,} between two observations) and was given no weight. So the posterior is "
                "conditional on paths without so many jumps. That is right if the evidence rules such paths out; if "
                "not, bound the model's growth, or use firmer priors"
            )
        if stats["acceptance_rate"].size >= 100 and stats["acceptance_rate"].mean() < 0.01:
            warn(
                "the parameters do not move: under 1% of proposals are accepted; run more warm-up, or use more "
                "particles"
            )
        if (share := stats["diverging"].mean()) > _DIVERGENT_SHARE:
            warn(
                f"{share:.1%} of transitions diverged, so tails may be missed; use firmer priors or more warm-up, "
                "and centre any covariates"
            )


def fit(
    key: PRNGKeyArray,
    build: Callable[[Any], tuple[Any, Any]],
    t_max: Any,
    *,
    init: Any,
    log_prior: Callable[[Any], Any],
    spread: Any = _SPREAD,
    starts: Any = None,
    t_min: Any = 0.0,
    chains: int = 8,
    draws: int = 1000,
    warmup: int = 500,
    at: Any = None,
    method: FitMethod | None = None,
    virtual: VirtualJumps | dict[str, VirtualJumps] | None = None,
    paths_every: int | None = None,
    statistic: Callable | None = None,
    capacity: int | None = None,
    memory_limit: float = sizing.DEFAULT_MEMORY_LIMIT,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draws parameters and paths from their exact joint posterior.

    Args:
        build: a JAX function from parameters to `(model, evidence)`. Rates, initial laws and likelihoods may depend
            on the parameters; times and the graph may not.
        init: a plausible point: any pytree of unconstrained reals. `params` in the result has its structure.
        spread: early in warm-up, each chain moves up to this far from `init` in every parameter, or less where the
            posterior is invalid or far lower there. It is one number, or numbers shaped like `init`; 0 turns it off.
        starts: each chain's own start in place of that, shaped like `init` with a leading axis of chains.
        log_prior: a JAX function from parameters to their log prior density.
        method: `MarginalNUTS()`, `ZhangRao()`, `PMMH()`, or a path method, which alternates with NUTS given the
            path; chosen from the model if left out.

    The other arguments are those of `sample`.
    """
    settings = Settings(chains, draws, warmup, at, paths_every, statistic, capacity, memory_limit, checkpoint, progress)
    try:
        return _FitJob(
            root_stream(key), build, (t_min, t_max), init, log_prior, settings, method, virtual, spread, starts
        ).run()
    except ImpossibleEvidenceError as error:
        raise ImpossibleEvidenceError(f"{error}; if other parameters would allow it, change init") from None
