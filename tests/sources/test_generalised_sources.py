"""A generalised fit that reads its rows in batches equals the fit in memory."""

import numpy as np
import polars as pl
import pytest
from same_fit import GENERALISED, assert_same_fit, assert_same_table, run_script, untidy_outcomes

import fextx
from fextx import _memory

FRAME = untidy_outcomes()


@pytest.mark.parametrize("model", GENERALISED)
def test_every_family_streams(model, monkeypatch):
    formula, options = GENERALISED[model]
    expected = fextx.feglm(formula, FRAME, **options)
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 611)
    assert_same_fit(fextx.feglm(formula, FRAME.lazy(), stream=True, **options), expected)


@pytest.mark.parametrize("model", ["poisson", "logit", "gamma"])
def test_a_streamed_fit_answers_for_its_rows(model, tmp_path, monkeypatch):
    formula, options = GENERALISED[model]
    expected = fextx.feglm(formula, FRAME, **options)
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 1111)
    fit = fextx.feglm(formula, FRAME.lazy(), stream=True, **options)
    np.testing.assert_allclose(fit.resid("deviance"), expected.resid("deviance"), atol=1e-8)
    assert_same_table(fit.predict_interval(), expected.predict_interval())
    fit.write_predictions(tmp_path / "own.parquet")
    own = pl.DataFrame({"prediction": expected.predict(), "residual": expected.resid()})
    assert_same_table(pl.read_parquet(tmp_path / "own.parquet"), own)


def test_rows_that_change_between_steps_are_an_error():
    passes = []

    def source(columns, *_):
        passes.append(columns)
        yield FRAME.with_columns(pl.col("x") + (len(passes) > 14)).select(columns or pl.all())

    query = pl.io.plugins.register_io_source(source, schema=FRAME.schema)
    with pytest.raises(fextx.DataError, match="changed"):
        fextx.fepois("visits ~ x | firm + year", query, stream=True)


def test_progress_shows_the_step():
    shown = run_script("""
        import sys, time, fextx
        from polars.io.plugins import register_io_source
        from same_fit import untidy_outcomes

        def source(columns, *_):
            time.sleep(0.06)
            yield untidy_outcomes().select(columns)

        sys.stderr = sys.stdout
        query = register_io_source(source, schema=untidy_outcomes().schema)
        fextx.fepois("visits ~ x | year", query, stream=True, progress=True)
    """)
    assert "step 2: " in shown
