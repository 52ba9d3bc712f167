"""Where digits could be lost, a fit either has them or says that they are gone."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fextx

from .checks import assert_equals_dense, close, each_solver, quiet
from .datasets import random_frame


@pytest.fixture(scope="module")
def wide():
    """A categorical of 300 levels, and outcomes that the rest of the model explains very well."""
    rng, rows = np.random.default_rng(1), 4000
    a, c = rng.integers(30, size=rows), rng.integers(300, size=rows)
    x, z, e = rng.normal(size=(3, rows))
    outcomes = {
        "plain": x + e,
        "large_effects": 1e6 * np.sin(a) + x + e,
        "tight": 1e3 * x + 1e-3 * e,
        "sentinel": np.where(a == 7, 999_999_999.0, x + e),
        "large_categories": 1e7 * np.cos(c) + x + e,
    }
    hidden = {"faint": 1e6 * np.cos(a) + z, "near": x + 1e-6 * z, "absorbed": np.cos(a)}
    return pl.DataFrame(
        {"a": a, "c": c, "x": x, "w": rng.uniform(1, 9, rows), **outcomes, **hidden}
    )


@quiet
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("regressors", ["x", "x + faint", "x + near", "absorbed + x"])
@pytest.mark.parametrize(
    "outcome", ["plain", "large_effects", "tight", "sentinel", "large_categories"]
)
def test_hundreds_of_regressors_keep_their_digits(wide, outcome, regressors, stream, request):
    options = {"vcov": "HC1", "weights": "w"}
    absorbed = fextx.feols(f"{outcome} ~ {regressors} | a + c", wide, **options)
    request.getfixturevalue("large_paths")
    listed = fextx.feols(f"{outcome} ~ {regressors} + C(c) | a", wide, stream=stream, **options)
    assert listed.dropped_terms == absorbed.dropped_terms
    close(listed.rss, absorbed.rss, "rss", tolerance=1e-6)
    for term, error in absorbed.se().items():
        close(listed.coef()[term], absorbed.coef()[term], term, scale=error, tolerance=1e-5)
        close(listed.se()[term], error, f"the error of {term}", tolerance=1e-6)


@quiet
@pytest.mark.parametrize("vcov", ["iid", "HC2", {"CRV1": "k1"}], ids=str)
def test_hundreds_of_regressors_equal_the_dense_fit(vcov, thresholds):
    rng = np.random.default_rng(2)
    frame = random_frame(2, rows=1100).with_columns(
        many=pl.Series(np.arange(1100) % 270).cast(pl.String), k1=rng.integers(400, size=1100)
    )
    assert_equals_dense("y ~ x1 + many | a + b", frame, vcov, weights="w")


@quiet
@each_solver
@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "k1"}], ids=str)
def test_a_tight_fit_has_the_errors_of_its_noise(vcov, solver, thresholds):
    frame = random_frame(3)
    signal = 1e5 * (pl.col("x1") - 2 * pl.col("x2") + pl.col("a").rank("dense").sin())
    loose = fextx.feols("y ~ x1 + x2 | a + b", frame, vcov, solver=solver)
    tight = fextx.feols("y ~ x1 + x2 | a + b", frame.with_columns(pl.col("y") + signal), vcov)
    errors = [fit.tidy(levels=True)["std_error"] for fit in (tight, loose)]
    close(*errors, "errors", tolerance=1e-7)


def sorted_qr_errors(data, vcov):
    """Householder QR with the heavy rows first is accurate under any weights."""
    rows, root = len(data["w"]), np.sqrt(data["w"])
    levels = [np.eye(data[f].max() + 1)[data[f]][:, 1:] for f in "abc"]
    x, order = np.column_stack([np.ones(rows), data["x"], *levels]), np.argsort(-root)
    q, r = np.linalg.qr((x * root[:, None])[order])
    influence = np.linalg.solve(r, q.T)[:, np.argsort(order)]
    residuals = root * (data["y"] - x @ (influence @ (root * data["y"])))
    scores = influence * (residuals if vcov != "iid" else np.sqrt(np.mean(residuals**2)))
    if isinstance(vcov, dict):
        scores = scores @ np.eye(40)[data["k"]]
    return np.linalg.norm(scores, axis=1), np.linalg.norm(x @ scores, axis=1)


@quiet
@pytest.mark.parametrize("vcov", ["iid", "HC0", {"CRV1": "k"}], ids=str)
@pytest.mark.parametrize("spread", ["weights", "noise"])
@pytest.mark.parametrize("seed", range(12))
def test_errors_of_levels_and_predictions_survive_wide_weights(seed, spread, vcov, thresholds):
    rng, rows = np.random.default_rng(seed), 300
    data = {f: rng.permutation(rows) % size for f, size in zip("abck", (20, 9, 5, 40), strict=True)}
    scales = 10 ** rng.uniform(-5, 5, 9)[data["b"]]
    data["x"], noise = rng.normal(size=(2, rows))
    data["w"] = scales if spread == "weights" else np.ones(rows)
    data["y"] = data["x"] + noise * (scales if spread == "noise" else 1)
    plain = fextx.ssc(k_adj=False, G_adj=False)
    fit = fextx.feols("y ~ x | a + b + c", data, vcov, weights="w", ssc=plain)
    of_parameters, of_rows = sorted_qr_errors(data, vcov)
    factor = np.sqrt(rows / (rows - 1)) if vcov == "iid" else 1
    close(fit.tidy(levels=True)["std_error"], factor * of_parameters, "levels", tolerance=1e-4)
    for intervals in (fit.predict_interval(), fit.predict_interval(data)):
        close(intervals["std_error"], factor * of_rows, "predictions", tolerance=1e-4)


def test_sums_of_squares_keep_the_scale_of_the_weights():
    frame = random_frame(4)
    scaled = frame.with_columns(pl.col("w") * 1e150)
    plain, large = (fextx.feols("y + x3 ~ x1 | a + b", f, weights="w") for f in (frame, scaled))
    close([large[0].rss, large[0].sigma2], [1e150 * plain[0].rss, 1e150 * plain[0].sigma2])
    close([large.sse, large.sst], [1e150 * plain.sse, 1e150 * plain.sst])
    close(large[0].normal_equations().xty, 1e150 * plain[0].normal_equations().xty)
    close(large[0].effect_test("b").statistic, plain[0].effect_test("b").statistic)
    close(large[0].predict_interval().to_numpy(), plain[0].predict_interval().to_numpy())


@pytest.mark.parametrize("column", ["y", "x1"])
@pytest.mark.parametrize(("factor", "problem"), [(1e170, "too large"), (1e-170, "too small")])
def test_a_column_beyond_the_range_of_its_squares_is_refused(column, factor, problem):
    with pytest.raises(fextx.DataError, match=f"{column}.*{problem}"):
        fextx.feols("y ~ x1 | a", random_frame(5).with_columns(pl.col(column) * factor))


@pytest.mark.parametrize("stream", [False, True])
def test_frequencies_that_cannot_be_counted_are_refused(stream):
    frame = random_frame(5).with_columns(copies=1e15)
    with pytest.raises(fextx.DataError, match=r"copies.*observations"):
        fextx.feols("y ~ x1 | a", frame, weights="copies", weights_type="fweights", stream=stream)


@pytest.mark.parametrize("levels", [3, 40, 3000, 200_000])
@pytest.mark.parametrize("deviations", [-1.0, 0.001, 0.5, 6.0])
def test_the_f_distribution_at_any_degrees_of_freedom(levels, deviations):
    group, y = np.arange(3 * levels) // 3, np.random.default_rng(6).normal(size=3 * levels)
    means = y.reshape(levels, 3).mean(axis=1)
    within, between = y - means[group], (means - means.mean())[group]
    now = (between @ between / (levels - 1)) / (within @ within / (2 * levels))
    wanted = np.exp(deviations * np.sqrt(3 / levels))
    fit = fextx.feols("y ~ 1 | g", {"y": within + between * np.sqrt(wanted / now), "g": group})
    test = fit.effect_test("g")
    close(test.p_value, stats.f.sf(test.statistic, test.df_num, test.df_denom), tolerance=1e-9)


@quiet
@pytest.mark.parametrize("formula", ["y ~ x + z + u + v | a", "y ~ x + z + u + v"])
@pytest.mark.parametrize("seed", range(4))
def test_the_repair_of_a_multi_way_covariance_is_free_of_units(formula, seed):
    rng = np.random.default_rng(seed)
    labels = {name: rng.integers(size, size=300) for name, size in [("a", 30), ("g", 8), ("h", 4)]}
    frame = pl.DataFrame({**{name: rng.normal(size=300) for name in "yxzuv"}, **labels})
    rescaled = frame.with_columns(z=1e-4 * pl.col("z") + 50, y=1e3 * pl.col("y"))
    plain, other = (fextx.feols(formula, each, {"CRV1": "g+h"}) for each in (frame, rescaled))
    assert plain.inference.clipped and other.inference.clipped
    close(*([fit.tstat()[term] for term in "xzuv"] for fit in (other, plain)), tolerance=1e-7)


def test_an_iteration_accepts_the_rounding_of_levels_with_many_links():
    """Against a light reference all levels move alike, and a heavy one sums many such terms."""
    rng, rows = np.random.default_rng(0), 400_000
    heavy, light = rng.integers(3, size=rows), rng.integers(3, 10_000, size=rows)
    firm = np.where(rng.random(rows) < 0.8, heavy, light)
    frame = {"y": rng.normal(size=rows), "worker": np.arange(rows) // 5, "firm": firm}
    # No factor fits, so none can take over.
    options = {"memory_limit": "60MB", "solver": "iterative"}
    fits = [
        fextx.feols("y ~ 1 | worker + firm", frame, ref={"firm": r}, **options) for r in (9_999, 1)
    ]
    found, expected = fits[0].contrast({"firm[T.1]": 1}), fits[1].contrast({"firm[T.9999]": -1})
    assert found.estimate == pytest.approx(expected.estimate, rel=1e-8)
    assert found.std_error == pytest.approx(expected.std_error, rel=1e-8)
