"""The bootstrap, Conley's meat and the tests of instruments, the slow way on explicit matrices.

Rows are scaled by the roots of their weights beforehand. Nothing here is shared with fextx.
"""

import itertools

import numpy as np
from scipy import linalg, stats

RADIUS = 6371.0


def indicators(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == np.unique(labels))


def residual(v, on):
    return v - on @ np.linalg.lstsq(on, v, rcond=1e-10)[0]


def bootstrap_p(y, x, effects, clusters, weights, value, values=(1.0, -1.0)):
    """Refits the whole model on every pattern of `values`, under `weights @ slopes = value`."""
    design, members = np.hstack([x, effects]), indicators(clusters)
    inverse = np.linalg.pinv(design, rcond=1e-10)
    influence = weights @ inverse[: x.shape[1]]

    def statistics(outcomes):
        scores = members.T @ (influence[:, None] * (outcomes - design @ (inverse @ outcomes)))
        return (influence @ outcomes - value) / np.sqrt(np.sum(scores**2, axis=0))

    free = np.hstack([x @ linalg.null_space(weights[None]), effects])
    restricted = residual(y - x @ weights * value / (weights @ weights), free)
    patterns = np.array(list(itertools.product(values, repeat=members.shape[1])))
    varying = patterns[np.ptp(patterns, axis=1) > 0]
    drawn = statistics((y - restricted)[:, None] + restricted[:, None] * (members @ varying.T))
    return np.sum(np.abs(drawn) > np.abs(statistics(y[:, None]))) / len(patterns)


def conley_weights(lat, lon, cutoff, kernel):
    """Between every two rows, by the haversine formula."""
    lat, lon = np.radians(np.asarray(lat))[:, None], np.radians(np.asarray(lon))[:, None]
    haversine = np.sin((lat - lat.T) / 2) ** 2
    haversine = haversine + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    distance = 2 * RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1)))
    return (
        1.0 * (distance <= cutoff) if kernel == "uniform" else np.maximum(1 - distance / cutoff, 0)
    )


class Instruments:
    """`pairs` has the weight of every two rows in the meat, or is None for iid errors."""

    def __init__(self, y, x, z, controls, pairs, factor, df):
        self.y, self.x, self.z = (residual(v, controls) for v in (y, x, z))
        self.pairs, self.factor, self.df = pairs, factor, df
        self.count = z.shape[1]
        self.spare = len(y) - np.linalg.matrix_rank(controls) - self.count

    def meat(self, u):
        scores = self.z * u[:, None]
        return scores.T @ self.pairs @ scores

    def regression(self, v):
        bread, u = np.linalg.inv(self.z.T @ self.z), residual(v, self.z)
        if self.pairs is None:
            return bread @ self.z.T @ v, bread * (u @ u) / self.spare
        return bread @ self.z.T @ v, self.factor * bread @ self.meat(u) @ bread

    def canonical(self):
        left = residual(self.x, self.z)
        fitted = self.x - left
        return linalg.eigh(fitted.T @ fitted, left.T @ left)

    def cragg_donald(self):
        return self.canonical()[0][0] * self.spare / self.count

    def kleibergen_paap(self):
        vectors = self.canonical()[1]
        others = np.linalg.lstsq(self.z, self.x @ vectors[:, 1:])[0]
        tested = linalg.null_space(others.T) if others.size else np.eye(self.count)
        slopes, covariance = self.regression(self.x @ vectors[:, 0])
        values = tested.T @ slopes
        return values @ np.linalg.solve(tested.T @ covariance @ tested, values) / self.count

    def effective_f(self):
        (slopes, covariance), q = self.regression(self.x[:, 0]), self.z.T @ self.z
        s = np.linalg.eigvals(covariance @ q).real
        df = 21 * s.sum() ** 2 / (s @ s + 20 * s.sum() * s.max())
        return slopes @ q @ slopes / s.sum(), stats.ncx2.ppf(0.95, df, 10 * df) / df

    def hansen_j(self):
        zx, zy = self.z.T @ self.x, self.z.T @ self.y

        def residuals(weight):
            return self.y - self.x @ np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ zy)

        u = residuals(np.linalg.inv(self.z.T @ self.z))
        weight = np.linalg.inv(
            self.z.T @ self.z * np.mean(u**2) if self.pairs is None else self.meat(u)
        )
        moments = self.z.T @ residuals(weight)
        return moments @ weight @ moments

    def anderson_rubin(self, value):
        slopes, covariance = self.regression(self.y - self.x @ np.atleast_1d(value))
        statistic = slopes @ np.linalg.solve(covariance, slopes) / self.count
        return statistic, stats.f.sf(statistic, self.count, self.df)
