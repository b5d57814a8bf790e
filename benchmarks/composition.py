"""The speed of `jax.vmap` of `path_sampler(...).step` in a `scan`, as a share of that of `sample`.

taskset -c 0 python benchmarks/composition.py
"""

import warnings

import jax
import numpy as np
from workloads import backend, row, timed

import mjp_jax as mjp

CHAINS, SWEEPS, ROUNDS, KEY = 256, 100, 3, jax.random.key(0)


def compare(states, method):
    model, evidence, t_max, _ = mjp.examples.chain(3, states)
    start = mjp.path_sampler(model, evidence, t_max, method=method).init(None, KEY)

    def chain(key, scale):
        nodes = {name: mjp.MJP(scale * node.rates, 0) for name, node in model.nodes.items()}
        network = mjp.CTBN(nodes, dict(zip(model.names, model.parents, strict=True)))
        step = mjp.path_sampler(network, evidence, t_max, method=method).step

        def sweep(state, key):
            state, _ = step(key, state)
            return state, {name: path.jumps for name, path in state.position.items()}

        state, jumps = jax.lax.scan(sweep, start, jax.random.split(key, SWEEPS))
        return state.valid, jumps

    keys, scales = jax.random.split(KEY, CHAINS), np.ones(CHAINS, np.float32)
    shared, own = jax.jit(jax.vmap(lambda key: chain(key, 1.0))), jax.jit(jax.vmap(chain))
    runs = [
        lambda: mjp.sample(KEY, model, evidence, t_max, method=method, chains=CHAINS, draws=SWEEPS, warmup=0, at=[]),
        lambda: jax.block_until_ready(shared(keys)),
        lambda: jax.block_until_ready(own(keys, scales)),
    ]
    assert all(run()[0].all() for run in runs[1:]) and runs[0]()
    seconds = np.array([[timed(run)[1] for run in runs] for _ in range(ROUNDS)])
    ratios = np.median(seconds[:, :1] / seconds[:, 1:], 0)
    row(f"chain 3, {states}, 5", type(method).__name__, *(f"{ratio:.2f}" for ratio in ratios))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mjp.ConvergenceWarning)
    print(backend())
    row("workload", "method", "keys mapped", "rates mapped too")
    for states, method in [(2, mjp.FFBS()), (10, mjp.FFBS()), (10, mjp.PGAS(5))]:
        compare(states, method)
