"""The order of a query's rows, which a join, `group_by` or `unique` may change from run to run."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._errors import DataError
from fextx._messages import warn

_REMEDY = (
    "Sort the query by a unique key, set maintain_order in its joins, group_by and unique, or "
    "collect() it first; or use write_predictions(keep=...), which puts ids beside the values."
)
_NO_FIXED_ORDER = (
    "The query's rows come in no fixed order, so values for each row cannot be matched to them. "
    + _REMEDY
)
_PERHAPS_NO_FIXED_ORDER = (
    "The query joins or groups a table whose plan polars does not show. Unless it maintains the "
    "order, its rows come in no fixed order, and values for each row cannot be matched to them. "
    + _REMEDY
)
# The private view of a plan holds the GIL while it optimises. For a Delta or an Iceberg table
# that waits for ever on a thread which calls Python, so the view is taken only of known scans.
_OTHER_SCAN = re.compile(r"^\s*(?!(?:Parquet|Csv|Ipc|NDJson|PYTHON) )\w+ SCAN\b", re.MULTILINE)
# A sum taken in another order, as in a grouped mean, moves by up to this many roundings.
_ROUNDINGS = 256
_STEPS_IN_ORDER = frozenset(
    {"Scan", "DataFrameScan", "Filter", "Select", "HStack", "SimpleProjection", "Slice", "Cache"}
)


class Order(IntEnum):
    """What a query's plan promises."""

    FIXED = 0
    UNKNOWN = 1
    DOUBTFUL = 2
    ARBITRARY = 3


def planned_order(query: pl.LazyFrame) -> Order:
    """Only polars' private view of a plan shows the options of a join, so this may not know."""
    try:
        if _OTHER_SCAN.search(text := query.explain(optimized=False)):
            return _order_in_text(text)
        plan = query._ldf.visit()
        pending, worst = [plan.get_node()], Order.FIXED
        while pending:
            plan.set_node(pending.pop())
            order, leading = _step_order(plan.view_current_node(), plan.get_inputs())
            pending += leading
            worst = max(worst, order)
    except (Exception, pl.exceptions.PanicException):
        return Order.UNKNOWN
    return worst


def _order_in_text(plan: str) -> Order:
    """The last step is printed first, and a join without its options."""
    after_sorting = plan.partition("SORT BY")[0]
    reorders = "JOIN:" in after_sorting or "maintain_order: false" in after_sorting
    return Order.DOUBTFUL if reorders else Order.UNKNOWN


def _step_order(step: Any, inputs: list[int]) -> tuple[Order, list[int]]:
    """What one step promises, and the inputs whose order it passes on."""
    kind = type(step).__name__
    if kind == "Sort":  # it may have ties
        return Order.UNKNOWN, []
    if kind == "Join":
        how, maintained = step.options[0], step.options[5]
        if maintained == "none" and how in ("Inner", "Left", "Right", "Full"):
            return Order.ARBITRARY, []
        return Order.UNKNOWN, [inputs[maintained.startswith("right")]]
    if kind == "GroupBy":
        windows = step.options.dynamic or step.options.rolling
        return (Order.UNKNOWN if step.maintain_order or windows else Order.ARBITRARY), inputs
    if kind == "Distinct":
        return (Order.FIXED if step.options[2] else Order.ARBITRARY), inputs
    return (Order.FIXED if kind in _STEPS_IN_ORDER else Order.UNKNOWN), inputs


class _Fingerprint:
    """Each column's sum under weights that are a hash of the row's position."""

    def __init__(self) -> None:
        self._rows = 0
        self._hashes: dict[str, int] = {}
        self._sums: dict[str, float] = {}
        self._squared_slack: dict[str, float] = {}

    def add(self, batch: pl.DataFrame) -> None:
        positions = np.arange(self._rows, self._rows + batch.height)
        weights = pl.Series(positions).hash().to_numpy()
        self._rows += batch.height
        for column in batch:
            name = column.name
            if column.dtype.is_float():
                values = _finite(column)
                slack = _slack(column) * np.linalg.norm(values)
                self._sums[name] = self._sums.get(name, 0.0) + values @ (weights / 2.0**64)
                self._squared_slack[name] = self._squared_slack.get(name, 0.0) + slack**2
            else:
                hashed = int(_by_value(column).hash().to_numpy() @ weights)
                self._hashes[name] = (self._hashes.get(name, 0) + hashed) % 2**64

    def matches(self, other: _Fingerprint) -> bool:
        if (self._rows, self._hashes) != (other._rows, other._hashes):
            return False
        return not any(
            (self._sums[name] - other._sums[name]) ** 2 > slack
            for name, slack in self._squared_slack.items()
        )


class OrderCheck:
    """Guards results that go by position. A fit needs no order, and pays nothing for this."""

    def __init__(self, query: pl.LazyFrame) -> None:
        self._query = query
        self._first: _Fingerprint | None = None
        # For each call in progress, whether each pass since it began was in the first one's order.
        self._askers: list[list[bool]] = []

    def watch(self, batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        if not self._askers:
            yield from batches
            return
        fingerprint = _Fingerprint()
        for batch in batches:
            with np.errstate(all="ignore"):
                fingerprint.add(batch)
            yield batch
        self._first = self._first or fingerprint
        with np.errstate(all="ignore"):
            same = self._first.matches(fingerprint)
        for verdicts in self._askers:
            verdicts.append(same)

    @contextmanager
    def guard(self, one_pass: Callable[[], Iterable[object]] | None) -> Iterator[None]:
        """Surrounds a pass over the batches. `one_pass` makes another, or is None for loaded rows.

        Loaded rows keep one order, so their results agree with one another and only get a warning.
        Passes are judged at the end, so that rows which have changed are reported as that.
        """
        order = planned_order(self._query)
        if order is Order.ARBITRARY:
            if one_pass is not None:
                raise DataError(_NO_FIXED_ORDER)
            warn(_NO_FIXED_ORDER)
        elif order is Order.DOUBTFUL and one_pass is None:
            warn(_PERHAPS_NO_FIXED_ORDER)
        if one_pass is None or order is Order.FIXED:
            yield
            return
        verdicts: list[bool] = []
        self._askers = [*self._askers, verdicts]
        try:
            if self._first is None:
                deque(one_pass(), maxlen=0)
            yield
        finally:
            self._askers = [each for each in self._askers if each is not verdicts]
        if not all(verdicts):
            raise DataError(_NO_FIXED_ORDER)


def realign(again: pl.DataFrame, held: pl.DataFrame) -> pl.DataFrame:
    """The rows of `again`, which has the columns of `held` and more, in the order of `held`.

    Rows that agree in all of `held` may trade places, which no result of the model can show.
    """
    if again.height != held.height:
        raise _changed()
    pairs = [(_by_value(column), _by_value(again[column.name])) for column in held]
    if any(old.dtype != new.dtype for old, new in pairs):
        raise _changed()
    if all(old.equals(new) for old, new in pairs):
        return again
    for rounded in (False, True):
        old_order, new_order = _sorted_positions(pairs, rounded)
        positions = np.empty(held.height, np.int64)
        positions[old_order] = new_order
        if all(_agree(old, new.gather(positions)) for old, new in pairs):
            return again[positions]
    raise _changed()


def _sorted_positions(
    pairs: Sequence[tuple[pl.Series, pl.Series]], rounded: bool
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Both runs' rows in order of their values. With `rounded`, floats' last bits count last."""
    both = [pl.concat(pair) for pair in pairs]
    keys = [column for column in both if not column.dtype.is_float()]
    floats = [column for column in both if column.dtype.is_float()]
    keys += [*(map(_rank_up_to_rounding, floats) if rounded else ()), *floats]
    frame = pl.DataFrame({str(place): key for place, key in enumerate(keys)})
    order = frame.select(pl.arg_sort_by(frame.columns)).to_series().to_numpy()
    rows = frame.height // 2
    return order[order < rows], order[order >= rows] - rows


def _rank_up_to_rounding(column: pl.Series) -> pl.Series:
    values = column.cast(pl.Float64).to_numpy()
    order = np.argsort(values)
    with np.errstate(all="ignore"):
        steps = np.diff(values[order], prepend=-np.inf) > _tolerance(column)[order]
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.cumsum(steps)
    return pl.Series(np.where(np.isnan(values), -1, ranks))


def _agree(old: pl.Series, new: pl.Series) -> bool:
    if not old.dtype.is_float():
        return old.equals(new)
    ours, theirs = old.cast(pl.Float64).to_numpy(), new.cast(pl.Float64).to_numpy()
    with np.errstate(all="ignore"):
        close = (ours == theirs) | (np.abs(ours - theirs) <= _tolerance(old))
    return bool(np.all(close | (np.isnan(ours) & np.isnan(theirs))))


def _tolerance(column: pl.Series) -> NDArray[np.float64]:
    """A mean near zero is rounded in proportion to its terms, so the column's size counts too."""
    sizes = np.abs(_finite(column))
    return np.asarray(_slack(column) * (sizes + sizes.mean()))


def _slack(column: pl.Series) -> float:
    precision = np.float64 if column.dtype == pl.Float64 else np.float32
    return _ROUNDINGS * float(np.finfo(precision).eps)


def _finite(column: pl.Series) -> NDArray[np.float64]:
    values = column.cast(pl.Float64).to_numpy()
    return np.where(np.isfinite(values), values, 0.0)


def _by_value(column: pl.Series) -> pl.Series:
    """A category's code may differ between runs."""
    return column.cast(pl.String) if column.dtype == pl.Categorical else column


def _changed() -> DataError:
    return DataError("The data has changed since the fit. Fit the model again.")
