"""The whole `mjp-jax fit` command on three studies, with no compilation cache, beside an older checkout.

    python benchmarks/studies.py cav.csv [--older CHECKOUT] [--studies cav,cav-x10,survey] [--repeats 1]

cav.csv is from the R package msm. `cav-x10` has ten copies of each subject; `cav-x10-jittered` moves each copy's visits
by up to a day, so that hardly two gaps are equal. `survey` has 32,000 simulated subjects in 5 waves. `cached` is a
second run of this checkout, which finds its compiled code.
"""

import argparse
import os
import pathlib
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import pandas as pd
from scipy.linalg import expm

ROOT = pathlib.Path(__file__).resolve().parent.parent
CAV_MODEL = ["--transitions", "1:2,1:4,2:1,2:3,2:4,3:2,3:4", "--exact-entry", "4"]


def cav(path, copies=1, jitter=0.0):
    table = pd.read_csv(path).rename(columns={"PTNUM": "id", "years": "t", "state": "s"})
    table = pd.concat([table.assign(id=table.id + 10**6 * copy) for copy in range(copies)])
    room = np.minimum(jitter, table.t.diff(-1).abs().fillna(jitter) / 2)
    return table.assign(t=table.t + room * np.random.default_rng(0).random(len(table))), CAV_MODEL


def survey(_, subjects=32_000, waves=5):
    random = np.random.default_rng(7)
    rates = np.array([[0, 0.05, 0.7, 0], [0.2, 0, 0.2, 0.7], [0.3, 0, 0, 0.1], [0, 0.2, 0.3, 0]])
    edges = expm(rates - np.diag(rates.sum(1))).cumsum(1)[:, :-1]
    states = [random.choice(4, subjects, p=[0.4, 0.05, 0.45, 0.1])]
    while len(states) < waves:
        states.append((random.random((subjects, 1)) > edges[states[-1]]).sum(1))
    ids, times = np.divmod(np.arange(subjects * waves), waves)
    transitions = ",".join(f"{a + 1}:{b + 1}" for a, b in np.argwhere(rates))
    return pd.DataFrame({"id": ids, "t": times, "s": np.transpose(states).ravel() + 1}), ["--transitions", transitions]


STUDIES = {
    "cav": cav,
    "cav-x10": lambda path: cav(path, 10),
    "cav-x10-jittered": lambda path: cav(path, 10, 1 / 365.25),
    "survey": survey,
}


def measure(checkout, folder, model, seed, patience, cache=None):
    """CPU seconds, and a line of the table."""
    environment = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    environment |= {"PYTHONPATH": str(checkout)}
    environment |= {"JAX_COMPILATION_CACHE_DIR": str(cache)} if cache else {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-m", "mjp_jax", "fit", "visits.csv", "--subject", "id", "--time", "t", "--state", "s"]
    began = time.perf_counter()
    process = subprocess.Popen(
        [*command, *model, "--seed", str(seed), "--overwrite"], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    timer = threading.Timer(patience, process.kill)
    timer.start()
    _, status, usage = os.wait4(process.pid, 0)
    timer.cancel()
    cpu, wall = usage.ru_utime + usage.ru_stime, time.perf_counter() - began
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    line = f"{cpu:.1f} | {wall:.1f} | {gigabytes:.2f}"
    if status:
        return np.nan, f"{line} | {'stopped' if wall >= patience else 'failed'} | "
    summary = pd.read_csv(folder / "results" / "summary.csv")
    return cpu, f"{line} | {summary.ess.min():.0f} | {summary.rhat.max():.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cav", type=pathlib.Path)
    parser.add_argument("--older", type=pathlib.Path, help="a checkout of another commit, run in turn with this one")
    parser.add_argument("--studies", default="cav,cav-x10,survey", help=f"some of {','.join(STUDIES)}")
    parser.add_argument("--repeats", type=int, default=1, help="each with another seed")
    parser.add_argument("--patience", type=float, default=300, help="seconds after which a run is stopped")
    options = parser.parse_args()
    if options.older and not (options.older / "mjp_jax").is_dir():
        parser.error(f"{options.older} is not a checkout of mjp_jax")

    print("| study | version | CPU s | wall s | GB | least ESS | largest R-hat | CPU over older |\n" + "|---" * 8 + "|")
    for name in options.studies.split(","):
        table, model = STUDIES[name](options.cav)
        with tempfile.TemporaryDirectory() as scratch:
            folder, older = pathlib.Path(scratch), np.nan
            table.to_csv(folder / "visits.csv", index=False)
            for seed in range(options.repeats):
                if options.older:
                    older, line = measure(options.older.resolve(), folder, model, seed, options.patience)
                    print(f"| {name} | older | {line} | |", flush=True)
                cpu, line = measure(ROOT, folder, model, seed, options.patience)
                print(
                    f"| {name} | this | {line} | {'' if np.isnan(cpu / older) else f'{cpu / older:.2f}'} |", flush=True
                )
            if name == "cav":
                _, (_, line) = (measure(ROOT, folder, model, 0, options.patience, folder / "cache") for _ in range(2))
                print(f"| {name} | cached | {line} | |", flush=True)


if __name__ == "__main__":
    main()
