"""Values with one entry for each row, gathered in memory or written out batch by batch."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._core import Column
from fextx._errors import DataError, FormulaError
from fextx._queries import lazy_batches
from fextx._recipe import floats
from fextx._state import Run, State
from fextx._tables import Table

Floats = NDArray[np.float64]
_Batches = Iterator[tuple[Table, pl.DataFrame]]
# Far above rounding, and far below what other data would give.
_SAME_SUM = 1e-9
_INTERVALS = ("estimate", "std_error", "conf_low", "conf_high", "pred_low", "pred_high")


def own_values(state: State, what: Literal["fitted", "residuals", "leverage"]) -> Floats:
    _check_own_rows(state)
    with state.running() as run:
        return state.core.row_values(what, None, run)


def predict(state: State, newdata: object) -> Floats:
    rows, recipe = state.new_rows(newdata)
    with state.running() as run:
        return _joined(
            [state.core.predict(_sized(recipe.frame(part), part), run) for part in rows.tables()]
        )


def intervals(state: State, newdata: object, alpha: float) -> pl.DataFrame:
    with state.running() as run:
        if newdata is None:
            _check_own_rows(state)
            parts: list[Any] = [state.core.predict_interval(None, alpha, run)]
        else:
            rows, recipe = state.new_rows(newdata)
            frames = (_sized(recipe.frame(part), part) for part in rows.tables())
            parts = [state.core.predict_interval(frame, alpha, run) for frame in frames]
    return pl.DataFrame({name: _joined([part[name] for part in parts]) for name in _INTERVALS})


def write(state: State, path: str | os.PathLike[str], newdata: object, keep: Sequence[str]) -> None:
    from fextx._files import atomic

    for name in {"prediction", "residual"}.intersection(keep):
        raise FormulaError(f"Cannot keep the column {name!r}: the output has one of that name.")
    # polars rewraps whatever is raised inside its sink.
    failures: list[BaseException] = []

    def batches() -> Iterator[pl.DataFrame]:
        try:
            parts = _own(state, keep, run) if newdata is None else _new(state, newdata, keep, run)
            for part, values in parts:
                yield part.to_polars(keep).hstack(values) if keep else values
        except BaseException as error:
            failures.append(error)
            raise

    with state.running() as run, atomic(path) as temporary:
        rest = batches()
        first = next(rest, pl.DataFrame(schema={"prediction": pl.Float64}))
        try:
            lazy_batches(lambda: chain([first], rest), first.schema).sink_parquet(temporary)
        except Exception:
            if failures:
                raise failures[0] from None
            raise


def _new(state: State, newdata: object, keep: Sequence[str], run: Run) -> _Batches:
    rows, recipe = state.new_rows(newdata, keep)
    for part in rows.tables():
        frame = _sized(recipe.frame(part), part)
        yield part, pl.DataFrame({"prediction": state.core.predict(frame, run)})


def _own(state: State, keep: Sequence[str], run: Run) -> _Batches:
    """The extension sees single batches here, so it cannot tell whether the data has changed.

    The number of rows and the residuals' sum of squares tell instead.
    """
    _check_own_rows(state)
    rows, recipe = state.own_rows()
    if not set(keep) <= set(rows.needs.columns):
        rows = rows.adding(keep)
    seen, rss, size = 0, 0.0, 0.0
    for part in rows.tables():
        frame = recipe.frame(part)
        prediction = state.core.row_values("fitted", frame, run)
        residual = state.core.row_values("residuals", frame, run)
        weight: Floats | float = 1.0
        for name in (state.model["weights"] or {}).values():
            weight = floats(part, name)
        seen += part.rows
        rss += np.nansum(weight * residual**2)
        size += np.nansum(weight * prediction**2)
        yield part, pl.DataFrame({"prediction": prediction, "residual": residual})
    fitted = state.core.summary()
    # A residual is rounded in proportion to its prediction.
    rounding = _SAME_SUM * (rss + math.sqrt(rss * size) + _SAME_SUM * size)
    if seen != fitted["sample"]["rows"] or abs(rss - fitted["rss"]) > rounding:
        raise DataError("The data has changed since the fit. Fit the model again.")


def _check_own_rows(state: State) -> None:
    if state.own_rows()[0].remote:
        raise DataError(
            "The rows of a distributed fit stay on the workers. Call predict(partition) there, "
            "for example with map_partitions."
        )


def _sized(frame: dict[str, Column], table: Table) -> dict[str, Column]:
    """A model with only an intercept reads no column, but must be told how many rows there are."""
    return frame or {"": Column.from_numpy(np.zeros(table.rows, dtype=np.uint8))}


def _joined(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])
