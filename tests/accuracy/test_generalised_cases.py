"""Awkward inputs to generalised models give the right fit, or an error that names the cause."""

import math

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import close, each_solver, quiet
from .glm_checks import assert_equals_dense, each_family, outcomes_frame

pytestmark = quiet


def test_a_level_of_zeros_is_dropped_and_is_no_cluster():
    frame = {"y": [0, 0, 0, 2, 3, 4], "x": [0, 1] * 3, "g": list("aabbcc")}
    fit = fextx.fepois("y ~ x | g", frame, {"CRV1": "g"})
    assert (fit.nobs, fit.sample.perfect_fit, fit.inference.clusters) == (4, 2, [("g", 2)])
    close(fit.coef()["x"], math.log(2))
    assert "2 in levels that are fitted perfectly" in str(fit)


def test_levels_of_zeros_and_of_ones_go_from_a_binary_model():
    y = [0, 0, 0, 1, 0, 1, 1, 1, 0, 1, 1, 0]
    fit = fextx.feglm("y ~ x | g", {"y": y, "x": [0, 1] * 6, "g": np.arange(12) // 2}, "logit")
    assert (fit.sample.used, fit.sample.perfect_fit) == (8, 4)
    close(fit.coef()["x"], 2 * math.log(3))
    gone, pair = [np.nan] * 2, [0.25, 0.75]
    close(fit.predict(), gone + pair * 2 + gone + pair * 2)


def test_singletons_and_perfect_levels_go_in_turn():
    # Level p of b is all zeros. That leaves a = 1 alone, then q all zeros, then a = 2 alone.
    chain = {"y": [0, 0, 5, 0, 0, 3], "a": [0, 1, 1, 2, 3, 2], "b": list("ppqqqr")}
    core = {"y": [1, 2, 3, 4, 2], "a": [3, 3, 0, 0, 3], "b": list("rsrss")}
    fit = fextx.fepois("y ~ 1 | a + b", {name: chain[name] + core[name] for name in core})
    assert (fit.sample.used, fit.sample.perfect_fit, fit.sample.singletons) == (5, 4, 2)


def test_the_connected_set_is_that_of_the_rows_that_are_left():
    # Only the zeros of a = 2 link p to q.
    frame = {"y": [1, 2, 3, 1, 0, 0, 2, 2], "a": [0, 0, 1, 1, 2, 2, 3, 3], "b": list("pppppqqq")}
    sample = fextx.fepois("y ~ 1 | a + b", frame, connected="largest").sample
    assert (sample.used, sample.perfect_fit, sample.disconnected) == (4, 2, 2)


@pytest.mark.parametrize("offset", ["log(exposure)", "log exposure", "`log exposure`"])
def test_a_prediction_takes_the_new_rows_offset(offset):
    def rows(exposures):
        return {"exposure": exposures, "log exposure": np.log(exposures)}

    fit = fextx.fepois("y ~ 1", {"y": [2, 4, 9], **rows([1, 2, 3])}, offset=offset)
    close(fit.predict(rows([10])), [25])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_the_outcomes_units_do_not_matter(family, scale):
    frame, formula = outcomes_frame(0), f"{family} ~ x1 + x2 | a + b"
    plain = fextx.feglm(formula, frame, family, "HC1")
    scaled = fextx.feglm(formula, frame.with_columns(pl.col(family) * scale), family, "HC1")
    for column in ("estimate", "std_error"):
        close(scaled.tidy()[column], plain.tidy()[column])


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_weights_scale_enters_iid_errors_alone(scale):
    frame, formula = outcomes_frame(0), "negbin ~ x1 | a + b"
    plain = fextx.fenegbin(formula, frame, weights="w")
    scaled = fextx.fenegbin(formula, frame.with_columns(pl.col("w") * scale), weights="w")
    close(scaled.se()["x1"], plain.se()["x1"] / math.sqrt(scale))
    close([scaled.loglik, scaled.loglik_null], [plain.loglik * scale, plain.loglik_null * scale])
    close(scaled.with_vcov("HC1").se()["x1"], plain.with_vcov("HC1").se()["x1"])


@each_solver
@pytest.mark.parametrize("through", ["a", "b", "x"])
def test_means_that_span_fifteen_orders_are_each_recovered(through, solver):
    rng = np.random.default_rng(0)
    columns = {"a": rng.integers(30, size=600), "b": rng.integers(8, size=600)}
    columns |= {"x": rng.uniform(size=600), "z": rng.normal(size=600)}
    eta = 15 * math.log(10) * columns[through] / columns[through].max() + 0.3 * columns["z"]
    if through == "x":
        eta += rng.normal(size=30)[columns["a"]]
    fit = fextx.fepois("y ~ x + z | a + b", {"y": np.exp(eta), **columns}, solver=solver)
    close(fit.predict(type="link"), eta, scale=1.0)
    assert any('its reference is "7"' in text for text in fit.warnings) == (through == "b")


@each_family
def test_a_regressors_units_and_origin_do_not_matter(family):
    frame = outcomes_frame(0).with_columns(x2=(pl.col("x2") * 64).round() / 64)
    moved = frame.with_columns(x1=pl.col("x1") * 1e9, x2=pl.col("x2") + 1e8)
    fits = [fextx.feglm(f"{family} ~ x1 + x2 | a", each, family) for each in (frame, moved)]
    close(*(fit.tidy()["statistic"] for fit in fits))


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_a_row_that_is_predicted_beyond_rounding_does_no_harm(family):
    frame = outcomes_frame(0).select(y=pl.col(family).cast(pl.Int8), x="x1")
    far = pl.concat([frame, pl.DataFrame({"y": [1], "x": [1e5]}, frame.schema)])
    close(*(fextx.feglm("y ~ x", each, family).coef()["x"] for each in (far, frame)))


def test_an_outcome_need_not_be_a_count():
    fit = assert_equals_dense("gamma ~ x1 | a", outcomes_frame(0), "poisson")
    assert "not a count" in str(fit)
    assert "not a count" not in str(fit.with_vcov("HC1"))


def test_the_summary_notes_overdispersion_and_short_panels():
    frame = outcomes_frame(0)
    assert "overdispersed" in str(fextx.fepois("negbin ~ x1 | a", frame))
    assert "overdispersed" not in str(
        fextx.fepois("poisson ~ y | a", frame, offset="log(exposure)")
    )
    assert "incidental-parameter" in str(fextx.feglm("logit ~ x1 | unit", frame, "logit"))
    assert "incidental-parameter" not in str(fextx.feglm("logit ~ x1 | c", frame, "logit"))


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("poisson", [1, -2.5, 0, 3], "has the value -2.5, but .* Poisson model must be zero or"),
        ("negbin", [1, -1, 0, 3], "has the value -1, but"),
        ("logit", [1, 2, 2, 1], "has the value 2, but .* must be 0 or 1"),
        ("probit", [1, 0.5, 0, 1], "has the value 0.5"),
        ("gamma", [1, 0, 2, 3], "has the value 0, but .* must be positive"),
        ("poisson", [0, 0, 0, 0], "is 0 in every row"),
        ("logit", [1, 1, 1, 1], "is 1 in every row"),
        ("logit", [1, 1, 0, 0], "no rows are left: the effects fit"),
    ],
)
def test_an_outcome_that_the_family_cannot_fit_is_named(family, y, message):
    frame = {"y": np.array(y), "x": [0, 1, 0, 2], "g": list("aabb")}
    with pytest.raises(fextx.DataError, match=message):
        fextx.feglm("y ~ x | g", frame, family)


@pytest.mark.parametrize(
    ("family", "y", "x"),
    [
        ("poisson", [0, 0, 1, 3, 2, 6], [1, 1, 0, 0, 0, 0]),
        ("logit", [0, 0, 0, 1, 1, 1], [1, 2, 3, 4, 5, 6]),
        ("probit", [0, 0, 1, 0, 1, 1], [1, 2, 3, 3, 5, 6]),
    ],
)
def test_infinite_estimates_are_never_a_result(family, y, x):
    with pytest.raises(fextx.SolverError, match=r"did not converge.*separation"):
        fextx.feglm("y ~ x", {"y": y, "x": x}, family, separation_check=False)


def test_too_few_steps_are_an_error():
    with pytest.raises(fextx.SolverError, match=r"given up at step 2: .*iwls_maxiter"):
        fextx.fepois("poisson ~ x1 | a + b", outcomes_frame(0), iwls_maxiter=2)


def test_a_looser_tolerance_takes_fewer_steps():
    formula, frame = "poisson ~ x1 | a + b", outcomes_frame(0)
    tight, loose = fextx.fepois(formula, frame), fextx.fepois(formula, frame, iwls_tol=1e-2)
    assert loose.iterations < tight.iterations
    close(loose.coef()["x1"], tight.coef()["x1"], tolerance=1e-2)


def test_a_negative_binomial_without_overdispersion_names_the_poisson():
    with pytest.raises(fextx.SolverError, match=r"theta grows without bound.*fit a Poisson"):
        fextx.fenegbin("y ~ x", {"y": [2, 3, 2, 3, 4, 5, 4, 5], "x": [0] * 4 + [1] * 4})


def test_an_exposure_given_as_the_offset_is_explained():
    frame = outcomes_frame(0).with_columns(people=pl.col("exposure") * 1e6)
    with pytest.raises(fextx.SolverError, match="logarithm of an exposure"):
        fextx.fepois("poisson ~ x1 | a", frame, offset="people")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "family"),
        ({"vcov": {"CRV3": "a"}}, "CRV3 has no form for a Poisson model"),
        ({"fml": "poisson ~ 1 | a | x1 ~ x2"}, "cannot have instruments"),
        ({"offset": np.ones(3)}, "offset must name a column"),
        ({"offset": "log(exposure"}, "never closed"),
        ({"iwls_tol": 0}, "iwls_tol"),
        ({"iwls_maxiter": 0}, "iwls_maxiter"),
    ],
)
def test_an_option_without_meaning_is_refused(options, message):
    usual = {"fml": "poisson ~ x1 | a", "data": outcomes_frame(0), "family": "poisson"}
    with pytest.raises(fextx.FormulaError, match=message):
        fextx.feglm(**usual | options)


def test_several_models_equal_their_own_fits():
    frame, options = outcomes_frame(0), {"offset": "log(exposure)", "vcov": "HC1"}
    fits = fextx.fepois("poisson + negbin ~ csw(x1, x2) | unit", frame, **options)
    assert len(fits) == 4 and fits.sse is None
    for fit in fits:
        alone = fextx.fepois(fit.spec.formula, frame, **options)
        assert fit.tidy().equals(alone.tidy())
        assert fit.sample == alone.sample


def test_the_bits_do_not_depend_on_the_threads(large_paths):
    def fit(threads):
        found = fextx.fenegbin("negbin ~ x1 | a + b", outcomes_frame(0), "HC1", threads=threads)
        return found.tidy(levels=True).rows(), found.theta, found.loglik

    assert fit(1) == fit(3)
