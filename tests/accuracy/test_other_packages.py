"""Agreement with statsmodels, linearmodels, pyfixest and stored results from R."""

from itertools import product
from pathlib import Path

import polars as pl
import pytest
from scipy import stats

import fextx

from .checks import WEIGHTS, close, close_p, each_solver, each_weighting, values
from .datasets import STUDIES, crime, grunfeld, load, petersen
from .dense import to_pandas

pytestmark = pytest.mark.filterwarnings("ignore")  # the other packages have their own

AS_REGRESS = {"fixef_rm": "none", "ssc": fextx.ssc(k_fixef="full", G_df="conventional")}
GRUNFELD, SLOPES = STUDIES["grunfeld"].formula, ["value", "capital"]
CRIME = "lcrmrte ~ ldensity + lprbconv | county + year | lprbarr ~ ltaxpc + lmix"


def assert_same_numbers(fit, terms, estimates, errors):
    close(values(fit.coef(), terms), values(estimates, terms), "estimates")
    close(values(fit.se(), terms), values(errors, terms), "errors")


@each_solver
@pytest.mark.parametrize("weighting", WEIGHTS)
@pytest.mark.parametrize("study", ["petersen", "innovation"])
def test_r_sandwich_and_clubsandwich(study, weighting, solver):
    if study == "petersen":
        formula, frame, unit = "y ~ x | year", petersen().head(600), "firm"
    else:
        formula = "log(sales) ~ institutions + log(employment) | company + year"
        frame, unit = load("sandwich", "InstInnovation").head(400), "company"
    spelled = {kind: {kind: unit} for kind in ("CRV1", "CRV2", "CRV3")}
    spelled["two-way"] = {"CRV1": f"{unit}+year"}
    stored = pl.read_csv(Path(__file__).with_name("stored_r.csv"))
    estimators = stored.filter(study=study, weighting=weighting).partition_by("estimator")
    assert len(estimators) == 10
    for r in estimators:
        name = r["estimator"][0]
        options = {"vcov_kwargs": {"time_id": "year", "lag": 2}} if name == "DK" else {}
        options |= {"ssc": AS_REGRESS["ssc"], "solver": solver, **WEIGHTS[weighting]}
        table = fextx.feols(formula, frame, spelled.get(name, name), **options).tidy()
        close(table["estimate"], r["estimate"], f"{name} estimates")
        close(table["std_error"], r["std_error"], f"{name} errors")
        if name == "CRV2":
            p_values = 2 * stats.t.sf(abs(r["estimate"] / r["std_error"]), r["df"])
            close_p(table["p_value"].to_numpy(), p_values)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("vcov", ["iid", "HC0", "HC1", "HC2", "HC3", {"CRV1": "firm"}], ids=str)
def test_statsmodels_for_every_level_and_prediction(vcov, weights):
    api = pytest.importorskip("statsmodels.formula.api")
    table = to_pandas(grunfeld())
    explicit = "inv ~ value + capital + C(firm) + C(year)"
    model = api.wls(explicit, table, weights=table.get(weights, 1.0))
    if isinstance(vcov, dict):
        theirs = model.fit(cov_type="cluster", cov_kwds={"groups": table["firm"]}, use_t=True)
    else:
        theirs = model.fit(cov_type="nonrobust" if vcov == "iid" else vcov, use_t=True)
    fit = fextx.feols(GRUNFELD, grunfeld(), vcov, weights=weights, **AS_REGRESS)
    ours = fit.tidy(levels=True)
    terms = ours["term"].str.replace(r"^(firm|year)", "C($1)").to_list()
    close(ours["estimate"], theirs.params[terms], "estimates")
    close(ours["std_error"], theirs.bse[terms], "errors")
    close_p(ours["p_value"].to_numpy(), theirs.pvalues[terms].to_numpy())
    close([fit.r2, fit.adj_r2], [theirs.rsquared, theirs.rsquared_adj])
    close(fit.predict_interval()["std_error"], theirs.get_prediction().se_mean, "predictions")


def test_statsmodels_newey_west_for_one_series():
    api = pytest.importorskip("statsmodels.formula.api")
    frame = grunfeld().filter(firm=1)
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": True}}
    theirs = api.ols("inv ~ value + capital", to_pandas(frame)).fit(**options)
    lags = {"time_id": "year", "lag": 3}
    fit = fextx.feols("inv ~ value + capital", frame.reverse(), "NW", vcov_kwargs=lags)
    assert_same_numbers(fit, ["Intercept", *SLOPES], theirs.params, theirs.bse)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("vcov", "kind"), [("iid", "unadjusted"), ("HC1", "robust"), ({"CRV1": "county"}, "clustered")]
)
def test_linearmodels_two_stage_least_squares(vcov, kind, weights):
    iv = pytest.importorskip("linearmodels.iv")
    table = to_pandas(crime())
    explicit = "1 + ldensity + lprbconv + C(county) + C(year) + [lprbarr ~ ltaxpc + lmix]"
    model = iv.IV2SLS.from_formula(f"lcrmrte ~ {explicit}", table, weights=table.get(weights))
    clusters = {"clusters": table["county"]} if kind == "clustered" else {}
    theirs = model.fit(cov_type=kind, debiased=True, **clusters)
    fit = fextx.feols(CRIME, crime(), vcov, weights=weights, **AS_REGRESS)
    assert_same_numbers(fit, ["ldensity", "lprbconv", "lprbarr"], theirs.params, theirs.std_errors)
    if weights is None:
        close(fit.iv.sargan.statistic, theirs.sargan.stat, "Sargan")


@pytest.fixture(scope="module")
def pyfixest():
    return pytest.importorskip("pyfixest")


@each_weighting
@pytest.mark.parametrize("estimator", ["iid", "HC1", "CRV1", "two-way"])
def test_pyfixest_by_default(pyfixest, estimator, weighting):
    options = STUDIES["grunfeld"].estimator(estimator) | weighting
    demeaner = pyfixest.MapDemeaner(fixef_tol=1e-13)
    theirs = pyfixest.feols(GRUNFELD, to_pandas(grunfeld()), demeaner=demeaner, **options)
    fit = fextx.feols(GRUNFELD, grunfeld(), **options)
    assert_same_numbers(fit, SLOPES, theirs.coef(), theirs.se())
    close(fit.tidy().select("conf_low", "conf_high").to_numpy(), theirs.confint().loc[SLOPES])


@pytest.mark.parametrize("estimator", ["NW", "DK"])
def test_pyfixest_for_serial_correlation_in_a_panel_without_gaps(pyfixest, estimator):
    options = {"vcov": estimator, "vcov_kwargs": {"time_id": "year", "panel_id": "firm", "lag": 2}}
    theirs = pyfixest.feols(GRUNFELD, to_pandas(grunfeld()), **options)
    fit = fextx.feols(GRUNFELD, grunfeld(), **options)
    assert_same_numbers(fit, SLOPES, theirs.coef(), theirs.se())


@pytest.mark.parametrize("estimator", ["iid", "HC1", "CRV1", "two-way"])
def test_pyfixest_under_every_small_sample_correction(pyfixest, estimator):
    options, table = STUDIES["grunfeld"].estimator(estimator), to_pandas(grunfeld())
    counts, groups = ["nonnested", "full", "none"], ["min", "conventional"]
    for k_adj, k_fixef, g_adj, g_df in product([True, False], counts, [True, False], groups):
        ssc = {"k_adj": k_adj, "k_fixef": k_fixef, "G_adj": g_adj, "G_df": g_df}
        theirs = pyfixest.feols(GRUNFELD, table, ssc=pyfixest.ssc(**ssc), **options)
        fit = fextx.feols(GRUNFELD, grunfeld(), ssc=fextx.ssc(**ssc), **options)
        close(values(fit.se(), SLOPES), values(theirs.se(), SLOPES), str(ssc))


def test_pyfixests_count_of_parameters_in_a_disconnected_design(pyfixest):
    formula, frame = "emp ~ wage + capital | firm + sector^year", STUDIES["employment"].frame
    theirs = pyfixest.feols(
        formula, to_pandas(frame), demeaner=pyfixest.MapDemeaner(fixef_tol=1e-13)
    )
    fit = fextx.feols(formula, frame, ssc=fextx.ssc(k_exact=False))
    assert_same_numbers(fit, ["wage", "capital"], theirs.coef(), theirs.se())
    assert fextx.feols(formula, frame).se()["wage"] < fit.se()["wage"]


def test_pyfixest_with_instruments(pyfixest):
    theirs = pyfixest.feols(CRIME, to_pandas(crime()), {"CRV1": "county"})
    fit = fextx.feols(CRIME, crime(), {"CRV1": "county"})
    assert_same_numbers(fit, list(fit.coef()), theirs.coef(), theirs.se())
