"""The short cuts that large generalised models take change no result."""

import numpy as np
import polars as pl
import pytest

import fextx
from fextx import _memory

from .checks import assert_same_levels, assert_same_slopes, close, quiet
from .dense import indicators
from .glm_checks import both
from .test_separation import separated_rows

pytestmark = quiet


@pytest.mark.parametrize("seed", range(12))
def test_the_graph_of_two_effects_separates_what_a_linear_programme_does(
    seed, large_paths, monkeypatch
):
    rng = np.random.default_rng(seed)
    # Eight islands, which only a few zeros link.
    here = rng.integers(8, size=160)
    there = np.where(np.arange(160) < 8, rng.integers(8, size=160), here)
    a, b = 3 * here + rng.integers(3, size=160), 2 * there + rng.integers(2, size=160)
    y = rng.poisson(1.5, 160) * (here == there)
    expected = separated_rows(np.hstack([indicators(list(a)), indicators(list(b))]), -1 * (y == 0))
    monkeypatch.setattr(_memory, "batch_rows", lambda *_: 37)
    frame = pl.DataFrame({"y": y, "a": a, "b": b})
    fit = fextx.fepois("y ~ 1 | a + b", frame, fixef_rm="none", stream=seed % 2 == 1)
    np.testing.assert_array_equal(np.isnan(fit.predict()), expected)
    assert fit.sample.separated > 0


@pytest.mark.parametrize("family", ["poisson", "probit", "negbin"])
def test_rough_steps_end_where_exact_ones_do(family):
    """Here conjugate gradients take dozens of steps, and so do stop early."""
    frame, rng = fextx.simulate.register(12_000), np.random.default_rng(0)
    means = 6 * frame["y"].exp().to_numpy() * rng.gamma(1, 1, len(frame))
    frame = frame.with_columns(count=rng.poisson(means), binary=means > 5)
    formula = "count ~ x1 + x2 | worker + firm + year"
    if family == "probit":
        formula = "binary ~ x1 + x2 | firm + occ + year"
    rough, exact = (
        fextx.feglm(formula, frame, family, {"CRV1": "firm"}, solver=solver)
        for solver in ("iterative", "cholesky")
    )
    assert (rough.solver.name, rough.sample) == ("iterative", exact.sample)
    close(rough.tidy()[:, 1:3], exact.tidy()[:, 1:3])
    close(rough.fixef()["estimate"], exact.fixef()["estimate"], scale=1.0)


def test_three_way_effects_take_few_steps_however_many_levels_are_grounded():
    flows = fextx.simulate.gravity(24, 12).with_columns(pl.col("y").exp())
    formula = "y ~ agreement + tariff | exporter^year + importer^year + pair"
    iterated, factored = (
        fextx.feols(formula, flows, weights="y", solver=solver)
        for solver in ("iterative", "cholesky")
    )
    assert iterated.solver.iterations < 25
    close(iterated.fixef()["estimate"], factored.fixef()["estimate"], scale=1.0)


@pytest.mark.parametrize("family", ["poisson", "logit", "probit", "gamma"])
def test_chord_steps_and_one_reading_of_sorted_rows_end_at_the_maximum(family, large_paths):
    rng = np.random.default_rng(1)
    unit, x = np.arange(900) // 15, rng.normal(size=900)
    period, eta = rng.integers(4, size=900), 0.3 * x + 0.3 * np.sin(unit)
    draws = {"poisson": rng.poisson(np.exp(eta)), "gamma": rng.gamma(9, np.exp(eta))}
    y = draws.get(family, eta + rng.logistic(size=900) > 0)
    frame = pl.DataFrame({"y": y, "x": x, "unit": unit, "period": period})
    formula, vcov = "y ~ x | unit + period", {"CRV1": "unit"}
    fit, dense, expected = both(formula, frame, family, vcov, solver="cholesky")
    assert_same_slopes(fit, dense, expected)
    assert_same_levels(fit, dense, expected)
    assert fit.iterations <= fextx.feglm(formula, frame, family, solver="iterative").iterations
