"""An option as fixest, R or Stata spells it is refused with our spelling, and never misread."""

import inspect
import re

import pytest
from same_fit import untidy_outcomes

import fextx
from fextx._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")

FRAME = untidy_outcomes()


@pytest.mark.parametrize(
    ("option", "given", "ours"),
    [
        ("offset", "~log(pay)", "offset='log(pay)'"),
        ("offset", " ~ x", "offset='x'"),
        ("split", "~year", "split='year'"),
        ("fsplit", "~year", "fsplit='year'"),
        ("subset", "~x <= 25", "subset='x <= 25'"),
        ("subset", "~visits", "~(...)"),
        ("weights", "~pay", "without the ~"),
        ("cluster", "~firm + year", "without the ~"),
        ("panel", ("~worker", "year"), "without the ~"),
    ],
)
def test_a_one_sided_formula_is_not_read_as_a_negation(option, given, ours):
    with pytest.raises(fextx.FextxError, match=re.escape(ours)):
        fextx.fepois("visits ~ x | firm", FRAME, **{option: given})


def test_a_negation_in_brackets_and_a_name_in_backticks_stay():
    negated, plain = (fextx.feols("y ~ x", FRAME, subset=own) for own in ("~(x > 0)", "x <= 0"))
    assert negated.coef() == plain.coef()
    odd = fextx.fepois("visits ~ 1", FRAME.rename({"x": "~x"}), offset="`~x`")
    assert odd.coef() == fextx.fepois("visits ~ 1", FRAME, offset="x").coef()


@pytest.mark.parametrize(
    ("fit", "options", "ours"),
    [
        (fextx.fepois, {"exposure": "pay"}, "offset='log(pop)'"),
        (fextx.fepois, {"absorb": "firm"}, "after a bar"),
        (fextx.feols, {"absorb": "firm"}, "after a bar"),
        (fextx.feols, {"family": "poisson"}, "feglm"),
        (fextx.feols, {"offset": "x"}, "I(y - z)"),
        (fextx.feols, {"wieghts": "pay"}, "Did you mean 'weights'"),
    ],
)
def test_an_option_that_we_lack(fit, options, ours):
    with pytest.raises(TypeError, match=re.escape(ours)):
        fit("visits ~ x", FRAME, **options)


def test_feols_keeps_its_signature():
    assert list(inspect.signature(fextx.feols).parameters)[:4] == [
        *("fml", "data", "vcov", "vcov_kwargs")
    ]
    assert fextx.feols(fml="y ~ x", data=FRAME, vcov="HC1").inference.name == "HC1"


@pytest.mark.parametrize(
    ("options", "ours"),
    [
        ({"family": "binomial"}, "write 'logit' or 'probit'"),
        ({"family": "quasipoisson"}, "write 'poisson', with robust"),
        ({"family": "nbreg"}, "write 'negbin'"),
        ({"family": "Gamma"}, "write 'gamma', which has the log link"),
        ({"family": "Poisson"}, "write 'poisson'"),
        ({"family": "poisson", "vcov": "robust"}, "write 'hetero'"),
    ],
)
def test_a_value_that_we_spell_otherwise(options, ours):
    with pytest.raises(fextx.FormulaError, match=re.escape(ours)):
        fextx.feglm("visits ~ x", FRAME, **options)


@pytest.mark.parametrize(
    ("formula", "ours"),
    [
        ("y ~ x | firm##c.year", "firm[year]"),
        ("y ~ I((x > 0) | (x < 1)) | worker + i.firm#c.year", "firm[[year]]"),
        ("y ~ x | firm#year", "firm^year"),
        ("y ~ 1 | firm#worker##c.year | x ~ pay", "firm^worker[year]"),
        ("y ~ firm##c.year | worker", "C(firm)*year"),
        ("y ~ I((x > 0) | (x < 1)) + firm#c.year", "C(firm):year"),
        ("y ~ 1 | x ~ firm#c.year", "C(firm):year"),
    ],
)
def test_stata_s_products_on_each_side_of_the_bar(formula, ours):
    with pytest.raises(fextx.FormulaError, match=re.escape(f"write {ours} (at")):
        fextx.feols(formula, FRAME)


@pytest.mark.parametrize(
    ("flags", "ours"),
    [
        (["--family", "poisson", "--exposure", "pay"], "--offset 'log(pop)'"),
        (["--absorb=firm"], "after a bar"),
        (["--family", "binomial"], "'logit' or 'probit'"),
        (["--vcov", "robust"], "write 'hetero'"),
    ],
)
def test_the_command_line_gives_the_same_advice(flags, ours, capsys):
    assert main(["fit", "rows.csv", "y ~ x", *flags]) == 2
    assert ours in capsys.readouterr().err
