"""Difference in differences under a staggered treatment."""

from __future__ import annotations

import json
import math
import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any, get_args

import polars as pl

from fextx import _core
from fextx._errors import FormulaError
from fextx._fitting.estimate import absence_warnings, describe, label_types
from fextx._messages import check_choice, check_unicode
from fextx._model.description import Model, Ssc
from fextx._model.encoding import encode_model
from fextx._model.formula.factors import read_factor
from fextx._model.formula.models import ModelFormula, read_formula, spell_design, spell_product
from fextx._model.formula.tokens import Cursor, quote
from fextx._model.options import Keywords, Options, check_options
from fextx._model.read_options import ReadOptions
from fextx._progress import Progress
from fextx._results.event_study import (
    CellSource,
    EffectsFit,
    Estimator,
    EventStudy,
    StudyFit,
    TreatmentEffects,
)
from fextx._results.fit import from_state
from fextx._results.staggered import Aggregate
from fextx._results.state import State
from fextx._sources.panels import time_warnings
from fextx._sources.recipe import Needs, Recipe
from fextx._sources.rows import DataLike, Rows, rows_to_fit

_ESTIMATORS: tuple[Estimator, ...] = get_args(Estimator)
_AT_ONCE: tuple[Aggregate, ...] = ("period", "att", "cohort")
_NO_FACTORS = Ssc(k_adj=False, G_adj=False)


def did2s(
    data: DataLike,
    yname: str,
    first_stage: str,
    second_stage: str,
    treatment: str,
    cluster: str,
    weights: str | None = None,
    *,
    subset: str | pl.Expr | None = None,
    panel: Sequence[str] | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
    read_options: ReadOptions | None = None,
) -> TreatmentEffects:
    """Gardner's two-stage difference in differences.

    The first stage is fitted to the untreated rows. What it leaves of every outcome is regressed on
    the second stage, without a constant. The errors allow for both stages.

    Args:
        data: Whatever `feols` takes. Its columns are held in memory.
        yname: The outcome's column, or a function of columns such as "log(rate)".
        first_stage: The controls and the effects, such as "~ 0 | state + year".
        second_stage: The treatment's regressors, such as "~ treated" or "~ i(since, ref=-1)".
        treatment: The column that is 1 in the treated rows, and 0 in the others.
        cluster: The column to cluster on.
        weights: The column of analytic weights.

    The other options are those of `feols`.

    Raises:
        FormulaError: A formula or an option cannot be understood.
        DataError: The data cannot support the model, as when no treated row can be predicted.
    """
    outcome, treatment = _outcome(yname), _column("treatment", treatment)
    first = _one_model(outcome, _right_side("first_stage", first_stage))
    second = _one_model(outcome, _right_side("second_stage", second_stage))
    if second.effects or not second.regressors or first.staggered or second.staggered:
        raise FormulaError(
            "second_stage lists the treatment's regressors, as in '~ i(since, ref=-1)'. Effects go "
            "in first_stage, and neither takes sunab()."
        )
    keywords = Keywords(
        subset=subset,
        panel=panel,
        weights=weights,
        threads=threads,
        memory_limit=memory_limit,
        progress=progress,
        read_options=read_options,
        stream=False,
        cluster=_column("cluster", cluster),
    )
    options = check_options("CRV1", keywords)
    both = replace(second, effects=first.effects)
    both = replace(both, text=f"{outcome} ~ {spell_design(both)}")
    formulas = list(
        map(options.settings.sampled, [first, second, _one_model(quote(treatment), "1")])
    )
    rows = rows_to_fit(data, Needs.of(formulas, options.settings, {}), options.resources)
    models = describe(formulas, rows, options)
    encoded = json.dumps(encode_model(models[0])), json.dumps(encode_model(models[1])["regressors"])
    with Progress(options.resources) as run:
        columns = rows.data(Recipe.to_fit(models))
        core = _core.did2s(encoded[0], treatment, encoded[1], columns, run)

    listed = replace(
        models[0],
        formula=both.text,
        regressors=models[1].regressors,
        derived={**models[0].derived, **models[1].derived},
        learned={**models[0].learned, **models[1].learned},
        settings=replace(models[0].settings, ssc=_NO_FACTORS),
    )
    state = _state(core, listed, rows, options)
    return TreatmentEffects(**_attributes(state, rows, both.text, "did2s", first, {}))


def event_study(
    data: DataLike,
    yname: str,
    idname: str,
    tname: str,
    gname: str,
    estimator: Estimator = "imputation",
    *,
    xfml: str | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    window: tuple[float | None, float | None] | None = None,
    att: bool = False,
    subset: str | pl.Expr | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
    read_options: ReadOptions | None = None,
) -> EventStudy:
    """The effects of a staggered treatment, by time since it began.

    A cohort that has no row before its treatment is dropped. If every cohort is treated, the last
    is the control, and the periods from its treatment on are dropped.

    Args:
        data: Whatever `feols` takes. Its columns are held in memory.
        yname: The outcome's column, or a function of columns such as "log(rate)".
        idname: The column of units.
        tname: The column of periods, which are numbers.
        gname: The column with the period in which each unit's treatment begins. One that is
            missing, infinite or after the last period is never treated, and so is 0 unless that is
            a period.
        estimator: "imputation" (Borusyak, Jaravel and Spiess), "saturated" (Sun and Abraham),
            "did2s" (Gardner), or "twfe", which is biased if the cohorts' effects differ.
        xfml: Controls, and after a bar further effects, such as "l(income) | region^year".
        cluster: The column to cluster on; by default the units.
        weights: The column of analytic weights.
        window: The first and the last time since treatment, such as (-5, 3), into which those
            beyond are binned. Imputation measures its leads from the first; by default it has up to
            five.
        att: List the average effect on the treated in place of the effects by period.

    The other options are those of `feols`.

    Raises:
        FormulaError: An option cannot be understood.
        DataError: The data cannot support the study, as when a unit lies in two cohorts.
    """
    estimator = check_choice("estimator", estimator, _ESTIMATORS)
    first, last = _window(window)
    y, named = _outcome(yname), {"idname": idname, "tname": tname, "gname": gname}
    unit, period, cohort = (quote(_column(*each)) for each in named.items())
    controls = _one_model(y, "1" if xfml is None else _right_side("xfml", xfml))
    if controls.staggered:
        raise FormulaError("xfml lists the controls; the event study adds the treatment itself.")
    own = _one_model(y, f"sunab({cohort}, {period}) | {unit} + {period}")
    effects = tuple(dict.fromkeys(own.effects + controls.effects))
    formula = replace(own, regressors=controls.regressors, effects=effects)
    formula = replace(formula, text=f"{y} ~ {spell_design(formula)}")
    keywords = Keywords(
        subset=subset,
        panel=(idname, tname) if _has_lags(controls) else None,
        weights=weights,
        threads=threads,
        memory_limit=memory_limit,
        progress=progress,
        read_options=read_options,
        stream=False,
        cluster=unit if cluster is None else cluster,
    )
    options = check_options("CRV1", keywords)
    rows = rows_to_fit(data, Needs.of([formula], options.settings, {}), options.resources)
    [model] = describe([options.settings.sampled(formula)], rows, options)

    columns = {"unit": idname, "period": tname, "cohort": gname}
    study = json.dumps({**columns, "estimator": estimator, "first": first, "last": last})
    encoded = json.dumps(encode_model(replace(model, staggered=None)))
    with Progress(options.resources) as run:
        core = _core.EventStudy(encoded, study, rows.data(Recipe.to_fit([model])), run)
        cores = {by: core.aggregate(by, run) for by in _AT_ONCE}

    def cells() -> _core.Fit:
        with Progress(options.resources) as run:
            return core.aggregate("cells", run)

    if estimator in ("imputation", "did2s"):
        model = model.with_settings(replace(model.settings, ssc=_NO_FACTORS))
    states = {by: _state(each, model, rows, options) for by, each in cores.items()}
    listed = " + ".join(spell_product(effect, "^") for effect in effects)
    heading = f"{y} ~ {'ATT' if att else f'i({period} - {cohort})'} | {listed}"
    shown = states["att" if att else "period"]
    attributes = _attributes(shown, rows, heading, estimator, controls, states)
    return EventStudy(**attributes, _cells=CellSource(cells))


def _column(option: str, name: object) -> str:
    if not isinstance(name, str) or not name:
        raise FormulaError(f"{option} must be a column's name, not {name!r:.60}.")
    return check_unicode(name, option)


def _outcome(yname: object) -> str:
    """As a formula spells it. One call of a function, or a quoted name, is spelled already."""
    text = _column("yname", yname)
    with suppress(FormulaError):
        cursor = Cursor(text)
        if cursor.at_call() or cursor.peek().kind == "quoted":
            read_factor(cursor)
            if cursor.peek().kind == "end":
                return text
    return quote(text)


def _right_side(option: str, text: object) -> str:
    if not isinstance(text, str):
        raise FormulaError(f"{option} must be text such as '~ x | firm', not {text!r:.60}.")
    text = text.strip().removeprefix("~").strip()
    return f"1 {text}" if text[:1] in ("", "|") else text


def _one_model(outcome: str, right_side: str) -> ModelFormula:
    formula, *others = read_formula(f"{outcome} ~ {right_side}")
    if others or formula.endogenous:
        raise FormulaError(f"{right_side!r} must be one model, without steps or instruments.")
    return formula


def _has_lags(formula: ModelFormula) -> bool:
    return any(how.has_lags for how in formula.derived.values())


def _window(window: object) -> list[float | None]:
    """Its ends. An infinite one is none."""
    ends = (None, None) if window is None else window
    if isinstance(ends, Sequence) and len(ends) == 2:
        first, last = (
            far if end is None else end
            for end, far in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if isinstance(first, numbers.Real) and isinstance(last, numbers.Real):
            times = [float(first), float(last)]
            if times[0] < 0 <= times[1]:
                return [time if math.isfinite(time) else None for time in times]
    raise FormulaError(
        "window must be a time before the treatment and one from it on, such as (-5, 3), where "
        f"either may be None, not {window!r:.60}."
    )


def _state(core: _core.Fit, model: Model, rows: Rows, options: Options) -> State:
    return State(
        core,
        model,
        label_types=label_types(Recipe.to_predict(model).labels, model, rows),
        expressions={},
        warnings=[
            *rows.warnings,
            *time_warnings(model.settings.panel, rows),
            *absence_warnings(rows).values(),
        ],
        time_scales={},
        variable_labels=rows.variable_labels,
        resources=options.resources,
    )


def _attributes(
    state: State,
    rows: Rows,
    heading: str,
    estimator: Estimator,
    controls: ModelFormula,
    aggregates: Mapping[Aggregate, State],
) -> dict[str, Any]:
    """Those of `TreatmentEffects`. It gives the warnings too."""
    plain = from_state(EffectsFit, state)
    own = {each.name: getattr(plain, each.name) for each in fields(plain)}
    own["spec"] = replace(plain.spec, formula=heading)
    listed = " + ".join(spell_product(term, ":") for term in controls.regressors)
    fit = StudyFit(**own, estimator=estimator, controls=listed, aggregates=aggregates)
    fit._warn(given=rows.warnings)
    return {each.name: getattr(fit, each.name, fit) for each in fields(TreatmentEffects)}
