"""Tables and summaries say when inference is doubtful or missing, and show only what it used."""

import pickle

import numpy as np
import polars as pl
import pytest

import fextx

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")

KEY = "Standard errors in parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01."
BY_TIME = {"time_id": "t"}


@pytest.fixture(scope="module")
def data():
    unit, t = np.divmod(np.arange(160), 8)
    y, x = np.random.default_rng(0).normal(size=(2, 160))
    columns = {"y": y, "x": x, "unit": unit, "t": t, "region": unit % 3, "era": t // 2}
    treatments = {"one": (unit == 0) & (t > 3), "few": unit < 3, "first": np.arange(160) == 0}
    return pl.DataFrame(columns | {name: 1.0 * values for name, values in treatments.items()})


@pytest.fixture(scope="module")
def healthy(data):
    return fextx.feols("y ~ x + few | unit + t", data, {"CRV2": "unit"})


@pytest.fixture(scope="module")
def resting(data):
    return fextx.feols("y ~ one | unit + t", data, {"CRV2": "unit"})


def words(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize("kind", ["text", "md", "html", "tex"])
def test_a_table_names_the_columns_that_rest_on_one_cluster(kind, healthy, resting):
    table = fextx.etable([resting, healthy, pickle.loads(pickle.dumps(resting))], kind)
    assert "Caution: in (1), (3) a coefficient rests on a single cluster." in words(table)


@pytest.mark.parametrize(
    ("formula", "errors", "doubt"),
    [
        ("y ~ x", [{"CRV1": "region"}], "there are too few clusters"),
        ("y ~ x", ["DK", {"time_id": "era"}], "there are too few periods"),
        ("y ~ x + first", ["HC3"], "the standard errors leave out rows of leverage one"),
        ("y ~ x + C(t)", [{"CRV1": "unit+t"}], "the multi-way covariance had negative"),
    ],
)
def test_a_table_tells_of_every_doubt(formula, errors, doubt, data, healthy):
    fit = fextx.feols(formula, data).with_vcov(*errors)
    assert f"Caution: in (2) {doubt}" in words(fextx.etable([healthy, fit], coef_fmt="b [t]"))


def test_other_warnings_and_the_users_own_notes_bring_no_caution(healthy, resting):
    assert healthy.warnings
    assert words(fextx.etable(healthy)).endswith(f"{KEY} Errors are clustered by unit (CRV2).")
    assert words(fextx.etable(resting.with_vcov("iid"))).endswith(KEY)
    assert fextx.etable(resting, notes="Mine.").endswith("-\nMine.")


@pytest.mark.parametrize(
    ("errors", "options", "shown"),
    [
        *(([name], {}, True) for name in ("iid", "HC1", {"CRV1": "unit"})),
        *(([name, BY_TIME], {}, True) for name in ("NW", "DK")),
        *(([name], {}, False) for name in ("HC0", "HC2", "HC3")),
        *(([{name: "unit"}], {}, False) for name in ("CRV2", "CRV3")),
        ([{"CRV1": "unit"}], {"k_adj": False}, False),
        (["HC0"], {"k_fixef": "none"}, True),  # K still decides the degrees of freedom of t
    ],
)
def test_the_summary_shows_k_only_where_it_matters(errors, options, shown, healthy):
    fit = healthy.with_vcov(*errors, ssc=fextx.ssc(**options))
    assert ("K = " in str(fit)) == ("K = " in fit._repr_html_()) == shown


@pytest.mark.parametrize(
    ("formula", "vcov", "reason"),
    [
        ("y ~ x + i(t, few, ref=3) | unit + t", {"CRV2": "unit"}, "too few clusters"),
        ("y ~ x + C(era)", {"CRV1": "region"}, "too few clusters"),
        ("y ~ C(unit):C(era)", {"CRV2": "t"}, "over 64 terms under CRV2"),
        ("y ~ x + C(t)", {"CRV1": "unit+t"}, "their covariance is singular"),
    ],
)
def test_the_summary_says_why_the_slopes_were_not_tested(formula, vcov, reason, data):
    fit = fextx.feols(formula, data, vcov)
    assert fit.f_test is None
    assert f"All slopes zero not tested: {reason}" in words(fit)


@pytest.mark.parametrize(
    ("formula", "vcov"), [("y ~ 1", "iid"), ("y ~ 1 | t", "iid"), ("y ~ x", "none")]
)
def test_no_test_is_missed_where_there_is_nothing_to_test(formula, vcov, data):
    assert "All slopes" not in str(fextx.feols(formula, data, vcov))
