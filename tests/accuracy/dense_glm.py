"""The reference for generalised models: Newton's method on the explicit indicator matrix.

It shares no code with fextx. The densities are scipy's, and a frequency weight repeats its row.
"""

from collections import Counter

import numpy as np
import polars as pl
from scipy import optimize, special, stats

from .dense import Dense, expand, keys, split, usable_rows, variables
from .sandwich import Errors, errors, parameters

BINARY = ("logit", "probit")
WITH_DISPERSION = ("gamma", "gaussian")


def mean(family, eta):
    links = {"logit": special.expit, "probit": special.ndtr, "gaussian": np.positive}
    return links.get(family, np.exp)(eta)


def mean_slope(family, eta):
    if family == "logit":
        return special.expit(eta) * special.expit(-eta)
    return {"probit": stats.norm.pdf, "gaussian": np.ones_like}.get(family, np.exp)(eta)


def variance(family, eta, theta):
    mu = mean(family, eta)
    if family in BINARY:
        return mu * mean(family, -eta)
    return {"poisson": mu, "negbin": mu + mu**2 / theta, "gamma": mu**2}.get(family, mu**0)


def log_density(family, y, eta, theta):
    """At a dispersion of one."""
    mu = mean(family, eta)
    if family in BINARY:
        return np.log(mean(family, np.where(y == 1, eta, -eta)))
    if family == "poisson":
        return y * eta - mu - special.gammaln(y + 1)
    if family == "negbin":
        choices = special.gammaln(y + theta) - special.gammaln(theta) - special.gammaln(y + 1)
        return choices - theta * np.log1p(mu / theta) + y * (eta - np.log(mu + theta))
    return -y / mu - eta if family == "gamma" else -((y - mu) ** 2) / 2


def deviances(family, y, eta, theta):
    if family in BINARY:
        return -2 * log_density(family, y, eta, theta)
    perfect = y if family == "gaussian" else np.log(np.maximum(y, 1e-300))
    return 2 * (log_density(family, y, perfect, theta) - log_density(family, y, eta, theta))


def finite_rows(frame, y, family, effects, rows, drop_singletons):
    """Those of `rows` that are left once singletons and perfectly fitted levels have gone."""
    ends = {"poisson": [0], "negbin": [0], "logit": [0, 1], "probit": [0, 1]}.get(family, [])
    while True:
        gone = np.zeros(len(rows), dtype=bool)
        for levels in (keys(frame[rows], effect) for effect in effects):
            count = Counter(levels)
            gone |= [drop_singletons and count[level] == 1 for level in levels]
            for end in ends:
                varied = {level for level, own in zip(levels, y[rows], strict=True) if own != end}
                gone |= [level not in varied for level in levels]
        if not gone.any():
            return rows
        rows = rows[~gone]


class DenseGlm(Dense):
    """The fit of `outcome ~ regressors | effects`, with `Dense`'s parameters and members.

    `u` times a row of `influence` is that row's effect on the parameters.
    """

    def __init__(self, formula, frame, family, *, offset=None, references=None, **options):
        outcome, right = formula.split("~")
        regressors, _, effects = right.partition("|")
        weights, repeated = options.get("weights"), options.get("weights_type") == "fweights"
        self.family, self.effects = family, split(effects)
        used = {*variables(outcome), *variables(regressors), *variables(offset or "1")}
        used.update(*(effect.split("^") for effect in self.effects), [weights] if weights else [])
        copies = frame[weights].to_numpy() if repeated else np.ones(len(frame))
        rows, _ = usable_rows(frame, used, self.effects, weights, copies, False)
        y = frame[outcome.strip()].cast(pl.Float64).to_numpy()
        singletons = options.get("fixef_rm", "singleton") == "singleton"
        self.rows = finite_rows(frame, y, family, self.effects, rows, singletons)
        self.input_rows, self.frame, self.n = len(frame), frame[self.rows], len(self.rows)
        self.y, self.root = y[self.rows], np.ones(self.n)
        self.prior = self.frame[weights].to_numpy() if weights and not repeated else self.root
        self.offset = self.offset_of(offset, self.frame)
        self._build_design(regressors, "", "", references)
        self._maximise()
        self._linearise()

    @staticmethod
    def offset_of(offset, frame):
        return next(iter(expand(f"0 + {offset}", frame).values())) if offset else 0.0

    def _derivatives(self, beta, theta):
        """Each row's scores and the information: Fisher's, but for the negative binomial."""
        family, x, y, eta = self.family, self.x, self.y, self.x @ beta + self.offset
        mu, slope = mean(family, eta), mean_slope(family, eta)
        score = self.prior * (y - mu) * slope / variance(family, eta, theta)
        if family != "negbin":
            weight = self.prior * slope**2 / variance(family, eta, theta)
            return score[:, None] * x, x.T @ (weight[:, None] * x), weight
        weight = self.prior * theta * mu * (y + theta) / (mu + theta) ** 2
        first = special.digamma(y + theta) - special.digamma(theta) - np.log1p(mu / theta)
        first += (mu - y) / (mu + theta)
        second = special.polygamma(1, y + theta) - special.polygamma(1, theta)
        second += mu / theta / (mu + theta) - (mu - y) / (mu + theta) ** 2
        cross = x.T @ (self.prior * mu * (mu - y) / (mu + theta) ** 2)
        information = np.block(
            [[x.T @ (weight[:, None] * x), cross[:, None]], [cross, -self.prior @ second]]
        )
        return np.column_stack([score[:, None] * x, self.prior * first]), information, weight

    def _maximise(self):
        family, y = self.family, self.y
        start = y if family == "gaussian" else y - 0.5 if family in BINARY else np.log(y + 0.5)
        beta, theta = np.linalg.lstsq(self.x, start - self.offset)[0], 1.0
        # First at a known theta, then with it.
        for size in dict.fromkeys([self.rank, self.rank + (family == "negbin")]):
            for _ in range(500):
                scores, information, _ = self._derivatives(beta, theta)
                step = np.linalg.solve(information[:size, :size], scores.sum(axis=0)[:size])
                change = step[self.rank :].sum() / theta
                move = max(np.abs(self.x @ step[: self.rank]).max(), abs(change))
                share = min(1, 0.5 / move) if family != "gaussian" and move else 1
                beta, theta = beta + share * step[: self.rank], theta * (1 + share * change)
                if move < 1e-11:
                    break
            assert move < 1e-11, "the reference did not converge"
        self.beta, self.theta, self.eta = beta, theta, self.x @ beta + self.offset

    def _linearise(self):
        family, y, eta, theta = self.family, self.y, self.eta, self.theta
        scores, information, weight = self._derivatives(self.beta, theta)
        inverse = np.linalg.inv(information)
        self.bread, self.theta_variance = inverse[: self.rank, : self.rank], inverse[-1, -1]
        self.theta_influence = scores @ inverse[-1]
        self.mu = mean(family, eta)
        self.pearson = (y - self.mu) * np.sqrt(self.prior / variance(family, eta, theta))
        if family == "negbin":
            self.u, self.influence = np.ones(self.n), scores @ inverse[:, :-1]
        else:
            self.u, self.influence = self.pearson, np.sqrt(weight)[:, None] * self.x @ self.bread
        self.hat = weight * np.einsum("ij,ij->i", self.x @ self.bread, self.x)
        self.rss, self.df_resid = self.pearson @ self.pearson, self.n - self.rank
        self.dispersion = self.rss / self.df_resid if family in WITH_DISPERSION else 1.0
        self.classical_se = np.sqrt(self.dispersion * np.diag(self.bread))
        self.deviances = self.prior * deviances(family, y, eta, theta)
        self.loglik = self.loglik_at(eta, theta)

    def loglik_at(self, eta, theta):
        family, y, prior = self.family, self.y, self.prior
        deviance = prior @ deviances(family, y, eta, theta)
        if family == "gaussian":
            return stats.norm.logpdf(y, eta, np.sqrt(deviance / self.n / prior)).sum()
        if family == "gamma":
            shape = prior.sum() / deviance
            return prior @ stats.gamma.logpdf(y, shape, scale=np.exp(eta) / shape)
        return prior @ log_density(family, y, eta, theta)

    def null_loglik(self):
        links = {"logit": special.logit, "probit": special.ndtri, "gaussian": np.positive}
        eta = np.full(
            self.n, links.get(self.family, np.log)(np.average(self.y, weights=self.prior))
        )
        if self.family != "negbin":
            return self.loglik_at(eta, 1.0)
        return -optimize.minimize_scalar(lambda t: -self.loglik_at(eta, np.exp(t)), (-1, 1)).fun

    def errors(self, vcov="iid", vcov_kwargs=None):
        found = errors(self, vcov, vcov_kwargs)
        if vcov == "iid" and self.family != "gaussian":
            factor = (self.n - 1) / (self.n - parameters(self, []))
            found = Errors(factor * self.dispersion * self.bread, found.df, found.k)
        if self.family not in WITH_DISPERSION:
            found.df = np.inf
        return found
