"""Asks the extension about a staggered treatment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import polars as pl

from fextx import _core
from fextx._messages import check_choice
from fextx._results.state import State
from fextx.results import HypothesisTest

Aggregate: TypeAlias = Literal["att", "period", "cohort", "cells"]

_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


class EventTime(NamedTuple):
    """A time since treatment, and the first and last of the times that were binned into it."""

    time: float
    first: float
    last: float
    is_reference: bool

    @property
    def is_binned(self) -> bool:
        return not self.first == self.time == self.last


class Events(NamedTuple):
    """The column of periods, the number of treated cohorts, and the times that occur."""

    period: str
    cohorts: int
    times: list[EventTime]


def events_of(state: State) -> Events | None:
    if (own := _core.events(state.core)) is None:
        return None
    return Events(own["period"], own["cohorts"], [EventTime(*each) for each in own["times"]])


def check_aggregate(by: object) -> Aggregate:
    choices: tuple[Aggregate, ...] = get_args(Aggregate)
    return check_choice("The aggregate", by, choices)


def tidy(core: _core.Fit, alpha: float) -> pl.DataFrame:
    table: Mapping[str, Any] = core.coefficients(alpha)
    terms = pl.Series("term", table["term"], pl.String)
    return pl.DataFrame([terms, *(pl.Series(name, table[name]) for name in _COLUMNS)])


def aggregate(state: State, by: object, alpha: float) -> pl.DataFrame:
    return tidy(_core.aggregated(state.core, check_aggregate(by)), alpha)


def pretrend_test(state: State) -> HypothesisTest:
    with state.running() as run:
        return HypothesisTest(**_core.pretrend_test(state.core, run))
