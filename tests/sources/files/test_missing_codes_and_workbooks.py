"""Stata, SPSS and SAS files and workbooks: their missing codes, labels and digits."""

import struct
import sys
from datetime import date, datetime

import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from read_both_ways import read_both_ways as read

from fextx import DataError, FextxError, FextxWarning
from fextx._sources.files import statistical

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


def workbook(tmp_path, hidden=(), **sheets):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            sheet.hide() if name in hidden else sheet.activate()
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


def test_a_hidden_sheet_is_the_last_resort(tmp_path):
    sheets = {"Old": [["x", "z"], [1, 1]], "Data": [["x"], [2]], "Older": [["x"], [3]]}
    path = workbook(tmp_path, hidden=["Old", "Older"], **sheets)
    assert read(path, numeric=["x"]).item() == 2
    assert read(path, numeric=["x"], sheet="Old").item() == 1
    with pytest.warns(FextxWarning, match="'Old' is read, though it is hidden"):
        assert read(path, numeric=["z"]).item() == 1


def test_a_chart_on_its_own_sheet_is_passed_over(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "=Data!$A$2:$A$3"})
        book.add_chartsheet().set_chart(chart)
        book.add_worksheet("Data").write_column(0, 0, ["x", 1, 2])
    assert read(tmp_path / "a.xlsx", numeric=["x"])["x"].to_list() == [1, 2]


def days(tmp_path, *cells, **options):
    path = workbook(tmp_path, Data=[["day"], *([cell] for cell in cells)])
    return read(path, labels=["day"], **options)["day"].to_list()


@pytest.mark.parametrize("typed", ["13/03/2021", "3/13/2021", "13.03.2021", "13 Mar 2021"])
def test_a_day_typed_as_text_is_the_same_day(tmp_path, typed):
    day = date(2021, 3, 13)
    assert days(tmp_path, day, typed, "NA", day) == [day, day, None, day]


@pytest.mark.parametrize("typed", ["04/03/2021", "13/03/21", "March 13, 2021", "31/02/2021", 44268])
def test_a_day_that_cannot_be_read_among_dates_is_an_error(tmp_path, typed):
    with pytest.raises(DataError, match=f"line 3: .*'2021-03-13' and as '{typed}'.*date_format"):
        days(tmp_path, date(2021, 3, 13), typed)


def test_the_format_of_days_typed_as_text_can_be_named(tmp_path):
    cells = date(2021, 3, 13), "04/03/21"
    assert days(tmp_path, *cells, date_format="%d/%m/%y") == [cells[0], date(2021, 3, 4)]


def test_dates_that_a_spreadsheet_may_have_swapped_are_an_error(tmp_path):
    with pytest.raises(DataError, match="swapped days and months"):
        days(tmp_path, date(2021, 11, 3), date(2021, 12, 3), "13/03/2021")


def test_times_at_midnight_and_words_among_dates_stay_levels(tmp_path):
    times = datetime(2021, 3, 13), datetime(2021, 3, 13, 6)
    assert days(tmp_path, *times) == ["2021-03-13", "2021-03-13 06:00:00"]
    assert days(tmp_path, date(2021, 3, 13), "never") == ["2021-03-13", "never"]


def xls(path, code_page, texts):
    """A workbook of Excel 97 with one column of text, in a compound file of 512-byte sectors."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def start(kind):
        return record(0x809, struct.pack("<HH12x", 0x600, kind))

    def stored(text):
        is_wide = max(text) > "\xff"
        return struct.pack("<HB", len(text), is_wide) + text.encode(
            "utf-16-le" if is_wide else "l1"
        )

    def opening(sheet_at):
        shared = struct.pack("<II", len(texts), len(texts)) + b"".join(map(stored, texts))
        sheet = record(0x85, struct.pack("<IHBB", sheet_at, 0, 1, 0) + b"S")
        page = record(0x42, struct.pack("<H", code_page))
        return (
            start(5) + record(0xE1, b"\xb0\x04") + page + sheet + record(0xFC, shared) + record(10)
        )

    def entry(name, kind, child, sector, size):
        wide = (name + "\0").encode("utf-16-le")
        return struct.pack("<64sHBBiii36xiQ", wide, len(wide), kind, 1, -1, -1, child, sector, size)

    cells = [record(0xFD, struct.pack("<HHHI", i, 0, 0, i)) for i in range(len(texts))]
    book = opening(len(opening(0))) + start(0x10) + b"".join(cells) + record(10)
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H6x10i", 0x3E, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0
    )
    sectors = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    head = header.ljust(512, b"\xff") + sectors.ljust(512, b"\xff") + folder.ljust(512, b"\0")
    path.write_bytes(head + book.ljust(4096, b"\0"))
    return path


@pytest.mark.parametrize("code_page", [1200, 1252, 1251, 932])
def test_an_xls_files_text_is_read_whatever_code_page_it_names(tmp_path, code_page):
    path = xls(tmp_path / "a.xls", code_page, ["größe", "Köln", "Київ"])
    assert read(path, labels=["größe"])["größe"].to_list() == ["Köln", "Київ"]
