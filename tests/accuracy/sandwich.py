"""The reference covariance of all the parameters of a dense fit, under each estimator."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg, stats

from .dense import independent, indicators, keys, split


@dataclass
class Errors:
    covariance: np.ndarray  # NaN where the estimator has no form
    df: float | np.ndarray
    k: int | None = None

    @property
    def se(self):
        variance = np.diag(self.covariance)
        return np.sqrt(np.where(variance >= 0, variance, np.nan))

    def wald(self, matrix, distance):
        """The F statistic and p-value for `matrix @ beta` being `distance` from its null value."""
        spread = matrix @ self.covariance @ matrix.T
        statistic = distance @ np.linalg.solve(spread, distance) / len(matrix)
        return statistic, stats.f.sf(statistic, len(matrix), self.df)


def columns_read(vcov, vcov_kwargs=None):
    if isinstance(vcov, dict):
        return split(next(iter(vcov.values())).replace("^", "+"))
    return [column for key, column in (vcov_kwargs or {}).items() if key != "lag"]


def errors(fit, vcov="iid", vcov_kwargs=None, **ssc):
    if isinstance(vcov, dict):
        ((kind, variables),) = vcov.items()
        if kind == "CRV1":
            return clustered(fit, split(variables), **ssc)
        members = indicators(keys(fit.frame, variables)).astype(bool).T
        return {"CRV2": bell_mccaffrey, "CRV3": jackknife}[kind](fit, members)
    if vcov in ("NW", "DK"):
        return bartlett(fit, **vcov_kwargs)
    k = parameters(fit, [], **ssc)
    if vcov == "iid":
        return Errors(fit.rss / (fit.n - k) * fit.influence.T @ fit.influence, fit.n - k, k)
    # A row with leverage one has no residual, and adds nothing.
    room = np.where(fit.hat > 1 - 1e-10, np.inf, 1 - fit.hat)
    inflation = {"HC0": 1, "HC1": fit.n / (fit.n - k), "HC2": 1 / room, "HC3": 1 / room**2}
    variances = fit.u**2 * inflation["HC1" if vcov == "hetero" else vcov]
    return Errors(fit.influence.T @ (variances[:, None] * fit.influence), fit.n - k, k)


def parameters(fit, clusters, k_fixef="nonnested", k_exact=True):
    """K, as the small-sample factors count it."""
    if not fit.effects:
        return fit.rank
    if k_fixef == "none":
        return len(fit.slopes)

    def nested(effect, cluster):
        pairs = set(zip(keys(fit.frame, effect), keys(fit.frame, cluster), strict=True))
        return len(pairs) == len(fit.levels[effect])

    counted = [
        effect
        for effect in fit.effects
        if k_fixef == "full" or not any(nested(effect, cluster) for cluster in clusters)
    ]
    if not k_exact:
        return len(fit.slopes) + 1 + sum(len(fit.levels[effect]) - 1 for effect in counted)
    return len(fit.slopes) + max(int(independent(fit.all_indicators(counted)).sum()), 1)


def summed_scores(fit, row_groups):
    groups = {group: g for g, group in enumerate(sorted(set(row_groups)))}
    sums = np.zeros((len(groups), fit.rank))
    np.add.at(sums, [groups[group] for group in row_groups], fit.u[:, None] * fit.influence)
    return list(groups), sums


def clustered(fit, clusters, k_adj=True, G_adj=True, G_df="min", **counting):
    fewest = min(len(set(keys(fit.frame, cluster))) for cluster in clusters)
    covariance = np.zeros((fit.rank, fit.rank))
    for size in range(1, len(clusters) + 1):
        for subset in combinations(clusters, size):
            both = "^".join(dict.fromkeys("^".join(subset).split("^")))
            groups, sums = summed_scores(fit, keys(fit.frame, both))
            g = fewest if G_df == "min" else len(groups)
            covariance -= (-1) ** size * (g / (g - 1) if G_adj else 1) * sums.T @ sums
    k = parameters(fit, clusters, **counting)
    if k_adj:
        covariance *= (fit.n - 1) / (fit.n - k)
    if len(clusters) > 1 and fit.terms:
        block = np.ix_(fit.index(fit.terms), fit.index(fit.terms))
        # In the metric of X'X, which no change of units affects.
        root = np.linalg.qr(fit.influence[:, fit.index(fit.terms)], mode="r").T
        whitened = np.linalg.solve(root, np.linalg.solve(root, covariance[block]).T)
        values, vectors = np.linalg.eigh(whitened)
        if values.min() < 0:
            covariance[block] = root @ vectors * np.maximum(values, 0) @ (root @ vectors).T
    return Errors(covariance, fewest - 1, k)


def for_slopes_alone(fit, covariance, df):
    full, at = np.full((fit.rank, fit.rank), np.nan), fit.index(fit.terms)
    full[np.ix_(at, at)] = covariance
    dfs = np.full(fit.rank, np.nan)
    dfs[at] = df
    return Errors(full, dfs)


def adjusted_influence(fit, members):
    """Item g is (I - H_gg)^(+1/2) times the influence in cluster g's rows, and zero elsewhere."""
    influence = fit.influence[:, fit.index(fit.terms)]
    adjusted = np.zeros((len(members), *influence.shape))
    for g, rows in enumerate(members):
        values, vectors = np.linalg.eigh(np.eye(rows.sum()) - fit.q[rows] @ fit.q[rows].T)
        roots = 1 / np.sqrt(np.where(values > 1e-10, values, np.inf))
        adjusted[g, rows] = vectors * roots @ vectors.T @ influence[rows]
    return adjusted


def hotelling(fit, cluster, restrictions):
    """The approximate Hotelling test that `restrictions @ slopes` is zero: F, and its two dfs."""
    members = indicators(keys(fit.frame, cluster)).astype(bool).T
    adjusted, q = adjusted_influence(fit, members) @ restrictions.T, len(restrictions)
    scores = np.einsum("gij,i->gj", adjusted, fit.u)
    distance = restrictions @ fit.beta[fit.index(fit.terms)]
    p = adjusted - fit.q @ (fit.q.T @ adjusted)
    p = p @ linalg.inv(linalg.sqrtm(np.einsum("gis,git->st", p, p)))
    b = np.einsum("gis,hit->ghst", p, p)
    df = q * (q + 1) / (np.einsum("ghst,ghts->", b, b) + np.einsum("ghss,ghtt->", b, b))
    wald = distance @ np.linalg.solve(scores.T @ scores, distance)
    return (df - q + 1) / (df * q) * wald, q, df - q + 1


def bell_mccaffrey(fit, members):
    adjusted = adjusted_influence(fit, members)
    scores = np.einsum("gij,i->gj", adjusted, fit.u)
    satterthwaite = []
    for term in adjusted.T:
        residualised = term - fit.q @ (fit.q.T @ term)
        gram = residualised.T @ residualised
        satterthwaite.append(np.trace(gram) ** 2 / np.sum(gram**2))
    return for_slopes_alone(fit, scores.T @ scores, satterthwaite)


def jackknife(fit, members):
    at, g = fit.index(fit.terms), len(members)
    lengths = np.linalg.norm(fit.x, axis=0)
    x = fit.x / lengths
    refits = [
        linalg.lstsq(x[~out], fit.y[~out], 1e-10, lapack_driver="gelsy")[0] for out in members
    ]
    shifts = (np.array(refits) / lengths - fit.beta)[:, at]
    return for_slopes_alone(fit, (g - 1) / g * shifts.T @ shifts, g - 1)


def bartlett(fit, time_id, panel_id=None, lag=None):
    """Newey-West within panels. Without panels the rows of a period are summed: Driscoll-Kraay."""
    times, period = np.unique(fit.frame[time_id].to_numpy(), return_inverse=True)
    t = len(times)
    lag = int(t**0.25) if lag is None else lag
    panel = fit.frame[panel_id].to_list() if panel_id else [0] * fit.n
    cells, sums = summed_scores(fit, list(zip(panel, period, strict=True)))
    covariance = np.zeros((fit.rank, fit.rank))
    for unit in set(panel):
        own = [i for i, cell in enumerate(cells) if cell[0] == unit]
        when = np.array([cells[i][1] for i in own])
        kernel = np.maximum(1 - np.abs(when[:, None] - when) / (lag + 1), 0)
        covariance += sums[own].T @ kernel @ sums[own]
    covariance *= (fit.n - 1) / (fit.n - fit.rank) * t / (t - 1)
    at = fit.index(fit.terms)
    return for_slopes_alone(fit, covariance[np.ix_(at, at)], t - 1)
