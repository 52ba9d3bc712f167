"""Asks the extension about a staggered treatment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import polars as pl

from fextx import _core
from fextx._messages import check_choice, warn
from fextx._results.state import State
from fextx.results import HypothesisTest

Aggregate: TypeAlias = Literal["att", "period", "cohort", "cells"]

# With fewer clusters for each lead, a clustered Wald test rejects well beyond its level.
_CLUSTERS_A_LEAD = 8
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
    test, doubt = judge_leads(state)
    if doubt:
        warn(f"The pre-trend test {doubt}.")
    return test


def judge_leads(state: State) -> tuple[HypothesisTest, str | None]:
    """The pre-trend test, and any reason to doubt it."""
    with state.running() as run:
        test = HypothesisTest(**_core.pretrend_test(state.core, run))
    inference = state.core.summary()["inference"]
    clusters = min((count for _, count in inference["clusters"]), default=0)
    if inference["name"] != "CRV1" or test.df_num <= max(1, clusters / _CLUSTERS_A_LEAD):
        return test, None
    return test, (
        f"rejects too often, with {test.df_num:.0f} leads and {clusters} clusters; "
        "bin the distant leads"
    )
