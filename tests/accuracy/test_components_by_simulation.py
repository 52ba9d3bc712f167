"""The leave-out components are unbiased over many samples, and their draws over many seeds."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from same_fit import assert_same_table

import fextx

from .connected_sets import codes, jobs

FORMULA = "y ~ 1 | worker + firm"
ESTIMATORS = ("plug_in", "homoskedastic", "leave_out")
SAMPLES = 300


def leave_out_rows(frame):
    return frame.filter(~np.isnan(fextx.feols(FORMULA, frame, connected="leave_out").resid()))


def resample(frame, noise, **options):
    """The table and a projection for each of many draws of the `noise`, as arrays by column."""
    rng, results = np.random.default_rng(1), []
    for _ in range(SAMPLES):
        sample = frame.with_columns(
            y=pl.col("ability") + pl.col("premium") + noise(rng), odd=pl.col("firm") % 2
        )
        result = fextx.variance_components(FORMULA, sample, se=True, threads=1, **options)
        results.append((result.table, result.project("firm", "odd")[1]))
    tables = {
        key: np.array([each[0][key] for each in results]) for key in (*ESTIMATORS, "std_error")
    }
    return tables, pl.concat(each[1] for each in results)


def true_components(frame):
    worker, firm, covariance = np.cov(frame["ability"], frame["premium"])[[0, 1, 0], [0, 1, 1]]
    return np.array([worker, firm, covariance, covariance / np.sqrt(worker * firm)])


def biases(estimates, truth):
    """In standard errors of the mean over the samples."""
    return ((estimates.mean(0) - truth) / estimates.std(0) * np.sqrt(len(estimates)))[:3]


def test_leaving_out_rows_is_unbiased_under_heteroskedasticity_and_its_intervals_cover():
    frame = leave_out_rows(jobs(workers=1200, firms=150, years=3, move=0.25))
    tables, slopes = resample(frame, lambda rng: rng.normal(0, frame["noise_sd"]), leave_out="row")
    truth = true_components(frame)
    assert abs(biases(tables["plug_in"], truth)).min() > 15
    assert abs(biases(tables["homoskedastic"], truth)[1:]).min() > 4
    assert abs(biases(tables["leave_out"], truth)).max() < 3
    covered = abs(tables["leave_out"] - truth) < 1.96 * tables["std_error"]
    assert covered.mean(0).min() > 0.93
    assert (tables["std_error"].mean(0) / tables["leave_out"].std(0)).max() < np.sqrt(2)
    slope = float(np.polyfit(frame["firm"] % 2, frame["premium"], 1)[0])
    assert (slopes["std_error"] ** 2).mean() == pytest.approx(slopes["estimate"].var(), rel=0.2)
    assert 0.91 < ((slopes["conf_low"] < slope) & (slope < slopes["conf_high"])).mean() < 0.98


def test_leaving_out_matches_is_unbiased_when_their_rows_share_noise():
    frame = leave_out_rows(jobs(workers=800, firms=100, years=6, move=0.15))
    match = codes(frame["worker"] * 1000 + frame["firm"])

    def noise(rng):
        return rng.normal(rng.normal(0, 0.2, match.max() + 1)[match], frame["noise_sd"])

    tables, _ = resample(frame, noise, leave_out="match")
    truth = true_components(frame)
    of_workers, *others = biases(tables["leave_out"], truth)
    assert of_workers > 10, "the stayers make it an upper bound"
    assert np.abs(others).max() < 3
    assert abs(biases(tables["homoskedastic"], truth)).min() > 10
    covered = abs(tables["leave_out"] - truth) < 1.96 * tables["std_error"]
    assert covered.mean(0)[1:3].min() > 0.93


FRAME = jobs(workers=1500, firms=250, move=0.25)
OPTIONS = {
    "matches": {"solver": "iterative"},
    "rows": {"leave_out": "row"},
    "weighted rows": {"leave_out": "row", "weights": "w"},
    "copies": {"leave_out": "row", "weights": "copies", "weights_type": "fweights"},
}


def decompose(**options):
    return fextx.variance_components(FORMULA, FRAME, **{"threads": 1} | options)


@pytest.mark.parametrize("case", OPTIONS)
def test_one_round_of_draws_is_unbiased_and_knows_its_error(case, large_paths):
    exact = decompose(**OPTIONS[case]).table
    results = [decompose(**OPTIONS[case], tolerance=0.3, seed=seed) for seed in range(100)]
    assert {result.draws for result in results} == {16}
    for column in ESTIMATORS[1:]:
        estimates = np.array([result.table[column] for result in results])
        assert abs(biases(estimates, exact[column].to_numpy())).max() < 3.3
    claimed = np.mean([result.table["simulation_error"] for result in results], axis=0)
    assert_allclose(claimed, estimates.std(0) / abs(estimates.mean(0)), rtol=0.25)


@pytest.mark.parametrize("case", ["matches", "weighted rows"])
def test_draws_go_on_until_the_tolerance_holds(case, large_paths):
    exact = decompose(**OPTIONS[case], se=True)
    for seed in range(5):
        result = decompose(**OPTIONS[case], se=True, tolerance=0.01, seed=seed)
        assert result.draws > 64
        for column in ESTIMATORS:
            assert_allclose(result.table[column], exact.table[column], rtol=0.01)
        assert_allclose(result.table["std_error"], exact.table["std_error"], rtol=0.02)
    errors = [each.project("firm", "x")["std_error"] for each in (result, exact)]
    assert_allclose(*errors, rtol=0.05)


def test_the_seed_decides_the_bits_and_the_threads_do_not(large_paths):
    frame = fextx.simulate.register(150_000)

    def table(**options):
        return fextx.variance_components(FORMULA, frame, se=True, **options).table

    assert table(tolerance=0.3, threads=1).equals(table(tolerance=0.3, threads=3))
    assert not table(tolerance=0.3, seed=1).equals(table(tolerance=0.3))
    assert table(threads=1).equals(table(threads=3, seed=1))


def test_a_small_model_is_exact_whatever_the_tolerance():
    result = decompose(tolerance=0.1)
    assert (result.draws, result.table["simulation_error"].max()) == (0, 0)
    assert_same_table(result.table.drop("simulation_error"), decompose().table)
