"""Asks the extension for average effects, with the columns that their transforms read."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fextx._messages import warn
from fextx._model.variations import variations
from fextx._results.state import State
from fextx._sources.recipe import Recipe
from fextx._text import agreeing

_MOST_NAMES = 6


def average_effects(state: State, terms: object, alpha: float) -> Mapping[str, Any]:
    rows, recipe = state.own_rows()
    inputs = {name: how.meta.root_names() for name, how in rows.needs.expressions.items()}
    asked = variations(state.model, terms, Recipe.to_predict(state.model).numbers, inputs)
    more = None
    if asked.operands:
        numbers, derived = (*recipe.numbers, *asked.operands), {**recipe.derived, **asked.operands}
        more = rows.data(replace(recipe, numbers=numbers, derived=derived))
    with state.running() as run:
        table = state.core.average_effects(json.dumps(asked.encoded), more, alpha, run)
    pairs = zip(table["term"], table["estimate"], strict=True)
    if unknown := [term for term, estimate in pairs if math.isnan(estimate)]:
        warn(
            f"The data do not determine the average effect of {', '.join(unknown[:_MOST_NAMES])}: "
            "in some rows it needs a term or a slope that has no estimate, a combination of levels "
            "that does not occur, or a transform where it is infinite."
        )
    _warn_of_zeros(state.core.summary()["sample"])
    return table


def _warn_of_zeros(sample: Mapping[str, Any]) -> None:
    """Says which rows are averaged, if they are more than those that were fitted."""
    if zeros := sample["perfect_fit"] + sample["separated"]:
        used, singletons = sample["used"], sample["singletons"]
        left_out = f" {agreeing(singletons, 'singleton is', 'singletons are')} left out."
        warn(
            f"The averages are over {used + zeros:,} rows: the {used:,} that were used, and "
            f"{zeros:,} fitted perfectly or separated, whose effects count as zero."
            + (left_out if singletons else "")
        )
