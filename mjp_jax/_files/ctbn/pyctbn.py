"""PyCTBN's JSON, which holds a network and paths together. Labels and the initial law go under a key of our own."""

import itertools
import json
import math
import operator
import re
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._spec.trajectories import UNSEEN, Trajectories, run_starts
from ..tables.encoding import decode
from ..tables.source import MOST_BYTES, MOST_ROWS, Loaded, too_large
from .network import StoredNetwork, numbered
from .rows import MOST_STATES, Reading, StateLabels, StateRows, relabelled

_TIME, _OWN_KEY, _FORMAT_VERSION = "Time", "mjp_jax", 1
_ROUNDING = 1e-4  # PyCTBN rounds each rate to four places
_KINDS = {dict: "an object", list: "a list", str: "text", int: "a whole number", float: "a finite number"}


def is_json(data: bytes) -> bool:
    """In any encoding, and also if it is malformed. A table's title in brackets goes on with no object or key."""
    start = data[:4096].translate(None, b"\x00\xef\xbb\xbf\xff\xfe")
    return re.search(rb"""^\s*(\[\s*[{\[\]]|\{\s*["'}])|[{,]\s*"(dyn\.str|variables)"\s*:\s*\[""", start) is not None


class _Place(NamedTuple):
    """A value, and where it stands in the file."""

    file: str
    path: str
    value: Any

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.file}, {self.path or 'at the top'}: {problem}")

    def of_kind(self, kind: type) -> Any:
        value = self.value
        is_number = type(value) in (int, float) and abs(value) < 1e308
        if not {float: is_number, int: is_number and value == int(value)}.get(kind, isinstance(value, kind)):
            raise self.error(f"{json.dumps(value)[:40]} is not {_KINDS[kind]}, as PyCTBN's format has here; correct it")
        return kind(value) if kind in (int, float) else value

    def at(self, key: str) -> "_Place":
        if key not in self.of_kind(dict):
            raise self.error(f"there is no key {key!r} among {list(self.value)[:10]}; PyCTBN's format needs it")
        return _Place(self.file, f"{self.path}[{key!r}]" if self.path else key, self.value[key])

    def item(self, index: int) -> "_Place":
        return _Place(self.file, f"{self.path}[{index}]", self.value[index])

    def items(self) -> list["_Place"]:
        return [self.item(index) for index in range(len(self.of_kind(list)))]


def _unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(values := dict(pairs)) < len(pairs):
        raise ValueError(f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} is repeated in an object")
    return values


def _dataset(source: Loaded, encoding: str | None, dataset: int | None, notes: list[str]) -> _Place:
    text = decode(source.name, source.data, encoding, (), notes)
    try:
        content = json.loads(text, object_pairs_hook=_unrepeated)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source.name} is not valid JSON ({error}); correct it, or export it again") from None
    sets = content if isinstance(content, list) else [content]
    if not sets:
        raise ValueError(f"{source.name} is an empty list; PyCTBN's format has one or more data sets in it")
    if (len(sets) > 1) if dataset is None else dataset not in range(len(sets)):
        raise ValueError(
            f"{source.name} holds {len(sets)} data sets; choose one with dataset= or --dataset, counted from 0"
        )
    return _Place(source.name, f"[{dataset}]" if len(sets) > 1 else "", sets[dataset or 0])


def _own_part(top: _Place) -> _Place | None:
    if _OWN_KEY not in top.value:
        return None
    if (version := top.at(_OWN_KEY).at("format")).of_kind(int) > _FORMAT_VERSION:
        raise version.error("a later version of mjp_jax wrote this; upgrade to read it")
    return top.at(_OWN_KEY)


def _states(top: _Place, given: StateLabels | None) -> dict[str, tuple[str, ...]]:
    states: dict[str, tuple[str, ...]] = {}
    for variable in top.at("variables").items():
        name, size = variable.at("Name").of_kind(str), variable.at("Value").of_kind(int)
        if name in states or name == _TIME or not 1 <= size <= MOST_STATES:
            raise variable.error(f"a node needs a name of its own, and 1 to {MOST_STATES:,} states; correct it")
        states[name] = numbered(size)
    if not states:
        raise top.at("variables").error("there are no nodes; list them")
    if own := _own_part(top):
        stored = {name: [text.of_kind(str) for text in own.at("states").at(name).items()] for name in states}
        states = relabelled(states, stored)
    return relabelled(states, given)


def _as_array(sample: _Place, states: dict[str, tuple[str, ...]]) -> Float[np.ndarray, "row column"]:
    """The time and all states. StateRows are looked at one by one only to find a fault."""
    keys, sizes = (_TIME, *states), [len(own) for own in states.values()]
    if not sample.of_kind(list):
        raise sample.error("this path has no rows; remove it")

    def values() -> Any:
        return itertools.chain.from_iterable(map(operator.itemgetter(*keys), sample.value))

    try:
        is_sound = set(map(type, values())) <= {int, float}
        table = np.fromiter(values(), float, len(sample.value) * len(keys)).reshape(-1, len(keys))
    except (KeyError, TypeError, ValueError, OverflowError):
        is_sound = False
    if not is_sound or not np.isfinite(table).all():
        for row, key in itertools.product(sample.items(), keys):
            row.at(key).of_kind(float)
    codes = table[:, 1:]
    if (wrong := (codes < UNSEEN) | (codes >= sizes) | (codes != np.round(codes))).any():
        index, node = np.argwhere(wrong)[0]
        cell = sample.item(index).at(keys[node + 1])
        raise cell.error(f"{cell.value} is not a state from 0 to {sizes[node] - 1}, nor -1; correct it or `variables`")
    if (back := np.diff(table[:, 0]) < 0).any():
        raise sample.item(int(back.argmax()) + 1).error("the time runs backwards; give times since the start, in order")
    return table


def read_samples(
    source: Loaded, encoding: str | None, dataset: int | None, given: StateLabels | None, visits: bool
) -> Reading:
    """A state that is repeated is dropped at once, unless it may be a visit's."""
    notes: list[str] = []
    top = _dataset(source, encoding, dataset, notes)
    states, samples = _states(top, given), top.at("samples").items()
    if not samples:
        raise top.at("samples").error("there are no paths; for the network alone, use read_network")
    lengths = [len(sample.of_kind(list)) for sample in samples]
    if sum(lengths) > MOST_ROWS:
        raise too_large(source.name)
    parts, firsts = [], np.cumsum([0, *lengths])
    for subject, sample in enumerate(samples):
        table = _as_array(sample, states)
        kept = np.ones(table[:, 1:].shape, bool)
        kept[1:-1] = visits | (table[1:-1, 1:] != table[:-2, 1:])
        row, node = np.nonzero(kept)
        state = table[row, node + 1].astype(np.int64)
        parts.append((np.full(len(row), subject), table[row, 0], node, state, firsts[subject] + row))

    def place(origin: int) -> str:
        subject = int(np.searchsorted(firsts, origin, side="right")) - 1
        return f"samples[{subject}][{origin - firsts[subject]}]"

    rows = StateRows(*map(np.concatenate, zip(*parts, strict=True)))
    return Reading(source.name, rows, states, numbered(len(samples)), place, notes)


def _key(name: str, parents: list[str], states: tuple[int, ...]) -> str:
    return ",".join(f"{parent}={state}" for parent, state in zip(parents, states, strict=True)) or name


def _matrix(place: _Place, size: int) -> Float[np.ndarray, "states states"]:
    rows = place.items()
    if len(rows) != size or any(len(row.of_kind(dict)) != size for row in rows):
        raise place.error(f"the node has {size} states, so give {size} rows of {size} rates")
    matrix = np.array([[row.at(str(to)).of_kind(float) for to in range(size)] for row in rows])
    rates, diagonal = matrix * (1 - np.eye(size)), matrix.diagonal()
    unbalanced = (diagonal != 0) & (np.abs(matrix.sum(1)) > _ROUNDING * (size + np.abs(diagonal)))
    if (wrong := (rates < 0).any(1) | unbalanced).any():
        raise rows[wrong.argmax()].error("rates must not be negative, with minus their sum on the diagonal; correct it")
    return rates


def _rates(place: _Place, name: str, parents: list[str], sizes: dict[str, int]) -> np.ndarray:
    def terms(key: str) -> frozenset[str]:
        return frozenset(key.replace(" ", "").split(","))

    keys, shape = {terms(key): key for key in place.of_kind(dict)}, [sizes[parent] for parent in parents]
    if len(place.value) != math.prod(shape):
        raise place.error(
            f"the parents {parents} in dyn.str call for {math.prod(shape)} matrices, not {len(place.value)}; correct "
            "one or the other"
        )
    wanted = [_key(name, parents, states) for states in np.ndindex(*shape)]
    matrices = [
        _matrix(place.at(key if key in place.value else keys.get(terms(key), key)), sizes[name]) for key in wanted
    ]
    return np.reshape(matrices, (*shape, sizes[name], sizes[name]))


def read_tables(source: Loaded, dataset: int | None, given: StateLabels | None, notes: list[str]) -> StoredNetwork:
    top = _dataset(source, None, dataset, notes)
    states = _states(top, given)
    sizes = {name: len(own) for name, own in states.items()}
    parents: dict[str, list[str]] = {name: [] for name in states}
    for arc in top.at("dyn.str").items():
        parent, child = arc.at("From").of_kind(str), arc.at("To").of_kind(str)
        if not {parent, child} <= set(states) or parent == child or parent in parents[child]:
            raise arc.error(f"an arc must join two of the nodes {list(states)}, and be listed once; correct it")
        parents[child].append(parent)
    rates = {name: _rates(top.at("dyn.cims").at(name), name, own, sizes) for name, own in parents.items()}
    initial = {name: np.full(size, 1 / size) for name, size in sizes.items()}
    initial_parents: dict[str, tuple[str, ...]] = dict.fromkeys(states, ())
    if (own := _own_part(top)) and "initial" in own.value:
        for name in states:
            law = own.at("initial").at(name)
            initial[name] = law.at("probabilities").of_kind(list)
            initial_parents[name] = tuple(parent.of_kind(str) for parent in law.at("parents").items())
    return StoredNetwork(states, {name: tuple(own) for name, own in parents.items()}, rates, initial, initial_parents)


def _samples(data: Trajectories) -> list[list[dict]]:
    if not data.complete:
        raise ValueError('PyCTBN reads only complete paths; use format="table"')
    subject, time, _, states = data._snapshots()
    if states.size * 8 > MOST_BYTES:
        raise ValueError('these paths would pass 1 GiB in PyCTBN\'s format; use format="table"')
    keys, edges = (_TIME, *data.nodes), [*np.flatnonzero(run_starts(subject)), len(subject)]
    rows = [dict(zip(keys, row, strict=True)) for row in zip(time.tolist(), *states.tolist(), strict=True)]
    return [
        [*rows[first:stop], {_TIME: end} | dict.fromkeys(data.nodes, UNSEEN)]
        for (first, stop), end in zip(itertools.pairwise(edges), data.t_max.tolist(), strict=True)
    ]


def _matrices(network: StoredNetwork, name: str, parents: list[str]) -> dict[str, list[dict]]:
    """With the first parent varying fastest, as PyCTBN's importer expects."""
    table = network.generator(name).transpose(*map(network.parents[name].index, parents), -2, -1)
    settings = [states[::-1] for states in np.ndindex(table.shape[:-2][::-1])]
    return {_key(name, parents, own): [dict(enumerate(row)) for row in table[own].tolist()] for own in settings}


def check_names(nodes: Collection[str]) -> None:
    if _TIME in nodes:
        raise ValueError(f"PyCTBN's JSON keeps the name {_TIME!r} for the time; rename that node")


def content_of(
    states: dict[str, tuple[str, ...]], network: StoredNetwork | None, data: Trajectories | None
) -> list[dict]:
    check_names(states)
    own: dict[str, Any] = {"format": _FORMAT_VERSION, "states": states}
    arcs, matrices = [], {}
    if network is not None:
        for name in states:
            parents = [other for other in states if other in network.parents[name]]
            arcs += [{"From": parent, "To": name} for parent in parents]
            matrices[name] = _matrices(network, name, parents)
        own["initial"] = {
            name: {"parents": network.initial_parents[name], "probabilities": law.tolist()}
            for name, law in network.initial.items()
        }
    # PyCTBN's importer needs a path, so a network alone gets one of no length.
    samples = _samples(data) if data else [[{_TIME: 0.0} | dict.fromkeys(states, state) for state in (0, UNSEEN)]]
    variables = [{"Name": name, "Value": len(labels)} for name, labels in states.items()]
    return [{"dyn.str": arcs, "variables": variables, "dyn.cims": matrices, _OWN_KEY: own, "samples": samples}]
