"""A polars that has changed an unstable or a private function gives an error or the same answer."""

import numpy as np
import polars as pl
import polars.io.plugins
import pytest
from same_fit import untidy_panel

import fextx
from fextx._sources.row_order import Order, planned_order

FRAME = untidy_panel(200)


@pytest.mark.parametrize("replacement", [None, lambda self, function, *, rows: None])
def test_streaming_a_query_names_the_polars_to_install(replacement, monkeypatch):
    monkeypatch.setattr(pl.LazyFrame, "sink_batches", replacement)
    with pytest.raises(fextx.DataError, match=r"sink_batches.*pip install 'polars=="):
        fextx.feols("y ~ z", FRAME.lazy(), stream=True)
    assert fextx.feols("y ~ z", FRAME.lazy(), stream=False).nobs == FRAME.height


def test_writing_predictions_names_the_polars_to_install(monkeypatch, tmp_path):
    monkeypatch.delattr(polars.io.plugins, "register_io_source")
    with pytest.raises(fextx.DataError, match="register_io_source"):
        fextx.feols("y ~ z", FRAME).write_predictions(tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_without_a_view_of_the_plan_the_passes_are_compared(monkeypatch):
    def changed(*_):
        raise AttributeError("options")

    monkeypatch.setattr("fextx._sources.row_order._step_order", changed)
    assert planned_order(FRAME.lazy()) is Order.UNKNOWN
    streamed = fextx.feols("y ~ z", FRAME.lazy(), stream=True)
    np.testing.assert_allclose(streamed.resid(), fextx.feols("y ~ z", FRAME).resid())
