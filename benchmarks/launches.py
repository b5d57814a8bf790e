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

import jax
import numpy as np
from workloads import row

import mjp_jax as mjp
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


def count(example, method):
    calls, advance = [], runner.advance
    runner.advance = lambda *arguments: calls.append(arguments) or advance(*arguments)
    mjp.sample(jax.random.key(0), *example()[:3], method=method, chains=16, draws=4, warmup=4, cores=1)
    runner.advance, (kernel, carry, chains, first, _, *rest) = advance, calls[-1]
    text = advance.lower(*calls[-1]).compile().compiled.as_text()
    kernels = set(re.findall(r"%(\S+) = \S+ (?:fusion|copy|custom-call|dot|sort)\(", text))
    waits = set(re.findall(r"%(\S+) = .* conditional\(", text))
    for condition, attributes in re.findall(r" while\(.*condition=%([\w.-]+)(.*)", text):
        if "known_trip_count" not in attributes:
            waits.add(re.search(rf"^%{re.escape(condition)} \(.*?ROOT %(\S+)", text, re.MULTILINE | re.DOTALL)[1])
    one, two = (
        executions(lambda sweeps=sweeps: advance(kernel, carry, chains, first, np.array(sweeps, np.int32), *rest))
        for sweeps in (1, 2)
    )
    return [sum(two[name] - one[name] for name in names) for names in (kernels, waits)]


if __name__ == "__main__":
    if code := os.environ.get("MJP_JAX_CODE_FOR"):
        for name, case in CASES.items():
            row(name, code, *(f"{number:,}" for number in count(*case)))
    else:
        row("workload", "code for", "kernels", "waits")
        for code in ("cpu", "accelerator"):
            subprocess.run([sys.executable, __file__], env=os.environ | {"MJP_JAX_CODE_FOR": code}, check=True)
