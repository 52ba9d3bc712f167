"""Confidence intervals of coefficients, one at a time or all at once."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from fextx import _core
from fextx._errors import FormulaError
from fextx._messages import nearest
from fextx._model.formula.spellings import own_spelling
from fextx._results.state import State


def joint_intervals(
    state: State, terms: Sequence[str], alpha: float, seed: int
) -> list[tuple[float, float]]:
    with state.running() as run:
        return _core.joint_intervals(state.core, list(terms), alpha, seed, run)


def intervals(state: State, terms: object, alpha: float, joint: bool, seed: int) -> pl.DataFrame:
    table = state.core.coefficients(alpha)
    pairs = zip(table["conf_low"].tolist(), table["conf_high"].tolist(), strict=True)
    known = dict(zip(table["term"], pairs, strict=True))
    names = table["term"] if terms is None else [terms] if isinstance(terms, str) else terms
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise FormulaError(f"terms must be a term's name or a list of them, not {terms!r:.60}.")
    names = [own_spelling(name, known) for name in names]
    for name in names:
        if name not in known:
            raise FormulaError(f"The model has no term {name!r}. {nearest(name, known)}")
    ends = joint_intervals(state, names, alpha, seed) if joint else map(known.__getitem__, names)
    rows = [(name, *pair) for name, pair in zip(names, ends, strict=True)]
    schema = {"term": pl.String, "conf_low": pl.Float64, "conf_high": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")
