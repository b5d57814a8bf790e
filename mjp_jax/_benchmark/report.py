"""The table, the JSON file and the plot of a sweep."""

import contextlib
import datetime
import importlib.metadata
import json
import pathlib
import platform

import jax
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from .. import __version__
from .._arrays import float_bits
from .._backend.cores import available_cores
from .._files.saving import png
from .._writing import Content
from .sweep import DRAWS, WARMUP, ChainSweep, Timing

HEADER = (
    "| workload | chains | compile (s) | run (s) |      ESS/s | estimate |  exact | margin | check         |\n"
    "|----------|-------:|------------:|--------:|-----------:|---------:|-------:|-------:|---------------|"
)


def backend() -> str:
    return f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind} ({jax.default_backend()})"


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in pathlib.Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def machine() -> str:
    return f"{backend()}; {available_cores()} x {_processor()}; float{float_bits()}"


def row(point: Timing) -> str:
    verdict, estimate, exact, margin = point.check
    return (
        f"| {point.workload:8} | {point.chains:6} | {point.compile_seconds:11.1f} | {point.run_seconds:7.2f} | "
        f"{point.ess_per_second:10,.0f} | {estimate:8.4f} | {exact:6.4f} | {margin:6.4f} | {verdict:13} |"
    )


def notes(sweep: ChainSweep) -> list[str]:
    return [
        f"- {name}: {workload.description}; {sweep.stops.get(name, 'not finished')}"
        for name, workload in sweep.workloads.items()
    ]


def _document(sweep: ChainSweep) -> dict[str, object]:
    packages = ("jaxlib", "equinox", "numpy", "scipy")
    return {
        "format": 1,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "hardware": {
            "backend": jax.default_backend(),
            "devices": [device.device_kind for device in jax.devices()],
            "runtime": jax.devices()[0].client.platform_version,
            "processor": _processor(),
            "cores": available_cores(),
            "system": platform.platform(),
        },
        "versions": {"mjp_jax": __version__, "python": platform.python_version(), "jax": jax.__version__}
        | {name: importlib.metadata.version(name) for name in packages},
        "settings": {
            "seconds": sweep.seconds,
            "memory_bytes": sweep.memory,
            "seed": sweep.seed,
            "draws": DRAWS,
            "warmup": WARMUP,
            "float_bits": float_bits(),
            "compilation_cache": bool(jax.config.values["jax_compilation_cache_dir"]),
        },
        "workloads": {
            name: {"description": workload.description, "stopped": sweep.stops.get(name)}
            for name, workload in sweep.workloads.items()
        },
        "runs": [
            point._asdict() | {"ess_per_second": point.ess_per_second, "check": point.check._asdict()}
            for point in sweep.points
        ],
    }


def _figure(sweep: ChainSweep) -> Figure:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    speed, compiling = figure.subplots(1, 2, sharex=True, width_ratios=(3, 2))
    for name in sweep.workloads:
        if own := [point for point in sweep.points if point.workload == name]:
            chains, label = [point.chains for point in own], f"{name}: {own[0].method}"
            speed.loglog(chains, [point.ess_per_second for point in own], "o-", label=label)
            compiling.plot(chains, [point.compile_seconds for point in own], "o-")
    if wrong := [(point.chains, point.ess_per_second) for point in sweep.points if point.check.verdict == "DISAGREES"]:
        speed.plot(*zip(*wrong, strict=True), "kx", markersize=14, label="wrong answer")
    ticks = sorted({point.chains for point in sweep.points})
    speed.set_xticks(ticks, [f"{tick // 1024}k" if tick >= 1024 else str(tick) for tick in ticks])
    speed.xaxis.set_minor_locator(NullLocator())
    speed.set(xlabel="chains", ylabel="effective samples a second")
    compiling.set(xlabel="chains", ylabel="seconds to compile", ylim=(0, 1.1 * compiling.get_ylim()[1]))
    for axes in (speed, compiling):
        axes.grid(alpha=0.3)
    figure.suptitle(machine(), fontsize="medium")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def files(sweep: ChainSweep, ending: list[str]) -> dict[str, Content]:
    """`ending` has any lines on why the sweep ended early."""
    order = list(sweep.workloads)
    rows = map(row, sorted(sweep.points, key=lambda point: order.index(point.workload)))
    text = "\n".join([machine(), "", HEADER, *rows, "", *notes(sweep), *ending, ""])
    document = json.dumps(_document(sweep), indent=1)
    return {"benchmark.md": text, "benchmark.json": document, "benchmark.png": png(lambda: _figure(sweep))}
