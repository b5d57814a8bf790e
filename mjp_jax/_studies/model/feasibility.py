"""The phases that each point allows, whatever the parameters; and the refusal of tables that have no posterior."""

import numpy as np
from jaxtyping import Bool

from ..._files.tables.table import Table
from .multistate import MultiState
from .points import HELD, Points, unseen_moves
from .scheme import closure


def possible_phases(model: MultiState, points: Points) -> Bool[np.ndarray, "point phase"]:
    """Given each subject's points so far. All subjects are followed together, from point to point."""
    scheme, first = model.scheme, points.first
    possible = model.compatible(points)[:, scheme.state_of]
    possible[first] &= scheme.entrance.any(0)
    reach, jumps = [closure(moves) for moves in unseen_moves(scheme)], scheme.links & scheme.changes_state
    later, last, index = np.diff(points.time, prepend=np.inf) > 0, points.last, np.flatnonzero(first)
    while len(index := index[~last[index]] + 1):
        ahead = possible[index - 1]
        for way, own in enumerate(reach):
            moving = later[index] & (points.way[index] == way)
            ahead[moving] = ahead[moving] @ own
        jumping = points.jumps[index]
        ahead[jumping] = (ahead[jumping] @ jumps) & later[index[jumping], None]
        possible[index] &= ahead
    return possible


def check_table(model: MultiState, table: Table) -> None:
    points = model.points
    possible = possible_phases(model, points)
    _check_bounded(model, possible)
    if not (fine := possible.any(1)).all():
        raise _impossible(model, table, int(fine.argmin()))


def _check_bounded(model: MultiState, possible: Bool[np.ndarray, "point phase"]) -> None:
    """Speeding up a cycle raises the density of each entry on it without limit, if its jumps can all go unseen."""
    scheme, points = model.scheme, model.points
    held = (points.way == HELD) & (np.diff(points.time, prepend=np.inf) > 0)
    steady = possible[np.flatnonzero(held) - 1].any(0) @ scheme.membership
    unseen = unseen_moves(scheme)[1] & ~(steady[scheme.state_of, None] & scheme.changes_state)
    on_cycle = ((unseen & scheme.changes_state).T & closure(unseen)).any(1) @ scheme.membership
    if (recurrent := scheme.stated[points.code[points.jumps & ~held]].any(0) & on_cycle).any():
        state = scheme.states[recurrent.argmax()]
        option = "--exact-entry" if recurrent.argmax() in scheme.entries else "--kind"
        raise ValueError(
            f"{option} dates entries into the state {state!r}, which can be left and entered again; entries between "
            "rows are then not ruled out, and the likelihood is unbounded as the rates grow; give --all-entries "
            f"{state} if every entry has a row, or --exact-times if every jump has, or keep only the rows of visits "
            f"and drop {state!r} from {option}"
        )


def _impossible(model: MultiState, table: Table, index: int) -> ValueError:
    scheme, points, options = model.scheme, model.points, model.scheme.options
    now = model.visits.iloc[points.row[index]]
    earlier = np.flatnonzero((points.subject == points.subject[index]) & (points.code >= 0))
    if not now.state or not (earlier < index).any():
        return table.error(
            now.name, f"subject {now.subject} has a marker, but cannot be in a state that has one; correct a row"
        )
    before = model.visits.iloc[points.row[earlier[earlier < index][-1]]]
    states = f"subject {now.subject} is in state {now.state!r}, but in state {before.state!r} in row {before.name}"
    if now.time == before.time:
        return table.error(now.name, f"{states}, at the same time, which is impossible; correct a time, or drop a row")
    if now.state == before.state and points.jumps[index]:
        return table.error(now.name, f"{states}, and cannot have entered it again; mark this row a visit in --kind")
    remedies = ["correct a row"]
    if before.state in scheme.sets or now.state in scheme.sets:
        is_seen = {before.state, now.state} & scheme.seen_sets
        remedies.append(f"check {'--seen-set' if is_seen else '--state-set'} and --transitions")
    elif f"{before.state}:{now.state}" not in map(scheme.name, scheme.transitions.T):
        remedies.append(f"add {before.state}:{now.state} to --transitions")
    if scheme.recorded:
        remedies.append("add the entry's row, which --all-entries requires, or drop that option")
    if points.way[index] == HELD and options.kind:
        remedies.append("mark it an entry in --kind, if the state just before is not known")
    if not options.exact_times and not options.misclassify_first:
        remedies.append("use --misclassify-first" if scheme.mistakes.size else "use --misclassify")
    cause = "the transitions and --all-entries" if scheme.recorded else "the transitions"
    return table.error(now.name, f"{states}, which {cause} make impossible; {', or '.join(remedies)}")
