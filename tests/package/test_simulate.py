"""The simulated frames have the shapes and the coefficients that their documentation states."""

import numpy as np
import polars as pl
import pytest

import fextx
from fextx import simulate

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")

MAKERS = {
    "crossed": lambda **options: simulate.crossed(1, **options),
    "payroll": lambda **options: simulate.payroll(999, **options),
    "panel": lambda **options: simulate.panel(999, "local", **options),
}


def assert_recovers(fit, truth):
    for term, value in truth.items():
        assert abs(fit.coef()[term] - value) < 4 * fit.se()[term], term


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_the_seed_decides_the_frame(make):
    assert make(seed=1).equals(make(seed=1))
    assert not make(seed=1).equals(make(seed=2))
    assert make(true_effects=True).select(make().columns).equals(make())


@pytest.mark.parametrize("rows", [1, 2, 11, 25, 1_001])
def test_any_number_of_rows(rows):
    frames = [simulate.panel(rows, mobility) for mobility in ("random", "ring", "local")]
    assert [len(frame) for frame in [simulate.payroll(rows), *frames]] == [rows] * 4


def test_crossed_has_the_papers_sizes_and_its_own_levels_effects():
    frame = simulate.crossed(4, true_effects=True)
    fit = fextx.feols("y ~ x1 + x2 | x3 + x4 + x5", frame)
    assert (fit.nobs, fit.n_levels) == (100_000, {"x3": 15, "x4": 40, "x5": 60})
    assert_recovers(fit, {"x1": 2.3, "x2": 5.5})
    truth = frame.unique("x3").sort("x3")["x3_effect"]
    levels = fit.fixef("x3", se=True)[1:]
    assert ((levels["estimate"] - (truth[1:] - truth[0])).abs() < 4 * levels["std_error"]).all()


def test_the_payrolls_coefficients():
    frame = simulate.payroll(200_000)
    assert not frame.select("employee", "year").is_duplicated().any()
    assert frame["year"].is_sorted()
    formula = "y ~ age + age2 + educ + sex * race | bureau + occ + year"
    fit = fextx.feols(formula, frame, {"CRV1": "employee"}, ref={"sex": "M"})
    assert fit.n_levels == {"bureau": 410, "occ": 792, "year": 24}
    assert_recovers(fit, {"age": 0.04, "age2": -0.0004, "educ": 0.05, "sex[T.F]": -0.05})
    assert_recovers(fit, {"race[T.E]": 0.04, "sex[T.F]:race[T.E]": 0.02})


@pytest.mark.parametrize("mobility", ["random", "ring", "local"])
def test_a_panel_is_its_coefficients_plus_its_effects_plus_unit_noise(mobility):
    frame = simulate.panel(100_000, mobility, true_effects=True)
    assert_recovers(fextx.feols("y ~ x1 + x2 | worker + firm + year", frame), {"x1": 1, "x2": 0.5})
    effects = frame.select(pl.col("^.*_effect$")).sum_horizontal()
    assert np.isclose((frame["y"] - frame["x1"] - 0.5 * frame["x2"] - effects).std(), 1, atol=0.01)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: simulate.crossed(0), "parameter_set"),
        (lambda: simulate.crossed(14), "1 to 13"),
        (lambda: simulate.payroll(1e4), "rows"),
        (lambda: simulate.panel(0), "rows"),
        (lambda: simulate.panel(10, "chain"), "mobility"),
        (lambda: simulate.panel(10, seed=-1), "seed"),
    ],
)
def test_a_bad_argument_is_named(call, name):
    with pytest.raises(fextx.DataError, match=name):
        call()
