"""`mjp-jax learn`: from trajectories to a folder with the arcs, the rates, the network and its picture."""

import argparse
import inspect
import pathlib
from collections.abc import Callable
from typing import Any

import jax

from .._arguments import pieces
from .._files.ctbn.pyctbn import check_names
from .._files.ctbn.reading import read_trajectories
from .._files.ctbn.writing import csv_text, network_text
from .._files.results import LEARNING, NOTES, Destination
from .._files.saving import png
from .._files.tables.dates import DATE_ORDERS, DAYS_IN
from .._learning.learn import learn_ctbn
from .._learning.result import LearnedCTBN
from .._writing import Content
from .ending import CutShort
from .run_options import add_run

_LEAST_SHOWN = 0.05


def _arcs(text: str) -> list[tuple[str, ...]]:
    arcs = [tuple(name.strip() for name in item.split(":")) for item in pieces(text)]
    if any(len(arc) != 2 for arc in arcs):
        raise argparse.ArgumentTypeError(f"give arcs as PARENT:CHILD, such as A:B,B:C, not {text!r}")
    return arcs


def _of_node(text: str) -> tuple[str, list[str]]:
    node, equals, listed = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"give a node, = and a list, such as B=low,high, not {text!r}")
    return node.strip(), pieces(listed)


def add_parser(commands: Any) -> None:
    """An option that is left out keeps the default of the function that takes it."""
    parser = commands.add_parser(
        "learn",
        help="learn a network's graph and rates from trajectories",
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("file", type=pathlib.Path, help="pyAgrum's CSV, PyCTBN's JSON, or a table of subject, time, node and state")
    add("--out", type=pathlib.Path, default=pathlib.Path("results"), metavar="FOLDER", help="(default: results)")

    add = parser.add_argument_group("the file").add_argument
    for name in ("subject", "time", "node", "state"):
        add(f"--{name}", metavar="COLUMN", help=f"the column of each row's {name}, if it is not called so")
    by_node: dict = {"type": _of_node, "action": "append"}
    add("--states", **by_node, metavar="NODE=LABELS", help="a node's states in order, with any unseen; repeatable")
    add("--visits", nargs="?", const=True, type=pieces, metavar="NODES", help="rows are visits: of all nodes, or these")
    add("--t-max", type=float, help="the end of observation, if the rows do not give it")
    add("--row-state", choices=["entered", "left"], help="which state a jump's row holds, if that is ambiguous")
    add("--missing", type=pieces, action="extend", metavar="CODES", help="the codes for a state that is not seen")
    add("--dataset", type=int, metavar="N", help="of several in a JSON file, counted from 0")
    add("--sheet", help="of a workbook, by name or by number from 1")
    add("--time-unit", choices=list(DAYS_IN), help="what dates are counted in (default: years)")
    add("--date-order", choices=DATE_ORDERS, help="for dates that could be read in two ways")
    add("--decimal", choices=["point", "comma"], help="for numbers that could be read in two ways")
    add("--encoding", help="of a text file, if the one detected is wrong")

    add = parser.add_argument_group("the graph and the priors").add_argument
    arcs: dict = {"type": _arcs, "action": "extend", "metavar": "PARENT:CHILD,..."}
    add("--max-parents", type=int, metavar="N", help="of any node (default 3)")
    add("--require", **arcs, help="arcs that are certain")
    add("--forbid", **arcs, help="arcs that are ruled out")
    add("--graph", **arcs, help="all the arcs, so that only the rates are learned")
    add("--candidates", **by_node, metavar="NODE=NODES", help="the only possible parents of a node; repeatable")
    add("--arc-prior", type=float, metavar="P", help="each arc's prior probability (default: 1 / (nodes + 1))")
    add("--prior-shape", type=float, help="of the Gamma prior on each rate (default 1)")
    add("--prior-rate", type=float, help="of that prior, in units of time (default: from the crude rates)")

    add_run(parser, 8, 1000, 200)


def _arguments(function: Callable, options: argparse.Namespace) -> dict[str, Any]:
    given = {name: value for name, value in vars(options).items() if name in inspect.signature(function).parameters}
    return given | {name: dict(given[name]) for name in ("states", "candidates") if name in given}


def _picture(learned: LearnedCTBN) -> Any:
    from matplotlib.figure import Figure

    side = min(5 + len(learned.parents) / 5, 20)
    figure = Figure(figsize=(side, side), layout="constrained")
    learned.plot(least=_LEAST_SHOWN, ax=figure.subplots())
    return figure


def _files(learned: LearnedCTBN) -> dict[str, Content]:
    return {
        "arcs.csv": csv_text(learned.arcs),
        "parent_sets.csv": csv_text(learned.parent_sets.assign(parents=learned.parent_sets.parents.map(", ".join))),
        "rates.csv": csv_text(learned.rates),
        "network.json": network_text(learned.model),
        "graph.png": png(lambda: _picture(learned)),
    }


def run(options: argparse.Namespace) -> None:
    destination = Destination(options.out, options.overwrite, [options.file])
    destination.check(LEARNING.files)
    data = read_trajectories(options.file, **_arguments(read_trajectories, options))
    check_names(data.nodes)
    print(f"{options.file}: {data}", flush=True)
    settings = _arguments(learn_ctbn, options)
    if "graph" in options:
        settings["parents"] = {child: [a for a, b in options.graph if b == child] for _, child in options.graph}
    learned = learn_ctbn(jax.random.key(options.seed), data, **settings)
    shown = learned.arcs[learned.arcs.probability >= _LEAST_SHOWN]
    listed = shown.to_string(index=False, float_format="{:.3f}".format, formatters={"ess": "{:.0f}".format})
    print(f"{learned}\n\n{listed if len(shown) else f'No arc has a probability of {_LEAST_SHOWN} or more.'}\n")
    _, _, note = learned.method.partition("; ")  # of an interruption
    destination.write(files := _files(learned) | ({NOTES: f"note: {note}\n"} if note else {}))
    print(f"Wrote {', '.join(files)} to {options.out}")
    if note:
        raise CutShort
