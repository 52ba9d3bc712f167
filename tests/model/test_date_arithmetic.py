"""Inside I() a date counts days, and compares with a date in quotes."""

import datetime as dt
import operator
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fextx

ROWS = 60
Y = np.random.default_rng(0).normal(size=ROWS)
DATES = [None if row == 7 else dt.date(2020, 1, 1 + row % 6) for row in range(ROWS)]
DAYS = np.array([np.nan if row == 7 else 18262 + row % 6 for row in range(ROWS)])
STAMPS = pd.Series(pd.to_datetime(DATES))
COLUMNS = {
    "polars": pl.Series(DATES),
    "polars ns": pl.Series(DATES).cast(pl.Datetime("ns")),
    "pandas": STAMPS,
    "pandas categories": STAMPS.astype("category"),
    "pandas arrow": pd.Series(DATES, dtype="date32[pyarrow]"),
    "numpy": np.array(DATES, "datetime64[D]"),
    "numpy hours": np.array(DATES, "datetime64[h]"),
    "arrow": pa.array(DATES),
    "arrow date64": pa.array(DATES, pa.date64()),
    "arrow seconds": pa.array(DATES).cast(pa.timestamp("s")),
    "arrow dictionary": pa.array(DATES).dictionary_encode(),
    "list": DATES,
}
SIGNS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}


def assert_computes(call, column, expected, **options):
    data = {"y": Y, "day": column}
    fit = fextx.feols(f"y ~ {call}", data, **options)
    twin = fextx.feols("y ~ x", {"y": Y, "x": np.where(np.isnan(DAYS), np.nan, expected)})
    assert list(fit.coef().values()) == pytest.approx(list(twin.coef().values()), rel=1e-9)
    np.testing.assert_allclose(fit.predict(data), twin.predict(), atol=1e-9)


@pytest.mark.parametrize("form", COLUMNS)
@pytest.mark.parametrize("stream", [False, True])
def test_a_date_of_any_type_counts_days_and_compares(form, stream):
    column = COLUMNS[form]
    assert_computes("I(day - 18000)", column, DAYS - 18000, stream=stream)
    for sign, name in SIGNS.items():
        holds = getattr(operator, name)
        assert_computes(f"I(day {sign} '2020-01-04')", column, holds(DAYS, 18265), stream=stream)
        assert_computes(f"I('2020-01-04' {sign} day)", column, holds(18265, DAYS), stream=stream)


def test_a_time_counts_fractions_of_a_day_and_compares_to_the_nanosecond():
    assert_computes("I(day - 18262)", STAMPS + pd.Timedelta(hours=6), DAYS - 18262 + 0.25)
    assert_computes("I(day >= '2020-01-04 00:01')", DATES, DAYS > 18265)
    later = STAMPS.astype("datetime64[ns]") + pd.Timedelta(1, "ns")
    assert_computes("I(day > '2020-01-04')", later, DAYS >= 18265)
    assert_computes("I(day == '2020-01-04T00:00:00.000000001')", later, DAYS == 18265)
    bounds = "I((day > '0001-01-01') & (day < '9999-12-31') & (day < '2020-01-03'))"
    assert_computes(bounds, later, DAYS < 18264)


@pytest.mark.parametrize(
    "column",
    [
        pl.Series(DATES).cast(pl.Datetime).dt.replace_time_zone("Asia/Kolkata"),
        STAMPS.dt.tz_localize("Asia/Kolkata"),
        STAMPS.dt.tz_localize("+05:30"),
        pa.array(STAMPS.dt.tz_localize("Asia/Kolkata")).cast(pa.timestamp("s", "+05:30")),
        [day and dt.datetime.combine(day, dt.time(), ZoneInfo("Asia/Kolkata")) for day in DATES],
    ],
)
def test_a_date_in_quotes_is_in_the_columns_zone_unless_it_has_an_offset(column):
    assert_computes("I(day == '2020-01-04')", column, DAYS == 18265)
    assert_computes("I(day == '2020-01-03T18:30Z')", column, DAYS == 18265)
    assert_computes("I(day - 18262)", column, DAYS - 18262 - 5.5 / 24)


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_a_saved_fit_of_a_file_compares_the_dates_of_another(ending, tmp_path):
    path = tmp_path / f"rows.{ending}"
    getattr(pl.DataFrame({"y": Y, "day": DATES}), f"write_{ending}")(path)
    fit = fextx.feols("y ~ I(day >= '2020-01-04')", path, stream=True)
    fit.save(tmp_path / "fit")
    twin = fextx.feols("y ~ I(x >= 18265)", {"y": Y, "x": DAYS})
    np.testing.assert_allclose(fextx.load(tmp_path / "fit").predict(path), twin.predict())


@pytest.mark.filterwarnings("ignore::fextx.FextxWarning")
def test_a_date_that_no_row_holds_is_reported():
    fit = fextx.feols("y ~ I(day == '2021-01-04')", {"y": Y, "day": DATES})
    assert "'2021-01-04', which no row holds" in fit.warnings[0]


@pytest.mark.parametrize(
    ("call", "column", "error", "says"),
    [
        ("day", DATES, fextx.DataError, r"Wrap it in I\(\)"),
        ("I(day > '2020-02-30')", DATES, fextx.FormulaError, "needs a date"),
        ("I(day > '04/01/2020')", DATES, fextx.FormulaError, "needs a date"),
        ("I(day + 1 > '2020-01-04')", DATES, fextx.FormulaError, "with a column"),
        ("I('2020-01-04' < log(day))", DATES, fextx.FormulaError, "with a column"),
        ("I(day == 'Monday')", DATES, fextx.DataError, "Write a date as"),
        ("I(day > '2020-01-04')", DAYS, fextx.DataError, "holds numbers"),
        ("I(day > '2020-01-04')", list(map(str, DATES)), fextx.DataError, "holds text"),
    ],
)
def test_what_is_no_date_is_refused(call, column, error, says):
    with pytest.raises(error, match=says):
        fextx.feols(f"y ~ {call}", {"y": Y, "day": column})
