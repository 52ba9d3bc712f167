"""Slopes in the effects, against least squares on their explicit columns."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import SOLVERS, WEIGHTS, close, close_test, each_solver, each_weighting, quiet
from .datasets import load
from .dense_slopes import DenseSlopes, assert_equals_dense, assert_same_combinations

pytestmark = quiet


def jobs(seed=0, workers=30, firms=7, years=6):
    """Workers have two rows or more. Some never change `union`, and `age` follows the year."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(workers), rng.integers(2, 2 * years, workers))
    rows = len(worker)
    t = rng.integers(0, years, rows)
    firm = np.where(rng.random(rows) < 0.5, worker % firms, rng.integers(0, firms, rows))
    x, z, v, shock = rng.normal(size=(4, rows))
    columns = {
        "y": x + np.sin(worker) * t + 0.3 * firm * z + shock * (1 + (firm % 3)),
        "x": x,
        "x2": rng.normal(size=rows),
        "z": z,
        "v": v,
        "d": v + shock / 2 + rng.normal(size=rows),
        "t": t,
        "year": 2000 + t,
        "square": t**2,
        "last": 1 * (t == years - 1),
        "age": 20 + worker % 9 + t,
        "union": np.where(worker % 3 == 0, worker % 2, rng.integers(0, 2, rows)),
        "worker": worker,
        "firm": firm,
        "state": worker % 5,
        "sex": worker % 2,
        "region": rng.integers(0, 12, rows),
        "w": rng.lognormal(size=rows),
        "copies": rng.integers(1, 3, rows),
    }
    return pl.DataFrame(columns)


EFFECTS = [
    "worker[z]",
    "worker[[z]]",
    "worker[t] + firm",
    "worker[t] + firm + year",
    "worker[z, union] + firm",
    "worker + firm[z]",
    "worker + firm[z, v] + year",
    "worker + state[t] + year",
    "worker[z] + firm[v]",
    "worker[[z]] + firm + year",
    "worker[[z, v]] + firm[z]",
    "worker + firm[[z]]",
    "worker[[z]] + firm[[v]]",
    "firm^sex[z] + year",
    "worker[t, age] + firm",
    "worker[t] + firm[t] + year",
    "worker[z] + firm[v, z] + region[z]",
    "worker[t, square] + firm + year",
    "worker[t, last] + sex^year + year",
    "worker[[t]] + firm[square, t] + year",
]
ESTIMATORS = [
    "iid",
    "HC1",
    "HC2",
    "HC3",
    {"CRV1": "worker"},
    {"CRV1": "region"},
    {"CRV1": "firm + region"},
    {"CRV2": "worker"},
    {"CRV2": "region"},
    {"CRV3": "state"},
]


@each_solver
@pytest.mark.parametrize("effects", EFFECTS)
def test_each_solver_gives_the_dense_fit(effects, solver):
    assert_equals_dense(f"y ~ x + x2 | {effects}", jobs(), solver=solver)


@pytest.mark.usefixtures("thresholds")
@pytest.mark.parametrize("vcov", ESTIMATORS[1:], ids=str)
@pytest.mark.parametrize("effects", ["worker[z, union] + firm[v]", "worker[[z]] + firm[t] + year"])
def test_every_estimator_of_the_variance(effects, vcov):
    assert_equals_dense(f"y ~ x + x2 | {effects}", jobs(), vcov, solver="sparse")


@pytest.mark.parametrize("vcov", ["NW", "DK"])
def test_serial_correlation(vcov):
    options = {"time_id": "year", "lag": 2} | ({"panel_id": "worker"} if vcov == "NW" else {})
    assert_equals_dense("y ~ x | worker[z] + firm", jobs(), vcov, vcov_kwargs=options)


@pytest.mark.usefixtures("thresholds")
@pytest.mark.parametrize("seed", range(2 * len(EFFECTS)))
def test_random_designs(seed):
    rng = np.random.default_rng(seed)
    frame = jobs(seed, rng.integers(15, 35), rng.integers(3, 25), rng.integers(5, 8))
    formula = f"y ~ x + x2 | {EFFECTS[seed % len(EFFECTS)]}"
    weighting, vcov = rng.choice(list(WEIGHTS.values())), ESTIMATORS[rng.integers(6)]
    assert_equals_dense(formula, frame, vcov, solver=rng.choice(SOLVERS), **weighting)


@each_weighting
@pytest.mark.parametrize("effects", ["worker[t, union] + firm[z]", "worker[[z]] + firm + year"])
def test_leverages(effects, weighting):
    fit, dense, _ = assert_equals_dense(f"y ~ x | {effects}", jobs(1), **weighting)
    close(fit.leverage(), dense.by_input_row(dense.hat))


def test_instruments():
    assert_equals_dense("y ~ x | worker[z] + firm | d ~ v", jobs(2), {"CRV1": "region"})


@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "region"}], ids=str)
@pytest.mark.parametrize("effects", ["worker[t, union] + firm[z] + year", "worker[[z]] + firm"])
def test_predictions_and_their_errors(effects, vcov):
    frame = jobs(3)
    fit, dense, expected = assert_equals_dense(f"y ~ x | {effects}", frame, vcov)
    moved = frame.with_columns(pl.col("firm", "union").shuffle(1), z=3 * pl.col("v"))
    for given, rows in [(None, frame), (moved, moved), (moved[:3], moved[:3])]:
        table, weights = fit.predict_interval(given), dense.rows_of(rows)
        assert table["estimate"].is_nan().to_list() == [each is None for each in weights]
        assert_same_combinations(table, weights, dense, expected, "predictions")
    assert "union" not in effects or np.isnan(fit.predict(moved)).any()


def test_a_regressor_beside_its_slopes_is_dropped():
    fit, _, _ = assert_equals_dense("y ~ z + x | worker[z] + firm", jobs())
    assert list(fit.dropped_terms) == ["z"]
    close(
        fit.predict(jobs().with_columns(z=0.0)),
        fextx.feols("y ~ x | worker[z] + firm", jobs()).predict(jobs().with_columns(z=0.0)),
    )


def test_slopes_alone_may_absorb_the_intercept():
    frame = jobs().with_columns(size=1.0 + pl.col("worker"))
    fit, _, _ = assert_equals_dense("y ~ x | worker[[size]]", frame)
    assert list(fit.dropped_terms) == ["Intercept"]
    assert fextx.feols("y ~ 1 | worker[[size]]", frame).rank == 30
    assert list(assert_equals_dense("y ~ 0 + x | worker[[z]]", frame)[0].coef()) == ["x"]


def test_the_order_of_the_terms_does_not_matter():
    first, *others = (
        fextx.feols(f"y ~ x | {effects}", jobs(), {"CRV1": "firm"})
        for effects in [
            "firm^sex[z] + year",
            "year + firm^sex[[z]] + firm^sex",
            "firm^sex + sex^firm[[z]] + year",
        ]
    )
    for fit in others:
        assert sorted(fit.spec.effects) == sorted(first.spec.effects)
        close(fit.se()["x"], first.se()["x"])
        close(*(each.fixef("firm^sex[[z]]")["estimate"] for each in (fit, first)))


@each_solver
@pytest.mark.parametrize("origin", [2000, 10**6])
def test_calendar_years_and_their_squares_cost_no_digits(origin, solver):
    frame = jobs(4).with_columns(year=pl.col("t") + origin)
    small, large = (
        fextx.feols(f"y ~ x | worker[{t}, I({t}**2)] + firm + year", frame, "HC1", solver=solver)
        for t in ("t", "year")
    )
    tolerance = 1e-8 if origin == 2000 else 1e-3  # the squares are rounded, from 10¹² down
    assert large.rank == small.rank
    close(
        large.tidy()[["estimate", "std_error"]],
        small.tidy()[["estimate", "std_error"]],
        tolerance=tolerance,
    )
    curvatures = large.fixef("worker[[I(year ** 2)]]"), small.fixef("worker[[I(t ** 2)]]")
    close(*(table["estimate"] for table in curvatures), scale=1.0, tolerance=tolerance)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_a_variable_change_only_its_slopes(scale):
    formula, frame = "y ~ x | worker[t, union] + firm[z] + year", jobs(5)
    scaled = frame.with_columns(pl.col("t", "union", "z") * scale)
    ours, theirs = (fextx.feols(formula, each, "HC1").fixef(se=True) for each in (scaled, frame))
    factor = np.where(ours["effect"].str.contains("[[", literal=True), scale, 1.0)
    close(ours["estimate"] * factor, theirs["estimate"], scale=1.0)
    close(ours["std_error"] * factor, theirs["std_error"], scale=1e-3)
    assert ours[["note", "is_reference"]].equals(theirs[["note", "is_reference"]])


def test_only_the_slopes_that_a_level_lacks_are_missing():
    frame = pl.DataFrame(
        {
            "g": ["a", "b", "b", "b", "c", "c", "c", "d", "d", "d", "d"],
            "z": [2001, 2005, 2005, 2005, 2001, 2002, 2004, 2001, 2002, 2003, 2004],
            "y": [1.0, 2, 4, 3, 1, 3, 7, 4, 1, 2, 0],
        }
    )
    with pytest.warns(fextx.FextxWarning, match=r"2 levels have no slope in .g\[\[z\]\]"):
        fit = fextx.feols("y ~ 1 | g[z]", frame, fixef_rm="none")
    slopes = fit.fixef("g[[z]]", se=True)
    close(slopes["estimate"], [np.nan, np.nan, 2.0, -1.1])
    assert slopes["std_error"].is_nan().to_list() == [True, True, False, False]
    assert slopes["note"].to_list() == ["not identified", "not identified", None, None]
    assert fit.rank == 6
    with pytest.raises(fextx.FextxError, match="not identified"):
        fit.contrast({"g[[z]][b]": 1})
    assert fextx.feols("y ~ 1 | g[z]", frame).sample.singletons == 1
    assert fextx.feols("y ~ 1 | g[[z]]", frame).sample.singletons == 0


@pytest.mark.parametrize("vcov", ["iid", {"CRV1": "firm"}, {"CRV1": "state"}], ids=str)
def test_the_errors_are_those_of_indicators_times_the_variable(vcov):
    ours = fextx.feols("y ~ x | worker[union] + firm + year", jobs(6), vcov)
    theirs = fextx.feols("y ~ i(worker, union) + x | worker + firm + year", jobs(6), vcov)
    assert (ours.rank, ours.inference.k) == (theirs.rank, theirs.inference.k)
    close(ours.se()["x"], theirs.se()["x"])


def test_contrasts_and_tests_of_slopes():
    frame = jobs(7)
    fit, dense, expected = assert_equals_dense("y ~ x | worker + firm[t] + year", frame, "HC1")
    weights = dense.estimable({("firm[[t]]", (1,)): 1, ("firm[[t]]", (4,)): -1, "x": 2})
    found = fit.contrast({"firm[[t]][1]": 1, "firm[[t]][4]": -1, "x": 2})
    close(
        [found.estimate, found.std_error**2],
        [weights @ dense.beta, weights @ expected.covariance @ weights],
    )
    with pytest.raises(fextx.FextxError, match="not identified"):
        fit.wald_test("firm[[t]][1] = 0")

    matrix = np.array(
        [dense.estimable({("firm[[t]]", (j,)): 1, ("firm[[t]]", (0,)): -1}) for j in range(1, 7)]
    )
    close_test(fit.effect_test("firm[[t]]"), expected.wald(matrix, matrix @ dense.beta))
    for effect, rest in [
        ("firm[[t]]", "worker + firm + year"),
        ("firm", "worker + firm[[t]] + year"),
    ]:
        smaller = DenseSlopes(f"y ~ x | {rest}", frame)
        classical = dense.f_test(smaller.rss, dense.rank - smaller.rank)
        close_test(fit.with_vcov("iid").effect_test(effect), classical)


def test_the_normal_equations_give_the_parameters():
    fit = fextx.feols("y ~ x | worker[z] + firm[[v]]", jobs(8))
    equations, table = fit.normal_equations(), fit.tidy(levels=True)
    assert list(equations.names) == table["term"].to_list()
    close(np.linalg.solve(equations.xtx.to_dense(), equations.xty), table["estimate"], scale=1.0)


@pytest.mark.usefixtures("large_paths")
def test_wide_regressors_beside_the_slopes_of_a_smaller_effect():
    formula = "y ~ x + C(region):C(year) | worker + firm[z]"
    assert_equals_dense(formula, jobs(9, workers=60), {"CRV1": "worker"})


STORED = pl.read_csv(Path(__file__).with_name("stored_slopes.csv"), separator=";").rows(named=True)


@pytest.mark.parametrize("row", STORED, ids=lambda row: f"{row['effects']}, {row['estimator']}")
def test_the_values_of_fixest_come_out(row):
    chicks = load("datasets", "ChickWeight").with_columns(
        x=pl.col("Time").sqrt() * (pl.col("Diet") == 3),
        square=pl.col("Time") ** 2,
        w=1 + pl.col("Chick") % 3,
    )
    vcov = {"CRV1": "Chick"} if row["estimator"] == "CRV1" else row["estimator"]
    counting = fextx.ssc(k_exact=False)
    fit = fextx.feols(f"weight ~ x | {row['effects']}", chicks, vcov, weights="w", ssc=counting)
    assert (fit.nobs, fit.inference.k) == (row["nobs"], row["k"])
    close([fit.coef()["x"], fit.se()["x"]], [row["estimate"], row["std_error"]])
