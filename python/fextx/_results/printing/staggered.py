"""What a summary says of a staggered treatment."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from fextx._errors import FextxError
from fextx._results.printing.kinds import as_study
from fextx._results.printing.layout import counted, decimals_for, number, scale_of
from fextx._results.staggered import EventTime, events_of, judge_leads

if TYPE_CHECKING:
    from fextx._results.fit import BaseFit
    from fextx.results import HypothesisTest

# A short name, and what a summary adds to it.
_ESTIMATORS = {
    "imputation": ("Imputation", " (Borusyak, Jaravel and Spiess)"),
    "saturated": ("Sun-Abraham", ""),
    "did2s": ("Two-stage", " (Gardner)"),
    "twfe": ("TWFE", ", which is biased if the cohorts' effects differ"),
}


def _estimator(fit: BaseFit) -> tuple[str, str] | None:
    if study := as_study(fit):
        return _ESTIMATORS[study.estimator]
    return _ESTIMATORS["saturated"] if fit._state.model.staggered else None


def estimator_name(fit: BaseFit) -> str | None:
    """None unless the fit is of a staggered treatment."""
    names = _estimator(fit)
    return names and names[0]


def treatment_facts(fit: BaseFit) -> Iterator[tuple[str, str]]:
    if names := _estimator(fit):
        yield "Estimator", "".join(names)
    if (study := as_study(fit)) and study.controls:
        yield "Controls", study.controls
    if (events := events_of(fit._state)) is None:
        return
    never = counted(fit.sample.never_treated, "observation")
    yield "Treatment", f"{counted(events.cohorts, 'cohort')}; {never} never treated"
    if references := [_span(own) for own in events.times if own.is_reference]:
        yield "Reference", ", ".join(references)
    if bins := [span for span in binned_times(fit) if span not in references]:
        yield "Binned", ", ".join(bins)


def binned_times(fit: BaseFit) -> list[str]:
    """Each range of times since treatment that counts as one."""
    events = events_of(fit._state)
    return [_span(own) for own in (events.times if events else ()) if own.is_binned]


def _span(own: EventTime) -> str:
    first, last = f"{own.first:.10g}", f"{own.last:.10g}"
    return first if first == last else f"{first} to {last}"


def effect_facts(
    fit: BaseFit, written: Callable[[HypothesisTest], str]
) -> Iterator[tuple[str, str]]:
    """The ATT unless the table has it, and the test of the leads."""
    if events_of(fit._state) is None:
        return
    if "ATT" not in fit.coef():
        estimate, error = fit.aggregate("att").select("estimate", "std_error").row(0)
        decimals = decimals_for([scale_of(estimate, error)], significant=2, least=4)
        spread = "" if math.isnan(error) else f" (std. error {number(error, decimals, error)})"
        yield "ATT", number(estimate, decimals, error) + spread
    if fit.inference.name != "none":
        try:
            study = as_study(fit)
            test, doubt = judge_leads(study.aggregates["period"] if study else fit._state)
            yield "No pre-trend", written(test) + (f"; the test {doubt}" if doubt else "")
        except FextxError as error:
            yield "No pre-trend", f"not tested: {error}"
