"""Average effects and their errors equal the delta method on the explicit indicator matrix."""

import pickle

import numpy as np
import polars as pl
import pytest
from same_fit import assert_same_table, separated_outcomes

import fextx
from fextx import _memory

from .checks import close, each_solver, each_weighting, quiet, references_of
from .dense import Dense
from .dense_effects import partial_effects
from .glm_checks import both, each_family, outcomes_frame
from .sandwich import errors

pytestmark = quiet
TERMS = "x1 + I(x1 ** 2) + x1:treated + treated + log(exposure) + kind + kind:x1"
CHANGES = {
    "x1": ("x1", None),
    "treated": ("treated", (0, 1)),
    "exposure": ("exposure", None),
    "kind[T.q]": ("kind", ("p", "q")),
    "kind[T.r]": ("kind", ("p", "r")),
}


def design(data):
    x, treated = data["x1"], data["treated"]
    columns = {"x1": x, "I(x1 ** 2)": x**2, "x1:treated": x * treated, "treated": treated}
    for level in "qr":
        own = data["kind"] == level
        columns |= {f"kind[T.{level}]": own, f"kind[T.{level}]:x1": own * x}
    return {**columns, "log(exposure)": np.log(data["exposure"])}


def panel():
    frame, rng = outcomes_frame(0), np.random.default_rng(5)
    count = len(frame)
    return frame.with_columns(
        treated=rng.integers(0, 2, count), kind=pl.Series(rng.choice(list("pqr"), count))
    )


def assert_same_effects(fit, dense, covariance, design, changes, total=None):
    weights = getattr(dense, "prior", dense.root**2)
    table = fit.average_effects()
    assert sorted(table["term"]) == sorted(changes)
    assert table.columns == fit.tidy().columns
    for term, estimate, error in table["term", "estimate", "std_error"].rows():
        effects, _, _, gradients = partial_effects(dense, design, *changes[term])
        gradient = weights @ gradients / (total or weights.sum())
        close(error, np.sqrt(gradient @ covariance @ gradient), f"{term}'s error")
        close(estimate, weights @ effects / (total or weights.sum()), term, scale=error)


@each_family
@pytest.mark.parametrize("vcov", ["iid", {"CRV1": "a"}], ids=str)
def test_every_family(family, vcov):
    frame = panel()
    fit, dense, expected = both(f"{family} ~ {TERMS} | a + b", frame, family, vcov)
    total = fit.nobs + fit.sample.perfect_fit
    assert_same_effects(fit, dense, expected.covariance, design, CHANGES, total)


@each_solver
@each_weighting
def test_rows_that_are_fitted_perfectly_count_as_zeros(solver, weighting):
    frame = panel().with_columns(logit=pl.col("logit") | (pl.col("b") == pl.col("b").first()))
    options = {"fixef_rm": "none", "solver": solver, **weighting}
    fit, dense, expected = both(f"logit ~ {TERMS} | a + b", frame, "logit", "HC1", **options)
    assert fit.sample.perfect_fit > 0 == fit.sample.incomplete
    total = frame[weighting["weights"]].sum() if weighting else len(frame)
    assert_same_effects(fit, dense, expected.covariance, design, CHANGES, total)


def test_a_column_moves_the_offset_too():
    formula, offset = f"poisson ~ {TERMS}", "log(exposure)"
    fit, dense, expected = both(formula, panel(), "poisson", "HC1", offset=offset)
    with_offset = lambda data: {**design(data), "offset": np.log(data["exposure"])}  # noqa: E731
    assert_same_effects(fit, dense, expected.covariance, with_offset, CHANGES)


@pytest.mark.parametrize("vcov", ["iid", "HC3", {"CRV1": "a"}], ids=str)
@pytest.mark.parametrize("effects", ["", " | a + b"])
def test_a_linear_model(vcov, effects, thresholds):
    formula, frame = f"y ~ {TERMS}{effects}", panel()
    fit = fextx.feols(formula, frame, vcov, weights="w")
    dense = Dense(formula, frame, weights="w", references=references_of(fit))
    assert_same_effects(fit, dense, errors(dense, vcov, None).covariance, design, CHANGES)


@pytest.mark.parametrize(
    ("formula", "vcov"),
    [("y ~ x1 + treated + kind | a", {"CRV2": "b"}), ("y ~ kind | a | x1 ~ x2", "HC1")],
)
def test_without_interactions_they_are_a_linear_models_coefficients(formula, vcov):
    fit = fextx.feols(formula, panel(), vcov)
    assert_same_table(fit.average_effects().sort("term"), fit.tidy().sort("term"))


def test_each_of_several_models_has_its_own():
    frame = panel()
    fits = fextx.feols("y + gamma ~ x1 + sw(log(exposure), kind:x1) | a", frame)
    for fit in fits:
        alone = fextx.feols(fit.spec.formula, frame)
        assert_same_table(fit.average_effects(), alone.average_effects())


@pytest.mark.parametrize(
    "transform",
    [
        *(f"{name}(exposure)" for name in ("log1p", "log2", "log10", "exp", "sqrt", "arcsinh")),
        "abs(1 - exposure)",
        "I(x1 / exposure - exposure / 3 + -exposure)",
        "I(2 ** exposure * exposure ** x1)",
        "I(exposure % 0.3 + 7 % exposure + floor(exposure) + exposure // 0.4)",
        "I(exposure * ((x1 > 0) & ~(kind == 'p') | (x1 <= -1)))",
    ],
)
def test_transforms_match_the_change_in_predictions(transform):
    frame = panel()
    fit = fextx.fepois(f"poisson ~ {transform}", frame)
    up, down = (
        fit.predict(frame.with_columns(pl.col("exposure") + step)) for step in (1e-7, -1e-7)
    )
    found = fit.average_effects("exposure")["estimate"].item()
    close(found, np.mean(up - down) / 2e-7, tolerance=1e-6)


def test_a_step_is_a_column_of_its_own_and_a_binary_column_is_switched_in_transforms():
    frame = panel()
    own = frame.with_columns(high=pl.col("x1") > 0.5)
    fit = fextx.fepois("poisson ~ I(x1 > 0.5) + x1 + I(treated * x1) | a", frame)
    same = fextx.fepois("poisson ~ I(1 * high) + x1 + treated:x1 | a", own)
    assert fit.average_effects()["term"].to_list() == ["I(x1 > 0.5)", "x1", "treated"]
    assert_same_table(fit.average_effects().drop("term"), same.average_effects().drop("term"))


def test_differences_are_from_the_reference():
    fit = fextx.fepois("poisson ~ i(kind, ref='q') | a", panel())
    table, first = fit.average_effects(), fextx.fepois("poisson ~ kind | a", panel())
    assert table["term"].to_list() == ["kind::p", "kind::r"]
    close(table["estimate"][0], -first.average_effects()["estimate"][0])


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("terms", "unknown"),
    [
        ("x2 + x1 + twice", ["x1", "twice"]),
        ("x1 + kind*rare", ["kind[T.q]", "kind[T.r]", "rare[T.b]"]),
    ],
)
def test_what_the_data_do_not_determine_is_nan(terms, unknown):
    rare = pl.when(kind="p", treated=1).then(pl.lit("b")).otherwise(pl.lit("a"))
    frame = panel().with_columns(twice=2 * pl.col("x1"), rare=rare)
    with pytest.warns(fextx.FextxWarning, match="collinear|do not determine") as caught:
        table = fextx.fepois(f"poisson ~ {terms} | a", frame).average_effects()
    assert "do not determine" in str(caught[-1].message)
    assert table.filter(pl.col("estimate").is_nan())["term"].to_list() == unknown


def test_what_has_no_meaning_is_an_error():
    frame = panel()
    fit = fextx.fepois("poisson ~ kind + I((kind == 'p') * x1) + C(b):x2 | b", frame)
    with pytest.warns(fextx.FextxWarning, match="'kind' has no average effect"):
        assert fit.average_effects()["term"].to_list() == ["x1", "x2"]
    for terms, message in [
        ("kind", "computed from"),
        ("b", "fixed effect"),
        ("x3", "x1"),
        (1, "list"),
    ]:
        with pytest.raises(fextx.FormulaError, match=message):
            fit.average_effects(terms)
    with pytest.raises(fextx.DataError, match="rows"):
        pickle.loads(pickle.dumps(fit)).average_effects()
    assert fit.with_vcov("none").average_effects("x1")["std_error"].is_nan().all()
    assert fextx.fepois("poisson ~ 1 | a", frame).average_effects().is_empty()


def test_a_stream_has_the_same(monkeypatch):
    formula, frame = "works ~ log(pay) + x*sex + I(banned - z) | firm", separated_outcomes()
    expected = fextx.feglm(formula, frame, "probit", weights="w").average_effects(["pay", "sex"])
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 511)
    fit = fextx.feglm(formula, frame.lazy(), "probit", weights="w", stream=True)
    assert fit.sample.separated > 0
    assert expected["std_error"].is_finite().all()
    assert_same_table(fit.average_effects(["pay", "sex"]), expected)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_slopes_in_the_effects_equal_their_interactions(family):
    frame = panel()
    fit = fextx.feglm(f"{family} ~ x1 + treated | c[x2] + d", frame, family, "HC1")
    same = fextx.feglm(f"{family} ~ x1 + treated + i(c, x2) | c + d", frame, family, "HC1")
    assert fit.average_effects()["term"].to_list() == ["x1", "treated", "x2"]
    assert_same_table(fit.average_effects(), same.average_effects())
    flat = frame.with_columns(
        x2=pl.when(pl.col("c") == pl.col("c").first()).then(1).otherwise("x2")
    )
    table = fextx.feglm(f"{family} ~ x1 | c[x2]", flat, family).average_effects()
    assert table["estimate"].is_nan().to_list() == [False, True]
