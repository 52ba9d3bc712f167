"""Arrow streams, pandas indexes and mappings of Series, and the columns kept beside predictions."""

import datetime as dt
import errno
import os
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from same_fit import assert_same_fit, assert_same_table, run_script, untidy_panel

import fextx
from fextx import _memory

FRAME = untidy_panel(600)
TABLE = pa.table(FRAME.to_dict(as_series=False))
FORMULA, CLUSTERED = "y ~ x + sex | firm + year", {"CRV1": "region"}
EXPECTED = fextx.feols(FORMULA, FRAME, CLUSTERED)


class Stream:
    """Has nothing but Arrow's C interface."""

    def __init__(self, source):
        self.__arrow_c_stream__ = source.__arrow_c_stream__


def assert_reaches_other_columns(fit, path):
    assert_same_fit(fit.with_vcov(CLUSTERED), EXPECTED)
    fit.write_predictions(path, keep=["worker", "year"])
    rows = FRAME.select("worker", "year", prediction=EXPECTED.predict(), residual=EXPECTED.resid())
    assert_same_table(pl.read_parquet(path), rows)


def test_the_unused_columns_of_a_stream_do_not_matter():
    spans = pa.array([(1, 2, 3)] * len(TABLE), pa.month_day_nano_interval())
    union = pa.UnionArray.from_sparse(pa.array([0] * len(TABLE), pa.int8()), [spans])
    zoned = TABLE["year"].cast(pa.timestamp("s", "+05:30"))
    table = TABLE.append_column("odd", spans).append_column("odd", union).append_column("t", zoned)
    assert_same_fit(fextx.feols(FORMULA, Stream(table), CLUSTERED), EXPECTED)
    with pytest.raises(fextx.DataError, match="several columns named 'odd'"):
        fextx.feols("y ~ odd", Stream(table))


def test_the_categories_of_a_stream_keep_their_type_and_order():
    for dtype in (pl.Enum(["M", "F"]), pl.Categorical()):
        frame = FRAME.cast({"sex": dtype})
        levels = fextx.feols("y ~ x | sex", Stream(frame)).fixef("sex")
        assert_same_table(levels, fextx.feols("y ~ x | sex", frame).fixef("sex"))
    ordered = pa.array(pd.Categorical(FRAME["sex"].to_list(), ["M", "F"], ordered=True))
    fit = fextx.feols("y ~ sex", Stream(pa.table({"y": TABLE["y"], "sex": ordered})))
    assert "sex[T.F]" in fit.coef()


def test_without_pyarrow_a_stream_that_polars_refuses_names_the_cure(monkeypatch):
    sound, repeated = Stream(TABLE), Stream(TABLE.append_column("z", TABLE["z"]))
    monkeypatch.setattr("fextx._sources.tables.streams._pyarrow", lambda: None)
    assert_same_fit(fextx.feols(FORMULA, sound).with_vcov(CLUSTERED), EXPECTED)
    with pytest.raises(fextx.DataError, match="select only the model's columns"):
        fextx.feols(FORMULA, repeated)


def test_a_stream_that_fails_or_is_no_table_is_a_data_error():
    def batches():
        yield from TABLE.to_batches()
        raise RuntimeError("the connection was lost")

    with pytest.raises(fextx.DataError, match="connection was lost"):
        fextx.feols(FORMULA, pa.RecordBatchReader.from_batches(TABLE.schema, batches()))
    with pytest.raises(fextx.DataError, match="as a table"):
        fextx.feols(FORMULA, TABLE["y"])


@pytest.mark.parametrize("stream", [False, True])
def test_a_stream_that_can_be_read_once_keeps_its_other_columns(stream, tmp_path):
    fit = fextx.feols(FORMULA, Stream(TABLE.to_reader(100)), stream=stream)
    assert_reaches_other_columns(fit, tmp_path / "out")


@pytest.mark.parametrize("stream", [False, True])
def test_without_room_for_the_other_columns_a_stream_is_read_again(stream, monkeypatch, tmp_path):
    monkeypatch.setattr(_memory, "fits_in_memory", lambda *_: False)
    assert_reaches_other_columns(fextx.feols(FORMULA, Stream(TABLE), stream=stream), tmp_path / "a")
    with pytest.raises(fextx.DataError, match="only once"):
        fextx.feols(FORMULA, TABLE.to_reader(100), stream=stream).with_vcov(CLUSTERED)


@pytest.mark.parametrize("index", ["firm", ["firm", "year"], ["worker", "region", "x", "sex"]])
@pytest.mark.parametrize("stream", [False, True])
def test_the_levels_of_an_index_serve_as_columns(index, stream, tmp_path):
    frame = FRAME.to_pandas().set_index(index)
    fit = fextx.feols(FORMULA, frame, stream=stream)
    assert_reaches_other_columns(fit, tmp_path / "out")
    np.testing.assert_allclose(fit.predict(frame), EXPECTED.predict(FRAME))
    squared = {"y": "y", "x": [pl.col("x") ** 2], "fe": "firm"}
    assert_same_fit(fextx.ols(frame, **squared), fextx.ols(FRAME, **squared))


def test_a_column_wins_over_an_index_level_of_its_name():
    frame = FRAME.to_pandas().rename_axis("year")
    assert_same_fit(fextx.feols(FORMULA, frame, CLUSTERED), EXPECTED)
    twice = frame.set_index(["firm", "region"]).rename_axis(["firm", "firm"])
    with pytest.raises(fextx.DataError, match="several columns named 'firm'"):
        fextx.feols(FORMULA, twice)


def test_series_with_different_indexes_are_refused_when_used():
    frame = FRAME.to_pandas()
    data = {**dict(frame.items()), "region": frame["region"].sort_values()}
    fit = fextx.feols(FORMULA, data)
    for ask in (lambda: fextx.feols("y ~ region", data), lambda: fit.with_vcov(CLUSTERED)):
        with pytest.raises(fextx.DataError, match="'y' and 'region' have different indexes"):
            ask()


@pytest.mark.parametrize("zone", ["+05:30", "-03:30", "+01:00"])
@pytest.mark.parametrize("form", ["arrow", "pandas", "pandas arrow"])
def test_times_with_any_offset_come_back_as_the_same_instants(zone, form, tmp_path):
    table = TABLE.append_column("t", TABLE["year"].cast(pa.timestamp("s", zone)))
    mapper = pd.ArrowDtype if form == "pandas arrow" else None
    data = table if form == "arrow" else table.to_pandas(types_mapper=mapper)
    fit = fextx.ols(data, y="y", x=[pl.col("t").dt.epoch("s").alias("s") * pl.col("z")], fe="t")
    assert fit.fixef("t")["t"].dt.epoch("s").to_list() == list(range(2000, 2006))
    fit.write_predictions(tmp_path / "out", keep="t")
    assert pl.read_parquet(tmp_path / "out")["t"].dt.epoch("s").equals(FRAME["year"])


def test_pandas_columns_are_kept_and_computed_with_without_pyarrow(tmp_path):
    code = """
        import sys
        sys.modules["pyarrow"] = None
        import numpy as np, pandas as pd, polars as pl, fextx
        frame = pd.DataFrame({
            "text": ["a", None], "string": pd.array(["a", None], dtype="string"),
            "category": pd.Categorical(["a", None]), "code": pd.Categorical([3, None]),
            "count": pd.array([3, None], dtype="Int8"), "flag": pd.array([True, None]),
            "float": [0.5, np.nan], "span": pd.to_timedelta([1, None], unit="D"),
            "time": pd.to_datetime(["2020-01-04", None]).tz_localize("Asia/Tokyo"),
            "month": pd.PeriodIndex(["2020-01", None], freq="M"),
        }).iloc[[0, 1, 0, 0]].assign(y=[1.0, 2, 3, 5], x=pd.array([1, 2, 4, 3], dtype="Int32"))
        fit = fextx.ols(frame, y="y", x=[pl.col("x") + pl.col("text").is_null()])
        fit.write_predictions(sys.argv[1], keep=list(frame)[:-2])
    """
    run_script(code, tmp_path / "out")
    kept = pl.read_parquet(tmp_path / "out").drop("prediction", "residual")
    midnight = dt.datetime(2020, 1, 3, 15, tzinfo=dt.timezone.utc)
    assert kept.row(0) == ("a", "a", "a", 3, 3, True, 0.5, dt.timedelta(1), midnight, "2020-01")
    assert set(kept.row(1)) == {None}


def test_a_kept_column_has_one_type_in_every_batch(monkeypatch, tmp_path):
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 100)
    notes = [None] * 599 + ["last"]
    fit = fextx.feols("y ~ z", {"y": FRAME["y"], "z": FRAME["z"], "note": notes}, stream=True)
    fit.write_predictions(tmp_path / "out", keep="note")
    assert pl.read_parquet(tmp_path / "out")["note"].to_list() == notes


@pytest.mark.parametrize(
    "column",
    [
        [object()] * 600,
        ["a", 1] * 300,
        np.ones(600) * 1j,
        pa.array([(1, 2, 3)] * 600, pa.month_day_nano_interval()),
    ],
)
def test_a_column_that_cannot_be_kept_is_named(column, tmp_path):
    fit = fextx.feols("y ~ z", {"y": FRAME["y"], "z": FRAME["z"], "odd": column})
    with pytest.raises(fextx.DataError, match="'odd'"):
        fit.write_predictions(tmp_path / "out", keep="odd")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX resource limits")
def test_a_full_disk_is_an_os_error_that_names_the_file(tmp_path):
    code = """
        import resource, signal, sys, fextx
        fit = fextx.feols("y ~ age", fextx.simulate.payroll(5000))
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        try:
            fit.write_predictions(sys.argv[1])
        except OSError as error:
            print(error.errno, error.filename)
    """
    assert run_script(code, tmp_path / "out") == f"{errno.EFBIG} {tmp_path / 'out'}"
    assert not os.listdir(tmp_path)


def test_every_public_name_imports_with_only_numpy_and_polars():
    code = """
        import sys
        for name in ("typing_extensions", "pandas", "pyarrow", "scipy", "matplotlib", "dask"):
            sys.modules[name] = None
        import fextx
        print(all(getattr(fextx, name) is not None for name in dir(fextx)))
    """
    assert run_script(code) == "True"
