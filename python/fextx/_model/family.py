"""The options of a generalised model, checked before any data is read."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Final, Literal, TypeAlias, get_args

from fextx._errors import FormulaError
from fextx._messages import check_choice
from fextx._model.description import Family, Generalised
from fextx._model.formula.dialects import advice_for_value, refuse_one_sided
from fextx._model.formula.factors import read_column_or_arithmetic
from fextx._model.formula.models import ModelFormula, checked_models
from fextx._model.options import Options, check_whole

FAMILIES: Final[tuple[Family, ...]] = get_args(Family)
TOLERANCE: Final = 1e-8
MOST_STEPS: Final = 100

SeparationCheck: TypeAlias = bool | Sequence[Literal["fe", "ir"]] | None


def check_family(
    options: Options,
    family: object,
    iwls_tol: object,
    iwls_maxiter: object,
    separation_check: object,
) -> Options:
    """The same options, for a model of this family."""
    if not isinstance(iwls_tol, numbers.Real) or not 0 < float(iwls_tol) < 1:
        raise FormulaError(f"iwls_tol must lie strictly between 0 and 1, not {iwls_tol!r}.")
    if (advice := advice_for_value("family", family)) and family not in FAMILIES:
        raise FormulaError(f"There is no family {family!r}. {advice}")
    generalised = Generalised(
        family=check_choice("family", family, FAMILIES),
        tolerance=float(iwls_tol),
        most_steps=check_whole("iwls_maxiter", iwls_maxiter, 1, 2**31 - 1),
        keep_separated=not _searches(separation_check),
    )
    return replace(options, settings=replace(options.settings, generalised=generalised))


def _searches(separation_check: object) -> bool:
    """Whether to look beyond single levels. A list names the checks as pyfixest does."""
    if separation_check is None or isinstance(separation_check, bool):
        return separation_check is not False
    if not isinstance(separation_check, list | tuple):
        raise FormulaError(
            "separation_check must be True, False or a list such as ['fe', 'ir'], not "
            f"{separation_check!r:.60}."
        )
    checks = [check_choice("separation_check", name, ("fe", "ir")) for name in separation_check]
    return "ir" in checks


def with_offset(formulas: Sequence[ModelFormula], offset: object) -> Sequence[ModelFormula]:
    if offset is None:
        return formulas
    if not isinstance(offset, str):
        raise FormulaError(
            "offset must name a column or be an expression such as 'log(pop)', not be a "
            f"{type(offset).__name__}."
        )
    refuse_one_sided("offset", offset)
    variable = read_column_or_arithmetic(offset, "offset")
    return checked_models([replace(each, offset=variable) for each in formulas], formulas[0].text)
