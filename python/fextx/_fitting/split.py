"""The same models on each of a column's samples."""

from __future__ import annotations

from typing import NamedTuple

from fextx import _core
from fextx._errors import DataError, SolverError
from fextx._model.samples import Split
from fextx._progress import Run

_TRUTHS = {"0.0": "False", "1.0": "True"}


class Solved(NamedTuple):
    """The fits of each sample, by its level or by None for all the rows, and why any has none."""

    samples: dict[str | None, list[_core.Fit]]
    warnings: list[str]


def solve(models: str, split: Split | None, data: _core.Data, run: Run) -> Solved:
    """`models` is their JSON. A sample that cannot be fitted is left out, unless none can."""
    if split is None:
        return Solved({None: _core.fit(models, data, run)}, [])
    name, expression = split.variable.name, split.variable.expression
    levels = _core.Split(models, name, data, run)
    samples: dict[str | None, list[_core.Fit]] = {}
    if split.has_whole:
        samples[None] = _core.fit(models, data, run)
    failures: list[tuple[type[Exception], str]] = []
    for place, level in enumerate(levels.levels()):
        if expression and expression.is_comparison:
            level = _TRUTHS.get(level, level)
        try:
            samples[level] = levels.fit(place, run)
        except (DataError, SolverError) as error:
            failures.append((type(error), f"The sample {name} = {level} has no fit: {error}"))
    if samples.keys() <= {None}:
        kind, message = failures[0]
        raise kind(message)
    return Solved(samples, [message for _, message in failures])
