"""The reference for centred levels and their shrinkage, from a dense fit's whole covariance."""

from functools import cache

import numpy as np

from .dense import keys, sample


def levels_of(fit, dense, errors, effect, center):
    """The estimates and the covariance of an effect's levels, in the order of `fixef`."""
    table = fit.fixef(effect)
    levels = keys(table, effect)
    pick = np.zeros((len(levels), dense.rank))
    for row, level in enumerate(levels):
        if (effect, level) in dense.names:
            pick[row, dense.names.index((effect, level))] = 1
    if center:
        rows = keys(dense.frame, effect)
        weights = np.array([rows.count(level) if center == "weighted" else 1 for level in levels])
        component = table["component"].to_numpy()
        shares = np.equal.outer(component, component) * weights
        pick -= shares / shares.sum(axis=1, keepdims=True) @ pick
    return pick @ dense.beta, pick @ errors.covariance @ pick.T


def shrunk(estimates, covariance, components, joint):
    """The variance of the true effects, and each level's posterior mean and variance."""
    prior = (estimates @ estimates - np.trace(covariance)) / (len(estimates) - components)
    if prior <= 0:
        return prior, 0 * estimates, np.nan * estimates
    if not joint:
        covariance = np.diag(np.diag(covariance))
    gain = prior * np.linalg.inv(prior * np.eye(len(estimates)) + covariance)
    return prior, gain @ estimates, np.diag(gain @ covariance)


@cache
def islands(seed=0, count=6, noise=0.5):
    """Workers and firms in components of falling sizes, the last of one firm, with common years.

    Regions cross the components, and `route` stands in for the difference of firms 0 and 1 from the
    others.
    """
    rng = np.random.default_rng(seed)
    workers, firms = [], []
    for size in np.linspace(6, 1, count).astype(int):
        first_worker, first_firm = max(workers, default=-1) + 1, max(firms, default=-1) + 1
        workers += list(first_worker + np.repeat(np.arange(2 * size + 1), 6))
        firms += list(first_firm + rng.integers(size, size=6 * (2 * size + 1)))
    workers, firms, rows = np.array(workers), np.array(firms), len(workers)
    year, x, z = rng.integers(4, size=rows), rng.normal(size=rows), rng.normal(size=rows)
    effects = rng.normal(size=(3, rows))
    signal = effects[0, workers] + effects[1, firms] + effects[2, year]
    x += 0.5 * signal + z
    return sample(
        {
            "y": signal + x + noise * rng.normal(size=rows) * rng.uniform(0.3, 1.7, rows),
            "x": x,
            "x2": rng.normal(size=rows) + effects[1, firms],
            "z": z,
            "worker": workers,
            "firm": firms,
            "year": year,
            "route": np.where(firms < 2, 9, rng.integers(3, size=rows)),
            "region": rng.integers(90, size=rows),
            "month": rng.integers(12, size=rows),
            "w": rng.lognormal(sigma=0.5, size=rows),
            "copies": rng.integers(1, 3, rows),
        }
    )
