"""Bad input is refused with its cause and a remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, run_python

import mjp_jax as mjp

FLIP = [[0, 1.0], [2.0, 0]]
TWO = mjp.MJP(FLIP, 0)
PAIR = mjp.CTBN({"X": TWO, "Y": mjp.MJP([FLIP, FLIP], 0)}, {"Y": ["X"]})
BIRTH = mjp.ReactionNetwork([[1]], lambda counts: jnp.array([1.0]), [0])
BY_LABEL = pd.Series([1, 0], pd.Index([1, 2], name="id"))


def sample(model=TWO, evidence=None, t_max=1.0, **options):
    return mjp.sample(KEY, model, evidence, t_max, **options)


def fit(build=lambda p: (mjp.MJP(jnp.exp(p) * np.array(FLIP), 0), mjp.Exact([1], [1])), **options):
    return mjp.fit(KEY, build, 1.0, **{"init": 0.0, "log_prior": lambda p: -(p**2)} | options)


CASES = [
    (lambda: mjp.MJP([[0, -1], [1, 0]], 0), r"not negative.*\[0, 1\] is -1"),
    (lambda: mjp.MJP([[0, np.nan], [1, 0]], 0), r"finite.*is nan"),
    (lambda: mjp.MJP([[-2, 1], [1, -1]], 0), r"diagonal.*row \[0\].*set it to 0 or -1"),
    (lambda: mjp.MJP([[0, 1, 2], [1, 0, 2]], 0), "square"),
    (lambda: mjp.MJP([[0, 1], [1]], 0), "rectangular"),
    (lambda: mjp.MJP(FLIP, 2), "range 0 to 1"),
    (lambda: mjp.MJP(FLIP, [0.5, 0.6]), "sum to 1"),
    (lambda: mjp.MJP(FLIP, [0.2, 0.3, 0.5]), "each of 2 states"),
    (lambda: mjp.ReactionNetwork([[1, 0]], sum, [1]), "each of 2 species"),
    (lambda: mjp.ReactionNetwork([[1]], sum, [-1]), "negative"),
    (lambda: mjp.CTBN({"X": TWO}, {"X": ["Z"]}), "node 'X' has the unknown parent 'Z'"),
    (lambda: mjp.CTBN({"X": TWO, "Y": TWO}, {"Y": ["X"]}), "node 'Y'.*one leading axis for each parent"),
    (lambda: mjp.CTBN({"X": TWO, "Y": mjp.MJP([FLIP] * 3, 0)}, {"Y": ["X"]}), "node 'Y'.*'X' has 2 states"),
    (lambda: mjp.CTBN({"X": BIRTH, "Y": mjp.MJP([FLIP] * 3, 0)}, {"Y": ["X"]}), "node 'Y'.*as a function"),
    (lambda: mjp.Exact([0, 1], [0]), "one for each time"),
    (lambda: mjp.Exact([0], [0.5]), "whole numbers"),
    (lambda: mjp.Exact([np.nan], [0]), "finite"),
    (lambda: mjp.Events([0.5], [1, -1]), "not negative"),
    (lambda: mjp.PGAS(particles=1), "at least 2"),
    (lambda: mjp.Proportional(1.0), "above 1"),
    (lambda: mjp.Piecewise([0.5], [-1]), "not negative"),
    (lambda: sample(PAIR, {"Y": mjp.Exact([0.1, 0.5], [0, 2])}), r"node 'Y'.*range 0 to 1.*\[1\] is 2"),
    (lambda: sample(PAIR, {"Y": mjp.Exact([0.1, 1.5], [0, 1])}), r"node 'Y'.*\[1\] is 1.5; widen"),
    (lambda: sample(PAIR, {"Z": mjp.Exact([0.1], [0])}), "unknown node 'Z'"),
    (lambda: sample(PAIR, mjp.Exact([0.1], [0])), "dict by node"),
    (lambda: sample(PAIR, virtual={"Y": mjp.Uniformization(2.0)}, method=mjp.FFBS()), "node 'Y' is too low.*raise it"),
    (
        lambda: sample(PAIR, {"X": mjp.Noisy([0.1, 0.2], [1.0, np.nan], lambda v, s: v * s)}),
        "observation 1 at time 0.2.*node 'X'.*NaN",
    ),
    (lambda: sample(PAIR, {"X": mjp.Noisy([0.1], [1.0], lambda v, s: jnp.ones(2))}), "return a scalar"),
    (lambda: sample(evidence=mjp.Noisy([0.1], [1], lambda v, s: np.eye(2)[v, s])), "jax.numpy"),
    (lambda: sample(evidence=mjp.Events([0.1], [1, 2, 3])), "each of 2 states"),
    (lambda: sample(evidence=mjp.Entered([0], [1])), "cannot happen at t_min"),
    (lambda: sample(evidence=mjp.ObservedPath([0.5, 0.2], [0, 1])), "must increase"),
    (lambda: sample(mjp.MJP([FLIP, FLIP], 0)), "belongs in a CTBN"),
    (lambda: sample(BIRTH, mjp.Exact([1], [2]), method=mjp.FFBS()), "unbounded counts; use PGAS"),
    (lambda: sample(BIRTH, method=mjp.FFBS()), "unbounded counts; use PGAS"),
    (lambda: sample(mjp.ReactionNetwork([[1]], lambda c: jnp.ones(2), [0])), "each of 1 reactions"),
    (lambda: sample(t_max=0.0), "after t_min"),
    (lambda: sample(at=[2.0]), "times in at"),
    (lambda: sample(chains=0), "chains must be"),
    (lambda: sample(method="FFBS"), "mjp.FFBS"),
    (lambda: sample(draws=10**9), "GiB.*checkpoint.*memory_limit"),
    (lambda: sample(mjp.MJP(1e12 * np.array(FLIP), 0)), "too fast"),
    (
        lambda: sample(mjp.MJP(3e6 * np.array(FLIP), 0), mjp.Exact([1], [0]), method=mjp.FFBS()),
        "GiB.*raise memory_limit",
    ),
    (lambda: sample(evidence=mjp.Cohort(["a"], mjp.Exact([0.5], [0], subjects=["b"]))), "subject b"),
    (lambda: sample(evidence=mjp.Cohort(["a"], mjp.Exact([0.5], [0]))), "pass subjects="),
    (lambda: mjp.sample(0, TWO, None, 1.0), "random key"),
    (lambda: jax.jit(lambda key: mjp.sample(key, TWO, None, 1.0))(KEY), "use path_sampler"),
    (lambda: mjp.marginal_log_likelihood(BIRTH, None, 1.0), "use particle_log_likelihood"),
    (lambda: fit(init=np.nan), "finite numbers"),
    (lambda: fit(log_prior=lambda p: jnp.log(p)), "inside the prior"),
    (lambda: fit(lambda p: TWO), "pair"),
    (lambda: fit(spread=-1), "spread must be"),
    (lambda: fit(starts=[0.0, 1.0]), "leading axis of 8 chains"),
    (lambda: fit(starts=np.append(np.zeros(7), np.inf)), "start of chain 7"),
    (lambda: mjp.PoissonCounts([3e9]), "overflow"),
    (
        lambda: sample(evidence=mjp.Noisy([1], [[1, np.nan]], lambda v, s: v.sum(), skip_missing=True)),
        "one term for each",
    ),
    (lambda: fit(lambda p: (mjp.MJP(np.exp(p) * np.array(FLIP), 0), None)), "build failed.*jax.numpy"),
    (lambda: fit(log_prior=lambda p: -np.square(p)), "log_prior failed.*jax.numpy"),
    (lambda: mjp.Cohort([2, 1], None, initial=BY_LABEL), "initial is indexed by the subjects.*loc"),
    (lambda: sample(evidence=mjp.Cohort([2, 1], None), t_max=BY_LABEL + 1), "t_max is indexed by the subjects"),
    (lambda: sample(evidence=mjp.Cohort([1, 2], None), t_max=BY_LABEL + 1, at=[0, 1.5]), r"subject 2.*\[1, 1\] is 1.5"),
    (lambda: sample(mjp.ReactionNetwork([[1]], lambda c: jnp.array([1.0 * c[1]]), [0])), "past the end.*from 0"),
    (lambda: sample(BIRTH, mjp.Noisy([1], [1.0], lambda v, c: -((v - c[1]) ** 2))), "likelihood.*past the end"),
    (lambda: sample(evidence=mjp.Noisy([1], [np.nan], lambda v, s: jnp.log(1.0 * (v == s)))), "NaN; drop missing"),
    (lambda: fit(lambda p: (TWO, mjp.Exact([jax.nn.sigmoid(p)], [1]))), "change with the parameters"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", [None, mjp.FFBS()], ids=["chosen", "FFBS"])
def test_impossible_evidence_names_the_observation(method):
    one_way = mjp.MJP([[0, 1.0], [0, 0]], 0)
    for times, states, where in [
        ([0.2, 0.6, 1], [1, 0, 1], "1 at time 0.6"),
        ([0.2, 0.2, 1], [0, 1, 1], "1 at time 0.2"),
        ([0, 0.5, 1], [1, 1, 1], "0 at time 0"),
    ]:
        with pytest.raises(mjp.ImpossibleEvidenceError, match=f"observation {where} in Exact"):
            sample(one_way, mjp.Exact(times, states), method=method)


@pytest.mark.ci
def test_evidence_that_is_impossible_at_init():
    with pytest.raises(ValueError, match=r"impossible.*change init"):
        fit(lambda p: (mjp.MJP(p * np.array(FLIP), 0), mjp.Exact([1], [1])))


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """
import jax
before = dict(jax.config.values)
import mjp_jax
assert {name: jax.config.values[name] for name in before} == before
assert not {"blackjax", "matplotlib", "pandas", "arviz"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count())
"""
    assert run_python(code).strip() == "3"
