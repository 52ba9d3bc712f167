"""Which rows a fit has, in words."""

from __future__ import annotations

from collections.abc import Iterator

from fextx._model.samples import Panel
from fextx._results.printing.layout import counted
from fextx.results import Spec

_WHOLE = "Full sample"
_NANOSECONDS = {"hour": 3600 * 10**9, "minute": 60 * 10**9, "second": 10**9, "nanosecond": 1}


def sample_name(spec: Spec) -> str:
    """What tells the fits of a `split` apart."""
    return _WHOLE if spec.sample is None else f"{spec.split} = {spec.sample}"


def sample_facts(spec: Spec, panel: Panel | None) -> Iterator[tuple[str, str]]:
    if spec.subset is not None:
        yield "Subset", " ".join(spec.subset.split())
    if spec.split is not None:
        yield "Sample", sample_name(spec)
    if panel and panel.step:
        [(unit, length)] = panel.step.items()
        yield "Panel", f"{panel.unit} by {panel.time}, with a period of {_period(unit, length)}"


def _period(unit: str, length: float) -> str:
    if unit in ("whole", "fraction"):
        return f"{length:g}"
    if unit != "nanoseconds":
        return counted(int(length), unit.removesuffix("s"))
    name, size = next(each for each in _NANOSECONDS.items() if int(length) % each[1] == 0)
    return counted(int(length) // size, name)
