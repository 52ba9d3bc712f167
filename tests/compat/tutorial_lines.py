"""Lines in the manner of pyfixest's tutorials, by subject. They run in order, in one namespace.

Every subject has lines, whether or not the adapter offers it. Do not remove one because it fails.
"""

QUICKSTART = [
    "pf.get_data().head()",
    'fit = pf.feols("Y ~ X1 | f1", data=data)',
    "fit.summary()",
    "fit.tidy()",
    "fit.coef()",
    "fit.se()",
    "fit.tstat()",
    "fit.pvalue()",
    "fit.confint()",
    "fit.resid()[:5]",
    "fit.predict()[:5]",
    "fit.predict(newdata=data.iloc[5:10])",
    "fit.fixef()",
    "(fit._N, fit._r2, fit._r2_within, fit._adj_r2, fit._rmse)",
    'fit2 = pf.feols("Y ~ X1 + X2 | f1 + f2", data=data, vcov={"CRV1": "f1"})',
    'ols = pf.feols("Y ~ X1 + X2", data)',
    'ols.predict(newdata=data.iloc[5:10], interval="prediction")',
    'pf.feols("Y ~ X1 | f1", data, weights="weights").tidy()',
    'pf.feols("Y ~ X1*X2 + C(f3) | f1", data).coef()',
    'pf.feols("Y ~ X1 + I(X2**2) + np.log(weights) | f1^f2", data).tidy()',
    'pf.feols("Y ~ X1 + poly(X2, 2) | f1", data.dropna()).coef()',
    'pf.feols("Y ~ i(f1, X2, ref=1.0) | f2", data).tidy()',
    'pf.feols("Y ~ C(f1, contr.treatment(base=2.0))", data).coef()',
    'pf.feols("Y ~ twice(X1)", data, context={"twice": lambda x: 2 * x}).coef()',
    'pf.feols("Y ~ X1 | f1", data, lean=True, store_data=False, copy_data=False).coef()',
    'pf.feols("Y ~ X1 | f1 + f2", pl.from_pandas(data), fixef_rm="none").se()',
]

MULTIPLE_ESTIMATION = [
    'multi = pf.feols("Y + Y2 ~ X1 | csw0(f1, f2)", data=data, vcov="HC1")',
    "multi.summary()",
    "multi.tidy()",
    "multi.coef()",
    "multi.fetch_model(0).tidy()",
    'multi.all_fitted_models["Y ~ X1"].tidy()',
    "[each.coef() for each in multi.to_list()]",
    'multi.vcov("iid").se()',
    'pf.feols("Y ~ sw(X1, X2) | f1", data).confint()',
    'pf.feols("Y ~ X2 | f1", data, split="X1").tidy()',
    'pf.feols("Y ~ X2 | f1", data, fsplit="X1").coef()',
]

INSTRUMENTS = [
    'iv = pf.feols("Y2 ~ 1 | f1 + f2 | X1 ~ Z1", data=data)',
    "iv.summary()",
    'pf.feols("Y ~ X2 | X1 ~ Z1 + Z2", data, vcov="hetero").tidy()',
    "iv._model_1st_stage.tidy()",
    "iv._f_stat_1st_stage",
    "iv.IV_Diag(); iv._eff_F",
    'pf.etable([iv._model_1st_stage, iv], type="df")',
]

POISSON_AND_GLM = [
    'pois = pf.fepois("Y ~ X1 + X2 | f1 + f2", data=counts, vcov={"CRV1": "group_id"})',
    "pois.summary()",
    'pois.predict(type="response")[:5]',
    "pois.predict()[:5]",
    'pf.fepois("Y ~ X1 | f1", counts, vcov="hetero", iwls_tol=1e-10).tidy()',
    'logit = pf.feglm("B ~ X1 + X2", data=binary, family="logit")',
    'probit = pf.feglm("B ~ X1 + X2", data=binary, family="probit")',
    'pf.feglm("B ~ X1 + X2 | f2", data=binary, family="logit", vcov="hetero").tidy()',
    'pf.feglm("Y ~ X1", data=data, family="gaussian").tidy()',
    'logit.predict(binary.iloc[5:10], type="response")',
    'pf.etable([logit, probit], type="df")',
]

INFERENCE = [
    'fit.vcov("hetero").se()',
    'fit.vcov({"CRV1": "f1+f2"}).tidy()',
    'ols.vcov({"CRV3": "group_id"}).se()',
    'ols.vcov("HC3").se()',
    'fit.vcov({"CRV1": "f1"})._vcov',
    'pf.feols("Y ~ X1 | f1", data, {"CRV1": "f2"}, ssc=pf.ssc(k_adj=False, G_adj=False)).se()',
    'pf.feols("dep_var ~ treat | unit", panel, "DK", '
    '{"time_id": "year", "panel_id": "unit", "lag": 2})',
    'pf.feols("dep_var ~ treat | year", panel, "NW", '
    '{"time_id": "year", "panel_id": "unit", "lag": 2})',
    "fit2.confint(joint=True)",
    'fit2.confint(alpha=0.1, keep="X1")',
    "fit2.wald_test(R=np.eye(2))",
    'fit2.wald_test(R=np.array([[1, -1]]), q=np.array([0.5]), distribution="chi2")',
    'fit2.wildboottest(param="X1", reps=999)',
    'fit.ritest(resampvar="X1=0", reps=50, choose_algorithm="slow")',
    'pf.feols("B ~ D", binary.assign(D=binary.X1 // 2), {"CRV1": "f1"}).ccv(treatment="D", seed=1)',
    'pf.bonferroni([fit, fit2], param="X1")',
    'pf.rwolf([fit, fit2], param="X1", reps=99, seed=1)',
]

TABLES = [
    'pf.dtable(data, vars=["Y", "X1"], type="df")',
    "pf.summary([fit, fit2])",
    "pf.etable([fit, fit2])",
    'pf.etable([fit, fit2], type="md")',
    'pf.etable([fit, fit2], type="tex")',
    'multi.etable(type="df")',
    'pf.etable([fit, fit2], keep="X1", type="df")',
    'pf.etable([fit, fit2], drop=["X1"], coef_fmt="b (se) \\n [p]", type="df")',
    'pf.etable([fit, fit2], signif_code=[0.01, 0.05, 0.1], digits=5, type="df")',
    'pf.etable([fit, fit2], labels={"Y": "Wage", "X1": "Age"}, felabels={"f1": "Firm"}, type="df")',
    'pf.etable([fit, fit2], model_heads=["US", "EU"], caption="Wages", notes="Simulated.")',
    'pf.etable([fit, fit2], custom_model_stats={"Controls": ["No", "Yes"]}, type="df")',
]

PLOTS = [
    "fit2.coefplot()",
    'pf.coefplot([fit, fit2], keep="X1", title="Age", coord_flip=False)',
    "multi.coefplot()",
    'pf.feols("Y ~ i(X1, ref=0.0) | f1", data).iplot()',
]

DIFFERENCE_IN_DIFFERENCES = [
    'pf.panelview(panel, unit="unit", time="year", treat="treat").get_xlabel()',
    'twfe = pf.feols("dep_var ~ i(rel_year, ref=-1.0) | state + year", panel, {"CRV1": "state"})',
    'two_stage = pf.did2s(panel, yname="dep_var", first_stage="~ 0 | state + year", '
    'second_stage="~ i(rel_year, ref=-1.0)", treatment="treat", cluster="state")',
    'pf.did2s(panel, "dep_var", "~ 0 | unit + year", "~ treat", "treat", "state").tidy()',
    'twfe.iplot(coord_flip=False, title="TWFE", yintercept=0, xintercept=18.5, drop="inf")',
    "pf.iplot([twfe, two_stage], coord_flip=False, figsize=(9, 4), rotate_xticks=90)",
    'pf.event_study(panel, yname="dep_var", idname="unit", tname="year", gname="g").tidy()',
    'pf.event_study(panel, "dep_var", "unit", "year", "g", estimator="did2s").tidy()',
    'saturated = pf.event_study(panel, "dep_var", "unit", "year", "g", estimator="saturated")',
    'saturated.aggregate(weighting="shares")',
    "saturated.test_treatment_heterogeneity()",
    'pf.lpdid(panel, "dep_var", "unit", "year", "g", pre_window=-5, post_window=5).tidy()',
]

OTHER_ESTIMATORS = [
    'pf.quantreg("Y ~ X1 + X2", data, quantile=0.5).tidy()',
    'ols.decompose(decomp_var="X1", only_coef=True).tidy()',
]

LINES = [
    *QUICKSTART,
    *MULTIPLE_ESTIMATION,
    *INSTRUMENTS,
    *POISSON_AND_GLM,
    *INFERENCE,
    *TABLES,
    *PLOTS,
    *DIFFERENCE_IN_DIFFERENCES,
    *OTHER_ESTIMATORS,
]
