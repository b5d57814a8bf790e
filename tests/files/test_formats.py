"""Every format gives the visits of the clean CSV file, under the same limits."""

import datetime
import gzip
import io
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mjp_jax as mjp
from mjp_jax._files.tables import dates, frames, source
from mjp_jax._files.tables.table import read_table

FRAME = pd.DataFrame(
    {
        "id": [1, 1, 2, 10, 10],
        "seen": pd.to_datetime(["2020-04-03", "2020-12-01", "2019-02-03", "2021-01-02", "2021-02-01"]),
        "state": ["sain", "très mal", "sain", "sain", "décédé"],
        "dose": [1.125, np.nan, 0.1, 2.0, 1.234],
    }
)
NAMES = list(FRAME.columns)


def visits(table, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = mjp.read_visits(table, subject="id", time="seen", state="state", covariates="dose", **options)
    return found.reset_index(drop=True)


def workbook(path, **sheets):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for title, frame in sheets.items():
            frame.to_excel(writer, sheet_name=title, index=False, startrow=3, startcol=1)
            writer.sheets[title]["A1"] = "The state of each id, as seen"


WRITERS = {
    "gzip": lambda path: FRAME.to_csv(path, index=False, compression="gzip"),
    "excel": lambda path: workbook(path, notes=FRAME[["id"]], visits=FRAME),
    "parquet": lambda path: FRAME.astype({"dose": "float32", "state": "category"}).set_index("id").to_parquet(path),
    "stata 114": lambda path: FRAME.astype({"dose": "float32"}).to_stata(path, convert_dates={"seen": "td"}),
    "stata 118": lambda path: FRAME.astype({"state": "category"}).to_stata(path, version=118),
}


@pytest.fixture
def clean(tmp_path):
    FRAME.to_csv(tmp_path / "clean.csv", index=False)
    found = visits(tmp_path / "clean.csv")
    assert found.dose.tolist() == [1.125, 1.125, 0.1, 2, 1.234]
    assert found.time[0] == 18355 / 365.25
    return found


@pytest.fixture
def path(tmp_path):
    return tmp_path / "visits.xlsx"  # whatever the format: the name must not matter


@pytest.mark.parametrize("kind", WRITERS)
def test_the_result_of_the_clean_csv(kind, path, clean):
    WRITERS[kind](path)
    pd.testing.assert_frame_equal(visits(path), clean, check_exact=True)
    if kind != "gzip":
        pd.testing.assert_frame_equal(visits(path, decimal="comma"), clean, check_exact=True)


def test_frames_of_other_types(clean):
    for frame in FRAME.convert_dtypes(), FRAME.set_index(["id", "seen"]), FRAME.assign(seen=FRAME.seen.dt.date):
        pd.testing.assert_frame_equal(visits(frame), clean, check_exact=True)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_damaged_file(kind, path):
    WRITERS[kind](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=r"visits\.xlsx (cannot be read as|is a damaged gzip)"):
        visits(path)


@pytest.mark.parametrize(("kind", "module"), [("excel", "python_calamine"), ("parquet", "pyarrow.parquet")])
def test_a_missing_reader_is_named(kind, module, path, monkeypatch):
    WRITERS[kind](path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf'pip install "mjp_jax\[{kind}\]"'):
        visits(path)


def test_choosing_a_sheet(path):
    workbook(path, early=FRAME[:2], late=FRAME[2:])
    for sheet in "Late", 2, "2":
        assert read_table(path, NAMES, None, sheet=sheet).cells[0].to_dict() == {5: "2", 6: "10", 7: "10"}
    for sheet, message in (None, r"sheets \['early', 'late'\]; choose one with --sheet"), (0, "no sheet 0"):
        with pytest.raises(ValueError, match=message):
            read_table(path, NAMES, None, sheet=sheet)
    with pytest.raises(ValueError, match="sheet 'early', row 4: there is no column 'age'"):
        read_table(path, ["id", "age"], None)
    with pytest.raises(ValueError, match="not a workbook"):
        read_table(FRAME, NAMES, None, sheet="early")


def test_merged_cells_and_a_stray_one(path):
    book = openpyxl.Workbook()
    for row in ["id", "seen"], [7, datetime.datetime(2020, 4, 3, 12)], [None, datetime.date(2020, 4, 5)]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(path)
    table = read_table(path, ["id", "seen"], None)
    assert table.cells[0].tolist() == ["7", "7"]
    assert dates.dates(table, table.cells[1], "seen", None).tolist() == [18355.5, 18357]
    book.active["XFD1000000"] = "x"
    book.save(path)
    with pytest.raises(ValueError, match="stray cells"):
        read_table(path, ["id", "seen"], None)


def test_limits_hold_after_unpacking(path, monkeypatch):
    monkeypatch.setattr(frames, "MOST_ROWS", 4)
    for kind in "parquet", "stata 118":
        WRITERS[kind](path)
        with pytest.raises(ValueError, match="over the limit"):
            visits(path)

    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "")
        archive.infolist()[0].file_size = source.MOST_BYTES + 1
    path.write_bytes(packed.getvalue())
    with pytest.raises(ValueError, match="over the limit"):
        visits(path)

    monkeypatch.setattr(source, "MOST_BYTES", 10_000)
    path.write_bytes(gzip.compress(b"0" * 10_001))
    with pytest.raises(ValueError, match="over the limit"):
        visits(path)


@pytest.mark.parametrize(("values", "noted"), [([43924, 44166.5], True), ([0, 44166], False)])
def test_serial_dates_are_noted(values, noted):
    table = read_table(pd.DataFrame({"t": values}), ["t"], None)
    times, days = dates.times(table, table.cells[0], "t", ".", None, "years")
    assert (times.tolist(), days) == (values, None)
    assert ("serial dates (43924 would be 2020-04-03)" in "".join(table.notes)) == noted
