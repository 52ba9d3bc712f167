"""Functions of the slopes, and tests of a factor, a pattern or a matrix."""

import pickle
import re

import numpy as np
import polars as pl
import pytest

import fextx

FORMULA = "y ~ age + I(age**2) + log(educ) + race + i(sex, educ) + C(year > 2000) | bureau"


@pytest.fixture(scope="module")
def fit():
    return fextx.feols(FORMULA, fextx.simulate.payroll(1500).filter(pl.col("educ") > 0), "HC1")


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("-age / (2 * I(age**2))", lambda a, b, c: -a / (2 * b)),
        ("100 * (exp(log(educ)) - 1)", lambda a, b, c: 100 * (np.exp(c) - 1)),
        ("log(age) + sqrt(1 + age) / 2 / 4", lambda a, b, c: np.log(a) + np.sqrt(1 + a) / 8),
        ("-age**2**-1 - -log(educ)", lambda a, b, c: -(a**0.5) + c),
        ("age + 80 * I(age ** 2) - 1", lambda a, b, c: a + 80 * b - 1),
    ],
)
def test_the_delta_method_equals_differentiating_by_complex_steps(fit, text, function):
    slopes, covariance = np.array(list(fit.coef().values())[:3]), fit.covariance[:3, :3]
    gradient = np.array([function(*slopes + 1e-30j * axis).imag * 1e30 for axis in np.eye(3)])
    expected = function(*slopes), np.sqrt(gradient @ covariance @ gradient)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        found = each.contrast(text)
        assert (found.estimate, found.std_error) == pytest.approx(expected, rel=1e-8)


def test_a_function_may_take_levels(fit):
    level = fit.tidy(levels=True).row(-1, named=True)
    found, growth = fit.contrast(f"exp({level['term']})"), np.exp(level["estimate"])
    assert (found.estimate, found.std_error) == pytest.approx((growth, growth * level["std_error"]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(-age)", "not finite"),
        ("age - age", "does not vary"),
        ("2 * 3", "no term"),
        ("aeg / 2", "nearest are 'age'"),
        ("age = 1", "or the end"),
        ("exp(age", r"expected '\)'"),
        ("age * 1e999", "too large"),
        ("(" * 500 + "age", "100 deep"),
        ("age" + "**2" * 500, "100 deep"),
        ("__import__('os')", "no term"),
    ],
    ids=lambda value: value[:16],
)
def test_bad_functions(fit, text, message):
    with pytest.raises(fextx.FormulaError, match=message):
        fit.contrast(text)


@pytest.mark.parametrize(
    ("texts", "pattern", "begins"),
    [
        (["race"], None, "race["),
        (["C(race)", "age"], None, ("race[", "age")),
        (["i(sex, educ)"], None, "sex::"),
        (["C(year>2000)"], None, "C(year"),
        ([], "age", ("age", "I(age")),
        ([], re.compile("^AGE", re.I), "age"),
        ([], "race[T.", "race["),
        ([], "i(sex, educ)", "sex::"),
    ],
)
def test_a_factor_or_a_pattern_stands_for_its_terms(fit, texts, pattern, begins):
    terms = [term for term in fit.coef() if term.startswith(begins)]
    found, expected = fit.wald_test(*texts, pattern=pattern), fit.wald_test(*terms)
    assert (found.statistic, found.df_num) == pytest.approx((expected.statistic, len(terms)))


def test_a_basis_is_one_term_but_arithmetic_on_terms_is_not():
    data = fextx.simulate.payroll(500)
    fit = fextx.feols("y ~ poly(age, 3) + sex*educ", data)
    assert fit.wald_test("poly(age,3)") == fit.wald_test(pattern="poly")
    assert fit.wald_test("educ:sex").df_num == 1
    for text in ("sex*educ", "sex + educ", "(sex*educ)", "poly(age, 4)"):
        with pytest.raises(fextx.FormulaError):
            fit.wald_test(text)


def test_a_matrix_of_restrictions(fit):
    slopes = np.array(list(fit.coef().values()))
    matrix, values = np.random.default_rng(0).normal(size=(2, len(slopes))), [0.1, -0.2]
    gaps = matrix @ slopes - values
    expected = gaps @ np.linalg.solve(matrix @ fit.covariance @ matrix.T, gaps) / 2
    assert fit.wald_test(R=matrix, q=values).statistic == pytest.approx(expected, rel=1e-8)
    assert fit.wald_test(R=np.eye(len(slopes))[0]) == fit.wald_test("age")
    for options, message in (
        ({"R": matrix.T}, "a column for each"),
        ({"R": matrix, "q": [1]}, "a value for each"),
        ({"R": matrix * np.nan}, "finite"),
        ({"R": "age"}, "matrix of numbers"),
        ({"pattern": "age", "q": 1}, "q goes with R"),
        ({"pattern": "tenure("}, "No term matches"),
        ({"pattern": "bureau"}, "effect_test"),
        ({}, "one or more"),
    ):
        with pytest.raises(fextx.FormulaError, match=message):
            fit.wald_test(**options)
