"""What is built on the levels' covariance: the matrix itself, shrinkage and ranks."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._errors import FormulaError
from fextx._messages import warn
from fextx._model.options import Center, Simulation, check_levels
from fextx._results import levels as _levels
from fextx._results.state import State
from fextx._text import agreeing
from fextx.results import Shrinkage

_SHRUNK = ("n", "estimate", "std_error", "shrunk", "shrunk_sd", "reliability", "component")
_RANKS = ("rank", "rank_low", "rank_high")


def covariance(
    state: State, effect: str, levels: Iterable[object] | None, center: Center | None
) -> NDArray[np.float64]:
    if isinstance(levels, pl.DataFrame):
        levels = _own_columns(levels, effect)
    chosen = json.dumps(None if levels is None else check_levels(effect, levels))
    with state.running() as run:
        found = state.core.level_covariance(effect, chosen, center, run)
    if found["noted"]:
        warn(
            f"{agreeing(found['noted'], 'of these levels has', 'of these levels have')} a variance "
            "that is too small or missing. See the column 'note' of fixef(se=True)."
        )
    return found["matrix"]


def _own_columns(table: pl.DataFrame, effect: str) -> Iterable[object]:
    columns = [effect] if effect in table.columns else effect.split("[[")[0].split("^")
    if not set(columns) <= set(table.columns):
        raise FormulaError(f"A table of levels needs the columns of {effect!r}, as fixef gives it.")
    return table[columns[0]] if len(columns) == 1 else table[columns].rows()


def shrink(state: State, effect: str, joint: bool, simulation: Simulation) -> Shrinkage:
    with state.running() as run:
        _levels.forecast(state, _levels.Request(True, 0.05, simulation, "mean"), run)
        found = state.core.shrink(effect, joint, simulation, run)
    table = _table(state, found, _SHRUNK)
    return Shrinkage(
        effect, found["variance"], found["raw_variance"], joint, table, found["warnings"]
    )


def shrinkage_columns(shrinkage: Shrinkage) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The effect's own columns, and ours under their usual names."""
    table, names = shrinkage.levels, shrinkage.levels.columns
    own, ours = names[: -len(_SHRUNK)], names[-len(_SHRUNK) :]
    return table[own], table[ours].rename(dict(zip(ours, _SHRUNK, strict=True)))


def ranks(
    state: State, effect: str, alpha: float, seed: int, component: int | None
) -> pl.DataFrame:
    with state.running() as run:
        found = state.core.ranks(effect, component, alpha, seed, run)
    return _table(state, found, _RANKS)


def _table(state: State, found: Mapping[str, Any], columns: Iterable[str]) -> pl.DataFrame:
    for message in found["warnings"]:
        warn(message)
    own = _levels.own_columns(state, found["labels"])
    ours = [pl.Series(name, found[name]) for name in columns]
    return pl.DataFrame([*own, *_levels.giving_way(ours, own)])
