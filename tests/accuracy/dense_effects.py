"""Average effects and bias corrections, by the textbook, on the explicit indicator matrix."""

import copy

import numpy as np
import polars as pl
from scipy import stats

from .dense import indicators, keys
from .dense_glm import mean, mean_slope, variance


def mean_derivatives(family, eta):
    """The mean and its first three derivatives."""
    mu, slope = mean(family, eta), mean_slope(family, eta)
    if family == "logit":
        return mu, slope, slope * (1 - 2 * mu), slope * ((1 - 2 * mu) ** 2 - 2 * slope)
    if family == "probit":
        return mu, slope, -eta * slope, (eta**2 - 1) * stats.norm.pdf(eta)
    return (mu, slope, 0 * mu, 0 * mu) if family == "gaussian" else (mu, mu, mu, mu)


def partial_effects(dense, design, column, values=None):
    """Each row's effect, its first two derivatives in eta, and its gradient.

    `design` gives the slopes' columns, and the offset, from a dict of arrays. The effect is the
    difference between two `values`, or else the derivative, which a complex step gives exactly.
    """
    family, data = getattr(dense, "family", "gaussian"), dense.frame.to_dict()
    data = {name: own.to_numpy() for name, own in data.items()}

    def at(value):
        columns = design({**data, column: value})
        x = (dense.x / dense.root[:, None]).astype(complex)
        for name in dense.slopes:
            x[:, dense.names.index(name)] = columns[name]
        return x, x @ dense.beta + columns.get("offset", 0)

    if values is None:
        x, eta = at(data[column] + 1e-30j)
        _, *slopes = mean_derivatives(family, eta.real)
        effects = [slope * eta.imag * 1e30 for slope in slopes]
        return *effects, effects[1][:, None] * x.real + slopes[0][:, None] * x.imag * 1e30
    sides = []
    for value in values:
        x, eta = at(np.full(dense.n, value))
        means = mean_derivatives(family, eta.real)
        sides.append([*means[:3], means[1][:, None] * x.real])
    return [to - start for start, to in zip(*sides, strict=True)]


def net_of_effects(dense, weights, values):
    root = np.sqrt(weights)[:, None]
    return values - dense.absorbed @ np.linalg.lstsq(root * dense.absorbed, root * values)[0]


def binary_bias(dense, first, second, lags, unit, time):
    """Sums `second` by level, and `first` against the unit's earlier scores."""
    family, eta = dense.family, dense.eta
    weight = mean_slope(family, eta) ** 2 / variance(family, eta, 1)
    score = weight * (dense.y - dense.mu) / mean_slope(family, eta)
    bias = 0
    for effect in dense.effects:
        levels = indicators(keys(dense.frame, effect)).T
        bias += (levels @ second / (levels @ weight)[:, None]).sum(axis=0) / 2
    for _, own in dense.frame.with_row_index().group_by(unit.split("^")) if lags else ():
        rows, times = own["index"].to_numpy(), own[time].to_numpy()
        span = np.ptp(times) + 1
        for lag in range(1, min(lags + 1, span)):
            products = score[rows] @ (times[:, None] + lag == times) @ first[rows]
            bias += span / (span - lag) * products / weight[rows].sum()
    return bias


def binary_weights(dense):
    _, slope, bend, _ = mean_derivatives(dense.family, dense.eta)
    weight = slope**2 / variance(dense.family, dense.eta, 1)
    return weight[:, None], (weight * bend / slope)[:, None]


def binary_shift(dense, lags=0, unit=None, time=None):
    w, c = binary_weights(dense)
    x = net_of_effects(dense, w[:, 0], dense.x[:, dense.index(dense.slopes)])
    return np.linalg.solve(x.T @ (w * x), binary_bias(dense, w * x, c * x, lags, unit, time))


def effect_bias(dense, first, second, lags=0, unit=None, time=None):
    """That of the sum of the rows' effects, which have these derivatives in eta."""
    (w, c), first = binary_weights(dense), first[:, None]
    psi = first / w - net_of_effects(dense, w[:, 0], first / w)
    return binary_bias(dense, first - w * psi, second[:, None] - psi * c, lags, unit, time)[0]


def gravity_shift(dense):
    """For columns named exporter, importer and year."""
    x = net_of_effects(dense, dense.mu, dense.x[:, dense.index(dense.slopes)])
    frame, periods = dense.frame.with_row_index(), indicators(keys(dense.frame, "year"))
    bias = np.zeros(x.shape[1])
    for side, other in (("exporter", "importer"), ("importer", "exporter")):
        partners = frame[other].n_unique()
        for _, country in frame.group_by(side):
            information, meat, cross, third = 0, 0, 0, 0
            for _, pair in country.group_by(other):
                rows = pair["index"].to_numpy()
                y, mu, own = (periods[rows].T @ values[rows] for values in (dense.y, dense.mu, x))
                p, s = mu / mu.sum(), y - mu
                m = y.sum() * (np.diag(p) - np.outer(p, p))
                qs = (p[:, None] * (own - p @ own)).T
                information, meat = information + m, meat + np.outer(s, s)
                cross = cross + np.array([np.outer(m @ column, s) for column in own.T])
                third = third - y.sum() * np.array(
                    [np.diag(q) - np.outer(q, p) - np.outer(p, q) for q in qs]
                )
            a = np.linalg.pinv(information, 1e-11)
            terms = -a @ cross + third @ a @ meat @ a / 2
            bias += partners / (partners - 1) * np.trace(terms, axis1=1, axis2=2)
    return -np.linalg.solve(x.T @ (dense.mu[:, None] * x), bias)


def moved(dense, shift):
    """The fit whose slopes have moved by `shift`, with the levels fitted again."""
    new, slopes = copy.copy(dense), dense.index(dense.slopes)
    free = np.delete(np.arange(dense.rank), slopes)
    new.beta = dense.beta.copy()
    new.beta[slopes] += shift
    for _ in range(200):
        scores, information, _ = new._derivatives(new.beta, 1.0)
        step = np.linalg.solve(information[np.ix_(free, free)], scores.sum(axis=0)[free])
        new.beta[free] += step
        if np.abs(step).max() < 1e-12:
            break
    new.eta = new.x @ new.beta + new.offset
    new._linearise()
    return new


def shuffled(frame: pl.DataFrame):
    return frame.sample(fraction=1, shuffle=True, seed=0)
