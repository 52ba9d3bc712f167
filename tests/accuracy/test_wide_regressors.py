"""Categorical regressors of many levels, whose effects are never held for the largest effect."""

import numpy as np
import polars as pl
import pytest
from same_fit import assert_same_fit

import fextx
from fextx import _memory

from .checks import assert_equals_dense, close, each_solver, each_weighting, quiet

pytestmark = quiet

EVENTS = "y ~ x + C(cell) | unit + period"
ERRORS = {
    "iid": "iid",
    "robust": "HC1",
    "by the largest effect": {"CRV1": "unit"},
    "by groups of its levels": {"CRV1": "state"},
    "by parts of its levels": {"CRV1": "spell"},
    "across its levels": {"CRV1": "market"},
    "two-way": {"CRV1": "unit + market"},
}
each_estimator = pytest.mark.parametrize("vcov", ERRORS.values(), ids=ERRORS)


def roll_out(units, periods, cohorts, seed=0):
    """A shuffled panel with gaps. `cell` is a cohort's period, or 0 where untreated."""
    rng = np.random.default_rng(seed)
    kept = rng.permutation(units * periods)[: units * periods * 19 // 20]
    unit, period = np.divmod(kept, periods)
    cohort, rows = unit % (cohorts + 1), len(kept)
    x, z, noise = rng.normal(size=(3, rows))
    return pl.DataFrame(
        {
            "y": x + np.sin(unit) + 0.1 * cohort * period + noise * (1 + unit % 3),
            "y2": z - noise,
            "x": x + np.cos(unit),
            "z": z + x,
            "dose": rng.uniform(1, 2, rows),
            "unit": unit,
            "period": period,
            "cohort": cohort,
            "cell": np.where((cohort == 0) | (period == 0), 0, cohort * periods + period),
            "state": rng.integers(units // 2, size=units)[unit],
            "spell": unit * periods + period // 2,
            "market": rng.integers(units // 2, size=rows),
            "firm": (unit + rng.integers(3, size=rows)) % (units * 3 // 4),
            "w": rng.lognormal(size=rows),
            "copies": rng.integers(1, 4, rows),
        }
    )


@pytest.fixture(scope="module")
def panel():
    return roll_out(units=130, periods=6, cohorts=12)


@each_estimator
@each_weighting
def test_an_event_study_equals_the_dense_fit(panel, vcov, weighting, thresholds):
    assert_equals_dense(EVENTS, panel, vcov, **weighting)


@each_estimator
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + C(cell) | unit",
        "y ~ x + C(cell):dose | unit + period",
        "y ~ x + C(cohort) * C(period) | unit",
        "y ~ x + C(cell) | unit + firm + period",
        "y ~ C(cell) | unit + period | x ~ z",
    ],
)
def test_other_wide_models_equal_the_dense_fit(panel, formula, vcov):
    assert_equals_dense(formula, panel, vcov, weights="w")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("outcomes", ["y", "cohort + y"])
def test_indicators_that_the_effects_absorb_leave_weighted_slopes_alone(outcomes, seed, thresholds):
    frame = roll_out(units=3000, periods=12, cohorts=9, seed=seed)
    fit = fextx.feols(f"{outcomes} ~ x + C(cohort) * C(period) | unit + period", frame, weights="w")
    fit = fit if outcomes == "y" else fit[1]
    absorbed = fextx.feols("y ~ x | unit + cohort^period", frame, weights="w")
    assert fit.rank == absorbed.rank
    close(fit.rss, absorbed.rss, "rss")
    close(fit.coef()["x"], absorbed.coef()["x"], "the slope")


@each_solver
def test_every_solver_takes_the_reduced_right_hand_sides(panel, solver):
    formula = "y ~ x + C(cell) | unit + firm + period"
    assert_equals_dense(formula, panel, {"CRV1": "unit"}, solver=solver)


@pytest.mark.parametrize("vcov", ["HC3", {"CRV3": "market"}], ids=str)
def test_errors_that_need_leverages_equal_the_dense_fit(panel, vcov):
    assert_equals_dense(EVENTS, panel, vcov)


@each_estimator
def test_far_more_remaining_levels_than_slopes_equal_the_dense_fit(vcov):
    frame = roll_out(units=250, periods=5, cohorts=9)
    assert_equals_dense("y ~ x + C(cell) | unit + firm", frame, vcov)


@each_estimator
def test_a_stream_equals_the_fit_in_memory(panel, vcov, thresholds, monkeypatch):
    formula = "y + y2 ~ x + i(cell, dose, ref=0) | unit + period"
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 200)
    streamed = fextx.feols(formula, panel, vcov, weights="w", stream=True)
    assert_same_fit(streamed, fextx.feols(formula, panel, vcov, weights="w"), levels=False)


@each_estimator
def test_the_bits_do_not_depend_on_the_threads(panel, vcov, large_paths):
    one, three = (fextx.feols(EVENTS, panel, vcov, threads=threads) for threads in (1, 3))
    assert one.coef() == three.coef()
    assert np.array_equal(one.covariance, three.covariance, equal_nan=True)


@each_estimator
def test_the_slopes_need_no_room_for_a_table_of_units_by_indicators(vcov):
    frame = roll_out(units=8000, periods=4, cohorts=70)
    one_table = 8 * 8000 * 210
    fit = fextx.feols(EVENTS, frame, vcov, memory_limit=one_table // 2, threads=2)
    assert np.isfinite(fit.se()["x"])
    assert fit.fixef("unit").height > 7900
    with pytest.raises(MemoryError, match="so many regressors"):
        fit.fixef("unit", se=True)
    with pytest.raises(MemoryError, match="so many regressors"):
        fit.with_vcov("HC2")
