"""Stata, SPSS and SAS files and workbooks: their missing codes, labels and digits."""

import sys
from datetime import date

import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from read_both_ways import read_both_ways as read

from fextx import DataError, FextxError, FextxWarning
from fextx._files import statistical

pytestmark = pytest.mark.filterwarnings("error::fextx.FextxWarning")


@pytest.fixture(params=[4, 2**21])
def slices(request, monkeypatch):
    monkeypatch.setattr(statistical, "SLICE_CELLS", request.param)


@pytest.mark.parametrize(
    ("suffix", "writer"),
    [("dta", "write_dta"), ("sav", "write_sav"), ("por", "write_por"), ("xpt", "write_xport")],
)
@pytest.mark.usefixtures("slices")
def test_statistical_files_give_their_rows(tmp_path, suffix, writer):
    path = tmp_path / f"pay.{suffix}"
    frame = pd.DataFrame({"X": [None, 2.5, 2.0, 3.0], "ID": ["007", "", "7", "07"]})
    getattr(pyreadstat, writer)(frame, path)
    found = read(path, numeric=["X"], labels=["ID"]).to_dict(as_series=False)
    assert found == {"X": [None, 2.5, 2.0, 3.0], "ID": ["007", None, "7", "07"]}
    with pytest.raises(DataError, match=r"no column 'x'\. Did you mean 'X'"):
        read(path, numeric=["x"])


@pytest.mark.usefixtures("slices")
def test_stata_labels_name_the_levels_in_the_order_of_their_codes(tmp_path):
    path = tmp_path / "pay.dta"
    frame = pd.DataFrame(
        {
            "grade": pd.Series([2, 1, "a", 3, 4], dtype=object),
            "age": [30.0, 99.0, 41.0, 30.0, 52.0],
            "day": [date(2020, 1, day) for day in range(1, 6)],
        }
    )
    labels = {
        "grade": {1: "low", 2: "high", 3: "other", 4: "other", "a": "refused"},
        "age": {99: "99 or more"},
    }
    pyreadstat.write_dta(
        frame, path, variable_value_labels=labels, missing_user_values={"grade": ["a"]}
    )
    found = read(path, bare=["grade", "age"], labels=["day"])
    assert found["grade"].to_list() == ["high", "low", None, "other (3)", "other (4)"]
    assert found["grade"].dtype == pl.Enum(["low", "high", "other (3)", "other (4)"])
    assert found["age"].to_list() == [30, 99, 41, 30, 52]
    assert found["day"].to_list() == frame["day"].tolist()
    found = read(path, numeric=["grade"], labels=["age"])
    assert found["grade"].to_list() == [2, 1, None, 3, 4]
    assert found["age"].to_list() == ["30", "99 or more", "41", "30", "52"]


def test_spss_declared_missing_values_are_missing(tmp_path):
    frame = pd.DataFrame({"x": [1.0, -9.0], "g": ["m", "f"]})
    pyreadstat.write_sav(
        frame,
        tmp_path / "a.zsav",
        compress=True,
        missing_ranges={"x": [-9.0]},
        variable_value_labels={"g": {"m": "male"}},
    )
    found = read(tmp_path / "a.zsav", numeric=["x"], bare=["g"])
    assert found.to_dict(as_series=False) == {"x": [1, None], "g": ["male", "f"]}


@pytest.mark.parametrize("suffix", ["dta", "sav", "xlsx"])
def test_a_file_cut_short_is_named(tmp_path, suffix):
    path, frame = tmp_path / f"cut.{suffix}", pl.DataFrame({"x": [i / 7 for i in range(900)]})
    if suffix == "xlsx":
        frame.write_excel(path)
    else:
        getattr(pyreadstat, f"write_{suffix}")(frame, path)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(DataError, match=f"cut.{suffix}: the file is (damaged|cut short)"):
        read(path, numeric=["x"])


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.dta", "pyreadstat", "readstat"),
        ("a.sas7bdat", "pyreadstat", "readstat"),
        ("a.xlsx", "fastexcel", "excel"),
    ],
)
def test_a_missing_reader_gives_the_command(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(b"PK\x03\x04" if extra == "excel" else b"")
    with pytest.raises(ImportError, match=rf"pip install 'fextx\[{extra}\]'") as caught:
        read(tmp_path / name, numeric=["x"])
    assert isinstance(caught.value, FextxError)


def workbook(tmp_path, **sheets):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(i, 1, row)
    return path


def test_a_sheet_keeps_every_digit_and_every_zero(tmp_path):
    rows = [
        [],
        ["Pay in 2020"],
        [" x ", "id", "year", "day", "ok"],
        [0.1234567890123456, "007", 1990, date(2020, 1, 2), True],
        [],
        [1e-12, 7, 1991, date(2020, 1, 3), False],
        ["NA", "07", "1992", None, None],
    ]
    path = workbook(tmp_path, Empty=[], Notes=[["x"], ["pay"]], Data=rows)
    assert read(path, numeric=["x", "ok"], labels=["id", "year", "day"]).rows() == [
        (0.1234567890123456, True, "007", 1990, date(2020, 1, 2)),
        (1e-12, False, "7", 1991, date(2020, 1, 3)),
        (None, None, "07", 1992, None),
    ]


def test_a_sheets_numbers_are_never_taken_for_thousands(tmp_path):
    path = workbook(tmp_path, Data=[["x", "z"], [1.234, "0,5"], [2.345, "1,5"], [3.456, "2,5"]])
    with pytest.raises(DataError, match=r"line 2: '0,5'.*decimal=','"):
        read(path, numeric=["x", "z"])
    assert read(path, numeric=["x", "z"], decimal=",").row(0) == (1.234, 0.5)


def test_a_sheets_stray_word_and_totals_are_errors(tmp_path):
    path = workbook(tmp_path, Data=[[], ["g", "x"], ["a", 1], ["b", 2], ["c", "tbc"], ["Total", 3]])
    with pytest.raises(DataError, match="last_line=5"):
        read(path, bare=["x"])
    with pytest.raises(DataError, match="line 5: 'tbc'"):
        read(path, bare=["x"], last_line=5)


def test_the_sheet_can_be_chosen(tmp_path):
    path = workbook(tmp_path, Old=[["x"], [1]], New=[["x"], [2]])
    with pytest.warns(FextxWarning, match="'New' also has"):
        assert read(path, numeric=["x"]).item() == 1
    assert read(path, numeric=["x"], sheet="New").item() == 2
    with pytest.raises(DataError, match=r"no sheet 'new'.*'Old', 'New'"):
        read(path, numeric=["x"], sheet="new")
