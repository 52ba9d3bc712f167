"""Awkward staggered designs, and what their results say, save and draw."""

import io
import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from polars.testing import assert_frame_equal

import fextx
from fextx._cli import main

ESTIMATORS = ("imputation", "saturated", "did2s", "twfe")
SUNAB = "y ~ sunab(g, t) | unit + t"


def panel(cohorts=(3, 5, None), periods=range(1, 7), each=6):
    """The effect is one more than the time since treatment."""
    rows = [(u, t, g) for u, g in enumerate(cohorts * each) for t in periods]
    frame = pl.DataFrame(rows, ["unit", "t", "g"], orient="row", infer_schema_length=None)
    since = pl.col("t") - pl.col("g")
    noise = np.random.default_rng(0).normal(scale=0.01, size=len(rows))
    effect = pl.when(since >= 0).then(since + 1).otherwise(0)
    return frame.with_columns(y=effect + pl.col("unit") % 4 + pl.col("t") / 2 + pl.Series(noise))


def study(frame, estimator="imputation", **options):
    return fextx.event_study(frame, "y", "unit", "t", "g", estimator, **options)


def att(result):
    return result.aggregate("att")["estimate"].item()


@pytest.mark.filterwarnings("ignore::fextx.FextxWarning")
def test_the_att_weighs_each_treated_row_alike():
    effects = {(3, 3): 1, (3, 4): 2, (4, 4): 5}
    frame = panel((3, 4, 0), range(1, 5), each=2)
    frame = frame.with_columns(y=pl.Series([effects.get(key, 0) for key in frame["g", "t"].rows()]))
    for result in (fextx.feols(SUNAB, frame), *(study(frame, name) for name in ESTIMATORS[:3])):
        assert att(result) == pytest.approx(8 / 3)
        assert np.isnan(result.se()["t::0"]) == (getattr(result, "estimator", "") != "did2s")


def test_every_way_to_say_never_gives_one_fit():
    expected = fextx.feols(SUNAB, panel())
    assert "36 observations never treated" in str(expected)
    for never in (np.nan, np.inf, -np.inf, 0, 7, 10_000):
        fit = fextx.feols(SUNAB, panel().with_columns(pl.col("g").fill_null(never)))
        assert_frame_equal(fit.tidy(), expected.tidy(), rel_tol=1e-8)
        assert fit.sample == expected.sample
    with pytest.warns(fextx.FextxWarning, match="treated from its first row"):
        assert fextx.feols(SUNAB, panel((0, 3, 9), range(5))).sample.treated_throughout == 30
    with pytest.warns(fextx.FextxWarning) as given:
        fextx.feols("y ~ sunab(g, t) | g + t", panel())
    assert "another use for that column" in str(given[-1].message)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_without_the_never_treated_the_last_cohort_is_the_control_while_it_lasts(estimator):
    frame = panel((1, 3, 4, 6))
    with pytest.warns(fextx.FextxWarning) as given:
        result = study(frame, estimator)
    assert len(given) == 2
    assert "the last one, 6, is the control" in str(given[1].message)
    sample = result.sample
    assert (sample.treated_throughout, sample.without_controls, sample.used) == (36, 18, 90)
    by_hand = study(frame.filter(pl.col("g") > 1, pl.col("t") < 6), estimator)
    assert_frame_equal(result.tidy(), by_hand.tidy(), rel_tol=1e-8)
    assert result.coef()["t::2"] == pytest.approx(3, abs=0.03)
    assert "36 in cohorts that are treated throughout" in str(result)


def test_a_cohort_that_lacks_the_reference_is_measured_from_before_its_treatment():
    assert "t::-2" not in fextx.feols(SUNAB, panel((4, 6, None), range(2, 10, 2))).coef()
    frame = panel((4, 5, None)).filter(pl.col("t") != 4)
    with pytest.warns(fextx.FextxWarning, match="before treatment: 5 from -2"):
        fit = fextx.feols(SUNAB, frame)
    assert fit.coef()["t::1"] == pytest.approx(2, abs=0.03)
    tenths = panel().with_columns(pl.col("t", "g") / 10 + 2000)
    assert list(fextx.feols(SUNAB, tenths).coef())[2:5] == ["t::-0.2", "t::0", "t::0.1"]
    assert "t::-1" in fextx.feols("y ~ sunab(g, t, ref=[-2, -4]) | unit + t", panel()).coef()


@pytest.mark.parametrize("estimator", ESTIMATORS[:3])
def test_a_period_without_controls_enters_no_average(estimator):
    frame = panel().filter(pl.col("g").is_not_null() | (pl.col("t") < 6))
    frame = pl.concat(
        [
            frame,
            panel()
            .filter(pl.col("t") == 5)
            .with_columns(t=pl.lit(7, pl.Int64), y=pl.col("y") + 1 + 2 * pl.col("g").is_not_null()),
        ]
    )
    with pytest.warns(fextx.FextxWarning) as given:
        result = study(frame, estimator)
    assert any(
        "not identified" in str(w.message) or "12 treated rows" in str(w.message) for w in given
    )
    assert result.dropped_terms == ["t::3"]
    assert att(result) == pytest.approx(np.mean([1, 2, 3, 5, 1, 3]), abs=0.02)
    ax = fextx.iplot(result, ax=Figure().subplots())
    assert [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == "x"] == [
        [[3, 0]]
    ]


def test_imputations_reference_is_a_time_that_its_regression_has():
    frame = panel((4, 6, None)).filter(pl.col("g").is_not_null() | (pl.col("t") < 6))
    with pytest.warns(fextx.FextxWarning, match="12 treated rows"):
        result = study(frame, window=(-9, None))
    assert list(result.coef()) == ["t::-2", "t::-1", "t::0", "t::1"]


def test_did2s_counts_what_it_cannot_impute_and_keeps_controls_without_a_time():
    frame = panel((1, 3, 5, None)).with_columns(since=pl.col("t") - pl.col("g"))
    frame = frame.with_columns(d=(pl.col("since") >= 0).fill_null(False))
    with pytest.warns(fextx.FextxWarning, match="36 treated rows were dropped"):
        fit = fextx.did2s(frame, "y", "~ 0 | unit + t", "~ i(since, ref=-1)", "d", "unit")
    assert (fit.sample.without_controls, fit.nobs, fit.inference.df) == (36, 108, 17)
    assert fit.coef()["since::3"] == pytest.approx(4, abs=0.03)
    assert fit.wald_test("since::1 = since::0 + 1").p_value > 0.01
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_sunab_streams_predicts_and_is_saved(tmp_path):
    frame = panel((1, 3, 5, None)).with_columns(w=pl.col("unit") % 5 + 1.0, x=pl.col("y").sin())
    frame.sort("g").write_csv(tmp_path / "panel.csv")
    formula = "y ~ sunab(I(g + 0), t, window=[-3, 2]) + x | unit + t"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fextx.FextxWarning)
        fit = fextx.feols(formula, frame, weights="w").with_vcov({"CRV1": "unit"})
        streamed = fextx.feols(
            formula, tmp_path / "panel.csv", {"CRV1": "unit"}, weights="w", stream=True
        )
        fit.save(tmp_path / "fit.fextx")
        for other in (
            streamed,
            fextx.load(tmp_path / "fit.fextx"),
            pickle.loads(pickle.dumps(fit)),
        ):
            assert str(other) == str(fit)
            assert_frame_equal(other.aggregate("cohort"), fit.aggregate("cohort"), rel_tol=1e-8)
            np.testing.assert_allclose(other.predict(frame), fit.predict(), rtol=1e-9)
    assert np.isnan(fit.predict()).tolist() == (frame["g"] == 1).fill_null(False).to_list()


def test_bins_are_ranges_or_lists():
    window = fextx.feols("y ~ sunab(g, t, window=[-3, 2]) | unit + t", panel())
    bins = fextx.feols("y ~ sunab(g, t, bin={-3: -inf:-3, 2: [2, 3]}) | unit + t", panel())
    assert bins.tidy().equals(window.tidy())


def test_studies_take_a_subset_lags_and_bases():
    frame = panel(periods=range(-1, 7)).with_columns(
        x=(pl.int_range(pl.len()) ** 2).sin(), d=(pl.col("t") >= pl.col("g")).fill_null(False)
    )
    by_hand = frame.with_columns(before=pl.col("x").shift().over("unit")).filter(pl.col("t") > 0)
    for name in ESTIMATORS:
        result = study(frame, name, xfml="l(x) + poly(x, 2)", subset="t > 0")
        expected = study(by_hand, name, xfml="before + x + I(x ** 2)")
        assert_frame_equal(result.tidy(), expected.tidy(), rel_tol=1e-8)
        assert (result.sample.excluded, result.sample.incomplete) == (36, 0)
    options = {"subset": pl.col("t") > 0, "panel": ("unit", "t")}
    fit = fextx.did2s(frame, "y", "l(x) + poly(x, 2) | unit + t", "d", "d", "unit", **options)
    assert fit.coef()["d"] == pytest.approx(att(study(by_hand, xfml="before + x + I(x ** 2)")))
    for one in (fit, result):
        assert str(pickle.loads(pickle.dumps(one))) == str(one)
    halves = fextx.feols(SUNAB, frame, split="unit < 9")
    assert att(halves[1]) == pytest.approx(
        att(fextx.feols(SUNAB, frame.filter(pl.col("unit") < 9)))
    )


def test_averages_are_terms_wherever_terms_are_named():
    fits = fextx.feols("y ~ sw(sunab(g, t), sunab(g, t, att=True)) | unit + t", panel(), "hetero")
    assert fits[1].tidy().equals(fits[0].aggregate("att"))
    assert fits[0].wald_test("ATT = 0").statistic == pytest.approx(fits[1].tstat()["ATT"] ** 2)
    assert fits[1].wald_test("t::3 = t::3:g::3 + t::-2").p_value == pytest.approx(
        fits[0].pvalue()["t::-2"]
    )
    assert fits[0].contrast({"g::3": 1, "g::5": -1}).estimate == pytest.approx(1, abs=0.02)


def test_averages_are_bootstrapped_and_transformed_as_sums_of_cells():
    since = pl.col("t") - pl.col("g")
    frame = panel().with_columns(
        a=(since == 0) & (pl.col("g") == 3), b=(since == 0) & (pl.col("g") == 5)
    )
    frame = frame.filter((since <= 0).fill_null(True)).with_columns(
        pl.col("a", "b").fill_null(False)
    )
    fit = fextx.feols("y ~ sunab(g, t, window=[-1, 0]) | unit + t", frame, cluster="unit")
    plain = fextx.feols("y ~ a + b | unit + t", frame, cluster="unit")
    ours, theirs = fit.wildboottest("ATT = 1", 199), plain.wildboottest("a / 2 + b / 2 = 1", 199)
    assert (ours.p_value, ours.conf_low) == pytest.approx((theirs.p_value, theirs.conf_low))
    error = plain.contrast("exp(a / 2 + b / 2)").std_error
    assert fit.contrast("exp(ATT)").std_error == pytest.approx(error, rel=1e-8)
    for result in (fextx.feols(SUNAB, panel(), cluster="unit"), study(panel())):
        assert result.wald_test(pattern="t::-") == result.pretrend_test()


def test_a_study_keeps_its_answers_when_its_rows_change_or_are_left_behind():
    columns = {column.name: column.to_numpy().copy() for column in panel()}
    result = study(columns)
    copy = pickle.loads(pickle.dumps(result))
    assert (str(copy), copy.pretrend_test()) == (str(result), result.pretrend_test())
    columns["y"][3] += 1
    assert copy.aggregate("cohort").equals(result.aggregate("cohort"))
    for one, message in ((result, "data changed"), (copy, "pickled")):
        with pytest.raises(fextx.DataError, match=message):
            one.aggregate("cells")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ sunab(g)", "expected the period"),
        ("y ~ sunab(g, t, keep=1)", "takes only ref="),
        ("y ~ sunab(g, t, ref='a')", "takes times since treatment"),
        ("y ~ sunab(g, t, bin={0: -1:1})", "wholly before the treatment"),
        ("y ~ sunab(g, t, bin={1: 1:2, 3: 2:3})", "one time in two bins"),
        ("y ~ sunab(g, t, window=[1, 3])", "a window is"),
        ("y ~ sunab(g, t):unit", "in no interaction"),
        ("y ~ 1 | sunab(g, t)", "a regressor by itself"),
        ("y ~ sunab(t, t)", "another of periods"),
        ("y ~ sunab(g, t, ref=0)", "references before the treatment"),
        ("y ~ sunab(g, t, ref=-9)", 'no time since treatment "-9"'),
        ("y ~ sunab(name, t)", "text or categories"),
        ("y ~ sunab(I(g + 9), t)", "no treated row has a comparison"),
        ("y ~ sunab(I(t * 0 + 1), t)", "every cohort is treated throughout"),
        ("y ~ sunab(g, t) | unit + label^t", "no effect of the treatment is identified"),
        ("y ~ sunab(g, t) + i(t) | unit", "would name both"),
        ("y ~ unit", "no staggered treatment"),
    ],
)
def test_a_mistaken_sunab_is_explained(formula, message):
    frame = panel().with_columns(name=pl.col("g").cast(str), label=pl.col("g").fill_null(0))
    with pytest.raises(fextx.FextxError, match=message):
        fextx.feols(formula, frame).aggregate("att")


def test_a_mistaken_study_is_explained():
    frame = panel().with_columns(d=(pl.col("t") >= pl.col("g")).fill_null(False), one=1)
    for call, message in [
        (lambda: study(frame.with_columns(g="d")), '"g" changes within unit 0'),
        (lambda: study(frame, "stacked"), "estimator must be one of"),
        (lambda: study(frame, window=(2, 3)), "window must be"),
        (lambda: study(frame, cluster="unit + t"), "clustered on one variable"),
        (lambda: study(frame, xfml="sw(d, one)"), "one model"),
        (lambda: study(frame.clear()), "no rows"),
        (lambda: study(frame).aggregate("time"), "must be one of"),
        (lambda: study(frame, window=(-1, None)).pretrend_test(), "no trend to test"),
        (lambda: study(frame).confint(terms="t::9"), "no term 't::9'"),
        (lambda: fextx.did2s(frame, "y", "| unit", "d | t", "d", "unit"), "Effects go in"),
        (lambda: fextx.did2s(frame, "y", "| unit", "d", "t", "unit"), "but holds 2"),
        (lambda: fextx.did2s(frame, "y", "| unit", "d", "one", "unit"), "every row is treated"),
        (lambda: fextx.did2s(frame, "y", "| unit^d", "d", "d", "unit"), "can predict"),
    ]:
        with pytest.raises(fextx.FextxError, match=message):
            call()


def test_estimators_stand_side_by_side_in_plots_and_tables():
    frame = panel().with_columns(since=(pl.col("t") - pl.col("g")).fill_null(-1))
    studies = [study(frame, name, window=(-3, 2)) for name in ESTIMATORS]
    ax = fextx.iplot(studies, joint=True, ax=Figure().subplots())
    names = ["Imputation", "Sun-Abraham", "Two-stage", "TWFE"]
    assert [text.get_text() for text in ax.get_legend().texts] == names
    ticks = [tick.get_text().replace("\N{MINUS SIGN}", "-") for tick in ax.get_xticklabels()]
    assert ticks == ["≤-3", "-2", "-1", "0", "1", "≥2"]
    hollow = [line.get_xdata()[0] for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert np.round(hollow).tolist() == [-3, -1, -1]
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [-0.5]
    bands = np.array(ax.collections[1].get_segments())[:, :, 1]
    np.testing.assert_equal(bands, studies[0].confint(joint=True).drop("term").to_numpy())

    by_hand = fextx.feols("y ~ i(since, ref=-1) | unit + t", frame)
    ax = fextx.iplot([studies[1], by_hand], treatment=False, ax=Figure().subplots())
    legend = [text.get_text().replace("\N{MINUS SIGN}", "-") for text in ax.get_legend().texts]
    assert legend == ["Sun-Abraham (binned: ≤-3, ≥2)", "OLS"]
    assert "--" not in [line.get_linestyle() for line in ax.lines]
    assert len(fextx.coefplot(studies, ax=Figure().subplots()).get_yticklabels()) == 6

    table = fextx.etable(studies, "df")
    assert table.loc["Model"].to_list() == names
    text = " ".join(fextx.etable(studies).split())
    assert "The times since treatment -4 to -3 and 2 to 3 are binned." in text


def test_the_command_line_aggregates_and_runs_a_study(tmp_path, capsys):
    path = str(tmp_path / "panel.csv")
    panel().write_csv(path)

    def output(*arguments):
        assert main(arguments) == 0
        return capsys.readouterr().out

    table = pl.read_csv(
        io.StringIO(output("fit", path, SUNAB, "--aggregate=cohort", "--format=csv"))
    )
    assert_frame_equal(table, fextx.feols(SUNAB, panel()).aggregate("cohort"))
    assert "\ng::5 " in output("fit", path, SUNAB, "--aggregate=cohort")
    columns = ["--outcome=y", "--unit=unit", "--period=t", "--cohort=g", "--estimator=did2s"]
    text = output("event-study", path, *columns, "--first", "-3", "--last", "2")
    assert text == f"{study(panel(), 'did2s', window=(-3, 2))}\n"
    assert main(["fit", path, "y ~ t", "--aggregate=att"]) == 2
    assert "needs sunab" in capsys.readouterr().err


def test_a_study_answers_for_any_of_its_aggregates():
    result, overall = study(panel()), study(panel(), att=True)
    assert result.contrast("exp(ATT) - 1") == overall.contrast("exp(ATT) - 1")
    assert overall.wald_test(pattern="t::-") == result.pretrend_test()
    assert result.contrast({"g::3": 1, "g::5": -1}).estimate == pytest.approx(1, abs=0.02)
    with pytest.raises(fextx.FormulaError, match="no term 'ATT'"):
        result.contrast("ATT - t::0")


def test_the_outcome_may_be_a_function_and_the_never_treated_an_infinite_time():
    since = (pl.col("t") - pl.col("g")).cast(float).fill_null(np.inf)
    frame = panel().with_columns(pl.col("y").exp().alias("pay (net)"), since=since)
    frame = frame.with_columns(d=pl.col("since").is_between(0, 9))
    result = fextx.event_study(frame, "log(`pay (net)`)", "unit", "t", "g", cluster=["unit"])
    assert_frame_equal(result.tidy(), study(frame).tidy(), rel_tol=1e-8)
    assert fextx.event_study(frame, "pay (net)", "unit", "t", "g").nobs == len(frame)

    def terms(options):
        fit = fextx.did2s(frame, "y", "| unit + t", f"i(since, {options})", "d", "unit")
        return list(pickle.loads(pickle.dumps(fit)).coef())

    assert terms("ref=[-inf:-1, inf], bin={1: 1:inf}") == ["since::0.0", "since::1"]
    with pytest.warns(fextx.FextxWarning, match="since::inf"):
        assert terms("ref=-inf:-1, bin={1: 1:inf}")[-1] == "since::inf"


def test_a_legend_names_estimators_that_occur_twice():
    studies = [study(panel(), "did2s"), study(panel(), "saturated"), fextx.feols(SUNAB, panel())]
    studies.append(studies[0])
    legend = fextx.iplot(studies, ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.texts][:2] == ["(1) Two-stage", "(2) Sun-Abraham"]
