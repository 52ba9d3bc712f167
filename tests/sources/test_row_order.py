"""Values for each row match their rows, though a query may give them in any order."""

import itertools

import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source
from same_fit import assert_same_fit, assert_same_table, untidy_panel

import fextx
from fextx import _memory

FRAME = untidy_panel(600).with_row_index("id")
FORMULA, CLUSTERED = "y ~ x + sex | firm", {"CRV1": "region"}
YEARS = pl.LazyFrame({"year": range(2000, 2006), "trend": range(6)})
ROW_WISE = [fextx.Fit.resid, fextx.Fit.predict, fextx.Fit.leverage, fextx.Fit.predict_interval]
UNORDERED = {
    "join": FRAME.lazy().join(YEARS, on="year", how="left").filter(pl.col("trend") >= 0),
    "group_by": FRAME.lazy().group_by("id").agg(pl.all().first()),
    "unique": FRAME.lazy().unique("id"),
}
ORDERED = {
    "plain": FRAME.lazy().filter(pl.col("id") >= 0),
    "concat": pl.concat([FRAME[:99].lazy(), FRAME[99:].lazy()]),
    "join": FRAME.lazy().join(YEARS, on="year", how="left", maintain_order="left"),
    "asof": FRAME.lazy().join_asof(FRAME.lazy().select("id", other="z"), on="id"),
    "group_by": FRAME.lazy().group_by("id", maintain_order=True).agg(pl.all().first()),
    "unique": FRAME.lazy().unique("id", maintain_order=True),
    "sorted": UNORDERED["join"].sort("id"),
}


def rerun(frames):
    """A query that gives `frames(n)` when it is run for the nth time."""
    runs = itertools.count()

    def source(columns, *_):
        yield frames(next(runs)).select(columns or pl.all())

    return register_io_source(source, schema=frames(0).schema)


def shuffled(run):
    return FRAME[np.random.default_rng(run).permutation(FRAME.height)]


def jittered(frame, run):
    """As a grouped mean differs from run to run."""
    last_bits = 1 + 2.0**-52 * np.random.default_rng(run).integers(-2, 3, frame.height)
    return frame.with_columns(pl.col("y", "x") * last_bits)


def assert_written_beside_their_ids(fit, frame, path):
    fit.write_predictions(path, keep="id")
    expected = fextx.feols(FORMULA, frame)
    rows = frame.select("id", prediction=expected.predict(), residual=expected.resid())
    assert_same_table(pl.read_parquet(path).sort("id"), rows)


@pytest.mark.parametrize("query", [*UNORDERED, "shuffled", "tied"])
def test_a_streamed_query_without_an_order_needs_ids(query, tmp_path):
    others = {"shuffled": rerun(shuffled), "tied": rerun(shuffled).sort("year")}
    first = fextx.feols(FORMULA, {**UNORDERED, **others}[query], stream=True)
    for fit in (first, first.with_vcov(CLUSTERED)):
        for ask in [*ROW_WISE, lambda fit: fit.write_predictions(tmp_path / "out")]:
            with pytest.raises(fextx.DataError, match=r"no fixed order.*keep="):
                ask(fit)
    assert not list(tmp_path.iterdir())
    assert_written_beside_their_ids(first, FRAME, tmp_path / "out")


@pytest.mark.parametrize("column", ["y", "sex", "firm"])
def test_two_rows_that_trade_places_are_noticed(column):
    twins = pl.concat(
        [
            FRAME[1:2].with_columns(FRAME[column].drop_nulls().unique().sort()[at : at + 1])
            for at in (0, 1)
        ]
    )
    query = rerun(lambda run: pl.concat([FRAME, twins.reverse() if run % 2 else twins]))
    with pytest.raises(fextx.DataError, match="no fixed order"):
        fextx.feols(FORMULA, query, stream=True).resid()


@pytest.mark.filterwarnings("error::fextx.FextxWarning")
@pytest.mark.parametrize("query", ORDERED)
@pytest.mark.parametrize("stream", [False, True])
def test_a_query_with_an_order_answers_for_its_rows(query, stream, monkeypatch):
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 250)
    fit, expected = fextx.feols(FORMULA, ORDERED[query], stream=stream), fextx.feols(FORMULA, FRAME)
    for ask in ROW_WISE:
        np.testing.assert_allclose(ask(fit), ask(expected), atol=1e-9)
    np.testing.assert_allclose(fit.predict(ORDERED[query]), expected.predict(FRAME))


@pytest.mark.parametrize("query", UNORDERED)
def test_a_loaded_query_without_an_order_warns(query):
    fit = fextx.feols(FORMULA, UNORDERED[query])
    for ask in (fit.resid, lambda: fextx.feols(FORMULA, FRAME).predict(UNORDERED[query])):
        with pytest.warns(fextx.FextxWarning, match="no fixed order"):
            assert len(ask()) == FRAME.height


@pytest.mark.parametrize("digits", [15, 0])
@pytest.mark.parametrize("jitter", [False, True])
def test_a_new_column_of_a_loaded_query_finds_its_rows(digits, jitter, tmp_path):
    def frames(run):  # rounded, many rows tie in the model's columns
        frame = shuffled(run).with_columns(pl.col("y", "x").round(digits))
        return jittered(frame, run) if jitter else frame

    frame = frames(0).sort("id")
    fit = fextx.feols(FORMULA, rerun(frames), stream=False).with_vcov(CLUSTERED)
    assert_same_fit(fit, fextx.feols(FORMULA, frame, CLUSTERED))
    assert_written_beside_their_ids(fit, frame, tmp_path / "out")


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame[1:],
        lambda frame: frame.with_columns(pl.col("y") + 1e-9 * (pl.col("id") == 5)),
        lambda frame: frame.with_columns(pl.col("x").fill_null(0)),
        lambda frame: frame.with_columns(pl.col("sex").reverse()),
    ],
)
def test_a_loaded_query_that_has_changed_is_refused(change):
    fit = fextx.feols(
        FORMULA, rerun(lambda run: change(shuffled(run)) if run else FRAME), stream=False
    )
    with pytest.raises(fextx.DataError, match="changed"):
        fit.with_vcov(CLUSTERED)
