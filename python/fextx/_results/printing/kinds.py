"""Tells the kinds of fit apart, for code that their classes import."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from fextx._results.event_study import StudyFit
    from fextx._results.fit import BaseFit, Fit
    from fextx._results.glm_fit import GlmFit


def as_linear(fit: BaseFit) -> Fit | None:
    return None if fit._state.model.settings.generalised or as_study(fit) else cast("Fit", fit)


def as_study(fit: BaseFit) -> StudyFit | None:
    return cast("StudyFit", fit) if hasattr(fit, "estimator") else None


def as_generalised(fit: BaseFit) -> GlmFit | None:
    return cast("GlmFit", fit) if fit._state.model.settings.generalised else None
