"""The result of fitting several models at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._model.description import Ssc
from fextx._model.options import Vcov, VcovKwargs
from fextx._results.printing.samples import sample_name
from fextx._results.printing.shortcuts import Shortcuts

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    from fextx._results.fit import BaseFit, Fit

    _Fit = TypeVar("_Fit", bound=BaseFit, default=Fit, covariant=True)
else:
    from typing import TypeVar

    _Fit = TypeVar("_Fit", bound="BaseFit", covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Sequence[_Fit], Shortcuts):
    """The fits of several samples, outcomes or steps: by sample, then in the formula's order.

    Attributes:
        sse: The error sums of squares and products of the outcomes. It is None unless the fits
            are linear and share their regressors, effects and rows.
        sst: The total sums of squares and products, likewise.
    """

    _fits: tuple[_Fit, ...]
    sse: NDArray[np.float64] | None
    sst: NDArray[np.float64] | None

    @overload
    def __getitem__(self, index: int) -> _Fit: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[_Fit]: ...
    def __getitem__(self, index: int | slice) -> _Fit | Sequence[_Fit]:
        if isinstance(index, str):
            raise TypeError(f"Fits are taken by position, not by {index!r}. These are {self!r}.")
        return self._fits[index]

    def __len__(self) -> int:
        return len(self._fits)

    def to_list(self) -> list[_Fit]:
        """The fits as a list."""
        return list(self._fits)

    def tidy(
        self,
        alpha: float = 0.05,
        levels: bool = False,
        *,
        tolerance: float | None = None,
        seed: int = 0,
    ) -> pl.DataFrame:
        """The fits' tables, stacked, after the columns `model` (the formula) and `outcome`.

        Under a split, `sample` follows them. It is null for the fit of all the rows.
        """
        is_split = any(fit.spec.split is not None for fit in self._fits)
        return pl.concat(
            fit.tidy(alpha, levels, tolerance=tolerance, seed=seed).select(
                pl.repeat(fit.spec.formula, pl.len()).alias("model"),
                pl.repeat(fit.spec.outcome, pl.len()).alias("outcome"),
                *[pl.repeat(fit.spec.sample, pl.len(), dtype=pl.String).alias("sample")] * is_split,
                pl.all(),
            )
            for fit in self._fits
        )

    def with_vcov(
        self,
        vcov: Vcov,
        vcov_kwargs: VcovKwargs = None,
        *,
        ssc: Ssc | Mapping[str, Any] | None = None,
    ) -> Fits[_Fit]:
        """`Fit.with_vcov` of every fit."""
        fits = tuple(fit.with_vcov(vcov, vcov_kwargs, ssc=ssc) for fit in self._fits)
        return replace(self, _fits=fits)

    def summary(self) -> None:
        """Prints every fit's regression table."""
        print(self)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._fits))

    def __repr__(self) -> str:
        specs = [fit.spec for fit in self._fits]
        names = [
            f"{each.formula} ({sample_name(each)})" if each.split else each.formula
            for each in specs
        ]
        return f"<Fits {names!r}>"

    def _repr_html_(self) -> str:
        return "\n".join(fit._repr_html_() for fit in self._fits)

    if not TYPE_CHECKING:  # hidden so that type checkers still report a misspelt name

        def __getattr__(self, name: str) -> object:
            if hasattr(type(self), name):  # a property that has its own explanation
                return object.__getattribute__(self, name)
            is_theirs = not name.startswith("_") and any(name in dir(fit) for fit in self._fits[:1])
            advice = f"; each fit has its own, as in fits[0].{name}" if is_theirs else ""
            raise AttributeError(f"'Fits' object has no attribute {name!r}{advice}")
