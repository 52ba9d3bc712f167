"""What the adapter lacks is an error that says so, and its own options do what they say."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyfixest
import pytest

import fextx
import fextx.compat as pf

from .agreement import binary_data, drawn, panel_data


@pytest.fixture(scope="module")
def names():
    data = binary_data()
    return {
        "pf": pf,
        "np": np,
        "data": data,
        "study": (panel_data(), "dep_var", "unit", "year", "g"),
        "fit": pf.feols("Y ~ X2 + i(X1, ref=0.0) | f1 + f2", data, {"CRV1": "f1"}),
        "logit": pf.feglm("B ~ X1", data, "logit"),
    }


@pytest.mark.parametrize("name", pyfixest.__all__)
def test_each_name_of_pyfixest_is_offered_or_explained(name):
    try:
        assert callable(getattr(pf, name))
    except pf.UnsupportedError as error:
        assert f"does not offer {name}. " in str(error)
        assert not hasattr(pf, name)


@pytest.mark.parametrize(
    "line",
    [
        'pf.feols("Y ~ X1", data, use_compression=True)',
        'pf.feols("Y ~ log(weights)", data, context=0)',
        'pf.feols("Y ~ C(X1)", data, drop_intercept=True)',
        'pf.feols("Y ~ X1 | f1[X2]", data).fixef()',
        'pf.feols("Y ~ X1", data).wildboottest(99, param="X1")',
        'pf.feols("Y ~ 1 | X1 + X2 ~ Z1 + Z2", data)._f_stat_1st_stage',
        'pf.feols("Y + Y2 ~ X1", data).resid()',
        'pf.feglm("B ~ X1", data, "logit", separation_check=[])',
        "pf.event_study(*study, att=False)",
        'pf.event_study(*study, estimator="saturated").aggregate("cohort")',
        'pf.event_study(*study, estimator="did2s").vcov("hetero")',
        'fit.vcov("hetero", data=data)',
        'fit.wildboottest(99, param="X2", impose_null=False)',
        'fit.wildboottest(99, param="X2", bootstrap_type="31")',
        'fit.wildboottest(99, param="X2", weights_type="mammen")',
        'fit.wildboottest(99, param="X2", return_bootstrapped_t_stats=True)',
        'fit.wildboottest(99, ["f1", "f2"], "X2")',
        'fit.coefplot(plot_backend="lets_plot")',
        'fit.etable(model_stats=["adj_r2_within"])',
        "fit.update",
        "fit._X",
        "logit.resid()",
        "logit.wildboottest",
        'logit.predict(interval="prediction")',
    ],
)
def test_what_is_lacking_says_so(line, names):
    with pytest.raises(pf.UnsupportedError, match=r"does not offer .+\. \S") as caught:
        eval(line, names)
    assert isinstance(caught.value, fextx.FextxError)
    assert isinstance(caught.value, NotImplementedError)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("pf.feols(3, data)", "must be a string"),
        ('pf.feols("Y ~ X1", data, fsplit="nope")', "no column 'nope'"),
        ('pf.fepois("B ~ X1", data, separation_check="fe")', "must be a list"),
        ('pf.event_study(*study[:4], "cohort")', "no column 'cohort'"),
        ('pf.event_study(*study, estimator="best")', "estimator must be one of"),
        ("pf.ssc(k_fixef='some')", "k_fixef"),
        ("pf.ssc(adjust=True)", "'adjust'"),
        ("pf.etable([])", "empty"),
        ("pf.etable(fit.native)", "fextx.etable"),
        ('fit.etable(type="df", file_name="a.csv")', "to_csv"),
        ("fit.wald_test(np.eye(2))", "each of the 3 terms"),
        ('fit.confint(keep="(")', "not a regular expression"),
        ('fit.confint(keep="nothing")', "leave none"),
        ('fit.wildboottest(99, param="X9")', "'X9'"),
        ('fit.iplot(cat_template="{level}")', "cat_template"),
        ("logit.iplot()", "has none"),
        ("logit.fixef()", "no fixed effects"),
    ],
)
def test_bad_input_names_its_cause(line, cause, names):
    with pytest.raises((fextx.FormulaError, fextx.DataError), match=cause):
        eval(line, names)


@pytest.mark.parametrize(
    ("line", "subject"),
    [
        ('pf.feols("Y ~ X1", data, "HC3")', "HC3 errors"),
        ('pf.feols("Y ~ X1", data).vcov({"CRV3": "f1"})', "CRV3 errors"),
        ('pf.feols("Y ~ X1", data, collin_tol=1e-6)', "collin_tol"),
        ('pf.feols("Y ~ i(X1, C(B)) - 1", data)', "first pair"),
        ("fit.confint(joint=True, reps=99)", "reps"),
        ("fit.wald_test([1, 0, 0])", "chi-squared"),
    ],
)
def test_an_option_that_means_something_else_warns(line, subject, names):
    with pytest.warns(fextx.FextxWarning, match=subject):
        eval(line, names)


def test_the_data_is_not_altered_and_may_change_later():
    data = binary_data().assign(c=lambda rows: pd.Categorical(rows.X1, [2.0, 0.0, 1.0]))
    before = data.copy()
    fit = pf.feols("Y ~ c + X2", data)
    pd.testing.assert_frame_equal(data, before)
    residuals = fit.resid()
    data.loc[:, "X2"] = 0.0
    np.testing.assert_array_equal(fit.resid(), residuals)


def test_a_model_is_found_by_any_spelling_and_pickles(names):
    multi = pickle.loads(pickle.dumps(pf.feols("Y ~ X1 + csw0(X2) | f1", names["data"])))
    assert multi.all_fitted_models["Y~X1+1|f1"] is multi.fetch_model(0)
    assert list(multi.all_fitted_models["Y~X1+X2|f1"].coef().index) == ["X1", "X2"]
    with pytest.raises(KeyError):
        multi.all_fitted_models["Y ~ Z1"]


def test_the_summary_counts_the_rows_dropped(capsys):
    pf.feols("Y ~ X1 | f1", pyfixest.get_data()).summary()
    assert "Rows dropped: 3 " in capsys.readouterr().out


def test_a_table_marks_every_effect_and_is_written(names, tmp_path):
    fits = [names["fit"], pf.feols("Y ~ X2 | f2", names["data"])]
    marks = pf.etable(fits, type="df", fe_present="Yes", fe_absent="No").loc["fe"]
    assert marks.to_numpy().tolist() == [["Yes", "No"], ["Yes", "Yes"]]
    latex = pf.etable(fits, type="tex", file_name=tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text(encoding="utf-8") == latex


def test_a_plot_takes_labels_and_joint_intervals(names):
    fit = names["fit"]
    assert drawn(fit.coefplot(labels={"X2": "Age"}))["terms"][0] == "Age"
    levels = drawn(fit.iplot(cat_template="{variable} is {value_int}", joint=True))
    assert levels["terms"] == ["X1 is 1", "X1 is 2"]
    ends = [*fit.confint(keep="X1").to_numpy(), *fit.confint(keep="X1", joint=True).to_numpy()]
    np.testing.assert_allclose(levels["ends"], sorted(map(tuple, ends)))


def test_it_imports_without_its_extras_and_asks_for_them():
    script = f"""
import sys
sys.path[:] = {sys.path!r}
sys.modules.update(dict.fromkeys(["pandas", "scipy", "maketables", "matplotlib", "pyfixest"]))
from fextx.compat import *
import fextx.compat as pf
for call in (lambda: pf.feols("y ~ x", {{}}), lambda: pf.get_data()):
    try:
        call()
    except (ImportError, pf.UnsupportedError) as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "needs pandas: pip install 'fextx[compat]'" in done.stdout, done.stderr
    assert "taken from pyfixest if you install that" in done.stdout
