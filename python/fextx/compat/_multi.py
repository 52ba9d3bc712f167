"""The result of several models."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from fextx._errors import FormulaError
from fextx._model.formula import parse
from fextx._model.options import Vcov, VcovKwargs
from fextx._results.fits import Fits
from fextx._text import plain
from fextx.compat import _lacking
from fextx.compat._extras import require
from fextx.compat._models import Feglm, Feols, adapt
from fextx.compat._shortcuts import Shortcuts

if TYPE_CHECKING:
    import pandas as pd

_NAME = re.compile(r"(.*?)( \(Sample: .*\))?", re.DOTALL)


class _ByName(dict[str, Feols | Feglm]):
    """pyfixest's keys keep the spacing that was typed, so any spelling finds a model."""

    def __missing__(self, name: str) -> Feols | Feglm:
        with suppress(FormulaError):
            wanted = _meaning(str(name))
            for own, model in self.items():
                if _meaning(own) == wanted:
                    return model
        raise KeyError(name)


def _meaning(name: str) -> object:
    match = _NAME.fullmatch(name)
    return match and (parse(match[1]), match[2])


class FixestMulti(Shortcuts):
    """The fits of several outcomes, steps or samples.

    Attributes:
        all_fitted_models: Each fit by its formula, which its sample follows under a split.
    """

    def __init__(self, native: Fits[Any]) -> None:
        self.all_fitted_models = _ByName((fit._model_name, fit) for fit in map(adapt, native))

    @property
    def native(self) -> list[Any]:
        """fextx's own results."""
        return [model.native for model in self.to_list()]

    def to_list(self) -> list[Feols | Feglm]:
        """The fits as a list."""
        return list(self.all_fitted_models.values())

    def fetch_model(self, i: int | str, print_fml: bool = True) -> Feols | Feglm:
        """The fit at this position. Its name is printed unless `print_fml` is false."""
        model = self.to_list()[int(i)]
        if print_fml:
            print("Model:", plain(model._model_name))
        return model

    def vcov(self, vcov: Vcov, vcov_kwargs: VcovKwargs = None) -> FixestMulti:
        """Changes every fit's standard errors in place, and returns this object."""
        for model in self.to_list():
            model.vcov(vcov, vcov_kwargs)
        return self

    def tidy(self) -> pd.DataFrame:
        """The fits' tables, stacked, by `fml` and `Coefficient`."""
        models = self.to_list()
        return _stacked((model.tidy() for model in models), [model._fml for model in models])

    def coef(self) -> pd.Series[float]:
        """The estimates."""
        return self.tidy()["Estimate"]

    def se(self) -> pd.Series[float]:
        """The standard errors."""
        return self.tidy()["Std. Error"]

    def tstat(self) -> pd.Series[float]:
        """The t statistics."""
        return self.tidy()["t value"]

    def pvalue(self) -> pd.Series[float]:
        """The two-sided p-values."""
        return self.tidy()["Pr(>|t|)"]

    def confint(self) -> pd.DataFrame:
        """The 95% intervals."""
        return self.tidy()[["2.5%", "97.5%"]]

    def wildboottest(self, reps: int, *arguments: Any, **options: Any) -> pd.DataFrame:
        """`param`, `t value` and `Pr(>|t|)` from each fit's `wildboottest`."""
        models: dict[str, Any] = dict(self.all_fitted_models)
        tests = [model.wildboottest(reps, *arguments, **options) for model in models.values()]
        table: pd.DataFrame = require("pandas").DataFrame(tests, index=list(models))
        return table[["param", "t value", "Pr(>|t|)"]].rename_axis("fml")

    def __repr__(self) -> str:
        return f"<FixestMulti {list(self.all_fitted_models)!r}>"

    if not TYPE_CHECKING:  # hidden so that type checkers still report a misspelt name

        def __getattr__(self, name: str) -> object:
            raise _lacking.no_member(self, name)


def _stacked(tables: Iterable[pd.DataFrame], formulas: list[str]) -> pd.DataFrame:
    table: pd.DataFrame = require("pandas").concat(tables, keys=formulas, names=["fml"])
    return table
