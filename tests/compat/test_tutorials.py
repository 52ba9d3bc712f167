"""Each line of the tutorials shows what it shows in pyfixest, but as docs/compat.md says."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pyfixest
import pytest

import fextx.compat

from .agreement import assert_agree, run, skip_if_beyond_pyfixest, tables
from .tutorial_lines import LINES

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")


def but_for_the_marks_of_effects(ours, theirs):
    """pyfixest marks no effect of a model that has several."""
    assert_agree(ours.drop("fe"), theirs.drop("fe"))
    assert list(ours.index) == list(theirs.index)
    assert list(ours.loc["fe"].iloc[:, -1]) == ["x", "x"]


def but_for_the_first_stages_errors(ours, theirs):
    """pyfixest's IV_Diag, a line earlier, has made them robust."""
    but_for_the_marks_of_effects(ours.iloc[:, 1:], theirs.iloc[:, 1:])
    assert ours.iloc[0, 0].split()[0] == theirs.iloc[0, 0].split()[0]


def but_for_the_variances_factor(factor):
    return lambda ours, theirs: assert_agree(ours * factor**0.5, theirs)


def but_for_the_dispersion(ours, theirs):
    least_squares = pyfixest.feols("Y ~ X1", pyfixest.get_data())
    assert_agree(ours["Estimate"], theirs["Estimate"])
    assert_agree(ours, least_squares.tidy())


def but_for_wider_intervals(ours, theirs):
    """By t with 19 degrees of freedom or more, where pyfixest's are all but normal."""
    assert_agree(ours.mean(axis=1), theirs.mean(axis=1))
    ratio = np.diff(ours) / np.diff(theirs)
    assert ((ratio > 1) & (ratio < 1.1)).all()


def but_for_the_degrees_of_freedom(ours, theirs):
    ours, theirs = (each["tidy"] if isinstance(each, dict) else each for each in (ours, theirs))
    # The never treated have a term whose error is zero, and which is NaN here.
    ours, theirs = (each[each.index != "rel_year::inf"].astype(float) for each in (ours, theirs))
    assert_agree(ours.iloc[:, :3], theirs.iloc[:, :3])
    but_for_wider_intervals(ours.iloc[:, 4:], theirs.iloc[:, 4:])


def but_for_the_intervals_drawn(ours, theirs):
    assert ours["terms"] == theirs["terms"]
    middles = [each["ends"][np.diff(each["ends"])[:, 0] > 1e-6].mean(1) for each in (ours, theirs)]
    assert_agree(*map(np.sort, middles))


def lines_with(*texts):
    found = [[line for line in LINES if text in line] for text in texts]
    assert all(len(lines) == 1 for lines in found), found
    return [line for [line] in found]


LACKING = lines_with(
    *("context=", "ritest", "ccv", "bonferroni", "rwolf", "lpdid", "heterogeneity"),
    *("quantreg", "decompose"),
)
FROM_PYFIXEST = lines_with("get_data", "dtable", "panelview")
# pyfixest needs a further package for it. test_results.py has that package's numbers.
[BOOTSTRAP] = lines_with("wildboottest")
DIFFERENT = {
    line: check
    for check, texts in {
        but_for_the_marks_of_effects: [
            *("multi.etable", 'keep="X1", type', "coef_fmt", "signif_code", "felabels"),
            "custom_model_stats",
        ],
        but_for_the_first_stages_errors: ["[iv._model_1st_stage, iv]"],
        but_for_the_dispersion: ["gaussian"],
        but_for_the_variances_factor(998 / 995): ["HC3"],
        but_for_the_variances_factor(997 / 995 * (19 / 18) ** 2): ["CRV3"],
        but_for_wider_intervals: ["joint=True"],
        but_for_the_degrees_of_freedom: [
            *("two_stage =", '"~ treat"', 'estimator="did2s"', "aggregate"),
        ],
        but_for_the_intervals_drawn: ["[twfe, two_stage]"],
    }.items()
    for line in lines_with(*texts)
}
SAME = [line for line in LINES if line not in {*LACKING, *DIFFERENT}]


def shown_by(package, lines):
    namespace, shown = {"pf": package, "np": np, "pl": pl, **tables()}, {}
    for line in lines:
        try:
            shown[line] = run(line, namespace)
        except Exception as error:
            shown[line] = error
    return shown


@pytest.fixture(scope="module")
def ours():
    return shown_by(fextx.compat, LINES)


@pytest.fixture(scope="module")
def theirs():
    return shown_by(pyfixest, [line for line in LINES if line not in {*LACKING, BOOTSTRAP}])


def value(shown):
    if isinstance(shown, Exception):
        raise shown
    return shown


@pytest.mark.parametrize("line", [line for line in SAME if line != BOOTSTRAP])
def test_a_line_shows_the_same(line, ours, theirs):
    skip_if_beyond_pyfixest(line)
    assert_agree(value(ours[line]), value(theirs[line]))


def test_the_bootstraps_line_shows_what_pyfixest_did(ours):
    assert_agree(list(value(ours[BOOTSTRAP])[["t value", "Pr(>|t|)"]]), [-14.708147, 0.0])


@pytest.mark.parametrize("line", DIFFERENT)
def test_a_line_differs_only_as_documented(line, ours, theirs):
    skip_if_beyond_pyfixest(line)
    DIFFERENT[line](value(ours[line]), value(theirs[line]))
    with pytest.raises((AssertionError, ValueError)):
        assert_agree(ours[line], theirs[line])


@pytest.mark.parametrize("line", LACKING)
def test_a_line_says_what_is_lacking(line, ours):
    with pytest.raises(fextx.compat.UnsupportedError, match="does not offer"):
        value(ours[line])


def test_the_manual_has_these_counts():
    page = (Path(__file__).parents[2] / "docs" / "compat.md").read_text(encoding="utf-8")
    counts = [len(SAME) - len(FROM_PYFIXEST), len(DIFFERENT), len(FROM_PYFIXEST), len(LACKING)]
    assert list(map(int, re.findall(r"(?m)^\| (\d+) \|", page))) == counts
    assert f"{len(LINES)} lines" in page
