"""The reference: least squares on the explicit indicator matrix, as a textbook writes it.

It shares no code with fextx. formulaic expands the regressors, a frequency weight repeats its row,
and an analytic weight scales its row by the square root.
"""

from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
from formulaic import Formula, model_matrix
from scipy import linalg, stats


def to_pandas(frame):
    """Without pyarrow, and with the same types under every version of pandas."""
    return pd.DataFrame({column.name: column.to_numpy() for column in frame})


def keys(frame, name):
    """Each row's level of the effect or cluster variable `a` or `a^b`."""
    return frame.select(name.split("^")).rows()


def indicators(row_levels, levels=None):
    levels = sorted(set(row_levels)) if levels is None else levels
    position = {level: j for j, level in enumerate(levels)}
    matrix = np.zeros((len(row_levels), len(levels)))
    for i, level in enumerate(row_levels):
        if level in position:
            matrix[i, position[level]] = 1
    return matrix


def independent(matrix):
    """Which columns are not combinations of the ones before them, by Gram-Schmidt done twice."""
    basis = np.zeros(matrix.T.shape)
    for j, column in enumerate(matrix.T):
        rest = column - basis[:j] @ column @ basis[:j]
        rest -= basis[:j] @ rest @ basis[:j]
        if np.linalg.norm(rest) > 1e-10 * np.linalg.norm(column):
            basis[j] = rest / np.linalg.norm(rest)
    return basis.any(axis=1)


def projection(values, onto):
    basis = np.linalg.qr(onto[:, independent(onto)])[0]
    return basis @ (basis.T @ values)


def split(terms):
    return [term.strip() for term in terms.split("+") if term.strip()]


@cache
def variables(terms):
    return sorted(map(str, Formula(terms).required_variables))


def expand(terms, frame):
    """The named columns of `terms`, less the combinations of levels that never occur."""
    table = to_pandas(frame.select(variables(terms) or frame.columns[0]))
    matrix = model_matrix(terms, table, na_action="ignore")
    columns = {name: matrix[name].to_numpy(dtype=float) for name in matrix.columns}
    return {name: values for name, values in columns.items() if values.any()}


def usable_rows(frame, columns, effects, weights, copies, drop_singletons):
    """The numbers of the rows that enter the fit, and how many went as singletons."""
    complete = frame.select(sorted(columns)).fill_nan(None)
    good = np.logical_and.reduce([column.is_not_null().to_numpy() for column in complete])
    if weights:
        good &= frame[weights].to_numpy() > 0
    rows = np.repeat(np.flatnonzero(good), copies[good].astype(int))
    before = len(rows)
    while drop_singletons:
        alone = np.zeros(len(rows), dtype=bool)
        for effect in effects:
            levels = keys(frame[rows], effect)
            count = Counter(levels)
            alone |= np.array([count[level] == 1 for level in levels], dtype=bool)
        if not alone.any():
            break
        rows = rows[~alone]
    return rows, before - len(rows)


class Dense:
    """The fit of `outcome ~ regressors | effects | endogenous ~ instruments`.

    The parameters are the intercept, the slopes, then each effect's levels other than its
    `references`. By default those are its first level and any that depend on earlier columns.
    `also` names further columns whose gaps drop a row.
    """

    def __init__(
        self,
        formula,
        frame,
        *,
        weights=None,
        weights_type="aweights",
        fixef_rm="singleton",
        references=None,
        also=(),
    ):
        main, *rest = formula.split("|")
        outcome, regressors = main.split("~")
        stages = rest.pop().split("~") if rest and "~" in rest[-1] else ["", ""]
        self.effects = split(rest[0]) if rest else []
        used = {*also, *([weights] if weights else [])}
        used.update(column for effect in self.effects for column in effect.split("^"))
        for terms in filter(None, (outcome, regressors, *stages)):
            used.update(variables(terms))

        repeated = weights and weights_type == "fweights"
        copies = frame[weights].to_numpy() if repeated else np.ones(len(frame))
        self.rows, self.singletons = usable_rows(
            frame, used, self.effects, weights, copies, fixef_rm == "singleton"
        )
        self.input_rows, self.frame, self.n = len(frame), frame[self.rows], len(self.rows)
        analytic = weights and not repeated
        self.root = np.sqrt(self.frame[weights].to_numpy()) if analytic else np.ones(self.n)
        (y,) = expand(f"0 + {outcome}", self.frame).values()
        self.y = self.root * y
        self._build_design(regressors, *stages, references)
        self._solve()

    def _scaled(self, columns):
        return self.root[:, None] * np.column_stack([np.empty((self.n, 0)), *columns])

    def all_indicators(self, effects):
        return self._scaled(indicators(keys(self.frame, effect)) for effect in effects)

    def _build_design(self, regressors, endogenous, instruments, references):
        slopes = expand(regressors, self.frame)
        self.intercept = slopes.pop("Intercept", None) is not None or bool(self.effects)
        self.endogenous = split(endogenous)
        self.excluded = None
        if self.endogenous:
            slopes |= expand(f"0 + {endogenous}", self.frame)
            self.excluded = self._scaled(expand(f"0 + {instruments}", self.frame).values())
        constant = self._scaled([np.ones(self.n)] * self.intercept)
        self.absorbed = np.hstack([constant, self.all_indicators(self.effects)])
        kept = independent(np.hstack([self.absorbed, self._scaled(slopes.values())]))
        self.rank = int(kept.sum())
        kept = dict(zip(slopes, kept[self.absorbed.shape[1] :], strict=True))
        self.slopes = [name for name in slopes if kept[name]]
        self.dropped = [name for name in slopes if not kept[name]]

        self.names = ["Intercept"] * self.intercept + self.slopes
        self.levels, self.references, blocks = {}, {}, []
        for effect in self.effects:
            row_levels = keys(self.frame, effect)
            self.levels[effect] = levels = sorted(set(row_levels))
            if references:
                free = [level for level in levels if level not in references[effect]]
            else:
                block = self._scaled([indicators(row_levels, levels[1:])])
                new = independent(np.hstack([constant, *blocks, block]))[::-1][: len(levels) - 1]
                free = [level for level, keep in zip(levels[1:], new[::-1], strict=True) if keep]
            self.references[effect] = [level for level in levels if level not in free]
            blocks.append(self._scaled([indicators(row_levels, free)]))
            self.names += [(effect, level) for level in free]
        self.x = np.hstack([constant, self._scaled(slopes[name] for name in self.slopes), *blocks])
        assert independent(self.x).sum() == len(self.names) == self.rank, "not a valid coding"
        # What `coef()` shows: with effects, the intercept belongs to them.
        self.terms = self.slopes if self.effects else self.names

    def _solve(self):
        self.x_hat = self.x
        if self.endogenous:
            self.exogenous = np.delete(self.x, self.index(self.endogenous), axis=1)
            self.z = np.hstack([self.exogenous, self.excluded])
            self.x_hat = projection(self.x, self.z)
        self.q, r = np.linalg.qr(self.x_hat)
        # Row i of `influence` is (X'X)^-1 x_i.
        self.influence = linalg.solve_triangular(r, self.q.T).T
        self.beta = self.influence.T @ self.y
        self.u = self.y - self.x @ self.beta
        self.hat = (self.q**2).sum(axis=1)
        self.rss = self.u @ self.u
        self.df_resid = self.n - self.rank
        self.classical_se = np.sqrt(self.rss / self.df_resid * (self.influence**2).sum(axis=0))
        self.tss, self.within_tss = self.rss_on(self.root[:, None]), self.rss_on(self.absorbed)

    def index(self, names):
        return [self.names.index(name) for name in names]

    def rss_on(self, columns):
        return np.sum((self.y - projection(self.y, columns)) ** 2)

    def by_input_row(self, values):
        spread = np.full(self.input_rows, np.nan)
        spread[self.rows] = values
        return spread

    def f_test(self, restricted_rss, restrictions):
        statistic = (restricted_rss - self.rss) / restrictions / (self.rss / self.df_resid)
        return statistic, stats.f.sf(statistic, restrictions, self.df_resid)


def sample(columns):
    """A frame from NumPy columns, with text as polars strings."""
    return pl.DataFrame({name: np.asarray(values).tolist() for name, values in columns.items()})
