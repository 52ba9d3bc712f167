"""Slopes in the effects of generalised models, whose bases change with the weights at each step."""

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import assert_same_slopes, close, each_solver, quiet
from .dense_slopes import DenseGlmSlopes, assert_same_combinations, assert_same_effects
from .glm_checks import assert_same_statistics, each_family

pytestmark = quiet


def flows(rows=700):
    """`size` is constant within a pair, and `open` within some pairs."""
    rng = np.random.default_rng(3)
    pair, port, t = (rng.integers(0, levels, rows) for levels in (12, 5, 6))
    x, z = rng.normal(size=(2, rows))
    eta = 0.3 * x + 0.1 * np.sin(pair) * (t - 2) + 0.1 * (port - 2) * z
    exposure = rng.uniform(2, 6, rows)
    mu = exposure * np.exp(eta)
    columns = {"pair": pair, "port": port, "t": t, "year": 2000 + t, "x": x, "z": z}
    return pl.DataFrame(columns).with_columns(
        size=pl.Series(1.0 + pair),
        open=pl.Series(np.where(pair % 3, rng.integers(0, 2, rows), 1)),
        w=pl.Series(rng.lognormal(0, 0.5, rows)),
        exposure=exposure,
        poisson=pl.Series(rng.poisson(mu)),
        logit=pl.Series(eta + rng.logistic(size=rows) > 0),
        probit=pl.Series(eta + rng.normal(size=rows) > 0),
        negbin=pl.Series(rng.poisson(mu * rng.gamma(1.5, 1 / 1.5, rows))),
        gamma=mu * rng.gamma(3, 1 / 3, rows),
        gaussian=eta + rng.normal(size=rows),
    )


def assert_equals_dense(effects, family, vcov="iid", solver="auto", **options):
    formula, frame = f"{family} ~ x | {effects}", flows()
    fit = fextx.feglm(formula, frame, family, vcov, solver=solver, **options)
    dense = DenseGlmSlopes(formula, frame, family, **options)
    expected = dense.errors(vcov)
    assert_same_statistics(fit, dense)
    assert_same_slopes(fit, dense, expected)
    assert_same_effects(fit, dense, expected)
    return fit, dense, expected


@each_solver
@pytest.mark.parametrize(
    "effects",
    ["pair[t] + year", "pair[open, z] + port[t] + year", "pair + port[[z]]", "pair[[z]] + port"],
)
def test_poisson_on_each_solver(effects, solver):
    assert_equals_dense(effects, "poisson", "HC1", solver, offset="log(exposure)")


@each_family
@pytest.mark.parametrize("vcov", ["iid", {"CRV1": "year"}], ids=str)
def test_each_family(family, vcov):
    assert_equals_dense("pair[z] + port[t]", family, vcov, weights="w")


@pytest.mark.parametrize("effects", ["pair[[z]]", "pair[[size]]"])
def test_slopes_alone_keep_the_intercept_or_absorb_it(effects):
    assert_equals_dense(effects, "poisson", offset="log(exposure)")


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_predictions_have_the_dense_errors(family):
    fit, dense, expected = assert_equals_dense("pair[t] + port[z]", family, "HC1")
    new = flows().head(20).with_columns(pl.col("t") + 3)
    table = fit.predict_interval(new, type="link")
    assert_same_combinations(table, dense.rows_of(new), dense, expected, "predictions")


def test_calendar_years_give_the_same_fit():
    trend, years = (fextx.fepois(f"poisson ~ x | pair[{t}] + year", flows()) for t in ("t", "year"))
    close(years.predict(), trend.predict(), "means")
    close(years.se()["x"], trend.se()["x"], "error")


def test_slopes_are_tested_by_their_likelihood_ratio():
    fit, plain = (fextx.fepois(f"poisson ~ x | {each}", flows()) for each in ("pair[z]", "pair"))
    close(fit.effect_test("pair[[z]]").statistic, 2 * (fit.loglik - plain.loglik), "ratio")
