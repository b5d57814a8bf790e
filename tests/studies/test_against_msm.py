"""The cav data at the estimates of msm 1.7: its likelihoods and its predictions."""

import numpy as np
import pandas as pd
import pytest
from helpers import shared_file
from study_tools import CAV, cav, fitted_at, log_likelihood, position_of

PAIRS = CAV["transitions"].split(",")
PLAIN = [0.1278758519, 0.04248504851, 0.2251058826, 0.3425852213, 0.04027735431, 0.1306217324, 0.3064508428]


def named(pattern, values, pairs=PAIRS):
    return {pattern.format(pair): value for pair, value in zip(pairs, values, strict=True)}


def rates(values, pairs=PAIRS):
    return named("rate[{}]", values, pairs)


PROGRESSIVE = ["1:2", "1:4", "2:3", "2:4", "3:4"]
MODELS = {  # options, values, and -2 log L
    "plain": ({}, rates(PLAIN), 3968.797881),
    "fixed": (
        {"fixed_rate": {"1:2": 0.25, "3:4": 0.25}},
        rates([None, 0.25, 0.166, 0.166, 0.166, 0.25, None]),
        4908.816768,
    ),
    "effects": (
        {"effect": {"sex": "1:2", "dage": "1:2,1:4"}, "reference": {"sex": 0, "dage": 0}},
        rates([0.073749, 0.019269, 0.23164, 0.34013, 0.040109, 0.13079, 0.30569])
        | {"hazard_ratio[1:2][sex]": 0.5526, "hazard_ratio[1:2][dage]": 1.0214, "hazard_ratio[1:4][dage]": 1.0271},
        3933.277162,
    ),
    "equal effects": (
        {"equal_effects": ["sex=1:2,2:3", "sex=1:4,2:4,3:4", "sex=2:1,3:2"], "reference": "sex=0"},
        rates([0.1346, 0.04055, 0.2202, 0.35267, 0.039122, 0.12797, 0.30161])
        | named("hazard_ratio[{}][sex]", [0.63141, 1.3549, 1.3579], PAIRS[:3]),
        3959.355517,
    ),
    "equal rates": (
        {"equal_rates": ["1:4,2:4", "2:1,3:2"]},
        rates([0.12425, 0.042125, 0.19028, 0.36335, None, None, 0.31149]),
        3972.291074,
    ),
    "periods": (
        {"periods": 5},
        rates([0.10416, 0.041618, 0.28359, 0.32679, 0.010576, 0.11662, 0.18704])
        | named("hazard_ratio[{}][period=from 5]", [2.1981, 0.66426, 0.66886, 0.92044, 13.545, 1.4352, 1.7223]),
        3919.996015,
    ),
    "phases": (
        {"phases": "1=2"},
        named("phase_rate[{}]", [0.2, 0.05, 0.2, 0.04, 0.04], ["1a:1b", "1a:2", "1b:2", "1a:4", "1b:4"])
        | rates([0.166, 0.166, 0.166, 0.25, 0.25], PAIRS[2:]),
        4034.671898,
    ),
    "misclassified": (
        {
            "transitions": PROGRESSIVE,
            "misclassify": "1:2,2:1,2:3,3:2",
            "misclassify_first": True,
            "verified": "firstobs",
        },
        rates([0.148, 0.0171, 0.202, 0.081, 0.126], PROGRESSIVE)
        | named("misclassification[{}]", [1 / 9, 1 / 8, 1 / 8, 1 / 9], ["1:2", "2:1", "2:3", "3:2"]),  # as odds
        4165.847118,
    ),
}


def at_msm_s_values(name):
    options, values, _ = MODELS[name]
    study = cav(**options)
    return study, position_of(study, values)


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood(name):
    assert -2 * log_likelihood(*at_msm_s_values(name)) == pytest.approx(MODELS[name][2], abs=1e-3)


def test_the_states_at_visits():
    """Three patients', by enumeration."""
    right = pd.read_csv(shared_file("cav_smoothed.csv"), dtype={"PTNUM": str})
    found = fitted_at(*at_msm_s_values("misclassified")).state_probabilities()
    np.testing.assert_allclose(
        found[found.subject.isin(right.PTNUM)].filter(like="p["), right.filter(like="exact"), atol=1e-8
    )


def test_the_predictions():
    fitted = fitted_at(*at_msm_s_values("plain"))
    found = fitted.predict("5,10,inf", discount=0.035, reach=["3,4"])["mean"]
    right = {
        "probability[2:{}][5]": [0.243844, 0.138799, 0.180892, 0.436466],
        "time_in[1:{}][10]": [5.60254, 1.17224, 0.717773, 2.50745],
        "time_in[1:{}][inf]": [8.81635, 2.22989, 1.74783, np.inf],
        "discounted_time_in[1:{}][10]": [4.88522, 0.983003, 0.582198, 1.98707],
        "entries[1:{}][10]": [0.263878, 0.810186, 0.401592, 0.505201],
        "reached[2:{}][10]": [0.43253, 1, 0.675691, 0.684907],
        "time_until[{}:4][inf]": [12.7941, 9.22464, 5.04479, 0],
        "time_until[{}:3][inf]": [np.inf, np.inf, 0, np.inf],
        "time_until[{}:3 or 4][inf]": [9.83901, 5.28781, 0, 0],
    }
    for pattern, values in right.items():
        np.testing.assert_allclose(found[[pattern.format(state) for state in "1234"]], values, 1e-5, err_msg=pattern)

    prevalence = fitted.prevalence([2, 10, 20])
    assert prevalence.observed.tolist() == [507, 20, 7, 54, 60, 25, 21, 190, 0, 0, 0, 251]
    np.testing.assert_allclose(prevalence.expected[10], [91.5896, 28.8607, 26.0103, 149.539], 1e-5)

    across = fitted_at(*at_msm_s_values("periods")).predict(10)["mean"]
    np.testing.assert_allclose(across[:4], [0.245658, 0.137059, 0.0943074, 0.522976], 2e-4)
