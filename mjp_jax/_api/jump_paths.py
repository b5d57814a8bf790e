"""What the core must know of a user's path under evidence about jumps: its tallies, and which jumps were reported."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._build.kinds import splits_twins
from .._build.layout import Layout
from .._spec.clock import LEAST_TICKS_IN_GAP
from .._spec.path import Path


def _keys(layout: Layout, node: int) -> list[str]:
    return [str(np.flatnonzero(mask).tolist()) for mask in layout.kinds[node].tallies]


def tallies_to_keep(layout: Layout, node: int, states: Int[Array, "*batch slots width"]) -> dict | None:
    """A count node's tallies, since its path alone may not say which reaction made a jump."""
    species = layout.graph.spaces[node].species
    return {key: states[..., column] for column, key in enumerate(_keys(layout, node), species) if species} or None


def _lacks_tallies(layout: Layout, node: int, path: Path) -> bool:
    return not set(_keys(layout, node)) <= set(path._tallies or ())


def is_ambiguous(layout: Layout, node: int, path: Path) -> bool | Bool[Array, ""]:
    """Whether the path cannot tell counted reactions from others."""
    return _lacks_tallies(layout, node, path) and splits_twins(layout.models[node], layout.kinds[node].tallies)


def with_tallies(layout: Layout, node: int, path: Path, states: Int[Array, "slots width"]) -> Int[Array, "slots more"]:
    """Where that is ambiguous, a jump is put down to the first reaction that could have made it."""
    model, masks = layout.models[node], layout.kinds[node].tallies
    if not masks:
        return states
    if path._tallies is not None and not _lacks_tallies(layout, node, path):
        tallies = jnp.stack([path._tallies[key] for key in _keys(layout, node)], 1)
        return jnp.concatenate([states, jnp.pad(tallies, [(0, len(states) - len(tallies)), (0, 0)])], 1)
    table = jnp.asarray(masks, jnp.int32)  # XLA aborts on a running sum of lookups in a table of one boolean
    if model._changes is None:
        gains = table[:, states[:-1, 0], states[1:, 0]]
    else:
        gains = table[:, jnp.argmax((jnp.diff(states, axis=0)[:, None] == model._changes).all(2), 1)]
    return jnp.concatenate([states, jnp.pad(jnp.cumsum(gains.T, 0, jnp.int32), [(1, 0), (0, 0)])], 1)


def onto_reported_ticks(layout: Layout, node: int, ticks: Int[Array, "subjects slots"]) -> Int[Array, "subjects slots"]:
    """A path and the evidence round their times apart, so the jump nearest to each reported time is moved onto it."""
    marks = layout.marks
    if not (reported := (marks.owner == node) & (marks.reports > 0)).any():
        return ticks
    subject, tick = marks.subject[reported], marks.tick[reported]
    slot = 1 + jnp.argmin(jnp.abs(ticks[subject, 1:] - tick[:, None]), 1)
    is_near = jnp.abs(ticks[subject, slot] - tick) < LEAST_TICKS_IN_GAP
    return ticks.at[subject, jnp.where(is_near, slot, ticks.shape[1])].set(tick, mode="drop")
