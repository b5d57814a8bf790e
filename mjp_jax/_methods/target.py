"""The posterior that `fit` is asked for: the user's functions, checked, over one flat vector of parameters."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import HostOrTraced, Times, is_traced
from .._backend.compiling import jit_arrays
from .._backend.rng import Stream
from .._build.bind import bind
from .._build.faults import raise_on_fault
from .._build.graph import blaming
from .._build.joint.plan import make_plan
from .._build.layout import Layout, make_layout
from .._build.programs.tracing import Program, explaining, result_shape, trace
from .._engines.joint.process import Plan
from .._engines.problem.arrays import Problem
from .._engines.status import Fault, decode
from .._mcmc.packing import Packing
from .._run.fingerprint import Fingerprint, digest, probe
from .._spec.evidence import AnyEvidence
from .._spec.models.network import Model

SPREAD = 2.0

Build = Callable[[PyTree], tuple[Model, AnyEvidence]]


def _checked_spread(spread: PyTree, init: PyTree) -> np.ndarray:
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
    return digest(layout.marks, layout.breaks, layout.end, layout.subjects.weights, str(layout.graph))


class Target:
    def __init__(
        self,
        build: Build,
        log_prior: Callable,
        init: PyTree,
        interval: tuple[Times, Times],
        chains: int,
        spread: PyTree,
        starts: PyTree,
    ) -> None:
        init = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), init)
        self.packing = Packing.like(init)
        self.start = self.packing.pack(init) if self.packing.shapes else np.zeros(0)
        if self.start.size == 0 or not np.isfinite(self.start).all():
            raise ValueError(
                "init must be a pytree of finite numbers, with at least one; take the logarithm of positive values only"
            )
        prior = np.asarray(log_prior(init))
        if prior.size != 1 or not np.isfinite(prior).all():
            raise ValueError(
                f"log_prior(init) is {prior}; return one finite number, by summing if need be, and start inside the "
                "prior"
            )
        result_shape(lambda position: log_prior(self._unravel(position)), "log_prior", self.start)
        self._build, self._log_prior, self._chains = build, log_prior, chains
        self.layout = make_layout(*self._built(init), *interval)
        self._nearby = self._unravel(self.start + 1e-3 * (1 + np.abs(self.start)) * np.cos(np.arange(self.start.size)))
        try:
            moved = _shape_of(make_layout(*self._built(self._nearby), *interval)) != _shape_of(self.layout)
        except ValueError:
            # Init may lie at the edge of what makes a model, but a state or a count cannot be a parameter.
            word = int(
                jit_arrays(lambda params: bind(self.layout.with_values(*self._built(params))).fault)(self._nearby)
            )
            if decode(word)[0] in (Fault.BAD_EVIDENCE, Fault.NOT_WHOLE):
                raise_on_fault(self.layout, word)
            moved = False
        if moved:
            raise ValueError(
                "the times, exact states, weights or graph from build change with the parameters; only rates, initial "
                "laws and likelihoods may"
            )
        self._spread = _checked_spread(spread, init)
        self._starts = None if starts is None else self._checked_starts(starts, init)

    def _unravel(self, position: HostOrTraced) -> PyTree:
        return self.packing.unpack(position if is_traced(position) else jnp.asarray(position, float))

    def _built(self, params: PyTree) -> tuple[Model, AnyEvidence]:
        with explaining("build failed"):
            result = self._build(params)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError("build(params) must return a pair (model, evidence)")
        return result[0], result[1]

    def _checked_starts(self, starts: PyTree, init: PyTree) -> np.ndarray:
        chains = self._chains
        try:
            leaves = [
                np.asarray(leaf, float)
                for leaf in jax.tree.leaves(jax.tree.map(lambda _, own: np.asarray(own), init, starts))
            ]
        except (ValueError, TypeError):
            leaves = []
        if [leaf.shape for leaf in leaves] != [(chains, *leaf.shape) for leaf in jax.tree.leaves(init)]:
            raise ValueError(f"starts must be shaped like init, with a leading axis of {chains} chains on every array")
        positions = np.concatenate([leaf.reshape(chains, -1) for leaf in leaves], 1).astype(self.start.dtype)
        for chain, position in enumerate(positions):
            with blaming(f"the start of chain {chain}"):
                params = self._unravel(position)
                if not np.isfinite(position).all() or not np.isfinite(self._log_prior(params)).all():
                    raise ValueError("it is not finite, or lies outside the prior; move it")
                raise_on_fault(self.layout, int(bind(self.layout.with_values(*self._built(params))).fault))
        return positions

    @property
    def has_starts(self) -> bool:
        return self._starts is not None

    def first_positions(self) -> np.ndarray:
        return np.tile(self.start, (self._chains, 1)) if self._starts is None else self._starts

    def offsets(self, stream: Stream) -> np.ndarray:
        """A Latin hypercube, so that even a few chains cover the range of every parameter."""
        chains, size = self._chains, self.start.size
        random = np.random.default_rng([int(word) for word in stream])
        cells = random.permuted(np.tile(np.arange(chains)[:, None], size), axis=0)
        return (2 * (cells + random.random((chains, size))) / chains - 1) * self._spread * (self._starts is None)

    def program(self, binder: Callable[[Layout], Problem], layout: Layout | None = None) -> Program:
        """From a position to its problem and log prior."""

        def at(position: Array) -> tuple[Problem, Array]:
            params = self._unravel(position)
            problem = binder((layout or self.layout).with_values(*self._built(params)))
            return problem, jnp.asarray(self._log_prior(params), float).reshape(())

        return trace(at, jax.ShapeDtypeStruct(self.start.shape, self.start.dtype), prune=True)

    def program_and_plan(
        self, binder: Callable[[Layout], Problem], layout: Layout, batches: tuple[np.ndarray, ...]
    ) -> tuple[Program, Plan]:
        """The plan is made under the trace, which shows what depends on the parameters."""
        plans, _ = [], layout.joint_timeline

        def planning(layout: Layout) -> Problem:
            plans.append(make_plan(layout, batches))
            return binder(layout)

        return self.program(planning, layout), plans[0]

    def fingerprint(self) -> Fingerprint:
        priors = [self._log_prior(self._unravel(self.start + shift)) for shift in (0, 0.1, -1, 3)]
        return {
            "init": [str(self.start.size), probe(self.start)],
            "log_prior": ["", probe(priors)],
            "build": ["", probe(eqx.filter(self._built(self._nearby), eqx.is_inexact_array))],
            "spread": None if (self._spread == SPREAD).all() else digest(self._spread),
            "starts": None if self._starts is None else digest(self._starts),
        }
