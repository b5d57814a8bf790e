"""Sorts observations, changes of rates and changes of the clock into timelines.

Shapes depend only on how many rows there are, so the times themselves may be traced.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._arrays import HostOrTraced, is_traced, namespace
from .._engines.problem.arrays import Timeline
from .._spec.clock import Clock

# The order of rows on one tick. A forced jump sees the rates from before, and observations see the state after.
# Wholly known states come first among them, since the next known state is what a forced jump aims at.
OPENING, FORCED, KNOWN, MARK, BREAK, CLOSING = range(6)


class Rows(NamedTuple):
    owner: np.ndarray
    subject: np.ndarray
    tick: HostOrTraced
    order: HostOrTraced
    entry: HostOrTraced  # negated for a forced jump whose target is not known
    node: HostOrTraced
    hold: HostOrTraced
    reports: HostOrTraced
    ends_watch: HostOrTraced
    tally: HostOrTraced
    calendar: HostOrTraced  # the calendar whose epoch changes here, or 0
    epoch: HostOrTraced
    known: HostOrTraced  # [row, width]
    drift: HostOrTraced  # zeros, with the derivatives of traced times, which ticks cannot have

    @staticmethod
    def of(
        subject: np.ndarray,
        tick: HostOrTraced,
        order: HostOrTraced,
        width: int,
        known: HostOrTraced = None,
        **columns: HostOrTraced,
    ) -> "Rows":
        xp = namespace(tick, order, known, columns)
        known = np.full((len(subject), 0), -1) if known is None else known
        known = xp.concatenate([known, np.full((len(subject), width - known.shape[1]), -1)], 1).astype(np.int32)
        values = [order, *(columns.get(name, 0) for name in Rows._fields[4:-2])]
        filled = (
            namespace(value).broadcast_to(namespace(value).asarray(value, np.int32), subject.shape) for value in values
        )
        return Rows._make([np.zeros_like(subject), subject, tick, *filled, known, np.zeros(len(subject))])

    def following(self, elapsed: HostOrTraced) -> "Rows":
        return self._replace(drift=elapsed - jax.lax.stop_gradient(elapsed)) if is_traced(elapsed) else self

    @staticmethod
    def join(parts: list["Rows"]) -> "Rows":
        return Rows(*(namespace(column).concatenate(column) for column in zip(*parts, strict=True)))

    def pick(self, index: HostOrTraced) -> "Rows":
        return Rows(*(namespace(index, column).asarray(column)[index] for column in self))

    def for_owners(self, owners: int) -> "Rows":
        count = len(self.owner)
        return self.pick(np.tile(np.arange(count), owners))._replace(owner=np.repeat(np.arange(owners), count))


def _latest(where: HostOrTraced, first: np.ndarray) -> HostOrTraced:
    """The last earlier row of the same segment at which `where` holds, or -1. `first` is each row's segment start."""
    xp = namespace(where)
    seen = xp.where(where, np.arange(len(first)), -1)
    latest = (np.maximum.accumulate if xp is np else jax.lax.cummax)(xp.concatenate([np.array([-1]), seen[:-1]]))
    return xp.where(latest >= first, latest, -1)


def _upcoming(where: HostOrTraced, last: np.ndarray) -> HostOrTraced:
    """This or the next row of the same segment at which `where` holds, or -1."""
    xp, count = namespace(where), len(last)
    seen = xp.where(where, np.arange(count), count)[::-1]
    upcoming = (np.minimum.accumulate if xp is np else jax.lax.cummin)(seen)[::-1]
    return xp.where(upcoming <= last, upcoming, -1)


def _sum_until(values: HostOrTraced, stop: HostOrTraced) -> HostOrTraced:
    """Over the rows from each one to its `stop`, inclusive."""
    xp = namespace(values, stop)
    sums = xp.cumsum(xp.asarray(values), 0)
    return (sums[stop] - sums + values).astype(np.int32)


def _aims(rows: Rows, aims: HostOrTraced, cleared: HostOrTraced, segment: np.ndarray) -> HostOrTraced:
    """What is known [row, node, width] at the rows `aims`, given the rows at which each tally was last `cleared`."""
    xp = namespace(rows, aims)
    if cleared is None:
        return xp.where(aims[..., None] >= 0, xp.asarray(rows.known)[aims], -1)
    (_, nodes, width), index = cleared.shape, np.arange(len(segment))
    tick, known, last = xp.asarray(rows.tick), xp.asarray(rows.known), np.searchsorted(segment, segment, "right") - 1
    columns = []
    # A state and a count that are seen at one moment come in rows of their own.
    for node, column in np.ndindex(nodes, width):
        own = _upcoming((known[:, column] >= 0) & (rows.node == node), last)
        is_aim = (own >= 0) & (tick[own] == tick[aims[:, node]]) & (cleared[own, node, column] < index)
        columns.append(xp.where(is_aim, known[own, column], -1))
    return xp.stack(columns, 1).reshape(cleared.shape)


def make_timeline(
    rows: Rows, clock: Clock, shape: tuple[int, int], calendars: int, joint_nodes: int, typical_rates: np.ndarray | None
) -> Timeline:
    """`shape` is (owners, subjects). A joint timeline has one owner for `joint_nodes` nodes, and gives their aims."""
    xp, given = namespace(rows), (rows.ends_watch, rows.tally, rows.hold, rows.order == FORCED)
    has_watches, has_tallies, has_holds, has_forced = (is_traced(column) or column.any() for column in given)
    has_drift = bool(joint_nodes) and is_traced(rows.drift)
    segment = rows.owner * shape[1] + rows.subject
    rows = rows.pick(xp.lexsort((rows.order, rows.tick, segment)))
    segment = np.sort(segment)
    first, last = np.searchsorted(segment, segment), np.searchsorted(segment, segment, "right") - 1
    index = np.arange(len(segment))
    previous_tick = xp.where(index > first, xp.roll(rows.tick, 1), 0)

    forced = rows.order == FORCED
    # Two items may report one jump.
    repeated = (
        forced
        & xp.roll(forced, 1)
        & (index > first)
        & (rows.tick == previous_tick)
        & (rows.node == xp.roll(rows.node, 1))
    )
    forced, entry = forced & ~repeated, xp.where(repeated, 0, rows.entry)
    on_node = rows.node[:, None] == np.arange(joint_nodes) if joint_nodes else np.ones((len(index), 1), bool)
    starts = rows.hold[:, None] * on_node
    held = xp.cumsum(starts, 0) - starts > 0
    # A jump that an observed stretch does not show is not granted, so its entry makes the evidence impossible.
    onward = _upcoming(xp.roll(rows.tick > previous_tick, -1) & (index < last), last)
    within_hold = (held & held[xp.where(onward >= 0, onward + 1, 0)] & on_node).any(1) & (onward >= 0)
    last_report = _upcoming(~xp.roll(repeated, -1), last)
    forced = forced & ~(within_hold & (_sum_until(rows.entry == 0, last_report) == 0))
    open_ended = forced & (entry < 0)
    entry = xp.where(open_ended, 0, abs(entry))
    changes = [_latest(rows.calendar == calendar, first) for calendar in range(1, calendars + 1)]
    epoch = xp.stack([np.zeros_like(index), *(xp.where(row >= 0, rows.epoch[row], 0) for row in changes)], 1)

    columns: dict[str, HostOrTraced] = {
        "tick": rows.tick,
        "entry": entry.astype(np.int32),
        "node": rows.node,
        "forced": forced if has_forced and (is_traced(forced) or forced.any()) else None,
        "held": held if has_holds and (is_traced(held) or held.any()) else None,
        "epoch": epoch.astype(np.int32) if calendars else None,
        "boost": None,
        "drift": rows.drift if has_drift else None,
        "open_ended": open_ended
        if joint_nodes and has_forced and (is_traced(rows.entry) or (rows.entry < 0).any())
        else None,
    }
    if has_watches:
        columns["watched"] = _sum_until(rows.ends_watch[:, None] * on_node, last)
        columns["reported"] = _sum_until(rows.reports, last_report)
    cleared, needed = None, np.zeros(len(index), bool)
    if has_tallies:
        clears = on_node[:, :, None] & (rows.tally[:, None, None] == np.arange(rows.known.shape[1]))
        clears = (clears & (rows.tally > 0)[:, None, None]).reshape(len(index), -1)
        cleared = xp.stack([_latest(own, first) for own in clears.T], 1)
        since = xp.where(cleared >= 0, rows.tick[cleared], 0)
        needed = (clears & (since < rows.tick[:, None])).any(1)
        columns["tally"] = rows.tally
        cleared, columns["since"] = (each.reshape(*on_node.shape, -1) for each in (cleared, since))
    exact = (rows.known >= 0).any(1)
    if joint_nodes and (is_traced(exact) or exact.any()):
        aims = xp.stack([_upcoming(exact & on_node[:, node], last) for node in range(joint_nodes)], 1)
        elapsed = clock.to_elapsed(rows.tick)
        columns["aim"] = _aims(rows, aims, cleared, segment)
        columns["aim_delay"] = xp.where(aims >= 0, elapsed[aims] - elapsed[:, None], 0)
    if xp is np:
        if typical_rates is not None:
            columns["boost"] = _boost(
                rows, clock, _latest(exact, first), _upcoming(exact, last), typical_rates[rows.owner], held[:, 0]
            )
        needed |= (entry != 0) | forced | (rows.order == OPENING) | (rows.order == CLOSING)
        idle = ~needed & (rows.tick == previous_tick)
        columns = {name: None if column is None else column[~idle] for name, column in columns.items()}
        segment = segment[~idle]
    bounds: HostOrTraced = np.searchsorted(segment, np.arange(shape[0] * shape[1] + 1)).astype(np.int32)
    tick_length = clock.tick_length_before(columns["tick"])
    return Timeline(bounds[:-1].reshape(shape), (bounds[1:] - 1).reshape(shape), tick_length=tick_length, **columns)


def _boost(
    rows: Rows, clock: Clock, before: np.ndarray, after: np.ndarray, typical: np.ndarray, held: np.ndarray
) -> np.ndarray | None:
    """One virtual jump for each jump that exact states force into a gap, where the model's own rates would give few.

    Without them, such a jump would keep its time for ever.
    """
    elapsed = clock.to_elapsed(rows.tick)
    start, stop = rows.known[before], rows.known[after]
    change = np.where((start >= 0) & (stop >= 0), np.abs(stop - start), 0).sum(1)
    counts = typical < 0
    jumps = np.where(before < 0, 1, np.where(counts, change, np.minimum(change, 1)))
    gap = elapsed[after] - np.where(before < 0, 0, elapsed[before])
    needed = (after >= 0) & ~held & (gap > 0) & (4 * gap * np.abs(typical) < jumps)
    # With several exact states the column is always there, so that other data of the same shape compile nothing.
    several = np.bincount(rows.owner[(rows.known >= 0).any(1) & (rows.hold == 0) & ~held], minlength=1).max() > 2
    return np.where(needed, jumps / np.where(needed, gap, 1), 0) if several or needed.any() else None
