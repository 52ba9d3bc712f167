"""subset, split and cluster: each fit equals that of the rows filtered beforehand."""

import pickle

import numpy as np
import polars as pl
import pyreadstat
import pytest

import fextx
from fextx import DataError, FextxWarning, FormulaError

MODEL = "y ~ x + i(year, ref=2002) | firm"


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(18), 600

    def gaps(values):
        return pl.Series(values).scatter(np.sort(rng.choice(n, 25, replace=False)), None)

    return pl.DataFrame(
        {
            "y": gaps(rng.poisson(3, n).astype(float)),
            "x": rng.normal(size=n),
            "age": gaps(rng.integers(18, 65, n)),
            "sex": gaps(rng.choice(["F", "M"], n)),
            "firm": gaps(rng.integers(0, 60, n)),
            "year": rng.integers(2000, 2005, n),
            "state": rng.integers(0, 12, n),
            "w": rng.uniform(0.5, 2, n),
        }
    )


def assert_same(fit, expected):
    assert fit.nobs == expected.nobs
    assert fit.coef() == pytest.approx(expected.coef(), rel=1e-8)
    assert fit.se() == pytest.approx(expected.se(), rel=1e-8)
    for name in ("missing", "incomplete", "singletons", "zero_weight"):
        assert getattr(fit.sample, name) == getattr(expected.sample, name)


CONDITIONS = {
    "age >= 25 & sex == 'F'": (pl.col("age") >= 25) & (pl.col("sex") == "F"),
    # A row with one side true stays, though the other is missing.
    "age < 40 | ~(sex == 'M')": (pl.col("age") < 40) | (pl.col("sex") != "M"),
    "~(age > 50 & sex in ['F'])": ~((pl.col("age") > 50) & (pl.col("sex") == "F")),
    "year in [2001, 2002, 2004]": pl.col("year").is_in([2001, 2002, 2004]),
}


@pytest.mark.parametrize("text", CONDITIONS)
def test_a_subset_is_the_filtered_data(rows, text):
    condition = CONDITIONS[text]
    expected = fextx.feols(MODEL, rows.filter(condition), {"CRV1": "state"}, weights="w")
    chosen = rows.select(condition.fill_null(False)).to_series().to_numpy()
    for subset in (text, condition):
        fit = fextx.feols(MODEL, rows, cluster="state", weights="w", subset=subset)
        assert_same(fit, expected)
        assert (fit.sample.rows, fit.sample.excluded) == (len(rows), (~chosen).sum())
        assert np.isnan(fit.resid()[~chosen]).all() and not fit.used()[~chosen].any()
        np.testing.assert_allclose(fit.resid()[chosen], expected.resid(), atol=1e-10)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("estimator", [fextx.feols, fextx.fepois])
def test_a_subset_of_a_file(rows, tmp_path, estimator, stream):
    for place, part in enumerate(rows.sort("age").iter_slices(150)):
        part.write_csv(tmp_path / f"{place}.csv")
    is_large = pl.len().over("firm") > 9
    for subset, condition in (("age > 40", pl.col("age") > 40), (is_large, is_large)):
        fit = estimator(MODEL, tmp_path / "*.csv", subset=subset, stream=stream)
        expected = estimator(MODEL, rows.filter(condition))
        assert_same(fit, expected)
        assert_same(fit.with_vcov({"CRV1": "state"}), expected.with_vcov({"CRV1": "state"}))


@pytest.mark.filterwarnings("ignore:Some predictions")
def test_a_subset_on_a_labelled_columns_codes_leaves_it_categorical(rows, tmp_path):
    labels = {"year": {year: f"wave {year}" for year in range(2000, 2005)}}
    pyreadstat.write_dta(rows["y", "year"], tmp_path / "a.dta", variable_value_labels=labels)
    fit = fextx.feols("y ~ year", tmp_path / "a.dta", subset="year != 2001")
    expected = fextx.feols("y ~ C(year)", rows.filter(pl.col("year") != 2001))
    assert list(fit.se().values()) == pytest.approx(list(expected.se().values()), rel=1e-8)
    np.testing.assert_allclose(
        fit.predict(tmp_path / "a.dta")[fit.used()], expected.predict()[expected.used()]
    )


def test_what_is_wrong_outside_the_subset_does_not_matter(rows):
    is_old = pl.col("year") == 2000
    spoilt = rows.with_columns(
        w=pl.when(is_old).then(-1.0).otherwise("w"),
        y=pl.when(is_old).then(-5.0).otherwise("y"),
        x=pl.when(is_old).then(np.inf).otherwise("x"),
        recent=~is_old,
    )
    fit = fextx.fepois(MODEL, spoilt, weights="w", subset="recent")
    assert_same(fit, fextx.fepois(MODEL, rows.filter(~is_old), weights="w"))
    assert not fit.warnings


@pytest.mark.parametrize("stream", [False, True])
def test_a_split_fits_each_sample_within_the_subset(rows, stream):
    fits = fextx.feols("y ~ csw(x, w) | firm", rows, fsplit="sex", subset="age > 22", stream=stream)
    assert [fit.spec.sample for fit in fits] == [None, None, "F", "F", "M", "M"]
    assert fits.tidy()["sample"].to_list() == [None] * 3 + ["F"] * 3 + ["M"] * 3
    for fit in fits:
        own = rows.filter(pl.col("age") > 22)
        own = own if fit.spec.sample is None else own.filter(sex=fit.spec.sample)
        assert_same(fit, fextx.feols(fit.spec.formula, own))
    assert "sex = M" in str(fits[-1]) and "age > 22" in str(fits[-1])


def test_samples_come_in_their_columns_order_from_every_way_of_fitting(rows):
    ordered = rows.with_columns(pl.col("sex").cast(pl.Enum(["M", "F"])))
    assert [fit.spec.sample for fit in fextx.ols(ordered, y="y", x="x", split="sex")] == ["M", "F"]
    fits = fextx.fepois("y ~ x", rows, split="cut(age, [0, 30, 100])")
    assert [fit.spec.sample for fit in fits] == ["(0, 30]", "(30, 100]"]
    assert_same(fits[1], fextx.fepois("y ~ x", rows.filter(pl.col("age") > 30)))
    [only] = fextx.feols("y ~ x", rows, split="year", subset="year == 2001")
    assert only.spec.sample == "2001"


def test_a_sample_without_a_fit_is_named(rows):
    rows = rows.with_columns(y=pl.when(pl.col("year") != 2001).then("y"))
    with pytest.warns(FextxWarning, match='year = 2001 has no fit: .*"y" is missing'):
        fits = fextx.feols("y ~ x", rows, split="year")
    assert [fit.spec.sample for fit in fits] == ["2000", "2002", "2003", "2004"]
    with pytest.raises(DataError, match="year = 2001 has no fit"):
        fextx.feols("y ~ x", rows, split="year", subset="year == 2001")


@pytest.mark.parametrize("subset", ["age > 22", pl.col("age") > 22], ids=["text", "polars"])
def test_a_saved_sample_knows_its_rows_and_predicts_any(rows, tmp_path, subset):
    fit = fextx.feols("y ~ x | state", rows, subset=subset, split="year >= 2002")[1]
    fit.save(tmp_path / "fit")
    for copy in (fextx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert (copy.spec, copy.sample, str(copy)) == (fit.spec, fit.sample, str(fit))
        predicted = copy.predict(rows["x", "state"])
        assert np.isfinite(predicted).all()
        np.testing.assert_allclose(predicted[fit.used()], fit.predict()[fit.used()])
    assert fit.spec.sample == "True"


def test_cluster_is_short_for_vcov(rows):
    for options, vcov in [
        ({"cluster": ["state", "year"]}, {"CRV1": "state+year"}),
        ({"cluster": "state", "vcov": "CRV3"}, {"CRV3": "state"}),
    ]:
        assert fextx.feols("y ~ x", rows, **options).se() == fextx.feols("y ~ x", rows, vcov).se()


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"subset": "sex = 'F'"}, FormulaError, "compare with =="),
        ({"subset": "age > 3 and x > 1"}, FormulaError, "write & for 'and'"),
        ({"subset": "age > 3 && x > 1"}, FormulaError, "write & once"),
        ({"subset": "state %in% c(1, 2)"}, FormulaError, r"state in \["),
        ({"subset": "age + 1"}, FormulaError, "true or false"),
        ({"subset": "age"}, DataError, "true or false"),
        ({"subset": pl.col("age") + 1}, DataError, "true or false"),
        ({"subset": "scale(x) > 0"}, FormulaError, "learned from the subset"),
        ({"subset": "__import__('os')"}, FormulaError, "not supported"),
        ({"subset": [True]}, FormulaError, "not a list"),
        ({"subset": "sex == 'f'"}, DataError, "subset leaves out 600.*Did you mean 'F'"),
        ({"subset": "agee > 3"}, DataError, "Did you mean 'age'"),
        ({"split": "w"}, DataError, "600 values in 600 rows"),
        ({"split": "sex", "fsplit": "sex"}, FormulaError, "not both"),
        ({"cluster": "state", "vcov": "hetero"}, FormulaError, "Give one"),
        ({"cluster": 3}, FormulaError, "must name a column"),
    ],
)
def test_bad_options_name_their_cause(rows, options, kind, message):
    with pytest.raises(kind, match=message):
        fextx.feols("y ~ x", rows, **options)
