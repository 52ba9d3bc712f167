"""The reference for slopes in the effects: each is an explicit column, an indicator times a number.

A reported level is compared wherever the design identifies it, so no normalisation is assumed.
"""

import re
import warnings

import numpy as np

import fextx

from .checks import assert_same_slopes, assert_same_statistics, close
from .dense import Dense, expand, independent, indicators, keys, split
from .dense_glm import DenseGlm
from .sandwich import errors


def without_slopes(formula):
    """The formula with the effects' intercepts alone, and each slope's effect and column."""
    main, effects, *rest = formula.split("|")
    plain, slopes = [], []
    for term in split(effects):
        effect, brackets, listed = re.fullmatch(r"([^\[]+)(\[*)([^\]]*)\]*", term).groups()
        plain += [effect] * (len(brackets) < 2)
        slopes += [(effect, column.strip()) for column in listed.split(",") if column]
    return "|".join([main, *filter(None, [" + ".join(plain)]), *rest]), slopes


class DenseSlopes(Dense):
    """The slopes of the levels come first among the regressors, and count in K as those do."""

    def __init__(self, formula, frame, *family, **options):
        plain, self.sloped = without_slopes(formula)
        super().__init__(plain, frame, *family, **options)

    def effect_columns(self, frame):
        """Every level's column in some rows, by the effect and the level that `fixef` gives it."""
        columns = {}
        for effect, variable in [*((effect, None) for effect in self.effects), *self.sloped]:
            levels = sorted(set(keys(self.frame, effect)))
            block = indicators(keys(frame, effect), levels)
            if variable:
                block *= frame[variable].to_numpy()[:, None]
            name = f"{effect}[[{variable}]]" if variable else effect
            columns |= {(name, level): block[:, j] for j, level in enumerate(levels)}
        return columns

    def _build_design(self, regressors, endogenous, instruments, references):
        self.regressors = f"{regressors} + {endogenous}" if endogenous else regressors
        terms = expand(self.regressors, self.frame)
        self.intercept = "Intercept" in terms or bool(self.effects)
        if self.effects:
            terms.pop("Intercept", None)
        self.endogenous = split(endogenous)
        if self.endogenous:
            self.excluded = self._scaled(expand(f"0 + {instruments}", self.frame).values())
        self.levels = {effect: sorted(set(keys(self.frame, effect))) for effect in self.effects}
        of_effects = self.effect_columns(self.frame)
        self.absorbed = self._scaled(of_effects.values())
        columns = of_effects | terms
        kept = dict(zip(columns, independent(self._scaled(columns.values())), strict=True))
        self.names = [name for name in columns if kept[name]]
        self.terms = [name for name in terms if kept[name]]
        self.dropped = [name for name in terms if not kept[name]]
        self.slopes = [name for name in self.names if name in terms or "[[" in name[0]]
        self.x, self.rank = self._scaled(columns[name] for name in self.names), len(self.names)
        # Each dependent column of the effects, in terms of the kept ones.
        dependent = [name for name in of_effects if not kept[name]]
        others = self._scaled(columns[name] for name in dependent)
        self.dependent = dict(
            zip(dependent, np.linalg.lstsq(self.x, others, rcond=None)[0].T, strict=True)
        )

    def estimable(self, weights):
        """The weights on the kept columns, if the design identifies this sum of parameters."""
        kept = np.array([weights.get(name, 0.0) for name in self.names])
        for name, combination in self.dependent.items():
            if abs(weights.get(name, 0.0) - combination @ kept) > 1e-7 * (1 + np.abs(kept).max()):
                return None
        return kept

    def rows_of(self, frame):
        """The weights of each row's prediction, or None where it is not identified."""
        columns = self.effect_columns(frame) | expand(self.regressors, frame)
        return [
            self.estimable({name: values[i] for name, values in columns.items()})
            for i in range(len(frame))
        ]


def assert_same_combinations(table, weights, dense, expected, what):
    """`table` has a row for each of the `weights`. Those not identified are passed over."""
    known = np.array([each is not None and each.any() for each in weights], dtype=bool)
    matrix = np.array([each for each, kept in zip(weights, known, strict=True) if kept])
    matrix, table = matrix.reshape(-1, dense.rank), table.filter(known)
    classical = np.sqrt(dense.rss / dense.df_resid) * np.linalg.norm(
        matrix @ dense.influence.T, axis=1
    )
    close(table["estimate"], matrix @ dense.beta, f"estimates of {what}", scale=classical)
    if "std_error" in table.columns:
        variance = np.einsum("ij,jk,ik->i", matrix, expected.covariance, matrix)
        floor, found = 1e-4 * classical**2, table["std_error"].to_numpy() ** 2
        clear = variance > 1e-6 * floor
        close(found[clear], variance[clear], f"variances of {what}", scale=floor[clear])
        assert not (found[~clear] > 2e-6 * floor[~clear]).any(), f"{what}: errors from nothing"


def assert_same_effects(fit, dense, expected):
    se = not np.isnan(expected.covariance).any()
    references = {}
    for name in fit.spec.effects:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fextx.FextxWarning)
            table = fit.fixef(name, se=se)
        levels = [(name, level) for level in keys(table, name.split("[[")[0])]
        components = table["component"].to_list()

        def difference(level, other):
            return dense.estimable({level: 1, other: -1} if level != other else {})

        if "[[" in name:
            weights = [dense.estimable({level: 1}) for level in levels]
            doubted = table["note"].is_in(["not identified", "normalised"]).fill_null(False)
            assert doubted.to_list() == [each is None for each in weights], name
            assert table["estimate"].is_nan().equals(table["note"].eq_missing("not identified"))
        else:
            references[levels[0]] = 1
            weights = [difference(level, levels[0]) for level in levels]
            assert table["is_reference"][0]
        assert (table.filter("is_reference")["estimate"] == 0).all()
        assert_same_combinations(table, weights, dense, expected, name)
        for other in {components.index(component) for component in sorted(set(components))[:3]}:
            comparable = [difference(level, levels[other]) is not None for level in levels]
            assert comparable == [each == components[other] for each in components], name
    if se and references:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fextx.FextxWarning)
            table = fit.tidy(levels=True).filter(term="Intercept")
        assert_same_combinations(table, [dense.estimable(references)], dense, expected, "Intercept")


def assert_equals_dense(formula, frame, vcov="iid", *, solver="auto", vcov_kwargs=None, **options):
    fit = fextx.feols(formula, frame, vcov, solver=solver, vcov_kwargs=vcov_kwargs, **options)
    dense = DenseSlopes(formula, frame, **options)
    expected = errors(dense, vcov, vcov_kwargs)
    assert_same_statistics(fit, dense)
    assert_same_slopes(fit, dense, expected)
    assert_same_effects(fit, dense, expected)
    return fit, dense, expected


class DenseGlmSlopes(DenseSlopes, DenseGlm):
    """Newton's method on the same explicit columns."""
