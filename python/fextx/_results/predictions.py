"""Values with one entry for each row, gathered in memory or written out batch by batch."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._core import Column
from fextx._errors import DataError, FormulaError
from fextx._messages import warn
from fextx._model.options import Center, Simulation
from fextx._progress import Run
from fextx._results.forecast import warn_if_long
from fextx._results.levels import OWN_NOISE
from fextx._results.state import State
from fextx._sources.queries import lazy_batches
from fextx._sources.recipe import Recipe, floats
from fextx._sources.rows import Rows
from fextx._sources.tables import Table
from fextx._text import agreeing

if TYPE_CHECKING:
    from fextx._core import _RowValue, _Unidentified

_Floats = NDArray[np.float64]
_Predicted = Iterator[tuple[Table, pl.DataFrame]]
# Far above rounding, and far below what other data would give.
_SAME_SUM = 1e-9
_INTERVALS = ("estimate", "std_error", "conf_low", "conf_high", "pred_low", "pred_high")


@dataclass(frozen=True)
class Extras:
    """What `write_predictions` writes beside the predictions."""

    effects: bool
    center: Center | None
    used: bool

    def names(self, state: State) -> list[str]:
        effects = _effect_names(state) if self.effects else []
        return [*(f"{name}_effect" for name in effects), *["used"] * self.used]

    def beside(
        self, values: pl.DataFrame, state: State, frame: dict[str, Column], run: Run
    ) -> pl.DataFrame:
        """A row without a prediction was dropped, or its levels cannot be placed together."""
        is_known = values["prediction"].is_not_nan().to_numpy()
        effects = state.core.row_effects(frame, self.center, run) if self.effects else []
        columns = [*(np.where(is_known, each, np.nan) for each in effects), *[is_known] * self.used]
        return values.with_columns(map(pl.Series, self.names(state), columns))


def _effect_names(state: State) -> list[str]:
    return [name for name, _ in state.core.summary()["effects"]]


def row_effects(state: State, center: Center | None) -> pl.DataFrame:
    if not (names := _effect_names(state)):
        raise FormulaError("The model has no fixed effects, so its rows have none.")
    with state.running() as run, _own_rows(state).in_order():
        return pl.DataFrame(list(map(pl.Series, names, state.core.row_effects(None, center, run))))


def used(state: State) -> NDArray[np.bool_]:
    with state.running() as run, _own_rows(state).in_order():
        return state.core.used_rows(run)


def own_values(state: State, what: _RowValue) -> _Floats:
    with state.running() as run, _own_rows(state).in_order():
        return state.core.row_values(what, None, run)


def leverages(state: State, simulation: Simulation) -> _Floats:
    with state.running() as run, _own_rows(state).in_order():
        if simulation is not None:
            return state.core.leverages_within(*simulation, run)
        warn_if_long("leverages", state.core.seconds_for_leverages, run)
        return state.core.row_values("leverage", None, run)


def predict(state: State, newdata: object, link: bool = False) -> _Floats:
    rows, recipe = state.new_rows(newdata)
    with state.running() as run, rows.in_order():
        frames = (_sized(recipe.frame(part), part) for part in rows.tables())
        parts = [state.core.predict(frame, run, link) for frame in frames]
    _explain(state, [part["unidentified"] for part in parts])
    return _joined([part["estimate"] for part in parts])


def intervals(state: State, newdata: object, alpha: float, link: bool = False) -> pl.DataFrame:
    with state.running() as run:
        if newdata is None:
            with _own_rows(state).in_order():
                parts: list[Any] = [state.core.predict_interval(None, alpha, run, link)]
        else:
            rows, recipe = state.new_rows(newdata)
            frames = (_sized(recipe.frame(part), part) for part in rows.tables())
            with rows.in_order():
                parts = [state.core.predict_interval(frame, alpha, run, link) for frame in frames]
    _explain(state, [part["unidentified"] for part in parts])
    table = {name: _joined([part[name] for part in parts]) for name in _INTERVALS}
    estimate, error = table["estimate"], table["std_error"]
    if missing := np.count_nonzero(np.isnan(error) & ~np.isnan(estimate)):
        subject = agreeing(int(missing), "prediction has", "predictions have")
        warn(f"{subject} no standard error: the variance is negative, or lost in rounding.")
    if understated := sum(part["understated"] for part in parts):
        subject = agreeing(understated, "prediction has", "predictions have")
        warn(
            f"{subject} a level that lies in one cluster, or has one row. The standard error "
            "leaves out such a level's own noise, so the interval may be far too narrow. "
            f"{OWN_NOISE}"
        )
    if certain := np.count_nonzero((error == 0) & (estimate != 0)):
        subject = agreeing(int(certain), "prediction has", "predictions have")
        warn(
            f"{subject} a standard error of zero, because no residual shows the noise, as with a "
            "row of leverage one. Use iid errors there."
        )
    return pl.DataFrame(table)


def _explain(state: State, parts: Sequence[_Unidentified]) -> None:
    """Warns once of the complete rows whose prediction is NaN."""
    causes = []
    if unseen := sum(part["unseen"] for part in parts):
        names = dict.fromkeys(name for part in parts for name in part["unseen_in"])
        cause = f"{unseen:,} with a level of {' or '.join(names)} that the fit did not see"
        causes.append(cause + _or_dropped(state))
    if unlinked := sum(part["unlinked"] for part in parts):
        cause = f"{unlinked:,} with levels that the data never linked, as in different components"
        if state.model.effect_slopes:
            cause += ", or with a slope that is not identified"
        causes.append(cause)
    if aliased := sum(part["aliased"] for part in parts):
        why = state.dropped_terms()
        dropped, kinds = list(why), " or ".join(sorted(set(why.values())))
        listed = ", ".join(dropped[:8]) + (" and others" if len(dropped) > 8 else "")
        subject = agreeing(aliased, "that depends", "that depend")
        causes.append(f"{subject} on what was dropped as {kinds} ({listed})")
    infinite: Counter[str] = Counter()
    for part in parts:
        infinite.update(dict(part["infinite"]))
    for name, rows in infinite.items():
        is_exposure = name == state.model.offset and name.startswith(("log", "np.log"))
        zero = ", as at an exposure of zero, where no outcome is expected" if is_exposure else ""
        causes.append(f"{rows:,} in which {name} is infinite{zero}")
    if causes:
        warn(f"Some predictions are not identified, and are NaN: {'; '.join(causes)}.")


def _or_dropped(state: State) -> str:
    """The fit may have seen a level, and dropped all its rows."""
    sample = state.core.summary()["sample"]
    causes = ["as a singleton"] if sample["singletons"] else []
    if sample["perfect_fit"] or sample["separated"]:
        causes.append("because its outcomes are fitted perfectly, by an infinite effect")
    return f", or dropped {' or '.join(causes)}" if causes else ""


def write(
    state: State, path: str | os.PathLike[str], newdata: object, keep: Sequence[str], extras: Extras
) -> None:
    from fextx._sources.files import atomic

    if extras.center and not extras.effects:
        raise FormulaError("center is for the columns that effects=True writes.")
    if extras.used and newdata is not None:
        raise FormulaError("used=True is for the fit's own rows, and not for newdata.")
    for name in {"prediction", "residual", *extras.names(state)}.intersection(keep):
        raise FormulaError(f"Cannot keep the column {name!r}: the output has one of that name.")
    if newdata is None:
        rows, recipe = _own_rows(state), state.own_rows()[1]
        if not set(keep) <= set(rows.needs.columns):
            rows = rows.adding(keep)
    else:
        rows, recipe = state.new_rows(newdata, keep)
    # With columns kept, each row says which it is.
    in_order = nullcontext() if keep else rows.in_order()
    with state.running() as run, atomic(path) as temporary, in_order:
        causes: list[_Unidentified] = []
        parts = (
            _own(state, rows, recipe, extras, run)
            if newdata is None
            else _new(state, rows, recipe, extras, run, causes)
        )
        batches = (
            part.to_polars(keep).hstack(values) if keep else values for part, values in parts
        )
        _sink(batches, temporary)
    _explain(state, causes)


def _sink(batches: Iterator[pl.DataFrame], path: os.PathLike[str]) -> None:
    # polars rewraps whatever is raised inside its sink.
    failures: list[BaseException] = []

    def remembering() -> Iterator[pl.DataFrame]:
        try:
            yield from batches
        except BaseException as error:
            failures.append(error)
            raise

    first = next(batches, pl.DataFrame(schema={"prediction": pl.Float64}))
    for name, dtype in first.schema.items():
        if dtype == pl.Object:
            raise DataError(
                f"Cannot keep the column {name!r}: Parquet cannot hold Python objects. "
                "Convert it to numbers, text or dates."
            )
    try:
        query = lazy_batches(lambda: chain([first], remembering()), first.schema)
        query.sink_parquet(os.fspath(path))
    except (Exception, pl.exceptions.PanicException) as error:
        if failures:
            raise failures[0] from None
        if system := re.search(r"\(os error (\d+)\)", str(error)):
            number = int(system[1])
            raise OSError(number, os.strerror(number), os.fspath(path)) from error
        if isinstance(error, pl.exceptions.PolarsError | pl.exceptions.PanicException):
            raise DataError(f"polars could not write the predictions: {error}") from error
        raise


def _new(
    state: State, rows: Rows, recipe: Recipe, extras: Extras, run: Run, causes: list[_Unidentified]
) -> _Predicted:
    for part in rows.tables():
        frame = _sized(recipe.frame(part), part)
        predicted = state.core.predict(frame, run)
        causes.append(predicted["unidentified"])
        values = pl.DataFrame({"prediction": predicted["estimate"]})
        yield part, extras.beside(values, state, frame, run)


def _own(state: State, rows: Rows, recipe: Recipe, extras: Extras, run: Run) -> _Predicted:
    """The extension sees single batches here, so it cannot tell whether the data has changed.

    The number of rows and the residuals' sum of squares tell instead.
    """
    seen, rss, size = 0, 0.0, 0.0
    for part in rows.tables():
        frame = recipe.frame(part)
        prediction = state.core.row_values("fitted", frame, run)
        residual = state.core.row_values("residuals", frame, run)
        weight: _Floats | float = 1.0
        for name in state.model.settings.weight_columns:
            weight = floats(part, name)
        seen += part.rows
        if state.model.settings.generalised is None:
            rss += np.nansum(weight * residual**2)
            size += np.nansum(weight * prediction**2)
        else:
            # Pearson's residuals hold an analytic weight already.
            pearson = state.core.row_values("pearson", frame, run)
            weights = state.model.settings.weights
            rss += np.nansum(
                (weight if weights and weights.kind == "frequency" else 1) * pearson**2
            )
        values = pl.DataFrame({"prediction": prediction, "residual": residual})
        yield part, extras.beside(values, state, frame, run)
    fitted = state.core.summary()
    # A residual is rounded in proportion to its prediction.
    rounding = _SAME_SUM * (rss + math.sqrt(rss * size) + _SAME_SUM * size)
    if seen != fitted["sample"]["rows"] or abs(rss - fitted["rss"]) > rounding:
        raise DataError("The data has changed since the fit. Fit the model again.")


def _own_rows(state: State) -> Rows:
    rows, _ = state.own_rows()
    if rows.remote:
        raise DataError(
            "The rows of a distributed fit stay on the workers. Call predict(partition) there, "
            "for example with map_partitions."
        )
    return rows


def _sized(frame: dict[str, Column], table: Table) -> dict[str, Column]:
    """A model with only an intercept reads no column, but must be told how many rows there are."""
    return frame or {"": Column.from_numpy(np.zeros(table.rows, dtype=np.uint8))}


def _joined(parts: list[_Floats]) -> _Floats:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])
