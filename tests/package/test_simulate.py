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
    "register": lambda **options: simulate.register(999, **options),
    "gravity": lambda **options: simulate.gravity(9, 4, **options),
    "staggered": lambda **options: simulate.staggered(50, 6, **options),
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
    frames += [simulate.payroll(rows), simulate.register(rows)]
    assert [len(frame) for frame in frames] == [rows] * 5


def test_the_smallest_balanced_panels():
    assert len(simulate.gravity(2, 1)) == len(simulate.staggered(1, 2)) == 2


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


def less_effects(frame):
    return frame["y"] - frame.select(pl.col("^.*_effect$")).sum_horizontal()


def test_a_register_has_firms_of_all_sizes_many_stayers_and_some_long_moves():
    frame = simulate.register(300_000)
    assert not frame.select("worker", "year").is_duplicated().any()
    assert set(frame["year"]) == set(range(10))
    assert frame.n_unique(["firm", "region"]) == frame["firm"].n_unique()
    sizes = frame["firm"].value_counts()["count"]
    assert sizes.max() > 50 * sizes.median()
    careers = frame.group_by("worker").agg(pl.len(), pl.col("firm", "region").n_unique())
    assert 6.5 < careers["len"].mean() < 7.5
    assert 0.4 < (careers["firm"] == 1).mean() < 0.55
    assert 0.05 < (careers["region"] > 1).mean() < 0.2


@pytest.mark.parametrize(
    "effects",
    ["worker + firm + year", "worker + firm^year", "worker + firm + occ^year + region^year"],
)
def test_a_registers_coefficients(effects):
    fit = fextx.feols(f"y ~ x1 + x2 | {effects}", simulate.register(15_000), {"CRV1": "firm"})
    assert_recovers(fit, {"x1": 0.1, "x2": 0.05})


def test_a_registers_noise_is_larger_in_small_firms():
    frame = simulate.register(50_000, true_effects=True)
    noise = less_effects(frame) - 0.1 * frame["x1"] - 0.05 * frame["x2"]
    size = frame.select(pl.len().over("firm")).to_series()
    assert 0.1 < noise.filter(size > 500).std() < 0.2 < noise.filter(size < 30).std() < 0.3


def test_a_gravity_panel_has_every_pair_in_every_year():
    frame = simulate.gravity(40, 12, true_effects=True)
    assert len(frame) == frame.n_unique(["exporter", "importer", "year"]) == 40 * 39 * 12
    assert (frame["exporter"] != frame["importer"]).all()
    assert 0.2 < frame.filter(year=11)["agreement"].mean() < 0.3
    formula = "y ~ agreement + tariff | exporter^year + importer^year + pair"
    fit = fextx.feols(formula, frame, {"CRV1": "pair"})
    assert fit.n_levels == {"exporter^year": 480, "importer^year": 480, "pair": 40 * 39}
    assert_recovers(fit, {"agreement": 0.3, "tariff": -2})
    noise = less_effects(frame) - 0.3 * frame["agreement"] + 2 * frame["tariff"]
    assert np.isclose(noise.std(), 0.5, atol=0.01)


def test_a_staggered_roll_out_gives_its_event_study_pooled_and_by_cohort():
    frame = simulate.staggered(4_000, 8)
    assert len(frame) == frame.n_unique(["unit", "period"]) == 32_000
    assert 0.27 < frame["cohort"].is_null().mean() < 0.33
    assert ((frame["period"] >= frame["cohort"]).fill_null(False) == frame["treated"]).all()
    assert fextx.event_study(frame, "y", "unit", "period", "cohort").nobs == len(frame)
    truth = {since: (since >= 0) * (1 + 0.05 * since) for since in range(-7, 7) if since != -1}

    pooled = fextx.feols("y ~ x1 + i(since, ref=-1) | unit + period", frame)
    assert_recovers(pooled, {"x1": 1, **{f"since::{since}": truth[since] for since in truth}})
    by_cohort = fextx.feols("y ~ x1 + C(cell) | unit + period", frame)
    cells = frame.filter(pl.col("cell") > 0).select("cell", "since").unique().rows()
    assert len(by_cohort.coef()) == 1 + len(cells) == 1 + 7 * 7
    assert_recovers(by_cohort, {f"C(cell)[T.{cell}]": truth[since] for cell, since in cells})


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: simulate.crossed(0), "parameter_set"),
        (lambda: simulate.crossed(14), "1 to 13"),
        (lambda: simulate.payroll(1e4), "rows"),
        (lambda: simulate.panel(0), "rows"),
        (lambda: simulate.panel(10, "chain"), "mobility"),
        (lambda: simulate.panel(10, seed=-1), "seed"),
        (lambda: simulate.register(0), "rows"),
        (lambda: simulate.gravity(1, 5), "countries"),
        (lambda: simulate.gravity(5, 2.5), "years"),
        (lambda: simulate.staggered("10", 5), "units"),
        (lambda: simulate.staggered(10, 1), "periods"),
    ],
)
def test_a_bad_argument_is_named(call, name):
    with pytest.raises(fextx.DataError, match=name):
        call()
