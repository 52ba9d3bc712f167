"""The formula language. A formula is parsed, and never evaluated as Python.

`tokens` splits the text, `grammar` builds a tree of `factors` and `arithmetic`, `terms` expands the
tree, `models` makes one `ModelFormula` for each outcome and step, and `coding` chooses the
categorical columns once their types are known.
"""

from fextx._model.formula.arithmetic import Expression
from fextx._model.formula.models import ModelFormula, parse
from fextx._model.formula.restriction import parse_restriction
from fextx._model.formula.tokens import quote

__all__ = ["Expression", "ModelFormula", "parse", "parse_restriction", "quote"]
