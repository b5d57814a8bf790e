"""How many cores a run may use."""

import math
import os
import pathlib

import jax

_CGROUPS, _MEMBERSHIP = pathlib.Path("/sys/fs/cgroup"), pathlib.Path("/proc/self/cgroup")


def _words(*files: pathlib.Path) -> list[str]:
    try:
        return [word for file in files for word in file.read_text(errors="replace").split()]
    except OSError:
        return []


def _quota() -> float:
    """The tightest limit on CPU time, in cores, of this process's control group and those above it."""
    own = [pathlib.Path(line[4:]) for line in _words(_MEMBERSHIP) if line.startswith("0::/")] or [pathlib.Path()]
    limits = [_words(_CGROUPS / folder / "cpu.max") for folder in (own[0], *own[0].parents)]
    limits.append(_words(_CGROUPS / "cpu/cpu.cfs_quota_us", _CGROUPS / "cpu/cpu.cfs_period_us"))  # version 1
    pairs = [limit for limit in limits if len(limit) == 2 and all(map(str.isdigit, limit))]
    return min((int(time) / int(period) for time, period in pairs), default=math.inf)


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _quota()))


def cores_for_threads(most: int | None) -> int:
    """Several devices, or an accelerator, share out the work themselves."""
    if jax.device_count() > 1 or jax.devices()[0].platform != "cpu":
        return 1
    return available_cores() if most is None else min(most, available_cores())
