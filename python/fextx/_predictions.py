"""Values with one entry for each row, gathered in memory or written out batch by batch."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._core import Column
from fextx._errors import DataError, FormulaError
from fextx._rows import Rows, lazy_batches
from fextx._state import State
from fextx._tables import Table

if TYPE_CHECKING:
    from fextx._core import _Intervals

Floats = NDArray[np.float64]
_INTERVALS = ("estimate", "std_error", "conf_low", "conf_high", "pred_low", "pred_high")


def own_values(state: State, what: Literal["fitted", "residuals", "leverage"]) -> Floats:
    rows, recipe = state.own_rows({"fitted": "predict()", "residuals": "resid()"}.get(what, what))
    with state.running() as run:
        if not rows.streamed:
            return state.core.row_values(what, None, run)
        return _joined(
            [state.core.row_values(what, recipe.frame(part), run) for part in _own(state, rows)]
        )


def predict(state: State, newdata: object) -> Floats:
    rows, recipe = state.new_rows(newdata)
    with state.running() as run:
        return _joined(
            [state.core.predict(_sized(recipe.frame(part), part), run) for part in rows.tables()]
        )


def intervals(state: State, newdata: object, alpha: float) -> pl.DataFrame:
    parts: list[_Intervals] = []
    with state.running() as run:
        if newdata is not None:
            rows, recipe = state.new_rows(newdata)
            for part in rows.tables():
                frame = _sized(recipe.frame(part), part)
                parts.append(state.core.predict_interval(frame, alpha, run))
            return _interval_table(parts)
        rows, recipe = state.own_rows("predict_interval()")
        if not rows.streamed:
            return _interval_table([state.core.predict_interval(None, alpha, run)])
        dropped = []
        for part in _own(state, rows):
            frame = recipe.frame(part)
            parts.append(state.core.predict_interval(frame, alpha, run))
            dropped.append(state.core.row_values("fitted", frame, run))
    unused = pl.Series(np.isnan(_joined(dropped)))
    return _interval_table(parts).select(
        pl.when(unused).then(np.nan).otherwise(pl.col(name)).alias(name) for name in _INTERVALS
    )


def write(state: State, path: str | os.PathLike[str], newdata: object, keep: Sequence[str]) -> None:
    from fextx._files import atomic

    for name in {"prediction", "residual"}.intersection(keep):
        raise FormulaError(f"Cannot keep the column {name!r}: the output has one of that name.")
    if newdata is None:
        rows, recipe = state.own_rows("write_predictions()")
        if not set(keep) <= set(rows.needs.columns):
            rows = rows.adding(keep)
    else:
        rows, recipe = state.new_rows(newdata, keep)
    # polars rewraps whatever is raised inside its sink.
    failures: list[BaseException] = []

    def batches() -> Iterator[pl.DataFrame]:
        try:
            for part in _own(state, rows) if newdata is None else rows.tables():
                frame = _sized(recipe.frame(part), part)
                if newdata is None:
                    prediction = state.core.row_values("fitted", frame, run)
                    residual = state.core.row_values("residuals", frame, run)
                    values = pl.DataFrame({"prediction": prediction, "residual": residual})
                else:
                    values = pl.DataFrame({"prediction": state.core.predict(frame, run)})
                yield part.to_polars(keep).hstack(values) if keep else values
        except BaseException as error:
            failures.append(error)
            raise

    with state.running() as run, atomic(path) as temporary:
        rest = batches()
        first = next(rest, None)
        if first is None:
            first = pl.DataFrame(schema={"prediction": pl.Float64})
        try:
            lazy_batches(lambda: chain([first], rest), first.schema).sink_parquet(temporary)
        except Exception:
            if failures:
                raise failures[0] from None
            raise


def _own(state: State, rows: Rows) -> Iterator[Table]:
    """One more pass over the rows that were fitted."""
    seen = 0
    for table in rows.tables():
        seen += table.rows
        yield table
    fitted = state.core.summary()["sample"]["rows"]
    if seen != fitted:
        raise DataError(
            f"The data has changed since the fit: it had {fitted:,} rows and now has {seen:,}."
        )


def _sized(frame: dict[str, Column], table: Table) -> dict[str, Column]:
    """A model with only an intercept reads no column, but must be told how many rows there are."""
    return frame or {"": Column.from_numpy(np.zeros(table.rows, dtype=np.uint8))}


def _joined(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])


def _interval_table(parts: list[_Intervals]) -> pl.DataFrame:
    columns: list[dict[str, Floats]] = [dict(part) for part in parts]  # type: ignore[arg-type]
    return pl.DataFrame({name: _joined([part[name] for part in columns]) for name in _INTERVALS})
