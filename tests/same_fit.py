"""A small untidy panel, and the check that two fits of it agree."""

import os
import subprocess
import sys
import textwrap
import warnings

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import fextx


def untidy_panel(rows=3000, seed=0):
    """Has gaps, zero weights, singletons that uncover others, and clusters spread over the rows."""
    rng = np.random.default_rng(seed)
    worker, firm = rng.integers(0, rows // 6, rows), rng.integers(0, 25, rows)
    worker[:3], firm[:3] = [-1, -2, -2], [90, 90, 0]
    x, z, shock = rng.normal(size=(3, rows))
    d = z + 0.5 * shock + rng.normal(size=rows)
    y = x + 0.5 * d + np.sin(worker) + 0.1 * firm + shock
    frame = pl.DataFrame(
        {
            "y": y,
            "y2": y - x + rng.normal(size=rows),
            "x": x,
            "d": d,
            "z": z,
            "pay": np.exp(y / 4),
            "w": rng.integers(0, 5, rows),
            "sex": rng.choice(["F", "M"], rows),
            "worker": worker,
            "firm": [f"f{code:02d}" for code in firm],
            "year": rng.integers(2000, 2006, rows),
            "region": rng.integers(0, 30, rows),
        }
    )
    gap = pl.int_range(rows) % 97
    return frame.with_columns(x=pl.when(gap != 11).then("x"), firm=pl.when(gap != 40).then("firm"))


def untidy_outcomes(rows=3000):
    """The same panel with counts and a binary outcome, which some levels fit perfectly."""
    frame, rng = untidy_panel(rows), np.random.default_rng(1)
    mean = frame["pay"].to_numpy() * rng.gamma(2, 0.25, rows)
    works = frame["y"].to_numpy() + 4 * rng.normal(size=rows) > 1
    return frame.with_columns(visits=rng.poisson(mean), works=works)


def separated_outcomes():
    """The same with `banned`, which differs from `z` only in some rows whose outcomes are zero."""
    is_banned = (pl.col("visits") == 0) & ~pl.col("works") & (pl.col("region") < 6)
    return untidy_outcomes(900).with_columns(banned=pl.col("z") + is_banned * pl.col("year") % 3)


def assert_same_table(ours, theirs, tolerance=1e-9):
    assert_frame_equal(ours, theirs, rel_tol=tolerance, abs_tol=tolerance / 100)


def assert_same_fit(ours, theirs, *, levels=True):
    if isinstance(theirs, fextx.Fits):
        for one, other in zip(ours, theirs, strict=True):
            assert_same_fit(one, other, levels=levels)
        return
    for member in ("nobs", "rank", "sample", "dropped_terms", "n_levels", "components"):
        assert getattr(ours, member) == getattr(theirs, member), member
    assert ours.inference.clusters == theirs.inference.clusters
    is_linear = isinstance(theirs, fextx.Fit)
    for member in ("rss", "r2") if is_linear else ("loglik", "loglik_null", "deviance", "pearson"):
        np.testing.assert_allclose(getattr(ours, member), getattr(theirs, member), rtol=1e-9)
    assert_same_table(ours.tidy(), theirs.tidy())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fextx.FextxWarning)
        assert_same_table(ours.fixef(se=levels), theirs.fixef(se=levels))


def run_script(code, *arguments):
    """What the code prints in a new interpreter, which can import this module."""
    paths = [os.path.dirname(__file__), *map(os.path.abspath, sys.path)]
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=120,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths)},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


# Each is a formula and its options. Between them they reach every kind of pass over the rows.
MODELS = {
    "iid": ("y ~ x | worker + firm", {}),
    "robust": ("log(pay) ~ x + I(x**2) | worker + firm + year", {"vcov": "hetero"}),
    "clustered": ("y ~ x*sex + i(year, z) | worker + firm", {"vcov": {"CRV1": "region"}}),
    "two-way": ("y ~ x | firm^year", {"vcov": {"CRV1": "region + worker"}}),
    "aweights": ("y ~ x | worker + firm", {"weights": "w", "vcov": {"CRV1": "worker"}}),
    "fweights": ("y ~ x | worker + firm", {"weights": "w", "weights_type": "fweights"}),
    "leverage": ("y ~ x | firm + year", {"vcov": "HC3", "ref": {"firm": fextx.MOST_FREQUENT}}),
    "iv": ("y ~ x | firm + year | d ~ z", {"vcov": "hetero"}),
    "outcomes": ("y + y2 ~ csw(z, x) | worker + firm", {"vcov": {"CRV1": "region"}}),
    "slopes": ("y ~ x | worker[year] + firm[d, z] + year", {"vcov": {"CRV1": "region"}}),
    "slopes-alone": ("y ~ x | firm[[I(z**2), I(year - 2000)]]", {"vcov": "HC2", "weights": "w"}),
    "no-effects": ("y ~ x + sex", {"vcov": "HC0"}),
    "singletons-kept": ("y ~ x | worker + firm", {"fixef_rm": "none"}),
}
# The same for `feglm`.
GENERALISED = {
    "poisson": ("visits ~ x + sex | worker + firm", {"family": "poisson", "offset": "log(pay)"}),
    "logit": ("works ~ x | worker + year", {"family": "logit", "vcov": "HC1", "weights": "w"}),
    "probit": ("works ~ x | firm^sex", {"family": "probit", "vcov": {"CRV1": "region + year"}}),
    "negbin": (
        "visits ~ x | firm + year",
        {"family": "negbin", "offset": "log(pay)", "vcov": {"CRV1": "region"}},
    ),
    "gamma": ("pay ~ x | firm", {"family": "gamma", "weights": "w", "weights_type": "fweights"}),
    "gaussian": ("y ~ x + sex", {"family": "gaussian", "offset": "d", "vcov": "HC3"}),
}
