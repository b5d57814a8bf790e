"""A study's likelihood and smoothing, against matrix exponentials of the rates in its summary."""

import jax
import numpy as np
import pandas as pd
import pytest
from reference import generator, indicator, solve
from scipy import stats
from study_tools import fitted_at, histories, log_likelihood, read_study, somewhere, values_at

import mjp_jax as mjp

ILLNESS = "1:2,1:3,2:1,2:3"
ONE, TWO, THREE = np.eye(3)


def matrix(value_of, pairs=ILLNESS, size=3):
    rates = np.zeros((size, size))
    for pair in pairs.split(","):
        rates[int(pair[0]) - 1, int(pair[2]) - 1] = value_of(pair)
    return rates


def rates_in(values, **options):
    return matrix(lambda pair: values[f"rate[{pair}]"], **options)


def table(*rows, more=()):
    return pd.DataFrame(rows, columns=["id", "t", "s", *more])


def covariates_mistakes_and_sets():
    rows = [("a", 1, 1, 50, 0), ("a", 2, 2, 51, 0), ("a", 2.2, None, 58, 0), ("a", 3.5, 9, 58, 0), ("a", 4, 3, 99, 0)]
    rows += [("b", 0, 9, 70, 0), ("b", 1, 1, 70, 0), ("b", 2, 2, 70, 1), ("b", 3, 1, 70, 0), ("b", 5, None, 10, 0)]
    options = {"covariates": "x", "reference": {"x": 60}, "state_set": {9: [1, 2]}, "verified": "sure"}
    study = read_study(table(*rows, more=["x", "sure"]), ILLNESS, misclassify="1:2,2:1", exact_entry=3, **options)

    def answers(values):
        def rates(x):
            return rates_in(values) * matrix(lambda pair: values[f"hazard_ratio[{pair}][x]"] ** (x - 60))

        up, down = values["misclassification[1:2]"], values["misclassification[2:1]"]
        seen_1, seen_2 = np.array([1 - up, down, 0]), np.array([up, 1 - down, 0])
        factors = [(1, seen_2), (2.5, ONE + TWO), (3, rates(58) * THREE)]
        moving = lambda t: generator(rates(50 if t < 1 else 51 if t < 1.2 else 58))  # noqa: E731
        yield solve(ONE, moving, factors, 3, [0, 1, 2.5, 3], breaks=[1.2])
        yield solve([0.5, 0.5, 0], generator(rates(70)), [(1, seen_1), (2, TWO), (3, seen_1)], 3, range(4))

    return study, answers


def periods_with_absorption_between_visits():
    rows = [(1, 0, 1), (1, 1, 2), (1, 4, 3), (2, 2, 2), (2, 3, 1), (2, 3.5, 3), (3, 0.5, 1), (3, 2.5, 3)]
    study = read_study(table(*rows), ILLNESS, periods=[3, 2], effect="period=1:3,2:3")

    def answers(values):
        assert values["period_rate[1:2][from 3]"] == pytest.approx(values["rate[1:2]"])

        def since(start):
            period = lambda t: "before 2" if t < 2 else "2 to 3" if t < 3 else "from 3"  # noqa: E731
            return lambda t: generator(matrix(lambda pair: values[f"period_rate[{pair}][{period(start + t)}]"]))

        yield solve(ONE, since(0), [(1, TWO), (4, THREE)], 4, [0, 1, 4], breaks=[2, 3])
        yield solve(TWO, since(2), [(1, ONE), (1.5, THREE)], 1.5, [0, 1, 1.5])
        yield solve(ONE, since(0.5), [(2, THREE)], 2, [0, 2], breaks=[1.5])

    return study, answers


def kinds_of_rows():
    rows = [(1, 0, 1, ""), (1, 1, 2, "Jump"), (1, 2, 1, "visit"), (1, 2.5, 1, "jump"), (1, 4, 3, "entry")]
    rows += [(2, 0, 2, "jump"), (2, 1, 9, ""), (2, 2, 3, "2"), (3, 0, 1, ""), (3, 2, 3, "visit")]
    study = read_study(table(*rows, more=["k"]), ILLNESS, kind="k", exact_entry=3, state_set="9=1,2")

    def answers(values):
        rates = rates_in(values)
        free, held = generator(rates), -np.diag(rates.sum(1))
        factors = [(1, rates * TWO), (2, ONE), (2.5, ONE), (4, rates * THREE)]
        yield solve(ONE, lambda t: held if t < 1 or 2 < t < 2.5 else free, factors, 4, [0, 1, 2, 2.5, 4])
        yield solve(TWO, lambda t: free if t < 1 else held, [(1, ONE + TWO), (2, rates * THREE)], 2, range(3))
        yield solve(ONE, free, [(2, THREE)], 2, [0, 2])

    return study, answers


def all_entries():
    rows = [(1, 0, 1, ""), (1, 1, 2, ""), (1, 2, 2, ""), (1, 2.5, 2, "entry"), (1, 3, 1, ""), (1, 4, 3, "")]
    study = read_study(table(*rows, more=["k"]), ILLNESS, kind="k", all_entries=2, exact_entry=3)

    def answers(values):
        rates = rates_in(values)
        factors = [(1, rates * TWO), (2, TWO), (2.5, rates * TWO), (3, ONE), (4, rates * THREE)]
        yield solve(ONE, generator(rates) - rates * TWO, factors, 4, [0, 1, 2, 2.5, 3, 4])

    return study, answers


def exact_times_with_a_change_between_jumps():
    rows = [(1, 0, 1, "b"), (1, 0.5, None, "a"), (1, 1, 2, "b"), (1, 3, 2, "b")]
    study = read_study(table(*rows, more=["x"]), "1:2,2:1", exact_times=True, effect={"x": "1:2"}, reference="x=B")

    def answers(values):
        ratio = values["hazard_ratio[1:2][x=a]"]
        up, down = values["rate[1:2]"], values["rate[2:1]"]
        held = lambda t: -np.diag([up * ratio ** (t > 0.5), down])  # noqa: E731
        yield solve([1, 0], held, [(1, np.diag([up * ratio], 1))], 3, [0, 1, 3], breaks=[0.5])

    return study, answers


def phases():
    study = read_study(histories("1121", "213"), ILLNESS, phases={1: 2}, exact_entry=3)

    def answers(values):
        rates, states = np.zeros((4, 4)), np.eye(3)[[0, 0, 1, 2]]
        for name, place in {"1a:1b": (0, 1), "1a:2": (0, 2), "1a:3": (0, 3), "1b:2": (1, 2), "1b:3": (1, 3)}.items():
            rates[place] = values[f"phase_rate[{name}]"]
        rates[2, 0], rates[2, 3] = values["rate[2:1]"], values["rate[2:3]"]
        dwell = np.linalg.inv(-generator(rates)[:2, :2])[0]
        assert values["mean_sojourn[1]"] == pytest.approx(dwell.sum())
        assert values["rate[1:2]"] == pytest.approx(dwell @ rates[:2, 2] / dwell.sum())
        one, two, three = states.T
        for start, factors in ((0, [one, two, one]), (2, [one, rates * three])):
            factors, end = list(enumerate(factors, 1)), len(factors)
            answer = solve(indicator([start], 4), generator(rates), factors, end, range(end + 1))
            yield answer._replace(probabilities=answer.probabilities @ states)

    return study, answers


def a_marker_beside_the_state():
    rows = [(1, 0, None, 3.0), (1, 1, 2, 1.0), (1, 2, None, 1.5), (1, 3, 3, None), (2, 0, 1, 4.0), (2, 1, 1, None)]
    study = read_study(table(*rows, (2, 2, None, 2.0), more=["y"]), ILLNESS, marker="y", exact_entry=3)

    def answers(values):
        def seen(y):
            return np.array(
                [*(stats.norm.pdf(y, values[f"marker_mean[{i}]"], values[f"marker_sd[{i}]"]) for i in "12"), 0]
            )

        rates, initial = rates_in(values), [values["initial_probability[1]"], values["initial_probability[2]"], 0]
        factors = [(0, seen(3)), (1, TWO * seen(1)), (2, seen(1.5)), (3, rates * THREE)]
        yield solve(initial, generator(rates), factors, 3, range(4))
        yield solve(initial, generator(rates), [(0, ONE * seen(4)), (1, ONE), (2, seen(2))], 2, range(3))

    return study, answers


def a_first_visit_that_can_be_mistaken():
    states = ["211", "123", "92", "211"]
    study = read_study(histories(*states), "1:2,2:3", misclassify="1:2,2:1", state_set="9=1,2", misclassify_first=True)
    assert "nobody starts in '3', since no first row can stem from there" in study.notes

    def answers(values):
        up, down = values["misclassification[1:2]"], values["misclassification[2:1]"]
        seen = {"1": [1 - up, down, 0], "2": [up, 1 - down, 0], "3": THREE, "9": ONE + TWO}
        initial = [values["initial_probability[1]"], values["initial_probability[2]"], 0]
        moving = generator(rates_in(values, pairs="1:2,2:3"))
        for own in states:
            yield solve(initial, moving, list(enumerate(map(seen.get, own))), len(own), range(len(own)))

    return study, answers


def a_set_of_readings():
    states = ["1923", "2913", "129"]
    study = read_study(histories(*states), "1:2,2:1,2:3", misclassify="2:3,3:2", seen_set="9=1,2")

    def answers(values):
        up, down = values["misclassification[2:3]"], values["misclassification[3:2]"]
        seen = {"1": ONE, "2": [0, 1 - up, down], "3": [0, up, 1 - down], "9": [1, 1 - up, down]}
        moving = generator(rates_in(values, pairs="1:2,2:1,2:3"))
        for own in states:
            factors = list(enumerate(map(seen.get, own)))[1:]
            yield solve(np.eye(3)[int(own[0]) - 1], moving, factors, len(own), range(len(own)))

    return study, answers


CASES = [
    a_set_of_readings,
    covariates_mistakes_and_sets,
    periods_with_absorption_between_visits,
    kinds_of_rows,
    all_entries,
    exact_times_with_a_change_between_jumps,
    phases,
    a_marker_beside_the_state,
    a_first_visit_that_can_be_mistaken,
]


def solved(case):
    study, answers = case()
    position = somewhere(study)
    return study, position, list(answers(values_at(study, position)))


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_and_the_states_at_visits(case):
    study, position, answers = solved(case)
    assert log_likelihood(study, position) == pytest.approx(sum(each.log_likelihood for each in answers), abs=1e-8)
    found = fitted_at(study, position).state_probabilities().filter(like="p[")
    np.testing.assert_allclose(found, np.concatenate([each.probabilities for each in answers]), atol=1e-9)


def mostly_ci(*usual):
    return [pytest.param(case, marks=[] if case in usual else pytest.mark.ci) for case in CASES]


@pytest.mark.parametrize("case", mostly_ci(all_entries, a_marker_beside_the_state))
def test_each_subject_s_compiled_log_likelihood(case):
    study, position, answers = solved(case)
    found, first = fitted_at(study, position).to_arviz().log_likelihood["visits"][0, 0], 1.0
    values = values_at(study, position)
    if case is a_marker_beside_the_state:
        first = [1, values["initial_probability[1]"]]
    if case is a_first_visit_that_can_be_mistaken:
        one, two = values["initial_probability[1]"], values["initial_probability[2]"]
        says_one = one * (1 - values["misclassification[1:2]"]) + two * values["misclassification[2:1]"]
        first = [1 - says_one, says_one, 1, 1 - says_one]
    np.testing.assert_allclose(found, [each.log_likelihood for each in answers] - np.log(first), atol=1e-8)


def test_loo_counts_a_weight_as_that_many_subjects():
    frame = histories("1122", "121", "22").assign(w=lambda rows: 3 - rows.id)
    copies = pd.concat([frame[frame.w > copy].assign(id=10 * frame.id + copy) for copy in range(3)])
    studies = read_study(frame, "1:2,2:1", weights="w"), read_study(copies, "1:2,2:1")
    weighted, copied = (fitted_at(each, somewhere(each)).to_arviz().log_likelihood["visits"] for each in studies)
    np.testing.assert_allclose(weighted, copied)


@pytest.mark.ci
@pytest.mark.parametrize("case", [kinds_of_rows, a_marker_beside_the_state])
def test_the_gradient(case):
    study, position, _ = solved(case)
    shifts = 1e-5 * np.eye(len(position))
    slopes = (study.density.values(position + shifts) - study.density.values(position - shifts)) / 2e-5
    np.testing.assert_allclose(study.density.gradient(position), slopes, atol=1e-6)


@pytest.mark.parametrize("case", mostly_ci(kinds_of_rows))
def test_build_gives_the_same_model(case):
    study, position, answers = solved(case)
    fitted, params = fitted_at(study, position), study.model.params(position)
    value = mjp.marginal_log_likelihood(*fitted.build(params), fitted.t_max, t_min=fitted.t_min)
    assert value == pytest.approx(sum(each.log_likelihood for each in answers), abs=1e-4)


def test_build_keeps_the_weights():
    study = read_study(histories("1123", "121", "22").assign(w=lambda rows: 2.5 - rows.id), ILLNESS, weights="w")
    fitted, params = fitted_at(study, position := somewhere(study)), study.model.params(somewhere(study))
    value = mjp.marginal_log_likelihood(*fitted.build(params), fitted.t_max, t_min=fitted.t_min)
    assert [value, jax.jit(fitted.log_likelihood)(params)] == pytest.approx([log_likelihood(study, position)] * 2, 1e-5)


def test_float32_still_works_after_the_chains_float64():
    study = read_study(histories("112"), "1:2")
    value = study.density.values(np.zeros((1, 1)))[0]
    study.build(study.init)
    assert study.log_likelihood(study.init) + study.log_prior(study.init) == pytest.approx(value, rel=1e-5)


def test_deaths_of_unknown_cause():
    frame = histories("19", "1199", "192", "139", "18", "182", "1282", "92")
    study = read_study(frame, "1:2,1:3", exact_entry="2,3", state_set=["9=2,3", "8=1,2"])
    position = np.array([0.3, -0.4])
    a, b, _ = values_at(study, position)
    stay = np.exp(-a - b)
    either = stay + (1 - stay) * a / (a + b)
    right = [stay * (a + b), stay**2 * (a + b), stay * a, stay * b, either, stay**2 * a, stay * a, 0.5]
    assert log_likelihood(study, position) == pytest.approx(np.log(right).sum())
    assert "'9' is an exact entry into 2 or 3" in study.notes[0]
    assert "'8' is read as being in 1 or 2 at that visit" in study.notes[1]


def test_a_weight_is_a_number_of_copies_and_units_drop_out():
    frame = histories("1123", "121", "22", "13").assign(x=lambda rows: rows.id**2, w=lambda rows: 3 - rows.id)
    copies = pd.concat([frame[frame.w > copy].assign(id=frame.id + 10 * copy) for copy in range(3)])
    studies = (
        read_study(frame, ILLNESS, covariates="x", weights="w"),
        read_study(copies, ILLNESS, covariates="x"),
        read_study(copies.assign(t=365 * copies.t), ILLNESS, covariates="x"),
    )
    position = somewhere(studies[0])
    assert [log_likelihood(each, position) for each in studies] == pytest.approx(
        [log_likelihood(studies[0], position)] * 3
    )
    weighted, copied, in_days = (values_at(each, position) for each in studies)
    np.testing.assert_allclose(weighted, copied)
    np.testing.assert_allclose(365 * in_days.filter(like="rate"), copied.filter(like="rate"))


def test_like_rows_are_computed_once():
    study = read_study(histories(*["1122", "1213", "2211"] * 300), ILLNESS)
    assert len(study.steps.arrays.gap) == 2  # a year, and nothing
    # Two first states, and five kinds of step.
    assert sorted(study.steps.arrays.segments.weights.ravel()) == [300, 300, 600, 600, 600, 600, 600]


def test_an_outlying_marker_does_not_underflow():
    frame = histories(*["11"] * 2001).assign(y=[1e3, 1e3, *[-1, 1] * 2000])
    study = read_study(frame, "1:2", marker="y", exact_entry=2)
    position = np.array([0, 0, -3.0])
    rate, mean, sd, _ = values_at(study, position)
    assert log_likelihood(study, position) == pytest.approx(stats.norm.logpdf(frame.y, mean, sd).sum() - 2001 * rate)
