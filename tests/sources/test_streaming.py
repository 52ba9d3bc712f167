"""A fit that reads its rows in batches equals the fit in memory."""

import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source
from same_fit import MODELS, assert_same_fit, assert_same_table, untidy_panel

import fextx
from fextx import _memory

FRAME = untidy_panel()
FORMULA = "y ~ x + sex | worker + firm"


@pytest.fixture
def parts(tmp_path):
    """Files of unequal length, one of them empty, whose types differ harmlessly."""
    firms = pl.Enum(FRAME["firm"].drop_nulls().unique().sort(descending=True))
    FRAME[:700].cast({"worker": pl.Int32}).write_parquet(tmp_path / "0.parquet")
    FRAME.clear().write_parquet(tmp_path / "1.parquet")
    FRAME[700:701].cast({"firm": firms}).write_parquet(tmp_path / "2.parquet")
    FRAME[701:].cast({"sex": pl.Categorical}).write_parquet(tmp_path / "3.parquet")
    return str(tmp_path / "*.parquet")


def counted(frames):
    """A query that yields `frames(n)` on its nth pass, and the list that counts the passes."""
    passes = []

    def source(columns, *_):
        passes.append(columns)
        yield frames(len(passes)).select(columns or pl.all())

    return register_io_source(source, schema=FRAME.schema), passes


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("source", ["files", "query", "pandas"])
def test_every_model_streams(model, source, parts, monkeypatch):
    formula, options = MODELS[model]
    expected = fextx.feols(formula, FRAME, **options)
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 611)
    data = {"files": parts, "query": FRAME.lazy(), "pandas": FRAME.to_pandas()}[source]
    assert_same_fit(fextx.feols(formula, data, stream=True, **options), expected)


@pytest.mark.parametrize("rows", [1, 2, 59, 299, 300, 301])
def test_the_size_of_the_batches_does_not_matter(rows, monkeypatch):
    frame, vcov = untidy_panel(300), {"CRV1": "region"}
    expected = fextx.feols(FORMULA, frame, vcov)
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: rows)
    # In a short batch of Python objects, a missing label or number has no type.
    fit = fextx.feols(FORMULA, frame.to_dict(as_series=False), vcov, stream=True)
    assert_same_fit(fit, expected)


@pytest.mark.parametrize("vcov", ["NW", "DK"])
def test_serial_errors_stream(vcov):
    frame = FRAME.unique(["worker", "year"], maintain_order=True)
    options = {"vcov": vcov, "vcov_kwargs": {"time_id": "year", "panel_id": "worker", "lag": 2}}
    fit = fextx.feols("y ~ x | firm", frame.lazy(), stream=True, memory_limit="2MB", **options)
    assert_same_fit(fit, fextx.feols("y ~ x | firm", frame, **options), levels=False)


def test_a_streamed_fit_answers_for_its_rows(parts):
    expected, fit = fextx.feols(FORMULA, FRAME), fextx.feols(FORMULA, parts, stream=True)
    for member in ("resid", "predict", "leverage"):
        np.testing.assert_allclose(getattr(fit, member)(), getattr(expected, member)(), atol=1e-9)
    assert_same_table(fit.predict_interval(), expected.predict_interval())
    assert_same_table(fit.predict_interval(parts), expected.predict_interval(FRAME))
    assert fit.effect_test("firm").statistic == pytest.approx(
        expected.effect_test("firm").statistic
    )
    np.testing.assert_allclose(fit.normal_equations().xty, expected.normal_equations().xty)


@pytest.mark.parametrize("stream", [False, True])
def test_predictions_are_written_beside_the_columns_kept(stream, parts, tmp_path):
    expected, fit = fextx.feols(FORMULA, FRAME), fextx.feols(FORMULA, parts, stream=stream)
    fit.write_predictions(tmp_path / "own", keep=["region", "worker"])
    own = FRAME.select("region", "worker", prediction=expected.predict(), residual=expected.resid())
    assert_same_table(pl.read_parquet(tmp_path / "own"), own)
    for rows in (0, 50):
        fit.write_predictions(tmp_path / "new", FRAME[:rows].drop("y").lazy(), keep="year")
        new = FRAME[:rows].select("year", prediction=expected.predict(FRAME[:rows]))
        assert_same_table(pl.read_parquet(tmp_path / "new"), new)


@pytest.mark.parametrize("model", ["aweights", "fweights", "iv", "robust"])
@pytest.mark.parametrize("changed", [FRAME[:10], FRAME.with_columns(pl.col("x") * 1.01)])
def test_predictions_of_changed_rows_leave_the_old_file(model, changed, tmp_path):
    (formula, options), current = MODELS[model], FRAME
    query, _ = counted(lambda _: current)
    fit = fextx.feols(formula, query, stream=True, **options)
    fit.write_predictions(tmp_path / "out")
    before, current = (tmp_path / "out").read_bytes(), changed
    with pytest.raises(fextx.DataError, match="changed"):
        fit.write_predictions(tmp_path / "out")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_the_passes_are_few_and_read_only_the_models_columns():
    query, passes = counted(lambda _: FRAME)
    fextx.feols(FORMULA, query, {"CRV1": "region"}, stream=True)
    assert 2 <= len(passes) <= 8
    assert set().union(*passes) == {"y", "x", "sex", "worker", "firm", "region"}


@pytest.mark.parametrize("name", ["CRV2", "CRV3"])
def test_an_estimator_that_cannot_stream_says_so_before_any_pass(name):
    query, passes = counted(lambda _: FRAME)
    with pytest.raises(fextx.FextxError, match=name):
        fextx.feols(FORMULA, query, {name: "region"}, stream=True)
    assert not passes


def test_the_size_decides_whether_to_stream():
    long = pl.concat([FRAME] * 40)
    for limit, streamed in (("1GB", False), ("8MB", True)):
        query, passes = counted(lambda _: long)
        fextx.feols(FORMULA, query, memory_limit=limit)
        assert (len(passes) > 2) == streamed  # one pass counts the rows


@pytest.mark.parametrize("stream", [False, True])
def test_a_limit_that_cannot_be_kept_is_refused(stream, parts):
    with pytest.raises(fextx.ResourceError, match=r"\d"):
        fextx.feols(FORMULA, parts, stream=stream, memory_limit="2kB")


@pytest.mark.parametrize(
    "changed",
    [
        FRAME[:-1],
        FRAME.with_columns(pl.col("y") + (pl.int_range(pl.len()) == 500)),
        FRAME.with_columns(pl.col("firm").replace("f03", "f04")),
        FRAME.with_columns(pl.col("firm").replace("f03", "new")),
    ],
)
def test_a_query_that_changes_between_passes_is_an_error(changed):
    query, passes = counted(lambda _: FRAME)
    fextx.feols(FORMULA, query, "hetero", stream=True)
    for first_changed in range(2, len(passes) + 1):
        query, _ = counted(lambda count, at=first_changed: changed if count >= at else FRAME)
        with pytest.raises(fextx.DataError, match="changed"):
            fextx.feols(FORMULA, query, "hetero", stream=True)


def test_a_file_that_changes_after_the_fit_is_named(parts, tmp_path):
    streamed, held = (fextx.feols(FORMULA, parts, stream=stream) for stream in (True, False))
    FRAME[:700].reverse().write_parquet(tmp_path / "0.parquet")
    for ask in (
        streamed.resid,
        lambda: streamed.with_vcov("hetero"),
        lambda: held.with_vcov({"CRV1": "region"}),
    ):
        with pytest.raises(fextx.DataError, match=r"0\.parquet"):
            ask()
    assert held.with_vcov("hetero").nobs == held.nobs


@pytest.mark.parametrize("stream", [False, True])
def test_a_query_that_fails_is_a_data_error(stream):
    # Only the last row fails, after batches that would pass for the whole.
    text = pl.when(pl.int_range(pl.len()) < pl.len() - 1).then(pl.lit("1")).otherwise("sex")
    parts = FRAME.with_columns(sex=text).iter_slices(500)
    query = pl.concat(part.lazy() for part in parts).with_columns(pl.col("sex").cast(pl.Int8))
    with pytest.raises(fextx.DataError, match="sex"):
        fextx.feols(FORMULA, query, stream=stream, memory_limit="1MB")
