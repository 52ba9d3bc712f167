"""The text below a table: the key to its cells, and the columns whose errors are in doubt."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from fextx._results.fit import BaseFit

# A saved fit has these facts only as the text of its warnings, in any release's wording.
_DOUBT_BY_PHRASE = {
    "rests on a single cluster": "a coefficient rests on a single cluster",
    "clusters, too few for": "there are too few clusters",
    "periods, too few for": "there are too few periods",
}


def key_to_cells(signif_code: Sequence[float]) -> str:
    stars = [f"{'*' * count} p < {p:g}" for count, p in enumerate(reversed(signif_code), 1)]
    return "Standard errors in parentheses." + (f" {', '.join(stars)}." if stars else "")


def cautions(fits: Sequence[BaseFit]) -> list[str]:
    """A sentence for each kind of warning about inference, with the columns that gave it."""
    columns: dict[str, list[str]] = {}
    for number, fit in enumerate(fits, 1):
        for doubt in _doubts(fit):
            columns.setdefault(doubt, []).append(f"({number})")
    return [f"Caution: in {', '.join(numbers)} {doubt}." for doubt, numbers in columns.items()]


def _doubts(fit: BaseFit) -> Iterator[str]:
    inference = fit.inference
    if inference.name == "none":
        return
    if inference.clipped:
        yield "the multi-way covariance had negative eigenvalues, which were set to zero"
    if inference.unit_leverage:
        yield "the standard errors leave out rows of leverage one"
    for phrase, doubt in _DOUBT_BY_PHRASE.items():
        if any(phrase in warning for warning in fit.warnings):
            yield doubt
