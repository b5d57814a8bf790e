"""Kernels launched in one sweep, and the times that the host would wait for an accelerator. It needs no accelerator.

    python benchmarks/launches.py

Each kind of code is compiled for the CPU, and counted in a profile. A wait is a test of a loop of unknown length, or a
branch. An accelerator's compiler fuses otherwise, so its own count of kernels will differ.
"""

import collections
import os
import pathlib
import re
import subprocess
import sys
import tempfile
from unittest import mock

import jax
import numpy as np
from workloads import row

import mjp_jax as mjp
from mjp_jax._backend import devices
from mjp_jax._run import compiled as runner

CASES = {
    "toy, FFBS": (mjp.examples.toy, mjp.FFBS()),
    "toy, Direct": (mjp.examples.toy, mjp.Direct()),
    "Eyam, ConditionalSMC(32)": (mjp.examples.eyam, mjp.ConditionalSMC(32)),
}


def executions(function):
    """How often each instruction ran."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(function())
        profile = jax.profiler.ProfileData.from_file(str(next(pathlib.Path(folder).rglob("*.xplane.pb"))))
    return collections.Counter(event.name for plane in profile.planes for line in plane.lines for event in line.events)


def names_in(text):
    """Of the kernels, and of the places at which the host waits."""
    kernels = set(re.findall(r"%(\S+) = \S+ (?:fusion|copy|custom-call|dot|sort)\(", text))
    waits = set(re.findall(r"%(\S+) = .* conditional\(", text))
    for condition, attributes in re.findall(r" while\(.*condition=%([\w.-]+)(.*)", text):
        if "known_trip_count" not in attributes:
            waits.add(re.search(rf"^%{re.escape(condition)} \(.*?ROOT %(\S+)", text, re.MULTILINE | re.DOTALL)[1])
    return kernels, waits


def count(example, method):
    calls, in_threads = [], devices.in_threads
    with mock.patch.object(
        devices, "in_threads", lambda run, jobs, most: calls.extend(jobs) or in_threads(run, jobs, most)
    ):
        mjp.sample(jax.random.key(0), *example()[:3], method=method, chains=16, draws=4, warmup=4, cores=1)
    kernel, carry, chains, first, _, *rest = calls[-1]
    advance = runner.advance.lower(*calls[-1]).compile()
    one, two = (
        executions(lambda sweeps=sweeps: advance(kernel, carry, chains, first, np.array(sweeps, np.int32), *rest))
        for sweeps in (1, 2)
    )
    return [sum(two[name] - one[name] for name in names) for names in names_in(advance.compiled.as_text())]


def count_gradient(rows):
    """Of the likelihood of a series."""
    noisy = mjp.Noisy(np.arange(rows) / 10, np.sin(np.arange(rows)), lambda value, state: -((value - state) ** 2))
    slope = jax.grad(lambda rate: mjp.marginal_log_likelihood(mjp.MJP(rate * (1 - np.eye(4)), 0), noisy, rows / 10))
    compiled = jax.jit(slope).lower(1.0).compile()
    ran = executions(lambda: compiled(1.0))
    return [sum(ran[name] for name in names) for names in names_in(compiled.as_text())]


if __name__ == "__main__":
    if code := os.environ.get("MJP_JAX_CODE_FOR"):
        for name, case in CASES.items():
            row(name, code, *(f"{number:,}" for number in count(*case)))
        for rows in (1000, 10_000, 100_000) if code == "accelerator" else ():
            row(f"gradient over {rows:,} values", code, *(f"{number:,}" for number in count_gradient(rows)))
    else:
        row("workload", "code for", "kernels", "waits")
        for code in ("cpu", "accelerator"):
            subprocess.run([sys.executable, __file__], env=os.environ | {"MJP_JAX_CODE_FOR": code}, check=True)
