"""Two CPU devices, and two processes on loopback, against exact answers."""

import socket
import subprocess

import numpy as np
import pytest
import reference
from helpers import assert_mean, one_hot, python_command, run_python
from reference import generator, indicator

RATES = [[0, 2.0, 0.5], [0.3, 0, 0.4], [3.0, 0, 0]]
RUN = f"""
import numpy as np, mjp_jax as mjp
from mjp_jax._backend import devices
from mjp_jax._run import compiled as runner

assert jax.device_count() == 2
overflowing, advance = [], runner.advance

def spy(*arguments):
    result = advance(*arguments)
    overflowing.append(devices.gather(result[1][0]).overflows(arguments[5][0]).sum())
    return result

def run(**options):
    problem = (mjp.MJP({RATES}, 0), mjp.Exact([2], [1]), 2.0)
    return mjp.sample(jax.random.key(0), *problem, at=[1], method=mjp.FFBS(), chains=101, draws=400, **options)

# One short of the longest path, and a sweep at a time, so that just the shard with that path overflows.
runner.advance, runner._MOST_SWEEPS = spy, 1
ample = run(capacity=200)
post = run(capacity=int(ample.jumps.max()) - 1, checkpoint=sys.argv[2])
assert (post.dwell == ample.dwell).all()
np.savez(sys.argv[1], states=post.states, jumps=post.jumps, overflowing=overflowing)
"""


def check(path):
    answer = reference.solve([1, 0, 0], generator(RATES), [(2, indicator([1], 3))], 2, [1])
    with np.load(path) as saved:
        assert saved["jumps"].shape == (101, 400)
        assert 1 in saved["overflowing"], "no buffer overflowed on one shard only"
        assert len(np.unique(saved["jumps"], axis=0)) == 101
        assert_mean(one_hot(saved["states"], 3), answer.probabilities, 0.01)
        assert_mean(saved["jumps"], answer.jumps.sum(), 0.03)
        return saved["jumps"]


@pytest.fixture(scope="module")
def on_two_devices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    run_python("import jax" + RUN, folder / "out.npz", folder / "checkpoint", JAX_NUM_CPU_DEVICES="2")
    return folder / "out.npz"


@pytest.mark.ci
def test_two_devices_with_an_odd_number_of_chains(on_two_devices):
    check(on_two_devices)


@pytest.mark.ci
def test_two_processes(on_two_devices, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments = f"{address!r}, 2, int(sys.argv[3]), coordinator_bind_address={address!r}"
    start = f"import jax; jax.distributed.initialize({arguments})"
    commands = [
        python_command(start + RUN, tmp_path / f"{rank}.npz", tmp_path / "checkpoint", rank) for rank in range(2)
    ]
    processes = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True) for command in commands]
    try:
        for process in processes:
            _, errors = process.communicate(timeout=300)
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()
    for rank in range(2):
        np.testing.assert_array_equal(check(tmp_path / f"{rank}.npz"), check(on_two_devices))
