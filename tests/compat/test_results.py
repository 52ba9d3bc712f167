"""The functions, methods and attributes that the tutorials leave out, against pyfixest's."""

import inspect

import numpy as np
import pandas as pd
import pyfixest
import pytest

import fextx
import fextx.compat as pf

from .agreement import assert_agree, run, skip_if_beyond_pyfixest, tables

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FITS = [
    'ols = pf.feols("Y ~ X1 + X2 + s", data, "hetero")',
    'weighted = pf.feols("Y ~ X1 | f1 + s", data, {"CRV1": "f2"}, weights="weights")',
    'counted = pf.feols("Y ~ X1 | s", data, "hetero", weights="n", weights_type="fweights")',
    'iv = pf.feols("Y ~ X2 | f1 | X1 ~ Z1 + Z2", data, {"CRV1": "f2"})',
    'weak = pf.feols("Y ~ 1 | f1 | X1 ~ weights", data)',
    'pois = pf.fepois("Y ~ X1 + X2 | f1", counts.assign(Y=counts.Y * (counts.f1 > 2)))',
    'probit = pf.feglm("B ~ X1 + X2", binary, "probit", {"CRV1": "f1"}, iwls_tol=1e-12)',
    'multi = pf.feols("Y + Y2 ~ X1 | f1", data, fsplit="n")',
    'study = pf.event_study(panel, "dep_var", "unit", "year", "g", "x", cluster="state")',
]
ATTRIBUTES = [
    *("_N", "_k", "_df_t", "_depvar", "_fml", "_model_name", "_fixef", "_has_fixef", "_coefnames"),
    *("_beta_hat", "_se", "_tstat", "_pvalue", "_vcov", "_r2", "_adj_r2", "_r2_within", "_rmse"),
    "deviance",
]
QUESTIONS = [
    *(f"{fit}.{name}" for fit in ("ols", "weighted", "counted") for name in ATTRIBUTES),
    *(f"{fit}.resid()" for fit in ("weighted", "iv", "pois")),
    *(f"{fit}.fixef()" for fit in ("counted", "pois")),
    *(f"{fit}.confint(0.2)" for fit in ("iv", "pois", "probit")),
    *(f"multi.{name}()" for name in ("tidy", "tstat", "pvalue", "confint")),
    "(weighted._clustervar, min(weighted._G))",
    "(ols.get_inference(), ols.get_performance(), ols.tidy(0.01))",
    'ols.confint(keep=["X1", "s[T.b]"], exact_match=True)',
    'ols.confint(drop="^s")',
    "ols.wald_test()",
    "ols.wald_test(np.array([0, 1, -1, 2, 0, 0]), 0.1)",
    'weighted.wald_test(distribution="chi2")',
    "ols.predict(data.head(9), se_fit=True)",
    'ols.predict(interval="prediction", alpha=0.1)',
    "counted.predict(data.head(9))",
    "iv.first_stage(); iv._model_1st_stage",
    "(iv._f_stat_1st_stage, iv._p_value_1st_stage, iv._r2, iv._rmse)",
    'weak.IV_weakness_test(["f_stat"]); (weak._f_stat_1st_stage, weak._p_value_1st_stage)',
    "weak.eff_F(); weak._eff_F",
    "(pois.deviance, pois._loglik, pois._loglik_null, pois._pseudo_r2, pois._pearson_chi2)",
    "(pois.convergence, pois.n_separation_na, pois._r2)",
    'pois.predict(counts.dropna().query("f1 > 2").head(), type="response")',
    'pois.wald_test(distribution="chi2")',
    "probit.predict()",
    "probit.deviance",
    'multi.fetch_model("3", print_fml=False)',
    'multi.etable(type="df")',
    "counted.etable(type='html')",
    "counted.etable(type='typst')",
    'pf.etable(counted, custom_stats={"z": [[1.5]]}, coef_fmt="b [z]", type="df")',
    'pf.etable(weighted, model_stats=["adj_r2", "rmse", "se_type"], type="df").loc["stats"]',
    'pf.etable(iv, model_stats=["n_clusters", "f_statistic"], type="df")',
    'pf.feols("Y ~ i(s, X2) + C(n) + X1:Z1 | f1^f2", data).etable(type="df")',
    "ols.coefplot(alpha=0.1, drop='Intercept')",
    "pf.ssc(adj=False, fixef_k='full')",
    'pf.feols("Y ~ X1 + f1 | f1", data)._collin_vars',
    'pf.feols("Y ~ X1", data, drop_intercept=True)',
    'pf.feols("Y ~ X1", data, "HC2", ssc=pf.ssc(k_adj=False))',
    'pf.feols("Y ~ X1", data, {"CRV1": "f1+f2"}, ssc=pf.ssc(G_df="conventional"))',
    'pf.feols("Y ~ np.log(weights)", data, context=0)',
    'pf.feols("Y ~ X1", data, split="c").tidy()',
    'pf.feols("Y ~ X1", data, split="b").tidy()',
    'pf.fepois("Y ~ X1", counts, weights="weights", offset="weights").predict(counts.head(9))',
    'pf.event_study(panel, "dep_var", "unit", "year", "g", "x", estimator="did2s").se()',
    'pf.did2s(panel.assign(w=panel.x**2), "dep_var", "~ x | unit", "~ treat", "treat", "state", '
    '"w").se()',
]
# A matrix of restrictions depends on the order of the terms.
ORDERS = [
    "X1:X2 + c + Z1",
    "s * C(n)",
    "X1 + poly(X2, 2) + X1:Z1 + i(s, Z2) + Z1",
    "Z1:poly(X2, 2) + X1 + bs(Z2, df=4)",
    "X1 + i(s, C(n), ref='a', ref2=1) + b | f1",
    "X2 + Z2 | X1 ~ Z1",
]


def with_labels(data):
    rows = np.arange(len(data))
    text = np.array(list("cabd"))[rows % 4]
    return data.assign(s=text, c=pd.Categorical(text, list("dbac")), n=rows % 3 + 1, b=rows % 5 < 2)


@pytest.fixture(scope="module")
def namespaces():
    given = tables()
    given["data"] = with_labels(given["data"].dropna())
    both = [{"pf": package, "np": np, **given} for package in (pf, pyfixest)]
    for namespace in both:
        namespace["shown"] = {line: run(line, namespace) for line in FITS}
    return both


@pytest.fixture
def ours(namespaces):
    return namespaces[0]


@pytest.mark.parametrize("line", FITS)
def test_a_fit_is_the_same(line, namespaces):
    assert_agree(*(namespace["shown"][line] for namespace in namespaces))


@pytest.mark.parametrize("line", QUESTIONS)
def test_an_answer_is_the_same(line, namespaces):
    assert_agree(*(run(line, namespace) for namespace in namespaces))


@pytest.mark.parametrize("terms", ORDERS)
def test_terms_are_in_the_same_order(terms, namespaces):
    skip_if_beyond_pyfixest(terms)
    fit = f'pf.feols("Y ~ {terms}", data, "hetero")'
    line = f"fit = {fit}; (fit, fit._vcov, fit.wald_test(np.arange(fit._k) ** 2.0))"
    assert_agree(*(run(line, namespace) for namespace in namespaces))


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    # The limit on a generalised model's steps is the engine's.
    return [
        (each.name, None if each.name == "iwls_maxiter" else each.default)
        for each in listed
        if each.kind is each.POSITIONAL_OR_KEYWORD
    ]


@pytest.mark.parametrize("name", [name for name in pf.__all__ if name.islower()])
def test_a_function_has_the_same_arguments(name):
    assert parameters(getattr(pf, name)) == parameters(getattr(pyfixest, name))


@pytest.mark.parametrize("name", ["tidy", "confint", "vcov", "wald_test", "wildboottest"])
def test_a_method_has_the_same_arguments(name):
    own, other = getattr(pf.Feols, name), getattr(pyfixest.estimation.Feols, name)
    assert parameters(own) == parameters(other)


@pytest.mark.parametrize(
    ("fml", "options", "statistic", "exceeding", "factor"),
    [
        ("Y ~ X1 + weights | f1", {"param": "weights"}, 1.165663, 302, 1.146805),
        ("Y ~ X1 + weights | k", {"param": "weights"}, 0.822819, 418, 1.123519),
        (
            "Y ~ X1 + weights | k + f1",
            {"param": "weights", "k_adj": False},
            1.235912,
            300,
            1.111111,
        ),
        ("Y ~ X1 + s", {"param": "s[T.b]", "G_adj": False}, -2.257320, 74, 1.003021),
    ],
)
def test_the_bootstrap_has_pyfixests_numbers(fml, options, statistic, exceeding, factor):
    """They are from pyfixest 0.60 with the package wildboottest, which takes long to compile.

    Of the 1,024 patterns, it counted as exceeding the two that tie with the sample.
    """
    rows = np.arange(1000)
    data = pyfixest.get_data().assign(k=rows % 10, s=np.array(list("cab"))[rows % 3]).dropna()
    expected = {
        "param": options["param"],
        "t value": statistic,
        "Pr(>|t|)": (exceeding - 2) / 1024,
        "bootstrap_type": "11",
        "inference": "CRV(k)",
        "impose_null": True,
        "ssc": factor,
    }
    assert_agree(dict(pf.feols(fml, data).wildboottest(9999, ["k"], **options)), expected)
    assert_agree(dict(pf.feols(fml, data, {"CRV1": "k"}).wildboottest(9999, **options)), expected)


@pytest.mark.parametrize("errors", ['"iid"', '"DK", {"time_id": "year", "panel_id": "unit"}'])
def test_an_f_test_has_the_degrees_of_freedom_of_the_t_tests(errors, namespaces):
    fit = f'pf.feols("x ~ treat | unit + year", panel.query("unit < 6"), {errors})'
    line = f"fit = {fit}; (fit.wald_test(), fit.pvalue())"
    (own, _), (other, t_test) = (run(line, namespace) for namespace in namespaces)
    assert_agree(list(own), [other["statistic"], t_test["treat"]])
    assert own["pvalue"] != pytest.approx(other["pvalue"], rel=1e-5)


def test_the_bootstrap_of_several_models_lists_each_ones(ours):
    multi = pf.feols("Y + Y2 ~ X1 + weights", ours["data"])
    table = multi.wildboottest(99, "f1", "weights", "webb", seed=3)
    for name, fit in multi.all_fitted_models.items():
        own = fit.native.with_vcov({"CRV1": "f1"})
        test = own.wildboottest("weights", 99, weights_type="webb", seed=3)
        assert list(table.loc[name]) == ["weights", test.statistic, test.p_value]


@pytest.mark.parametrize(
    ("vcov", "options"),
    [("conley", {"lat": "f1", "lon": "f2", "cutoff": 300}), ({"CRV2": "f1"}, None)],
)
def test_errors_that_pyfixest_lacks_are_the_engines(vcov, options, ours, tmp_path):
    fml, path = "Y ~ X1 | s[X2]", tmp_path / "rows.parquet"
    ours["data"].to_parquet(path)
    expected = fextx.feols(fml, path, vcov, vcov_kwargs=options).tidy().drop("term").to_numpy()
    at_once = pf.feols(fml, path, vcov, options, ssc=fextx.ssc())
    for fit in at_once, pf.feols(fml, ours["data"]).vcov(vcov, options):
        np.testing.assert_allclose(fit.tidy(), expected, rtol=1e-10)


def test_the_first_stage_is_kept_until_the_errors_change(ours):
    fit = pf.feols("Y ~ X2 | X1 ~ Z1", ours["data"])
    fit._model_1st_stage.vcov("hetero")
    assert fit._model_1st_stage.native.inference.name == "HC1"
    assert fit.vcov({"CRV1": "f1"})._model_1st_stage._clustervar == ["f1"]
    assert fit._eff_F == fit.native.iv.effective_f.statistic
    assert fit._eff_F == pytest.approx(fit._model_1st_stage.tstat()["Z1"] ** 2)


@pytest.mark.parametrize("effects", ["f1 + s", "s + b + f1", "n + apart"])
def test_the_levels_add_up_to_the_predictions(effects, ours):
    data = ours["data"].assign(apart=lambda rows: rows.f1 + 100 * (rows.n == 1))
    fit = pf.feols(f"Y ~ X1 | {effects}", data, fixef_rm="none")
    total = fit.coef()["X1"] * data["X1"]
    for name, levels in fit.fixef().items():
        total += data[name[2:-1]].astype(str).map(levels).fillna(0)
    np.testing.assert_allclose(total, fit.predict(), atol=1e-9)


def test_a_probits_residuals_are_the_outcome_less_its_mean(ours):
    probit = ours["probit"]
    expected = ours["binary"]["B"] - probit.predict(type="response")
    np.testing.assert_allclose(probit.resid("response"), expected, atol=1e-12)


def test_the_aggregates_follow_the_errors_and_are_drawn(ours):
    given = ours["panel"], "dep_var", "unit", "year", "g", "x"
    study = pf.event_study(*given, estimator="saturated").vcov({"CRV1": "state"})
    expected = pf.event_study(*given, cluster="state", estimator="saturated")
    assert_agree(study.aggregate(), expected.aggregate())
    assert "x" in study.coef()
    for figure, table in (
        (study.iplot_aggregate(), study.aggregate()),
        (study.iplot(), study.tidy()),
    ):
        heights = np.concatenate([line.get_ydata() for line in figure.axes[0].lines])
        for estimate in table["Estimate"].drop("x", errors="ignore"):
            assert np.isclose(heights, estimate).any()
