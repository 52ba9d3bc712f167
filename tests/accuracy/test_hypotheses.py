"""Wald tests, contrasts, tests of whole effects and the model's F equal the dense fit's."""

import numpy as np
import pytest
from scipy import stats

import fextx

from .checks import both, close, close_p, close_test, each_solver, each_weighting, quiet, term_names
from .datasets import STUDIES, random_frame
from .test_rank import islands

pytestmark = quiet

MODEL = "log(fatal) ~ beertax + unemp + breath | state + year"
FRAME = STUDIES["fatalities"].frame
each_vcov = pytest.mark.parametrize("vcov", ["iid", "HC1", "HC3", {"CRV1": "state"}], ids=str)


def as_matrix(fit, dense, combinations):
    names = term_names(fit, dense)
    return np.array([[weights.get(name, 0) for name in names] for weights in combinations], float)


@each_solver
@each_weighting
@each_vcov
def test_wald_tests_of_slopes_and_levels(vcov, weighting, solver):
    fit, dense, errors = both(MODEL, FRAME, vcov, solver=solver, **weighting)
    restrictions = {
        "beertax = 2*unemp + 0.1": ({"beertax": 1, "unemp": -2}, 0.1),
        "unemp = 0": ({"unemp": 1}, 0),
        "year[T.1984] = year[T.1987]": ({"year[T.1984]": 1, "year[T.1987]": -1}, 0),
        "state[T.ny] + beertax = 1": ({"state[T.ny]": 1, "beertax": 1}, 1),
    }
    for count in range(1, len(restrictions) + 1):
        weights, null = zip(*list(restrictions.values())[:count], strict=True)
        matrix, test = as_matrix(fit, dense, weights), fit.wald_test(*list(restrictions)[:count])
        close_test(test, errors.wald(matrix, matrix @ dense.beta - null))
        assert (test.df_num, test.df_denom) == (count, errors.df)


@each_solver
@each_weighting
@each_vcov
def test_contrasts(vcov, weighting, solver):
    fit, dense, errors = both(MODEL, FRAME, vcov, solver=solver, **weighting)
    for weights in (
        {"state[T.ca]": 1, "state[T.tx]": -1},
        {"state[T.ca]": 1, "state[T.al]": -1},  # the reference, whose coefficient is zero
        {"year[T.1988]": 0.5, "year[T.1983]": 0.5, "state[T.ny]": -1, "beertax": 3},
        {"Intercept": 1, "unemp": 7, "state[T.ny]": 1},
    ):
        (row,), found = as_matrix(fit, dense, [weights]), fit.contrast(weights)
        estimate, se = row @ dense.beta, np.sqrt(row @ errors.covariance @ row)
        close([found.estimate, found.std_error], [estimate, se], str(weights))
        close(found.conf_high, estimate + stats.t.ppf(0.975, errors.df) * se, scale=se)
        close_p(found.p_value, 2 * stats.t.sf(abs(estimate / se), errors.df))


@each_solver
def test_a_contrast_across_islands_is_refused(solver):
    fit, dense, errors = both("y ~ x | a + b", islands(), solver=solver)
    within = {"a[T.2]": 1, "a[T.3]": -1}
    (row,) = as_matrix(fit, dense, [within])
    close(fit.contrast(within).std_error ** 2, row @ errors.covariance @ row)
    for effect in "ab":
        with pytest.raises(fextx.DataError, match="identified"):
            fit.contrast({f"{effect}[T.1]": 1, f"{effect}[T.3]": -1})


@each_solver
@each_weighting
@pytest.mark.parametrize("study", ["grunfeld", "flights", "employment"])
def test_an_effects_classical_test_compares_two_fits(study, weighting, solver):
    study = STUDIES[study]
    fit, dense, _ = both(study.formula, study.frame, solver=solver, **weighting)
    for effect in dense.effects:
        others = dense.all_indicators(other for other in dense.effects if other != effect)
        restricted = np.hstack([others, dense.x[:, dense.index(dense.slopes)]])
        lost = dense.rank - np.linalg.matrix_rank(restricted)
        test = fit.effect_test(effect)
        assert (test.df_num, test.df_denom) == (lost, dense.df_resid)
        close_test(test, dense.f_test(dense.rss_on(restricted), lost), effect)


@each_solver
@each_weighting
@pytest.mark.parametrize("vcov", ["HC1", "HC3", {"CRV1": "k1"}], ids=str)
def test_an_effects_robust_test_is_a_wald_test_of_its_levels(vcov, weighting, solver):
    fit, dense, errors = both("y ~ x1 | c + d", random_frame(1), vcov, solver=solver, **weighting)
    for effect in "cd":
        matrix = np.eye(dense.rank)[[name[0] == effect for name in dense.names]]
        close_test(fit.effect_test(effect), errors.wald(matrix, matrix @ dense.beta), effect)


@each_solver
@each_weighting
@pytest.mark.parametrize("estimator", ["iid", "HC1", "HC2", "CRV1", "CRV3", "NW", "DK"])
@pytest.mark.parametrize("study", ["grunfeld", "petersen"])
def test_the_models_f_tests_every_slope(study, estimator, weighting, solver):
    study = STUDIES[study]
    options = study.estimator(estimator) | weighting
    fit, dense, errors = both(study.formula, study.frame, solver=solver, **options)
    at = dense.index(dense.slopes)
    statistic = dense.beta[at] @ np.linalg.solve(errors.covariance[np.ix_(at, at)], dense.beta[at])
    df = np.broadcast_to(errors.df, dense.rank)[at[0]]
    close_test(fit.f_test, (statistic / len(at), stats.f.sf(statistic / len(at), len(at), df)))
