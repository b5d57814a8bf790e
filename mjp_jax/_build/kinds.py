"""Reads which jumps each item of evidence is about, and gives it a watch or a tally of its node."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._arrays import HostOrTraced
from .._spec.evidence import Evidence
from .._spec.jumps import JumpCounts, JumpEvidence, JumpTimes
from .._spec.models.process import Mask, Process, Space

_MOST_WATCHES = 30


class NodeKinds(NamedTuple):
    watches: tuple[Mask, ...] = ()
    tallies: tuple[Mask, ...] = ()
    places: tuple[int, ...] = ()  # by item: the bit of its watch, the column of its tally, or 0

    @property
    def watch_bits(self) -> Int[np.ndarray, "*channels"] | None:
        return (
            np.tensordot(1 << np.arange(len(self.watches)), self.watches, 1).astype(np.int32) if self.watches else None
        )


def add_item(kinds: NodeKinds, items: Iterable[Evidence], item: Evidence, node: Process, space: Space) -> NodeKinds:
    """With the next of a node's items."""
    watches, tallies, places = kinds
    if not isinstance(item, JumpEvidence) or (isinstance(item, JumpCounts) and not len(item.values)):
        return NodeKinds(watches, tallies, (*places, 0))
    mask = node._mask(item.of, space)

    def is_apart(other: Evidence) -> bool:
        return item.subjects is not None and other.subjects is not None and not item.subjects.meets(other.subjects)

    if isinstance(item, JumpTimes):
        earlier = zip((other for other in items if isinstance(other, JumpTimes)), watches, strict=False)
        if any((seen == mask).all() and other.end is item.end is None and is_apart(other) for other, seen in earlier):
            raise ValueError(
                "a JumpTimes speaks of every subject, so two of one kind with different subjects contradict each "
                "other; put all subjects' rows into one item"
            )
        if len(watches) == _MOST_WATCHES:
            raise ValueError(f"a node takes at most {_MOST_WATCHES} JumpTimes; put all subjects' rows into one item")
        return NodeKinds((*watches, mask), tallies, (*places, 1 << len(watches)))

    # Items about different subjects share a tally.
    for column, counted in enumerate(tallies, space.width):
        users = [
            other
            for other, place in zip(items, places, strict=False)
            if isinstance(other, JumpCounts) and place == column
        ]
        if (counted == mask).all() and all(map(is_apart, users)):
            return NodeKinds(watches, tallies, (*places, column))
    return NodeKinds(watches, (*tallies, mask), (*places, space.width + len(tallies)))


def splits_twins(node: Process, masks: tuple[Mask, ...]) -> HostOrTraced:
    """Whether the masks part reactions of the same net change, which a path cannot tell apart."""
    if (changes := node._changes) is None or not masks:
        return False
    parted = (np.array(masks)[:, :, None] != np.array(masks)[:, None]).any(0)
    return ((changes[:, None] == changes).all(2) & parted).any()
