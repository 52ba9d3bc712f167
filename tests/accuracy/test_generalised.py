"""Generalised models equal Newton's method on the explicit indicators."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fextx

from .checks import (
    SOLVERS,
    WEIGHTS,
    close,
    close_p,
    close_test,
    each_solver,
    each_weighting,
    quiet,
    term_names,
)
from .datasets import load
from .dense_glm import WITH_DISPERSION, DenseGlm, mean, mean_slope
from .glm_checks import FAMILIES, assert_equals_dense, both, each_family, outcomes_frame

pytestmark = quiet

ESTIMATORS = {
    "iid": {},
    "HC0": {"vcov": "HC0"},
    "HC1": {"vcov": "HC1"},
    "HC3": {"vcov": "HC3"},
    "CRV1": {"vcov": {"CRV1": "k1"}},
    "nested": {"vcov": {"CRV1": "a"}},
    "two-way": {"vcov": {"CRV1": "k1+k2"}},
    "NW": {"vcov": "NW", "vcov_kwargs": {"time_id": "time", "panel_id": "unit", "lag": 3}},
    "DK": {"vcov": "DK", "vcov_kwargs": {"time_id": "time"}},
}
STUDIES = {
    "poisson": (("MASS", "epil"), "y ~ V4 + period | subject", "subject", None),
    "negbin": (("MASS", "quine"), "Days ~ Eth * Sex | Age + Lrn", "Age^Lrn^Eth", None),
    "gamma": (("AER", "Guns", 400), "violent ~ prisoners + law | state + year", "state", None),
    "logit": (("wooldridge", "wagepan", 900), "union ~ married + lwage | nr + year", "nr", None),
    "probit": (("MASS", "bacteria"), "ill ~ week | ID", "ID", None),
    "gaussian": (("plm", "Grunfeld"), "inv ~ value | firm + year", "firm", "capital"),
}


@each_solver
@pytest.mark.parametrize("family", STUDIES)
def test_real_data(family, solver):
    source, formula, cluster, offset = STUDIES[family]
    frame = load(*source)
    if family == "probit":
        frame = frame.with_columns(ill=pl.col("y") == "y")
    assert_equals_dense(formula, frame, family, {"CRV1": cluster}, solver=solver, offset=offset)


FIXEST = {
    "quine": ("quine", "Days ~ Sex | Age + Eth", "poisson", "Age", None),
    "ships": ("ships", "incidents ~ period | type + year", "poisson", "type", "log(service)"),
    "logit": ("bacteria", "I(y == 'y') ~ week | ID", "logit", "ID", None),
    "probit": ("bacteria", "I(y == 'y') ~ week | ID", "probit", "ID", None),
    "cars": ("Cars93", "Price ~ Horsepower | Type + Origin", "gamma", "Type", None),
}


@pytest.mark.parametrize("study", FIXEST)
@pytest.mark.parametrize("estimator", ["iid", "hetero", "CRV1"])
def test_stored_results_of_fixest(study, estimator):
    name, formula, family, cluster, offset = FIXEST[study]
    vcov = {"CRV1": cluster} if estimator == "CRV1" else estimator
    fit = fextx.feglm(formula, load("MASS", name), family, vcov, offset=offset)
    stored = pl.read_csv(Path(__file__).with_name("stored_fixest.csv"))
    expected = stored.filter(study=study, estimator=estimator)
    assert fit.nobs == expected["nobs"][0]
    close(fit.deviance, expected["deviance"][0])
    for column in ("estimate", "std_error"):
        close(fit.tidy()[column], expected[column], column)
    close_p(fit.tidy()["p_value"].to_numpy(), expected["p_value"].to_numpy())


@each_family
@each_weighting
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator(family, weighting, estimator):
    formula, frame = f"{family} ~ x1 + x2 + g | a + b", outcomes_frame(0)
    options = {"offset": "log(exposure)", **weighting, **ESTIMATORS[estimator]}
    if (family, estimator) == ("negbin", "HC3"):
        with pytest.raises(fextx.FormulaError, match="HC3 has no form for a negative binomial"):
            fextx.feglm(formula, frame, family, **options)
    else:
        assert_equals_dense(formula, frame, family, **options)


DESIGNS = [
    "x1 + x2",
    "0 + x1 + x2",
    "1 | a",
    "x1 + g * h | a + b + c",
    "x1 + x2:g | a + c^d",
    "x1 + x3 + I(x1 + x3) | b + c^d + d",
    "x2 + I(x2 ** 2) | c^h + d^h",
]


@pytest.mark.parametrize("seed", range(42))
def test_random_designs(seed, thresholds):
    rng = np.random.default_rng(seed)
    family, design = FAMILIES[seed % len(FAMILIES)], DESIGNS[seed % len(DESIGNS)]
    assert_equals_dense(
        f"{family} ~ {design}",
        outcomes_frame(1 + seed % 5),
        family,
        solver=SOLVERS[rng.integers(len(SOLVERS))],
        offset=[None, "log(exposure)"][rng.integers(2)],
        fixef_rm=["singleton", "none"][rng.integers(2)],
        **list(WEIGHTS.values())[rng.integers(len(WEIGHTS))],
        **ESTIMATORS[rng.choice(["iid", "HC1", "CRV1"])],
    )


@each_family
@each_weighting
def test_residuals_and_the_null_model(family, weighting):
    formula = f"{family} ~ x1 + x2 + g | a + b"
    fit, dense, _ = both(formula, outcomes_frame(0), family, offset="log(exposure)", **weighting)
    residuals = {
        "response": dense.y - dense.mu,
        "pearson": dense.pearson,
        "deviance": np.sign(dense.y - dense.mu) * np.sqrt(np.maximum(dense.deviances, 0)),
    }
    for kind, expected in residuals.items():
        close(fit.resid(kind), dense.by_input_row(expected), kind, scale=1.0)
    close(fit.predict(), dense.by_input_row(dense.mu), "means", scale=0.01)
    close(fit.loglik_null, dense.null_loglik(), "null log-likelihood")
    close(fit.pseudo_r2, 1 - dense.loglik / dense.null_loglik(), "pseudo R2", scale=1.0)
    if family != "negbin":
        close(fit.leverage(), dense.by_input_row(dense.hat), "leverages")


@each_family
@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "k1"}], ids=str)
def test_predictions_and_contrasts_include_the_effects(family, vcov):
    frame, formula = outcomes_frame(0), f"{family} ~ x1 + x2 + g | a + b"
    first, dense, _ = both(formula, frame, family, offset="log(exposure)")
    fit, expected = first.with_vcov(vcov), dense.errors(vcov)
    error = np.sqrt(np.einsum("ij,ij->i", dense.x @ expected.covariance, dense.x))
    margin = stats.t.isf(0.05, expected.df) * error
    for newdata in (None, frame.drop(family)[dense.rows]):
        chosen = dense.rows if newdata is None else slice(None)
        link = fit.predict_interval(newdata, 0.1, "link")[chosen]
        close(link["estimate"], dense.eta, scale=1.0)
        close(link["std_error"], error)
        means = fit.predict_interval(newdata, 0.1)[chosen]
        close(means["std_error"], error * mean_slope(family, dense.eta))
        close(means["conf_low"], mean(family, dense.eta - margin), scale=0.01)
        close(means["conf_high"], mean(family, dense.eta + margin), scale=0.01)

    names, weights = term_names(fit, dense), np.zeros(dense.rank)
    weights[[0, 1, 7, -1]] = 1, 2, -1, 0.5
    contrast = fit.contrast({names[j]: weights[j] for j in np.flatnonzero(weights)})
    close(contrast.estimate, weights @ dense.beta)
    close(contrast.std_error, np.sqrt(weights @ expected.covariance @ weights))

    test = fit.wald_test("x1 = 0", f"`{names[-1]}` = 0")
    at = [1, dense.rank - 1]
    wald = dense.beta[at] @ np.linalg.solve(expected.covariance[np.ix_(at, at)], dense.beta[at])
    if family in WITH_DISPERSION:
        close_test(test, (wald / 2, stats.f.sf(wald / 2, 2, expected.df)))
    else:
        assert test.df_denom is None
        close_test(test, (wald, stats.chi2.sf(wald, 2)))


@each_family
def test_an_effect_is_tested_by_the_likelihood_ratio(family):
    fit, dense, _ = both(f"{family} ~ x1 | a + b", outcomes_frame(0), family)
    without = DenseGlm(f"{family} ~ x1 | a", dense.frame, family, fixef_rm="none")
    count = dense.rank - without.rank
    if family in WITH_DISPERSION:
        f = (without.deviances - dense.deviances).sum() / count / dense.dispersion
        expected = f, stats.f.sf(f, count, dense.df_resid)
    else:
        ratio = 2 * (dense.loglik - without.loglik)
        expected = ratio, stats.chi2.sf(ratio, count)
    close_test(fit.effect_test("b"), expected)


def test_theta_has_a_standard_error():
    fit, dense, _ = both("negbin ~ x1 | a + b", outcomes_frame(0), "negbin")
    close(fit.theta_std_error**2, dense.theta_variance * (dense.n - 1) / dense.df_resid)
    robust = fit.with_vcov("HC0")
    close(robust.theta_std_error, np.linalg.norm(dense.theta_influence))


@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("vcov", ["iid", "HC1"])
def test_simulated_errors_of_levels_keep_their_tolerance(family, vcov, large_paths):
    options = {"weights": "copies", "weights_type": "fweights", "solver": "iterative"}
    fit = fextx.feglm(f"{family} ~ x1 | a + b", outcomes_frame(0), family, vcov, **options)
    simulated = fit.fixef(se=True, tolerance=0.05)
    assert (simulated["simulation_error"] > 0).any()
    close(simulated["std_error"], fit.fixef(se=True)["std_error"], tolerance=0.06)


def test_wide_categorical_regressors():
    formula = "poisson ~ x1 + C(k1) + C(k2) | unit + c"
    assert_equals_dense(formula, outcomes_frame(0, 1500), "poisson", {"CRV1": "unit"})


def test_a_gaussian_model_is_least_squares():
    formula, frame = "y ~ x1 + g | a + b", outcomes_frame(0)
    linear, general = fextx.feols(formula, frame), fextx.feglm(formula, frame, "gaussian")
    for column in ("estimate", "std_error", "p_value"):
        close(general.tidy(levels=True)[column], linear.tidy(levels=True)[column])
