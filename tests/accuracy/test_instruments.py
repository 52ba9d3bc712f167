"""Two-stage least squares and its diagnostics equal the dense computation."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fextx

from .checks import (
    assert_matches,
    both,
    close,
    close_test,
    each_solver,
    each_weighting,
    quiet,
    reference,
)
from .datasets import Study, crime
from .dense import projection

pytestmark = quiet

EXOGENOUS, INSTRUMENTS = "ldensity + lprbconv", ["ltaxpc", "lmix", "lwfed"]
STAGES = f"lprbarr + lpolpc ~ {' + '.join(INSTRUMENTS)}"
CRIME = Study(
    ("plm", "Crime"),
    f"lcrmrte ~ {EXOGENOUS} | county + year | {STAGES}",
    *("county", "year", "year", "county"),
)
each_design = pytest.mark.parametrize("effects", ["| county + year", ""])


@each_solver
@each_weighting
@each_design
@pytest.mark.parametrize("estimator", ["iid", "HC0", "HC1", "CRV1", "two-way", "NW", "DK"])
def test_estimates_and_errors(estimator, effects, weighting, solver):
    study = replace(CRIME, formula=f"lcrmrte ~ {EXOGENOUS} {effects} | {STAGES}")
    options = study.estimator(estimator) | weighting
    assert_matches(*both(study.formula, study.frame.head(280), solver=solver, **options))


@each_solver
@each_weighting
@each_design
@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "county"}], ids=str)
def test_diagnostics(vcov, effects, weighting, solver):
    frame, formula = crime().head(280), f"lcrmrte ~ {EXOGENOUS} {effects} | {STAGES}"
    fit, dense, _ = both(formula, frame, vcov, solver=solver, **weighting)
    first_stages = dict(fit.iv.first_stage)
    for name in dense.endogenous:
        stage = f"{name} ~ {EXOGENOUS} + {' + '.join(INSTRUMENTS)} {effects}"
        first, errors = reference(stage, frame, vcov, **weighting)
        matrix = np.eye(first.rank)[first.index(INSTRUMENTS)]
        close_test(first_stages[name], errors.wald(matrix, matrix @ first.beta), name)

    sargan = dense.n * np.sum(projection(dense.u, dense.z) ** 2) / dense.rss
    close_test(fit.iv.sargan, (sargan, stats.chi2.sf(sargan, 1)), "Sargan")

    controls = (dense.x - dense.x_hat)[:, dense.index(dense.endogenous)]
    plain, augmented = dense.rss_on(dense.x), dense.rss_on(np.hstack([dense.x, controls]))
    hausman = (plain - augmented) / 2 / (augmented / (dense.df_resid - 2))
    expected = hausman, stats.f.sf(hausman, 2, dense.df_resid - 2)
    close_test(fit.iv.wu_hausman, expected, "Wu-Hausman")


@each_solver
def test_a_repeated_instrument_adds_nothing(solver):
    frame = crime().with_columns(twice=2 * pl.col("lmix"))
    formula = "lcrmrte ~ ldensity | county | lprbarr ~ lmix"
    alone, fit = (
        fextx.feols(formula, frame),
        fextx.feols(f"{formula} + twice", frame, solver=solver),
    )
    close(fit.tidy().drop("term").to_numpy(), alone.tidy().drop("term").to_numpy())
    close(*(dict(each.iv.first_stage)["lprbarr"].statistic for each in (fit, alone)))
    assert fit.iv.sargan is None


def test_the_bracketed_form_is_the_same_model():
    fit = fextx.feols(f"lcrmrte ~ {EXOGENOUS} + [{STAGES}] | county + year", crime())
    assert_matches(fit, *reference(CRIME.formula, crime()))


@each_solver
@pytest.mark.parametrize("stages", ["lprbarr ~ lpctmin", "lprbarr + lpolpc ~ lmix"])
def test_too_few_instruments_after_the_effects_is_an_error(stages, solver):
    with pytest.raises(fextx.FextxError, match="identified"):
        fextx.feols(f"lcrmrte ~ ldensity | county | {stages}", crime(), solver=solver)


@pytest.mark.parametrize("estimator", ["HC2", "HC3", "CRV2", "CRV3"])
def test_errors_built_on_leverages_are_refused(estimator):
    with pytest.raises(fextx.FextxError, match=estimator):
        fextx.feols(CRIME.formula, crime(), **CRIME.estimator(estimator))
