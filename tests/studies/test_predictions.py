"""Predictions at given parameters, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import generator, solve
from scipy.integrate import quad_vec
from scipy.linalg import expm
from study_tools import fitted_at, histories, read_study, somewhere

PAIRS = {"1:2": (0, 1), "1:3": (0, 2), "2:1": (1, 0), "2:3": (1, 2)}


def as_matrix(table, kind, horizon):
    return np.array([[table[f"{kind}[{a}:{b}][{horizon}]"] for b in "123"] for a in "123"])


def rates_of(value):
    rates = np.zeros((3, 3))
    for pair, place in PAIRS.items():
        rates[place] = value(pair)
    return rates


def test_across_periods_for_chosen_covariates():
    frame = histories("11223", "1211", "223").assign(arm=lambda rows: np.array(["a", "b", "c"])[rows.id], x=range(12))
    study = read_study(frame, list(PAIRS), periods=2, effect={"arm": "1:2", "x": "2:3"}, reference={"x": 4})
    fitted = fitted_at(study, somewhere(study))
    values = fitted.summary()["mean"]
    # The summary is at the shares of the arms among the nine rows that another follows.
    arm = values["hazard_ratio[1:2][arm=b]"] ** (-3 / 9) * values["hazard_ratio[1:2][arm=c]"] ** (1 - 2 / 9)
    factors = {"1:2": arm, "2:3": values["hazard_ratio[2:3][x]"] ** 3}
    early, late = (
        rates_of(lambda pair, name=name: values[f"period_rate[{pair}][{name}]"] * factors.get(pair, 1))
        for name in ("before 2", "from 2")
    )

    def law(t, left=1):
        return expm(generator(early * left) * min(t, 1.5)) @ expm(generator(late * left) * max(t - 1.5, 0))

    def integral(function, end=4):
        return quad_vec(function, 0, end, points=[1.5])[0]

    found = fitted.predict([0, 1, 4], covariates={"arm": "C", "x": 7}, start=0.5, discount=0.1, reach="2,3")["mean"]
    until_2 = np.array([[1], [0], [1]])
    right = {
        ("probability", 0): np.eye(3),
        ("probability", 1): law(1),
        ("probability", 4): law(4),
        ("time_in", 4): integral(law),
        ("discounted_time_in", 4): integral(lambda t: np.exp(-0.1 * t) * law(t)),
        ("entries", 4): integral(lambda t: law(t) @ (early if t < 1.5 else late)),
    }
    for name, matrix in right.items():
        np.testing.assert_allclose(as_matrix(found, *name), matrix, atol=1e-9, err_msg=str(name))
    np.testing.assert_allclose(as_matrix(found, "reached", 4)[:, 1], law(4, until_2)[:, 1], atol=1e-9)
    np.testing.assert_allclose(
        as_matrix(found, "time_until", 4)[:, 1], 4 - integral(lambda t: law(t, until_2))[:, 1], atol=1e-9
    )
    assert found["reached[1:2 or 3][1]"] == pytest.approx(1 - np.exp(-early[0].sum()))

    ax = fitted.plot_survival(4, state=2, covariates={"arm": "c", "x": 7}, start=0.5, ax=Figure().subplots())
    times, alive = ax.lines[0].get_data()
    np.testing.assert_allclose(alive, [1 - law(t)[1, 2] for t in times])


def test_for_ever():
    study = read_study(histories("11223", "1211"), list(PAIRS))
    fitted = fitted_at(study, somewhere(study))
    rates = rates_of(lambda pair: fitted.summary()["mean"][f"rate[{pair}]"])
    found, dwell = fitted.predict("inf", discount=0.2)["mean"], np.linalg.inv(-generator(rates)[:2, :2])
    np.testing.assert_allclose(as_matrix(found, "probability", "inf"), [[0, 0, 1]] * 3)
    np.testing.assert_allclose(as_matrix(found, "time_in", "inf")[0], [*dwell[0], np.inf])
    np.testing.assert_allclose(as_matrix(found, "discounted_time_in", "inf").sum(1), 5)
    np.testing.assert_allclose(as_matrix(found, "entries", "inf")[0], dwell[0] @ rates[:2])
    np.testing.assert_allclose(as_matrix(found, "time_until", "inf")[0], [0, np.inf, dwell[0].sum()])
    assert found["reached[1:2][inf]"] == pytest.approx(rates[0, 1] / rates[0].sum())

    study = read_study(histories("112", "21"), "1:2,2:1")
    fitted = fitted_at(study, somewhere(study))
    (up, down, *_), found = fitted.summary()["mean"], fitted.predict(np.inf)["mean"]
    names = ["probability[1:2][inf]", "time_until[1:2][inf]", "entries[1:2][inf]"]
    assert found[names].tolist() == pytest.approx([up / (up + down), 1 / up, np.inf])


def test_phases_are_reported_as_their_state():
    study = read_study(histories("112"), "1:2", phases="1=2")
    fitted = fitted_at(study, somewhere(study))
    early, late, onward = fitted.summary()["mean"].filter(like="phase_rate")
    found, leaving = fitted.predict([2, "inf"])["mean"], early + onward
    staying = np.exp(-2 * leaving) + onward * (np.exp(-2 * late) - np.exp(-2 * leaving)) / (leaving - late)
    assert found["probability[1:1][2]"] == pytest.approx(staying)
    assert found["entries[1:1][2]"] == 0
    assert found["time_until[1:2][inf]"] == pytest.approx((1 + onward / late) / leaving)


def test_where_a_subject_will_be():
    frame = pd.DataFrame({"id": "a", "t": [0, 1, 2, 3], "s": [1, 2, 1, None], "x": [0, 1, 1, 0]})
    study = read_study(frame, list(PAIRS), misclassify="1:2,2:1", effect="x=2:3", reference="x=0")
    fitted = fitted_at(study, somewhere(study))
    values = fitted.summary()["mean"]
    up, down, ratio = values[["misclassification[1:2]", "misclassification[2:1]", "hazard_ratio[2:3][x]"]]

    def moving(t):
        return generator(rates_of(lambda pair: values[f"rate[{pair}]"] * ratio ** (pair == "2:3" and 1 < t < 3)))

    right = solve([1, 0, 0], moving, [(1, [up, 1 - down, 0]), (2, [1 - up, down, 0])], 5, [2, 5], breaks=[3])
    found = fitted.predict_subject("a", [0, 3])["mean"]
    assert found.index[1] == "subject_probability[a:1][3]"
    np.testing.assert_allclose(found.to_numpy().reshape(3, 2).T, right.probabilities, atol=1e-9)


def test_a_forecast_is_not_told_that_no_entry_has_a_row():
    study = read_study(histories("121"), "1:2,2:1", all_entries=2)
    fitted = fitted_at(study, somewhere(study))
    np.testing.assert_allclose(fitted.predict_subject(0, 2)["mean"], fitted.predict(2)["mean"][:2])


def test_prevalence():
    frame = histories("1123", "12", "23").assign(t=lambda rows: rows.t + 0.1 * rows.id, w=lambda rows: 1 + rows.id)
    study = read_study(frame, list(PAIRS), weights="w")
    fitted = fitted_at(study, somewhere(study))
    found = fitted.prevalence([0, 1, 2.5, 9])
    assert found.observed.unstack().to_numpy().tolist() == [[3, 3, 0], [1, 2, 3], [0, 1, 3], [0, 0, 4]]
    rates = rates_of(lambda pair: fitted.summary()["mean"][f"rate[{pair}]"])
    np.testing.assert_allclose(found.expected[2.5], [2, 2, 0] @ expm(2.5 * generator(rates)))


def test_periods_and_starts_as_dates():
    frame = histories("112", "12").assign(t=lambda rows: [f"{2020 + t}-01-01" for t in rows.t])
    study = read_study(frame, "1:2", periods="2021-01-01", time_unit="days")
    fitted = fitted_at(study, somewhere(study))
    early, late = fitted.summary()["mean"].filter(like="period_rate")
    name = "probability[1:1][400]"
    assert fitted.predict(400)["mean"][name] == pytest.approx(np.exp(-366 * early - 34 * late))
    assert fitted.predict(400, start="2020-12-31")["mean"][name] == pytest.approx(np.exp(-early - 399 * late))
    with pytest.raises(ValueError, match="give a date"):
        fitted.predict(1, start=5)
