"""Every estimator, on every solver and under every kind of weight, equals the dense fit."""

import pytest

import fextx

from .checks import SOLVERS, assert_matches, both, close, each_solver, each_weighting, quiet
from .datasets import ESTIMATORS, STUDIES, grunfeld, petersen

pytestmark = quiet


@each_weighting
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_every_solver_equals_the_dense_fit(study, estimator, weighting):
    options = study.estimator(estimator) | weighting
    _, dense, expected = both(study.formula, study.frame, **options)
    for solver in SOLVERS:
        fit = fextx.feols(study.formula, study.frame, solver=solver, **options)
        assert_matches(fit, dense, expected)


@each_solver
@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_switching_errors_equals_fitting_again(study, solver):
    fit = fextx.feols(study.formula, study.frame, solver=solver)
    for estimator in ESTIMATORS:
        options = study.estimator(estimator)
        fit = fit.with_vcov(**options)
        afresh = fextx.feols(study.formula, study.frame, solver=solver, **options)
        for column in ("estimate", "std_error", "conf_low"):
            close(fit.tidy()[column], afresh.tidy()[column], f"{estimator} {column}")


@each_solver
def test_a_forced_solver_is_the_one_that_runs(solver):
    study = STUDIES["flights"]
    report = fextx.feols(study.formula, study.frame, solver=solver).solver
    assert report.name == solver
    assert report.residual < 1e-10


@each_solver
@pytest.mark.parametrize(("k_fixef", "error"), [("nonnested", 0.06328129), ("full", 0.06493478)])
def test_published_values_for_grunfeld(solver, k_fixef, error):
    options = {"ssc": fextx.ssc(k_fixef=k_fixef), "solver": solver}
    fit = fextx.feols("inv ~ capital | firm + year", grunfeld(), {"CRV1": "firm"}, **options)
    assert round(fit.coef()["capital"], 8) == 0.41380183
    assert round(fit.se()["capital"], 8) == error


@pytest.mark.parametrize(
    ("vcov", "error"),
    [
        ("hetero", 0.0284),
        ({"CRV1": "firm"}, 0.0506),
        ({"CRV1": "year"}, 0.0334),
        ({"CRV1": "firm+year"}, 0.0536),
    ],
)
def test_published_values_for_petersen(vcov, error):
    fit = fextx.feols("y ~ x", petersen(), vcov, ssc=fextx.ssc(G_df="conventional"))
    assert round(fit.se()["x"], 4) == error


def test_published_bell_mccaffrey_variance_for_petersen():
    fit = fextx.feols("y ~ x", petersen(), {"CRV2": "firm"})
    close(fit.se()["x"] ** 2, 0.00256823604178553)
