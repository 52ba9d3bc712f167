"""The short cuts that large generalised models take change no result."""

import numpy as np
import polars as pl
import pytest

import fextx
from fextx import _memory

from .checks import close, quiet
from .dense import indicators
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
