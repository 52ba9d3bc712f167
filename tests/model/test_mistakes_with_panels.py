"""What someone who knows Stata or fixest types at first, and what they are told."""

import pytest

import fextx
from fextx._cli import main

DATA = fextx.simulate.payroll(600)


@pytest.mark.parametrize("split", ["year^educ", "year + educ", "`year`*educ"])
def test_columns_that_are_listed_in_a_split_are_not_taken_for_arithmetic(split):
    with pytest.raises(fextx.FormulaError, match="fsplit takes one column"):
        fextx.feols("y ~ age", DATA, fsplit=split)


def test_a_split_takes_a_column_of_such_a_name_and_arithmetic_that_says_so():
    frame = DATA.with_columns(a=DATA["year"] % 2, b=DATA["sex"] == "F")
    assert len(fextx.feols("y ~ age", frame, split="I(a + b)")) == 3
    assert len(fextx.feols("y ~ age", frame.rename({"a": "a^b"}), split="`a^b`")) == 2


@pytest.mark.parametrize(
    ("formula", "subset", "advice"),
    [
        ("y ~ age (educ = sex race)", None, r"end the formula with \| educ ~ sex \+ race"),
        ("y ~ age + (educ = sex)", None, r"end the formula with \| educ ~ sex"),
        ("y ~ age", "~missing(educ)", "is_not_null"),
        ("y ~ age", "inrange(age, 20, 30)", r"\(x >= 1\) & "),
        ("y ~ age", "inlist(age, 20, 30)", r"x in \[1, 2\]"),
    ],
)
def test_statas_models_get_our_spelling(formula, subset, advice):
    with pytest.raises(fextx.FormulaError, match=advice):
        fextx.feols(formula, DATA, subset=subset)


@pytest.mark.parametrize(
    ("text", "advice"),
    [("_b[age]", "without Stata's _b"), ("age^2", "for a power"), ("i.race", "write race")],
)
def test_statas_questions_get_our_spelling(text, advice):
    fit = fextx.feols("y ~ age + race", DATA)
    for ask in (fit.contrast, fit.wald_test):
        with pytest.raises(fextx.FormulaError, match=advice):
            ask(text)


def test_fits_say_how_to_reach_one_fit():
    fits = fextx.feols("y ~ age", DATA, split="sex")
    with pytest.raises(AttributeError, match=r"as in fits\[0\].coef"):
        fits.coef()
    with pytest.raises(TypeError, match=r"by position.*sex = F"):
        fits["F"]
    with pytest.raises(fextx.FormulaError, match="not DataFrame"):
        fextx.coefplot(fits.tidy())


def test_a_lag_of_zero_shares_its_columns_row_and_a_basis_is_missing_once():
    frame = fextx.simulate.staggered(20, 5)
    lags = fextx.feols("y ~ l(x1, 0:1) + bs(cohort, 3, degree=1)", frame, panel=("unit", "period"))
    table = fextx.etable([lags, fextx.feols("y ~ x1", frame)], keep="x1")
    assert table.count("x1") == 2
    assert " ".join(str(lags).split()).count("degree=1) missing") == 1


def test_the_command_line_names_the_sample_that_cannot_be_tested(tmp_path, capsys):
    DATA.write_csv(path := str(tmp_path / "pay.csv"))
    assert main(["fit", path, "y ~ sw(age, educ)", "--split=sex", "--test=age"]) == 2
    assert "y ~ educ (sex = F): the model has no term 'age'" in capsys.readouterr().err
