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
from fextx._results.fit import BaseFit, Fit
from fextx._results.printing.shortcuts import Shortcuts

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    _Fit = TypeVar("_Fit", bound=BaseFit, default=Fit, covariant=True)
else:
    from typing import TypeVar

    _Fit = TypeVar("_Fit", bound=BaseFit, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Sequence[_Fit], Shortcuts):
    """The fits of several outcomes or steps, in the formula's order.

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
        """The fits' tables, stacked, after the columns `model` (the formula) and `outcome`."""
        return pl.concat(
            fit.tidy(alpha, levels, tolerance=tolerance, seed=seed).select(
                pl.repeat(fit.spec.formula, pl.len()).alias("model"),
                pl.repeat(fit.spec.outcome, pl.len()).alias("outcome"),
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
        return f"<Fits {[fit.spec.formula for fit in self._fits]!r}>"

    def _repr_html_(self) -> str:
        return "\n".join(fit._repr_html_() for fit in self._fits)
