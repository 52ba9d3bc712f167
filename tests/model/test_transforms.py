"""poly, bs, scale, cut and the options of i(), against formulaic and columns made by hand."""

import json
import pickle
import re
import zipfile

import formulaic
import numpy as np
import pandas as pd
import pytest

import fextx
from fextx import DataError, FextxWarning, FormulaError
from fextx._model.formula import parse


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(7), 400
    rows = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.lognormal(size=n),
            "year": rng.integers(1990, 2020, n),
            "since": rng.choice([-1000, *range(-6, 6)], n),
            "job": rng.choice(["a", "b", "c", "d"], n),
            "firm": rng.integers(0, 10, n),
        }
    )
    return rows.assign(y=rng.poisson(np.exp(1 + np.sin(rows.x) / 2)))


def assert_same(fit, expected):
    assert fit.nobs == expected.nobs
    np.testing.assert_allclose(fit.tidy().drop("term"), expected.tidy().drop("term"), rtol=1e-8)


@pytest.mark.parametrize(
    "right",
    [
        "poly(x, 3) + scale(z)",
        "poly(year, degree=5) + poly(x, 2, raw=True)",
        "bs(x, df=6) + bs(year, 7)",
        "bs(z, knots=[0.5, 2], degree=1) + bs(x)",
        "poly(log(z), 2)*scale(x) + poly(scale(year), 2):bs(x, 3)",
    ],
)
@pytest.mark.parametrize("stream", [False, True])
def test_bases_are_formulaics_in_the_fit_and_in_new_rows(rows, tmp_path, right, stream):
    matrix = formulaic.model_matrix(right, rows)
    slopes = np.linalg.lstsq(matrix, rows.y, rcond=None)[0]
    for part in range(3):
        rows[part::3].to_parquet(tmp_path / f"{part}.parquet")
    fit = fextx.feols(f"y ~ {right}", tmp_path / "*.parquet", stream=stream)
    ours = fit.coef()
    assert len(ours) == len(slopes)
    if "raw" in right:  # formulaic counts those from zero
        np.testing.assert_allclose(list(ours.values()), slopes, rtol=1e-8)
    else:
        assert ours == pytest.approx(dict(zip(matrix.columns, slopes, strict=True)), rel=1e-8)
    fit.save(tmp_path / "fit")
    for own in (fit, fextx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(own.predict(rows[:3]), matrix[:3] @ slopes, rtol=1e-8)


def test_a_basis_is_learned_from_the_subset_without_its_gaps(rows):
    rows = rows.assign(**{name: rows[name].where(rows.index % 9 > 0) for name in "xz"})
    model = "y ~ bs(x, 5) + scale(I(x**4)) | firm[poly(log(z), 2)]"
    fit = fextx.fepois(model, rows, subset="year > 2000")
    assert_same(fit, fextx.fepois(model, rows[rows.year > 2000].dropna()))


def test_a_spline_warns_beyond_its_range(rows):
    fit = fextx.feols("y ~ bs(year, 3)", rows)
    with pytest.warns(FextxWarning, match="from 1990 to 2019"):
        predicted = fit.predict({"year": [1980, 2030]})
    cubic = fextx.feols("y ~ poly(year, 3)", rows).predict({"year": [1980, 2030]})
    np.testing.assert_allclose(predicted, cubic, rtol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ("", {}),
        (", right=False", {"right": False}),
        (
            ", labels=['z', 'y'], include_lowest=True",
            {"labels": ["z", "y"], "include_lowest": True},
        ),
    ],
)
def test_cut_is_that_of_pandas(rows, tmp_path, arguments, options):
    call = f"cut(year, [1992, 2000, 2015]{arguments})"
    rows = rows.assign(band=pd.cut(rows.year, [1992, 2000, 2015], **options))
    fit, expected = fextx.feols(f"y ~ x*{call}", rows), fextx.feols("y ~ x*band", rows)
    assert_same(fit, expected)
    assert [name.replace(call, "band") for name in fit.coef()] == list(expected.coef())
    assert fit.sample.missing == {call: rows.band.isna().sum()}
    fextx.feols(f"y ~ x | {call}", rows).save(tmp_path / "fit")
    loaded, expected = fextx.load(tmp_path / "fit"), fextx.feols("y ~ x | band", rows)
    np.testing.assert_allclose(loaded.predict(rows), expected.predict(), rtol=1e-8)
    assert loaded.fixef(call)[call].to_list() == expected.fixef()["level"].to_list()


@pytest.mark.parametrize(
    ("call", "columns"),
    [
        ("i(since, keep=0:1)", {"since::0": "since == 0", "since::1": "since == 1"}),
        (
            "i(since, [-1, -1000], bin={-2: -10:-2, 1: 1:inf})",
            {"since::-2": "-10 <= since <= -2", "since::0": "since == 0", "since::1": "since >= 1"},
        ),
        ("i(since, bin={0: -inf:-1, 1: 0:5})", {"since::1": "since >= 0"}),
        ("i(since, ref=-inf:3)", {"since::4": "since == 4", "since::5": "since == 5"}),
        (
            "i(since, x, -1, bin={-1: [-1000, -2], 'late': [4, 5, 6]}, keep=[-3:-1, 'late'])",
            {"since::-3:x": "(since == -3) * x", "since::late:x": "(since > 3) * x"},
        ),
        ("i(job, bin={'rest': ['a', 'c', 'd']})", {"job::b": "job == 'b'"}),
        (
            "i(job, firm, keep='b', bin2={0: 0:4, 5: 5:9}, ref2=0)",
            {"job::b:firm::5": "(job == 'b') & (firm > 4)"},
        ),
        (
            "i(job, C(x > 0), ['a', 'b', 'c'])",
            {
                "job::d:x > 0::0.0": "(job == 'd') & (x <= 0)",
                "job::d:x > 0::1.0": "(job == 'd') & (x > 0)",
            },
        ),
    ],
)
def test_indicators_equal_columns_made_by_hand(rows, tmp_path, call, columns):
    made = {f"v{at}": rows.eval(how).astype(float) for at, how in enumerate(columns.values())}
    expected = fextx.feols(f"y ~ {' + '.join(made)} | year", rows.assign(**made), "HC3")
    fit = fextx.feols(f"y ~ {call} | year", rows, "HC3")
    assert list(fit.coef()) == list(columns)
    assert_same(fit, expected)
    fit.save(tmp_path / "fit")
    loaded = fextx.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.predict(rows), expected.predict(), rtol=1e-8)
    assert loaded._state.model.regressors == fit._state.model.regressors


def test_levels_that_cannot_be_meant_are_pointed_out(rows):
    for call, kind, message in [
        ("i(since, ref=[-1, -99])", DataError, 'no since level "-99"'),
        ("i(since, ref=-1, bin={0: -1:0})", FormulaError, "now part of the bin 0"),
        ("i(since, bin={0: 0:2, 5: 2:5})", FormulaError, "level 2 .* is in two bins"),
        ("i(since, keep=50:60)", DataError, "none of the levels"),
        ("i(job, keep=1:2)", DataError, "does not hold numbers"),
        ("poly(I(x > 0), 2)", DataError, "at least 3 different values"),
        ("scale(I(x*0 + 0.1))", DataError, "at least 2 different values"),
        ("bs(log(-z), 4)", DataError, "no value to learn from"),
        ("bs(x, knots=[50])", DataError, "must lie within its values"),
    ]:
        with pytest.raises(kind, match=message):
            fextx.feols(f"y ~ {call}", rows)
    with pytest.warns(FextxWarning, match="'B', which no row holds. Did you mean 'b'"):
        fextx.feols("y ~ i(job, keep=['a', 'B'])", rows)


def test_average_effects_follow_the_bases_and_the_bins(rows):
    model = (
        "y ~ bs(x, 5)*scale(z) + poly(log(z), 2):x + i(since, 0, bin={0: -inf:0, 1: 1:9}) | firm"
    )
    fit = fextx.fepois(model, rows)
    effects = dict(fit.average_effects()["term", "estimate"].rows())
    assert list(effects) == ["x", "z", "since::1"]
    for name in ("x", "z"):
        with pytest.warns(FextxWarning) if name == "x" else np.errstate():
            up, down = (fit.predict(rows.assign(**{name: rows[name] + h})) for h in (1e-6, -1e-6))
        assert effects[name] == pytest.approx((up - down).mean() / 2e-6, rel=1e-6)
    after, before = (fit.predict(rows.assign(since=level)).mean() for level in (3, -2))
    assert effects["since::1"] == pytest.approx(after - before, rel=1e-8)
    # The same model in another basis has the same errors too.
    orthogonal, raw = (
        fextx.fepois(f"y ~ {right}", rows).average_effects().drop("term")
        for right in ("poly(x, 3)", "x + I(x**2) + I(x**3)")
    )
    np.testing.assert_allclose(orthogonal, raw, rtol=1e-8)


def test_a_term_is_found_as_it_was_typed(rows):
    typed = ["I(x^2)", "I(x>1 & z<2e0)", "poly(z,2)[2]", 'factor(job,ref="b")[T.a]']
    typed += ["year//10::200.0", "`net pay`"]
    model = (
        'y ~ I(x^2) + I(x>1 & z<2e0) + poly(z,2) + factor(job,ref="b") + i(year//10) + `net pay`'
    )
    rows = rows.assign(**{"net pay": rows.x**3})
    fit = fextx.feols(f"{model} | I(firm%4)", rows, ref={"I(firm%4)": 1})
    for name in typed:
        assert name in fit.coef()
        assert fit.contrast({name: 1}).estimate == pytest.approx(fit.coef()[name])
        assert fit.coef().get(name) / fit.se()[name] == pytest.approx(fit.tstat()[name])
        assert fit.wald_test(f"{name} = 0").p_value == pytest.approx(fit.pvalue()[name])
    assert len({fit.coef()[name] for name in typed}) == len(typed)
    assert fit.fixef("I(firm%4)")["is_reference"].to_list() == [False, True, False, False]
    assert "I(x^3)" not in fit.coef()
    with pytest.raises(KeyError):
        fit.coef()["I(x^3)"]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("L.x", "write l(x, 1), with panel="),
        ("F2.x", "write f(x, 2)"),
        ("LD.x", "write l(d(x), 1)"),
        ("D2.x", "write d(d(x))"),
        ("L(0/2).x", "write l(x, 0:2)"),
        ("i.job", "write C(job)"),
        ("ib2000.year", "write C(year, ref=2000)"),
        ("i(job, i.firm)", "write C(firm)"),
        ("c.x##c.x", "write x + I(x**2)"),
        ("job#c.x", "write C(job):x"),
        ("lag(x)", "write l(x, 1)"),
        ("dplyr::lag(x)", "a lag is l(x, 1)"),
        ("as.factor(job)", "write C(f)"),
        ("ns(x, 3)", "write bs(x, df)"),
        ("i(since, ref=c(-1, 0))", "square brackets"),
        ("i(since, bin=list(a=1:2))", "{new: [old, ...]}"),
    ],
)
def test_other_languages_spellings_are_answered_with_ours(rows, tmp_path, theirs, ours):
    rows[:5].to_csv(tmp_path / "rows.csv")
    for data in (rows, tmp_path / "rows.csv"):
        with pytest.raises(fextx.FextxError, match=re.escape(ours)):
            fextx.feols(f"y ~ {theirs}", data)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("poly(x, 40)", "from 1 to 12"),
        ("bs(x, 2)", "at least the degree"),
        ("bs(x, 5, knots=[1])", "not both"),
        ("cut(x, 3)", "square brackets"),
        ("cut(x, [3, 1, 5])", "must rise"),
        ("log(cut(x, [1, 2, 3]))", "gives categories"),
        ("log(poly(x, 2))", "only one column"),
        ("l(x, 0.5)", "whole periods"),
        ("l(x, 0:999999)", "1,000,000 steps"),
        ("d(" * 50 + "x" + ")" * 50, "1,000,000 steps"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_arguments(right, message):
    with pytest.raises(FormulaError, match=message):
        parse(f"y ~ {right}")


def test_each_steps_text_parses_to_its_model():
    formula = """y ~ csw(l(x, 0:1), poly(x, 2):g, i(t, factor(g), [1, 3:inf], bin2={'a': [1, 2]}))
        + cut(x, [-inf, 0, 1.5], right=False) + I(g in ['a', 2]) | f[bs(t, 3)]"""
    assert all(parse(model.text) == [model] for model in parse(formula))


@pytest.mark.parametrize(
    ("right", "options", "version"),
    [
        ("i(job, x, ref='a')", {"cluster": "firm"}, 1),
        ("i(job, x, 'a')", {}, 2),
        ("factor(job)", {}, 2),
        ("scale(x)", {}, 2),
        ("x", {"subset": "z > 0"}, 2),
    ],
)
def test_format_1_holds_only_what_its_readers_know(rows, tmp_path, right, options, version):
    fextx.feols(f"y ~ {right}", rows, **options).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == version
