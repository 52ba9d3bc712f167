"""The table of an effect's levels."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from fextx._errors import DataError
from fextx._messages import warn
from fextx._model.options import Center, Simulation
from fextx._progress import Run
from fextx._results.forecast import warn_if_long
from fextx._results.state import State
from fextx._sources.tables import polars_zone
from fextx._text import agreeing

if TYPE_CHECKING:
    from fextx._core import _Labels, _Levels, _Parameters

OWN_NOISE = (
    "For errors with a level's own noise use with_vcov('iid'), or 'hetero' if it has several "
    "rows; but both take the rows to be independent."
)
_OF_ERRORS = (None, "one row", "one cluster", "leverage one", "below rounding")
_NOTES = (*_OF_ERRORS, "not identified", "normalised")
_WITHOUT_LEVEL_ERRORS = ("CRV2", "CRV3", "NW", "DK", "Conley")
_NANOSECONDS = {"ms": 10**6, "us": 10**3, "ns": 1}
_DAY = 86_400 * 10**9
_ESTIMATES = {
    "n": pl.Int64,
    "estimate": pl.Float64,
    "is_reference": pl.Boolean,
    "component": pl.Int64,
}
_ERRORS = {
    "std_error": pl.Float64,
    "conf_low": pl.Float64,
    "conf_high": pl.Float64,
    "note": pl.String,
}


@dataclass(frozen=True)
class Request:
    se: bool
    alpha: float
    simulation: Simulation
    center: Center | None = None


def all_levels(state: State, effects: tuple[str, ...], request: Request) -> pl.DataFrame:
    if not effects:
        errors = {**_ERRORS, "simulation_error": pl.Float64} if request.simulation else _ERRORS
        labels = {"effect": pl.String, "level": pl.String}
        return pl.DataFrame(schema={**labels, **_ESTIMATES, **(errors if request.se else {})})
    parts = _fetch(state, range(len(effects)), request)
    return pl.concat(
        _table(state, effect, [_names(levels)], levels, request)
        for effect, levels in zip(effects, parts, strict=True)
    )


def _names(levels: _Levels) -> pl.Series:
    if levels["level"] is None:
        return pl.Series("level", levels["labels"][0]["values"]).cast(pl.String)
    return pl.Series("level", levels["level"], pl.String)


def one_effect(state: State, effect: str, index: int, request: Request) -> pl.DataFrame:
    [levels] = _fetch(state, range(index, index + 1), request)
    return _table(state, effect, own_columns(state, levels["labels"]), levels, request)


def own_columns(state: State, columns: list[_Labels]) -> list[pl.Series]:
    """An effect's own columns, in their types."""
    own = []
    for labels in columns:
        dtype = state.label_types.get(labels["column"])
        try:
            own.append(_typed(labels, dtype))
        except (pl.exceptions.PolarsError, OverflowError) as error:
            raise DataError(
                f"The levels of {labels['column']!r} are not values of its type, {dtype}. If the "
                "fit was loaded, its file is damaged. fixef() without an effect gives them as text."
            ) from error
    return own


def parameters(state: State, effects: int, is_robust: bool, request: Request) -> _Parameters:
    """The intercept, the slopes and every level that is not a reference."""
    with state.running() as run:
        forecast(state, request, run)
        table = state.core.parameters(request.alpha, request.simulation, run)
    if is_robust and not state.warned_of_levels and state.rows is not None:
        _fetch(state, range(effects), request)
    return table


def forecast(state: State, request: Request, run: Run) -> None:
    if request.se and request.simulation is None:
        seconds_for = partial(state.core.seconds_for_level_errors, request.center)
        warn_if_long("standard errors of the levels", seconds_for, run)


def _fetch(state: State, effects: range, request: Request) -> list[_Levels]:
    """Asks the extension, and warns the first time that it meets errors that mean little."""
    center, se, alpha, simulation = request.center, request.se, request.alpha, request.simulation
    with state.running() as run:
        forecast(state, request, run)
        parts = [state.core.levels(index, center, se, alpha, simulation, run) for index in effects]
    if se and not state.warned_of_levels:
        counts = np.zeros(len(_NOTES), np.int64)
        for levels in parts:
            counts += np.bincount(levels["note"], minlength=len(_NOTES))
        doubted = (
            each["std_error"][(each["note"] > 0) & (each["note"] < len(_OF_ERRORS))]
            for each in parts
        )
        missing = sum(int(np.isnan(errors).sum()) for errors in doubted)
        if counts[1 : len(_OF_ERRORS)].any():
            state.warned_of_levels = True
            warn(_describe_notes(counts[1] + counts[2], counts[3], missing, center))
    return parts


def _describe_notes(alone: int, tied: int, missing: int, center: Center | None) -> str:
    causes = []
    if alone:
        subject = agreeing(
            alone, "of the levels has one row or lies", "of the levels have one row or lie"
        )
        causes.append(f"{subject} in one cluster.")
    if tied:
        subject = agreeing(tied, "level is tied to its", "levels are tied to their")
        causes.append(
            f"{subject} {'component' if center else 'reference'} by a row of leverage one."
        )
    if causes:
        causes.append(
            "Such a level's standard error leaves out its own noise and may be far too small."
        )
    if missing:
        causes.append(
            f"{agreeing(missing, 'level has', 'levels have')} no standard error: the variance is "
            "zero by construction, or lost in rounding."
        )
    if alone:
        causes.append(OWN_NOISE)
    return " ".join([*causes, "See the column 'note' of fixef(se=True)."])


def warn_of_unsaved_errors(
    estimator: str, table: Mapping[str, Any], slopes: Container[str]
) -> None:
    """`table` has every parameter of a fit without rows, with NaN for the errors that it lacks."""
    is_level = np.array([term not in slopes for term in table["term"]], bool)
    if (
        estimator == "none"
        or not is_level.any()
        or not np.isnan(table["std_error"][is_level]).all()
    ):
        return
    cause = "a saved fit has only those that fixef(se=True) gave before it was saved"
    if estimator in _WITHOUT_LEVEL_ERRORS:
        cause = f"{estimator} has no form for them. Fit again with iid, HC0 to HC3 or CRV1 errors"
    warn(f"The intercept and the levels have no standard errors: {cause}.")


def _table(
    state: State, effect: str, labels: list[pl.Series], levels: _Levels, request: Request
) -> pl.DataFrame:
    ours = [
        pl.repeat(effect, len(levels["n"]), dtype=pl.String, eager=True).alias("effect"),
        pl.Series("n", levels["n"].astype(np.int64)),
        pl.Series("estimate", levels["estimate"]),
        pl.Series("is_reference", levels["is_reference"]),
        pl.Series("component", levels["component"].astype(np.int64)),
    ]
    if request.se:
        ours += [
            pl.Series("std_error", levels["std_error"]),
            pl.Series("conf_low", levels["conf_low"]),
            pl.Series("conf_high", levels["conf_high"]),
        ]
    if request.se or state.model.effect_slopes:
        ours.append(pl.Series("note", _NOTES, pl.String).gather(levels["note"]))
    if request.se and request.simulation is not None:
        ours.append(pl.Series("simulation_error", levels["simulation_error"]))
    ours = giving_way(ours, labels)
    return pl.DataFrame([ours[0], *labels, *ours[1:]])


def giving_way(ours: list[pl.Series], labels: list[pl.Series]) -> list[pl.Series]:
    """The user's columns keep their names, so that they join. Ours give way."""
    taken = {series.name for series in labels}
    for place, series in enumerate(ours):
        while ours[place].name in taken:
            ours[place] = series.alias(f"{ours[place].name}_fixef")
    return ours


def _typed(labels: _Labels, dtype: pl.DataType | None) -> pl.Series:
    """The levels in the type that their column had."""
    name, values, tick = labels["column"], labels["values"], labels["nanoseconds_per_tick"]
    if isinstance(values, list):
        text = pl.Series(name, values, pl.String)
        return text.cast(dtype) if isinstance(dtype, pl.Enum | pl.Categorical) else text
    if tick is not None:
        if not isinstance(dtype, pl.Date | pl.Datetime):
            dtype = pl.Date() if tick == _DAY else pl.Datetime("ns" if tick < 1000 else "us")
        if isinstance(dtype, pl.Datetime):
            dtype = pl.Datetime(dtype.time_unit, polars_zone(dtype.time_zone))
        wanted = _NANOSECONDS[dtype.time_unit] if isinstance(dtype, pl.Datetime) else _DAY
        ticks = values * (tick // wanted) if tick >= wanted else values // (wanted // tick)
        return pl.Series(name, ticks).cast(dtype)
    series = pl.Series(name, values)
    if dtype is None or not (dtype.is_numeric() or dtype == pl.Boolean):
        return series
    # The parts of a distributed frame may hold wider values than its declared type.
    typed = series.cast(dtype, strict=False)
    return typed if typed.cast(series.dtype, strict=False).equals(series) else series
