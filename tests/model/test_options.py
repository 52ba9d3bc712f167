"""Options are checked before any data is read, and `ols` is `feols` by other means."""

import dataclasses

import numpy as np
import polars as pl
import pytest
from same_fit import assert_same_fit, assert_same_table, untidy_panel

import fextx

FRAME = untidy_panel(900)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"vcov": "robust"}, "vcov"),
        ({"vcov": ["firm"]}, "vcov"),
        ({"vcov": {"CRV4": "firm"}}, "CRV1"),
        ({"vcov": {"CRV1": "firm+"}}, "clusters"),
        ({"vcov": {"CRV1": None}}, "clusters"),
        ({"vcov": {"CRV3": "firm+year"}}, "one cluster"),
        ({"vcov": "NW"}, "time_id"),
        ({"vcov": "DK", "vcov_kwargs": {"time_id": "year", "lag": -1}}, "lag"),
        ({"vcov": "DK", "vcov_kwargs": {"time": "year"}}, "time_id"),
        ({"vcov_kwargs": {"lag": 1}}, "vcov_kwargs"),
        ({"weights": np.ones(3)}, "weights"),
        ({"weights_type": "pweights"}, "weights_type"),
        ({"ssc": {"adj": True}}, "ssc"),
        ({"ssc": {"k_fixef": "all"}}, "k_fixef"),
        ({"fixef_rm": True}, "fixef_rm"),
        ({"ref": "firm"}, "ref"),
        ({"ref": {"firm": float("nan")}}, "reference"),
        ({"solver": "lu"}, "solver"),
        ({"threads": 0}, "threads"),
        ({"threads": 1.5}, "threads"),
        ({"stream": "yes"}, "stream"),
        ({"progress": 2}, "progress"),
        ({"memory_limit": "lots"}, "memory_limit"),
        ({"memory_limit": -1}, "memory_limit"),
        ({"memory_limit": float("nan")}, "memory_limit"),
    ],
)
def test_a_bad_option_is_named_before_the_data_is_opened(options, named):
    with pytest.raises(fextx.FormulaError, match=named):
        fextx.feols("y ~ x | firm", "no such file.parquet", **options)


@pytest.mark.parametrize("data", [None, 3, np.ones((3, 3)), [{"y": 1}]])
def test_data_of_another_kind_is_refused(data):
    with pytest.raises(fextx.DataError, match="data must be"):
        fextx.feols("y ~ x", data)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.tidy(alpha=95),
        lambda fit: fit.fixef("year"),
        lambda fit: fit.effect_test("year"),
        lambda fit: fit.wald_test(),
        lambda fit: fit.contrast({}),
        lambda fit: fit.contrast({"x": float("inf")}),
        lambda fit: fit.with_vcov("HC9"),
        lambda fit: fit.write_predictions("unused", keep="residual"),
    ],
)
def test_a_bad_question_is_a_formula_error(ask):
    with pytest.raises(fextx.FormulaError):
        ask(fextx.feols("y ~ x | firm", FRAME))


@pytest.mark.parametrize(
    ("arguments", "formula"),
    [
        ({"y": "y"}, "y ~ 1"),
        ({"y": "y", "x": "x", "fe": "firm"}, "y ~ x | firm"),
        ({"y": ["y", "y2"], "x": ["x"], "fe": ["firm"]}, "y + y2 ~ x | firm"),
        ({"y": "y", "x": ["x", "sex"], "interactions": [("x", "sex")]}, "y ~ x*sex"),
        ({"y": "y", "x": ["x"], "interactions": [("x", "x")]}, "y ~ x + I(x**2)"),
        (
            {"y": "y", "x": ["x"], "fe": ["year"], "interactions": [("x", "year")]},
            "y ~ x + x:C(year) | year",
        ),
        (
            {"y": "y", "x": ["x"], "fe": ["sex", "year"], "interactions": [("sex", "year")]},
            "y ~ x | sex + year + sex^year",
        ),
    ],
)
def test_ols_gives_the_fit_of_the_formula(arguments, formula):
    options = {"vcov": "hetero", "weights": "w"}
    assert_same_fit(
        fextx.ols(FRAME, **arguments, **options), fextx.feols(formula, FRAME, **options)
    )


def test_an_interaction_with_an_effect_leaves_out_both_references():
    fit = fextx.ols(FRAME, y="y", x=["sex"], fe=["year"], interactions=[("sex", "year")])
    expected = fextx.feols("y ~ sex*C(year)", FRAME).coef()
    assert not fit.dropped_terms
    assert fit.coef() == pytest.approx({term: expected[term] for term in expected if "sex" in term})


def test_an_interaction_without_its_margin_has_a_term_for_every_level_of_the_effect():
    fit = fextx.ols(FRAME, y="y", fe=["year"], interactions=[("sex", "year")])
    assert (len(fit.coef()), fit.dropped_terms) == (6, [])
    assert fit.rss == pytest.approx(fextx.feols("y ~ 1 | sex^year", FRAME).rss)


def test_an_expression_of_no_column_has_a_value_for_every_row():
    fit = fextx.ols(FRAME, y="y", x=[pl.int_range(pl.len()).alias("row")])
    assert_same_fit(fit, fextx.feols("y ~ row", FRAME.with_row_index("row")))


@pytest.mark.parametrize("ref", [{"sex^year": "M^2003"}, {"sex:year": ("M", 2003)}])
def test_a_combined_effect_takes_a_reference(ref):
    levels = fextx.feols("y ~ x | sex^year", FRAME, ref=ref).fixef("sex^year")
    assert levels.filter("is_reference").select("sex", "year").rows() == [("M", 2003)]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("cluster", ["region", "year"])
def test_each_of_several_fits_takes_other_errors(stream, cluster, tmp_path):
    formula, vcov = "y + y2 ~ sw(x, z) | sw(firm, year)", {"CRV1": cluster}
    fits = fextx.feols(formula, FRAME, stream=stream).with_vcov(vcov)
    assert_same_fit(fits, fextx.feols(formula, FRAME, vcov), levels=False)
    fits[-1].write_predictions(tmp_path / "out")
    np.testing.assert_allclose(pl.read_parquet(tmp_path / "out")["residual"], fits[-1].resid())


@pytest.mark.parametrize("form", ["polars", "pandas", "lazy", "file"])
@pytest.mark.parametrize("stream", [False, True])
def test_expressions_see_whole_columns(form, stream, tmp_path):
    FRAME.write_parquet(tmp_path / "rows.parquet")
    data = {"pandas": FRAME.to_pandas(), "lazy": FRAME.lazy(), "file": tmp_path / "rows.parquet"}
    y, centred = pl.col("pay").log(), ((pl.col("z") - pl.col("z").mean()) ** 2).alias("z2")
    limit = "1MB" if stream else None
    fit = fextx.ols(
        data.get(form, FRAME), y=y, x=["z", centred], fe=["firm"], stream=stream, memory_limit=limit
    )
    expected = fextx.feols("pay ~ z + z2 | firm", FRAME.with_columns(y, centred))
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.predict(FRAME), expected.predict())


def test_an_expression_does_not_replace_a_column_that_is_used_too():
    fit = fextx.ols(FRAME, y="y", x=[pl.col("x") ** 2, pl.col("x")])
    expected = fextx.feols("y ~ I(x**2) + x", FRAME)
    assert list(fit.coef().values()) == pytest.approx(list(expected.coef().values()))
    assert list(fit.coef())[-1] == "x"


@pytest.mark.parametrize(
    "arguments",
    [
        {"y": []},
        {"y": 1},
        {"y": "y", "x": [pl.col("x", "z")]},
        {"y": "y", "fe": [pl.col("year") // 2]},
        {"y": "y", "interactions": ("x", "sex")},
    ],
)
def test_ols_refuses_what_names_no_model(arguments):
    with pytest.raises(fextx.FormulaError):
        fextx.ols(FRAME, **arguments)


def test_an_unknown_keyword_suggests_the_right_one():
    with pytest.raises(TypeError, match="'weights'"):
        fextx.ols(FRAME, y="y", weight="w")


@pytest.mark.parametrize("form", ["polars", "pandas", "lazy", "file"])
@pytest.mark.parametrize("stream", [False, True])
def test_with_vcov_reads_a_column_that_the_fit_did_not(form, stream, tmp_path):
    FRAME.write_parquet(tmp_path / "rows.parquet")
    data = {"pandas": FRAME.to_pandas(), "lazy": FRAME.lazy(), "file": tmp_path / "rows.parquet"}
    fit = fextx.feols("y ~ x | firm + year", data.get(form, FRAME), stream=stream)
    for vcov in ({"CRV1": "region"}, "hetero", {"CRV1": "region+worker"}, {"CRV1": "firm"}):
        fit = fit.with_vcov(vcov)
        expected = fextx.feols("y ~ x | firm + year", FRAME, vcov)
        assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.resid(), expected.resid(), atol=1e-10)


def test_with_vcov_keeps_the_corrections_unless_given_others():
    full = fextx.ssc(k_fixef="full")
    fit = fextx.feols("y ~ x | firm", FRAME, ssc=full).with_vcov({"CRV1": "firm"})
    assert fit.spec.ssc == full
    assert fit.inference.k == fit.rank
    assert fit.with_vcov({"CRV1": "firm"}, ssc=fextx.ssc()).inference.k == 2


def test_several_fits_stack_their_tables_and_give_the_sums_of_products():
    fits = fextx.feols("y + y2 ~ z | year", FRAME)
    assert_same_table(fits.tidy().filter(outcome="y2").drop("model", "outcome"), fits[1].tidy())
    residuals = np.array([fit.resid() for fit in fits])
    np.testing.assert_allclose(fits.sse, residuals @ residuals.T)
    np.testing.assert_allclose(fits.sst, np.cov(FRAME["y"], FRAME["y2"]) * (FRAME.height - 1))
    assert fextx.feols("y ~ sw(x, z)", FRAME).sse is None


def test_a_reference_reaches_only_the_steps_that_have_its_column():
    fits = fextx.feols("y ~ csw(x, sex)", FRAME, ref={"sex": "M"})
    assert [list(fit.coef())[-1] for fit in fits] == ["x", "sex[T.F]"]


def test_a_fit_is_frozen_and_converts_to_a_dict():
    fit = fextx.feols("y ~ x | firm", FRAME)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.nobs = 1
    assert dataclasses.asdict(fit)["sample"]["rows"] == FRAME.height


def test_warnings_point_at_the_callers_line():
    with pytest.warns(fextx.FextxWarning, match=r"log\(z\)") as caught:
        fextx.feols("y + y2 ~ log(z)", FRAME)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "first", [lambda fit: fit.fixef(se=True), lambda fit: fit.tidy(levels=True)]
)
def test_levels_inside_one_cluster_are_noted_and_warned_of_once(first):
    fit = fextx.feols("y ~ x | firm + year", FRAME, {"CRV1": "firm"})
    with pytest.warns(fextx.FextxWarning, match="one cluster") as caught:
        first(fit)
        levels = fit.fixef(se=True)
    assert len(caught) == 1
    assert set(levels.filter(effect="year")["note"]) == {None}
    assert set(levels.filter(effect="firm", is_reference=False)["note"]) == {"one cluster"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "errors",
    [
        ({"CRV1": "year"},),
        ({"CRV1": "occ + year"},),
        ({"CRV2": "occ"},),
        ("NW", {"time_id": "year", "panel_id": "worker", "lag": 2}),
        ("DK", {"time_id": "year", "lag": 2}),
    ],
    ids=str,
)
def test_errors_may_name_a_part_of_a_combined_effect(errors):
    data, formula = fextx.simulate.register(3_000), "y ~ x1 | worker + occ^year"
    options = dict(zip(("vcov", "vcov_kwargs"), errors, strict=False))
    later = fextx.feols(formula, data).with_vcov(*errors)
    pairs = data.with_columns(pair=pl.col("occ") * 10 + pl.col("year"))
    expected = fextx.feols("y ~ x1 | worker + pair", pairs, **options).se()["x1"]
    assert later.se()["x1"] == pytest.approx(expected, rel=1e-8)
    assert fextx.feols(formula, data, **options).se()["x1"] == pytest.approx(expected, rel=1e-8)
