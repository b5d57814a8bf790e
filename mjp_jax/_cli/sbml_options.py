"""The options of `mjp-jax sbml`."""

import argparse
import contextlib
import os
import pathlib
import re
import sys
from collections.abc import Sequence
from typing import Any

from .._sbml.read import require_libsbml
from .run_options import add_run, add_shared, positive, whole

_FIT = "mjp-jax sbml fit MODEL TABLE --measured SPECIES --estimate PARAMETERS"


def _is_sbml(argument: str) -> bool:
    with contextlib.suppress(OSError, ValueError):
        if os.path.isfile(argument):  # a pipe could be read only once
            with open(argument, "rb") as file:
                return bool(re.match(rb"(?s)[^\w<]*<(.*<)?sbml\s", file.read(4096).replace(b"\0", b"")))
    return False


def parse(parser: argparse.ArgumentParser, arguments: Sequence[str] | None) -> argparse.Namespace:
    """`mjp-jax fit model.xml` is told the right command, and not which of its own options are missing."""
    given = sys.argv[1:] if arguments is None else list(arguments)
    if given[:1] == ["fit"] and (model := next(filter(_is_sbml, given[1:]), None)):
        parser.exit(2, f"mjp-jax: error: {model} is an SBML model, and fit takes a table of visits; run: {_FIT}\n")
    options = parser.parse_args(given)
    if options.command == "sbml":
        try:
            require_libsbml()
        except ImportError as error:
            parser.exit(1, f"mjp-jax: error: {error}\n")
    return options


def _action(actions: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    parser = actions.add_parser(name, help=purpose, allow_abbrev=False)
    add = parser.add_argument
    add("model", type=pathlib.Path, help="a file in SBML Level 2 or 3")
    add("--out", type=pathlib.Path, default=pathlib.Path("results"), metavar="FOLDER", help="(default: results)")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE,...",
        help="replaces the file's value of a parameter, or a species' first amount; repeatable",
    )
    return parser


def add_command(commands: Any) -> None:
    sbml = commands.add_parser("sbml", help="fit or simulate a reaction network in an SBML file", allow_abbrev=False)
    actions = sbml.add_subparsers(dest="action", required=True)

    fit = _action(actions, "fit", "estimate parameters from a table of measured species")
    fit.add_argument("table", type=pathlib.Path, help="a CSV file with a column of times, and one for each species")
    listed: dict[str, Any] = {"required": True, "action": "extend", "nargs": "+"}
    add = fit.add_argument_group("the table").add_argument
    add("--measured", **listed, metavar="[ID=]COLUMN,...", help="the species or rules that were measured")
    add("--time", default="time", metavar="COLUMN", help="in the model's unit, from its time 0 (default: time)")
    add("--subject", metavar="COLUMN", help="tells independent runs apart, such as cells")
    add("--sheet", help="of a workbook: its name, or its number from 1")
    add("--missing", action="append", default=[], metavar="[COLUMN=]CODES", help="as for mjp-jax fit")
    add("--decimal", choices=["point", "comma"], help="if numbers such as 1,234 are ambiguous")
    add("--encoding", help="such as cp1250, if the one detected is wrong")
    add = fit.add_argument_group("the model").add_argument
    add("--estimate", **listed, metavar="PARAMETERS", help="such as k1,k2; the others keep their values")
    add(
        "--noise",
        action="append",
        default=[],
        metavar="[ID=]KIND",
        help="normal, whose sd is estimated (the default); a number, for a known sd; poisson; or exact; repeatable",
    )
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=LAW",
        help="as for mjp-jax fit, such as 'k=between(0.1,2)', or k=0.5,1 for a median and the sd of the log; "
        "repeatable",
    )
    add("--until", type=positive, metavar="TIME", help="forecast to this time (default: the last in the table)")
    add("--particles", type=whole(2), metavar="N", help="use PMMH with so many, if the method chosen mixes slowly")
    add_run(fit, 4, 1000, 500)

    simulate = _action(actions, "simulate", "draw paths from the model")
    add = simulate.add_argument
    add("--until", type=positive, required=True, metavar="TIME", help="the end, in the model's unit")
    add("--runs", type=whole(1), default=100, help="how many paths (default 100)")
    add_shared(add)

    for parser in (fit, simulate):
        add = parser.add_argument
        add("--steps", type=whole(1, 10**6), default=100, help="record after each of so many even steps (default 100)")
