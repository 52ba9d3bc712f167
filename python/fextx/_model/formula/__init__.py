"""The formula language. A formula is parsed, and never evaluated as Python.

`tokens` splits the text, `grammar` builds a tree of `factors` and `arithmetic`, `terms` expands the
tree, and `models` makes one `ModelFormula` for each outcome and step. `restriction` reads the
hypotheses of a Wald test, and `function` what the delta method is asked.
"""

from fextx._model.formula.arithmetic import Expression
from fextx._model.formula.models import ModelFormula, parse
from fextx._model.formula.restriction import parse_restriction
from fextx._model.formula.tokens import quote

__all__ = ["Expression", "ModelFormula", "parse", "parse_restriction", "quote"]
