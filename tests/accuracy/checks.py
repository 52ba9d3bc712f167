"""What it means for a fit to equal the dense reference."""

import warnings
from collections import Counter
from functools import lru_cache

import numpy as np
import pytest
from scipy import special

import fextx

from .dense import Dense, keys
from .sandwich import columns_read, errors

TOLERANCE = 1e-8
SOLVERS = ["cholesky", "qr", "sparse", "iterative"]
WEIGHTS = {
    "unweighted": {},
    "analytic": {"weights": "w"},
    "frequency": {"weights": "copies", "weights_type": "fweights"},
}

each_solver = pytest.mark.parametrize("solver", SOLVERS)
each_weighting = pytest.mark.parametrize("weighting", WEIGHTS.values(), ids=WEIGHTS)
# For tests of numbers. The warnings have tests of their own.
quiet = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")


def close(actual, expected, what="", *, scale=0.0, tolerance=TOLERANCE):
    """Equal relative to each value, or to `scale` for values that may happen to be near zero."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.shape == expected.shape, f"{what}: shapes {actual.shape} and {expected.shape}"
    gaps = np.isnan(expected)
    assert (np.isnan(actual) == gaps).all(), f"{what}: NaN differ\n{actual}\n{expected}"
    error, size = np.abs(actual - expected)[~gaps], np.fmax(np.abs(expected), scale)[~gaps]
    worst = np.max(error / np.maximum(size, 1e-300), initial=0)
    assert worst <= tolerance, f"{what}: off by {worst:.1e}\n{actual}\n{expected}"


def close_p(actual, expected, what="p-value"):
    """On a log scale, since a tail's relative error grows with its depth."""
    actual, expected = (np.log(np.maximum(p, 1e-250)) for p in (actual, expected))
    close(actual, expected, what, scale=1.0, tolerance=10 * TOLERANCE)


def close_test(actual, expected, what="test"):
    statistic, p_value = expected
    close(actual.statistic, statistic, what, scale=1.0)
    close_p(actual.p_value, p_value, f"{what}'s p-value")


def values(by_term, terms):
    return [by_term[term] for term in terms]


def references_of(fit):
    tables = {effect: fit.fixef(effect) for effect in fit.spec.effects}
    return {effect: keys(table.filter("is_reference"), effect) for effect, table in tables.items()}


def has_gaps(column):
    return column.has_nulls() or (column.dtype.is_float() and column.is_nan().any())


@lru_cache(maxsize=64)
def slot(key):
    return []


def remembered(key, compute):
    """Most tests ask for the same reference once for each solver."""
    held = slot(key)
    if not held:
        held.append(compute())
    return held[0]


def reference(formula, frame, vcov="iid", *, vcov_kwargs=None, ssc=None, **options):
    gappy = [name for name in columns_read(vcov, vcov_kwargs) if has_gaps(frame[name])]
    model = repr((formula, frame.columns, gappy, options)), frame.hash_rows().to_numpy().tobytes()
    dense = remembered(model, lambda: Dense(formula, frame, also=gappy, **options))
    estimator = model, repr((vcov, vcov_kwargs, ssc))
    return dense, remembered(estimator, lambda: errors(dense, vcov, vcov_kwargs, **ssc or {}))


def both(formula, frame, vcov="iid", *, solver="auto", ssc=None, **options):
    """The fit, and the dense fit with its errors under the fit's own choice of references."""
    fit = fextx.feols(formula, frame, vcov, solver=solver, ssc=fextx.ssc(**ssc or {}), **options)
    return fit, *reference(formula, frame, vcov, ssc=ssc, references=references_of(fit), **options)


def assert_equals_dense(formula, frame, vcov="iid", **options):
    fit, dense, expected = both(formula, frame, vcov, **options)
    assert_matches(fit, dense, expected)
    return fit


def assert_matches(fit, dense, expected):
    assert_same_statistics(fit, dense)
    assert_same_slopes(fit, dense, expected)
    if not np.isnan(expected.covariance).any():
        assert_same_levels(fit, dense, expected)


def assert_same_statistics(fit, dense):
    assert (fit.nobs, fit.rank, fit.df_resid) == (dense.n, dense.rank, dense.df_resid)
    assert sorted(fit.dropped_terms) == sorted(dense.dropped)
    assert fit.sample.singletons == dense.singletons
    close(fit.sigma2, dense.rss / dense.df_resid, "sigma2")
    if dense.intercept:
        unexplained = dense.rss / dense.tss
        close(fit.r2, 1 - unexplained, "r2", scale=1.0)
        close(fit.adj_r2, 1 - unexplained * (dense.n - 1) / dense.df_resid, "adj_r2", scale=1.0)
    if dense.effects:
        close(fit.r2_within, 1 - dense.rss / dense.within_tss, "r2_within", scale=1.0)
    spread = np.std(dense.y / dense.root)
    close(fit.resid(), dense.by_input_row(dense.u / dense.root), "residuals", scale=spread)
    fitted = dense.by_input_row((dense.y - dense.u) / dense.root)
    close(fit.predict(), fitted, "fitted values", scale=spread)


def assert_same_table(table, dense, expected, at, what):
    """Estimates and errors. Near zero, each is measured against the classical error."""
    classical = dense.classical_se[at]
    close(table["estimate"], dense.beta[at], f"{what}' estimates", scale=classical)
    # A sandwich's variance can be zero or, with several cluster variables, negative.
    variance, floor = np.diag(expected.covariance)[at], 1e-4 * classical**2
    found, clear = table["std_error"].to_numpy() ** 2, variance > TOLERANCE * floor
    close(found[clear], variance[clear], f"{what}' variances", scale=floor[clear])
    assert not (found[~clear] > TOLERANCE * floor[~clear]).any(), f"{what}: errors from nothing"

    at = np.array(at, dtype=int)[variance > floor]
    table, df = table.filter(variance > floor), np.broadcast_to(expected.df, dense.rank)[at]
    beta, se = dense.beta[at], expected.se[at]
    margin = special.stdtrit(df, 0.975) * se
    close(table["conf_low"], beta - margin, f"{what}' lower limits", scale=margin)
    close(table["conf_high"], beta + margin, f"{what}' upper limits", scale=margin)
    if "p_value" in table.columns:
        close(table["statistic"], beta / se, f"{what}' t statistics", scale=1.0)
        close_p(table["p_value"].to_numpy(), 2 * special.stdtr(df, -np.abs(beta / se)))


def assert_same_slopes(fit, dense, expected):
    table = fit.tidy()
    terms = table["term"].to_list()
    assert sorted(terms) == sorted(dense.terms)
    at = dense.index(terms)
    assert_same_table(table, dense, expected, at, "slopes")
    scale = np.fmax(expected.se[at], 1e-2 * dense.classical_se[at])
    block = expected.covariance[np.ix_(at, at)]
    close(fit.covariance, block, "covariance", scale=np.outer(scale, scale))


def term_names(fit, dense):
    """The dense fit's parameters as `tidy(levels=True)` spells them."""
    spelling, everything = {}, fit.fixef()
    for effect, levels in dense.levels.items():
        texts = everything.filter(effect=effect)["level"]
        for level, text in zip(levels, texts, strict=True):
            assert "^" in effect or text == str(level[0])
            spelling[effect, level] = f"{effect}[T.{text}]"
    return [spelling.get(name, name) for name in dense.names]


def assert_same_levels(fit, dense, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fextx.FextxWarning)
        whole = fit.tidy(levels=True)
        tables = {effect: fit.fixef(effect, se=True) for effect in dense.effects}
    position = {name: j for j, name in enumerate(term_names(fit, dense))}
    assert sorted(whole["term"]) == sorted(position)
    assert_same_table(whole, dense, expected, values(position, whole["term"]), "parameters")
    for effect, table in tables.items():
        assert keys(table, effect) == dense.levels[effect]
        assert keys(table.filter("is_reference"), effect) == dense.references[effect]
        assert (table.filter("is_reference")["estimate"] == 0).all()
        assert table["n"].to_list() == values(
            Counter(keys(dense.frame, effect)), keys(table, effect)
        )
        free = table.filter(is_reference=False)
        at = dense.index((effect, level) for level in keys(free, effect))
        assert_same_table(free, dense, expected, at, f"{effect}'s levels")
