"""A likely mistake gets a note, and a sound table gets none."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from study_tools import fitted_at, histories, log_likelihood, read_study, somewhere, values_at


def notes(*arguments, **options):
    return " ".join(read_study(*arguments, **options).notes)


def test_rows_that_end_follow_up_are_missed():
    assert "3 of 5 subjects have one row" in notes(histories("12", "12", "1", "1", "1"), "1:2", exact_times=True)
    assert "nobody's follow-up ends without a jump" in notes(histories("12", "12"), "1:2", exact_times=True)
    assert "is taken to end at a jump" in notes(histories("12", "122", "11"), "1:2,2:1", exact_times=True)
    assert notes(histories("12", "12", "11", "11"), "1:2", exact_times=True) == ""


def test_a_covariate_that_grows_with_time():
    frame = histories("1112", "111", "112").assign(age=lambda rows: 60 + rows.id + rows.t, dose=[1, 3, 2, 1, 4] * 2)
    assert notes(frame, "1:2", covariates="dose") == ""
    study = read_study(frame, "1:2", covariates="age")
    with pytest.warns(UserWarning, match="'age' rises with time, but is held fixed"):
        fitted_at(study, somewhere(study)).predict(20)


def test_groups_that_start_differently():
    frame = histories(*["11", "12", "21"] * 10, *["22"] * 30)
    frame = frame.assign(sure=(frame.id >= 30) & (frame.t == 0), clinic=1 * (frame.id >= 30), coin=frame.id % 2)
    options = {"misclassify": "1:2,2:1", "misclassify_first": True}
    assert "30 of 60 first rows are verified" in notes(frame, "1:2,2:1", verified="sure", **options)
    assert "the first rows differ with 'clinic', but" in notes(frame, "1:2,2:1", covariates="clinic,coin", **options)
    assert notes(frame, "1:2,2:1", covariates="coin", **options) == ""


def test_a_set_of_true_states_among_readings():
    frame = histories("1923", "129")
    assert "give it in --seen-set" in notes(frame, "1:2,2:3", misclassify="2:3", state_set="9=1,2")
    assert "--seen-set" not in notes(frame, "1:2,2:3", misclassify="2:3", seen_set="9=1,2")
    with pytest.raises(ValueError, match="two meanings"):
        notes(frame, "1:2,2:3", state_set="9=1,2", seen_set="9=1,2")


def test_states_that_only_a_marker_tells_apart_are_in_the_order_of_its_means():
    frame = pd.DataFrame({"id": np.repeat([1, 2], 4), "t": [0, 1, 2, 4] * 2, "y": [3, 1, 4, 1, 5, 9, 2, 6]})
    study = read_study(frame, "1:2,1:3,2:1,2:3,3:1,3:2", state=None, marker="y")
    place = study.model.params(np.arange(len(study.model.names)))["marker_mean"]
    for means in itertools.permutations([-1, 0.2, 1]):
        position = somewhere(study)
        position[place] = means
        ordered = study.symmetry.ordered(position)
        assert values_at(study, ordered).filter(like="marker_mean").is_monotonic_increasing
        assert log_likelihood(study, ordered) == pytest.approx(log_likelihood(study, position))
    one_way = read_study(frame, "1:2,2:3", state=None, marker="y")
    np.testing.assert_array_equal(one_way.symmetry.ordered(somewhere(one_way)), somewhere(one_way))


def test_a_device_without_float64_is_refused(monkeypatch):
    narrow = jax.enable_x64
    monkeypatch.setattr(jax, "enable_x64", lambda _: narrow(False))
    with pytest.raises(ValueError, match="a study needs float64"):
        read_study(histories("12"), "1:2").density.values(np.zeros((1, 1)))
