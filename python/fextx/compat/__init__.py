"""pyfixest's functions, result methods and pandas results, over fextx's engine.

Write `import fextx.compat as pf` in a script for pyfixest 0.60. Whatever is not offered raises
`UnsupportedError`, which names the nearest way. A result's `native` is fextx's own.
"""

from typing import TYPE_CHECKING

from fextx.compat import _lacking
from fextx.compat._arguments import ssc
from fextx.compat._estimation import feglm, feols, fepois
from fextx.compat._lacking import UnsupportedError
from fextx.compat._models import Feglm, Feiv, Feols, Fepois
from fextx.compat._multi import FixestMulti
from fextx.compat._plots import coefplot, iplot
from fextx.compat._staggered import did2s, event_study
from fextx.compat._tables import etable, summary

__all__ = [
    "Feglm",
    "Feiv",
    "Feols",
    "Fepois",
    "FixestMulti",
    "UnsupportedError",
    "coefplot",
    "did2s",
    "etable",
    "event_study",
    "feglm",
    "feols",
    "fepois",
    "iplot",
    "ssc",
    "summary",
]

if not TYPE_CHECKING:  # hidden so that type checkers still report a misspelt name

    def __getattr__(name: str) -> object:
        return _lacking.from_pyfixest(name)
