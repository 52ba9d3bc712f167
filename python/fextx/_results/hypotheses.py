"""Questions about the slopes: joint tests, contrasts and the wild bootstrap."""

from __future__ import annotations

import json
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from fextx import _core
from fextx._errors import FormulaError
from fextx._messages import check_choice, check_unicode, nearest, warn
from fextx._model.coding import specify
from fextx._model.description import Settings
from fextx._model.formula import parse, parse_restriction
from fextx._model.formula.function import parse_function
from fextx._model.formula.spellings import own_spelling
from fextx._model.options import check_alpha, check_seed, check_whole
from fextx._results.coefficients import coefficients_of
from fextx._results.levels import OWN_NOISE
from fextx._results.state import State
from fextx.results import BootstrapTest, Contrast, HypothesisTest

# The weights of named parameters, and the value of their sum.
_Restriction: TypeAlias = tuple[dict[str, float], float]

_MOST_DRAWS = 10**9


def wald_test(
    state: State, restrictions: Sequence[object], pattern: object, matrix: object, values: object
) -> HypothesisTest:
    summary = state.core.summary()
    terms, is_crv2 = summary["terms"], summary["inference"]["name"] == "CRV2"
    texts: list[Any] = [
        text
        for each in restrictions
        for text in (each if isinstance(each, list | tuple) else [each])
    ]
    is_empty = not texts and pattern is None and matrix is None
    if is_empty or not all(isinstance(text, str) for text in texts):
        raise FormulaError(
            "wald_test takes one or more restrictions such as 'x1 = x2', a pattern or a matrix R."
        )
    rows: list[_Restriction] = []
    names, dropped = _names(state), state.dropped_terms()
    for text in texts:
        try:
            rows.append(parse_restriction(text, names, dropped))
        except FormulaError:
            if not (whole := _whole_factor(state, text)):
                raise
            rows += [({term: 1.0}, 0.0) for term in whole]
    if pattern is not None:
        rows += [({term: 1.0}, 0.0) for term in _matching(state, pattern, terms)]
    if matrix is not None or values is not None:
        rows += _from_matrix(matrix, values, terms)

    with state.running() as run:
        test = HypothesisTest(**state.core.wald_test(rows, run))
    if math.isnan(test.statistic):
        warn("Too few clusters inform these restrictions for CRV2 to test so many. Test fewer.")
    elif is_crv2 and state.rows is None and test.df_num > 1:
        warn(
            "This test is approximate: its degrees of freedom need the rows, which a saved "
            "fit lacks, so the fewest of any of its terms stand in for them."
        )
    _warn_of_nested_levels(summary, (name for weights, _ in rows for name in weights))
    return test


def _warn_of_nested_levels(summary: Mapping[str, Any], names: Iterable[str]) -> None:
    prefixes = tuple(f"{effect}[" for effect in summary["inference"]["nested"])
    terms = set(summary["terms"])
    if levels := [name for name in names if name.startswith(prefixes) and name not in terms]:
        warn(
            f"{levels[0]} lies in one cluster, so its error leaves out its own noise and may be "
            f"far too small. {OWN_NOISE}"
        )


def _names(state: State) -> list[str]:
    """The coefficients that a text may name."""
    return state.core.summary()["terms"] + _core.unlisted_terms(state.core)


def _whole_factor(state: State, text: str) -> list[str]:
    """The coefficients of the one term that `text` spells, such as `C(f)` or `poly(x, 3)`."""
    if text.strip() in state.model.effect_names:
        raise FormulaError(f"{text.strip()!r} is a fixed effect: test it with effect_test.")
    entries, names = coefficients_of(state), []
    for columns in _products(text):
        own = [entry for entry in entries if {part.column for part in entry.parts} == columns]
        # A column may enter both as a number and by its levels.
        levels = [entry for entry in own if any(part.level is not None for part in entry.parts)]
        if not own:
            return []
        names += [entry.name for entry in levels or own]
    return names


def _products(text: str) -> list[frozenset[str]]:
    """The columns of each product that one term stands for. Empty for any other text."""
    depths = accumulate((sign == "(") - (sign == ")") for sign in text)
    outside = "".join(sign for sign, depth in zip(text, depths, strict=True) if not depth)
    if set(outside) & set("+-*/|") or text.lstrip().startswith("("):
        return []
    try:
        formulas = parse(f"`the outcome` ~ 0 + {text}")
        terms = specify(formulas[0], lambda _: False, Settings()).regressors
    except FormulaError:
        return []
    products = dict.fromkeys(frozenset(part.column for part in term) for term in terms)
    return list(products) if len(formulas) == 1 else []


def _matching(state: State, pattern: object, terms: Sequence[str]) -> list[str]:
    """By a regular expression; failing that, as plain text, and then as a factor."""
    if not isinstance(pattern, str | re.Pattern):
        raise FormulaError(f"pattern must be a text or a regular expression, not {pattern!r}.")
    found: list[str] = []
    with suppress(re.error, TypeError, OverflowError, RecursionError):
        found = list(filter(re.compile(pattern).search, terms))
    if not found and isinstance(pattern, str):
        found = [term for term in terms if pattern in term] or _whole_factor(state, pattern)
    if not found:
        raise FormulaError(f"No term matches {pattern!r}. {nearest(pattern, terms)}")
    return found


def _from_matrix(matrix: object, values: object, terms: Sequence[str]) -> list[_Restriction]:
    if matrix is None:
        raise FormulaError("q goes with R, as in R @ coefficients = q.")
    try:
        left = np.atleast_2d(np.asarray(matrix, dtype=np.float64))
        right = np.asarray(0.0 if values is None else values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise FormulaError("R must be a matrix of numbers, and q a vector of them.") from error
    if left.ndim != 2 or left.shape[1] != len(terms):
        raise FormulaError(
            f"R must have a column for each of the {len(terms)} terms of coef(), "
            f"but its shape is {left.shape}."
        )
    if right.ndim > 0 and right.size != len(left):
        raise FormulaError(
            f"q must have a value for each of R's {len(left)} rows, not {right.size}."
        )
    if not (np.isfinite(left).all() and np.isfinite(right).all()):
        raise FormulaError("R and q must be finite.")
    return [
        ({terms[j]: float(row[j]) for j in np.flatnonzero(row).tolist()}, float(value))
        for row, value in zip(left, np.broadcast_to(right.ravel(), len(left)), strict=True)
    ]


def contrast(state: State, asked: object, alpha: float) -> Contrast:
    summary, alpha = state.core.summary(), check_alpha(alpha)
    if isinstance(asked, str):
        program = parse_function(asked, _names(state), state.dropped_terms())
        names = list(dict.fromkeys(each["column"] for each in program if "column" in each))
        function = json.dumps({"column": names[0], "program": program})
        with state.running() as run:
            table = state.core.delta_method(function, alpha, run)
    else:
        weights = _weights(asked, set(summary["terms"]))
        names = list(weights)
        with state.running() as run:
            table = state.core.contrast(weights, alpha, run)
    columns: Mapping[str, Any] = table
    found = Contrast(*(float(columns[field.name][0]) for field in fields(Contrast)))
    if math.isnan(found.std_error):
        warn(
            f"The contrast of {', '.join(names[:6])} has no standard error: its "
            f"{summary['inference']['name']} variance is zero, negative or lost in rounding."
        )
    else:
        _warn_of_nested_levels(summary, names)
    return found


def _weights(weights: object, terms: set[str]) -> dict[str, float]:
    if not isinstance(weights, Mapping) or not weights:
        raise FormulaError(
            "contrast takes a dict from terms to their weights, or a text such as 'x1 / x2'."
        )
    for term, weight in weights.items():
        if not (isinstance(weight, numbers.Real) and math.isfinite(weight)):
            raise FormulaError(f"The weight of {term!r} must be a number, not {weight!r}.")
    checked: dict[str, float] = {}
    for term, weight in weights.items():
        name = own_spelling(check_unicode(str(term), "A term"), terms)
        checked[name] = checked.get(name, 0.0) + float(weight)
    return checked


def wild_bootstrap(
    state: State, param: object, reps: int, weights_type: str, seed: int, alpha: float
) -> BootstrapTest:
    if not isinstance(param, str):
        raise FormulaError(
            f"param must be a term or one restriction such as 'x1 = x2', not {param!r}."
        )
    restriction = parse_restriction(param, _names(state), state.dropped_terms())
    weights = json.dumps(check_choice("weights_type", weights_type, ("rademacher", "webb")))
    reps, seed = check_whole("reps", reps, 1, _MOST_DRAWS), check_seed(seed)
    with state.running() as run:
        found = state.core.wild_bootstrap(restriction, reps, weights, seed, check_alpha(alpha), run)
    for message in found["warnings"]:
        warn(message)
    return BootstrapTest(**found)
