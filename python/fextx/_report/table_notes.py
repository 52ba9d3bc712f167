"""The text below a table: how the errors were made, the instruments, and what is in doubt."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

from fextx._model.description import Term
from fextx._results.fit import BaseFit
from fextx._results.printing.generalised import has_pseudo_r2
from fextx._results.printing.kinds import as_generalised
from fextx._results.printing.layout import counted
from fextx._results.printing.staggered import binned_times
from fextx._text import plain

# Our fits among the models, by the number of their column.
Numbered: TypeAlias = Mapping[int, BaseFit]
# Gives a column's label, or a combination's such as "firm^year".
Namer: TypeAlias = Callable[[str], str]

# A saved fit has these facts only as the text of its warnings, in any release's wording.
_DOUBT_BY_PHRASE = {
    "rests on a single cluster": "a coefficient rests on a single cluster",
    "clusters, too few for": "there are too few clusters",
    "periods, too few for": "there are too few periods",
    "has few treated clusters": "a regressor has few treated clusters",
    "a cohort lies in one cluster": "a cohort lies in one cluster",
    "never treated lie in only": "there are too few control clusters",
    "too few independent areas": "the cutoff leaves too few independent areas",
    "the instruments are weak": "the instruments are weak",
}
_SERIAL = {"NW": "Newey-West's", "DK": "Driscoll-Kraay's"}
_MOST_NAMED = 6


def key_to_cells(signif_code: Sequence[float], brackets: str) -> str:
    stars = [f"{'*' * count} p < {p:g}" for count, p in enumerate(reversed(signif_code), 1)]
    return f"Standard errors in {brackets}." + (f" {', '.join(stars)}." if stars else "")


def methods(fits: Numbered, columns: int, name: Namer) -> list[str]:
    """A sentence for each kind of error, subset, weight, offset, separation and instrument."""
    sentences = []
    for facts in (_errors, _subset, _weights, _generalised, _bins, _instruments):
        said = {number: facts(fit, name) for number, fit in fits.items()}
        for fact, numbers in _columns_by_fact(said).items():
            is_general = len(numbers) == columns
            sentence = fact if is_general else f"in {', '.join(numbers)} {fact}"
            # The user's own name for a regressor keeps its case.
            keeps_case = is_general and facts is _instruments
            sentences.append((sentence if keeps_case else sentence[0].upper() + sentence[1:]) + ".")
    return sentences


def cautions(fits: Numbered) -> list[str]:
    """A sentence for each kind of warning about inference, with the columns that gave it."""
    doubts = _columns_by_fact({number: _doubts(fit) for number, fit in fits.items()})
    return [f"Caution: in {', '.join(numbers)} {doubt}." for doubt, numbers in doubts.items()]


def _columns_by_fact(facts: Mapping[int, Iterable[str]]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for number, own in facts.items():
        for fact in own:
            columns.setdefault(fact, []).append(f"({number})")
    return columns


def _errors(fit: BaseFit, name: Namer) -> Iterator[str]:
    inference = fit.inference
    kind = inference.name
    if kind.startswith("CRV"):
        by = " and ".join(name(column) for column, _ in inference.clusters)
        yield f"errors are clustered by {by}" + ("" if kind == "CRV1" else f" ({kind})")
    elif kind.startswith("HC"):
        yield f"errors are robust to heteroskedasticity ({kind})"
    elif kind in _SERIAL and inference.lag is not None:
        yield f"errors are {_SERIAL[kind]}, with {counted(inference.lag, 'lag')}"
    elif inference.cutoff is not None:
        yield f"errors are Conley's, within {inference.cutoff:g} km ({inference.kernel} kernel)"


def _subset(fit: BaseFit, _: Namer) -> Iterator[str]:
    if fit.spec.subset is not None:
        yield f"the rows are those with {plain(' '.join(fit.spec.subset.split()))}"


def _weights(fit: BaseFit, name: Namer) -> Iterator[str]:
    if fit.spec.weights is not None:
        yield f"rows are weighted by {name(fit.spec.weights)}"


def _generalised(fit: BaseFit, name: Namer) -> Iterator[str]:
    if (glm := as_generalised(fit)) is None:
        return
    if fit.spec.offset is not None:
        credited = ", and counts towards the pseudo R-squared" if has_pseudo_r2(glm) else ""
        yield f"the offset is {name(fit.spec.offset)}{credited}"
    if (correction := glm.bias_correction) and correction.lags:
        yield f"the bias correction has {counted(correction.lags, 'lag')}"
    if correction and correction.adjusted_errors:
        yield "errors have Weidner and Zylkin's adjustment for leverage"
    if fit.sample.separated:
        terms = list(map(name, glm.separated_terms))
        lost = f", which leaves no estimate for {_listed(terms)}" if terms else ""
        yield f"separation drops {counted(fit.sample.separated, 'row')}{lost}"


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} other terms"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _bins(fit: BaseFit, _: Namer) -> Iterator[str]:
    if (bins := binned_times(fit)) and "ATT" not in fit.coef():
        yield f"the times since treatment {' and '.join(bins)} are binned"


def _instruments(fit: BaseFit, name: Namer) -> Iterator[str]:
    def listed(terms: Sequence[Term]) -> str:
        return _listed([":".join(name(part.column) for part in term) for term in terms])

    model = fit._state.model
    if model.endogenous:
        verb = "is" if len(model.endogenous) == 1 else "are"
        yield f"{listed(model.endogenous)} {verb} instrumented by {listed(model.instruments)}"


def _doubts(fit: BaseFit) -> Iterator[str]:
    inference = fit.inference
    if inference.name == "none":
        return
    if inference.clipped:
        kind = "multi-way" if inference.cutoff is None else "Conley"
        yield f"the {kind} covariance had negative eigenvalues, which were set to zero"
    if inference.unit_leverage:
        yield "the standard errors leave out rows of leverage one"
    for phrase, doubt in _DOUBT_BY_PHRASE.items():
        if any(phrase in warning for warning in fit.warnings):
            yield doubt
