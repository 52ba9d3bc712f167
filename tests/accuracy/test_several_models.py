"""Models that share their work each equal their own dense fit."""

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import assert_matches, close, each_solver, each_weighting, quiet, reference
from .datasets import random_frame
from .dense import projection

pytestmark = quiet
each_vcov = pytest.mark.parametrize("vcov", ["iid", "HC3", {"CRV1": "k1"}], ids=str)


def assert_each_matches(fits, formulas, frame, vcov, **options):
    for fit, formula in zip(fits, formulas, strict=True):
        assert_matches(fit, *reference(formula, frame, vcov, **options))


@each_solver
@each_weighting
@each_vcov
def test_outcomes_on_one_design_and_their_sums_of_products(vcov, weighting, solver):
    frame, outcomes, design = random_frame(1), ["y", "x2", "x3"], "x1 + g | a + b"
    fits = fextx.feols(
        f"{' + '.join(outcomes)} ~ {design}", frame, vcov, solver=solver, **weighting
    )
    assert_each_matches(fits, [f"{y} ~ {design}" for y in outcomes], frame, vcov, **weighting)
    denses = [reference(f"{y} ~ {design}", frame, **weighting)[0] for y in outcomes]
    residuals = np.array([dense.u for dense in denses])
    centred = np.array([dense.y - projection(dense.y, dense.root[:, None]) for dense in denses])
    close(fits.sse, residuals @ residuals.T, "sse")
    close(fits.sst, centred @ centred.T, "sst")


@each_solver
@each_vcov
def test_outcomes_with_different_gaps_keep_their_own_rows(vcov, solver):
    frame = random_frame(2)
    frame = frame.with_columns(frame["y"].scatter(range(40), None), frame["x3"].scatter(99, np.nan))
    fits = fextx.feols("sw(y, x2, x3) ~ x1 | a + c", frame, vcov, solver=solver)
    assert_each_matches(fits, [f"{y} ~ x1 | a + c" for y in ("y", "x2", "x3")], frame, vcov)
    assert len({fit.nobs for fit in fits}) == 3


@each_solver
@each_weighting
@pytest.mark.parametrize(
    ("steps", "models"),
    [
        ("x1 + sw(x2, g) | a", ["x1 + x2 | a", "x1 + g | a"]),
        ("x1 + sw0(x2, x3) | a + b", ["x1 | a + b", "x1 + x2 | a + b", "x1 + x3 | a + b"]),
        ("csw(x1, x2, sum) | a", ["x1 | a", "x1 + x2 | a", "x1 + x2 + sum | a"]),
        ("sw(x1 + x2, x2 + sum) | c", ["x1 + x2 | c", "x2 + sum | c"]),
        ("x1 | csw0(a, b)", ["x1", "x1 | a", "x1 | a + b"]),
    ],
)
def test_each_step_of_a_stepwise_formula(steps, models, weighting, solver):
    frame = random_frame(3).with_columns(sum=pl.col("x1") + pl.col("x2"))
    frame = frame.with_columns(frame["x3"].scatter([5, 6], None))
    vcov = {"CRV1": "k1"}
    fits = fextx.feols(f"y ~ {steps}", frame, vcov, solver=solver, **weighting)
    assert_each_matches(fits, [f"y ~ {model}" for model in models], frame, vcov, **weighting)


@each_solver
def test_several_outcomes_with_instruments(solver):
    frame, design = random_frame(4), "g | a + c | x1 ~ x2 + w"
    fits = fextx.feols(f"y + x3 ~ {design}", frame, "HC1", solver=solver)
    assert_each_matches(fits, [f"y ~ {design}", f"x3 ~ {design}"], frame, "HC1")
