"""The calls whose unfinished checkpoints, written by released versions, lie in `data`. None names a method."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np

import mjp_jax as mjp

TIMES, STATES = [0.5, 1.0, 2.0], [1, 1, 0]
FLIP = np.array([[0, 1.0], [2.0, 0]])


def log_prior(params):
    return -(params["rate"] ** 2) / 2


def sample(folder):
    model = mjp.CTBN({"X": mjp.MJP(FLIP, 0), "Y": mjp.MJP([FLIP, 3 * FLIP], 0)}, {"Y": ["X"]})
    evidence = {"Y": mjp.Exact(TIMES, STATES)}
    return mjp.sample(
        jax.random.key(0), model, evidence, 2.5, at=[1.5], chains=16, draws=600, warmup=30, checkpoint=folder
    )


def _fit(build, folder):
    options = {"chains": 16, "draws": 500, "warmup": 100, "at": [1.5], "checkpoint": folder}
    return mjp.fit(jax.random.key(0), build, 2.5, init={"rate": 0.0}, log_prior=log_prior, **options)


def fit(folder):
    return _fit(lambda params: (mjp.MJP(jnp.exp(params["rate"]) * FLIP, 0), mjp.Exact(TIMES, STATES)), folder)


def fit_counts(folder):
    def build(params):
        model = mjp.ReactionNetwork([[1]], lambda counts: jnp.exp(params["rate"])[None], mjp.PoissonCounts([1.0]))
        return model, mjp.Noisy([2.0], [4.0], lambda seen, counts: -((seen - counts[0]) ** 2) / 2)

    return _fit(build, folder)


VISITS = pathlib.Path(__file__).parent / "data" / "format-1-studies" / "visits.csv"
_COLUMNS = {"subject": "id", "time": "t", "state": "s", "transitions": [(1, 2), (2, 1), (2, 3)]}
STUDIES = {
    "covariates": _COLUMNS
    | {"exact_entry": 3, "effect": {"arm": [(1, 2)]}, "equal_effects": "x=1:2, 2:3", "reference": {"arm": "b", "x": 1}}
    | {"factors": ["arm"], "periods": [1.5], "weights": "w", "prior": {"rate[2:1]": "gamma(2, 4)"}},
    "hidden": _COLUMNS
    | {"misclassify": "1:2,2:1", "misclassify_first": True, "marker": "y", "phases": {2: 2}, "state_set": {9: [1, 2]}}
    | {"fixed_rate": ["1:2=0.4"]},
}


def study(name, folder):
    return mjp.fit_study(VISITS, **STUDIES[name], chains=2, draws=30, warmup=40, checkpoint=folder)
