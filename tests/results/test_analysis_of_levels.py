"""What the analysis of levels takes, gives and refuses."""

import datetime
import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_equal

import fextx

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    rows = 600
    pupil, teacher = rng.integers(80, size=rows), rng.integers(8, size=rows)
    pupil[-1] = 1000
    x = rng.normal(size=rows)
    y = x + teacher / 4 + rng.normal(size=rows)
    x[5] = np.nan
    day = [datetime.date(2020, 1, 1 + row % 3) for row in range(rows)]
    columns = {"y": y, "x": x, "pupil": pupil, "teacher": [f"t{code}" for code in teacher]}
    return pl.DataFrame({**columns, "day": day, "id": np.arange(rows), "w": 1.0 * (x != x[9])})


@pytest.fixture(scope="module")
def fit(data):
    return fextx.feols("y ~ x | pupil + teacher", data, weights="w")


@pytest.fixture(scope="module")
def apart(data):
    """Teachers t0 to t4, t5 and t6, and t7 have pupils of their own."""
    wing = (pl.col("teacher") > "t4").cast(int) + (pl.col("teacher") > "t6").cast(int)
    return fextx.feols(
        "y ~ x | pupil + teacher", data.with_columns(pupil=3 * pl.col("pupil") + wing)
    )


def test_only_a_level_that_is_alone_stays_a_reference(apart):
    table = apart.fixef("teacher", se=True, center="mean")
    assert table.filter("is_reference").select("teacher", "estimate", "std_error").rows() == [
        ("t7", 0, 0)
    ]
    assert_allclose(table.group_by("component").agg(pl.sum("estimate"))["estimate"], 0, atol=1e-12)


def test_the_default_is_not_disturbed_by_centred_errors(data):
    first, second = (fextx.feols("y ~ x | pupil + teacher", data, "HC1") for _ in range(2))
    first.fixef(se=True, center="mean")
    assert first.fixef(se=True).equals(second.fixef(se=True))
    assert (
        not first.with_vcov("iid")
        .fixef(se=True, center="mean")
        .equals(first.fixef(se=True, center="mean"))
    )


def test_the_covariance_of_chosen_levels_is_part_of_the_whole(data):
    fit = fextx.feols("y ~ x | teacher^day + pupil", data)
    table, chosen = fit.fixef("teacher^day"), [7, 0, 3, 7]
    expected = fit.level_covariance("teacher:day", center="mean")[np.ix_(chosen, chosen)]
    rows = table[chosen]
    for levels in (rows, rows.select("teacher", "day").rows(), fit.fixef()["level"][chosen]):
        assert_allclose(fit.level_covariance("teacher^day", levels, "mean"), expected, atol=1e-14)
    assert_allclose(
        np.diag(fit.level_covariance("pupil", np.array([2.0, 1.0]))),
        fit.fixef("pupil", se=True)["std_error"][[2, 1]] ** 2,
    )
    assert fit.level_covariance("pupil", []).shape == (0, 0)


@pytest.mark.parametrize("center", [None, "weighted"])
@pytest.mark.parametrize("stream", [False, True])
def test_rows_have_their_levels_estimates(data, tmp_path, center, stream):
    data.write_parquet(source := tmp_path / "rows.parquet", row_group_size=100)
    fit = fextx.feols("y ~ x | teacher + pupil", source, weights="w", stream=stream)
    used, effects = fit.used(), fit.row_effects(center=center)
    assert used.dtype == bool
    assert {5, 9, 599} <= set(np.flatnonzero(~used))
    assert_equal(used, ~np.isnan(fit.resid()))
    assert effects.columns == ["teacher", "pupil"]
    for name in effects.columns:
        by_level = dict(fit.fixef(name, center=center).select(name, "estimate").rows())
        expected = [
            by_level[level] if ok else np.nan for level, ok in zip(data[name], used, strict=True)
        ]
        assert_equal(effects[name].to_numpy(), expected)

    fit.write_predictions(
        out := tmp_path / "out.parquet", keep="pupil", effects=True, center=center, used=True
    )
    written = pl.read_parquet(out)
    assert written.columns[3:] == ["teacher_effect", "pupil_effect", "used"]
    assert_equal(written.select("teacher_effect", "pupil_effect").to_numpy(), effects.to_numpy())
    assert_equal(written["used"].to_numpy(), used)


def test_effects_and_slopes_add_up_to_the_prediction(fit, data):
    intercept = fit.tidy(levels=True)["estimate"][0]
    total = intercept + fit.coef()["x"] * data["x"] + fit.row_effects().sum_horizontal()
    assert_allclose(total, fit.predict())


def test_rows_that_a_generalised_model_fits_perfectly_are_not_used(data, tmp_path):
    counts = data.with_columns(y=(pl.col("teacher") != "t2") * (pl.col("id") % 3))
    fit = fextx.fepois("y ~ x | teacher", counts)
    assert_equal(fit.used(), ((data["teacher"] != "t2") & data["x"].is_not_nan()).to_numpy())
    fit.write_predictions(tmp_path / "out.parquet", effects=True, used=True)
    written = pl.read_parquet(tmp_path / "out.parquet")
    assert_equal(written["used"].to_numpy(), fit.used())
    assert_equal(written["teacher_effect"].to_numpy(), fit.row_effects()["teacher"].to_numpy())


def test_new_rows_get_their_effects_from_a_saved_fit(fit, data, tmp_path):
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.fixef(center="weighted").equals(fit.fixef(center="weighted"))
    new = data.head(3).with_columns(teacher=pl.Series(["t1", "unseen", "t2"]))
    loaded.write_predictions(tmp_path / "new.parquet", new, effects=True)
    estimates = fit.fixef("teacher")["estimate"]
    written = pl.read_parquet(tmp_path / "new.parquet")["teacher_effect"]
    assert_equal(written.to_numpy(), [estimates[1], np.nan, estimates[2]])


def test_tables_keep_the_effects_own_columns(data):
    fit = fextx.feols("y ~ x | rank^shrunk", data.rename({"teacher": "rank", "day": "shrunk"}))
    own = fit.fixef("rank^shrunk").select("rank", "shrunk")
    ranks, levels = fit.ranks("rank^shrunk"), fit.shrink("rank^shrunk").levels
    assert ranks.columns[2:] == ["rank_fixef", "rank_low", "rank_high"]
    assert levels.columns[2:6] == ["n", "estimate", "std_error", "shrunk_fixef"]
    assert ranks[:, :2].equals(own)
    assert levels[:, :2].equals(own)


def test_levels_without_signal_are_shrunk_to_zero():
    fit = fextx.feols("y ~ 1 | g", {"y": [0.0, 2.0, 0.1, 2.1], "g": list("aabb")})
    with pytest.warns(fextx.FextxWarning, match="vary no more than their errors"):
        found = fit.shrink("g")
    assert found.variance == pytest.approx(0.005 - 1)
    assert_equal(found.levels[:, 4:7].to_numpy(), [[0, np.nan, 0]] * 2)
    assert len(found.warnings) == 1


def test_components_are_shrunk_apart_and_ranked_one_at_a_time(apart):
    with pytest.warns(fextx.FextxWarning, match="3 components"):
        levels = apart.shrink("teacher").levels
    assert_equal(levels[7, 4:7].to_numpy(), [[0, np.nan, np.nan]])
    with pytest.raises(fextx.DataError, match=r"rank across components.*component=0 has the most"):
        apart.ranks("teacher")
    assert apart.ranks("teacher", component=0)["teacher"].to_list() == [f"t{j}" for j in range(5)]
    for component in (levels["component"][7], 99):
        with pytest.raises(fextx.FormulaError, match="fewer than two levels"):
            apart.ranks("teacher", component=component)


def test_plain_robust_errors_at_small_levels_are_doubted(fit):
    for question in (fextx.Fit.shrink, fextx.Fit.ranks):
        with pytest.warns(fextx.FextxWarning, match="HC1 errors are too small"):
            question(fit.with_vcov("HC1"), "pupil")


def test_only_the_level_beyond_a_bridge_is_noted_whatever_the_reference(data):
    bridge = data.head(5).with_columns(
        pupil=pl.Series([2000, 2000, 2001, 2001, 2001]), teacher=pl.Series(["a"] * 4 + ["t1"])
    )
    fit = fextx.feols("y ~ 1 | pupil + teacher", pl.concat([data, bridge]), "HC2")
    table = fit.fixef("teacher", se=True, center="mean")
    assert table.drop_nulls("note").select("teacher", "note").rows() == [("a", "leverage one")]
    with pytest.raises(fextx.DataError, match='1 of 9 levels: "a" is tied'):
        fit.shrink("teacher")
    with pytest.warns(fextx.FextxWarning, match="1 of these levels has"):
        fit.level_covariance("teacher", ["a", "t1"], "mean")


def test_ranks_follow_the_seed_and_not_the_threads(data):
    spread = data.with_columns(pl.col("y") + pl.col("pupil") / 8)
    fits = [fextx.feols("y ~ x | pupil", spread, threads=threads) for threads in (1, 3)]
    first, second = (fit.ranks("pupil", 0.5, seed=1) for fit in fits)
    assert first.equals(second)
    assert not first.equals(fits[0].ranks("pupil", 0.5, seed=2))


@pytest.mark.parametrize("question", [fextx.Fit.shrink, fextx.Fit.ranks])
def test_questions_without_an_answer_say_why(fit, data, question):
    def fitted(formula, frame=data, *vcov, **options):
        return fextx.feols(formula, frame, *vcov, **options)

    rng = np.random.default_rng(0)
    many = {
        "y": rng.normal(size=15_003) + np.arange(15_003) // 3,
        "teacher": np.arange(15_003) // 3,
    }
    nested = data.with_columns(room=pl.col("teacher") + pl.col("day").cast(str))
    for model, error, message in [
        (fit.with_vcov({"CRV1": "teacher"}), fextx.DataError, "lies in one cluster"),
        (fit.with_vcov({"CRV1": "day"}), fextx.DataError, "3 clusters of .day. are too few"),
        (fit.with_vcov({"CRV3": "day"}), fextx.FormulaError, "no form for levels"),
        (fit.with_vcov("none"), fextx.FormulaError, "no standard errors"),
        (fitted("y ~ x | room + teacher", nested), fextx.DataError, "no two levels"),
        (fitted("y ~ 1 | teacher", data.with_columns(y=1.0)), fextx.DataError, "has none"),
        (fitted("y ~ 1 | teacher", many, "HC2"), fextx.FormulaError, "at most 5000 levels"),
        (fitted("y ~ x | pupil"), fextx.FormulaError, "no effect 'teacher'"),
        (pickle.loads(pickle.dumps(fit)), fextx.DataError, "saved fit has no rows"),
    ]:
        with pytest.raises(error, match=message):
            question(model, "teacher")


def test_bad_arguments_are_named(fit, data, tmp_path):
    out = tmp_path / "out.parquet"
    for call, message in [
        (lambda: fit.fixef(center="median"), "center must be one of"),
        (lambda: fit.row_effects(center=True), "center must be one of"),
        (lambda: fit.level_covariance("teacher", "t1"), "must be a list"),
        (lambda: fit.level_covariance("teacher", [None]), "None is not a level"),
        (lambda: fit.level_covariance("teacher", ["t9"]), "no teacher level .t9.; the nearest"),
        (lambda: fit.level_covariance("teacher", data[["y"]]), "needs the columns"),
        (lambda: fit.shrink("teacher", tolerance=2), "tolerance must lie"),
        (lambda: fit.ranks("teacher", alpha=0), "alpha must lie"),
        (lambda: fit.ranks("teacher", alpha=1e-300), "larger alpha"),
        (lambda: fit.ranks("teacher", seed=-1), "seed must be"),
        (lambda: fit.ranks("teacher", component="0"), "component must be"),
        (lambda: fextx.feols("y ~ x", data).row_effects(), "no fixed effects"),
        (lambda: fit.write_predictions(out, data, used=True), "own rows"),
        (lambda: fit.write_predictions(out, center="mean"), "effects=True"),
        (lambda: fit.write_predictions(out, keep="used", used=True), "has one of that name"),
    ]:
        with pytest.raises(fextx.FextxError, match=message):
            call()


def test_joint_shrinkage_says_that_a_clustered_covariance_is_noisy(data):
    fit = fextx.feols("y ~ x | teacher", data, {"CRV1": "pupil"})
    with pytest.warns(fextx.FextxWarning, match="level by level"):
        assert len(fit.shrink("teacher").warnings) == 1
    assert not fit.shrink("teacher", joint=False).warnings
