"""A staggered study warns of its averages, cohorts and controls that lie in few clusters."""

import re

import numpy as np
import polars as pl
import pytest

import fextx

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")
SUNAB = "y ~ sunab(g, t) | unit + t"


def panel(sizes):
    """`sizes` has the number of units in each cohort."""
    cohorts = [cohort for cohort, size in sizes.items() for _ in range(size)]
    rows = [(unit, t, cohort) for unit, cohort in enumerate(cohorts) for t in range(1, 7)]
    frame = pl.DataFrame(rows, ["unit", "t", "g"], orient="row", infer_schema_length=None)
    return frame.with_columns(y=np.random.default_rng(0).normal(size=len(rows)))


def study(frame, estimator, **options):
    return fextx.event_study(frame, "y", "unit", "t", "g", estimator, **options)


def named(result, phrase):
    """The terms that the warnings with this phrase name."""
    found = " ".join(warning for warning in result.warnings if phrase in warning)
    return re.findall(r"\bATT\b|\b[gt]::[^\s,;]+", found)


@pytest.mark.parametrize("stream", [False, True])
def test_averages_are_named_and_not_their_cells(stream, thresholds):
    frame = panel({2: 1, 3: 2, 4: 9, 6: 3, None: 30})
    fit = fextx.feols(SUNAB, frame, cluster="unit", stream=stream)
    assert named(fit, "rests on a single cluster") == ["t::4"]
    assert named(fit, "a cohort lies in one cluster") == ["g::2"]
    assert named(fit, "few treated clusters") == ["t::-5", "t::-4", "t::3", "g::3", "g::6"]
    assert ["pre-trend" in warning for warning in fit.warnings] == [False, True, True]
    assert named(fextx.feols(SUNAB, frame, {"CRV3": "unit"}), "cluster") == ["t::4", "g::2"]
    assert not fit.with_vcov("hetero").warnings


def test_other_regressors_are_still_named_and_many_clusters_get_no_warning(thresholds):
    frame = panel({3: 5, 5: 5, None: 40}).with_columns(x=(pl.col("unit") == 20) & (pl.col("t") > 2))
    for estimator in ("imputation", "saturated", "did2s"):
        assert not study(frame, estimator).warnings
    [warning] = fextx.feols("y ~ x + sunab(g, t) | unit + t", frame, cluster="unit").warnings
    assert "cannot see: x;" in warning


@pytest.mark.parametrize("estimator", ["imputation", "saturated", "did2s"])
def test_few_controls_are_warned_of_in_the_result_and_its_table(estimator):
    for count, words in ((1, "only one cluster"), (4, "only 4 clusters")):
        result = study(panel({3: 8, 5: 8, None: count}), estimator, att=True)
        assert [words in warning for warning in result.warnings] == [True]
        assert "too few control clusters" in " ".join(fextx.etable(result).split())


def test_the_two_stage_estimators_warn_of_few_treated_clusters():
    frame = panel({3: 1, 5: 2, None: 30})
    for estimator in ("imputation", "did2s"):
        result = study(frame, estimator, att=True)
        assert named(result, "few treated clusters") == ["ATT"]
        assert named(result, "a cohort lies in one") == ["g::3"] * (estimator == "imputation")
    for cohort, warns in ((3, True), (4, False)):
        frame = panel({cohort: cohort + 1, None: 30})
        frame = frame.with_columns(d=(pl.col("t") >= pl.col("g")).fill_null(False))
        result = fextx.did2s(frame, "y", "| unit + t", "d", "d", "unit")
        assert ["4 or fewer: d;" in each for each in result.warnings] == [True] * warns


def test_averages_without_errors_are_named():
    fit = fextx.feols(SUNAB, panel({5: 1, None: 1, 6: 2}), cluster="unit")
    tables = pl.concat(fit.aggregate(by) for by in ("period", "cohort", "att"))
    lacking = tables.filter(pl.col("std_error").is_nan())["term"].to_list()
    assert named(fit, "no standard error") == lacking != []


def test_cells_without_both_effects_are_no_difference_in_differences():
    frame = panel({3: 5, 5: 5, None: 5}).with_columns(group=pl.col("g").fill_null(0))
    for rest, warns in {"": 1, "| unit": 1, "+ C(t) | unit": 0, "| group + t": 0}.items():
        fit = fextx.feols(f"y ~ sunab(g, t) {rest}", frame)
        assert ["not differences in differences" in each for each in fit.warnings] == [True] * warns


@pytest.mark.parametrize("estimator", ["imputation", "saturated"])
def test_the_pretrend_test_warns_of_many_leads_for_its_clusters(estimator, recwarn):
    frame = panel({6: 10, None: 10})
    many, few = (study(frame, estimator, window=(first, 0)) for first in (-5, -3))
    with pytest.warns(fextx.FextxWarning, match="too often, with 4 leads and 20 clusters"):
        many.pretrend_test()
    few.pretrend_test()
    assert ["rejects too often" in " ".join(str(own).split()) for own in (many, few)] == [1, 0]
    assert not recwarn
