"""Tables as people save them give the same visits as a clean one, or one message with the row and the remedy."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mjp_jax as mjp
from mjp_jax._files.tables import source

CLEAN = "id,visit time,état,dose\n1,0,sain,1.5\n1,1.25,très mal,2\n2,0.5,sain,0.25\n10,0,sain,1\n10,2.75,décédé,1\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()


def read(tmp_path, content, **options):
    path = tmp_path / "visits.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        visits = mjp.read_visits(
            path, **{"subject": "id", "time": "visit time", "state": "état", "covariates": ["dose"]} | options
        )
    return visits, " ".join(str(warning.message) for warning in caught)


def assert_clean(visits):
    assert visits.subject.tolist() == ["1", "1", "2", "10", "10"]
    assert visits.time.tolist() == [0, 1.25, 0.5, 0, 2.75]
    assert visits.state.tolist() == ["sain", "très mal", "sain", "sain", "décédé"]
    assert visits.dose.tolist() == [1.5, 2, 0.25, 1, 1]


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": SEMICOLONS.encode("cp1252"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "title": "Study of id, dose and more\n\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "headers": CLEAN.replace(HEADER, " ID , Visit_Time,ÉTAT,Dose "),
    "row order": "\n".join([HEADER, *ROWS[::-1]]),
    "quotes and spaces": "\n".join(", ".join(f'"{cell} "' for cell in line.split(",")) for line in CLEAN.splitlines()),
    "case of states": CLEAN.replace("2,0.5,sain", "2.0,0.5,SAIN"),
    "repeats": CLEAN + HEADER + "\n" + ROWS[0],
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_same_visits(variant, tmp_path):
    assert_clean(read(tmp_path, VARIANTS[variant])[0])


def test_a_data_frame(tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN, "utf-8")
    frame = pd.read_csv(tmp_path / "clean.csv").astype({"id": float})
    assert_clean(mjp.read_visits(frame, subject="id", time="visit time", state="état", covariates="dose"))
    frame["visit time"] = pd.Timestamp("2020-04-03") + pd.to_timedelta(frame["visit time"], "D")
    with pytest.warns(UserWarning, match="holds dates"):
        visits = mjp.read_visits(frame, subject="id", time="visit time", state="état", time_unit="days")
    np.testing.assert_allclose(visits.time - visits.time.min(), [0, 1.25, 0.5, 0, 2.75])


def test_a_cyrillic_code_page(tmp_path):
    visits, notes = read(
        tmp_path,
        "id,t,s\n1,0,здоров\n1,1,болен\n".encode("cp1251"),
        time="t",
        state="s",
        covariates=[],
        states=["здоров", "болен"],
    )
    assert visits.state.tolist() == ["здоров", "болен"]
    assert "cp1251" in notes


def test_missing_values_are_counted(tmp_path):
    visits, notes = read(
        tmp_path, CLEAN + "1,NA,sain,1\n2,3,,1\n2,4,n/a,1\n2,5,none,\n", states=["sain", "très mal", "décédé", "None"]
    )
    assert "1 row with a missing 'visit time' (the first is row 7)" in notes
    assert "2 rows with a missing 'état'" in notes
    assert "'dose' is missing in 1 row" in notes
    assert visits.loc[10].tolist() == ["2", 5, "None", 0.25]
    assert_clean(visits.drop(10))


def column(tmp_path, values, **options):
    rows = "".join(f"1,{time},sain,{value}\n" for time, value in enumerate(values))
    return read(tmp_path, f"{HEADER}\n{rows}", **options)


@pytest.mark.parametrize("word", ["none", "Null", "missing", "-", "Na"])
def test_a_doubtful_word_is_a_level_among_words_and_missing_among_numbers(word, tmp_path):
    visits, notes = column(tmp_path, ["+", word, "NA", "+", ""])
    assert visits[f"dose={word}"].tolist() == [0, 1, 1, 0, 0]
    assert f"{word!r} is read as a value" in notes
    assert "missing in 2 rows (written 'NA'" in notes
    visits, notes = column(tmp_path, [5, word, word, word, 7])
    assert visits.dose.tolist() == [5, 5, 5, 5, 7]
    assert f"missing in 3 rows (written {word!r}; --missing" in notes


def test_doubtful_words_as_subjects_and_states(tmp_path):
    content = HEADER + "\nNull,0,none,1\nNan,0,mild,1\nKim,0,NA,1\nKim,1,mild,1\n"
    visits, _ = read(tmp_path, content)
    assert (visits.subject + " " + visits.state).tolist() == ["Kim mild", "Nan mild", "Null none"]
    visits, notes = read(tmp_path, content, states=["mild", "severe"])
    assert visits.subject.tolist() == ["Kim", "Nan"]
    assert "(written 'none', 'NA'" in notes
    assert_clean(read(tmp_path, CLEAN + "null,1,sain,1\n")[0])


def test_missing_codes_replace_the_usual_ones(tmp_path):
    assert column(tmp_path, ["EU", "NA", "None", ""], missing="none")[0]["dose=NA"].tolist() == [0, 1, 1, 1]
    visits, _ = column(tmp_path, [5, "1.0", "-9.90", 7], missing={"Dose": [1, -9.9]})
    assert (visits.time.tolist(), visits.dose.tolist()) == ([0, 1, 2, 3], [5, 5, 5, 7])
    for options, message in [
        ({"missing": []}, "'NA' in column 'dose' is not a number"),
        ({"missing": {"age": "NA"}}, "'age', which is not a column in use"),
        ({"missing": ["sain"], "states": ["sain"]}, "both a state and a missing code"),
    ]:
        with pytest.raises(ValueError, match=message):
            column(tmp_path, [5, "NA", 7], **options)


def wide(text):
    return "".join(chr(ord(letter) + 0xFEE0) for letter in text)


def test_spellings_of_one_label(tmp_path):
    visits, notes = column(tmp_path, ["high", "low.", "low.", wide("low"), "low", wide("NA")])
    assert list(visits.columns[3:]) == ["dose=low"]
    assert visits["dose=low"].tolist() == [0, 1, 1, 1, 1, 1]
    assert f"read 'low.' as 'low', {wide('low')!r} as 'low'" in notes
    assert "compared with 'high' (1 row): 'low' (2 rows)" in column(tmp_path, ["high", "low", "low\0"])[1]
    assert column(tmp_path, [wide("1.5"), wide("-2.5")])[0].dose.tolist() == [1.5, -2.5]

    visits, notes = read(tmp_path, f"{HEADER}\nA,0,1.,1\nA.,0,{wide('2')},1\n", states=[1, 2])
    assert (visits.subject.tolist(), visits.state.tolist()) == (["A", "A."], ["1", "2"])
    assert "'A' and 'A.' (row 3), which are read as different subjects" in notes


def dated(*dates):
    return HEADER + "\n" + "".join(f'1,"{date}",sain,1\n' for date in dates)


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (["2020-04-03", "2020-04-23"], {}),
        (["03/04/2020", "23/04/2020"], {}),
        (["4/3/2020", "4/23/2020"], {}),
        (["03.04.2020", "23.04.2020"], {}),
        (["03/04/20", "23/04/20"], {"date_order": "dmy"}),
        (["3 Apr 2020", "April 23, 2020"], {}),
        (["20200403", "20200423"], {}),
        (["2020-04-03T00:00:00Z", "2020-04-23 02:00:00+02:00"], {}),
    ],
)
def test_dates(dates, options, tmp_path):
    assert read(tmp_path, dated(*dates), time_unit="days", **options)[0].time.tolist() == [18355, 18375]


def test_words_as_covariates_and_grouped_digits(tmp_path):
    visits, _ = read(tmp_path, 'id,visit time,état,dose\n1,"1,234.5",a,Low\n1,"2,000",b,high\n2,0.5,a,low\n')
    assert visits.time.tolist() == [1234.5, 2000, 0.5]
    assert visits["dose=low"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            dated("03/04/2020", "05/06/2020"),
            "row 2: the date '03/04/2020' is ambiguous.*--date-order dmy or --date-order mdy",
        ),
        (dated("2020-04-03", "2020-02-30"), "row 3: '2020-02-30'.*not a date"),
        (dated("1,234", "2,500"), "row 2: '1,234' may have a decimal mark.*--decimal"),
        (dated("1.5", "2.5", "2,5"), "row 4.*different decimal marks"),
        (CLEAN.replace("1.25", "1.2S"), "row 3: '1.2S' in column 'visit time' is not a number"),
        (CLEAN.replace("1.25", "1e999"), "row 3.*not a number"),
        (CLEAN.replace("1.25", "1,25"), "row 3: there are 5 cells"),
        (CLEAN.replace("très", '"très'), "row 3: a quotation mark is not closed"),
        (CLEAN.replace("dose", "doses"), "row 1: there is no column 'dose' among.*'doses'"),
        (CLEAN.replace("dose", "dose,dose"), "row 1: 2 columns are called 'dose'"),
        (HEADER, "no row with a subject"),
        ("", "is empty"),
        (b"PK\x03\x04", "save the table as CSV"),
    ],
)
def test_one_clear_message(content, message, tmp_path):
    with pytest.raises(ValueError, match=r"visits\.csv.*" + message):
        read(tmp_path, content)


def test_the_limit_on_size(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(source.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="over the limit"):
        mjp.read_visits(tmp_path / "huge.csv", subject="a", time="b", state="c")
    with pytest.raises(ValueError, match="over the limit of 10,000,000 rows"):
        read(tmp_path, b"1\n" * 10_001_000)
