"""What `scale`, `poly` and `bs` learn from the rows, and the length of a panel's period.

A learner is a generator. It yields a statistic of its operand's values, and is sent that
statistic's sum over all the batches. So it works alike in memory, on streams and on Dask, and all
the learners share their passes: one more than the degree for polynomials, and five for quantiles.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fextx._errors import DataError
from fextx._model.description import Model
from fextx._model.formula.arithmetic import Expression
from fextx._model.formula.transforms import Basis, Orthogonal, Splines
from fextx._model.piecewise import LearnedBasis, Piecewise, Polynomial, b_splines
from fextx._sources.recipe import Recipe
from fextx._sources.rows import Rows
from fextx._sources.tables import Table

_Floats: TypeAlias = NDArray[np.float64]
_Statistic: TypeAlias = Callable[[_Floats], NDArray[Any]]
_Learner: TypeAlias = Generator[_Statistic, NDArray[Any], LearnedBasis]

# A spread below this share of the mean is the mean's rounding.
_CONSTANT = 1e-14
# A polynomial that is this small beside the first vanishes at every value, but for rounding.
_VANISHING = 1e-7
# The bits of a float that each pass settles.
_DIGITS = (13, 13, 13, 13, 12)
_SIGN = np.uint64(1 << 63)


def learn(models: Sequence[Model], rows: Rows) -> list[Model]:
    """The models, with all that they need to compute their columns for any rows."""
    recipe = Recipe.to_fit(models)
    if recipe.panel is not None and recipe.has_lags:
        [table] = rows.tables()
        step = json.loads(table.lags(recipe.panel).step())
        panel = replace(recipe.panel, step=step)
        models = [each.with_settings(replace(each.settings, panel=panel)) for each in models]
    subset = models[0].settings.subset
    learned: dict[str, LearnedBasis] = {}
    pending = dict.fromkeys(basis for each in recipe.derived.values() for basis in each.bases)
    while pending:
        ready = [each for each in pending if pending.keys().isdisjoint(_operand(each).bases)]
        known = replace(recipe, learned=dict(learned))
        learned |= _learn_together(ready, rows, known, subset.variable.name if subset else None)
        pending = {basis: None for basis in pending if basis.call not in learned}
    return [_with_own(model, learned) for model in models] if learned else list(models)


def _with_own(model: Model, learned: Mapping[str, LearnedBasis]) -> Model:
    calls = (basis.call for each in model.derived.values() for basis in each.bases)
    return replace(model, learned={call: learned[call] for call in calls})


def _operand(basis: Basis) -> Expression:
    return Expression(basis.call, basis.operand)


def _learn_together(
    bases: Sequence[Basis], rows: Rows, recipe: Recipe, subset: str | None
) -> dict[str, LearnedBasis]:
    learners = {basis: _learner(basis) for basis in bases}
    asked = {basis: next(learner) for basis, learner in learners.items()}
    learned = {}
    while asked:
        statistics = [(_operand(basis), statistic) for basis, statistic in asked.items()]
        with rows.working():
            sums = rows.summed(partial(_statistics, recipe, subset, statistics))
        if sums is None:
            raise DataError("the data has no rows")
        for basis, total in zip(list(asked), sums, strict=True):
            try:
                asked[basis] = learners[basis].send(total)
            except StopIteration as finished:
                learned[basis.call] = finished.value
                del asked[basis]
    return learned


def _statistics(
    recipe: Recipe,
    subset: str | None,
    statistics: Sequence[tuple[Expression, _Statistic]],
    table: Table,
) -> list[NDArray[Any]]:
    chosen = True if subset is None else recipe.numbers_of(subset, table) == 1
    sums = []
    for operand, statistic in statistics:
        values = recipe.evaluate(operand, table)
        with np.errstate(all="ignore"):
            sums.append(statistic(values[np.isfinite(values) & chosen]))
    return sums


def _learner(basis: Basis) -> _Learner:
    if isinstance(basis.shape, Splines):
        return _splines(basis.call, basis.shape)
    if isinstance(basis.shape, Orthogonal):
        return _polynomials(basis.call, basis.shape.degree, is_standardised=False)
    return _polynomials(basis.call, 1, is_standardised=True)


def _too_few(call: str, least: int) -> DataError:
    return DataError(f"{call} needs at least {least} different values, and the rows have fewer.")


def _no_values(call: str) -> DataError:
    return DataError(f"{call} has no value to learn from: no row is chosen, or all are missing.")


def _moments(polynomial: Polynomial, values: _Floats) -> _Floats:
    """The sums of p², and of p² times the distance from the origin."""
    squares = polynomial.at(values) ** 2
    return np.array([squares.sum(), (squares * (values - polynomial.origin)).sum()])


def _polynomials(call: str, degree: int, is_standardised: bool) -> _Learner:
    """Stieltjes's recurrence: each is the one before times x, less its parts in the last two."""
    count, total = yield partial(_moments, Polynomial(0.0, (1.0,)))
    if count <= degree:
        raise _too_few(call, degree + 1) if count else _no_values(call)
    mean, columns = float(total / count), list[Piecewise]()
    earlier, latest = np.zeros(0), np.array([count**-0.5])
    centre, length, least = 0.0, 0.0, _CONSTANT * abs(mean)
    for _ in range(degree):
        raised = np.convolve(latest, [-centre, 1.0]) - length * np.pad(earlier, (0, 2))
        squares, tilt = yield partial(_moments, Polynomial(mean, tuple(raised.tolist())))
        if not (math.isfinite(squares) and math.isfinite(tilt)):
            raise DataError(f"The values are too large for {call}. Divide them by a constant.")
        if (length := math.sqrt(squares)) <= least:
            raise _too_few(call, degree + 1)
        least = least if columns else max(least, _VANISHING * length)
        earlier, latest, centre = latest, raised / length, tilt / squares
        scaled = latest * math.sqrt(count - 1) if is_standardised else latest
        columns.append(Piecewise((), (Polynomial(mean, tuple(scaled.tolist())),)))
    return LearnedBasis(tuple(columns))


def _splines(call: str, shape: Splines) -> _Learner:
    inner = shape.knots if isinstance(shape.knots, int) else 0
    quantiles = yield from _quantiles(call, np.linspace(0, 1, inner + 2))
    low, *knots, high = quantiles
    if low == high:
        raise _too_few(call, 2)
    if not isinstance(shape.knots, int):
        knots = list(shape.knots)
        if not low <= knots[0] <= knots[-1] <= high:
            raise DataError(f"The knots of {call} must lie within its values, {low:g} to {high:g}.")
    return b_splines(low, knots, high, shape.degree)


def _quantiles(call: str, shares: _Floats) -> Generator[_Statistic, NDArray[Any], list[float]]:
    """Exact, as R's and NumPy's. Each pass counts the next few bits of the values that matter."""
    counts = yield partial(_count_digits, np.zeros(1, np.uint64), 0)
    if (count := int(counts.sum())) == 0:
        raise _no_values(call)
    places = shares * (count - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64)
    prefixes, rows = np.zeros(len(ranks), np.uint64), np.zeros(len(ranks), np.intp)
    for stage, bits in enumerate(_DIGITS):
        if stage:
            distinct, rows = np.unique(prefixes, return_inverse=True)
            counts = yield partial(_count_digits, distinct, stage)
        is_passed = counts.cumsum(axis=1)[rows] <= ranks[:, None]
        ranks = ranks - (counts[rows] * is_passed).sum(axis=1)
        prefixes = prefixes << np.uint64(bits) | is_passed.sum(axis=1).astype(np.uint64)
    values = np.where(prefixes & _SIGN, prefixes ^ _SIGN, ~prefixes).view(np.float64)
    below, above = np.split(values, 2)
    return list(map(float, below + places % 1 * (above - below)))


def _count_digits(prefixes: NDArray[np.uint64], stage: int, values: _Floats) -> NDArray[Any]:
    """Of the values whose keys begin with each prefix, how many have each next digit."""
    raw = values.view(np.uint64)
    keys = np.where(raw & _SIGN, ~raw, raw | _SIGN)  # which are in the order of the values
    bits = _DIGITS[stage]
    keys >>= np.uint64(sum(_DIGITS[stage + 1 :]))
    own = keys >> np.uint64(bits)
    rows = np.minimum(np.searchsorted(prefixes, own), len(prefixes) - 1)
    cells = (rows << bits) + (keys & np.uint64((1 << bits) - 1)).astype(np.intp)
    counts = np.bincount(cells[prefixes[rows] == own], minlength=len(prefixes) << bits)
    return counts.reshape(len(prefixes), -1)
