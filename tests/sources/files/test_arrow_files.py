"""Parquet and Arrow files: orders and types that polars lacks, and files that change."""

import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import ipc, parquet
from read_both_ways import read_both_ways as read

import fextx
from fextx import DataError, FextxError, FextxWarning
from fextx._sources.files import columnar, open_source

pytestmark = pytest.mark.filterwarnings("error::fextx.FextxWarning")

FORMS = ["parquet", "arrow", "arrows"]
ORDER = ["low", "unseen", "mid", "high"]
GRADES = ["high", None, "low", "mid", "low", "high", "mid"]


def write(path, columns, **how):
    table = pa.table(columns)
    if path.suffix == ".parquet":
        parquet.write_table(table, path, row_group_size=3, **how)
    else:
        opener = ipc.new_file if path.suffix == ".arrow" else ipc.new_stream
        with opener(path, table.schema) as writer:
            writer.write_table(table, 3)
    return path


def graded(values=GRADES, order=ORDER, ordered=True):
    return pa.array(pd.Categorical(values, order, ordered))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("stream", [False, True])
def test_an_ordered_category_keeps_its_order(tmp_path, form, stream):
    y = [3.0, 9.0, 1.0, 2.0, 1.5, 3.5, 2.25]
    path = write(tmp_path / f"a.{form}", {"y": y, "g": graded(), "h": graded(ordered=False)})
    assert fextx.feols("y ~ g", path, stream=stream).coef() == pytest.approx(
        {"Intercept": 1.25, "g[T.mid]": 0.875, "g[T.high]": 2.0}
    )
    terms = list(fextx.feols("y ~ h", path, stream=stream).coef())
    assert terms == ["Intercept", "h[T.low]", "h[T.mid]"]


@pytest.mark.parametrize("form", FORMS)
def test_pieces_of_an_ordered_file_hold_its_rows(tmp_path, monkeypatch, form):
    monkeypatch.setattr(columnar, "_SPLIT_ROWS", 2)
    path = write(tmp_path / f"a.{form}", {"g": graded()})
    pieces = pickle.loads(pickle.dumps(open_source(path, columns=["g"]).split()))
    assert len(pieces) == (1 if form == "arrows" else 4)
    whole = pl.concat(piece.read() for piece in pieces)["g"]
    assert (whole.to_list(), whole.dtype) == (GRADES, pl.Enum(ORDER))


def test_polars_own_types_are_kept(tmp_path):
    frame = pl.DataFrame({"g": pl.Series(GRADES, dtype=pl.Enum(ORDER))})
    for each in (frame, frame.with_columns(wide=pl.lit(1, pl.Int128))):
        for writer in (each.write_parquet, each.write_ipc, each.write_ipc_stream):
            writer(tmp_path / "a")
            assert read(tmp_path / "a", bare=["g"]).equals(frame)
            assert read(tmp_path / "a", bare=["g"]).schema == frame.schema


def test_orders_of_several_files_are_joined_if_they_agree(tmp_path):
    write(tmp_path / "1.parquet", {"g": graded(["low"], ["low", "mid"])})
    write(tmp_path / "2.parquet", {"g": graded(["high"], ["mid", "high"])})
    assert read(tmp_path, bare=["g"])["g"].dtype == pl.Enum(["low", "mid", "high"])
    write(tmp_path / "3.parquet", {"g": graded(["low"], ["high", "low"])})
    with pytest.warns(FextxWarning, match="do not agree on one order"):
        assert read(tmp_path, bare=["g"])["g"].to_list() == ["low", "high", "low"]


def test_an_order_that_the_file_has_lost_is_not_made_up(tmp_path):
    path = write(tmp_path / "a.parquet", {"g": graded()[:3]}, use_dictionary=False)
    with pytest.warns(FextxWarning, match="holds no one order"):
        assert read(path, bare=["g"])["g"].dtype == pl.Categorical


INDIA = timezone(timedelta(hours=5, minutes=30))
MOMENTS = [datetime(2020, 1, 4, hour, tzinfo=INDIA) for hour in (0, 9)]
ODD = {
    "half-hour offset": pa.array(MOMENTS, pa.timestamp("ms", "+05:30")),
    "offset of no zone": pa.array(MOMENTS, pa.timestamp("ms", "+01:15")),
    "whole-hour offset": pa.array(MOMENTS, pa.timestamp("ms", "-03:00")),
    "wide decimal": pa.array([Decimal("1.25"), Decimal("2.50")], pa.decimal256(50, 2)),
    "runs": pa.RunEndEncodedArray.from_arrays([2], [7]),
    "nested offset": pa.array([MOMENTS, []], pa.list_(pa.timestamp("ms", "+05:30"))),
    "period": pa.table(pd.DataFrame({"p": pd.period_range("2020", periods=2, freq="D")}))["p"],
    "interval": pa.array([(1, 2, 3)] * 2, pa.month_day_nano_interval()),
    "union": pa.UnionArray.from_sparse(pa.array([0, 0], pa.int8()), [pa.array([1, 2])]),
}
USABLE = list(ODD)[:5]
STORABLE = [
    (kind, form)
    for kind in ODD
    for form in FORMS
    if form != "parquet" or kind not in ("runs", "interval", "union")
]


@pytest.mark.parametrize(("kind", "form"), STORABLE)
def test_no_type_makes_a_sound_file_damaged(tmp_path, capfd, kind, form):
    path = write(tmp_path / f"a.{form}", {"odd": ODD[kind], "y": [1.0, 2.0]})
    assert read(path, numeric=["y"])["y"].to_list() == [1.0, 2.0]
    if kind in USABLE:
        assert read(path, labels=["odd"])["odd"].to_list() == ODD[kind].to_pylist()
    else:
        with pytest.raises(DataError, match="which a model cannot use"):
            fextx.feols("y ~ 1 | odd", path)
    assert "panicked" not in capfd.readouterr().err


def test_a_half_hour_offset_keeps_its_days(tmp_path):
    path = write(tmp_path / "a.parquet", {"t": ODD["half-hour offset"]})
    assert read(path, labels=["t"])["t"].dt.date().to_list() == [date(2020, 1, 4)] * 2


def test_without_pyarrow_the_cure_is_named(tmp_path, monkeypatch):
    ordered = write(tmp_path / "a.parquet", {"g": graded(), "y": range(7)})
    zoned = write(tmp_path / "b.parquet", {"t": ODD["half-hour offset"], "y": [1, 2]})
    monkeypatch.setattr(columnar, "has_pyarrow", lambda: False)
    assert read(ordered, numeric=["y"]).height == 7
    with pytest.warns(FextxWarning, match="order of column 'g' is lost.*pip install pyarrow"):
        assert read(ordered, bare=["g"])["g"].to_list() == GRADES
    with pytest.raises(FextxError, match="column 't': pip install pyarrow"):
        read(zoned, numeric=["y"])


@pytest.mark.parametrize("form", FORMS)
def test_a_copy_with_the_same_size_and_time_is_the_same_file(tmp_path, form):
    path = write(tmp_path / f"a.{form}", {"y": [1, 2]})
    source = open_source(path, columns=["y"])
    os.replace(shutil.copy2(path, tmp_path / "copy"), path)
    assert source.read()["y"].to_list() == [1, 2]


# The file is cut after the check that it is unchanged, and with its columns still in use.
CUT_SHORT = """
import os, sys
import polars as pl
from fextx import DataError
from fextx._sources.files import open_source
from fextx._sources.files.file import File

frame = pl.select(y=pl.int_range(20_000) / 7)
check = File.check_unchanged
for name in ("parquet", "ipc", "ipc_stream", "csv"):
    for cut_at in range(1, 9):
        path = os.path.join(sys.argv[1], f"{name}{cut_at}")
        getattr(frame, f"write_{name}")(path)
        File.check_unchanged = check
        source = open_source(path, columns=["y"])
        loaded, checks = source.read(), []

        def check_and_cut(file):
            check(file)
            checks.append(file)
            if len(checks) == cut_at:
                os.truncate(path, 100)

        File.check_unchanged = check_and_cut
        try:
            list(source.batches(8_000))
            list(source.batches(8_000))
        except DataError as error:
            assert "changed" in str(error), error
        assert os.path.getsize(path) == 100 and loaded.equals(frame)
"""


def test_a_file_cut_short_at_any_step_is_an_error_and_no_signal(tmp_path):
    done = subprocess.run([sys.executable, "-c", CUT_SHORT, tmp_path], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's own maps")
@pytest.mark.parametrize("writer", ["write_parquet", "write_ipc", "write_ipc_stream"])
@pytest.mark.parametrize("has_pyarrow", [True, False])
def test_no_file_is_ever_mapped(tmp_path, monkeypatch, writer, has_pyarrow):
    monkeypatch.setattr(columnar, "has_pyarrow", lambda: has_pyarrow)
    path = tmp_path / "mapped-or-not"
    getattr(pl.select(y=pl.int_range(1_000_000) / 7), writer)(path)
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(lambda: [read(path, numeric=["y"]) for _ in range(3)])
        while True:
            is_last = reading.done()
            assert str(path) not in Path("/proc/self/maps").read_text()
            if is_last:
                break
    assert reading.result()[0].height == 1_000_000


@pytest.mark.parametrize("value", ["interval 1 day", "uuid()", "1::hugeint", "union_value(a := 1)"])
def test_the_types_of_other_writers_are_passed_over(tmp_path, value):
    duckdb = pytest.importorskip("duckdb")
    duckdb.sql(f"select 7 as y, {value} as unused").write_parquet(str(tmp_path / "a.parquet"))
    assert read(tmp_path / "a.parquet", numeric=["y"]).item() == 7
