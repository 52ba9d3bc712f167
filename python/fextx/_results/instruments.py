"""What a fit by two-stage least squares says of its instruments."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

from fextx._messages import warn
from fextx._model.description import Model
from fextx._model.formula import parse, quote
from fextx._model.formula.models import spell_design
from fextx._results.state import State
from fextx.results import AndersonRubin, EffectiveF, HypothesisTest, IvDiagnostics, RankTest

_KINDS = {"cragg_donald": RankTest, "kleibergen_paap": RankTest, "effective_f": EffectiveF}


def diagnostics(iv: Mapping[str, Any] | None) -> IvDiagnostics | None:
    if iv is None:
        return None
    first_stage = [(name, HypothesisTest(**test)) for name, test in iv["first_stage"]]
    tests: dict[str, Any] = {
        name: test and _KINDS.get(name, HypothesisTest)(**test)
        for name, test in iv.items()
        if name != "first_stage"
    }
    return IvDiagnostics(first_stage, **tests)


def anderson_rubin(state: State, alpha: float) -> AndersonRubin:
    with state.running() as run:
        found = AndersonRubin(**state.core.anderson_rubin(alpha, run))
    if found.intervals == []:
        warn(
            f"The {100 * (1 - alpha):g}% Anderson-Rubin set is empty: at the level {alpha:g} no "
            "coefficient agrees with all the instruments, so some of them may not be valid."
        )
    return found


def first_stages(state: State) -> list[State]:
    with state.running() as run:
        cores = state.core.first_stages(run)
    stages = []
    for core in cores:
        stage = copy(state)
        stage.core, stage.model = core, _first_stage(state.model, core.summary()["outcome"])
        stage.warned_of_levels = False
        stages.append(stage)
    return stages


def _first_stage(model: Model, outcome: str) -> Model:
    """An `outcome` that is a product or an indicator is spelled as if it were a column."""
    whole = parse(model.formula)[0]
    exogenous = whole.regressors + whole.instruments
    design = spell_design(replace(whole, regressors=exogenous, endogenous=(), instruments=()))
    return replace(
        model,
        formula=f"{outcome if outcome in model.derived else quote(outcome)} ~ {design}",
        outcome=outcome,
        regressors=model.regressors + model.instruments,
        endogenous=(),
        instruments=(),
    )
