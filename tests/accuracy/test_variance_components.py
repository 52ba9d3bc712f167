"""Variance components equal their dense forms, and published values on real data."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from same_fit import assert_same_table

import fextx

from .connected_sets import jobs, leave_out_set
from .leave_out import DenseComponents
from .stored_components import read_workers_and_firms

FORMULA = "y ~ x | worker + firm + year"
KNOWN = {"controls": ["x"], "further": ["year"]}
FRAME = jobs(workers=130, firms=22, move=0.3)
KEPT = leave_out_set(FRAME)


def assert_equals_dense(table, dense, rows=slice(None), *, bounded=()):
    for column, expected in dense.table().items():
        if column == "std_error":
            expected[list(bounded)] = np.nan
        assert_allclose(table[column], expected[rows], rtol=1e-8, err_msg=column)


def assert_projection_equals(table, dense, side, covariates):
    estimates, variances = dense.project(side, covariates)
    assert_allclose(table["estimate"], estimates, rtol=1e-8)
    assert_allclose(table["std_error"], np.sqrt(variances), rtol=1e-8)


@pytest.mark.parametrize("solver", ["cholesky", "qr", "sparse", "iterative"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("by", ["match", "row"])
def test_every_estimate_equals_the_dense_one(by, weights, solver, thresholds):
    result = fextx.variance_components(
        FORMULA, FRAME, leave_out=by, weights=weights, se=True, solver=solver
    )
    dense = DenseComponents(KEPT, **KNOWN, weights=weights, by=by)
    assert len(KEPT) == result.sample.used < len(FRAME)
    assert result.table["component"].to_list() == [
        *("var(worker)", "var(firm)", "cov(worker, firm)", "corr(worker, firm)")
    ]
    assert_equals_dense(result.table, dense, bounded=[0, 3] if by == "match" else [])
    assert result.outcome_variance == pytest.approx(dense.y @ dense.y / dense.divisor, rel=1e-10)
    assert result.draws == 0


@pytest.mark.parametrize("by", ["match", "row"])
def test_frequency_weights_repeat_their_rows(by):
    frame = FRAME.filter(pl.col("worker") < 60)
    repeated = leave_out_set(frame[np.repeat(np.arange(len(frame)), frame["copies"])])
    options = {"weights": "copies", "weights_type": "fweights", "leave_out": by, "se": True}
    result = fextx.variance_components(FORMULA, frame, **options)
    dense = DenseComponents(repeated, **KNOWN, by=by)
    assert_equals_dense(result.table, dense, bounded=[0, 3] if by == "match" else [])
    assert_projection_equals(result.project("firm", "premium"), dense, 1, repeated["premium"])


def test_without_stayers_every_component_has_an_error():
    movers = leave_out_set(FRAME.filter(pl.col("firm").n_unique().over("worker") > 1))
    result = fextx.variance_components("y ~ 1 | worker + firm", movers, se=True)
    assert_equals_dense(result.table, DenseComponents(movers))
    assert "upper bound" not in str(result)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_lone_effect_is_left_out_by_row(weights):
    formula = "y ~ x | year + worker"
    result = fextx.variance_components(formula, FRAME, of="worker", weights=weights, se=True)
    kept = FRAME.filter(pl.len().over("worker") > 1)
    dense = DenseComponents(kept, firm=None, **KNOWN, weights=weights)
    assert (result.leave_out, result.sample.linked) == ("row", None)
    assert_equals_dense(result.table, dense, slice(1))
    assert_projection_equals(result.project("worker", "ability"), dense, 0, kept["ability"])


def test_the_order_of_the_effects_changes_only_the_order_of_the_rows():
    table = fextx.variance_components(FORMULA, FRAME, se=True).table
    for formula, of in [("y ~ x | firm + worker + year", None), (FORMULA, ("firm", "worker"))]:
        other = fextx.variance_components(formula, FRAME, of=of, se=True).table
        assert other["component"][2] == "cov(firm, worker)"
        assert_same_table(other[[1, 0, 2, 3]].drop("component"), table.drop("component"))
    # The workers' noise is the firms' bias, so they cannot count as known.
    assert_same_table(fextx.variance_components(FORMULA, FRAME, of="firm", se=True).table, table[1])


def test_the_set_may_have_more_firms_than_workers():
    rng = np.random.default_rng(0)
    worker = np.r_[np.repeat(np.arange(12), 20), np.arange(12, 60)]
    firm = rng.integers(0, 25, len(worker))
    y = rng.normal(np.sin(worker) + np.cos(firm), 0.3)
    frame = pl.DataFrame({"y": y, "worker": worker, "firm": firm})
    result = fextx.variance_components("y ~ 1 | worker + firm", frame, se=True)
    assert result.fit.solver.eliminated == "firm"
    assert_equals_dense(result.table, DenseComponents(leave_out_set(frame)))


def test_origins_and_units_do_not_matter():
    table = fextx.variance_components(FORMULA, FRAME, weights="w", se=True).table
    changes = [pl.col("y") + 100, pl.col("y") + 3 * pl.col("x"), pl.col("w") / 1e4]
    for change in [*changes, pl.col("w") * 1e40]:
        moved = fextx.variance_components(FORMULA, FRAME.with_columns(change), weights="w", se=True)
        assert_same_table(moved.table, table)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("by", ["match", "row"])
def test_projections_equal_the_dense_ones(by, weights):
    gaps = {"z": pl.when(pl.col("x") < 1.5).then(pl.col("premium") + 50)}
    result = fextx.variance_components(
        FORMULA, FRAME.with_columns(**gaps), leave_out=by, weights=weights
    )
    dense, kept = DenseComponents(KEPT, **KNOWN, weights=weights, by=by), KEPT.with_columns(**gaps)
    with pytest.warns(fextx.FextxWarning, match=f"infinite in {kept['z'].null_count()} of the"):
        table = result.project("firm", "z + log(w) + C(copies)")
    assert table["term"].to_list()[:4] == ["Intercept", "z", "log(w)", "C(copies)[T.2]"]
    covariates = np.c_[kept["z"], kept["w"].log(), kept["copies"] == 2, kept["copies"] == 3]
    assert_projection_equals(table, dense, 1, covariates)
    if by == "row":
        assert_projection_equals(result.project("worker", "year"), dense, 0, kept["year"])
    else:
        with pytest.warns(fextx.FextxWarning, match="never move are left out row by row"):
            assert_projection_equals(result.project("worker", "year"), dense, 0, kept["year"])


@pytest.mark.parametrize("stream", [False, True])
def test_files_give_the_same(stream, tmp_path):
    options = {"weights": "w", "se": True}
    result = fextx.variance_components(FORMULA, FRAME, **options)
    for part, rows in enumerate(FRAME.iter_slices(150)):
        rows.write_csv(tmp_path / f"{part}.csv")
    read = fextx.variance_components(FORMULA, tmp_path / "*.csv", stream=stream, **options)
    assert read.sample == result.sample
    assert_same_table(read.table, result.table)
    assert_same_table(read.project("firm", "year + x"), result.project("firm", "year + x"))


# What stored_components.py prints. To five digits, LeaveOutTwoWay publishes the same plug-in values
# and leave-out var(firm). Its other two differ by under 0.4%, since it centres y otherwise.
REAL = {
    "y ~ 1 | worker + firm": {
        "plug_in": [0.103539410985503, 0.0198214081109744, -0.00390911495207847],
        "homoskedastic": [0.0883123323286606, 0.0135550857865483, 0.00178461443030734],
        "leave_out": [0.0852331759073801, 0.0102887741515085, 0.00461474666822881],
    },
    "y ~ 1 | worker + firm + year": {
        "plug_in": [0.104042020958733, 0.0194785954740318, -0.0040079768434171],
        "homoskedastic": [0.0889392737385739, 0.0132634386341269, 0.00163926236379104],
        "leave_out": [0.0856960498056985, 0.00983543992164697, 0.00462204196468075],
    },
}


@pytest.mark.parametrize("by", ["match", "row"])
@pytest.mark.parametrize("formula", REAL)
def test_the_workers_and_firms_of_leaveouttwoway(formula, by):
    path = Path(os.environ.get("FEXTX_DATA", ""), "workers-and-firms.csv.gz")
    if not path.is_file():
        pytest.skip("FEXTX_DATA names no folder with workers-and-firms.csv.gz")
    frame = read_workers_and_firms(path)
    result = fextx.variance_components(formula, frame, leave_out=by)
    sample = result.sample
    assert (sample.rows, sample.used, sample.movers) == (71_614, 56_044, 6_414)
    assert result.fit.n_levels["firm"] == 1_684
    for column, expected in REAL[formula].items():
        assert_allclose(result.table[column][:3], expected, rtol=1e-8, err_msg=column)
