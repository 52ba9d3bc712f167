"""A real DuckDB, a real Delta table, and streams that are kept in a temporary file."""

import errno
import os
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from same_fit import assert_same_fit, assert_same_table, untidy_panel

import fextx
from fextx import _memory

FRAME = untidy_panel(600)
TABLE = pa.table(FRAME.to_dict(as_series=False))
FORMULA, CLUSTERED = "y ~ x + sex | firm + year", {"CRV1": "region"}
EXPECTED = fextx.feols(FORMULA, FRAME, CLUSTERED)


@pytest.fixture
def database():
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.from_arrow(TABLE).create("pay")
        yield connection


@pytest.fixture
def spools(monkeypatch):
    """Leaves no room in memory, and lists the temporary files."""
    made, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(_memory, "fits_in_memory", lambda *_: False)
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 128)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **k: made.append(make(**k)) or made[-1])
    return made


@pytest.mark.parametrize("stream", [None, True, False])
def test_duckdb_computes_only_the_columns_that_are_used(database, stream, tmp_path):
    others = "error('unused') bad, interval 1 day u, 1 k, 2 k"
    relation = database.sql(f"select 0 as X, *, {others} from pay")
    fit = fextx.feols(FORMULA, relation, stream=stream)
    assert_same_fit(fit.with_vcov(CLUSTERED), EXPECTED)
    fit.write_predictions(tmp_path / "out", keep="worker")
    rows = FRAME.select("worker", prediction=EXPECTED.predict(), residual=EXPECTED.resid())
    assert_same_table(pl.read_parquet(tmp_path / "out"), rows)
    np.testing.assert_allclose(fit.predict(relation), EXPECTED.predict(FRAME))
    with pytest.raises(fextx.DataError, match="unused"):
        fextx.feols("y ~ bad", relation, stream=stream)
    with pytest.raises(fextx.DataError, match="Did you mean 'region'"):
        fextx.feols("y ~ regoin", relation, stream=stream)
    assert database.sql("select count(*) from pay").fetchall() == [(FRAME.height,)]


def test_a_relation_keeps_its_order_and_its_names(database):
    name = 'a", error(1) "b'
    relation = database.sql('select y, z "a"", error(1) ""b" from pay order by z')
    fit = fextx.feols(f"y ~ `{name}`", relation, stream=True)
    database.close()
    np.testing.assert_allclose(fit.resid(), fextx.feols("y ~ z", FRAME.sort("z")).resid())


@pytest.mark.parametrize("rows", [7, 1_000])
def test_a_stream_that_is_read_once_is_spooled(spools, rows, monkeypatch):
    if rows == 7:
        monkeypatch.delattr(os, "pread", raising=False)  # as on Windows
    source = pa.table(FRAME) if rows > 7 else TABLE  # polars gives string views
    fit = fextx.feols(FORMULA, source.to_reader(rows), CLUSTERED)
    assert_same_fit(fit, EXPECTED)
    np.testing.assert_allclose(fit.resid(), EXPECTED.resid(), atol=1e-10)
    assert_same_fit(fit.with_vcov({"CRV1": "firm"}), EXPECTED.with_vcov({"CRV1": "firm"}))
    [file] = spools
    assert sum(part.rows for part in fit._state.rows.tables()) == FRAME.height
    assert max(part.rows for part in fit._state.rows.tables()) == 128
    with pytest.raises(fextx.DataError, match="only once"):
        fit.with_vcov({"CRV1": "worker"})
    assert not os.path.exists(str(file.name))


def test_expressions_and_orders_span_the_spools_batches(spools):
    sex = pa.array(pd.Categorical(FRAME["sex"].to_list(), ["M", "F"], ordered=True))
    table = pa.table({"y": TABLE["y"], "z": TABLE["z"], "sex": sex})
    for x in (["z", "sex"], [pl.col("z") - pl.col("z").mean(), "sex"]):
        fit = fextx.ols(table.to_reader(50), y="y", x=x)
        assert "sex[T.F]" in fit.coef()
        assert_same_fit(fit, fextx.ols(table, y="y", x=x, stream=False))
    assert len(spools) == 2


def test_a_stream_with_no_room_anywhere_is_refused(spools, monkeypatch):
    with pytest.raises(fextx.ResourceError, match="stream=False"):
        fextx.feols(FORMULA, TABLE.to_reader(100), stream=False, memory_limit=1_000)

    def full(**_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(fextx.ResourceError, match="Set TMPDIR"):
        fextx.feols(FORMULA, TABLE.to_reader(100))


def test_a_misspelt_column_is_found_before_any_row_is_read():
    def batches():
        raise AssertionError("read")
        yield

    with pytest.raises(fextx.DataError, match="no column 'regoin'"):
        fextx.feols("y ~ regoin", pa.RecordBatchReader.from_batches(TABLE.schema, batches()))


@pytest.mark.parametrize("stream", [False, True])
def test_a_delta_table_gives_its_live_rows(stream, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(tmp_path, TABLE.slice(0, 50), partition_by="year")
    deltalake.write_deltalake(tmp_path, TABLE, mode="overwrite", partition_by="year")
    deltalake.DeltaTable(tmp_path).delete("z > 1")
    fit = fextx.feols(FORMULA, pl.scan_delta(str(tmp_path)), stream=stream).with_vcov(CLUSTERED)
    assert_same_fit(fit, fextx.feols(FORMULA, FRAME.filter(pl.col("z") <= 1), CLUSTERED))
    with pytest.raises(fextx.DataError, match="scan_delta"):
        fextx.feols(FORMULA, tmp_path)


ROW_BY_ROW = """
import warnings
import numpy as np, polars as pl
import fextx

warnings.simplefilter("error")
frame = fextx.simulate.panel(500).with_row_index()
frame.write_delta("lake")
lake, model = pl.scan_delta("lake"), "y ~ x1 | year"
expected = fextx.feols(model, frame).resid()
joined = lake.join(frame.lazy().select("index"), on="index")
for query in (lake, joined.sort("index")):
    for stream in (False, True):
        fit = fextx.feols(model, query, stream=stream)
        np.testing.assert_allclose(fit.resid(), expected, atol=1e-10)
        np.testing.assert_allclose(frame["y"] - fit.predict(query), expected, atol=1e-10)
with warnings.catch_warnings(record=True) as given:
    warnings.simplefilter("always")
    fextx.feols(model, joined, stream=False).resid()
assert "no fixed order" in str(given[0].message)
"""


def test_a_delta_table_has_values_for_each_row(tmp_path):
    """In a process of its own, since the fault to fear is a deadlock that holds the GIL."""
    subprocess.run([sys.executable, "-c", ROW_BY_ROW], cwd=tmp_path, check=True, timeout=120)


@pytest.mark.parametrize("fit", [fextx.feols, fextx.fepois, fextx.variance_components])
def test_a_reader_that_was_used_up_says_so(fit):
    reader = TABLE.to_reader()
    reader.read_all()
    with pytest.raises(fextx.DataError, match="may have used it up"):
        fit(FORMULA, reader)


def test_a_database_in_another_guise_is_pointed_to_the_way_in(database, tmp_path):
    with (
        duckdb.connect(tmp_path / "a.db") as one,
        closing(sqlite3.connect(tmp_path / "b.db")) as two,
    ):
        for connection in (one, two):
            connection.execute("create table pay (y double)")
    ways = {
        tmp_path / "a.db": "a relation",
        tmp_path / "b.db": "read_database",
        database: "relation",
    }
    for data, way in ways.items():
        with pytest.raises(fextx.DataError, match=way):
            fextx.feols(FORMULA, data)
