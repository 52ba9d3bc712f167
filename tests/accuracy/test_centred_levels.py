"""Centred levels, their covariance and their shrinkage equal the dense ones."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fextx

from . import dense_slopes, glm_checks
from .checks import both, close, each_solver, each_weighting, quiet
from .datasets import random_frame
from .dense import keys
from .dense_levels import islands, levels_of, shrunk

pytestmark = quiet

FORMULAS = [
    "y ~ 1 | firm",
    "y ~ x | firm^year",
    "y ~ 1 | worker + firm",
    "y ~ x + x2 | worker + firm + year",
    "y ~ x | firm + route + worker + year",
    "y ~ x2 | worker + firm + year | x ~ z",
]
ESTIMATORS = [
    "iid",
    "HC1",
    "HC3",
    {"CRV1": "region"},
    {"CRV1": "month"},
    {"CRV1": "region+month"},
]


def assert_centred(fit, dense, errors):
    for effect in fit.spec.effects:
        for center in (None, "mean", "weighted"):
            estimates, covariance = levels_of(fit, dense, errors, effect, center)
            table, variances = fit.fixef(effect, se=True, center=center), np.diag(covariance)
            close(table["estimate"], estimates, effect, scale=1.0)
            # A variance that is negative, or zero by construction, gives no error.
            is_missing = (variances < 1e-20) & ~table["is_reference"].to_numpy()
            close(table["std_error"] ** 2, np.where(is_missing, np.nan, variances), scale=1e-4)
            covariance[is_missing] = covariance[:, is_missing] = np.nan
            close(fit.level_covariance(effect, center=center), covariance, effect, scale=1e-2)


def assert_shrunk(fit, dense, errors, effect):
    estimates, covariance = levels_of(fit, dense, errors, effect, "mean")
    for joint in (True, False):
        found = fit.shrink(effect, joint=joint)
        components = found.levels["component"]
        prior, means, variances = shrunk(estimates, covariance, components.n_unique(), joint)
        missing = np.where(components.is_unique(), np.nan, 1.0)
        close(found.variance, prior, "variance")
        close(found.levels["estimate"], estimates, scale=1.0)
        close(found.levels["shrunk"], means, f"{effect}, {joint=}", scale=1.0)
        close(found.levels["shrunk_sd"] ** 2, missing * variances, f"{effect}, {joint=}")
        close(found.levels["reliability"], missing * max(prior, 0) / (prior + np.diag(covariance)))


@pytest.mark.parametrize("vcov", ESTIMATORS, ids=str)
@pytest.mark.parametrize("formula", FORMULAS)
def test_centred_levels_equal_dense(formula, vcov, thresholds):
    if vcov == "HC3" and "~ z" in formula:
        vcov = "HC0"
    assert_centred(*both(formula, islands(), vcov))


@each_solver
@each_weighting
def test_on_every_solver_and_under_weights(solver, weighting):
    for vcov in ("iid", {"CRV1": "region"}):
        fits = both("y ~ x | worker + firm + year", islands(), vcov, solver=solver, **weighting)
        assert_centred(*fits)
        for effect in ("worker", "firm", "year"):
            assert_shrunk(*fits, effect)


@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "month"}], ids=str)
def test_many_islands_share_their_solves(vcov):
    assert_centred(*both("y ~ x | worker + firm + year", islands(1, count=14), vcov))


@pytest.mark.parametrize("seed", range(4))
def test_random_designs(seed):
    fits = both("y ~ x1 + g | a + b + c^d", random_frame(seed), weights="w")
    assert_centred(*fits)
    assert_shrunk(*fits, "a")


@pytest.mark.parametrize("vcov", ["iid", "HC0"])
@pytest.mark.parametrize("formula", FORMULAS)
def test_shrinkage_equals_dense(formula, vcov, thresholds):
    fits = both(formula, islands(), vcov)
    for effect in set(fits[0].spec.effects) - {"route"}:
        assert_shrunk(*fits, effect)


@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "k1"}], ids=str)
@pytest.mark.parametrize("family", ["poisson", "logit", "negbin", "gamma"])
def test_generalised_models(family, vcov):
    frame = glm_checks.outcomes_frame(0).with_columns(pl.col("k2") % 6, pl.col("unit") % 8)
    fit, *reference = glm_checks.both(f"{family} ~ x2 | unit + k2 + c", frame, family, vcov)
    assert_centred(fit, *reference)
    assert_shrunk(fit, *reference, "c")
    assert fit.ranks("c")["rank"].sort().to_list() == [1, 2, 3, 4]


@pytest.mark.parametrize("vcov", ["iid", "HC0"])
@pytest.mark.parametrize("effects", ["worker + firm[x2]", "worker[x2] + firm", "firm[[x2]] + year"])
def test_slopes_in_the_effects(effects, vcov):
    """Firm 3 has no slope of its own, since its variable is zero."""
    frame = islands().with_columns(x2=pl.when(pl.col("firm") != 3).then("x2").otherwise(0.0))
    frame = frame.with_columns(y=pl.col("y") + pl.col("x2") * (pl.col("firm") % 3))
    fit, dense, errors = dense_slopes.assert_equals_dense(f"y ~ x | {effects}", frame, vcov)
    for effect in fit.spec.effects:
        table = fit.fixef(effect, se=True, center="mean")
        is_known = table["estimate"].is_not_nan().to_numpy()
        known = table.filter(is_known)
        names = [(effect, level) for level in keys(known, effect.split("[[")[0])]
        same = np.equal.outer(*[known["component"].to_numpy()] * 2)
        centring = np.eye(len(names)) - same / same.sum(axis=1, keepdims=True)
        pick = np.array([dense.estimable(dict(zip(names, row, strict=True))) for row in centring])
        estimates, covariance = pick @ dense.beta, pick @ errors.covariance @ pick.T
        close(known["estimate"], estimates, effect, scale=1.0)
        close(known["std_error"] ** 2, np.diag(covariance), effect, scale=1e-4)
        close(fit.level_covariance(effect, known, "mean"), covariance, effect, scale=1e-2)
        assert table.filter(~is_known)["note"].eq("not identified").all()
        _, means, _ = shrunk(estimates, covariance, known["component"].n_unique(), True)
        close(fit.shrink(effect).levels["shrunk"].filter(is_known), means, effect, scale=1.0)
        assert len(fit.ranks(effect, component=0)) == (known["component"] == 0).sum()
    rest = fit.predict() - fit.coef()["x"] * frame["x"] - fit.row_effects().sum_horizontal()
    close(rest, np.full(len(frame), fit.tidy(levels=True)["estimate"][0]), scale=1.0)


def test_rows_effects_have_the_published_moments_of_leaveouttwoway():
    path = Path(os.environ.get("FEXTX_DATA", ""), "workers-and-firms.csv.gz")
    if not path.is_file():
        pytest.skip("FEXTX_DATA names no folder with workers-and-firms.csv.gz")
    frame = pl.read_csv(path, has_header=False)[:, :4]
    frame.columns = ["worker", "firm", "year", "y"]
    fit = fextx.feols("y ~ 1 | worker + firm", frame, connected="leave_out")
    moments = np.cov(fit.row_effects().filter(fit.used()).to_numpy().T)
    assert [f"{value:.5g}" for value in moments.ravel()[[0, 1, 3]]] == [
        "0.10354",
        "-0.0039091",
        "0.019821",
    ]


def test_nothing_depends_on_the_reference():
    fits = [
        fextx.feols("y ~ x | worker + firm", islands(), "HC2", ref={"worker": level, "firm": level})
        for level in (0, 17)
    ]
    for question in (
        lambda fit: fit.fixef(se=True, center="weighted").select("estimate", "std_error"),
        lambda fit: fit.shrink("firm").levels,
        lambda fit: fit.ranks("firm", component=0),
    ):
        close(*(question(fit).to_numpy() for fit in fits), scale=1.0)


def test_a_reference_of_little_weight_costs_no_digits():
    light = pl.when(pl.col("firm") == 0).then(1e-5).otherwise(pl.col("w"))
    frame = islands().filter(pl.col("firm") < 6).with_columns(w=light)
    fits = [
        fextx.feols("y ~ x | worker + firm", frame, "HC1", weights="w", ref={"firm": level})
        for level in (0, 1)
    ]
    close(*(fit.fixef("firm", se=True, center="mean")["std_error"] for fit in fits))


def test_two_levels_are_ordered_when_their_t_test_rejects():
    frame = pl.DataFrame({"y": [0.0, 1.0, 2.0, 2.5, 3.0, 4.5], "g": list("aaabbb")})
    fit = fextx.feols("y ~ 1 | g", frame)
    p_value = fit.contrast({"g[T.b]": 1}).p_value
    assert fit.ranks("g", alpha=1.2 * p_value).rows() == [("a", 2, 2, 2), ("b", 1, 1, 1)]
    assert fit.ranks("g", alpha=0.8 * p_value).rows() == [("a", 2, 1, 2), ("b", 1, 1, 2)]


def step_down(estimates, covariance, df, alpha):
    """The ends of the rank sets, by the textbook's loop. `df` is shared, or one for each level."""
    rng, count = np.random.default_rng(0), len(estimates)
    draws = rng.multivariate_normal(np.zeros(count), covariance, 5_000, method="eigh")
    variances = np.diag(covariance)
    errors = np.sqrt(np.add.outer(variances, variances) - 2 * covariance + np.eye(count))
    ratios = np.subtract.outer(estimates, estimates) / errors
    if np.ndim(df):
        ratios = stats.norm.isf(stats.t.sf(ratios, np.minimum.outer(df, df)))
    else:
        draws /= np.sqrt(rng.chisquare(df, (len(draws), 1)) / df)
    drawn = (draws[:, :, None] - draws[:, None, :]) / errors
    is_above = np.zeros((count, count), bool)
    while True:
        critical = np.quantile(drawn[:, ~is_above].max(axis=1), 1 - alpha)
        found = ratios > critical
        if (found == is_above).all():
            return 1 + is_above.sum(axis=0), count - is_above.sum(axis=1)
        is_above = found


@pytest.mark.parametrize("vcov", ["iid", "HC2"])
def test_rank_sets_are_those_of_the_step_down_method(vcov):
    fit, dense, errors = both("y ~ x | firm + year", islands(noise=0.1), vcov)
    estimates, covariance = levels_of(fit, dense, errors, "firm", "mean")
    found = fit.ranks("firm", alpha=0.2)
    df = errors.df if vcov == "iid" else fit.fixef("firm")["n"].to_numpy() - 1
    assert (found["rank"] == 1 + np.argsort(np.argsort(-estimates))).all()
    # The two use different draws, so the reference is taken at a little less and a little more.
    wide, narrow = (step_down(estimates, covariance, df, alpha) for alpha in (0.18, 0.22))
    low, high = found["rank_low"].to_numpy(), found["rank_high"].to_numpy()
    assert ((wide[0] <= low) & (low <= narrow[0])).all()
    assert ((narrow[1] <= high) & (high <= wide[1])).all()
    assert (wide[1] - wide[0]).sum() - (narrow[1] - narrow[0]).sum() <= 8 < (high - low).sum()
