"""Seeded random designs equal the dense fit, and obey the invariants of least squares."""

from itertools import product

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import (
    SOLVERS,
    WEIGHTS,
    assert_equals_dense,
    assert_matches,
    assert_same_levels,
    close,
    each_solver,
    each_weighting,
    quiet,
    reference,
    references_of,
)
from .datasets import random_frame

pytestmark = quiet

REGRESSORS = ["x1", "x1 + x2 + x3", "x1 * x2", "x1 * g", "g * h + x2", "x1 + I(x2**2) + log(x2)"]
EFFECTS = ["", "| a", "| a + b", "| b + a + c", "| a + b + c + d", "| a + b^d", "| c^d + c + a"]
ERRORS = [
    *({"vcov": name} for name in ("iid", "HC0", "hetero", "HC2", "HC3")),
    *({"vcov": {"CRV1": by}} for by in ("k1", "a", "a^d", "k1+k2", "a+k1+k2", "k1+k2+unit+time")),
    *({"vcov": {kind: by}} for kind in ("CRV2", "CRV3") for by in ("k1", "a")),
    {"vcov": "NW", "vcov_kwargs": {"time_id": "time", "panel_id": "unit"}},
    {"vcov": "NW", "vcov_kwargs": {"time_id": "time", "lag": 0}},
    {"vcov": "DK", "vcov_kwargs": {"time_id": "time", "lag": 5}},
]
MODEL = "y ~ x1 + x2 + g | a + b + c"


@pytest.mark.parametrize("seed", range(8 * len(ERRORS)))
def test_a_random_model_equals_the_dense_fit(seed, thresholds):
    check_random_model(seed, 150, 330)


@pytest.mark.parametrize("seed", range(1000, 1000 + len(ERRORS)))
def test_a_random_model_on_several_blocks_of_rows_equals_the_dense_fit(seed, thresholds):
    check_random_model(seed, 513, 800)


def check_random_model(seed, fewest_rows, most_rows):
    rng = np.random.default_rng([seed, 1])
    frame = random_frame(seed, rows=int(rng.integers(fewest_rows, most_rows)))
    gaps = {name: rng.choice(len(frame), 3, replace=False) for name in ("y", "x1", "b", "k1")}
    frame = frame.with_columns(
        frame[name].scatter(sorted(rows), None) for name, rows in gaps.items()
    )
    assert_equals_dense(
        f"y ~ {rng.choice(REGRESSORS)} {rng.choice(EFFECTS)}",
        frame,
        solver=str(rng.choice(SOLVERS)),
        fixef_rm=str(rng.choice(["singleton", "none"])),
        **ERRORS[seed % len(ERRORS)],
        **rng.choice(list(WEIGHTS.values())),
    )


@each_solver
@pytest.mark.parametrize(
    "formula", ["y ~ 1", "y ~ 1 | a", "y ~ 1 | a + b", "y ~ 0 + x1 + x2", "y ~ 0 + g + x1"]
)
@pytest.mark.parametrize("vcov", ["iid", "HC3", {"CRV1": "k1"}], ids=str)
def test_models_without_slopes_or_without_an_intercept(formula, vcov, solver):
    assert_equals_dense(formula, random_frame(1), vcov, solver=solver)


@pytest.mark.parametrize("by", ["a", "k1", "a+k1"])
def test_every_small_sample_correction(by):
    choices = {
        "k_adj": [True, False],
        "k_fixef": ["nonnested", "full", "none"],
        "k_exact": [True, False],
        "G_adj": [True, False],
        "G_df": ["min", "conventional"],
    }
    frame = random_frame(2, rows=150)
    for choice in product(*choices.values()):
        ssc = dict(zip(choices, choice, strict=True))
        assert_equals_dense("y ~ x1 | a + c^d + c", frame, {"CRV1": by}, ssc=ssc)


@each_solver
@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "k1"}], ids=str)
def test_the_references_are_the_first_levels_or_the_ones_asked_for(vcov, solver):
    frame = random_frame(3)
    assert_matches(fextx.feols(MODEL, frame, vcov, solver=solver), *reference(MODEL, frame, vcov))

    counts = {name: frame[name].value_counts(sort=True)[name] for name in "abc"}
    asked = {"a": counts["a"][2], "b": fextx.MOST_FREQUENT, "c": frame["c"].max()}
    chosen = {name: [(level,)] for name, level in (asked | {"b": counts["b"][0]}).items()}
    fit = fextx.feols(MODEL, frame, vcov, ref=asked, solver=solver)
    assert_matches(fit, *reference(MODEL, frame, vcov, references=chosen))


def test_a_regressors_reference_shifts_its_coefficients():
    frame = random_frame(4)
    first, last = fextx.feols(MODEL, frame).coef(), fextx.feols(MODEL, frame, ref={"g": "r"}).coef()
    assert list(last) == ["x1", "x2", "g[T.p]", "g[T.q]"]
    close(last["g[T.p]"], -first["g[T.r]"])
    close(last["g[T.q]"], first["g[T.q]"] - first["g[T.r]"])


@each_weighting
def test_lists_of_columns_equal_the_formula(weighting):
    frame, options = random_frame(5), {"vcov": {"CRV1": "k1"}, **weighting}
    pairs = [("x1", "x2"), ("x1", "g"), ("g", "h")]
    fit = fextx.ols(frame, y="y", x=["x1", "x2", "g", "h"], fe=["a"], interactions=pairs, **options)
    formula = "y ~ x1 + x2 + g + h + x1:x2 + x1:g + g:h | a"
    assert_matches(fit, *reference(formula, frame, **options))


@pytest.mark.parametrize("errors", ERRORS, ids=str)
@pytest.mark.parametrize("factor", [1e-7, 1e7, 1e-170, 1e160, 1e-305, 1e300])
def test_the_scale_of_analytic_weights_changes_nothing(errors, factor):
    frame = random_frame(6)
    scaled = frame.with_columns(pl.col("w") * factor)
    plain, other = (fextx.feols(MODEL, f, weights="w", **errors).tidy() for f in (frame, scaled))
    for column in ("estimate", "std_error", "conf_low"):
        close(other[column], plain[column], column)


@each_weighting
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("by", ["person", "person+team"])
def test_many_small_clusters_give_the_dense_fits_errors(by, stream, weighting):
    """The meat is formed, from several batches of clusters, over wide blocks and narrow ones."""
    rng, frame = np.random.default_rng(8), random_frame(8, rows=2400)
    person = rng.integers(1100, size=len(frame))
    moved = rng.random(len(frame)) < 0.3
    frame = frame.with_columns(
        person=person,
        team=rng.integers(700, size=len(frame)),
        a=np.where(person < 8, 100 + person, rng.integers(70, size=len(frame))),
        b=np.where(moved, rng.integers(60, size=len(frame)), person % 60),
        c=np.where(person == 9, 9, rng.integers(4, size=len(frame))),
    )
    formula, vcov = "y ~ x1 * g + x2 | a + b + c", {"CRV1": by}
    fit = fextx.feols(formula, frame, vcov, stream=stream, **weighting)
    dense, expected = reference(formula, frame, vcov, references=references_of(fit), **weighting)
    assert_same_levels(fit, dense, expected)
    for effect in "abc":
        clusters = pl.min_horizontal(pl.col(by.split("+")).n_unique())
        spread = dense.frame.group_by(effect).agg(clusters=clusters).sort(effect)["clusters"]
        notes = fit.fixef(effect, se=True)["note"]
        assert notes.is_not_null().to_list() == (spread == 1).to_list()


@each_solver
@each_weighting
@pytest.mark.parametrize("vcov", ["iid", "HC3", {"CRV1": "employee"}], ids=str)
def test_many_rows_in_any_order_equal_the_dense_fit(vcov, weighting, solver):
    """Enough copies of a small table to span many parallel chunks have a known answer."""
    small = random_frame(7).with_columns(employee=pl.col("k1"))
    copies = 600
    large = pl.concat([small] * copies).sample(fraction=1, shuffle=True, seed=1)
    fit = fextx.feols(MODEL, large, vcov, solver=solver, fixef_rm="none", **weighting)
    dense, _ = reference(MODEL, small, fixef_rm="none", **weighting)

    n, k = copies * dense.n, dense.rank
    scores = dense.u[:, None] * dense.influence
    if vcov == "iid":
        variance = dense.rss / (n - k) * np.sum(dense.influence**2, axis=0)
    elif vcov == "HC3":
        variance = np.sum((scores / (1 - dense.hat[:, None] / copies)) ** 2, axis=0) / copies
    else:
        ssc = {"k_adj": False}
        _, once = reference(MODEL, small, vcov, ssc=ssc, fixef_rm="none", **weighting)
        variance = np.diag(once.covariance) * (n - 1) / (n - once.k)
    table = fit.tidy(levels=True)
    close(table["estimate"], dense.beta, "estimates", scale=np.sqrt(variance))
    close(table["std_error"], np.sqrt(variance), "errors")
