"""The polars expressions of `ols` mean the same on every source, and on new rows or else say so."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from same_fit import assert_same_fit

import fextx

pytestmark = pytest.mark.filterwarnings("error::fextx.FextxWarning")

ROWS = 120
Y, WHOLE, OTHER = np.random.default_rng(0).normal(size=(3, ROWS))
GAPS = np.arange(ROWS) % 10 == 0
NUMBERS = {"y": Y, "x": np.where(GAPS, np.nan, WHOLE), "z": np.where(GAPS[::-1], np.nan, OTHER)}
FRAME = pl.DataFrame({"y": Y, "x": WHOLE, "g": np.arange(ROWS) % 4})
X, Z = pl.col("x"), pl.col("z")
SOURCES = {
    "numpy": NUMBERS,
    "lists": {name: column.tolist() for name, column in NUMBERS.items()},
    "polars": pl.DataFrame(NUMBERS),
    "query": pl.LazyFrame(NUMBERS),
    "pandas": pd.DataFrame(NUMBERS),
    "arrow": pa.table(NUMBERS),
}


@pytest.mark.parametrize("source", [*SOURCES, "file"])
@pytest.mark.parametrize("stream", [False, True])
def test_nan_is_missing_unless_the_expression_asks_for_it(source, stream, tmp_path):
    SOURCES["polars"].write_parquet(tmp_path / "rows.parquet")
    data = SOURCES.get(source, tmp_path / "rows.parquet")
    nulls = SOURCES["polars"].fill_nan(None)
    for given, meant in [
        ([X > 0], [X > 0]),
        ([X.fill_null(0), Z - Z.mean()], [X.fill_null(0), Z - Z.mean()]),
        ([X.fill_nan(0) * (Z > 0)], [X.fill_null(0) * (Z > 0)]),
        ([X > 0, Z.is_nan()], [X > 0, Z.is_null()]),
    ]:
        fit = fextx.ols(data, y="y", x=given, stream=stream)
        assert_same_fit(fit, fextx.ols(nulls, y="y", x=meant))
    predicted = fextx.ols(data, y="y", x=[X > 0]).predict(data)
    np.testing.assert_array_equal(np.isnan(predicted), GAPS)


@pytest.mark.parametrize(
    "column",
    [
        np.ma.array(WHOLE, mask=GAPS),
        pd.array(NUMBERS["x"], dtype="Float64"),
        [pd.NA if gap else value for gap, value in zip(GAPS, WHOLE, strict=True)],
        NUMBERS["x"].astype(">f4"),
    ],
)
def test_every_mark_of_a_missing_value_reaches_an_expression(column):
    fit = fextx.ols({"y": Y, "x": column}, y="y", x=[X > 0])
    assert fit.coef() == pytest.approx(fextx.ols(FRAME.filter(~GAPS), y="y", x=[X > 0]).coef())


@pytest.mark.parametrize(
    "expression",
    [
        X - X.mean(),
        X.shift(),
        X.rank(),
        X.cum_sum(),
        X.mean().over("g"),
        X * pl.int_range(pl.len()),
        pl.int_range(pl.len()),
        X.fill_null(strategy="forward"),
        X.map_batches(lambda column: column - column.mean(), return_dtype=pl.Float64),
    ],
)
def test_an_expression_of_other_rows_warns_on_new_data(expression, tmp_path):
    fit = fextx.ols(FRAME, y="y", x=[expression.alias("pooled")])
    fit.predict()
    for ask in (
        lambda: fit.predict(FRAME[:3].to_pandas()),
        lambda: fit.predict_interval(FRAME[:3].lazy()),
        lambda: fit.write_predictions(tmp_path / "out", FRAME[:3]),
    ):
        with pytest.warns(fextx.FextxWarning, match="'pooled' may depend on the other rows"):
            ask()


def test_a_pickled_fit_warns_too():
    fit = pickle.loads(pickle.dumps(fextx.ols(FRAME, y="y", x=[X - X.mean()])))
    with pytest.warns(fextx.FextxWarning, match="other rows"):
        fit.predict(FRAME)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: X.abs().log() * pl.col("g"),
        lambda: pl.when(X > 0).then(X).otherwise(0),
        lambda: pl.col("g").is_in([1, 2]),
        lambda: pl.col("g").cast(pl.String),
        lambda: pl.max_horizontal("x", "g"),
        lambda: X.clip(-1, 1).fill_nan(0),
        lambda: X.cut([0]).alias("band"),
        lambda: np.exp(X),
    ],
)
def test_an_expression_of_one_row_predicts_quietly(make):
    fit = fextx.ols(FRAME, y=pl.col("y") - pl.col("y").mean(), x=[make()])
    np.testing.assert_allclose(fit.predict(FRAME[:3]), fit.predict()[:3])
