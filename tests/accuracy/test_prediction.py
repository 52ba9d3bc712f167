"""Predictions, their intervals and leverages equal the dense fit's."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fextx

from .checks import both, close, each_solver, each_weighting, quiet
from .datasets import STUDIES, random_frame

pytestmark = quiet
each_study = pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)


@each_solver
@each_weighting
@each_study
def test_leverage(study, weighting, solver):
    fit, dense, _ = both(study.formula, study.frame, solver=solver, **weighting)
    close(fit.leverage(), dense.by_input_row(dense.hat))


@each_solver
@each_weighting
@pytest.mark.parametrize("estimator", ["iid", "HC1", "HC3", "CRV1"])
@pytest.mark.parametrize("study", ["flights", "employment", "petersen"])
def test_intervals_include_the_effects_uncertainty(study, estimator, weighting, solver):
    study = STUDIES[study]
    options = study.estimator(estimator) | weighting
    fit, dense, errors = both(study.formula, study.frame, solver=solver, **options)
    x = dense.x / dense.root[:, None]
    estimate, variance = x @ dense.beta, np.sum(x @ errors.covariance * x, axis=1)
    t, scale = stats.t.ppf(0.95, errors.df), np.mean(variance)
    # Where the variance vanishes, its square root magnifies rounding.
    clear = variance > 1e-4 * scale
    fitted = fit.predict_interval(alpha=0.1)
    assert np.isnan(np.delete(fitted.to_numpy(), dense.rows, axis=0)).all()
    for table in (fitted[dense.rows], fit.predict_interval(dense.frame, alpha=0.1)):
        close(table["estimate"], estimate, "estimates", scale=np.sqrt(scale))
        close(table["std_error"] ** 2, variance, "variances", scale=1e-4 * scale)
        table, centre = table.filter(clear), estimate[clear]
        margins = {"conf": t * np.sqrt(variance[clear])}
        if weighting.get("weights") != "w":
            margins["pred"] = t * np.sqrt(variance[clear] + dense.rss / dense.df_resid)
        for kind, margin in margins.items():
            close(table[f"{kind}_low"], centre - margin, f"{kind}_low", scale=margin)
            close(table[f"{kind}_high"], centre + margin, f"{kind}_high", scale=margin)


@each_solver
def test_combinations_of_levels_that_were_never_seen_together(solver):
    frame, new = random_frame(1), random_frame(1).select(pl.all().shuffle(seed=1)).head(40)
    new = new.with_columns(new["a"].reverse(), new["x1"] * 3)
    fit, dense, errors = both("y ~ x1 | a + b", frame, solver=solver, fixef_rm="none")
    x = np.zeros((len(new), dense.rank))
    x[:, 0], x[:, 1] = 1, new["x1"]
    for j, (effect, (level,)) in enumerate(dense.names[2:], start=2):
        x[:, j] = new[effect] == level
    close(fit.predict(new), x @ dense.beta, scale=1.0)
    close(fit.predict_interval(new)["std_error"] ** 2, np.diag(x @ errors.covariance @ x.T))


def test_a_prediction_interval_does_not_depend_on_the_scale_of_the_weights():
    frame = random_frame(2)
    plain, scaled = (
        fextx.feols("y ~ x1 | c", data, weights="w").predict_interval(frame.drop("w"))
        for data in (frame, frame.with_columns(pl.col("w") * 1000))
    )
    close(scaled.to_numpy(), plain.to_numpy(), scale=1.0)


@pytest.mark.parametrize("estimator", ["CRV2", "CRV3", "NW", "DK"])
def test_estimators_without_a_form_for_levels_say_so(estimator):
    study = STUDIES["grunfeld"]
    fit = fextx.feols(study.formula, study.frame, **study.estimator(estimator))
    assert len(fit.fixef()) == 30
    for question in (lambda: fit.fixef(se=True), fit.predict_interval):
        with pytest.raises(fextx.FextxError, match=estimator):
            question()
