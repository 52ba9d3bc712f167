"""An outcome for each family, and what it means for a fit to equal the dense reference."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import assert_same_levels, assert_same_slopes, close, references_of, remembered
from .datasets import random_frame
from .dense_glm import DenseGlm

FAMILIES = ["poisson", "logit", "probit", "negbin", "gamma", "gaussian"]
each_family = pytest.mark.parametrize("family", FAMILIES)


@cache
def outcomes_frame(seed, rows=500):
    """`random_frame` with an outcome named for each family, and an exposure."""
    frame, rng = random_frame(seed, rows), np.random.default_rng([seed, 1])
    exposure, signal = rng.uniform(0.5, 2, rows), frame["y"].to_numpy()
    eta = 0.5 * (signal - signal.mean()) / signal.std()
    mu = exposure * np.exp(eta)
    return frame.with_columns(
        exposure=exposure,
        poisson=pl.Series(rng.poisson(mu)),
        logit=pl.Series(eta + rng.logistic(size=rows) > 0),
        probit=pl.Series(eta + rng.normal(size=rows) > 0).cast(pl.Int8),
        negbin=pl.Series(rng.poisson(3 * mu * rng.gamma(1.5, 1 / 1.5, rows))),
        gamma=mu * rng.gamma(3, 1 / 3, rows),
        gaussian=signal,
    )


def both(formula, frame, family, vcov="iid", *, solver="auto", vcov_kwargs=None, **options):
    """The fit, and the dense fit with its errors under the fit's own choice of references."""
    fit = fextx.feglm(
        formula, frame, family, vcov, solver=solver, vcov_kwargs=vcov_kwargs, **options
    )
    options.pop("panel", None)
    options["references"] = references_of(fit)
    model = repr((formula, family, options)), frame.hash_rows().to_numpy().tobytes()
    dense = remembered(model, lambda: DenseGlm(formula, frame, family, **options))
    return fit, dense, dense.errors(vcov, vcov_kwargs)


def assert_equals_dense(formula, frame, family, vcov="iid", **options):
    fit, dense, expected = both(formula, frame, family, vcov, **options)
    assert_same_statistics(fit, dense)
    assert_same_slopes(fit, dense, expected)
    if not np.isnan(expected.covariance).any():
        assert_same_levels(fit, dense, expected)
    return fit


def assert_same_statistics(fit, dense):
    assert (fit.nobs, fit.rank, fit.df_resid) == (dense.n, dense.rank, dense.df_resid)
    assert sorted(fit.dropped_terms) == sorted(dense.dropped)
    close(fit.loglik, dense.loglik, "log-likelihood")
    close(fit.deviance, dense.deviances.sum(), "deviance")
    close([fit.pearson, fit.dispersion], [dense.rss, dense.dispersion], "dispersion")
    if dense.family == "negbin":
        close(fit.theta, dense.theta, "theta")
    close(fit.predict(type="link"), dense.by_input_row(dense.eta), "predictors", scale=1.0)
