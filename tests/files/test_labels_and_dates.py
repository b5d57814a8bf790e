"""What differs in a file stays apart, and a column has one reading, in every reader."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mjp_jax as mjp
from mjp_jax._files.tables import delimited
from mjp_jax._kinetics.measurements import read_measurements


def visits(path):
    return list(dict.fromkeys(mjp.read_visits(path, subject="subject", time="time", state="state").subject))


def trajectories(path):
    return list(mjp.read_trajectories(path, visits=True).subjects)


def measurements(path):
    data = read_measurements(path, "time", {"X": "state"}, "subject", {}, encoding=None, decimal=None)
    for note in data.table.notes:
        warnings.warn(note, stacklevel=1)
    return data.subjects


@pytest.fixture(params=[visits, trajectories, measurements])
def read(request, tmp_path):
    def subjects_and_notes(labels, *more):
        rows = [f"{label};{time};A;{1 + time}" for label in labels for time in (1, 2)]
        (tmp_path / "t.csv").write_text("\n".join(["subject;time;node;state", *rows, *more]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = request.param(tmp_path / "t.csv")
        return sorted(map(str, found)), " ".join(str(each.message) for each in caught)

    return subjects_and_notes


@pytest.mark.parametrize("labels", [["1", "1,000", "1,001"], ["2", "2.000"], ["12", "12 000"], ["1.1", "1.10"]])
def test_subjects_that_differ_stay_apart(read, labels):
    assert read(labels)[0] == labels


def test_subjects_that_are_merged_get_a_note(read):
    subjects, notes = read(["1", "2"], "2.0;3;A;3")
    assert subjects == ["1", "2"]
    assert "read '2.0' as '2'" in notes


@pytest.mark.parametrize("row", ["Total;6;A;10", "Mean;1.5;A;2.5", "Summe;6;A;10"])
def test_a_row_of_totals_is_left_out(read, row):
    subjects, notes = read("ab", row)
    assert subjects == ["a", "b"]
    assert "left out row 6" in notes


def test_a_row_that_may_be_a_total_gets_a_note(read):
    assert "row 6 ('Total') may be a total" in read("ab", "Total;77;A;50")[1]


def test_the_limit_on_rows_is_exact(read, monkeypatch):
    monkeypatch.setattr(delimited, "MOST_ROWS", 4)
    assert read("ab")[0] == ["a", "b"]
    with pytest.raises(ValueError, match="over the limit"):
        read("ab", "b;3;A;3")


@pytest.mark.parametrize(
    ("cells", "order", "right"),
    [
        (["15-Jun-74", "15-Jun-75", "15-Jun-78"], None, ["1974-06-15", "1975-06-15", "1978-06-15"]),
        (["15-Jun-66", "15/06/68", "June 15, 70"], "dmy", ["1966-06-15", "1968-06-15", "1970-06-15"]),
        (["15-Jun-98", "15-Jun-99", "15-Jun-01"], None, ["1998-06-15", "1999-06-15", "2001-06-15"]),
        (["10-Jun-15", "11-Jun-14", "12-Jun-13"], "ymd", ["2010-06-15", "2011-06-14", "2012-06-13"]),
        (["15 Jun 1931", "15-Jun-32", "15-Jun-40"], "dmy", ["1931-06-15", "1932-06-15", "1940-06-15"]),
    ],
)
def test_two_digit_years_have_one_century(cells, order, right):
    table = pd.DataFrame({"id": 1, "when": cells, "state": list("abc")})
    with pytest.warns(UserWarning, match=f"two-digit years .* to {right[-1][:4]}"):
        found = mjp.read_visits(table, subject="id", time="when", state="state", date_order=order)
    np.testing.assert_array_equal(found.date, np.array(right, "datetime64[D]"))
