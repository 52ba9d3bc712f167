"""Levels keep their identity, their order and their type, from the data to the tables and back."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from same_fit import assert_same_fit, untidy_panel

import fextx

DAYS = [dt.date(1969, 12, 31), dt.date(2020, 2, 29), dt.date(2021, 1, 1)]
MOMENTS = [dt.datetime(2020, 1, 1, hour, 30) for hour in (1, 2, 3)]


def grouped(labels):
    """Four rows for each label, whose mean outcome is ten times the label's position."""
    position = np.tile(np.arange(len(labels)), 4)
    noise = np.repeat([-2.0, -1.0, 1.0, 2.0], len(labels))
    return pl.DataFrame({"y": 10 * position + noise, "g": pl.Series(labels).gather(position)})


@pytest.mark.parametrize(
    "labels",
    [
        pl.Series([-7, -1, 4_000_000_000]),
        pl.Series([2**53, 2**53 + 1, 2**63 - 1]),
        pl.Series([0, 2**63, 2**64 - 1], dtype=pl.UInt64),
        pl.Series([-3, 0, 5], dtype=pl.Int8),
        pl.Series([2**53, 2**53 + 1, 2**62], dtype=pl.Int128),
        pl.Series([Decimal(2**53), Decimal(2**53 + 1)]),
        pl.Series([Decimal("0.07"), Decimal("0.29"), Decimal("1234567.89")]),
        pl.Series([0.1, 0.7], dtype=pl.Float32),
        pl.Series([False, True]),
        pl.Series(["007", "07", "7"]),
        pl.Series(["", "NA", "Z", "nan", "é"]),
        pl.Series(["a", "b"], dtype=pl.Categorical),
        pl.Series(["low", "high"], dtype=pl.Enum(["none", "low", "high"])),
        pl.Series(DAYS),
        pl.Series(MOMENTS).dt.cast_time_unit("ns"),
        pl.Series(MOMENTS).dt.replace_time_zone("Asia/Tokyo"),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_levels_come_back_exactly_and_join_to_the_data(labels, tmp_path):
    frame = grouped(labels)
    fit = fextx.feols("y ~ 1 | g", frame.reverse())
    fit.save(tmp_path / "fit")
    for each in (fit, fextx.load(tmp_path / "fit")):
        levels = each.fixef("g")
        assert levels["g"].dtype == labels.dtype
        assert levels["g"].to_list() == labels.to_list()
        np.testing.assert_allclose(levels["estimate"], 10 * np.arange(len(labels)), atol=1e-12)
        assert frame.join(levels, on="g").height == frame.height
    last = fextx.feols("y ~ 1 | g", frame, ref={"g": labels[-1]}).fixef("g")
    assert last["is_reference"].to_list() == [False] * (len(labels) - 1) + [True]


@pytest.mark.parametrize("make", [list, lambda ids: pl.Series(ids, dtype=pl.Int128)])
def test_ids_that_64_bits_would_merge_are_refused(make):
    with pytest.raises(fextx.DataError, match=r"'g'.*text"):
        fextx.feols("y ~ 1 | g", {"y": [1.0, 2, 3, 5], "g": make([2**70, 2**70 + 1] * 2)})


@pytest.mark.parametrize(
    ("fitted", "asked"),
    [
        (DAYS, pl.Series(DAYS).cast(pl.Datetime("ns"))),
        (DAYS, np.array(DAYS, dtype="datetime64[s]")),
        (DAYS, DAYS),
        (MOMENTS, pd.Series(MOMENTS).dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo")),
        (MOMENTS, pa.array(MOMENTS, pa.timestamp("s"))),
        ([0.0, 1.5, 2.0], [-0.0, 1.5, 2.0]),
        ([1, 2, 3], [1.0, 2.0, 3.0]),
        ([1.0, 2.0, 3.0], np.array([1, 2, 3], dtype=np.uint8)),
        (["a", "b", "c"], pd.Categorical(["a", "b", "c"], categories=["c", "x", "a", "b"])),
        (["a", "b", "c"], pl.Series(["a", "b", "c"], dtype=pl.Enum(["c", "b", "a"]))),
    ],
)
def test_labels_match_across_types(fitted, asked):
    fit = fextx.feols("y ~ 1 | g", grouped(fitted))
    np.testing.assert_allclose(fit.predict({"g": asked}), [0, 10, 20], atol=1e-12)


def test_zero_and_negative_zero_are_one_level():
    assert fextx.feols("y ~ 1 | g", grouped([0.0, -0.0, 1.0])).n_levels == {"g": 2}


@pytest.mark.parametrize("formula", ["y ~ 1 | g", "y ~ g"])
def test_an_unseen_or_missing_level_is_not_predicted(formula):
    fit = fextx.feols(formula, grouped(["a", "b"]))
    np.testing.assert_allclose(fit.predict({"g": ["b"]}), [10])
    np.testing.assert_allclose(fit.predict({"g": ["new", None, "b"]}), [np.nan, np.nan, 10])
    np.testing.assert_array_equal(fit.predict({"g": [None]}), [np.nan])
    assert fit.predict(grouped(["a"]).clear()).shape == (0,)


def test_a_bare_intercept_predicts_one_value_a_row():
    fit = fextx.feols("y ~ 1", grouped(["a", "b"]))
    np.testing.assert_allclose(fit.predict(pl.DataFrame({"other": [1, 2, 3]})), [5, 5, 5])


@pytest.mark.parametrize(
    ("first", "second"),
    [([1, 11], [11, 1]), (["a_b", "a"], ["c", "b_c"]), (["a^", "a"], ["", "^"])],
)
def test_pairs_that_would_spell_alike_are_distinct(first, second):
    frame = grouped(first).with_columns(h=grouped(second)["g"])
    levels = fextx.feols("y ~ 1 | g^h", frame).fixef("g:h")
    assert set(levels.select("g", "h").rows()) == set(zip(first, second, strict=True))


@pytest.mark.parametrize(
    ("column", "order"),
    [
        (pd.Categorical(["z", "a"] * 3, categories=["z", "a"], ordered=True), ["z", "a"]),
        (pd.Categorical(["z", "a"] * 3, categories=["z", "a"]), ["a", "z"]),
        (pd.Categorical([10, 9] * 3), ["9", "10"]),
        (pa.DictionaryArray.from_arrays([0, 1] * 3, ["z", "a"], ordered=True), ["z", "a"]),
        (pd.cut([7, 15] * 3, [5, 10, 20]), ["(5, 10]", "(10, 20]"]),
        (pd.PeriodIndex(["2021Q1", "2020Q4"] * 3, freq="Q"), ["2020Q4", "2021Q1"]),
    ],
)
def test_levels_are_in_declared_order_or_else_by_value(column, order):
    data = {"y": np.arange(6.0), "g": column}
    assert fextx.feols("y ~ 1 | g", data).fixef()["level"].to_list() == order
    assert list(fextx.feols("y ~ g", data).coef()) == ["Intercept", f"g[T.{order[1]}]"]


def test_a_continuous_effect_is_an_error_that_says_so():
    with pytest.raises(fextx.DataError, match="one row"):
        fextx.feols("y ~ x | z", untidy_panel(300))


@pytest.mark.parametrize("name", ["net pay", "a|b", "größe", "class", "^a.*$", "*"])
@pytest.mark.parametrize("role", ["y", "x", "sex", "firm", "w", "region"])
def test_any_name_works_in_any_role(name, role):
    def fit(data, names):
        return fextx.ols(
            data,
            y=names["y"],
            x=[names["x"], names["sex"]],
            fe=[names["firm"]],
            weights=names["w"],
            vcov={"CRV1": f"`{names['region']}`" if "^" in name else names["region"]},
        )

    frame = untidy_panel(300)
    plain = {column: column for column in frame.columns}
    expected = fit(frame, plain)
    renamed = pl.DataFrame({name if each.name == role else each.name: each for each in frame})
    for data in (renamed, renamed.lazy()):
        ours = fit(data, {**plain, role: name})
        assert list(ours.se().values()) == pytest.approx(list(expected.se().values()), rel=1e-9)
        assert list(ours.coef()) == [
            term.replace(role, name, 1) if term.startswith(role) else term
            for term in expected.coef()
        ]
        assert ours.fixef(ours.spec.effects[0]).columns[1] == (name if role == "firm" else "firm")


def test_an_effect_may_share_a_name_with_a_column_of_the_table():
    levels = fextx.feols("y ~ 1 | n", grouped(["a", "b"]).rename({"g": "n"})).fixef("n")
    assert levels.select("n", "n_fixef").rows() == [("a", 4), ("b", 4)]


@pytest.mark.parametrize(
    ("formula", "options", "nearest"),
    [
        ("y ~ x | frim", {}, "firm"),
        ("y ~ x | firm", {"weights": "W"}, "'w'"),
        ("y ~ x | firm", {"vcov": {"CRV1": "regoin"}}, "region"),
        ("y ~ x | firm", {"ref": {"firm": "f011"}}, "f01"),
        ("y ~ x | firm", {"ref": {"frim": "f01"}}, "firm"),
    ],
)
def test_a_misspelling_lists_the_nearest_names(formula, options, nearest):
    for data in (untidy_panel(300), untidy_panel(300).lazy()):
        with pytest.raises(fextx.FextxError, match=nearest):
            fextx.feols(formula, data, **options)


def test_a_shuffled_index_with_repeats_changes_nothing():
    frame = untidy_panel(600)
    shuffled = frame.to_pandas().set_index(np.random.default_rng(0).integers(0, 50, 600))
    expected = fextx.feols("y ~ x | firm", frame)
    for stream in (False, True):
        fit = fextx.feols("y ~ x | firm", shuffled, stream=stream)
        assert_same_fit(fit, expected)
        np.testing.assert_allclose(fit.resid(), expected.resid(), atol=1e-10)


@pytest.mark.parametrize("formula", ["y ~ 1 | g", "y ~ g", "y ~ I(g == '10') + I(g == '11')"])
def test_text_ids_that_look_like_numbers_in_a_new_file_still_match(formula, tmp_path):
    fextx.feols(formula, grouped(["007", "10", "11"])).save(tmp_path / "fit")
    (tmp_path / "new.csv").write_text("g,other\n10,1\n11,2\n")
    np.testing.assert_allclose(fextx.load(tmp_path / "fit").predict(tmp_path / "new.csv"), [10, 20])
