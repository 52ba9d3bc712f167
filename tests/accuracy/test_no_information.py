"""Where the data say nothing about a variance, there are no stars, and a warning says why."""

import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fextx

from .checks import both, close, each_solver, each_weighting, quiet
from .datasets import STUDIES, random_frame
from .dense import Dense
from .sandwich import hotelling

ESTIMATORS = [
    *({"vcov": name} for name in ("iid", "HC1", "HC3")),
    *({"vcov": {kind: "unit"}} for kind in ("CRV1", "CRV2", "CRV3")),
    {"vcov": {"CRV1": "unit+t"}},
    {"vcov": "DK", "vcov_kwargs": {"time_id": "t"}},
]


def panel(units=30, periods=6, seed=0):
    rng, rows = np.random.default_rng(seed), np.arange(units * periods)
    unit, t = np.divmod(rows, periods)
    x, z, y = rng.normal(size=(3, len(rows)))
    columns = {"unit": unit, "t": t, "treated": unit % 2, "post": (t > 2) * 1, "x": x, "z": z}
    return pl.DataFrame({**columns, "y": y + x, "w": rng.uniform(1, 3, len(rows))})


def said(fit, *words):
    return any(all(word in warning for word in words) for warning in fit.warnings)


@quiet
@each_solver
@pytest.mark.parametrize("errors", ESTIMATORS, ids=str)
@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        (pl.col("unit").sin() + pl.col("t").cos(), "effects absorb"),
        (1e9 + pl.col("unit").sin(), "effects absorb"),
        ((30 + pl.col("unit").sin() + pl.col("t")).cast(pl.Float32), "effects absorb"),
        (0.3 * pl.col("x") + pl.col("unit").sin(), "exactly"),
        (pl.lit(0.1), "constant"),
    ],
    ids=["absorbed", "far from zero", "in single precision", "exact", "constant"],
)
def test_an_outcome_without_noise_has_no_errors(outcome, cause, errors, solver):
    frame = panel().sample(fraction=0.8, seed=1).with_columns(y=outcome)
    fit = fextx.feols("y ~ x + z | unit + t", frame, solver=solver, **errors)
    assert fit.tidy()["p_value"].is_nan().all() and fit.f_test is None
    assert said(fit, cause, '"y"', "x, z")


@quiet
def test_an_absorbed_outcome_has_no_tests_and_spares_its_neighbour():
    frame = panel().with_columns(flat=pl.col("unit").sin())
    flat, plain = fextx.feols("flat + y ~ x | unit + t", frame, {"CRV1": "unit"})
    assert np.isnan(flat.se()["x"]) and np.isnan(flat.r2_within)
    assert flat.fixef(se=True)["std_error"].is_nan().all()
    assert np.isnan(flat.with_vcov("iid").effect_test("t").p_value)
    assert plain.se() == fextx.feols("y ~ x | unit + t", frame, {"CRV1": "unit"}).se()
    assert not plain.warnings


@quiet
@each_solver
@pytest.mark.parametrize(
    ("formula", "errors"),
    [
        ("y ~ i(t, treated, ref=2) | unit + t", {"vcov": "DK", "vcov_kwargs": {"time_id": "t"}}),
        ("y ~ i(t, treated, ref=2) | unit + t", {"vcov": {"CRV1": "t"}}),
        ("y ~ i(t, treated, ref=2) | unit + t", {"vcov": {"CRV2": "t"}}),
        ("y ~ treated:post | treated + post", {"vcov": {"CRV1": "treated"}}),
        ("y ~ C(unit)", {"vcov": {"CRV1": "unit"}}),
        ("y ~ C(unit)", {"vcov": {"CRV3": "unit"}}),
        ("y ~ i(unit, x) | unit", {"vcov": {"CRV1": "unit"}, "weights": "w"}),
        ("I(y + 1000000 * unit) ~ i(unit, x) | unit", {"vcov": {"CRV1": "unit"}}),
    ],
    ids=str,
)
def test_scores_that_sum_to_zero_give_no_error(formula, errors, solver, thresholds):
    fit = fextx.feols(formula, panel(), solver=solver, **errors)
    assert np.isnan(list(fit.se().values())).all() and fit.f_test is None
    assert said(fit, "zero by construction", next(iter(fit.coef())))


@quiet
@pytest.mark.parametrize("vcov", ["HC0", "HC3"])
def test_only_the_terms_without_a_variance_lose_their_errors(vcov, thresholds):
    frame = panel().with_columns(y=pl.when(pl.col("t") == 4).then(1.0).otherwise("y"))
    fit = fextx.feols("y ~ 0 + C(t)", frame, vcov)
    assert [term for term, error in fit.se().items() if np.isnan(error)] == ["C(t)[4]"]
    assert fit.contrast({"C(t)[4]": 1, "C(t)[3]": -1}).std_error == pytest.approx(
        fit.se()["C(t)[3]"]
    )


def test_levels_and_contrasts_without_a_variance_have_no_error():
    fit = fextx.feols("y ~ 1 | unit", panel(), {"CRV1": "unit"})
    with pytest.warns(fextx.FextxWarning, match="29 levels have no standard error"):
        assert fit.tidy(levels=True)["p_value"].is_nan().all()
    with pytest.warns(fextx.FextxWarning, match=r"unit\[T.3\] has no standard error"):
        assert np.isnan(fit.contrast({"unit[T.3]": 1}).p_value)


@quiet
def test_a_combination_that_few_clusters_cannot_see_has_no_error():
    fit = fextx.feols("y ~ x + z", panel(), {"CRV1": "treated"})
    blind = dict(zip(fit.coef(), np.linalg.eigh(fit.covariance)[1][:, 0], strict=True))
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert np.isnan(each.contrast(blind).std_error)
        with pytest.raises(fextx.DataError, match="outnumber"):
            each.wald_test("x", "z")


@quiet
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("units", [12, 900])
@pytest.mark.parametrize(
    "treatment",
    [
        (pl.col("unit") == 7) & (pl.col("t") > 2),
        (pl.col("unit") != 7) & (pl.col("t") > 2),
        1 + ((pl.col("unit") == 7) & (pl.col("t") > 2)),
        pl.when(pl.col("unit") == 7).then("z").otherwise(0.0),
    ],
    ids=["one treated", "one control", "coded 1 and 2", "a dose"],
)
def test_a_coefficient_that_rests_on_one_cluster_is_named(treatment, units, stream, thresholds):
    frame = panel(units).with_columns(policy=treatment.cast(pl.Float64))
    kinds = ["CRV1"] if stream or units > 12 else ["CRV1", "CRV2", "CRV3"]
    for kind in kinds:
        fits = fextx.feols("y + w ~ x + policy | unit + t", frame, {kind: "unit"}, stream=stream)
        for fit in fits:
            [warning] = fit.warnings
            finding = warning.partition(";")[0]
            assert finding.endswith(f"single cluster, whose own noise {kind} cannot see: policy")


@quiet
def test_one_large_treated_cluster_is_named_too(thresholds):
    frame = panel(200).with_columns(state=pl.max_horizontal("unit", 120))
    frame = frame.with_columns(policy=(pl.col("state") == 120) * pl.col("post"))
    assert said(fextx.feols("y ~ x + policy | unit + t", frame, {"CRV1": "state"}), "single", "pol")


@quiet
@pytest.mark.parametrize("units", [12, 900])
@pytest.mark.parametrize("treated", [2, 4, 5])
def test_two_to_four_treated_clusters_are_few_but_not_single(treated, units, thresholds):
    frame = panel(units).with_columns(policy=(pl.col("unit") < treated) * pl.col("post"))
    fit = fextx.feols("y ~ x + policy | unit + t", frame, {"CRV1": "unit"}, stream=treated == 4)
    assert len(fit.warnings) == said(fit, "few treated", ": policy;") == (treated < 5)


@quiet
@pytest.mark.parametrize("kind", ["CRV1", "CRV2", "CRV3"])
@pytest.mark.parametrize("clusters", [2, 4, 5])
def test_fewer_than_five_clusters_are_warned_of(clusters, kind):
    frame = panel().with_columns(group=pl.col("unit") % clusters)
    fit = fextx.feols("y ~ x | t", frame, {kind: "group"})
    assert said(fit, f"only {clusters} clusters") == (clusters < 5)


@pytest.mark.parametrize("study", STUDIES)
def test_real_studies_get_no_warning_about_their_errors(study):
    study = STUDIES[study]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = fextx.feols(study.formula, study.frame, **study.estimator("CRV1"))
    assert all("dropped" in warning for warning in fit.warnings)


@quiet
@each_solver
@pytest.mark.parametrize("vcov", ["HC1", {"CRV1": "k"}], ids=str)
@pytest.mark.parametrize("seed", range(10))
def test_levels_tied_by_a_row_of_leverage_one_are_noted(seed, vcov, solver):
    """Three markets, joined by single moves, with a year that may close a further loop."""
    rng = np.random.default_rng(seed)
    market = np.repeat([0, 1, 2], 40)
    worker = np.r_[5 * market + rng.integers(5, size=120), 90, 90, 91, 91]
    firm = np.r_[3 * market + rng.integers(3, size=120), 0, 3, 4, 8]
    columns = {"worker": worker, "firm": firm, "year": rng.integers(3, size=124)}
    frame = pl.DataFrame({**columns, "k": np.arange(124) % 31, "w": rng.uniform(1, 9, 124)})
    frame = frame.with_columns(x=rng.normal(size=124), y=rng.normal(size=124))
    formula, ref = "y ~ x | worker + firm + year", {"firm": int(rng.integers(9))}
    fit = fextx.feols(formula, frame, vcov, weights="w", ref=ref, solver=solver, stream=seed > 6)
    references = {"worker": [(0,)], "firm": [(ref["firm"],)], "year": [(0,)]}
    dense = Dense(formula, frame, weights="w", references=references)
    moved = np.abs(dense.influence[dense.hat > 1 - 1e-9]).max(axis=0) > 1e-8
    assert moved.any()
    for effect in dense.effects:
        table = fit.fixef(effect, se=True).filter(is_reference=False)
        expected = moved[dense.index((effect, (level,)) for level in table[effect])]
        assert (table["note"] == "leverage one").fill_null(False).to_list() == list(expected)
    assert pickle.loads(pickle.dumps(fit)).fixef(se=True).equals(fit.fixef(se=True))
    assert fit.with_vcov("iid").fixef(se=True)["note"].is_null().all()


@quiet
@each_weighting
@pytest.mark.parametrize("effects", ["", "| a", "| a + b"])
@pytest.mark.parametrize("cluster", ["k2", "a", "pairs"])
def test_joint_tests_under_crv2_are_approximate_hotelling_tests(cluster, effects, weighting):
    frame = random_frame(7).with_columns(pairs=pl.int_range(pl.len()) // 2)
    fit, dense, _ = both(f"y ~ x1 + x2 + x3 {effects}", frame, {"CRV2": cluster}, **weighting)
    slopes = np.eye(len(dense.terms))[[dense.terms.index(x) for x in ("x1", "x2", "x3")]]
    for test, restrictions in [
        (fit.f_test, slopes),
        (fit.wald_test("x1 = x2", "x3"), np.array([slopes[0] - slopes[1], slopes[2]])),
        (fit.wald_test("x2"), slopes[1:2]),
    ]:
        expected = hotelling(dense, cluster, restrictions)
        close([test.statistic, test.df_num, test.df_denom], expected)
        close(test.p_value, stats.f.sf(*expected), tolerance=1e-6)
    close(fit.wald_test("x2").df_denom, fit.inference.term_df["x2"])
    assert f"{fit.inference.term_df['x2']:.1f}" in str(fit)


@quiet
@pytest.mark.parametrize("solver", ["cholesky", "qr", "sparse"])
@pytest.mark.parametrize("effects", ["a + b", "a + b + year"])
@pytest.mark.parametrize("cluster", ["a", "teams"])
def test_crv2_has_its_degrees_of_freedom_by_the_derivative(cluster, effects, solver, large_paths):
    rng, a = np.random.default_rng(3), np.arange(240) // 6
    columns = {name: rng.normal(size=240) for name in ("y", "x1", "x2")}
    levels = {"a": a, "b": a // 3 + rng.integers(0, 3, 240), "year": np.arange(240) % 3}
    frame = pl.DataFrame({**columns, **levels, "teams": a % 17, "w": rng.uniform(1, 3, 240)})
    formula = f"y ~ x1 + x2 | {effects}"
    fit, dense, _ = both(formula, frame, {"CRV2": cluster}, solver=solver, weights="w")
    slopes = np.eye(len(dense.terms))[[dense.terms.index(x) for x in ("x1", "x2")]]
    close(fit.f_test.df_denom, hotelling(dense, cluster, slopes)[2])
    close(fit.inference.term_df["x2"], hotelling(dense, cluster, slopes[1:])[2])


def test_a_joint_test_with_four_treated_clusters_keeps_its_size():
    frame, rng = panel().with_columns(treated=(pl.col("unit") < 4) * 1), np.random.default_rng(8)
    rejected, draws = 0, 300
    for _ in range(draws):
        data = frame.with_columns(y=rng.normal(size=len(frame)))
        fit = fextx.feols("y ~ i(t, treated, ref=2) | unit + t", data, {"CRV2": "unit"})
        rejected += fit.wald_test(list(fit.coef())[:3]).p_value < 0.05
    assert rejected / draws < 0.08


def test_crv2_says_when_a_joint_test_is_impossible_or_approximate():
    frame = panel().with_columns(treated=(pl.col("unit") < 3) * 1)
    fit = fextx.feols("y ~ x + i(t, treated, ref=2) | unit + t", frame, {"CRV2": "unit"})
    with pytest.warns(fextx.FextxWarning, match="Too few clusters"):
        assert np.isnan(fit.wald_test(list(fit.coef())[1:]).p_value)
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.wald_test("x") == fit.wald_test("x")
    with pytest.warns(fextx.FextxWarning, match="approximate"):
        assert loaded.wald_test("x", "t::0:treated").df_denom < fit.inference.df
