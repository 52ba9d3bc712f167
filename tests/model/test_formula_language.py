"""What formulas mean, and how the ones that mean nothing are refused."""

import pickle
import re

import numpy as np
import pytest

from fextx._errors import FormulaError
from fextx._model.coding import specify
from fextx._model.description import Settings
from fextx._model.encoding import encode_model
from fextx._model.formula import parse, parse_restriction, quote


def texts(formula):
    return [model.text for model in parse(formula)]


def specified(formula, is_categorical, references=()):
    """The formula's first model, as the extension is given it."""
    levels = {name: reference["level"] for name, reference in dict(references).items()}
    return encode_model(specify(parse(formula)[0], is_categorical, Settings(references=levels)))


def codings(formula, key="regressors", **options):
    spec = specified(formula, lambda name: name in ("a", "b"), **options)
    return [[(p["label"], p["coding"], p["reference"]) for p in t["parts"]] for t in spec[key]]


def evaluate(call, **columns):
    (expression,) = parse(f"y ~ {call}")[0].derived.values()
    return expression.evaluate(lambda name: np.array(columns[name], dtype=float)).tolist()


def test_columns_are_sorted_by_their_role():
    (model,) = parse("log(y) ~ x + I(w**2) + C(t) + i(e, v) + I(s == 'F') | f^g + h | d ~ z")
    assert model.columns == ("y", "x", "w", "t", "e", "v", "s", "d", "z", "f", "g", "h")
    assert set(model.columns) - set(model.predictors) == {"y", "z"}
    assert model.numeric_columns == ("y", "w")
    assert set(model.bare_columns) == {"x", "v", "d", "z"}
    assert set(model.label_columns) == {"t", "e", "s", "f", "g", "h"}
    assert list(model.derived) == ["log(y)", "I(w ** 2)", "I(s == 'F')"]
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("y ~ x + [d ~ z] | f", "y ~ x | f | d ~ z"),
        ("y ~ [d + e ~ z + w] + x", "y ~ x | d + e ~ z + w"),
        ("y ~ [d ~ z]", "y ~ 1 | 0 | d ~ z"),
        ("y ~ x | a:b + C(c) + b^a", "y ~ x | a^b + c"),
        ("y ~ x | (a + b)^c", "y ~ x | a^c + b^c"),
        ("y ~ (a + b)^2", "y ~ a*b"),
        ("y ~ (a + b)**1000000000", "y ~ a*b"),
        ("y ~ I(x^2)", "y~I(x**2)"),
        ("y ~ x + -1", "y ~ (0 + x)"),
        ("y ~ 0 + x + 1", "y ~\n\t`x`"),
        ("y ~ I(x > 1 & z < 2)", "y ~ I((x > 1) & (z < 2))"),
    ],
)
def test_spellings_of_one_model(first, second):
    assert parse(first) == parse(second)


def test_steps_and_outcomes():
    assert texts("y ~ x + csw0(a, b + c)") == ["y ~ x", "y ~ x + a", "y ~ x + a + b + c"]
    assert texts("y ~ 0 + sw0(a)") == ["y ~ 0", "y ~ 0 + a"]
    assert texts("y ~ x:csw(a, b)") == ["y ~ x:a", "y ~ x:a + x:b"]
    assert texts("y ~ mvsw(a, b)") == ["y ~ 1", "y ~ a", "y ~ b", "y ~ a + b"]
    assert texts("y ~ 1 | d ~ sw(z, w)") == ["y ~ 1 | d ~ z", "y ~ 1 | d ~ w"]
    assert texts("u + log(v) ~ x") == texts("sw(u, log(v)) ~ x") == ["u ~ x", "log(v) ~ x"]
    assert texts("u + v ~ sw(a, b) | sw0(f^g)") == [
        f"{y} ~ {x}{f}" for f in ("", " | f^g") for y in "uv" for x in "ab"
    ]


def test_each_models_text_parses_to_that_model():
    formula = r"""`a|b` + log(`c``d`) ~ 0 + csw(x*C(t, Treatment("it's \\")), i(e, v, ref=-1.5))
        | sw0(`f g`^h, I(k // 10)) | d + d:x ~ sw(z, w)/x"""
    models = parse(formula)
    assert len(models) == 24
    assert all(parse(model.text) == [model] for model in models)


@pytest.mark.parametrize("name", ["net pay", "a|b", "größe", "class", "`", "a``b", "1", "", "sw"])
def test_any_name_works_in_every_role(name):
    q = quote(name)
    for formula in (f"{q} ~ 1", f"y ~ {q}", f"y ~ log({q})", f"y ~ C({q})", f"y ~ 1 | {q}^f"):
        assert name in parse(formula)[0].columns


def test_effects_code_as_an_intercept_does():
    assert codings("y ~ 0 + a") == [[("a", "full", None)]]
    assert codings("y ~ 0 + a | f") == [[("a", "treatment", None)]]


def test_indicators_leave_out_a_level_only_when_asked_or_needed():
    assert codings("y ~ 0 + i(t)") == [[("t", "indicator", None)]]
    assert codings("y ~ i(t)") == [[("t", "indicator", "first")]]
    assert codings("y ~ i(t)", references={"t": {"level": 3}}) == [
        [("t", "indicator", {"level": 3})]
    ]
    assert codings("y ~ i(t, x, ref=-1)") == [
        [("t", "indicator", {"level": -1}), ("x", "numeric", None)]
    ]
    assert codings("y ~ i(t, a)") == [[("t", "indicator", None), ("a", "indicator", None)]]
    assert codings("y ~ C(t, ref=9007199254740993)")[0][0][2] == {"level": 2**53 + 1}


def test_instruments_are_coded_beside_the_regressors():
    formula = "y ~ a | d + d:b ~ a:b"
    assert codings(formula, "endogenous")[1] == [("d", "numeric", None), ("b", "treatment", None)]
    assert codings(formula, "instruments") == [[("a", "full", None), ("b", "treatment", None)]]


def test_missing_stays_missing_and_undefined_is_infinite():
    nan, inf = np.nan, np.inf
    for call, expected in [
        ("log(x)", [inf, inf, 0, nan, inf]),
        ("I(x > 0)", [0, 0, 1, nan, inf]),
        ("I(x ** 0)", [1, 1, 1, nan, inf]),
        ("I(sqrt(x) > 0)", [inf, 0, 1, nan, inf]),
        ("I(1 / (1 / x))", [-1, inf, 1, nan, inf]),
        ("exp(log(x))", [inf, inf, 1, nan, inf]),
        ("I((x >= 0) + (x > 0))", [0, 1, 2, nan, inf]),
    ]:
        np.testing.assert_equal(evaluate(call, x=[-1, 0, 1, nan, inf]), expected, err_msg=call)


def test_evaluation_leaves_its_input_alone():
    x = np.array([1.0, -np.inf])
    assert parse("y ~ I(x)")[0].derived["I(x)"].evaluate(lambda _: x).tolist() == [1, np.inf]
    assert x.tolist() == [1, -np.inf]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        # The place that the error must point at is marked with §.
        ("§", "expected an outcome"),
        ("y §x", "expected '~'"),
        ("y ~ §", "expected a term"),
        ("y ~ x + §| f", "expected a term"),
        ("y ~ net §pay", "needs backticks"),
        ("y ~ §2x", "needs backticks"),
        ("y ~ §`x", "never closed"),
        ("y ~ §(x + z", "never closed"),
        ("y ~ x§)", "closes nothing"),
        ("y ~ §.", "name the columns"),
        ("y ~ x§**2", "write I(x ** ...)"),
        ("y ~ (x)§^2", "write I(x ** ...)"),
        ("y ~ a§^b", "write a:b"),
        ("y ~ (a + b)**§0.5", "whole number"),
        ("y ~ §2*x", "a number is not a term"),
        ("y ~ x§:0", "cannot be part of an interaction"),
        ("y ~ (x §> 1)", "only inside I(...)"),
        ("y ~ §ln(x)", "did you mean log()"),
        ("y ~ §sin(x)", "not supported"),
        ("y ~ I(§__import__('os'))", "not supported"),
        ("y ~ log(x§, 2)", "one argument"),
        ("y ~ §I(3)", "uses no column"),
        ("y ~ I(1 < x §< 3)", "in brackets"),
        ("y ~ I(x + §1e999)", "too large"),
        ("y ~ C(a, §Sum)", "C() takes"),
        ("y ~ i(a, §drop=3)", "only ref="),
        ("y ~ i(a, ref=§b)", "text in quotes"),
        ("y ~ log(§sw(a, b))", "inside another"),
        ("y ~ sw(a, §sw(b, c))", "inside another"),
        ("y §- w ~ x", "I(a - b)"),
        ("§C(y) ~ x", "must be a number"),
        ("§csw(y, w) ~ x", "several outcomes"),
        ("y ~ x | a§*b", "combined with '^'"),
        ("y ~ f§[x] | g", "among the effects"),
        ("y ~ x | f | g§", "the instruments"),
        ("y ~ x | d ~ z §| f", "in the order"),
        ("y ~ [d ~ z] §| e ~ w", "one list of instruments"),
        ("y ~ x:§[d ~ z]", "must be added"),
        ("y ~ d | d §~ z", "both endogenous and exogenous"),
        ("y ~ z | d §~ z", "an instrument and a regressor"),
        ("y ~ x | d §~ 1", "an instrument after"),
    ],
)
def test_errors_point_at_the_place(formula, message):
    with pytest.raises(FormulaError, match=re.escape(message)) as caught:
        parse(formula.replace("§", ""))
    first, excerpt, caret = str(caught.value).split("\n")
    assert first.endswith(f"(at character {formula.index('§') + 1})")
    assert excerpt[len(caret) - 1 :] == formula.partition("§")[2]


def test_an_error_shows_no_control_character():
    with pytest.raises(FormulaError) as caught:
        parse("y ~ `\x1b[2J` \x07")
    assert str(caught.value).replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ log(x) + `log(x)`",
        "y ~ sw(log(x), `log(x)`)",
        "`log(x)` ~ log(x)",
        "y ~ a:b + `a:b`",
        "y ~ Intercept",
        "y ~ 1 | a^b + `a^b`",
    ],
)
def test_a_column_named_like_a_term_is_refused(formula):
    with pytest.raises(FormulaError, match="rename the column"):
        specified(formula, lambda _: False)


def names(count, operator="+", prefix="x"):
    return operator.join(f"{prefix}{number}" for number in range(count))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x" * 100_000, "limit is 100,000"),
        ("(" * 101 + "x" + ")" * 101, "100 deep"),
        ("log(" * 101 + "x" + ")" * 101, "100 deep"),
        ("I(" + "-" * 5000 + "x)", "100 deep"),
        ("I(" + "x**" * 5000 + "x)", "100 deep"),
        (names(60, "*"), "100,000"),
        (f"({names(5000)})**9", "100,000"),
        (f"({names(400)}):({names(400, prefix='z')})", "100,000"),
        (f"mvsw({names(60, ',')})", "100,000"),
        (f"csw({names(5000, ',')})", "100,000"),
        ("+".join(["sw(a, b)"] * 60), "100,000"),
        (names(60, ":", "c"), "100,000"),
        (names(5000, "/"), "100,000"),
        (f"{'z' * 50_000}:({names(5000)})", "characters in all"),
        (f"{'z' * 50_000} + mvsw({names(13, ',')})", "characters in all"),
    ],
    ids=lambda value: value[:16],
)
def test_limits(right, message):
    with pytest.raises(FormulaError, match=message):
        specified("y ~ " + right, lambda name: name.startswith("c"))


def test_many_outcomes_cannot_each_repeat_a_long_term():
    with pytest.raises(FormulaError, match="characters in all"):
        parse(f"{names(1000, prefix='y')} ~ {'z' * 50_000}")


def test_large_formulas_within_the_limits_work():
    assert len(specified("y ~ " + names(15_000), lambda _: False)["regressors"]) == 15_000
    assert parse("y ~ " + "(z+z*z:" * 100 + "x" + ")" * 100)[0].columns == ("y", "z", "x")
    assert evaluate("I(" + "x+x*(" * 99 + "x" + ")" * 100, x=[1]) == [100]
    assert evaluate("I(" + "+".join(["x"] * 10_000) + ")", x=[1]) == [10_000]


TERMS = ["x1", "x2", "x1:x2", "I(a - b)", "I(age ** 2)", "t::-1", "t::-10", "net pay", "1"]


@pytest.mark.parametrize(
    ("text", "weights", "value"),
    [
        ("x1 = 2*x2 + 1", {"x1": 1, "x2": -2}, 1),
        ("x1:x2", {"x1:x2": 1}, 0),
        ("-(x1 + x2)/2 == -1e-1", {"x1": -0.5, "x2": -0.5}, -0.1),
        ("t::-1-t::-10=I(a - b)", {"t::-1": 1, "t::-10": -1, "I(a - b)": -1}, 0),
        ("I(age**2)*3 + net pay = `1`", {"I(age ** 2)": 3, "net pay": 1, "1": -1}, 0),
        ("f[T.A-1] = f[T.B c] + Intercept", {"f[T.A-1]": 1, "f[T.B c]": -1, "Intercept": -1}, 0),
    ],
)
def test_restrictions(text, weights, value):
    assert parse_restriction(text, TERMS) == (weights, value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1*x2 = 0", "linear"),
        ("1/x1 = 0", "linear"),
        ("x1/0", "zero"),
        ("x1 = x1", "no term"),
        ("x12 = 0", "nearest are 'x"),
        ("x1 = x2 = 0", "one linear equation"),
        ("x1 =", "expected a term"),
        ("x1 = 1e999", "too large"),
        ("(" * 500 + "x1", "100 deep"),
    ],
    ids=lambda value: value[:16],
)
def test_bad_restrictions(text, message):
    with pytest.raises(FormulaError, match=message):
        parse_restriction(text, TERMS)


def test_levels_that_differ_only_in_spaces_are_told_apart():
    terms = ["C(g)[T.a b]", "C(g)[T.ab]"]
    for term in terms:
        assert parse_restriction(term, terms) == ({term: 1}, 0)
