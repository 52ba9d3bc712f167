"""The formula language. A formula is parsed, and never evaluated as Python.

`tokens` splits the text, `grammar` builds a tree of `factors` and `arithmetic`, `terms` expands the
tree, `models` makes one `ModelFormula` for each outcome and step, and `coding` chooses the
categorical columns once their types are known.
"""

from fextx._formula.arithmetic import Expression
from fextx._formula.models import ModelFormula, parse
from fextx._formula.restriction import parse_restriction
from fextx._formula.tokens import quote

__all__ = ["Expression", "ModelFormula", "parse", "parse_restriction", "quote"]
