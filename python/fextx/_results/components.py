"""The result of decomposing the outcome's variance."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

from fextx import _core
from fextx._errors import DataError, FormulaError
from fextx._messages import nearest, warn
from fextx._model.coding import specify
from fextx._model.encoding import encode_model
from fextx._model.formula.models import ModelFormula, parse
from fextx._model.options import Simulation, check_alpha
from fextx._results.fit import Fit
from fextx._results.printing.components import components_html, components_text
from fextx._sources.learning import learn
from fextx._sources.recipe import Needs, Recipe
from fextx.results import LeaveOutSample

_PROJECTED = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


class Origin:
    """What a projection needs. It refers to the rows, and so is neither copied nor pickled."""

    def __init__(self, core: _core.Components, formula: ModelFormula) -> None:
        self.core = core
        self.formula = formula

    def __deepcopy__(self, _: object) -> Origin:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


@dataclass(frozen=True, eq=False, repr=False)
class VarianceComponents:
    """Variances and covariances of effects over the rows, as `variance_components` returns them.

    Attributes:
        table: A row for each `component`, with its `plug_in`, `homoskedastic` and `leave_out`
            estimates, and the last one's `std_error`. With a tolerance, `simulation_error` is its
            relative standard deviation between seeds.
        fit: The fit on the leave-one-out connected set.
        sample: That set's rows and movers, and what was dropped.
        of: The effects in the table.
        leave_out: What was left out. A lone effect has no matches, so that is always a row.
        outcome_variance: Of the outcome, less what the controls and further effects explain.
        draws: The random draws behind the table; 0 if it is exact.
        warnings: The text of the warnings that were given, the fit's included.
    """

    table: pl.DataFrame
    fit: Fit
    sample: LeaveOutSample
    of: tuple[str, ...]
    leave_out: Literal["match", "row"]
    outcome_variance: float
    draws: int
    warnings: list[str]
    _has_errors: bool
    _origin: Origin | None

    def project(self, effect: str, covariates: str, alpha: float = 0.05) -> pl.DataFrame:
        """Regresses an effect, less its mean, on `covariates` such as "log(size) + C(region)".

        The regression is over the rows, with an intercept and the model's weights. Its errors are
        leave-out errors, which allow for the noise in the estimated effects. The columns are those
        of `Fit.tidy`.
        """
        alpha, origin, state = check_alpha(alpha), self._origin, self.fit._state
        if origin is None:
            raise DataError("A projection needs the data's rows, which a pickle does not have.")
        decomposed = self.sample.linked or self.of
        if effect not in decomposed:
            raise FormulaError(f"{effect!r} was not decomposed. {nearest(effect, decomposed)}")
        formula = replace(_read_covariates(covariates), outcome=origin.formula.outcome)
        needs = Needs.of([origin.formula, formula], state.model.settings, {})
        rows = state.own_rows()[0].reopened(needs)
        model = specify(formula, rows.is_categorical, state.model.settings)
        [model] = learn([model], rows)
        terms = json.dumps(encode_model(model)["regressors"])
        with state.running() as run, rows.working():
            data = rows.data(Recipe.to_fit([state.model, model]))
            table: Any = origin.core.project(effect, terms, data, alpha, run)
        for message in table["warnings"]:
            warn(message)
        names = pl.Series("term", table["term"], pl.String)
        return pl.DataFrame([names, *(pl.Series(name, table[name]) for name in _PROJECTED)])

    def summary(self) -> None:
        """Prints the decomposition."""
        print(self)

    def __str__(self) -> str:
        return components_text(self)

    def __repr__(self) -> str:
        return f"<VarianceComponents {self.fit.spec.formula!r}, {self.fit.nobs:,} observations>"

    def _repr_html_(self) -> str:
        return components_html(self)


def _read_covariates(covariates: object) -> ModelFormula:
    if not isinstance(covariates, str):
        raise FormulaError(f"The covariates must be text such as 'z1 + z2', not {covariates!r}.")
    formula, *others = parse(f"`the effect` ~ {covariates}")
    is_plain = formula.intercept and not (others or formula.effects or formula.endogenous)
    if not (is_plain and formula.regressors):
        raise FormulaError(
            f"The covariates must be one list of terms such as 'z1 + z2', not {covariates!r}."
        )
    return formula


def components_of(
    fit: Fit, origin: Origin, simulation: Simulation, has_errors: bool
) -> VarianceComponents:
    summary = origin.core.summary()
    table = pl.DataFrame(summary["table"])
    sample = LeaveOutSample(
        **vars(fit.sample),
        linked=summary["linked"],
        movers=summary["movers"],
        matches=summary["matches"],
    )
    return VarianceComponents(
        table=table.drop("simulation_error") if simulation is None else table,
        fit=fit,
        sample=sample,
        of=fit._state.model.settings.decomposed,
        leave_out="match" if summary["by_match"] else "row",
        outcome_variance=summary["outcome_variance"],
        draws=summary["draws"],
        warnings=[*fit.warnings, *summary["warnings"]],
        _has_errors=has_errors,
        _origin=origin,
    )
