"""How time, memory and compilation grow with the problem, the chains and the cores.

    python benchmarks/scaling.py [growth] [compilation] [throughput] [cores] [series] [grid]

Each measurement is a fresh process, pinned to one core unless it says otherwise. Times are of the sweeps alone: the
difference between a long and a short call, at best of four. Working memory is the buffers that XLA reports for the
compiled sampler, with its arguments and results.
"""

import functools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import numpy as np
from workloads import efficiency, ising, row, timed

import mjp_jax as mjp
from mjp_jax._benchmark.score import statistics
from mjp_jax._run import compiled as runner

BASE = {"nodes": 3, "states": 2, "t_max": 5.0, "observations": 1, "chains": 256, "draws": 200, "particles": 0}


def measure(nodes, states, t_max, observations, chains, draws, particles, cores, compile_only=False):
    warnings.simplefilter("ignore", mjp.ConvergenceWarning)
    model, evidence, *_ = mjp.examples.chain(nodes, states, t_max)
    if observations > 1:
        times = np.linspace(0, t_max, observations + 1)[1:]
        evidence = dict.fromkeys(
            evidence, mjp.Noisy(times, np.sin(times), lambda value, state: -0.01 * (value - state) ** 2)
        )
    calls, advance, compiling = [], runner.advance, []

    def spy(*arguments):
        runner.advance = advance
        calls.append(arguments)
        return advance(*arguments)

    runner.advance = spy if cores == 1 else advance
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event or "to_mlir" in event))
    )

    def run(count):
        began = time.perf_counter()
        method = mjp.PGAS(particles) if particles else mjp.FFBS() if states <= 12 else mjp.PGAS(5)
        post = mjp.sample(
            jax.random.key(0),
            model,
            evidence,
            t_max,
            at=[],
            chains=chains,
            draws=count,
            warmup=0,
            method=method,
            cores=cores,
        )
        return time.perf_counter() - began, sum(leaf.nbytes for leaf in jax.tree.leaves((post.jumps, post.dwell)))

    result = {"first_call": run(1)[0], "compile": sum(compiling)}
    if compile_only:
        return result
    (whole, returned), short = min(run(draws + 10) for _ in range(4)), min(run(10)[0] for _ in range(4))
    result |= {
        "sweep": (whole - short) / draws,
        "whole": whole,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - returned,
    }
    if cores > 1:
        return result
    memory = advance.lower(*calls[0]).compile().compiled.memory_analysis()
    return result | {"memory": memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes}


def in_process(cores=1, environment=None, **changes):
    def pin():
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    command = [sys.executable, __file__, json.dumps(BASE | changes | {"cores": cores})]
    environment = os.environ | (environment or {})
    return json.loads(
        subprocess.run(command, env=environment, preexec_fn=pin, check=True, stdout=subprocess.PIPE).stdout
    )


def growth():
    row("change", "time", "working memory")
    base = in_process()
    pairs = {
        "interval 5 to 50": (base, {"t_max": 50.0, "draws": 40}),
        "nodes 3 to 30": (base, {"nodes": 30, "draws": 40}),
        "nodes 24 to 240": (in_process(nodes=24, draws=50), {"nodes": 240, "draws": 15}),
        "observations 100 to 1,000": (in_process(observations=100, draws=60), {"observations": 1000, "draws": 15}),
        "chains 256 to 2,560": (base, {"chains": 2560, "draws": 40}),
        "sweeps 200 to 2,000, for each sweep": (base, {"draws": 2000}),
        "states 10 to 100, PGAS(10)": (
            in_process(states=10, particles=10, draws=100),
            {"states": 100, "particles": 10, "draws": 100},
        ),
    }
    for name, (small, changes) in pairs.items():
        large = in_process(**changes)
        row(name, f"{large['sweep'] / small['sweep']:.2f}", f"{large['memory'] / small['memory']:.2f}")
    large = in_process(states=100, chains=1024, draws=50)
    print(
        f"1,024 chains of chain 3, 100, 5: buffers {large['memory'] / 1e6:.0f} MB; the process peaks at "
        f"{large['peak'] / 1e6:.0f} MB beside the draws"
    )


def compilation():
    row("nodes", "compilation, s", "whole first call, s")
    for nodes in (3, 24, 240):
        result = in_process(nodes=nodes, compile_only=True)
        row(str(nodes), f"{result['compile']:.1f}", f"{result['first_call']:.1f}")
    with tempfile.TemporaryDirectory() as cache:
        results = [in_process(environment={"JAX_COMPILATION_CACHE_DIR": cache}, compile_only=True) for _ in range(2)]
    row("3, from the cache", f"{results[1]['compile']:.1f}", f"{results[1]['first_call']:.1f}")


def throughput():
    row("chains", "sweeps/s, chain 3, 2, 5", "sweeps/s, chain 3, 50, 5")
    for chains, draws in ((1, 4000), (16, 1500), (256, 300), (1024, 80)):
        row(
            f"{chains:,}",
            *(f"{chains / in_process(chains=chains, states=states, draws=draws)['sweep']:,.0f}" for states in (2, 50)),
        )


def cores():
    """In one process and in turn, with the default method."""
    warnings.simplefilter("ignore", mjp.ConvergenceWarning)
    row("two cores / one core, whole call", "method", "256 chains", "512 chains")
    for nodes, states, draws in ((24, 2, 100), (8, 50, 100), (3, 10, 1000)):
        problem, ratios = mjp.examples.chain(nodes, states)[:3], []
        for chains in (256, 512):
            options = {"chains": chains, "draws": draws, "warmup": 20, "at": []}
            runs = [functools.partial(mjp.sample, jax.random.key(0), *problem, cores=n, **options) for n in (1, 2)]
            method, _ = (run().method for run in runs)
            ratios.append(f"{np.median([timed(runs[0])[1] / timed(runs[1])[1] for _ in range(3)]):.2f}")
        row(f"chain {nodes}, {states}, 5", method, *ratios)


def series():
    """A two-state channel with a noisy value every 0.1."""
    warnings.simplefilter("ignore", mjp.ConvergenceWarning)
    row("observations", "method", "ESS/s, whole second call", "peak memory, MB")
    for count, method, draws in ((10_000, None, 30), (100_000, None, 30), (10_000, mjp.FFBS(), 30)):
        random, times = np.random.default_rng(0), 0.1 * np.arange(1, count + 1)
        values = np.cumsum(random.random(count) < 0.1) % 2 + 0.5 * random.standard_normal(count)
        evidence = mjp.Noisy(times, values, lambda value, state: -2 * (value - state) ** 2)
        problem = (mjp.MJP([[0, 1.0], [1.0, 0]], 0), evidence, times[-1])
        run = functools.partial(mjp.sample, jax.random.key(0), *problem, method=method, at=[], cores=1)
        run(draws=1, warmup=2)
        post, seconds = timed(functools.partial(run, draws=draws, warmup=15))
        sweeps = 256 * (draws + 15 * (method is not None))
        share = efficiency(np.concatenate([post.jumps[..., None], post.dwell], -1)[:, :, None])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        row(f"{count:,}", post.method, f"{sweeps * share / seconds:,.0f}", f"{peak:,.0f}")


def grid():
    warnings.simplefilter("ignore", mjp.ConvergenceWarning)
    run = functools.partial(mjp.sample, jax.random.key(0), *ising(), at=[], cores=1)
    first_call = timed(functools.partial(run, draws=1, warmup=2))[1]
    post, seconds = timed(functools.partial(run, draws=50, warmup=20))
    share = efficiency(statistics(post, list(post.jumps)))
    row("workload", "method", "ESS/s", "first call, s")
    row("Ising, 8 by 8", post.method, f"{256 * 70 * share / seconds:,.0f}", f"{first_call:.0f}")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(measure(**json.loads(sys.argv[1]))))
    else:
        parts = {part.__name__: part for part in (growth, compilation, throughput, cores, series, grid)}
        for name in sys.argv[1:] or parts:
            parts[name]()
            print()
