"""The speed of reading tables and of learning a network. Each row is a fresh process, with its imports.

taskset -c 0 python benchmarks/learning.py [table] [files] [scale] [gaps] [--pyagrum PYTHON]

`files` and `gaps` read ../shared/data/ctbn. `--pyagrum` names an interpreter that has pyAgrum, to time it as well.
"""

import argparse
import os
import pathlib
import subprocess
import sys
import tempfile

import jax
import numpy as np
import pandas as pd
from workloads import row

import mjp_jax as mjp

DATA = pathlib.Path(__file__).parent.parent.parent / "shared" / "data" / "ctbn"
FIVE_ARCS = {("A", "B"), ("B", "C"), ("C", "A"), ("B", "D"), ("E", "D")}
CLOCK = "import sys, time\n{}\nbegan = time.process_time()\n{}\ncall = time.process_time() - began\n{}\n"
REPORT = """
import re
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(f"{call:.1f} | {time.process_time():.1f} | {int(peak) / 2**20:.2f}")
"""


def measure(set_up, call, after="", python=sys.executable):
    """CPU seconds of the call and of the whole process, and its peak memory in GiB."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [python, "-c", CLOCK.format(set_up, call, after) + REPORT]
    return subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def learn(name, path, truth, folder):
    call = f"learned = mjp.learn_ctbn(jax.random.key(0), mjp.read_trajectories({str(path)!r}))"
    figures = measure("import jax, mjp_jax as mjp", call, f"learned.arcs.to_csv({str(folder / 'arcs.csv')!r})")
    arcs = pd.read_csv(folder / "arcs.csv", index_col=0)
    found = set(arcs[arcs.probability > 0.5][["parent", "child"]].itertuples(index=False, name=None))
    row(name, figures, f"{len(found & truth)} of {len(truth)} arcs, {len(found - truth)} false")
    return arcs


def table(folder, _):
    random, rows = np.random.default_rng(0), 10**6
    columns = {"id": np.arange(rows) // 5, "t": 10 * random.random(rows)}
    visits = pd.DataFrame(columns | {"s": random.integers(1, 5, rows), "x": random.integers(0, 2, rows)})
    for name in "visits.csv", "visits.csv.gz", "visits.parquet", "visits.dta":
        path = folder / name
        {".parquet": visits.to_parquet, ".dta": visits.to_stata}.get(path.suffix, visits.to_csv)(path)
        call = f"mjp.read_visits({str(path)!r}, subject='id', time='t', state='s', covariates='x')"
        row(f"a million rows of {name}", measure("import mjp_jax as mjp", call), "")


def files(folder, pyagrum):
    for name in "five_long", "five_short":
        path = DATA / f"{name}.pyagrum.csv"
        learn(name, path, FIVE_ARCS, folder)
        if pyagrum:
            call = f"ctbn.Learner({str(path)!r}).learnCTBN()"
            row(f"{name}, by pyAgrum", measure("from pyagrum import ctbn", call, python=pyagrum), "")


def scale(folder, _):
    random, names, nodes, parents = np.random.default_rng(0), [f"X{node}" for node in range(30)], {}, {}
    for node, name in enumerate(names):
        parents[name] = random.choice([other for other in names if other != name], node % 4, replace=False).tolist()
        rates = random.gamma(2, 0.25, (*[3] * len(parents[name]), 3, 3)) * (1 - np.eye(3))
        nodes[name] = mjp.MJP(rates, np.ones(3) / 3)
    model, truth = mjp.CTBN(nodes, parents), {(parent, child) for child in names for parent in parents[child]}
    runs = jax.vmap(lambda key: mjp.try_simulate(key, model, 40.0, capacity=200))(
        jax.random.split(jax.random.key(0), 1000)
    )
    assert runs.valid.all()
    for subjects in 250, 500, 1000:
        paths = {name: path[:subjects] for name, path in runs.path.items()}
        mjp.write_trajectories(folder / "paths.csv", paths, format="pyagrum", overwrite=True)
        jumps = sum(int(path.jumps.sum()) for path in paths.values())
        learn(f"30 nodes of 3 states, {jumps:,} jumps", folder / "paths.csv", truth, folder)


def with_a_third_hidden(frame, t_max, random):
    """Each node of each subject is unseen for one stretch, at a random place."""
    parts = []
    for _, rows in frame.groupby(["subject", "node"]):
        start = random.uniform(0, t_max * 2 / 3)
        stop = start + t_max / 3
        last = rows[rows.time <= stop].tail(1)
        parts += [rows[~rows.time.between(start, stop)], last.assign(time=start, state=None), last.assign(time=stop)]
    return pd.concat(parts)


def gaps(folder, _):
    whole = mjp.read_trajectories(DATA / "five_short.pyagrum.csv").to_frame()
    with_a_third_hidden(whole, 20, np.random.default_rng(0)).to_csv(folder / "gaps.csv", index=False)
    arcs = learn("five_short, a third hidden", folder / "gaps.csv", FIVE_ARCS, folder)
    print(f"\n{arcs.head(8).round(3)}\nlargest R-hat {arcs.rhat.max():.3f}, least ESS {arcs.ess.min():.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, files, scale, gaps)}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--pyagrum")
    options = parser.parse_args()
    row("data", "CPU seconds", "with imports", "peak GiB", "found")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.parts:
            parts[name](pathlib.Path(scratch), options.pyagrum)
