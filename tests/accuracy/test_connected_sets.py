"""`connected=` keeps the rows that a slow search of the graph keeps."""

import numpy as np
import polars as pl
import pytest
from same_fit import assert_same_fit, assert_same_table

import fextx

from .connected_sets import jobs, largest_set, leave_out_set

FORMULA = "y ~ x | worker + firm"
SETS = {"largest": largest_set, "leave_out": leave_out_set}


def used(fit, frame):
    return frame.filter(~np.isnan(fit.resid()))


@pytest.mark.parametrize("connected", SETS)
@pytest.mark.parametrize("seed", range(12))
def test_the_rows_are_those_of_the_slow_search(connected, seed):
    frame = jobs(workers=200, firms=80, move=0.15 + seed / 100, seed=seed)
    fit = fextx.feols(FORMULA, frame, connected=connected, fixef_rm="none")
    expected = SETS[connected](frame)
    assert used(fit, frame).equals(expected)
    assert fit.components == 1
    assert 0 < fit.sample.disconnected == len(frame) - len(expected) - fit.sample.singletons
    assert_same_table(fit.tidy(), fextx.feols(FORMULA, expected, fixef_rm="none").tidy())


@pytest.mark.parametrize("seed", range(6))
def test_no_row_of_the_leave_out_set_has_leverage_one(seed):
    frame = jobs(workers=200, firms=30, move=0.3, seed=seed)
    # A third effect's singletons can be the only link between two firms.
    frame = frame.with_columns(team=np.random.default_rng(seed).geometric(0.25, len(frame)))
    fit = fextx.feols("y ~ 1 | worker + firm + team", frame, connected="leave_out")
    kept = used(fit, frame)
    assert leave_out_set(kept).equals(kept)
    assert kept["team"].value_counts()["count"].min() > 1
    assert fextx.feols("y ~ 1 | worker + firm", kept).leverage().max() < 1 - 1e-6
    assert fit.sample.used + fit.sample.singletons + fit.sample.disconnected == len(frame)


@pytest.mark.parametrize("connected", SETS)
def test_the_set_is_the_same_however_the_rows_come(connected, tmp_path):
    frame = jobs(workers=900, firms=200, move=0.1).with_columns(
        x=pl.when(pl.int_range(pl.len()) % 31 > 0).then("x"),
        firm=pl.format("f{}", "firm"),
        region=pl.col("firm") % 9,
    )
    fit = fextx.feols(FORMULA + " + year", frame, connected=connected)
    for part, rows in enumerate(frame.iter_slices(700)):
        rows.write_parquet(tmp_path / f"{part}.parquet")
    streamed = fextx.feols(FORMULA + " + year", tmp_path, connected=connected, stream=True)
    assert_same_fit(streamed, fit)
    reordered = fextx.ols(frame, y="y", x="x", fe=["year", "firm", "worker"], connected=connected)
    assert reordered.sample == fit.sample
    clustered = fextx.feols(FORMULA + " + year", frame, {"CRV1": "region"}, connected=connected)
    assert_same_table(fit.with_vcov({"CRV1": "region"}).tidy(), clustered.tidy())


@pytest.mark.parametrize("connected", SETS)
def test_frequency_weights_count_as_rows(connected):
    frame = jobs(workers=150, firms=40, seed=3)
    options = {"weights": "copies", "weights_type": "fweights", "connected": connected}
    weighted = fextx.feols(FORMULA, frame, **options)
    repeated = frame[np.repeat(np.arange(len(frame)), frame["copies"])]
    assert_same_table(weighted.tidy(), fextx.feols(FORMULA, repeated, connected=connected).tidy())


def test_the_count_is_printed_and_saved(tmp_path):
    fit = fextx.feols(FORMULA, jobs(workers=150, firms=40), connected="largest")
    assert f"{fit.sample.disconnected} outside the largest connected set" in str(fit)
    fit.save(tmp_path / "fit")
    loaded = fextx.load(tmp_path / "fit")
    assert (loaded.sample, loaded.spec.connected) == (fit.sample, "largest")


def test_a_set_that_does_not_exist_is_an_error():
    frame = jobs()
    with pytest.raises(fextx.FormulaError, match="connected must be one of"):
        fextx.feols(FORMULA, frame, connected=True)
    with pytest.raises(fextx.FormulaError, match="needs two effects"):
        fextx.feols("y ~ x | firm", frame, connected="largest")
    with pytest.raises(fextx.DataError, match="no rows"):
        fextx.feols(FORMULA, frame.clear(), connected="largest")
    with pytest.raises(fextx.DataError, match='no movers: no level of "worker"'):
        fextx.feols(FORMULA, frame.with_columns(firm=pl.col("worker") % 5), connected="leave_out")
    chain = frame.with_columns(firm=(pl.col("worker") * 4 + pl.col("year") + 2) // 8)
    with pytest.raises(fextx.DataError, match="too few movers"):
        fextx.feols(FORMULA, chain, connected="leave_out")


@pytest.mark.parametrize("connected", SETS)
def test_a_generalised_model_is_connected_once_its_perfect_fits_are_gone(connected):
    frame = jobs(workers=600, firms=120, move=0.3)
    frame = frame.with_columns(y=pl.col("y").exp().ceil() * (pl.col("worker") % 5 > 0))
    fit = fextx.fepois(FORMULA, frame, connected=connected)
    kept, sample = used(fit, frame), fit.sample
    assert fit.components == 1
    assert SETS[connected](kept).equals(kept)
    dropped = [sample.disconnected, sample.perfect_fit, sample.singletons]
    assert min(dropped[:2]) > 0 and sum(dropped) == len(frame) - len(kept)
    assert fit.coef() == pytest.approx(fextx.fepois(FORMULA, kept).coef(), rel=1e-7)
