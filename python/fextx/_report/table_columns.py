"""What a table needs of each model, whether it is ours or another package's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from fextx._errors import FormulaError
from fextx._report.arguments import fit_within
from fextx._report.other_packages import OtherModel
from fextx._results.coefficients import Entry, effects_of, outcome_of
from fextx._results.fit import BaseFit
from fextx._results.printing.hooks import coefficient_table, statistic
from fextx._results.printing.samples import sample_name
from fextx._text import plain


class OwnModel:
    """A fit, with the members of `OtherModel`."""

    def __init__(self, fit: BaseFit) -> None:
        self.fit = fit
        self.heading = "" if fit.spec.split is None else plain(sample_name(fit.spec))
        self.table = coefficient_table(fit, list(fit.coef()))
        self.outcome = outcome_of(fit._state)
        self.effects = effects_of(fit._state)
        self.variable_labels = fit._state.variable_labels
        self.default_statistics = fit.__maketables_default_stat_keys__

    def statistic(self, key: str) -> int | float | str | None:
        return statistic(self.fit, key)


TableModel: TypeAlias = OwnModel | OtherModel


def list_results(given: object) -> list[object]:
    """Flattens lists, a `Fits` and pyfixest's counterpart of it."""
    results = list(_flattened(given, depth=2))
    if not results:
        raise FormulaError("the list of models is empty")
    return results


def _flattened(given: Any, depth: int) -> Iterator[object]:
    if hasattr(given, "columns"):  # a frame, given by mistake
        depth = 0
    if depth and hasattr(given, "to_list"):
        given = given.to_list()
    if depth and isinstance(given, Iterable) and not isinstance(given, str):
        for item in given:
            yield from _flattened(item, depth - 1)
    else:
        yield given


def read_model(result: object, maketables: Any) -> TableModel:
    fit = fit_within(result)
    return OwnModel(fit) if isinstance(fit, BaseFit) else OtherModel(fit, maketables)


def stored_labels(models: Sequence[TableModel], shown: Iterable[Entry]) -> Mapping[str, str]:
    """The data's own labels, but for any that would make two of the columns shown look alike."""
    labels = {
        column: label
        for model in reversed(models)
        for column, label in model.variable_labels.items()
    }
    columns = {part.column for entry in shown for part in entry.parts}
    uses = Counter(labels.get(column, column) for column in columns)
    return {column: label for column, label in labels.items() if uses[label] <= 1}
