"""Stata, SPSS and SAS files: their dates, their encodings and the codes behind their labels."""

import struct
from datetime import date, datetime, time

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from read_both_ways import read_both_ways as read

import fextx
from fextx import DataError, FextxWarning
from fextx._sources.files import open_source, statistical

pytestmark = pytest.mark.filterwarnings("error::fextx.FextxWarning")

DAY, NOON = date(2020, 1, 4), datetime(2020, 1, 4, 12)
SINCE_1960 = (DAY - date(1960, 1, 1)).days
SINCE_1582 = (DAY - date(1582, 10, 14)).days * 86400


@pytest.fixture(autouse=True, params=[1, 2**21])
def slices(request, monkeypatch):
    monkeypatch.setattr(statistical, "SLICE_CELLS", request.param)


def write(path, columns, **how):
    writer = "xport" if path.suffix == ".xpt" else path.suffix[1:]
    getattr(pyreadstat, f"write_{writer}")(pd.DataFrame(columns), path, **how)
    return path


@pytest.mark.parametrize(
    ("suffix", "formats", "number", "moment"),
    [
        ("dta", ["%td", "%tdDD/NN/CCYY", "%-tdMon_YY", "%dD_m_Y"], SINCE_1960, DAY),
        ("dta", ["%td"], -1, date(1959, 12, 31)),
        ("dta", ["%td", "%tdDD/NN/CCYY"], SINCE_1960 + 0.5, NOON),
        ("dta", ["%tc", "%tcCCYY.NN.DD_HH:MM", "%tcHH:MM"], (SINCE_1960 + 0.5) * 864e5, NOON),
        ("dta", ["%tm", "%tq", "%ty", "%9.0g"], 240, 240),
        ("dta", ["%td"], 10**12, 10**12),
        ("sav", ["DATE11", "EDATE10", "MOYR8", "QYR8", "WKYR10"], SINCE_1582, DAY),
        ("sav", ["DATETIME20", "DATETIME23.2"], SINCE_1582 + 43200, NOON),
        ("sav", ["TIME8"], 3600, time(1)),
        ("sav", ["TIME8", "DTIME11"], 90000, 90000),
        ("xpt", ["DATE9.", "MONYY7.", "YYQ6.", "WORDDATE18.", "YYMMDD10."], SINCE_1960, DAY),
        ("xpt", ["DATETIME20.", "DTDATE9."], (SINCE_1960 + 0.5) * 86400, NOON),
    ],
)
def test_a_date_is_a_date_in_any_display_format(tmp_path, suffix, formats, number, moment):
    for shown in formats:
        path = tmp_path / f"a.{suffix}"
        write(path, {"t": [None, float(number)], "x": [1, 2]}, variable_format={"t": shown})
        assert read(path, labels=["t"])["t"].to_list() == [None, moment], shown
        assert read(path, numeric=["t"])["t"].to_list() == [None, number], shown
        plain = open_source(path, columns=["t"], regressors=["t"])
        assert plain.read()["t"].to_list() == [None, number], shown


def test_dates_for_an_expression_warn_where_numbers_may_be_expected(tmp_path):
    columns = {"t": [float(SINCE_1960)]}
    assert read(write(tmp_path / "a.dta", columns, variable_format={"t": "%td"}), bare=["t"]).item()
    path = write(tmp_path / "b.dta", columns, variable_format={"t": "%tdDD/NN/CCYY"})
    with pytest.warns(FextxWarning, match=r"counts from 1970.*I\(t\)"):
        assert read(path, bare=["t"]).item() == DAY


def test_numbers_of_two_calendars_are_not_mixed(tmp_path):
    paths = [write(tmp_path / f"a.{suffix}", {"t": [DAY]}) for suffix in ("dta", "sav")]
    assert read(paths, labels=["t"])["t"].to_list() == [DAY, DAY]
    with pytest.raises(DataError, match="count from different days"):
        read(paths, numeric=["t"])


def test_the_label_of_zero_is_known_for_dummies_only(tmp_path):
    labels = {0: "control", 1: "treated", 2: "late"}
    columns = {"d": [1, 0, None], "e": [0, 1, 2], "n": [0, 1, 1], "bare": [0, 1, 0]}
    how = {"variable_value_labels": dict.fromkeys("den", labels)}
    first = write(tmp_path / "a.dta", columns, **how)
    second = write(tmp_path / "b.sav", {**columns, "d": [2, 0, 0]}, **how)
    assert open_source(first, columns=columns, numeric=["n"]).zero_labels == {"d": "control"}
    assert open_source([first, first], columns=["d"]).zero_labels == {"d": "control"}
    assert open_source([first, second], columns=["d"]).zero_labels == {}


def test_a_column_read_as_numbers_knows_the_codes_of_its_labels_and_dates(tmp_path):
    labels = {"variable_value_labels": {"q": {1: "low", 2: "high"}}}
    path = write(tmp_path / "a.dta", {"q": [1, 2], "t": [DAY, DAY]}, **labels)
    numbers = open_source(path, columns=["q", "t"], numeric=["q", "t"])
    assert numbers.code_of("q", "high") == 2
    assert numbers.code_of("t", "2020-01-04") == SINCE_1960
    assert numbers.code_of("q", "other") is numbers.code_of("t", "high") is None
    assert open_source(path, columns=["q"], labels=["q"]).code_of("q", "high") is None


def test_floats_that_have_lost_digits_do_not_pass_for_integers(tmp_path):
    path = write(tmp_path / "a.sav", {"small": [1.0, 2.0**52], "large": [1.0, 2.0**53 + 2]})
    assert read(path, labels=["small", "large"]).dtypes == [pl.Int64, pl.Float64]


@pytest.mark.parametrize(("version", "last"), [(104, None), (105, None), (108, 2.0**333)])
def test_the_missing_double_of_old_stata_is_missing(tmp_path, version, last):
    label = 32 if version < 108 else 81
    header = bytes([version, 2, 1, 0]) + struct.pack("<HI", 1, 2) + bytes(label)
    header += bytes(18 if version > 104 else 0)
    shown = b"%9.0g".ljust(12 if version > 104 else 7, b"\0")
    variable = b"d" + b"y".ljust(9, b"\0") + bytes(4) + shown + bytes(9 + label)
    ending = bytes(3 if version > 104 else 0)
    (tmp_path / "a.dta").write_bytes(header + variable + ending + struct.pack("<2d", 1.5, 2.0**333))
    assert read(tmp_path / "a.dta", numeric=["y"])["y"].to_list() == [1.5, last]


def with_bytes(path, replacements):
    contents = path.read_bytes()
    for old, new in replacements.items():
        assert old in contents and len(old) == len(new)
        contents = contents.replace(old, new)
    path.write_bytes(contents)
    return path


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_stray_byte_matters_only_where_it_is_used(tmp_path, suffix):
    columns = {"größe": ["Köln", "Gießen"], "q": [1, 2], "s": ["the?x", "b"]}
    labels = {"variable_value_labels": {"q": {1: "caf?x", 2: "tea"}}}
    path = write(tmp_path / f"a.{suffix}", columns, **labels)
    with_bytes(path, {b"caf?x": b"caf\xe9x", b"the?x": b"the\xe8x"})
    assert read(path, numeric=["q"], labels=["größe"]).rows() == [(1, "Köln"), (2, "Gießen")]
    with pytest.warns(FextxWarning, match=r"'caféx' in column 'q'.*ReadOptions\(encoding"):
        assert read(path, labels=["q"])["q"].to_list() == ["caféx", "tea"]
    with pytest.warns(FextxWarning, match="'theèx' in column 's'"):
        assert read(path, labels=["s"])["s"].to_list() == ["theèx", "b"]
    # iconv does not know this spelling of the name.
    assert read(path, labels=["s"], encoding="iso8859_2")["s"].to_list() == ["thečx", "b"]
    with pytest.raises(DataError, match=r"not utf-8.*ReadOptions\(encoding"):
        read(path, labels=["q"], encoding="utf-8")


def test_utf8_in_an_old_stata_file_is_read(tmp_path):
    path = tmp_path / "a.dta"
    pd.DataFrame({"q": [0]}).to_stata(path, version=114, value_labels={"q": {0: "###no###"}})
    with_bytes(path, {b"###no###": "“no”".encode()})
    assert read(path, labels=["q"]).item() == "“no”"


def test_labels_and_dates_name_references_in_a_column_that_is_also_a_number(tmp_path):
    columns = {"y": [1.0, 2.0, 4.0, 3.0, 9.0, 5.5], "x": [1, 3, 2, 5, 4, 7], "t": [0, 1, 2] * 2}
    columns["day"] = [float(SINCE_1960 + t) for t in columns["t"]]
    labels = {"t": {0: "q0", 1: "q1", 2: "q2"}}
    how = {"variable_value_labels": labels, "variable_format": {"day": "%tdDD/NN/CCYY"}}
    path = write(tmp_path / "a.dta", columns, **how)
    for column, level, code in [("t", "q1", 1), ("day", date(2020, 1, 5), SINCE_1960 + 1)]:
        fit = fextx.feols(f"y ~ I({column} > {code}):x | {column}", path, ref={column: level})
        twin = fextx.feols("y ~ I(t > 1):x | t", columns, ref={"t": 1})
        assert list(fit.fixef()["estimate"]) == pytest.approx(list(twin.fixef()["estimate"]))
    fit = fextx.feols("y ~ C(t, ref='q1') + I(t * x)", path)
    twin = fextx.feols("y ~ C(t, ref=1) + I(t * x)", columns)
    assert list(fit.coef().values()) == pytest.approx(list(twin.coef().values()))
    assert fextx.feols("y ~ day", path).coef() == pytest.approx(
        fextx.feols("y ~ day", columns).coef()
    )
    quoted = fextx.feols("y ~ I(day >= '2020-01-05')", path).coef()
    numbered = fextx.feols(f"y ~ I(day >= {SINCE_1960 + 1})", path).coef()
    assert list(quoted.values()) == pytest.approx(list(numbered.values()))


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("cells", [2, 6])
def test_a_transport_file_is_decoded_once_a_pass(version, cells, tmp_path, monkeypatch):
    # A row of blank text looks like the padding at a file's end.
    words = [f"w{row}" if row % 11 > 4 else "" for row in range(43)]
    path, frame = tmp_path / "a.xpt", pl.DataFrame({"a": words, "b": words})
    labels = {"a": "long " * 8 * (version // 4)}
    pyreadstat.write_xport(frame, path, file_format_version=version, column_labels=labels)
    monkeypatch.setattr(statistical, "SLICE_CELLS", cells)
    source, decoded, decode = open_source(path, columns=["a", "b"]), [], pyreadstat.read_xport

    def counting(*arguments, row_offset=0, **options):
        rows, about = decode(*arguments, row_offset=row_offset, **options)
        decoded.append(row_offset + rows.height)
        return rows, about

    monkeypatch.setattr(pyreadstat, "read_xport", counting)
    assert source.read().fill_null("").equals(frame)
    assert sum(decoded) == frame.height
