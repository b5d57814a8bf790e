"""The command line: its options, and one message in place of a traceback."""

import argparse
import contextlib
import gc
import importlib
import os
import pathlib
import signal
import sys
import warnings
from collections.abc import Sequence

import jax

from .. import __version__
from .._backend.cache import keep_commands_code
from .._backend.cores import available_cores
from .._interrupts import heeding_interrupts
from . import fit_options, learn_command, sbml_options
from .ending import CutShort
from .run_options import add_run, add_shared, positive, whole


def _add_benchmark_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=pathlib.Path, default=pathlib.Path("benchmark"), metavar="FOLDER", help="(default: benchmark)")
    add("--seconds", type=positive, default=600.0, help="the time for all workloads together (default 600)")
    add("--max-chains", type=whole(1), default=2**20, metavar="N", help="stop here, if time and memory last")
    add("--workloads", metavar="NAMES", help="some of direct,ffbs,pgas,filter (default: all)")
    add_shared(add)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mjp-jax", description="Exact Bayesian inference for Markov jump processes.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    example = commands.add_parser("example", help="run a built-in example", allow_abbrev=False)
    example.add_argument("name", choices=["lotka-volterra", "toy", "chain", "eyam"])
    example.add_argument(
        "--out", type=pathlib.Path, default=pathlib.Path(), help="a PNG file, or a folder for one (default: here)"
    )
    add_run(example, None, None, None)

    add_run(fit_options.add_command(commands), 4, 500, 200)
    learn_command.add_parser(commands)
    _add_benchmark_options(
        commands.add_parser("benchmark", help="measure speed and check answers on this machine", allow_abbrev=False)
    )
    sbml_options.add_command(commands)
    return parser


def use_all_cores() -> None:
    """Each core becomes a device, unless the user chose. Unlike threads, devices also part a small fit's few chains."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):  # JAX is running already, in a program that calls main
        jax.config.update("jax_num_cpu_devices", available_cores())


def _in_options(error: Exception) -> str:
    """The library's message, with the command's ways to follow its advice."""
    text = error.strerror if isinstance(error, OSError) and error.strerror and not error.filename else str(error)
    text = text.replace("memory_limit (in bytes)", "--memory-limit")
    return text.replace("turn on float64", "set JAX_ENABLE_X64=1 for float64")


def _run(options: argparse.Namespace) -> None:
    if options.command != "benchmark":  # which measures what a call from Python gets
        use_all_cores()
        keep_commands_code()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the terminal's code page
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")  # which only saves time
        importlib.import_module(f".{options.command}_command", __package__).run(options)


def main(arguments: Sequence[str] | None = None) -> int:
    options, handler = argparse.Namespace(), signal.getsignal(signal.SIGINT)
    if arguments is None:  # the process is ours, and tracing makes many lasting objects that each collection walks
        gc.set_threshold(50_000)
    try:
        with heeding_interrupts():
            _run(options := sbml_options.parse(_parser(), arguments))
    except (ValueError, OSError) as error:
        print(f"mjp-jax: error: {_in_options(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        remedies = ["the results have the draws so far"] * isinstance(interrupt, CutShort)
        if "checkpoint" in options:
            resumes = "run the same command again to resume"
            remedies.append(resumes if options.checkpoint else "give --checkpoint to keep a run's progress")
        print("; ".join(["mjp-jax: interrupted", *remedies]), file=sys.stderr)
        return 130
    finally:
        # Once the results are written, Ctrl-C is ignored. A program that calls this goes on, and needs it back.
        if arguments is not None and signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
    return 0
