"""Tables and plots. They load their libraries on use."""

from fextx._report.coefficient_plots import coefplot, iplot
from fextx._report.etable import etable
from fextx._report.hooks import MakeTablesHooks
from fextx._report.level_plot import levelplot
from fextx._report.summary import summary_html, summary_text
from fextx._text import plain

__all__ = [
    "MakeTablesHooks",
    "coefplot",
    "etable",
    "iplot",
    "levelplot",
    "plain",
    "summary_html",
    "summary_text",
]
