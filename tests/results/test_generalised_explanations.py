"""A generalised fit says what its numbers leave out, and why some are missing."""

import warnings
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest

import fextx
from fextx import FextxWarning, _memory

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")


@pytest.fixture(scope="module")
def data():
    """Unit 0 has no events, and neither has a row that is `banned`."""
    rng = np.random.default_rng(0)
    unit, year = np.indices((30, 10)).reshape(2, -1)
    x, size = rng.normal(size=300), rng.uniform(1, 12, 300)
    banned = (unit == 5) & (year < 3)
    y = rng.poisson(size * np.exp(0.3 * x + np.sin(unit))) * (unit > 0) * ~banned
    return pl.DataFrame(dict(y=y, x=x, size=size, unit=unit, year=year, banned=1 * banned))


@contextmanager
def silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def words(shown):
    return " ".join(str(shown).split())


@pytest.mark.parametrize("fit", [fextx.feols, fextx.fepois])
@pytest.mark.parametrize("cluster", ["unit", "state", "unit + year"])
def test_an_interval_that_lacks_its_level_s_noise(data, fit, cluster):
    data = data.filter(pl.col("unit") > 0).with_columns(state=pl.col("unit") // 2)
    nested = fit("y ~ x | unit", data, cluster=cluster)
    with pytest.warns(FextxWarning, match="a level that lies in one cluster.*'hetero'"):
        narrow = nested.predict_interval(data.head(7))["std_error"].drop_nans().mean()
    with pytest.warns(FextxWarning, match="predictions have a level .* one cluster"):
        nested.predict_interval()
    with pytest.warns(FextxWarning, match="in one cluster.*'hetero'"):
        nested.fixef(se=True)
    others = [nested.with_vcov(vcov) for vcov in ("iid", "hetero", {"CRV1": "year"})]
    with silence():
        for other in others:
            assert other.predict_interval(data.head(7))["std_error"].mean() > narrow


def test_a_question_about_a_level_in_one_cluster(data):
    fit = fextx.fepois("y ~ x | unit + year", data, cluster="unit")
    for ask in (fit.contrast, fit.wald_test):
        with pytest.warns(FextxWarning, match=r"unit\[T.2\] lies in one cluster"):
            ask("unit[T.2] - unit[T.3]")
        with silence():
            ask("year[T.2] - x")


def test_a_robust_interval_for_a_level_of_one_row(data):
    fit = fextx.feols("y ~ x | unit", data[9:], "hetero", fixef_rm="none")
    with pytest.warns(FextxWarning, match="2 predictions have a level .* one row"):
        fit.predict_interval(data[[0, 1, 50]])


@pytest.mark.parametrize("family", ["poisson", "negbin", "gamma"])
@pytest.mark.parametrize("scale", [1, 5, 40, 1e5])
def test_an_exposure_given_as_the_offset(data, family, scale):
    data = data.with_columns(people=scale * pl.col("size"), y=pl.col("y") + (family == "gamma"))
    try:
        said = " ".join(fextx.feglm("y ~ x | unit", data, family, offset="people").warnings)
    except fextx.SolverError as error:
        said = str(error)
    assert "looks like an exposure" in said and "log(people)" in said


@pytest.mark.parametrize("offset", ["log(size)", "log(1e9 * size)", "log(size / 100)", "abs(x)"])
def test_a_logarithm_is_not_taken_for_one(data, offset):
    assert not fextx.fepois("y ~ x | unit", data, offset=offset).warnings


def test_a_stream_doubts_the_same_offset(data, monkeypatch):
    expected = fextx.fepois("y ~ x | unit", data, offset="size").warnings
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 111)
    fit = fextx.fepois("y ~ x | unit", data.lazy(), offset="size", stream=True)
    assert fit.warnings == expected != []


def test_summaries_and_tables_name_the_offset(data):
    fits = [fextx.fepois("y ~ x | unit", data, offset=own) for own in (None, "log(size)")]
    assert ["credits the offset" in words(fit) for fit in fits] == [False, True]
    assert "In (2) the offset is log(size), and counts towards" in words(fextx.etable(fits))


def test_a_separated_regressor_is_not_called_collinear(data, tmp_path):
    fit = fextx.fepois("y ~ x + banned + I(2 * x) | unit", data)
    fit.save(tmp_path / "fit")
    for own in (fit, fextx.load(tmp_path / "fit")):
        assert own.separated_terms == ["banned"]
        assert "dropped as collinear: I(2 * x)" in own.warnings
        assert "I(2 * x) (collinear); banned (separated)" in words(own)
        assert "drops 3 rows, which leaves no estimate for banned" in words(fextx.etable(own))
        for ask in (lambda f: f.wald_test("banned = 0"), lambda f: f.contrast({"banned": 1})):
            with pytest.raises(fextx.FextxError, match="dropped as separated"):
                ask(own)
    with pytest.warns(FextxWarning, match=r"3 that depend on .* as separated \(banned\)"):
        fextx.fepois("y ~ x + banned | unit", data).predict(data[50:60])


def test_average_effects_say_which_rows_they_average(data):
    fit = fextx.fepois("y ~ x + banned | unit", data[:-9])
    with pytest.warns(FextxWarning, match="over 290 rows: the 277 .* 13 .* zero. 1 singleton is"):
        effect = fit.average_effects("x")["estimate"].item()
    assert effect == pytest.approx(fit.coef()["x"] * np.nansum(fit.predict()) / 290)
    with silence():
        fextx.fepois("y ~ x | year", data).average_effects()


def test_a_prediction_that_is_missing_says_why(data):
    fit = fextx.fepois("y ~ x | unit", data, offset="log(size)")
    with pytest.warns(FextxWarning, match="2 with a level of unit .* fitted perfectly"):
        fit.predict(data[8:12])
    empty = data[20:23].with_columns(size=np.array([0.0, 0.0, 1.0]))
    for predict in (fit.predict, fit.predict_interval):
        with pytest.warns(FextxWarning, match=r"2 in which log\(size\) is infinite.*of zero"):
            predict(empty)
    with pytest.warns(FextxWarning, match=r"2 in which log\(size\) is infinite\.$"):
        fextx.feols("y ~ log(size)", data).predict(empty)


def test_levels_that_are_each_their_own_group():
    trade = fextx.simulate.gravity(6, 4)
    fit = fextx.feols("y ~ tariff | exporter^year + importer^year + pair", trade)
    assert "No two levels can be compared in" in words(fit)
    assert f"pair ({fit.n_levels['pair']})" not in words(fit)


@pytest.mark.parametrize(("low", "high"), [(1, 2), (-1, 1)])
def test_a_binary_outcome_in_other_codes(data, low, high):
    coded = data.with_columns(y=pl.when(pl.col("y") > 5).then(high).otherwise(low))
    with pytest.raises(fextx.DataError, match=rf"as in I\(y == {high}\)"):
        fextx.feglm("y ~ x", coded, "logit")
    assert fextx.feglm(f"I(y == {high}) ~ x", coded, "logit").coef()["x"] > 0


def test_information_criteria_equal_statsmodels(data):
    models = pytest.importorskip("statsmodels.formula.api")
    for family, model in [("poisson", models.poisson), ("negbin", models.negativebinomial)]:
        ours = fextx.feglm("y ~ x | year", data, family)
        theirs = model("y ~ x + C(year)", data.to_pandas()).fit(disp=0, maxiter=200)
        assert [ours.aic, ours.bic] == pytest.approx([theirs.aic, theirs.bic], rel=1e-8)
    table = fextx.etable(ours, "df", model_stats=["aic", "bic"])
    assert list(table.iloc[-2:, 0]) == [f"{ours.aic:.3f}", f"{ours.bic:.3f}"]
