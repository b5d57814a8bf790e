"""What is kept of each draw, and how the core's padded arrays become users' paths."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import as_floats
from .._backend.lanes import positions, take
from .._backend.sizes import padded_to
from .._build.graph import Graph
from .._build.layout import Layout
from .._build.programs.tracing import trace
from .._engines.problem.arrays import Problem
from .._engines.problem.paths import Paths, dwell, never
from .._results.description import as_path
from .._run.fingerprint import digest
from .._spec.clock import Clock
from .._spec.cohort import Labels

_DEFAULT_TIMES = 11


def lanes_first(paths: Paths) -> Paths:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), paths)


def record_points(layout: Layout, at: Any) -> tuple[np.ndarray, np.ndarray]:
    """The subject and time of each point at which states are recorded, in the shape in which they are returned."""
    subjects, everyone = layout.subjects, np.arange(len(layout.subjects))
    if subjects.labels is not None and isinstance(at, tuple) and len(at) == 2 and np.ndim(at[0]) == 1:
        times = as_floats(at[1], "at")
        if times.shape != np.shape(at[0]):
            raise ValueError("at=(subjects, times) needs one subject for each time")
        return subjects.labels.find(Labels(at[0]), "at"), times
    if subjects.labels is not None and getattr(at, "ndim", 0) == 2:
        subjects.labels.check_order(at, "at")
    times = (
        np.linspace(subjects.t_min, subjects.t_max, _DEFAULT_TIMES, axis=1)
        if at is None
        else np.atleast_1d(as_floats(at, "at"))
    )
    if times.ndim > 1 and times.shape[:-1] != (len(subjects),):
        raise ValueError(
            f"at has shape {times.shape}; give a list of times or, in a Cohort, one row of times for each subject"
        )
    subject, times = np.broadcast_arrays(everyone[:, None], times)
    return (subject[0], times[0]) if subjects.labels is None else (subject, times)


@dataclasses.dataclass(frozen=True)
class Statistic:
    """A user's function of a path. Its argument grows with the capacity, so it stays a function; but like the
    model's functions, it is recognised by what it computes."""

    function: Callable = dataclasses.field(compare=False)
    graph: Graph
    clock: Clock
    interval: tuple[float, float]
    identity: Any = None

    @staticmethod
    def of(function: Any, layout: Layout) -> "Statistic":
        if not callable(function):
            raise ValueError("statistic must be a function of a path")
        statistic = Statistic(function, layout.graph, layout.clock, layout.interval)
        program = trace(statistic, *statistic.example(int(layout.end.max())))
        return dataclasses.replace(statistic, identity=(program.code, digest(program.constants, program.numbers)))

    def example(self, end: int) -> tuple[Paths, Any]:
        """An arbitrary fixed path."""
        graph, slot = self.graph, np.arange(8)
        ticks = np.where(slot < 7, (end * (slot / 7) ** 1.3).astype(int), never())
        states = np.stack(
            [np.tile((slot[:, None] + node) % (size or 5), graph.width) for node, (size, _) in enumerate(graph.spaces)]
        )
        paths = (np.tile(ticks, (len(states), 1)), states.astype(np.int32), np.full(len(states), 6, np.int32))
        return Paths(*(leaf[..., None] for leaf in paths)), np.array([end])  # type: ignore[arg-type]

    def __call__(self, paths: Paths, end: Int[Array, " lanes"]) -> Any:
        def one(paths: Paths, end: Array) -> Any:
            return jax.tree.map(jnp.asarray, self.function(as_path(self.graph, self.clock, self.interval, *paths, end)))

        return jax.vmap(one)(lanes_first(paths), end)


class Recorder(eqx.Module):
    """Gives arrays [chain, subject, ...], and states [chain, point, node, width], for one block of chains.

    Subjects and points may be followed by padding.
    """

    batches: tuple[Int[Array, " subjects"], ...]
    point_places: tuple[Int[Array, " points"], ...]  # by batch: the position of each point's subject in it
    point_ticks: tuple[Int[Array, " points"], ...]
    subject_order: Int[Array, " subjects"]
    point_order: Int[Array, " points"]
    statistic: Statistic | None = eqx.field(static=True)
    keeps_paths: bool = eqx.field(static=True)
    width: int = eqx.field(static=True)  # of a state without its tallies

    @staticmethod
    def of(
        layout: Layout, batches: tuple, points: tuple[np.ndarray, np.ndarray], statistic: Any, keeps_paths: bool
    ) -> "Recorder":
        name = "the times in at" + ", which may have a row for each subject," * (layout.subjects.labels is not None)
        subject = points[0].reshape(-1)
        ticks = layout.clock.to_ticks(layout.subjects.elapsed(points[1], points[0], name).reshape(-1))
        members = [np.flatnonzero(np.isin(subject, batch)) for batch in batches]
        members = [padded_to(own, layout.work_size(len(own))) for own in members]
        places = (
            np.searchsorted(*pair).astype(np.int32)
            for pair in zip(batches, (subject[own] for own in members), strict=True)
        )
        orders = (
            padded_to(np.unique(joined, return_index=True)[1], len(joined))
            for joined in map(np.concatenate, (batches, members))
        )
        arrays: Any = batches, tuple(places), tuple(ticks[own] for own in members), *orders
        statistic = None if statistic is None else Statistic.of(statistic, layout)
        return Recorder(*arrays, statistic, keeps_paths, layout.graph.width)  # type: ignore[call-arg]

    def __call__(self, problem: Problem, paths: tuple[Paths, ...], *, repeats: bool = False) -> dict[str, Any]:
        """With `repeats`, a path's slots may have the same state as the one before."""
        by_subject, by_point = [], []
        record: dict[str, Any] = {}
        for index, (batch, own) in enumerate(zip(self.batches, paths, strict=True)):
            chains, own = own.jumps.shape[-1] // len(batch), own._replace(states=own.states[:, :, : self.width])

            def chains_first(leaf: Array, batch: Array = batch, chains: int = chains) -> Array:
                return jnp.swapaxes(leaf.reshape(len(batch), chains, *leaf.shape[1:]), 0, 1)

            by_lane = self._by_lane(problem, own, jnp.repeat(take(problem.end, batch), chains))
            if repeats:
                changed = (own.states[:, 1:] != own.states[:, :-1]).any(2) & (own.ticks[:, 1:] != never())
                by_lane["jumps"] = changed.sum(1, dtype=jnp.int32).T
            by_subject.append(jax.tree.map(chains_first, by_lane))
            lane = self.point_places[index][:, None] * chains + jnp.arange(chains, dtype=jnp.int32)
            node = positions(problem.nodes, 2)
            states = own.state_at(node, own.slot_at(node, self.point_ticks[index][:, None], lane), lane[None])
            by_point.append(jnp.transpose(states, (3, 1, 0, 2)))
            if self.keeps_paths:
                kept = jax.tree.map(chains_first, lanes_first(own))
                record |= {f"ticks{index}": kept.ticks, f"visits{index}": kept.states}

        def in_order(parts: list[Any], order: Array) -> Any:
            return (
                parts[0]
                if len(parts) == 1
                else jax.tree.map(lambda *leaves: jnp.concatenate(leaves, 1)[:, order], *parts)
            )

        return record | in_order(by_subject, self.subject_order) | {"states": in_order(by_point, self.point_order)}

    def _by_lane(self, problem: Problem, paths: Paths, end: Int[Array, " lanes"]) -> dict[str, Any]:
        record: dict[str, Any] = {"jumps": paths.jumps.T}
        for index, family in enumerate(problem.families):
            if family.states:
                nodes = slice(family.nodes[0], family.nodes[-1] + 1)
                record[f"dwell{index}"] = dwell(paths, nodes, family.states, problem.ruler, end)
        if self.statistic is not None:
            record["statistic"] = self.statistic(paths, end)
        return record
